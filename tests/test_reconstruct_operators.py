"""`reconstruct` through operators without orthonormal rows."""

import itertools

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random, tolerance
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from strategies import dtypes, seeds
from test_reconstruct import HAAR, coil_maps, error, noisy, scan

import tlambda as tl
from bench import inverse
from tlambda import _machine
from tlambda._reconstruction import prox
from tlambda._reconstruction.edges import Strength
from tlambda._reconstruction.factored import Factored
from tlambda._reconstruction.maps import Maps
from tlambda._reconstruction.model import Model, Settings
from tlambda._reconstruction.penalties import COARSER_LEVEL, RELAXATION, Details, Entries
from tlambda._reconstruction.system import system_of

small_shapes = st.lists(st.integers(2, 7), min_size=1, max_size=3).map(tuple)


def rectangles(size=32):
    x = np.zeros((32, 32))
    x[6:20, 8:24] = 1
    x[14:28, 4:14] += 0.5
    return x[:: 32 // size, :: 32 // size]


def blur(shape, width, mode="wrap"):
    def product(x):
        return scipy.ndimage.gaussian_filter(x.reshape(shape), width, mode=mode).ravel()

    return LinearOperator((np.prod(shape),) * 2, product, product, dtype=float)


def spokes(size, count):
    k = np.outer(np.exp(1j * np.pi * np.arange(count) / count), np.arange(-size, size) / 2)
    return np.stack([k.real, k.imag], axis=-1).reshape(-1, 2)


def detail_matrices(basis, shape):
    """Levels × bands × W, by the definition."""

    def filtered(taps, step, n):
        places = np.arange(n)[:, None] + step * (np.arange(taps.size) - (taps.size - 1) // 2)
        return np.tensordot(np.eye(n)[places.clip(0, n - 1)], taps, (1, 0))

    levels, smooth = [], np.eye(np.prod(shape))
    for level in range(basis.levels):
        bands = []
        for choice in itertools.product(basis._bank(), repeat=len(shape)):
            band = np.eye(1)
            for taps, n in zip(choice, shape, strict=True):
                band = np.kron(band, filtered(taps, 2**level, n))
            bands.append(band @ smooth)
        smooth, levels = bands[0], [*levels, np.array(bands[1:])]
    return levels


def model_of(op, basis, channels, dtype, shape=None):
    settings = Settings.checked(basis, None, False, None, False, shape)
    return Model.checked(tl.Matrix(op), settings, (channels,), np.dtype(dtype), None)


def removed_shares(w, shape, faint, threshold):
    """Each place's matrix t(V + t)⁻¹, for details of bands × places × channels."""
    moments = np.einsum("ipc,jpc->pij", w, w.conj()).real
    own = np.trace(moments, axis1=1, axis2=2) + faint**2

    def around(field):
        field = field.reshape(*shape, *field.shape[1:])
        for axis in range(len(shape)):
            field = scipy.ndimage.correlate1d(field, [0.25, 0.5, 0.25], axis, mode="nearest")
        return field.reshape(len(own), *field.shape[len(shape) :])

    is_gradient = np.array([sum(high) == 1 for high in np.ndindex((2,) * len(shape))][1:])
    tensor = around(moments) * np.outer(is_gradient, is_gradient) / around(own)[:, None, None]
    tensor += np.diag(np.where(is_gradient, 0.1, 0.2))
    variance = (own ** (7 / 12) * around(own) ** (1 / 12))[:, None, None] * tensor
    return threshold * np.linalg.inv(variance + threshold * np.eye(len(w)))


@given(seeds, small_shapes, dtypes, st.sampled_from(["haar", "db2"]), st.integers(1, 2))
def test_a_step_on_the_details_follows_the_formula(rng, shape, dtype, name, levels):
    basis = tl.Wavelet(name, min(levels, (max(shape) - 1).bit_length()))
    first, x = random(rng, (2, 2, 3, *shape), dtype)
    details = Details(model_of(np.eye(np.prod(shape), dtype=dtype), basis, 3, dtype, shape), 2)
    strength = Strength(*np.array([[0.5, 3.0], [0.01, 0.4], [0.3, 0.05]]))
    details.start_at(first)
    pull = details.relax(x, strength, reweighs=True)
    for p, (contrast, faint, threshold) in enumerate(zip(*strength, strict=True)):
        expected, normal = np.zeros((2, 3, x[0, 0].size), complex)
        for level, bands in enumerate(detail_matrices(basis, shape)):
            before, now = (bands @ each[p].reshape(3, -1).T for each in (first, x))
            y = RELAXATION * now + (1 - RELAXATION) * before
            shares = removed_shares(now / contrast, shape, faint, threshold)
            u = np.einsum("pij,jpc->ipc", shares, y)
            expected += COARSER_LEVEL**level * np.einsum("bij,bic->cj", bands, y - 2 * u - now)
            normal += COARSER_LEVEL**level * np.einsum("bij,bic->cj", bands, now)
        assert_close(pull[p].reshape(3, -1), expected, 10 * tolerance(np.float32))
        assert_close(details.normal(x)[p].reshape(3, -1), normal, 10 * tolerance(dtype))


def test_a_long_signal_is_shrunk_alike_all_along(rng):
    x = np.tile(random(rng, 100), 13).reshape(1, 1, -1)
    details = Details(model_of(np.ones((1, 1300)), HAAR, 1, float), 1)
    pull = details.relax(x, Strength(*np.full((3, 1), 0.3)), reweighs=True).reshape(13, 100)
    assert_close(pull[2:-1], pull[1:-2], 1e-6)


@given(seeds, st.sampled_from([float, complex]), st.sampled_from([None, "haar", "db4"]))
def test_factored_steps_reach_the_prox_of_the_data(rng, kind, name):
    basis, shape, stiffness = name and tl.Wavelet(name, 1), (4, 5), np.array([0.5, 0.01])
    matrix, b = random(rng, (12, 20), kind), random(rng, (2, 3, 12), kind)
    model = model_of(matrix, basis, 3, kind, shape)
    system = system_of(tl.Matrix(matrix), model, None)
    penalty, target = (Details if basis else Entries)(model, 2), random(rng, (2, 3, *shape), kind)
    factored = Factored(system, b, np.zeros_like(target), penalty)
    factored.restart(withheld=np.array([2, 7]))
    factored.stiffen(stiffness)
    rows, given = np.delete(matrix, [2, 7], axis=0) / system.gain, np.delete(b, [2, 7], axis=2)
    bands = detail_matrices(basis, shape)[0].reshape(-1, 20) if basis else np.eye(20)
    weighted = stiffness[:, None, None] * (bands.T @ bands)
    right_sides = given @ rows.conj() + target.reshape(2, 3, 20) @ weighted
    normal = rows.conj().T @ rows + weighted
    expected = np.linalg.solve(normal[:, None], right_sides[..., None]).reshape(target.shape)

    def excess():
        away = (factored.x - expected).reshape(2, 3, 20)
        return np.einsum("pci,pij,pcj->p", away.conj(), normal, away).real

    last = first = excess()
    for _ in range(200 if basis else 1):
        factored.step(penalty.normal(target - factored.x))
        assert (excess() <= last + 1e-12 * first).all()
        last = excess()
    assert (last < (0.02 if basis else 1e-20) * first).all()


@pytest.mark.parametrize("shape", [(21,), (9, 14), (5, 1, 6), (4, 7, 5)])
@pytest.mark.parametrize("has_maps", [False, True])
def test_the_convolution_is_the_normal_matrix(rng, shape, has_maps):
    pytest.importorskip("finufft")
    op = tl.NonuniformFourier(
        rng.uniform(-0.5, 1.5, (40, len(shape))) * shape, shape, inverse=has_maps
    )
    wide, settings = np.dtype(complex), Settings.checked(None, None, False, None, False, None)
    model = Model.checked(op, settings, (2,), wide, wide if has_maps else None)
    maps = Maps("maps", random(rng, (2, *shape), complex), model) if has_maps else None
    system, x = system_of(op, model, maps), random(rng, (3, 2 - has_maps, *shape), complex)
    system.withhold(np.array([3, 17]))
    matrix = np.array([*map(op.forward, np.eye(x[0, 0].size))]).T / system.gain
    matrix[[3, 17]] = 0
    views = (maps.unit * x if has_maps else x).reshape(3, 2, -1) @ matrix.T @ matrix.conj()
    views = views.reshape(3, 2, *shape)
    expected = (maps.conjugate * views).sum(axis=1, keepdims=True) if has_maps else views
    assert_close(system.normal(x), expected, 2e-5)


def test_the_answer_does_not_depend_on_how_a_matrix_is_stored(rng):
    image, matrix = rectangles(), 1.0 * (rng.random((400, 1024)) < 0.5)
    b = matrix @ image.ravel() + 0.05 * rng.normal(size=400)
    dense, *others = (
        tl.reconstruct(op, b, basis=HAAR, shape=image.shape)
        for op in (matrix, scipy.sparse.csr_array(matrix), aslinearoperator(matrix))
    )
    assert dense.converged
    assert error(dense.x, image) < 0.006
    for other in others:
        assert_close(other.x, dense.x, 1e-6)


@pytest.mark.parametrize("mode", ["wrap", "constant", "reflect"])
@pytest.mark.parametrize("share", [0.003, 0.03])
def test_deblurring_finds_nearly_the_best_weight_in_few_products(rng, mode, share):
    image, calls = scan(rng)[0], itertools.count()
    plain = blur(image.shape, 1.2, mode)

    def product(x):
        next(calls)
        return plain @ x

    op, b = (
        LinearOperator(plain.shape, product, product, dtype=float),
        noisy(rng, plain @ image.ravel(), share),
    )
    result = tl.reconstruct(op, b, basis=HAAR, shape=image.shape)
    assert result.converged
    assert next(calls) <= 200
    errors = [
        error(tl.reconstruct(op, b, basis=HAAR, shape=image.shape, weight=w).x, image)
        for w in result.weight * 2.0 ** np.arange(-3, 4)
    ]
    assert error(result.x, image) < min(1.15 * min(errors), 0.8 * error(b, image.ravel()))
    assert error(result.x, image) == pytest.approx(errors[3], rel=0.05)


@pytest.mark.parametrize("low", [0.0, -1.0])
@pytest.mark.parametrize(("name", "share"), [("coins", 0.002), ("camera", 0.02), ("phantom", 0.01)])
def test_patterns_give_less_error_than_tuned_total_variation(rng, low, name, share):
    matrix = np.where(rng.random((400, 1024)) < 0.5, 1.0, low)
    problem = inverse.generated(rng, matrix, inverse.image(name, 32), share * (0.05 - 0.95 * low))
    op = inverse.Counted(matrix)
    result = tl.reconstruct(op, problem.b, basis=HAAR, shape=problem.shape)
    assert (result.converged, op.products <= 200) == (True, True)
    assert problem.error(result.x) < inverse.least_variation_error(problem)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0.01, 0.05])
