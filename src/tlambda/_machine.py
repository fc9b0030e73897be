"""What this machine can take: cores and memory."""

import contextlib
import math
import os
from pathlib import Path

from tlambda import _checks

_ALWAYS_FITS = 64 << 20
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def worker_count(workers: int | None) -> int:
    """The checked `workers` argument; None means every core that this process may use."""
    if workers is not None:
        return _checks.integer("workers", workers, 1)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_limit() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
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
