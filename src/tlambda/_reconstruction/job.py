"""From data in the caller's units to judged answers in them."""

import threading

import numpy as np

from tlambda._batches import Columns, finite_rows
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._operators.frame import InnerSolveError
from tlambda._reconstruction.block import Block
from tlambda._reconstruction.doubts import is_poor_fit
from tlambda._reconstruction.fit import pieces
from tlambda._reconstruction.lasso import Lasso
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.search import Search
from tlambda._reconstruction.units import by_problem, exponents, row_norms, times_power_of_two
from tlambda._result import Status
from tlambda._types import Array

_NOTHING_FOUND = 0.9  # residual
# Noise that is put back swamps an answer if it is this share of it, and was amplified this much.
_SWAMPING, _AMPLIFIED = 0.5, 10.0


class Job:
    """One operator's problems, with data scaled by a power of two to be near 1.

    A route solves them: `Block` for Fourier samples on the grid, and for all other operators
    `Search` or, without a basis, `Lasso`. Its signals are in a unit of its own, which is
    `route.units` of those of the scaled data.
    """

    def __init__(self, op: Operator, model: Model, maps: Maps | None, b: Array) -> None:
        self._op, self.model, self._maps = op, model, maps
        data = np.array(b, model.data_dtype, order="C").reshape(len(b), model.channels, -1)
        self._is_zero, self._exponents = ~data.any(axis=(1, 2)), exponents(data)
        self._data = times_power_of_two(data, -self._exponents)
        self._weight_unit = 1.0 if maps is None else maps.typical_length
        off_grid = Search if model.settings.basis else Lasso
        route = Block if isinstance(op, PartialFourier) else off_grid
        self.route = route(op, model, maps, self._data)
        self.iterate_shape = model.view_shape if route is Block else model.answer_shape

    def _given_weights(self) -> Array | None:
        if (given := self.model.settings.weight) is None:
            return None
        with np.errstate(over="ignore"):
            scaled = np.ldexp(given * self._weight_unit / self.route.units, -self._exponents)
        # Beyond these a weight acts no differently, and its square leaves the range.
        return np.asarray(np.clip(scaled, 1e-15 * (given > 0), 1e15))

    def zero_filled(self) -> Array:
        """The signals that the iteration starts from. Ask before `solve`."""
        return self._as_answers(self.route.start())

    def solve(self, abandoned: threading.Event | None = None) -> Columns:
        """Each problem's "x", "weight", "residual", "status" and "iterations"."""
        with np.errstate(all="ignore"):  # The status reports it.
            answers = self.route.solve(self._given_weights(), abandoned or threading.Event())
            signals, status = answers["x"], answers["status"]
            misfit = self._data - self.route.forward(signals)
            is_worse_than_zero = self._relative(misfit) > 1
            signals[is_worse_than_zero] = 0
            misfit[is_worse_than_zero] = self._data[is_worse_than_zero]
            self._judge(status, misfit)
            if self.model.settings.keep_samples:
                status[self._put_back(misfit, signals)] = Status.POOR_FIT
                misfit = self._data - self.route.forward(signals)
            answers["residual"], answers["x"] = self._relative(misfit), self._as_answers(signals)
        weights = self.in_callers_units(answers["weight"]) / self._weight_unit
        answers["weight"] = np.where(self._is_zero, self.model.settings.weight or 0.0, weights)
        status[~(finite_rows(answers["x"]) & np.isfinite(answers["residual"]))] = Status.NON_FINITE
        return answers

    def _relative(self, misfit: Array) -> Array:
        return np.asarray(row_norms(misfit) / np.where(self._is_zero, 1.0, row_norms(self._data)))

    def _judge(self, status: Array, misfit: Array) -> None:
        """A caller's weight, or too few steps, may leave any misfit."""
        settings = self.model.settings
        is_judged = (status == Status.CONVERGED) | (
            (status == Status.MAX_ITER) & (not settings.max_iter)
        )
        if settings.weight:
            return
        is_poor = is_poor_fit(self._data, misfit, bool(settings.basis))
        # Rows and slices of noise alone are usual on the grid, and among spectra.
        if not self.model.is_on_grid and (settings.basis or settings.nonneg):
            is_poor |= self._relative(misfit) > _NOTHING_FOUND
        status[is_judged & is_poor] = Status.POOR_FIT

    def in_callers_units(self, scaled: Array) -> Array:
        """In place, for one value or array a problem."""
        fractions, powers = np.frexp(self.route.units)
        scaled *= by_problem(fractions, scaled)
        return times_power_of_two(scaled, self._exponents + powers)

    def _as_answers(self, signals: Array) -> Array:
        self.in_callers_units(signals)
        if self._maps is not None:
            signals *= self._maps.inverse_lengths
        return signals.reshape(len(signals), *self.model.answer_shape)

    def _put_back(self, misfit: Array, signals: Array) -> Array:
        """Add the least signals whose measurements are `misfit`. Returns where they would swamp."""
        if self.model.is_on_grid:
            self._add_inverse(misfit, self.route.units, signals)
            return np.zeros(len(signals), bool)
        corrections = np.zeros_like(signals)
        for row in range(len(signals)):
            one = slice(row, row + 1)
            try:
                self._add_inverse(misfit[one], self.route.units[one], corrections[one])
            except InnerSolveError:
                corrections[row] = np.inf
        allowed = np.maximum(_SWAMPING * row_norms(signals), _AMPLIFIED * row_norms(misfit))
        are_small = row_norms(corrections) <= allowed
        signals[are_small] += corrections[are_small]
        return np.asarray(~are_small)

    def _add_inverse(self, misfit: Array, units: Array, signals: Array) -> None:
        frame, views = self._op._frame(signals.dtype), signals.reshape(-1, *self.model.shape)
        samples = frame.whiten(misfit.reshape(len(views), -1))
        samples /= units.repeat(self.model.channels)[:, None]
        for piece in pieces(len(views), frame):
            views[piece] += frame.window(frame.adjoint(samples[piece])).reshape(views[piece].shape)
