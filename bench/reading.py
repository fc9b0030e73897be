"""Reading text against `np.loadtxt`, which is told each file's dialect: python -m bench.reading.

The target is three times its time and its memory. Memory is the peak that tracemalloc sees.
"""

import argparse
import functools
import gzip
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from bench.timing import interleaved, machine, table
from tlambda._files.source import open_source

TARGET = 3.0


def _lines(values, cell, delimiter):
    return [delimiter.join(cell % value for value in row) for row in values.tolist()]


def _cases(size):
    """The name of each, its lines, and what `np.loadtxt` must be told."""
    rng = np.random.default_rng(0)

    def normal(bytes_a_cell, columns):
        return rng.standard_normal((size // bytes_a_cell // columns, columns))

    commas = {"delimiter": ","}
    yield "a column of 0 and 1", map(str, rng.integers(0, 2, size // 2).tolist()), {}
    pairs = _lines(normal(10, 2), "%.6f", ",")
    yield "re,im with six decimals", ["re,im", *pairs], commas | {"skiprows": 1}
    yield "the same, gzipped", ["re,im", *pairs], commas | {"skiprows": 1}
    indexed = [",re,im", *(f"{i},{line}" for i, line in enumerate(pairs))]
    yield "the same from pandas", indexed, commas | {"skiprows": 1, "usecols": (1, 2)}
    quoted = ['"","re","im"', *(f'"{i}",{line}' for i, line in enumerate(pairs, 1))]
    yield "the same from R", quoted, commas | {"skiprows": 1, "usecols": (1, 2)}
    german = [line.replace(",", ";").replace(".", ",") for line in pairs]
    by_hand = {"delimiter": ";", "converters": lambda cell: float(cell.replace(",", "."))}
    yield "the same with decimal commas", german, by_hand
    complexes = [f" ({a:.18e}{b:+.18e}j)" for a, b in normal(27, 2).tolist()]
    yield "a complex column from NumPy", complexes, {"dtype": complex}
    matrix = _lines(normal(25, 1000), "%.18e", " ")
    yield "a matrix of 1,000 columns", matrix, {}
    keys = ["# name: M", "# type: matrix", f"# rows: {len(matrix)}", "# columns: 1000"]
    yield "the same from Octave", keys + matrix, {}
    yield "a mask of 1,000 columns", _lines(normal(2, 1000) > 0, "%d", ","), commas
    yield "one long row", _lines(normal(10, size // 10), "%.6f", ","), commas


def _peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _read(path):
    return open_source(str(path)).read()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    rows, worst = [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        for name, lines, dialect in _cases(int(options.megabytes * 1e6)):
            text, is_packed = ("\n".join(lines) + "\n").encode(), "gzipped" in name
            path = Path(folder, "table.txt.gz" if is_packed else "table.txt")
            path.write_bytes(gzip.compress(text, 1) if is_packed else text)
            calls = {
                "ours": functools.partial(_read, path),
                "theirs": functools.partial(np.loadtxt, path, ndmin=2, **dialect),
            }
            np.testing.assert_array_equal(calls["ours"](), calls["theirs"]())
            times = interleaved(calls, options.rounds)
            peaks = {who: _peak(call) for who, call in calls.items()}
            slower, larger = (found["ours"] / found["theirs"] for found in (times, peaks))
            worst = max(worst, slower, larger)
            figures = f"{times['ours']:.2f}", f"{slower:.2f}", f"{peaks['ours'] / 1e6:.0f}"
            rows.append([name, *figures, f"{larger:.2f}"])
    header = [f"{options.megabytes:g} MB of text", "Seconds", "× loadtxt", "MB", "× loadtxt"]
    print(table(header, rows), machine(), sep="\n")
    return worst > TARGET


if __name__ == "__main__":
    raise SystemExit(main())
