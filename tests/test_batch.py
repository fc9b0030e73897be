import multiprocessing
import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from reference import DTYPES, assert_close, tolerance
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_info

import tlambda as tl
from tlambda.problems import fourier, gaussian, paper


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["fourier", "gram", "products"])
def test_a_row_gets_what_recover_gives_whatever_the_workers(dtype, kind):
    options = {"batch": 10 if kind == "products" else 75, "dtype": dtype, "noise": 0.01}
    make = (
        (lambda: fourier((12, 20), 80, 5, **options))
        if kind == "fourier"
        else (lambda: gaussian(60, 200, 5, **options))
    )
    problem, apart = make(), make()
    singles = [tl.recover(apart.op, b, 5) for b in problem.b]
    for workers in (1, 3):
        batch = tl.recover_batch(problem.op, problem.b, 5, workers=workers)
        assert batch.values.dtype == dtype
        assert batch.converged.all()
        assert_close(batch.x, np.array([single.x for single in singles]), tolerance(dtype))
        assert_close(batch.residual, [single.residual for single in singles], 10 * tolerance(dtype))
        assert_close(batch.gap, [single.gap for single in singles], 10 * tolerance(dtype))


def test_the_sparse_form(capsys):
    problem = fourier((8, 66), 150, 4, batch=5)
    problem.x[2] = problem.b[2] = 0
    batch = tl.recover_batch(problem.op, problem.b, 9, progress=True)
    assert batch.indices.shape == batch.values.shape == (5, 9)
    assert (np.diff(batch.indices) > 0).all()
    assert_close(batch.x, problem.x)
    assert batch.to_sparse().nnz == 16
    assert np.array_equal(batch.to_sparse().toarray(), batch.x.reshape(5, -1))
    assert "5/5" in capsys.readouterr().err
    assert tl.recover_batch(problem.op, problem.b[:0], 9).x.shape == (0, 8, 66)
    assert tl.recover_batch(problem.op, problem.b[:0], 9).indices.shape == (0, 9)
    assert tl.recover_batch(problem.op, problem.b, 9, max_iter=10**30).feasible.all()
    assert not tl.recover_batch(problem.op, problem.b, 0).x.any()


def test_bad_rows_get_their_own_status_and_one_warning():
    problem = gaussian(40, 100, 3, batch=200)
    problem.b[3, 0], problem.b[150, 5] = np.nan, np.inf
    with pytest.warns(UserWarning, match=r"2 of 200 rows \(3, 150\)") as caught:
        batch = tl.recover_batch(problem.op, problem.b, 3)
    assert len(caught) == 1
    bad = batch.status == tl.Status.INVALID_INPUT
    assert np.flatnonzero(bad).tolist() == np.flatnonzero(~batch.feasible).tolist() == [3, 150]
    assert_close(batch.x[~bad], problem.x[~bad])


@pytest.mark.parametrize("kept", [0, 1 << 20])
@pytest.mark.parametrize("kind", ["fourier", "matrix", "products"])
def test_only_a_bad_row_has_no_gap(monkeypatch, kind, kept):
    monkeypatch.setattr("tlambda._recovery.batch._MOST_BYTES_KEPT", kept)
    make, sizes = (fourier, ((6, 8), 20)) if kind == "fourier" else (gaussian, (20, 48))
    problem = make(*sizes, 3, noise=0.05, batch=3)
    op = aslinearoperator(problem.matrix) if kind == "products" else problem.op
    expected = tl.recover_batch(op, problem.b, 3).gap
    problem.b[1, 0] = np.nan
    with pytest.warns(UserWarning, match="1 of 3 rows"):
        gaps = tl.recover_batch(op, problem.b, 3, workers=1).gap
    assert np.isnan(gaps[1])
    assert_close(gaps[::2], expected[::2], 1e-8)


def test_one_operator_for_each_row():
    problems = [fourier(100, 40, 3), gaussian(30, 100, 3), fourier(100, 35, 3, dtype=complex)]
    ops = [problems[0].op, problems[1].matrix, problems[2].op]
    batch = tl.recover_batch(ops, [problem.b for problem in problems], 4)
    assert_close(batch.x, np.array([problem.x for problem in problems]))


