"""Signs that a problem was posed wrongly, which its status cannot show."""

import warnings

import numpy as np

from tlambda import _scaling
from tlambda._operators.base import Operator
from tlambda._operators.fourier import PartialFourier
from tlambda._reconstruction.model import Model
from tlambda._types import Array

_POOR_FIT, _FEWEST_SAMPLES = 0.2, 100
# Noise and sparse signals have under 0.3 of their power in the strongest twentieth of the data.
_STRONGEST, _CONCENTRATED = 20, 0.7


def needs_a_basis(op: Operator, model: Model, data: Array, residual: float) -> bool:
    """Whether much was taken for noise in data that look like a smooth image's, and not like it."""
    if model.settings.basis or model.settings.weight or not isinstance(op, PartialFourier):
        return False
    if not residual > _POOR_FIT or op.n_measurements < _FEWEST_SAMPLES:
        return False
    power = np.sort(np.abs(data / _scaling.power_of_two(data)) ** 2, axis=None)
    return bool(power[-power.size // _STRONGEST :].sum() > _CONCENTRATED * power.sum())


def warn_of_doubts(
    op: Operator, model: Model, data: Array, residual: float, stacklevel: int
) -> None:
    """For the channels of one problem."""
    if needs_a_basis(op, model, data, residual):
        warnings.warn(
            f"the answer misses {residual:.0%} of the data, which do not look like noise: the "
            "signal is not mostly zero. An image needs a wavelet `basis`",
            stacklevel=stacklevel + 1,
        )
    if model.view_dtype.kind != "c":
        for channel in data.reshape(-1, op.n_measurements):
            if op._warn_unless_real(channel, stacklevel + 1):
                return