def test_a_few_low_frequencies_do_not_choose_the_weight(seed, share):
    rng = np.random.default_rng(seed)
    op = inverse.cosines(rng, (48, 48), 0.4)
    problem = inverse.generated(rng, op, inverse.image("coffee", 48), share)
    result = tl.reconstruct(op, problem.b, basis=HAAR, shape=problem.shape)
    assert problem.error(result.x) < 1.1 * inverse.least_variation_error(problem)


@pytest.mark.parametrize("real", [False, True])
def test_spokes_need_no_density_weights(rng, real):
    pytest.importorskip("finufft")
    image, maps, points = rectangles(), coil_maps((32, 32)), spokes(32, 10)
    scanner = tl.NonuniformFourier(points, image.shape)
    b = noisy(rng, np.array([*map(scanner.forward, maps * image)]), 0.003).astype("c8")
    op = tl.NonuniformFourier(points, image.shape, real=real)
    result = tl.reconstruct(op, b, basis=HAAR, maps=maps.astype("c8"))
    assert (result.converged, result.x.dtype) == (True, "f4" if real else "c8")
    assert error(result.x, image) < 0.02
    assert result.residual == pytest.approx(
        error([*map(scanner.forward, maps * result.x)], b), rel=0.01
    )
    with pytest.warns(UserWarning, match="`maps`"):
        swapped = tl.reconstruct(op, b, basis=HAAR, maps=maps[::-1])
    assert swapped.status == tl.Status.POOR_FIT


