"""Drives the stepwise kernel on a design, and gives it the Gram rows that it asks for."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tlambda._machine import require_memory
from tlambda._operators.dictionary import REAL
from tlambda._regression.design import Design
from tlambda._types import Array
from tlambda.kernels._basis import FREE, Basis, new_atoms, new_basis
from tlambda.kernels._lanes import padded
from tlambda.kernels._stepwise import Rules
from tlambda.kernels._subsets import advance, try_all

NO_FEATURES, _NOTHING = np.empty(0, np.int64), np.empty(0)
NO_GOAL = -np.inf
EXACT = 1e-20  # a misfit, relative to the target's energy
_EPS = 2.0**-53
_DRIFT = 64 * _EPS  # of a number that was updated step by step
_LARGEST_GRAM = 2**25  # entries, unless the table itself has more
_CANCELLING = 1e3  # a squared norm of x at which the normal equations have lost digits


class Target(NamedTuple):
    samples: Array  # of unit norm
    correlations: Array
    goal: float  # the misfit at which to stop, or NO_GOAL


class Fit(NamedTuple):
    at: Array
    x: Array
    misfit: float


class Stepper:
    """One thread's fit, of up to `most` features. It will read about `expected` Gram rows."""

    def __init__(self, design: Design, most: int, positive: bool, expected: int) -> None:
        self.design, n, slots = design, design.size, most + 1
        require_memory(8 * slots * (2 * n + slots), f"choosing {most} of {n} features")
        self._basis = basis = new_basis(slots, padded(n), REAL)
        self._now, self._z = basis.fit[0], np.zeros(padded(n))
        self._now["energy"] = 1.0
        self._rows = functools.lru_cache(2 * slots + 16)(design.gram_row)
        self._fetch = functools.partial(_fetch, self._rows, basis)
        self._confirm = functools.partial(_confirm, design, basis)
        self._atoms = new_atoms(REAL, design.factors > 0, design.errors, fetch=id(self._fetch))
        self._expected, self._is_fresh = expected, False
        self._rules = Rules(
            nonneg=positive,
            is_strict=True,
            is_checked=False,
            cancelling=math.inf,
            eps=_EPS,
            least_distance=4 * _EPS,
            least_product=_DRIFT**2,
            least_gain=EXACT / 100,
            # Equal terms, as in one-hot columns, round alike: a sum can be off by their number.
            trusted=1 / (128 + 2 * design.roots.size),
            confirm=id(self._confirm),
            work=n,
        )

    def _take_gram_if_it_pays(self, rows_needed: int) -> None:
        m, n = self.design.matrix.shape
        # In its own rows: one matrix product is far faster than many, but has to be written out.
        cost = n / 3 if self.design.is_sparse else n * min(1 / 24 + 15 / m, 1 / 3)
        if rows_needed >= cost and n * n <= max(_LARGEST_GRAM, self.design.matrix.size):
            self._atoms = self._atoms._replace(table=self.design.gram)

    def _advance(
        self, limit: int, enough: float, seed: Array, emphasis: Array, sweeps: float = 0.0
    ) -> None:
        if not len(self._atoms.table):
            self._take_gram_if_it_pays(max(self._expected, self._rows.cache_info().misses))
        z, self._is_fresh = self._z if self._is_fresh else _NOTHING, False
        advance(self._atoms, self._basis, z, seed, limit, enough, emphasis, sweeps, self._rules)
        self._now["slack"] = _DRIFT * (1 + self._now["squares"])

    def start(self, target: Target) -> None:
        self._z[: self.design.size], self._target, self._is_fresh = (
            target.correlations,
            target,
            True,
        )
        self._now["goal"], self._now["slack"] = target.goal, _DRIFT

    def grow(self, limit: int, seed: Array = NO_FEATURES, emphasis: Array = _NOTHING) -> None:
        """Add the seed's features, then the best; or with an `emphasis`, those that OMP would."""
        now, goal = self._now, self._target.goal
        self._advance(limit, goal + 16 * _DRIFT, seed, emphasis)
        # The kernel stops within its rounding of the goal. From there, the samples decide.
        while goal >= 0 and (count := int(now["count"])) < limit and self.fit().misfit > goal:
            self._advance(count + 1, NO_GOAL, NO_FEATURES, emphasis)
            if now["count"] <= count:
                return

    def swap(self, sweeps: int) -> None:
        count = int(self._now["count"])
        self._advance(count, np.inf, NO_FEATURES, _NOTHING, float(sweeps))
        if self._rules.nonneg:  # Dropping a feature may have taken others with it.
            self.grow(count)

    def best_subset(self, limit: int) -> Fit:
        """For the same target, by trying all."""
        self._take_gram_if_it_pays(self.design.size)
        best = np.empty(limit, np.int64)
        count = try_all(self._atoms, self._basis, self._z, self.design.size, best, self._rules)
        self._is_fresh = True
        self._advance(count, np.inf, best[:count], _NOTHING)
        return self.fit()

    def rank(self, limit: int) -> int:
        """Of the design, if that is below the limit."""
        self.start(Target(self.design.roots, np.zeros(self.design.size), NO_GOAL))
        self.grow(limit, np.argsort(self.design.errors, kind="stable"))
        return int(self._now["count"])

    def history(self) -> tuple[Array, Array]:
        """The chosen features, and the misfit after each."""
        at = self.rough_fit().at
        return at, 1 - np.cumsum(self._basis.y[: at.size] ** 2)

    def rough_fit(self) -> Fit:
        slots = _filled(self._basis)
        return Fit(self._basis.at[slots], self._basis.x[slots], float(self._now["misfit"]))

    def fit(self) -> Fit:
        """Refined on the samples themselves, where the Gram matrix leaves too few digits."""
        at, x, misfit = fit = self.rough_fit()
        size, inverse = 1 + x @ x, self._basis.rows[: at.size, _filled(self._basis)]
        is_clear = min(misfit, abs(misfit - self._target.goal)) > 1e6 * _DRIFT * size
        if is_clear and max(size, (inverse**2).max(initial=0)) < _CANCELLING:
            return fit
        design, samples = self.design, self._target.samples
        residual = samples - design.combine(at, x)
        for _ in range(4):
            step = inverse @ design.correlate(residual)[at] @ inverse
            x = np.maximum(x + step, 0) if self._rules.nonneg else x + step
            residual = samples - design.combine(at, x)
            if step @ step < 1e-20 * size:
                break
        return Fit(at, x, float(residual @ residual))


def _filled(basis: Basis) -> Array:
    return (basis.at[: len(basis.rows)] != FREE).nonzero()[0]


def _fetch(gram_row: Callable[[int], Array], basis: Basis, j: int, _: int) -> None:
    row = gram_row(j)
    basis.source[: row.size] = row


def _confirm(design: Design, basis: Basis, j: int, count: int) -> None:
    """The proposed basis vector must have unit norm, or its feature lies in the span."""
    now, at = basis.fit[0], basis.at[: len(basis.rows)].copy()
    at[np.argmax(at == FREE)] = j
    vector = design.combine(at[at != FREE], basis.rows[count, : at.size][at != FREE])
    now["is_spanned"] = abs(vector @ vector - 1) > 0.3
