"""What we are compared with. Every peer gets real data and an operator with orthonormal rows."""

from dataclasses import dataclass

import numpy as np


@dataclass
class System:
    """Ax = c on flat signals, with AA* = I, and the projection on its solutions."""

    forward: object
    adjoint: object
    project: object
    c: np.ndarray
    n: int


def fourier_system(problem):
    """A real 2-D problem on the half spectrum, with the mask completed by the conjugates."""
    shape, width = problem.x.shape, problem.x.shape[1] // 2 + 1
    numbers = np.arange(problem.x.size).reshape(shape)
    opposite = np.roll(np.flip(numbers), 1, (0, 1))
    mask = (problem.mask | problem.mask.flat[opposite])[:, :width]
    # The first and last columns hold both members of a pair; the others stand for two.
    weights = np.where(np.arange(width) % (width - 1), np.sqrt(2), 1) * np.ones(mask.shape)
    where = np.flatnonzero(mask)
    weights = weights.flat[where]

    def forward(x):
        return (weights * np.fft.rfft2(x.reshape(shape), norm="ortho").ravel()[where]).view(float)

    def adjoint(samples):
        spectrum = np.zeros(mask.size, complex)
        spectrum[where] = np.ascontiguousarray(samples).view(complex) / weights
        return np.fft.irfft2(spectrum.reshape(mask.shape), shape, norm="ortho").ravel()

    data = np.fft.rfft2(problem.x).ravel()[where]

    def project(x):
        spectrum = np.fft.rfft2(x.reshape(shape))
        spectrum.ravel()[where] = data
        return np.fft.irfft2(spectrum, shape).ravel()

    return System(forward, adjoint, project, forward(problem.x), problem.x.size)


def matrix_system(problem):
    rows = np.linalg.svd(problem.matrix, full_matrices=False)[2]
    c = rows @ problem.x
    return System(rows.dot, rows.T.dot, lambda x: x - (rows @ x - c) @ rows, c, problem.x.size)


def top_s(v, s):
    kept = np.argpartition(np.abs(v), v.size - s)[v.size - s :]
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


def normalised_iht(system, s):
    """Yield the iterates of Blumensath and Davies's method, with its step-size safeguard."""
    gradient = system.adjoint(system.c)
    x, image, support = np.zeros(system.n), np.zeros_like(system.c), top_s(gradient, s) != 0
    while (along := gradient * support).any():
        mu = np.sum(along**2) / np.sum(system.forward(along) ** 2)
        while True:
            new = top_s(x + mu * gradient, s)
            new_image = system.forward(new)
            is_safe = mu * np.sum((new_image - image) ** 2) <= 0.99 * np.sum((new - x) ** 2)
            if is_safe or np.array_equal(new != 0, support):
                break
            mu /= 2
        x, image, support = new, new_image, new != 0
        yield x
        gradient = system.adjoint(system.c - image)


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
