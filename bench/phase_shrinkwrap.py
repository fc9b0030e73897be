"""Default shrinkwrap behind a beamstop: `python -m bench.phase_shrinkwrap [--objects 40]`."""

import argparse

import numpy as np

import tlambda as tl
from bench.phase_objects import case, cloud
from bench.timing import table

VOLUME = {"shape": (32, 32, 32), "beamstop": 1.5}
# The name, how the objects are made, and which share of them is run.
ROWS = [
    ("real", {}, 1),
    ("real, no support given", {}, 1),
    ("real, 37 pixels hidden", {"beamstop": 3.2}, 1),
    ("real, 3% noise", {"noise": 0.03}, 1),
    ("complex", {"strained": True}, 1),
    ("complex, 3% noise", {"strained": True, "noise": 0.03}, 1),
    ("real, 32³", VOLUME, 0.25),
    ("complex, 32³", {"strained": True, **VOLUME}, 0.25),
    ("real, without edges", {"kind": cloud}, 0.5),
]
FIRST_SEED = 1000  # The defaults were chosen on lower ones.


def row(name, making, count):
    found = []
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        made = case(seed, **making)
        support = made.loose
        if "no support" in name:
            support = tl.Support(tl.autocorrelation_support(made.measured), nonneg=True)
        result = tl.retrieve_phase(made.measured, support, shrinkwrap=True, starts=4, seed=seed)
        # Only an edge ties an object to the pixels.
        error = made.error(result.x, subpixel=True) if "kind" in making else made.error(result.x)
        found.append((error, result.error, result.agreement))
    errors, misfits, agreements = np.transpose(found)
    wrong, agreed = errors > 0.05, agreements >= 0.98
    return [
        name,
        f"{np.sum(~wrong)}/{count}",
        f"{np.median(errors):.1g}",
        np.sum(wrong & (misfits < 1e-3)),
        f"{errors[agreed].max(initial=0):.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--objects", type=int, default=40)
    count = parser.parse_args().objects
    header = ["objects", "within 5%", "median true error", "wrong, with `error` below 1e-3"]
    rows = [row(name, making, max(1, round(share * count))) for name, making, share in ROWS]
    print(table([*header, "worst where starts agree"], rows))


if __name__ == "__main__":
    main()
