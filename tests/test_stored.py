"""Files that earlier releases wrote. They are never regenerated; a new format adds new ones."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close
from release import STORED, behaviour

import tlambda as tl

RELEASES = [path.name for path in STORED.iterdir() if path.is_dir()]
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


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_of_every_public_class_behave_as_they_did(release):
    classes = set()
    for payload, expected in pickle.loads((STORED / release / "objects.pickle").read_bytes()):
        item = pickle.loads(payload)
        classes.add(type(item).__name__)
        assert type(item).__name__ in repr(item)
        for copy in (pickle.loads(pickle.dumps(item)), item):
            seen = behaviour(copy)
            for name, value in expected.items():
                message = f"{type(item).__name__}.{name}"
                np.testing.assert_allclose(seen[name], value, 1e-9, 1e-12, err_msg=message)
    listed = json.loads((STORED / release / "surface.json").read_text())
    last_parts = {name.rpartition(".")[2] for name in listed if "Status." not in name}
    assert classes == {name for name in last_parts if name[0].isupper()}


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("suffix", ["mat", "h5"])
def test_results_of_phase_retrieval(release, suffix):
    result = tl.load_result(STORED / release / f"phase.{suffix}")
    with np.load(STORED / release / "phase.npz") as expected:
        for name in json.loads(expected["layout"].item()):
            np.testing.assert_array_equal(result[name], expected[name], strict=True)


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["fourier", "text", "phase"])
def test_journals_resume(command, release, name):
    shutil.copytree(STORED / release, ".", dirs_exist_ok=True)
    earlier = tl.load_result(f"{name}.npz")  # As if the run had died just after writing it.
    line = f"{json.loads(Path('batches.json').read_text())[name]} --out {name}.npz"
    code, _, errors = command(line)
    assert (code, "resuming with 1 of 3 done" in errors) == (0, True)
    result = tl.load_result(f"{name}.npz")
    assert earlier.keys() <= result.keys()
    assert not Path(f"{name}.npz.partial").exists()
    if name == "phase":  # The first row is the journal's; the others may come out as twins.
        np.testing.assert_array_equal(result["x"][0], earlier["x"][0])
        assert result["residual"].max() < 0.05
    else:
        np.testing.assert_array_equal(result["indices"], earlier["indices"])
        assert_close(result["values"], earlier["values"], 1e-5)
