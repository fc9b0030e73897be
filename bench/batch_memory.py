"""Peak memory of a batch at ten times the rows: python -m bench.batch_memory.

The target is a quarter more. Each run is a process of its own, whose resident peak is measured.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.timing import machine, table

TARGET = 1.25
SHAPE = (128, 128)
COMMANDS = {
    "phase": "phase --magnitudes rows.npy --support mask.npy --starts 2",
    "reconstruct": "reconstruct --mask mask.npy --data rows.npy --basis haar",
}


def _save_rows(folder, count):
    rng, mask = np.random.default_rng(0), np.indices(SHAPE).max(axis=0) < SHAPE[0] // 2
    np.save(folder / "mask.npy", mask)
    header = {"descr": "<f8", "fortran_order": False, "shape": (count, *SHAPE)}
    with (folder / "rows.npy").open("wb") as file:  # A child inherits this process's peak.
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(count):
            file.write((rng.random(SHAPE) * mask).astype("<f8").tobytes())


def _megabytes(folder, line, out, count):
    """Of the process's peak, and of its result."""
    _save_rows(folder, count)
    flags = f"-m tlambda {line} --max-iter 2 --workers 1 --out {out}".split()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, *flags], cwd=folder, **quiet)
    peak = os.wait4(process.pid, 0)[2].ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    size = (folder / out).stat().st_size
    (folder / out).unlink()
    return peak / 1e6, size / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100)
    parser.add_argument("--out", nargs="+", default=["x.npz", "x.h5", "x.mat"])
    options = parser.parse_args()
    rows, worst = [], 0.0
    with tempfile.TemporaryDirectory() as name:
        for command, line in COMMANDS.items():
            _megabytes(Path(name), line, "x.npz", 2)  # Compiling takes memory too.
            for out in options.out:
                few, _ = _megabytes(Path(name), line, out, options.rows)
                many, size = _megabytes(Path(name), line, out, 10 * options.rows)
                worst = max(worst, many / few)
                figures = [f"{value:.0f}" for value in (few, many)] + [f"{many / few:.2f}"]
                rows.append([f"`{command}` to `{Path(out).suffix}`", *figures, f"{size:.0f}"])
    counts = [f"MB for {count:,} rows" for count in (options.rows, 10 * options.rows)]
    print(table(["Command", *counts, "Ratio", "MB written"], rows), machine(), sep="\n")
    return worst > TARGET


if __name__ == "__main__":
    raise SystemExit(main())
