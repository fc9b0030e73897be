"""The rows of a table of targets, and what several parts share."""

import threading

import numba
import numpy as np


def figure(what, value):
    return [what, f"{value:.3g}", "", ""]


def at_most(what, value, bound):
    return [what, f"{value:.3g}", f"≤ {bound:.3g}", "yes" if value <= bound else "**no**"]


def at_least(what, value, bound):
    return [what, f"{value:.3g}", f"≥ {bound:.3g}", "yes" if value >= bound else "**no**"]


def several(call, count):
    def repeated():
        for _ in range(count):
            call()

    return repeated


@numba.njit(nogil=True)
def _spin(values, repeats):
    for _ in range(repeats):
        for i in range(values.size):
            values[i] = 0.5 * values[i] + 1


def control(workers):
    """The same arithmetic, shared among threads that never need the GIL."""
    arguments = (np.zeros(1 << 15), 20_000 // workers)
    threads = [
        threading.Thread(target=_spin, args=(arguments[0].copy(), arguments[1]))
        for _ in range(workers)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
