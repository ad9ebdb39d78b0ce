"""Checks of the files that a command will write, made before the work and not after it."""

import os
from collections.abc import Mapping, Sequence

from koopnet.errors import KoopnetError
from koopnet.storage.atomic import check_writable, path_text


def check_outputs(outputs: Mapping[str, str | None], sources: Sequence[str]) -> None:
    """Each of {flag: path} must be writable, and be neither a source nor another output."""
    taken = [(path_text(source), "which is being read") for source in sources]
    for flag, path in outputs.items():
        if path is None:
            continue
        name = path_text(path)
        for other, role in taken:
            if _same(name, other):
                raise KoopnetError(f"{flag} would overwrite {other}, {role}. Choose another name.")
        check_writable(name)
        taken.append((name, f"which {flag} writes"))


def _same(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
