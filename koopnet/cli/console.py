"""The terminal: text that it can show, warnings, and notice of slow first runs."""

import contextlib
import dataclasses
import errno
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TextIO

from koopnet.errors import KoopnetError, KoopnetWarning
from koopnet.progress import ON_INTERRUPT
from koopnet.terminal import encodable

if TYPE_CHECKING:
    from koopnet.readers.table import Table

# A name in a file must not be able to move the cursor, retitle the window or reverse the line.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
# The library's messages speak of keywords; each of these has a flag.
_FLAGS = (
    (re.compile(r" \(\w+=\w* in koopnet\.read\)"), ""),
    (re.compile(r"(?<![^ (])(stochastic|standardize)=True\b"), r"--\1"),
    (
        re.compile(
            r"(?<![^ (])(dictionary|allow|forbid|fixed|threshold|names|cutoff|hidden|interpolation)=(?![^ ,.;)])"
        ),
        r"--\1",
    ),
    (re.compile(r"\bout with columns="), "out with --columns"),
    (re.compile(r"(?<![^ (])time_limit\b=?"), "--time-limit"),
    (re.compile(r"""(?<![^ (])(hidden|interpolation)=["']?(\w+)["']?"""), r"--\1 \2"),
    (re.compile(r"\bpod=True\b"), "--field"),
    (re.compile(r"\bpod=False\b"), "--no-field"),
    (re.compile(r"\bpod=(?=\d)"), "--pod "),
    (re.compile(r"\bpod="), "--pod"),
    (re.compile(r"\bpass its \.T\b"), "pass --transpose"),
    (re.compile(r"\bPass it as u="), "Name its column with --inputs"),
    (re.compile(r"\bPass the full state, .*"), "Give the full state in --x0."),
    (re.compile(r"(?<![^ (])(keep|max)_(degree|bond|terms)=(?=\d)"), r"--\1-\2 "),
    (re.compile(r"(?<![^ (])(keep|max)_(degree|bond|terms)\b=?"), r"--\1-\2"),
)
# The verdict gives these figures, so the warning beside it need not.
_FORECASTS = re.compile(r": forecasts of held-out stretches [^()]*\([^()]*\)")
_COMPILING = {
    "koopnet": "compiling the numerical kernels. This takes about 20 seconds, and later runs skip it.",
    "quimb": "quimb is compiling its kernels. This takes about half a minute, and later runs skip it.",
}


def with_flags(message: str) -> str:
    """A message of the library, with its keywords spelled as flags."""
    for pattern, flag in _FLAGS:
        message = pattern.sub(flag, message)
    return message


def legible(text: str, stream: TextIO) -> str:
    """The text without control characters, and with a stand-in for whatever the stream cannot encode."""
    return encodable(_CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text), stream)


def result(text: str) -> None:
    """Print on standard output."""
    if sys.stdout is None:
        raise KoopnetError("standard output is closed, so there is nowhere to print the result")
    try:
        print(legible(text, sys.stdout), flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if isinstance(error, BrokenPipeError) or (error.errno == errno.EINVAL and sys.platform == "win32"):
            raise BrokenPipeError from error  # Windows calls a closed pipe an invalid argument
        raise KoopnetError(f"cannot write to standard output: {(error.strerror or str(error)).lower()}") from error


def tell(text: str) -> None:
    """Print on standard error. That nobody listens there is no reason to stop."""
    if sys.stderr is not None:
        try:
            print(legible(text, sys.stderr), file=sys.stderr, flush=True)
        except OSError:
            _discard(sys.stderr)


def describe(table: "Table", issued: list[str]) -> None:
    """Tell what was read, without the notes that have been given as warnings."""
    tell(with_flags(repr(dataclasses.replace(table, notes=tuple(n for n in table.notes if n not in issued)))))


def _discard(stream: TextIO) -> None:
    """Let what is still buffered go nowhere, or Python would complain of it on leaving."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


@contextlib.contextmanager
def warnings_shown() -> Iterator[list[str]]:
    """Print each distinct warning as one line. The list gathers koopnet's own."""
    issued: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in issued:
            tell(f"warning: {with_flags(_FORECASTS.sub('', str(message)))}")
            if issubclass(category, KoopnetWarning):
                issued.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", KoopnetWarning)
        warnings.showwarning = show
        yield issued


@contextlib.contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Let Ctrl-C end the search for equations, and interrupt the command only once the results are out."""
    pressed = []

    def announce() -> None:
        pressed.append(True)
        with contextlib.suppress(RuntimeError):  # the signal may have come in the middle of a write
            tell("\nstopping with the best equations so far. Press Ctrl-C again to quit without them.")

    token = ON_INTERRUPT.set(announce)
    try:
        yield
    finally:
        ON_INTERRUPT.reset(token)
    if pressed:
        raise KeyboardInterrupt


@contextlib.contextmanager
def compiling_announced() -> Iterator[None]:
    """Say so when numba starts on a kernel that is not in its cache. Loading a cached one runs no compiler pass."""
    from numba.core import event

    waiting = dict(_COMPILING)

    class Announcer(event.Listener):
        def on_start(self, started: Any) -> None:
            if notice := waiting.pop(str(started.data.get("module")).partition(".")[0], None):
                tell(f"first run: {notice}")

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:run_pass", Announcer()):
        yield
