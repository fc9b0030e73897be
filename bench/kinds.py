"""Kinds of feasibility problem, on which to compare methods. Each is made from a generator."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import tlambda as tl
from bench.cases import MissingFeature

RTOL = 1e-8
SEEDS = range(1000, 1020)  # The rule's constants were chosen on seeds below these.
LAMS = (0.45, 0.6, 0.8, 0.9, 0.97, 1)
# Arto Inkala's puzzle of 2012.
PUZZLE = "800000000003600000070090200050007000000045700000100030001000068008500010090000400"


@dataclass(frozen=True)
class Instance:
    """`sets` are the outer and the inner one, or more to intersect."""

    sets: tuple
    x0: np.ndarray
    max_iter: int
    is_solved: Callable[[np.ndarray], bool]

    def run(self, method, **options):
        options = {"method": method, "max_iter": self.max_iter, "rtol": RTOL} | options
        if len(self.sets) > 2:
            return tl.intersect(self.sets, self.x0, **options)
        return tl.solve(*self.sets, self.x0, **options)


def near(truth, tolerance=1e-4, up_to_phase=False):
    def is_solved(x):
        turned = x * np.sign(np.vdot(x, truth)) if up_to_phase else x
        return np.linalg.norm(turned - truth) < tolerance * np.linalg.norm(truth)

    return is_solved


def complex_normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def _sparse(problem, max_iter, tolerance=1e-4):
    sets = tl.Sparse(np.count_nonzero(problem.x)), tl.Affine(problem.op, problem.b)
    return Instance(sets, np.zeros(problem.x.shape), max_iter, near(problem.x, tolerance))


def paper(rng):
    return _sparse(tl.problems.paper(rng, size=64), 1000)


def sparse(rng, s, noise=0.0):
    problem = tl.problems.gaussian(100, 400, s, seed=rng, noise=noise)
    return _sparse(problem, 1000 if noise else 2000, max(2 * noise, 1e-4))


def _magnitudes(rng, op, field, noise):
    """In the space of the measurements, from random phases."""
    sizes = abs(field)
    sizes = abs(sizes + noise * np.sqrt(np.mean(sizes**2)) * rng.standard_normal(sizes.shape))
    x0 = sizes * np.sign(complex_normal(rng, *sizes.shape))
    is_solved = near(field, max(5 * noise, 1e-4), up_to_phase=True)
    return Instance((tl.Range(op), tl.Magnitude(sizes)), x0, 2000, is_solved)


def coded_diffraction(rng):
    op = tl.MaskedFourier(np.sign(complex_normal(rng, 4, 128)))
    return _magnitudes(rng, op, op.forward(complex_normal(rng, 128)), 0.0)


def gaussian_magnitudes(rng, oversampling, noise=0.0, n=64):
    matrix = complex_normal(rng, round(oversampling * n), n)
    return _magnitudes(rng, matrix, matrix @ complex_normal(rng, n), noise)


def completion(rng, seen):
    truth = rng.standard_normal((40, 2)) @ rng.standard_normal((2, 40))
    slack = np.where(rng.random(truth.shape) < seen, 0, np.inf)
    sets = tl.Rank(2), tl.Box(truth - slack, truth + slack)
    return Instance(sets, np.zeros(truth.shape), 1500, near(truth))


def sudoku(rng):
    """Axes: the band, the row in it, the stack, the column in it, and the digit."""
    givens = (np.array([*PUZZLE], int)[:, None] == np.arange(1, 10)).reshape(3, 3, 3, 3, 9)
    groups = (4, (0, 1), (2, 3), (1, 3))

    def is_solved(x):
        chosen = x > 0.5
        return chosen[givens].all() and all((chosen.sum(axes) == 1).all() for axes in groups)

    sets = (*map(tl.OneHot, groups), tl.Box(givens, 1))
    return Instance(sets, rng.random(givens.shape), 10_000, is_solved)


def nonnegative(rng):
    """Convex: a non-negative solution of 140 equations in 200 unknowns. Mostly there is one."""
    problem = tl.problems.gaussian(140, 200, 60, seed=rng)
    b = problem.matrix @ abs(problem.x)
    sets, fits = (tl.Box(0, np.inf), tl.Affine(problem.op, b)), near(b, 1e-6)
    return Instance(sets, np.zeros(200), 5000, lambda x: fits(problem.matrix @ x))


def subspaces(rng, least_angle=0.02):
    """Convex: two planes of 20 dimensions that cross at one point, at many angles."""
    angles, axes = np.geomspace(least_angle, 1.2, 20), np.linalg.qr(rng.normal(size=(40, 40)))[0]
    tilted = np.cos(angles)[:, None] * axes[:20] + np.sin(angles)[:, None] * axes[20:]
    truth = rng.standard_normal(40)
    sets = tuple(tl.Affine(normals, normals @ truth) for normals in (axes[:20], tilted))
    return Instance(sets, np.zeros(40), 5000, near(truth))


KINDS = {
    "the paper's, at 64²": paper,
    "100×400, s = 28": functools.partial(sparse, s=28),
    "100×400, s = 35": functools.partial(sparse, s=35),
    "4 coded diffraction patterns": coded_diffraction,
    "magnitudes of Ax, m = 2.5n": functools.partial(gaussian_magnitudes, oversampling=2.5),
    "40×40 of rank 2, 40% seen": functools.partial(completion, seen=0.4),
    "the same, 25% seen": functools.partial(completion, seen=0.25),
    "a hard Sudoku": sudoku,
    "140×200, non-negative": nonnegative,
    "subspaces at 0.02 rad": subspaces,
    "magnitudes, m = 2.7n, 2% noise": functools.partial(
        gaussian_magnitudes, oversampling=2.7, noise=0.02
    ),
    "100×400, s = 25, 2% noise": functools.partial(sparse, s=25, noise=0.02),
}


def instances(kind, seeds):
    return [KINDS[kind](np.random.default_rng(seed)) for seed in seeds]


def score(problems, method):
    """How many are solved, and the median steps of those; NaN if there are none."""
    results = ((problem, problem.run(method)) for problem in problems)
    steps = [result.iterations for problem, result in results if problem.is_solved(result.x)]
    return len(steps), float(np.median(steps)) if steps else np.nan


def best(scores):
    """The key of the score that solves most, and among those is quickest."""
    return min(scores, key=lambda key: (-scores[key][0], scores[key][1]))


def automatic_steps(count=4):
    """For the dashboard: its steps over the best fixed λ's, as a geometric mean over some kinds.

    A failure counts as all the steps that were allowed.
    """
    try:
        automatic = tl.TLambda("auto")
    except TypeError:
        raise MissingFeature("TLambda has no automatic λ") from None

    def median_steps(problems, method):
        runs = ((problem, problem.run(method)) for problem in problems)
        return np.median([r.iterations if p.is_solved(r.x) else p.max_iter for p, r in runs])

    ratios = []
    for kind in ("the paper's, at 64²", "100×400, s = 28", "100×400, s = 35"):
        problems = instances(kind, SEEDS[:count])
        fixed = min(median_steps(problems, tl.TLambda(lam)) for lam in LAMS)
        ratios.append(median_steps(problems, automatic) / fixed)
    return float(np.exp(np.mean(np.log(ratios))))
