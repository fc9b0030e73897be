"""The constants of Thao's convergence theory, exact rates on subspaces, and estimates from a run.

A map T is *almost averaged* with constant α and violation ε if

    ‖Tx − Ty‖² ≤ (1 + ε)‖x − y‖² − (1 − α)/α · ‖(Tx − x) − (Ty − y)‖².

Projections on convex sets and prox maps of convex functions have α = 1/2 and ε = 0.
"""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tlambda import _checks, _scaling
from tlambda._methods import GAP, RAAR, Method, TLambda, checked_method
from tlambda._result import History, Result
from tlambda._types import Array

__all__ = [
    "Averagedness",
    "NearestPair",
    "RateBound",
    "best_method",
    "error_estimate",
    "kappa",
    "linear_rate",
    "nearest_pair",
    "observed_rate",
    "radius",
    "reflector_averagedness",
    "regular_sets_averagedness",
    "subspace_rate",
    "tlambda_averagedness",
    "transversality",
]


@dataclass(frozen=True)
class Averagedness:
    """An averaging constant and a violation."""

    alpha: float
    violation: float


@dataclass(frozen=True)
class RateBound:
    """The factor by which a step at least shrinks the distance to the intersection, near it.

    `holds` says whether the theorem's condition is met, which is when `rate` is below 1.
    """

    rate: float
    holds: bool


@dataclass(frozen=True, eq=False)
class NearestPair:
    """A point of each set; the gap vector g = inner − outer; and its norm."""

    outer: Array
    inner: Array
    gap_vector: Array
    distance: float


def _lam(lam: float) -> float:
    return _checks.number("lam", lam, 0.0, 1.0)


def reflector_averagedness(lam: float, alpha: float = 0.5, violation: float = 0.0) -> Averagedness:
    """For the λ-reflector (1 + λ)T − λ·Id of a map T with α ≤ 1/(1 + λ): (1 + λ)α and (1 + λ)ε.

    The constant corrects the one printed in the paper.
    """
    stretch = 1 + _lam(lam)
    alpha = _checks.number("alpha", alpha, 0.0, 1 / stretch, "(]")
    return Averagedness(stretch * alpha, stretch * _checks.number("violation", violation))


def tlambda_averagedness(lam: float, alpha: float = 0.5, violation: float = 0.0) -> Averagedness:
    """For T_λ built from two such maps: 2α/(1 + (1 + λ)α) and 2ε + (1 + λ)ε².

    The constant corrects the one printed in the paper.
    """
    reflector = reflector_averagedness(lam, alpha, violation)
    return Averagedness(2 * alpha / (1 + reflector.alpha), violation * (2 + reflector.violation))


def _projector_violation(epsilon: float) -> float:
    return 2 * _checks.number("epsilon", epsilon) * (1 + epsilon)


def regular_sets_averagedness(lam: float, epsilon: float) -> Averagedness:
    """For T_λ on two (ε, δ)-regular sets, at their common points: 2/(3 + λ), and ε̃.

    ε̃ = 2e + (1 + λ)e² with e = 2ε + 2ε², the violation of each projector.
    """
    return tlambda_averagedness(lam, 0.5, _projector_violation(epsilon))


def radius(lam: float, epsilon: float, delta: float) -> float:
    """δ′ = δ / (2(1 + ε)·√(1 + (1 + λ)(2ε + 2ε²))): where `regular_sets_averagedness` holds."""
    growth = 1 + reflector_averagedness(lam, 0.5, _projector_violation(epsilon)).violation
    return _checks.number("delta", delta, ends="()") / (2 * (1 + epsilon) * math.sqrt(growth))


def kappa(theta: float, lam: float) -> float:
    """The κ in κ·dist(x, A ∩ B) ≤ ‖x − T_λx‖ for sets with transversality constant θ < 1.

    κ = (1 − θ)√(1 + θ) / (√2·max(1, λ + √(1 − θ²))).
    """
    theta = _checks.number("theta", theta, 0.0, 1.0, "[)")
    spread = max(1.0, _lam(lam) + math.sqrt(1 - theta**2))
    return (1 - theta) * math.sqrt((1 + theta) / 2) / spread


def linear_rate(theta: float, lam: float, epsilon: float = 0.0) -> RateBound:
    """The local rate √(1 + ε̃ − (1 + λ)κ²/2), and whether ε̃ < (1 + λ)κ²/2.

    `epsilon` is the regularity of the sets, 0 for convex ones.
    """
    gain = kappa(theta, lam) ** 2 * (1 + lam) / 2
    loss = regular_sets_averagedness(lam, epsilon).violation
    return RateBound(math.sqrt(1 + loss - gain), loss < gain)


def transversality(first: ArrayLike, second: ArrayLike) -> float:
    """θ̄ for the subspaces spanned by the columns of two matrices, relative to their sum.

    It is the cosine of their least non-zero principal angle (the Friedrichs angle), or 0 if one
    contains the other. Angles below 1e-10 (1e-5 in single precision) count as zero.
    """
    from scipy.linalg import orth

    spans = {"first": _checks.array("first", first), "second": _checks.array("second", second)}
    bases = []
    for name, span in spans.items():
        if span.ndim not in (1, 2) or span.size == 0:
            raise ValueError(f"{name} must be a vector or a matrix, not of shape {span.shape}")
        columns = span.reshape(len(span), -1).astype(np.promote_types(span.dtype, np.float64))
        peaks = np.abs(columns).max(axis=0)
        bases.append(orth(columns / np.where(peaks > 0, peaks, 1)))
    if len(bases[0]) != len(bases[1]):
        raise ValueError(f"first has {len(bases[0])} rows, but second has {len(bases[1])}")
    narrow, wide = sorted(bases, key=lambda basis: basis.shape[1])
    # Sines tell a small angle from none far better than cosines do.
    overlap = wide.conj().T @ narrow
    sines = np.linalg.svd(narrow - wide @ overlap, compute_uv=False)
    zero = 1e-5 if any(span.dtype.char in "fF" for span in spans.values()) else 1e-10
    cosines = np.linalg.svd(overlap, compute_uv=False)[np.count_nonzero(sines < zero) :]
    return min(float(cosines[0]), math.nextafter(1, 0)) if cosines.size else 0.0


