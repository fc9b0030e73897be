"""`reconstruct` and `retrieve_phase` on generated data: `python examples/tour.py FOLDER`.

`tlambda paper` shows `solve` and `recover`.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tlambda as tl

pattern = tl.problems.diffraction(64, noise=0.01)
truth = pattern.x

# A sixth of the spectrum: the lowest frequencies, and others at random.
rng = np.random.default_rng(0)
frequency = np.hypot(*np.meshgrid(np.fft.fftfreq(64), np.fft.fftfreq(64)))
op = tl.PartialFourier((rng.random((64, 64)) < 0.15) | (frequency < 0.03), real=True)
b = op.forward(truth)
images = {
    "zero filling": tl.Affine(op, b).project(np.zeros_like(truth)),
    "reconstruct": tl.reconstruct(op, b, basis=tl.Wavelet()).x,
}

# All magnitudes, and no phases.
measured = tl.FourierMagnitude(pattern.magnitudes, real=True)
retrieved = tl.retrieve_phase(measured, tl.Support(pattern.support, nonneg=True), starts=4, seed=0)
images["retrieve_phase"] = tl.align(retrieved.x, truth)

figure = Figure((11, 3), layout="constrained")
panels = figure.subplots(1, 4)
for axes, (name, image) in zip(panels, (images | {"the true image": truth}).items(), strict=True):
    axes.imshow(image[14:50, 14:50], cmap="magma", vmin=0, vmax=1)
    axes.set_title(name)
    axes.set_axis_off()
picture = Path(sys.argv[1]) / "tour.png"
figure.savefig(picture)

print(
    f"\na 64×64 image from {b.size / truth.size:.0%} of its spectrum, or from its magnitudes alone"
)
for name, image in images.items():
    print(f"{name:<16}error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.1%}")
print(f"\npicture: {picture}")
