import dataclasses
import pickle
from unittest import mock

import numpy as np
import pylops
import pytest
import reference
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import DTYPES, assert_close, random, tolerance
from scipy.sparse.linalg import aslinearoperator
from strategies import dtypes, seeds

import tlambda as tl
from tlambda.problems import fourier, gaussian, paper

norm = np.linalg.norm


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_problem_takes_a_few_rounds(seed):
    problem = paper(seed)
    result = tl.recover(problem.op, problem.b, 340)
    assert result.converged
    assert result.feasible
    assert result.iterations <= 6
    assert problem.error(result.x) < 1e-12
    assert np.array_equal(result.x != 0, problem.x != 0)


@given(seeds, dtypes, st.sampled_from([(300,), (301,), (18, 17), (6, 7, 8), None]), st.booleans())
def test_every_kind_of_signal(rng, dtype, shape, nonneg):
    options = {"seed": rng, "dtype": dtype}
    problem = fourier(shape, 90, 6, **options) if shape else gaussian(70, 200, 6, **options)
    truth = np.abs(problem.x) if nonneg else problem.x
    result = tl.recover(problem.op, problem.op.forward(truth), 9, nonneg=nonneg)
    assert result.feasible
    assert result.converged
    assert result.x.dtype == truth.dtype
    assert_close(result.x, truth, tolerance(dtype))


@given(seeds, st.integers(0, 30), st.booleans(), st.booleans(), st.sampled_from([0, 0.05]))
def test_the_answer_is_a_fixed_point_and_its_figures_are_true(rng, s, nonneg, is_fourier, noise):
    options = {"seed": rng, "noise": noise}
    problem = (
        fourier((16, 20), 100, 10, **options) if is_fourier else gaussian(80, 300, 10, **options)
    )
    result = tl.recover(problem.op, problem.b, s, nonneg=nonneg, effort="fast")
    if is_fourier:
        fitted = reference.measure(result.x, problem.mask)
        inner = reference.fourier_projector(problem.mask, problem.b, real=True)
    else:
        fitted = problem.matrix @ result.x
        inner = reference.matrix_projector(problem.matrix, problem.b)
    residual = norm(fitted - problem.b) / norm(problem.b)
    assert result.converged
    assert np.count_nonzero(result.x) <= s
    assert result.residual == pytest.approx(residual, abs=1e-13)
    assert result.feasible == (residual < 1e-11)
    assert result.gap == pytest.approx(norm(inner(result.x) - result.x), abs=1e-11)
    if not is_fourier:  # The step is the plain one, so that the fit is ordinary least squares.
        assert np.array_equal(result.iterate, result.x)
        step = problem.matrix.T @ (problem.b - fitted) / (2 * s + 2)
        assert_close(reference.top_s(result.x + step, s, nonneg=nonneg), result.x, 1e-10)
        return
    lam = 0.0 if np.array_equal(result.iterate, result.x) else 0.45
    after, a = reference.step(
        "TLambda", lam, lambda x: reference.top_s(x, s, nonneg=nonneg), inner, result.iterate
    )
    assert_close(after, result.iterate, 1e-10)
    assert_close(a, result.x, 1e-10)


@pytest.mark.parametrize("s", [30, 31])
def test_the_last_round_ends_at_the_best_fit_on_its_support(s):
    problem = fourier((128, 128), 150, 28, amplitudes="signs")
    tl.recover(problem.op, problem.b, 60, effort="fast")  # It leaves more of G in the scratch.
    x = tl.recover(problem.op, problem.b, s, effort="fast", max_iter=2, x0=problem.x[::-1]).x
    project = reference.fourier_projector(problem.mask, problem.b, real=True)
    assert np.abs((project(x) - x)[x != 0]).max() < 1e-5 < norm(project(x) - x)


def test_a_step_that_takes_only_clear_entries_is_not_the_last():
    problem = paper(size=128, noise=0.02)
    result = tl.recover(problem.op, problem.b, 100)
    assert (result.converged, np.count_nonzero(result.x)) == (True, 100)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(4096,), (128, 160), (32, 20, 32)])