def _angle(angle: float) -> float:
    return _checks.number("angle", angle, 0.0, math.pi / 2, "(]")


def subspace_rate(method: Method, angle: float) -> float:
    """The factor by which a step shrinks the change, on the worst two subspaces at this angle.

    `angle` is their Friedrichs angle in radians, the arc cosine of their `transversality`. The
    method's parameter must be a number.
    """
    if not all(isinstance(value, float) for value in vars(checked_method(method)).values()):
        raise ValueError(f"method must have a fixed parameter to have a rate, not {method!r}")
    c1, c2, c3, c4, c5 = method._coefficients(1)
    # Directions normal to both subspaces shrink by c₅. At 1 they are fixed, and never change.
    rates = [abs(c5) if c5 != 1 else 0.0]
    # Trace and determinant are affine in cos², so no angle between these two is slower.
    for squared_cosine in (math.cos(_angle(angle)) ** 2, 0.0):
        trace = c3 * (c1 * squared_cosine + c2) + c4 + 2 * c5
        determinant = (c4 + c5) * (c3 * c2 + c5) + c3 * squared_cosine * (c1 * c5 - c2 * c4)
        spread = cmath.sqrt(trace**2 - 4 * determinant)
        rates.append(max(abs(trace + spread), abs(trace - spread)) / 2)
    return max(rates)


def best_method(family: type[Method], angle: float) -> Method:
    """The `TLambda`, `RAAR` or `GAP` with the least `subspace_rate` at this angle θ.

    They have λ = (1 − sin θ)/(1 + sin θ), β = 1/(1 + sin 2θ) up to θ = π/4, and α = 2/(1 + sin θ).
    """
    sine = math.sin(_angle(angle))
    if family is TLambda:
        return TLambda((1 - sine) / (1 + sine))
    if family is RAAR:
        return RAAR(1 / (1 + math.sin(min(2 * angle, math.pi / 2))))
    if family is GAP:
        return GAP(2 / (1 + sine))
    raise TypeError(f"family must be TLambda, RAAR or GAP, not {_checks.described(family)}")


def nearest_pair(outer: Any, inner: Any, result: Result | ArrayLike) -> NearestPair:
    """The nearest points of two sets, from a converged run (or its iterate) with λ < 1.

    For convex sets, the fixed points of T_λ are e − λ/(1 − λ)·g, with e the outer set's point.
    For others the pair is only locally nearest.
    """
    for name, member in (("outer", outer), ("inner", inner)):
        if not callable(getattr(member, "project", None)):
            given = _checks.described(member)
            raise TypeError(f"{name} must be a set, with a project method, not {given}")
    iterate = result.iterate if isinstance(result, Result) else _checks.array("result", result)
    on_inner = np.array(inner.project(iterate.copy()))
    on_outer = np.array(outer.project(on_inner.copy()))
    gap = on_inner - on_outer
    return NearestPair(on_outer, on_inner, gap, _scaling.norm(gap))


def _changes(history: Result | History | ArrayLike) -> Array:
    source = history.history if isinstance(history, Result) else history
    if source is None:
        raise ValueError("history is missing: run with history=True")
    changes = source.change if isinstance(source, History) else source
    changes = _checks.array("history", changes, real=True)
    if changes.ndim != 1 or changes.size < 2:
        raise ValueError(f"history must list at least 2 changes, not shape {changes.shape}")
    _checks.require("history", changes >= 0, "a negative change")
    return changes


def observed_rate(history: Result | History | ArrayLike) -> float:
    """The factor by which the change fell a step, fitted to the second half of a history.

    Steps after the change has levelled off at rounding are left out.
    """
    changes = _changes(history)
    # The median, as a change that is all rounding can dip far below its usual level.
    peak, level = changes.max(), np.median(changes[-1 - changes.size // 10 :])
    floor = max(1e-14 * peak, 5 * level if level < 1e-5 * peak else 0)
    meaningful = np.flatnonzero(changes > floor)
    changes = changes[: meaningful[-1] + 1] if meaningful.size else changes[:0]
    tail = changes[max(0, min(changes.size // 2, changes.size - 2)) :]
    steps = np.flatnonzero(tail > 0)
    if steps.size < 2:
        return 0.0
    return math.exp(np.polyfit(steps, np.log(tail[steps]), 1)[0])


def error_estimate(history: Result | History | ArrayLike) -> float:
    """c/(1 − c) times the last change, with c the observed rate; infinite unless c < 1.

    It bounds the distance from the last iterate to its limit if that rate goes on.
    """
    rate, last = observed_rate(history), float(_changes(history)[-1])
    if last == 0:
        return 0.0
    return last * rate / (1 - rate) if rate < 1 - 1e-12 else math.inf
