"""What `recover` promises on any dense matrix, and on measured data with similar columns."""

import gc
import itertools
import weakref
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, order_recursive_omp, random
from scipy.optimize import nnls
from strategies import dtypes, seeds

import tlambda as tl
from tlambda._operators.dense_frame import orthonormalised
from tlambda._recovery import greedy, routes

norm = np.linalg.norm
KINDS = ["gaussian", "correlated", "smooth", "low rank", "repeated", "positive", "uneven rows"]
kinds, sizes = st.sampled_from(KINDS), st.sampled_from([(12, 70), (30, 45), (40, 9), (90, 130)])
may_be_ambiguous = pytest.mark.filterwarnings("ignore:the answer fits the data")


def matrix_of(rng, kind, shape, dtype=np.float64):
    (m, n), matrix = shape, random(rng, shape, dtype)
    if kind == "correlated":
        matrix = matrix.cumsum(axis=1)
    elif kind == "smooth":
        matrix = (
            np.exp(-((np.linspace(0, 9, m)[:, None] - rng.uniform(0, 9, n)) ** 2)) + 1e-3 * matrix
        )
    elif kind == "low rank":
        matrix = matrix[:, :7] @ random(rng, (7, n), dtype)
    elif kind == "repeated":
        matrix[:, 1::2], matrix[:, 2] = -3 * matrix[:, : n - 1 : 2], 0
    elif kind == "positive":
        matrix = matrix + 3
    elif kind == "uneven rows":
        matrix = matrix * np.geomspace(1, 300, m)[:, None]
    return matrix.astype(dtype)


@may_be_ambiguous
@given(seeds, kinds, sizes, dtypes, st.integers(1, 6), st.sampled_from([1e-4, 0.1, 10]))
def test_the_residual_is_never_above_order_recursive_omps(rng, kind, shape, dtype, s, noise):
    matrix = matrix_of(rng, kind, shape, dtype)
    rows = random(rng, (6, 4), dtype) @ matrix.T[rng.choice(shape[1], 4)]
    rows = (rows + noise * random(rng, rows.shape, dtype)).astype(dtype)
    found = tl.recover_batch(matrix, rows, s, workers=1)
    assert found.converged.all()
    for b, x, reported in zip(rows, found.x, found.residual, strict=True):
        residual = norm(matrix.astype(complex) @ x - b)
        rounding = float(10 * np.finfo(dtype).eps * (norm(b) + norm(matrix * x)))
        assert residual <= order_recursive_omp(matrix, b, s) * (1 + 1e-9) + rounding
        assert reported * norm(b) == pytest.approx(residual, rel=1e-6, abs=rounding)


@may_be_ambiguous
@given(seeds, kinds, sizes, st.sampled_from([float, complex]))
def test_one_entry_is_the_best_column(rng, kind, shape, dtype):
    matrix, b = matrix_of(rng, kind, shape, dtype), random(rng, shape[0], dtype)
    best = min(norm(b - column @ np.linalg.lstsq(column, b)[0]) for column in matrix.T[:, :, None])
    assert norm(matrix @ tl.recover(matrix, b, 1).x - b) == pytest.approx(best, rel=1e-12)


@may_be_ambiguous
@given(seeds, kinds, sizes, st.integers(1, 6), st.booleans())
def test_the_units_of_the_columns_do_not_matter(rng, kind, shape, s, nonneg):
    matrix, b = matrix_of(rng, kind, shape), random(rng, shape[0])
    units = 10.0 ** rng.uniform(-12, 12, shape[1])
    x, other = (tl.recover(M, b, s, nonneg=nonneg).x for M in (matrix, matrix * units))
    assert_close(other * units, x, 1e-8)


@given(seeds, st.sampled_from([float, complex]))
def test_no_single_swap_is_left(rng, dtype):
    matrix, b = random(rng, (14, 25), dtype), random(rng, 14, dtype)
    with mock.patch.object(routes, "ROUTES", [routes.Route(lambda case: True, greedy.from_zero)]):
        result = tl.recover(matrix, b, 3, effort="thorough")
    support = np.flatnonzero(result.x)
    for leaving, entering in itertools.product(range(3), range(25)):
        columns = matrix[:, np.append(np.delete(support, leaving), entering)]
        fit = np.linalg.lstsq(columns, b)[0]
        assert norm(columns @ fit - b) >= result.residual * norm(b) * (1 - 1e-4)


