"""The sensitivities with which several channels see one signal."""

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._reconstruction.model import Model

_LEAST_SENSITIVITY = 1e-6  # of the largest; below it the maps are taken to see nothing


class Maps:
    """Channels × a signal, split into unit vectors at each entry and their lengths."""

    def __init__(self, name: str, given: ArrayLike, model: Model) -> None:
        maps = _checks.array(name, given)
        if maps.shape != model.view_shape:
            raise ValueError(
                f"{name} has shape {maps.shape}, but needs one map of shape {model.shape} for "
                f"each channel of b: shape {model.view_shape}"
                + (
                    ". Several sets of maps are not supported"
                    if maps.shape[1:] == model.view_shape
                    else ""
                )
            )
        if not maps.any():
            raise ValueError(f"{name} is all zeros: it sees nothing")
        scale = _scaling.power_of_two(maps)
        self.unit = np.asarray(maps / scale, model.view_dtype).reshape(-1, *model.shape)
        lengths = np.linalg.norm(self.unit, axis=0)
        seen = lengths > _LEAST_SENSITIVITY * lengths.max()
        inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=seen)
        self.unit *= inverse
        self.conjugate = self.unit.conj()
        self.inverse_lengths = inverse.astype(float) / scale
        self.typical_length = float(np.median(lengths[seen])) * scale
