"""Phase retrieval"""

import os

import numpy as np

from bench import elser, measured, phase_defaults
from bench.cases import IS_SMALL
from bench.compare.style import OURS, PEER
from bench.timing import table

PATTERNS = 2 if IS_SMALL else 40
METHODS = ("default", "5 × (150 HIO, 50 error reduction)", "RAAR 0.97", "HIO 0.9")


def on_a_support(figure):
    """The usual methods, all run by `retrieve_phase`, on generated patterns."""
    noises, cells = phase_defaults.NOISES, {name: [] for name in METHODS}
    for axes, noise in zip(figure.subplots(1, len(noises), sharey=True), noises, strict=True):
        for place, name in enumerate(METHODS):
            method = phase_defaults.METHODS[name]
            errors = [phase_defaults.error(method, noise, seed) for seed in range(PATTERNS)]
            cells[name].append(f"{np.median(errors):.2g} / {np.mean(errors):.2g}")
            spread = place + np.linspace(-0.25, 0.25, PATTERNS)
            axes.plot(errors, spread, ".", color=PEER if place else OURS)
        axes.set(title=f"{noise:.0%} noise", xlabel="true error of each pattern")
        axes.set_xscale("linear" if noise else "log")
    axes.set_yticks(range(len(METHODS)), METHODS)
    axes.invert_yaxis()
    figure.set_size_inches(10, 3)
    header = [f"median / mean true error of {PATTERNS}", *(f"{v:.0%} noise" for v in noises)]
    return table(header, [[name, *values] for name, values in cells.items()])


def run(figure):
    generated = on_a_support(figure)
    if IS_SMALL or not os.environ.get("TLAMBDA_TEST_DATA"):
        return f"{generated}\nElser, Lan and Bendory's problems need TLAMBDA_TEST_DATA.\n"
    paths = sorted((measured.folder() / "elser").glob("data[0-9]*"))
    return f"{generated}\n{elser.default_table([*map(elser.load_instance, paths)], 30)}"
