"""FFTW plans, with their wisdom kept between processes."""

import functools
import operator
import os
import platform
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda import _store
from tlambda._operators.plan import Plan
from tlambda._pyfftw import BUILD, pyfftw
from tlambda._types import Array

# Measuring makes a transform 1.1 to 2.4 times as fast as FFTW's estimate does. Its cost grows with
# the longest axis, not with the array: 0.1 s at 512 points, and 2 s at 30,000.
_SMALLEST_MEASURED = 256
_POINTS_OF_AXIS_A_LINE_PAYS_FOR = 16
_LONGEST_COMMON_AXIS = 1 << 12
_RUNS_THAT_PAY = 20_000

# FFTW's planner is global state. Holding the lock across a fork keeps it whole in the child.
_planner = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_planner.acquire, after_in_parent=_planner.release, after_in_child=_planner.release
    )


# Not by the processor's model, so that a cache can move. FFTW refuses plans that it cannot run.
_WISDOM = _store.entry_name("wisdom", (BUILD, platform.machine()))


def _between_planners(use_wisdom: Callable[..., Any], *arguments: Any) -> Any:
    """Call pyFFTW's import or export of wisdom while no thread, ours or not, is planning.

    Those two hold the GIL but skip pyFFTW's private lock, and planners do the opposite. Making a
    plan waits for that lock, and the next planner then needs the GIL before it can begin. So the
    two calls follow each other in C, with no bytecode between them at which to lose the GIL.
    """
    point = np.zeros(1, complex)
    wait = functools.partial(pyfftw.FFTW, point, point, (0,), "FFTW_FORWARD", ("FFTW_ESTIMATE",))
    return list(map(operator.call, (wait, functools.partial(use_wisdom, *arguments))))[1]


def _load_wisdom() -> None:
    if (stored := _store.read(_WISDOM)) and stored.count(b"\0") == 2:
        _between_planners(pyfftw.import_wisdom, tuple(stored.split(b"\0")))


def _is_worth_measuring(size: int, longest: int, runs: int) -> bool:
    """By the shape and not by the clock, so that a busy machine changes no plan."""
    is_common = longest.bit_count() == 1 and longest <= _LONGEST_COMMON_AXIS  # so it is paid once
    has_many_lines = longest <= _POINTS_OF_AXIS_A_LINE_PAYS_FOR * (size // longest)
    return size >= _SMALLEST_MEASURED and (is_common or has_many_lines or runs >= _RUNS_THAT_PAY)


def plan(source: Array, target: Array, axes: tuple[int, ...], inverse: bool, runs: int = 0) -> Plan:
    """An unscaled, GIL-free transform between two private buffers, which planning overwrites.

    `runs` is about how often it will run, if that is known. Plans are single-threaded: a threaded
    one hangs in a forked child.
    """
    direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
    signal = max(source, target, key=np.size)

    def make(*flags: str) -> Plan:
        return Plan(pyfftw.FFTW(source, target, axes, direction, flags, threads=1))

    with _planner:
        if not _is_worth_measuring(signal.size, max(signal.shape[axis] for axis in axes), runs):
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
        _store.write(_WISDOM, b"\0".join(_between_planners(pyfftw.export_wisdom)))
        return planned
