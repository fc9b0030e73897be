"""`reconstruct` beside sigpy, FISTA and iterative soft thresholding, on one thread.

python -m bench.reconstruction [brain] [brain512] [coils] [nmr] [weights] [growth]

The first four need TLAMBDA_TEST_DATA. sigpy's grids take some minutes.
"""

import functools
import sys
import tracemalloc

import numpy as np
import pyfftw
from threadpoolctl import threadpool_limits

import tlambda as tl
from bench import measured, scenes
from bench.timing import interleaved, machine, seconds, table

SIGPY_WEIGHTS = (0.001, 0.003, 0.01, 0.03, 0.1)
HAAR = tl.Wavelet()


def best_of(solve, error, settings):
    """The least error, and the setting that gives it."""
    return min((error(solve(setting)), setting) for setting in settings)


def mri(name):
    from sigpy.mri.app import L1WaveletRecon, TotalVariationRecon

    scan = getattr(measured, name)()
    maps = np.ones_like(scan.data) if scan.maps is None else scan.maps
    samples, weights = scan.samples(), scan.mask.astype(scan.data.real.dtype)

    def ours():
        return tl.reconstruct(scan.operator(), samples, basis=HAAR, maps=scan.maps)

    def theirs(app, steps, weight):
        return app(scan.data, maps, weight, weights=weights, max_iter=steps, show_pbar=False).run()

    wavelets = functools.partial(theirs, L1WaveletRecon, 100)
    variation = functools.partial(theirs, TotalVariationRecon, 200)
    wavelet_error, wavelet_weight = best_of(wavelets, scan.error, SIGPY_WEIGHTS)
    variation_error, variation_weight = best_of(variation, scan.error, SIGPY_WEIGHTS)
    times = interleaved({"ours": ours, "wavelets": lambda: wavelets(wavelet_weight)}, rounds=3)
    times["variation"] = seconds(lambda: variation(variation_weight))
    result = ours()
    rows = [
        (f"`reconstruct`, {result.iterations} steps", result.weight, scan.error(result.x), "ours"),
        ("sigpy `L1WaveletRecon`, 100 steps", wavelet_weight, wavelet_error, "wavelets"),
        ("sigpy `TotalVariationRecon`, 200 steps", variation_weight, variation_error, "variation"),
    ]
    return table(
        [name, "weight", "error", "time", "against ours"],
        [
            (label, f"{weight:.2g}", f"{error:.4f}", *cost(times, key))
            for label, weight, error, key in rows
        ],
    )


def cost(times, key):
    return f"{1e3 * times[key]:,.0f} ms", f"{times[key] / times['ours']:.1f}"


def thresholding(problem, share, *, accelerated, joint=False, steps=200):
    """All rows at once, in single precision. The threshold ends at `share` of each row's peak.

    FISTA keeps it there. Iterative soft thresholding lowers it from the peak step by step.
    """

    def moduli(x):
        return np.linalg.norm(x, axis=1, keepdims=True) if joint else np.abs(x)

    def with_samples(x):
        signal = np.fft.ifft(x, norm="ortho")
        signal[..., problem.increments] = problem.samples
        return np.fft.fft(signal, norm="ortho", out=signal)

    x = ahead = np.zeros((*problem.samples.shape[:2], problem.size), np.complex64)
    peak, speed = moduli(with_samples(x)).max(axis=-1, keepdims=True), 1.0
    for step in range(1, steps + 1):
        threshold = peak * share ** (1 if accelerated else step / steps)
        last, x = x, with_samples(ahead)
        x *= 1 - threshold / np.maximum(moduli(x), threshold)
        ahead = x
        if accelerated:
            before, speed = speed, (1 + (1 + 4 * speed**2) ** 0.5) / 2
            ahead = x + (before - 1) / speed * (x - last)
    return x


