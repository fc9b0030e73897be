"""What `recover` sees of an operator: its columns, the atoms, and what kind they are."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tlambda._operators.likeness import COHERENT
from tlambda._scratch import ThreadScratch, aligned_zeros
from tlambda._types import Array, DType, as_reals, single_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._basis import Atoms
from tlambda.kernels._gram import Spread
from tlambda.kernels._lanes import WIDEST
from tlambda.kernels._view import REQUEST, View
from tlambda.kernels._watch import watched

REAL, EVEN = np.dtype(np.float64), np.empty(0)  # no weights


class Equivalent(NamedTuple):
    """The system WAa = Wc. It has the same exact solutions, and may be easier to search."""

    dictionary: "Dictionary"  # Its signals are the vectors a.
    data: Callable[[Array], Array]  # from rows of c to rows of Wc
    keeps_residuals: bool = False  # W is the identity.


class Dictionary(ABC):
    """A = M·diag(factors), whose atoms have a mean squared norm of 1.

    A fit Aa ≈ c gives the signal a·factors. For a real signal, a complex row of M counts as two
    real ones. Atoms have positions, which may skip padding. A dictionary is shared between threads,
    holds no reference to its operator, and builds nothing before a route asks for it.
    """

    factors: Array  # one for each position, or one for all
    work: int  # about the multiplications of a product with A
    is_tight = False  # The rows are orthogonal and of one norm.
    stored: Equivalent | None = None  # that with stored columns, if they can be had
    gram_limit = 0  # the largest support whose Gram matrix, from `spread`, beats products with A
    has_atoms = False  # Rows of A*A are cheap.
    has_columns = False  # They are stored, and so open to refinement.
    has_small_table = False  # All of A*A can be kept.
    sample_weights: Array = EVEN  # how much each real of the samples counts towards the residual
    mean_weight = 1.0  # a misfit over ‖c − Aa‖², for a typical remainder
    row_weights: Array = EVEN  # what would bring very uneven rows to one size
    coherence = math.inf  # how alike the atoms are, over what random ones would be
    shares_a_direction = False  # All atoms do, such as a mean, which `coherence` overlooks.
    is_fine_grid = False  # Each atom has a near twin, which no change of the rows can set apart.
    whitens_to_random = False  # The atoms are alike only through their rows.

    def __init__(self, equations: int, size: int, dtype: DType) -> None:
        self.dtype, self.narrow_dtype = dtype, single_dtype(dtype)  # of a signal
        self.equations, self.size = equations, size  # in numbers of the signal's kind
        self.rank = min(equations, size)  # at most
        self.length, self.layout = size, (size, size)  # of the positions; a line's width and pitch
        self.pitch = (
            (equations + -equations % (WIDEST // 2)) * dtype.itemsize // 8
        )  # of c, in reals
        self.columns = np.empty((0, 0), dtype)  # one a row, if they are stored
        self.scratch = ThreadScratch()

    @functools.cached_property
    def whitened(self) -> Equivalent:
        """The system with a tight dictionary, if this is none."""
        raise NotImplementedError

    def expect(self, problems: int) -> None:  # noqa: B027
        """Prepare what only pays for this much work."""

    @property
    def is_coherent(self) -> bool:
        return self.coherence > COHERENT

    def samples(self, data: Array, b: Array, states: Array) -> Array:
        """The rows c, given `data`: the rows of `b`, normalised, as reals padded with zeros.

        It notes in the states what no signal can reach.
        """
        if b.dtype.kind != "c" or self.dtype.kind == "c" or b.shape[1] < self.equations:
            return data
        # A real matrix cannot give the imaginary parts from a real signal.
        states["unreachable"] = row_energies(data[:, 1::2])
        c = np.zeros((len(data), self.pitch))
        c[:, : self.equations] = data[:, : 2 * self.equations : 2]
        return c

    def view(self, s: int) -> View:
        """This thread's, for steps between supports of up to `s` entries."""
        return self.scratch.get("view", lambda: self._bound_view(s), s)[0]

    def _bound_view(self, s: int, signal: Array | None = None) -> tuple[View, list[Bound]]:
        view = View(
            np.zeros(2, np.int64),
            watched(REQUEST),
            aligned_zeros((2 * s + 1,), np.int64),
            aligned_zeros((2 * s + 1,), self.dtype),
            aligned_zeros((self.length,), self.narrow_dtype) if signal is None else signal,
            aligned_zeros((self.pitch,), REAL),
            self.sample_weights,
            self.row_weights,
        )
        view.request["work"], functions = self.work, self._functions(view)
        view.handles[:] = [function.handle for function in functions]
        return view, functions

    @abstractmethod
    def _functions(self, view: View) -> list[Bound]:
        """Those of `View.handles`."""

    def live(self) -> Array:
        """Which positions hold an atom."""
        return np.arange(self.length) % self.layout[1] < self.layout[0]

    def spread(self, dtype: DType) -> Spread:
        return Spread(np.empty(0, dtype))

    def atoms(self, dtype: DType, rows_needed: int) -> Atoms:
        """For a search in `dtype` that will read about this many rows of A*A."""
        raise NotImplementedError

    def correlations(self, c: Array, dtype: DType) -> Array:
        """Each row's products with the atoms, as scratch, where the columns are not stored."""
        raise NotImplementedError

    def true_rank(self, enough: int) -> int:
        """Lower than `rank` only if that is known, and matters because it is below `enough`."""
        return self.rank

    def twins(self, nonneg: bool) -> Array | bool:
        """Which entries of the signal have an atom that another atom can stand in for."""
        return False


def row_energies(rows: Array) -> Array:
    reals = as_reals(rows)
    return np.einsum("ij,ij->i", reals, reals)
