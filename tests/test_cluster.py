"""Dask clusters, on this machine, that gain and lose their parts during a batch."""

import logging
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from reference import assert_close

import tlambda as tl
from tlambda import _executors

PROBLEM = tl.problems.gaussian(30, 70, 3, batch=40)


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(_executors, "_SECONDS_BETWEEN_COUNTS", 0.02)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **options) as cluster:
        yield cluster
        cluster.scheduler_comm.timeout = 0.5  # Closing calls the scheduler, even a lost one.


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_batch_waits_for_workers_and_says_so(cluster):
    def waits():
        return sum("waiting" in str(warning.message) for warning in seen)

    class Rows:
        shape, dtype = PROBLEM.b.shape, PROBLEM.b.dtype

        def __len__(self):
            return len(PROBLEM.b)

        def __getitem__(self, rows):
            if waits() == 1:  # The first worker has just finished a chunk.
                cluster.scale(0)
                until(lambda: not cluster.scheduler.workers)
                time.sleep(0.03)
            return PROBLEM.b[rows]

    with warnings.catch_warnings(record=True) as seen, ThreadPoolExecutor(1) as caller:
        warnings.simplefilter("always")
        with Client(cluster, set_as_default=False) as client:
            batch = caller.submit(tl.recover_batch, PROBLEM.op, Rows(), 3, executor=client)
            for droughts in (1, 2):
                until(lambda: waits() == droughts)  # noqa: B023
                cluster.scale(1)
            assert_close(batch.result(120).x, PROBLEM.x)
    assert waits() == 2


ALL_RUNNING = threading.Barrier(5)


def meet():
    return ALL_RUNNING.wait(30)


def test_workers_that_join_are_kept_busy(cluster):
    cluster.scale(1)
    with Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(1)
        joining = threading.Timer(0.2, cluster.scale, [5])
        joining.start()
        finished = list(_executors.on_executor(client, meet, lambda task: (), range(5), workers=1))
    assert sorted(place for _, place in finished) == [0, 1, 2, 3, 4]


def test_a_lost_scheduler_takes_one_line(cluster, command, monkeypatch):
    np.savez("a.npz", M=PROBLEM.matrix, b=PROBLEM.b)
    logged, handler = [], logging.Handler(logging.WARNING)
    handler.emit = logged.append
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [handler])

    def drop_connections():
        until(lambda: cluster.scheduler.tasks)
        cluster.scheduler.loop.add_callback(cluster.scheduler.close)

    threading.Thread(target=drop_connections).start()
    line = "recover --matrix a.npz:M --data a.npz:b --sparsity 3 --out x.npz --scheduler"
    code, _, errors = command(f"{line} {(address := cluster.scheduler_address)}")
    assert (code, logged) == (1, [])
    assert [line for line in errors.splitlines() if "waiting" not in line] == [
        f"tlambda: error: --scheduler {address}: the connection to the Dask scheduler is lost"
    ]
    assert [path.name for path in Path().iterdir()] == ["a.npz"]


def test_a_stack_of_patterns_on_a_scheduler(cluster, command):
    pattern = tl.problems.diffraction(32)
    np.savez("a.npz", b=[k * pattern.magnitudes for k in (1, 0, 3)], support=pattern.support)
    line = "phase --magnitudes a.npz:b --support a.npz:support --nonneg --max-iter 20 --out"
    assert command(f"{line} here.npz")[0] == 3
    cluster.scale(1)
    assert command(f"{line} there.npz --scheduler {cluster.scheduler_address}")[0] == 3
    assert any(entry.key.startswith("_call") for entry in cluster.scheduler.transition_log)
    here, there = (tl.load_result(name)["x"] for name in ("here.npz", "there.npz"))
    assert_close(there[::2], here[::2], 1e-4)
