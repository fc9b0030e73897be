"""A result never shows more success than the two operators support."""

import pickle
import threading

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random
from strategies import seeds

import tlambda as tl

AUTO = tl.TLambda("auto")
APART = tl.Ball([0, 0], 1), tl.Ball([5, 0], 1)
METHODS = [tl.TLambda(0.45), AUTO, tl.DouglasRachford(), tl.RAAR(0.8), tl.GAP(1.3), tl.HIO(0.9)]


@given(
    seeds,
    st.sampled_from(METHODS),
    st.sampled_from([-0.3, 1e-7, 2]),
    st.integers(-30, 30),
    st.booleans(),
)
def test_feasible_says_whether_two_balls_meet(rng, method, gap, exponent, as_functions):
    unit, direction = 10.0**exponent, tl.Sphere(0, 1).project(random(rng, 3))
    sets = [tl.Ball(0, unit), tl.Ball((2 + gap) * unit * direction, unit)]
    operators = [item.project for item in sets] if as_functions else sets
    result = tl.solve(*operators, unit * random(rng, 3), method=method, max_iter=300)
    assert result.feasible is (gap < 0)
    assert result.gap >= 0.99 * gap * unit
    assert f"feasible={gap < 0}" in repr(result)


@pytest.mark.parametrize("method", [tl.DouglasRachford(), tl.RRR(0.5), tl.HIO(0.9)])
@pytest.mark.parametrize(("dtype", "rtol", "steps"), [(float, 1e-3, 5000), ("f4", None, 10**6)])
def test_a_runaway_iterate_has_not_converged(method, dtype, rtol, steps):
    result = tl.solve(*APART, np.zeros(2, dtype), method=method, rtol=rtol, max_iter=steps)
    assert (result.status, result.feasible) == (tl.Status.MAX_ITER, False)


def test_functions_that_project_get_a_gap():
    sets = [lambda x: x.clip(0, 1), lambda x: x.clip(2, 3)]
    result = tl.solve(*sets, np.zeros(1))
    assert (result.converged, result.feasible, result.gap) == (True, False, pytest.approx(1))
    assert "not in both sets" in repr(pickle.loads(pickle.dumps(result)))
    assert tl.intersect(sets, np.zeros(1)).feasible is False


class Near:
    """½‖x − point‖²."""

    def __init__(self, point):
        self.point = np.asarray(point)

    def prox(self, x, tau):
        return (x + tau * self.point) / (1 + tau)


@pytest.mark.parametrize("method", [tl.TLambda(0.45), tl.RAAR(0.8), tl.AlternatingProjections()])
@pytest.mark.parametrize("order", [1, -1])
def test_a_relaxed_method_says_that_it_solves_another_problem(method, order):
    with pytest.warns(UserWarning, match="does not minimise the sum") as caught:
        result = tl.solve(*[tl.Box(0, 1), Near([3.0])][::order], [0.0], method=method)
    assert caught[0].filename == __file__
    assert (result.feasible, result.gap) == (None, None)
    assert "does not minimise" in repr(result)


@pytest.mark.parametrize("method", [AUTO, tl.DouglasRachford()])
def test_auto_minimises_the_sum_of_prox_maps(method):
    def soft(x):  # It looks like a projection on zero until the iterate has grown.
        return np.sign(x) * (np.abs(x) - 1).clip(0)

    for outer in (soft, tl.L1(1)):
        result = tl.solve(outer, Near([3.0, 0.5]), np.zeros(2), method=method)
        assert (result.converged, result.feasible) == (True, None)
        assert np.allclose(result.x, [2, 0])
    assert np.allclose(tl.solve(soft, tl.Box(3, 4), [3.5], method=method).x, 3)
    assert np.allclose(tl.solve(soft, tl.HalfSpace([-1, -2], -1), method=method).x, [0, 0.5])


@pytest.mark.parametrize("unit", [0.01, 1])
@pytest.mark.parametrize("order", [1, -1])
def test_a_threshold_that_gives_zero_is_no_projection(unit, order):
    problem = tl.problems.gaussian(40, 100, 4)
    operators = [
        lambda x: np.sign(x) * (abs(x) - 1).clip(0),
        tl.Affine(problem.op, unit * problem.b),
    ]
    result = tl.solve(*operators[::order], method=AUTO, max_iter=50_000)
    assert result.feasible is None
    assert_close(result.x, unit * problem.x, 1e-7)
    with pytest.warns(UserWarning, match="does not minimise"):
        tl.solve(*operators[::order], max_iter=50_000)


def test_a_stiff_prox_map_is_no_projection():
    with pytest.warns(UserWarning, match="does not minimise"):
        tl.solve(Near([5.0]), Near([1.0]), [0.0], tau=2e4)


def test_a_loose_tolerance_is_taken_at_its_word():
    assert not tl.solve(tl.Box(100, 101), tl.Box(102, 103), np.zeros(2), rtol=1e-3).feasible
    lines = tl.Affine([[0, 1]], [1]), tl.Affine([[0.3, 1]], [1])
    assert tl.solve(*lines, [3, 0], rtol=1e-6).feasible


