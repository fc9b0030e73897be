"""Every kind of public call, in every dtype and layout, so that each kernel is reached.

It compiles them all, so `make test` leaves it out. `make signatures` lists what it reaches, and
`make check-release` runs it on the wheel with TLAMBDA_TEST_PRECOMPILED=1: then nothing may compile.
"""

import contextlib
import ctypes
import os

import numpy as np
import pytest
import scipy.sparse
from numba.core.event import install_recorder
from reference import random
from scipy.sparse.linalg import aslinearoperator

import tlambda as tl

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning"),
    pytest.mark.parametrize("dtype", [*map(np.dtype, "dfDF")], ids=str),
]


@pytest.fixture(autouse=True)
def _nothing_compiles_if_precompiled():
    with install_recorder("numba:compile") as recorder:
        yield
    compiled = {event.data["dispatcher"].py_func.__name__ for _, event in recorder.buffer}
    assert not (os.environ.get("TLAMBDA_TEST_PRECOMPILED") and compiled)


def layouts(array):
    """The same values, as callers may hold them."""
    array = np.asarray(array)
    frozen = array.copy()
    frozen.flags.writeable = False
    unaligned = np.frombuffer(bytearray(1) + array.tobytes(), array.dtype, offset=1)
    strided = np.stack([array, array], axis=-1)[..., 0]
    swapped = array.astype(array.dtype.newbyteorder())
    return array, frozen, np.asfortranarray(array), strided, unaligned.reshape(array.shape), swapped


def real_dtype(dtype):
    return np.finfo(dtype).dtype


def fourier(shape, share, dtype, rng, kind="random", **options):
    mask = rng.random(shape) < share
    if kind == "low":  # Neighbouring atoms are much alike.
        mask = sum(np.meshgrid(*(np.fft.fftfreq(n) ** 2 for n in shape), indexing="ij")) < share**2
    elif kind == "lines":
        mask[...] = mask[..., :1]
    mask.flat[0] = True
    return tl.PartialFourier(mask, real=dtype.kind == "f", **options)


def sparse_matrix(dtype, rng, shape=(60, 150), share=0.2):
    return scipy.sparse.csr_array(random(rng, shape, dtype) * (rng.random(shape) < share))


def orthonormal(dtype, rng):
    return np.linalg.qr(random(rng, (150, 60), dtype))[0].T.copy()


def complex_like(dtype):
    return np.result_type(dtype, np.complex64)


OPERATORS = {
    "fourier": lambda d, rng: fourier((16, 16), 0.25, d, rng),
    "odd": lambda d, rng: fourier((15, 9), 0.4, d, rng, centered=True, centered_signal=True),
    "line": lambda d, rng: fourier((256,), 0.25, d, rng, inverse=True, norm="ortho"),
    "volume": lambda d, rng: fourier((6, 8, 6), 0.3, d, rng),
    "image": lambda d, rng: fourier((64, 64), 0.1, d, rng),
    "low pass": lambda d, rng: fourier((256,), 0.1, d, rng, "low"),
    "whole lines": lambda d, rng: fourier((16, 16), 0.4, d, rng, "lines"),
    "small": lambda d, rng: tl.Matrix(random(rng, (20, 50), d)),
    "dense": lambda d, rng: tl.Matrix(random(rng, (64, 200), d)),
    "tall": lambda d, rng: tl.Matrix(random(rng, (60, 30), d)),
    "orthonormal": lambda d, rng: tl.Matrix(orthonormal(d, rng)),
    "coherent": lambda d, rng: tl.Matrix(np.cumsum(random(rng, (60, 150), d), axis=1)),
    "positive": lambda d, rng: tl.Matrix((rng.random((60, 150)) < 0.5).astype(d)),
    "uneven": lambda d, rng: tl.Matrix(
        (random(rng, (60, 150), d) * np.geomspace(1, 1e4, 60)[:, None]).astype(d)
    ),
    "complex entries": lambda d, rng: tl.Matrix(
        random(rng, (30, 150), complex_like(d)), real=d.kind == "f"
    ),
    "real entries": lambda d, rng: tl.Matrix(random(rng, (60, 150), real_dtype(d))),
    "double entries": lambda d, rng: tl.Matrix(random(rng, (60, 150), np.result_type(d, float))),
    "single entries": lambda d, rng: tl.Matrix(
        random(rng, (60, 150), "f" if d.kind == "f" else "F")
    ),
    "sparse": lambda d, rng: tl.Matrix(sparse_matrix(d, rng)),
    "products": lambda d, rng: tl.Matrix(aslinearoperator(random(rng, (60, 150), d))),
    "masks": lambda d, rng: tl.MaskedFourier(random(rng, (2, 8, 8), d)),
    "points": lambda d, rng: tl.NonuniformFourier(
        rng.uniform(-6, 6, (70, 2)), (12, 12), real=d.kind == "f"
    ),
}
# Large enough for the routes that store neither a Gram matrix nor the columns.
LARGE = {
    "image": (lambda d, rng: fourier((256, 256), 0.125, d, rng), (340, 1500)),
    "odd image": (lambda d, rng: fourier((251, 255), 0.125, d, rng), (340, 1500)),
    "megapixel": (lambda d, rng: fourier((1024, 1024), 0.125, d, rng), (5000,)),
    "fine grid": (lambda d, rng: fourier((1 << 14,), 0.1, d, rng, "low"), (10, 300)),
    "dense": (lambda d, rng: tl.Matrix(random(rng, (500, 5000), d)), (10, 110)),
    "sparse": (lambda d, rng: tl.Matrix(sparse_matrix(d, rng, (1500, 6000), 0.005)), (10, 150)),
    "products": (lambda d, rng: tl.Matrix(aslinearoperator(random(rng, (600, 2000), d))), (30,)),
}