def test_a_support_too_large_for_a_gram_matrix(dtype, shape):
    problem = fourier(shape, 3000, 410, dtype=dtype)
    result = tl.recover(problem.op, problem.b, 425, effort="fast")
    assert result.iterations < 10
    assert result.feasible
    assert_close(result.x, problem.x, tolerance(dtype))


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator, pylops.MatrixMult])
def test_sparse_matrices_and_linear_operators(form):
    problem = gaussian(50, 150, 6)
    result = tl.recover(form(problem.matrix), problem.b, 8)
    assert result.feasible
    assert_close(result.x, problem.x)


def test_a_sparse_matrix_too_large_to_make_dense(rng):
    places = rng.integers(40_000, size=1_600_000), rng.integers(200_000, size=1_600_000)
    matrix = scipy.sparse.coo_array((random(rng, 1_600_000), places), (40_000, 200_000))
    x = np.zeros(200_000)
    x[np.argsort(np.diff(matrix.tocsc().indptr))[-3:]] = 1, -2, 3
    assert_close(tl.recover(matrix, matrix @ x, 3).x, x)


def test_noise_decides_feasibility():
    problem = paper(size=64, noise=0.01)
    unknown, stated, understated = (
        tl.recover(problem.op, problem.b, 22, noise=noise) for noise in (None, 0.012, 0.005)
    )
    assert [r.feasible for r in (unknown, stated, understated)] == [False, True, False]
    assert unknown.iterations < 15  # Easy noisy data does not climb.
    assert problem.error(unknown.x) < 0.005


def test_more_effort_never_fits_worse():
    problem = gaussian(40, 160, 25, amplitudes="signs")
    results = [
        tl.recover(problem.op, problem.b, 20, effort=e) for e in ("fast", "auto", "thorough")
    ]
    assert results[0].residual >= results[1].residual >= results[2].residual > 1e-3
    assert results[0].iterations < results[1].iterations < results[2].iterations


def test_a_tiny_missing_entry_is_not_feasible():
    problem = gaussian(60, 150, 5)
    x = problem.x.copy()
    x[np.flatnonzero(x == 0)[0]] = 1e-9
    assert not tl.recover(problem.op, problem.matrix @ x, 5).feasible
    assert np.count_nonzero(tl.recover(problem.op, problem.matrix @ x, 6).x) == 6


def test_one_heavy_row_does_not_hide_a_wrong_answer():
    problem = gaussian(30, 80, 6)
    matrix = problem.matrix * np.r_[1e16, np.ones(29)][:, None]
    assert not tl.recover(matrix, matrix @ problem.x, 4).feasible
    right = tl.recover(matrix, matrix @ problem.x, 6)
    assert right.feasible
    assert_close(right.x, problem.x)


def test_noise_is_not_blown_up_by_an_ill_conditioned_matrix(rng):
    problem = gaussian(80, 160, 4, amplitudes="signs")
    left, sigma, right = np.linalg.svd(problem.matrix, full_matrices=False)
    sigma[-5:] *= 1e-8
    matrix = left * sigma @ right
    b = matrix @ problem.x + 1e-4 * random(rng, 80)
    assert problem.error(tl.recover(matrix, b, 4).x) < 1e-3


@pytest.mark.parametrize(
    ("problem", "noise"),
    [
        (gaussian(100, 300, 13), None),
        (gaussian(200, 800, 70), None),
        (gaussian(60, 20, 17), None),
        (fourier((32, 32), 200, 21, noise=0.01, amplitudes="signs"), 0.015),
    ],
)
def test_unknown_sparsity(problem, noise):
    result = tl.recover(problem.op, problem.b, None, noise=noise)
    assert result.feasible
    assert np.array_equal(result.x != 0, problem.x != 0)


def test_unknown_sparsity_does_not_pass_off_an_interpolant(rng):
    assert not tl.recover(random(rng, (20, 60)), random(rng, 20), None).feasible


