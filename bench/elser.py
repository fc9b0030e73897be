"""Iterations and time per solution on the Elser-Lan-Bendory phase retrieval benchmarks.

    python -m bench.elser FOLDER [--starts 30] [--default-only]

FOLDER holds files such as data100E from github.com/veitelser/phase-retrieval-benchmarks.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import tlambda as tl
from bench.timing import fft_pair, machine, seconds, table

# The authors' C program (RRR, β = 0.5): mean iterations per solution over 30 starts.
C_ITERATIONS = {"100E": 81, "140E": 223, "100H": 684, "175E": 1944}

# The name, the method, and `restart`.
METHODS = [
    ("T_λ 0.8", tl.TLambda(0.8), 0),
    ("T_λ 0.8, restart 200", tl.TLambda(0.8), 200),
    ("T_λ 0.9", tl.TLambda(0.9), 0),
    ("T_λ 0.95", tl.TLambda(0.95), 0),
    ("T_λ 0.95, restart 1000", tl.TLambda(0.95), 1000),
    ("T_λ 0.95 to 0.8, every 100", tl.TLambda(lambda k: 0.95 - 0.15 * (k % 100) / 100), 0),
    ("T_λ auto, restart 1000", tl.TLambda("auto"), 1000),
    ("RAAR 0.9", tl.RAAR(0.9), 0),
    ("RAAR 0.95", tl.RAAR(0.95), 0),
    ("RRR 0.5", tl.RRR(0.5), 0),
    ("RRR 0.5, restart 1000", tl.RRR(0.5), 1000),
    ("HIO 0.6", tl.HIO(0.6), 0),
    ("HIO 0.6, restart 1000", tl.HIO(0.6), 1000),
]


@dataclass
class Instance:
    name: str
    counts: np.ndarray
    magnitudes: tl.FourierMagnitude
    constraint: tl.Sparse


def load_instance(path):
    """A file holds photon counts on half the plane; column 64 is zero, frequency 0 unmeasured."""
    counts, name = np.loadtxt(path), Path(path).name.removeprefix("data")
    whole, known = np.zeros((128, 128)), np.ones((128, 128), bool)
    whole[:, :64], whole[:, 65:] = counts, counts[-np.arange(128), :0:-1]
    known[0, 0] = False
    magnitudes = tl.FourierMagnitude(np.sqrt(whole), known=known, real=True, norm="ortho")
    return Instance(name, counts, magnitudes, tl.Sparse(8 * int(name[:-1]), nonneg=True))


def authors_share(instance, x):
    """The authors' criterion in plain NumPy; above 0.95 is solved."""
    spectrum = np.fft.rfft2(x, norm="ortho")
    imposed = np.sqrt(np.pad(instance.counts, ((0, 0), (0, 1)))) * np.exp(1j * np.angle(spectrum))
    imposed[0, 0] = spectrum[0, 0]
    kept = np.fft.irfft2(imposed, norm="ortho")[x > 0]
    total = instance.counts[:, 0].sum() + 2 * instance.counts[:, 1:].sum()
    return np.sum(kept**2) / ((kept.sum() / 128) ** 2 + total)


def measure(instance, starts, **options):
    """Starts solved, and iterations and FFT pairs per solution, with failed runs charged too."""
    sets, pair = (instance.magnitudes, instance.constraint), fft_pair(128)
    tl.retrieve_phase(*sets, goal=0.95, max_iter=8)
    solved = iterations = pairs = 0
    for seed in range(starts):
        unit, began = seconds(pair, 20), time.perf_counter()
        result = tl.retrieve_phase(*sets, goal=0.95, seed=seed, **options)
        pairs += (time.perf_counter() - began) / ((unit + seconds(pair, 20)) / 2)
        iterations += result.iterations
        solved += authors_share(instance, result.x) > 0.95
    return solved, iterations / max(solved, 1), pairs / max(solved, 1)


def default_table(instances, starts):
    rows = []
    for instance in instances:
        solved, iterations, pairs = measure(instance, starts)
        theirs = C_ITERATIONS.get(instance.name)
        against = [theirs, f"{pairs / theirs:.2f}"] if theirs else ["", ""]
        rows.append(
            [instance.name, f"{solved}/{starts}", f"{iterations:.0f}", f"{pairs:.0f}", *against]
        )
    return table(
        ["file", "solved", "iterations", "FFT pairs", "C iterations", "pairs per C iteration"], rows
    )


def method_table(instances, starts):
    rows = []
    for name, method, restart in METHODS:
        for outer in ("constraint", "magnitudes"):
            row = [name, outer]
            for instance in instances:
                budget = max(1000, 3 * C_ITERATIONS.get(instance.name, 10_000))
                solved, iterations, pairs = measure(
                    instance, starts, max_iter=budget, restart=restart, method=method, outer=outer
                )
                row.append(f"{iterations:.0f} / {pairs:.0f} ({solved})" if solved else "none")
            rows.append(row)
    return table(["method", "outer", *(instance.name for instance in instances)], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--starts", type=int, default=30)
    parser.add_argument("--default-only", action="store_true", help="skip the table of methods")
    options = parser.parse_args()
    instances = [load_instance(path) for path in sorted(options.folder.glob("data[0-9]*"))]
    if not instances:
        parser.error(f"{options.folder} holds no files such as data100E")
    print(f"{machine()}; an FFT pair takes {seconds(fft_pair(128), 2000) * 1e6:.0f} µs\n")
    print(default_table(instances, options.starts), flush=True)
    if not options.default_only:
        print("Iterations / FFT pairs per solution (starts solved within the budget):\n")
        print(method_table(instances, options.starts))


if __name__ == "__main__":
    main()
