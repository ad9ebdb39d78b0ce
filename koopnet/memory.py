"""Refusing a request before it allocates more memory than there is."""

import contextlib
import math
import os
import sys
from pathlib import Path

from koopnet.errors import KoopnetError

# Where the platform does not say, assume a small laptop.
ASSUMED_BYTES = 8 << 30


def available() -> int:
    """Bytes that this process may still allocate: the least of RAM, its cgroup and its rlimits."""
    limits = [ASSUMED_BYTES]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    if sys.platform != "win32":
        import resource

        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                with contextlib.suppress(OSError):
                    cap -= int(Path("/proc/self/statm").read_text().split()[field]) * resource.getpagesize()
                limits.append(cap)
    return max(min(limits), 0)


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
    if 8 * floats > (room := available()):
        raise KoopnetError(
            f"{what} would take {size_text(8 * floats)} of memory, and {size_text(room)} is available. {remedy}"
        )
