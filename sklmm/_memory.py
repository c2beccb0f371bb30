"""Refusing work that cannot fit in memory, before it starts."""

import sys
from contextlib import suppress
from pathlib import Path

import psutil

from .exceptions import InputError

_ALWAYS_FITS = 2**27  # bytes; below this, asking the system would cost more than it is worth
_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


def available_bytes() -> float:
    """What this process can still take, under the machine's, a container's and its own limits."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            room.append(int(Path(path).read_text()) - used.rss)
    if sys.platform == "linux":
        import resource

        for kind, taken in [(resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)]:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room.append(limit - taken)
    return max(min(room), 0)


def require_memory(n_numbers: float, work: str, cure: str) -> None:
    """Raise unless this many 8-byte numbers fit."""
    if (needed := 8 * n_numbers) > _ALWAYS_FITS and needed > (room := available_bytes()):
        raise InputError(
            f"{work} would need about {needed / 2**30:.1f} GiB of memory, and {room / 2**30:.1f} "
            f"GiB is available. {cure}"
        )