def nmr():
    rows = []
    for experiment in (104, 9):
        problem = measured.hsqc(experiment)

        def ours(samples=problem.samples, problem=problem):
            op = tl.PartialFourier.from_indices(
                problem.size, problem.increments, inverse=True, norm="ortho"
            )
            return tl.reconstruct_batch(op, samples, workers=1).x

        calls = {"ours": ours, "apart": functools.partial(ours, np.concatenate(problem.samples))}
        labels = {
            "ours": "`reconstruct_batch`, echo and antiecho as channels",
            "apart": "`reconstruct_batch`, each alone",
        }
        for name, options in {
            "iterative soft thresholding": {"accelerated": False},
            "FISTA": {"accelerated": True},
            "FISTA on one support": {"accelerated": True, "joint": True},
        }.items():
            solve = functools.partial(thresholding, problem, **options)
            share = best_of(solve, problem.error, (0.003, 0.01, 0.03, 0.1))[1]
            calls[name], labels[name] = (
                functools.partial(solve, share),
                f"{name}, {share} of the peak",
            )
        times = interleaved(calls, rounds=3)
        rows += [
            (experiment, labels[key], f"{problem.error(call()):.4f}", *cost(times, key))
            for key, call in calls.items()
        ]
    return table(["HSQC", "method", "error", "time", "against ours"], rows)


def weights():
    """The error at the chosen weight, over the least at 1/16 to 8 times that weight."""
    rng, rows, shares = np.random.default_rng(5), [], (0, 0.01, 0.05, 0.2)
    for name, (op, x, clean, options) in scenes.varied(rng).items():
        cells = []
        for share in shares:
            b = scenes.noisy(rng, clean, share)
            solve = functools.partial(tl.reconstruct, op, b, **options)
            result = solve()
            others = [solve(weight=result.weight * 2.0**k) for k in range(-4, 4)]
            errors = [measured.relative_error(each.x, x) for each in (result, *others)]
            cells.append(f"{errors[0]:.3f} ({errors[0] / min(errors):.2f})")
        rows.append((name, *cells))
    return table(["error (over the best weight's)", *(f"noise {s:.0%}" for s in shares)], rows)


def complex_pair(shape):
    signal = pyfftw.empty_aligned(shape, "complex128")
    axes = tuple(range(len(shape)))
    plans = [pyfftw.FFTW(signal, signal, axes, way) for way in ("FFTW_FORWARD", "FFTW_BACKWARD")]
    signal[...] = 0
    return lambda: [plan.execute() for plan in plans]


def growth():
    rng, calls, problems = np.random.default_rng(0), {}, {}
    for shape in ((256, 256), (512, 512), (1024, 1024), (128, 128, 128)):
        x = scenes.ellipsoids(shape)
        op = tl.PartialFourier(scenes.variable_density(rng, shape, 0.25), norm="ortho")
        b = scenes.noisy(rng, op.forward(x), 0.02)
        calls[shape] = functools.partial(tl.reconstruct, op, b, basis=HAAR)
        calls[shape, "pair"], problems[shape] = complex_pair(shape), x
    times, rows = interleaved(calls, rounds=5), []
    for shape, x in problems.items():
        tracemalloc.start()
        result = calls[shape]()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        pairs = times[shape] / times[shape, "pair"]
        error = measured.relative_error(result.x, x)
        figures = (
            f"{pairs:.0f}",
            f"{pairs / result.iterations:.1f}",
            f"{peak / result.x.nbytes:.1f}",
        )
        size = "×".join(map(str, shape))
        rows.append(
            (size, f"{error:.3f}", result.iterations, f"{1e3 * times[shape]:,.0f} ms", *figures)
        )
    header = [
        "complex128",
        "error",
        "steps",
        "time",
        "in FFT pairs",
        "a step",
        "memory, in signals",
    ]
    return table(header, rows)


SECTIONS = {
    **{name: functools.partial(mri, name) for name in ("brain", "brain512", "coils")},
    "nmr": nmr,
    "weights": weights,
    "growth": growth,
}

if __name__ == "__main__":
    print(machine(), end="\n\n")
    with threadpool_limits(1):
        for section in sys.argv[1:] or SECTIONS:
            print(SECTIONS[section](), flush=True)
