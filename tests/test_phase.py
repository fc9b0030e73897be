import tracemalloc
from itertools import combinations

import h5py
import numpy as np
import pytest
import reference
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import assert_close, random
from scipy.io import loadmat
from scipy.ndimage import center_of_mass, fourier_shift, gaussian_filter
from strategies import dtypes, seeds, shapes

import tlambda as tl
from bench.elser import authors_share, load_instance
from bench.phase_objects import case
from tlambda._phase.consensus import Consensus
from tlambda._phase.plan import checked_plan
from tlambda._phase.shrinkwrap import bright_part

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


@pytest.mark.parametrize(
    "making", [{}, {"strained": True}, {"noise": 0.03}, {"shape": (20, 24, 22), "beamstop": 1}]
)
@pytest.mark.parametrize("seed", [0, 2])
def test_default_shrinkwrap_behind_a_beamstop(seed, making):
    made = case(seed, **making)
    corner = tl.Support(np.fft.ifftshift(made.loose.mask), nonneg="strained" not in making)
    result = tl.retrieve_phase(made.measured, corner, shrinkwrap=True, starts=3, seed=0)
    assert made.error(result.x) < 0.05
    assert not result.x[~result.support].any()
    moduli = np.fft.fftshift(np.abs(result.x))  # The object stays where the first support was.
    assert_close(center_of_mass(moduli), np.array(moduli.shape) // 2, 0.06)


def test_without_a_constraint_the_autocorrelation_gives_one():
    made = case(0)
    mask = tl.autocorrelation_support(made.measured)
    assert mask[32, 32]
    assert np.count_nonzero(made.x) < mask.sum() < 8 * np.count_nonzero(made.x)
    assert made.error(tl.retrieve_phase(made.measured, starts=3, seed=0).x) < 0.05


@pytest.mark.parametrize("goal", [None, 0.99])
def test_a_support_that_constrains_nothing_is_a_failure(goal):
    made = case(0, strained=True)
    options = {"goal": goal, "max_iter": 200, "seed": 0}
    everywhere = tl.retrieve_phase(made.measured, tl.Support(np.ones((64, 64))), **options)
    growing = tl.Shrinkwrap(threshold=1e-4)
    grown = tl.retrieve_phase(made.measured, made.loose, shrinkwrap=growing, **options)
    assert everywhere.error < 1e-6
    for result in (everywhere, grown)[: 1 if goal else 2]:
        assert (result.status, result.converged) == (tl.Status.UNDERDETERMINED, False)


def test_a_shrinkwrap_holds_the_threshold_that_it_shows():
    made, usual = case(0), tl.Shrinkwrap()
    spelt_out = tl.Shrinkwrap(threshold=0.05, min_sigma=1.5, decay=0.97)
    first, second, swept = (
        tl.retrieve_phase(made.measured, made.loose, shrinkwrap=wrap, max_iter=100, seed=0).x
        for wrap in (usual, spelt_out, True)
    )
    assert np.array_equal(first, second)
    assert not np.array_equal(first, swept)


def test_a_looser_support_is_no_merit():
    made = case(0)
    consensus = Consensus(checked_plan(made.measured, made.loose, shrinkwrap=True), 3)
    starts = [
        (0.0, made.loose.mask, tl.Status.UNDERDETERMINED),
        (0.02, made.loose.mask, tl.Status.MAX_ITER),
        (0.03, made.x > 0, tl.Status.MAX_ITER),
    ]
    for start, (misfit, mask, status) in enumerate(starts):
        run = {"x": made.x, "iterate": made.x, "iterations": 1, "change": 0, "gap": 0, "share": 1}
        consensus.add(start, tl.PhaseResult(error=misfit, support=mask, status=status, **run))
    assert consensus.result().good_starts.tolist() == [False, False, True]


@given(seeds, shapes, st.sampled_from([0, 0.5, 1.0, 3.0]))
def test_the_blur_is_a_cyclic_gaussian(rng, shape, sigma):
    image = random(rng, shape, complex) * 1e200
    mask, count, blurred = bright_part(image, sigma, 0.7)
    radius = min(round(3 * sigma), 3 * max(shape))
    expected = gaussian_filter(abs(image) / abs(image).max(), sigma, mode="wrap", radius=radius)
    assert_close(blurred, expected, 1e-5)
    assert np.array_equal(mask, blurred >= np.float32(0.7) * blurred.max())
    assert count == mask.sum()


@pytest.mark.filterwarnings("ignore:the pattern is")
@given(seeds, shapes, st.booleans(), st.sampled_from([None, "real", "nonneg"]), st.booleans())
def test_a_sequence_of_methods_from_x0_follows_the_formulas(rng, shape, real, kind, sparse):
    sizes, known, mask = 1 + rng.random(shape), rng.random(shape) < 0.8, rng.random(shape) < 0.5
    known.flat[0] = mask.flat[0] = True
    x = x0 = random(rng, shape, float if real else complex)
    s, kept = int(mask.sum()), {kind: True} if kind else {}
    measured = tl.FourierMagnitude(sizes, known=known, real=real)
    constraint = tl.Sparse(s, **kept) if sparse else tl.Support(mask, **kept)
    for k in (1, 2, 3, None, 1):  # The sequence repeats, and each stage counts its own steps.
        y = measured.project(x)
        if k:
            lam = 0.2 * k
            x = constraint.project((1 + lam) * y - lam * x) - lam * (y - x)
        else:
            x = x + 0.7 * (constraint.project(2 * y - x) - y)
    stages = [(tl.TLambda(lambda k: 0.2 * k), 3), (tl.RRR(0.7), 1)]
    result = tl.retrieve_phase(measured, constraint, method=stages, x0=x0, max_iter=5)
    assume(result.iterations == 5 and np.abs(np.fft.fftn(x)).min() > 1e-6)
    assert_close(result.iterate, x, 1e-7)
    misfit = (np.abs(np.fft.fftn(result.x)) - sizes)[known]
    assert result.error == pytest.approx(norm(misfit) / norm(sizes[known]), abs=1e-12)


def test_x0_is_the_first_start_and_is_left_alone(pattern):
    sets = tl.FourierMagnitude(pattern.magnitudes, real=True), tl.Support(pattern.support)
    x0 = pattern.x.copy()
    result = tl.retrieve_phase(*sets, x0=x0, starts=2, max_iter=20, seed=0)
    assert (result.best_start, result.status) == (0, tl.Status.CONVERGED)
    assert result.errors[0] < 1e-12 < 1e-3 < result.errors[1]
    assert np.array_equal(x0, pattern.x)
    stages = [(tl.HIO(0.9), 15), (tl.AlternatingProjections(), 5)] * 3
    assert tl.retrieve_phase(*sets, method=stages, seed=0).iterations == 60


@pytest.mark.parametrize("outer", ["constraint", "magnitudes"])
def test_a_callback_sees_every_step_and_changes_nothing(outer):
    made, seen = case(1, shape=(32, 32), beamstop=1), []
    options = {"shrinkwrap": True, "starts": 2, "seed": 0, "max_iter": 70, "outer": outer}
    plain = tl.retrieve_phase(made.measured, made.loose, **options)
    watched = tl.retrieve_phase(made.measured, made.loose, callback=seen.append, **options)
    assert np.array_equal(plain.x, watched.x)
    second = [state for state in seen if state.start == 1]
    assert [state.iterations for state in second] == list(range(1, 71))
    assert second[-1].error < second[0].error
    assert not second[-1].x[~second[-1].support].any()
    stopped = tl.retrieve_phase(
        made.measured, made.loose, callback=lambda state: state.iterations > state.start, **options
    )
    assert (stopped.status, stopped.start_iterations.tolist()) == (tl.Status.STOPPED, [1, 2])


@pytest.mark.parametrize("scale", [1e-200, 1e-15, 1e15, 1e200])
def test_units_do_not_matter(scale):
    made = case(0, shape=(32, 32), beamstop=0)
    measured = tl.FourierMagnitude(scale * np.abs(np.fft.fft2(made.x)), real=True)
    result = tl.retrieve_phase(measured, made.loose, shrinkwrap=True, starts=2, seed=0)
    assert made.error(result.average / scale) < 1e-6
    assert result.agreement == pytest.approx(1)


def test_another_set_as_the_constraint():
    made = case(0, shape=(32, 32), beamstop=0)
    box = tl.Box(0, np.where(made.x > 0, made.x.max(), 0))
    assert made.error(tl.retrieve_phase(made.measured, box, starts=2, seed=0).x) < 1e-3


def test_the_average_and_the_prtf_of_noisy_starts():
    noisy = tl.problems.diffraction(64, seed=1, noise=0.05)
    sets = tl.FourierMagnitude(noisy.magnitudes, real=True), tl.Support(noisy.support, nonneg=True)
    result, again = (tl.retrieve_phase(*sets, starts=6, seed=0, workers=w) for w in (1, 3))
    assert_close(result.average, again.average, 1e-6)
    assert result.good_starts.sum() > 3
    assert result.agreement > 0.99
    assert_close(result.average, result.x, 0.05)
    assert error(result.average, noisy) < 0.05
    assert_close(result.prtf_frequencies, np.arange(33) / 64)
    assert result.prtf[:5].min() > 0.99


def test_agreement_and_prtf_follow_their_definitions(rng):
    made = case(0, strained=True, beamstop=0)
    images = made.x + 0.03 * random(rng, (5, 64, 64), complex)
    consensus = Consensus(checked_plan(made.measured, made.loose), 5)
    for start, misfit in enumerate([0.5, 0.11, 0.1, 0.105, 0.2]):
        x = np.roll(np.flip(images[start]).conj() if start % 2 else images[start], start - 2, 0)
        run = {"iterate": x, "iterations": 1, "change": 0, "gap": 0, "share": 1, "support": None}
        x = x * 1j ** (start - 2)
        consensus.add(start, tl.PhaseResult(x=x, error=misfit, status=tl.Status.MAX_ITER, **run))
    result, good = consensus.result(), images[1:4]
    assert result.good_starts.tolist() == [False, True, True, True, False]
    assert_close(result.average, good.mean(axis=0), 0.03)
    pairs = [np.vdot(a, b).real / norm(a) / norm(b) for a, b in combinations(good, 2)]
    assert result.agreement == pytest.approx(np.mean(pairs), abs=1e-3)
    sizes = np.abs(np.fft.fft2(made.x))
    mean = np.abs(np.mean(sizes * np.exp(1j * np.angle(np.fft.fft2(good))), axis=0))
    rings = np.rint(64 * np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2)))
    expected = [mean[rings == ring].sum() / sizes[rings == ring].sum() for ring in range(33)]
    assert_close(result.prtf, expected, 0.02)


