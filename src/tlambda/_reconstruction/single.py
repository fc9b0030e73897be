"""`reconstruct`: one compressible signal, or channels of one."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._batches import is_sequence_of_operators
from tlambda._machine import require_memory
from tlambda._operators.base import Operator
from tlambda._operators.matrix import as_operator
from tlambda._reconstruction.doubts import misfit_advice, warn_of_blind_spots
from tlambda._reconstruction.job import Job
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model, Settings
from tlambda._result import Result, Status
from tlambda._sets.wavelet import Wavelet
from tlambda._types import Array


class Reconstruction(Result):
    """A `Result` that also says how hard `x` was shrunk, and how well it fits the data.

    It has `converged` once the weight has settled and further steps move `x` by much less than
    the noise. That does not say that the signal is compressible in the basis.

    Attributes
    ----------
    weight
        The weight of the last step, in the units of `x`.
    residual
        ‖Mx − b‖/‖b‖, over all channels.
    """

    _shown = ("weight", "residual")

    def __init__(self, *, weight: float, residual: float, **common: Any) -> None:
        super().__init__(**common)
        self.weight, self.residual = weight, residual


def reconstruct(
    op: Any,
    b: ArrayLike,
    *,
    basis: Wavelet | None = None,
    maps: ArrayLike | None = None,
    weight: float | None = None,
    nonneg: bool = False,
    max_iter: int | None = None,
    keep_samples: bool = False,
    shape: int | tuple[int, ...] | None = None,
) -> Reconstruction:
    """Estimate a signal that is compressible, and not exactly sparse, from noisy measurements.

    It alternates between shrinkage and the measurements, while the weight falls from the signal's
    peak to a level that it takes from the data. Where the answer then misses much more of them than
    noise explains, there is a warning, and the status is `POOR_FIT`.

    Parameters
    ----------
    op
        A `PartialFourier`, a `NonuniformFourier`, a `Matrix`, or anything that `Matrix` takes.
    b
        The m measurements, or channels × m. Without `maps` the channels are signals that share one
        support, and `x` is channels × the signal's shape.
    basis
        `Wavelet()` for images and other piecewise smooth signals; None for spectra and other
        signals that are themselves mostly near zero.
    maps
        Channels × the signal's shape: channel c measures ``maps[c] * x``. They need not be
        normalised. Where all are zero, so is `x`.
    weight
        How hard to shrink, in the units of `x`; by default it follows the noise. For more or less
        smoothing, pass a multiple of the result's `weight`. With orthonormal rows and no basis,
        `x` minimises ½‖Mx − b‖² + weight·‖x‖₁.
    nonneg
        The signal is real and not negative.
    max_iter
        The most steps: by default 300 for a `PartialFourier` and 900 for other operators. Noisy
        data need some tens.
    keep_samples
        Put the measurements back at the end, noise and all, so that Mx = b. With `nonneg` that may
        leave small negative entries.
    shape
        The signal's shape, where a matrix measures a flattened image.
    """
    settings = Settings.checked(basis, weight, nonneg, max_iter, keep_samples, shape)
    if is_sequence_of_operators(op):
        raise TypeError(
            "op is a sequence of operators, but the channels of one problem must share one. "
            "reconstruct_batch takes an operator for each of several problems"
        )
    op, data = as_operator(op), _checks.array("b", b)
    job = checked_job(op, data, maps, settings)
    answer = {name: column[0] for name, column in job.solve().items()}
    if answer["status"] == Status.POOR_FIT:
        warnings.warn(misfit_advice(job.model, answer["residual"]), stacklevel=2)
    warn_of_blind_spots(op, job.model, data, stacklevel=2)
    return Reconstruction(
        x=answer["x"],
        iterate=job.in_callers_units(job.route.iterate).reshape(job.iterate_shape),
        status=Status(answer["status"]),
        iterations=int(answer["iterations"]),
        change=job.in_callers_units(np.array([job.route.change])).item(),
        gap=None,
        weight=float(answer["weight"]),
        residual=float(answer["residual"]),
    )


def checked_job(op: Operator, data: Array, maps: ArrayLike | None, settings: Settings) -> Job:
    m = op.n_measurements
    if data.shape == getattr(op, "_data_shape", None):  # A stack of planes is one vector.
        data = data.reshape(-1)
    if data.ndim not in (1, 2) or data.shape[-1] != m:
        raise ValueError(
            f"b has shape {data.shape}, but the operator takes {m} measurements: "
            f"shape ({m},), or (channels, {m})"
        )
    given = None if maps is None else _checks.array("maps", maps)
    maps_dtype = None if given is None else given.dtype
    model = Model.checked(op, settings, data.shape[:-1], data.dtype, maps_dtype)
    require_memory(model.working_bytes, f"reconstructing shape {model.view_shape}")
    return Job(op, model, None if given is None else Maps("maps", given, model), data[None])
