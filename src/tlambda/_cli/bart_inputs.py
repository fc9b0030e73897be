"""BART's files by the meaning of their dimensions: space, coils, and problems."""

import dataclasses
import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tlambda._cli.stacks import Layout, Stack
from tlambda._files.bart import COILS, MAPS, PROBLEMS, SPACE, read_sizes, sizes_of, squeezed
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._types import Array, Shape

CONVENTIONS = "--centered --centered-signal --norm ortho"


def sizes(source: Source) -> Shape:
    found = read_sizes(source.path)
    if found[MAPS] > 1:
        raise FileError(
            f"{source.label} has {found[MAPS]} sets of maps in BART's dimension {MAPS}, and only "
            "one can be used; make the maps with `bart ecalib -m1`"
        )
    return found


def is_only_space(source: Source) -> bool:
    return source.kind != "cfl" or math.prod(sizes(source)[COILS:]) == 1


def described(source: Source) -> str:
    found = read_sizes(source.path)
    last = max((i for i, size in enumerate(found) if size > 1), default=0)
    return f"{source.label} has the dimensions {' '.join(map(str, found[: last + 1]))}"


def warn_of_conventions(options: Namespace, data: Source) -> None:
    if not (options.inverse or (options.centered and options.centered_signal and options.norm)):
        warnings.warn(f"if {data.label} is BART's k-space, it needs {CONVENTIONS}", stacklevel=1)


def _reshaped(source: Source, shape: Shape) -> Source:
    return dataclasses.replace(source, data=dataclasses.replace(source.data, shape=shape))


@dataclass(frozen=True)
class BartData:
    """`--data`. Its problems are numbered with the lowest dimension fastest.

    Unless it `has_channels`, each coil is a problem of its own.
    """

    source: Source
    sizes: Shape
    has_channels: bool

    @classmethod
    def of(cls, source: Source, has_channels: bool) -> "BartData | None":
        return cls(source, sizes(source), has_channels) if source.kind == "cfl" else None

    @property
    def space(self) -> Shape:
        return squeezed(self.sizes[SPACE])

    @property
    def rows_a_frame(self) -> int:
        return 1 if self.has_channels else self.sizes[COILS]

    def stacked(self) -> tuple[Source, Layout]:
        coils = self.sizes[COILS] if self.has_channels else 0
        total = self.rows_a_frame * math.prod(self.sizes[PROBLEMS])
        shape = (*self.space, *[coils] * self.has_channels, *[total] * (total > 1))
        axis = len(shape) - 1 if total > 1 else None
        return _reshaped(self.source, shape), Layout(self.space, axis, coils, self.has_channels)

    def fits(self, other: Source) -> bool:
        return all(own in (1, size) for own, size in zip(sizes(other), self.sizes, strict=False))

    def signal_sizes(self, shape: Shape, has_maps: bool) -> Shape | None:
        """The dimensions of the answer, if each signal has this shape."""
        if (plain := sizes_of(shape)) is None:
            return None
        space = self.sizes if shape == self.space else plain
        return (*space[SPACE], 1 if has_maps else self.sizes[COILS], *self.sizes[MAPS:])


class Spread:
    """A pattern or maps, repeated to fit the data along each dimension of size 1, as BART does.

    It holds `count` sets, each coils × space, and `set_of_row` says which a problem has.
    """

    def __init__(
        self, source: Source, data: BartData, inspect: Callable[[int, Array], None] | None = None
    ) -> None:
        if not data.fits(source):
            raise FileError(
                f"{described(source)}, but {described(data.source)}; each must be the same, or 1"
            )
        own, self._data = sizes(source), data
        self.count = math.prod(own[PROBLEMS])
        stored = _reshaped(source, (*own[:MAPS], self.count))
        self._sets = Stack(stored, Layout(own[SPACE], MAPS, own[COILS], True), lambda part: part)
        self.fingerprint = self._sets.digest(inspect)
        numbers = np.arange(self.count).reshape(own[PROBLEMS], order="F")
        by_frame = np.broadcast_to(numbers, data.sizes[PROBLEMS]).ravel("F")
        self.set_of_row = np.repeat(by_frame, data.rows_a_frame)
        self.shape, self.dtype = (len(self.set_of_row), own[COILS], *data.space), self._sets.dtype

    def one(self, number: int) -> Array:
        stored = self._sets[number : number + 1][0]
        whole = np.broadcast_to(stored, (len(stored), *self._data.sizes[SPACE]))
        return whole.reshape(self.shape[1:])

    def __getitem__(self, rows: slice) -> Array:
        return np.array([self.one(number) for number in self.set_of_row[rows]])


class SamplingPatterns:
    """The mask of each problem: from a pattern, or without one where the data is not zero."""

    def __init__(self, data: BartData, pattern: Source | None) -> None:
        self.source = pattern or data.source
        self._spread = Spread(self.source, data, self._require_mask if pattern else None)
        self.fingerprint = self._spread.fingerprint
        masks = filter(np.any, map(self._mask, range(self._spread.count)))
        if (first := next(masks, None)) is None:
            raise FileError(f"{self.source.label} is empty: all its entries are zero")
        self._first: Array = first
        self.are_alike = all(np.array_equal(first, other) for other in masks)

    def _require_mask(self, first: int, patterns: Array) -> None:
        for number, coils in enumerate(patterns, first):
            if not np.isin(coils, (0, 1)).all():
                raise FileError(f"{self.source.label} contains values other than 0 and 1")
            if (coils != coils[0]).any():
                raise FileError(f"{self.source.label} differs by coil, but coils share one mask")
            if not coils.any():
                raise FileError(f"{self.source.label} is empty in frame {number}")

    def _mask(self, number: int) -> Array:
        return np.asarray(self._spread.one(number).any(axis=0))

    def of_row(self, row: int) -> Array:
        """A frame of zeros shows no mask, and its answer is zero with any."""
        mask = self._mask(self._spread.set_of_row[row])
        return mask if mask.any() else self._first
