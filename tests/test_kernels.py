import numba
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import DTYPES, assert_close, random
from strategies import dtypes, seeds

import tlambda as tl
from tlambda import kernels


def top_s(v, s):
    size = kernels.scratch_size(s)
    v, indices = v.copy(), np.empty(size, np.int64)
    count = kernels.top_s(v, s, indices, np.empty(size))
    assert np.array_equal(indices[:count], np.flatnonzero(v))
    return v


@given(seeds, dtypes, st.integers(0, 3000), st.integers(0, 200), st.booleans())
def test_top_s_is_the_stable_sort(rng, dtype, n, s, with_ties):
    v = random(rng, n, dtype)
    v = np.round(v) if with_ties else v
    assert np.array_equal(top_s(v, s), reference.top_s(v, s))


@pytest.mark.parametrize("pattern", ["ascending", "descending", "equal", "organ pipe", "geometric"])
def test_top_s_on_the_patterns_that_break_quickselect(pattern):
    ramp = np.arange(1.0, 400_001)
    v = {
        "ascending": ramp,
        "descending": ramp[::-1],
        "equal": np.ones_like(ramp),
        "organ pipe": np.minimum(ramp, ramp[::-1]),
        "geometric": np.geomspace(1e-300, 1e300, ramp.size),
    }[pattern]
    for s in (1, 300, 200_000):
        assert np.array_equal(top_s(v, s), reference.top_s(v, s))


@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e170, 1e300])
def test_complex_entries_are_ranked_where_their_squares_leave_the_range(rng, scale):
    v = random(rng, 500, complex) * scale
    assert np.array_equal(top_s(v, 7), reference.top_s(v, 7))


@pytest.mark.parametrize("dtype", DTYPES)
def test_nan_is_kept_so_that_it_is_noticed(rng, dtype):
    v = random(rng, 500, dtype)
    v[321] = np.nan
    assert np.isnan(top_s(v, 2)[321])


@given(seeds, dtypes, st.floats(0, 1))
def test_reflect_and_update(rng, dtype, lam):
    x, y, a = (random(rng, 77, dtype) for _ in range(3))
    out, expected = np.empty_like(x), a - lam * (y - x)
    kernels.tlambda_reflect(x, y, lam, out)
    assert_close(out, (1 + lam) * y - lam * x, reference.tolerance(dtype))
    change = np.linalg.norm(expected - x)
    assert kernels.tlambda_update(x, y, a, lam) == pytest.approx(change, rel=1e-5)
    assert_close(x, expected, reference.tolerance(dtype))


@numba.njit
def own_loop(rows, c, s, steps):
    x, a = np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    indices, keys = np.empty(kernels.scratch_size(s), np.int64), np.empty(kernels.scratch_size(s))
    for _ in range(steps):
        y = x - (rows @ x - c) @ rows
        kernels.tlambda_reflect(x, y, 0.45, a)
        kernels.top_s(a, s, indices, keys)
        kernels.tlambda_update(x, y, a, 0.45)
    return x


def test_a_users_compiled_loop_matches_solve(rng):
    rows, c = np.linalg.qr(random(rng, (40, 15)))[0].T.copy(), random(rng, 15)
    expected = tl.solve(tl.Sparse(4), tl.Affine(rows, c), rtol=0, max_iter=9).iterate
    assert_close(own_loop(rows, c, 4, 9), expected)
