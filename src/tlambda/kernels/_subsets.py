"""The regressors' ways through the steps of `_stepwise`, on a fit that Python keeps."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._basis import Atoms, Basis, clear, list_atoms, remove
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._stepwise import NONE, Rules, add, grow, most_steps, polish, seed


@helper
def _most_correlated(basis: Basis, emphasis: Array, rules: Rules) -> int:
    """Plain OMP's choice. Rounding decides no tie: the first atom wins it."""
    now, best, found = basis.fit[0], 0.0, NONE
    noise = rules.least_product * max(now.energy, now.squares)
    for j in range(emphasis.size):
        c, d = max(basis.c[j], 0.0) if rules.nonneg else basis.c[j], basis.d[j]
        is_ahead = c * c * emphasis[j] > best and rules.least_distance < d < np.inf
        if is_ahead and c * c > max(noise, rules.least_gain * d):
            best, found = c * c * emphasis[j] * (1 + 1e-10), j
    return found


@kernel
def advance(
    atoms: Atoms,
    basis: Basis,
    z: Array,
    at: Array,
    limit: int,
    enough: float,
    emphasis: Array,
    sweeps: float,
    rules: Rules,
) -> None:
    """Start afresh if z is given; add the atoms `at`; grow; and polish if there are `sweeps`.

    With an `emphasis` on each atom's squared correlation, growth is plain OMP's.
    """
    now = basis.fit[0]
    if z.size:
        clear(atoms, basis, z)
    seed(atoms, basis, at, limit, rules)
    if emphasis.size == 0:
        grow(atoms, basis, limit, enough, rules)
    steps = most_steps(limit) if emphasis.size else 0
    while steps and now.count < limit and now.misfit > enough:
        j = _most_correlated(basis, emphasis, rules)
        if j == NONE:
            break
        steps -= add(atoms, basis, j, rules, rules.nonneg)
    if sweeps:
        polish(atoms, basis, limit, sweeps, rules)


@kernel
def try_all(atoms: Atoms, basis: Basis, z: Array, size: int, best: Array, rules: Rules) -> int:
    """Write the best subset of the first `size` atoms that fits in `best`, and return its length.

    Depth first, so that an atom's slot is its depth. For a non-negative fit, only subsets whose
    plain fit is that count: the best of all is one of them.
    """
    now, j, least, count = basis.fit[0], 0, np.inf, 0
    clear(atoms, basis, z)
    while j < size or now.count:
        if j == size or now.count == best.size:
            j = basis.at[now.count - 1] + 1
            remove(basis, now.count - 1)
            continue
        d, is_last = basis.d[j], now.count + 1 == best.size
        if d > rules.least_distance and not (is_last and now.misfit - basis.c[j] ** 2 / d >= least):
            if not add(atoms, basis, j, rules, False):
                basis.d[j] = d  # It lies in the span of this subset only.
            lowest = 0.0
            for slot in range(now.count if rules.nonneg else 0):
                lowest = min(lowest, basis.x[slot])
            if now.misfit < least and lowest == 0:
                least, count = now.misfit - now.slack, list_atoms(basis, best)
        j += 1
    return count
