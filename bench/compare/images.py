"""Reconstruction of compressible images and spectra"""

import functools
import os

import numpy as np

import tlambda as tl
from bench import cases, peers, reconstruction
from bench.compare.style import OURS
from bench.timing import interleaved, table

WEIGHTS, STEPS = (
    ((0.01,), (2, 4)) if cases.IS_SMALL else ((0.003, 0.01, 0.03, 0.1), (5, 10, 25, 50))
)
PEERS = {
    "sigpy `L1WaveletRecon`": peers.sigpy_wavelets,
    "sigpy `TotalVariationRecon`": peers.sigpy_variation,
}
MEASURED = ("brain", "coils", "nmr")  # At 512², sigpy takes minutes more.


def photograph(figure):
    """The plot is of generated data, so that it may be published."""
    scan = cases.photograph(cases.PAPER_SIZE)
    calls = {"ours": lambda: tl.reconstruct(scan.operator(), scan.samples(), basis=tl.Wavelet()).x}
    weights = {}
    for name, peer in PEERS.items():
        solve = functools.partial(peer, scan, steps=STEPS[-1])
        weights[name] = reconstruction.best_of(solve, scan.error, WEIGHTS)[1]
        calls |= {(name, k): functools.partial(peer, scan, weights[name], k) for k in STEPS}
    answers = {key: call() for key, call in calls.items()}
    errors = {key: scan.error(x) for key, x in answers.items()}
    times = interleaved(calls, 1 if cases.IS_SMALL else 3)

    *pictures, axes = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.5])
    figure.set_size_inches(12, 3.3)
    zero_filled = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(scan.data[0]), norm="ortho"))
    rival = min(errors.keys() - {"ours"}, key=errors.get)
    shown = {
        "zero filling": zero_filled,
        "sigpy's best": answers[rival],
        "reconstruct": answers["ours"],
    }
    for panel, (title, x) in zip(pictures, shown.items(), strict=True):
        panel.imshow(abs(x), cmap="gray", vmin=0, vmax=1)
        panel.set(title=f"{title}: {scan.error(x):.3f}", xticks=[], yticks=[])
    axes.semilogx(1e3 * times["ours"], errors["ours"], "o", color=OURS, label="reconstruct")
    rows = [
        ["`reconstruct`", "defaults", f"{errors['ours']:.4f}", *reconstruction.cost(times, "ours")]
    ]
    for name, weight in weights.items():
        keys = [(name, k) for k in STEPS]
        points = [(1e3 * times[key], errors[key]) for key in keys]
        axes.plot(*zip(*points, strict=True), "s--", markersize=4, label=name.replace("`", ""))
        # The fewest steps that come within 1% of its least error.
        key = next(key for key in keys if errors[key] <= 1.01 * min(map(errors.get, keys)))
        setting = f"weight {weight}, {key[1]} steps"
        rows.append([name, setting, f"{errors[key]:.4f}", *reconstruction.cost(times, key)])
    axes.set(xlabel="ms", ylabel="relative error")
    axes.tick_params(which="minor", labelbottom=False)
    axes.legend(fontsize=8)
    title = "photograph, 30% of the spectrum, 3% noise"
    return table([title, "setting", "error", "time", "against ours"], rows)


def run(figure):
    tables = [photograph(figure)]
    if cases.IS_SMALL or not os.environ.get("TLAMBDA_TEST_DATA"):
        return f"{tables[0]}\nThe measured MRI and NMR sets need TLAMBDA_TEST_DATA.\n"
    return "\n".join(tables + [reconstruction.SECTIONS[name]() for name in MEASURED])
