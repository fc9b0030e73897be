"""What `recover` sees of an operator: its columns, the atoms, and what kind they are."""

import functools
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tlambda._scratch import ThreadScratch, aligned_zeros
from tlambda._types import Array, DType, as_reals, single_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._basis import Atoms
from tlambda.kernels._gram import Gram
from tlambda.kernels._lanes import WIDEST
from tlambda.kernels._view import REQUEST, View, in_python

REAL = np.dtype(np.float64)
# Random atoms measure 1 on the scale of `Dictionary.coherence`, to about a fifth.
_COHERENT = 1.3
_SHARED = 2.0  # Atoms share a direction if their squared products are this many times random ones'.


def whole_lanes(size: int) -> int:
    """The least length from `size` on that vectors in double precision fill."""
    return size + -size % (WIDEST // 2)


def gram_from(dtype: DType, **source: object) -> Gram:
    none = np.empty((0, 0), dtype)
    return Gram(none, none, np.empty(0, dtype), (1, 1, 1), 0)._replace(**source)  # type: ignore[arg-type]


def served_in_python(view: View, method: Callable[[View, int, int], None]) -> Bound:
    """It holds the dictionary weakly, as that holds it."""
    held = weakref.WeakMethod(method)

    def serve(task: int, count: int) -> None:
        held()(view, task, count)  # type: ignore[misc]

    return Bound(in_python, (view.request,), (id(serve),), keeps=serve)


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
    gram_limit = 0  # the largest support whose Gram matrix beats products with A
    has_atoms = False  # Rows of A*A are cheap.
    has_columns = False  # They are stored, and so open to refinement.
    has_small_table = False  # All of A*A can be kept.
    sample_weights: Array = np.empty(
        0
    )  # how much each counts towards the residual, unless all count 1
    mean_weight = 1.0  # a misfit over ‖c − Aa‖², for a typical remainder
    row_weights: Array | None = None  # what would bring very uneven rows to one size
    coherence = math.inf  # how alike the atoms are, over what random ones would be
    is_fine_grid = False  # Each atom has a near twin, which no change of the rows can set apart.
    whitens_to_random = False  # The atoms are alike only through their rows.

    def __init__(self, equations: int, size: int, dtype: DType) -> None:
        self.dtype, self.narrow_dtype = dtype, single_dtype(dtype)  # of a signal
        self.equations, self.size = equations, size  # in numbers of the signal's kind
        self.rank = min(equations, size)  # at most
        self.length, self.layout = size, (size, size)  # of the positions; a line's width and pitch
        self.pitch = whole_lanes(equations) * dtype.itemsize // 8  # of samples, in reals
        self.columns = np.empty((0, 0), dtype)  # one a row, if they are stored
        self.scratch = ThreadScratch()

    def expect(self, problems: int) -> None:  # noqa: B027
        """Prepare what only pays for this much work."""

    @property
    def is_coherent(self) -> bool:
        return self.coherence > _COHERENT

    @functools.cached_property
    def is_like_random(self) -> bool:
        """Not coherent, and without even one direction that the atoms share, such as a mean."""
        if self.is_coherent or not self.has_columns:
            return not self.is_coherent
        products = self.columns @ self.columns[np.argmax(self.live())].conj()
        return bool(np.vdot(products, products).real < 1 + _SHARED * self.size / self.equations)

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
        return self.scratch.get(self._view_key(), lambda: self._bound_view(s), s)[0]

    def _view_key(self) -> object:
        return "view"

    def _bound_view(self, s: int) -> tuple[View, list[Bound]]:
        request, room = np.zeros(1, REQUEST), 2 * s + 1
        request["work"] = self.work
        view = View(
            np.zeros(3, np.int64),
            request,
            aligned_zeros((room,), np.int64),
            aligned_zeros((room,), bool),
            aligned_zeros((room,), self.dtype),
            self._signal(),
            aligned_zeros((self.pitch,), REAL),
            self.sample_weights,
        )
        functions = self._functions(view)
        view.handles[: len(functions)] = [function.handle for function in functions]
        return view, functions

    def _signal(self) -> Array:
        return aligned_zeros((self.length,), self.narrow_dtype)

    @abstractmethod
    def _functions(self, view: View) -> list[Bound]:
        """Those of `View.handles`."""

    def live(self) -> Array:
        """Which positions hold an atom."""
        return np.arange(self.length) % self.layout[1] < self.layout[0]

    def gram(self, dtype: DType) -> Gram:
        return gram_from(dtype)

    def atoms(self, dtype: DType, rows_needed: int) -> Atoms:
        """For a search in `dtype` that will read about this many rows of A*A."""
        raise NotImplementedError

    def panels(self, dtype: DType) -> Array:
        """Of stored columns."""
        raise NotImplementedError

    def correlations(self, c: Array, dtype: DType) -> Array:
        """Each row's products with the atoms, as scratch, where the columns are not stored."""
        raise NotImplementedError

    def apply(self, a: Array) -> Array:
        """Aa for dense rows a, without padding. Only a dictionary with `row_weights` is asked."""
        raise NotImplementedError

    def true_rank(self, enough: int) -> int:
        """Lower than `rank` only if that is known, and matters because it is below `enough`."""
        return self.rank

    def twins(self, nonneg: bool) -> Array | bool:
        """Which entries of the signal have an atom that another atom can stand in for."""
        return False

    @property
    def whitened(self) -> Equivalent:
        """The system with a tight dictionary, if this is none."""
        raise NotImplementedError

    @property
    def plainer(self) -> Equivalent | None:
        """A system that every route serves better, if there is one."""
        return None


def row_energies(rows: Array) -> Array:
    reals = as_reals(rows)
    return np.einsum("ij,ij->i", reals, reals)


def relative_coherence(largest: float, mean_square: float, m: int, n: int, dtype: DType) -> float:
    """From an atom's largest and mean squared products with the others, all of unit norm."""
    by_chance = math.sqrt((1 if dtype.kind == "c" else 2) * math.log(n + 1) / m)
    return max(largest / min(by_chance, 0.7), 1.15 * math.sqrt(mean_square * m))
