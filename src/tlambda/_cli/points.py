"""The file of `--points`, in the layouts that scanners and BART write."""

import numpy as np

from tlambda._cli import bart_inputs, inputs
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._types import Array, Shape


def read_points(source: Source, shape: Shape) -> Array:
    """With the coordinates along the last axis. The other axes are those of the samples."""
    if not bart_inputs.is_only_space(source):
        raise FileError(
            f"{bart_inputs.described(source)}, but all problems must share their points; split "
            "the frames with `bart slice`"
        )
    given, dimensions = source.read_squeezed(), len(shape)
    inputs.require(source, np.isfinite(given), "NaN or infinity")
    if source.kind == "cfl" and len(given) == 3 and not given.imag.any():
        return _from_trajectory(source, given.real, dimensions)
    if given.dtype.kind == "c":
        if dimensions == 2:
            return np.stack([given.real, given.imag], axis=-1)
        inputs.require(source, given.imag == 0, "complex values, which suit only two dimensions")
        given = given.real
    if dimensions == 1:
        return given if given.shape[1:] == (1,) else given[..., None]
    if given.ndim > 1 and dimensions in (given.shape[0], given.shape[-1]):
        return given if given.shape[-1] == dimensions else np.moveaxis(given, 0, -1)
    raise FileError(
        f"{source.label} has shape {source.shape}, but a signal of shape {shape} needs "
        f"{dimensions} coordinates a sample, along the last axis or the first"
    )


def _from_trajectory(source: Source, coordinates: Array, dimensions: int) -> Array:
    """BART's always has three coordinates."""
    if coordinates[dimensions:].any():
        raise FileError(f"{source.label} has more dimensions than the {dimensions} of --shape")
    return np.moveaxis(coordinates[:dimensions], 0, -1)
