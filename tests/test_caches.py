"""Each test runs fresh processes, as caches only matter between them."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np, tlambda as tl
from tlambda._operators.fftw import pyfftw
measured, plan = [], pyfftw.FFTW
def counting(*arguments, **options):
    measured.append(("FFTW_MEASURE",) in arguments[4:])
    return plan(*arguments, **options)
pyfftw.FFTW = counting
x = np.random.default_rng(0).random((24, 24))
op = tl.PartialFourier(x > 0.5, real=True)
assert np.allclose(op.forward(x), np.fft.fft2(x)[x > 0.5])
from tlambda.kernels._spectrum import read_samples
print(sum(read_samples.stats.cache_hits.values()), int(any(measured)))
"""
COLD, WARM = "0 1", "1 0"


def start(folder, script=SCRIPT, **changes):
    environment = {**os.environ, "TLAMBDA_CACHE_DIR": str(folder), **changes}
    return subprocess.Popen(
        [sys.executable, "-W", "error", "-c", script],
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    )


def finish(process):
    output = process.communicate(timeout=300)[0]
    assert process.returncode == 0
    return output.strip()


def test_concurrent_writers_leave_a_cache_that_is_used(tmp_path):
    for process in [start(tmp_path) for _ in range(3)]:
        finish(process)
    assert finish(start(tmp_path)) == WARM


@pytest.mark.parametrize(
    "damage",
    [lambda raw: raw[:100], lambda raw: raw[:99] + bytes(len(raw) - 99)],
    ids=["cut", "zeroed"],
)
def test_a_damaged_cache_is_rebuilt(tmp_path, damage):
    assert finish(start(tmp_path)) == COLD
    for path in tmp_path.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert finish(start(tmp_path)) == COLD
    assert finish(start(tmp_path)) == WARM


def test_nowhere_to_write(tmp_path):
    (tmp_path / "file").touch()
    assert finish(start(tmp_path / "file" / "cache")) == COLD
    unset = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"), "")
    assert finish(start("", HOME=str(tmp_path / "absent"), **unset)) == COLD
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_importing_the_package_is_light(tmp_path):
    script = "import sys, tlambda; print(*{'numpy', 'numba', 'scipy', 'pyfftw'} & set(sys.modules))"
    assert finish(start(tmp_path, script)) == ""


def test_a_users_cached_loop_hits_its_cache(tmp_path):
    (tmp_path / "own.py").write_text("""
import numba, numpy as np
from tlambda.kernels import scratch_size, top_s
@numba.njit(cache=True)
def keep_one(v):
    return top_s(v, 1, np.empty(scratch_size(1), np.int64), np.empty(scratch_size(1)))
v = np.array([1.0, -3, 2])
print(keep_one(v), v.sum(), sum(keep_one.stats.cache_hits.values()))
""")
    runs = [finish(start(tmp_path, "import own", PYTHONPATH=str(tmp_path))) for _ in range(2)]
    assert runs == ["1 -3.0 0", "1 -3.0 1"]
