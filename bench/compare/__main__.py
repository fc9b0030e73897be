"""tlambda beside the fastest peers at each job, on one thread: `make compare`."""

import argparse
import logging
import warnings
from importlib.metadata import version
from pathlib import Path

import spams  # noqa: F401 (its thread pools must be loaded to be limited)
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from bench.compare import automatic, coding, exact, hard, images, noisy, phase
from bench.timing import machine

JOBS = {
    "exact": exact,
    "patches": coding,
    "recovery": hard,
    "noise": noisy,
    "images": images,
    "phase_retrieval": phase,
    "automatic": automatic,
}
PEERS = ("scipy", "spams-bin", "scikit-learn", "sigpy", "spgl1", "pyproximal")


def report(job, folder):
    """The job's Markdown; its plot goes to `folder`."""
    figure = Figure((10, 4), layout="constrained")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        text = JOBS[job].run(figure)
    for axes in figure.axes:
        axes.set_axisbelow(True)
        axes.grid(alpha=0.3)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{job}.png", dpi=100)
    return f"## {JOBS[job].__doc__}\n\n{text}\nPlot: {folder / job}.png\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)} (all)")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the plots (results)")
    options = parser.parse_args()
    if unknown := [job for job in options.jobs if job not in JOBS]:
        parser.error(f"no job is called {unknown[0]}; choose from {', '.join(JOBS)}")
    logging.disable(logging.WARNING)  # spgl1 logs every damped line search.
    print(machine(), *(f"{name} {version(name)}" for name in PEERS), sep=", ", end="\n\n")
    for job in options.jobs or JOBS:
        print(report(job, options.out), flush=True)


if __name__ == "__main__":
    main()
