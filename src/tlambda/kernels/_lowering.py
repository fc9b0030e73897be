"""Less LLVM code for the same function, where Numba's private parts allow it.

Numba keeps a variable in memory and loads all of it for each use, and copies an array's fields to
memory for each entry that it reads. For a tuple of twenty arrays that is hundreds of instructions
a line, which LLVM then spends its time to remove again. Only code without reference counts
comes here.
"""

import collections
import functools
import inspect
import operator
from typing import Any

import numba
from numba import types

from tlambda._compiling.private import find

_Lower: Any = find(
    "core.lowering",
    "Lower",
    *("typeof", "storevar", "loadvar", "delvar", "lower_getitem", "lower_setitem", "lower_binop"),
)
_Pass: Any = find("core.typed_passes", "NativeLowering", "lowering_class", "_name")
_Assign = find("core.ir", "Assign")
_register = find("core.compiler_machinery", "register_pass")
_FUSING = find("core.typed_passes", "NopythonRewrites")  # of array expressions, which allocate
_INLINING = find("core.untyped_passes", "InlineClosureLikes")
_ARITHMETIC = {operator.add, operator.sub, operator.mul, operator.lt, operator.gt, operator.eq}
IS_POSSIBLE = all((_Lower, _Pass, _Assign, _register))


class _LeanLower(_Lower or object):  # type: ignore[misc]
    def __init__(
        self, context: Any, library: Any, description: Any, code: Any, **named: Any
    ) -> None:
        super().__init__(context, library, description, code, **named)
        self._constant = _assigned_once_on_entry(code.blocks)
        self._values: dict[str, Any] = {}

    def storevar(self, value: Any, name: str, *rest: Any, **named: Any) -> None:
        if name in self._constant:
            self._values[name] = value
        else:
            super().storevar(value, name, *rest, **named)

    def loadvar(self, name: str) -> Any:
        return self._values[name] if name in self._values else super().loadvar(name)

    def delvar(self, name: str) -> None:
        pass

    def lower_getitem(self, kind: Any, line: Any, array: Any, index: Any, signature: Any) -> Any:
        if (entry := self._entry(array, index)) is None:
            return super().lower_getitem(kind, line, array, index, signature)
        dtype = self.typeof(array.name).dtype
        return self.context.cast(self.builder, self.builder.load(entry), dtype, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        is_number = isinstance(self.typeof(value.name), types.Number)
        if not is_number or (entry := self._entry(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        return self.builder.store(self._as(value, self.typeof(array.name).dtype), entry)

    def lower_binop(self, kind: Any, line: Any, symbol: Any) -> Any:
        """Numba would type the operation anew, up to four times."""
        sides, signature = (line.lhs, line.rhs), self.fndesc.calltypes[line]
        is_scalar = all(isinstance(side, types.Number) for side in signature.args)
        if symbol not in _ARITHMETIC or not is_scalar:
            return super().lower_binop(kind, line, symbol)
        own, context = signature.return_type, self.context
        if symbol is operator.mul and isinstance(own, types.Complex):
            result = _complex_product(self.builder, *(self._as(side, own) for side in sides))
        else:
            emit = context.get_function(*_typed(context.typing_context, symbol, signature.args))
            result = emit(self.builder, [*map(self._as, sides, signature.args)])
        return context.cast(self.builder, result, own, kind)

    def _as(self, variable: Any, kind: Any) -> Any:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), kind)

    def _entry(self, array: Any, index: Any) -> Any:
        """The address of a number in a C-contiguous array; None for any other indexing."""
        kind, index_kind, code = self.typeof(array.name), self.typeof(index.name), self.builder
        is_tuple = isinstance(index_kind, types.BaseTuple)
        axes = [*index_kind] if is_tuple else [index_kind]
        if not _is_plain(kind) or len(axes) != kind.ndim:
            return None
        if not all(isinstance(axis, types.Integer) for axis in axes):
            return None
        fields, given = self.loadvar(array.name), self.loadvar(index.name)
        field = self.context.data_model_manager[kind].get_field_position
        offset = None
        for axis, integer in enumerate(axes):
            length = code.extract_value(fields, [field("shape"), axis])
            at = code.extract_value(given, axis) if is_tuple else given
            at = self.context.cast(code, at, integer, types.intp if integer.signed else types.uintp)
            if integer.signed:
                at = code.select(code.icmp_signed("<", at, at.type(0)), code.add(at, length), at)
            offset = at if offset is None else code.add(code.mul(offset, length), at)
        return code.gep(code.extract_value(fields, field("data")), [offset])


@functools.cache
def _typed(typing: Any, symbol: Any, arguments: Any) -> tuple[Any, Any]:
    function = typing.resolve_value_type(symbol)
    return function, function.get_call_type(typing, arguments, {})


def _complex_product(code: Any, first: Any, second: Any) -> Any:
    """Numba would compile a function for this, with a slow branch for NaN."""
    a, b, c, d = (code.extract_value(factor, part) for factor in (first, second) for part in (0, 1))
    product = code.insert_value(first, code.fsub(code.fmul(a, c), code.fmul(b, d)), 0)
    return code.insert_value(product, code.fadd(code.fmul(a, d), code.fmul(b, c)), 1)


def _is_plain(kind: Any) -> bool:
    if type(kind) is not types.Array or not isinstance(kind.dtype, types.Number):
        return False
    return kind.layout == "C" and kind.aligned and kind.ndim > 0


def _assigned_once_on_entry(blocks: dict[int, Any]) -> set[str]:
    """These variables need no memory, as every use comes after the one assignment."""

    def targets(block: Any) -> list[str]:
        return [line.target.name for line in block.body if isinstance(line, _Assign)]

    counts = collections.Counter(name for block in blocks.values() for name in targets(block))
    return {name for name in targets(blocks[min(blocks)]) if counts[name] == 1}


class _LeanPass(_Pass or object):  # type: ignore[misc]
    _name = "tlambda_lowering"
    lowering_class = _LeanLower


if IS_POSSIBLE:
    _register(mutates_CFG=True, analysis_only=False)(_LeanPass)


def make_lean(pipeline: Any, flags: Any, function: Any) -> None:
    """Change a pipeline of Numba's passes, unless the code is to be checked or debugged."""
    is_debugged = numba.config.BOUNDSCHECK or numba.config.DEBUGINFO_DEFAULT
    if IS_POSSIBLE and not is_debugged and not getattr(flags, "nrt", True):
        has_closures = any(map(inspect.iscode, function.__code__.co_consts))
        needless = (_FUSING,) if has_closures else (_FUSING, _INLINING)
        pipeline.passes = [
            (_LeanPass if step is _Pass else step, text)
            for step, text in pipeline.passes
            if step not in needless
        ]
        pipeline.finalize()
