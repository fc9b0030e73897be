"""A microscope's aberrations, from five defocused images of a point.

python examples/wavefront.py FOLDER [--small]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tlambda as tl

folder, size = Path(sys.argv[1]), 48 if "--small" in sys.argv else 128

# The pupil is a disc of radius 1, with coma, astigmatism and trefoil in its phase.
u, v = np.meshgrid(*[np.fft.fftfreq(size) / 0.22] * 2)
squared_radius = u**2 + v**2
pupil = squared_radius <= 1
aberration = 0.9 * (3 * squared_radius - 2) * u + 1.6 * u * v + 0.7 * v * (v**2 - 3 * u**2)
defocus = np.exp(1j * np.multiply.outer([-8, -4, 0, 4, 8], squared_radius))
planes = tl.MaskedFourier(defocus, inverse=True)
light = abs(planes.forward(pupil * np.exp(1j * aberration))) ** 2
counts = np.random.default_rng(0).poisson(2e6 * light / light[0].sum())

measured = tl.Magnitude(np.sqrt(counts), op=planes)
result = tl.retrieve_phase(measured, tl.Support(pupil), x0=pupil, max_iter=300)

# Magnitudes leave one phase open, so the comparison sets it.
turned = result.x * np.sign(np.vdot(result.x, np.exp(1j * aberration)))
wrong = np.angle(turned * np.exp(-1j * aberration))[pupil]
print(f"{result}\nwavefront error {wrong.std():.3f} rad, of {aberration[pupil].std():.2f}")

figure = Figure((12, 2.7), layout="constrained")
panels, middle = figure.subplots(1, 5), (slice(size // 4, -size // 4),) * 2
for axes, plane, title in zip(panels, (0, 2, 4), ("before", "in", "behind"), strict=False):
    axes.imshow(np.fft.fftshift(np.sqrt(counts[plane]))[middle], cmap="magma")
    axes.set(title=f"{title} focus", xticks=[], yticks=[])
phases = {"recovered wavefront": np.angle(turned), "true wavefront": aberration}
for axes, (title, phase) in zip(panels[3:], phases.items(), strict=True):
    shown = np.fft.fftshift(np.where(pupil, phase, np.nan))[middle]
    picture = axes.imshow(shown, cmap="RdBu", vmin=-2, vmax=2)
    axes.set(title=title, xticks=[], yticks=[])
figure.colorbar(picture, label="radians")
folder.mkdir(parents=True, exist_ok=True)
figure.savefig(folder / "wavefront.png", dpi=100)
