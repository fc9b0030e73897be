"""Starting `recover` from a guess."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random, tolerance
from scipy.sparse.linalg import aslinearoperator
from strategies import dtypes, seeds

import tlambda as tl
from tlambda.problems import fourier, gaussian


@pytest.mark.parametrize("knows_s", [True, False])
@pytest.mark.parametrize(
    "problem", [gaussian(60, 240, 28), gaussian(200, 800, 98), fourier((32, 66), 150, 140)]
)
def test_a_good_guess_solves_what_the_cheap_routes_cannot(rng, problem, knows_s):
    s = np.count_nonzero(problem.x) if knows_s else None
    assert not tl.recover(problem.op, problem.b, s, effort="fast").feasible
    guess = problem.x * (1 + 0.05 * random(rng, problem.x.shape))
    before = guess.copy()
    result = tl.recover(problem.op, problem.b, s, x0=guess)
    assert (result.feasible, result.converged, result.iterations < 20) == (True,) * 3
    assert_close(result.x, problem.x, 1e-10)
    assert np.array_equal(guess, before)


@given(
    seeds,
    dtypes,
    st.sampled_from(["matrix", "fourier", "products"]),
    st.sampled_from([0, 1e-30, 1, 1e30]),
    st.sampled_from([5, 40, None]),
    st.booleans(),
)
def test_a_bad_guess_does_no_harm(rng, dtype, kind, scale, s, nonneg):
    options = {"seed": rng, "dtype": dtype}
    problem = (
        fourier((9, 40), 120, 5, **options)
        if kind == "fourier"
        else gaussian(120, 200, 5, **options)
    )
    op = aslinearoperator(problem.matrix) if kind == "products" else problem.op
    truth = np.abs(problem.x) if nonneg else problem.x
    guess = scale * random(rng, truth.shape, truth.dtype) * (rng.random(truth.shape) < rng.random())
    result = tl.recover(op, problem.op.forward(truth), s, nonneg=nonneg, x0=guess)
    assert result.feasible
    assert_close(result.x, truth, 10 * tolerance(dtype))


@pytest.mark.parametrize("noise", [None, 0.02])
def test_a_noisy_stream_near_the_limit_skips_the_long_routes(rng, noise):
    problem = gaussian(100, 400, 25, amplitudes="signs")
    x, last = problem.x.copy(), None
    for _ in range(6):
        x[rng.choice(np.flatnonzero(x))], x[rng.choice(np.flatnonzero(x == 0))] = 0, 1
        b = problem.matrix @ x + 0.005 * random(rng, 100)
        result = tl.recover(problem.op, b, 25, noise=noise, x0=last)
        assert np.array_equal(result.x != 0, x != 0)
        assert (result.iterations < 8) == (last is not None)
        last = result.x


def test_a_guess_that_misses_the_stated_noise_is_not_the_end():
    problem = gaussian(100, 400, 36, batch=30)
    stale = np.where(np.abs(problem.x) > 1, problem.x, 0)
    cold, warm = (
        tl.recover_batch(problem.op, problem.b, 36, noise=1e-9, x0=x0) for x0 in (None, stale)
    )
    assert warm.feasible.sum() >= cold.feasible.sum() > 25


@pytest.mark.parametrize(("offset", "s"), [(0, None), (1, 40), (10, 40)])
def test_a_near_guess_does_not_pass_exact_data_off_as_noisy(rng, offset, s):
    problem = gaussian(150, 400, 40, batch=20)
    matrix, x = problem.matrix + offset / 150**0.5, problem.x
    x0 = np.where(np.abs(x) > 0.3, x, 0) + (0 if s is None else 0.01 * random(rng, x.shape))
    assert_close(tl.recover_batch(matrix, x @ matrix.T, s, x0=x0).x, x, 1e-8)


def test_every_form_of_a_batchs_guesses():
    problem = fourier((8, 66), 40, 38, batch=9)
    problem.b[4] = problem.x[4] = 0
    op, b, x = problem.op, problem.b, problem.x
    assert tl.recover_batch(op, b, 38, effort="fast").feasible.sum() < 4
    first = tl.recover_batch(op, b, 38, x0=x)
    with ThreadPoolExecutor(2) as pool:
        for x0 in (x, x.reshape(9, -1).tolist(), first, scipy.sparse.coo_matrix(x.reshape(9, -1))):
            for where in ({"workers": 1}, {"workers": 3}, {"executor": pool}):
                assert_close(tl.recover_batch(op, b, 38, x0=x0, **where).x, x, 1e-9)
    assert_close(tl.recover_batch([op] * 9, b, 38, x0=x).x, x, 1e-9)
    for x0 in (tl.recover(op, b[0], 38, x0=x[0]), first.to_sparse()[[0]]):
        assert_close(tl.recover(op, b[0], 38, x0=x0).x, x[0], 1e-9)
    for workers in (1, 3):
        found = tl.recover_batch(op, [b[0], 1.02 * b[0], 0.98 * b[0]], 38, x0=x[0], workers=workers)
        assert_close(found.x, [x[0], 1.02 * x[0], 0.98 * x[0]], 1e-9)


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        (np.ones(7), r"x0 has shape \(7,\), but the operator needs shape \(50,\)"),
        (np.ones((3, 50)), r"x0 has shape \(3, 50\)"),
        (np.r_[np.ones(49), np.nan], r"x0 contains NaN or infinity \(first at \[49\]"),
        (np.ones(50, complex), "x0 must be real"),
        ("last", "x0 must hold numbers"),
    ],
)
def test_bad_guesses_are_named(x0, message):
    problem = gaussian(20, 50, 3, batch=2)
    for call, b in ((tl.recover, problem.b[0]), (tl.recover_batch, problem.b)):
        with pytest.raises((TypeError, ValueError), match=message):
            call(problem.op, b, 3, x0=x0)
