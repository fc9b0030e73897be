"""The targets of `recover`."""

import functools
import os
import tracemalloc

import numpy as np
import spams

import tlambda as tl
from bench import cases, measured, patches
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
    yield at_most("`recover`, pairs", pairs["one"], 5)
    yield figure("`recover` in float32, pairs", pairs["single"])
    yield at_most("a row of `recover_batch`, pairs", pairs["batch"], 4)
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
        yield at_least("the least of those from s = 3", min(speeds[1:]), 2)
        yield at_most("the largest residual, against SPAMS", max(residuals), 1)
        misfit = 8 * patches.GREY_LEVEL
        ours, theirs = (functools.partial(f, None, misfit) for f in (problem.ours, problem.spams))
        yield at_least("speed with `misfit`", ratio(theirs, ours, 7), 1.5)
        yield at_most(
            "non-zeros with `misfit`", problem.judge(ours())[1] / problem.judge(theirs())[1], 1
        )
    for name, problem in patches.patch_problems(dtype="float32").items():
        pairs = [
            [functools.partial(f, s) for f in (problem.spams, problem.ours)] for s in (3, 4, 8, 12)
        ]
        speeds = [ratio(*pair, 7) for pair in pairs]
        yield [f"{name} in float32: s = 3, 4, 8, 12", " ".join(f"{v:.2f}" for v in speeds), "", ""]
        yield at_least("the least of those", min(speeds), 1.5)


def small_problems():
    """Times over SPAMS's. It gets the matrix by columns, as it needs it."""

    def omp(problem, s):
        columns, b = np.asfortranarray(problem.matrix), np.atleast_2d(problem.b).T
        return functools.partial(spams.omp, b, columns, L=s, numThreads=1)

    for m, n, s in ((20, 50, 3), (20, 50, 7), (32, 128, 9)):
        problem = tl.problems.gaussian(m, n, s, noise=0.1, batch=1500)
        solve = functools.partial(tl.recover_batch, problem.matrix, problem.b, s, workers=1)
        calls = {"auto": solve, "fast": functools.partial(solve, effort="fast")}
        times = interleaved(calls | {"SPAMS": omp(problem, s)}, 9)
        what = f"1,500 rows on {m}×{n}, s = {s}, 10% noise"
        yield at_most(f'{what}: `effort="fast"`', times["fast"] / times["SPAMS"], 1)
        yield at_most("and the default", times["auto"] / times["SPAMS"], 20)

    problem = tl.problems.gaussian(100, 400, 25, noise=0.1, batch=20)

    def each(effort):
        return lambda: [tl.recover(problem.op, b, 25, effort=effort) for b in problem.b]

    cost = ratio(each("auto"), each("fast"), 7)
    yield at_most('100×400, s = 25, 10% noise: the default against `effort="fast"`', cost, 40)
    problem = tl.problems.gaussian(48, 128, 4)
    ours = functools.partial(tl.recover, problem.op, problem.b, 4)
    yield at_most("one call on a kept 48×128 matrix", ratio(ours, omp(problem, 4)), 1.5)
    problem = tl.problems.gaussian(200, 1000, 20)
    ours = functools.partial(tl.recover, np.asfortranarray(problem.matrix), problem.b, 20)
    # Equally many in a row. The first after the other side's runs on cold caches, and is slow.
    calls = several(ours, 20), several(omp(problem, 20), 20)
    yield at_most("one call on a new 200×1000 matrix", ratio(*calls), 1.5)


def streams():
    """The time with the last answer as `x0`, over that without. The values move by 1%."""
    rng = np.random.default_rng(0)
    for name, make, s in (
        ("the paper's", tl.problems.paper, 340),
        (
            "Fourier 64², 500 samples",
            functools.partial(tl.problems.fourier, (64, 64), 500, 300),
            300,
        ),
        ("200×800", functools.partial(tl.problems.gaussian, 200, 800, 80), 80),
        ("1000×4000", functools.partial(tl.problems.gaussian, 1000, 4000, 150), 150),
    ):
        for noise in (0, 0.01):
            problem = make(noise=noise)
            last = problem.x * (1 + 0.01 * rng.standard_normal(problem.x.shape))
            solve = functools.partial(tl.recover, problem.op, problem.b, s)
            share = ratio(functools.partial(solve, x0=last), solve, 9)
            yield at_most(f"{name}, s = {s}, {noise:.0%} noise", share, 0.5)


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


PARTS = (paper, workers, growth, sparse_codes, small_problems, streams, nmr, hard_problems)
