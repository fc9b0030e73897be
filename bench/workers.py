"""Two threads beside two processes, which share no GIL: `python -m bench.workers`."""

import functools
import multiprocessing

from bench import cases
from bench.timing import interleaved

ROWS = 256


@functools.cache
def _half():
    return cases.batch(1, ROWS // 2)


def solve_half(_):
    _half()()


def main():
    with multiprocessing.Pool(2) as pool:
        calls = {"one thread": cases.batch(1, ROWS), "two threads": cases.batch(2, ROWS)}
        times = interleaved(calls | {"two processes": lambda: pool.map(solve_half, (0, 1), 1)}, 21)
    for name in ("two threads", "two processes"):
        print(f"{name}: {times['one thread'] / times[name]:.2f} times one thread")


if __name__ == "__main__":
    main()
