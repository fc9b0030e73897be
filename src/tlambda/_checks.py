"""Input checks for the public edge. Every message names the argument and the cause."""

import math
import numbers
import reprlib
from typing import Any, cast

import numpy as np

from tlambda._types import Array, DType, Shape, as_reals

_WORKING_DTYPES = frozenset(map(np.dtype, "fdFD"))
_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxlist, _BRIEF.maxtuple, _BRIEF.maxother = 2, 4, 4, 80


def working_dtype(name: str, dtype: DType) -> DType:
    """The native float or complex dtype that holds every value of `dtype`."""
    if dtype in _WORKING_DTYPES:
        return dtype
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype.kind == "f" and dtype.itemsize <= 8:
        return np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)
    if dtype.kind == "c" and dtype.itemsize <= 16:
        return np.dtype(np.complex128 if dtype.itemsize == 16 else np.complex64)
    if dtype.kind in "fc":
        raise TypeError(f"{name} has dtype {dtype}, which would lose digits; cast it to double")
    raise TypeError(f"{name} must hold numbers, not dtype {dtype}")


def rectangular(name: str, value: Any) -> Array:
    """`value` as an array of any dtype, without a copy where possible."""
    if type(value) is np.ndarray:
        return value
    if _has_masked_entries(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None


def _has_masked_entries(value: Any) -> bool:
    """`np.asarray` drops masks, those of the rows of a list too."""
    if isinstance(value, list | tuple):
        nested = (list, tuple, np.ma.MaskedArray)
        if not any(issubclass(kind, nested) for kind in set(map(type, value))):
            return False
        return any(map(_has_masked_entries, value))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def described(value: Any) -> str:
    """`value` for a message: never a whole array."""
    if len(getattr(value, "shape", None) or ()) and not isinstance(value, type):
        return f"an array of shape {tuple(value.shape)}"
    return _BRIEF.repr(value)


def array(name: str, value: Any, *, finite: bool = True, real: bool = False) -> Array:
    """`value` as a C-contiguous array of a working dtype. It may be the caller's own array."""
    given = rectangular(name, value)
    result = np.asarray(given, working_dtype(name, given.dtype), order="C")
    if not result.flags.aligned:
        result = result.copy()
    if real and result.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {given.dtype}")
    # As reals, which NumPy tests several times as fast.
    if finite and np.count_nonzero(good := np.isfinite(as_reals(result.ravel()))) < good.size:
        require(name, np.isfinite(result), "NaN or infinity")
    return result


def frozen(name: str, value: Any, *, finite: bool = True, real: bool = False) -> Array:
    """Like `array`, but a private read-only copy, for objects that keep their input."""
    result = array(name, value, finite=finite, real=real).copy()
    result.flags.writeable = False
    return result


def require(name: str, good: Array | np.bool_, fault: str) -> None:
    if not good.all():
        place = ", ".join(str(int(i)) for i in np.unravel_index(np.argmin(good), good.shape))
        raise ValueError(f"{name} contains {fault}" + (f" (first at [{place}])" if place else ""))


def mask(name: str, value: Any) -> Array:
    """A private boolean copy of an array of booleans, or of zeros and ones."""
    given = rectangular(name, value)
    if given.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be boolean, not dtype {given.dtype}")
    if given.dtype.kind != "b":
        require(name, (given == 0) | (given == 1), "values other than 0 and 1")
    result = np.array(given, bool, order="C")
    result.flags.writeable = False
    return result


def integer(name: str, value: Any, minimum: int = 0) -> int:
    if type(value) is int and value >= minimum:  # The general tests take as long as a small solve.
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, not {described(value)}")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be an integer, not {described(value)}")
    result = int(cast(Any, value))
    if result < minimum:
        bound = "must not be negative" if minimum == 0 else f"must be at least {minimum}"
        raise ValueError(f"{name} {bound}, got {value}")
    return result


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, ends: str = "[]"
) -> float:
    """A finite float in the interval whose brackets are `ends`."""
    if type(value) is float and (low < value < high or (value == 0.0 == low and ends[0] == "[")):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {described(value)}")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {value}")
    above = result >= low if ends[0] == "[" else result > low
    below = result <= high if ends[1] == "]" else result < high
    if not (above and below):
        closing = ")" if math.isinf(high) else ends[1]
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{closing}, got {value}")
    return result


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {described(value)}")
    return bool(value)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, options))}, not {described(value)}"
        )
    return value


def shape(name: str, value: Any) -> Shape:
    sizes = value if np.iterable(value) else (value,)
    return tuple(integer(name, size, 1) for size in sizes)


def fits(name: str, given: Shape, expected: Shape, owner: str) -> None:
    """Accept the expected shape, or its flattened form, as linear-algebra libraries pass it."""
    if given != expected and given != (math.prod(expected),):
        raise ValueError(f"{name} has shape {given}, but {owner} needs shape {expected}")


def generator(name: str, seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{name} must be None, a non-negative integer or a Generator, not {described(seed)}"
        ) from None
