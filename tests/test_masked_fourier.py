"""`MaskedFourier` against NumPy's transforms, and in the places where an operator can stand."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random
from strategies import seeds

import tlambda as tl

shapes = st.sampled_from([(1, 7), (3, 12), (2, 5, 34), (2, 3, 4, 5)])


def plain(masks, x, norm="backward", inverse=False):
    transform = np.fft.ifftn if inverse else np.fft.fftn
    return np.array([transform(mask * x, norm=norm) for mask in masks])


def as_matrix(masks, **options):
    units = np.eye(masks[0].size).reshape(-1, *masks.shape[1:])
    return np.array([plain(masks, unit, **options).ravel() for unit in units]).T


@given(seeds, shapes, st.sampled_from(["backward", "ortho", "forward"]), st.booleans())
def test_products_are_those_of_numpy(rng, shape, norm, inverse):
    masks, x, b = (random(rng, size, complex) for size in (shape, shape[1:], shape))
    op = pickle.loads(pickle.dumps(tl.MaskedFourier(masks, norm=norm, inverse=inverse)))
    assert_close(op.forward(x), plain(masks, x, norm, inverse))
    assert np.vdot(op.forward(x), b) == pytest.approx(np.vdot(x, op.adjoint(b)))
    assert_close(op.adjoint(b.ravel()), op.adjoint(b))
    assert_close(op.to_scipy() @ x.ravel(), op.forward(x).ravel())


def test_single_precision_stays_single(rng):
    op = tl.MaskedFourier(random(rng, (2, 8), np.float32))
    assert op.forward(random(rng, 8, np.float32)).dtype == np.complex64
    assert op.forward(random(rng, 8)).dtype == op.adjoint(random(rng, (2, 8))).dtype == complex


def test_the_affine_set_is_that_of_its_matrix(rng):
    masks, b, x = (random(rng, shape, complex) for shape in ((2, 3, 4), (2, 3, 4), (3, 4)))
    masks[:, 0] = 0
    matrix = as_matrix(masks, inverse=True)
    wanted = x.ravel() - np.linalg.pinv(matrix) @ (matrix @ x.ravel() - b.ravel())
    assert_close(tl.Affine(tl.MaskedFourier(masks, inverse=True), b).project(x).ravel(), wanted)


def test_it_serves_solve_and_recover(rng):
    op, x = tl.MaskedFourier(random(rng, (2, 6, 8), complex)), np.zeros((6, 8), complex)
    x[1, 2], x[4, 7] = 1j, -2
    assert_close(tl.solve(tl.Sparse(2), tl.Affine(op, op.forward(x))).x, x)
    assert_close(tl.recover(op, op.forward(x), 2).x, x)


@pytest.mark.parametrize(
    ("masks", "message"),
    [(np.ones(4), "one mask a row"), (np.zeros((2, 4)), "all zeros"), ([[np.nan, 1]], "NaN")],
)
def test_bad_masks_are_refused(masks, message):
    with pytest.raises(ValueError, match=f"masks .*{message}"):
        tl.MaskedFourier(masks)