def test_a_function_that_refuses_the_check_is_quoted():
    def fussy(x):
        if x[0] > 4:
            raise KeyError("too far")
        return x.clip(0, 1)

    result = tl.solve(tl.Box(5, 6), fussy, [0.0], atol=9, method=tl.AlternatingProjections())
    assert (result.x, result.feasible) == (5, False)
    assert "could not be checked: on it, an operator raised KeyError('too far')" in repr(result)


def test_a_subclass_projects_in_its_own_way():
    class Capped(tl.Sparse):
        def project(self, x, out=None):
            return super().project(x).clip(-1, 1)

    sets, x0 = [Capped(1), tl.Ball([1.0, 0, 0], 0.5)], np.array([3.0, 0, 0])
    options = {"method": tl.AlternatingProjections()}
    assert_close(tl.solve(*sets, x0, **options).x, [1, 0, 0], 1e-9)
    assert_close(tl.intersect(sets, x0, **options).x, [1, 0, 0], 1e-9)
    assert_close(tl.solve_batch(*sets, [x0], **options).x, [[1, 0, 0]], 1e-9)
    out = np.empty(3)
    tl.kernels.project(sets[0].projector(3), x0, out)
    assert out.tolist() == [1, 0, 0]


def test_a_function_in_single_precision_converges_in_single_precision(rng):
    matrix, b = random(rng, (5, 12)), random(rng, 5)
    project = reference.matrix_projector(matrix, b)
    result = tl.solve(tl.Sphere(0, 9), lambda x: project(x).astype("f4"), random(rng, 12))
    assert (result.converged, result.feasible, result.x.dtype) == (True, True, float)
    assert np.allclose(matrix @ result.x, b, atol=1e-3)


@pytest.mark.parametrize("order", [1, -1])
def test_the_method_can_be_set_and_the_rest_cannot(order):
    problem = tl.problems.fourier((16, 16), 90, 6)
    sets = [tl.Sparse(6), tl.Affine(problem.op, problem.b)][::order]
    solver = tl.Solver(*sets)
    for method in (tl.TLambda(1), tl.RAAR(0.7), tl.GAP(1.2), tl.AlternatingProjections()):
        expected = tl.solve(*sets, solver.iterate, method=method, max_iter=3)
        solver.method = method
        solver.step(3)
        assert_close(solver.iterate, expected.iterate)
    for name in ("tau", "outer", "inner"):
        with pytest.raises(AttributeError):
            setattr(solver, name, 1.0)
    with pytest.raises(TypeError, match="method must be"):
        solver.method = "RAAR"


def test_an_exception_leaves_the_solver_where_it_was(rng):
    x0, calls, kept = random(rng, 4), iter(range(99)), []

    def flaky(x):
        kept.append((x, x.copy()))
        if next(calls) == 3:
            raise KeyboardInterrupt
        return x.clip(1, 2)

    solver = tl.Solver(flaky, tl.Ball(0, 1), x0)
    with pytest.raises(KeyboardInterrupt):
        solver.step(6)
    solver.step(6 - solver.iterations)
    assert_close(solver.iterate, tl.solve(tl.Box(1, 2), tl.Ball(0, 1), x0, max_iter=6).iterate)
    assert all(np.array_equal(*pair) for pair in kept)


def test_solvers_made_on_one_thread_run_at_once_on_others():
    problem = tl.problems.paper(size=64)
    sets = tl.Sparse(22), tl.Affine(problem.op, problem.b)
    solvers = [tl.Solver(*sets[::order]) for order in (1, -1, 1, -1)]
    threads = [threading.Thread(target=solver.step, args=(200,)) for solver in solvers]
    for act in (threading.Thread.start, threading.Thread.join):
        list(map(act, threads))
    assert all(problem.error(solver.x) < 1e-10 for solver in solvers)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("steps", [7, 260])
def test_the_automatic_rule_survives_a_pickle(order, steps):
    problem = tl.problems.gaussian(20, 60, 4, noise=0.1)
    solver = tl.Solver(*[tl.Sparse(4), tl.Affine(problem.op, problem.b)][::order], method=AUTO)
    solver.step(steps)
    copy = pickle.loads(pickle.dumps(solver))
    ours, theirs = (item.run(max_iter=200, history=True) for item in (solver, copy))
    assert np.array_equal(ours.history.lam, theirs.history.lam)
    assert np.array_equal(ours.iterate, theirs.iterate)
    assert ours.feasible is False


def test_the_fused_step_chooses_the_same_lam():
    problem = tl.problems.gaussian(40, 100, 8)
    sparse, fits = tl.Sparse(8), tl.Affine(problem.op, problem.b)
    fused, plain = (
        tl.solve(outer, fits, method=AUTO, max_iter=30, history=True).history.lam
        for outer in (sparse, sparse.project)
    )
    assert np.ptp(fused) > 0.1
    assert_close(fused, plain, 1e-6)
