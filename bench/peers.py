"""What we are compared with, each in the fastest form that we know.

The iterative peers get real data and, for free, an operator with orthonormal rows.
"""

import collections
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.linalg

EXACT = 1e-10


@dataclass
class System:
    """Ax = c on flat signals, with AA* = I, and the projection on its solutions."""

    forward: Callable
    forward_sparse: Callable  # of indices and values
    adjoint: Callable
    project: Callable
    c: np.ndarray
    n: int


def fourier_system(problem):
    """An exact, real 2-D problem on the half spectrum, with the mask completed by conjugates."""
    shape, width = problem.x.shape, problem.x.shape[1] // 2 + 1
    numbers = np.arange(problem.x.size).reshape(shape)
    opposite = np.roll(np.flip(numbers), 1, (0, 1))
    mask = (problem.mask | problem.mask.flat[opposite])[:, :width]
    # The first and last columns hold both members of a pair; the others stand for two.
    weights = np.where(np.arange(width) % (width - 1), np.sqrt(2), 1) * np.ones(mask.shape)
    where = np.flatnonzero(mask)
    scales = weights.flat[where] / np.sqrt(problem.x.size)
    inverse_scales = 1 / (weights.flat[where] * np.sqrt(problem.x.size))
    signal, spectrum = np.zeros(problem.x.size), np.zeros(mask.shape, complex)

    def forward(x):
        return (scales * scipy.fft.rfft2(x.reshape(shape)).ravel()[where]).view(float)

    def forward_sparse(indices, values):
        signal[indices] = values
        samples = forward(signal)
        signal[indices] = 0
        return samples

    def inverse(half):
        return scipy.fft.irfft2(half, shape, norm="forward", overwrite_x=True).ravel()

    def adjoint(samples):
        spectrum.fill(0)
        spectrum.ravel()[where] = np.ascontiguousarray(samples).view(complex) * inverse_scales
        return inverse(spectrum)

    data = scipy.fft.rfft2(problem.x, norm="forward").ravel()[where]

    def project(x):
        half = scipy.fft.rfft2(x.reshape(shape), norm="forward")
        half.ravel()[where] = data
        return inverse(half)

    return System(forward, forward_sparse, adjoint, project, forward(problem.x), problem.x.size)


def matrix_system(problem):
    columns, triangle = scipy.linalg.qr(problem.matrix.T, mode="economic")
    columns = np.ascontiguousarray(columns)
    c = scipy.linalg.solve_triangular(triangle, problem.b, trans="T")
    return System(
        forward=columns.T.dot,
        forward_sparse=lambda indices, values: values @ columns[indices],
        adjoint=columns.dot,
        project=lambda x: x - columns @ (x @ columns - c),
        c=c,
        n=len(columns),
    )


def last(iterates, steps):
    return collections.deque(itertools.islice(iterates, steps), 1).pop()


def stopped_in_time(iterates, problem, most=500):
    """The call that takes just the steps that reach `EXACT`, which spares any stopping test."""
    errors = (problem.error(x.reshape(problem.x.shape)) for x in itertools.islice(iterates(), most))
    steps = next((k for k, error in enumerate(errors, 1) if error < EXACT), most)
    return lambda: last(iterates(), steps)


def settled(iterates, most=600):
    """The first iterate that no longer moves."""
    before = 0
    for x in itertools.islice(iterates, most):
        if np.linalg.norm(x - before) <= 1e-7 * np.linalg.norm(x):
            break
        before = x.copy()
    return x


def largest(sizes, s):
    """The places of the s largest, ascending. A sample's cut spares partitioning a long array."""
    if sizes.size > 50 * s + 2000:
        rank = s // 16 + 8
        likely = np.flatnonzero(sizes >= np.partition(sizes[::31], -rank)[-rank])
        if likely.size >= s:
            return likely[np.sort(np.argpartition(sizes[likely], -s)[-s:])]
    return np.sort(np.argpartition(sizes, -s)[-s:])


def top_s(v, s):
    kept = largest(np.abs(v), s)
    out = np.zeros_like(v)
    out[kept] = v[kept]
    return out


def numpy_tlambda(system, s, lam=0.45):
    """Yield the answer after each step of the formula."""
    x = np.zeros(system.n)
    while True:
        pull = lam * ((y := system.project(x)) - x)
        a = top_s(y + pull, s)
        x = a - pull
        yield a


