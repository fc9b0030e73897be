"""Phase retrieval: beside the last release, through operators, and on a measured bead."""

import importlib.util
import os
from pathlib import Path

import numpy as np

import tlambda as tl
from bench import kinds, phase_speed, revisions
from bench.bead import Bead
from bench.targets.rows import at_least, at_most, figure
from bench.timing import interleaved

_STEPS = 100


def phase():
    sources = Path(tl.__file__).parents[1], revisions.source_of(revisions.RELEASES["0.2.0"])
    times = phase_speed.side_by_side(sources)
    return [at_most(f"{name}: time ÷ 0.2.0's", own / old, 1) for name, (own, old) in times.items()]


def _is_solved(n, seed):
    rng = np.random.default_rng(seed)
    matrix, x = kinds.complex_normal(rng, round(2.7 * n), n), kinds.complex_normal(rng, n)
    sizes = abs(matrix @ x)
    sizes = abs(sizes + 0.02 * np.sqrt(np.mean(sizes**2)) * rng.standard_normal(sizes.shape))
    found = tl.retrieve_phase(tl.Magnitude(sizes, op=matrix), seed=seed).x
    return kinds.near(x, 0.1, up_to_phase=True)(found)


def gaussian_phase():
    what = "solved of 20 at m = 2.7n with 2% noise, n ="
    counts = {n: sum(_is_solved(n, seed) for seed in range(1000, 1020)) for n in (32, 64, 128, 256)}
    return [at_least(f"{what} {n}", count, 18) for n, count in counts.items()]


def bead():
    if not (folder := os.environ.get("TLAMBDA_TEST_DATA")):
        return [["needs TLAMBDA_TEST_DATA", "", "", ""]]
    data = Bead(Path(folder))
    result = data.retrieve()
    # Each with its setting up, which ours spreads over as many steps as it takes.
    steps = {"ours": data.retrieve(max_iter=3 * _STEPS).iterations, "pyotf": _STEPS // 4}
    calls = {
        "ours": lambda: data.retrieve(max_iter=3 * _STEPS),
        "double": lambda: data.retrieve(method=tl.TLambda(0.5), max_iter=_STEPS),
        "scipy": lambda: data.by_scipy(_STEPS),
        "single scipy": lambda: data.by_scipy(_STEPS, np.complex64),
    }
    if importlib.util.find_spec("pyotf"):
        calls["pyotf"] = lambda: data.by_pyotf(_STEPS // 4)
    step = {name: t / steps.get(name, _STEPS) for name, t in interleaved(calls, 5).items()}
    ours, converged = map(data.error, (result.x, data.by_scipy(result.iterations)))
    return [
        at_most("error on withheld planes, in %", 100 * ours, 100 * converged),
        ["in full: ours", f"{ours:.5f}", "", ""],
        [f"alternating projections, {result.iterations} steps", f"{converged:.5f}", "", ""],
        ["alternating projections, 100 steps", f"{data.error(data.by_scipy(100)):.5f}", "", ""],
        at_most("a step ÷ a scipy.fft loop's", step["ours"] / step["scipy"], 0.5),
        figure("the same, both in single precision", step["ours"] / step["single scipy"]),
        figure("the same, both in double precision", step["double"] / step["scipy"]),
        at_most("a step ÷ pyotf's", step["ours"] / step["pyotf"], 0.25)
        if "pyotf" in step
        else ["a step ÷ pyotf's needs `pip install pyotf`", "", "", ""],
    ]


PARTS = (phase, gaussian_phase, bead)
