"""The terms in Wx that ADMM splits off. Signals are problems × channels × a signal.

Each keeps one array that stands for the split variable d and its scaled dual u. `relax` moves both,
and returns the pull W*(d − u − Wx) on the signals. `normal` is W*W, and `spectrum` is that of W*W,
were it to wrap around.
"""

import functools
import math

import numpy as np

from tlambda._reconstruction.edges import Strength, filter_entries, filter_shares
from tlambda._reconstruction.model import Model
from tlambda._sets.shrinkage import bind_shrinkage
from tlambda._sets.wavelet import long_axes
from tlambda._types import Array, as_reals, real_dtype
from tlambda.kernels._details import merge_axis, relax_details, split_axis

RELAXATION = 1.7
COARSER_LEVEL = 0.25  # Its details count this much of those of the level before.
ENTRY_SHARE = 0.3  # of the stiffness, where the entries are split off beside the details
# Of the details' threshold. Maps mean little in the air around a body, so that is emptied.
_THRESHOLD_WITH_MAPS = 0.15
_TILE = 512  # reals


class Entries:
    """W is the identity. With thresholds of zero, it only keeps the signals from being negative."""

    spectrum = 1.0

    def __init__(self, model: Model, problems: int) -> None:
        shape, self._nonneg = (problems, *model.signals_shape), model.settings.nonneg
        self._shrink = bind_shrinkage(None, shape, model.dtype, garrote=False)
        self.state, self.shrunk = np.zeros((2, *shape), model.dtype)

    def start_at(self, x: Array) -> None:
        """d = x and u = 0."""
        np.multiply(x, 1 - RELAXATION, out=self.state)

    def relax(self, x: Array, thresholds: Array) -> Array:
        y = RELAXATION * x + self.state
        self._shrink(np.maximum(y, 0) if self._nonneg else y, thresholds, self.shrunk)
        np.subtract(y, RELAXATION * self.shrunk, out=self.state)
        return 2 * self.shrunk - y - x

    def normal(self, x: Array) -> Array:
        return x


class Details:
    """W gives a wavelet's undecimated details, and the filter of `edges` shrinks each level."""

    def __init__(self, model: Model, problems: int) -> None:
        assert model.settings.basis
        self._model, self._shape = model, (problems, *model.signals_shape)
        self._axes, self._paired = long_axes(model.shape), model.dtype.kind == "c"
        self._bank = model.settings.basis._bank().astype(real_dtype(model.dtype))
        zeros = functools.partial(np.zeros, dtype=self._bank.dtype)
        reals = *self._shape[:2], math.prod(self._axes) * (1 + self._paired)
        # Each axis doubles the bands, of which the first is the approximation.
        self._partial = [zeros((2**k, *reals)) for k in range(1, len(self._axes))]
        self._bands: Array = zeros((model.levels, 2 ** len(self._axes), *reals))
        self._states = np.zeros_like(self._bands[:, 1:])
        self._layout, self._dual = (
            filter_entries(len(self._axes)),
            zeros((len(self._states[0]), _TILE)),
        )
        self._filters: list[Array] = []
        has_entries = model.settings.nonneg or model.has_maps
        self._entries = Entries(model, problems) if has_entries else None
        self.spectrum = self._spectrum() + ENTRY_SHARE * has_entries

    def _passes(self, x: Array, level: int) -> list[tuple[Array, Array, int, int, Array, Array]]:
        """The kernels' arguments for each axis of a level."""
        source = self._bands[level - 1, 0] if level else as_reals(x)
        stages, passes = [source, *self._partial, self._bands[level]], []
        for axis, length in enumerate(self._axes):
            stride = math.prod(self._axes[axis + 1 :]) * (1 + self._paired)
            low, high = stages[axis + 1].reshape(2, -1, length * stride)
            passes.append(
                (stages[axis].reshape(low.shape), self._bank, 1 << level, stride, low, high)
            )
        return passes

    def _analyse(self, x: Array) -> None:
        for level in range(len(self._bands)):
            for arguments in self._passes(x, level):
                split_axis(*arguments)

    def _synthesised(self) -> Array:
        out = np.empty(self._shape, self._model.dtype)
        self._bands[-1, 0] = 0
        for level in reversed(range(len(self._bands))):
            for arguments in reversed(self._passes(out, level)):
                merge_axis(*arguments)
            if level:
                self._bands[level - 1, 0] *= COARSER_LEVEL
        return out

    def start_at(self, x: Array) -> None:
        """d = Wx and u = 0."""
        self._analyse(x)
        np.multiply(self._bands[:, 1:], 1 - RELAXATION, out=self._states)
        if self._entries:
            self._entries.start_at(x)

    def state(self) -> list[Array]:
        """Views with one problem a row."""
        return [self._states.swapaxes(0, 2), *([self._entries.state] if self._entries else [])]

    def relax(self, x: Array, strength: Strength, *, reweighs: bool) -> Array:
        """If it `reweighs`, the filters are first made anew from `x`."""
        self._analyse(x)
        if reweighs:
            self._filters = [
                filter_shares(bands[1:], self._axes, strength) for bands in self._bands
            ]
        for bands, state, shares in zip(self._bands, self._states, self._filters, strict=True):
            relax_details(bands[1:], state, self._layout, shares, RELAXATION, self._dual)
        pull = self._synthesised()
        if self._entries:
            share = _THRESHOLD_WITH_MAPS * self._model.has_maps / ENTRY_SHARE
            thresholds = share * strength.thresholds * strength.contrast
            pull += ENTRY_SHARE * self._entries.relax(x, thresholds)
        return pull

    def normal(self, x: Array) -> Array:
        self._analyse(x)
        return self._synthesised() + ENTRY_SHARE * x if self._entries else self._synthesised()

    def _spectrum(self) -> Array:
        total, passed = np.zeros(self._axes), np.ones(self._axes)
        for level in range(len(self._bands)):
            turns = (np.exp(2j * np.pi * 2**level * np.fft.fftfreq(n)) for n in self._axes)
            gains = (np.abs(np.polyval(self._bank[0], z)) ** 2 for z in turns)
            low = passed * math.prod(np.ix_(*gains))
            total, passed = total + COARSER_LEVEL**level * (passed - low), low
        return np.maximum(total, 0).reshape(self._model.shape)
