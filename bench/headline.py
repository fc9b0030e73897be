"""The headline figures, for the installed package: `python -m bench.headline`. Less is better.

They run on every commit since the first release, and need no outside data. Each kernel that they
reach is compiled for each commit, so all keep to double precision.
"""

import functools
import math
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

import tlambda as tl
from bench import cases, inverse, kinds, loops, patches, peers
from bench.cases import IS_SMALL, PAPER_SIZE, MissingFeature, require
from bench.revisions import check_source
from bench.timing import fft_pair, interleaved, table

S = cases.sparsity(PAPER_SIZE)
TRIALS = 1 if IS_SMALL else 16
ROWS = 1024  # Also in the small run, which must compile the kernels of long batches.


@dataclass
class Timed:
    """`build` returns calls by name: "ours", and one for each of the `units`."""

    subject: str
    build: Callable
    units: dict

    def figures(self):
        return {key: f"{self.subject}: {unit}" for key, unit in self.units.items()}

    def measure(self):
        times = interleaved(self.build(), 1 if IS_SMALL else 41, budget=1.5)
        return {key: times["ours"] / times[key] for key in self.units}


@dataclass
class Judged:
    """`build` returns an error on seeded data, which rounding moves by less than `tolerance`."""

    subject: str
    build: Callable
    tolerance: float

    def figures(self):
        return {"Errors": self.subject}

    def measure(self):
        return {"Errors": float(self.build())}


HEADLINES = {}


def timed(subject, *, pairs=False, peer=None):
    units = {"Speed": "time in FFT pairs"} if pairs else {}
    units |= {"Peers": f"time ÷ {peer}'s"} if peer else {}
    return lambda build: HEADLINES.setdefault(build.__name__, Timed(subject, build, units))


def judged(subject, tolerance=0.02):
    return lambda build: HEADLINES.setdefault(build.__name__, Judged(subject, build, tolerance))


def solved(problem, call):
    """`call`, if its answer is right."""
    if not (error := problem.error(call().x)) < 1e-8:
        raise ArithmeticError(f"the timed call leaves an error of {error:.1e}")
    return call


@timed("recover, the paper's problem", pairs=True, peer="normalised IHT")
def paper():
    problem = tl.problems.paper(size=PAPER_SIZE)
    iterates = functools.partial(peers.normalised_iht, peers.fourier_system(problem), S)
    return {
        "ours": solved(problem, lambda: tl.recover(problem.op, problem.b, S)),
        "Speed": fft_pair(PAPER_SIZE),
        "Peers": peers.stopped_in_time(iterates, problem),
    }


@timed("recover_batch, a row of the paper's problem", pairs=True)
def paper_batch():
    problem = tl.problems.paper(size=PAPER_SIZE, batch=16)
    return {
        "ours": solved(problem, lambda: tl.recover_batch(problem.op, problem.b, S, workers=1)),
        "Speed": lambda: [fft_pair(PAPER_SIZE)() for _ in problem.b],
    }


@timed("solve, a T_λ step at 256²", pairs=True)
def step():
    one = cases.iteration(PAPER_SIZE)
    return {
        "ours": lambda: [one() for _ in range(50)],
        "Speed": lambda: [fft_pair(PAPER_SIZE)() for _ in range(50)],
    }


@timed("solve, a step on a sphere and a box, n = 24", peer="a NumPy loop")
def general_step():
    radius, functions, x0 = loops.sphere_and_box(24)
    solver = tl.Solver(tl.Sphere(0, radius), tl.Box(0, 1), x0)
    return {
        "ours": lambda: solver.step(200),
        "Peers": lambda: loops.numpy_loop(*functions, x0, 200),
    }


@timed("solve_batch, 200 problems of n = 6", peer="a NumPy loop")
def general_batch():
    require("solve_batch")
    problems = loops.small_problems(200)
    return {
        "ours": lambda: loops.solve_small(*problems, workers=1),
        "Peers": lambda: loops.small_by_numpy(*problems),
    }


@timed("recover, a new 200×1000 matrix", peer="SPAMS")
def new_matrix():
    problem = tl.problems.gaussian(200, 1000, 20)
    by_columns = np.asfortranarray(problem.matrix)
    return {
        "ours": solved(problem, lambda: tl.recover(problem.matrix, problem.b, 20)),
        "Peers": lambda: peers.spams_omp(by_columns, problem.b[None], 20),
    }


@timed("recover_batch, 1,024 rows on 200×1000", peer="SPAMS")
def dense_batch():
    problem = tl.problems.gaussian(200, 1000, 20, batch=ROWS)
    by_columns = np.asfortranarray(problem.matrix)
    return {
        "ours": solved(problem, lambda: tl.recover_batch(problem.matrix, problem.b, 20, workers=1)),
        "Peers": lambda: peers.spams_omp(by_columns, problem.b, 20),
    }