def test_the_spectrum_of_an_uneven_series(rng):
    pytest.importorskip("finufft")
    op, x = tl.NonuniformFourier(rng.uniform(0, 200, 70), 256, inverse=True), np.zeros(256, complex)
    x[[20, 90, 97]] = [1, 2j, -1]
    assert error(tl.reconstruct(op, noisy(rng, op.forward(x), 0.02)).x, x) < 0.03


@pytest.mark.parametrize("rows", [60, 520])  # solved for, and by conjugate gradients
@pytest.mark.parametrize("kind", [float, complex])
def test_a_given_weight_solves_the_lasso(rng, rows, kind):
    matrix = random(rng, (rows, 2 * rows), kind) * np.linspace(1, 3, rows)[:, None]
    b = noisy(rng, matrix[:, : rows // 10].sum(axis=1), 0.1)
    x = tl.reconstruct(scipy.sparse.csr_array(matrix), b, weight=0.03).x
    slope = matrix.conj().T @ (b - matrix @ x)
    weight = np.median(abs(slope[x != 0]))
    assert weight == pytest.approx(0.03 * np.linalg.norm(matrix) ** 2 / rows, rel=0.1)
    assert error(slope[x != 0], weight * np.sign(x[x != 0])) < 0.05
    assert abs(slope).max() < 1.05 * weight


@pytest.mark.parametrize("basis", [None, HAAR])
def test_rows_of_unequal_gain_are_balanced(rng, basis, monkeypatch):
    monkeypatch.setattr(prox, "_FEW", (0, 0))  # as for a large matrix
    monkeypatch.setattr(prox, "_AFFORDABLE", (0, 0))
    matrix = random(rng, (300, 600)) * np.logspace(-1, 1, 300)[:, None]
    x = np.repeat([1.0, 3, 0, 2], 150) if basis else 1.0 * (np.arange(600) % 30 == 0)
    b = noisy(rng, matrix @ x, 0.001)
    result = tl.reconstruct(aslinearoperator(matrix), b, basis=basis)
    assert error(result.x, x) < 0.01
    assert result.residual == pytest.approx(error(matrix @ result.x, b))


def ill_conditioned(rng, fault, kind=float):
    matrix = random(rng, (80, 200), kind)
    if fault == "sums":
        return matrix.cumsum(axis=0)
    if fault == "rows":
        return matrix * np.logspace(-2, 2, 80)[:, None]
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left * np.geomspace(1, 1 / fault, 80) @ right


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("fault", [1e2, 1e4, "rows"])
def test_clean_data_behind_an_ill_conditioned_matrix(rng, fault, kind):
    matrix, x = ill_conditioned(rng, fault, kind), np.repeat([1.0, 3, 0, 2], 50)
    dense, *others = (
        tl.reconstruct(op, matrix @ x, basis=HAAR)
        for op in (matrix, scipy.sparse.csr_array(matrix), aslinearoperator(matrix))
    )
    assert dense.converged
    assert error(dense.x, x) < 1e-4
    for other in others:
        assert_close(other.x, dense.x, 1e-6)


@pytest.mark.parametrize("fault", [1e2, 1e4, "rows"])
def test_noise_is_not_blown_up_behind_an_ill_conditioned_matrix(rng, fault):
    matrix, x = ill_conditioned(rng, fault), np.repeat([1.0, 3, 0, 2], 50)
    b = np.array([1e3 * matrix @ x, noisy(rng, matrix @ x, 0.001)])
    clean, with_noise = tl.reconstruct_batch(matrix, b, basis=HAAR, workers=1).x
    assert error(clean, 1e3 * x) < 1e-4
    assert error(with_noise, x) < 0.01
    assert error(tl.reconstruct(matrix, matrix @ x, basis=HAAR, weight=0).x, x) < 1e-4


@pytest.mark.parametrize("fault", [1e4, "rows", "sums"])
def test_spikes_behind_an_ill_conditioned_matrix(rng, fault):
    matrix, x = ill_conditioned(rng, fault), np.zeros(200)
    x[rng.choice(200, 10, replace=False)] = rng.choice([-1, 1], 10) * rng.uniform(0.3, 1, 10)
    b = np.array([matrix @ x, noisy(rng, matrix @ x, 1e-4)])
    batch = tl.reconstruct_batch(matrix, b, workers=1)
    assert batch.converged[1]
    assert error(batch.x[0], x) < 3e-3
    assert error(batch.x[1], x) < 0.02
    assert_close(tl.reconstruct(matrix, b[1]).x, batch.x[1], 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_loud_noise_does_not_swamp_an_image_behind_an_ill_conditioned_matrix(seed):
    rng, x = np.random.default_rng(seed), np.repeat([1.0, 3, 0, 2], 50)
    matrix = ill_conditioned(rng, 1e5)
    assert error(tl.reconstruct(matrix, noisy(rng, matrix @ x, 0.03), basis=HAAR).x, x) < 0.6


def test_wide_gaps_are_bridged(rng):
    x, matrix = np.sin(np.arange(2000) / 150), inverse.pixels(rng, 2000, 0.1)
    assert error(tl.reconstruct(matrix, noisy(rng, matrix @ x, 0.001), basis=HAAR).x, x) < 0.07


def test_faint_noise_is_not_mistaken_for_texture_where_every_pixel_is_seen(rng):
    x = inverse.image("camera", 48).ravel()
    b = noisy(rng, x, 0.002)
    result = tl.reconstruct(scipy.sparse.eye_array(x.size), b, basis=HAAR, shape=(48, 48))
    assert error(result.x.ravel(), x) < 1.3 * error(b, x)


def test_a_stalled_iteration_is_no_success(rng, monkeypatch):
    monkeypatch.setattr(prox, "_AFFORDABLE", (0, 0))  # as for a large matrix
    matrix, x = ill_conditioned(rng, 1e5), np.repeat([1.0, 3, 0, 2], 50)
    result = tl.reconstruct(matrix, matrix @ x, basis=HAAR)
    assert error(result.x, x) > 0.01
    assert result.status == tl.Status.MAX_ITER


def test_finding_nothing_is_no_success(rng):
    matrix = abs(random(rng, (40, 20)))
    with pytest.warns(UserWarning, match="`nonneg`"):
        assert not tl.reconstruct(matrix, -matrix.sum(axis=1), nonneg=True).converged


def test_coded_transforms(rng):
    op = tl.MaskedFourier(rng.random((2, 16, 16)) < 0.6)
    result = tl.reconstruct(op, op.forward(rectangles(16)), basis=HAAR)
    assert error(result.x, rectangles(16)) < 0.15


@pytest.mark.parametrize("decades", [1, 2, 3])
def test_rows_of_very_different_size_are_fitted_to_the_noise(rng, decades):
    matrix = random(rng, (100, 200)) * 10 ** rng.uniform(-decades, decades, (100, 1))
    result = tl.reconstruct(matrix, noisy(rng, matrix[:, :5].sum(axis=1), 0.02))
    assert result.residual < 0.04


@pytest.mark.parametrize("basis", [None, HAAR])
def test_rows_of_a_batch_are_solved_as_if_alone(rng, basis):
    matrix, x = random(rng, (60, 100)), np.zeros((6, 2, 100))
    x[..., 30:36] = random(rng, (6, 2, 1))
    b = np.array([noisy(rng, row @ matrix.T, 3.0**-k / 5) * 10.0**k for k, row in enumerate(x)])
    b[4] = 0
    batch = tl.reconstruct_batch(matrix, b, basis=basis, workers=1)
    assert batch.converged.all()
    assert not batch.x[4].any()
    for row in (0, 2, 5):
        alone = tl.reconstruct(matrix, b[row], basis=basis)
        assert error(batch.x[row], alone.x) < 1e-6
        assert batch.iterations[row] == alone.iterations


@pytest.mark.parametrize("basis", [None, HAAR])
@pytest.mark.parametrize("steps", [1, 3, 13])
def test_no_more_steps_are_taken_than_allowed(rng, basis, steps):
    matrix = random(rng, (60, 100))
    result = tl.reconstruct(matrix, matrix[:, 20:25].sum(axis=1), basis=basis, max_iter=steps)
    assert (result.status, result.iterations) == (tl.Status.MAX_ITER, steps)
    assert result.residual <= 1


def test_samples_can_be_put_back_through_a_matrix(rng):
    matrix = 1e3 * random(rng, (100, 256))
    b = noisy(rng, matrix @ rectangles(16).ravel(), 0.1)
    denoised, kept = (
        tl.reconstruct(matrix, b, basis=HAAR, shape=(16, 16), keep_samples=keep).x.ravel()
        for keep in (False, True)
    )
    assert_close(kept, denoised + np.linalg.pinv(matrix) @ (b - matrix @ denoised), 1e-9)


@pytest.mark.parametrize("store", [np.asarray, aslinearoperator])
def test_samples_are_not_put_back_where_that_blows_up_the_noise(rng, store):
    matrix = scipy.ndimage.gaussian_filter1d(np.eye(200), 2, axis=0)
    b = noisy(rng, matrix @ np.repeat([1.0, 3, 0, 2], 50), 0.01)
    with pytest.warns(UserWarning, match="`keep_samples`"):
        result = tl.reconstruct(store(matrix), b, basis=HAAR, keep_samples=True)
    assert result.status == tl.Status.POOR_FIT
    assert_close(result.x, tl.reconstruct(matrix, b, basis=HAAR).x, 1e-6)


def test_an_operator_that_sees_nothing_is_refused():
    op = LinearOperator((5, 5), np.zeros_like, np.zeros_like, dtype=float)
    with pytest.raises(ValueError, match="returns zeros"):
        tl.reconstruct(op, np.ones(5))


def test_one_pixel():
    assert tl.reconstruct([[2.0]], [4.0], basis=HAAR).x == pytest.approx([2], rel=1e-3)


def test_many_samples_count_against_the_memory(monkeypatch):
    pytest.importorskip("finufft")
    op = tl.NonuniformFourier(np.linspace(-4, 4, 1 << 21), 8)
    monkeypatch.setattr(_machine, "memory_limit", lambda: 1 << 27)
    with pytest.raises(MemoryError, match="reconstructing"):
        tl.reconstruct(op, np.ones(op.n_measurements, complex))


@pytest.mark.parametrize("fault", ["scale", "flip", "conjugate"])
def test_a_wrong_adjoint_is_refused(rng, fault):
    matrix = random(rng, (50, 50), complex)
    wrong = {"scale": 2 * matrix.conj().T, "flip": matrix, "conjugate": matrix.T}[fault]
    op = LinearOperator(matrix.shape, matrix.dot, wrong.dot, dtype=complex)
    with pytest.raises(ValueError, match="not the adjoint"):
        tl.reconstruct(op, matrix[:, 0])


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("fault", [None, "hole", "shifted"])
def test_maps_are_trusted_alike_through_any_operator(rng, wrapped, fault):
    image, op = scan(rng)
    maps = coil_maps(image.shape)
    b = noisy(rng, np.array([*map(op.forward, maps * image)]), 0.01 if fault else 0.3)
    if fault == "hole":
        maps[:, 20:28, 25:35] = 0
    if fault == "shifted":
        maps = np.fft.fftshift(maps, (1, 2))
    options = {"basis": HAAR, "maps": maps, "shape": image.shape}
    if not fault:
        assert tl.reconstruct(op.to_scipy() if wrapped else op, b, **options).converged
        return
    with pytest.warns(UserWarning, match="`maps`"):
        result = tl.reconstruct(op.to_scipy() if wrapped else op, b, **options)
    assert (result.status, result.converged) == (tl.Status.POOR_FIT, False)


def test_a_smooth_misfit_is_not_taken_for_noise(rng):
    image = rectangles() - 0.3
    op = blur(image.shape, 1)
    with pytest.warns(UserWarning, match="`nonneg`"):
        result = tl.reconstruct(op, op @ image.ravel(), basis=HAAR, shape=image.shape, nonneg=True)
    assert result.x.min() == 0


def test_counting_noise_is_trusted(rng):
    stars, op = np.zeros(48 * 48), blur((48, 48), 1)
    stars[rng.choice(stars.size, 10)] = 2000 * rng.random(10)
    counts = rng.poisson(op @ stars)
    assert tl.reconstruct(op, counts, basis=HAAR, shape=(48, 48)).converged


def test_channels_share_one_operator(rng):
    op = scan(rng)[1]
    with pytest.raises(TypeError, match="must share one"):
        tl.reconstruct([op, op], np.ones((2, op.n_measurements)))
