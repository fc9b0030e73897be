"""Rank, the semidefinite cone, simplices and ranges, against their formulas."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random, tolerance
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from strategies import seeds

import tlambda as tl
from tlambda._sets import range as range_set

sizes = st.integers(1, 7)
dtypes = st.sampled_from([np.float64, np.complex64])
axes = st.sampled_from([-1, 0, 1, (0, 2), (2, 1), None])


@given(seeds, sizes, sizes, st.integers(0, 8), dtypes)
def test_rank(rng, m, n, r, dtype):
    x = random(rng, (m, n), dtype)
    left, values, right = np.linalg.svd(x.astype(complex), full_matrices=False)
    found = tl.Rank(r).project(x)
    assert found.dtype == dtype
    assert_close(found, left[:, :r] * values[:r] @ right[:r], 10 * tolerance(dtype))


@given(seeds, sizes, st.none() | st.integers(0, 8), dtypes)
def test_semidefinite(rng, n, rank, dtype):
    x = random(rng, (n, n), dtype)
    values, vectors = np.linalg.eigh((x + x.conj().T).astype(complex) / 2)
    values = values.clip(0) * (np.arange(n) >= n - (n if rank is None else rank))
    found = tl.PositiveSemidefinite(rank).project(x)
    assert np.array_equal(found, found.conj().T)
    assert_close(found, vectors * values @ vectors.conj().T, 10 * tolerance(dtype))


def along(axis, x, formula):
    chosen = sorted(np.arange(x.ndim)[np.atleast_1d(np.arange(x.ndim) if axis is None else axis)])
    last = range(-len(chosen), 0)
    moved = np.moveaxis(x.real.astype(float), chosen, last)
    rows = moved.reshape(-1, np.prod(moved.shape[-len(chosen) :]))
    return np.moveaxis(np.reshape([*map(formula, rows)], moved.shape), last, chosen)


@given(seeds, st.tuples(sizes, sizes, sizes), axes, dtypes, st.sampled_from([0, 0.1, 1, 30]))
def test_simplex_and_one_hot(rng, shape, axis, dtype, total):
    def by_sorting(row):
        levels = (np.cumsum(np.sort(row)[::-1]) - total) / np.arange(1, row.size + 1)
        return (row - levels.max()).clip(0)

    x = np.round(random(rng, shape, dtype), 1)  # with ties
    assert np.allclose(tl.Simplex(total, axis).project(x), along(axis, x, by_sorting), atol=1e-5)
    one_hot = along(axis, x, lambda row: np.arange(row.size) == row.argmax())
    assert np.array_equal(tl.OneHot(axis).project(x), one_hot)


def test_a_point_without_entries():
    assert tl.Sphere(0, 1).project(np.zeros(0)).shape == (0,)


def test_a_huge_entry_does_not_swallow_the_total():
    assert tl.Simplex().project([1e300, 0, 1e300]).tolist() == [0.5, 0, 0.5]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("most_cells", [0, 1000])
def test_range(rng, monkeypatch, form, dtype, real, most_cells):
    monkeypatch.setattr(range_set, "_MOST_CELLS_MADE_DENSE", most_cells)
    matrix = random(rng, (12, 3), dtype) @ random(rng, (3, 5), dtype)  # of rank 3
    for point in (random(rng, 12), random(rng, 12, complex)):
        if real:
            stacked = np.vstack([matrix.real, matrix.imag])
            x = np.linalg.lstsq(stacked, np.concatenate([point.real, point.imag]), 1e-10)[0]
        else:
            x = np.linalg.lstsq(matrix, point, 1e-10)[0]
        assert_close(tl.Range(tl.Matrix(form(matrix), real=real)).project(point), matrix @ x, 1e-9)


def test_a_range_does_not_depend_on_the_units_of_a_column():
    assert_close(tl.Range([[1e20, 0], [0, 1e-20], [0, 0]]).project([1.0, 2, 3]), [1, 2, 0])


def test_a_wrong_adjoint_is_no_projection(rng, monkeypatch):
    monkeypatch.setattr(range_set, "_MOST_CELLS_MADE_DENSE", 0)
    matrix, other = random(rng, (2, 12, 3))
    wrong = tl.Range(LinearOperator((12, 3), matrix.__matmul__, other.T.__matmul__, dtype=float))
    assert tl.solve(wrong, tl.Box(1, 2), np.ones(12)).status == tl.Status.INNER_SOLVE_FAILED


@pytest.mark.parametrize(
    "chosen",
    [
        tl.Rank(1),
        tl.PositiveSemidefinite(),
        tl.Simplex(2, (0, 1)),
        tl.OneHot(0),
        tl.Sparse(1, axis=0),
    ],
    ids=repr,
)
def test_they_pickle_and_pass_nan_on(rng, chosen):
    x = random(rng, (3, 3))
    assert np.array_equal(pickle.loads(pickle.dumps(chosen)).project(x), chosen.project(x))
    broken = tl.solve(chosen, lambda x: np.where(np.eye(3), np.nan, x), x)
    assert (broken.status, broken.feasible) == (tl.Status.NON_FINITE, False)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("needs a matrix", lambda: tl.Rank(1).project(np.ones(4))),
        ("needs a square", lambda: tl.solve(tl.PositiveSemidefinite(), abs, np.ones((2, 3)))),
        ("r must not be negative", lambda: tl.Rank(-1)),
        ("total must be in", lambda: tl.Simplex(-1)),
        ("axis=2 must name", lambda: tl.Simplex(axis=2).project(np.ones((2, 2)))),
        ("must name distinct", lambda: tl.OneHot((0, -2)).project(np.ones((2, 2)))),
        (r"Range needs shape \(3,\)", lambda: tl.Range(np.eye(3)).project(np.ones(2))),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()
