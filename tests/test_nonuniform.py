import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random
from strategies import norms, seeds, shapes

import tlambda as tl

pytest.importorskip("finufft")


def scattered(rng, count, shape):
    return rng.uniform(-0.5, 0.5, (count, len(shape))) * shape


def by_formula(points, shape, sign=-1):
    places = np.stack(
        [(i - n // 2).ravel() / n for i, n in zip(np.indices(shape), shape, strict=True)]
    )
    return np.exp(sign * 2j * np.pi * points @ places)


@given(seeds, shapes, st.booleans())
def test_products_follow_the_formula(rng, shape, inverse):
    points = 40 * abs(scattered(rng, 9, shape))  # Beyond the band, they alias.
    op = tl.NonuniformFourier(points, shape, norm="ortho", inverse=inverse)
    matrix = by_formula(points, shape, 1 if inverse else -1) / np.sqrt(np.prod(shape))
    x, b = random(rng, shape, complex), random(rng, 9, complex)
    assert_close(op.forward(x), matrix @ x.ravel(), 1e-11)
    assert_close(op.adjoint(b), (b @ matrix.conj()).reshape(shape), 1e-11)


@given(seeds, shapes, norms, st.booleans())
def test_whole_numbers_are_partial_fourier(rng, shape, norm, inverse):
    mask, x = np.ones(shape, bool), random(rng, shape, complex)
    grid = tl.PartialFourier(mask, norm=norm, inverse=inverse, centered_signal=True)
    op = tl.NonuniformFourier(np.argwhere(mask), shape, norm=norm, inverse=inverse)
    assert_close(op.forward(x), grid.forward(x), 1e-11)


@pytest.mark.parametrize(("shape", "count"), [((200,), 40), ((12, 9), 50), ((8192,), 160)])
def test_recover_finds_the_lines_of_an_uneven_series(rng, shape, count):
    op = tl.NonuniformFourier(scattered(rng, count, shape), shape, inverse=True)
    x = np.zeros(shape, complex)
    x.flat[[3, 50, 77]] = [1, 2j, -1.5]
    result = tl.recover(op, op.forward(x), 3)
    assert result.feasible
    assert_close(result.x, x, 1e-9)


def test_it_is_shared_between_threads_and_pickled(rng):
    points = scattered(rng, 300, (20, 16))
    op, signals = tl.NonuniformFourier(points, (20, 16), real=True), random(rng, (40, 20, 16), "f4")
    expected = signals.reshape(40, -1) @ by_formula(points, (20, 16)).T
    points[:] = 0
    with ThreadPoolExecutor(3) as pool:
        found = np.array([*pool.map(pickle.loads(pickle.dumps(op)).forward, signals)])
    assert (found.dtype, op.adjoint(found[0]).dtype) == (np.complex64, np.float32)
    assert_close(found, expected, 1e-6)


@pytest.mark.parametrize(
    ("low", "high", "unit"),
    [
        (-32, 32, "wrap around"),
        (-0.5, 0.5, "a pixel"),
        (0, 1, "a pixel"),
        (-np.pi, np.pi, "radians"),
        (0, 6.28, "radians"),
    ],
)
def test_other_units_are_named(rng, low, high, unit):
    with pytest.warns(UserWarning, match=unit) as caught:
        tl.NonuniformFourier(rng.uniform(low, high, (200, 2)), (32, 32))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("points", "shape", "message"),
    [
        ([[1, 2], [3, np.nan]], (8, 8), r"points contains NaN or infinity \(first at \[1, 1\]"),
        ([1 + 2j, 3], (8, 8), "points must be real"),
        (np.ones((2, 5)), (8, 8), r"shape \(m, 2\)"),
        ([], 8, "points is empty"),
        (np.ones((3, 4)), (2, 2, 2, 2), "1 to 3 dimensions"),
    ],
)
def test_refusals(points, shape, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tl.NonuniformFourier(points, shape)
