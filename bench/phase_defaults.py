"""Methods for phase retrieval on a support and on a line: `python -m bench.phase_defaults`."""

import numpy as np

import tlambda as tl
from bench.timing import table
from tlambda._phase.schedule import on_a_support

ER = tl.AlternatingProjections()
METHODS = {
    "default": None,
    "the default, stopped before its polish": on_a_support(1000).stages[:-1],
    '`TLambda("auto")`': tl.TLambda("auto"),
    "T_λ, λ falling from 1 to 0.7": tl.TLambda(lambda k: 1 - 0.3 * (k / 1000) ** 3),
    "5 × (150 HIO, 50 error reduction)": [(tl.HIO(0.9), 150), (ER, 50)] * 5,
    "RAAR 0.97": tl.RAAR(0.97),
    "HIO 0.9": tl.HIO(0.9),
}
NOISES = (0, 0.03, 0.1)


def error(method, noise, seed):
    pattern, box = tl.problems.diffraction(64, seed=seed, noise=noise), np.zeros((64, 64), bool)
    box[17:47, 17:47] = True
    sets = tl.FourierMagnitude(pattern.magnitudes, real=True), tl.Support(box, nonneg=True)
    x = tl.retrieve_phase(*sets, method=method, seed=seed).x
    aligned = tl.align(x, pattern.x, subpixel=True)  # Noise lets a smooth object drift.
    return np.linalg.norm(aligned - pattern.x) / np.linalg.norm(pattern.x)


def line_is_solved(method, peaks, seed):
    """A sparse real signal of 256 entries, with 44 Gaussian peaks or 20 of ±1."""
    rng, s = np.random.default_rng(seed), 44 if peaks == "gaussian" else 20
    x = tl.problems.fourier(256, 1, s, seed=rng, amplitudes=peaks).x
    sets = tl.FourierMagnitude(abs(np.fft.fft(x)), real=True), tl.Sparse(s)
    return tl.retrieve_phase(*sets, method=method, seed=seed, max_iter=10_000).error < 1e-3


def lines_table():
    methods = {"default": None, "HIO 0.6": tl.HIO(0.6), "Douglas-Rachford": tl.DouglasRachford()}
    rows = []
    for name, method in (methods | {'`TLambda("auto")`': tl.TLambda("auto")}).items():
        solved = [
            sum(line_is_solved(method, peaks, seed) for seed in range(1000, 1120))
            for peaks in ("gaussian", "signs")
        ]
        rows.append([name, *solved])
    return table(["solved of 120, n = 256", "44 Gaussian peaks", "20 peaks of ±1"], rows)


def main():
    rows = []
    for name, method in METHODS.items():
        errors = np.array([[error(method, noise, seed) for seed in range(40)] for noise in NOISES])
        rows.append([name, *(f"{np.median(e):.2g} / {e.mean():.2g}" for e in errors)])
    print(table(["median / mean true error", *(f"{noise:.0%} noise" for noise in NOISES)], rows))
    print(lines_table())


if __name__ == "__main__":
    main()
