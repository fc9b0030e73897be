"""Stopping by noise, demands by row, and answers that fit but need not be the signal."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from reference import assert_close, random

import tlambda as tl
from tlambda.problems import fourier, gaussian

norm = np.linalg.norm


def noisy_rows(rng, op, counts, sigma):
    x = np.zeros((len(counts), np.prod(op.signal_shape)))
    for row, count in zip(x, counts, strict=True):
        row[rng.choice(row.size, count, replace=False)] = rng.choice([-1, 1], count)
    clean = np.array([op.forward(row) for row in x])
    noise = random(rng, clean.shape, clean.dtype)
    return x, clean + sigma * noise / norm(noise, axis=1, keepdims=True)


@pytest.mark.parametrize("sigma", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize(
    "op", [gaussian(70, 200, 1).op, fourier(201, 50, 1).op, fourier((128, 128), 2000, 1).op]
)
def test_each_row_gets_the_fewest_entries_that_fit(rng, op, sigma):
    counts = [0, 3, 0, 6, 1] + [40] * (op.n_measurements > 100)
    x, rows = noisy_rows(rng, op, counts, sigma)
    found = tl.recover_batch(op, rows, None, misfit=1.01 * sigma, workers=2)
    assert found.feasible.all()
    assert found.converged.all()
    assert found.indices.shape == (len(counts), max(counts))
    assert (np.diff(found.indices) > 0).all()
    assert np.array_equal(found.x.reshape(x.shape) != 0, x != 0)
    assert_close(tl.recover(op, rows[3], misfit=1.01 * sigma).x, found.x[3])


def test_demands_by_row_are_those_of_single_calls(rng):
    op = gaussian(40, 100, 1).op
    rows = noisy_rows(rng, op, [3] * 12, 0.05)[1]
    s, levels = rng.integers(0, 7, 12), np.geomspace(0.01, 0.9, 12)
    for demands in ({"s": s, "noise": levels}, {"s": None, "misfit": levels}, {"s": s.tolist()}):
        found = tl.recover_batch(op, rows, workers=2, **demands)
        for row, b in enumerate(rows):
            own = {name: value if value is None else value[row] for name, value in demands.items()}
            alone = tl.recover(op, b, **own)
            assert_close(found.x[row], alone.x, 1e-9)
            assert found.feasible[row] == alone.feasible
    with ProcessPoolExecutor(1) as pool:
        apart = tl.recover_batch([op] * 12, rows, None, misfit=levels, executor=pool)
    assert_close(apart.x, tl.recover_batch(op, rows, None, misfit=levels).x, 1e-9)


def test_misfit_is_noise_times_the_norm():
    problem = gaussian(40, 100, 3, noise=0.02)
    b = 1e3 * problem.b
    residual = tl.recover(problem.op, b, 3).residual * norm(b)
    assert tl.recover(problem.op, b, 3, misfit=residual * 1.001).feasible
    assert not tl.recover(problem.op, b, 3, misfit=residual * 0.999).feasible


def test_a_noise_that_accepts_anything_names_misfit():
    problem = gaussian(20, 50, 2, batch=3)
    with pytest.warns(UserWarning, match="misfit"):
        assert not tl.recover(problem.op, problem.b[0], noise=1).x.any()
    with pytest.warns(UserWarning, match="misfit") as caught:
        tl.recover_batch(problem.op, problem.b, 2, noise=[0, 184, 3])
    assert [warning.filename for warning in caught] == [__file__]


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert np.all(call().feasible)
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("s", [2, None])
def test_a_periodic_mask_is_told_once(first, s):
    mask, x = np.zeros((16, 12), bool), np.zeros((16, 12))
    mask[first::2], x[3, 4], x[12, 1] = True, 1, 2
    op, b = tl.PartialFourier(mask), np.fft.fft2(x)[mask]
    for call in (lambda: tl.recover(op, b, s), lambda: tl.recover_batch(op, [b] * 9, s)):
        (message,) = warnings_of(call)
        assert "aliases" in message
    mask[1 - first, 3] = True
    assert not warnings_of(lambda: tl.recover(tl.PartialFourier(mask), np.fft.fft2(x)[mask], s))


def test_equal_columns_are_told_only_on_the_support(rng):
    matrix = random(rng, (20, 50))
    matrix[:, 30] = -2 * matrix[:, 7]
    (message,) = warnings_of(lambda: tl.recover_batch(matrix, matrix.T[5:9], 1))
    assert "1 of 4 rows" in message
    assert not warnings_of(lambda: tl.recover(matrix, matrix[:, 8], 1))
    assert not warnings_of(lambda: tl.recover(matrix, matrix[:, 7], 1, nonneg=True))


def test_s_past_half_the_measurements_is_told(rng):
    wide, tall = random(rng, (20, 50)), random(rng, (20, 18))
    assert "20 measurements" in warnings_of(lambda: tl.recover(wide, wide[:, 0], 11))[0]
    assert not warnings_of(lambda: tl.recover(wide, wide[:, 0], 10))
    repeated = np.tile(wide[:6], (5, 1))
    for s in (8, None):
        (message,) = warnings_of(lambda s=s: tl.recover(repeated, repeated.sum(axis=1), s))
        assert "6 independent measurements" in message
    assert not warnings_of(lambda: tl.recover(tall, tall.sum(axis=1), 18))


def test_a_poor_fit_names_reconstruct(rng):
    problem = fourier(200, 80, 3, dtype=complex)
    assert "reconstruct" in repr(tl.recover(problem.op, random(rng, 80, complex), 3))
    assert "reconstruct" not in repr(tl.recover(problem.op, problem.b, 3))
