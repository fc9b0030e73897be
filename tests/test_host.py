"""The program around the package: its BLAS, its planners, its limits and its operators."""

import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pyfftw
import pylops
import pytest
import threadpoolctl
from reference import assert_close, random
from scipy.sparse.linalg import LinearOperator

import tlambda as tl
from tlambda import _blas, _machine
from tlambda._blas import one_blas_thread
from tlambda._operators import fftw


def on_a_thread(function):
    results = []
    thread = threading.Thread(target=lambda: results.append(function()))
    thread.start()
    thread.join()
    return results[0]


def blas_threads():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set by the test's own thread, which thereby controls OpenBLAS."""
    problem = tl.problems.gaussian(30, 80, 3, batch=64)
    tl.recover_batch(problem.op, problem.b, 3)  # Loads every BLAS.
    with threadpoolctl.threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS cannot be set to two threads")
        yield problem


def test_blas_is_limited_on_any_thread_and_restored(two_blas_threads):
    def inside():
        with one_blas_thread():
            return blas_threads()

    assert (inside(), on_a_thread(inside), blas_threads()) == ({1}, {1}, {2})
    for _ in range(10):
        tl.recover_batch(two_blas_threads.op, two_blas_threads.b, 3, workers=2)
        assert blas_threads() == {2}
    with threadpoolctl.threadpool_limits(1, "blas"):  # The caller is still in control.
        assert blas_threads() == {1}


class FakeBlas:
    def __init__(self, filepath, state):
        self.filepath, self.state = filepath, state

    def get_num_threads(self):
        return getattr(self.state, "count", 8)

    def set_num_threads(self, count):
        self.state.count = count


def test_limits_for_the_process_and_for_one_thread(monkeypatch):
    loaded = [FakeBlas("shared", SimpleNamespace()), FakeBlas("local", threading.local())]
    controller = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=loaded))
    monkeypatch.setattr(threadpoolctl, "ThreadpoolController", lambda: controller)
    limit, entered, left, seen = _blas._BlasLimit(), threading.Event(), threading.Event(), []

    def counts():
        return [library.get_num_threads() for library in loaded]

    def second():  # Comes after the first, and outstays it.
        with limit():
            entered.set()
            left.wait()
            seen.append(counts())
        seen.append(counts())

    thread = threading.Thread(target=second)
    with limit():
        with limit():
            thread.start()
            entered.wait()
        seen.append(counts())
    seen.append(counts())
    left.set()
    thread.join()
    assert seen == [[1, 1], [1, 8], [1, 1], [8, 8]]

    loaded.append(FakeBlas("late", SimpleNamespace()))
    monkeypatch.setitem(sys.modules, "a_module_with_its_own_blas", os)
    with limit():
        assert counts() == [1, 1, 1]
    assert counts() == [8, 8, 8]


GIB = 1 << 30
CGROUPS = {
    "slurm": (
        "0::/slurm/job 7/step",
        ["/ {}/tree rw shared:4 - cgroup2 cgroup2 rw"],
        {
            "tree/slurm/cpu.max": "800000 100000",
            "tree/slurm/job 7/cpu.max": "250000 100000",
            "tree/slurm/job 7/memory.max": GIB,
            "tree/slurm/job 7/step/cpu.max": "max 100000",
            "tree/slurm/job 7/step/memory.max": "max",
            "tree/slurm/other/cpu.max": "100000 100000",
        },
    ),
    "container": (
        "4:memory:/docker/a/task\n2:cpu,cpuacct:/docker/a\n0::/",
        [
            "/docker/a {}/cpu rw - cgroup cgroup rw,cpu,cpuacct",
            r"/docker/a {}/the\040memory rw - cgroup cgroup rw,memory",
        ],
        {
            "cpu/cpu.cfs_quota_us": 150000,
            "cpu/cpu.cfs_period_us": 50000,
            "the memory/memory.limit_in_bytes": 2 * GIB,
            "the memory/task/memory.limit_in_bytes": GIB,
        },
    ),
    "unlimited": (
        "1:cpu:/",
        ["/ {}/cpu rw - cgroup cgroup rw,cpu"],
        {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000},
    ),
}


