"""Taking several steps at a time, and keeping the best image on the way."""

import math
from abc import ABC, abstractmethod
from typing import Any, cast

import numpy as np

from tlambda import _scaling
from tlambda._engines.general import GeneralEngine
from tlambda._scratch import aligned_zeros
from tlambda._sets.base import Set
from tlambda._sets.geometry import Support
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.sparse import Sparse
from tlambda._types import Array, DType, as_reals, complex_dtype, is_single, real_dtype
from tlambda.kernels._phase_steps import CLOSEST, STEPS_BETWEEN_LOOKS, take_steps
from tlambda.kernels._select import MODULUS, POSITIVE_PART, selection_scratch
from tlambda.kernels._support import compare_on_support

# Of the relative change, the share on the support, and the distance between the two sets' images.
Limits = tuple[float, float, float]


class Stepper(ABC):
    """For one thread. `image` and `closest` have the measured magnitudes."""

    x: Array
    image: Array
    closest: Array

    def __init__(self) -> None:
        self.seen = np.full(5, math.inf)  # as in `kernels._phase_steps`

    @abstractmethod
    def use(self, constraint: Any) -> None:
        """Go on with this constraint, which is of the same kind as the first."""

    @abstractmethod
    def take(self, table: Array, done: int, limits: Limits) -> int:
        """Take steps with the first rows of coefficients, and return how many: at least one.

        Never goes past a look at which one of the limits is passed.
        """


def make_stepper(
    magnitudes: FourierMagnitude, constraint: Set, magnitudes_outside: bool, x0: Array
) -> Stepper:
    # Exact types, as a subclass may project in its own way.
    is_plain = type(magnitudes) is FourierMagnitude and type(constraint) in (Support, Sparse)
    is_plain &= not (isinstance(constraint, Sparse) and constraint._axis is not None)
    stepper: Stepper
    if is_plain and not magnitudes_outside and magnitudes._real == (x0.dtype.kind == "f"):
        stepper = FusedStepper(magnitudes, x0.dtype)
    else:
        stepper = GeneralStepper(magnitudes, magnitudes_outside, x0.dtype)
    stepper.use(cast(Any, constraint))
    stepper.x[...] = stepper.image[...] = stepper.closest[...] = x0
    return stepper


class FusedStepper(Stepper):
    """A `Support` or a `Sparse` outside the magnitudes, in one GIL-free call."""

    def __init__(self, magnitudes: FourierMagnitude, dtype: DType) -> None:
        super().__init__()
        self._grid, targets, gain = magnitudes._table(dtype)
        grid = self._grid
        self._transform = transform = grid.transform()  # Keeps the plans alive.
        buffers = [aligned_zeros((grid.length,), dtype) for _ in range(3)]
        self.x, self.image, self.closest = map(grid.window, buffers)
        x, last, closest = map(as_reals, buffers)
        self._images = (x, transform.reals, last, closest)
        parts = x.size // grid.length
        self._projection = (
            *(plan.handle for plan in transform.plans),
            transform.repacking or _no_repacking(dtype),
            targets,
            gain,
            1 / math.prod(grid.shape),
            parts * grid.shape[-1],
            parts * grid.pitch,
        )
        self._kept = np.zeros(x.size, bool)
        self._kept_parts = [grid.window(self._kept[part::parts]) for part in range(parts)]
        self._selection: tuple[Any, ...] | None = None
        widest = 2.0 ** (120 if is_single(dtype) else 1000)
        self._gain = min(max(_scaling.gain(magnitudes._measured_norm), 1 / widest), widest)

    def use(self, constraint: Support | Sparse) -> None:
        ranking = constraint._ranking
        self._floor = 0.0 if ranking == POSITIVE_PART else -math.inf
        if isinstance(constraint, Support):
            for kept in self._kept_parts[: None if ranking == MODULUS else 1]:
                kept[...] = constraint.mask
        elif self._selection is None:
            s = min(constraint.s, self.x.size)
            reflected = aligned_zeros((self._grid.length,), self.x.dtype)
            scratch = (np.zeros(2), *selection_scratch(s))
            self._selection = (reflected, as_reals(reflected), s, ranking, *scratch)

    def take(self, table: Array, done: int, limits: Limits) -> int:
        constraint = (self._kept, self._floor, self._selection)
        return take_steps(
            table, done, limits, self._images, self._projection, *constraint, self._gain, self.seen
        )


def _no_repacking(dtype: DType) -> tuple[Array, ...]:
    """Empty arguments for `repack`, so that one compiled kernel serves every transform."""
    rows, reals = np.empty((1, 0), complex_dtype(dtype)), np.empty((1, 0), real_dtype(dtype))
    return rows, reals, np.empty(0, np.int64), reals[0], rows[0], reals[0]


class GeneralStepper(Stepper):
    """Any constraint, in either order."""

    def __init__(
        self, magnitudes: FourierMagnitude, magnitudes_outside: bool, dtype: DType
    ) -> None:
        super().__init__()
        project = magnitudes._bind(magnitudes._shape, dtype)
        self._engine = engine = GeneralEngine(project, project, np.zeros(magnitudes._shape, dtype))
        self._place = "inner" if magnitudes_outside else "outer"
        images = (engine.a, engine.y)
        self._constrained, self.image = images[::-1] if magnitudes_outside else images
        self.x, self.closest = engine.x, engine.x.copy()
        self._gain = _scaling.gain(magnitudes._measured_norm)

    def use(self, constraint: Set) -> None:
        setattr(self._engine, self._place, constraint._bind(self.x.shape, self.x.dtype))

    def take(self, table: Array, done: int, limits: Limits) -> int:
        rows = table[: STEPS_BETWEEN_LOOKS - done % STEPS_BETWEEN_LOOKS].tolist()
        for row in rows:
            change, size = self._engine.step(row)
        share, apart = compare_on_support(self._constrained.ravel(), self.image.ravel(), self._gain)
        self.seen[:CLOSEST] = change, size, share, apart
        if (done + len(rows)) % STEPS_BETWEEN_LOOKS == 0 and apart < self.seen[CLOSEST]:
            self.seen[CLOSEST], self.closest[...] = apart, self.image
        return len(rows)
