import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from reference import random

import tlambda as tl

ROWS, N = 9, 6
_rng = np.random.default_rng(3)
VECTORS, STARTS = random(_rng, (2, ROWS, N))
SIZES, MATRIX = 0.5 + _rng.random(ROWS), random(_rng, (3, N))
FOURIER = tl.PartialFourier(np.arange(N) < 3)
BOX = tl.Box(-1, 1)

# From what marks an argument as one by row, the two sets.
PAIRS = {
    "sphere": lambda by: (tl.Sphere(by(VECTORS), by(SIZES)), BOX),
    "box": lambda by: (tl.Ball(0, 1), tl.Box(by(-SIZES), upper=by(np.abs(VECTORS)))),
    "half-space": lambda by: (tl.HalfSpace(by(VECTORS), -1.0), tl.Simplex(by(SIZES))),
    "offset": lambda by: (tl.HalfSpace(VECTORS[0], by(-SIZES)), BOX),
    "matrix": lambda by: (BOX, tl.Affine(MATRIX, by(VECTORS[:, :3]))),
    "fourier": lambda by: (tl.Ball(by(SIZES), 3), tl.Affine(FOURIER, by(VECTORS[:, :3] + 0j))),
    "fused": lambda by: (tl.Sparse(by(np.arange(ROWS) % 3)), tl.Affine(MATRIX, by(VECTORS[:, :3]))),
    "support": lambda by: (tl.Support(by(VECTORS > 0)), tl.Sphere(0, 1)),
    "function": lambda by: (np.abs, tl.Sphere(by(VECTORS), 1)),
    "prox": lambda by: (tl.L1(by(SIZES)), tl.Affine(MATRIX, VECTORS[0, :3])),
}


def assert_single_runs(found, pair, starts, **options):
    for row, batched in enumerate(found):
        sets = pair(lambda values, row=row: values[row])
        alone = tl.solve(*sets, None if starts is None else starts[row], **options)
        assert np.array_equal(batched.x, alone.x)
        assert np.array_equal(batched.iterate, alone.iterate)
        for name in ("status", "iterations", "feasible", "change", "gap"):
            np.testing.assert_equal(getattr(batched, name), getattr(alone, name), name)
    assert len(found) == ROWS


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("method", [tl.TLambda("auto"), tl.RRR(0.5)], ids=repr)
def test_rows_have_the_bits_of_single_runs(name, method):
    options = {"method": method, "max_iter": 230}
    found = tl.solve_batch(*PAIRS[name](tl.ByRow), STARTS, workers=2, **options)
    assert_single_runs(found, PAIRS[name], STARTS, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"warmup": 3},
        {"max_iter": 0},
        {"atol": 1e-3, "rtol": 0},
        {"method": tl.TLambda(lambda k: 1 / k)},
        {"callback": lambda solver: solver.iterations == 2},
    ],
)
def test_it_has_the_options_of_solve(options):
    found = tl.solve_batch(*PAIRS["sphere"](tl.ByRow), STARTS, **options)
    assert_single_runs(found, PAIRS["sphere"], STARTS, **options)


def test_histories_progress_and_a_default_start(capsys):
    found = tl.solve_batch(*PAIRS["matrix"](tl.ByRow), history=True, progress=True)
    assert_single_runs(found, PAIRS["matrix"], None)
    assert [len(history.change) for history in found.history] == found.iterations.tolist()
    assert f"{ROWS}/{ROWS}" in capsys.readouterr().err


def dask_client():
    from distributed import Client

    return Client(processes=False, n_workers=1, dashboard_address=None, protocol="inproc://")


@pytest.mark.parametrize(
    "make",
    [ThreadPoolExecutor, lambda: ProcessPoolExecutor(1, get_context("spawn")), dask_client],
)
def test_executors(make):
    with make() as executor:
        found = tl.solve_batch(*PAIRS["matrix"](tl.ByRow), STARTS, executor=executor)
    assert_single_runs(found, PAIRS["matrix"], STARTS)


