"""Spotting a convention that was stated the wrong way round, and explaining a poor fit."""

import warnings
from argparse import Namespace
from decimal import ROUND_CEILING, Context

import numpy as np

from tlambda import _checks
from tlambda._cli.measurements import Measurements, fourier_operator, listed, mask_of
from tlambda._recovery.single import recover
from tlambda._types import Array, Shape

_FEWEST_SAMPLES = 30
_CLOSE_FIT = 0.2  # a relative residual that noise might explain


def _flip_advice(centered: bool) -> str:
    if centered:
        return "the data does not look centered, but --centered was given"
    return "the data looks centered, but --centered was not given"


def warn_if_miscentered(shape: Shape, indices: Array, sizes: Array, centered: bool) -> None:
    """Warn if the strong samples gather at the wrong place for the zero frequency.

    This does not wait for a poor fit: on even sizes the mistake only flips every other sign of the
    answer, which fits the data just as well.
    """
    axes = [(k, n) for k, n in zip(np.unravel_index(indices, shape), shape, strict=True) if n > 1]
    if not axes or not np.isfinite(sizes).all() or not sizes.any():
        return
    to_corner = np.max([np.minimum(k, n - k) / n for k, n in axes], axis=0)
    to_middle = np.max([np.abs(k - n // 2) / n for k, n in axes], axis=0)
    claimed, other = (to_middle, to_corner) if centered else (to_corner, to_middle)
    power = (sizes / sizes.max()) ** 2
    near_other = power[other < 0.25]
    gathers = (
        near_other.size >= _FEWEST_SAMPLES and near_other.sum() > 4 * power[claimed < 0.25].sum()
    )
    peaks = other[np.argmax(power)] == 0 and np.median(power) < 1 / 25
    if gathers or peaks:
        warnings.warn(_flip_advice(centered), stacklevel=1)


def check_centering(options: Namespace, found: Measurements) -> None:
    """`warn_if_miscentered` on the first problem. Samples in time have no such shape."""
    if found.indices is not None and not options.inverse:
        channels = _checks.array("--data", found.rows[0:1], finite=False)
        sizes = np.abs(channels).reshape(-1, found.indices.size).max(axis=0)
        warn_if_miscentered(found.op.signal_shape, found.indices, sizes, options.centered)


def suggest_conventions(
    options: Namespace, found: Measurements, b: Array, s: int, residual: float
) -> None:
    """After a poor fit, say so if another centring or order fits far better."""
    for doubt in found.doubts:
        warnings.warn(doubt, stacklevel=1)
    if found.indices is None:
        return
    if len(found.rows) == 2 and b.dtype.kind != "c":
        warnings.warn(
            "the data was read as two real problems; if it is real and imaginary parts, "
            "put them in two columns and pass --re-im",
            stacklevel=1,
        )
    if options.indices and not options.one_based and found.indices.min() > 0:
        warnings.warn("if the indices count from 1, pass --one-based", stacklevel=1)
    shape, centered = found.op.signal_shape, options.centered
    trials = [(found.indices, not centered, _flip_advice(centered))]
    if options.mask and not found.is_spectrum and len(shape) > 1:
        mask = mask_of(shape, found.indices)
        order = "C" if options.order == "F" else "F"
        advice = f"the samples seem to need --order {order}"
        trials.append((listed(mask, order), centered, advice))
        trials.append(
            (listed(mask, order), not centered, f"{advice}, and {_flip_advice(centered)}")
        )
    for indices, centering, advice in trials:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            op = fourier_operator(options, shape, indices, centering)
            trial = recover(op, b, s, nonneg=options.nonneg, effort="fast").residual
        if trial < residual / 2:
            warnings.warn(
                f"{advice}: changing that takes the residual from {residual:.2g} to {trial:.2g}",
                stacklevel=1,
            )
            return


def _rounded_up(value: float) -> str:
    """To two digits, and with room for another run to end a little higher."""
    return f"{float(Context(2, ROUND_CEILING).create_decimal(1.01 * value)):g}"


def explain_poor_fit(options: Namespace, residual: float, misfit: float) -> str:
    """What to try, given the relative and the absolute residual that are to be accepted."""
    name, level = ("noise", residual) if options.misfit is None else ("misfit", misfit)
    if residual <= _CLOSE_FIT:
        noise = f"If noise explains that, --{name} {_rounded_up(level)} accepts it"
        noise += ", and a larger one gives fewer non-zeros" if options.sparsity is None else ""
    else:
        noise = f"For noisy data pass --{name}"
    return (
        f"the residual is {residual:.2g}. {noise}. Otherwise check --sparsity and the conventions, "
        "or try --effort thorough. The signal may also not be sparse: images and most spectra are "
        "only compressible, and `tlambda reconstruct` is for those"
    )
