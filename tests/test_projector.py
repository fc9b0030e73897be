"""A set's projector, in a caller's own compiled loop."""

import gc
import pickle

import numba
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random, tolerance
from scipy.sparse.linalg import aslinearoperator
from strategies import random_mask, seeds, shapes

import tlambda as tl
from tlambda.kernels import project, project_fourier


@given(seeds, shapes, st.sampled_from([np.float64, np.complex64]), st.booleans())
def test_it_is_the_projection_and_outlives_its_set(rng, shape, dtype, centered):
    mask, is_real = random_mask(rng, shape), dtype is np.float64
    truth, x = random(rng, (2, *shape), dtype)
    b = reference.measure(truth, mask, centered=centered).astype(np.result_type(dtype, 1j))
    projector = tl.Affine(tl.PartialFourier(mask, real=is_real, centered=centered), b).projector()
    expected = reference.fourier_projector(mask, b, is_real, centered=centered)(x)
    flat = x.reshape(-1)
    project_fourier(projector, flat, flat)
    assert_close(x, expected, tolerance(dtype))


def test_it_runs_without_the_gil_and_is_not_pickled():
    problem = tl.problems.paper(size=32)
    projector, y = tl.Affine(problem.op, problem.b).projector(), np.empty(1024)
    mask, b = problem.mask, problem.b
    del problem
    gc.collect()
    numba.njit(lambda p, y: project_fourier(p, np.zeros_like(y), y), nogil=True)(projector, y)
    assert_close(np.fft.fft2(y.reshape(32, 32))[mask], b)
    with pytest.raises(TypeError, match="Affine instead"):
        pickle.dumps(projector)


def test_one_compiled_loop_serves_every_set(rng):
    @numba.njit(nogil=True)
    def twice(projector, x):
        out = np.empty_like(x)
        project(projector, x, out)
        project(projector, out, out)
        return out

    x, matrix = random(rng, (4, 4)), random(rng, (3, 16))
    sets = [tl.Box(0, 1), tl.Sphere(x[0], 2), tl.Sparse(3), tl.Rank(1), tl.PositiveSemidefinite()]
    sets += [tl.Simplex(), tl.OneHot(0), tl.Support(x > 0), tl.HalfSpace(x, -1), tl.Range(matrix.T)]
    sets += [tl.Affine(form, x[0, :3]) for form in (matrix, aslinearoperator(matrix))]
    for chosen in sets:
        point = x.ravel() if isinstance(chosen, tl.Affine | tl.Range) else x
        found = twice(chosen.projector(point.shape, float), x)
        assert_close(found.ravel(), chosen.project(point).ravel())
    assert len(twice.signatures) == 1
    with pytest.raises(ValueError, match="size that the projector"):
        twice(tl.Box(0, 1).projector(15), x)
    with pytest.raises(ValueError, match="shape or size"):
        twice(tl.Rank(1).projector((2, 8)), x)
    with pytest.raises(TypeError, match="must have the dtype"):
        project(tl.Box(0, 1).projector(2), np.ones(2), np.ones(2, int))


def test_a_projector_needs_a_space_that_holds_its_answers():
    with pytest.raises(ValueError, match="shape is needed"):
        tl.Box(0, 1).projector()
    with pytest.raises(TypeError, match="needs complex64"):
        tl.Ball(1j, 1).projector(3, np.float32)