def test_starts_on_speckle_disagree_and_one_start_claims_nothing(rng, pattern):
    sets = tl.FourierMagnitude(rng.random((64, 64))), tl.Support(pattern.support)
    assert tl.retrieve_phase(*sets, starts=3, max_iter=100, seed=0).agreement < 0.6
    lone = tl.retrieve_phase(*sets, max_iter=5, seed=0)
    assert np.isnan([lone.agreement, *lone.prtf]).all()
    assert np.array_equal(lone.average, lone.x)


def test_memory_does_not_grow_with_the_starts(pattern):
    sets = tl.FourierMagnitude(pattern.magnitudes), tl.Support(pattern.support)

    def peak(starts):
        tracemalloc.start()
        tl.retrieve_phase(*sets, starts=starts, max_iter=4, workers=1, seed=0)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(2)
    assert peak(60) < 1.25 * peak(10)


def test_a_pattern_off_centre_shows_in_the_error_and_warns(pattern):
    sizes = np.roll(pattern.magnitudes, -1, 1)
    with pytest.warns(UserWarning, match=r"off centre by \(0, -1\) pixels"):
        result = tl.retrieve_phase(
            tl.FourierMagnitude(sizes, real=True), tl.Support(pattern.support), max_iter=50, seed=0
        )
    assert result.error == pytest.approx(norm(abs(np.fft.fft2(result.x)) - sizes) / norm(sizes))
    assert result.error > 0.3


