import pickle
from unittest import mock

import numba
import numpy as np
import pylops
import pytest
import reference
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import DTYPES, assert_close, random, tolerance
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from strategies import dtypes, norms, random_mask, seeds, shapes

import tlambda as tl
from tlambda._operators import fftw, plan
from tlambda.kernels._fftw import execute

FORMS = [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array, aslinearoperator]


@given(seeds, shapes, dtypes, norms, st.booleans(), st.sampled_from([0.3, 1.0]))
def test_fourier_is_numpys_and_its_adjoint_is_right(rng, shape, dtype, norm, centered, share):
    x, mask = random(rng, shape, dtype), random_mask(rng, shape, share)
    real = x.dtype.kind != "c"
    op = tl.PartialFourier(mask, real=real, norm=norm, centered=centered)
    b = op.forward(x)
    assert b.dtype == np.promote_types(dtype, np.complex64)
    assert_close(b, reference.measure(x, mask, norm, centered), tolerance(dtype))

    y = random(rng, b.shape, b.dtype)
    spectrum = np.zeros(shape, complex)
    spectrum[mask] = y
    inverse = {"backward": "forward", "ortho": "ortho", "forward": "backward"}[norm]
    expected = np.fft.ifftn(np.fft.ifftshift(spectrum) if centered else spectrum, norm=inverse)
    assert op.adjoint(y).dtype == dtype
    assert_close(op.adjoint(y), expected.real if real else expected, tolerance(dtype))


@given(seeds, shapes, dtypes, norms, st.booleans(), st.booleans(), st.booleans())
def test_inverse_transforms_and_centred_signals(rng, shape, dtype, norm, centered, inverse, middle):
    x, mask = random(rng, shape, dtype), random_mask(rng, shape)
    real = x.dtype.kind != "c"
    options = {"norm": norm, "centered": centered, "inverse": inverse, "centered_signal": middle}
    op = pickle.loads(pickle.dumps(tl.PartialFourier(mask, real=real, **options)))

    def measure(x):
        x = np.fft.ifftshift(x) if middle else x
        whole = (np.fft.ifftn if inverse else np.fft.fftn)(x, norm=norm)
        return (np.fft.fftshift(whole) if centered else whole)[mask]

    b, y = op.forward(x), random(rng, op.n_measurements, np.result_type(dtype, 1j))
    assert_close(b, measure(x), tolerance(dtype))
    assert np.vdot(x, op.adjoint(y)).real == pytest.approx(np.vdot(b, y).real, 1e-3, 1e-3)
    assert_close(measure(tl.Affine(op, b).project(0 * x)), b, tolerance(dtype))


@pytest.mark.parametrize("has_cython_api", [True, False])
def test_kernels_run_plans_with_and_without_the_cython_api(rng, monkeypatch, has_cython_api):
    if not has_cython_api:
        monkeypatch.setattr(plan, "_execute_nogil", mock.Mock(side_effect=ValueError))
    monkeypatch.setattr(plan, "_entry_point", plan._entry_point.__wrapped__)
    source, target = np.zeros((2, 12), complex)
    planned = fftw.plan(source, target, (0,), inverse=False)
    source[:] = x = random(rng, 12, complex)
    numba.njit(lambda handle: execute(handle), nogil=True)(planned.handle)
    assert_close(target, np.fft.fft(x))
    assert not has_cython_api or planned.handle[0] == plan._execute_nogil()


