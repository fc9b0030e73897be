"""FFTW plans, with their wisdom kept between processes."""

import functools
import os
import platform
import threading

import pyfftw

from tlambda import _store
from tlambda._operators.plan import Plan
from tlambda._types import Array

# Outside these sizes, measuring takes far longer than it could save.
_SMALLEST_MEASURED = 256
_LONGEST_MEASURED_AXIS = 1 << 16

# FFTW's planner is global state. Holding the lock across a fork keeps it whole in the child.
_planner = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_planner.acquire, after_in_parent=_planner.release, after_in_child=_planner.release
    )


@functools.cache
def _wisdom_entry() -> str:
    from llvmlite.binding import get_host_cpu_name

    return _store.entry_name(
        "wisdom", (pyfftw.__version__, platform.machine(), get_host_cpu_name())
    )


def _load_wisdom() -> None:
    if (stored := _store.read(_wisdom_entry())) and stored.count(b"\0") == 2:
        pyfftw.import_wisdom(tuple(stored.split(b"\0")))


def plan(source: Array, target: Array, axes: tuple[int, ...], inverse: bool) -> Plan:
    """An unscaled, GIL-free transform between two private buffers, which planning overwrites.

    Plans are single-threaded: a threaded one hangs in a forked child.
    """
    direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"

    def make(*flags: str) -> Plan:
        return Plan(pyfftw.FFTW(source, target, axes, direction, flags, threads=1))

    with _planner:
        if source.size < _SMALLEST_MEASURED or max(source.shape) > _LONGEST_MEASURED_AXIS:
            return make("FFTW_ESTIMATE")
        for reload in (False, True):
            if reload:
                _load_wisdom()
            try:
                return make("FFTW_MEASURE", "FFTW_WISDOM_ONLY")
            except RuntimeError:
                continue
        planned = make("FFTW_MEASURE")
        _load_wisdom()  # Keep what other processes have learnt meanwhile.
        _store.write(_wisdom_entry(), b"\0".join(pyfftw.export_wisdom()))
        return planned
