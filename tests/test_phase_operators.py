"""Magnitudes entry by entry and through operators: the sets, `retrieve_phase` and the command."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random, tolerance
from scipy.io import savemat
from scipy.sparse.linalg import aslinearoperator
from strategies import dtypes, seeds, shapes

import tlambda as tl
from bench.bead import Bead
from tlambda._phase import operator_models

norm = np.linalg.norm


def error(x, truth):
    return norm(x * np.sign(np.vdot(x, truth)) - truth) / norm(truth)


def gaussian(rng, m, n, dtype=complex):
    matrix, x = random(rng, (m, n), dtype), random(rng, n, dtype)
    return matrix, x, abs(matrix @ x)


def coded(rng, shape=(4, 8, 10), **options):
    op, x = (
        tl.MaskedFourier(random(rng, shape, complex), **options),
        random(rng, shape[1:], complex),
    )
    return op, x, abs(op.forward(x))


@given(seeds, shapes, dtypes, st.sampled_from([0, 1, -1]))
def test_entries_keep_their_phases_at_any_scale(rng, shape, dtype, extreme):
    scale = float(np.finfo(dtype).max) ** (0.8 * extreme)
    x, b, known = random(rng, shape, dtype), rng.random(shape), rng.random(shape) < 0.8
    x.flat[0], known.flat[0] = 0, True
    wanted = np.where(known, b * np.where(x == 0, 1, np.sign(x)), x)
    moduli = pickle.loads(
        pickle.dumps(tl.Magnitude(np.where(known, b * scale, np.nan), known=known))
    )
    found = moduli.project(x * scale)
    assert found.dtype == dtype
    assert_close(found / scale, wanted, tolerance(dtype))


def test_magnitudes_broadcast_and_nan_shows():
    assert tl.Magnitude(2).project([[-3.0, 0, 1]]).tolist() == [[-2, 2, 2]]
    assert_close(tl.Magnitude([5, 10]).project(np.full((2, 2), 3 + 4j)), [[3 + 4j, 6 + 8j]] * 2)
    for x0 in ([1.0], [1j]):
        lost = tl.solve(tl.Magnitude(1), lambda x: x * np.nan, x0)
        assert lost.status == tl.Status.NON_FINITE


@pytest.mark.parametrize("shape", [(8,), (6, 4), (4, 6, 2), (5, 7)])
def test_a_spectrum_of_rounding_noise_still_gets_its_magnitudes(rng, shape):
    sizes = abs(np.fft.fftn(random(rng, shape)))
    wave = np.cos(2 * np.pi * np.arange(shape[-1]) / shape[-1] + 0.3) * np.ones(shape)
    assert_close(abs(np.fft.fftn(tl.FourierMagnitude(sizes, real=True).project(wave))), sizes)


def test_the_projection_through_orthogonal_rows(rng):
    rows, x, b = np.linalg.qr(random(rng, (9, 4), complex))[0].T, random(rng, 9), rng.random(4)
    wanted = x + rows.conj().T @ (b / 3 * np.sign(rows @ x) - rows @ x)
    assert_close(tl.Magnitude(b, op=3 * rows).project(x), wanted)
    op = tl.PartialFourier(np.arange(9) % 2, centered=True, inverse=True, centered_signal=True)
    matrix = np.transpose([op.forward(unit) for unit in np.eye(9)])
    assert_close(tl.Magnitude(b, op=op).project(x), tl.Magnitude(b, op=matrix).project(x))


def test_no_projection_is_claimed_where_none_is_known(rng):
    matrix, x, b = gaussian(rng, 12, 3)
    measured = tl.Magnitude(b, op=matrix)
    assert measured(1j * x)
    assert not measured(x + 1e-6)
    with pytest.raises(ValueError, match="Give this set to retrieve_phase"):
        tl.solve(tl.Sparse(2), measured)


@given(seeds, st.sampled_from([(2, 7), (3, 2, 33), (2, 2, 3, 2)]), st.booleans())
def test_the_range_of_masks_is_that_of_their_matrix(rng, shape, inverse):
    masks, y = random(rng, shape, complex), random(rng, shape, complex)
    masks[..., 0] = 0
    op = tl.MaskedFourier(masks, inverse=inverse)
    matrix = op.to_scipy() @ np.eye(masks[0].size)
    assert_close(
        tl.Range(op).project(y).ravel(), matrix @ np.linalg.pinv(matrix, 1e-10) @ y.ravel()
    )


@pytest.mark.parametrize("nonneg", [False, True])
def test_steps_through_masks_follow_the_formula(rng, nonneg):
    op, x0, b = coded(rng, inverse=True, norm="ortho")
    masks, support, b = op._masks, rng.random(x0.shape) < 0.6, b + rng.random(b.shape)
    z = np.fft.ifft2(masks * x0, norm="ortho")
    for _ in range(3):
        y = b * np.sign(z)
        u = (masks.conj() * np.fft.fft2(1.6 * y - 0.6 * z, norm="ortho")).sum(0)
        u = support * (np.maximum(u.real, 0) if nonneg else u) / (abs(masks) ** 2).sum(0)
        z = np.fft.ifft2(masks * u, norm="ortho") - 0.6 * (y - z)
    sets = tl.Magnitude(b, op=op), tl.Support(support, nonneg=nonneg)
    result = tl.retrieve_phase(*sets, x0=x0, method=tl.TLambda(0.6), max_iter=3)
    assert_close(op.forward(result.iterate), tl.Range(op).project(z))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [complex, float, np.complex64])
def test_any_form_of_matrix(rng, form, dtype):
    matrix, x, b = gaussian(rng, 80, 16, dtype)
    result = tl.retrieve_phase(tl.Magnitude(b, op=form(matrix)), seed=0)
    assert (result.status, result.feasible, result.x.dtype) == (tl.Status.CONVERGED, True, dtype)
    assert error(result.x, x) < 100 * tolerance(dtype)


@pytest.mark.parametrize("constraint", [None, tl.Sparse(6)])
def test_an_operator_too_large_to_store(rng, monkeypatch, constraint):
    monkeypatch.setattr(operator_models, "_MOST_CELLS_STORED", 0)
    matrix, x, b = gaussian(rng, 40, 6)
    result = tl.retrieve_phase(tl.Magnitude(b, op=aslinearoperator(matrix)), constraint, seed=0)
    assert error(result.x, x) < 1e-8


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize("outer", ["constraint", "magnitudes"])
def test_coded_diffraction_with_gaps_in_any_units(rng, scale, outer):
    op, x, b = coded(rng, (6, 8, 10))
    known = rng.random(b.shape) < 0.9
    measured = tl.Magnitude(np.where(known, scale * b, np.nan), op=op, known=known)
    result = tl.retrieve_phase(measured, seed=0, outer=outer)
    assert result.feasible
    assert error(result.x / scale, x) < 1e-9


def test_noisy_starts_agree_up_to_a_phase_whatever_the_workers(rng):
    matrix, x, b = gaussian(rng, 120, 24)
    b, seen = abs(b + 0.02 * b.mean() * random(rng, 120)), []
    measured, options = tl.Magnitude(b, op=matrix), {"starts": 3, "seed": 0, "max_iter": 300}
    result = tl.retrieve_phase(measured, workers=3, **options)
    watched = tl.retrieve_phase(measured, workers=1, callback=seen.append, **options)
    assert np.array_equal(result.average, watched.average)
    assert (len(seen), seen[-1].x.shape) == (result.start_iterations.sum(), x.shape)
    assert result.agreement > 0.999
    assert error(result.average, x) < 0.04
    assert result.error == pytest.approx(norm(abs(matrix @ result.x) - b) / norm(b))
    assert result.error < norm(abs(matrix @ x) - b) / norm(b)
    assert result.feasible is False


def test_magnitudes_that_nothing_has_are_no_success(rng):
    measured = tl.Magnitude(rng.random(60), op=random(rng, (60, 10), complex))
    result = tl.retrieve_phase(measured, seed=0)
    assert (result.converged, result.feasible) == (False, False)


def test_a_real_matrix_cannot_tell_the_conjugate(rng):
    matrix, x = random(rng, (80, 8)), random(rng, 8, complex)
    measured = tl.Magnitude(abs(matrix @ x), op=matrix + 0j)
    assert tl.retrieve_phase(measured, starts=6, seed=0).agreement == pytest.approx(1)


class UnitModulus:
    def __init__(self, mask):
        self.mask = mask

    def project(self, x):
        return self.mask * np.exp(1j * np.angle(x))


def test_constraints_make_up_for_few_measurements(rng):
    matrix, x = random(rng, (56, 64), complex), np.zeros(64, complex)
    x[:5] = np.sign(random(rng, 5, complex))
    measured = tl.Magnitude(abs(matrix @ x), op=matrix)
    for constraint in (tl.Sparse(5), tl.Support(x != 0), UnitModulus(x != 0)):
        result = tl.retrieve_phase(measured, constraint, seed=0, starts=2)
        assert result.status == tl.Status.CONVERGED
        assert error(result.x, x) < 1e-8
    real = tl.Magnitude(abs(matrix @ abs(x)), op=tl.Matrix(matrix, real=True))
    assert_close(tl.retrieve_phase(real, tl.Box(0, 1), seed=0).x, abs(x), 1e-8)


def test_a_pattern_takes_a_callers_own_set(rng):
    mask = np.zeros((32, 32), bool)
    mask[:8, :10] = np.tri(8, 10, 2)
    x = mask * np.exp(1j * rng.random(mask.shape))
    measured = tl.FourierMagnitude(abs(np.fft.fft2(x)))
    result = tl.retrieve_phase(measured, UnitModulus(mask), seed=0, starts=2)
    assert_close(tl.align(result.x, x), x, 1e-6)


def test_fourier_samples_are_a_pattern(rng):
    made = tl.problems.diffraction(32, seed=1)
    op = tl.PartialFourier(rng.random((32, 32)) < 0.95, real=True, centered=True)
    sets = tl.Magnitude(abs(op.forward(made.x)), op=op), tl.Support(made.support, nonneg=True)
    assert_close(tl.align(tl.retrieve_phase(*sets, starts=2, seed=0).x, made.x), made.x, 1e-4)


def test_too_few_measurements_are_a_failure(rng):
    matrix, _, b = gaussian(rng, 100, 20)
    op, _, planes = coded(rng, (2, 16))
    repeated = np.hstack([matrix[:, :19], matrix[:, :1]])
    cases = [
        (tl.Magnitude(b[:40], op=matrix[:40]), None),
        (tl.Magnitude(b[:10], op=matrix[:10]), None),
        (tl.Magnitude(b[:20], op=matrix[:20].real), None),
        (tl.Magnitude(b, op=matrix, known=np.arange(100) < 35), None),
        (tl.Magnitude(b[:30], op=matrix[:30]), tl.Ball(0, 100)),
        (tl.Magnitude(b[:20], op=matrix[:20]), tl.Sparse(12)),
        (tl.Magnitude(abs(repeated.sum(1)), op=repeated), None),
        (tl.Magnitude(planes, op=op), None),
        (
            tl.Magnitude(
                [*planes, *2 * planes], op=tl.MaskedFourier([*op._masks, *2j * op._masks])
            ),
            None,
        ),
        (tl.Magnitude(np.tile(b[:30], 3), op=np.tile(matrix[:30], (3, 1))), None),
    ]
    for sets in cases:
        result = tl.retrieve_phase(*sets, seed=0, max_iter=300)
        assert (result.status, result.converged) == (tl.Status.UNDERDETERMINED, False), sets


def test_enough_measurements_that_leave_something_open_are_a_failure(rng):
    matrix, x, _ = gaussian(rng, 80, 16)
    everywhere, known = tl.Support(np.ones(16)), np.arange(80) >= 8
    halves = np.kron(np.eye(2), np.ones((40, 8)))
    cases = [
        (matrix[:, :8] @ matrix[:8], x, everywhere, None),
        (matrix[:, :8] @ matrix[:8], x, tl.Ball(0, 100), None),
        (matrix * (np.arange(16) > 0), x, everywhere, None),
        (np.where(known[:, None] & (np.arange(16) < 4), 0, matrix), x, None, known),
        (matrix * halves, x, None, None),
        (matrix.real * halves, x.real, None, None),
        (tl.MaskedFourier(matrix[:10] * halves[35:45]), x, None, None),
    ]
    for k, (op, signal, constraint, mask) in enumerate(cases):
        b = abs(op @ signal if isinstance(op, np.ndarray) else op.forward(signal))
        result = tl.retrieve_phase(tl.Magnitude(b, op=op, known=mask), constraint, seed=0)
        assert result.status == tl.Status.UNDERDETERMINED, k


def test_unequal_columns_on_a_support(rng):
    (matrix, x, _), sizes, mask = gaussian(rng, 80, 16), np.logspace(-2, 2, 16), np.arange(16) != 3
    measured = tl.Magnitude(abs(matrix @ (x * mask)), op=matrix * sizes)
    result = tl.retrieve_phase(measured, tl.Support(mask), seed=0)
    assert (result.status, error(result.x * sizes, x * mask) < 1e-8) == (tl.Status.CONVERGED, True)


@pytest.mark.parametrize(("dtype", "power"), [("c8", 25), ("c8", -25), ("c16", 170), ("c16", -170)])
def test_the_units_of_the_operator_do_not_matter(rng, dtype, power):
    entries, x = (random(rng, (6, 16), complex) * 10.0**power).astype(dtype), random(rng, 16, dtype)
    for op, signal in ((tl.MaskedFourier(entries), x), (tl.Matrix(entries.reshape(-1, 4)), x[:4])):
        result = tl.retrieve_phase(tl.Magnitude(abs(op.forward(signal)), op=op), starts=2, seed=0)
        assert error(result.average, signal) < 1e-3
        assert result.agreement == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("goal needs a Fourier pattern", {"goal": 0.9, "constraint": tl.Sparse(1)}),
        ("shrinkwrap needs a Fourier pattern", {"shrinkwrap": True}),
        ("x0 has shape", {"x0": np.ones(4)}),
        ("shapes of the sets disagree", {"constraint": tl.Support(np.ones(4))}),
        ("constraint must be a set", {"constraint": abs}),
        ("has no op", {"magnitude_set": tl.Magnitude(1)}),
    ],
)
def test_bad_arguments(message, options):
    arguments = {"magnitude_set": tl.Magnitude(np.ones(4), op=np.eye(4, 2))} | options
    with pytest.raises((TypeError, ValueError), match=message):
        tl.retrieve_phase(**arguments)


@pytest.mark.parametrize(
    ("b", "message"), [([1, -1], "negative"), ([1j, 1], "must be real"), ([1, 1, 1], "has shape")]
)
def test_bad_magnitudes(b, message):
    with pytest.raises((TypeError, ValueError), match=f"b .*{message}"):
        tl.Magnitude(b, op=np.eye(2))


def test_the_measured_bead(outside_data):
    bead = Bead(outside_data)
    assert bead.error(bead.retrieve(max_iter=200).x) < 0.2355


def test_the_command_with_a_matrix(rng, command):
    matrix, signals = random(rng, (60, 12), complex), random(rng, (3, 12), complex)
    np.save("A.npy", matrix)
    np.save("b.npy", abs(signals @ matrix.T))
    assert command("phase --magnitudes b.npy --matrix A.npy --out x.npz")[::2] == (0, "")
    assert max(map(error, np.load("x.npz")["x"], signals)) < 1e-8
    np.save("few.npy", matrix[:20])
    np.save("one.npy", abs(matrix[:20] @ signals[0]))
    code, _, message = command("phase --magnitudes one.npy --matrix few.npy --method auto")
    assert (code, "too few measurements" in message) == (3, True)
    code, _, message = command("phase --magnitudes b.npy --matrix A.npy --nonneg --starts 1")
    assert (code, "the residual is far above" in message) == (3, True)
    for flags in ("--recenter", "--centered", "--inverse", "--goal 0.9", "--masks A.npy"):
        assert command(f"phase --magnitudes b.npy --matrix A.npy {flags}")[0] == 2


@pytest.mark.parametrize("kind", ["npy", "mat"])
def test_the_command_with_masks(rng, command, kind):
    op, x, b = coded(rng, (5, 9, 8), inverse=True)
    planes, known = np.fft.fftshift(b**2, (1, 2)), np.ones(x.shape, bool)
    planes[:, 2, 3], known[2, 3] = 1e6, False
    np.save("known.npy", known)
    for name, stack in (("masks", op._masks), ("planes", planes)):
        np.save(f"{name}.npy", stack)
        savemat(f"{name}.mat", {name: np.moveaxis(stack, 0, -1)})
    line = f"phase --intensities planes.{kind} --masks masks.{kind} --known known.npy --centered"
    assert command(f"{line} --inverse --out x.npz --plot x.png")[::2] == (0, "")
    assert error(np.load("x.npz")["x"], x) < 1e-8
