"""Problems near the limit of recovery."""

import numpy as np
import pytest
from reference import assert_close, random

import tlambda as tl
from tlambda._recovery import amp
from tlambda.kernels import _amp
from tlambda.kernels._jit import kernel
from tlambda.problems import fourier, gaussian

norm = np.linalg.norm


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    ("problem", "change", "nonneg"),
    [
        (gaussian(200, 800, 82, batch=12), np.array, False),
        (gaussian(200, 800, 54, batch=12, amplitudes="signs"), np.array, False),
        (gaussian(200, 800, 72, batch=12, amplitudes="signs"), lambda x: -abs(x), False),
        (gaussian(200, 800, 90, batch=12), np.abs, True),
        (fourier((32, 32), 140, 110, batch=12), np.array, False),
        (fourier(1024, 256, 108, batch=12, amplitudes="signs", dtype=complex), np.array, False),
    ],
)
def test_message_passing_recovers_what_the_cheap_routes_cannot(problem, change, nonneg, known):
    x = change(problem.x)
    b, s = [*map(problem.op.forward, x)], np.count_nonzero(x[0]) if known else None
    solved = {}
    for effort in ("fast", "auto"):
        found = tl.recover_batch(problem.op, b, s, nonneg=nonneg, effort=effort, workers=1)
        errors = norm((found.x - x).reshape(12, -1), axis=1)
        assert np.array_equal(found.feasible, errors < 1e-9)
        solved[effort] = found.feasible.sum()
    assert solved["auto"] >= 9
    assert solved["auto"] > solved["fast"]


@pytest.mark.parametrize(
    "demands", [{"s": 45}, {"s": 45, "noise": 0.3}, {"s": None, "noise": 0.11}]
)
def test_with_noise_near_the_limit_the_error_is_that_of_the_true_support(demands):
    problem = gaussian(200, 800, 45, batch=10, amplitudes="signs", noise=0.1)
    found = tl.recover_batch(problem.op, problem.b, workers=1, **demands).x
    for x, b, truth in zip(found, problem.b, problem.x, strict=True):
        best = np.linalg.lstsq(problem.matrix[:, truth != 0], b)[0]
        assert norm(x - truth) <= 1.01 * norm(best - truth[truth != 0])


@pytest.mark.parametrize(("m", "n", "s", "least"), [(20, 50, 5, 0.95), (32, 128, 9, 0.65)])
def test_restarts_find_what_one_greedy_search_misses(m, n, s, least):
    problem = gaussian(m, n, s, amplitudes="signs", batch=200)
    shares = []
    for effort in ("fast", "auto", "thorough"):
        found = tl.recover_batch(problem.op, problem.b, s, effort=effort, workers=1)
        assert np.array_equal(found.feasible, norm(found.x - problem.x, axis=1) < 1e-9)
        shares.append(found.feasible.mean())
    assert shares[0] + 0.1 < least < shares[1] <= shares[2]


clean = kernel(_amp._clean)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_denoiser_is_the_posterior_mean(rng, dtype):
    beliefs = amp._beliefs(gaussian(20, 100, 1).op._dictionary(np.dtype(dtype)), 1)
    shares, means, variances = np.array([[0.8, 0.15, 0.05], [0, 1, -2], [0, 0.3, 1]])
    for held, given in zip(beliefs.prior, (shares, means, variances), strict=True):
        held[:3] = given
    beliefs.seen[:100] = seen = random(rng, 100, dtype)
    doubt, spread = clean(beliefs, 0.2, 3, -np.inf), variances + 0.2

    away, half = seen[:, None] - means, 0.5 if dtype is float else 1
    odds = shares * spread**-half * np.exp(-half * abs(away) ** 2 / spread)
    odds, values = odds / odds.sum(axis=1, keepdims=True), means + variances / spread * away
    mean = (odds * values).sum(axis=1)
    second = (odds * (abs(values) ** 2 + 0.2 * variances / spread)).sum(axis=1)
    assert_close(beliefs.estimate[:100], mean, 2e-3)
    assert doubt == pytest.approx((second - abs(mean) ** 2).sum(), 1e-2)


def test_restarts_do_not_depend_on_the_transforms_norm():
    problem, found = fourier(128, 20, 10, amplitudes="signs", batch=100), []
    for name in ("backward", "ortho", "forward"):
        op = tl.PartialFourier(problem.mask, real=True, norm=name)
        found.append(tl.recover_batch(op, [*map(op.forward, problem.x)], 10).feasible.sum())
    assert max(found) - min(found) <= 2
