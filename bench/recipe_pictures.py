"""Run the recipes of docs/reconstruction.md, and draw their pictures into docs/images."""

import contextlib
import re
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent.parent / "docs"


def recipes():
    text, names = (DOCS / "reconstruction.md").read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return SimpleNamespace(**names)


def draw_mri(figure, run):
    def titled(name, x):
        return f"{name}: error {np.linalg.norm(x - run.image) / np.linalg.norm(run.image):.0%}", x

    panels = [
        (f"{run.mask.mean():.0%} of k-space, with noise", run.mask),
        titled("zero filling", run.zero_filled),
        titled("reconstruct", run.result.x),
        ("the true image", run.image),
    ]
    for axes, (title, x) in zip(figure.subplots(1, 4), panels, strict=True):
        axes.imshow(np.abs(x * 1.0), cmap="gray", vmin=0, vmax=0.55)
        axes.set_title(title)
        axes.set_axis_off()


def draw_nmr(figure, run):
    signal = np.zeros(run.spectrum.shape, complex)
    signal[:, run.increments] = run.rows
    panels = {
        "32 of 128 increments, gaps at zero": np.fft.fft(signal),
        "reconstruct_batch": run.spectrum,
    }
    for axes, (title, x) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        axes.contour(abs(x) / abs(x).max(), 0.03 * 2.0 ** np.arange(5), colors="C0", linewidths=0.6)
        axes.plot(256 * run.shifts, run.centres, "o", color="C3", fillstyle="none", markersize=13)
        axes.set(title=title, xlabel="indirect frequency (circles: the true peaks)")
    figure.axes[0].set_ylabel("direct frequency")


if __name__ == "__main__":
    run = recipes()
    for name, draw, height in (("mri", draw_mri, 2.95), ("nmr", draw_nmr, 4)):
        figure = Figure((11, height), layout="constrained")
        draw(figure, run)
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=100)
