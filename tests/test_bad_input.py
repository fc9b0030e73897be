import numpy as np
import pytest
import scipy.sparse

import tlambda as tl

M, B, MASK = np.arange(6.0).reshape(2, 3), np.ones(2), np.array([[1, 0], [1, 1]])
FITS, SPARSE, SIZES = tl.Affine(M, B), tl.Sparse(1), tl.FourierMagnitude(np.ones((2, 2)))
indices = tl.PartialFourier.from_indices

VALUE_ERRORS = {
    r"mask is empty": lambda: tl.PartialFourier(np.zeros(4, bool)),
    r"mask contains values other than 0 and 1": lambda: tl.PartialFourier([0, 2, 5]),
    r"mask must have 1 to 3 dimensions": lambda: tl.PartialFourier(np.ones((2,) * 4)),
    r"norm must be one of": lambda: tl.PartialFourier(MASK, norm="unit"),
    r"indices contains values out of range.*\[1\]": lambda: indices(4, [0, 4]),
    r"indices contains values out of range": lambda: indices((4, 4), [[0, -1]]),
    r"indices contains a repeated index.*\[2\]": lambda: indices(4, [1, 2, 1]),
    r"indices contains values that are not integers": lambda: indices(4, [1.5]),
    r"indices is empty": lambda: indices(4, []),
    r"M contains NaN or infinity.*\[0, 1\]": lambda: tl.Matrix([[1, np.inf]]),
    r"M contains NaN": lambda: tl.Matrix(scipy.sparse.csr_array([[1, np.nan]])),
    r"M must have 2 dimensions": lambda: tl.Matrix([1, 2]),
    r"M is all zeros": lambda: tl.Matrix(0 * M),
    r"M is not a rectangular": lambda: tl.Matrix([[1, 2], [3]]),
    r"b contains NaN": lambda: tl.Affine(M, [1, np.nan]),
    r"b has masked entries": lambda: tl.Affine(M, np.ma.masked_equal([1, 2], 2)),
    r"b has shape \(3,\)": lambda: tl.recover(M, np.ones(3), 1),
    r"b has shape \(2,\).*one problem a row": lambda: tl.recover_batch(M, B, 1),
    r"b must have one vector for each": lambda: tl.recover_batch([M, M], [B], 1),
    r"op\[1\] has signals of shape": lambda: tl.recover_batch([M, M[:, :2]], [B, B], 1),
    r"s must not be negative": lambda: tl.Sparse(-1),
    r"s must be an integer": lambda: tl.recover(M, B, 1.5),
    r"effort must be one of": lambda: tl.recover(M, B, 1, effort="max"),
    r"noise must be in": lambda: tl.recover(M, B, 1, noise=-1),
    r"give one of them": lambda: tl.recover(M, B, 1, noise=0.1, misfit=1),
    r"misfit must be in": lambda: tl.recover(M, B, 1, misfit=-1),
    r"s has shape \(2,\).*each of the 1 rows": lambda: tl.recover_batch(M, [B], [1, 1]),
    r"s contains values that are not integers": lambda: tl.recover_batch(M, [B], [1.5]),
    r"misfit contains a negative": lambda: tl.recover_batch(M, [B], misfit=[-1]),
    r"noise contains NaN": lambda: tl.recover_batch(M, [B], noise=[np.nan]),
    r"^b has masked": lambda: tl.recover_batch(M, [B, np.ma.masked_equal([1, 2], 2)]),
    r"M has masked": lambda: tl.Matrix([[1, 2], [3, np.ma.masked]]),
    r"workers must be at least 1": lambda: tl.recover_batch(M, [B], 1, workers=0),
    r"lam must be in \[0, 1\]": lambda: tl.TLambda(1.1),
    r"beta must be in \(0, 1\]": lambda: tl.RAAR(0),
    r"beta must be finite": lambda: tl.RRR(np.nan),
    r"lam at step 2 must be in": lambda: tl.solve(SPARSE, FITS, method=tl.TLambda(float)),
    r"x0 has shape \(4,\)": lambda: tl.solve(SPARSE, FITS, np.ones(4)),
    r"x0 contains NaN": lambda: tl.solve(SPARSE, FITS, [1, 2, np.nan]),
    r"x0 is needed": lambda: tl.solve(SPARSE, abs),
    r"shapes of the sets disagree": lambda: tl.solve(tl.Support(MASK), FITS),
    r"iterate for outer has shape": lambda: tl.solve(tl.Box([0, 0], 1), FITS),
    r"atol must be in": lambda: tl.solve(SPARSE, FITS, atol=-1),
    r"tau must be in": lambda: tl.solve(SPARSE, FITS, tau=0),
    r"inner returned shape \(2,\)": lambda: tl.solve(SPARSE, lambda x: x[:2], np.ones(3)),
    r"out has shape": lambda: SPARSE.project(B, out=np.ones(3)),
    r"lower contains a bound above upper": lambda: tl.Box(1, [2, 0]),
    r"radius must be in": lambda: tl.Ball(0, -1),
    r"normal is all zeros": lambda: tl.HalfSpace([0, 0], 1),
    r"weight contains a negative": lambda: tl.L1(-1),
    r"magnitudes contains a negative": lambda: tl.FourierMagnitude([1, -1]),
    r"magnitudes contains NaN": lambda: tl.FourierMagnitude([1, np.inf]),
    r"known has shape": lambda: tl.FourierMagnitude([1, 1], known=[True]),
    r"goal must be in": lambda: tl.retrieve_phase(SIZES, SPARSE, goal=95),
    r"shrinkwrap needs a Support": lambda: tl.retrieve_phase(SIZES, SPARSE, shrinkwrap=True),
    r"theta must be in \[0, 1\)": lambda: tl.theory.kappa(1, 0.5),
    r"alpha must be in": lambda: tl.theory.reflector_averagedness(1, 0.6),
    r"history=True": lambda: tl.theory.observed_rate(tl.solve(SPARSE, FITS)),
}

