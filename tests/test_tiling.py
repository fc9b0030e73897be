import math
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import DTYPES, assert_close, random, tolerance
from strategies import dtypes, random_mask, seeds

import tlambda as tl
from tlambda._operators import tiling


@given(
    seeds,
    st.sampled_from([(96,), (45,), (8, 5), (16, 66), (27, 7), (20, 130), (24, 3, 4), (9, 5, 3)]),
    dtypes,
    st.sampled_from([0, 1, 5, 30]),
)
def test_the_tiled_product_is_the_masked_transform_and_back(rng, shape, dtype, s):
    dtype, size, mask = np.dtype(dtype), math.prod(shape), random_mask(rng, shape, 0.3)
    support, values = rng.permutation(size)[:s], random(rng, s + 2, dtype)
    with mock.patch.object(tiling, "_TILE_BYTES", size * np.result_type(dtype, 1j).itemsize / 8):
        product = tiling.Tiling(shape, np.flatnonzero(mask), dtype).product(support)

    x = np.zeros(shape, complex)
    x.flat[support] = values[:s]
    if dtype.kind == "c":
        expected = np.fft.ifftn(np.fft.fftn(x) * mask)
    else:
        expected = np.fft.ifftn(np.fft.fftn(x) * (mask | reference.opposite(mask))).real
    found = product(values[None])
    assert found.dtype == dtype
    assert_close(found[0], np.append(expected.flat[support], [0, 0]), tolerance(dtype))


def large_problem(rng, shape, dtype, centered=False):
    """Noisy, so that the answer is a least-squares fit and not just the signal."""
    x, mask = np.zeros(shape, dtype), random_mask(rng, shape, 0.25)
    k = x.size // 80
    x.flat[rng.permutation(x.size)[:k]] = rng.choice([-1, 1], k) * (1 + rng.random(k))
    b = reference.measure(x + 1e-3 * random(rng, shape, dtype), mask, centered=centered)
    op = tl.PartialFourier(mask, real=x.dtype.kind != "c", centered=centered)
    return x, mask, op, b.astype(np.result_type(dtype, 1j)), k


@pytest.fixture
def tiled_products(monkeypatch):
    """Tiles small enough for quick problems; counts the supports that were tiled."""
    monkeypatch.setattr(tiling, "_TILE_BYTES", 32 << 10)
    original = tiling.Tiling.product
    with mock.patch.object(tiling.Tiling, "product", autospec=True, side_effect=original) as spy:
        yield spy


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("shape", "centered"), [((65536,), False), ((270, 255), True), ((64, 32, 34), False)]
)
def test_recover_through_tiles_is_the_best_fit(rng, tiled_products, shape, centered, dtype):
    x, mask, op, b, k = large_problem(rng, shape, dtype, centered)
    found = tl.recover(op, b, k, effort="fast").x
    assert tiled_products.called
    assert np.array_equal(found != 0, x != 0)
    project = reference.fourier_projector(mask, b, x.dtype.kind != "c", centered=centered)
    gradient = (project(found) - found)[x != 0]
    assert np.abs(gradient).max() < tolerance(dtype) / 10


def test_threads_share_one_tiled_operator(rng, tiled_products):
    _, _, op, b, k = large_problem(rng, (256, 256), np.float64)
    scales = np.arange(1.0, 7.0)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda scale: tl.recover(op, scale * b, k, effort="fast").x, scales))
    assert tiled_products.called
    alone = tl.recover(op, b, k, effort="fast").x
    assert_close(np.array(found), scales[:, None, None] * alone, 1e-9)


@pytest.mark.parametrize(
    ("shape", "s", "count"),
    [
        ((1024, 1024), 5440, 32),
        ((1000, 999), 5440, 40),
        ((256, 256), 340, 0),  # fits in the cache
        ((1021, 1024), 5440, 0),  # a prime height
        ((2, 2**20), 5440, 0),
        ((1024, 1024), 40000, 0),  # wrapping would cost more than it saves
    ],
)
def test_which_problems_are_tiled(shape, s, count):
    assert tiling.tile_count(shape, np.dtype(np.float64), s) == count
