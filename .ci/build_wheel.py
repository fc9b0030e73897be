"""Builds a wheel that carries the compiled kernels, and FFTW's plans for the usual sizes."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tlambda._compiling import ahead, levels, signatures

ROOT = Path(__file__).resolve().parents[1]
# Nearly every x86 processor since 2015 has the first. With AVX-512 the second is far faster.
USUAL_LEVELS = ("x86-64-v3", "x86-64-v4")
# Measuring these plans takes longer than all else in a short process.
PLANNING = """
import tlambda as tl
for size in (64, 128, 256, 512):
    for dtype in ("float64", "float32", "complex128", "complex64"):
        p = tl.problems.paper(size=size, dtype=dtype, batch=8)
        s = round(340 * (size / 256) ** 2)
        tl.recover(p.op, p.b[0], s)
        tl.recover_batch(p.op, p.b, s)
        tl.solve(tl.Sparse(s), tl.Affine(p.op, p.b[0]), max_iter=2)
"""


def main() -> None:
    names = [level.name for level in levels.known()]
    usual = [name for name in names if name in USUAL_LEVELS] or names
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cpus", nargs="*", metavar="LEVEL", help=f"({' '.join(usual)})")
    parser.add_argument("--out", default=ROOT / "dist", metavar="FOLDER")
    options = parser.parse_args()
    if unknown := [cpu for cpu in options.cpus if cpu not in names]:
        parser.error(f"no level is called {unknown[0]}; choose from {', '.join(names)}")
    with tempfile.TemporaryDirectory() as shipped:
        chosen = [levels.named(cpu) for cpu in options.cpus or usual]
        for level in chosen:
            cache = ahead.precompile(cpu=level.name)
            for line in signatures.listed():
                shutil.copy(cache / ahead.entry_of(line, level), shipped)
        if set(chosen) & set(levels.runnable()):
            run("-c", PLANNING, TLAMBDA_CACHE_DIR=shipped)
        run(
            *("-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", options.out, ROOT),
            HATCH_BUILD_HOOK_ENABLE_CUSTOM="true",
            TLAMBDA_SHIPPED_KERNELS=shipped,
        )
    print(max(Path(options.out).glob("tlambda-*.whl"), key=os.path.getmtime))


def run(*arguments: str | Path, **variables: str) -> None:
    subprocess.run([sys.executable, *arguments], env=os.environ | variables, check=True)


if __name__ == "__main__":
    main()
