"""Telling one problem from a stack of them, and reading either a few rows at a time."""

import hashlib
import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tlambda._files.source import Source
from tlambda._files.text_labels import listed
from tlambda._files.variable import FileError, InputChanged
from tlambda._types import Array, Shape

_ENTRIES_A_READ = 1 << 19
_MOST_PASSES = 32  # Each part along the first axis may take a pass over a column-major file.


@dataclass(frozen=True)
class Layout:
    """The shape of one problem's data, and the axis that counts problems if there is one.

    Unless `channels` is 0, a problem has that many items, stored before or after the item's axes.
    """

    item: Shape
    axis: int | None
    channels: int = 0
    channels_last: bool = False


def layouts(
    source: Source, items: list[Shape], batch_axis: str | None, has_channels: bool = False
) -> list[Layout]:
    """Every way to read `source` as one of `items`, or as a stack of them.

    With `has_channels`, the axis next to the item counts channels, and only a further one problems.
    """
    shape, found = source.shape, []
    for item in dict.fromkeys(items):
        lone = shape == item or (
            len(item) == 1
            and (shape == (*item, 1) or (source.has_only_matrices and shape == (1, *item)))
        )
        if lone and batch_axis is None:
            found.append(Layout(item, None, int(has_channels)))
            continue
        if not 1 <= (extra := len(shape) - len(item)) <= 1 + has_channels:
            continue
        is_stack = extra > has_channels
        if batch_axis != "last" and shape[extra:] == item:
            found.append(Layout(item, 0 if is_stack else None, has_channels * shape[extra - 1]))
        # Stacking along the last axis is MATLAB's habit; elsewhere it must be asked for.
        is_last = batch_axis == "last" or (batch_axis is None and source.is_column_major)
        if is_last and shape[:-extra] == item:
            axis = len(shape) - 1 if is_stack else None
            found.append(Layout(item, axis, has_channels * shape[-extra], has_channels))
    return found


def only_layout(
    source: Source, found: list[Layout], items: list[Shape], owner: Source | None = None
) -> Layout:
    """`owner` is the input that the `items` follow from."""
    if len(found) == 1:
        return found[0]
    if found:
        raise FileError(
            f"{source.label}: shape {source.shape} can be read in more than one way; if it is a "
            "stack, say along which axis with --batch-axis first or --batch-axis last"
        )
    expected = " or ".join(map(str, dict.fromkeys(items)))
    hint = ""
    if source.shape[:-1] in items:
        hint = "; for a stack along the last axis, pass --batch-axis last"
    elif source.shape[::-1] in items:
        hint = "; it may be transposed"
    if source.table and source.shape[:1] in items:
        hint += "; or pick its columns by place or by name, as in FILE:2,3 or FILE:re,im"
        hint += f" (it has {listed(source.table.names)})" if source.table.names else ""
    cause = f", as {owner.label} has shape {owner.shape}" if owner else ""
    doubts = "".join(f". {doubt}" for doubt in doubts_of(source, owner))
    raise FileError(
        f"{source.label} has shape {source.shape}, but the data of one problem has shape "
        f"{expected}{cause}{hint}{doubts}"
    )


def doubts_of(*sources: Source | None) -> list[str]:
    return [f"In {one.label}, {doubt.message}" for one in sources if one for doubt in one.doubts]


class Stack:
    """Problems along the first axis, read and passed through `convert` as they are sliced.

    Once `digest` has vouched for the rows, no others are handed out, whatever befalls the file.
    """

    def __init__(self, source: Source, layout: Layout, convert: Callable[[Array], Array]) -> None:
        self.source, self._layout, self._convert = source, layout, convert
        self.is_batch = layout.axis is not None
        self.problems = len(self) if self.is_batch else None
        self._checksums: Array | None = None
        gaps = getattr(source.data, "unmapped_slices", None)
        if gaps and layout.axis is not None and gaps[layout.axis]:
            raise FileError(
                f"{source.label}: it is a virtual dataset in which {gaps[layout.axis]} of the "
                f"{len(self)} problems have no source"
            )
        first = self[0:1]
        self.shape, self.dtype = (len(self), *first.shape[1:]), first.dtype

    def __len__(self) -> int:
        return 1 if self._layout.axis is None else self.source.shape[self._layout.axis]

    def stored(self, rows: slice) -> Array:
        layout = self._layout
        if layout.axis is None:
            part = self.source.read()[None][rows]
        else:
            part = np.moveaxis(self.source.read(layout.axis, rows), layout.axis, 0)
        if layout.channels_last:
            part = np.moveaxis(part, -1, 1)
        channels = (layout.channels,) if layout.channels else ()
        return part.reshape(len(part), *channels, *layout.item)

    def __getitem__(self, rows: slice) -> Array:
        part = np.ascontiguousarray(self._convert(self.stored(rows)))
        if self._checksums is None:
            return part
        if (differs := _checksums(part) != self._checksums[rows]).any():
            raise InputChanged(
                f"{self.source.label} was saved over while it was being read: "
                f"row {range(len(self))[rows][np.argmax(differs)]} is no longer what it was"
            )
        return part

    def digest(self, inspect: Callable[[int, Array], None] | None = None) -> str:
        """A fingerprint of the contents. `inspect` sees each part, with its first row's number."""
        step = max(
            1, _ENTRIES_A_READ // math.prod(self._layout.item) // (self._layout.channels or 1)
        )
        total = hashlib.sha256(repr((self.shape, self.dtype.name)).encode())
        sums, is_in_memory = [], isinstance(self.source.data, np.ndarray) or self.source.is_sparse
        for first in range(0, len(self), step):
            part = self.stored(slice(first, first + step))
            if inspect:
                inspect(first, part)
            converted = np.ascontiguousarray(self._convert(part))
            total.update(converted.data)
            if not is_in_memory:
                sums.append(_checksums(converted))
        if sums:
            self.source.require_unchanged()  # Or the fingerprint would be of two files' rows.
            self._checksums = np.concatenate(sums)
        return total.hexdigest()


class Lazy(Sequence[Any]):
    """A sequence that makes each entry when it is asked for, and keeps none."""

    def __init__(self, length: int, entry: Callable[[int], Any]) -> None:
        self._numbers, self._entry = range(length), entry

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._numbers[index]
        return [*map(self._entry, chosen)] if isinstance(chosen, range) else self._entry(chosen)


def _checksums(rows: Array) -> Array:
    """Time stamps would miss a file that another one links to, and take a touch for a change."""
    flat: Any = rows.reshape(len(rows), math.prod(rows.shape[1:]))
    return np.fromiter((zlib.crc32(row) for row in flat), np.uint32, len(rows))


def whole_digest(source: Source) -> str:
    """`digest` of the array as it is stored, read in parts."""
    total = hashlib.sha256(repr((source.shape, source.data.dtype.name)).encode())
    length = source.shape[0]
    step = max(1, _ENTRIES_A_READ // math.prod(source.shape[1:]), length // _MOST_PASSES)
    for first in range(0, length, step):
        total.update(np.ascontiguousarray(source.read(0, slice(first, first + step))).data)
    return total.hexdigest()


def digest(*arrays: Array | None) -> str:
    total = hashlib.sha256()
    for array in arrays:
        if array is not None:
            total.update(repr((array.shape, array.dtype.name)).encode())
            total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()
