"""The formula as written, for any two operators."""

from collections.abc import Callable

from tlambda import _scaling
from tlambda._methods import Coefficients
from tlambda._operators.grid import aligned_zeros
from tlambda._types import Array, as_reals
from tlambda.kernels._update import advance, combine, distance

Map = Callable[[Array, Array], None]


class GeneralEngine:
    """Two calls to operators and two fused passes a step, over four buffers."""

    def __init__(self, outer: Map, inner: Map, x0: Array) -> None:
        self.outer, self.inner = outer, inner
        self._adopt([aligned_zeros(x0.shape, x0.dtype) for _ in range(4)])
        self.x[...] = x0
        self._size = 0.0

    def _adopt(self, buffers: list[Array]) -> None:
        self.x, self.y, self.a, self._reflected = buffers
        self._reals = tuple(as_reals(buffer.reshape(-1)) for buffer in buffers)

    def keep(self, rows: Array) -> None:
        """Go on with only these entries of the first axis, which runs over separate problems."""
        self.x[: len(rows)] = self.x[rows]
        self._adopt([buffer[: len(rows)] for buffer in (self.x, self.y, self.a, self._reflected)])

    def step(self, coefficients: Coefficients) -> tuple[float, float]:
        c1, c2, c3, c4, c5 = coefficients
        x, y, a, reflected = self._reals
        self.inner(self.x, self.y)
        combine(x, y, c1, c2, reflected)
        self.outer(self._reflected, self.a)
        # The last norm keeps the squares in range, whatever the units of the data.
        scale = self._size or _scaling.power_of_two(x, y, a)
        change, self._size = advance(x, y, a, c3, c4, c5, _scaling.gain(scale))
        return change, self._size

    def iterate(self) -> Array:
        return self.x.copy()

    def answer(self) -> Array:
        return self.a.copy()

    def gap(self) -> float:
        self.inner(self.x, self.y)
        self.outer(self.y, self._reflected)
        _, y, _, nearest = self._reals
        return distance(y, nearest, _scaling.gain(self._size or _scaling.power_of_two(y, nearest)))