def normalised_iht(system, s, nonneg=False):
    """Yield the iterates of Blumensath and Davies's method, with no safeguard for the step.

    Each is the same array. A step takes two transforms, and a third if the support has changed.
    """
    x, size = np.zeros(system.n), np.positive if nonneg else np.abs
    residual = system.c.copy()
    support = largest(size(gradient := system.adjoint(residual)), s)
    while (along := gradient[support]).any():
        image = system.forward_sparse(support, along)
        mu = (along @ along) / (image @ image)
        gradient[support] += x[support] / mu  # Now the new point, over mu.
        x[support] = 0
        before, support = support, largest(size(gradient), s)
        x[support] = values = mu * gradient[support]
        yield x
        if np.array_equal(support, before):
            residual -= mu * image
        else:
            residual = system.c - system.forward_sparse(support, values)
        gradient = system.adjoint(residual)


def pyproximal_dr(system, s, tau, eta):
    """Yield PyProximal's Douglas-Rachford iterates: on the sparse set, or on ℓ₁ if tau is set."""
    import pyproximal
    from pyproximal.optimization.cls_primal import DouglasRachfordSplitting

    class Projector(pyproximal.ProxOperator):
        def __init__(self, project):
            super().__init__()
            self.project = project

        def __call__(self, x):
            return 0.0

        def prox(self, x, tau):
            return self.project(x)

    sparsity = pyproximal.L1() if tau else Projector(lambda x: top_s(x, s))
    solver = DouglasRachfordSplitting()
    x, y = solver.setup(Projector(system.project), sparsity, np.zeros(system.n), tau or 1.0, eta)
    while True:
        x, y = solver.step(x, y)
        yield x


def basis_pursuit(system, tolerance, steps=5000):
    import spgl1
    from scipy.sparse.linalg import LinearOperator

    shape = (system.c.size, system.n)
    operator = LinearOperator(shape, system.forward, system.adjoint, dtype=float)
    operator.imag = np.zeros(())  # spgl1 asks np.isreal, which a newer SciPy answers otherwise.
    tolerances = dict.fromkeys(("opt_tol", "bp_tol", "ls_tol"), tolerance)
    return spgl1.spg_bp(operator, system.c, iter_lim=steps, **tolerances)[0]


def omp_with_gram(matrix, s):
    """scikit-learn's OMP as a function of the rows b, with its Gram matrix ready."""
    from sklearn.linear_model import orthogonal_mp_gram

    gram = np.asfortranarray(matrix.T @ matrix)
    return lambda b: orthogonal_mp_gram(gram, matrix.T @ b.T, n_nonzero_coefs=s, copy_Xy=False).T


def omp(matrix, b, s):
    from sklearn.linear_model import orthogonal_mp

    return orthogonal_mp(matrix, b, n_nonzero_coefs=s, precompute=False)


def spams_omp(matrix, rows, s, misfit=None):
    """SPAMS's order-recursive OMP on one thread, for unit columns. Sparse, an answer a row."""
    import spams

    eps = (misfit or 0.0) ** 2  # Left out, it makes every answer in float32 zero.
    return spams.omp(rows.T, np.asfortranarray(matrix), L=s, eps=eps, numThreads=1).T


def spams_l1(matrix, b, misfit, nonneg=False):
    """The least ‖x‖₁ within `misfit` of the data, by SPAMS's exact homotopy."""
    import spams

    options = {"lambda1": misfit**2, "mode": 1, "pos": nonneg, "numThreads": 1}
    return spams.lasso(b[:, None], D=np.asfortranarray(matrix), **options).toarray().ravel()


def _sigpy(app, scan, weight, **options):
    import sigpy.mri

    options |= {"weights": scan.mask.astype(scan.data.real.dtype), "show_pbar": False}
    return getattr(sigpy.mri.app, app)(scan.data, np.ones_like(scan.data), weight, **options).run()


def sigpy_wavelets(scan, weight, steps):
    """For one coil, whose step is known, which spares the power iteration."""
    return _sigpy("L1WaveletRecon", scan, weight, max_iter=steps, alpha=1)


def sigpy_variation(scan, weight, steps):
    """For one coil, with steps that converge several times as fast as its default ones."""
    return _sigpy("TotalVariationRecon", scan, weight, max_iter=steps, sigma=0.2, tau=1 / (9 * 0.2))
