"""An operator without orthonormal rows, and its maps, as conjugate gradients see them.

Signals are problems × channels × a signal, with one channel if there are maps. Data are problems ×
channels × m. A is the operator over its `gain`, which brings its typical singular value to 1.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from tlambda import _scaling
from tlambda._operators.base import Operator
from tlambda._operators.matrix import Matrix
from tlambda._operators.nonuniform import NonuniformFourier, Nufft
from tlambda._operators.toeplitz import Toeplitz
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model
from tlambda._types import Array, DType, as_reals, complex_dtype, real_dtype

_PROBES = 8
_ADJOINT_SLACK = 0.05  # A back-projector that interpolates in its own way stays within this.
_NUFFT_TOLERANCE = 1e-6
_LONGEST_IN_SINGLE_PRECISION = 512  # axis, whose phases are then good to 1e-4
_UNEVEN_ROWS = 2.7  # the mean square of their powers, over the squared mean
_ROW_PROBES, _WEAK_POWER = 32, 0.001  # The rows that hold this share of it are left as they are.
_ILL_CONDITIONED = 2.5  # unevenness; random patterns have 1 + m/n
_OUTLIER = 4  # times the strongest other frequency


class System:
    """What is known of A from its products with a few random vectors, and those products.

    Attributes
    ----------
    spectrum
        The convolution that is nearest to A*A: a blur's transfer function, the density of spokes.
    density
        Its mean, which is that of the diagonal of A*A.
    row_weights
        A has them as factors, and the data need them too.
    """

    row_weights: Array | float = 1.0

    def __init__(self, op: Operator, model: Model, maps: Maps | None) -> None:
        self._op, self._model, self._maps, self.gain = op, model, maps, 1.0
        self._withheld = np.empty(0, int)
        # With maps, each channel's part of a back-projection serves as a probe.
        views, rng = 1 if maps is None else model.channels, np.random.default_rng(0)
        count = max(2, math.ceil(_PROBES / views))
        signs = rng.choice(np.array([-1, 1], model.data_dtype), (count, views, op.n_measurements))
        if op._dtype.kind == "c" and model.dtype.kind != "c":
            signs *= rng.choice(np.array([1, 1j]), signs.shape)
        probes = self._as_signals(self._adjoint_by_channel(signs))
        self.gain = _scaling.power_of_two(probes)
        probes /= self.gain
        self._probe = probes[:1].sum(axis=1, keepdims=True)
        self._check_adjoint(signs[:1], self._probe)
        spectrum, density = _spectrum(probes)
        typical = density * max(1, spectrum.size / op.n_measurements)
        self.gain *= math.sqrt(typical)
        self.spectrum, self.density = spectrum / typical, density / typical

    def _check_adjoint(self, signs: Array, probe: Array) -> None:
        """`probe` is A*signs."""

    @functools.cached_property
    def coverage(self) -> float:
        """The equations for each unknown, where weak ones count less: tr(A*A)²/(n·tr((A*A)²))."""
        probe = self._probe - self._probe.mean()
        response = _scaling.norm(self.forward(probe))
        return self.density * (_scaling.norm(probe) / response) ** 2 if response else 1.0

    @property
    def unevenness(self) -> float:
        """The mean square of A*A's non-zero eigenvalues, over their squared mean."""
        return min(1, self._op.n_measurements / self.spectrum.size) / self.coverage

    @functools.cached_property
    def is_ill_conditioned(self) -> bool:
        """In a way that no convolution explains."""
        explained = (self.spectrum.flat[1:] / self.density) ** 2
        return bool(explained.size and self.unevenness > _ILL_CONDITIONED * explained.mean())

    def withhold(self, samples: Array) -> None:
        """Leave these out of `normal` from now on."""
        self._withheld = samples

    def forward(self, signals: Array) -> Array:
        views = signals if self._maps is None else self._maps.unit * signals
        data = self._forward(views.reshape(-1, math.prod(self._model.shape)))
        return np.asarray(data / self.gain, self._model.data_dtype).reshape(*views.shape[:2], -1)

    def measure(self, signals: Array) -> Array:
        """As `forward`, but without the row weights."""
        return self.forward(signals) / self.row_weights

    def adjoint(self, data: Array) -> Array:
        views = self._adjoint_by_channel(data)
        if self._maps is not None:
            views = views.sum(axis=1, keepdims=True)
        return self._as_signals(views / self.gain)

    def _adjoint_by_channel(self, data: Array) -> Array:
        views = self._adjoint(data.reshape(-1, data.shape[2]))
        views = views.reshape(*data.shape[:2], *self._model.shape)
        return views if self._maps is None else self._maps.conjugate * views

    def normal(self, signals: Array) -> Array:
        """A*A, for the samples that are not withheld."""
        return self.adjoint(self.without_withheld(self.forward(signals)))

    def without_withheld(self, data: Array) -> Array:
        """In place."""
        data[..., self._withheld] = 0
        return data

    def _as_signals(self, values: Array) -> Array:
        dtype = self._model.dtype
        return np.ascontiguousarray(values if dtype.kind == "c" else values.real, dtype)

    def _forward(self, views: Array) -> Array:
        """The operator's own products, with one flat view a row."""
        return np.array([*map(self._op._forward, views.reshape(-1, *self._op.signal_shape))])

    def _adjoint(self, data: Array) -> Array:
        return np.array([*map(self._op._adjoint, data)])


