"""The picture of `tlambda reconstruct`: its answers beside zero filling."""

from typing import Any

import numpy as np

from tlambda._reconstruction.model import Model
from tlambda._types import Array

_TICKS = 6


def draw(
    figure: Any, model: Model, zero_filled: Array, x: Array, rows: Array | None = None
) -> None:
    """Both are stacks: of one problem, or of signals of one dimension to draw as rows.

    `rows` has their numbers in a batch.
    Each has its own scale, as zero filling lowers peaks by the share that was not measured.
    """
    figure.set_size_inches(11, 4.8)
    note = (
        ""
        if rows is None
        else f", {rows.size} problems"
        if rows.size > 1
        else f", problem {rows[0]}"
    )
    panels = {"zero filling": zero_filled, "reconstruction": x}
    for axes, (title, stack) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        if stack.shape[1:] != model.shape:
            stack, title = np.hypot.reduce(np.abs(stack), axis=1), f"{title} (norm over channels)"
        elif stack.dtype.kind == "c":
            stack, title = np.abs(stack), f"{title} (modulus)"
        values = np.nan_to_num(stack[0] if len(stack) == 1 else stack, posinf=0, neginf=0)
        if values.ndim > 2:
            slices = values.reshape(-1, *values.shape[-2:])
            values, title = slices[len(slices) // 2], f"{title}, middle slice"
        axes.set_title(title + note, fontsize="medium")
        if values.ndim == 1:
            axes.plot(values, linewidth=0.8)
            axes.set(xlabel="index", ylabel="amplitude")
        elif len(model.shape) == 1 and rows is not None:
            _show(axes, values, has_peaks=model.settings.basis is None)
            ticks = np.unique(np.linspace(0, rows.size - 1, _TICKS).astype(int))
            axes.set(xlabel="index", ylabel="problem", yticks=ticks, yticklabels=rows[ticks])
        else:
            _show(axes, values, has_peaks=model.settings.basis is None)
            axes.set(xlabel="column", ylabel="row")


def _show(axes: Any, values: Array, *, has_peaks: bool) -> None:
    from matplotlib.colors import PowerNorm

    # On a linear scale only the strongest peaks would show.
    peaks = {"cmap": "magma_r", "norm": PowerNorm(0.4)}
    colours = peaks if has_peaks and values.min() >= 0 else {"cmap": "gray"}
    aspect = "auto" if max(values.shape) > 3 * min(values.shape) else "equal"
    axes.figure.colorbar(axes.imshow(values, aspect=aspect, **colours), ax=axes, shrink=0.8)
