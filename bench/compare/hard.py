"""Hard problems: the share recovered on 200×800 Gaussian matrices"""

import collections
import dataclasses
import itertools
import time

import numpy as np

import tlambda as tl
from bench import peers
from bench.cases import IS_SMALL
from bench.compare.style import line
from bench.timing import table

M, N = 200, 800
SHARES, TRIALS = ((0.15, 0.2), 1) if IS_SMALL else (np.arange(0.15, 0.56, 0.05), 20)
AMPLITUDES = {"Gaussian": "gaussian", "±1": "signs", "all ones": "signs"}


def generated(amplitudes, k, seed):
    problem = tl.problems.gaussian(M, N, k, amplitudes=AMPLITUDES[amplitudes], seed=seed)
    if amplitudes != "all ones":
        return problem
    return dataclasses.replace(problem, x=abs(problem.x), b=problem.matrix @ abs(problem.x))


def solvers(problem, k, nonneg=False):
    """Each is told k, but ℓ₁. Where the signal is not negative, the peers that can are told so."""
    matrix, b = problem.matrix, problem.b
    told = {"`recover`, nonneg=True": lambda: tl.recover(matrix, b, k, nonneg=True).x}
    return {
        "`recover`": lambda: tl.recover(matrix, b, k).x,
        **(told if nonneg else {}),
        '`recover`, effort="fast"': lambda: tl.recover(matrix, b, k, effort="fast").x,
        "normalised IHT": lambda: peers.settled(
            peers.normalised_iht(peers.matrix_system(problem), k, nonneg)
        ),
        "ℓ₁ (SPAMS)": lambda: peers.spams_l1(matrix, b, 1e-6, nonneg),
        "SPAMS OMP": lambda: peers.spams_omp(matrix, b[None], k).toarray()[0],
    }


def run(figure):
    rows, panels = [], figure.subplots(1, len(AMPLITUDES), sharey=True)
    for axes, amplitudes in zip(panels, AMPLITUDES, strict=True):
        counts = collections.defaultdict(lambda: np.zeros(len(SHARES), int))
        times = collections.defaultdict(list)
        for (column, share), seed in itertools.product(enumerate(SHARES), range(TRIALS)):
            problem = generated(amplitudes, k := round(M * share), seed)
            for name, solve in solvers(problem, k, amplitudes == "all ones").items():
                began = time.perf_counter()
                counts[name][column] += problem.error(solve()) < 1e-3
                times[name].append(time.perf_counter() - began)
        for place, (name, values) in enumerate(counts.items()):
            median = f"{1e3 * np.median(times[name]):.1f}"
            rows.append(["" if place else amplitudes, name, *values, median])
            axes.plot(SHARES, values / TRIALS, **line(name))
        axes.set(title=f"amplitudes: {amplitudes}", xlabel="non-zeros / measurements")
    panels[0].set(ylabel="share recovered")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize=9
    )
    shares = [f"{share:.2f}" for share in SHARES]
    return table(["amplitudes", f"recovered of {TRIALS}, at k/m =", *shares, "median ms"], rows)
