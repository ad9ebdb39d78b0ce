"""Refusing a request before it allocates more memory than there is."""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from koopnet.errors import KoopnetError

# Asking the system costs more than allocating this many floats, 8 MB.
TRIFLE = 1 << 20
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For each version of cgroups: its folder, the files of the limit and the usage, and the prefix of its statistics.
_LAYOUTS = {
    "": ("", "memory.max", "memory.current", ""),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available() -> int:
    """Bytes that this process may still allocate: the least left in RAM, in its cgroups and under its rlimits."""
    return max(min(psutil.virtual_memory().available, *_left_in_cgroups(), *_left_under_rlimits(), sys.maxsize), 0)


def _left_in_cgroups() -> Iterator[int]:
    """A job scheduler or systemd limits the process's own group or one above it; a container shows only the root."""
    try:
        entries = [line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in entries:
        for folder, limit, usage, prefix in (_LAYOUTS[name] for name in controllers.split(",") if name in _LAYOUTS):
            own = Path(path.lstrip("/"))
            for group in (CGROUPS / folder / part for part in (own, *own.parents)):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    left = int((group / limit).read_text())
                    with contextlib.suppress(OSError, ValueError):
                        counts = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                        cached = sum(int(counts.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
                        left -= int((group / usage).read_text()) - cached  # the kernel gives cached files back
                    yield left


def _left_under_rlimits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield cap - getattr(psutil.Process().memory_info(), field, 0)


def count_text(count: int) -> str:
    """A count of any size, also one beyond the range of a float."""
    if count < 10**9:
        return f"{count:,}"
    exponent = math.floor(math.log10(count))
    return f"{count / 10**exponent:.2f}e{exponent}"


def size_text(size: int) -> str:
    """A number of bytes of any size."""
    if size < 10**9:
        return f"{size / 1e6:.0f} MB"
    return f"{size / 1e9:.1f} GB" if size < 10**12 else f"{count_text(size // 10**9)} GB"


def reserve(floats: int, what: str, remedy: str) -> None:
    """Raise unless `floats` float64 values fit in memory."""
    if floats > TRIFLE and 8 * floats > (room := available()):
        raise KoopnetError(
            f"{what} would take {size_text(8 * floats)} of memory, and {size_text(room)} is available. {remedy}"
        )


@contextlib.contextmanager
def exhaustion(what: str, remedy: str) -> Iterator[None]:
    """Give a remedy when memory runs out in spite of the estimates, as when another program takes it."""
    try:
        yield
    except MemoryError as error:
        raise KoopnetError(f"{what} ran out of memory. {remedy}") from error
