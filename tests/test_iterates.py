"""Every engine against the formula, iterate by iterate."""

import tracemalloc

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random, tolerance
from scipy.io import loadmat
from strategies import dtypes, methods, norms, random_mask, seeds, shapes

import tlambda as tl


def compare(sets, formulas, x0, method, dtype, warmup=0, steps=5):
    name, parameter = method
    solver = tl.Solver(*sets, x0, method=getattr(tl, name)(parameter), warmup=warmup)
    slack = 10 * tolerance(dtype)
    x = np.zeros(solver.iterate.shape) if x0 is None else x0.astype(np.promote_types(dtype, float))
    for _ in range(warmup):
        x, _ = reference.step("TLambda", 1, *formulas, x)
    for k in range(1, steps + 1):
        value = parameter(k) if callable(parameter) else parameter
        old, (x, a) = x, reference.step(name, value, *formulas, x)
        result = solver.run(max_iter=1, rtol=0)
        y, size = formulas[1](x), np.linalg.norm(x) + np.linalg.norm(old) + 1
        assert result.x.dtype == result.iterate.dtype == dtype
        assert np.linalg.norm(result.iterate - x) <= slack * size
        assert np.linalg.norm(result.x - a) <= slack * size
        # The fused engine sums terms that can cancel, so it is the square that holds to rounding.
        moved = np.linalg.norm(x - old)
        assert result.change**2 == pytest.approx(moved**2, abs=slack * size * max(moved, 1e-4))
        assert result.gap == pytest.approx(np.linalg.norm(formulas[0](y) - y), abs=slack * size)


@given(seeds, shapes, dtypes, norms, methods, st.lists(st.booleans(), min_size=4, max_size=4))
def test_sparse_and_fourier(rng, shape, dtype, norm, method, flags):
    centered, swapped, nonneg, warm = flags
    truth, x0, mask = random(rng, shape, dtype), random(rng, shape, dtype), random_mask(rng, shape)
    options = {"real": truth.dtype.kind != "c", "norm": norm, "centered": centered}
    op = tl.PartialFourier(mask, **options)
    b, s = op.forward(truth), int(rng.integers(0, min(truth.size, 12) + 2))
    sets = [tl.Sparse(s, nonneg=nonneg), tl.Affine(op, b)]
    formulas = [
        lambda x: reference.top_s(x, s, nonneg=nonneg),
        reference.fourier_projector(mask, b, **options),
    ]
    if mask.sum() < 8:  # So few frequencies make exact ties, which rounding breaks either way.
        s = truth.size
        sets[0] = tl.Sparse(s, nonneg=nonneg)
    order = -1 if swapped else 1
    compare(sets[::order], formulas[::order], x0, method, dtype, warmup=2 * warm)


@given(seeds, dtypes, methods, st.booleans(), st.booleans())
def test_sparse_and_matrix(rng, dtype, method, real, from_zero):
    matrix, b = random(rng, (12, 30), dtype), random(rng, 12, dtype)
    formulas = lambda x: reference.top_s(x, 4, real), reference.matrix_projector(matrix, b)
    x0 = None if from_zero else random(rng, 30, dtype)
    compare((tl.Sparse(4, real=real), tl.Affine(matrix, b)), formulas, x0, method, dtype)


@pytest.mark.parametrize(
    "method", [("TLambda", lambda k: 1 / k), ("RAAR", lambda k: 1.0 if k % 4 < 2 else 0.6)]
)
def test_schedules_across_sparse_and_dense_iterates(method):
    problem = tl.problems.fourier((64, 64), 500, 20)
    sets = tl.Sparse(22), tl.Affine(problem.op, problem.b)
    projector = reference.fourier_projector(problem.mask, problem.b, real=True)
    compare(sets, (lambda x: reference.top_s(x, 22), projector), None, method, float, steps=12)


