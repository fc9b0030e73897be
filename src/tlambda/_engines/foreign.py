"""A caller's own sets, prox objects and functions, made safe for an engine."""

from typing import Any

import numpy as np

from tlambda._sets.base import Map, Set
from tlambda._types import Array, DType, Shape


def is_set(operator: Any) -> bool:
    return callable(getattr(operator, "project", None))


def check_operator(name: str, operator: Any) -> None:
    usable = is_set(operator) or hasattr(operator, "prox") or callable(operator)
    if isinstance(operator, type) or not usable:
        raise TypeError(
            f"{name} must be a set, an object with prox(x, tau) or a function of x, "
            f"not {operator!r}"
        )


def bind(name: str, operator: Any, shape: Shape, dtype: DType, tau: float) -> Map:
    if isinstance(operator, Set):
        native = operator._native_shape(name, shape)
        project = operator._bind(native, dtype)
        if native == shape:
            return project
        return lambda x, out: project(x.reshape(native), out.reshape(native))

    def call(x: Array) -> Any:
        if is_set(operator):
            return operator.project(x)
        return operator.prox(x, tau) if hasattr(operator, "prox") else operator(x)

    def apply(x: Array, out: Array) -> None:
        if not np.isfinite(x).all():
            out[...] = np.nan  # The run is lost; say so by its status, not by the operator's error.
            return
        # Copies both ways: the operator may change, keep or return its argument.
        out[...] = _checked_output(name, call(x.copy()), shape, dtype)

    return apply


def _checked_output(name: str, output: Any, shape: Shape, dtype: DType) -> Array:
    result = np.asarray(output)
    if result.dtype.kind not in "biufc":
        raise TypeError(f"{name} must return an array of numbers, not {type(output).__name__}")
    if result.shape not in (shape, (np.prod(shape, dtype=int),)):
        raise ValueError(f"{name} returned shape {result.shape} for an iterate of shape {shape}")
    if result.dtype.kind in "fc" and not np.can_cast(result.dtype, dtype):
        raise TypeError(
            f"{name} returned dtype {result.dtype} for an iterate of dtype {dtype}, which cannot "
            f"hold it: start from an x0 of dtype {np.promote_types(result.dtype, dtype)}"
        )
    return result.reshape(shape)
