"""The picture of a phase retrieval."""

import math
from typing import Any

import numpy as np

from tlambda._cli.plots import show
from tlambda._phase.consensus import AGREEING
from tlambda._phase.result import PhaseResult
from tlambda._result import Status
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._types import Array

_DECADES = 5
_DIM = 0.05  # of the peak: below it a phase means little


def draw_retrieval(figure: Any, measured: FourierMagnitude, result: PhaseResult) -> None:
    is_compared, is_complex = not math.isnan(result.agreement), result.x.dtype.kind == "c"
    figure.set_size_inches(5 * (2 + is_complex), 4.3 * (1 + is_compared))
    panels = figure.subplots(1 + is_compared, 2 + is_complex, squeeze=False)
    note = f"residual {result.error:.3g}"
    images = {"best image": result.x}
    if result.status == Status.UNDERDETERMINED:
        note += "; the support does not constrain the image"
    if is_compared:
        verdict = "agree" if result.agreement >= AGREEING else "do not agree"
        note += f"; the starts {verdict} (correlation {result.agreement:.3f})"
        images[f"average of {result.good_starts.sum()} of {result.errors.size} starts"] = (
            result.average
        )
        _draw_prtf(panels[1, 0], result)
    figure.suptitle(note)
    _draw_pattern(panels[0, 0], measured)
    view = _around_the_object(result)
    for row, (title, image) in zip(panels, images.items(), strict=True):
        image = np.nan_to_num(image, posinf=0, neginf=0)
        if view and image.ndim == 2:
            title += " (modulus)" * is_complex
            _draw(row[1], np.abs(image) if is_complex else image, title, cmap="magma")
        else:
            show(row[1], image, title)
        if is_complex:
            _draw_phases(row[2], image)
        for axes in row[1:]:
            axes.set(**view)


def _draw_pattern(axes: Any, measured: FourierMagnitude) -> None:
    sizes, known = map(np.fft.fftshift, measured._given)
    title = "log₁₀ of the magnitudes over their peak"
    if sizes.ndim == 3:
        middle = sizes.shape[-1] // 2
        sizes, known, title = sizes[..., middle], known[..., middle], f"{title}, middle slice"
    decades = np.log10(np.maximum(sizes / (sizes.max() or 1), 10.0**-_DECADES))
    _draw(axes, np.ma.masked_where(~known, decades), title, cmap="viridis")


def _draw_phases(axes: Any, x: Array) -> None:
    """Relative to their mean, as the magnitudes leave one phase open."""
    title = "phase in radians"
    if x.ndim == 3:
        brightest = int(np.abs(x).sum(axis=(0, 1)).argmax())
        x, title = x[..., brightest], f"{title}, slice {brightest} of the last axis"
    phases = np.angle(x * np.exp(-1j * np.angle(x.sum())))
    is_dim = np.abs(x) <= _DIM * np.abs(x).max()
    _draw(axes, np.ma.masked_where(is_dim, phases), title, cmap="hsv", vmin=-np.pi, vmax=np.pi)


def _draw(axes: Any, values: Array, title: str, **colours: Any) -> None:
    axes.set_title(title)
    if values.ndim == 1:
        axes.plot(values, ".")
    else:
        axes.set_facecolor("0.85")  # Shows through where values are masked.
        axes.figure.colorbar(axes.imshow(values, **colours), ax=axes, shrink=0.8)


def _draw_prtf(axes: Any, result: PhaseResult) -> None:
    count = max(int(result.good_starts.sum()), 2)
    axes.plot(result.prtf_frequencies, result.prtf, label=f"the best {count} starts")
    chance = math.sqrt(math.pi / (4 * count))  # The mean length of a walk of unit steps.
    axes.axhline(chance, color="gray", linestyle=":", label="random phases")
    axes.set(title="phase-retrieval transfer function", xlabel="cycles a pixel", ylim=(0, 1.05))
    axes.legend(loc="lower left")


def _around_the_object(result: PhaseResult) -> dict[str, tuple[float, float]]:
    """Limits of the axes: an oversampled object fills little of its array."""
    if result.support is None or result.support.ndim == 1:
        return {}
    moduli, limits = np.nan_to_num(np.abs(result.x)), []
    visible = np.nonzero(moduli >= _DIM * moduli.max())
    for used, length in zip(visible[:2], moduli.shape, strict=False):
        margin = 2 + np.ptp(used) // 8
        low, high = max(used.min() - margin, 0), min(used.max() + margin, length - 1)
        limits.append((low - 0.5, high + 0.5))
    return {"ylim": limits[0][::-1], "xlim": limits[1]}
