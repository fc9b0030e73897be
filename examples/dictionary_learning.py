"""Learn a dictionary from signals that each mix a few of its atoms, by coding and fitting in turn.

python examples/dictionary_learning.py FOLDER [--small]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tlambda as tl

folder, count = Path(sys.argv[1]), 1500 if "--small" in sys.argv else 6000
m, n, s = 20, 50, 3
problem = tl.problems.gaussian(m, n, s, noise=0.05, batch=count)
signals, found = problem.b, []

atoms = signals[:n].T.copy()
for _ in range(40):
    codes = tl.recover_batch(atoms, signals, s, effort="fast")
    x = codes.x
    atoms = np.linalg.lstsq(x, signals)[0].T  # The method of optimal directions.
    atoms /= np.linalg.norm(atoms, axis=0).clip(1e-12)
    # An atom that is hardly used, or repeats another, gives way to a signal that was fitted badly.
    is_spare = np.count_nonzero(x, axis=0) < 0.3 * count * s / n
    is_spare |= np.abs(np.triu(atoms.T @ atoms, 1)).max(axis=0) > 0.95
    worst = signals[np.argsort(-codes.residual)[: is_spare.sum()]].T
    atoms[:, is_spare] = worst / np.linalg.norm(worst, axis=0)
    likeness = np.abs(problem.matrix.T @ atoms)
    found.append(np.mean(likeness.max(axis=1) > 0.99))
print(f"found {found[-1]:.0%} of the atoms; the median residual is {np.median(codes.residual):.3f}")

figure = Figure((8, 3.6), layout="constrained")
progress, matches = figure.subplots(1, 2)
progress.plot(np.arange(1, len(found) + 1), found)
progress.set(xlabel="round", ylabel="share of the true atoms found", ylim=(0, 1.02))
matches.imshow(likeness[:, likeness.argmax(axis=1)], cmap="Greys", vmin=0, vmax=1)
matches.set(xlabel="learnt atom, the nearest to each true one", ylabel="true atom")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "dictionary_learning.png", dpi=100)
