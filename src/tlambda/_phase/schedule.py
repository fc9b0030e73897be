"""Which method takes which step."""

import bisect
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._methods import (
    HIO,
    AlternatingProjections,
    DouglasRachford,
    Method,
    TLambda,
    checked_method,
)
from tlambda._types import Array

Stage = tuple[Method, int]

ROWS = 256  # of coefficients, worked out at a time and shared by the starts
_ROAMING, _POLISHING, _UNEVEN = 0.4, 0.1, 0.75  # shares of a default's steps
_COOLING = (0.3, 0.6, 0.8, 1.0), (0.99, 0.96, 0.95, 0.7)  # shares of the steps between, and λ


class Schedule:
    """Stages of a method and its steps, repeated. A method counts its steps within its stage."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = [stage for stage in stages if stage[1]]
        self._firsts = [0, *itertools.accumulate(steps for _, steps in self.stages)]
        self.period = self._firsts[-1]
        self._tables: dict[tuple[int, int], Array] = {}

    def stage(self, done: int) -> tuple[Method, int, int]:
        """After `done` steps: the next one's method, and the steps before and after its stage."""
        stage = bisect.bisect(self._firsts, done % self.period) - 1
        method, steps = self.stages[stage]
        first = done - done % self.period + self._firsts[stage]
        return method, first, first + steps

    def table(self, done: int) -> Array:
        """Rows of coefficients for some of the steps that follow the first `done`."""
        stage = bisect.bisect(self._firsts, done % self.period) - 1
        part, row = divmod(done % self.period - self._firsts[stage], ROWS)
        if (table := self._tables.get((stage, part))) is None:
            if len(self._tables) > ROWS:
                self._tables.clear()
            method, steps = self.stages[stage]
            numbers = range(part * ROWS + 1, min((part + 1) * ROWS, steps) + 1)
            if method._is_scheduled:
                table = np.array([method._coefficients(k) for k in numbers], np.float64)
            else:
                table = np.full((len(numbers), 5), method._coefficients(1), np.float64)
            self._tables[stage, part] = table
        return table[row:]


@functools.lru_cache(8)
def on_a_support(steps: int) -> Schedule:
    """HIO escapes stagnation, a falling λ settles despite noise, and error reduction polishes."""
    roaming, polishing = int(_ROAMING * steps), int(_POLISHING * steps)
    settling = steps - roaming - polishing
    cooling = TLambda(lambda k: float(np.interp(k / settling, *_COOLING)))
    return Schedule(
        [(HIO(0.9), roaming), (cooling, settling), (AlternatingProjections(), polishing)]
    )


def on_a_line(steps: int) -> Schedule:
    """For sparse signals in one dimension: DR finds those with uneven peaks, and HIO the others."""
    first = int(_UNEVEN * steps)
    return Schedule([(DouglasRachford(), first), (HIO(0.6), steps - first)])


def near_a_solution(steps: int) -> Schedule:
    """What takes over from either of those once the image all but fits."""
    polishing = int(_POLISHING * steps)
    return Schedule([(TLambda(0.9), steps - polishing), (AlternatingProjections(), polishing)])


def checked_stages(stages: Sequence[Any]) -> list[Stage]:
    if not stages:
        raise ValueError("method is an empty sequence")
    for stage in stages:
        if not isinstance(stage, list | tuple) or len(stage) != 2:
            raise TypeError(
                "method must be one method, or pairs of a method and its steps such as "
                f"[(HIO(0.9), 150), (AlternatingProjections(), 50)]; got {_checks.described(stage)}"
            )
    return [
        (checked_method(method), _checks.integer("each number of steps in method", steps, 1))
        for method, steps in stages
    ]
