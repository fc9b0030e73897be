import ctypes
import pickle
import shutil
import subprocess

import numba
import numpy as np
import pytest
import reference
import scipy
from reference import assert_close, random

import tlambda as tl


@numba.njit
def onto_sphere(x, out, centre, radius):
    offset = x - centre
    if radius < 0:
        raise ValueError("a negative radius")
    out[...] = centre + radius / np.sqrt(np.sum(offset * offset)) * offset


def test_it_takes_the_steps_of_the_formula(rng):
    centre, x = random(rng, (2, 3, 4))
    own = pickle.loads(pickle.dumps(tl.CompiledSet(onto_sphere, centre, 2.0)))
    found = tl.solve(own, tl.Box(0, 1), x, max_iter=6, rtol=0)
    formulas = (
        lambda x: centre + 2 * (x - centre) / np.linalg.norm(x - centre),
        lambda x: x.clip(0, 1),
    )
    assert_close(own.project(x), formulas[0](x))
    for _ in range(6):
        x, a = reference.step("TLambda", 0.45, *formulas, x)
    assert_close(found.iterate, x)
    assert_close(found.x, a)


def test_its_exception_reaches_the_caller_and_spares_other_rows(rng):
    centre, starts = np.zeros((3, 4)), random(rng, (3, 3, 4))
    with pytest.raises(ValueError, match="a negative radius"):
        tl.solve(tl.CompiledSet(onto_sphere, centre, -1.0), tl.Box(0, 1), starts[0])
    own = tl.CompiledSet(onto_sphere, centre, tl.ByRow([1.0, -1.0, 2.0]))
    with pytest.warns(
        UserWarning, match=r"rows \(1\) have status OPERATOR_FAILED.*negative radius"
    ):
        found = tl.solve_batch(own, tl.Box(0, 1), starts, workers=1)
    assert found.status.tolist() == [0, tl.Status.OPERATOR_FAILED, 0]
    assert found.feasible.tolist() == [True, False, True]
    assert np.isnan(found.x[1]).all()
    assert_close(np.linalg.norm(found.x[::2], axis=(1, 2)), [1, 2])


def test_many_failing_rows_leave_no_row_unsolved(rng):
    fails = np.arange(400) % 8 == 0
    own = tl.CompiledSet(onto_sphere, np.zeros((3, 4)), tl.ByRow(np.where(fails, -1.0, 1.0)))
    with pytest.warns(UserWarning, match="50 of 400 rows"):
        found = tl.solve_batch(own, tl.Box(0, 1), rng.random((400, 3, 4)), workers=1)
    assert np.array_equal(found.converged, ~fails)
    assert np.array_equal(found.feasible, ~fails)


def test_a_function_may_overwrite_x_and_must_write_out():
    @numba.njit
    def careless(x, out, writes):
        for i in range(x.size):
            x[i] = max(x[i], 1.0)
            if writes:
                out[i] = x[i]

    x0, ball = np.array([0.0, 3.0]), tl.Ball(0, 2)
    expected = tl.solve(ball, tl.Box(1, np.inf), x0, max_iter=3).iterate
    assert_close(tl.solve(ball, tl.CompiledSet(careless, True), x0, max_iter=3).iterate, expected)
    silent = tl.solve(ball, tl.CompiledSet(careless, False), x0)
    assert (silent.status, silent.feasible) == (tl.Status.NON_FINITE, False)
    assert "every entry of out" in silent.status.message


WRONG_C = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("must be compiled", (lambda x, out: None,)),
        ("4 in all, but", (numba.njit(lambda x, out: None), 1, 2)),
        ("return nothing", (numba.njit(lambda x, out: 1.0),)),
        ("does not compile for", (numba.njit(lambda x, out: x.nothing),)),
        (r"parameters\[1\] must hold numbers", (onto_sphere, 0.0, "wide")),
        (r"signature double \(double\)", (WRONG_C,)),
    ],
)
def test_a_wrong_function_is_refused_before_the_run(message, arguments):
    with pytest.raises(TypeError, match=message):
        tl.solve(tl.CompiledSet(*arguments), tl.Box(0, 1), np.zeros(2))


SOURCE = """
#include <stdint.h>
int at_least(const double *x, double *out, intptr_t n, void *data) {
    double floor = *(double *)data;
    for (intptr_t i = 0; i < n; i++) out[i] = x[i] < floor ? floor : x[i];
    return floor > 100;
}
"""


def test_a_c_function(tmp_path, rng):
    if (compiler := shutil.which("cc")) is None:
        pytest.skip("there is no C compiler")
    (tmp_path / "set.c").write_text(SOURCE)
    subprocess.run(
        [compiler, "-shared", "-fPIC", "-o", "set.so", "set.c"], cwd=tmp_path, check=True
    )
    function, doubles = ctypes.CDLL(tmp_path / "set.so").at_least, ctypes.POINTER(ctypes.c_double)
    with pytest.raises(TypeError, match="no argtypes"):
        tl.CompiledSet(function, 0.5)
    function.argtypes = [doubles, doubles, ctypes.c_ssize_t, ctypes.c_void_p]
    half, x0, ball = ctypes.c_double(0.5), random(rng, (2, 3)), tl.Ball(0, 2)
    with_data = scipy.LowLevelCallable(function, ctypes.c_void_p(ctypes.addressof(half)))
    expected = tl.solve(tl.Box(0.5, np.inf), ball, x0)
    for own in (tl.CompiledSet(function, 0.5), tl.CompiledSet(with_data)):
        found = tl.solve(own, ball, x0)
        assert found.feasible
        assert np.array_equal(found.x, expected.x)
        assert own.project(np.float32([0, 1])).tolist() == [0.5, 1]
    rows = tl.solve_batch(tl.CompiledSet(function, tl.ByRow([0.1, 0.3])), ball, np.zeros((2, 1)))
    assert_close(rows.x, [[0.1], [0.3]])
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(own)
    with pytest.raises(RuntimeError, match="did not return 0"):
        tl.solve(tl.CompiledSet(function, 101.0), ball, x0)
