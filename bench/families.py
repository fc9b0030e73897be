"""A broad set of problems for `recover`: each family's share recovered, error and time.

Judge a change to the routes by it. ``--save FILE`` keeps the figures, and ``--against FILE`` sets
them beside those of another version. It needs only what release 0.2.0 has.
"""

import argparse
import json
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pylops
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import tlambda as tl
from bench.timing import table

RECOVERED = 1e-6  # relative error


def gaussian(m, n, dtype=float):
    def draw(rng):
        matrix = rng.standard_normal((m, n))
        return matrix + 1j * rng.standard_normal((m, n)) if dtype is complex else matrix

    return draw


def changed(draw, change):
    return lambda rng: change(draw(rng), rng)


def graded(m, n, decades):
    def change(matrix, rng):
        left, _, right = np.linalg.svd(matrix, full_matrices=False)
        return left * np.logspace(0, -decades, m) @ right

    return changed(gaussian(m, n), change)


def uneven_rows(m, n):
    return changed(gaussian(m, n), lambda matrix, rng: matrix * 10 ** rng.uniform(-3, 3, (m, 1)))


def correlated(m, n, rho):
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return changed(gaussian(m, n), lambda matrix, _: matrix @ np.linalg.cholesky(rho**lags).T)


def binary(m, n):
    return lambda rng: (rng.random((m, n)) < 0.5).astype(float)


def blur(n, width):
    return lambda _: np.exp(-((np.subtract.outer(np.arange(n), np.arange(n)) / width) ** 2) / 2)


def cosines(m, n):
    return lambda rng: np.cos(np.outer(rng.random(m), np.arange(n)) * np.pi / 2)


def sparse(m, n, per_column):
    def draw(rng):
        places = rng.integers(m, size=n * per_column), np.arange(n).repeat(per_column)
        return scipy.sparse.csr_array((rng.standard_normal(n * per_column), places), (m, n))

    return draw


def products(draw):
    return lambda rng: aslinearoperator(draw(rng))


def sampled_cosines(m, n):
    def draw(rng):
        return pylops.Restriction(n, rng.choice(n, m, replace=False)) @ pylops.signalprocessing.DCT(
            n
        )

    return draw


def fourier(shape, m, real=True, among=None):
    """`m` frequencies, drawn from the first `among`."""

    def draw(rng):
        chosen = rng.choice(among or np.prod(shape), m, replace=False)
        return tl.PartialFourier.from_indices(shape, chosen, real=real)

    return draw


def lines(size, count):
    def draw(rng):
        mask = np.zeros((size, size), bool)
        mask[rng.choice(size, count, replace=False)] = True
        return tl.PartialFourier(mask)

    return draw


