"""The planned Fourier projector, in a caller's own compiled loop."""

import gc
import pickle

import numba
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random, tolerance
from strategies import random_mask, seeds, shapes

import tlambda as tl
from tlambda.kernels import project_fourier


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
