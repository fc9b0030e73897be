"""A set of your own, compiled: signals that never fall, beside a few measurements of one.

python examples/compiled_set.py FOLDER [--small]
"""

import sys
from pathlib import Path

import numba
import numpy as np
from matplotlib.figure import Figure

import tlambda as tl

folder, n = Path(sys.argv[1]), 60 if "--small" in sys.argv else 400


@numba.njit
def onto_rising(x, out, sums, lengths):
    """Pool neighbouring blocks until their means rise. The last two arguments are scratch."""
    top = -1
    for value in x:
        top += 1
        sums[top], lengths[top] = value, 1
        while top and sums[top - 1] * lengths[top] > sums[top] * lengths[top - 1]:
            sums[top - 1] += sums[top]
            lengths[top - 1] += lengths[top]
            top -= 1
    block, left = 0, lengths[0]
    for i in range(x.size):
        if left == 0:
            block, left = block + 1, lengths[block + 1]
        out[i], left = sums[block] / lengths[block], left - 1


rng = np.random.default_rng(0)
truth = np.cumsum(rng.random(n) * (rng.permutation(n) < 5))
matrix = rng.standard_normal((n // 20 + 20, n))
fits = tl.Affine(matrix, matrix @ truth)
rising = tl.CompiledSet(onto_rising, np.empty(n), np.empty(n, int))
result = tl.solve(rising, fits, method=tl.TLambda("auto"), max_iter=20_000)
print(f"{result}\nerror {np.linalg.norm(result.x - truth) / np.linalg.norm(truth):.1e}")

figure = Figure((7, 3.4), layout="constrained")
axes = figure.subplots()
axes.plot(fits.project(np.zeros(n)), color="0.75", label="least squares")
axes.plot(truth, linewidth=4, label="the signal")
axes.plot(result.x, label="the rising signal that fits")
axes.set_title(f"{n} entries from {len(matrix)} measurements")
axes.legend()
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "compiled_set.png", dpi=100)
