"""Our own targets, as ratios of medians measured side by side: `make targets`."""

import argparse
import functools
import os
import threading
import tracemalloc

import numba
import numpy as np
import spams  # noqa: F401 (its thread pools must be loaded to be limited)
from threadpoolctl import threadpool_limits

import tlambda as tl
from bench import cases, measured, patches, peers
from bench.compare.hard import generated
from bench.reconstruction import thresholding
from bench.timing import fft_pair, interleaved, machine, ratio, table


def figure(what, value):
    return [what, f"{value:.3g}", "", ""]


def at_most(what, value, bound):
    return [what, f"{value:.3g}", f"≤ {bound:.3g}", "yes" if value <= bound else "**no**"]


def at_least(what, value, bound):
    return [what, f"{value:.3g}", f"≥ {bound:.3g}", "yes" if value >= bound else "**no**"]


def several(call, count):
    def repeated():
        for _ in range(count):
            call()

    return repeated


def paper():
    counts = {"step": 50, "RAAR": 50, "one": 10, "single": 10, "batch": 64}
    calls = {
        "step": cases.iteration(256),
        "RAAR": cases.iteration(256, name="RAAR"),
        "one": cases.recover(256, signals=10),
        "single": cases.recover(256, "float32", signals=10),
    }
    calls = {name: several(call, counts[name]) for name, call in calls.items()}
    times = interleaved(calls | {"batch": cases.batch(1, 64), "pair": fft_pair(256)}, 31)
    pairs = {name: times[name] / count / times["pair"] for name, count in counts.items()}
    yield figure("an FFT pair at 256², µs", times["pair"] * 1e6)
    yield at_most("`recover`, pairs", pairs["one"], 6)
    yield figure("`recover` in float32, pairs", pairs["single"])
    yield at_most("a row of `recover_batch`, pairs", pairs["batch"], 4.5)
    yield at_most("a T_λ step of `solve`, pairs", pairs["step"], 0.9)
    yield figure("a RAAR step, pairs", pairs["RAAR"])


@numba.njit(nogil=True)
def _spin(values, repeats):
    for _ in range(repeats):
        for i in range(values.size):
            values[i] = 0.5 * values[i] + 1