def measured(op, s, dtype, rng, noise=0.0, rows=3):
    """Rows of data in the precision of `dtype`, of signals with `s` non-zeros."""
    x = np.zeros((rows, np.prod(op.signal_shape)), dtype)
    for row in x:
        row[rng.choice(row.size, s, replace=False)] = random(rng, s, dtype)
    b = np.array([op.forward(row.reshape(op.signal_shape)).ravel() for row in x])
    b = b + noise * b.std() * rng.standard_normal(b.shape)
    return b.astype(complex_like(dtype) if np.iscomplexobj(b) else dtype)


@pytest.mark.parametrize("name", OPERATORS)
def test_recover(name, dtype, rng):
    op = OPERATORS[name](dtype, rng)
    m = min(op.n_measurements, np.prod(op.signal_shape), 64)
    for s, noise in ((3, 0), (3, 0.1), (m // 3, 0), (m // 2, 0.01)):
        b = measured(op, s, dtype, rng, noise)
        found = tl.recover(op, b[0], s)
        tl.recover(op, b[1], s, x0=found.x)
        tl.recover(op, b[0], s, effort="fast")
        tl.recover(op, b[0], s, nonneg=True)
        tl.recover(op, b[0], noise=noise or None)
        batch = tl.recover_batch(op, b, s, workers=2, noise=noise or None)
        assert batch.x.size == len(b) * batch.to_sparse().shape[1]
    tl.recover(op, b[0], 4, effort="thorough")
    tl.recover_batch(op, np.tile(b, (40, 1)), np.arange(120) % 3, effort="fast")
    tl.recover_batch(op, np.tile(measured(op, 2, dtype, rng), (40, 1)), effort="fast", workers=2)
    for rows in layouts(b):
        tl.recover(op, rows[0], 2, effort="fast")
        tl.recover_batch(op, rows, 2, effort="fast")


@pytest.mark.parametrize("name", LARGE)
def test_recover_large(name, dtype, rng):
    make, sparsities = LARGE[name]
    op = make(dtype, rng)
    for s in sparsities:
        for noise in (0, 0.01):
            b = measured(op, s, dtype, rng, noise, rows=1)[0]
            tl.recover(op, b, s, noise=2 * noise or None, max_iter=12)
        tl.solve(tl.Sparse(s), tl.Affine(op, b), max_iter=2)


@pytest.mark.parametrize("name", OPERATORS)
def test_operators(name, dtype, rng):
    op = OPERATORS[name](dtype, rng)
    b, x = measured(op, 3, dtype, rng), random(rng, op.signal_shape, dtype)
    for signal, data in zip(layouts(x), layouts(b), strict=True):
        op.forward(signal)
        op.adjoint(data[0])
        tl.Affine(op, data[0]).project(signal)
        tl.Range(op).project(data[0])
    op.to_scipy().H @ (op.to_scipy() @ x.ravel())
    fits = tl.Affine(op, b[0])
    for outer in (tl.Sparse(3), tl.Sparse(3, nonneg=True), tl.L1(0.1), tl.Box(0, 1)):
        for options in ({}, {"method": tl.TLambda("auto"), "history": True}, {"warmup": 1}):
            tl.solve(outer, fits, max_iter=3, **options)
            tl.solve(fits, outer, x, max_iter=3, **options)
        tl.solve_batch(outer, tl.Affine(op, tl.ByRow(b)), np.stack([x] * len(b)), max_iter=3)
    solver = tl.Solver(tl.Sparse(3), fits, x, method=tl.RAAR(0.7))
    solver.step(2)
    solver.set_measurements(b[1])
    solver.run(max_iter=2, callback=lambda state: None)
    with contextlib.suppress(ValueError):  # Only an operator with orthogonal rows has this set.
        tl.solve(tl.Magnitude(np.abs(b[0]), op=op), tl.Ball(0, 1), x, max_iter=2)
    supports = [tl.Support(x.real > 0, nonneg=nonneg) for nonneg in (False, True)]
    for known in (None, rng.random(b[0].shape) < 0.9):
        moduli = tl.Magnitude(np.abs(b[0]), op=op, known=known)
        for constraint in (None, *supports, tl.Sparse(3)):
            tl.retrieve_phase(moduli, constraint, max_iter=12, seed=0)


@pytest.mark.parametrize("name", OPERATORS)
def test_reconstruct(name, dtype, rng):
    op = OPERATORS[name](dtype, rng)
    b = measured(op, 5, dtype, rng, 0.05)
    for basis in (None, tl.Wavelet(), tl.Wavelet("db2", 1)):
        for options in ({}, {"weight": 0.1}, {"nonneg": True}, {"keep_samples": True}):
            tl.reconstruct(op, b[0], basis=basis, max_iter=12, **options)
        tl.reconstruct_batch(op, b, basis=basis, max_iter=12)
        if np.iscomplexobj(b) and dtype.kind == "c":
            maps = random(rng, (len(b), *op.signal_shape), dtype)
            tl.reconstruct(op, b, basis=basis, maps=maps, max_iter=12)
    for rows in layouts(b):
        tl.reconstruct(op, rows[0], max_iter=3)
        tl.reconstruct_batch(op, rows, max_iter=3)


@ctypes.CFUNCTYPE(
    ctypes.c_int, *[ctypes.POINTER(ctypes.c_double)] * 2, ctypes.c_ssize_t, ctypes.c_void_p
)
def c_copy(x, out, n, _):
    ctypes.memmove(out, x, 8 * n)
    return 0


def sets(shape, dtype, rng):
    """With scalars and with arrays as parameters, in the precision of the point and in double."""
    array, mask = random(rng, shape, dtype), rng.random(shape) < 0.7
    for point in (array, array.real.astype(float)):
        moduli = np.abs(point)
        yield from (tl.Ball(point, 1), tl.Sphere(point, 1), tl.HalfSpace(point, 0.5))
        yield from (tl.Box(-moduli, moduli), tl.Box(0, moduli), tl.L1(moduli))
        yield from (tl.Magnitude(moduli), tl.Magnitude(moduli, known=mask))
        for options in ({}, {"real": True}, {"known": mask}, {"real": True, "known": mask}):
            yield tl.FourierMagnitude(np.abs(np.fft.fftn(point.real)), **options)
    for options in ({}, {"real": True}, {"nonneg": True}):
        yield from (tl.Sparse(2, **options), tl.Support(mask, **options))
    yield from (tl.Ball(0, 1), tl.Sphere(0.5, 2), tl.Box(0, 1), tl.L1(0.1), tl.Magnitude(1.0))
    for axis in {0, len(shape) - 1}:
        yield from (tl.Simplex(axis=axis), tl.OneHot(axis=axis))
    yield from (tl.L1(0.1, basis=tl.Wavelet(name, 1)) for name in ("haar", "db2"))
    if len(shape) > 1:
        for axis in (0, -1):
            yield from (tl.Sparse(2, axis=axis), tl.Sparse(2, axis=axis, nonneg=True))
            yield from (tl.L1(0.1, axis=axis), tl.L1(0.1, axis=axis, basis=tl.Wavelet()))
    yield from (tl.Simplex(axis=None), tl.OneHot(axis=None), tl.CompiledSet(c_copy))
    if len(shape) == 2:
        yield tl.Rank(2)
    if len(shape) == 2 and shape[0] == shape[1]:
        yield from (tl.PositiveSemidefinite(), tl.PositiveSemidefinite(2))


@pytest.mark.parametrize("shape", [(20,), (8, 8), (7, 9), (4, 6, 4), (64, 64)], ids=str)
def test_sets(shape, dtype, rng):
    x, ball = random(rng, shape, dtype), tl.Ball(0, 3)
    for member in sets(shape, dtype, rng):
        for point in layouts(x):
            member.prox(point, 0.5)
            member(point)
        tl.solve(member, ball, x, max_iter=3)
        tl.solve(ball, member, x, max_iter=3, method=tl.TLambda("auto"), history=True)
        tl.solve(member, ball, x.real, max_iter=3, warmup=1)
        tl.solve_batch(member, ball, np.stack([x, x]), max_iter=3)
        tl.intersect([member, ball, tl.Ball(1, 3)], x, max_iter=3)
    for point in layouts(x):
        tl.solve(lambda v: v / 2, ball, point, max_iter=3, callback=lambda state: None)
        tl.solve(ball, ball, point, method=tl.TLambda(lambda step: 0.5), max_iter=3)
        ball.project(x, out=np.empty_like(point, dtype))
        rows = np.stack([point, point])
        for options in ({"history": True}, {"callback": lambda state: None}, {"warmup": 1}):
            tl.solve_batch(
                lambda v: v / 2, ball, rows, method=tl.TLambda("auto"), max_iter=3, **options
            )
        tl.solve_batch(tl.Sphere(tl.ByRow(rows), tl.ByRow([1, 2])), ball, rows, max_iter=3)


SEARCHES = (
    {},
    {"outer": "magnitudes", "method": tl.RRR(0.5)},
    {"method": [(tl.HIO(), 3), (tl.TLambda(0.5), 2)], "callback": lambda state: None},
    {"method": tl.TLambda("auto")},
)


@pytest.mark.parametrize("shape", [(32,), (32, 32), (31, 33), (8, 8, 8), (128, 128)], ids=str)
def test_retrieve_phase(shape, dtype, rng):
    support = np.pad(np.ones([n // 3 for n in shape], bool), [(0, n - n // 3) for n in shape])
    x = random(rng, shape, dtype) * support
    magnitudes = np.abs(np.fft.fftn(x)).astype(real_dtype(dtype))
    constraints = (None, tl.Support(support), tl.Support(support, nonneg=True), tl.Sparse(9))
    for known in (None, rng.random(shape) < 0.9):
        pattern = tl.FourierMagnitude(magnitudes, known=known, real=dtype.kind == "f")
        for constraint in (*constraints[1:], tl.Sparse(9, nonneg=True), tl.Box(0, 1)):
            for options in (*SEARCHES, {"x0": x}):
                tl.retrieve_phase(pattern, constraint, max_iter=12, seed=0, **options)
        for constraint in constraints[1:]:
            tl.retrieve_phase(pattern, constraint, max_iter=12, seed=0, goal=0.9, restart=5)
        for constraint in constraints[:3]:
            tl.retrieve_phase(pattern, constraint, max_iter=45, seed=0, shrinkwrap=True, starts=2)
    for given, start in zip(layouts(magnitudes), layouts(x), strict=True):
        pattern = tl.FourierMagnitude(given, real=dtype.kind == "f")
        found = tl.retrieve_phase(pattern, constraints[1], x0=start, max_iter=2)
        tl.align(found.x, start, subpixel=True)
        tl.autocorrelation_support(pattern)
        tl.find_center(np.fft.fftshift(given))


@pytest.mark.parametrize("shape", [(40, 12), (20, 60), (3000, 30)], ids=str)
def test_regression(shape, dtype, rng):
    table = random(rng, shape, real_dtype(dtype))
    if dtype.kind == "c":  # There are no complex tables, so these are the sparse ones.
        tables = [scipy.sparse.csr_array(table * (table > 0)), scipy.sparse.csc_array(table)]
        tables.append(tables[1].copy())
        tables[2].indices, tables[2].indptr = map(np.int64, (tables[1].indices, tables[1].indptr))
    else:
        tables = [*layouts(table), np.cumsum(table, axis=1), np.round(10 * table).astype(int)]
    for given in tables:
        y = given @ (np.arange(shape[1]) < 3) + 0.1 * table[:, -1]
        for options in ({}, {"positive": True}, {"fit_intercept": False}, {"effort": "thorough"}):
            tl.sklearn.SparseRegressor(4, **options).fit(given, y).predict(given)
        tl.sklearn.SparseRegressor(tol=1.0).fit(given, np.c_[y, -y], sample_weight=1 + y**2)
        tl.sklearn.SparseRegressorCV(cv=2, max_iter=4).fit(given, y)


def test_matrices_in_any_layout(dtype, rng):
    for matrix in layouts(random(rng, (20, 50), dtype)):
        b = matrix[:, :3].sum(axis=1)
        tl.recover(matrix, b, 3)
        tl.recover_batch(matrix, np.stack([b] * 70), 3)
        tl.solve(tl.Sparse(3), tl.Affine(matrix, b), max_iter=2)
        tl.reconstruct(matrix, b, max_iter=3)


def test_kernels(dtype, rng):
    size = tl.kernels.scratch_size(2)
    problem = tl.problems.fourier((8, 8), 30, 2, dtype=dtype)
    projector = tl.Affine(problem.op, problem.b).projector()
    x, y, a = random(rng, (3, 64), dtype)
    tl.kernels.project_fourier(projector, x, y)
    tl.kernels.project(tl.Ball(0, 1).projector(x.shape, dtype), x, y)
    tl.kernels.top_s(a, 2, np.empty(size, np.int64), np.empty(size))
    for lam in (0.5, 1):
        tl.kernels.tlambda_reflect(x, y, lam, a)
        tl.kernels.tlambda_update(x, y, a, lam)
