"""Batches whose results go from the journal to their file a chunk at a time."""

import contextlib
import os
import shutil
import signal
import sys
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.io import loadmat, savemat

import tlambda as tl
from tlambda._cli import stacks
from tlambda._files.journal import Journal
from tlambda._files.results import save_result

SHAPE = (64, 64)
LINES = {
    "phase": "phase --magnitudes rows.npy --support mask.npy --max-iter 2",
    "reconstruct": "reconstruct --mask mask.npy --data rows.npy --max-iter 2",
}


def save_rows(rng, count):
    np.save("mask.npy", mask := np.indices(SHAPE).max(axis=0) < 20)
    np.save("rows.npy", rng.random((count, *SHAPE)) * mask)


@pytest.mark.parametrize(("name", "out"), [("phase", "x.h5"), ("reconstruct", "x.npz")])
def test_memory_does_not_follow_the_rows(command, rng, monkeypatch, name, out):
    monkeypatch.setattr(stacks, "_ENTRIES_A_READ", 1)
    monkeypatch.setattr("tlambda._cli.outputs._ROWS_A_CHUNK", 1)
    peaks = []
    for count in (2, 10, 100):  # The first run loads the kernels.
        save_rows(rng, count)
        tracemalloc.start() if count > 2 else None
        command(f"{LINES[name]} --workers 1 --force --out {out}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    x = tl.load_result(out)["x"]
    assert x.shape == (100, *SHAPE)
    assert peaks[2] - peaks[1] < x.nbytes / 10


@pytest.fixture
def column(tmp_path, rng):
    """Its chunks came out of order, and one of them lacks it."""
    x, journal = rng.random((7, 50, 40)) * (1 + 1j), Journal(None, {})
    x[3] = np.nan
    for first, stop in ((4, 7), (0, 3)):
        journal.add(range(first, stop), {"x": x[first:stop]})
    journal.add(range(3, 4), {"status": np.ones(1)})
    yield journal.columns()["x"], x
    journal.close()


@pytest.mark.parametrize("name", ["x.npz", "x.h5", "x.mat"])
def test_a_saved_column_is_written_in_order(tmp_path, column, name):
    save_result(tmp_path / name, {"x": column[0], "n": 2}, {}, replace=False)
    np.testing.assert_array_equal(tl.load_result(tmp_path / name)["x"], column[1], strict=True)
    np.testing.assert_array_equal(column[0].take(np.array([6, 0, 3])), column[1][[6, 0, 3]])


@given(
    arrays(st.sampled_from(["f8", "f4", "c16", "c8", "?"]), array_shapes(min_dims=2, max_dims=4))
)
def test_a_mat_file_in_slabs_is_what_scipy_writes(tmp_path, monkeypatch, x):
    monkeypatch.setattr("tlambda._files.matlab_writer._SLAB_BYTES", 16)
    with contextlib.closing(Journal(None, {})) as journal:
        for row in range(len(x)):
            journal.add(range(row, row + 1), {"x": x[row : row + 1]})
        save_result(tmp_path / "ours.mat", journal.columns(), {}, replace=True)
    savemat(tmp_path / "theirs.mat", {"x": x})
    ours, theirs = (loadmat(tmp_path / name)["x"] for name in ("ours.mat", "theirs.mat"))
    assert (ours.shape, ours.dtype, ours.tobytes()) == (
        theirs.shape,
        theirs.dtype,
        theirs.tobytes(),
    )


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX limits")
@pytest.mark.parametrize("name", ["x.npz", "x.h5", "x.mat", "x.cfl"])
@pytest.mark.parametrize("room", [10, 3000, 100_000])
def test_a_full_disk_names_the_file_and_leaves_nothing(tmp_path, column, name, room):
    import resource

    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN  # So a write fails instead.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=r"cannot write .*x\.\w+: File too large"):
            save_result(
                tmp_path / name, {"x": column[0]}, {}, replace=False, bart_sizes=(50, 40, 1)
            )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("name", LINES)
def test_the_disk_check_counts_the_journal(command, rng, monkeypatch, name):
    save_rows(rng, 10)
    free = SimpleNamespace(free=1.5 * 10 * 64 * 64 * 16)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: free)
    code, _, errors = command(f"{LINES[name]} --out x.npz")
    assert (code, "cannot write x.npz" in errors, "its journal" in errors) == (2, True, True)


@pytest.mark.parametrize("name", LINES)
def test_a_batch_is_drawn_without_a_result_file(command, rng, name):
    save_rows(rng, 3)
    command(f"{LINES[name]} --plot x.png")
    assert sorted(os.listdir()) == ["mask.npy", "rows.npy", "x.png"]