@dataclass
class Family:
    name: str
    operator: Callable
    k: int
    rows: int = 200  # of two operators
    amplitudes: str = "gaussian"  # or "signs", "ones" or "positive"
    noise: float = 0.0
    knows_s: bool = True

    def problems(self, operators):
        rng = np.random.default_rng(zlib.crc32(self.name.encode()))
        for _ in range(operators):
            given = self.operator(rng)
            op = given if isinstance(given, tl.PartialFourier) else tl.Matrix(given)
            is_complex = not op.real and op.forward(np.ones(op.signal_shape)).dtype.kind == "c"
            x = np.array([self._signal(rng, op, is_complex) for _ in range(self.rows // 2)])
            b = np.array([op.forward(row) for row in x])
            error = rng.standard_normal(b.shape) * np.exp(2j * np.pi * rng.random(b.shape))
            error = error if b.dtype.kind == "c" else rng.standard_normal(b.shape)
            sizes = np.linalg.norm(b, axis=1) / np.linalg.norm(error, axis=1)
            yield op, b + self.noise * sizes[:, None] * error, x

    def _signal(self, rng, op, is_complex):
        x = np.zeros(np.prod(op.signal_shape), complex if is_complex else float)
        values = rng.standard_normal(self.k) + (
            1j * rng.standard_normal(self.k) if is_complex else 0
        )
        x[rng.choice(x.size, self.k, replace=False)] = {
            "gaussian": values,
            "signs": values / abs(values),
            "ones": 1,
            "positive": abs(values),
        }[self.amplitudes]
        return x

    def measure(self, effort, operators):
        """The share recovered, the mean error, the wrong answers called feasible, and µs a row."""
        options = {"nonneg": self.amplitudes == "positive", "effort": effort, "workers": 1}
        options |= {"s": self.k} if self.knows_s else {"noise": 1.05 * self.noise or None}
        errors, feasible, seconds = [], [], 0.0
        for op, b, x in self.problems(operators):
            tl.recover_batch(op, b[:2], **options)
            began = time.process_time()
            found = tl.recover_batch(op, b, **options)
            seconds += time.process_time() - began
            apart = np.linalg.norm(found.x.reshape(x.shape) - x, axis=1)
            errors += [*np.minimum(apart / np.linalg.norm(x, axis=1), 2)]
            feasible += [*found.feasible]
        is_right = np.array(errors) < RECOVERED
        false = 0 if self.noise else int(np.sum(feasible & ~is_right))
        return is_right.mean(), np.mean(errors), false, 1e6 * seconds / len(errors)


# fmt: off
# ruff: noqa: E501
EXACT = [
    Family("20×50, 5 ±1", gaussian(20, 50), 5, 600, "signs"),
    Family("20×50, 7", gaussian(20, 50), 7, 600),
    Family("32×128, 9", gaussian(32, 128), 9, 400),
    Family("32×128, 9 ±1", gaussian(32, 128), 9, 400, "signs"),
    Family("40×160, 11 ±1", gaussian(40, 160), 11, 300, "signs"),
    Family("40×40, 13 ones", gaussian(40, 40), 13, 200, "ones"),
    Family("64×256, 22", gaussian(64, 256), 22, 300),
    Family("100×400, 38", gaussian(100, 400), 38),
    Family("100×400, 27 ±1", gaussian(100, 400), 27, 200, "signs"),
    Family("100×400, 45 positive", gaussian(100, 400), 45, 100, "positive"),
    Family("200×800, 85", gaussian(200, 800), 85, 100),
    Family("200×800, 57 ±1", gaussian(200, 800), 57, 100, "signs"),
    Family("200×800, 78 ones", gaussian(200, 800), 78, 100, "ones"),
    Family("complex 64×256, 32", gaussian(64, 256, complex), 32, 100),
    Family("complex 64×256, 23 of one size", gaussian(64, 256, complex), 23, 100, "signs"),
    Family("32×128, 11, s unknown", gaussian(32, 128), 11, knows_s=False),
    Family("100×400, 38, s unknown", gaussian(100, 400), 38, 100, knows_s=False),
    Family("100×400, 24 ±1, s unknown", gaussian(100, 400), 24, 100, "signs", knows_s=False),
    Family("graded by 1e2, 60×200, 22", graded(60, 200, 2), 22),
    Family("graded by 1e7, 60×200, 20", graded(60, 200, 7), 20),
    Family("graded by 1e3, 150×500, 65", graded(150, 500, 3), 65, 60),
    Family("uneven rows, 63×127, 29", uneven_rows(63, 127), 29),
    Family("correlated, 60×200, 10", correlated(60, 200, 0.9), 10),
    Family("correlated, 120×400, 42", correlated(120, 400, 0.8), 42, 100),
    Family("0/1, 60×200, 23", binary(60, 200), 23),
    Family("0/1, 100×300, 50 positive", binary(100, 300), 50, 100, "positive"),
    Family("cosines, 60×200, 6", cosines(60, 200), 6),
    Family("blur, 200, 20", blur(200, 2), 20),
    Family("blur, 200, 10 positive", blur(200, 3), 10, 200, "positive"),
    Family("Fourier 256, 32, 22", fourier(256, 32), 22),
    Family("Fourier 128, 20, 10 ±1", fourier(128, 20), 10, 200, "signs"),
    Family("Fourier 32², 140, 112", fourier((32, 32), 140), 112, 60),
    Family("Fourier 64², 500, 200, s unknown", fourier((64, 64), 500), 200, 20, knows_s=False),
    Family("complex Fourier 1024, 256, 105 of one size", fourier(1024, 256, False), 105, 40, "signs"),
    Family("Fourier lines 32², 12, 50", lines(32, 12), 50, 60),
    Family("Fourier low half, 512, 64, 16", fourier(512, 64, False, 256), 16, 100),
    Family("Fourier fine grid, 1024, 48, 6", fourier(1024, 48, False, 192), 6, 100),
    Family("Fourier low-pass 512, 40, 10 positive", fourier(512, 40, True, 40), 10, 100, "positive"),
    Family("sparse 600×2400, 220", sparse(600, 2400, 12), 220, 20),
    Family("products 100×400, 34", products(gaussian(100, 400)), 34, 40),
    Family("products, graded by 1e2, 60×200, 10", products(graded(60, 200, 2)), 10, 20),
    Family("products, 0/1, 60×200, 12", products(binary(60, 200)), 12, 20),
    Family("products, blur, 200, 5", products(blur(200, 2)), 5, 20),
    Family("products 600×2400, 220", products(sparse(600, 2400, 40)), 220, 10),
    Family("products, cosines 1000×8192, 270", sampled_cosines(1000, 8192), 270, 10),
    Family("products 1500×6000, 450", products(sparse(1500, 6000, 20)), 450, 4),
    Family("products, 0/1, 600×2400, 60", products(binary(600, 2400)), 60, 4),
    Family("products, blur, 1500, 12", products(changed(blur(1500, 2), lambda M, _: scipy.sparse.csr_array(M * (M > 1e-20)))), 12, 10),
]
NOISY = [
    Family("20×50, 3, 10%", gaussian(20, 50), 3, 600, noise=0.1),
    Family("20×50, 5 ±1, 5%", gaussian(20, 50), 5, 400, "signs", 0.05),
    Family("32×128, 9, 3%", gaussian(32, 128), 9, 200, noise=0.03),
    Family("32×128, 7 ±1, 10%", gaussian(32, 128), 7, 200, "signs", 0.1),
    Family("100×400, 25, 10%", gaussian(100, 400), 25, 100, noise=0.1),
    Family("100×400, 23 ±1, 10%", gaussian(100, 400), 23, 100, "signs", 0.1),
    Family("100×400, 30 positive, 5%", gaussian(100, 400), 30, 60, "positive", 0.05),
    Family("200×800, 70, 3%", gaussian(200, 800), 70, 40, noise=0.03),
    Family("200×800, 50 ±1, 10%", gaussian(200, 800), 50, 40, "signs", 0.1),
    Family("200×800, 40, 30%", gaussian(200, 800), 40, 40, noise=0.3),
    Family("100×400, 22 ±1, 5%, s unknown", gaussian(100, 400), 22, 60, "signs", 0.05, False),
    Family("complex 64×256, 20, 5%", gaussian(64, 256, complex), 20, 60, noise=0.05),
    Family("graded by 1e2, 60×200, 10, 0.3%", graded(60, 200, 2), 10, 100, noise=0.003),
    Family("correlated, 120×400, 15, 3%", correlated(120, 400, 0.8), 15, 100, noise=0.03),
    Family("0/1, 100×300, 20, 1%", binary(100, 300), 20, 100, noise=0.01),
    Family("blur, 200, 6 positive, 1%", blur(200, 3), 6, 200, "positive", 0.01),
    Family("Fourier 32², 140, 70, 5%", fourier((32, 32), 140), 70, 40, noise=0.05),
    Family("Fourier 64², 512, 30, 5%, s unknown", fourier((64, 64), 512), 30, 40, "signs", 0.05, False),
    Family("Fourier fine grid, 1024, 48, 5, 3%", fourier(1024, 48, False, 192), 5, 100, noise=0.03),
    Family("sparse 600×2400, 80, 5%", sparse(600, 2400, 12), 80, 10, noise=0.05),
    Family("products 100×400, 20, 5%", products(gaussian(100, 400)), 20, 10, noise=0.05),
]
# fmt: on


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the families whose name has one of these")
    parser.add_argument("--effort", default="auto")
    parser.add_argument("--operators", type=int, default=2, help="to draw for each family (2)")
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    other = json.loads(options.against.read_text()) if options.against else {}
    figures = {}
    print(table(["family", "recovered", "mean error", "false `feasible`", "µs a row"], []), end="")
    for family in EXACT + NOISY:
        if options.words and not any(word in family.name for word in options.words):
            continue
        figures[family.name] = ours = family.measure(options.effort, options.operators)
        columns = zip(
            ours, other.get(family.name, [None] * 4), (".3f", ".3g", "d", ".0f"), strict=True
        )
        cells = [f"{a:{form}}" + ("" if b is None else f" ({b:{form}})") for a, b, form in columns]
        cells[1 - bool(family.noise)] = ""
        print("|", " | ".join([family.name, *cells]), "|", flush=True)
        if options.save:
            options.save.write_text(json.dumps(figures))


if __name__ == "__main__":
    main()
