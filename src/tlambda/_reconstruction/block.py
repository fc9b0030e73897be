"""Fourier samples on the grid: T_λ, with shrinkage outside and their projection inside."""

import math

import numpy as np

from tlambda._operators.base import Operator
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._reconstruction import noise, weights
from tlambda._reconstruction.denoiser import Denoiser
from tlambda._reconstruction.fit import DataFit, Sampling, pieces
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.rounds import Rounds
from tlambda._reconstruction.units import exponents, flat, row_norms, times_power_of_two
from tlambda._scratch import aligned_zeros
from tlambda._types import Array
from tlambda.kernels._update import tlambda_reflect, tlambda_update

# Of the back-projection's peak, which wavelet details stay well below.
_FIRST_THRESHOLD_IN_A_BASIS, _FIRST_THRESHOLD = 0.25, 1.0


class Block(Rounds):
    """The route of `Job` for a `PartialFourier`. `data` is problems × channels × m."""

    _steps, _at_rest, _at_the_minimum = (4, 300), 0.25, 0.02

    def __init__(self, op: Operator, model: Model, maps: Maps | None, data: Array) -> None:
        frame, count = op._frame(model.view_dtype), len(data)
        assert isinstance(frame, FourierFrame)
        self._maps, self._sampling = maps, Sampling(frame)
        samples = frame.whiten(data.reshape(-1, data.shape[2])).reshape(*data.shape[:2], -1)
        self.units = np.ldexp(1.0, powers := exponents(samples))
        self._fit = DataFit(self._sampling, times_power_of_two(samples, -powers))
        self._denoiser = Denoiser(model, maps, count)
        start = self._fit.back_projection().reshape(count, model.channels, *model.shape)
        self.iterate, *self._scratch = (aligned_zeros(start.shape, start.dtype) for _ in range(4))
        self.iterate[...], self.change = start, math.nan
        signals = start if maps is None else self._denoiser.combined(start, start).copy()
        super().__init__(model, self._sampling.density, signals)

    def forward(self, signals: Array) -> Array:
        frame = self._sampling.frame
        views = signals if self._maps is None else self._maps.unit * signals
        views = views.reshape(-1, *frame.shape)
        samples = np.empty((len(views), frame.sample_size), frame.sample_dtype)
        for piece in pieces(len(views), frame):
            frame.forward(views[piece], samples[piece])
        data = frame.unwhiten(samples).reshape(len(signals), self._model.channels, -1)
        return times_power_of_two(data, np.frexp(self.units)[1] - 1)

    def _first_weights(self, given: Array | None) -> weights.Weights:
        peak, has_basis = self._peaks(), self._model.settings.basis is not None
        threshold = _FIRST_THRESHOLD_IN_A_BASIS if has_basis else _FIRST_THRESHOLD
        first, least = threshold * (1 - self._sampling.lam) * peak, weights.LEAST * peak
        if given is not None:
            return weights.Given(first, np.where(given > 0, given, least))
        if not has_basis:
            return weights.BySupport(self._weights_from_support, first, least)
        if self._fit.samples.shape[2] < noise.FEWEST_TO_WITHHOLD_FROM:  # Too few to tell noise by.
            return weights.Given(first, least)
        return weights.ByWithholding(self._fit, first, least)

    def _peaks(self) -> Array:
        """The largest entry of each problem that shrinkage acts on, but well above rounding."""
        signals = self._signals.reshape(*self._signals.shape[:2], -1)
        offsets = np.full(len(signals), 1e-6)
        if self._model.settings.basis is not None:
            means = signals.mean(axis=2, keepdims=True)
            signals, offsets = signals - means, offsets + row_norms(means)
        power = np.square(np.abs(signals)).sum(axis=1)
        return np.maximum(np.sqrt(power.max(axis=1)), 1e6 * np.finfo(signals.dtype).eps * offsets)

    def _advance(self, weights: Array, steps: int) -> Array:
        lam = self._sampling.lam
        self._denoiser.thresholds = weights / (1 - lam)
        x, y, reflected, a = views = [
            part[: len(weights)] for part in (self.iterate, *self._scratch)
        ]
        flat_x, flat_y, flat_reflected, flat_a = (flat(part).reshape(-1) for part in views)
        for _ in range(steps):
            self._fit(x, y)
            tlambda_reflect(flat_x, flat_y, lam, flat_reflected)
            self._denoiser(reflected, a)
            self.change = tlambda_update(flat_x, flat_y, flat_a, lam)
        return self._denoiser.signals

    def _keep(self, rows: Array) -> None:
        super()._keep(rows)
        if rows.size:
            self.iterate[: rows.size] = self.iterate[rows]
            self._fit.keep(rows)

    def _weights_from_support(self, signals: Array, used: Array) -> Array:
        sampling = self._sampling
        misfit = (
            (1 - sampling.lam) * row_norms(self._fit.misfit) / math.sqrt(sampling.frame.sample_size)
        )
        views = self._model.channels // signals.shape[1]
        free = noise.free_share(signals, used / (1 - sampling.lam), sampling.frame.rank * views)
        return (
            noise.multiple(sampling.density * views)
            * sampling.noise_gain
            / math.sqrt(views)
            * misfit
            / free
        )
