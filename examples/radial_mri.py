"""MRI from a few spokes and eight coils: `python examples/radial_mri.py FOLDER [--small]`.

It needs the `nufft` extra, scikit-image and Matplotlib.
"""

import sys
import time
from pathlib import Path

import numpy as np
import skimage
from matplotlib.figure import Figure

import tlambda as tl

size, spokes = (64, 16) if "--small" in sys.argv else (192, 32)
rng = np.random.default_rng(0)
down, across = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))
image = phantom * (1 + 0.3 * down) * np.exp(1j * across * down)  # shaded, and with a phase
maps = 1 / (across + 1j * down - 1.7 * np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None])

# Points are in cycles over the whole image, so each spoke runs from -size/2 to size/2.
k = np.outer(np.exp(1j * np.pi * np.arange(spokes) / spokes), np.arange(-size, size) / 2).ravel()
op = tl.NonuniformFourier(np.stack([k.real, k.imag], axis=1), image.shape, norm="ortho")
b = np.array([op.forward(coil * image) for coil in maps])
b += 0.003 * (rng.normal(size=b.shape) + 1j * rng.normal(size=b.shape))

began = time.perf_counter()
result = tl.reconstruct(op, b, basis=tl.Wavelet(), maps=maps)
print(f"{result} in {time.perf_counter() - began:.1f} s")

# The usual quick look: weight each sample by the area around it, and go back.
areas = np.pi / (2 * spokes) * np.maximum(abs(k), 0.125)
views = np.array([op.adjoint(areas * coil) for coil in b])
gridded = (maps.conj() * views).sum(axis=0) / (abs(maps) ** 2).sum(axis=0)

figure = Figure((11, 3.2), layout="constrained")
trajectory, *panels = figure.subplots(1, 4)
trajectory.plot(k.imag, k.real, ",")
trajectory.set(title=f"{spokes} spokes", aspect=1, xticks=[], yticks=[])
images = {"gridding": gridded, "reconstruct": result.x, "the true image": image}
for axes, (name, x) in zip(panels, images.items(), strict=True):
    error = np.linalg.norm(x - image) / np.linalg.norm(image)
    axes.imshow(abs(x), cmap="gray", vmin=0, vmax=0.55)
    axes.set_title(f"{name}: error {error:.1%}" if error else name)
    axes.set_axis_off()
picture = Path(sys.argv[1]) / "radial_mri.png"
picture.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(picture)
print(f"picture: {picture}")
