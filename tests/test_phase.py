import h5py
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random
from scipy.io import loadmat
from strategies import dtypes, seeds, shapes

import tlambda as tl
from bench.elser import authors_share, load_instance

norm = np.linalg.norm


@pytest.fixture
def pattern():
    return tl.problems.diffraction(64, seed=1)


def error(x, pattern):
    return norm(tl.align(x, pattern.x) - pattern.x) / norm(pattern.x)


@pytest.mark.parametrize("outer", ["constraint", "magnitudes"])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_an_image_behind_a_beamstop(pattern, outer, dtype):
    known = np.ones((64, 64), bool)
    known[32, 32] = known[:, 10] = False
    sizes = np.where(known, np.fft.fftshift(pattern.magnitudes), np.nan).astype(dtype)
    fits = tl.FourierMagnitude(sizes, known=known, real=True, centered=True)
    result = tl.retrieve_phase(fits, tl.Support(pattern.support, nonneg=True), seed=0, outer=outer)
    assert result.x.dtype == dtype
    assert result.x.min() == 0 == result.x[~pattern.support].max()
    assert error(result.x, pattern) < 1e-3


def test_the_best_start_is_kept_whatever_the_workers(pattern):
    sets = tl.FourierMagnitude(pattern.magnitudes), tl.Support(pattern.support)
    one, three = (
        tl.retrieve_phase(*sets, starts=5, seed=3, max_iter=30, workers=w) for w in (1, 3)
    )
    assert_close(one.x, three.x, 1e-8)
    assert len(set(one.errors)) == 5
    assert one.error == one.errors.min() == one.errors[one.best_start]
    misfit = norm(np.abs(np.fft.fft2(one.x)) - pattern.magnitudes) / norm(pattern.magnitudes)
    assert one.error == pytest.approx(misfit)
    assert one.start_iterations.tolist() == [30] * 5


def test_a_reused_seed_sequence_and_masked_magnitudes(pattern):
    seed = np.random.SeedSequence(1)
    sizes = np.ma.masked_greater(pattern.magnitudes, 100)
    sets = tl.FourierMagnitude(sizes, known=~sizes.mask), tl.Support(pattern.support)
    first, second = (tl.retrieve_phase(*sets, seed=seed, max_iter=3).x for _ in range(2))
    assert np.array_equal(first, second)


def test_shrinkwrap_tightens_a_loose_support(pattern):
    loose = np.zeros((64, 64), bool)
    loose[12:52, 12:52] = True
    sets = tl.FourierMagnitude(pattern.magnitudes, real=True), tl.Support(loose, nonneg=True)
    result = tl.retrieve_phase(*sets, shrinkwrap=True, starts=4, seed=0)
    assert result.support.sum() < 2 * pattern.support.sum() < loose.sum() / 2
    assert not result.x[~result.support].any()
    assert error(result.x, pattern) < 0.05


def test_a_goal_ends_the_run(capsys):
    x = np.abs(tl.problems.fourier((32, 32), 1, 25).x)
    sets = tl.FourierMagnitude(np.abs(np.fft.fft2(x)), real=True), tl.Sparse(30, nonneg=True)
    result = tl.retrieve_phase(*sets, goal=0.99, seed=0, progress=True)
    z = reference.magnitude_projector(np.abs(np.fft.fft2(x)), x > -1)(result.x).real
    assert (result.status, result.converged) == (tl.Status.GOAL_REACHED, True)
    assert result.share == pytest.approx(np.sum(z[result.x > 0] ** 2) / np.sum(z**2))
    assert result.share > 0.99
    assert "100%" in capsys.readouterr().err
    assert tl.retrieve_phase(*sets, goal=0.99, seed=0, max_iter=2).status == tl.Status.MAX_ITER


def test_restarts_free_a_method_that_stalls():
    x = np.abs(tl.problems.fourier((16, 16), 1, 6).x)
    sets = tl.FourierMagnitude(np.abs(np.fft.fft2(x)), real=True), tl.Sparse(6, nonneg=True)
    options = {"method": tl.AlternatingProjections(), "goal": 0.999, "starts": 6, "seed": 0}
    assert tl.Status.CONVERGED in tl.retrieve_phase(*sets, restart=0, **options).start_status
    assert set(tl.retrieve_phase(*sets, **options).start_status) == {tl.Status.GOAL_REACHED}


@given(seeds, shapes, dtypes, st.booleans())
def test_align_undoes_shift_flip_and_phase(rng, shape, dtype, flipped):
    x = random(rng, shape, dtype)
    moved = np.roll(np.flip(x).conj() if flipped else x, rng.integers(0, 9, x.ndim), range(x.ndim))
    found = tl.align(moved * (complex(0.6, 0.8) if x.dtype.kind == "c" else -1), x)
    assert found.dtype == dtype
    assert_close(found, x, 1e-3 if dtype in (np.float32, np.complex64) else 1e-10)


def read_matlab(path):
    if not h5py.is_hdf5(path):
        return next(value for name, value in loadmat(path).items() if name[0] != "_")
    with h5py.File(path) as file:
        return next(iter(file.values()))[()].T


def test_one_raar_step_matches_matlab(outside_data):
    sizes, support, expected = (
        read_matlab(outside_data / "proxtoolbox" / f"{name}.mat")
        for name in ("CDI_data_processor_rt_data", "CDI_data_processor_S", "tasse_u1_1")
    )
    outer, inner = tl.Support(support, nonneg=True), tl.FourierMagnitude(sizes)
    weight = np.exp(-((1 / 30) ** 3))
    x0 = support * norm(np.fft.ifft2(sizes)) / norm(support)
    x1 = tl.solve(outer, inner, x0, method=tl.RAAR(0.5 + 0.45 * weight), max_iter=1).iterate
    assert_close(outer.project(inner.project(x1)), expected, 1e-10)


@pytest.mark.parametrize("name", ["100E", "140E", "100H", "175E"])
def test_the_elser_lan_bendory_instances(outside_data, name):
    instance = load_instance(outside_data / "elser" / f"data{name}")
    result = tl.retrieve_phase(instance.magnitudes, instance.constraint, goal=0.95, seed=0)
    assert result.status == tl.Status.GOAL_REACHED
    assert authors_share(instance, result.x) == pytest.approx(result.share)
    assert result.share > 0.95
