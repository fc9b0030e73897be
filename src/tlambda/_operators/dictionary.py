"""What `recover` sees of an operator: its columns, the atoms, and what kind they are."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from tlambda._scratch import ThreadScratch
from tlambda._types import Array, DType, as_reals, read_only, single_dtype
from tlambda._watch import Watch
from tlambda.kernels._answers import normalise
from tlambda.kernels._basis import Atoms
from tlambda.kernels._views import View

Fits: TypeAlias = tuple[Array, Array, Array]  # positions, values and counts, one problem a row

REAL = np.dtype(np.float64)
NO_WEIGHTS = np.empty(0)
# Random atoms measure 1 on the scale of `Dictionary.coherence`, to about a fifth.
_COHERENT = 1.3


@dataclass
class Problems:
    """Rows of data, brought near unit size. A fit Aa ≈ c gives the signal a·factors·scale."""

    c: Array  # viewed as reals
    scales: Array
    norms: Array  # of the data, in the units of a misfit; NaN where it is not finite
    floors: Array  # the squared residual that no signal can remove

    def __getitem__(self, rows: Any) -> "Problems":
        return Problems(*(array[rows] for array in vars(self).values()))


class Dictionary(ABC):
    """A = M·diag(factors).

    A *restatement* is the dictionary of WA for some W: its data are this one's samples c, its
    signals this one's a, and it has the same exact solutions. Atoms have positions, which may
    skip padding. A dictionary is shared between threads, holds no reference to its operator, and
    builds nothing before a route asks for it.
    """

    dtype: DType  # of a signal, in double precision
    size: int  # atoms
    length: int  # positions
    layout: tuple[int, int]  # of positions: a line has this many atoms, and then this pitch
    rank: int  # at most this many measurements are independent, in numbers of the signal's kind
    is_tight: bool  # The rows are orthonormal. If not, the atoms have unit norm.
    factors: Array = NO_WEIGHTS  # one for each position, or none if they are all 1
    gram_limit = 0  # the largest support whose Gram matrix beats products with A
    is_weighted = False  # Some samples count more than others towards the residual.
    has_columns = False  # stored, and so open to refinement and to a promise of the greedy route
    has_atoms = False  # rows of A*A are cheap
    has_small_table = False  # so cheap that all of them can be kept

    def __init__(self) -> None:
        self.scratch = ThreadScratch()

    @property
    def diagonal(self) -> float:
        """The mean squared norm of an atom."""
        return self.rank / self.size if self.is_tight else 1.0

    @property
    def mean_weight(self) -> float:
        """A misfit over ‖c − Aa‖², for a typical remainder."""
        return 1.0

    @property
    def typical_factor(self) -> float:
        return 1.0

    def expect(self, problems: int) -> None:  # noqa: B027
        """Prepare what only pays for this much work."""

    @property
    def is_coherent(self) -> bool:
        return self.coherence > _COHERENT

    @property
    def coherence(self) -> float:
        """How alike the atoms are, over what random ones would be."""
        return 1.0

    @property
    def is_fine_grid(self) -> bool:
        """Whether each atom has a near twin, which no change of the rows can set apart."""
        return False

    @property
    def whitens_to_random(self) -> bool:
        """Whether the atoms are alike only through their rows, as a mixed random matrix's are."""
        return False

    @abstractmethod
    def problems(self, b: Array) -> Problems:
        """Its arrays may be scratch, until this thread's next call."""

    @abstractmethod
    def view(self, capacity: int, watch: Watch) -> View:
        """This thread's, for supports of up to `capacity` entries."""

    def live(self) -> Array:
        """Which positions hold an atom."""
        return np.arange(self.length) % self.layout[1] < self.layout[0]

    def atoms(self, dtype: DType, rows_needed: int) -> Atoms:
        """For a search in `dtype` that will read about this many rows of A*A."""
        raise NotImplementedError

    def correlate(self, c: Array, out: Array) -> None:
        """Write each row's products with the atoms, as if those had unit norm."""
        raise NotImplementedError

    def evened_residuals(self, problems: Problems, fits: Fits) -> Array | None:
        """The relative residuals with badly scaled rows evened out, if there are such rows."""
        return None

    def conclude(self, problems: Problems, fits: Fits, outcomes: Array) -> Array:
        """The distance of each signal from Mx = b, over its scale. It may sharpen the misfits."""
        return np.sqrt(outcomes["distance"])

    def true_rank(self, enough: int) -> int:
        """Lower than `rank` only if that is known, and matters because it is below `enough`."""
        return self.rank

    def twins(self, nonneg: bool) -> Array | bool:
        """Which entries of the signal have an atom that another atom can stand in for."""
        return False

    @property
    def whitened(self) -> "Dictionary":
        """The restatement with orthonormal rows, for a dictionary that is not tight."""
        raise NotImplementedError

    @property
    def evened(self) -> "Dictionary | None":
        """The restatement with rows of one size, if they differ much."""
        return None

    @property
    def narrow_dtype(self) -> DType:
        return single_dtype(self.dtype)

    def _normalised(self, b: Array, name: str, pitch: int = 0) -> tuple[Array, Array, Array]:
        """The rows as double reals of norm 1, padded with zeros; their scales; and their norms."""
        given = as_reals(b)
        out = self.scratch.rows(f"{name} {pitch}", len(b), pitch or given.shape[1], REAL)
        scales, norms = np.empty((2, len(b)))
        normalise(read_only(given), out, scales, norms)
        return out, scales, norms


def relative_coherence(largest: float, mean_square: float, m: int, n: int, dtype: DType) -> float:
    """From an atom's largest and mean squared products with the others, all of unit norm."""
    by_chance = math.sqrt((1 if dtype.kind == "c" else 2) * math.log(n + 1) / m)
    return max(largest / min(by_chance, 0.7), 1.15 * math.sqrt(mean_square * m))
