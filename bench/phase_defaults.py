"""Methods for phase retrieval on a support: `python -m bench.phase_defaults`."""

import numpy as np

import tlambda as tl
from bench.timing import table

METHODS = {
    "default (T_λ, falling λ)": None,
    "RAAR, β falling likewise": tl.RAAR(lambda k: 1 - 0.3 * (k / 1000) ** 3),
    "T_λ 0.9": tl.TLambda(0.9),
    "T_λ 0.97": tl.TLambda(0.97),
    "RAAR 0.97": tl.RAAR(0.97),
    "HIO 0.9": tl.HIO(0.9),
    "RRR 0.5": tl.RRR(0.5),
}


def error(method, noise, seed):
    pattern, box = tl.problems.diffraction(64, seed=seed, noise=noise), np.zeros((64, 64), bool)
    box[17:47, 17:47] = True
    sets = tl.FourierMagnitude(pattern.magnitudes, real=True), tl.Support(box, nonneg=True)
    x = tl.retrieve_phase(*sets, method=method, seed=seed).x
    return np.linalg.norm(tl.align(x, pattern.x) - pattern.x) / np.linalg.norm(pattern.x)


def main():
    rows = []
    for name, method in METHODS.items():
        errors = [[error(method, noise, seed) for seed in range(20)] for noise in (0, 0.03)]
        rows.append([name, *(f"{np.median(e):.2g} / {max(e):.2g}" for e in errors)])
    print(table(["median / worst error", "no noise", "3% noise"], rows))


if __name__ == "__main__":
    main()
