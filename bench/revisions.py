"""Today's benchmarks on the source of any commit, with the installed dependencies."""

import io
import os
import subprocess
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASES = {"0.1.0": "9fed93d", "0.2.0": "bb245df"}


def git(*arguments):
    done = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
    if done.returncode:
        raise SystemExit(f"git {' '.join(arguments)}: {done.stderr.decode().strip()}")
    return done.stdout


def commits(*arguments):
    return git("rev-list", *arguments).decode().split()


def commit_of(name):
    if not git("rev-parse", "--revs-only", f"{name}^{{commit}}").strip():
        raise SystemExit(f"{name} names no commit of this clone; is the clone shallow?")
    return commits("-1", name, "--")[0]


def source_of(commit):
    """The folder that holds this commit's package."""
    folder = ROOT / ".asv" / "sources" / commit
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft = tempfile.mkdtemp(dir=folder.parent)
        zipfile.ZipFile(io.BytesIO(git("archive", "--format=zip", commit, "src"))).extractall(draft)
        os.replace(draft, folder)
    return folder / "src"


def environment(source):
    """For a process that imports the package from `source`."""
    paths = os.pathsep.join(map(str, (source, ROOT)))
    # asv discards the first unless it has the second.
    return os.environ | {"PYTHONPATH": paths, "ASV_PYTHONPATH": paths, "BENCH_SOURCE": str(source)}


def check_source():
    """Refuse to measure another copy of the package than the one that was asked for."""
    import tlambda

    wanted = os.environ.get("BENCH_SOURCE")
    if wanted and not Path(tlambda.__file__).is_relative_to(wanted):
        raise ImportError(f"tlambda came from {tlambda.__file__}, not from {wanted}")
