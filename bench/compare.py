"""Time and recovery rate beside the peers: `make compare`. The plot goes to results/."""

import collections
import functools
import itertools
import logging
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import tlambda as tl
from bench import peers
from bench.timing import interleaved, machine, seconds, table

ERROR, MOST_STEPS = 1e-10, 1500
SHARES, TRIALS = np.arange(0.15, 0.501, 0.05), 20


def last(iterates, steps):
    return collections.deque(itertools.islice(iterates, steps), 1).pop()


def stopped_in_time(iterates, error):
    """The call that takes just the steps needed, which spares the peer any stopping test."""
    errors = map(error, itertools.islice(iterates(), MOST_STEPS))
    steps = next((k for k, value in enumerate(errors, 1) if value < ERROR), MOST_STEPS)
    return lambda: last(iterates(), steps)


def best(candidates, error):
    """The setting and call that reach the error soonest, or else that come nearest to it."""
    return min(
        candidates.items(), key=lambda item: (max(error(item[1]()), ERROR), seconds(item[1]))
    )


def contenders(problem, system, s):
    def error(x):
        return problem.error(x.reshape(problem.x.shape))

    def tuned(method, settings):
        runs = {
            label: functools.partial(method, system, *values) for label, values in settings.items()
        }
        return best({label: stopped_in_time(run, error) for label, run in runs.items()}, error)

    sets = tl.Sparse(s), tl.Affine(problem.op, problem.b)
    splittings = {
        f"{f'ℓ₁, τ = {tau}' if tau else 'sparse set'}, η = {eta}": (s, tau, eta)
        for tau in (None, 0.003, 0.03, 0.3)
        for eta in (0.6, 1.0, 1.4)
    }
    tolerances = {
        f"tolerances {t:g}": functools.partial(peers.basis_pursuit, system, t)
        for t in (1e-9, 1e-10, 1e-11, 1e-12)
    }
    return error, {
        "`recover`": ("defaults", lambda: tl.recover(problem.op, problem.b, s).x),
        "`solve`": ("λ = 0.45, rtol = 3e-11", lambda: tl.solve(*sets, rtol=3e-11).x),
        "T_λ in NumPy": tuned(
            peers.numpy_tlambda, {f"λ = {v}": (s, v) for v in (0.4, 0.45, 0.5, 0.6)}
        ),
        "normalised IHT in NumPy": tuned(peers.normalised_iht, {"": (s,)}),
        "PyProximal Douglas-Rachford": tuned(peers.pyproximal_dr, splittings),
        "spgl1 basis pursuit": best(tolerances, error),
    }


def print_times(title, error, entries):
    times = interleaved({name: call for name, (_, call) in entries.items()}, 9)
    ours = next(iter(times.values()))
    rows = [
        [
            name,
            setting,
            f"{times[name] * 1e3:.3g}",
            f"{times[name] / ours:.3g}",
            f"{error(call()):.0e}",
        ]
        for name, (setting, call) in entries.items()
    ]
    print(
        f"{title}\n", table(["", "setting", "ms", "relative", "error"], rows), sep="\n", flush=True
    )


def times():
    paper = tl.problems.paper()
    print_times(
        "The paper's problem, s = 340:", *contenders(paper, peers.fourier_system(paper), 340)
    )

    one = tl.problems.gaussian(200, 1000, 20)
    error, entries = contenders(one, peers.matrix_system(one), 20)
    with_gram = peers.omp_with_gram(one.matrix, 20)
    omp = {"no Gram matrix": lambda: peers.omp(one.matrix, one.b, 20)}
    entries["scikit-learn OMP"] = best(omp | {"Gram matrix ready": lambda: with_gram(one.b)}, error)
    print_times("One 200×1000 Gaussian problem with 20 non-zeros, set-up done:", error, entries)
    entries = {
        "`recover`": ("with its SVD", lambda: tl.recover(one.matrix, one.b, 20).x),
        "scikit-learn OMP": next(iter(omp.items())),
    }
    print_times("The same on a matrix never seen before:", error, entries)

    many = tl.problems.gaussian(200, 1000, 20, batch=256)
    with_gram = peers.omp_with_gram(many.matrix, 20)
    entries = {
        "`recover_batch`": (
            "one worker",
            lambda: tl.recover_batch(many.op, many.b, 20, workers=1).x,
        ),
        "scikit-learn OMP": ("Gram matrix ready", lambda: with_gram(many.b)),
    }
    print_times("256 such problems on one matrix:", many.error, entries)


def recovered(amplitudes, k, seed):
    problem = tl.problems.gaussian(200, 800, k, amplitudes=amplitudes, seed=seed)
    system = peers.matrix_system(problem)
    answers = {
        "recover": tl.recover(problem.op, problem.b, k).x,
        'recover, effort="fast"': tl.recover(problem.op, problem.b, k, effort="fast").x,
        "ℓ₁ (spgl1)": peers.basis_pursuit(system, 1e-7),
        "normalised IHT": last(peers.normalised_iht(system, k), 600),
        "OMP": peers.omp(problem.matrix, problem.b, k),
    }
    return {name: problem.error(x) < 1e-3 for name, x in answers.items()}


def rates(picture):
    from matplotlib.figure import Figure

    figure = Figure((10, 3.8), layout="constrained")
    for axes, amplitudes in zip(figure.subplots(1, 2), ("gaussian", "signs"), strict=True):
        counts = collections.defaultdict(lambda: np.zeros(len(SHARES), int))
        for (column, share), seed in itertools.product(enumerate(SHARES), range(TRIALS)):
            for name, success in recovered(amplitudes, round(200 * share), seed).items():
                counts[name][column] += success
        title = "Gaussian amplitudes" if amplitudes == "gaussian" else "±1 amplitudes"
        rows = [[name, *values] for name, values in counts.items()]
        print(
            table([f"{title}, of {TRIALS}; k/m =", *(f"{v:.2f}" for v in SHARES)], rows), flush=True
        )
        for (name, values), marker in zip(counts.items(), "osD^v", strict=True):
            axes.plot(SHARES, values / TRIALS, marker=marker, label=name)
        axes.set(title=title, xlabel="non-zeros / measurements", ylabel="share recovered")
        axes.grid(alpha=0.3)
    axes.legend()
    picture.parent.mkdir(exist_ok=True)
    figure.savefig(picture, dpi=100)


def main():
    logging.disable(logging.WARNING)  # spgl1 logs every damped line search.
    warnings.simplefilter("ignore", RuntimeWarning)
    print(machine(), end="\n\n")
    with threadpool_limits(1):
        times()
        rates(Path("results/recovery.png"))


if __name__ == "__main__":
    main()
