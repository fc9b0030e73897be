"""Signs that a problem was posed wrongly, which its status cannot show."""

import warnings

import numpy as np

from tlambda import _scaling
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._reconstruction.model import Model
from tlambda._types import Array

_FEWEST_SAMPLES = 100
# Noise and sparse signals have under 0.3 of their power in the strongest twentieth of the data.
_STRONGEST, _CONCENTRATED = 20, 0.7
# Residuals: what is suspect without a basis, and more than all but the strongest data could leave.
_POOR_FIT, _BEYOND_NOISE = 0.2, 0.6


def misfit_fault(op: Operator, model: Model, data: Array, residual: float) -> str | None:
    """Why the answer is wrong, if much was taken for noise in data that look like an image's."""
    settings = model.settings
    if settings.weight or not isinstance(op, PartialFourier) or op.n_measurements < _FEWEST_SAMPLES:
        return None
    if not residual > (_BEYOND_NOISE if settings.basis else _POOR_FIT):
        return None
    power = np.sort(np.abs(data / _scaling.power_of_two(data)) ** 2, axis=None)
    if power[-power.size // _STRONGEST :].sum() <= _CONCENTRATED * power.sum():
        return None
    missed = f"the answer misses {residual:.0%} of the data, which do not look like noise"
    if settings.basis is None:
        return f"{missed}: the signal is not mostly zero. An image needs a wavelet `basis`"
    suspects = {
        "that `maps` are those of these channels, in their order": model.has_maps,
        "that the signal is real": model.dtype.kind != "c",
        "that it is not negative, as `nonneg` says": settings.nonneg,
        "the centring": True,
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


def warn_of_doubts(
    op: Operator, model: Model, data: Array, residual: float, stacklevel: int
) -> None:
    """For the channels of one problem."""
    if doubt := misfit_fault(op, model, data, residual) or _blind_spot(op, model):
        warnings.warn(doubt, stacklevel=stacklevel + 1)
    if model.view_dtype.kind != "c":
        for channel in data.reshape(-1, op.n_measurements):
            if op._warn_unless_real(channel, stacklevel + 1):
                return
