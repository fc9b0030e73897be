"""From data in the caller's units to answers in them."""

import threading

import numpy as np

from tlambda._batches import Columns, finite_rows
from tlambda._operators.base import Operator
from tlambda._operators.fourier_frame import FourierFrame
from tlambda._operators.matrix import Matrix
from tlambda._reconstruction.block import Block
from tlambda._reconstruction.denoiser import Maps
from tlambda._reconstruction.fit import data_fit, pieces
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.noise import row_norms
from tlambda._reconstruction.sampling import Sampling, sampling_of
from tlambda._result import Status
from tlambda._types import Array, as_reals, real_dtype


class Job:
    """One operator's problems, with entries scaled to be near 1 whatever their units.

    Two powers of two do that: one for the data, and one for what the operator makes of them.
    """

    def __init__(self, op: Operator, model: Model, maps: Maps | None, b: Array) -> None:
        self._op, self.model, self._maps = op, model, maps
        self._sampling = sampling = sampling_of(op, model.view_dtype)
        data = np.array(b, model.data_dtype, order="C").reshape(len(b), model.channels, -1)
        self._is_zero, self._data_exponents = ~data.any(axis=(1, 2)), _exponents(data)
        self._data = _times_power_of_two(data, -self._data_exponents)
        samples = self._whitened(sampling)
        self._frame_exponents = _exponents(samples * sampling.trust)
        self._exponents = self._data_exponents + self._frame_exponents
        self._weight_unit = 1.0 if maps is None else maps.typical_length
        samples = _times_power_of_two(samples, -self._frame_exponents)
        self.block = Block(model, sampling, maps, samples, self._given_weights())

    def _whitened(self, sampling: Sampling) -> Array:
        rows = self._data.reshape(-1, self._data.shape[2])
        return sampling.frame.whiten(rows).reshape(*self._data.shape[:2], -1)

    def _given_weights(self) -> Array | None:
        if (given := self.model.settings.weight) is None:
            return None
        with np.errstate(over="ignore"):
            scaled = np.ldexp(given * self._weight_unit, -self._exponents)
        # Beyond these a weight acts no differently, and its square leaves the range.
        return np.asarray(np.clip(scaled, 1e-15 * (given > 0), 1e15))

    def zero_filled(self) -> Array:
        """The signals that the iteration starts from. Ask before `solve`."""
        return self._as_answers(self.in_callers_units(self.block.signals.copy()))

    def solve(self, abandoned: threading.Event | None = None) -> Columns:
        """Each problem's "x", "weight", "residual", "status" and "iterations"."""
        answers = self.block.solve(abandoned)
        with np.errstate(over="ignore", invalid="ignore"):  # The status reports it.
            signals = _times_power_of_two(answers["x"], self._frame_exponents)
            if self.model.settings.keep_samples:
                self._put_samples_back(signals)
            answers["residual"] = self._residuals(signals)
            answers["x"] = self._as_answers(_times_power_of_two(signals, self._data_exponents))
            weights = np.ldexp(answers["weight"], self._exponents) / self._weight_unit
        answers["weight"] = np.where(self._is_zero, self.model.settings.weight or 0.0, weights)
        answers["status"][~finite_rows(answers["x"])] = Status.NON_FINITE
        return answers

    def in_callers_units(self, scaled: Array) -> Array:
        """In place, for one value or array a problem."""
        with np.errstate(over="ignore"):
            return _times_power_of_two(scaled, self._exponents)

    def _as_answers(self, signals: Array) -> Array:
        if self._maps is not None:
            signals *= self._maps.inverse_lengths
        return signals.reshape(len(signals), *self.model.answer_shape)

    def _put_samples_back(self, signals: Array) -> None:
        frame = self._op._frame(signals.dtype)
        exact = Sampling(frame, np.ones(frame.sample_size, real_dtype(frame.dtype)), True)
        data_fit(exact, self._whitened(exact))(signals, signals)

    def _residuals(self, signals: Array) -> Array:
        frame = self._sampling.frame
        views = signals if self._maps is None else self._maps.unit * signals
        views = views.reshape(-1, *frame.shape)
        if isinstance(self._op, Matrix):
            predicted = np.array([*map(self._op._products.forward, views)])
        else:
            assert isinstance(frame, FourierFrame)
            samples = np.empty((len(views), frame.sample_size), frame.sample_dtype)
            for piece in pieces(len(views), frame):
                frame.forward(views[piece], samples[piece])
            predicted = frame.unwhiten(samples)
        sizes = np.where(self._is_zero, 1.0, row_norms(self._data))
        return np.asarray(row_norms(predicted.reshape(self._data.shape) - self._data) / sizes)


def _exponents(problems: Array) -> Array:
    """Of the power of two near the largest entry of each."""
    return np.asarray(np.frexp(np.abs(as_reals(problems)).max(axis=(1, 2)))[1])


def _times_power_of_two(problems: Array, exponents: Array) -> Array:
    """In place, and exactly. Two factors, as one may be out of range."""
    reals = as_reals(problems.reshape(len(problems), -1))
    for part in (exponents // 2, exponents - exponents // 2):
        reals *= np.ldexp(1.0, part).astype(reals.dtype)[:, None]
    return problems
