"""Writing a file so that a kill or a full disk leaves the earlier one whole."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from typing import Any, BinaryIO

from koopnet.errors import KoopnetError

_REMEDIES = {
    errno.ENOENT: "Create the folder first.",
    errno.ENOSPC: "Free some space, or choose another disk.",
    errno.EISDIR: "Give the name of a file.",
}


def path_text(path: Any) -> str:
    """A path as text, with ~ expanded."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise KoopnetError(f"the path must be text or a pathlib.Path, not {type(path).__name__}")
    text = os.path.expanduser(os.fsdecode(path))
    if not text or "\0" in text:
        raise KoopnetError(f"{text!r} is not the name of a file")
    return text


@contextlib.contextmanager
def replacing(path: Any) -> Iterator[BinaryIO]:
    """A stream whose contents take the place of `path` once the block has ended without an error."""
    name = path_text(path)
    with _explained(name):
        if _is_device(name):
            with open(name, "wb") as stream:
                yield stream
            return
        with _beside(name) as (stream, temporary, target):
            yield stream
            stream.flush()
            os.fsync(stream.fileno())  # or a power cut could leave the new name on an empty file
            stream.close()
            with contextlib.suppress(OSError):  # there is no earlier file, or the disk keeps no permissions
                shutil.copymode(target, temporary)
            os.replace(temporary, target)


def check_writable(path: Any) -> None:
    """Raise now if `replacing(path)` could not begin. Nothing is changed."""
    name = path_text(path)
    with _explained(name):
        if not _is_device(name):
            with _beside(name):
                pass


def _is_device(name: str) -> bool:
    """Whether this is a pipe or the like, which must be written to and not replaced."""
    return os.path.exists(name) and not os.path.isfile(name) and not os.path.isdir(name)


@contextlib.contextmanager
def _beside(name: str) -> Iterator[tuple[BinaryIO, str, str]]:
    """A new file in the target's folder, its name, and the target's. It is removed unless it was renamed."""
    target = os.path.realpath(name)  # a link keeps pointing at the file
    if os.path.isdir(target) or not os.path.basename(name):
        raise OSError(errno.EISDIR, "that is a folder")
    with contextlib.suppress(FileNotFoundError):
        os.stat(target)  # refuses a name that is too long
        if not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, "the file is read-only")
    temporary = os.path.join(os.path.dirname(target), f".koopnet-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as stream:
            yield stream, temporary, target
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = "its folder does not exist" if error.errno == errno.ENOENT else (error.strerror or str(error)).lower()
        remedy = _REMEDIES.get(error.errno or 0, "Choose another path.")
        raise KoopnetError(f"cannot write {name}: {cause}. {remedy}") from error
