"""ADMM for ½‖Ax − b‖² + weight·penalty(Wx), on a stack of problems. A step is

    d ← shrink(Wx + u, t);    u ← u + Wx − d;    x ← (A*A + μW*W)⁻¹(A*b + μW*(d − u))

with the stiffness μ = weight/t. A penalty's `relax` does the first two parts, and a prox's `step`
the last. The size and the products choose the prox, never how the operator is stored.
"""

import math

import numpy as np

from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._reconstruction.descent import Descent
from tlambda._reconstruction.factored import Factored
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.penalties import Details, Entries
from tlambda._reconstruction.system import system_of
from tlambda._reconstruction.units import flat
from tlambda._types import Array

# Real equations, and the cells of their matrix. Factoring the most takes a few seconds.
_FEW, _AFFORDABLE = (512, 1 << 21), (2048, 1 << 23)
_BYTES_A_CELL = 80  # at the peak, with the transforms of all rows


def prox_of(
    op: Operator, model: Model, maps: Maps | None, data: Array, penalty: Details | Entries
) -> Descent | Factored:
    """Factored where that is quicker than conjugate gradients, or where those would stall."""
    x = np.zeros((len(data), *model.signals_shape), model.dtype)
    equations = flat(data).shape[1] // x.shape[1]
    cells = equations * math.prod(model.shape) * (2 if model.dtype.kind == "c" else 1)
    are_few, is_affordable = (equations <= m and cells <= mn for m, mn in (_FEW, _AFFORDABLE))
    system = system_of(op, model, maps, balances=not is_affordable)
    is_quicker = are_few and isinstance(penalty, Entries)
    if is_quicker or (is_affordable and system.is_ill_conditioned):
        require_memory(_BYTES_A_CELL * cells, f"factoring a matrix of {equations} rows")
        return Factored(system, data, x, penalty)
    return Descent(system, data * system.row_weights, x, penalty)
