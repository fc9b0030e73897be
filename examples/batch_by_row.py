"""Thousands of small problems in one call, each with its own data.

Which circles of radius 1 cross the square? python examples/batch_by_row.py FOLDER [--small]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tlambda as tl

folder, side = Path(sys.argv[1]), 30 if "--small" in sys.argv else 300

axis = np.linspace(-2, 2, side)
centres = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
starts = np.random.default_rng(0).standard_normal(centres.shape)
circles, square = tl.Sphere(tl.ByRow(centres), 1.0), tl.Box(-0.5, 0.5)
batch = tl.solve_batch(circles, square, starts, method=tl.TLambda("auto"))

# A circle crosses the square if that has points both inside and outside it.
nearest = np.linalg.norm((abs(centres) - 0.5).clip(0), axis=1)
farthest = np.linalg.norm(abs(centres) + 0.5, axis=1)
crosses = (nearest <= 1) & (farthest >= 1)
print(batch)
print(f"found {batch.feasible[crosses].mean():.1%} of those that cross the square")
print(f"and {batch.feasible[~crosses].sum()} of those that do not")

figure = Figure((8, 3.4), layout="constrained")
maps = {"gap between the sets": batch.gap, "steps taken": batch.iterations}
for axes, (title, values) in zip(figure.subplots(1, 2), maps.items(), strict=True):
    figure.colorbar(axes.imshow(values.reshape(side, side), extent=(-2, 2, -2, 2), origin="lower"))
    axes.set(title=title, xlabel="the circle's centre")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "batch_by_row.png", dpi=100)