def _control(workers):
    """The same arithmetic, shared among threads that never need the GIL."""
    arguments = (np.zeros(1 << 15), 20_000 // workers)
    threads = [
        threading.Thread(target=_spin, args=(arguments[0].copy(), arguments[1]))
        for _ in range(workers)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def workers():
    short = tl.problems.fourier(256, 64, 8, batch=20_000)
    calls = {}
    for count in (1, 2):
        calls["control", count] = functools.partial(_control, count)
        calls["at 256²", count] = cases.batch(count, 256)
        calls["on rows of 256 points", count] = functools.partial(
            tl.recover_batch, short.op, short.b, 8, workers=count
        )
    times = interleaved(calls, 15)
    gains = {name: times[name, 1] / times[name, 2] for name, _ in calls}
    yield figure("two threads against one, in a GIL-free loop", control := gains.pop("control"))
    for name, gain in gains.items():
        yield at_least(f"two workers {name}, as a share of that", gain / control, 0.9)


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth():
    sizes = (256, 1024, 2048)
    calls = {("pair", size): fft_pair(size) for size in sizes}
    calls |= {("recover", size): cases.recover(size) for size in sizes}
    times = interleaved(calls, 7)
    pairs = {size: times["recover", size] / times["pair", size] for size in sizes}
    memory = {size: peak_bytes(calls["recover", size]) for size in sizes}
    for size in sizes[1:]:
        yield figure(f"`recover` at {size}², pairs of that size", pairs[size])
        yield at_most("that, against 256²", pairs[size] / pairs[256], 1.5)
        yield at_most(
            "what it allocates, against 256²", memory[size] / memory[256], (size / 256) ** 2
        )
    short, long = cases.batch(1, 64), cases.batch(1, 640)
    yield at_most("time of a batch ten times as long", ratio(long, short, 5), 11)


def sparse_codes():
    for name, problem in patches.patch_problems().items():
        speeds, residuals = [], []
        for s in range(2, 13):
            ours, theirs = (functools.partial(f, s) for f in (problem.ours, problem.spams))
            speeds.append(ratio(theirs, ours, 7))
            residuals.append(problem.judge(ours())[0] / problem.judge(theirs())[0])
        yield [
            f"{name}: speed against SPAMS, s = 2 to 12",
            " ".join(f"{v:.1f}" for v in speeds),
            "",
            "",
        ]
        yield at_least("the least of those", min(speeds), 2)
        yield at_most("the largest residual, against SPAMS", max(residuals), 1)
        misfit = 8 * patches.GREY_LEVEL
        ours, theirs = (functools.partial(f, None, misfit) for f in (problem.ours, problem.spams))
        yield at_least("speed with `misfit`", ratio(theirs, ours, 7), 1.5)
        yield at_most(
            "non-zeros with `misfit`", problem.judge(ours())[1] / problem.judge(theirs())[1], 1
        )
    new = tl.problems.gaussian(200, 1000, 20)
    calls = (functools.partial(f, new.matrix, new.b, 20) for f in (peers.omp, tl.recover))
    yield at_least("a new 200×1000 matrix, speed against scikit-learn's OMP", ratio(*calls), 1)


def nmr():
    if not os.environ.get("TLAMBDA_TEST_DATA"):
        return
    for experiment in (104, 9):
        problem = measured.hsqc(experiment)
        op = tl.PartialFourier.from_indices(
            problem.size, problem.increments, inverse=True, norm="ortho"
        )
        rows = problem.samples.reshape(-1, problem.increments.size)
        solve = functools.partial(tl.recover_batch, op, rows, workers=1)
        cost = ratio(lambda solve=solve: solve(8), lambda solve=solve: solve(8, effort="fast"), 7)
        yield at_most(f'HSQC {experiment}, s = 8: the default against `effort="fast"`', cost, 3)
        if experiment == 104:
            misfit = float(np.median(np.linalg.norm(rows, axis=1)))  # Most rows are noise alone.
            fista = min(
                problem.error(thresholding(problem, share, accelerated=True))
                for share in (0.01, 0.03, 0.1)
            )
            error = problem.error(solve(None, misfit=misfit).x)
            yield at_most("its error with `misfit`, against FISTA's", error / fista, 1.05)


def hard_problems():
    for amplitudes, k, bound in (("Gaussian", 90, 70), ("±1", 60, 40), ("all ones", 80, 70)):
        problems = [generated(amplitudes, k, seed) for seed in range(100)]
        for s in (k, None):
            results = [tl.recover(p.matrix, p.b, s) for p in problems]
            right = np.array([p.error(r.x) < 1e-8 for p, r in zip(problems, results, strict=True)])
            what = f"200×800, {amplitudes}, k = {k}, s = {s}: recovered of 100"
            yield at_least(what, right.sum(), bound) if s else figure(what, right.sum())
            yield at_most(
                "wrong and called feasible", np.sum(~right & [r.feasible for r in results]), 0
            )
    costs = []
    for k in (20, 40, 60, 90):
        noisy = tl.problems.gaussian(200, 800, k, noise=0.3)
        solve = functools.partial(tl.recover, noisy.op, noisy.b, k)
        costs.append(ratio(solve, functools.partial(solve, effort="fast"), 7))
    yield at_most('noisy data, the worst default against `effort="fast"`', max(costs), 40)


def start_up():
    times = interleaved({s: cases.new_process(s) for s in ("baseline", "warm", "cold")}, 3)
    yield figure("importing Numba and pyFFTW and compiling nothing, s", times["baseline"])
    yield at_most(
        "a new process with warm caches, against that", times["warm"] / times["baseline"], 1.5
    )
    yield at_most("the very first run, against that", times["cold"] / times["baseline"], 15)


PARTS = {
    f.__name__: f for f in (paper, workers, growth, sparse_codes, nmr, hard_problems, start_up)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (all)")
    parser.add_argument("--runs", type=int, default=1, help="how often to measure each (1)")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"no part is called {unknown[0]}; choose from {', '.join(PARTS)}")
    print(machine(), end="\n\n")
    with threadpool_limits(1):
        for part in options.parts or PARTS:
            for _ in range(options.runs):
                print(table([part, "measured", "target", "met"], PARTS[part]()), flush=True)


if __name__ == "__main__":
    main()
