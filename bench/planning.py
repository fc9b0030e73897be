"""What FFTW's planning costs on a new shape, and what is lost where plans are only estimated.

Run as `python -m bench.planning`. It uses no stored wisdom.
"""

import time
from unittest import mock

import numpy as np
import pyfftw

from bench import timing
from tlambda import _store
from tlambda._operators import fftw
from tlambda._operators.grid import Grid

SHAPES = [(1024,), (6000,), (60_000,), (65_536,), (256, 256), (1024, 1024), (2048, 2048), (64,) * 3]


def planned(shape):
    """A real signal's pair of transforms, and the seconds that planning took."""
    pyfftw.forget_wisdom()
    began = time.perf_counter()
    transform = Grid(shape, np.dtype(np.float64), "packed").transform()
    return lambda: (transform.forward(), transform.backward()), time.perf_counter() - began


def main():
    planned((8,))  # Loads the kernels.
    rows = []
    for shape in SHAPES:
        ours, seconds = planned(shape)
        with mock.patch.object(fftw, "_is_worth_measuring", return_value=True):
            measured, measuring = planned(shape)
        figures = (f"{seconds:.3f}", f"{measuring:.2f}", f"{timing.ratio(ours, measured, 15):.2f}")
        rows.append(["×".join(map(str, shape)), *figures])
    header = ["Real signal", "Planning, s", "If always measured, s", "Transform time, as a ratio"]
    print(timing.table(header, rows))


if __name__ == "__main__":
    with mock.patch.object(_store, "read", return_value=None), mock.patch.object(_store, "write"):
        main()
