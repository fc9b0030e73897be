"""Interrupted batches, with real kills of one of 2,000 of the paper's problems."""

import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close

import tlambda as tl
from tlambda._batches import Gathered
from tlambda._files.journal import Journal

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
    monkeypatch.setattr(Journal, "add", None)
    assert command(line)[::2] == (0, "tlambda: resuming with 40 of 40 done\n")
    assert sorted(os.listdir()) == ["M.npy", "b.npy", "x.npz"]


@pytest.fixture
def small(command):
    problem = tl.problems.fourier((41,), 26, 3, batch=32)
    np.save("mask.npy", problem.mask)
    np.save("b.npy", problem.b)
    return problem, "recover --mask mask.npy --data b.npy --real --workers 1 --out x.npz"


def run_with(command, line, after_each_chunk):
    add = Journal.add
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Journal, "add", lambda *chunk: (add(*chunk), after_each_chunk(chunk[1])))
        return command(line)


def interrupt_midway(rows):
    if rows.stop >= 16:
        raise KeyboardInterrupt


def dense(result):
    x = np.zeros((len(result["values"]), 41))
    np.put_along_axis(x, result["indices"], result["values"], axis=1)
    assert (np.diff(result["indices"]) > 0).all()
    return x


def test_settings_by_row_resume_and_count_by_content(command, small):
    problem, line = small
    x = np.where(np.arange(32)[:, None] < 20, problem.x * (problem.x > 0), problem.x)
    x[:20, 0] = 0  # The journal's rows are narrower than the later ones.
    x[20:, [0, 1]] = 1
    np.save("b.npy", [problem.op.forward(row) for row in x])
    np.save("levels.npy", levels := np.linspace(1e-9, 2e-9, 32))
    line += " --sparsity auto"
    assert run_with(command, f"{line} --misfit levels.npy", interrupt_midway)[0] == 130
    np.save("other.npy", 2 * levels)
    for flags, name in [
        ("--misfit other.npy", "misfit"),
        ("--misfit 1e-9", "misfit"),
        ("--noise levels.npy", "noise"),
        ("--misfit levels.npy --inverse", "--inverse"),
    ]:
        code, _, errors = command(f"{line} {flags}")
        assert (code, name in errors.partition("with different")[2]) == (2, True)
    os.rename("levels.npy", "renamed.npy")
    code, _, errors = command(f"{line} --misfit renamed.npy --workers 2")
    assert (code, "resuming with 16 of 32 done" in errors) == (0, True)
    assert_close(dense(tl.load_result("x.npz")), x, 1e-10)


def test_a_reconstruction_resumes(command, small):
    line = small[1].replace("recover", "reconstruct") + " --basis none"
    assert run_with(command, line, interrupt_midway)[0] == 130
    assert "different --weight" in command(f"{line} --weight 0.1")[2]
    assert "resuming with 16 of 32 done" in command(f"{line} --batch-axis first")[2]
    expected = tl.reconstruct_batch(small[0].op, small[0].b).x
    assert_close(tl.load_result("x.npz")["x"], expected, 1e-4)


@pytest.mark.parametrize("replace", [lambda b: 2 * b, lambda b: b[:1]], ids=["other", "shorter"])
def test_an_input_that_is_saved_over_stops_the_batch(command, small, replace):
    problem, line = small
    line += " --sparsity 3"
    code, _, errors = run_with(command, line, lambda rows: np.save("b.npy", replace(problem.b)))
    assert (code, "--data b.npy" in errors, "of the old content" in errors) == (2, True, True)
    assert sorted(os.listdir()) == ["b.npy", "mask.npy", "x.npz.partial"]
    np.save("b.npy", problem.b)
    assert command(line)[::2] == (0, "tlambda: resuming with 2 of 32 done\n")
    assert_close(dense(tl.load_result("x.npz")), problem.x)


def test_a_job_that_saved_nothing_leaves_no_journal(command, small, monkeypatch):
    problem, line = small
    monkeypatch.setattr(
        "tlambda._cli.hints.check_centering", lambda *_: np.save("b.npy", -problem.b)
    )
    code, _, errors = command(f"{line} --sparsity 3")
    assert (code, "saved over" in errors) == (2, True)
    assert sorted(os.listdir()) == ["b.npy", "mask.npy"]


@given(st.lists(st.booleans(), max_size=30), st.integers(1, 8))
def test_just_the_missing_rows_are_pending(done, most_rows):
    gathered = Gathered(len(done))
    for row in np.flatnonzero(done).tolist():
        gathered.keep(range(row, row + 1), {"old": np.ones((1, 1))})
    chunks = gathered.pending(most_rows)
    assert [row for rows in chunks for row in rows] == [i for i, d in enumerate(done) if not d]
    assert all(0 < len(rows) <= most_rows for rows in chunks)
    for rows in chunks:
        gathered.keep(rows, {"old": np.ones((len(rows), 2)), "new": np.ones(len(rows))})
    if chunks:
        assert np.isnan(gathered.columns["new"]).tolist() == done
        assert gathered.columns["old"].tolist() == [[1, not d] for d in done]
