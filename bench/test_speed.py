"""The cases under pytest-benchmark: `make bench`. Times are reported here, never judged."""

import itertools
import math

from bench import cases
from bench.suite import full


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        runs = [
            (name, values)
            for name, (*_, parameters) in cases.CASES.items()
            for values in itertools.product(*parameters.values())
        ]
        metafunc.parametrize("case", runs, ids=["-".join(map(str, (n, *v))) for n, v in runs])
    if "figure" in metafunc.fixturenames:
        runs = [
            (suite, name, values)
            for suite in vars(full).values()
            if isinstance(suite, type)
            for name in vars(suite)
            if name.startswith(("track_", "peakmem_"))
            for values in itertools.product(*suite.params)
        ]
        metafunc.parametrize("figure", runs, ids=["-".join(map(str, (n, *v))) for _, n, v in runs])


def test_case(benchmark, case):
    name, values = case
    _, build, parameters = cases.CASES[name]
    # One table for each size, so that every time stands beside its FFT pair.
    size = dict(zip(parameters, values, strict=True)).get("size")
    benchmark.group = f"{size}×{size}" if size else name
    call = build(*values)
    call()
    outcome = benchmark(call)
    if name in ("recover", "batch", "small_batch", "dense"):
        assert outcome.feasible is True or outcome.feasible.all()


def test_figure(figure):
    suite, name, values = figure
    value = getattr(suite(), name)(*values)
    assert name.startswith("peakmem_") or 0 <= value < math.inf