@given(seeds, shapes, st.booleans(), st.booleans())
def test_scipy_form_passes_the_adjoint_test(rng, shape, real, centered):
    mask = random_mask(rng, shape)
    mask.flat[0] = mask[tuple(n // 2 for n in shape)] = True  # zero and Nyquist
    linear = tl.PartialFourier(mask, real=real, centered=centered).to_scipy()
    x, y = random(rng, linear.shape[1], linear.dtype), random(rng, linear.shape[0], linear.dtype)
    assert np.vdot(y, linear @ x) == pytest.approx(np.vdot(linear.H @ y, x), abs=1e-9)
    b = reference.measure(x.reshape(shape), mask, centered=centered)
    assert_close(linear @ x, np.concatenate([b.real, b.imag]) if real else b)
    assert_close(linear @ (1j * x), 1j * (linear @ x))


def test_indices_keep_their_order_in_every_form(rng):
    x, flat = random(rng, (6, 9)), rng.permutation(54)[:20]
    axes = np.unravel_index(flat, x.shape)
    for indices in (flat, flat.tolist(), flat.astype(float), axes, np.transpose(axes)):
        op = tl.PartialFourier.from_indices(x.shape, indices, real=True, centered=True)
        assert_close(op.forward(x), np.fft.fftshift(np.fft.fft2(x))[axes])


@pytest.mark.parametrize("form", [*FORMS, lambda m: pylops.MatrixMult(m, dtype=m.dtype)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_matrix_products_and_projection(rng, form, dtype):
    matrix, x, b = random(rng, (8, 20), dtype), random(rng, 20, dtype), random(rng, 8, dtype)
    op = tl.Matrix(form(matrix))
    assert_close(op.forward(x), matrix @ x, tolerance(dtype))
    assert_close(op.to_scipy().H @ b, matrix.conj().T @ b, tolerance(dtype))
    projected = tl.Affine(op, b).project(x)
    assert projected.dtype == op.adjoint(b).dtype == dtype
    assert_close(projected, reference.matrix_projector(matrix, b)(x), tolerance(dtype))


@pytest.mark.parametrize("form", FORMS)
def test_real_matrix_with_complex_data_and_the_reverse(rng, form):
    matrix, b, x = random(rng, (6, 20)), random(rng, 6, complex), random(rng, 20)
    assert_close(tl.Affine(form(matrix), b).project(x), reference.matrix_projector(matrix, b)(x))
    matrix = random(rng, (6, 20), complex)
    stacked = reference.matrix_projector(
        np.vstack([matrix.real, matrix.imag]), np.r_[b.real, b.imag]
    )
    assert_close(tl.Affine(tl.Matrix(form(matrix), real=True), b).project(x), stacked(x))


@pytest.mark.parametrize("form", FORMS[:2])
def test_dependent_and_badly_scaled_rows_give_the_same_set(rng, form):
    matrix, truth, x = random(rng, (8, 20)), random(rng, 20), random(rng, 20)
    awkward = np.vstack([matrix, matrix[0] + matrix[1], matrix[2], np.zeros(20)])
    awkward *= np.logspace(-14, 14, 11)[:, None]
    expected = reference.matrix_projector(matrix, matrix @ truth)(x)
    assert_close(tl.Affine(form(awkward), awkward @ truth).project(x), expected)


def test_data_that_nothing_fits_gives_the_least_squares_set(rng):
    matrix, b, x = random(rng, (30, 4)) @ random(rng, (4, 9)), random(rng, 30), random(rng, 9)
    assert_close(tl.Affine(matrix, b).project(x), reference.matrix_projector(matrix, b)(x))


def test_a_tall_operator_with_faint_noise_can_be_projected_on(rng):
    matrix, x = random(rng, (60, 20)), random(rng, 20)
    b = matrix @ x + 1e-7 * random(rng, 60)
    assert_close(
        tl.Affine(aslinearoperator(matrix), b).project(0 * x), np.linalg.lstsq(matrix, b)[0]
    )


def test_operators_pickle_and_keep_their_own_copy(rng):
    matrix, mask, x = random(rng, (4, 12)), random_mask(rng, (12,)), random(rng, 12)
    ops = [tl.Matrix(matrix), tl.PartialFourier(mask, real=True, norm="ortho", centered=True)]
    expected = [matrix @ x, reference.measure(x, mask, "ortho", True)]
    matrix[:], mask[:] = 0, False
    for op, b in zip(ops, expected, strict=True):
        assert_close(op.forward(x), b)
        assert_close(pickle.loads(pickle.dumps(op)).forward(x), b)


def test_complex_data_with_real_true_warns_but_noise_does_not(rng):
    problem = tl.problems.fourier((32, 32), 300, 9, dtype=complex)
    op = tl.PartialFourier(problem.mask, real=True)
    with pytest.warns(UserWarning, match="real signal"):
        tl.Affine(op, problem.b)
    with pytest.warns(UserWarning, match="real signal"):
        tl.recover(op, problem.b, 9)
    with pytest.warns(UserWarning, match="real signal"):
        tl.recover_batch(op, [problem.b], 9)
    b = op.forward(problem.x.real)
    tl.Affine(op, b + 0.1 * np.abs(b).mean() * random(rng, b.shape, complex))


def test_a_failed_inner_solve_says_so(rng):
    matrix, other, b = random(rng, (10, 30)), random(rng, (10, 30)), random(rng, 10)
    wrong = LinearOperator(matrix.shape, matrix.dot, other.T.dot, dtype=float)
    failed = tl.Status.INNER_SOLVE_FAILED
    assert tl.solve(tl.Sparse(2), tl.Affine(wrong, b)).status == failed
    assert tl.solve(tl.Affine(wrong, b), tl.Sparse(2)).status == failed
    assert tl.recover(wrong, b, 2).status == tl.recover(wrong, b).status == failed
    assert tl.recover_batch(wrong, [b, 0 * b], 2).status.tolist() == [failed, tl.Status.CONVERGED]
    with pytest.raises(RuntimeError, match="adjoint"):
        tl.Affine(wrong, b).project(np.zeros(30))
