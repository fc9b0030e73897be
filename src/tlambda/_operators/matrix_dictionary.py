"""What the dictionaries of all matrices share: their samples, and how their fits are judged."""

import functools

import numpy as np

from tlambda._operators.dictionary import Dictionary, Fits, Problems
from tlambda._types import Array, DType, as_reals

_BLOCK_ENTRIES, _FEWEST_BLOCK_ROWS = 1 << 16, 64  # that stay in the cache, and fill a product


class MatrixDictionary(Dictionary):
    """For a real signal, a complex row of M counts as two real ones: it is *split*."""

    row_weights: Array | None = None  # what evens out badly scaled rows

    def __init__(self, shape: tuple[int, int], is_split: bool, dtype: DType) -> None:
        super().__init__()
        self.dtype, self.is_split, self.is_tight = dtype, is_split, False
        self.equations, self.size = shape
        self.length, self.layout, self.rank = self.size, (self.size, self.size), min(shape)
        self.pitch = self.equations  # of samples, in numbers of the signal's kind

    def problems(self, b: Array) -> Problems:
        pitch = self.pitch * (2 if self.dtype.kind == "c" else 1)
        if b.dtype.kind != "c" or self.dtype.kind == "c" or self.is_split:
            c, scales, norms = self._normalised(b, "c", pitch)
            return Problems(c, scales, norms, np.zeros(len(b)))
        parts, scales, norms = self._normalised(b, "parts")
        c = np.zeros((len(b), pitch))
        c[:, : self.equations] = parts[:, ::2]
        return Problems(c, scales, norms, row_energies(parts[:, 1::2]))

    def remainders(self, c: Array, fits: Fits) -> tuple[Array, Array]:
        """c − Aa, which may be scratch, and its squared norm."""
        raise NotImplementedError

    def distances(self, remainders: Array) -> Array:
        """‖M⁺r‖ for each row."""
        raise NotImplementedError

    def evened_residuals(self, problems: Problems, fits: Fits) -> Array | None:
        if (weights := self.row_weights) is None:
            return None
        remainders, c = self.remainders(problems.c, fits)[0], problems.c.view(self.dtype)
        with np.errstate(all="ignore"):
            left, whole = (row_energies(a[:, : weights.size] * weights) for a in (remainders, c))
            return np.sqrt(left / whole)

    def conclude(self, problems: Problems, fits: Fits, outcomes: Array) -> Array:
        misfits, distances, is_exact = (
            np.empty(len(outcomes)),
            np.empty(len(outcomes)),
            outcomes["is_exact"],
        )
        size = max(_FEWEST_BLOCK_ROWS, _BLOCK_ENTRIES // self.pitch)
        for first in range(0, len(outcomes), size):
            rows = slice(first, first + size)
            left, misfits[rows] = self.remainders(
                problems.c[rows], (fits[0][rows], fits[1][rows], fits[2][rows])
            )
            if not (exact_count := np.count_nonzero(is_exact[rows])):
                distances[rows] = self.distances(left[:, : self.equations])
                continue
            # For what is only rounding, its order of size will do, and needs no factorisation.
            distances[rows] = np.sqrt(misfits[rows] * (self.rank / self.size)) * self.typical_factor
            if exact_count < len(left):
                rest = ~is_exact[rows]
                distances[rows][rest] = self.distances(left[rest, : self.equations])
        outcomes["misfit"] = misfits
        return distances

    @functools.cached_property
    def typical_factor(self) -> float:
        return float(self.factors[self.factors > 0].min(initial=np.inf))


def row_energies(rows: Array) -> Array:
    reals = as_reals(rows)
    return np.einsum("ij,ij->i", reals, reals)
