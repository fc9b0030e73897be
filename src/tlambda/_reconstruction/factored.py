"""The prox of the data, solved for.

It takes one product a sample, and then two with a stored matrix for a step of all problems.
"""

import numpy as np

from tlambda._reconstruction.penalties import Details, Entries
from tlambda._reconstruction.system import System
from tlambda._reconstruction.units import flat, row_norms
from tlambda._types import Array, as_reals, complex_dtype

_AT_THE_MEAN = 1e-3  # W*W is zero there, and its bound must have an inverse.
_POWER_STEPS, _MARGIN = 12, 1.05


class Factored:
    """As `Descent`, with a convolution C ≥ W*W in place of that, which is linearised ADMM.

    The rows are turned so that AC⁻¹A* is diagonal, which serves every stiffness.
    """

    def __init__(self, system: System, data: Array, x: Array, penalty: Details | Entries) -> None:
        self.system, self.data, self.x, self.move = system, data, x, np.zeros(0)
        self._inverse_spectrum: Array | None = None
        if isinstance(penalty, Details):
            self._bound(penalty)
        equations = flat(data).shape[1] // x.shape[1]
        reals = np.eye(equations, dtype=x.real.dtype)
        self._units = reals.view(data.dtype).reshape(equations, -1, data.shape[2])
        self._all_rows = flat(system.adjoint(self._units)).astype(float)

    def _bound(self, penalty: Details) -> None:
        """By the power method, as W*W exceeds its own spectrum at the borders."""
        self._inverse_spectrum = 1 / (penalty.spectrum + _AT_THE_MEAN)
        probe = np.zeros_like(self.x)
        probe[0] = np.random.default_rng(0).standard_normal(probe.shape[1:])
        for _ in range(_POWER_STEPS):
            probe /= row_norms(probe)[0] or 1
            _by_signal(probe)[...] = self._divided(_by_signal(penalty.normal(probe)))
        self._inverse_spectrum /= max(1, _MARGIN * row_norms(probe)[0])

    def _divided(self, rows: Array) -> Array:
        """C⁻¹, for one signal's reals a row."""
        if (factors := self._inverse_spectrum) is None:
            return rows
        is_complex, axes = self.x.dtype.kind == "c", range(1, 1 + factors.ndim)
        signals = rows.view(complex_dtype(rows.dtype)) if is_complex else rows
        spectra = np.fft.fftn(signals.reshape(-1, *factors.shape), axes=axes)
        spectra *= factors
        signals = np.fft.ifftn(spectra, axes=axes)
        return flat(np.ascontiguousarray(signals if is_complex else signals.real))

    def restart(self, withheld: Array) -> None:
        is_given = ~self._units[..., withheld].any(axis=(1, 2))
        rows, samples = self._all_rows[is_given], flat(self.data).reshape(*self.x.shape[:2], -1)
        divided = self._divided(rows)
        powers, turn = np.linalg.eigh(np.nan_to_num(rows @ divided.T))  # The status reports a NaN.
        self._powers = np.maximum(powers, 0)
        self._samples = (samples[..., is_given] @ turn).astype(samples.dtype)
        self._rows = self._divided_rows = (turn.T @ rows).astype(samples.dtype)
        if divided is not rows:
            self._divided_rows = (turn.T @ divided).astype(samples.dtype)

    def stiffen(self, wanted: Array) -> None:
        self._gains = (1 / (self._powers + wanted[:, None, None])).astype(self._rows.dtype)

    def step(self, pull: Array) -> None:
        x, self.move = _by_signal(self.x), self._divided(_by_signal(pull))
        misfit = self._samples - ((x + self.move) @ self._rows.T).reshape(self._samples.shape)
        self.move += (self._gains * misfit).reshape(len(x), -1) @ self._divided_rows
        x += self.move

    def power_beyond(self) -> Array:
        """The share of A's power outside its 0, 1, 2… strongest directions, up to half of them."""
        rising = np.cumsum(self._powers)
        return np.asarray(rising[rising.size // 2 :][::-1] / rising[-1])

    def settled_share(self) -> Array:
        return np.ones(len(self.x))

    def state(self) -> list[Array]:
        return [self.x]


def _by_signal(signals: Array) -> Array:
    """One row of reals for each channel of each problem, as a view."""
    return as_reals(signals).reshape(len(signals) * signals.shape[1], -1)
