import pickle

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random, tolerance
from strategies import dtypes, norms, random_mask, seeds, shapes

import tlambda as tl

SHAPE = (4, 6)
norm = np.linalg.norm


def example(name, rng, dtype):
    """A set, and a plain test of membership."""
    real, slack = np.dtype(dtype).kind != "c", tolerance(dtype)
    point, mask = random(rng, SHAPE, dtype), random_mask(rng, SHAPE)
    if name == "Sparse":
        return tl.Sparse(5), lambda x: np.count_nonzero(x) <= 5
    if name == "Sparse nonneg":
        return tl.Sparse(
            5, nonneg=True
        ), lambda x: np.count_nonzero(x) <= 5 and all(x.flat == abs(x).flat)
    if name == "Support real":
        return tl.Support(mask, real=True), lambda x: not x[~mask].any() and not x.imag.any()
    if name == "Support nonneg":
        return tl.Support(mask, nonneg=True), lambda x: not x[~mask].any() and np.all(x == abs(x))
    if name == "Box":
        low = point.real[0]
        return tl.Box(low, 9), lambda x: np.all((low <= x.real) & (x.real <= 9) & (x.imag == 0))
    if name == "Ball":
        return tl.Ball(point, 2), lambda x: norm(x - point) <= 2 + slack
    if name == "Sphere":
        return tl.Sphere(point, 9), lambda x: abs(norm(x - point) - 9) <= slack
    if name == "HalfSpace":
        return tl.HalfSpace(point, -1), lambda x: np.vdot(point, x).real <= -1 + slack
    if name == "Affine":
        op = tl.PartialFourier(mask, real=real)
        b = op.forward(point)
        return tl.Affine(op, b), lambda x: norm(reference.measure(x, mask) - b) <= slack
    sizes = np.abs(np.fft.fftn(point))
    fits = tl.FourierMagnitude(sizes, known=mask, real=real)
    return fits, lambda x: norm((np.abs(np.fft.fftn(x)) - sizes)[mask]) <= slack


NAMES = (
    "Sparse,Sparse nonneg,Support real,Support nonneg,Box,Ball,Sphere,HalfSpace,Affine,Magnitude"
)


@pytest.mark.parametrize("name", NAMES.split(","))
@given(rng=seeds, dtype=dtypes)
def test_membership_idempotence_and_no_nearer_point(name, rng, dtype):
    members, contains = example(name, rng, dtype)
    x = 2 * random(rng, SHAPE, dtype)
    x.flags.writeable = False
    p = members.project(x)
    assert p.dtype == dtype
    assert contains(p)
    assert members(p)
    assert members(x) == contains(x)
    assert_close(members.project(p), p, tolerance(dtype))
    for spread in (0.01, 0.3, 3):
        rival = members.project(p + spread * random(rng, SHAPE, dtype))
        assert norm(x - p) <= norm(x - rival) + tolerance(dtype)


@pytest.mark.parametrize("name", NAMES.split(","))
def test_out_prox_and_pickle(name, rng):
    members, _ = example(name, rng, float)
    x = 3 * random(rng, SHAPE)
    expected = members.project(x)
    assert_close(pickle.loads(pickle.dumps(members)).prox(x, 0.3), expected)
    strided = np.empty((4, 12))[:, ::2]
    assert members.project(x, out=strided) is strided
    assert members.project(x, out=x) is x
    assert_close(strided, expected)
    assert_close(x, expected)


@given(seeds, dtypes, st.integers(0, 30), st.booleans(), st.booleans())
def test_sparse_ranks_as_asked(rng, dtype, s, real, nonneg):
    x = np.round(2 * random(rng, SHAPE, dtype))
    found = tl.Sparse(s, real=real, nonneg=nonneg).project(x)
    assert np.array_equal(found, reference.top_s(x, s, real, nonneg))


@given(seeds, shapes, dtypes, norms, st.booleans())
def test_magnitude_projection_with_gaps_and_asymmetry(rng, shape, dtype, norm, centered):
    x, known = random(rng, shape, dtype), random_mask(rng, shape, 0.8)
    sizes = np.where(known, rng.random(shape), np.nan).astype(x.real.dtype)
    options = {"real": x.dtype.kind != "c", "norm": norm, "centered": centered}
    expected = reference.magnitude_projector(sizes, known, **options)(x.astype(complex))
    found = tl.FourierMagnitude(sizes, known=known, **options).project(x)
    assert found.dtype == dtype
    assert_close(found, expected, 10 * tolerance(dtype))


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shape", [(6, 8), (5, 7), (12,)])
def test_zero_coefficients_get_phase_zero(rng, real, shape):
    sizes = np.abs(np.fft.fftn(random(rng, shape)))
    found = tl.FourierMagnitude(sizes, real=real).project(np.zeros(shape))
    assert_close(np.fft.fftn(found), sizes)


@pytest.mark.parametrize(
    ("dtype", "scale"), [("f4", 1e30), ("f4", 1e-30), ("f8", 1e200), ("f8", 1e-200)]
)
def test_projections_at_extreme_scales(rng, dtype, scale):
    x, sizes = random(rng, SHAPE, dtype), rng.random(SHAPE).astype(dtype)
    for make in (
        lambda k: tl.FourierMagnitude(sizes * k, real=True),
        lambda k: tl.Ball(0, k),
        lambda k: tl.HalfSpace(sizes * k, 0),
    ):
        assert_close(make(scale).project(x * scale) / scale, make(1).project(x), tolerance(dtype))
    fits = tl.FourierMagnitude(sizes, real=True)
    assert_close(fits.project(x * scale), fits.project(x), tolerance(dtype))


def test_the_centre_of_a_sphere_has_a_projection():
    assert tl.Sphere([1, 2], 3).project([1, 2]).tolist() == [4, 2]


def test_soft_thresholding():
    assert tl.L1([1, 1, 0.25]).prox([3, -1, -2], 2).tolist() == [1, 0, -1.5]
    assert tl.L1(1).prox(np.array([3 + 4j, 0]), 2.5) == pytest.approx([1.5 + 2j, 0])
    assert tl.L1(2).prox(np.ones(2, "f4"), 0.1).dtype == "f4"
    assert tl.L1(2)([1, -2]) == 6
