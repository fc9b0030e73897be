import gc
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from kernel_list import calls_only_listed_kernels, pytest_configure  # noqa: F401

# Compiling makes millions of objects, and the usual collections would take a tenth of the run.
gc.set_threshold(100_000)

# No deadline: the first example of a test may compile a kernel.
settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("TLAMBDA_TEST_EXAMPLES", 60)),
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")

# Resolved now, as tests change the working folder.
OUTSIDE_DATA = (folder := os.environ.get("TLAMBDA_TEST_DATA")) and Path(folder).resolve()


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def outside_data():
    """Other people's files; see docs/development.md."""
    if not OUTSIDE_DATA:
        pytest.skip("TLAMBDA_TEST_DATA is not set")
    return OUTSIDE_DATA


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder; returns the exit code, stdout and stderr."""
    from tlambda._cli import main

    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
