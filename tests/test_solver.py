import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from reference import DTYPES, assert_close, random, tolerance

import tlambda as tl


@pytest.fixture
def problem():
    return tl.problems.fourier((16, 16), 90, 6)


@pytest.fixture
def sets(problem):
    return tl.Sparse(6), tl.Affine(problem.op, problem.b)


def test_it_stops_at_the_first_change_below_the_tolerance(sets):
    result = tl.solve(*sets, atol=1e-6, rtol=0, warmup=3, history=True)
    changes = result.history.change
    assert result.status is tl.Status.CONVERGED
    assert changes[-1] == result.change < 1e-6 <= changes[:-1].min()
    assert len(changes) == len(result.history.gap) == result.iterations
    assert result.history.gap[-1] == result.gap
    assert f"converged after {result.iterations} iterations" in repr(result)


def test_without_tolerances_every_step_runs(problem):
    result = tl.solve(tl.Sparse(6), tl.Affine(problem.op, 0 * problem.b), rtol=0, max_iter=7)
    assert (result.iterations, result.status, result.converged) == (7, tl.Status.MAX_ITER, False)
    assert "max_iter" in result.status.message


def test_before_any_step_x_is_in_the_outer_set(sets, rng):
    x0 = random(rng, (16, 16))
    result = tl.solve(*sets, x0, max_iter=0)
    assert np.array_equal(result.x, sets[0].project(x0))
    assert np.array_equal(result.iterate, x0)


def test_edge_cases(problem, sets):
    assert not tl.solve(tl.Sparse(0), sets[1]).x.any()
    assert_close(tl.solve(tl.Sparse(10**30), sets[1]).x, sets[1].project(np.zeros((16, 16))))
    full = tl.PartialFourier(np.ones((16, 16)), real=True)
    assert_close(tl.solve(sets[0], tl.Affine(full, full.forward(problem.x))).x, problem.x)
    nothing = tl.solve(sets[0], tl.Affine(problem.op, 0 * problem.b))
    assert nothing.converged
    assert not nothing.x.any()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("method", [tl.TLambda(0.45), tl.RAAR(0.65)])
def test_scaled_data_gives_the_scaled_answer(dtype, scale, method):
    for problem in (
        tl.problems.fourier((16, 16), 90, 6, dtype=dtype),
        tl.problems.gaussian(40, 90, 4, dtype=dtype),
    ):
        fits = tl.Affine(problem.op, problem.b * scale)
        for sets in ((tl.Sparse(8), fits), (fits, tl.Sparse(8))):
            result = tl.solve(*sets, method=method)
            assert result.converged
            assert result.x.dtype == dtype
            assert_close(result.x / scale, problem.x, 10 * tolerance(dtype))


def awkward_forms(array):
    frozen = array.copy()
    frozen.flags.writeable = False
    strided = np.repeat(array, 2, axis=-1)[..., ::2]
    swapped = array.astype(array.dtype.newbyteorder())
    return [frozen, np.asfortranarray(array), strided, swapped, array.astype(int), array.tolist()]


def test_awkward_inputs_work_and_are_left_alone(rng):
    arrays = [np.round(5 * random(rng, shape)) for shape in ((10, 24), 10, 24)]
    expected = tl.solve(tl.Sparse(3), tl.Affine(*arrays[:2]), arrays[2], max_iter=5).x
    quick = tl.recover(*arrays[:2], 3, effort="fast").x
    for matrix, b, x0 in zip(*map(awkward_forms, arrays), strict=True):
        assert_close(tl.solve(tl.Sparse(3), tl.Affine(matrix, b), x0, max_iter=5).x, expected)
        assert_close(tl.recover(matrix, b, 3, effort="fast").x, quick)
        assert_close(tl.recover_batch(matrix, [b], 3, effort="fast").x[0], quick)
        assert all(map(np.array_equal, (matrix, b, x0), arrays))


def test_a_run_that_turns_non_finite_says_so():
    result = tl.solve(tl.L1(1), lambda x: np.full_like(x, np.nan), np.ones(3))
    assert (result.status, result.iterations) == (tl.Status.NON_FINITE, 1)
    too_large = np.float32(1e-30) * np.eye(2, dtype="f4"), np.full(2, 1e30, "f4")
    assert tl.solve(tl.Sparse(1), tl.Affine(*too_large)).status == tl.Status.NON_FINITE
    assert tl.recover(*too_large, 1).status == tl.Status.NON_FINITE


def test_a_callback_sees_the_solver_and_can_stop_it(sets, capsys):
    seen = []

    def watch(solver):
        seen.append((solver.iterations, np.count_nonzero(solver.x), solver.iterate.shape))
        return solver.iterations == 3

    result = tl.solve(*sets, callback=watch, progress=True)
    assert seen == [(k, 6, (16, 16)) for k in (1, 2, 3)]
    assert result.status is tl.Status.STOPPED
    assert np.array_equal(result.iterate, tl.solve(*sets, max_iter=3).iterate)
    assert "3/1000" in capsys.readouterr().err


def falling(k):
    return 0.4 + 0.5 / k


@pytest.mark.parametrize("method", [tl.TLambda(falling), tl.RAAR(falling)])
@pytest.mark.parametrize("order", [1, -1])
def test_a_pickled_solver_goes_on_to_the_same_bits(sets, method, order):
    solver = tl.Solver(*sets[::order], method=method, warmup=2)
    solver.step(4)
    copy = pickle.loads(pickle.dumps(solver))
    assert np.array_equal(copy.x, solver.x)
    assert copy.step(5) == solver.step(5)
    assert copy.iterations == 9
    assert np.array_equal(copy.iterate, solver.iterate)


@pytest.mark.parametrize("order", [1, -1])
def test_new_measurements_keep_the_iterate(problem, sets, order):
    solver = tl.Solver(*sets[::order])
    cold = solver.run().iterations
    before, moved = solver.iterate, problem.x * (1 + 1e-6)
    solver.set_measurements(problem.op.forward(moved))
    assert np.array_equal(solver.iterate, before)
    result = solver.run()
    assert_close(result.x, moved, 1e-10)
    assert result.iterations - cold < 0.7 * cold
    assert_close(tl.solve(*sets).x, problem.x, 1e-10)  # The caller's set still has the old data.


def test_the_history_follows_measurements_that_a_callback_sets(problem, sets):
    def change_data(solver):
        if solver.iterations == 5:
            solver.set_measurements(2 * problem.b)

    result = tl.solve(*sets, callback=change_data, history=True)
    assert result.history.gap[-1] == result.gap < 1e-9


def test_a_warm_start_from_a_fixed_point_stops_at_once(problem):
    sets = tl.Sparse(4), tl.Affine(problem.op, problem.b)
    assert tl.solve(*sets, tl.solve(*sets).iterate).iterations == 1


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize(
    "call",
    [
        "tl.Solver(tl.Sparse(20), tl.Affine(p.op, p.b)).step(steps)",
        "tl.solve_batch(tl.Ball(9, 1), tl.Box(0, 1), p.x, rtol=0, max_iter=steps, workers=2)",
    ],
)
def test_ctrl_c_stops_an_endless_solve(call):
    script = f"""
import signal, tlambda as tl
signal.signal(signal.SIGINT, signal.default_int_handler)
p = tl.problems.paper(size=64)
for steps in (2, 10**12):
    {call}
    print(flush=True)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(0.2)  # so that it is inside the loop
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
