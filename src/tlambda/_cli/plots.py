"""The command line's pictures. They need the ``plot`` extra."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.destination import atomic_file, check_writable
from tlambda._files.variable import FileError
from tlambda._optional import require
from tlambda._result import History
from tlambda._types import Array

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def _figure_class() -> Any:
    return require("matplotlib.figure", "plot", "drawing").Figure


def check_plot_path(path: Path, *, replace: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise FileError(f"{path}: a plot must end in {', '.join(_FORMATS)}")
    _figure_class()
    check_writable(path, replace=replace)


def save(path: Path, draw: Callable[..., None], *contents: Any, replace: bool) -> None:
    figure = _figure_class()(layout="constrained")
    draw(figure, *contents)
    with atomic_file(path, replace=replace) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=100)


def show(axes: Any, x: Array, title: str, limit: float | None = None) -> None:
    """A signal of one to three dimensions. `limit` is the end of the colour scale."""
    if x.dtype.kind == "c" or x.ndim == 3:
        title += " (modulus)" if x.ndim < 3 else " (largest modulus along the last axis)"
        x = np.abs(x) if x.ndim < 3 else np.abs(x).max(axis=-1)
    axes.set_title(title)
    x = np.nan_to_num(x, posinf=0, neginf=0)
    if x.ndim == 1:
        axes.vlines(np.flatnonzero(x), 0, x[x != 0])
        axes.plot([0, x.size - 1], [0, 0], color="gray", linewidth=0.5)
        axes.set(xlabel="index", ylabel="amplitude")
        return
    limit = limit or float(np.abs(x).max()) or 1.0
    signed = x.min() < 0
    colours = {"cmap": "RdBu_r" if signed else "magma_r", "vmin": -limit * signed, "vmax": limit}
    rows, columns = np.nonzero(x)
    if rows.size < x.size / 50 and max(x.shape) > 128:  # Lone pixels would be too small to see.
        drawn = axes.scatter(
            columns, rows, 14, x[rows, columns], edgecolors="0.6", linewidths=0.3, **colours
        )
        axes.set(xlim=(-0.5, x.shape[1] - 0.5), ylim=(x.shape[0] - 0.5, -0.5), aspect="equal")
    else:
        drawn = axes.imshow(x, **colours)
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8)


def draw_signal(figure: Any, x: Array, note: str) -> None:
    show(figure.subplots(), x, f"recovered signal, {note}")


def draw_batch(figure: Any, residuals: Array, iterations: Array) -> None:
    top, bottom = figure.subplots(2, sharex=True)
    top.plot(np.maximum(residuals, 1e-17), ".", markersize=3)
    top.set(yscale="log" if np.isfinite(residuals).any() else "linear", ylabel="relative residual")
    bottom.plot(iterations, ".", markersize=3)
    bottom.set(xlabel="problem", ylabel="iterations")


def draw_paper(figure: Any, cases: dict[str, dict[str, History]], truth: Array, x: Array) -> None:
    figure.set_size_inches(13, 7.4)
    panels = figure.subplots(2, 3)
    for row, (case, runs) in zip(panels, cases.items(), strict=True):
        for axes, measure in zip(row, ("change", "gap"), strict=False):
            for (name, history), style in zip(runs.items(), ("-", "--"), strict=True):
                values = getattr(history, measure)
                axes.semilogy(np.arange(1, values.size + 1), values, style, label=name)
            axes.set(title=f"{measure}, {case}", xlabel="iteration")
            axes.grid(alpha=0.3)
            axes.legend()
    limit = float(np.abs(truth).max())
    show(panels[0, 2], truth, "true signal", limit)
    show(panels[1, 2], x, "recovered by T_λ (consistent)", limit)
