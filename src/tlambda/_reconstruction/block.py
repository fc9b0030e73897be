"""Problems of one operator, solved in lockstep: T_λ in rounds, with a new weight after each."""

import math
import threading

import numpy as np

from tlambda._batches import Columns
from tlambda._driver import Run
from tlambda._engines.general import GeneralEngine
from tlambda._methods import TLambda
from tlambda._reconstruction import noise
from tlambda._reconstruction.denoiser import Denoiser, Maps
from tlambda._reconstruction.fit import data_fit
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.sampling import Sampling
from tlambda._reconstruction.weights import Weights
from tlambda._result import Status
from tlambda._types import Array, as_reals
from tlambda.kernels._update import catch_up

# Steps a round, and in all. Rows that are not orthonormal converge more slowly.
_STEPS = {True: (4, 300), False: (12, 900)}
_FEWEST_STEPS = 16  # Before that the iterate may rest only because it has yet to gather speed.
# Of the back-projection's peak, which wavelet details stay well below.
_FIRST_THRESHOLD_IN_A_BASIS, _FIRST_THRESHOLD, _LEAST_WEIGHT = 0.25, 1.0, 1e-5
# What a round may move an entry of the answer, in units of the error that the weight allows: for
# the weight to fall; to stop; and to stop where the caller has posed a convex problem.
_CALM, _AT_REST, _AT_THE_MINIMUM = 1.0, 0.25, 0.02


class Block:
    """`samples` is problems × channels × the frame's, and each problem's are of a size near 1.

    `signals` has those of the problems still under way, as of the last round.
    """

    def __init__(
        self,
        model: Model,
        sampling: Sampling,
        maps: Maps | None,
        samples: Array,
        given_weights: Array | None,
    ) -> None:
        self._model, self._sampling, count = model, sampling, len(samples)
        self._fit, self._denoiser = data_fit(sampling, samples), Denoiser(model, maps, count)
        start = self._fit.back_projection().reshape(count, model.channels, *model.shape)
        self.engine = GeneralEngine(self._denoiser, self._fit, start)
        self.run = Run(self.engine, TLambda(sampling.lam))
        self.signals = self._denoiser.combined(start, self.engine.a).copy()
        self._problems = np.arange(count)

        peak = self._peaks()
        least = _LEAST_WEIGHT * peak
        self._is_given = given_weights is not None
        if given_weights is not None:
            least = np.where(given_weights > 0, given_weights, least)
        first = _FIRST_THRESHOLD if model.settings.basis is None else _FIRST_THRESHOLD_IN_A_BASIS
        self._weights = Weights.starting_at(first * (1 - sampling.lam) * peak, least)

        withholds = model.settings.basis is not None and not self._is_given
        self._withheld = noise.samples_to_withhold(samples.shape[2] * withholds)
        self._is_withholding = np.full(count, self._withheld.size > 0)
        self._fit.trust[..., self._withheld] = 0

    def _peaks(self) -> Array:
        """The largest entry of each problem that shrinkage acts on, but well above rounding."""
        signals = self.signals.reshape(*self.signals.shape[:2], -1)
        offsets = np.full(len(signals), 1e-6)
        if self._model.settings.basis is not None:
            means = signals.mean(axis=2, keepdims=True)
            signals, offsets = signals - means, offsets + noise.row_norms(means)
        power = np.square(np.abs(signals)).sum(axis=1)
        return np.maximum(np.sqrt(power.max(axis=1)), 1e6 * np.finfo(signals.dtype).eps * offsets)

    def solve(self, abandoned: threading.Event | None) -> Columns:
        """Each problem's "x", "weight", "status" and "iterations"."""
        steps, most = _STEPS[self._sampling.is_orthonormal]
        most = self._model.settings.max_iter or most
        steps, count = max(1, min(steps, most // 6)), self._problems.size
        answers = {
            "x": np.empty_like(self.signals),
            "weight": np.empty(count),
            "status": np.empty(count, np.uint8),
            "iterations": np.empty(count, np.int64),
        }
        while True:
            used = self._weights.current
            self._denoiser.thresholds = used / (1 - self._sampling.lam)
            status = self.run.drive(min(steps, most - self.run.iterations))
            if abandoned is not None and abandoned.is_set():
                status = Status.STOPPED
            rounds_left = math.ceil((most - self.run.iterations) / steps)
            is_done = np.zeros(used.size, bool)
            if status == Status.MAX_ITER:
                is_done = self._review(rounds_left) & (self.run.iterations >= _FEWEST_STEPS)
            ends = is_done | (status != Status.MAX_ITER or rounds_left == 0)
            if not ends.any():
                continue
            rows = self._problems[ends]
            answers["x"][rows], answers["weight"][rows] = self._denoiser.signals[ends], used[ends]
            answers["status"][rows] = np.where(is_done[ends], Status.CONVERGED, status)
            answers["iterations"][rows] = self.run.iterations
            if ends.all():
                return answers
            self._keep(np.flatnonzero(~ends))

    def _keep(self, rows: Array) -> None:
        for part in (self.engine, self._fit, self._weights):
            part.keep(rows)
        self._problems, self.signals = self._problems[rows], self.signals[rows]
        self._is_withholding = self._is_withholding[rows]

    def _review(self, rounds_left: int) -> Array:
        """Set the next weights; return which problems are done."""
        signals, weights = self._denoiser.signals, self._weights
        allowed = weights.current * math.sqrt(math.prod(self._model.shape) / self._sampling.density)
        moved = np.empty(len(signals))
        catch_up(
            *(as_reals(rows.reshape(len(rows), -1)) for rows in (signals, self.signals)), moved
        )
        moved /= allowed
        is_calm = moved < _CALM / (1 if self._sampling.is_orthonormal else 2)
        # A weight should be reached with rounds to spare.
        rounds_to_reach = max(1, rounds_left - 1)
        if self._is_given:
            settled = weights.descend(is_calm, rounds_to_reach)
        elif self._withheld.size:
            settled = self._follow_withheld(is_calm, rounds_to_reach)
        else:
            thresholds = self._denoiser.thresholds
            wanted = noise.weights_from_support(self._sampling, self._fit, signals, thresholds)
            settled = weights.follow(wanted, is_calm, rounds_to_reach)
        is_lasso = self._is_given and self._model.settings.basis is None
        return np.asarray(settled & (moved < (_AT_THE_MINIMUM if is_lasso else _AT_REST)))

    def _follow_withheld(self, is_calm: Array, rounds_left: int) -> Array:
        """Once a weight has settled it stays, and the withheld samples join the others."""
        was_withholding = self._is_withholding
        if was_withholding.any():
            wanted = noise.weights_from_withheld(
                self._sampling, self._fit, self.signals, self._withheld
            )
            wanted = np.where(was_withholding, wanted, self._weights.current)
            # The first estimate is mostly of what has not converged, so it settles nothing.
            has_begun = self._weights.last_change != 0
            settled = self._weights.follow(wanted, is_calm, rounds_left) & has_begun
            self._is_withholding = was_withholding & ~(settled & is_calm) & (rounds_left > 1)
            self._fit.trust[was_withholding & ~self._is_withholding] = self._sampling.trust
        return ~was_withholding
