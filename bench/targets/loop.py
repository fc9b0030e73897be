"""The targets of the general loop, against hand-written loops that do the same work."""

import functools

import tlambda as tl
from bench import loops
from bench.regressions import changes
from bench.revisions import RELEASES, ROOT, source_of
from bench.targets.rows import at_least, at_most, control, figure
from bench.timing import interleaved, ratio


def steps():
    for n in (24, 900, 65_536):
        (radius, _, x0), count = loops.sphere_and_box(n), max(100, 4_000_000 // (n + 100))
        own = tl.CompiledSet(loops.onto_sphere, radius), tl.CompiledSet(loops.onto_box, 0.0, 1.0)
        built_in = tl.Sphere(0, radius), tl.Box(0, 1)
        buffers = [x0.copy() for _ in range(4)]
        calls = {
            "built-in": functools.partial(tl.Solver(*built_in, x0).step, count),
            "compiled": functools.partial(tl.Solver(*own, x0).step, count),
            "by hand": functools.partial(loops.compiled_loop, *buffers, radius, count, 0.0),
        }
        times = interleaved(calls, 21)
        by_hand = times.pop("by hand")
        yield figure(f"n = {n:,}: a hand-written `@njit` step, µs", by_hand / count * 1e6)
        for name, seconds in times.items():
            yield at_most(f"{name} sets, against that", seconds / by_hand, 3 if n < 900 else 1.5)


def python_functions():
    for n in (2, 24, 900, 65_536, 1 << 20):
        _, functions, x0 = loops.sphere_and_box(n)
        count = 200 if n < 1 << 20 else 30
        ours = functools.partial(tl.solve, *functions, x0, rtol=0, max_iter=count)
        cost = ratio(ours, functools.partial(loops.numpy_loop, *functions, x0, count), 9)
        yield at_most(f"n = {n:,}: `solve` on Python functions, against a NumPy loop", cost, 1.1)
    radius, functions, x0 = loops.sphere_and_box(24)
    once = functools.partial(tl.solve, tl.Sphere(0, radius), tl.Box(0, 1), x0, max_iter=1)
    cost = 100 * ratio(once, functools.partial(loops.numpy_loop, *functions, x0, 100))
    yield at_most("a one-step `solve` on built-in sets, in NumPy steps", cost, 5)


def batches():
    problems = loops.small_problems(5000)
    calls = {("ours", k): functools.partial(loops.solve_small, *problems, k) for k in (1, 2)}
    numpy = functools.partial(loops.small_by_numpy, *problems)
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
