"""The paper's statements, held against real iterations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random
from scipy.linalg import null_space
from strategies import seeds

import tlambda as tl
from tlambda import theory

lams = st.floats(0, 1)
norm = np.linalg.norm


def step(outer, inner, lam, x):
    return tl.solve(outer, inner, x, method=tl.TLambda(lam), max_iter=1).iterate


def subspace(basis):
    normals = null_space(np.atleast_2d(basis.T)).T
    return tl.Affine(normals, np.zeros(len(normals)))


def line(angle):
    return np.array([np.cos(angle), np.sin(angle)])


def excess(operator, x, y, constants):
    """By how much two points break the averagedness inequality."""
    moved, alpha = operator(x) - operator(y), constants.alpha
    allowed = (1 + constants.violation) * norm(x - y) ** 2
    return norm(moved) ** 2 + (1 - alpha) / alpha * norm(moved - (x - y)) ** 2 - allowed


@given(seeds, lams)
def test_the_composition_identity(rng, lam):
    outer, inner, x = tl.Sparse(3), tl.Sphere(random(rng, 8), 1), random(rng, 8)
    reflected = (1 + lam) * inner.project(x) - lam * x
    twice = (1 + lam) * outer.project(reflected) - lam * reflected
    assert_close((1 + lam) * step(outer, inner, lam, x) - lam * x, twice)


@given(seeds, lams)
def test_the_convex_combination_for_an_affine_outer_set(rng, lam):
    sets, x = (tl.Affine(random(rng, (3, 8)), random(rng, 3)), tl.Sparse(2)), random(rng, 8)
    assert_close(step(*sets, lam, x), (1 - lam) * step(*sets, 0, x) + lam * step(*sets, 1, x))


def test_the_convex_combination_fails_for_an_affine_inner_set(rng):
    sets, x = (tl.Sparse(2), tl.Affine(random(rng, (3, 8)), random(rng, 3))), random(rng, 8)
    assert norm(step(*sets, 0.5, x) - (step(*sets, 0, x) + step(*sets, 1, x)) / 2) > 0.01


@given(seeds, st.floats(0.1, 0.9))
def test_fixed_points_for_an_affine_outer_set(rng, lam):
    outer, inner = tl.Affine(random(rng, (3, 8)), 9 + random(rng, 3)), tl.Ball(np.zeros(8), 1)
    x = tl.solve(outer, inner, method=tl.TLambda(lam)).iterate
    assert_close(outer.project(x), lam * inner.project(x) + (1 - lam) * x, 1e-9)


@given(seeds, st.floats(0, 0.9))
def test_fixed_points_on_disjoint_convex_sets(rng, lam):
    direction = random(rng, 4)
    direction /= norm(direction)
    outer, inner = tl.Ball(np.zeros(4), 1), tl.Ball(5 * direction, 2)
    result = tl.solve(outer, inner, random(rng, 4), method=tl.TLambda(lam))
    nearest, gap = direction, 2 * direction
    assert norm(result.iterate - (nearest - lam / (1 - lam) * gap)) < 1e-8
    pair = theory.nearest_pair(outer, inner, result)
    assert_close([pair.outer, pair.inner, pair.gap_vector], [nearest, nearest + gap, gap], 1e-9)
    assert pair.distance == pytest.approx(result.gap) == pytest.approx(2)


def test_douglas_rachford_has_no_fixed_point_there():
    result = tl.solve(tl.Ball([0, 0], 1), tl.Ball([5, 0], 2), method=tl.DouglasRachford())
    assert (result.converged, result.status) == (False, tl.Status.MAX_ITER)
    assert result.change == pytest.approx(2)


@given(seeds, lams, st.floats(0.1, 1))
def test_the_averagedness_inequality(rng, lam, share):
    alpha = share / (1 + lam)

    def averaged(members):  # α-averaged, as the reflector of a convex set is non-expansive
        return lambda x: x + 2 * alpha * (members.project(x) - x)

    outer, inner = averaged(tl.Ball(random(rng, 3), 1)), averaged(tl.Box(-0.5, 0.5))
    points = 2 * random(rng, 3), 2 * random(rng, 3)
    constants = theory.tlambda_averagedness(lam, alpha)
    assert excess(lambda x: step(outer, inner, lam, x), *points, constants) < 1e-10
    constants = theory.reflector_averagedness(lam, alpha)
    assert excess(lambda x: (1 + lam) * outer(x) - lam * x, *points, constants) < 1e-10


def test_two_lines_refute_the_printed_constant_and_nearly_attain_ours():
    sets, lam = (subspace(line(0)), subspace(line(0.01))), 0.5

    def worst(alpha):
        constants = theory.Averagedness(alpha, 0)
        points = map(line, np.linspace(0, np.pi, 1001))
        return max(excess(lambda x: step(*sets, lam, x), x, 0 * x, constants) for x in points)

    ours = theory.tlambda_averagedness(lam).alpha
    printed = 1 / ((1 + lam) * (1 + (1 + lam) / 2 * (1 - lam)))
    assert (ours, printed) == pytest.approx((0.571, 0.485), abs=1e-3)
    assert worst(ours) < 1e-12 < worst(ours - 0.01) < worst(printed)


@given(seeds, lams)
def test_the_violation_and_the_radius_on_two_circles(rng, lam):
    # Within δ of a point, a unit circle is (δ, δ)-regular.
    delta, circles = 0.2, (tl.Sphere([1, 0], 1), tl.Sphere([0, 1], 1))
    x = line(rng.uniform(0, 7)) * theory.radius(lam, delta, delta) * rng.random()
    constants = theory.regular_sets_averagedness(lam, delta)
    assert excess(lambda x: step(*circles, lam, x), x, np.zeros(2), constants) < 1e-14
    one = tl.solve(*circles, x, method=tl.TLambda(lam), max_iter=1)
    assert max(norm(circles[1].project(x)), norm(one.x)) < delta


def test_the_constants_by_hand():
    assert theory.reflector_averagedness(0.5, 0.4, 0.1).violation == pytest.approx(0.15)
    assert theory.regular_sets_averagedness(0.5, 0.1).violation == pytest.approx(0.5126)
    assert theory.radius(1, 0.5, 6) == pytest.approx(1)
    assert theory.kappa(0.6, 0.1) == pytest.approx(0.4 * 0.8**0.5)
    assert theory.kappa(0.6, 0.8) == pytest.approx(0.25 * 0.8**0.5)
    assert theory.linear_rate(0, 0).rate == pytest.approx(0.75**0.5)
    assert [theory.linear_rate(0.5, 0.5, e).holds for e in (0.001, 0.1)] == [True, False]


def test_transversality_ignores_what_the_subspaces_share():
    first, second = np.eye(4)[:, :2], np.array([[1, 0, 0, 0], [0, *line(0.3), 0]]).T
    assert theory.transversality(first, 1e20 * second) == pytest.approx(np.cos(0.3))
    assert theory.transversality(first, first[:, 0]) == 0
    assert 1 - theory.transversality(line(0), line(1e-6)) == pytest.approx(5e-13, rel=1e-3)


@given(seeds, lams)
def test_observed_rates_are_never_worse_than_the_bound(rng, lam):
    bases = random(rng, (6, 3)), random(rng, (6, 3))  # They meet in 0 alone and span the space.
    sets, x = tuple(map(subspace, bases)), random(rng, 6)
    theta = theory.transversality(*bases)
    bound = theory.linear_rate(theta, lam)
    result = tl.solve(*sets, x, method=tl.TLambda(lam), max_iter=200, history=True)
    assert bound.holds
    assert theory.observed_rate(result) <= bound.rate
    assert norm(step(*sets, lam, x)) <= bound.rate * norm(x)
    assert theory.kappa(theta, lam) * norm(x) <= result.history.change[0]


def test_the_rate_ignores_a_dip_in_the_rounding():
    changes = np.maximum(0.6 ** np.arange(200.0), 1e-7)
    changes[150] = 1e-9
    assert theory.observed_rate(changes) == pytest.approx(0.6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_rate_ignores_steps_at_rounding_level(dtype):
    problem = tl.problems.paper(size=64, dtype=dtype)
    sets = tl.Sparse(22), tl.Affine(problem.op, problem.b)
    assert 0.5 < theory.observed_rate(tl.solve(*sets, rtol=0, max_iter=200, history=True)) < 0.7


def test_the_rate_and_error_estimate_from_a_history():
    sets = subspace(line(0)), subspace(line(0.4))
    result = tl.solve(*sets, [1, 1], method=tl.TLambda(0), max_iter=30, history=True)
    assert theory.observed_rate(result.history) == pytest.approx(np.cos(0.4) ** 2)
    assert theory.error_estimate(result) == pytest.approx(norm(result.iterate))
    assert theory.error_estimate([1, 1, 1]) == np.inf
    assert theory.error_estimate([1, 0]) == 0


def planes_at(angle, rng):
    """Subspaces that share a line, meet at `angle` and at larger angles, and do not span all."""
    angles = [angle, (angle + np.pi / 2) / 2, np.pi / 2]
    axes = np.linalg.qr(rng.standard_normal((8, 8)))[0].T
    turned = [np.cos(a) * axes[i] + np.sin(a) * axes[3 + i] for i, a in enumerate(angles)]
    return np.transpose([*axes[:3], axes[6]]), np.transpose([*turned, axes[6]])


def measured_rate(method, angle, rng):
    sets = map(subspace, planes_at(angle, rng))
    run = tl.solve(*sets, random(rng, 8), method=method, history=True, max_iter=3000)
    return theory.observed_rate(run)


FIXED = [tl.TLambda(0.2), tl.TLambda(0.9), tl.RAAR(0.3), tl.RAAR(0.9), tl.RRR(0.5), tl.HIO(0.9)]
FIXED += [tl.GAP(1.3), tl.GAP(1.9), tl.DouglasRachford(), tl.AlternatingProjections()]


@pytest.mark.parametrize("angle", [0.15, 0.6])
@pytest.mark.parametrize("method", FIXED, ids=repr)
def test_the_rate_on_subspaces_is_the_measured_one(rng, method, angle):
    predicted = theory.subspace_rate(method, angle)
    assert np.log(measured_rate(method, angle, rng)) == pytest.approx(np.log(predicted), rel=0.03)


BEST_RATES = {
    tl.TLambda: lambda angle: 1 - np.sin(angle),
    tl.RAAR: lambda angle: 1 / (1 + np.tan(min(angle, np.pi / 4))),
    tl.GAP: lambda angle: (1 - np.sin(angle)) / (1 + np.sin(angle)),
}


@pytest.mark.parametrize("angle", [0.03, 0.3, 1.0])
@pytest.mark.parametrize("family", BEST_RATES)
def test_the_best_parameter_has_its_rate_and_no_other_beats_it(rng, family, angle):
    best, rate = theory.best_method(family, angle), BEST_RATES[family](angle)
    assert theory.subspace_rate(best, angle) == pytest.approx(rate, abs=1e-7)
    # The double root costs a factor k after k steps, which the fitted rate shows.
    assert np.log(measured_rate(best, angle, rng)) == pytest.approx(np.log(rate), rel=0.08)
    others = np.linspace(0.005, 0.995, 199) * (2 if family is tl.GAP else 1)
    assert min(theory.subspace_rate(family(value), angle) for value in others) > rate - 1e-7


@given(st.floats(0.01, 1.5))
def test_tuned_tlambda_lies_between_tuned_gap_and_tuned_raar(angle):
    gap, own, raar = (
        theory.subspace_rate(theory.best_method(family, angle), angle)
        for family in (tl.GAP, tl.TLambda, tl.RAAR)
    )
    assert gap < own < raar


def test_rates_refuse_what_has_none():
    with pytest.raises(ValueError, match="fixed parameter"):
        theory.subspace_rate(tl.TLambda(lambda k: 0.5), 0.3)
    with pytest.raises(ValueError, match="angle must be in"):
        theory.subspace_rate(tl.RAAR(0.5), 30)
    with pytest.raises(TypeError, match="TLambda, RAAR or GAP"):
        theory.best_method(tl.HIO, 0.3)