def peak_memory(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_memory_map_is_streamed_and_nothing_dense_is_built(tmp_path):
    problem = paper(size=128)
    np.save(tmp_path / "b.npy", np.tile(problem.b, (1500, 1)).astype(">c16"))
    b = np.load(tmp_path / "b.npy", mmap_mode="r")
    tl.recover_batch(problem.op, b[:40], 85, workers=2)
    batch, peak = peak_memory(lambda: tl.recover_batch(problem.op, b, 85, workers=2))
    assert batch.feasible.all()
    assert peak < b.nbytes / 2.5


def test_many_operators_leave_no_tables_behind():
    problems = [paper(seed, size=128) for seed in range(100)]
    arguments = [p.op for p in problems], [p.b for p in problems], 85
    tl.recover_batch(arguments[0][:2], arguments[1][:2], 85)
    batch, peak = peak_memory(lambda: tl.recover_batch(*arguments, workers=1))
    assert batch.feasible.all()
    assert peak < 30 * problems[0].x.nbytes


def test_one_operator_shared_by_the_callers_threads():
    before = [library["num_threads"] for library in threadpool_info()]
    for problem in (paper(size=64, batch=24), gaussian(100, 300, 8, batch=24)):

        def work(b, op=problem.op):
            iterated = tl.solve(tl.Sparse(22), tl.Affine(op, b)).x
            return iterated, tl.recover(op, b, 22).x, tl.recover_batch(op, [b, b], 22).x[1]

        with ThreadPoolExecutor(6) as pool:
            for answers, x in zip(pool.map(work, problem.b), problem.x, strict=True):
                assert_close(np.array(answers), np.array([x] * 3), 1e-9)
    assert [library["num_threads"] for library in threadpool_info()][: len(before)] == before


INHERITED = paper(size=64, batch=8)


def error_in_child():
    return INHERITED.error(tl.recover_batch(INHERITED.op, INHERITED.b, 22, workers=2).x)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_after_a_fork():
    assert error_in_child() < 1e-12
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(error_in_child).get(120) < 1e-12


class Counting(ProcessPoolExecutor):
    def __init__(self):
        super().__init__(2, multiprocessing.get_context("spawn"))
        self.futures, self.with_operator, self.most_in_flight = [], 0, 0

    def submit(self, function, token, payload, *arguments):
        self.with_operator += payload is not None
        self.futures.append(super().submit(function, token, payload, *arguments))
        self.most_in_flight = max(self.most_in_flight, sum(not f.done() for f in self.futures))
        return self.futures[-1]


def test_spawned_processes_get_the_operator_only_until_they_have_it():
    problem = paper(size=256)
    with Counting() as pool:
        batch = tl.recover_batch(problem.op, np.tile(problem.b, (400, 1)), 340, executor=pool)
    assert batch.feasible.all()
    assert_close(batch.to_sparse()[[399]].toarray().reshape(256, 256), problem.x)
    assert pool.most_in_flight <= 4
    assert pool.with_operator <= 6 < 25 <= len(pool.futures)


def test_a_thread_pool_as_the_executor():
    with ThreadPoolExecutor(2) as pool:
        assert_close(tl.recover_batch(INHERITED.op, INHERITED.b, 22, executor=pool).x, INHERITED.x)


class KillsAWorkerMidway:
    """Rows of data which, when the middle ones are read, kill a worker."""

    def __init__(self, b, pid):
        self.b, self.pid, self.shape, self.dtype = b, pid, b.shape, b.dtype

    def __len__(self):
        return len(self.b)

    def __getitem__(self, rows):
        if self.pid and rows.start >= len(self.b) // 2:
            os.kill(self.pid, signal.SIGKILL)
            self.pid = None
        return self.b[rows]


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGKILL")
def test_a_dask_cluster_that_loses_a_worker(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    problem = paper(size=128, batch=600)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        rows = KillsAWorkerMidway(problem.b, min(client.run(os.getpid).values()))
        batch = tl.recover_batch(problem.op, rows, 85, executor=client)
        assert rows.pid is None
        assert_close(batch.x, problem.x)

        monkeypatch.chdir(tmp_path)
        np.savez("scan.npz", mask=problem.mask, b=problem.b[:20])
        line = "recover --mask scan.npz:mask --data scan.npz:b --real --sparsity 85 --out x.npz"
        line = f"-m tlambda {line} --scheduler {cluster.scheduler_address}"
        subprocess.run([sys.executable, *line.split()], check=True)  # There it has no other client.
        assert_close(tl.load_result("x.npz")["values"], batch.values[:20])
