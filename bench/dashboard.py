"""Measure several commits with asv, and publish the page: `make dashboard`."""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from asv.config import Config
from asv.results import iter_results

from bench import page
from bench.revisions import RELEASES, ROOT, commit_of, commits, environment, source_of

HEADLINE_NAMES = r"^(Speed|Peers|Errors)\."


def chosen_commits(count):
    """The releases and HEAD, and up to `count` in all from the source's changes, evenly spaced."""
    ends = [*map(commit_of, RELEASES.values()), commit_of("HEAD")]
    changes = commits("--first-parent", "--reverse", f"{ends[0]}..HEAD", "--", "src")[:-1]
    places = np.linspace(0, len(changes), max(0, count - len(ends)) + 2, dtype=int)[1:-1]
    return list(dict.fromkeys(ends + [changes[place] for place in places if changes]))


def asv(*arguments, **options):
    return subprocess.run([sys.executable, "-m", "asv", *arguments], cwd=ROOT, **options).returncode


def compile_kernels(commit):
    """A small run fills the cache. What fails in it is reported when it is measured."""
    small = environment(source_of(commit)) | {"TLAMBDA_BENCH_SMALL": "1"}
    subprocess.run([sys.executable, "-m", "bench.headline"], env=small, capture_output=True)


def measure(commit, names):
    """Run what this commit has no result for yet, and say whether all of it succeeded."""
    # Without an environment of its own, asv looks up earlier results for the branch's commit.
    conf = json.loads((ROOT / "asv.conf.json").read_text()) | {"branches": [commit]}
    places = {key: str(ROOT / conf[key]) for key in conf if key == "repo" or key.endswith("_dir")}
    (config := ROOT / ".asv" / "run.json").write_text(json.dumps(conf | places))
    flags = ["--config", config, "--set-commit-hash", commit, "--bench", names]
    flags += ["--no-pull", "--skip-existing-successful", "--show-stderr"]
    if sys.platform == "linux":  # Saves each benchmark a second of imports.
        flags += ["--launch-method", "forkserver"]
    return asv("run", *flags, env=environment(source_of(commit))) == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revisions", nargs="*", help="commits to measure, instead of the default")
    parser.add_argument("--commits", type=int, default=4, help="how many by default (4)")
    parser.add_argument("--full", action="store_true", help="every case at every size, too")
    parser.add_argument("--bench", metavar="REGEX", help="only the benchmarks whose names match")
    options = parser.parse_args()
    chosen = [*map(commit_of, options.revisions)] or chosen_commits(options.commits)
    names = options.bench or ("." if options.full else HEADLINE_NAMES)

    os.chdir(ROOT)
    conf = Config.load("asv.conf.json")
    os.makedirs(conf.results_dir, exist_ok=True)
    known = {result.commit_hash for result in iter_results(conf.results_dir)}
    new = [commit for commit in dict.fromkeys(chosen) if commit not in known]
    print(f"Compiling the kernels of {len(new)} new commits.", flush=True)
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        list(pool.map(compile_kernels, new))

    asv("machine", "--yes", check=True, stdout=subprocess.DEVNULL)
    failed = [commit[:8] for commit in chosen if not measure(commit, names)]
    asv("publish", "--no-pull", check=True, stdout=subprocess.DEVNULL)
    page.finish(ROOT / conf.html_dir, commit_of("HEAD"))
    print(f"See the page with: {os.path.relpath(sys.executable)} -m asv preview")
    if failed:
        raise SystemExit(f"Benchmarks failed on {', '.join(failed)}; the page leaves those out.")


if __name__ == "__main__":
    main()
