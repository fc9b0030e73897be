"""The working tree, committed or not, against a commit: `make regressions`. Fails if it is worse.

Each version runs the headline set in a process of its own, and the two take turns.
"""

import argparse
import contextlib
import functools
import json
import math
import subprocess
import sys

import numpy as np

from bench.headline import HEADLINES, Judged, attempt
from bench.revisions import ROOT, commit_of, environment, source_of
from bench.timing import sampler, table

SLOWDOWN, TURNS = 0.1, 31
# Of processes, as one can be slow by chance for all its life. Only suspects get the most.
LEAST_PAIRS, MOST_PAIRS = 3, 9


@functools.cache
def _measurer(name):
    headline = HEADLINES[name]
    if isinstance(headline, Judged):
        return lambda: float(headline.build())
    return sampler(headline.build()["ours"])


def serve():
    """Answer each name with its error or one sample of its seconds, as `attempt` returns them."""
    for line in sys.stdin:
        with contextlib.redirect_stdout(sys.stderr):
            outcome = attempt(lambda name=line: _measurer(name.strip())())
        print(json.dumps(outcome), flush=True)


def server(source):
    command = [sys.executable, "-m", "bench.regressions", "--serve"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment(source), **pipes)


def ask(name, *servers):
    for one in servers:
        print(name, file=one.stdin, flush=True)
    lines = [one.stdout.readline() for one in servers]
    if not all(lines):
        raise SystemExit(f"A process died in the benchmark '{name}'.")
    return [json.loads(line) for line in lines]


def change(name, old, new):
    """The new figure over the old: NaN where the old version has none, inf where the new has."""
    before, after = ask(name, old, new)  # Both at once, as this first call compiles.
    for outcome in (before, after):
        if isinstance(outcome, str):
            print(outcome, file=sys.stderr)
    if isinstance(after, str):
        return math.inf
    if isinstance(before, str) or math.isnan(before):
        return math.nan
    if math.isnan(after):
        return math.inf
    if isinstance(HEADLINES[name], Judged):
        return after / before
    times = {old: [], new: []}
    for turn in range(TURNS):
        for one in (old, new) if turn % 2 else (new, old):
            times[one] += ask(name, one)
    # Other programs only ever add time, so the quickest turns are the least disturbed.
    return float(np.quantile(times[new], 0.1) / np.quantile(times[old], 0.1))


def limit(name):
    return 1 + getattr(HEADLINES[name], "tolerance", SLOWDOWN)


def changes(old_source, new_source, names):
    """By name, the change. That of a time is the median of several pairs of processes."""
    found = {name: [] for name in names}
    for pairs in range(1, MOST_PAIRS + 1):
        with server(old_source) as old, server(new_source) as new:
            for name in names:
                found[name].append(change(name, old, new))
        timed = [name for name in names if not isinstance(HEADLINES[name], Judged)]
        names = [name for name in timed if math.isfinite(found[name][-1])]
        if pairs >= LEAST_PAIRS:
            names = [name for name in names if np.median(found[name]) > 1 + SLOWDOWN / 2]
        if not names:
            break
    return {
        name: float(np.median(ratios)) if math.isfinite(ratios[-1]) else ratios[-1]
        for name, ratios in found.items()
    }


def row(name, ratio):
    headline = HEADLINES[name]
    title = headline.subject if isinstance(headline, Judged) else f"{headline.subject}: time"
    if not math.isfinite(ratio):
        return [title, "", "", "**fails**" if ratio > 0 else "skipped"]
    return [title, f"{ratio:.3f}", f"{limit(name):g}", "**worse**" if ratio > limit(name) else "ok"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("against", nargs="?", default="HEAD", help="the commit (HEAD)")
    parser.add_argument("--only", nargs="+", choices=HEADLINES, default=[*HEADLINES])
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve()
        return
    commit = commit_of(options.against)
    found = changes(source_of(commit), ROOT / "src", options.only)
    header = ["less is better", f"working tree ÷ {commit[:7]}", "limit", ""]
    print(table(header, [row(*item) for item in found.items()]))
    if worse := [name for name, ratio in found.items() if ratio > limit(name)]:
        raise SystemExit(f"Worse than {commit[:7]}: {' '.join(worse)}")


if __name__ == "__main__":
    main()
