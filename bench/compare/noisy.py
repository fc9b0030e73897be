"""Hard problems with noise: the median error against the truth, on 200×800 Gaussian matrices"""

import collections
import itertools

import numpy as np

import tlambda as tl
from bench import peers
from bench.cases import IS_SMALL
from bench.compare.hard import M, N, solvers
from bench.compare.style import line
from bench.timing import table

NOISES, TRIALS = ((0.01, 0.1), 1) if IS_SMALL else ((0.001, 0.003, 0.01, 0.03, 0.1, 0.3), 15)
PROBLEMS = {
    "Gaussian amplitudes, k/m = 0.20": ("gaussian", 40),
    "Gaussian amplitudes, k/m = 0.35": ("gaussian", 70),
    "±1 amplitudes, k/m = 0.25": ("signs", 50),
}


def fitted(problem, support):
    x = np.zeros(N)
    x[support] = np.linalg.lstsq(problem.matrix[:, support], problem.b)[0]
    return x


def l1(problem, k, noise):
    """The best, by the truth, of three misfits, each as it is and refitted on its k largest."""
    misfit = noise * np.linalg.norm(problem.b)
    found = [peers.spams_l1(problem.matrix, problem.b, f * misfit) for f in (0.25, 0.5, 1)]
    return min(
        found + [fitted(problem, peers.largest(abs(x), k)) for x in found], key=problem.error
    )


def errors(amplitudes, k, noise, seed):
    problem = tl.problems.gaussian(M, N, k, amplitudes=amplitudes, noise=noise, seed=seed)
    calls = solvers(problem, k) | {
        "ℓ₁ (SPAMS)": lambda: l1(problem, k, noise),
        "least squares on the true support": lambda: fitted(problem, np.flatnonzero(problem.x)),
    }
    return {name: problem.error(call()) for name, call in calls.items()}


def run(figure):
    rows, panels = [], figure.subplots(1, len(PROBLEMS), sharey=True)
    for axes, (title, kind) in zip(panels, PROBLEMS.items(), strict=True):
        found = collections.defaultdict(lambda: np.zeros((len(NOISES), TRIALS)))
        for (column, noise), seed in itertools.product(enumerate(NOISES), range(TRIALS)):
            for name, error in errors(*kind, noise, seed).items():
                found[name][column, seed] = error
        for place, (name, values) in enumerate(found.items()):
            medians = np.median(values, axis=1)
            rows.append(["" if place else title, name, *(f"{value:#.2g}" for value in medians)])
            axes.loglog(NOISES, medians, **line(name))
        axes.set(title=title, xlabel="relative noise")
    panels[0].set(ylabel="median error against the truth")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize=9
    )
    return table([f"{TRIALS} problems", "at a noise of", *(f"{v:.1%}" for v in NOISES)], rows)
