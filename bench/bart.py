"""`bart pics` as a peer, on files. Its times are those that it reports, without starting it."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

IS_INSTALLED = shutil.which("bart") is not None
PENALTIES = {"wavelets": "W", "total variation": "T"}


def _write(stem, array):
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel(order="F").tofile(stem.with_suffix(".cfl"))


def pics(data, maps, weight, *, points=None, steps=100, penalty="wavelets", threads=1):
    """The image and the seconds. `data` is coils × centred k-space, or coils × `points`."""
    files = {
        "data": np.moveaxis(data, 0, -1)[:, :, None] if points is None else data.T[None, :, None]
    }
    files["maps"] = np.moveaxis(maps, 0, -1)[:, :, None]
    options = ["-S", "-i", str(steps), "-R", f"{PENALTIES[penalty]}:3:0:{weight}"]
    if points is not None:
        files["points"] = np.pad(points.T, ((0, 1), (0, 0)))[:, :, None]
        options += ["-e", "-t", "points"]  # Without -e, its step is too long for spokes.
    with tempfile.TemporaryDirectory() as folder:
        for name, array in files.items():
            _write(Path(folder, name), array)
        command = ["bart", "pics", *options, "data", "maps", "x"]
        env = {**os.environ, "OMP_NUM_THREADS": str(threads)}
        run = subprocess.run(
            command, cwd=folder, env=env, check=True, capture_output=True, text=True
        )
        x = np.fromfile(Path(folder, "x.cfl"), np.complex64).reshape(maps.shape[1:], order="F")
    return x, float(re.search(r"Total Time: ([\d.]+)", run.stdout + run.stderr)[1])
