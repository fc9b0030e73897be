"""The measurements that a `MaskedFourier` can give."""

import math

from tlambda._operators.masked_fourier import MaskedFourier
from tlambda._scratch import aligned_zeros
from tlambda._sets.binding import OwnTransform
from tlambda._types import DType, real_dtype
from tlambda.kernels._address import Bound
from tlambda.kernels._masked_range import onto_masked_range


def bind_masked_range(op: MaskedFourier, dtype: DType, constraint: Bound | None = None) -> Bound:
    """y ↦ A·P(A⁺y), with P the bound map `constraint`, if any, at one transform each way.

    A*A is diagonal. So that is the projection on the measurements of P's set if P acts pixel by
    pixel, or if all pixels get the same light. Otherwise it is a point of them, near y.
    """
    own, (masks, scales) = OwnTransform(op._grid(dtype)), op._balanced(dtype)
    forward, adjoint = (plan.handle for plan in own.transform.plans[:: -1 if op._inverse else 1])
    padded = own.transform.signal.reshape(math.prod(op.signal_shape[:-1]), -1)
    reals = aligned_zeros(scales.shape, real_dtype(dtype))
    signal = reals[0].view(dtype).reshape(masks.shape[1:]), reals, scales
    parameters = masks, (padded, forward, adjoint), signal, constraint.handle if constraint else 0
    return Bound(onto_masked_range, (masks, masks), parameters, keeps=(own, constraint))
