"""The rounds of `recover`, one problem a row: a plain T_λ step, then a jump to the fixed point.

From x = a + λA*r with r = (Aa − c)/(1 − λ), a T_λ step leaves r as it is and gives
a⁺ = top_s(a + μA*(c − Aa)), where μ = 1/(1 − λ). So ‖x⁺ − x‖ = ‖a⁺ − a‖.
"""

import math

import numpy as np

from tlambda._types import Array
from tlambda.kernels._affine_step import sparse_distance
from tlambda.kernels._jit import brief_kernel, kernel
from tlambda.kernels._scalars import inner, like, squared_norm
from tlambda.kernels._select import select

ROW_STATE = np.dtype(
    [
        ("energy", np.float64),  # ‖c‖²
        ("misfit", np.float64),  # ‖c − Aa‖² as the fit tracks it, to about eps·energy
        ("best", np.float64),  # the least misfit of earlier rounds
        ("slope", np.float64),  # ‖A*(c − Aa)‖² on the support
        ("target", np.float64),  # the slope at which a fit is exact
        ("step", np.float64),  # μ
        ("rounds", np.int64),
        ("change", np.float64),
        ("gap", np.float64),
        ("rough", np.bool_),  # the support is still moving, so a rough fit will do
        ("fitting", np.bool_),
        ("done", np.bool_),
        ("converged", np.bool_),
    ],
    align=True,
)

DEFAULT_STEP = 1 / (1 - 0.45)


@kernel
def normalise(c: Array, step: float, scales: Array, state: Array) -> None:
    """Divide each row of reals by a power of two near its mean size, and start its state."""
    for row in range(c.shape[0]):
        samples = c[row]
        size = 0.0
        for i in range(samples.size):
            size += abs(samples[i]) * (1.0 / samples.size)
        least = -125 if c.itemsize == 4 else -1021
        exponent = max(math.frexp(size)[1] - 1, least)
        scales[row] = math.ldexp(1.0, exponent)
        factor = like(c, math.ldexp(1.0, -exponent))
        for i in range(samples.size):
            samples[i] *= factor
        now = state[row]
        now.energy = now.misfit = squared_norm(samples, samples.size)
        now.best, now.step = np.inf, step


@kernel
def relative_misfit(model: Array, scales: Array, b: Array, out: Array) -> None:
    """‖scale·model − b‖/‖b‖ for rows of reals, and 0 where both vanish."""
    for row in range(b.shape[0]):
        size = 0.0
        for i in range(b.shape[1]):
            size += abs(b[row, i]) * (1.0 / b.shape[1])
        gain = math.ldexp(1.0, -max(math.frexp(size)[1], -1000))
        model_gain = scales[row] * gain
        misfit = energy = 0.0
        for i in range(b.shape[1]):
            entry = gain * b[row, i]
            misfit += (model_gain * model[row, i] - entry) ** 2
            energy += entry * entry
        out[row] = np.sqrt(misfit / energy) if misfit != 0 else 0.0


@kernel
def plain_step(
    gradient: Array,
    indices: Array,
    values: Array,
    counts: Array,
    state: Array,
    ranking: int,
    tail_factor: float,
    rtol: float,
    is_last: bool,
    found: Array,
    keys: Array,
    fresh: Array,
) -> int:
    """Step each row, given A*(c − Aa). Returns how many are done; those keep their a."""
    finished = 0
    for row in range(counts.size):
        v, at, a, old, now = gradient[row], indices[row], values[row], counts[row], state[row]
        # Ranking a/μ + g instead of a + μg spares a dense pass.
        forth, back = like(a, now.step), like(a, 1 / now.step)
        for k in range(old):
            v[at[k]] += back * a[k]
        # Off the support, v is much like noise of known power, which places the threshold.
        floor = tail_factor * np.sqrt(now.misfit / v.size)
        count, _ = select(v, None, a.size, ranking, floor, found, keys)
        for k in range(count):
            fresh[k] = forth * v[found[k]]
        change = np.sqrt(sparse_distance(found, fresh, count, at, a, old))
        now.converged = change < rtol * np.sqrt(squared_norm(fresh, count)) or change == 0
        now.done = now.converged or is_last or not change < np.inf
        now.change = change
        now.rounds += 1
        if now.done:
            for k in range(old):
                v[at[k]] -= back * a[k]
            now.gap = np.sqrt(squared_norm(v, v.size))
            finished += 1
            continue

        # A long step (λ near 1) finds the support sooner but can cycle. At μ = 1 nothing can.
        if now.misfit > now.best * (1 - 1e-9) and now.step <= DEFAULT_STEP:
            now.step = 1.0
        elif now.misfit > 0.8 * now.best and now.step > DEFAULT_STEP:
            now.step = max(DEFAULT_STEP, now.step / 2)
        now.best = min(now.best, now.misfit)
        now.rough = count != old
        for k in range(count):
            now.rough |= at[k] != found[k]
            at[k], a[k] = found[k], fresh[k]
        counts[row] = count
    return finished


@brief_kernel
def prune(indices: Array, values: Array, counts: Array, nonneg: bool, tolerance: float) -> bool:
    """Drop entries that are only rounding, and negative ones if they are barred.

    Returns whether a negative entry that mattered was dropped, so that the fit is out of date.
    """
    stale = False
    for row in range(counts.size):
        at, a, count = indices[row], values[row], counts[row]
        negligible = tolerance**2 * squared_norm(a, count) / max(count, 1)
        kept = 0
        for k in range(count):
            if inner(a[k], a[k]) <= negligible:
                continue
            if nonneg and a[k].real < 0:
                stale = True
                continue
            at[kept], a[kept] = at[k], a[k]
            kept += 1
        for k in range(kept, count):
            a[k] = 0
        counts[row] = kept
    return stale


@kernel
def fill_supports(
    indices: Array, values: Array, counts: Array, out_indices: Array, out_values: Array
) -> None:
    """Make every row full: add the lowest unused indices, with value 0, and keep the order."""
    for row in range(counts.size):
        spare, k = indices.shape[1] - counts[row], 0
        for slot in range(indices.shape[1]):
            if spare == 0 or (k < counts[row] and indices[row, k] == slot):
                out_indices[row, slot], out_values[row, slot] = indices[row, k], values[row, k]
                k += 1
            else:
                out_indices[row, slot], out_values[row, slot] = slot, 0
                spare -= 1
