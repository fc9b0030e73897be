"""The rule of the automatic λ."""

import numpy as np
import pytest
from hypothesis import given
from reference import assert_close, random
from strategies import seeds

import tlambda as tl
from bench import kinds
from tlambda import theory

AUTO = tl.TLambda("auto")
norm = np.linalg.norm


def lines(angle):
    return tl.Affine([[0, 1.0]], [1.0]), tl.Affine([[np.sin(angle), np.cos(angle)]], [1.0])


def test_the_search_follows_its_plain_statement(rng):
    problem = tl.problems.gaussian(20, 60, 12)
    outer, inner, x = tl.Sparse(12), tl.Affine(problem.op, problem.b), random(rng, 60)
    run = tl.solve(outer, inner, x, method=AUTO, history=True)
    lam, greed, mark, lams = 0.5, 0.7, np.inf, []
    for step in range(1, 41):
        lams.append(lam)
        y = inner.project(x)
        r = y + lam * (y - x)
        a = outer.project(r)
        cosine, gap = (x - y) @ (r - a) / norm(x - y) / norm(r - a), norm(a - y)
        x = a + lam * (x - y)
        if step % 4 == 0:
            sine = np.sqrt(1 - cosine**2)
            if gap < max(0.85, 1 - 2 * sine * (greed + sine / 2)) * mark:
                greed, mark = min(2 * greed, 0.7), gap
            else:
                greed, mark = max(0.7 * greed, 0.5 / step), min(gap, 1.01 * mark)
            lam = (1 - greed * sine) / (1 + greed * sine)
    assert_close(run.history.lam[:40], lams, 1e-7)


@pytest.mark.parametrize("angle", [0.5, 0.05, 0.007, 0.002])
def test_lines_at_any_angle_take_little_more_than_the_best_lam(angle):
    best, run = (
        tl.solve(*lines(angle), [3.0, 0], method=method, max_iter=10**6)
        for method in (theory.best_method(tl.TLambda, angle), AUTO)
    )
    assert run.feasible
    assert run.iterations < 1.6 * best.iterations


@given(seeds)
def test_disjoint_balls_end_early_at_their_nearest_points(rng):
    direction = random(rng, 6)
    direction /= norm(direction)
    balls = tl.Ball(0, 1), tl.Ball((2 + 10 ** rng.uniform(-2, 1)) * direction, 1)
    run = tl.solve(*balls, 3 * random(rng, 6), method=AUTO, max_iter=10**9)
    assert (run.status, run.feasible) == (tl.Status.CONVERGED, False)
    assert run.iterations < 1000
    assert_close(run.x, direction, 1e-9)


@pytest.mark.parametrize("max_iter", [100, 3000])
@pytest.mark.parametrize("seed", range(3))
def test_noise_ends_at_a_polished_pair_as_close_as_any_that_it_looked_at(seed, max_iter):
    problem = tl.problems.gaussian(60, 200, 12, seed=seed, noise=0.05)
    outer, inner = tl.Sparse(12), tl.Affine(problem.op, problem.b)
    states = []
    options = {"method": AUTO, "max_iter": max_iter}
    run = tl.solve(outer, inner, callback=lambda s: states.append((s.iterate, s.x)), **options)
    looks = zip(states[2::4], states[3::4], strict=False)
    gaps = [norm(a - inner.project(x)) for (x, _), (_, a) in looks]
    assert run.feasible is False
    assert problem.error(run.x) < 0.1
    assert_close(outer.project(inner.project(run.x)), run.x, 1e-3)
    assert norm(inner.project(run.x) - run.x) < 1.001 * min(gaps)


def test_slight_noise_does_not_use_up_the_steps():
    problem = tl.problems.paper(size=64, noise=1e-4)
    run = tl.solve(tl.Sparse(22), tl.Affine(problem.op, problem.b), method=AUTO, max_iter=10_000)
    assert run.iterations < 400
    assert problem.error(run.x) < 1e-4


def test_faint_entries_are_not_taken_for_noise():
    problem = tl.problems.gaussian(100, 400, 30, seed=0)
    x = 1e-3 * problem.x
    x[np.flatnonzero(x)[:2]] = 1
    assert_close(
        tl.solve(tl.Sparse(30), tl.Affine(problem.op, problem.matrix @ x), method=AUTO).x, x
    )


@pytest.mark.parametrize("kind", kinds.KINDS)
def test_each_kind_of_problem_is_solved(kind):
    assert kinds.score(kinds.instances(kind, kinds.SEEDS[:2]), AUTO)[0] == 2
