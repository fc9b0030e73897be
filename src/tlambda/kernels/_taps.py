"""One sample of a spectrum Z: α·Z[i] + β·conj(Z[j]), with (α, β) a row of weights.

Both products share one vector of four reals, which the compiler does not find by itself. Arrays
are C-contiguous. Samples are reals in pairs, and may be of another precision than the spectrum.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tlambda._types import Array
from tlambda.kernels._jit import by_type

Tap: TypeAlias = tuple[int, int, int]  # i, j and the row of the weights


def read_tap(spectrum: Array, weights: Array, tap: Tap, samples: Array, k: int) -> None:
    """Write sample k."""
    i, j, w = tap
    value = weights[w, 0] * spectrum[i] + weights[w, 1] * spectrum[j].conjugate()
    samples[2 * k], samples[2 * k + 1] = value.real, value.imag


def add_tap(spectrum: Array, weights: Array, tap: Tap, samples: Array, k: int) -> None:
    """The adjoint of `read_tap`, over the reals."""
    (i, j, w), value = tap, complex(samples[2 * k], samples[2 * k + 1])
    spectrum[i] += weights[w, 0].conjugate() * value
    spectrum[j] += weights[w, 1] * value.conjugate()


class _Code:
    """Emits LLVM for the arguments of those two."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any) -> None:
        self.context, self.ir = context, builder
        spectrum, weights, tap, samples, k = zip(kinds, values, strict=True)
        i, j, w = (
            context.cast(builder, index, tap[0].dtype, types.uintp)
            for index in cgutils.unpack_tuple(builder, tap[1])
        )
        self.entries = self._pointer(spectrum, i, 2), self._pointer(spectrum, j, 2)
        self.sample = self._pointer(samples, k[1], 2)
        self.weights = self.load(self._pointer(weights, w, 4))

    def _pointer(self, array: Any, index: Any, lanes: int) -> Any:
        kind, value = array
        real = self.context.get_value_type(getattr(kind.dtype, "underlying_float", kind.dtype))
        data = self.context.make_array(kind)(self.context, self.ir, value).data
        return self.ir.gep(self.ir.bitcast(data, ir.VectorType(real, lanes).as_pointer()), [index])

    def load(self, pointer: Any) -> Any:
        return self.ir.load(pointer, align=4)

    def shuffle(self, lanes: list[int], first: Any, second: Any = None) -> Any:
        order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
        return self.ir.shuffle_vector(first, second or first, order)

    def converted(self, pair: Any, pointer: Any) -> Any:
        """To the precision of what this points to."""
        wanted = pointer.type.pointee
        is_wide = wanted.element == ir.DoubleType()
        return (self.ir.fpext if is_wide else self.ir.fptrunc)(pair, wanted)

    def products(self, pairs: Any, signs: list[float]) -> tuple[Any, Any]:
        """α and β times these two numbers, the second conjugated. `signs` go on Im α and Im β."""
        kind, multiply = pairs.type, self.ir.fmul
        reals = multiply(self.shuffle([0, 0, 2, 2], self.weights), kind([1.0, 1.0, 1.0, -1.0]))
        imaginaries = multiply(self.shuffle([1, 1, 3, 3], self.weights), kind(signs))
        swapped = self.shuffle([1, 0, 3, 2], pairs)
        both = self.ir.fadd(multiply(reals, pairs), multiply(imaginaries, swapped))
        return self.shuffle([0, 1], both), self.shuffle([2, 3], both)


def _read(code: _Code) -> None:
    entries = code.shuffle([0, 1, 2, 3], *map(code.load, code.entries))
    value = code.ir.fadd(*code.products(entries, [-1.0, 1.0, 1.0, 1.0]))
    code.ir.store(code.converted(value, code.sample), code.sample, align=4)


def _add(code: _Code) -> None:
    twice = code.shuffle([0, 1, 0, 1], code.converted(code.load(code.sample), code.entries[0]))
    for entry, term in zip(code.entries, code.products(twice, [1.0, -1.0, 1.0, 1.0]), strict=True):
        code.ir.store(code.ir.fadd(code.load(entry), term), entry, align=4)  # i may be j.


def _compile_as(plain: Any, emit: Any) -> None:
    @intrinsic
    def emitted(_: Any, spectrum: Any, weights: Any, tap: Any, samples: Any, k: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            emit(_Code(context, builder, signature.args, values))

        if weights.dtype == spectrum.dtype and {spectrum.layout, samples.layout} == {"C"}:
            return types.void(spectrum, weights, tap, samples, types.intp), generate
        return None

    @by_type(plain)
    def _(z: Any, weights: Any, tap: Any, samples: Any, k: Any) -> Any:
        return lambda z, weights, tap, samples, k: emitted(z, weights, tap, samples, k)


_compile_as(read_tap, _read)
_compile_as(add_tap, _add)
