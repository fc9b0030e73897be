"""Any number of sets, as two sets in the product space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks
from tlambda._loop.problem import starting_point
from tlambda._result import Result
from tlambda._sets.base import Set, real_points
from tlambda._sets.maps import Product
from tlambda._solver import solve
from tlambda._types import DType, Shape
from tlambda.kernels._address import Bound
from tlambda.kernels._wrappers import onto_diagonal


class _Diagonal(Set):
    """Stacks of equal points."""

    def _arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), {}

    def _bind(self, shape: Shape, dtype: DType) -> Bound:
        rows = real_points(shape, dtype)[0].reshape(shape[0], -1)
        return Bound(onto_diagonal, (rows, rows))


class _Product(Product):
    """Under the name, and with the state, that pickles of a callback's solver have."""

    def __getstate__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.members, self.tau), {}

    def __setstate__(self, state: tuple[tuple[Any, ...], dict[str, Any]]) -> None:
        self.members, self.tau = state[0]


def intersect(
    sets: Sequence[Any],
    x0: ArrayLike | None = None,
    *,
    iterate: ArrayLike | None = None,
    tau: float = 1.0,
    **options: Any,
) -> Result:
    """Find a point common to all `sets`, which may also be prox objects or functions.

    It runs `solve` on a stack with one copy of the point for each set: the sets act inside, and
    averaging outside. For convex sets that do not meet, T_λ with λ < 1 gives the point with the
    least sum of squared distances, and the result is not `feasible`.

    Parameters
    ----------
    x0
        A start in the original space.
    iterate
        Instead of `x0`, the `iterate` of an earlier result, to go on from there.
    tau, **options
        As for `solve`. A callback sees the stacked problem.

    Returns
    -------
    Result
        `x` is a point of the original space, within about `gap` of every set. `iterate` is the
        stack.
    """
    if not isinstance(sets, Sequence) or isinstance(sets, str):
        raise TypeError(f"sets must be a list of sets, not {_checks.described(sets)}")
    if not sets:
        raise ValueError("sets is empty")
    members = {f"sets[{i}]": member for i, member in enumerate(sets)}
    if iterate is not None:
        if x0 is not None:
            raise ValueError("give x0 or iterate, not both")
        stack = _checks.array("iterate", iterate)
        if stack.shape[:1] != (len(sets),):
            raise ValueError(f"iterate has shape {stack.shape}, but there are {len(sets)} sets")
        x0 = stack[0]
    start, shape, dtype = starting_point(members, x0)
    if iterate is None:
        stack = np.broadcast_to(0 if start is None else start, (len(sets), *shape))
    stack = stack.reshape(len(sets), *shape).astype(dtype)
    result = solve(
        _Diagonal(), _Product(members, _checks.number("tau", tau, ends="()")), stack, **options
    )
    result.x = result.x[0].reshape(shape if x0 is None else np.shape(x0)).copy()
    return result
