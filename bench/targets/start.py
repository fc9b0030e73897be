"""The targets for starting a process, against release 0.2.0."""

import statistics
import subprocess
import sys
import tempfile

from bench import revisions
from bench.targets.rows import at_most, figure
from bench.timing import seconds

PAPER = "import tlambda as tl; p = tl.problems.paper(); assert tl.recover(p.op, p.b, 340).feasible"
FIRST_CALLS = f"""{PAPER}
import numpy as np
assert tl.solve(tl.Sparse(340), tl.Affine(p.op, p.b)).converged
dense = tl.problems.gaussian(100, 400, 10, noise=0.01)
assert dense.error(tl.recover(dense.matrix, dense.b, 10, noise=0.015).x) < 0.05
assert tl.solve(tl.Ball(0, 1), tl.Box(0.1, 1), np.arange(16.0)).converged
image = np.pad(np.ones((30, 20)), ((17, 17), (22, 22)))
mask = np.random.default_rng(0).random(image.shape) < 0.5
mask[0, 0] = True
op = tl.PartialFourier(mask, real=True)
assert abs(tl.reconstruct(op, op.forward(image), basis=tl.Wavelet()).x - image).mean() < 0.05
"""
SOURCES = {
    "0.2.0": lambda: revisions.source_of(revisions.commit_of(revisions.RELEASES["0.2.0"])),
    "now": lambda: revisions.ROOT / "src",
}


def _process(script, source, cache):
    environment = revisions.environment(SOURCES[source]()) | {"TLAMBDA_CACHE_DIR": cache}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return seconds(
        lambda: subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    )


def _against_the_release(what, script, rounds, bound, cache=None):
    """Whole processes, in turns. Without `cache`, each has an empty one."""
    times = {source: [] for source in SOURCES}
    for _ in range(rounds):
        for source, taken in times.items():
            with tempfile.TemporaryDirectory() as empty:
                taken.append(_process(script, source, cache or empty))
    old, new = map(statistics.median, times.values())
    yield figure(f"{what}, s", new)
    yield at_most("against 0.2.0", new / old, bound)


def warm_start():
    with tempfile.TemporaryDirectory() as cache:
        for source in SOURCES:
            _process(PAPER, source, cache)
        yield from _against_the_release("the paper's problem, warm cache", PAPER, 9, 0.8, cache)


def cold_start():
    yield from _against_the_release("the paper's problem, no cache", PAPER, 3, 0.6)
    calls = "first calls to recover, solve and reconstruct, no cache"
    yield from _against_the_release(calls, FIRST_CALLS, 3, 0.6)


PARTS = (warm_start, cold_start)