def dct_patches():
    return patches.patch_problems(4 * ROWS)["overcomplete DCT"]


@timed("recover_batch, image patches, s = 4", peer="SPAMS")
def patch_coding():
    problem = dct_patches()
    return {"ours": lambda: problem.ours(4), "Peers": lambda: problem.spams(4)}


def photograph():
    require("reconstruct")
    return cases.photograph(PAPER_SIZE // 2)


@timed("reconstruct, a 128² photograph", pairs=True, peer="sigpy")
def reconstruction():
    scan = photograph()
    return {
        "ours": lambda: tl.reconstruct(scan.operator(), scan.samples(), basis=tl.Wavelet()),
        "Speed": fft_pair(len(scan.mask)),
        "Peers": lambda: peers.sigpy_wavelets(scan, 0.01, 1 if IS_SMALL else 25),
    }


def blurred():
    """The call that deblurs a photograph, and its error."""
    require("reconstruct")
    return inverse.deblurring(size=32 if IS_SMALL else 64)


@timed("reconstruct, a blurred 64² photograph", pairs=True)
def deblurring():
    return {"ours": blurred()[0], "Speed": fft_pair(64)}


@timed("retrieve_phase, 300 steps at 64²", pairs=True)
def phase():
    return {"ours": cases.phase_retrieval(64), "Speed": fft_pair(64)}


@judged("recover, the paper's problem, 10% noise: relative error")
def paper_with_noise():
    problem = tl.problems.paper(size=PAPER_SIZE, noise=0.1, batch=4)
    return problem.error(tl.recover_batch(problem.op, problem.b, S, workers=1).x)


@judged("recover, k/m = 0.35, 3% noise: relative error", tolerance=0.05)
def hard_with_noise():
    problem = tl.problems.gaussian(200, 800, 70, noise=0.03, batch=TRIALS // 2 + 1)
    return problem.error(tl.recover_batch(problem.op, problem.b, 70, workers=1).x)


@judged("recover, k/m = 0.45, exact: tries per problem solved", tolerance=0.1)
def hard():
    problem = tl.problems.gaussian(200, 800, 90, batch=TRIALS)
    found = tl.recover_batch(problem.op, problem.b, 90, workers=1).x
    return TRIALS / max(0.5, np.sum(np.abs(found - problem.x).max(axis=1) < 1e-8))


@judged("recover_batch, image patches, s = 4: residual ÷ SPAMS's", tolerance=0.002)
def patch_residual():
    problem = dct_patches()
    return problem.judge(problem.ours(4))[0] / problem.judge(problem.spams(4))[0]


@judged("reconstruct, a photograph, 3% noise: relative error")
def reconstruction_with_noise():
    scan = photograph()
    return scan.error(tl.reconstruct(scan.operator(), scan.samples(), basis=tl.Wavelet()).x)


@judged("reconstruct, a blurred photograph, 1% noise: relative error")
def deblurring_error():
    return blurred()[1]


@judged('solve, TLambda("auto") on three kinds of problem: steps ÷ the best fixed λ', tolerance=0.1)
def automatic_lam():
    return kinds.automatic_steps(1 if IS_SMALL else 4)


@judged("retrieve_phase, 3% noise: median relative error", tolerance=0.1)
def phase_with_noise():
    def error(seed):
        pattern = tl.problems.diffraction(64, seed=seed, noise=0.03)
        measured = tl.FourierMagnitude(pattern.magnitudes, real=True)
        x = tl.retrieve_phase(measured, tl.Support(pattern.support, nonneg=True), seed=seed).x
        return np.linalg.norm(tl.align(x, pattern.x) - pattern.x) / np.linalg.norm(pattern.x)

    return np.median([error(seed) for seed in range(TRIALS)])


def attempt(call):
    """What `call` returns on one thread; NaN if this commit lacks a feature; or its traceback."""
    check_source()
    try:
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            return call()
    except MissingFeature:
        return math.nan
    except Exception:
        return traceback.format_exc()


def measure_all():
    """By the headline's name and the figure's group, the outcome of `attempt`."""
    outcomes = {}
    for name, headline in HEADLINES.items():
        found = attempt(headline.measure)
        for group in headline.figures():
            outcomes[name, group] = found[group] if isinstance(found, dict) else found
    return outcomes


def main():
    rows = []
    for (name, group), value in measure_all().items():
        if isinstance(value, str):
            raise SystemExit(value)
        rows.append([HEADLINES[name].figures()[group], f"{value:.3g}"])
    print(table(["less is better", "measured"], rows))


if __name__ == "__main__":
    main()
