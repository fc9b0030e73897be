"""From a table and its targets to coefficients in their units, and to held-out errors."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from tlambda._blas import one_blas_thread
from tlambda._parallel import on_threads
from tlambda._regression.design import Design, compact
from tlambda._regression.search import Search
from tlambda._regression.stepper import EXACT, NO_GOAL
from tlambda._types import Array

_FIRST_PATH = 32
_MOST_REPEATS = 4
_PATH_BLOCK = 64  # fits whose predictions are held at once


class Samples(NamedTuple):
    table: Any
    targets: Array  # one a row
    weights: Array

    def among(self, rows: Array) -> "Samples":
        """Without those that weigh nothing."""
        rows = np.arange(self.weights.size)[rows]
        rows = rows[self.weights[rows] > 0]
        return Samples(self.table[rows], self.targets[:, rows], self.weights[rows])

    def merged(self) -> tuple["Samples", Array]:
        """With equal rows of a wide table as one, and the squared residual that this hides.

        How hard a search is depends on how many samples differ.
        """
        table, (count, features), nothing = self.table, self.table.shape, np.zeros(1)
        if scipy.sparse.issparse(table) or count > _MOST_REPEATS * features:
            return self, nothing
        few = table[:, :: 1 + features // 32]
        if np.unique((few * (np.cos(np.arange(few.shape[1])) / 64)).sum(axis=1)).size == count:
            return self, nothing
        seen: dict[bytes, int] = {}
        twins = [seen.setdefault(row.tobytes(), i) for i, row in enumerate(table)]
        first, group = np.unique(twins, return_inverse=True)
        weights, targets = np.bincount(group, self.weights), self.targets[:, first]
        apart = (self.targets - targets[:, group]) * (self.weights / weights[group])
        np.add.at(targets.T, group, apart.T)
        with np.errstate(over="ignore"):
            unfitted = (self.targets - targets[:, group]) ** 2 @ self.weights
        return Samples(table[first], targets, weights), unfitted

    @property
    def shares(self) -> Array:
        weights = self.weights / self.weights.max()
        return weights / weights.sum()


class Model(NamedTuple):
    coef: Array
    intercept: Array
    misses_tol: bool
    exceeds_rank: bool


class _Standardised:
    """The design, and the targets as centred and weighted rows of unit norm, or of zeros."""

    def __init__(self, samples: Samples, centre: bool) -> None:
        shares, rows = samples.shares, samples.targets
        self.design = Design.of(samples.table, shares, centre)
        peaks = _peaks(rows)
        rows, means = rows / peaks[:, None], np.zeros(len(rows))
        for _ in range(2 * centre):  # The second pass removes the rounding of the first.
            rows -= (rest := rows @ shares)[:, None]
            means += rest
        rows *= self.design.roots
        norms = np.linalg.norm(rows, axis=1)
        norms[norms <= np.finfo(float).eps * np.abs(means)] = 0
        self.rows = rows / np.where(norms > 0, norms, np.inf)[:, None]
        self.means, self.scales = means * peaks, norms * peaks


@dataclass(frozen=True)
class Fitter:
    centre: bool
    positive: bool
    effort: str
    workers: int

    def fit(self, samples: Samples, s: int | None, tol: float | None = None) -> Model:
        """With at most `s` non-zeros, or the fewest that meet `tol`."""
        samples = samples._replace(table=compact(samples.table))
        if not samples.weights.all():
            samples = samples.among(samples.weights > 0)
        samples, unfitted = samples.merged()
        data = _Standardised(samples, self.centre)
        design, scales = data.design, data.scales
        goals = np.full(len(scales), NO_GOAL)
        if tol is not None:
            with np.errstate(all="ignore"):
                left = np.maximum(tol - unfitted, 0) / samples.weights.sum()
                goals = np.fmin((left**0.5 / scales) ** 2, 1)
        search = Search(design, min(s or design.most, design.most), self.positive, self.effort)

        coef, misfits = np.zeros((len(scales), design.size)), (scales > 0).astype(float)
        if search.limit and (rows := np.flatnonzero((scales > 0) & (goals < 1))).size:
            parts = np.array_split(rows, min(self.workers, rows.size))
            found = _mapped(
                lambda part: search.fits(data.rows[part], goals[part]), parts, len(parts)
            )
            for row, (at, x, misfit) in zip(rows, itertools.chain(*found), strict=True):
                coef[row, at], misfits[row] = x * scales[row] * design.gains[at], misfit
        is_short = s is not None and np.count_nonzero(coef, axis=1).max() < s
        return Model(
            coef,
            data.means - coef @ design.means,
            tol is not None and bool(np.any((misfits > goals.clip(EXACT)) | (unfitted > tol))),
            s is not None and is_short and search.rank_is_below(s),
        )

    def cross_validate(
        self, samples: Samples, folds: list[Any], most: int | None
    ) -> tuple[int, Array]:
        """The best sparsity, and the mean squared error for 1, 2, … (rows) on each fold (columns).

        Without `most`, the path is lengthened until its best point lies in its first half.
        """
        unit = _peaks(samples.targets)[0]
        samples = Samples(compact(samples.table), samples.targets / unit, samples.weights)
        length = most or min(_FIRST_PATH, samples.table.shape[1])
        while True:
            paths = _mapped(functools.partial(self._errors, samples, length), folds, self.workers)
            # A fold whose path has ended keeps its last fit.
            steps = np.arange(1, max(2, *map(len, paths)))
            errors = np.stack([path[np.minimum(steps, len(path) - 1)] for path in paths], axis=1)
            is_whole = len(errors) < length or length == samples.table.shape[1]
            if 2 * (best := _best_sparsity(errors)) <= length or most or is_whole:
                with np.errstate(over="ignore"):
                    return best, errors * unit * unit
            length = min(4 * length, samples.table.shape[1])

    def _errors(self, samples: Samples, length: int, fold: Any) -> Array:
        """On the held-out samples, for 0, 1, … non-zeros."""
        train, test = map(samples.among, fold)
        data = _Standardised(train, self.centre)
        design, shares, target = data.design, test.shares, test.targets[0] - data.means[0]
        search = Search(design, min(length, design.most), self.positive, self.effort)
        fits, errors = [*search.path(data.rows[0])], [[shares @ target**2]]
        for first in range(0, len(fits), _PATH_BLOCK):
            block = fits[first : first + _PATH_BLOCK]
            used = np.unique(np.concatenate([fit.at for fit in block]))
            coef = np.zeros((used.size, len(block)))
            for column, (at, x, _) in zip(coef.T, block, strict=True):
                column[np.searchsorted(used, at)] = x * data.scales[0] * design.gains[at]
            columns, means = test.table[:, used], design.means[used]
            if scipy.sparse.issparse(columns):
                predictions = columns @ coef - means @ coef
            else:
                predictions = (columns - means) @ coef
            errors.append(shares @ (predictions - target[:, None]) ** 2)
        # For each sparsity, the last fit that has no more.
        sizes = np.maximum.accumulate([0, *(fit.at.size for fit in fits)])
        return np.concatenate(errors)[np.searchsorted(sizes, np.arange(sizes[-1] + 1), "right") - 1]


def _peaks(rows: Array) -> Array:
    """A power of two near each row's largest entry."""
    return np.ldexp(0.5, np.frexp(np.abs(rows).max(axis=1))[1])


def _best_sparsity(errors: Array) -> int:
    """The fewest non-zeros whose mean error is the least, up to rounding."""
    means = errors.mean(axis=1)
    return 1 + int(np.argmax(means <= means.min() * (1 + 1e-9) + EXACT * means[0]))


def _mapped(work: Callable[[Any], Any], tasks: list[Any], workers: int) -> list[Any]:
    if workers == 1:
        return [*map(work, tasks)]
    with one_blas_thread():
        done = on_threads(lambda task, _: work(task), tasks, workers, ordered=True)
        return [result for _, result in done]
