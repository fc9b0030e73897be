"""Side-by-side timing, the unit that it is quoted in, and tables."""

import contextlib
import functools
import math
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pyfftw


@functools.cache
def fft_pair(size):
    """One planned float64 real-to-complex transform of size², and its inverse, on one thread."""
    signal = pyfftw.empty_aligned((size, size), "float64")
    spectrum = pyfftw.empty_aligned((size, size // 2 + 1), "complex128")
    # Wisdom from the package's own plans must not choose this one.
    wisdom = pyfftw.export_wisdom()
    pyfftw.forget_wisdom()
    forward = pyfftw.FFTW(signal, spectrum, (0, 1), "FFTW_FORWARD", ["FFTW_MEASURE"])
    backward = pyfftw.FFTW(spectrum, signal, (0, 1), "FFTW_BACKWARD", ["FFTW_MEASURE"])
    pyfftw.import_wisdom(wisdom)
    signal[...] = 0  # Stays finite, however often the unscaled pair is repeated.

    def pair():
        forward.execute()
        backward.execute()

    return pair


def seconds(call, repeats=1):
    began = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - began) / repeats


def sampler(call):
    """What times `call` once, or as often as fills 5 ms."""
    took = min(seconds(call), seconds(call))
    if took < 0.05:  # The first few runs are on cold caches and new memory.
        took = min(seconds(call) for _ in range(5))
    repeats = max(1, round(0.005 / took))

    def sample():
        if repeats > 1:
            call()  # Its data back into the cache.
        return seconds(call, repeats)

    return sample


def interleaved(calls, rounds=31, budget=math.inf):
    """The median seconds of each call. They take turns, so that a noisy spell hits all alike.

    After three rounds it stops early, once `budget` seconds are spent.
    """
    samplers = {name: sampler(call) for name, call in calls.items()}
    times, began = [], time.perf_counter()
    while len(times) < rounds and (len(times) < 3 or time.perf_counter() - began < budget):
        times.append([sample() for sample in samplers.values()])
    return dict(zip(calls, np.median(times, axis=0).tolist(), strict=True))


def ratio(call, unit, rounds=31):
    times = interleaved({"call": call, "unit": unit}, rounds)
    return times["call"] / times["unit"]


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def machine():
    cpu = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        cpu = next(line for line in lines if "model name" in line).split(":")[1].strip()
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "pyfftw"))
    return f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"
