"""Small problems for the general loop, and hand-written loops that do the same work."""

import numba
import numpy as np

import tlambda as tl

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


def sphere_and_box(n):
    """A sphere that misses the box, so that no entry fades to a subnormal number."""
    radius = 2.0 * np.sqrt(n)
    functions = lambda x: x * (radius / np.linalg.norm(x)), lambda x: x.clip(0, 1)
    return radius, functions, np.random.default_rng(0).random(n)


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
