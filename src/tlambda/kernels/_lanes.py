"""Explicit vectors, for short loops that the compiler would not keep in registers.

A value holds `width` numbers of one dtype. It takes +, -, * and (if real) /, with another or with
a scalar, and never widens. LLVM splits it into whatever registers the processor has. Offsets count
entries of a C-contiguous array as if it were flat. Without the compiler, values are NumPy arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from tlambda._compiling import levels


def _singles(level: levels.Level) -> int:
    """Four registers of them: fewer wait for each other's results, and more spill to memory."""
    return 64 if level.name == "x86-64-v4" else 32


WIDEST = _singles(levels.runnable()[0])  # of any code that may run here; half that in double


def padded(size: int) -> int:
    """The least length from `size` on that whole vectors fill."""
    return -(-size // WIDEST) * WIDEST


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.is_complex = dtype, isinstance(dtype, types.Complex)
        self.real = dtype.underlying_float if self.is_complex else dtype
        self.width = _singles(levels.target()) * 32 // self.real.bitwidth
        super().__init__(f"Lanes({dtype})")

    @property
    def vector(self) -> Any:
        entry = ir.FloatType() if self.real == types.float32 else ir.DoubleType()
        return ir.VectorType(entry, self.width)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, 1 + kind.is_complex))


class _Code:
    """Emits LLVM. Operands are lists of vectors: the real part, and an imaginary one if any."""

    def __init__(self, context: Any, builder: Any, kind: _Lanes) -> None:
        self.context, self.ir, self.kind = context, builder, kind

    def parts(self, value: Any, given: Any) -> list[Any]:
        if isinstance(given, _Lanes):
            return [self.ir.extract_value(value, i) for i in range(1 + given.is_complex)]
        scalars = [value]
        if isinstance(given, types.Complex):
            scalars, given = (
                [self.ir.extract_value(value, i) for i in (0, 1)],
                given.underlying_float,
            )
        cast = (self.context.cast(self.ir, part, given, self.kind.real) for part in scalars)
        empty = ir.Constant(self.kind.vector, None)
        firsts = (self.ir.insert_element(empty, part, ir.IntType(32)(0)) for part in cast)
        return [self.shuffle(first, first, [0] * self.kind.width) for first in firsts]

    def pack(self, parts: list[Any]) -> Any:
        return cgutils.pack_array(self.ir, parts)

    def shuffle(self, first: Any, second: Any, lanes: Any) -> Any:
        order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
        return self.ir.shuffle_vector(first, second, order)

    def pointer(self, given: Any, array: Any, offset: Any) -> Any:
        data = self.context.make_array(given)(self.context, self.ir, array).data
        whole = ir.VectorType(
            self.kind.vector.element, self.kind.width * (1 + self.kind.is_complex)
        )
        return self.ir.bitcast(self.ir.gep(data, [offset]), whole.as_pointer())

    def larger(self, first: Any, second: Any) -> Any:
        return self.ir.select(self.ir.fcmp_ordered(">", first, second), first, second)

    def reduce(self, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
        while (half := vector.type.count // 2) > 0:
            halves = (range(half), range(half, 2 * half))
            vector = combine(*(self.shuffle(vector, vector, lanes) for lanes in halves))
        return self.ir.extract_element(vector, ir.IntType(32)(0))


def _add(code: _Code, a: list[Any], b: list[Any]) -> list[Any]:
    return [*map(code.ir.fadd, a, b), *a[len(b) :], *b[len(a) :]]


def _subtract(code: _Code, a: list[Any], b: list[Any]) -> list[Any]:
    return [*map(code.ir.fsub, a, b), *a[len(b) :], *map(code.ir.fneg, b[len(a) :])]


def _multiply(code: _Code, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [code.ir.fmul(p, q) for p in a for q in b]
    if len(terms) < 4:
        return terms
    return [code.ir.fsub(terms[0], terms[3]), code.ir.fadd(terms[1], terms[2])]


def _divide(code: _Code, a: list[Any], b: list[Any]) -> list[Any]:
    (divisor,) = b
    return [code.ir.fdiv(part, divisor) for part in a]


def _result_type(first: Any, second: Any) -> Any:
    if not (lanes := [kind for kind in (first, second) if isinstance(kind, _Lanes)]):
        return None
    real = lanes[0].real
    if any(isinstance(getattr(kind, "dtype", kind), types.Complex) for kind in (first, second)):
        return _Lanes(types.complex64 if real == types.float32 else types.complex128)
    return _Lanes(real)


def _define(symbol: Any, emit: Any) -> None:
    type_callable(symbol)(lambda context: _result_type)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, signature.return_type)
        return code.pack(emit(code, *map(code.parts, values, signature.args)))

    for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(symbol, *pair)(lower)


for _symbols, _emit in (
    ((operator.add, operator.iadd), _add),
    ((operator.sub, operator.isub), _subtract),
    ((operator.mul, operator.imul), _multiply),
    ((operator.truediv,), _divide),
):
    for _symbol in _symbols:
        _define(_symbol, _emit)


def _primitive(plain: Callable[..., Any], returns: Callable[[_Lanes], Any]) -> Callable[..., Any]:
    """Pair NumPy's form with the decorated emitter. The first argument decides the dtype."""

    def register(emit: Callable[..., Any]) -> Any:
        def typer(_: Any, *given: Any) -> Any:
            kind = _Lanes(given[0].dtype)

            def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
                values = cgutils.unpack_tuple(builder, packed[0])
                return emit(_Code(context, builder, kind), *zip(values, given, strict=True))

            return returns(kind)(types.StarArgTuple.from_types(given)), generate

        typer.__name__ = emit.__name__
        return plain if numba.config.DISABLE_JIT else intrinsic(typer)

    return register


def _width(array: Any) -> int:
    return WIDEST * 4 // array.real.itemsize


def _span(array: Any, offset: int) -> Any:
    return array.reshape(-1)[offset : offset + _width(array)]


def _same(kind: _Lanes) -> _Lanes:
    return kind


@_primitive(_width, lambda kind: types.intp)
def width(code: _Code, array: Any) -> Any:
    return code.context.get_constant(types.intp, code.kind.width)


@_primitive(lambda array: np.zeros(_width(array), array.dtype), _same)
def zeros(code: _Code, array: Any) -> Any:
    return code.pack([ir.Constant(code.kind.vector, None)] * (1 + code.kind.is_complex))


@_primitive(lambda array, offset: _span(array, offset).copy(), _same)
def load(code: _Code, array: Any, offset: Any) -> Any:
    whole = code.ir.load(code.pointer(array[1], array[0], offset[0]), align=4)
    if not code.kind.is_complex:
        return code.pack([whole])
    return code.pack([code.shuffle(whole, whole, range(i, whole.type.count, 2)) for i in (0, 1)])


@_primitive(lambda array, at, value: np.copyto(_span(array, at), value), lambda kind: types.none)
def store(code: _Code, array: Any, offset: Any, value: Any) -> Any:
    whole, *imaginary = code.parts(*value)
    if code.kind.is_complex:
        lanes = [i + part * code.kind.width for i in range(code.kind.width) for part in (0, 1)]
        whole = code.shuffle(whole, (imaginary or [ir.Constant(whole.type, None)])[0], lanes)
    code.ir.store(whole, code.pointer(array[1], array[0], offset[0]), align=4)
    return code.context.get_dummy_value()


@_primitive(np.conj, _same)
def conjugate(code: _Code, value: Any) -> Any:
    real, *imaginary = code.parts(*value)
    return code.pack([real, *map(code.ir.fneg, imaginary)])


@_primitive(lambda value: np.abs(value) ** 2, lambda kind: _Lanes(kind.real))
def power(code: _Code, value: Any) -> Any:
    """The squared modulus."""
    squares = [code.ir.fmul(part, part) for part in code.parts(*value)]
    return code.pack([code.ir.fadd(*squares) if code.kind.is_complex else squares[0]])


@_primitive(lambda a, b: a if np.iscomplexobj(a) else np.maximum(a, b), _same)
def at_least(code: _Code, value: Any, floor: Any) -> Any:
    """The maximum of the two. Complex values have no order, and stay as they are."""
    if code.kind.is_complex:
        return value[0]
    return code.pack([code.larger(code.parts(*value)[0], code.parts(*floor)[0])])


@_primitive(lambda value, bound, yes, no: np.where(value > bound, yes, no), _same)
def where_above(code: _Code, value: Any, bound: Any, yes: Any, no: Any) -> Any:
    vectors = [code.parts(*operand)[0] for operand in (value, bound, yes, no)]
    return code.pack([code.ir.select(code.ir.fcmp_ordered(">", *vectors[:2]), *vectors[2:])])


def _mask(value: Any, bound: float) -> Any:
    return np.uint64(sum(1 << lane for lane in np.flatnonzero(~(value <= bound)).tolist()))


@_primitive(_mask, lambda kind: types.uint64)
def mask_above(code: _Code, value: Any, bound: Any) -> Any:
    """One bit a lane, set for those above the bound and for NaN."""
    hits = code.ir.fcmp_unordered(">", code.parts(*value)[0], code.parts(*bound)[0])
    return code.ir.zext(code.ir.bitcast(hits, ir.IntType(code.kind.width)), ir.IntType(64))


@_primitive(lambda value: value.real.max(), lambda kind: kind.real)
def largest(code: _Code, value: Any) -> Any:
    """Of the real parts."""
    return code.reduce(code.parts(*value)[0], code.larger)


@_primitive(np.sum, lambda kind: kind.dtype)
def total(code: _Code, value: Any) -> Any:
    sums = [code.reduce(part, code.ir.fadd) for part in code.parts(*value)]
    return cgutils.make_anonymous_struct(code.ir, sums) if code.kind.is_complex else sums[0]
