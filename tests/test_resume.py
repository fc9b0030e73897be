"""Real kills of a batch of 2,000 of the paper's problems."""

import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from reference import assert_close

import tlambda as tl

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and limits")
TOTAL = 2000


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder, problem = tmp_path_factory.mktemp("job"), tl.problems.paper(batch=20)
    np.save(folder / "mask.npy", problem.mask)
    rows = np.lib.format.open_memmap(folder / "b.npy", "w+", complex, (TOTAL, problem.b.shape[1]))
    for row in range(TOTAL):
        rows[row] = problem.b[row % 20] * (1 + row)
    rows.flush()
    yield folder, problem
    (folder / "b.npy").unlink()


def launch(job, out, flags="--sparsity 340", file_limit=None):
    def prepare():
        import resource

        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if file_limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))

    line = f"-m tlambda recover --mask mask.npy --data b.npy --real {flags} --out"
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *line.split(), out], cwd=job[0], preexec_fn=prepare, **pipes
    )


def finish(process):
    errors = process.communicate(timeout=300)[1]
    assert "Traceback" not in errors
    resumed = re.search(r"resuming with (\d+)", errors)
    return process.returncode, int(resumed[1]) if resumed else 0, errors


def wait_for_growth(process, journal, size):
    deadline = time.monotonic() + 300
    while not journal.exists() or journal.stat().st_size < size:
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.002)


def assert_whole(job, out):
    result, signals = tl.load_result(out), job[1].x.reshape(20, -1)
    assert result["feasible"].all()
    expected = signals[np.arange(TOTAL)[:, None] % 20, result["indices"]]
    assert (np.count_nonzero(expected, axis=1) == 328).all()
    assert_close(result["values"] / np.arange(1, TOTAL + 1)[:, None], expected)
    assert os.listdir(out.parent) == [out.name]


def test_kills_lose_nothing_that_was_saved(job, tmp_path):
    out, journal = tmp_path / "x.npz", tmp_path / "x.npz.partial"
    process = launch(job, out)
    wait_for_growth(process, journal, 2e6)
    process.send_signal(signal.SIGSTOP)
    assert "in use by another run" in finish(launch(job, out))[2]
    process.kill()
    assert finish(process)[0] == -signal.SIGKILL
    assert not out.exists()

    code, _, errors = finish(launch(job, out, "--sparsity 341 --force"))
    assert (code, "different --sparsity" in errors) == (2, True)

    process = launch(job, out, "--sparsity 340 --workers 1")
    wait_for_growth(process, journal, 6e6)
    process.send_signal(signal.SIGINT)
    code, resumed, errors = finish(process)
    assert code == 130
    assert resumed >= 300  # 2 MB hold 360 rows, of which the last chunk may not have been whole.
    saved = int(re.search(r"(\d+) of 2000 problems are saved", errors)[1])

    code, resumed, _ = finish(launch(job, out))
    assert code == 0
    assert 1000 <= saved <= resumed < TOTAL
    assert_whole(job, out)


def test_a_full_disk(job, tmp_path):
    out = tmp_path / "x.h5"
    code, _, errors = finish(launch(job, out, file_limit=3_000_000))
    assert (code, "cannot write" in errors, "same command to resume" in errors) == (1, True, True)
    code, resumed, _ = finish(launch(job, out))
    assert code == 0
    assert resumed >= 400
    assert_whole(job, out)


def test_resuming_redoes_nothing_and_refuses_other_data(command, monkeypatch):
    problem = tl.problems.gaussian(30, 70, 3, batch=40)
    np.save("M.npy", problem.matrix)
    np.save("b.npy", problem.b)
    line = "recover --matrix M.npy --data b.npy --sparsity 3 --out x.npz"
    with monkeypatch.context() as patch:  # Die after the result is written, before tidying up.
        patch.setattr(
            "pathlib.Path.unlink", lambda path, missing_ok=False: missing_ok and os.unlink(path)
        )
        assert command(line)[0] == 0
    np.save("b.npy", 2 * problem.b)
    assert "different data" in command(f"{line} --force")[2]
    np.save("b.npy", problem.b)
    monkeypatch.setattr("tlambda._recovery.chunks.ChunkSolver.__call__", None)
    assert command(line)[::2] == (0, "tlambda: resuming with 40 of 40 done\n")
    assert sorted(os.listdir()) == ["M.npy", "b.npy", "x.npz"]
