"""Refusing work that cannot fit in memory, before it starts."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path, PurePosixPath

import psutil

from .exceptions import InputError

_ALWAYS_FITS = 2**27  # bytes; below this, asking the system would cost more than it is worth
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# For both versions of control groups: the folder, the limit, the usage and the prefix in its parts.
_ACCOUNTS = [
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
]


def _control_groups() -> set[str]:
    """The control groups that this process is in, and all above them."""
    paths = [PurePosixPath("/")]
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
        paths += [PurePosixPath(line.split(":", 2)[2]) for line in lines]
    return {str(each).strip("/") for path in paths for each in [path, *path.parents]}


def _room_in_containers() -> Iterator[int]:
    """Each limit less what all its processes use, apart from cached files, which give way."""
    for group, (folder, limit, usage, prefix) in product(_control_groups(), _ACCOUNTS):
        with suppress(OSError, ValueError):  # there is no such group, or it has no limit
            place = _CONTROL_GROUPS / folder / group
            room = int((place / limit).read_text()) - int((place / usage).read_text())
            parts = dict(map(str.split, (place / "memory.stat").read_text().splitlines()))
            cached = (parts.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
            yield room + sum(map(int, cached))


def available_bytes() -> float:
    """What this process can still take, under the machine's, a container's and its own limits."""
    used = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available + psutil.swap_memory().free]
    room += _room_in_containers()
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
