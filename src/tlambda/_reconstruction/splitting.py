"""ADMM for ½‖Ax − b‖² + weight·‖Wx‖, on a stack of problems. A step is

    d ← shrink(Wx + u, t);    u ← u + Wx − d;    x ← (A*A + μW*W)⁻¹(A*b + μW*(d − u))

with μ = weight/t. The last part is the prox of the data, by `descent`.
"""

import numpy as np

from tlambda._reconstruction.descent import Convolution, Directions
from tlambda._reconstruction.model import Model
from tlambda._reconstruction.penalties import Details, Entries
from tlambda._reconstruction.system import System
from tlambda._reconstruction.units import flat, row_norms
from tlambda._types import Array

# Of the mean diagonal of A*A. With a smaller μ, nothing would move where A is blind. So μ stays
# here, and the data count more instead, by adding back what was missed (Bregman's iteration).
_LEAST_STIFFNESS, _LEAST_WITHOUT_A_BASIS = 0.8, 0.4
_SIGN_STIFFNESS = 0.05  # of the split for `nonneg`, beside that of the details
_FIRST_STIFFNESS, _FIRST_STEPS = 2.0, 3


class Splitting:
    """The state of the iteration, whose weights the caller chooses.

    Attributes
    ----------
    x
        The iterate, which fits the data. Ask for `answer()`.
    thresholds, sharpness
        One a problem, for the caller to set. See `relax_details` for the second.
    """

    def __init__(self, system: System, model: Model, data: Array) -> None:
        self._system, self._data, settings = system, data, model.settings
        shape = (len(data), 1 if model.has_maps else model.channels, *model.shape)
        self.x, self._added_back = np.zeros((2, *shape), model.dtype)
        self._details = settings.basis and Details(settings.basis, shape, model.dtype)
        has_entries = settings.nonneg or settings.basis is None
        self._entries = Entries(shape, model.dtype, settings.nonneg) if has_entries else None
        self._entry_share = _SIGN_STIFFNESS * has_entries if self._details else 1.0
        self._penalty = self._entry_share + (self._details.spectrum() if self._details else 0)
        self._preconditioner = Convolution(shape, model.dtype)
        self._directions = Directions(flat(self.x))
        self.thresholds, self.sharpness = np.zeros((2, len(data)))
        self._stiffness, self._kept_share = np.zeros((2, len(data)))  # μ, and weight/(t·μ)
        self._move = np.zeros(0)
        self.gradient = system.adjoint(system.without_withheld(data.copy()))  # A*(b − Ax)
        self._start_directions()

    def start_smooth(self) -> None:
        """From a rough fit whose details are small."""
        assert self._details
        self._set_stiffness(np.full(len(self.x), _FIRST_STIFFNESS * self._system.density))
        for _ in range(_FIRST_STEPS):
            self._descend(-self._per_problem(self._stiffness) * self._details.normal(self.x))
        self._details.start_at(self.x)
        if self._entries:
            self._entries.start_at(self.x)

    def advance(self, weights: Array, steps: int) -> None:
        wanted = weights / self.thresholds
        least = _LEAST_STIFFNESS if self._details else _LEAST_WITHOUT_A_BASIS
        self._set_stiffness(np.maximum(wanted, least * self._system.density))
        self._kept_share = wanted / self._stiffness
        stiffness, memory = map(self._per_problem, (self._stiffness, 1 - self._kept_share))
        for _ in range(steps):
            self._added_back += self.gradient
            self._added_back *= memory
            pull = self._pull()
            pull *= stiffness
            pull += self._added_back
            self._descend(pull)

    @property
    def change(self) -> float:
        """‖x⁺ − x‖ of the last step."""
        return float(np.linalg.norm(self._move))

    def settled_share(self) -> Array:
        """The share of the misfit that will be left once enough has been added back."""
        settled = row_norms(self._added_back + self.gradient) * self._kept_share
        return np.asarray(np.fmin(settled / row_norms(self.gradient), 1))

    def _pull(self) -> Array:
        if not self._details:
            assert self._entries
            return self._entries.relax(self.x, self.thresholds)
        pull = self._details.relax(self.x, self.thresholds, self.sharpness)
        if self._entries:
            pull += self._entry_share * self._entries.relax(self.x, np.zeros(len(pull)))
        return pull

    def _set_stiffness(self, stiffness: Array) -> None:
        if not np.array_equal(stiffness, self._stiffness):
            self._stiffness = stiffness
            penalty = self._per_problem(stiffness) * self._penalty
            self._preconditioner.divide_by(self._system.spectrum + penalty)

    def _per_problem(self, values: Array) -> Array:
        return values.astype(flat(self.x).dtype).reshape(-1, *[1] * (self.x.ndim - 1))

    def _descend(self, pull: Array) -> None:
        """One product towards the x at which `gradient` and `pull` cancel."""
        kept, stiffness = self._directions, self._stiffness
        pull += self.gradient
        residuals = flat(pull)
        strides = kept.strides(residuals, stiffness)
        left = residuals - kept.move_by_data(strides)
        left -= kept.move_by_penalty(strides * stiffness.astype(left.dtype)[:, None, None])
        self._add_direction(self._preconditioner(left.view(pull.dtype).reshape(pull.shape)))
        strides = kept.strides(residuals, stiffness)
        self._move = kept.move(strides)
        flat(self.x)[...] += self._move
        flat(self.gradient)[...] -= kept.move_by_data(strides)

    def _add_direction(self, direction: Array) -> None:
        sizes = row_norms(direction)
        flat(direction)[...] *= (1 / np.where(sizes > 0, sizes, 1)).astype(flat(direction).dtype)[
            :, None
        ]
        by_penalty = self._details.normal(direction) if self._details else direction
        if self._details and self._entries:
            by_penalty += self._entry_share * direction
        self._directions.add(
            flat(direction), flat(self._system.normal(direction)), flat(by_penalty)
        )

    def _start_directions(self) -> None:
        """With a constant: which an operator with entries of one sign sees most of all."""
        self._directions.forget(first_too=True)
        self._add_direction(np.ones_like(self.x))

    def answer(self) -> Array:
        """A copy of the signals, with the zeros and the signs that the penalties ask for."""
        if not self._entries:
            return self.x.copy()
        return np.maximum(self.x, 0) if self._details else self._entries.shrunk.copy()

    def state(self) -> list[Array]:
        """All that a step starts from, as views with one problem a row."""
        terms = (term.state.swapaxes(0, 1) for term in (self._details, self._entries) if term)
        return [self.x, self.gradient, self._added_back, self.sharpness, *terms]

    def forget_directions(self) -> None:
        self._directions.forget(first_too=False)

    def take_all_samples(self) -> None:
        self._system.withhold(np.empty(0, int))
        self.gradient[...] = self._system.adjoint(self._data - self._system.forward(self.x))
        self._start_directions()
