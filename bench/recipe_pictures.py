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


def show(figure, first, answers, truth, brightest):
    """`first` is a title and a picture of what was measured, or None."""
    panels = iter(figure.subplots(1, len(answers) + 1 + (first is not None)))
    if first is not None:
        axes = next(panels)
        axes.imshow(first[1], cmap="gray", extent=(0, 1, 0, 1))
        axes.set(title=first[0], xticks=[], yticks=[])
    for axes, (name, x) in zip(panels, (answers | {"the true image": truth}).items(), strict=True):
        error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
        axes.imshow(np.abs(x), cmap="gray", vmin=0, vmax=brightest)
        axes.set(title=f"{name}: error {error:.1%}" if error else name, xticks=[], yticks=[])


def draw_deblurring(figure, run):
    answers = {"blurred": run.blurred.reshape(run.photo.shape), "reconstruct": run.sharp.x}
    show(figure, None, answers, run.photo, 1)


def draw_mri(figure, run):
    answers = {"zero filling": run.zero_filled, "reconstruct": run.result.x}
    show(
        figure,
        (f"{run.mask.mean():.0%} of k-space, with noise", run.mask),
        answers,
        run.image,
        0.55,
    )


def draw_radial(figure, run):
    areas = np.pi / 48 * np.maximum(abs(run.k), 0.125)
    views = np.array([run.radial.adjoint(areas * coil) for coil in run.coils])
    gridded = (run.maps.conj() * views).sum(axis=0) / (abs(run.maps) ** 2).sum(axis=0)
    hit = np.histogram2d(run.k.real, run.k.imag, 192)[0] > 0
    answers = {"gridding": gridded, "reconstruct": run.from_spokes}
    show(figure, ("24 spokes, 8 coils", hit), answers, run.small, 0.55)


def draw_ct(figure, run):
    views = run.sinogram.reshape(30, -1)
    ramp = np.fft.irfft(np.fft.rfft(views, 1024) * np.fft.rfftfreq(1024))[:, : views.shape[1]]
    filtered = np.pi / 30 * (run.projector.T @ ramp.ravel()).reshape(run.body.shape)
    answers = {"back-projection": filtered, "reconstruct": run.section}
    show(figure, ("30 views, with noise", views), answers, run.body, 0.55)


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
    for draw in (draw_deblurring, draw_mri, draw_radial, draw_ct, draw_nmr):
        name, height = (
            draw.__name__.removeprefix("draw_"),
            4 if draw in (draw_deblurring, draw_nmr) else 3.1,
        )
        figure = Figure((11, height), layout="constrained")
        draw(figure, run)
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=100)
