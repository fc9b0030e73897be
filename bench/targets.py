"""The speed targets, each a ratio of medians measured side by side: `make targets`."""

import math
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import tlambda as tl
from bench import cases, peers
from bench.breakdown import breakdown
from bench.timing import fft_pair, interleaved, machine, ratio, table


def row(what, value, bound, is_upper=True):
    met = value <= bound if is_upper else value >= bound
    return [
        what,
        f"{value:.3g}",
        f"{'≤' if is_upper else '≥'} {bound:.3g}",
        "yes" if met else "**no**",
    ]


def several(call, count):
    def repeated():
        for _ in range(count):
            call()

    return repeated


def one_problem():
    calls = {"pair": fft_pair(256), "numpy": cases.numpy_iteration(256)}
    calls["RAAR"] = several(cases.iteration(256, name="RAAR"), 50)
    for dtype in ("float64", "float32"):
        calls["step", dtype] = several(cases.iteration(256, dtype), 50)
        calls["recover", dtype] = several(cases.recover(256, dtype, signals=10), 10)
    times = interleaved(calls, 101)
    pairs = {name: value / times["pair"] for name, value in times.items()}
    yield ["an FFT pair at 256², µs", f"{times['pair'] * 1e6:.0f}", "", ""]
    yield ["a T_λ step in NumPy, pairs", f"{pairs['numpy']:.3g}", "", ""]
    yield ["a RAAR step, pairs", f"{pairs['RAAR'] / 50:.3g}", "", ""]
    for bound in (1.25, 0.8):
        yield row("a T_λ step, pairs", pairs["step", "float64"] / 50, bound)
    for bound in (10, 6):
        yield row("`recover`, pairs", pairs["recover", "float64"] / 10, bound)
    for name in ("step", "recover"):
        gain = times[name, "float64"] / times[name, "float32"]
        yield row(f"float32 against float64, {name} at 256²", gain, 1.5, False)
    gain = ratio(cases.iteration(1024), cases.iteration(1024, "float32"))
    yield row("float32 against float64, step at 1024²", gain, 1.5, False)


def batches():
    yield row(
        "two workers against one", ratio(cases.batch(1, 512), cases.batch(2, 512), 21), 1.7, False
    )
    problem = tl.problems.gaussian(200, 1000, 20, batch=256)
    theirs, ours = peers.omp_with_gram(problem.matrix, 20), cases.small_batch("matrix")
    assert problem.error(ours().x) < 1e-10
    with threadpool_limits(1):
        yield row(
            "256 dense problems, against OMP", ratio(lambda: theirs(problem.b), ours, 15), 20, False
        )
    for workload in ("matrix batch", "Fourier batch"):
        parts = breakdown(workload)
        overhead = parts["total"] / (parts["total"] - parts["rest"])
        yield row(f"n = 1,000 {workload}, time over its kernels' time", overhead, 2)


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth():
    sizes = (256, 1024, 2048)
    calls = {("pair", size): fft_pair(size) for size in sizes}
    calls |= {("`recover`", size): cases.recover(size) for size in sizes}
    calls |= {("a T_λ step", size): cases.iteration(size) for size in sizes}
    times = interleaved(calls, 9)
    del calls  # With their buffers, which the memory figures must count anew.
    problems = {size: tl.problems.paper(size=size) for size in sizes}
    memory = {
        size: peak_bytes(lambda p=p, size=size: tl.recover(p.op, p.b, cases.sparsity(size)))
        for size, p in problems.items()
    }
    for small, large in ((256, 1024), (256, 2048), (1024, 2048)):
        entries, span = (large / small) ** 2, f"from {small}² to {large}²"
        bound = entries * math.log(large) / math.log(small)
        yield [
            f"time of an FFT pair {span}",
            f"{times['pair', large] / times['pair', small]:.3g}",
            "",
            "",
        ]
        for name in ("a T_λ step", "`recover`"):
            yield row(f"time of {name} {span}", times[name, large] / times[name, small], bound)
        yield row(f"memory of `recover` {span}", memory[large] / memory[small], entries)
    short, long = cases.batch(1, 64), cases.batch(1, 640)
    yield row("time of a batch ten times as long", ratio(long, short, 9), 10 * math.log(640, 64))
    yield row("memory of a batch ten times as long", peak_bytes(long) / peak_bytes(short), 10)


def start_up():
    times = interleaved({s: cases.new_process(s) for s in ("baseline", "warm", "cold")}, 7)
    yield [
        "importing Numba and pyFFTW and compiling nothing, s",
        f"{times['baseline']:.2f}",
        "",
        "",
    ]
    yield row(
        "a new process with warm caches, against that", times["warm"] / times["baseline"], 1.5
    )
    yield row("the very first run, against that", times["cold"] / times["baseline"], 15)


def hard_problems():
    problems = (tl.problems.gaussian(200, 800, 80, seed=seed) for seed in range(100))
    solved = [p.error(tl.recover(p.op, p.b, 80).x) < 1e-8 for p in problems]
    yield row("200×800 with 80 non-zeros, % of 100 recovered", 100 * np.mean(solved), 80, False)


def main():
    parts = (one_problem, batches, growth, start_up, hard_problems)
    rows = [line for part in parts for line in part()]
    print(machine(), table(["", "measured", "target", "met"], rows), sep="\n\n")


if __name__ == "__main__":
    main()
