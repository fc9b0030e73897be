"""What this machine can take: cores and memory."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

from tlambda import _checks

_ALWAYS_FITS = 64 << 20
_PROCESS = Path("/proc/self")


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of its ancestors, whose limits all hold."""
    try:
        memberships, mounts = (
            os.fsdecode((_PROCESS / name).read_bytes()).splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return
    # Version 1 has a tree for each controller; version 2 has one, under the empty name.
    groups = {
        name: Path(group)
        for _, names, group in (line.split(":", 2) for line in memberships)
        for name in names.split(",")
    }
    for line in mounts:
        fields = line.split(" ")
        kind, options = fields[-3], fields[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            root, top = (Path(field.replace(r"\040", " ")) for field in fields[3:5])
            group = groups.get("" if kind == "cgroup2" else controller, root)
            # A container may have only its own part of the tree mounted.
            inside = group.relative_to(root) if group.is_relative_to(root) else Path()
            yield from (top / part for part in (inside, *inside.parents))


def _limit(folder: Path, *names: str) -> list[int]:
    """The numbers in these files; none if a file is absent or says that there is no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


@functools.cache
def _cpu_quota() -> float:
    """How many cores' worth of time this process may use."""
    quotas = [
        _limit(folder, "cpu.max") or _limit(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        for folder in _cgroups("cpu")
    ]
    return min((time / period for time, period in filter(None, quotas)), default=math.inf)


def worker_count(workers: int | None) -> int:
    """The checked `workers` argument; None means every core that this process may use."""
    if workers is not None:
        return _checks.integer("workers", workers, 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _cpu_quota()))


def memory_limit() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _cgroups("memory"):
        limits += _limit(folder, "memory.max") or _limit(folder, "memory.limit_in_bytes")
    with contextlib.suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(address_space)
    return min(limits)


def format_bytes(count: float) -> str:
    units = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")
    power = min(int(math.log(max(count, 1), 1024)), len(units) - 1)
    return f"{count / 1024**power:.1f} {units[power]}"


def require_memory(needed: float, purpose: str) -> None:
    """Refuse now what the system would grant lazily and then kill the process for."""
    if needed > _ALWAYS_FITS and needed > (limit := memory_limit()):
        raise MemoryError(
            f"{purpose} needs about {format_bytes(needed)} of memory, "
            f"but this process can have {format_bytes(limit)}"
        )
