"""A caller's own sets, prox objects and functions, made safe for an engine."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._sets.base import Map, Set
from tlambda._types import Array, DType, Shape


def is_set(operator: Any) -> bool:
    return callable(getattr(operator, "project", None))


def check_operator(name: str, operator: Any) -> None:
    usable = is_set(operator) or hasattr(operator, "prox") or callable(operator)
    if isinstance(operator, type) or not usable:
        raise TypeError(
            f"{name} must be a set, an object with prox(x, tau) or a function of x, "
            f"not {_checks.described(operator)}"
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

    careful_call = _flat_if_possible(call) if len(shape) != 1 and _is_pyproximal(operator) else call

    def apply(x: Array, out: Array) -> None:
        if not np.isfinite(x).all():
            out[...] = np.nan  # The run is lost; say so by its status, not by the operator's error.
            return
        # Copies both ways: the operator may change, keep or return its argument.
        out[...] = _checked_output(name, careful_call(x.copy()), shape, dtype)

    return apply


def _is_pyproximal(operator: Any) -> bool:
    pyproximal = sys.modules.get("pyproximal")
    return pyproximal is not None and isinstance(operator, pyproximal.ProxOperator)


def _flat_if_possible(call: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """PyProximal's operators are written for flat vectors, and some misread any other shape.

    One whose parameters have the iterate's shape cannot take a flat vector, and its first call
    shows that.
    """
    takes_flat: bool | None = None

    def adapted(x: Array) -> Any:
        nonlocal takes_flat
        if takes_flat is not None:
            return call(x.reshape(-1) if takes_flat else x)
        takes_flat = False
        with contextlib.suppress(ValueError, IndexError):
            result = call(x.flatten())
            takes_flat = np.size(result) == x.size
        return result if takes_flat else call(x)

    return adapted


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
