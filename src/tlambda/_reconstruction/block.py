"""Problems of one operator, solved in lockstep: T_λ in rounds, with a new weight after each."""

import math
import threading

import numpy as np

from tlambda._batches import Columns
from tlambda._driver import Run
from tlambda._engines.general import GeneralEngine
from tlambda._methods import TLambda
from tlambda._reconstruction import noise, weights
from tlambda._reconstruction.denoiser import Denoiser, Maps
from tlambda._reconstruction.fit import data_fit
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.sampling import Sampling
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
        self.signals = start if maps is None else self._denoiser.combined(start, start).copy()
        self._problems = np.arange(count)
        self._weights = self._first_weights(given_weights)
        is_convex = given_weights is not None and model.settings.basis is None
        self._at_rest = _AT_THE_MINIMUM if is_convex else _AT_REST

    def _first_weights(self, given: Array | None) -> weights.Weights:
        peak, has_basis = self._peaks(), self._model.settings.basis is not None
        threshold = _FIRST_THRESHOLD_IN_A_BASIS if has_basis else _FIRST_THRESHOLD
        first, least = threshold * (1 - self._sampling.lam) * peak, _LEAST_WEIGHT * peak
        if given is not None:
            return weights.Given(self._fit, first, np.where(given > 0, given, least))
        if not has_basis:
            return weights.BySupport(self._fit, first, least)
        if self._fit.samples.shape[2] < noise.FEWEST_TO_WITHHOLD_FROM:  # Too few to tell noise by.
            return weights.Given(self._fit, first, least)
        return weights.ByWithholding(self._fit, first, least)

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

    def _review(self, rounds_left: int) -> Array:
        """Set the next weights; return which problems are done."""
        signals, sampling = self._denoiser.signals, self._sampling
        now, before = (as_reals(rows.reshape(len(rows), -1)) for rows in (signals, self.signals))
        moved = np.empty(len(signals))
        catch_up(now, before, moved)
        moved /= self._weights.current * math.sqrt(math.prod(self._model.shape) / sampling.density)
        is_calm = moved < (_CALM if sampling.is_orthonormal else _CALM / 2)
        # A weight should be reached with a round to spare.
        settled = self._weights.review(signals, is_calm, max(1, rounds_left - 1))
        return np.asarray(settled & (moved < self._at_rest))
