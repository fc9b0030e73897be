"""The phase command on measured patterns: `python -m bench.phase_measured DATA [--plots FOLDER]`.

DATA holds proxtoolbox/ and nadia/; see docs/development.md.
"""

import argparse
import contextlib
import io
import json
from pathlib import Path

from bench.timing import table
from tlambda._cli import main as command


def runs(data):
    stem = data / "proxtoolbox" / "CDI_data_processor"
    prox = ["--magnitudes", f"{stem}_rt_data.mat", "--nonneg"]
    nadia = ["--intensities", str(data / "nadia" / "planar_data.tif"), "--recenter"]
    return {
        "ProxToolbox, its support": [*prox, "--support", f"{stem}_S.mat"],
        "ProxToolbox, no support": prox,
        "NADIA, middle 256², no support": [*nadia, "--crop", "256"],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--plots", type=Path, metavar="FOLDER")
    options, rows = parser.parse_args(), []
    for name, flags in runs(options.data).items():
        plot = ["--plot", str(options.plots / f"{name}.png"), "--force"] if options.plots else []
        output = io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(io.StringIO()):
            code = command(["phase", *flags, *plot, "--starts", "4", "--json"])
        summary = json.loads(output.getvalue())
        if "residual" not in summary:
            parser.error(summary["error"])
        rows.append([name, *(f"{summary[key]:.3f}" for key in ("residual", "agreement")), code])
    print(table(["pattern, 4 starts", "residual", "agreement", "exit code"], rows))


if __name__ == "__main__":
    main()
