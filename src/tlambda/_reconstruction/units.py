"""Each problem's own size. The first axis of an array runs over the problems."""

import numpy as np

from tlambda._types import Array, as_reals


def flat(problems: Array) -> Array:
    """One row of reals a problem, as a view."""
    return as_reals(problems.reshape(len(problems), -1))


def by_problem(values: Array, problems: Array) -> Array:
    """One value a problem, in the shape and the precision to multiply `problems` by."""
    return values.astype(problems.real.dtype).reshape(-1, *[1] * (problems.ndim - 1))


def row_norms(problems: Array) -> Array:
    """Entries must be near 1, so that squares are safe."""
    reals = flat(problems)
    return np.sqrt(np.vecdot(reals, reals), dtype=float)


def exponents(problems: Array) -> Array:
    """Of the power of two near the largest entry."""
    return np.asarray(np.frexp(np.abs(flat(problems)).max(axis=1))[1])


def times_power_of_two(problems: Array, powers: Array) -> Array:
    """In place, and exactly. Two factors, as one may be out of range."""
    reals = flat(problems)
    with np.errstate(over="ignore", invalid="ignore"):  # The status reports it.
        for part in (powers // 2, powers - powers // 2):
            reals *= np.ldexp(1.0, part).astype(reals.dtype)[:, None]
    return problems
