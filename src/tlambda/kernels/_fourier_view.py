"""Fourier samples as kernels see them: tables, one thread's buffers, and pyFFTW's plans on them."""

from typing import NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fftw import Handle, execute
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._scalars import like
from tlambda.kernels._spectrum import clear, fold, gather, scatter, turn_folds
from tlambda.kernels._tiles import Tiles, tiled_product, tiled_sweep

_FOLDING_COST = 5  # A scattered update costs about what folding saves on this many entries.


class Transforms(NamedTuple):
    """Both directions in one precision. The first three share their memory."""

    signal: Array
    spectrum: Array
    reals: Array
    taps: Array
    folded_taps: Array
    read: Array
    write: Array
    twiddles: Array
    forward: Handle
    folded: Handle
    backward: Handle
    stages: tuple[Handle, Handle]  # that inverse within the folds and across them, or zeros
    dirty: tuple[int, int]  # the width and the pitch, if the inverse leaves litter between them


class FourierView(NamedTuple):
    gradient: Array
    weights: Array
    work: int
    narrow: Transforms
    wide: Transforms
    psf: Array  # A*A is the cyclic convolution with it
    geometry: tuple[int, int, int]  # the last two axes' sizes, and the pitch
    tiles: Tiles


@helper
def transform_sparse(plans: Transforms, at: Array, values: Array, count: int) -> bool:
    """Leave the spectrum in the buffer, and say whether in the order of `folded_taps`."""
    folds = plans.twiddles.shape[1]
    clear(plans.signal)
    if folds > 1 and _FOLDING_COST * folds * count <= plans.signal.size:
        fold(at, values, count, plans.twiddles, plans.spectrum)
        execute(plans.folded)
        return True
    for k in range(count):
        plans.signal[at[k]] = values[k]
    execute(plans.forward)
    return False


@helper
def add_samples(plans: Transforms, samples: Array, first: int) -> None:
    """Put these samples, as reals, where `transform_back` wants those from `first` on."""
    taps = plans.folded_taps if plans.stages[0][0] else plans.taps
    scatter(samples, taps[first : first + (samples.size >> 1)], plans.write, plans.spectrum)


@helper
def transform_back(plans: Transforms) -> None:
    if plans.stages[0][0]:
        execute(plans.stages[0])
        turn_folds(plans.twiddles, plans.reals)
        execute(plans.stages[1])
        return
    execute(plans.backward)
    width, pitch = plans.dirty
    for line in range(plans.signal.size // pitch if width else 0):
        for i in range(line * pitch + width, (line + 1) * pitch):
            plans.signal[i] = 0


@helper
def subtract_samples(plans: Transforms, is_folded: bool, c: Array, r: Array) -> float:
    gather(plans.spectrum, plans.folded_taps if is_folded else plans.taps, plans.read, r)
    misfit = 0.0
    for i in range(r.size):
        r[i] = left = c[i] - r[i]
        misfit += left * left
    return misfit


@helper
def adjoint(plans: Transforms, r: Array) -> None:
    clear(plans.signal)
    add_samples(plans, r, 0 * r.size)
    transform_back(plans)


@kernel
def correlate_rows(plans: Transforms, c: Array, gain: float, out: Array) -> None:
    for row in range(c.shape[0]):
        adjoint(plans, c[row])
        for i in range(plans.signal.size):
            out[row, i] = like(out, gain) * plans.signal[i]


def subtract(
    view: FourierView, at: Array, values: Array, count: int, is_wide: bool, c: Array, r: Array
) -> float:
    if is_wide:
        return subtract_samples(view.wide, transform_sparse(view.wide, at, values, count), c, r)
    return subtract_samples(view.narrow, transform_sparse(view.narrow, at, values, count), c, r)


def subtract_dense(view: FourierView, x: Array, c: Array, r: Array) -> float:
    plans = view.narrow
    for i in range(plans.signal.size):
        plans.signal[i] = x[i]
    execute(plans.forward)
    return subtract_samples(plans, x.size < 0, c, r)


def correlate(
    view: FourierView, r: Array, is_wide: bool, everywhere: bool, at: Array, count: int, out: Array
) -> None:
    if not is_wide:
        adjoint(view.narrow, r)
        for k in range(count):
            out[k] = view.gradient[at[k]]
        return
    signal = view.wide.signal
    adjoint(view.wide, r)
    for k in range(count):
        out[k] = signal[at[k]]
    for i in range(signal.size if everywhere else 0):
        view.gradient[i] = signal[i]


def locate(view: FourierView, position: int, places: Array, slot: int) -> None:
    height, _, pitch = view.geometry
    places[0, slot], places[1, slot] = position, position // pitch % height
    places[2, slot] = position % pitch


def gram_row(
    view: FourierView, at: Array, places: Array, own: int, first: int, end: int, out: Array
) -> None:
    """Look up the point-spread function at the cyclic differences of the positions."""
    height, width, pitch = view.geometry
    position, row, column = places[0, own], places[1, own], places[2, own]
    positions, rows, columns = places[0][first:], places[1][first:], places[2][first:]
    offsets, count = places[3], end - first
    # Two loops, as one that reads from a table does not vectorise.
    for k in range(count):
        offset = np.int32(positions[k] - position)
        offset = np.int32(offset + width) if columns[k] < column else offset
        offset = np.int32(offset + height * pitch) if rows[k] < row else offset
        offsets[k] = np.int32(offset + view.psf.size) if offset < 0 else offset
    for k in range(count):
        out[k] = view.psf[np.uint32(offsets[k])]


def fast_product(view: FourierView, at: Array, vector: Array, count: int, out: Array) -> bool:
    return tiled_product(view.tiles, at, vector, count, out)


def fast_fit(
    view: FourierView, at: Array, is_free: Array, r: Array, step: Array, count: int, spare: Array
) -> float:
    return tiled_sweep(view.tiles, at, is_free, r, step, count, spare)
