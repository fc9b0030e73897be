"""One step of a method. `make_engine` is the one place that chooses how it is computed."""

import math
from typing import Any

import numpy as np

from tlambda._engines.base import Engine
from tlambda._engines.foreign import bind
from tlambda._engines.general import GeneralEngine
from tlambda._engines.sparse_affine import SparseAffineEngine
from tlambda._machine import require_memory
from tlambda._sets.affine import Affine
from tlambda._sets.sparse import Sparse
from tlambda._types import Array, DType, Shape

_BUFFERS = 7  # of the signal's size: four in an engine, one for a transform, two in the result


def make_engine(
    outer: Any, inner: Any, x0: Array | None, shape: Shape, dtype: DType, tau: float
) -> Engine:
    """`x0` has this shape and dtype, or is None for zero."""
    require_memory(_BUFFERS * math.prod(shape) * dtype.itemsize, f"a solve of shape {shape}")
    # Exact types, as a subclass may project in its own way.
    if type(outer) is Sparse and outer._axis is None and type(inner) is Affine:
        frame = inner._frame(dtype)
        if frame.dtype == dtype:
            return SparseAffineEngine(frame, inner._samples(frame), outer.s, outer._ranking, x0)
    return GeneralEngine(
        bind("outer", outer, shape, dtype, tau),
        bind("inner", inner, shape, dtype, tau),
        np.zeros(shape, dtype) if x0 is None else x0,
    )
