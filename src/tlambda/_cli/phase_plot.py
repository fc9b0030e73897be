"""The picture of a phase retrieval."""

import math
from typing import Any

import numpy as np

from tlambda._cli.plots import show
from tlambda._phase.consensus import AGREEING
from tlambda._phase.result import PhaseResult
from tlambda._result import Status
from tlambda._sets.magnitude import FourierMagnitude
from tlambda._sets.moduli import Magnitude
from tlambda._types import Array

_DECADES = 5
_MOST_IMAGES, _MOST_DOTS = 4, 20_000
_DIM = 0.05  # of the peak: below it a phase means little


def draw_retrieval(
    figure: Any, measured: FourierMagnitude | Magnitude, result: PhaseResult
) -> None:
    is_compared, is_complex = not math.isnan(result.agreement), result.x.dtype.kind == "c"
    is_pattern = isinstance(measured, FourierMagnitude)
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
        (_draw_prtf if is_pattern else _draw_starts)(panels[1, 0], result)
    figure.suptitle(note)
    if isinstance(measured, FourierMagnitude):
        _draw_pattern(panels[0, 0], measured)
    else:
        _draw_fit(panels[0, 0], measured, result.x)
    view = {} if result.support is None else _around_the_object(result.x)
    for row, (title, image) in zip(panels, images.items(), strict=True):
        image = np.nan_to_num(image, posinf=0, neginf=0)
        _draw_image(row[1], image, title, is_solid=bool(view))
        if is_complex:
            _draw_phases(row[2], image)
        for axes in row[1:]:
            axes.set(**view)


def draw_retrievals(figure: Any, columns: dict[str, Any], is_failed: Array) -> None:
    """Some images of a stack, from the best fit to the worst, above how every pattern fared."""
    residuals, agreements = columns["residual"], columns.get("agreement")
    ranked = np.argsort(residuals)[: np.count_nonzero(np.isfinite(residuals))]
    rows = ranked[np.linspace(0, ranked.size - 1, min(ranked.size, _MOST_IMAGES)).astype(int)]
    figure.set_size_inches(14, 7)
    above, below = figure.subfigures(2)
    panels = above.subplots(1, max(rows.size, 1), squeeze=False)[0]
    for axes, row, image in zip(panels, rows, columns["x"].take(rows), strict=False):
        title = f"pattern {row}" + ", not trusted" * int(is_failed[row])
        title += f"\nresidual {residuals[row]:.2g}"
        title += "" if agreements is None else f", agreement {agreements[row]:.3f}"
        view = _around_the_object(image) if "support" in columns else {}
        _draw_image(axes, np.nan_to_num(image, posinf=0, neginf=0), title, is_solid=bool(view))
        axes.set(**view)
    left, right = below.subplots(1, 2)
    _draw_by_pattern(left, residuals, is_failed, "relative residual")
    if np.isfinite(noise := columns.get("noise", np.nan)).any():
        left.plot(noise, "_", color="gray", label="noise")
    if agreements is None:
        _draw_by_pattern(right, columns["iterations"], is_failed, "iterations")
    else:
        _draw_by_pattern(right, agreements, is_failed, "agreement of the starts")
        right.axhline(AGREEING, color="gray", linestyle=":")
    left.legend()


def _draw_by_pattern(axes: Any, values: Array, is_failed: Array, name: str) -> None:
    for label, chosen, style in (("trusted", ~is_failed, "."), ("not trusted", is_failed, "rx")):
        axes.plot(np.flatnonzero(chosen), values[chosen], style, label=label)
    axes.set(xlabel="pattern", ylabel=name)
    axes.xaxis.get_major_locator().set_params(integer=True)


def _draw_image(axes: Any, image: Array, title: str, *, is_solid: bool) -> None:
    if not is_solid or image.ndim != 2:
        show(axes, image, title)
    elif image.dtype.kind == "c":
        _draw(axes, np.abs(image), f"{title} (modulus)", cmap="magma")
    else:
        _draw(axes, image, title, cmap="magma")


def _draw_pattern(axes: Any, measured: FourierMagnitude) -> None:
    sizes, known = map(np.fft.fftshift, measured._given)
    title = "log₁₀ of the magnitudes over their peak"
    if sizes.ndim == 3:
        middle = sizes.shape[-1] // 2
        sizes, known, title = sizes[..., middle], known[..., middle], f"{title}, middle slice"
    decades = np.log10(np.maximum(sizes / (sizes.max() or 1), 10.0**-_DECADES))
    _draw(axes, np.ma.masked_where(~known, decades), title, cmap="viridis")


def _draw_fit(axes: Any, measured: Magnitude, x: Array) -> None:
    given, found = measured._compared(np.nan_to_num(x, posinf=0, neginf=0))
    every = 1 + given.size // _MOST_DOTS
    axes.plot(given[::every], found[::every], ".", markersize=3)
    axes.axline((0, 0), slope=1, color="gray", linestyle=":")
    axes.set(title="magnitudes", xlabel="measured", ylabel="of the best image")


def _draw_starts(axes: Any, result: PhaseResult) -> None:
    _draw_by_pattern(axes, result.errors, ~result.good_starts, "relative residual")
    axes.set(title="the starts, with crosses for the worse ones", xlabel="start")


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


def _around_the_object(image: Array) -> dict[str, tuple[float, float]]:
    """Limits of the axes: an oversampled object fills little of its array."""
    if image.ndim == 1:
        return {}
    moduli, limits = np.nan_to_num(np.abs(image)), []
    visible = np.nonzero(moduli >= _DIM * moduli.max())
    for used, length in zip(visible[:2], moduli.shape, strict=False):
        margin = 2 + np.ptp(used) // 8
        low, high = max(used.min() - margin, 0), min(used.max() + margin, length - 1)
        limits.append((low - 0.5, high + 0.5))
    return {"ylim": limits[0][::-1], "xlim": limits[1]}
