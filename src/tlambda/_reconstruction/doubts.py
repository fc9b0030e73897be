"""Signs that a problem was posed wrongly."""

import warnings

import numpy as np

from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.units import row_norms
from tlambda._types import Array

_FEWEST_SAMPLES = 100
_STRONGEST = 0.05  # of the data
# Residuals that are no reason for doubt; and shares of the misfit's power at the strongest data
# that are, where pure noise has 0.2. Without a basis, shrinkage itself leaves some of each peak.
_CLOSE_FIT, _CONCENTRATED = 0.05, 0.33
_CLOSE_FIT_OF_PEAKS, _CONCENTRATED_PEAKS = 0.2, 0.7
_CONCENTRATED_REALS, _BEYOND_COUNTING = 0.5, 1.5
_CORRELATED = 0.6  # with the next sample
_PUT_BACK = 1e-5  # a residual that is mere rounding


def is_poor_fit(data: Array, misfit: Array, has_basis: bool) -> Array:
    """For problems × channels × m: whether much is missed, and that does not look like noise.

    Noise is no stronger where the data are, as at low frequencies, and does not run smoothly from
    one sample to the next. What a wrong model misses of an image does one or the other.
    """
    is_poor, close = np.zeros(len(data), bool), _CLOSE_FIT if has_basis else _CLOSE_FIT_OF_PEAKS
    if data.shape[2] < _FEWEST_SAMPLES:
        return is_poor
    if not (rows := np.flatnonzero(row_norms(misfit) > close * row_norms(data))).size:
        return is_poor
    misfit = misfit[rows]
    strength, power = np.linalg.norm(data[rows], axis=1), (np.abs(misfit) ** 2).sum(axis=1)
    is_strong = strength > np.quantile(strength, 1 - _STRONGEST, axis=1, keepdims=True)

    def strong_share(values: Array) -> Array:
        return np.asarray((values * is_strong).sum(axis=1) / values.sum(axis=1))

    allowed = np.full(rows.size, _CONCENTRATED if has_basis else _CONCENTRATED_PEAKS)
    if data.dtype.kind != "c":  # They may be counts, whose noise has a power like their own size.
        are_positive = data[rows].sum(axis=(1, 2)) > np.abs(data[rows]).sum(axis=(1, 2)) / 2
        counting = _BEYOND_COUNTING * strong_share(strength) * are_positive
        allowed = np.maximum(allowed, np.maximum(counting, _CONCENTRATED_REALS))
    alike = np.abs(np.vecdot(misfit[..., :-1], misfit[..., 1:])).sum(axis=1) / power.sum(axis=1)
    is_poor[rows] = (strong_share(power) > allowed) | (alike > _CORRELATED)
    return is_poor


def misfit_advice(model: Model, residual: float) -> str:
    """What to check when the status is `POOR_FIT`."""
    missed = f"the answer misses {residual:.0%} of the data, more than noise explains"
    if model.settings.keep_samples and residual > _PUT_BACK:
        return (
            f"despite `keep_samples`, the answer misses {residual:.1%} of the data: no signal fits "
            "them, or one that did would be swamped by their noise. Leave `keep_samples` out"
        )
    if model.settings.keep_samples:
        missed = "before `keep_samples`, the answer missed more of the data than noise explains"
    if model.settings.basis is None:
        sign = ", or it is negative despite `nonneg`" * model.settings.nonneg
        return f"{missed}: the signal is not mostly zero{sign}. An image needs a wavelet `basis`"
    suspects = {
        "that `maps` are those of these channels, in their order, and cover the whole object "
        "without folding": model.has_maps,
        "that the signal is real": model.dtype.kind != "c",
        "that it is not negative, as `nonneg` says": model.settings.nonneg,
        "the operator: its centring, its units and the order of its samples": True,
    }
    return f"{missed}. Check {'; '.join(text for text, applies in suspects.items() if applies)}"


def _blind_spot(op: Operator, model: Model) -> str | None:
    """What no fit can show, as these samples do not see it. Maps let a channel see more."""
    if not isinstance(op, PartialFourier) or model.has_maps:
        return None
    frequencies, shape = op._frequencies(), op.signal_shape
    if model.settings.basis and frequencies.all():
        return (
            "the zero frequency is not measured, so the signal's mean is unknown, and a wavelet "
            "`basis` cannot supply it: check the centring, or measure the lowest frequencies"
        )
    # A few irregular samples settle it, at no cost beside the reconstruction.
    for some in (frequencies[:: frequencies.size // 100 | 1], frequencies):
        axes = zip(np.unravel_index(some, shape), shape, strict=True)
        if all(np.gcd.reduce(k - k[0], initial=n) == 1 for k, n in axes):
            return None
    return (
        "the mask is periodic, and such samples cannot tell the signal from its aliases: "
        "sample irregularly, or pass `maps`"
    )


def warn_of_blind_spots(op: Operator, model: Model, data: Array, stacklevel: int) -> None:
    """For the channels of one problem."""
    if doubt := _blind_spot(op, model):
        warnings.warn(doubt, stacklevel=stacklevel + 1)
    if model.view_dtype.kind != "c":
        for channel in data.reshape(-1, op.n_measurements):
            if op._warn_unless_real(channel, stacklevel + 1):
                return
