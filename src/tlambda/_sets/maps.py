"""Whatever `solve` takes as an operator, as a map that the loop can call."""

import contextlib
import enum
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlambda import _checks
from tlambda._sets.base import Set, real_points
from tlambda._sets.binding import from_python
from tlambda._sets.by_row import SetByRow
from tlambda._sets.compiled import CompiledSet
from tlambda._sets.l1 import L1
from tlambda._types import Array, DType, Shape, default_rtol
from tlambda.kernels._address import Bound
from tlambda.kernels._wrappers import onto_product


@dataclass
class Product:
    """For stacks: each of these operators, by name, acts on its own row."""

    members: dict[str, Any]
    tau: float


class Kind(enum.IntEnum):
    """What is known of an operator beforehand. Of several, the last of their kinds is known."""

    PROJECTION = 0
    UNKNOWN = 1
    PROX = 2


def kind_of(operator: Any) -> Kind:
    if isinstance(operator, Set):
        return Kind.UNKNOWN if isinstance(operator, CompiledSet) else Kind.PROJECTION
    if isinstance(operator, Product):
        return max(map(kind_of, operator.members.values()))
    if is_set(operator):
        return Kind.PROJECTION
    return Kind.PROX if type(operator) is L1 else Kind.UNKNOWN


def is_set(operator: Any) -> bool:
    if isinstance(operator, Product):
        return all(map(is_set, operator.members.values()))
    return callable(getattr(operator, "project", None))


def is_built_in(operator: Any) -> bool:
    """Whether our kernel is this operator's map. A subclass may project in its own way."""
    if isinstance(operator, Set):
        return getattr(operator.project, "__func__", None) is Set.project
    return type(operator) is L1


def check_operator(name: str, operator: Any) -> None:
    if isinstance(operator, SetByRow):
        raise TypeError(f"{name} is {operator!r}, which only solve_batch takes")
    usable = callable(operator) or is_set(operator) or hasattr(operator, "prox")
    if isinstance(operator, type) or not (usable or isinstance(operator, Product)):
        raise TypeError(
            f"{name} must be a set, an object with prox(x, tau) or a function of x, "
            f"not {_checks.described(operator)}"
        )


class Binder:
    """Binds the operators of one problem.

    `rtol` is the tightest that their precision allows. A function shows its own when it is called.
    """

    def __init__(self, dtype: DType, tau: float = 1.0) -> None:
        self.dtype, self._tau, self.rtol = dtype, tau, default_rtol(dtype)

    def note(self, precision: DType) -> None:
        if precision is not self.dtype and precision.kind in "fc":
            self.rtol = max(self.rtol, default_rtol(np.promote_types(precision, np.float32)))

    def bind(self, name: str, operator: Any, shape: Shape, *, private: bool = False) -> Bound:
        """The caller may write to the slots of a `private` map."""
        dtype = self.dtype
        if isinstance(operator, Set):
            shape = operator._native_shape(name, shape)
            self.note(operator._precision(dtype))
            if is_built_in(operator):
                return operator._bind(shape, dtype) if private else operator._bound(shape, dtype)
        elif isinstance(operator, Product):
            self._tau = operator.tau
            members = [self.bind(*member, shape[1:]) for member in operator.members.items()]
            rows = real_points(shape, dtype)[0].reshape(len(members), -1)
            handles = np.array([member.handle for member in members])
            return Bound(onto_product, (rows, rows), (handles,), members)
        elif is_built_in(operator) and (prox := operator._bind(shape, dtype, self._tau)):
            return prox
        return from_python(self._checked(name, operator, shape), shape, dtype)

    def _checked(self, name: str, operator: Any, shape: Shape) -> Callable[[Array, Array], None]:
        tau, dtype = self._tau, self.dtype
        if is_set(operator):
            call = operator.project
        else:
            call = (lambda x: operator.prox(x, tau)) if hasattr(operator, "prox") else operator
        if len(shape) != 1 and _is_pyproximal(operator):
            call = _flat_if_possible(call)

        copier = _Copier(shape, dtype)

        def apply(x: Array, out: Array) -> None:
            # Copies both ways: the operator may change, keep or return its argument.
            result = call(copier.copy(x))
            if type(result) is not np.ndarray or result.dtype != dtype or result.shape != shape:
                result = _checked_output(name, result, shape, dtype)
                self.note(result.dtype)
            out[...] = result

        return apply


class _Copier:
    """Copies into its last copy, unless somebody still has that.

    With a new array each time, large iterates spend half of a step on page faults.
    """

    def __init__(self, shape: Shape, dtype: DType) -> None:
        self._last = np.empty(shape, dtype)
        self._references = sys.getrefcount(self._last)

    def copy(self, x: Array) -> Array:
        if sys.getrefcount(self._last) > self._references:
            self._last = np.empty_like(x)
        self._last[...] = x
        return self._last.view()  # whose shape and flags the operator may change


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
