"""The targets of `recover`."""

import functools
import os
import tracemalloc

import numpy as np

import tlambda as tl
from bench import cases, measured, patches, peers
from bench.compare.hard import generated
from bench.reconstruction import thresholding
from bench.targets.rows import at_least, at_most, control, figure, several
from bench.timing import fft_pair, interleaved, ratio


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


def workers():
    short = tl.problems.fourier(256, 64, 8, batch=20_000)
    calls = {}
    for count in (1, 2):
        calls["control", count] = functools.partial(control, count)
        calls["at 256²", count] = cases.batch(count, 256)
        calls["on rows of 256 points", count] = functools.partial(
            tl.recover_batch, short.op, short.b, 8, workers=count
        )
    times = interleaved(calls, 15)
    gains = {name: times[name, 1] / times[name, 2] for name, _ in calls}
    yield figure("two threads against one, in a GIL-free loop", best := gains.pop("control"))
    for name, gain in gains.items():
        yield at_least(f"two workers {name}, as a share of that", gain / best, 0.9)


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


PARTS = (paper, workers, growth, sparse_codes, nmr, hard_problems)
