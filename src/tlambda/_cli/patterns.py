"""From the files of `tlambda phase` to patterns: read, checked, recentred and cropped."""

import math
import warnings
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tlambda import _checks
from tlambda._batches import listed
from tlambda._cli import hints
from tlambda._cli.inputs import open_input, open_mask, require
from tlambda._cli.stacks import Layout, Stack, digest, layouts, only_layout
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._phase.center import locate
from tlambda._phase.detector import counting_noise, marked, shift_error
from tlambda._phase.pattern import recentered
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.moduli import Magnitude
from tlambda._types import Array, Shape

Masks = list[tuple[Source, Array]]

_INVERTED = {
    "known": (
        "If it marks the bad pixels, as the masks of CXI and NeXus files do, "
        "pass it as --bad-pixels"
    ),
    "bad_pixels": "If it marks the measured pixels, pass it as --known",
}


@dataclass(frozen=True)
class Pattern:
    """`center` is, with --recenter, where the zero frequency was in the file.

    `noise` is the residual that the true image would have, or NaN if the values are not counts.
    """

    measured: FourierMagnitude | Magnitude
    center: Array | None
    noise: float


class Patterns:
    """One pattern or a stack. `shape` is that of an image, and `faults` names the bad frames."""

    def __init__(self, options: Namespace) -> None:
        self._options = options
        if options.saturation is not None:
            _checks.number("--saturation", options.saturation, 0.0, math.inf, "()")
        name = "magnitudes" if options.magnitudes else "intensities"
        source = open_input(options, name)
        detector = [_measured(options, flag) for flag in _INVERTED if getattr(options, flag)]
        drawn = [open_mask(options, "support")] if _names_a_support(options.support) else []
        self.paths: list[Path] = [source.path, *(mask.path for mask, _ in detector + drawn)]
        self.support = drawn[0][1] if drawn else None
        self.fingerprints: dict[str, str] = {}
        layout, self.shape = self._arranged(source, detector, drawn)
        self._known = np.all([np.ones(layout.item, bool), *(mask for _, mask in detector)], axis=0)
        if not self._known.any():
            raise FileError("--bad-pixels leaves none of the pixels of --known")
        if drawn and drawn[0][1].shape != self.shape:
            raise FileError(
                f"{drawn[0][0].label} has shape {drawn[0][1].shape}, "
                f"but {'after --crop ' * bool(options.crop)}the image has shape {self.shape}"
            )
        self._center = _stated_center(options, layout.item)
        self.rows = Stack(source, layout, lambda part: part)
        self.faults: dict[int, str] = {}
        self._marked: list[int] = []  # how many pixels, in each pattern that has some
        self._unsure: dict[int, str] = {}  # why, for each centre that is
        self.fingerprints |= {
            name: self.rows.digest(self._inspect),
            "known": digest(self._known if detector else None),
            "support": digest(self.support),
        }
        self._tell_of_faults()
        self.first_good = next(row for row in range(len(self.rows)) if row not in self.faults)
        self._check_centering()

    def _arranged(self, source: Source, detector: Masks, drawn: Masks) -> tuple[Layout, Shape]:
        """How the patterns are stored, and the shape of an image."""
        options = self._options
        layout = _layout(options, source, detector if options.crop else detector + drawn, drawn)
        if not 1 <= len(layout.item) <= 3:
            raise FileError(
                f"{source.label} has shape {source.shape}, but a pattern has 1 to 3 dimensions; "
                "for a stack, pass --batch-axis"
            )
        return layout, _cropped(layout.item, options.crop)

    def _check_centering(self) -> None:
        if not self._options.recenter:
            sizes, known = self._magnitudes(self.first_good)
            hints.warn_if_miscentered(
                sizes.shape, np.flatnonzero(known), sizes[known], self._options.centered
            )

    def _tell_of_faults(self) -> None:
        if len(self.faults) == len(self.rows):
            others = "; no other pattern is usable either" if len(self.rows) > 1 else ""
            raise FileError(self.faults[0] + others)
        if bad := list(self.faults):
            warnings.warn(
                f"{len(bad)} of {len(self.rows)} patterns ({listed(np.array(bad))}) are skipped "
                f"with the status invalid_input. {self.faults[bad[0]]}",
                stacklevel=1,
            )
        if self._marked:
            count = f"{max(self._marked)} pixels"
            if self.rows.is_batch:
                count = f"up to {count} in each of {len(self._marked)} patterns"
            saturated = "" if self._options.saturation is None else "at --saturation or above, "
            warnings.warn(
                f"{self.rows.source.label}: {count} count as unmeasured, as they are {saturated}"
                "negative or the largest integer, which is how detectors mark gaps and bad pixels",
                stacklevel=1,
            )

    def _inspect(self, first: int, patterns: Array) -> None:
        advice = "at a measured pixel; mark such pixels with --known or --bad-pixels"
        for number, pattern in enumerate(patterns, first):
            name = self.rows.source.label + (f" (pattern {number})" if self.rows.is_batch else "")
            values, known = self._measured_values(name, pattern)
            try:
                _checks.require(name, np.isfinite(values), f"NaN or infinity {advice}")
                _checks.require(name, values >= 0, f"a negative value {advice}, or set them to 0")
                if not values.any():
                    raise ValueError(f"{name} is zero at every measured pixel")
                if self._options.recenter == "auto" and np.ptp(values[known]) == 0:
                    raise ValueError(f"{name} is flat, so --recenter can find no centre")
            except ValueError as error:
                self.faults[number] = str(error)
                continue
            if count := np.count_nonzero(self._known & ~known):
                self._marked.append(int(count))

    def _measured_values(self, name: str, pattern: Array) -> tuple[Array, Array]:
        """The values, with zeros where nothing was measured; and the other places."""
        values = _checks.array(name, pattern, finite=False, real=True)
        known = self._known & ~marked(np.where(self._known, pattern, pattern.dtype.type(0)))
        if self._options.saturation is not None:
            known &= ~(values >= self._options.saturation)
        return np.where(known, values, 0), known

    def _magnitudes(self, row: int) -> tuple[Array, Array]:
        values, known = self._measured_values(self.rows.source.label, self.rows[row : row + 1][0])
        return values if self._options.magnitudes else np.sqrt(values), known

    def read(self, row: int) -> Pattern:
        options, center = self._options, self._center
        sizes, known = self._magnitudes(row)
        if options.recenter == "auto":
            place, doubt = locate(sizes.astype(np.float64), known)
            center = np.array(place)
            if doubt:
                self._unsure[row] = doubt
        is_moved, is_real = bool(options.recenter or options.crop), options.real or options.nonneg
        if is_moved:
            sizes, known = self._around(center, sizes, known)
        measured = FourierMagnitude(
            sizes,
            known=known,
            real=is_real,
            norm=options.norm or "backward",
            centered=is_moved or options.centered,
        )
        noise = counting_noise(sizes[known])
        if is_real and center is not None:  # A complex image takes up the fraction in its phase.
            noise = math.hypot(noise, shift_error(sizes, known, center - np.rint(center)))
        return Pattern(measured, center, noise)

    def _around(self, center: Array | None, sizes: Array, known: Array) -> tuple[Array, Array]:
        """Cropped, with the zero frequency in the middle."""
        middle, is_centered = np.array(sizes.shape) // 2, self._options.centered
        pixel = middle * is_centered if center is None else np.rint(center).astype(int)
        shifted = (pixel + middle) % sizes.shape
        if not is_centered and (np.abs(shifted - middle) <= middle // 4).all():
            # The zero frequency is at a corner: NumPy's order, which wraps round.
            sizes, known, pixel = np.fft.fftshift(sizes), np.fft.fftshift(known), shifted
        return recentered(sizes, (*pixel,), self.shape), recentered(known, (*pixel,), self.shape)

    def warn_of_unsure_centers(self) -> None:
        """Of the patterns that have been read."""
        if rows := sorted(self._unsure):
            which = f" of {len(rows)} pattern(s) ({listed(np.array(rows))})" * self.rows.is_batch
            warnings.warn(
                f"the centre{which} is unsure: {self._unsure[rows[0]]}. Mask any beamstop with "
                "--known, or give the centre as --recenter ROW,COLUMN",
                stacklevel=1,
            )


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


def _layout(options: Namespace, source: Source, masks: Masks, drawn: Masks) -> Layout:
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
