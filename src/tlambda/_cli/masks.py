"""`--mask` against `--data`: a mask may leave out the axes along which it repeats, as lines do."""

import contextlib
import math
import warnings
from argparse import Namespace

import numpy as np

from tlambda._cli import bart_inputs, inputs
from tlambda._cli.bart_inputs import BartData, SamplingPatterns
from tlambda._cli.stacks import Layout
from tlambda._files.bart import SPACE
from tlambda._files.journal import journal_path
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._types import Array, Shape


def bart_patterns(options: Namespace, data: BartData | None) -> SamplingPatterns | None:
    """None if the data is not read as BART's k-space, or the mask is of another format."""
    is_barts = data is not None and not (options.batch_axis or options.shape)
    if not options.mask:
        if data is None or not is_barts:
            raise ValueError(
                "say what was measured with --mask, --indices, --points or --matrix. Only BART's "
                "k-space, without --batch-axis or --shape, takes its mask from its non-zeros"
            )
        bart_inputs.warn_of_conventions(options, data.source)
        return SamplingPatterns(data, None)
    if data is None:
        return None
    bart_inputs.warn_of_conventions(options, data.source)
    pattern = inputs.readings(options, "mask", whole_numbers=True)[0]
    if not is_barts or pattern.kind != "cfl":
        return None
    if data.fits(pattern):
        pairs = zip(bart_inputs.sizes(pattern)[SPACE], data.sizes[SPACE], strict=True)
        shape = tuple(own for own, size in pairs if size > 1)
        return SamplingPatterns(data, pattern) if _is_all_space(data, shape) else None
    is_listed = bart_inputs.is_only_space(data.source) or len(data.space) == 1
    return None if is_listed else SamplingPatterns(data, pattern)  # It names the misfit.


def _is_all_space(data: BartData, mask_shape: Shape) -> bool:
    """Programs other than BART put coils or slices right after the mask's axes."""
    if not bart_inputs.is_only_space(data.source) or mask_shape != (*data.space[:-1], 1):
        return True
    reading = "space, as BART has it; if it counts problems, pass --batch-axis last"
    if data.has_channels:
        reading = "channels, although BART has coils in dimension 3"
    warnings.warn(
        f"{bart_inputs.described(data.source)}, and the last is read as {reading}", stacklevel=1
    )
    return not data.has_channels


def readings(options: Namespace, data: Source, bart: BartData | None) -> list[tuple[Source, Array]]:
    """The ways to read `--mask`, each with the shape of the signal."""
    found = inputs.mask_readings(options, "mask")
    if not bart_inputs.is_only_space(first := found[0][0]):
        raise FileError(
            f"{bart_inputs.described(first)}. Coils or frames of a pattern only go with BART's "
            "zero-filled k-space as --data, without --batch-axis or --shape"
        )
    if options.shape:
        shape = inputs.stated_shape(options)
        wholes = [(source, _repeated(source, mask, shape)) for source, mask in found]
        if fitting := [(source, whole) for source, whole in wholes if whole is not None]:
            return fitting
        raise FileError(f"{first.label} has shape {first.shape}, unlike --shape {shape}")
    if bart and first.kind != "cfl" and not options.batch_axis:
        return [(source, _filled_by_space(source, mask, bart)) for source, mask in found]
    return [(source, _filled_by_data(options, source, mask, data)) for source, mask in found]


def _filled_by_space(source: Source, mask: Array, data: BartData) -> Array:
    whole = _repeated(source, mask, data.space)
    return whole if whole is not None and _is_all_space(data, (*mask.shape, 1)) else mask


def _repeated(source: Source, mask: Array, shape: Shape) -> Array | None:
    """Along the missing axes. NumPy puts those first and MATLAB last; either will do."""
    stored = bart_inputs.sizes(source)[: len(shape)] if source.kind == "cfl" else source.shape
    bare = mask.squeeze().shape
    missing = (1,) * (len(shape) - len(bare))
    padded = (bare + missing, missing + bare)
    for sizes in (stored, *(padded if source.is_column_major else padded[::-1])):
        with contextlib.suppress(ValueError):
            if len(sizes) == len(shape):
                return np.broadcast_to(mask.reshape(sizes), shape)
    return None


def _filled_by_data(options: Namespace, source: Source, mask: Array, data: Source) -> Array:
    """A mask of shape 1 × N or N × 1 says itself that it repeats."""
    is_last = options.batch_axis == "last" or (data.is_column_major and not options.batch_axis)
    shape = data.shape[: mask.ndim] if is_last else data.shape[-mask.ndim :]
    if mask.ndim < 2 or len(shape) < mask.ndim or shape == mask.shape:
        return mask
    if not all(own in (1, size) for own, size in zip(mask.shape, shape, strict=True)):
        return mask
    if mask.ndim > 2:  # Some of its axes may stand for coils or slices.
        raise FileError(
            f"{source.label} has shape {mask.shape}, and {data.label} has shape {data.shape}; say "
            "with --shape which of those axes are the image's"
        )
    return np.broadcast_to(mask, shape)


def ask_about_lines(options: Namespace, mask: Source, data: Source, found: list[Layout]) -> None:
    """For a mask of one dimension and data of more: many signals, or the lines of one image?

    Where no flag speaks of an image, it has always meant signals, and gets only a warning.
    """
    if options.batch_axis or options.shape or sum(size > 1 for size in data.shape) < 2:
        return
    length = math.prod(mask.shape)
    is_filled = any(one.item == (length,) for one in found) if found else length in data.shape
    if not (is_filled or (found and options.centered_signal)):
        return
    plane = data.shape[:2] if data.is_column_major else data.shape[-2:]
    image = f"pass --shape {plane[0]}x{plane[1]}" if is_filled else "zero-fill it and pass --shape"
    axis = "first" if [one.axis for one in found] == [0] or data.shape[-1] == length else "last"
    question = (
        f"{mask.label} has one dimension, and {data.label} has shape {data.shape}. If the mask "
        f"marks the lines of an image, {image}. If the data are signals of one dimension, pass "
        f"--batch-axis {'first or last' if len(found) > 1 else axis}"
    )
    has_basis = getattr(options, "basis", "none").lower() != "none"
    is_like_an_image = has_basis or options.centered_signal or getattr(options, "maps", None)
    is_resumed = options.out and journal_path(options.out).exists()
    if len(found) != 1 or (is_like_an_image and not is_resumed):
        raise FileError(question)
    warnings.warn(f"{question}; that is how they are read", stacklevel=1)
