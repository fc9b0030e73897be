"""The search is in single precision; the answers must not show it. And kernels can be stopped."""

import math
import signal
import sys
import threading
import tracemalloc
from concurrent.futures import CancelledError
from unittest import mock

import numpy as np
import pytest
import reference
from reference import assert_close, random, tolerance
from scipy.sparse.linalg import LinearOperator
from strategies import random_mask

import tlambda as tl
from tlambda._recovery import quick
from tlambda._recovery.job import Job
from tlambda._recovery.settings import Demands, Settings
from tlambda.kernels._watch import this_thread
from tlambda.problems import fourier, gaussian, paper


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("spare", [0, 5])
@pytest.mark.parametrize(
    "problem",
    [fourier((48, 48), 500, 40), fourier(999, 300, 25, dtype=complex), gaussian(150, 500, 25)],
)
def test_amplitudes_over_twelve_decades(problem, spare, scale):
    x, count = problem.x.copy(), np.count_nonzero(problem.x)
    x[x != 0] = scale * np.sign(x[x != 0]) * np.logspace(0, -12, count)
    result = tl.recover(problem.op, problem.op.forward(x), count + spare)
    assert result.feasible
    assert result.converged
    assert np.array_equal(result.x != 0, x != 0)
    assert_close(result.x, x, 2e-14)


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_loose_rtol_still_reports_the_true_residual(noise):
    problem = fourier((32, 32), 200, 12, noise=noise)
    result = tl.recover(problem.op, problem.b, 12, rtol=1e-5)
    true = np.linalg.norm(problem.op.forward(result.x) - problem.b) / np.linalg.norm(problem.b)
    assert result.residual == pytest.approx(true, abs=1e-14)
    assert result.feasible == (noise == 0)


@pytest.mark.parametrize("kind", ["fourier", "matrix"])
@pytest.mark.parametrize("width", [3, 4])
def test_an_ill_conditioned_support_is_fitted_in_double_precision(rng, kind, width):
    """Neighbours under a low-pass filter, whose Gram matrix single precision cannot hold."""
    support, x = 100 + np.arange(width), np.zeros(2048)
    x[support] = 1 + rng.random(width)
    matrix = np.exp(-2j * np.pi * np.outer(np.arange(30), np.arange(2048)) / 2048)
    assert np.linalg.cond(np.vstack([matrix.real, matrix.imag])[:, support]) > 1e3
    op = tl.PartialFourier(np.arange(2048) < 30, real=True)
    op = op if kind == "fourier" else tl.Matrix(matrix, real=True)

    def from_the_support(case):
        start = case.starting_from(support[None], np.full((1, width), 1e-3), width)
        case.offer(quick.rounds(start, descend=True))

    with mock.patch("tlambda._recovery.routes.search", from_the_support):
        result = tl.recover(op, matrix @ x, width)
    assert result.feasible
    assert result.converged
    assert_close(result.x, x, 1e-8)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
@pytest.mark.parametrize("shape", [(256, 128), (240, 150), (35, 1000), (32, 30, 36)])
def test_an_inverse_in_stages_projects_as_numpy_does(rng, shape, dtype):
    mask, x = random_mask(rng, shape, 0.3), random(rng, shape, dtype)
    mask |= reference.opposite(mask)
    op = tl.PartialFourier(mask, real=np.dtype(dtype).kind != "c")
    assert op._fourier_frame(np.dtype(dtype)).grid.transform().backward_stages
    out = np.empty_like(x)
    tl.kernels.project_fourier(tl.Affine(op, 0 * op.forward(x)).projector(), x.ravel(), out.ravel())
    assert_close(out, np.fft.ifftn(np.fft.fftn(x) * ~mask), tolerance(dtype))


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
@pytest.mark.parametrize(
    ("shape", "centered"), [((65536,), False), ((270, 255), True), ((64, 32, 34), False)]
)
def test_a_race_of_plain_steps_ends_at_the_best_fit(rng, shape, centered, dtype):
    x, mask, k = np.zeros(shape, dtype), random_mask(rng, shape, 0.4), math.prod(shape) // 50
    x.flat[rng.permutation(x.size)[:k]] = rng.choice([-1, 1], k) * (1 + rng.random(k))
    b = reference.measure(x + 1e-3 * random(rng, shape, dtype), mask, centered=centered)
    b, is_real = b.astype(np.result_type(dtype, 1j)), x.dtype.kind != "c"
    op = tl.PartialFourier(mask, real=is_real, centered=centered)
    with mock.patch.object(quick, "take_rounds", wraps=quick.take_rounds) as rounds:
        found = tl.recover(op, b, k, effort="fast").x
    assert rounds.call_args.args[-1].may_race
    assert np.array_equal(found != 0, x != 0)
    project = reference.fourier_projector(mask, b, is_real, centered=centered)
    assert np.abs((project(found) - found)[x != 0]).max() < tolerance(dtype) / 10


def test_a_warm_solve_allocates_nothing_large_but_its_answer():
    problem = paper(batch=4)
    tl.recover(problem.op, problem.b[0], 340)
    for _ in range(2):
        tl.recover_batch(problem.op, np.tile(problem.b, (4, 1)), 340, workers=2)
    tracemalloc.start()
    try:
        tl.recover(problem.op, problem.b[1], 340)
        assert tracemalloc.get_traced_memory()[1] < 1.2 * problem.x[0].nbytes
        tracemalloc.reset_peak()
        tl.recover_batch(problem.op, problem.b, 340, workers=2)  # New threads, old buffers.
        assert tracemalloc.get_traced_memory()[1] < problem.x[0].nbytes
    finally:
        tracemalloc.stop()


def endless_job():
    """One kernel call that would take days: this tolerance is never met."""
    problem = paper(size=128, noise=0.1)
    return Job(problem.op, Settings(False, "fast", 1e-300, 10**9), problem.b.dtype), problem.b[None]


@pytest.mark.skipif(sys.platform == "win32", reason="sets a timer")
def test_ctrl_c_ends_a_kernel():
    job, b = endless_job()
    tl.recover(paper(size=128).op, b[0], 85)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        with pytest.raises(KeyboardInterrupt):
            job.solve(b, Demands(85))
    finally:
        signal.signal(signal.SIGALRM, before)


def test_an_abandoned_batch_ends_a_kernel(monkeypatch):
    (job, b), abandoned = endless_job(), threading.Event()
    abandoned.set()
    monkeypatch.setattr(this_thread, "abandoned", abandoned, raising=False)
    with pytest.raises(CancelledError):
        job.solve(b, Demands(85))


def test_an_error_in_the_callers_operator_comes_through():
    problem = gaussian(20, 50, 3)
    forward = mock.Mock(side_effect=problem.matrix.dot)
    op = tl.Matrix(LinearOperator((20, 50), forward, problem.matrix.T.dot, dtype=float))
    assert tl.recover(op, problem.b, 3).feasible
    forward.side_effect = ZeroDivisionError("theirs")
    with pytest.raises(ZeroDivisionError, match="theirs"):
        tl.recover(op, problem.b, 3)