@may_be_ambiguous
@given(seeds, kinds, st.integers(1, 9))
def test_a_non_negative_answer_is_the_constrained_fit(rng, kind, s):
    matrix, b = matrix_of(rng, kind, (40, 9)), random(rng, 40)
    x = tl.recover(matrix, b, s, nonneg=True).x
    assert x.min() >= 0
    best, least = nnls(matrix, b)
    if np.count_nonzero(best) > s:
        least = nnls(matrix[:, x > 0], b)[1]
    assert norm(matrix @ x - b) == pytest.approx(least, rel=1e-9)


def test_growing_past_s_stays_inside_each_row(rng):
    matrix, rows = random(rng, (8, 30)), random(rng, (20, 8))
    found = tl.recover_batch(matrix, rows, None, nonneg=True, noise=1e-8, workers=1)
    assert found.indices.shape[1] == 4
    assert_close(norm(found.x @ matrix.T - rows, axis=1), found.residual * norm(rows, axis=1))


@pytest.mark.parametrize("sigma", [0, 1e-8, 1e-4])
def test_non_negative_deblurring_is_as_accurate_as_the_noise(rng, sigma):
    blur = np.exp(-(np.subtract.outer(np.arange(160), np.arange(160)) ** 2) / 40)
    x = np.zeros(160)
    x[[15, 22, 70, 76, 85, 130]] = 1, 2, 1.5, 1, 1.2, 2
    result = tl.recover(blur, blur @ x + sigma * random(rng, 160), 6, nonneg=True, noise=3 * sigma)
    assert result.feasible
    assert_close(result.x, x, 3 * sigma + 1e-12)


def test_a_library_of_monomials_gives_the_true_terms(rng):
    u, v, w = rng.uniform((-15, -20, 5), (15, 20, 45), (600, 3)).T
    powers = [p for p in itertools.product(range(6), repeat=3) if sum(p) <= 5]
    library = np.transpose([u**i * v**j * w**k for i, j, k in powers])
    x = tl.recover(library, 28 * u - v - u * w + 0.5 * random(rng, 600), 3).x
    assert {powers[i] for i in np.flatnonzero(x)} == {(1, 0, 0), (0, 1, 0), (1, 0, 1)}


@pytest.mark.parametrize(("fineness", "m", "s"), [(16, 32, 12), (8, 300, 130)])
def test_entries_on_a_fine_grid_do_not_cancel(rng, fineness, m, s):
    times = np.sort(rng.choice(4 * m, m, replace=False))
    op = tl.PartialFourier.from_indices(fineness * 4 * m, times, inverse=True, norm="forward")
    rates = 2j * np.pi * rng.random((4, 3, 1)) - 1 / m
    rows = np.exp(rates * times).sum(axis=1) + 0.01 * random(rng, (4, m), complex)
    found = tl.recover_batch(op, rows, s, workers=1)
    assert found.converged.all()
    assert found.iterations.max() < 20
    assert found.residual.max() < 6 / m
    assert np.abs(found.values).max() < 10 * np.abs(rows).max()


def test_long_fits_that_gain_little_end_the_quick_route(rng):
    times = np.sort(rng.choice(1200, 300, replace=False))
    op = tl.PartialFourier.from_indices(2400, times, inverse=True)
    b = np.exp((2j * np.pi * rng.random((3, 1)) - 1 / 300) * times).sum(axis=0)
    found = tl.recover(op, b + 0.01 * random(rng, 300, complex), 130, effort="fast")
    assert (found.converged, found.iterations < 40, found.residual < 0.01) == (True,) * 3


