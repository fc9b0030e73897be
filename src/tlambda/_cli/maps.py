"""The file of `--maps`: one set for all problems, or a stack that is read as it is needed."""

from argparse import Namespace
from typing import Any

import numpy as np

from tlambda._cli import bart_inputs, inputs
from tlambda._cli.measurements import Measurements
from tlambda._cli.stacks import Layout, Stack, whole_digest
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._types import Array, Shape


def read_maps(options: Namespace, found: Measurements, shape: Shape) -> Any:
    """Channels × shape, or something to slice with that for each problem."""
    source, (problems, channels, _) = inputs.open_input(options, "maps"), found.rows.shape

    def require_finite(first: int, sets: Array) -> None:
        if not np.isfinite(sets).all():
            raise FileError(f"{source.label} contains NaN or infinity")

    found.paths.append(source.path)
    found.fingerprints["maps"] = whole_digest(source)
    if source.kind == "cfl":
        sizes = bart_inputs.sizes(source)
        if found.bart and (signal := found.bart.signal_sizes(shape, has_maps=False)):
            images = bart_inputs.BartData(found.bart.source, signal, has_channels=True)
            if sizes[bart_inputs.COILS] == channels and (channels > 1 or images.fits(source)):
                spread = bart_inputs.Spread(source, images, require_finite)
                return spread if spread.count > 1 else spread.one(0)
    stack = Stack(source, _layout(options, source, shape, channels, problems), lambda part: part)
    stack.digest(require_finite)
    return stack if stack.is_batch else stack[0:1][0]


def _layout(
    options: Namespace, source: Source, shape: Shape, channels: int, problems: int
) -> Layout:
    """The channels, and any problems, may be the first axes or the last."""
    is_last = source.is_column_major or options.batch_axis == "last"
    for counts in ((channels,), (problems, channels)):
        for at_end in (is_last, not is_last):
            if source.shape == ((*shape, *counts[::-1]) if at_end else (*counts, *shape)):
                axis = None if len(counts) == 1 else (len(source.shape) - 1) * at_end
                return Layout(shape, axis, channels, at_end)
    if channels == 1 and source.shape == shape:
        return Layout(shape, None, 1)
    raise FileError(
        f"{source.label} has shape {source.shape}, but the data has {channels} channel(s) of a "
        f"signal of shape {shape}"
    )
