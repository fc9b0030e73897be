"""The paper's experiment over 20 seeds and a sweep: `python -m bench.paper_claims`."""

import functools
import time

import numpy as np

import tlambda as tl
from bench.timing import machine, table

SEEDS, NOISE = range(20), 1e-4
SWEEPS = {"λ": (tl.TLambda, np.arange(30, 71, 5) / 100), "β": (tl.RAAR, np.arange(45, 86, 5) / 100)}
PAPERS_CHOICE = {340: (0.45, 0.65), 310: (0.4, 0.6)}


@functools.cache
def instance(seed, reading):
    problem = tl.problems.paper(seed, noise=NOISE)
    x0 = np.random.default_rng([seed, 1]).standard_normal(problem.x.shape)
    return tl.Affine(tl.PartialFourier(problem.mask, real=reading == "real"), problem.b), x0


def run(reading, s, method, seed):
    """Iterations (infinite if it did not converge), seconds and the final gap."""
    began = time.perf_counter()
    options = {"method": method, "warmup": 10, "atol": 1e-10, "rtol": 0}
    result = tl.solve(tl.Sparse(s, real=True), *instance(seed, reading), **options)
    return (
        result.iterations if result.converged else np.inf,
        time.perf_counter() - began,
        result.gap,
    )


def main():
    print(machine(), end="\n\n")
    settings = [(reading, s) for reading in ("real", "complex") for s in PAPERS_CHOICE]
    for symbol, (method, values) in SWEEPS.items():
        rows = [
            [reading, s]
            + [f"{np.median([run(reading, s, method(v), k)[0] for k in SEEDS]):g}" for v in values]
            for reading, s in settings
        ]
        print(table(["iterates", "s", f"{symbol} = {values[0]}", *values[1:]], rows), flush=True)
    rows = []
    for reading, s in settings:
        methods = tl.TLambda(PAPERS_CHOICE[s][0]), tl.RAAR(PAPERS_CHOICE[s][1])
        runs = np.array([[run(reading, s, method, seed) for method in methods] for seed in SEEDS])
        (ours, our_time, our_gap), (theirs, their_time, their_gap) = runs.transpose(1, 2, 0)
        order = np.where(np.isclose(our_gap, their_gap, 1e-6, 0), 0, np.sign(our_gap - their_gap))
        rows.append(
            [reading, s]
            + [f"{np.median(v):g} ({v.min():g} to {v.max():g})" for v in (ours, theirs)]
            + [np.sum(ours < theirs), f"{np.median(our_time / their_time):.2f}"]
            + [" / ".join(str(np.sum(order == sign)) for sign in (-1, 0, 1))]
        )
    header = ["iterates", "s", "T_λ steps", "RAAR steps", "seeds where T_λ takes fewer"]
    print(table([*header, "T_λ's time over RAAR's", "T_λ's gap smaller / equal / larger"], rows))


if __name__ == "__main__":
    main()
