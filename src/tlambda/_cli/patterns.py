"""From the files of `tlambda phase` to patterns: read, checked, recentred and cropped."""

import math
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from tlambda import _checks
from tlambda._batches import listed
from tlambda._cli import hints
from tlambda._cli.inputs import open_input, open_mask, require
from tlambda._cli.stacks import Layout, Stack, digest, layouts, only_layout
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._phase.pattern import find_center, recentered
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._types import Array, Shape

_INVERTED = {
    "known": (
        "If it marks the bad pixels, as the masks of CXI and NeXus files do, "
        "pass it as --bad-pixels"
    ),
    "bad_pixels": "If it marks the measured pixels, pass it as --known",
}


class Patterns:
    """One pattern or a stack. `shape` is that of an image, and `faults` names the bad frames."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        name = "magnitudes" if options.magnitudes else "intensities"
        source = open_input(options, name)
        detector = [_measured(options, flag) for flag in _INVERTED if getattr(options, flag)]
        drawn = [open_mask(options, "support")] if _names_a_support(options.support) else []
        self.paths: list[Path] = [source.path, *(mask.path for mask, _ in detector + drawn)]
        self.support = drawn[0][1] if drawn else None
        layout = _layout(options, source, detector if options.crop else detector + drawn, drawn)
        if not 1 <= len(layout.item) <= 3:
            raise FileError(
                f"{source.label} has shape {source.shape}, but a pattern has 1 to 3 dimensions; "
                "for a stack, pass --batch-axis"
            )
        self._known = np.all([mask for _, mask in detector], axis=0) if detector else None
        if self._known is not None and not self._known.any():
            raise FileError("--bad-pixels leaves none of the pixels of --known")
        self.shape = _cropped(layout.item, options.crop)
        if drawn and drawn[0][1].shape != self.shape:
            raise FileError(
                f"{drawn[0][0].label} has shape {drawn[0][1].shape}, "
                f"but after --crop the image has shape {self.shape}"
            )
        self._center = _stated_center(options, layout.item)
        self.rows = Stack(source, layout, lambda part: part)
        self.faults: dict[int, str] = {}
        self.fingerprints = {
            name: self.rows.digest(self._inspect),
            "known": digest(self._known),
            "support": digest(self.support),
        }
        if len(self.faults) == len(self.rows):
            others = "; no other pattern is usable either" if len(self.rows) > 1 else ""
            raise FileError(self.faults[0] + others)
        if bad := list(self.faults):
            warnings.warn(
                f"{len(bad)} of {len(self.rows)} patterns ({listed(np.array(bad))}) are skipped "
                f"with the status invalid_input. {self.faults[bad[0]]}",
                stacklevel=1,
            )
        self.first_good = next(row for row in range(len(self.rows)) if row not in self.faults)
        if not options.recenter:
            sizes = self._magnitudes(self.first_good)
            known = np.arange(sizes.size) if self._known is None else np.flatnonzero(self._known)
            hints.warn_if_miscentered(sizes.shape, known, sizes.ravel()[known], options.centered)

    def _inspect(self, first: int, patterns: Array) -> None:
        advice = "at a measured pixel; mark such pixels with --known or --bad-pixels"
        for number, pattern in enumerate(patterns, first):
            name = self.rows.source.label + (f" (pattern {number})" if self.rows.is_batch else "")
            values = self._measured_values(name, pattern)
            try:
                _checks.require(name, np.isfinite(values), f"NaN or infinity {advice}")
                _checks.require(name, values >= 0, f"a negative value {advice}")
                if not values.any():
                    raise ValueError(f"{name} is zero at every measured pixel")
                if self._center is None and self._options.recenter and self._is_flat(values):
                    raise ValueError(f"{name} is flat, so --recenter can find no centre")
            except ValueError as error:
                self.faults[number] = str(error)

    def _is_flat(self, values: Array) -> bool:
        return bool(np.ptp(values if self._known is None else values[self._known]) == 0)

    def _measured_values(self, name: str, pattern: Array) -> Array:
        values = _checks.array(name, pattern, finite=False, real=True)
        return values if self._known is None else np.where(self._known, values, 0)

    def _magnitudes(self, row: int) -> Array:
        values = self._measured_values(self.rows.source.label, self.rows[row : row + 1][0])
        return values if self._options.magnitudes else np.sqrt(values)

    def read(self, row: int) -> tuple[FourierMagnitude, Array | None]:
        """The set, and with --recenter where the zero frequency was in the file."""
        options, sizes, known = self._options, self._magnitudes(row), self._known
        center, is_centered = self._center, options.centered
        if options.recenter or options.crop:
            known = np.ones(sizes.shape, bool) if known is None else known
            if options.recenter and center is None:
                center = np.array(find_center((sizes / sizes.max()) ** 2, known))
            middle = np.array(sizes.shape) // 2
            pixel = middle * is_centered if center is None else np.rint(center).astype(int)
            shifted = (pixel + middle) % sizes.shape
            if not is_centered and (np.abs(shifted - middle) <= middle // 4).all():
                # The zero frequency is at a corner: NumPy's order, which wraps round.
                sizes, known, pixel = np.fft.fftshift(sizes), np.fft.fftshift(known), shifted
            sizes, known = (recentered(a, tuple(pixel), self.shape) for a in (sizes, known))
            is_centered = True
        measured = FourierMagnitude(
            sizes,
            known=known,
            real=options.real or options.nonneg,
            norm=options.norm or "backward",
            centered=is_centered,
        )
        return measured, center


def _names_a_support(spec: str | None) -> bool:
    return spec is not None and (spec != "auto" or Path(spec).is_file())


def _measured(options: Namespace, flag: str) -> tuple[Source, Array]:
    """The pixels that one of the two kinds of mask calls measured."""
    if flag == "known":
        try:
            source, mask = open_mask(options, flag)
        except ValueError as error:
            if "values other than" in str(error) or "is empty" in str(error):
                raise FileError(f"{error}. {_INVERTED[flag]}") from None
            raise
    else:
        source = open_input(options, flag)
        flags = _checks.array(source.label, source.read_squeezed(), finite=False, real=True)
        require(source, ~np.isnan(flags), "NaN")
        mask = flags == 0
    if (count := np.count_nonzero(mask)) < mask.size / 2:
        message = (
            f"{source.label} looks inverted: it leaves only {count} of {mask.size} pixels as "
            f"measured. {_INVERTED[flag]}"
        )
        if count == 0:
            raise FileError(message)
        warnings.warn(message, stacklevel=1)
    return source, mask


def _layout(
    options: Namespace,
    source: Source,
    masks: list[tuple[Source, Array]],
    drawn: list[tuple[Source, Array]],
) -> Layout:
    """`masks` have the shape of one pattern, and a `drawn` support at least its dimensions."""
    if masks:
        owner, first = masks[0]
        for other, mask in masks:
            if mask.shape != first.shape:
                raise FileError(
                    f"{owner.label} and {other.label} differ in shape: "
                    f"{first.shape} and {mask.shape}"
                )
        items = [first.shape]
        return only_layout(source, layouts(source, items, options.batch_axis), items, owner)
    side = options.batch_axis
    if not side and drawn and len(source.shape) == drawn[0][1].ndim + 1 > 2:
        side = "last" if source.is_column_major else "first"
    if side:
        axis = 0 if side == "first" else len(source.shape) - 1
        return Layout(source.shape[:axis] + source.shape[axis + 1 :], axis)
    layout = Layout(source.read_squeezed().shape, None)
    if len(layout.item) == 3 and not drawn:
        warnings.warn(
            f"{source.label} is read as one 3-D pattern; for a stack, pass --batch-axis",
            stacklevel=1,
        )
    return layout


def _cropped(shape: Shape, crop: int | None) -> Shape:
    if crop is None:
        return shape
    if _checks.integer("--crop", crop, 2) > max(shape):
        raise ValueError(f"--crop {crop} is larger than the pattern, which has shape {shape}")
    return tuple(min(crop, length) for length in shape)


def _stated_center(options: Namespace, shape: Shape) -> Array | None:
    if options.recenter in (None, "auto"):
        return None
    try:
        center = [float(part) for part in options.recenter.split(",")]
    except ValueError:
        center = [math.nan]
    if len(center) != len(shape) or not all(
        0 <= at <= length - 1 for at, length in zip(center, shape, strict=True)
    ):
        raise ValueError(
            f"--recenter {options.recenter} is not a place in a pattern of shape {shape}; give "
            f"indices from 0, such as {','.join(str(length // 2) for length in shape)}"
        )
    return np.array(center)