def test_edge_cases(rng):
    problem = gaussian(20, 50, 3)
    for s in (0, 3, None):
        nothing = tl.recover(problem.op, np.zeros(20), s)
        assert (nothing.feasible, nothing.converged, nothing.x.any()) == (True, True, False)
    assert tl.recover(problem.op, problem.b, 0).residual == pytest.approx(1)
    for s in (20, 35, 50, 10**9):
        with pytest.warns(UserWarning, match="20 measurements cannot single out"):
            assert_close(problem.matrix @ tl.recover(problem.op, problem.b, s).x, problem.b, 1e-10)
    x = random(rng, (5, 6))
    assert_close(tl.recover(tl.PartialFourier(np.ones((5, 6))), np.fft.fft2(x).ravel(), 30).x, x)
    assert (
        tl.recover(problem.op, problem.b, 3, max_iter=1, effort="fast").status == tl.Status.MAX_ITER
    )


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e30), ("f4", 1e-30), ("f8", 1e250), ("f8", 1e-250)]
)
def test_scaled_data_and_scaled_matrices(dtype, scale):
    dense, sampled = gaussian(40, 90, 4, dtype=dtype), fourier(128, 40, 4, dtype=dtype)
    for op, b, x in (
        (dense.op, dense.b * scale, dense.x * scale),
        (dense.matrix * scale, dense.b * scale, dense.x),
        (scipy.sparse.csr_array(dense.matrix * scale), dense.b * scale, dense.x),
        (sampled.op, sampled.b * scale, sampled.x * scale),
    ):
        result = tl.recover(op, b, 5)
        assert result.feasible
        assert_close(result.x, x, tolerance(dtype))


def test_single_precision_data_is_judged_at_its_own_rounding():
    problem = gaussian(40, 90, 4)
    result = tl.recover(problem.op, problem.b.astype("f4"), 4)
    assert (result.x.dtype, result.feasible) == ("f8", True)


def test_a_result_pickles_and_does_not_depend_on_the_callers_data():
    problem = paper(size=32, noise=0.01)
    b = problem.b.copy()
    result = tl.recover(problem.op, b, 5)
    b[:] = 0
    expected = tl.recover(problem.op, problem.b, 5).iterate
    assert np.array_equal(pickle.loads(pickle.dumps(result)).iterate, expected)


def test_a_gap_waits_until_it_is_asked_for_and_outlives_the_callers_arrays():
    problem = gaussian(30, 80, 3, noise=0.05, batch=5)
    matrix, b = np.asfortranarray(problem.matrix), problem.b.copy()
    with mock.patch.object(np.linalg, "cholesky", wraps=np.linalg.cholesky) as cholesky:
        one, many = tl.recover(matrix, b[0], 3), tl.recover_batch(matrix, b, 3, effort="fast")
        assert all(len(call.args[0]) < 30 for call in cholesky.mock_calls)
    expected = norm((problem.b - many.x @ matrix.T) @ np.linalg.pinv(matrix).T, axis=1)
    matrix[:], b[:], one.x[:], many.values[:] = 1, 0, 0, 0
    for copy in (pickle.loads(pickle.dumps(many)), dataclasses.replace(many), many):
        assert_close(copy.gap, expected)
    assert one.gap == pytest.approx(expected[0])


def test_gaps_of_data_too_large_to_keep_are_found_at_once(monkeypatch):
    problem = gaussian(30, 80, 3, noise=0.05, batch=5)
    expected = tl.recover_batch(problem.op, problem.b, 3).gap
    monkeypatch.setattr("tlambda._recovery.batch._MOST_BYTES_KEPT", 0)
    assert_close(vars(tl.recover_batch(problem.op, problem.b, 3))["gap"], expected)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_a_bare_matrix_is_checked_and_left_as_it_was(order, fault):
    problem = gaussian(20, 50, 3)
    matrix = np.array(problem.matrix, order=order)
    assert tl.recover(matrix, problem.b, 3).feasible
    assert matrix.flags.writeable
    assert np.array_equal(matrix, problem.matrix)
    matrix[4, 7] = fault
    for call, b in ((tl.recover, problem.b), (tl.recover_batch, [problem.b])):
        with pytest.raises(ValueError, match=r"M contains NaN or infinity \(first at \[4, 7\]"):
            call(matrix, b, 3)


def test_a_kept_operator_serves_changing_demands():
    problem = gaussian(40, 100, 4, noise=0.01)
    demands = [
        {"s": 4},
        {"s": 9, "noise": 0.02},
        {"s": 2},
        {"misfit": 0.02},
        {"s": 4, "nonneg": True},
    ]
    for asked in 3 * demands:
        kept, new = (tl.recover(op, problem.b, **asked) for op in (problem.op, problem.matrix))
        assert_close(kept.x, new.x, 1e-9)
        assert kept.feasible == new.feasible
