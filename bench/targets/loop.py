"""The targets of the general loop, against hand-written loops that do the same work."""

import functools

import numba
import numpy as np

import tlambda as tl
from bench.regressions import changes
from bench.revisions import RELEASES, ROOT, source_of
from bench.targets.rows import at_least, at_most, control, figure
from bench.timing import interleaved, ratio

LAM = 0.45


def numpy_loop(outer, inner, x, count, rtol=0.0):
    for _ in range(count):
        y = inner(x)
        a = outer((1 + LAM) * y - LAM * x)
        new = a - LAM * (y - x)
        is_at_rest = np.linalg.norm(new - x) < rtol * np.linalg.norm(new)
        x = new
        if is_at_rest:
            break
    return a


@numba.njit(fastmath=True)
def onto_sphere(x, out, radius):
    squares = 0.0
    for i in range(x.size):
        squares += x[i] * x[i]
    factor = radius / np.sqrt(squares)
    for i in range(x.size):
        out[i] = factor * x[i]


@numba.njit(fastmath=True)
def onto_box(x, out, lower, upper):
    for i in range(x.size):
        out[i] = min(max(x[i], lower), upper)


@numba.njit(fastmath=True)
def compiled_loop(x, y, reflected, a, radius, count, rtol):
    for _ in range(count):
        onto_box(x, y, 0.0, 1.0)
        for i in range(x.size):
            reflected[i] = (1 + LAM) * y[i] - LAM * x[i]
        onto_sphere(reflected, a, radius)
        change = size = 0.0
        for i in range(x.size):
            new = a[i] - LAM * (y[i] - x[i])
            change += (new - x[i]) ** 2
            size += new * new
            x[i] = new
        if np.sqrt(change) < rtol * np.sqrt(size):
            break


def _problem(n):
    """A sphere that misses the box, so that no entry fades to a subnormal number."""
    radius = 2.0 * np.sqrt(n)
    functions = lambda x: x * (radius / np.linalg.norm(x)), lambda x: x.clip(0, 1)
    return radius, functions, np.random.default_rng(0).random(n)


def steps():
    for n in (24, 900, 65_536):
        (radius, _, x0), count = _problem(n), max(100, 4_000_000 // (n + 100))
        own = tl.CompiledSet(onto_sphere, radius), tl.CompiledSet(onto_box, 0.0, 1.0)
        built_in = tl.Sphere(0, radius), tl.Box(0, 1)
        buffers = [x0.copy() for _ in range(4)]
        calls = {
            "built-in": functools.partial(tl.Solver(*built_in, x0).step, count),
            "compiled": functools.partial(tl.Solver(*own, x0).step, count),
            "by hand": functools.partial(compiled_loop, *buffers, radius, count, 0.0),
        }
        times = interleaved(calls, 21)
        by_hand = times.pop("by hand")
        yield figure(f"n = {n:,}: a hand-written `@njit` step, µs", by_hand / count * 1e6)
        for name, seconds in times.items():
            yield at_most(f"{name} sets, against that", seconds / by_hand, 3 if n < 900 else 1.5)


def python_functions():
    for n in (2, 24, 900, 65_536, 1 << 20):
        _, functions, x0 = _problem(n)
        count = 200 if n < 1 << 20 else 30
        ours = functools.partial(tl.solve, *functions, x0, rtol=0, max_iter=count)
        cost = ratio(ours, functools.partial(numpy_loop, *functions, x0, count), 9)
        yield at_most(f"n = {n:,}: `solve` on Python functions, against a NumPy loop", cost, 1.1)
    radius, functions, x0 = _problem(24)
    once = functools.partial(tl.solve, tl.Sphere(0, radius), tl.Box(0, 1), x0, max_iter=1)
    cost = 100 * ratio(once, functools.partial(numpy_loop, *functions, x0, 100))
    yield at_most("a one-step `solve` on built-in sets, in NumPy steps", cost, 5)


def small_problems(count):
    """Centres of unit spheres, and starts."""
    return np.random.default_rng(0).standard_normal((2, count, 6))


def solve_small(centres, starts, workers):
    return tl.solve_batch(tl.Sphere(tl.ByRow(centres), 1.0), tl.Box(-1, 1), starts, workers=workers)


def small_by_numpy(centres, starts):
    for centre, x0 in zip(centres, starts, strict=True):

        def onto(x, centre=centre):
            return centre + (offset := x - centre) / np.linalg.norm(offset)

        numpy_loop(onto, lambda x: x.clip(-1, 1), x0, 1000, 1e-12)


def batches():
    problems = small_problems(5000)
    calls = {(f, k): functools.partial(solve_small, *problems, k) for f in ["ours"] for k in (1, 2)}
    numpy = functools.partial(small_by_numpy, *problems)
    yield at_least(
        "5,000 problems of n = 6, speed against NumPy", ratio(numpy, calls["ours", 1], 3), 50
    )
    times = interleaved(calls | {("control", k): functools.partial(control, k) for k in (1, 2)}, 31)
    ours, best = (times[name, 1] / times[name, 2] for name in ("ours", "control"))
    yield figure("two threads against one, in a GIL-free loop", best)
    yield at_least("two workers, as a share of that", ours / best, 0.9)


def fused_step():
    cost = changes(source_of(RELEASES["0.2.0"]), ROOT / "src", ["step"])["step"]
    yield at_most("the paper's step, against 0.2.0", cost, 1)


PARTS = (steps, python_functions, batches, fused_step)