def test_a_blank_pattern_warns(pattern):
    with pytest.warns(UserWarning, match="zero at every known pixel"):
        result = tl.retrieve_phase(
            tl.FourierMagnitude(np.zeros((64, 64))), tl.Support(pattern.support), goal=0.9, starts=2
        )
    assert (result.status, result.x.any()) == (tl.Status.INVALID_INPUT, False)


@settings(max_examples=25)
@given(seeds, st.sampled_from([(64, 64), (61, 70), (24, 25, 26)]), st.booleans())
def test_find_center_behind_a_beamstop_that_is_elsewhere(rng, shape, strained):
    x = case(int(rng.integers(99)), shape=shape).x
    offsets = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2
    moved = rng.uniform(-0.15, 0.15, len(shape)) * shape
    x = x * np.exp(2j * np.pi * offsets @ (moved / shape) + 0.1j * strained * x / x.max())
    intensities = np.abs(np.fft.fftshift(np.fft.fftn(x))) ** 2
    counts = rng.poisson(1e6 * intensities / intensities.max()).astype(float)
    known = norm(offsets - moved - 1, axis=-1) > 3
    known[:, 5:8] = False
    found = tl.find_center(np.where(known, counts, np.nan), known)
    assert np.abs(found - moved - np.array(shape) // 2).max() < 0.25


def test_find_center_of_numpys_order_and_of_flat_speckle(rng, pattern):
    assert tl.find_center(pattern.magnitudes**2) == pytest.approx((0, 0), abs=1e-6)
    speckle = np.abs(np.fft.fftshift(np.fft.fft2(rng.standard_normal((64, 64))))) ** 2
    assert tl.find_center(np.roll(speckle, 3, 0)) == pytest.approx((35, 32), abs=0.05)


def test_align_to_fractions_of_a_pixel():
    x = gaussian_filter(case(0, shape=(33, 40)).x, 1.5)
    moved = np.fft.ifft2(fourier_shift(np.fft.fft2(np.flip(x)), (3.3, -7.45))).real
    assert_close(tl.align(-moved, x, subpixel=True), x, 1e-3)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("method is an empty", {"method": []}),
        ("pairs of a method and its steps", {"method": [tl.HIO(), tl.HIO()]}),
        ("steps in method must be at least 1", {"method": [(tl.HIO(), 0)]}),
        ("x0 has shape", {"x0": np.ones(3)}),
        ("x0 contains NaN", {"x0": np.full((4, 4), np.nan)}),
        ("callback must be a function", {"callback": 3}),
    ],
)
def test_bad_arguments(message, options):
    with pytest.raises((TypeError, ValueError), match=message):
        tl.retrieve_phase(tl.FourierMagnitude(np.ones((4, 4))), tl.Sparse(1), **options)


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


def test_the_proxtoolbox_object_shows_its_hole(outside_data):
    sizes, support = (
        read_matlab(outside_data / "proxtoolbox" / f"CDI_data_processor_{name}.mat")
        for name in ("rt_data", "S")
    )
    sets = tl.FourierMagnitude(sizes, real=True), tl.Support(support, nonneg=True)
    result = tl.retrieve_phase(*sets, seed=0)
    assert 0.199 < result.error < 0.2
    inside = result.x[support > 0].reshape(25, 25)
    hole, opposite = sorted([inside[3:7, 2:6].mean(), np.flip(inside)[3:7, 2:6].mean()])
    assert hole < 0.4 * opposite


@pytest.mark.parametrize("name", ["100E", "140E", "100H", "175E"])
def test_the_elser_lan_bendory_instances(outside_data, name):
    instance = load_instance(outside_data / "elser" / f"data{name}")
    result = tl.retrieve_phase(instance.magnitudes, instance.constraint, goal=0.95, seed=0)
    assert result.status == tl.Status.GOAL_REACHED
    assert authors_share(instance, result.x) == pytest.approx(result.share)
    assert result.share > 0.95
