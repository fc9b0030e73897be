"""The time of a retrieval on a support, beside that of another version.

    python -m bench.phase_speed [--against FOLDER]

FOLDER is the `src` of another checkout. The two versions take turns, each in its own process.
"""

import argparse
import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import tlambda as tl
from bench.timing import machine, seconds, table

# The size, the noise, whether the image is real, and further arguments.
ROWS = {
    "64², exact, 300 steps": (64, 0, True, {"max_iter": 300}),
    "128², exact": (128, 0, True, {}),
    "64², noisy": (64, 0.03, True, {}),
    "256², noisy": (256, 0.03, True, {}),
    "128², noisy, complex": (128, 0.03, False, {}),
    "128², noisy, HIO": (128, 0.03, True, {"method": tl.HIO(0.9)}),
    "128², noisy, shrinkwrap": (128, 0.03, True, {"shrinkwrap": True}),
    "64², noisy, 8 starts, one thread": (64, 0.03, True, {"starts": 8, "workers": 1}),
    "64², noisy, 8 starts, every core": (64, 0.03, True, {"starts": 8}),
}
ROUNDS = 11


@functools.cache
def retrieval(name):
    size, noise, real, options = ROWS[name]
    pattern = tl.problems.diffraction(size, noise=noise)
    measured = tl.FourierMagnitude(pattern.magnitudes, real=real)
    support = tl.Support(pattern.support, nonneg=real)
    return functools.partial(tl.retrieve_phase, measured, support, **options)


def serve():
    """Time each row and seed that the other process names."""
    for line in sys.stdin:
        seed, name = line.rstrip("\n").split(" ", 1)
        print(seconds(functools.partial(retrieval(name), seed=int(seed))), flush=True)


def server(source):
    paths = [str(source), str(Path(__file__).parents[1])]
    return subprocess.Popen(
        [sys.executable, "-m", "bench.phase_speed", "--serve"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUTF8": "1"},
    )


def ask(process, seed, name):
    print(seed, name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def side_by_side(sources):
    """By row, the median seconds of the package in each of these folders."""
    servers, medians = [server(source) for source in sources], {}
    for name in ROWS:
        times = [[ask(one, seed, name) for one in servers] for seed in range(1 + ROUNDS)]
        medians[name] = np.median(times[1:], axis=0)
    for one in servers:
        one.communicate()
    return medians


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve()
        return
    sources = [Path(tl.__file__).parents[1], *filter(None, [options.against])]
    rows = [
        [name, f"{1e3 * own:.1f}", *(f"{1e3 * t:.1f} | {t / own:.1f}" for t in other)]
        for name, (own, *other) in side_by_side(sources).items()
    ]
    header = ["retrieval", "ms", *["other version, ms", "speed-up"] * bool(options.against)]
    print(machine(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
