"""Conjugate gradients that outlive their linear system.

ADMM solves (A*A + μR)x = A*b + μ·target anew at each step, and can afford one product for it. So
the last few directions are kept with their products, and each step minimises over all of them.
"""

import numpy as np

from tlambda._operators import fftw
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, Shape, as_reals, complex_dtype, real_dtype

KEPT_DIRECTIONS = 8
_RIDGE = 100  # times the rounding of the inner products, for directions that nearly repeat


class Convolution:
    """Divides signals' spectra, as a preconditioner."""

    def __init__(self, shape: Shape, dtype: DType) -> None:
        self._width = shape[-1] if dtype.kind == "c" else shape[-1] // 2 + 1
        self._signals = aligned_zeros(shape, dtype)
        self._spectra = aligned_zeros((*shape[:-1], self._width), complex_dtype(dtype))
        axes = tuple(range(2, len(shape)))
        self._forward = fftw.plan(self._signals, self._spectra, axes, inverse=False)
        self._backward = fftw.plan(self._spectra, self._signals, axes, inverse=True)
        self._factors = np.ones(1)

    def divide_by(self, spectra: Array) -> None:
        """One for each problem, with an axis for its channels."""
        factors = (1 / spectra[..., : self._width]).astype(real_dtype(self._signals.dtype))
        self._factors = factors.repeat(2, axis=-1)

    def __call__(self, signals: Array) -> Array:
        """Up to a factor, and as scratch."""
        self._signals[...] = signals
        self._forward()
        reals = as_reals(self._spectra)
        reals *= self._factors
        self._backward()
        return self._signals


class Directions:
    """For each problem, directions y of norm 1, with A*Ay and Ry, all as flat reals.

    Inner products are real, so an operator need only be linear over the reals.
    """

    def __init__(self, like: Array) -> None:
        (problems, size), dtype = like.shape, like.dtype
        self._kept = np.zeros((3, problems, KEPT_DIRECTIONS, size), dtype)
        self._grams = np.zeros((2, problems, KEPT_DIRECTIONS, KEPT_DIRECTIONS))
        self._ridge, self._added = _RIDGE * float(np.finfo(dtype).eps), 0

    def forget(self, *, first_too: bool) -> None:
        """Otherwise the first direction stays for good."""
        self._added = 0 if first_too else 1

    def add(self, direction: Array, by_data: Array, by_penalty: Array) -> None:
        slot = self._added and 1 + (self._added - 1) % (KEPT_DIRECTIONS - 1)
        self._added += 1
        for kept, new in zip(self._kept, (direction, by_data, by_penalty), strict=True):
            kept[:, slot] = new
        for gram, product in zip(self._grams, (by_data, by_penalty), strict=True):
            gram[:, slot, : self._added] = gram[:, : self._added, slot] = self.shares(product)

    def shares(self, vectors: Array) -> Array:
        """The inner products with the directions."""
        return np.asarray(np.vecdot(self._kept[0, :, : self._added], vectors[:, None]))

    def strides(self, residuals: Array, stiffness: Array) -> Array:
        """Along each direction, to the minimum over all of them."""
        by_data, by_penalty = self._grams[:, :, : self._added, : self._added]
        gram = by_data + stiffness[:, None, None] * by_penalty
        diagonal = np.einsum("pii->pi", gram)
        diagonal += self._ridge * np.abs(diagonal) + (diagonal == 0)
        strides = np.linalg.solve(gram, self.shares(residuals)[..., None])
        return np.asarray(strides.swapaxes(1, 2), residuals.dtype)

    def move(self, strides: Array) -> Array:
        return np.asarray(strides @ self._kept[0, :, : self._added])[:, 0]

    def move_by_data(self, strides: Array) -> Array:
        return np.asarray(strides @ self._kept[1, :, : self._added])[:, 0]

    def move_by_penalty(self, strides: Array) -> Array:
        return np.asarray(strides @ self._kept[2, :, : self._added])[:, 0]