class _MatrixSystem(System):
    def __init__(self, op: Matrix, model: Model, maps: Maps | None, balances: bool) -> None:
        self._products, self._is_complex = op._products, op._dtype.kind == "c"
        if balances:
            self._balance(op.signal_shape[0], real_dtype(model.dtype))
        super().__init__(op, model, maps)

    def _balance(self, size: int, dtype: DType) -> None:
        """No convolution makes up for rows of very different size, so the strongest are lowered.

        The weakest keep their share, or their noise would be blown up.
        """
        rng = np.random.default_rng(1)

        def powers(count: int) -> Array:
            responses = np.abs(
                self._forward(rng.standard_normal((count, size), dtype)), dtype=float
            )
            return np.asarray(np.mean((responses / _scaling.power_of_two(responses)) ** 2, axis=0))

        def is_uneven(power: Array, by_chance: float) -> bool:
            return bool(np.mean(power**2) > by_chance * _UNEVEN_ROWS * np.mean(power) ** 2)

        if is_uneven(powers(1), by_chance=3) and is_uneven(power := powers(_ROW_PROBES), 1):
            rising = np.sort(power)
            level = rising[np.searchsorted(np.cumsum(rising), _WEAK_POWER * rising.sum())]
            self.row_weights = np.sqrt(level / np.maximum(power, level)).astype(dtype)

    def _check_adjoint(self, signs: Array, probe: Array) -> None:
        if not self._products.is_operator:
            return
        there, back = float(np.vdot(signs, self.forward(probe)).real), _scaling.norm(probe) ** 2
        if back == 0:
            raise ValueError("op's rmatvec returns zeros for a random vector, so it sees nothing")
        if abs(there - back) > _ADJOINT_SLACK * back:
            raise ValueError(
                "op's rmatvec is not the adjoint of its matvec: for a random y and x = rmatvec(y), "
                f"⟨matvec(x), y⟩ is {there / back:.3g} times ⟨x, x⟩, and must equal it. "
                "Check its scale, its conjugate and the flip of a kernel; an inverse will not do"
            )

    def _forward(self, views: Array) -> Array:
        return self._each(self._products.forward, views) * self.row_weights

    def _adjoint(self, data: Array) -> Array:
        return self._each(self._products.adjoint, data * self.row_weights)

    def _each(self, product: Callable[[Array], Array], rows: Array) -> Array:
        if self._products.is_operator:
            return np.array([*map(product, rows)])
        if self._is_complex or rows.dtype.kind != "c":
            return product(rows.T).T
        # Or NumPy would make a complex copy of the matrix each time.
        parts = np.ascontiguousarray(product(as_reals(np.ascontiguousarray(rows.T))))
        return parts.view(rows.dtype).T


class _NonuniformSystem(System):
    _op: NonuniformFourier

    def __init__(self, op: NonuniformFourier, model: Model, maps: Maps | None) -> None:
        self._toeplitz = Toeplitz(op.signal_shape)
        is_short = max(op.signal_shape) <= _LONGEST_IN_SINGLE_PRECISION
        dtype = complex_dtype(model.dtype) if is_short else np.dtype(complex)
        self._nufft = Nufft(op._angles, op.signal_shape, dtype, _NUFFT_TOLERANCE, op._gain)
        self._transfer: Array | None = None
        super().__init__(op, model, maps)

    def withhold(self, samples: Array) -> None:
        super().withhold(samples)
        self._transfer = None

    def _forward(self, views: Array) -> Array:
        return np.array([*map(self._nufft.matvec, views)])

    def _adjoint(self, data: Array) -> Array:
        return np.array([*map(self._nufft.rmatvec, data)])

    def normal(self, signals: Array) -> Array:
        if self._transfer is None:
            angles = np.delete(self._op._angles, self._withheld, axis=0)
            self._transfer = self._toeplitz.transfer(angles, self._op._gain / self.gain)
        shape, maps = self._op.signal_shape, self._maps
        stack = signals.reshape(-1, *shape).astype(np.complex64)
        out = np.zeros_like(stack)
        for x, total in zip(stack, out, strict=True):
            if maps is None:
                total += self._toeplitz.convolve(x, 1.0, self._transfer)
                continue
            for unit, conjugate in zip(*self._narrow_maps, strict=True):
                total += conjugate * self._toeplitz.convolve(x, unit, self._transfer)
        return self._as_signals(out.reshape(signals.shape))

    @functools.cached_property
    def _narrow_maps(self) -> tuple[Array, Array]:
        assert self._maps is not None
        unit = self._maps.unit.astype(np.complex64, copy=False).reshape(-1, *self._op.signal_shape)
        return unit, unit.conj()


def _spectrum(probes: Array) -> tuple[Array, float]:
    """The probes' mean power at each frequency and its neighbours; and its mean over all.

    The zero frequency stands apart: with entries of one sign, it may dwarf all others.
    """
    power = np.zeros(probes.shape[2:])
    for part in probes.reshape(-1, *power.shape):
        power += np.abs(np.fft.fftn(part, norm="ortho")) ** 2 / len(probes)
    at_zero = power.flat[0]
    if 0 < _OUTLIER * (others := power.flat[1:].max(initial=0)) < at_zero:
        power.flat[0] = others
    for axis in range(power.ndim):
        power = (np.roll(power, 1, axis) + power + np.roll(power, -1, axis)) / 3
    density = float(power.mean())
    power.flat[0] = max(at_zero, power.flat[0], 1e-3 * density)
    return power, density or 1.0


def system_of(op: Operator, model: Model, maps: Maps | None, *, balances: bool = True) -> System:
    if isinstance(op, NonuniformFourier):
        return _NonuniformSystem(op, model, maps)
    if isinstance(op, Matrix):
        return _MatrixSystem(op, model, maps, balances)
    return System(op, model, maps)
