"""Approximate message passing (orthogonal AMP) for a tight dictionary, in single precision.

It is a Peaceman-Rachford iteration whose relaxation comes from the data. The projection's output
is taken for the signal plus white noise of variance τ, and cleaned under a prior that is zero or
else a mixture of Gaussians. One EM update a step learns that mixture, and the data's noise.
"""

from typing import Any, NamedTuple

import numpy as np

from tlambda._types import Array
from tlambda.kernels._fit import copy
from tlambda.kernels._jit import helper, kernel
from tlambda.kernels._lanes import at_least, load, power, store, total, width, zeros
from tlambda.kernels._rows import Rows, spend
from tlambda.kernels._scalars import inner, is_complex, squared_norm
from tlambda.kernels._select import MODULUS, select
from tlambda.kernels._spectrum import clear
from tlambda.kernels._view import DENSE, FORWARD, NARROW, WHOLE_ADJOINT, View, ask, subtract_from

_DAMPING, _MOST_FEEDBACK = 0.85, 0.95
# Understating τ more and more frees a run that lingers, as those of finite size do.
_COOLING, _COLDEST = 0.003, 0.72
_FOUND = 1e-7  # The misfit has fallen by this factor.
_NEW_LOW = 0.97  # of the misfit, against the last
_LEAST_PATIENCE, _LONGEST_RUN = 8.0, 4  # in steps, and in patiences
_NOISE_LEARNING_RATE = 0.3
_USED_OF_AN_UNKNOWN_S = 0.7  # the share of its bound that the prior starts with


class Prior(NamedTuple):
    """Component 0 is the zero. The rest are given for entries of unit mean square."""

    shares: Array
    means: Array
    variances: Array


class Passing(NamedTuple):
    start: Prior
    nonneg: bool
    knows_s: bool
    patience: float  # a run ends after this many steps, times (s/m)², without a new low of τ
    rank: int


class Beliefs(NamedTuple):
    """One thread's scratch. Signals are padded to whole lanes."""

    prior: Prior
    x: Array
    seen: Array  # the projection's output
    estimate: Array
    is_entry: Array  # 1, and 0 in the padding
    odds: Array  # for each component, the chance that it drew each entry
    terms: Array  # for each component: its log-likelihood at the mean, 1/(2·variance), its gain
    found: Array
    keys: Array


@helper
def _start(beliefs: Beliefs, start: Prior, share: float, amplitude: float, nonneg: bool) -> None:
    """Scale the prior to the data. If that leans to one side, so does a prior that has one."""
    prior, lean = beliefs.prior, zeros(beliefs.seen)
    for block in range(0, beliefs.seen.size, width(beliefs.seen)):
        lean += load(beliefs.seen, block) * power(load(beliefs.seen, block))
    side = -1.0 if total(lean).real < 0 and not nonneg else 1.0
    for k in range(start.shares.size):
        prior.shares[k] = share * start.shares[k] if k else 1 - share
        prior.means[k] = side * amplitude * start.means[k]
        prior.variances[k] = amplitude * amplitude * start.variances[k]


@helper
def _exp(t: Any) -> Any:
    """As (1 + u + u²/2)³² with u = t/32, which is good to 1% where it matters; zero far below."""
    u = at_least(t, -30.0) * (1 / 32)
    value = 1 + u * (1 + 0.5 * u)
    for _ in range(5):
        value = value * value
    return at_least(value - 1e-9, 0.0)


@helper
def _clean(beliefs: Beliefs, tau: float, components: int, least: float) -> float:
    """Write the posterior means and the odds, and return the total posterior variance."""
    prior, terms, odds, length = beliefs.prior, beliefs.terms, beliefs.odds, beliefs.x.size
    half, doubt = 1.0 if is_complex(beliefs.x) else 0.5, zeros(odds)
    for k in range(components):
        spread = prior.variances[k] + tau
        terms[0, k] = np.log(prior.shares[k]) - half * np.log(spread)
        terms[1, k], terms[2, k] = half / spread, prior.variances[k] / spread
    for block in range(0, length, width(odds)):
        seen, top, whole = load(beliefs.seen, block), zeros(odds) - np.inf, zeros(odds)
        for k in range(components):
            top = at_least(terms[0, k] - power(seen - prior.means[k]) * terms[1, k], top)
        for k in range(components):
            weight = _exp(terms[0, k] - power(seen - prior.means[k]) * terms[1, k] - top)
            store(odds, k * length + block, weight)
            whole += weight
        share, mean, second = load(beliefs.is_entry, block) / whole, zeros(beliefs.x), zeros(odds)
        for k in range(components):
            weight = load(odds, k * length + block) * share
            store(odds, k * length + block, weight)
            value = (seen - prior.means[k]) * terms[2, k] + prior.means[k]
            mean += value * weight
            second += (power(value) + terms[2, k] * tau) * weight
        doubt += at_least(second - power(mean), 0.0)
        store(beliefs.estimate, block, at_least(mean, least))
    return total(doubt)


