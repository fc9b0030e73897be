"""Our projections inside your own compiled loop: here Dykstra's, for the nearest common point.

python examples/own_loop.py FOLDER [--small]
"""

import sys
from pathlib import Path

import numba
import numpy as np
from matplotlib.figure import Figure

import tlambda as tl
from tlambda.kernels import project

folder, n = Path(sys.argv[1]), 12 if "--small" in sys.argv else 60


@numba.njit(nogil=True)
def nearest(first, second, x, steps):
    """It is compiled once, whichever sets the two projectors come from."""
    x, y, p, q = x.copy(), np.empty_like(x), np.zeros_like(x), np.zeros_like(x)
    for _ in range(steps):
        p += x
        project(first, p, y)
        p -= y
        q += y
        project(second, q, x)
        q -= x
    return x


# Correlations that were estimated pair by pair, so that no data could have them all.
lags = np.subtract.outer(np.arange(n), np.arange(n))
noise = np.triu(np.random.default_rng(0).normal(0, 0.25, (n, n)), 1)
estimate = (np.cos(9 * lags / n) + noise + noise.T).clip(-1, 1)
semidefinite = tl.PositiveSemidefinite().projector((n, n))
unit_diagonal = tl.Box(2 * np.eye(n) - 1, 1).projector()
repaired = nearest(semidefinite, unit_diagonal, estimate, 300)

figure = Figure((7.5, 3.6), layout="constrained")
matrices = {"the estimate": estimate, "the nearest correlation matrix": repaired}
for axes, (title, matrix) in zip(figure.subplots(1, 2), matrices.items(), strict=True):
    print(f"{title}: least eigenvalue {np.linalg.eigvalsh(matrix)[0]:.1e}")
    axes.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "own_loop.png", dpi=100)
