"""Conjugate gradients that outlive their linear system.

ADMM solves (A*A + μR)x = A*b + μ·target anew at each step, and can afford one product for it. So
the last few directions are kept with their products, and each step minimises over all of them.
"""

import numpy as np

from tlambda._operators import fftw
from tlambda._reconstruction.penalties import Details, Entries
from tlambda._reconstruction.system import System
from tlambda._reconstruction.units import by_problem, flat, row_norms
from tlambda._scratch import aligned_zeros
from tlambda._types import Array, DType, Shape, as_reals, complex_dtype, real_dtype

KEPT_DIRECTIONS = 8
_RIDGE = 100  # times the rounding of the inner products, for directions that nearly repeat
# Of the mean diagonal of A*A. With a smaller μ, nothing would move where A is blind. So μ stays
# here, and the data count more instead, by adding back what was missed (Bregman's iteration).
_LEAST_STIFFNESS, _LEAST_WITHOUT_A_BASIS = 0.8, 0.4


class Descent:
    """The prox of the data, which moves `x` in place. R is the penalty's W*W."""

    def __init__(self, system: System, data: Array, x: Array, penalty: Details | Entries) -> None:
        self.system, self.data, self.x, self._penalty = system, data, x, penalty
        least = _LEAST_STIFFNESS if isinstance(penalty, Details) else _LEAST_WITHOUT_A_BASIS
        self._least = least * system.density
        self._preconditioner, self._directions = Convolution(x.shape, x.dtype), Directions(flat(x))
        self._gradient, self._added_back = np.zeros((2, *x.shape), x.dtype)  # A*(b − Ax), summed
        self._stiffness, self._kept_share = np.zeros((2, len(x)))  # μ, and the wanted one over it
        self.move = np.zeros(0)

    def restart(self, withheld: Array) -> None:
        """Fit all samples but these from now on. Call it before the first step."""
        system, x = self.system, self.x
        system.withhold(withheld)
        misfit = self.data - (system.forward(x) if x.any() else 0)
        self._gradient[...] = system.adjoint(system.without_withheld(misfit))
        self._directions.forget()
        self._add_direction(np.ones_like(x))  # which entries of one sign see most of all

    def stiffen(self, wanted: Array) -> None:
        stiffness = np.maximum(wanted, self._least)
        self._kept_share = wanted / stiffness
        if not np.array_equal(stiffness, self._stiffness):
            self._stiffness = stiffness
            penalty = by_problem(stiffness, self.x) * self._penalty.spectrum
            self._preconditioner.divide_by(self.system.spectrum + penalty)

    def step(self, pull: Array) -> None:
        """One product towards the x at which the gradient and μ·`pull` cancel. Changes `pull`."""
        kept, stiffness = self._directions, self._stiffness
        self._added_back += self._gradient
        self._added_back *= by_problem(1 - self._kept_share, pull)
        pull *= by_problem(stiffness, pull)
        pull += self._added_back
        pull += self._gradient
        residuals = flat(pull)
        strides = kept.strides(residuals, stiffness)
        left = residuals - kept.move_by_data(strides)
        left -= kept.move_by_penalty(strides * by_problem(stiffness, strides))
        self._add_direction(self._preconditioner(left.view(pull.dtype).reshape(pull.shape)))
        strides = kept.strides(residuals, stiffness)
        self.move = kept.move(strides)
        flat(self.x)[...] += self.move
        flat(self._gradient)[...] -= kept.move_by_data(strides)

    def _add_direction(self, direction: Array) -> None:
        sizes, reals = row_norms(direction), flat(direction)
        reals *= by_problem(1 / np.where(sizes > 0, sizes, 1), reals)
        by_data, by_penalty = self.system.normal(direction), self._penalty.normal(direction)
        self._directions.add(reals, flat(by_data), flat(by_penalty))

    def settled_share(self) -> Array:
        """The share of the misfit that will be left once enough has been added back."""
        settled = row_norms(self._added_back + self._gradient) * self._kept_share
        return np.asarray(np.fmin(settled / row_norms(self._gradient), 1))

    def state(self) -> list[Array]:
        """All that a step starts from, with one problem a row."""
        return [self.x, self._gradient, self._added_back]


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

    def forget(self) -> None:
        self._added = 0

    def add(self, direction: Array, by_data: Array, by_penalty: Array) -> None:
        """The first stays for good, and the others take turns."""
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
