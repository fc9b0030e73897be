"""Files that earlier releases wrote. They are never regenerated; a new format adds new ones."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close

import tlambda as tl

STORED = Path(__file__).parent / "stored"
X = np.array([0, 2.0, 0, 0, 0, -1, 0, 0])  # The rows of b in inputs.npz measure X, 2X and 3X.


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_results_of_version_1(suffix):
    single, batch = (tl.load_result(STORED / f"{name}-1.{suffix}") for name in ("single", "batch"))
    assert_close(single["x"], X)
    assert (single["status"], single["feasible"], single["settings"]["sparsity"]) == (0, True, 2)
    assert (batch["indices"].tolist(), batch["signal_shape"].tolist()) == ([[1, 5]] * 3, [8])
    assert_close(batch["values"], np.outer([1, 2, 3], [2, -1]))


def test_a_journal_of_version_1_resumes(command):
    shutil.copy(STORED / "inputs.npz", ".")
    shutil.copy(STORED / "journal-1.partial", "x.npz.partial")
    line = "recover --mask inputs.npz:mask --data inputs.npz:b --real --sparsity 2 --out x.npz"
    assert command(line)[::2] == (0, "tlambda: resuming with 1 of 3 done\n")
    assert_close(tl.load_result("x.npz")["values"], np.outer([1, 2, 3], [2, -1]))


def test_pickles_of_version_1():
    solver, result, op, box = pickle.loads((STORED / "objects-1.pickle").read_bytes())
    assert solver.iterations == 3
    assert_close(solver.run().x, X, 1e-10)
    assert_close([result.x, result.iterate, op.forward(X)], [X] * 3)
    assert box.project(X).max() == 1