@helper
def _learn(beliefs: Beliefs, tau: float, components: int, n: float, most: float) -> None:
    """One EM update, with at most a share `most` of non-zeros."""
    prior, odds, seen, used = beliefs.prior, beliefs.odds, beliefs.seen, 0.0
    for k in range(1, components):
        weights, drifts, squares = zeros(odds), zeros(seen), zeros(odds)
        for block in range(0, seen.size, width(odds)):
            chance, away = load(odds, k * seen.size + block), load(seen, block) - prior.means[k]
            weights, drifts = weights + chance, drifts + away * chance
            squares += power(away) * chance
        weight, gain = total(weights) + 1e-6, beliefs.terms[2, k]
        drift = total(drifts) / weight
        scatter = max(total(squares) / weight - inner(drift, drift), 0.0)
        prior.means[k] += gain * drift
        prior.variances[k], prior.shares[k] = gain * tau + gain * gain * scatter, weight / n
        used += weight / n
    for k in range(1, components):
        prior.shares[k] *= min(1.0, most / used)
    prior.shares[0] = 1 - min(used, most)


@helper
def _reflect(view: View, beliefs: Beliefs, feedback: float, c: Array) -> float:
    """Take out of the estimate what only echoes its input. Returns the new x's misfit."""
    x, gain = beliefs.x, _DAMPING / (1 - feedback)
    for block in range(0, x.size, width(x)):
        fresh = load(beliefs.estimate, block) - load(beliefs.seen, block) * feedback
        store(x, block, fresh * gain + load(x, block) * (1 - _DAMPING))
    copy(x, view.signal.size, view.signal)
    ask(view, NARROW, FORWARD, DENSE)
    return subtract_from(c, view.samples)


@helper
def _run(view: View, beliefs: Beliefs, c: Array, state: Any, plan: Passing) -> None:
    m, n = plan.rank, squared_norm(beliefs.is_entry, beliefs.is_entry.size)
    components, most = plan.start.shares.size, min(state.limit / n, 0.9)
    patience = max(plan.patience * (state.limit / m) ** 2, _LEAST_PATIENCE)
    clear(beliefs.x)
    copy(c, c.size, view.samples)
    first = lowest = error = expected = squared_norm(c, c.size) / n  # of an entry, squared
    noise, steps, waited, request = 0.0, 0, 0, view.request[0]
    while True:
        ask(view, NARROW, WHOLE_ADJOINT, 0)  # of the remainder c − Ax
        for i in range(view.signal.size):
            beliefs.seen[i] = beliefs.x[i] + view.signal[i]
        if steps == 0:
            used = most if plan.knows_s else _USED_OF_AN_UNKNOWN_S * most
            _start(beliefs, plan.start, used, np.sqrt(error / used), plan.nonneg)
        # What the misfit plainly has beyond the error that the last step expected is noise.
        noise += _NOISE_LEARNING_RATE * (max(error - 2 * expected, 0.0) - noise)
        tau = max((n / m - 1) * error + min(noise, error), 1e-12 * first)
        tau *= max(_COLDEST, 1 - _COOLING * steps)
        doubt = _clean(beliefs, tau, components, 0.0 if plan.nonneg else -np.inf) / n
        _learn(beliefs, tau, components, n, most)
        steps += 1
        is_tired = steps >= _LONGEST_RUN * patience or waited >= patience
        if spend(state, request, 2 * request.work) or is_tired or not error > _FOUND * first:
            break
        feedback = min(doubt / tau, _MOST_FEEDBACK)
        expected, error = tau * feedback / (1 - feedback), _reflect(view, beliefs, feedback, c) / n
        waited = 0 if error < _NEW_LOW * lowest else waited + 1
        lowest = error if waited == 0 else lowest
    state.iterations += steps


@kernel
def pass_messages(view: View, beliefs: Beliefs, rows: Rows, plan: Passing) -> None:
    """List each row's largest estimates, as many as there is room for."""
    found, estimate, room = beliefs.found, beliefs.estimate, rows.at.shape[1]
    for row in range(rows.states.size):
        state = rows.states[row]
        _run(view, beliefs, rows.c[row], state, plan)
        state.count = select(estimate, room, MODULUS, 0.0, found, beliefs.keys)[0]
        for k in range(state.count):
            rows.at[row, k], rows.values[row, k] = found[k], estimate[found[k]]
