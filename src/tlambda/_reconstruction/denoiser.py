"""The outer operator of T_λ: shrinkage of the signal behind a stack of views."""

import numpy as np

from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._sets.shrinkage import bind_shrinkage
from tlambda._types import Array


class Denoiser:
    """v ↦ shrink(v), or with unit maps S, v ↦ S·shrink(S*v).

    Wavelet details get the garrote, which keeps edges at their height. Without a basis it would
    pick among similar columns too early, so there the threshold is soft.

    Attributes
    ----------
    thresholds
        One a problem, for the caller to set.
    signals
        What the last call made of the views.
    """

    def __init__(self, model: Model, maps: Maps | None, problems: int) -> None:
        self._maps, self._nonneg = maps, model.settings.nonneg
        basis, channels = model.settings.basis, model.channels if maps is None else 1
        self._has_basis = basis is not None
        shape = (problems, channels, *model.shape)
        self._shrink = bind_shrinkage(basis, shape, model.dtype, garrote=self._has_basis)
        self.thresholds = np.zeros(problems)
        self.signals: Array
        if maps is not None:
            self._combined, self._shrunk = np.empty((2, *shape), model.dtype)

    def combined(self, views: Array, scratch: Array) -> Array:
        """S*v, or without maps `views` itself."""
        if self._maps is None:
            return views
        combined = self._combined[: len(views)]
        weighted = np.multiply(self._maps.conjugate, views, out=scratch)
        terms = weighted if combined.dtype.kind == "c" else weighted.real
        return np.sum(terms, axis=1, keepdims=True, out=combined)

    def __call__(self, views: Array, out: Array) -> None:
        noisy = self.combined(views, out)
        self.signals = signals = out if self._maps is None else self._shrunk[: len(views)]
        if self._nonneg and not self._has_basis:  # First, so that no negative part adds to a norm.
            noisy = np.maximum(noisy, 0, out=signals)
        self._shrink(noisy, self.thresholds, signals)
        if self._nonneg and self._has_basis:
            np.maximum(signals, 0, out=signals)
        if self._maps is not None:
            np.multiply(self._maps.unit, signals, out=out)