def test_a_complex_start_with_a_real_operator(rng):
    problem = tl.problems.fourier((8, 8), 30, 3)
    sets = tl.Sparse(3), tl.Affine(problem.op, problem.b)
    projector = reference.fourier_projector(problem.mask, problem.b, real=True)
    formulas = lambda x: reference.top_s(x, 3), projector
    compare(sets, formulas, random(rng, (8, 8), complex), ("TLambda", 0.45), complex)


@given(seeds, st.sampled_from([float, complex]), methods, st.booleans(), st.booleans())
def test_magnitudes_with_a_support_or_sparsity(rng, dtype, method, swapped, sparse):
    shape, real = (6, 10), dtype is float
    sizes, known, mask = rng.random(shape), random_mask(rng, shape, 0.9), random_mask(rng, shape)
    sets = [
        tl.Sparse(15) if sparse else tl.Support(mask),
        tl.FourierMagnitude(sizes, known=known, real=real),
    ]
    formulas = [
        lambda x: reference.top_s(x, 15) if sparse else x * mask,
        reference.magnitude_projector(sizes, known, real),
    ]
    order = -1 if swapped else 1
    compare(sets[::order], formulas[::order], random(rng, shape, dtype), method, dtype, steps=3)


@pytest.mark.parametrize(
    "same",
    [
        (tl.DouglasRachford(), tl.TLambda(1), tl.RAAR(1), tl.RRR(1), tl.HIO(1)),
        (tl.AlternatingProjections(), tl.TLambda(0)),
    ],
)
def test_methods_that_should_coincide_do(same):
    problem = tl.problems.gaussian(20, 50, 5)
    sets = tl.Sparse(5), tl.Affine(problem.op, problem.b)
    first, *others = (tl.solve(*sets, method=m, max_iter=12, rtol=0).iterate for m in same)
    for other in others:
        assert_close(other, first)


def test_hio_is_fienups_rule(rng):
    x, mask = random(rng, (8, 8)), random_mask(rng, (8, 8))
    fits = tl.FourierMagnitude(rng.random((8, 8)), real=True)
    y = fits.project(x)
    found = tl.solve(tl.Support(mask), fits, x, method=tl.HIO(0.7), max_iter=1).iterate
    assert_close(found, np.where(mask, y, x - 0.7 * y))


@pytest.mark.parametrize("method", [tl.TLambda(0.45), tl.RAAR(0.65)])
@pytest.mark.parametrize("pair", ["fourier", "swapped", "odd", "phase", "phase swapped"])
def test_the_loop_allocates_nothing_that_grows_with_n(method, pair):
    problem = tl.problems.paper(size=255 if pair == "odd" else 256)
    sets = [tl.Sparse(340), tl.Affine(problem.op, problem.b)]
    if "phase" in pair:
        sets[1] = tl.FourierMagnitude(np.abs(np.fft.fft2(problem.x)), real=True)
    solver = tl.Solver(*sets[:: -1 if "swapped" in pair else 1], problem.x + 1, method=method)
    solver.step(3)
    tracemalloc.start()
    solver.step(5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000  # The samples alone take 120,000 bytes.


@pytest.mark.parametrize(("method", "expected"), [(tl.TLambda(0.45), 53), (tl.RAAR(0.65), 80)])
def test_the_papers_experiment(rng, method, expected):
    problem = tl.problems.paper()
    sets = tl.Sparse(340), tl.Affine(problem.op, problem.b)
    result = tl.solve(*sets, random(rng, (256, 256)), method=method, warmup=10, atol=1e-10, rtol=0)
    assert result.converged
    assert abs(result.iterations - expected) <= 3
    assert problem.error(result.x) < 1e-10


def test_the_sparco_angiogram(outside_data):
    stored = loadmat(outside_data / "sparco" / "prob502_angiogram.mat")
    image, mask = stored["angiogram"], stored["mask"]
    op = tl.PartialFourier(mask, real=True, centered=True)
    b = reference.measure(image, mask == 1, centered=True)
    assert_close(tl.solve(tl.Sparse(575), tl.Affine(op, b)).x, image, 1e-10)
    assert_close(tl.recover(op, b, 575).x, image, 1e-10)
    assert np.count_nonzero(tl.recover(op, b).x) == 575
