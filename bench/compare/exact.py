"""Exact sparse recovery"""

import functools
import time

import numpy as np
import scipy.sparse

import tlambda as tl
from bench import cases, peers
from bench.compare.style import OURS, PEER, plain
from bench.timing import interleaved, table

ROUNDS, ROWS = (1, 16) if cases.IS_SMALL else (15, 2048)


def errors(problem, answer):
    """Of each row, from an answer in any solver's own form."""
    x = answer.toarray() if scipy.sparse.issparse(answer) else getattr(answer, "x", answer)
    rows = len(np.atleast_2d(problem.b))
    x, truth = x.reshape(rows, -1), problem.x.reshape(rows, -1)
    return np.linalg.norm(x - truth, axis=1) / np.linalg.norm(truth, axis=1)


def best(problem, calls):
    """The setting and call that are exact soonest, or else that come nearest."""

    def rank(setting):
        began = time.process_time()
        error = errors(problem, calls[setting]()).max()
        return max(error, peers.EXACT), time.process_time() - began

    return (setting := min(calls, key=rank)), calls[setting]


def paper():
    problem, s = tl.problems.paper(size=cases.PAPER_SIZE), cases.sparsity(cases.PAPER_SIZE)
    system, sets = peers.fourier_system(problem), cases.paper_sets(cases.PAPER_SIZE)

    def tuned(method, settings):
        runs = {name: functools.partial(method, system, s, *v) for name, v in settings.items()}
        return best(problem, {k: peers.stopped_in_time(run, problem) for k, run in runs.items()})

    splittings = {
        f"{f'ℓ₁, τ = {tau}' if tau else 'sparse set'}, η = {eta}": (tau, eta)
        for tau in (None, 0.003, 0.03, 0.3)
        for eta in (0.6, 1.0, 1.4)
    }
    tolerances = {
        f"tolerances {t:g}": functools.partial(peers.basis_pursuit, system, t)
        for t in (1e-9, 1e-10, 1e-11)
    }
    return problem, {
        "`recover`": ("defaults", lambda: tl.recover(problem.op, problem.b, s)),
        "`solve`": ("rtol = 3e-11", lambda: tl.solve(*sets, rtol=3e-11)),
        "normalised IHT": tuned(peers.normalised_iht, {"no safeguard": ()}),
        "T_λ in NumPy": tuned(peers.numpy_tlambda, {f"λ = {v}": (v,) for v in (0.4, 0.45, 0.5)}),
        "PyProximal DR": tuned(peers.pyproximal_dr, splittings),
        "spgl1": best(problem, tolerances),
    }


def new_matrix():
    problem = tl.problems.gaussian(200, 1000, 20)
    by_columns, b = np.asfortranarray(problem.matrix), problem.b  # which suits all three
    return problem, {
        "`recover`": ("defaults", lambda: tl.recover(by_columns, b, 20)),
        "scikit-learn OMP": ("no Gram matrix", lambda: peers.omp(by_columns, b, 20)),
        "SPAMS OMP": ("", lambda: peers.spams_omp(by_columns, b[None], 20)),
    }


def batch(m, n, s, dtype="float64"):
    problem = tl.problems.gaussian(m, n, s, batch=ROWS, dtype=dtype)
    matrix, b = problem.matrix, problem.b
    by_columns = np.asfortranarray(matrix)
    return problem, {
        "`recover_batch`": ("defaults", lambda: tl.recover_batch(matrix, b, s, workers=1)),
        "SPAMS OMP": ("", lambda: peers.spams_omp(by_columns, b, s)),
        "scikit-learn OMP": ("Gram matrix", lambda: peers.omp_with_gram(matrix, s)(b)),
    }


PROBLEMS = {
    "the paper's, s = 340": paper,
    "one on a new 200×1000 matrix, s = 20": new_matrix,
    f"{ROWS:,} on 200×1000, s = 20": functools.partial(batch, 200, 1000, 20),
    f"{ROWS:,} on 200×1000, s = 20, float32": functools.partial(batch, 200, 1000, 20, "float32"),
    f"{ROWS:,} on 64×256, s = 6": functools.partial(batch, 64, 256, 6),
}


def run(figure):
    rows, panels = [], figure.subplots(len(PROBLEMS), sharex=True, height_ratios=[2, 1, 1, 1, 1])
    figure.set_size_inches(8, 6.5)
    for axes, (title, build) in zip(panels, PROBLEMS.items(), strict=True):
        problem, entries = build()
        times = interleaved({name: call for name, (_, call) in entries.items()}, ROUNDS, budget=4)
        relative = np.array([*times.values()]) / next(iter(times.values()))
        limit = 1e-4 if problem.x.dtype == np.float32 else 10 * peers.EXACT
        for place, (name, (setting, call)) in enumerate(entries.items()):
            solved = f"{np.mean(errors(problem, call()) < limit):.1%}"
            cost = f"{1e3 * times[name]:,.2f}", f"{relative[place]:.3g}"
            rows.append(["" if place else title, name, setting, *cost, solved])
        colours = [OURS if name.startswith("`") else PEER for name in times]
        bars = axes.barh([*map(plain, times)], relative, color=colours, log=True)
        axes.bar_label(bars, [f"{value:.3g}×" for value in relative], padding=3)
        axes.set_title(title, loc="left", fontsize=10)
        axes.invert_yaxis()
    axes.set(xlabel="time ÷ ours", xlim=(min(0.5, axes.get_xlim()[0]), 2 * axes.get_xlim()[1]))
    return table(["problem", "solver", "setting", "ms", "time ÷ ours", "solved"], rows)