def test_few_mixed_rows_are_not_taken_for_a_sparse_code():
    solved = 0
    for seed in range(12):
        problem = tl.problems.gaussian(50, 150, 12, seed=seed)
        solved += tl.recover(np.cumsum(problem.matrix, 0), np.cumsum(problem.b), 12).feasible
    assert solved >= 9


@given(seeds, st.sampled_from([(64,), (9, 7), (4, 5, 6)]), dtypes)
def test_fourier_samples_are_fitted_as_their_matrix_is(rng, shape, dtype):
    """Low frequencies alone, so that the greedy route goes first."""
    size, is_real = np.prod(shape), np.dtype(dtype).kind != "c"
    mask = np.zeros(shape, bool)
    mask[(*map(slice, np.array(shape[:-1]) // 2), slice(1, shape[-1] // 2))] = True
    op = tl.PartialFourier(mask, real=is_real)
    matrix = np.fft.fftn(np.eye(size).reshape(size, *shape), axes=range(1, mask.ndim + 1))[
        :, mask
    ].T
    b = random(rng, len(matrix), np.result_type(dtype, 1j))
    stacked = (
        (np.vstack([matrix.real, matrix.imag]), np.r_[b.real, b.imag]) if is_real else (matrix, b)
    )
    result = tl.recover(op, b, 2)
    assert result.residual * norm(b) <= order_recursive_omp(*stacked, 2) * (1 + 1e-5)
    assert result.residual * norm(b) == pytest.approx(norm(matrix @ result.x.ravel() - b), 1e-5)


def test_a_matrix_is_factored_only_when_that_is_needed_and_as_cheaply_as_is_safe(rng):
    problem = tl.problems.gaussian(60, 200, 4)
    with (
        mock.patch.object(np.linalg, "cholesky", wraps=np.linalg.cholesky) as cholesky,
        mock.patch.object(np.linalg, "svd", wraps=np.linalg.svd) as svd,
    ):
        assert tl.recover(problem.op, problem.b, 4).feasible
        assert all(len(call.args[0]) <= 8 for call in cholesky.mock_calls)  # Supports alone.
        cholesky.reset_mock()
        tl.Affine(problem.op, problem.b).project(np.zeros(200))
        assert (cholesky.call_count, svd.called) == (1, False)
        tl.Affine(problem.matrix[[0, 1, 1]], problem.b[[0, 1, 1]]).project(np.zeros(200))
        assert svd.called


@given(seeds, st.sampled_from([(60, 130), (130, 60), (5, 5)]), st.floats(0, 9), st.booleans())
def test_every_factorisation_has_orthonormal_rows(rng, shape, decades, is_complex):
    left, sigma, right = np.linalg.svd(random(rng, shape, complex if is_complex else float), False)
    matrix = 1e40 * left * np.logspace(0, -decades, sigma.size) @ right
    (rows, whitener), x = orthonormalised(matrix, 1), random(rng, shape[1])
    assert_close(rows @ rows.conj().T, np.eye(sigma.size), 1e-13)
    assert_close(matrix @ x @ whitener, rows @ x, 1e-13 * 10**decades)


@pytest.mark.parametrize(
    "make", [tl.problems.gaussian, lambda m, n, k, **o: tl.problems.fourier(n, m, k, **o)]
)
def test_a_result_keeps_no_operator_alive(make):
    problem = make(60, 200, 14, noise=0.01)
    result = tl.recover(problem.op, problem.b, 14)
    expected = tl.recover(problem.op, problem.b, 14).iterate
    parts = [*map(weakref.ref, (problem.op, *problem.op._dictionaries.values()))]
    gc.disable()
    try:
        del problem
        assert not any(part() for part in parts)
    finally:
        gc.enable()
    assert_close(result.iterate, expected)


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_fit_never_grows_past_the_rank(rng, nonneg):
    """Rounding can make further atoms look independent; here an understated rank does."""
    op = tl.Matrix(random(rng, (40, 100)))
    op._dictionary(np.dtype(float)).rank = 6
    with mock.patch.object(greedy, "_confirm"):
        x = tl.recover(op, random(rng, 40), 30, nonneg=nonneg, effort="fast").x
    assert np.count_nonzero(x) == 6
