import numpy as np
import pylops
import pyproximal
import pytest
import reference
from pyproximal.optimization import primal, primaldual
from reference import assert_close, random
from scipy.optimize import linprog
from sklearn.linear_model import Lasso

import tlambda as tl


@pytest.fixture
def orthonormal(rng):
    matrix = np.linalg.qr(random(rng, (100, 40)))[0].T
    return matrix, matrix @ reference.top_s(random(rng, 100), 6)


@pytest.mark.parametrize("lam", [0, 0.45, 0.9])
def test_below_one_it_is_the_lasso(orthonormal, lam):
    matrix, b = orthonormal
    with pytest.warns(UserWarning, match="does not minimise the sum"):
        result = tl.solve(tl.L1(0.2), tl.Affine(matrix, b), method=tl.TLambda(lam))
    lasso = Lasso((1 - lam) * 0.2 / len(b), fit_intercept=False, tol=1e-14, max_iter=10**5)
    assert result.converged
    assert result.gap is None
    assert_close(result.x, lasso.fit(matrix, b).coef_, 1e-9)


def test_at_one_it_is_basis_pursuit(orthonormal):
    matrix, b = orthonormal
    parts = linprog(np.ones(2 * matrix.shape[1]), A_eq=np.hstack([matrix, -matrix]), b_eq=b).x
    expected = np.subtract(*np.split(parts, 2))
    assert_close(tl.solve(tl.L1(0.2), tl.Affine(matrix, b), method=tl.TLambda(1)).x, expected, 1e-7)


@pytest.mark.filterwarnings("ignore:This fixed point")
def test_pyproximal_operators_in_solve(orthonormal):
    fits = tl.Affine(*orthonormal)
    theirs = tl.solve(pyproximal.L1(sigma=0.1), fits, tau=2.0)
    assert_close(theirs.x, tl.solve(tl.L1(0.2), fits).x)


def test_our_sets_in_pyproximal(rng):
    problem, x0 = tl.problems.fourier((12, 12), 60, 4), random(rng, 144)
    sets = tl.Sparse(4), tl.Affine(problem.op, problem.b)
    _, iterate = primal.DouglasRachfordSplitting(*sets, x0, tau=1.0, niter=15)
    assert_close(iterate, tl.solve(*sets, x0, method=tl.DouglasRachford(), max_iter=15).iterate)


RAMP = np.linspace(0.1, 1, 24)


@pytest.mark.parametrize(
    ("theirs", "given_shape"),
    [
        (pyproximal.L0Ball(3), (24,)),
        (pyproximal.Simplex(24, 2.0), (24,)),
        (pyproximal.L2(b=RAMP), (24,)),
        (pyproximal.VStack([pyproximal.L1(), tl.Sparse(2)], nn=[10, 14]), (24,)),
        (pyproximal.Box(upper=RAMP.reshape(4, 6)), (4, 6)),
        (pyproximal.Box(upper=RAMP[:4, None]), (4, 6)),
    ],
)
def test_pyproximal_operators_on_images(rng, theirs, given_shape):
    x0, ball = random(rng, (4, 6)), tl.Ball(0, 2)
    expected = tl.solve(lambda x: theirs.prox(x.reshape(given_shape), 1.0), ball, x0, max_iter=3)
    assert_close(tl.solve(theirs, ball, x0, max_iter=3).iterate, expected.iterate)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(tl.Box(-0.1, 0.2), pyproximal.Box(-0.1, 0.2)), (tl.L1(0.1), pyproximal.L1(0.1))],
)
def test_pyproximals_solvers_take_ours_as_its_own(orthonormal, ours, theirs):
    matrix, b = orthonormal
    fit, x0 = pyproximal.L2(Op=pylops.MatrixMult(matrix), b=b), np.zeros(100)
    near, identity = pyproximal.L2(b=matrix.T @ b), pylops.Identity(100)
    for solver in (
        lambda h: primal.ProximalGradient(fit, h, x0, tau=0.5, niter=4),
        lambda h: primal.ProximalGradient(h, near, x0, tau=0.5, niter=4),
        lambda h: primal.AndersonProximalGradient(fit, h, x0, tau=0.5, niter=4),
        lambda h: primaldual.PrimalDual(near, h, identity, x0, tau=0.5, mu=0.25, niter=4),
        lambda h: primaldual.AdaptivePrimalDual(near, h, identity, x0, 0.5, 0.25, niter=4)[0],
    ):
        assert_close(solver(ours), solver(theirs), 1e-6)  # Its step sizes are in single precision.


def test_careless_operators_work(rng):
    buffer, x0 = np.empty((2, 3, 4)), random(rng, (2, 3, 4))

    def reuses_a_buffer(x):
        return np.clip(x, 0, 0.5, out=buffer)

    def overwrites_its_argument(x):
        x -= x.mean() - 1
        return x

    pairs = [
        (
            (reuses_a_buffer, overwrites_its_argument),
            (lambda x: x.clip(0, 0.5), lambda x: x - x.mean() + 1),
        ),
        ((lambda x: x, reuses_a_buffer), (np.copy, lambda x: x.clip(0, 0.5))),
        (
            (lambda x: np.negative(x, out=buffer), reuses_a_buffer),
            (np.negative, lambda x: x.clip(0, 0.5)),
        ),
    ]
    for careless, careful in pairs:
        x = x0
        for _ in range(4):
            x, _ = reference.step("TLambda", 0.45, *careful, x)
        assert_close(tl.solve(*careless, x0, max_iter=4, rtol=0).iterate, x)


def test_a_scalar_iterate():
    result = tl.solve(tl.Box(1, 2), tl.Ball(5, 1), 0.0)
    assert (result.x.shape, result.x, result.gap) == ((), 2, pytest.approx(2))


def test_three_sets_meet(rng):
    sets = [tl.Ball([0, 0, 0], 1), tl.HalfSpace([-1, -1, 0], -1), tl.Box(0.2, 0.6)]
    result = tl.intersect(sets, random(rng, 3))
    assert result.converged
    for member in sets:
        assert_close(member.project(result.x), result.x, 1e-10)
    assert tl.intersect(sets, iterate=result.iterate).iterations == 1


def test_three_sets_that_do_not_meet_give_the_least_squares_point():
    corners = np.array([[0.0, 0], [3, 0], [0, 6]])
    result = tl.intersect([tl.Ball(corner, 0) for corner in corners])
    assert_close(result.x, corners.mean(axis=0))
    assert result.gap > 1
