"""`recover` on matrices that are far from Gaussian."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from reference import assert_close, random
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tlambda as tl
from tlambda._recovery import job

FORMS = [np.asarray, scipy.sparse.csr_array, aslinearoperator]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_columns_of_unequal_norm(rng, form, dtype):
    matrix, x = random(rng, (100, 400), dtype) * np.geomspace(1, 100, 400), np.zeros(400)
    x[::50] = 1
    result = tl.recover(form(matrix), matrix @ x, 8, nonneg=dtype is complex)
    assert result.feasible
    assert_close(result.x, x, 1e-10)
    assert result.gap < 1e-10


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("factor", [1e-8, 5e-4])
def test_a_dead_sensor_with_ordinary_noise(rng, form, factor):
    matrix, x = random(rng, (100, 400)), np.r_[np.ones(5), np.zeros(395)]
    matrix[0] *= factor
    assert_close(tl.recover(form(matrix), matrix @ x + 0.01 * random(rng, 100), 5).x, x, 0.01)


def test_a_heavy_row_with_noise_in_proportion(rng):
    problem = tl.problems.gaussian(100, 400, 5, noise=1e-3, amplitudes="signs")
    weights = np.r_[1e8, np.ones(99)]
    found = tl.recover(weights[:, None] * problem.matrix, weights * problem.b, 5).x
    assert_close(found, problem.x, 0.01)


@pytest.mark.parametrize("decades", [2, 7])
@pytest.mark.parametrize("units", [1, np.geomspace(1, 50, 200)])
def test_a_small_random_matrix_that_is_ill_conditioned(rng, decades, units):
    problem = tl.problems.gaussian(60, 200, 8, batch=10)
    left, _, right = np.linalg.svd(problem.matrix, full_matrices=False)
    matrix = left * np.logspace(0, -decades, 60) @ right
    matrix *= units / np.linalg.norm(matrix, axis=0)
    assert_close(tl.recover_batch(matrix, problem.x @ matrix.T, 8).x, problem.x, 1e-8)


def test_rows_that_underflow(rng):
    peaks = np.exp(-(((np.linspace(0, 1, 64)[:, None] - np.linspace(0, 0.3, 40)) / 0.01) ** 2))
    result = tl.recover(peaks, peaks[:, 0] + 0.01 * random(rng, 64), 1)
    assert (result.converged, np.flatnonzero(result.x).tolist()) == (True, [0])


def test_a_row_that_is_only_rounding(rng):
    x, frequencies = np.zeros(128), np.r_[64, rng.choice(np.arange(1, 64), 24, replace=False)]
    x[[3, 40, 99]] = 1, -2, 3
    angles, b = np.outer(frequencies, np.arange(128)) * np.pi / 64, np.fft.fft(x)[frequencies]
    matrix = np.vstack([np.cos(angles), -np.sin(angles)])
    assert_close(tl.recover(matrix, np.r_[b.real, b.imag], 3).x, x)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_deconvolution(rng, form, noise):
    x = np.zeros(200)
    x[[30, 80, 150]] = 1, -1, 0.5
    blur = np.exp(-(np.subtract.outer(np.arange(200), np.arange(200)) ** 2) / 18)
    result = tl.recover(form(blur), blur @ x + noise * random(rng, 200), 3, noise=10 * noise)
    assert result.feasible
    assert_close(result.x, x, noise or 1e-11)


def test_a_single_precision_operator_with_double_data():
    rows = pylops.Restriction(256, np.arange(0, 256, 3), dtype="f")
    op, x = rows @ pylops.signalprocessing.DCT(256, dtype="f"), np.zeros(256)
    x[[5, 77]] = 1
    b = (op @ x).astype(float)
    for result in (tl.recover(op, b, 2), tl.solve(tl.Sparse(2), tl.Affine(op, b))):
        assert result.converged
        assert_close(result.x, x, 1e-4)


def test_unknown_sparsity_finds_what_the_true_one_does():
    problem = tl.problems.gaussian(100, 400, 25, seed=1, amplitudes="signs")
    assert_close(tl.recover(problem.op, problem.b).x, problem.x)


def counting(matrix, calls):
    def product(factor):
        return lambda vector: calls.append(None) or factor @ vector

    return LinearOperator(matrix.shape, product(matrix), product(matrix.T), dtype=float)


def test_a_small_operator_that_the_quick_route_fails_on_is_solved_as_its_matrix_is(rng):
    matrix, calls = random(rng, (63, 127)) * 10 ** rng.uniform(-3, 3, (63, 1)), []
    x = np.r_[random(rng, 24), np.zeros(103)]
    assert_close(tl.recover(counting(matrix, calls), matrix @ x).x, x, 1e-8)
    assert len(calls) < 3000


def test_one_budget_bounds_the_products_of_an_operator(rng, monkeypatch):
    monkeypatch.setattr("tlambda._operators.product_dictionary._MOST_CELLS_STORED", 0)
    matrix, b = random(rng, (60, 200)) * np.geomspace(1, 30, 60)[:, None], random(rng, 60)
    op = tl.Matrix(counting(matrix, calls := []))
    tl.recover(op, b, 25)
    unbounded = len(calls)
    for budget in (300, 3000):
        monkeypatch.setitem(job._PRODUCTS, "auto", budget)
        calls.clear()
        result = tl.recover(op, b, 25, max_iter=199 - budget // 1000)  # Not the job that is kept.
        # An inner solve is not broken off.
        assert budget / 2 < len(calls) < budget + 1500 < unbounded
        assert result.residual == pytest.approx(
            np.linalg.norm(matrix @ result.x - b) / np.linalg.norm(b)
        )


def test_an_operator_too_large_to_store_gets_orthogonal_rows_by_lsqr(monkeypatch):
    monkeypatch.setattr("tlambda._operators.product_dictionary._MOST_CELLS_STORED", 0)
    problem = tl.problems.gaussian(100, 300, 36, seed=2)
    op = tl.Matrix(aslinearoperator(problem.matrix))
    assert not tl.recover(op, problem.b, 36, effort="fast").feasible
    assert_close(tl.recover(op, problem.b, 36).x, problem.x, 1e-9)


def test_rows_of_an_operator_that_differ_in_width_have_distinct_indices():
    problem = tl.problems.gaussian(30, 60, 3, batch=2)
    found = tl.recover_batch(aslinearoperator(problem.matrix), problem.b, [3, 5], workers=1)
    assert (np.diff(found.indices) > 0).all()
    assert_close(found.x, problem.x, 1e-10)


def test_a_small_sparse_matrix_has_the_gap_of_its_dense_form(rng):
    blur = np.exp(-(np.subtract.outer(np.arange(60), np.arange(0, 60, 0.5)) ** 2) / 10)
    b = blur[:, 40] + 1e-3 * random(rng, 60)
    dense, sparse = (tl.recover(form(blur), b, 1).gap for form in FORMS[:2])
    assert sparse == pytest.approx(dense, 1e-4)


def test_a_stored_operator_does_not_trade_its_answer_for_one_that_only_fits_more_noise():
    problem = tl.problems.gaussian(200, 800, 30, noise=0.1, batch=10)
    forms = problem.matrix, aslinearoperator(problem.matrix)
    closest, found = (tl.recover_batch(form, problem.b, 30).residual for form in forms)
    assert (found > 1.001 * closest).any()
    assert (0.8 * found**2 <= closest**2).all()


def test_the_gap_of_a_linear_operator_does_not_follow_later_changes():
    problem = tl.problems.gaussian(20, 50, 3, noise=0.1, batch=2)
    op, expected = aslinearoperator(problem.matrix), tl.recover_batch(problem.op, problem.b, 3).gap
    one, many = tl.recover(op, problem.b[0], 3), tl.recover_batch(op, problem.b, 3)
    problem.matrix[:] *= 2
    assert_close([one.gap, *many.gap], expected[[0, 0, 1]], 1e-8)


@pytest.mark.parametrize(("m", "n", "s"), [(40, 40, 13), (44, 40, 20), (100, 100, 50)])
def test_a_square_or_tall_matrix_misses_nothing(m, n, s):
    problem = tl.problems.gaussian(m, n, s, amplitudes="signs", batch=30)
    assert_close(tl.recover_batch(problem.op, problem.b, s).x, problem.x, 1e-9)
