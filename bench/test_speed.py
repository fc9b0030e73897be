"""The cases under pytest-benchmark: `make bench`. Times are reported here, never judged."""

import itertools
import math

import tlambda as tl
from bench import cases, peers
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


def test_the_peers_solve_what_they_are_timed_on():
    sampled, dense = tl.problems.paper(size=32), tl.problems.gaussian(40, 100, 5)
    for problem, system in (
        (sampled, peers.fourier_system(sampled)),
        (dense, peers.matrix_system(dense)),
    ):
        for x in (
            peers.last(peers.numpy_tlambda(system, 6), 200),
            peers.last(peers.normalised_iht(system, 6), 200),
            peers.last(peers.pyproximal_dr(system, 6, 0.1, 1.0), 800),
            peers.basis_pursuit(system, 1e-9),
        ):
            assert problem.error(x.reshape(problem.x.shape)) < 1e-6
    assert dense.error(peers.omp_with_gram(dense.matrix, 5)(dense.b)) < 1e-10