@pytest.mark.parametrize("workers", [1, 2])
def test_invalid_rows_spare_the_others(workers):
    centres, radii, starts = VECTORS.copy(), SIZES.copy(), STARTS.copy()
    centres[0, 1], radii[4], starts[8, 0] = np.nan, -1, np.inf
    with pytest.warns(UserWarning, match=r"3 of 9 rows \(0, 4, 8\).*center contains NaN"):
        found = tl.solve_batch(
            tl.Sphere(tl.ByRow(centres), tl.ByRow(radii)), BOX, starts, workers=workers
        )
    is_bad = np.arange(ROWS) % 4 == 0
    assert np.array_equal(found.status == tl.Status.INVALID_INPUT, is_bad)
    assert np.isnan(found.x[is_bad]).all()
    assert not found.feasible[is_bad].any()
    clean = tl.solve_batch(*PAIRS["sphere"](tl.ByRow), STARTS)
    assert np.array_equal(found.x[~is_bad], clean.x[~is_bad])


def test_a_python_function_fails_by_row_and_stays_on_one_thread():
    threads = set()

    def fussy(x):
        threads.add(threading.get_ident())
        if x[0] == 1:
            raise KeyError("one")
        return x * np.nan if x[0] == 2 else x.clip(-1, 0)

    with pytest.warns(UserWarning, match="Row 1 raised KeyError"):
        found = tl.solve_batch(BOX, fussy, np.arange(4.0)[:, None])
    assert [str(row.status) for row in found] == [
        "converged",
        "operator_failed",
        "non_finite",
        "converged",
    ]
    assert threads == {threading.get_ident()}


def test_a_row_that_overflows_leaves_nothing_behind():
    starts = STARTS.copy()
    starts[0] = 1.7e308
    sets = tl.Affine(MATRIX, VECTORS[0, :3]), tl.Sparse(3)
    found = tl.solve_batch(*sets, starts, workers=1, max_iter=20)
    assert (found[0].status, found[0].feasible) == (tl.Status.NON_FINITE, False)
    assert np.array_equal(found.x[1:], tl.solve_batch(*sets, STARTS[1:], max_iter=20).x)


def test_a_relaxed_method_on_a_prox_map_warns_once():
    with pytest.warns(UserWarning, match="does not minimise the sum") as caught:
        found = tl.solve_batch(*PAIRS["prox"](tl.ByRow), STARTS)
    assert (len(caught), found.feasible, found.gap) == (1, None, None)


def test_a_subclass_gets_each_row_through_its_constructor():
    class Disc(tl.Ball):
        def __init__(self, radius):
            super().__init__(0, radius / 1000)

    found = tl.solve_batch(Disc(tl.ByRow([1000, 2000])), tl.Box(-99, 99), [[9.0], [9.0]])
    assert np.allclose(found.x, [[1], [2]])


def test_an_empty_batch():
    found = tl.solve_batch(tl.Sphere(tl.ByRow(VECTORS[:0]), 1), BOX, STARTS[:0], progress=True)
    assert (found.x.shape, found.status.shape) == ((0, N), (0,))


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (
            ValueError,
            "outer has 9, x0 has 2",
            lambda: tl.solve_batch(*PAIRS["sphere"](tl.ByRow), STARTS[:2]),
        ),
        (
            ValueError,
            "center has 9 and radius has 2",
            lambda: tl.Ball(tl.ByRow(VECTORS), tl.ByRow([1, 2])),
        ),
        (ValueError, "radius must be in", lambda: tl.Ball(tl.ByRow(VECTORS), -1)),
        (ValueError, "x0 is needed", lambda: tl.solve_batch(BOX, BOX)),
        (
            ValueError,
            "one start a row",
            lambda: tl.solve_batch(BOX, tl.Ball(VECTORS[0], 1), STARTS.T),
        ),
        (ValueError, "need an axis of rows", lambda: tl.ByRow(1.0)),
        (TypeError, "only solve_batch", lambda: tl.solve(*PAIRS["sphere"](tl.ByRow), STARTS[0])),
        (TypeError, "only solve_batch", lambda: tl.Box(tl.ByRow(SIZES), 9).project(1)),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()
