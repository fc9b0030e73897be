"""Sparse coding of 10,000 image patches"""

import functools

import numpy as np

from bench.cases import IS_SMALL
from bench.compare.style import line
from bench.patches import GREY_LEVEL, patch_problems
from bench.timing import interleaved, table

COUNT, ROUNDS = (50, 1) if IS_SMALL else (10_000, 5)
SPARSITIES, GREY_LEVELS = range(2, 13), (8, 4)
DTYPES = ("float64",) if IS_SMALL else ("float64", "float32")


def measure(problem, **stop):
    """For us and for SPAMS: µs a patch, the relative residual, and the mean non-zeros."""
    calls = {name: functools.partial(getattr(problem, name), **stop) for name in ("ours", "spams")}
    times = interleaved(calls, ROUNDS)
    return [(1e6 * times[name] / COUNT, *problem.judge(call())) for name, call in calls.items()]


def cells(ours, spams):
    times = f"{ours[0]:.1f} / {spams[0]:.1f}"
    return [times, f"{spams[0] / ours[0]:.2f}", f"{ours[1] / spams[1]:.3f}"]


def run(figure):
    stops = {f"s = {s}": {"s": s} for s in SPARSITIES}
    stops |= {f"misfit of {g} grey levels": {"misfit": g * GREY_LEVEL} for g in GREY_LEVELS}
    problems, rows = {dtype: patch_problems(COUNT, dtype) for dtype in DTYPES}, []
    for axes, name in zip(figure.subplots(1, 2, sharey=True), problems["float64"], strict=True):
        # dtype × stop × solver × figure
        found = np.array(
            [
                [measure(problems[dtype][name], **stop) for stop in stops.values()]
                for dtype in DTYPES
            ]
        )
        for place, stop in enumerate(stops):
            ours, spams = found[0, place]
            counts = f"{ours[2]:.2f} / {spams[2]:.2f}" if "misfit" in stop else ""
            by_dtype = [cell for pair in found[:, place] for cell in cells(*pair)]
            rows.append(["" if place else name, stop, counts, *by_dtype])
        for dtype, curves, alpha in zip(
            DTYPES, found[:, : len(SPARSITIES)], (1, 0.4), strict=False
        ):
            for solver, curve in zip(
                ("`recover`", "SPAMS OMP"), curves.swapaxes(0, 1), strict=True
            ):
                look = line(solver)
                look["label"] = f"{look['label'].replace('recover', 'recover_batch')}, {dtype}"
                axes.plot(curve[:, 0], curve[:, 1], alpha=alpha, **look)
        axes.set(title=f"{name}, s = 2 (top) to 12", xlabel="µs a patch", xlim=0)
    figure.axes[0].set(ylabel="relative residual")
    axes.legend()
    figures = [
        title
        for dtype in DTYPES
        for title in (f"{dtype}: µs a patch, ours / SPAMS", "speed-up", "residual ÷ SPAMS's")
    ]
    return table(["64×256 dictionary", "stop", "non-zeros, ours / SPAMS", *figures], rows)
