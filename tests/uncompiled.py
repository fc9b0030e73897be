"""Small problems of every kind, which test_host.py runs under NUMBA_DISABLE_JIT=1."""

import numpy as np
import scipy.sparse
from reference import assert_close, random

import tlambda as tl
from tlambda.kernels import _watch


def recovery():
    _watch._WORK_BETWEEN_CALLS = 1000  # so that these short searches call Python too
    problems = [
        tl.problems.fourier((12, 16), 70, 3, batch=2),
        tl.problems.fourier((9, 7), 30, 2, batch=2),
        tl.problems.fourier((64,), 30, 2, dtype=complex, batch=2),
        tl.problems.fourier((64, 64), 300, 4, batch=2),
        tl.problems.gaussian(20, 40, 2, batch=2),
    ]
    for problem in problems:
        b, x, s = problem.b, problem.x, np.count_nonzero(problem.x[0])
        assert_close(tl.recover_batch(problem.op, b, s, workers=2).x, x, 1e-9)
        assert_close(tl.recover(problem.op, 1e30 * b[0]).x, 1e30 * x[0], 1e-9)
        single = b[0].astype(np.complex64 if np.iscomplexobj(b) else np.float32)
        assert_close(tl.recover(problem.op, single, s).x, x[0], 1e-4)
        assert not tl.recover(problem.op, 0 * b[0], s).x.any()
        positive = problem.op.forward(np.abs(x[0]))
        assert_close(tl.recover(problem.op, positive, s, nonneg=True).x, np.abs(x[0]), 1e-9)
    assert_close(tl.recover(scipy.sparse.csr_array(problem.matrix), b[0], s).x, x[0], 1e-9)
    assert not tl.recover(problem.op, b[0] + 0.01, s).feasible


def similar_columns():
    rng = np.random.default_rng(0)
    for dtype in (float, complex):
        matrix = np.cumsum(random(rng, (12, 20), dtype), axis=1)
        rows = random(rng, (3, 12), dtype)
        fits = [np.linalg.lstsq(column[:, None], rows.T)[1] for column in matrix.T]
        best = np.sqrt(np.min(fits, axis=0)) / np.linalg.norm(rows, axis=1)
        assert_close(tl.recover_batch(matrix, rows, 1).residual, best, 1e-6)
        assert (tl.recover_batch(matrix, rows, 4, workers=1).residual < best).all()
        assert tl.recover_batch(matrix, rows, None, noise=0.95).feasible.all()
        assert tl.recover(matrix, matrix[:, :4].sum(axis=1) + 0.1, 3, nonneg=True).residual < 0.3


def reconstruction():
    mask = np.random.default_rng(0).random((12, 10)) < 0.7
    mask[0, 0], image = True, np.pad(np.ones((6, 5)), ((3, 3), (2, 3)))
    zero_filled = np.fft.ifft2(np.fft.fft2(image) * mask)
    for real, name in ((True, "haar"), (False, "db2")):
        op = tl.PartialFourier(mask, real=real)
        found = tl.reconstruct(op, op.forward(image), basis=tl.Wavelet(name, 1), max_iter=12)
        assert np.linalg.norm(found.x - image) < np.linalg.norm(zero_filled - image)
    problem = tl.problems.fourier((48,), 30, 2, dtype=complex, batch=2)
    assert_close(tl.reconstruct_batch(problem.op, problem.b).x, problem.x, 0.1)
    assert_close(tl.reconstruct(problem.op, problem.b).x, problem.x, 0.1)


def selection():
    assert tl.Sparse(1).project([1e200, -1e300, 1e-300]).tolist() == [0, -1e300, 0]
    mixed = np.array([-1 + 2j, 2, 0], np.complex64)
    assert tl.Sparse(2, nonneg=True).project(mixed).tolist() == [0, 2, 0]


def iteration():
    problem = tl.problems.fourier((8, 8), 40, 2)
    fits = tl.Affine(problem.op, problem.b)
    for outer in (tl.Sparse(2), tl.L1(0.1)):
        assert_close(tl.solve(outer, fits, method=tl.TLambda(1)).x, problem.x, 1e-8)


def phase():
    pattern = tl.problems.diffraction(32)
    measured = tl.FourierMagnitude(pattern.magnitudes, real=True)
    support = tl.Support(pattern.support, nonneg=True)
    assert tl.retrieve_phase(measured, support, max_iter=40, seed=0).error < 0.2
    tightened = tl.retrieve_phase(measured, support, max_iter=30, seed=0, shrinkwrap=True)
    assert tightened.error < 0.5


if __name__ == "__main__":
    for part in (recovery, similar_columns, reconstruction, selection, iteration, phase):
        part()