@pytest.mark.parametrize("name", CGROUPS)
def test_workers_and_memory_follow_control_groups(tmp_path, monkeypatch, name):
    groups, mounts, files = CGROUPS[name]
    mountinfo = "\n".join(f"30 20 0:9 {mount.format(tmp_path)}" for mount in mounts)
    for path, text in {**files, "cgroup": groups, "mountinfo": mountinfo}.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    monkeypatch.setattr(_machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(_machine, "_cpu_quota", _machine._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    limited = name != "unlimited"
    assert _machine.worker_count(None) == (3 if limited else 64)
    assert (_machine.memory_limit() == GIB) == limited
    assert _machine.worker_count(5) == 5


def test_wisdom_waits_for_a_planner_that_is_not_ours():
    buffer, saved = pyfftw.ones_aligned(1155, np.complex64), pyfftw.export_wisdom()
    pyfftw.forget_wisdom()
    thread = threading.Thread(target=pyfftw.FFTW, args=(buffer, buffer))
    thread.start()
    while buffer[0] == 1 and thread.is_alive():  # Measuring overwrites it.
        time.sleep(1e-4)
    during = fftw._between_planners(pyfftw.export_wisdom)
    thread.join()
    assert sorted(during[1].split()) == sorted(pyfftw.export_wisdom()[1].split())
    assert len(during[1].splitlines()) > 2
    pyfftw.import_wisdom(saved)


@pytest.mark.parametrize(
    ("shape", "runs", "effort"),
    [
        ((1, 30_000), 0, "FFTW_ESTIMATE"),
        ((1, 1 << 15), 0, "FFTW_ESTIMATE"),
        ((16, 1800), 0, "FFTW_ESTIMATE"),
        ((1, 30_000), 10**6, "FFTW_MEASURE"),
        ((1, 512), 0, "FFTW_MEASURE"),
        ((1, 300, 180), 0, "FFTW_MEASURE"),
        ((1, 2048, 1024), 0, "FFTW_MEASURE"),
        ((1, 30, 30, 15), 0, "FFTW_MEASURE"),
    ],
)
def test_plans_are_measured_only_where_that_pays(monkeypatch, shape, runs, effort):
    monkeypatch.setattr(fftw.pyfftw, "FFTW", lambda *arguments, threads: arguments[4][0])
    monkeypatch.setattr(fftw, "Plan", str)
    buffer = np.broadcast_to(0j, shape)
    assert fftw.plan(buffer, buffer, tuple(range(1, len(shape))), False, runs) == effort


def test_operators_that_share_a_buffer_may_run_on_threads():
    problem, buffer = tl.problems.gaussian(20, 40, 2, batch=6), np.empty(40)

    def matvec(x):
        buffer[:] = x
        time.sleep(1e-5)  # Lets another thread in.
        return problem.matrix @ buffer

    ops = [LinearOperator((20, 40), matvec, problem.matrix.T.dot, dtype=float) for _ in range(6)]
    assert_close(tl.recover_batch(ops, problem.b, 2, workers=3).x, problem.x, 1e-9)


def real_linear_operators():
    rng, FFT = np.random.default_rng(0), pylops.signalprocessing.FFT
    first, second = random(rng, (2, 24, 33), complex)
    kept = np.sort(rng.choice(33, 16, replace=False))
    times = np.sort(rng.choice(64, 30, replace=False))
    waves = np.exp(2j * np.pi * np.outer(np.arange(64), kept) / 64)
    half = FFT(64, real=True, dtype="float64")
    return {
        "to reals": (pylops.Restriction(64, times) @ half.H, 1j),
        "from reals": (pylops.Restriction(33, kept, dtype="complex128") @ half, 1),
        "refuses complex": (
            LinearOperator(
                (16, 64), lambda x: np.fft.rfft(x)[kept], lambda b: (waves @ b).real, dtype=complex
            ),
            1,
        ),
        "conjugates": (
            LinearOperator(
                (24, 33),
                lambda x: first @ x + second @ x.conj(),
                lambda b: first.conj().T @ b + second.T @ b.conj(),
                dtype=complex,
            ),
            1j,
        ),
    }


@pytest.mark.parametrize("name", real_linear_operators())
def test_operators_that_are_linear_only_over_the_reals(rng, name):
    op, unit = real_linear_operators()[name]
    x = np.zeros(op.shape[1], type(unit * 1.0))
    x[[3, 11, 20]] = 1 + unit, -3 * unit, 0.5
    b = op @ x
    result = tl.recover(op, b, 3)
    assert result.feasible
    assert_close(result.x, x, 1e-9)
    assert_close(tl.recover_batch(op, [b, -b], 3).x, [x, -x], 1e-9)

    basis = np.concatenate([np.eye(x.size), unit * np.eye(x.size)][: 1 + np.iscomplexobj(x)])
    columns = np.array([op @ vector for vector in basis], complex).view(float).T
    least = np.linalg.pinv(columns, 1e-10) @ b.astype(complex).view(float) @ basis
    assert_close(tl.Affine(op, b).project(np.zeros(x.size)), least, 1e-9)


def test_everything_runs_without_the_compiler():
    script = os.path.join(os.path.dirname(__file__), "uncompiled.py")
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    subprocess.run([sys.executable, "-W", "error", script], env=environment, check=True)