TYPE_ERRORS = {
    r"s must be an integer": lambda: tl.Sparse("3"),
    r"real must be True or False": lambda: tl.Sparse(3, real="no"),
    r"b must hold numbers": lambda: tl.Affine(M, ["a", "b"]),
    r"not an array of shape \(999,\)$": lambda: tl.recover(M, B, 1, noise=np.ones(999)),
    r"not \[0, 0, 0, 0, \.\.\.\]$": lambda: tl.recover(M, B, [0] * 999),
    r"op must be": lambda: tl.recover(None, B, 1),
    r"x must be real": lambda: tl.PartialFourier(MASK, real=True).forward(1j * MASK),
    r"method must be a value": lambda: tl.solve(SPARSE, FITS, method=tl.TLambda),
    r"outer must be a set": lambda: tl.solve(tl.Sparse, FITS),
    r"callback must be": lambda: tl.solve(SPARSE, FITS, callback=3),
    r"inner returned dtype complex128": lambda: tl.solve(SPARSE, np.fft.fft, np.ones(3)),
    r"inner returned dtype float64": lambda: tl.solve(SPARSE, np.eye(3).dot, np.ones(3, "f4")),
    r"outer must return an array": lambda: tl.solve(lambda x: None, FITS),
    r"out has dtype float32": lambda: SPARSE.project(B, out=np.ones(2, "f4")),
    r"b needs dtype complex128": lambda: tl.Solver(SPARSE, FITS).set_measurements(1j * B),
    r"executor must be": lambda: tl.recover_batch(M, [B], 1, executor="dask"),
    r"magnitudes must be real": lambda: tl.FourierMagnitude([1j]),
    r"magnitude_set must be": lambda: tl.retrieve_phase(np.ones(4), SPARSE),
}


@pytest.mark.parametrize("message", VALUE_ERRORS)
def test_value_errors_name_the_cause(message):
    with pytest.raises(ValueError, match=message):
        VALUE_ERRORS[message]()


@pytest.mark.parametrize("message", TYPE_ERRORS)
def test_type_errors_name_the_cause(message):
    with pytest.raises(TypeError, match=message):
        TYPE_ERRORS[message]()


def test_what_cannot_fit_in_memory_is_refused_with_its_size():
    vast = indices((10**6, 10**6), [1, 5], real=True)
    endless = np.broadcast_to(B, (10**12, 2))
    for request in (
        lambda: tl.recover(vast, B, 1),
        lambda: tl.solve(SPARSE, tl.Affine(vast, B)),
        lambda: vast.adjoint(B),
        lambda: tl.recover_batch(M, endless, 1),
        lambda: tl.Matrix(np.broadcast_to(1.0, (10**6, 10**6))),
        lambda: tl.problems.paper(size=10**6),
    ):
        with pytest.raises(MemoryError, match=r"needs about [\d.]+ TiB"):
            request()
