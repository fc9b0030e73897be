import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, fourier_projector, random, tolerance
from scipy.sparse.linalg import LinearOperator
from skimage import data as pictures
from strategies import dtypes, random_mask, seeds, shapes

import tlambda as tl
from tlambda._reconstruction.fit import DataFit, Sampling

HAAR = tl.Wavelet()
norm = np.linalg.norm


def error(found, right):
    return norm(found - right) / norm(right)


def noisy(rng, b, share):
    noise = random(rng, b.shape, b.dtype)
    return b + share * norm(b) / norm(noise) * noise


def scan(rng, name="camera", **options):
    """A 48×45 picture, and a third of its spectrum, denser in the middle."""
    image = getattr(pictures, name)()[:288, 60:330].reshape(48, 6, 45, 6).mean(axis=(1, 3)) / 255
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij"))
    mask = rng.random(image.shape) < 0.03 / (0.02 + radius) ** 1.7
    return image, tl.PartialFourier(mask, norm="ortho", **options)


def spectra(rng, *counts):
    """Four peaks on 128 points, shared by the last of `counts`, and 40 of their time samples."""
    x = np.zeros((*counts, 128), complex)
    x[..., [9, 40, 43, 100]] = 2 + random(rng, (*counts, 4), complex)
    times = rng.choice(128, 40, replace=False)
    times[times.argmin()] = 0
    op = tl.PartialFourier.from_indices(128, times, inverse=True, norm="ortho")
    return x, op, np.fft.ifft(x, norm="ortho")[..., times]


def coil_maps(shape, count=4):
    rows, columns = np.mgrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]
    places = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    return np.exp(-(abs(rows + 1j * columns - places) ** 2) / 2 + 1j * rows * places.real)


@pytest.mark.parametrize("name", ["coins", "clock"])
@pytest.mark.parametrize("share", [0, 0.02, 0.1])
def test_the_chosen_weight_is_nearly_the_best(rng, name, share):
    image, op = scan(rng, name)
    b = noisy(rng, op.forward(image), share)
    result = tl.reconstruct(op, b, basis=HAAR)
    assert result.converged
    assert result.residual == pytest.approx(error(op.forward(result.x), b))
    weights = result.weight * 2.0 ** np.arange(-4, 4)
    errors = [error(tl.reconstruct(op, b, basis=HAAR, weight=w).x, image) for w in weights]
    assert error(result.x, image) < min(1.3 * min(errors), error(op.adjoint(b), image))
    assert error(result.x, image) == pytest.approx(errors[4], rel=0.1)


def test_the_weight_follows_the_noise(rng):
    x, op, b = spectra(rng)
    clean, faint, loud = (tl.reconstruct(op, noisy(rng, b, share)) for share in (0, 0.01, 0.1))
    assert error(clean.x, x) < 1e-4
    assert error(faint.x, x) < 0.02
    assert 5 < loud.weight / faint.weight < 20


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_given_weight_solves_the_lasso(rng, nonneg):
    rows = np.linalg.qr(random(rng, (90, 40)))[0].T
    b = noisy(rng, random(rng, (2, 5)) @ rows.T[:5], 0.1)
    x = np.zeros((2, 90))
    for _ in range(1000):
        x += (b - x @ rows.T) @ rows
        x = np.maximum(x, 0) if nonneg else x
        x *= 1 - 0.1 / np.maximum(norm(x, axis=0), 0.1)
    result = tl.reconstruct(rows, b, weight=0.1, nonneg=nonneg)
    assert result.weight == pytest.approx(0.1)
    assert error(result.x, x) < 0.05


@pytest.mark.parametrize("dtype", ["c8", "c16"])
@pytest.mark.parametrize("power", [-0.7, 0.7])
def test_units_and_precision(rng, dtype, power):
    image, op = scan(rng)
    b, scale = op.forward(image).astype(dtype), float(np.finfo(dtype).max) ** power
    b.flags.writeable = False
    plain, scaled = (tl.reconstruct(op, data, basis=HAAR) for data in (b, b * scale))
    assert scaled.x.dtype == dtype
    assert_close(scaled.x / scale, plain.x, 1e-4)
    assert scaled.weight / scale == pytest.approx(plain.weight, rel=1e-3)


def test_real_and_nonneg_signals_use_what_is_known(rng):
    image, op = scan(rng)
    image = np.maximum(image - 0.6, 0)
    b = noisy(rng, op.forward(image), 0.05)
    real_op = scan(np.random.default_rng(7), real=True)[1]
    solve = functools.partial(tl.reconstruct, b=b, basis=HAAR, weight=0.005)
    free, real, nonneg = solve(op).x, solve(real_op).x, solve(op, nonneg=True).x
    assert real.dtype == nonneg.dtype == float
    assert nonneg.min() == 0
    assert error(nonneg, image) < error(real, image) < error(free, image)


def test_channels_gain_from_one_support(rng):
    x, op, b = spectra(rng, 6)
    b = noisy(rng, b, 0.5)
    joint = tl.reconstruct(op, b).x
    assert np.array_equal(joint.any(axis=0), joint.all(axis=0))
    assert error(joint, x) < 0.85 * error(tl.reconstruct_batch(op, b).x, x)


@pytest.mark.parametrize("real", [False, True])
def test_maps_need_not_be_normalised(rng, real):
    image, op = scan(rng, real=real)
    maps = 1e3 * coil_maps(image.shape)
    maps[:, 0, 0] = image[0, 0] = 0
    plain = scan(np.random.default_rng(7))[1]
    b = noisy(rng, np.array([plain.forward(view) for view in maps * image]), 0.005)
    result = tl.reconstruct(op, b, basis=HAAR, maps=maps)
    assert (result.x.dtype.kind, result.x[0, 0]) == ("f" if real else "c", 0)
    alone = tl.reconstruct(op, plain.forward(image), basis=HAAR)
    assert error(result.x, image) < 0.8 * error(alone.x, image)
    assert result.residual == pytest.approx(error([*map(plain.forward, maps * result.x)], b))
    again = tl.reconstruct(op, b, basis=HAAR, maps=maps, weight=result.weight)
    assert error(again.x, result.x) < 0.01


def test_a_volume(rng):
    volume = np.zeros((12, 14, 11))
    volume[2:8, 3:12, 4:9], volume[4:6, 5:8, 2:7] = 1, 2
    op = tl.PartialFourier((rng.random(volume.shape) < 0.4) | (abs(np.fft.fftn(volume)) > 60))
    assert error(tl.reconstruct(op, op.forward(volume), basis=HAAR).x, volume) < 1e-3


@pytest.mark.parametrize("kind", ["gaussian", "complex", "zeros and ones", "sparse"])
def test_matrices_measure_pictures(rng, kind):
    image = np.ones((16, 16))
    image[3:9, 5:14], image[7:13, 2:8] = 3, -1
    matrix = random(rng, (128, 256), complex if kind == "complex" else float)
    if kind == "zeros and ones":
        matrix = 1.0 * (matrix > 0)
    if kind == "sparse":
        matrix = scipy.sparse.csr_array(matrix * (rng.random(matrix.shape) < 0.2))
    b = noisy(rng, matrix @ image.ravel(), 1e-3)
    result = tl.reconstruct(1e30 * matrix, b, basis=HAAR, shape=(16, 16))
    assert error(1e30 * result.x, image) < 0.02
    assert result.residual == pytest.approx(error(1e30 * matrix @ result.x.ravel(), b))


def test_a_blur_does_not_amplify_noise(rng):
    blur, x = np.exp(-(np.subtract.outer(*[np.arange(120)] * 2) ** 2) / 18), np.zeros(120)
    x[[20, 50, 62, 100]] = [1, 2, 1.5, 1]
    assert error(tl.reconstruct(blur, noisy(rng, blur @ x, 1e-3)).x, x) < 0.02


@given(seeds, shapes, dtypes, st.sampled_from([1, 3, 22]))
def test_the_inner_operator_is_the_projection(rng, shape, dtype, count):
    mask, x = random_mask(rng, shape), random(rng, (count, 1, *shape), dtype)
    op = tl.PartialFourier(mask, real=x.dtype.kind != "c")
    b = np.array([op.forward(signal) for signal in random(rng, (count, *shape), dtype)])
    sampling, out = Sampling(op._frame(x.dtype)), np.empty_like(x)
    DataFit(sampling, sampling.frame.whiten(b)[:, None])(x, out)
    for row in (0, -1):
        expected = fourier_projector(mask, b[row], real=op.real)(x[row, 0])
        assert_close(out[row, 0], expected, tolerance(dtype))


def test_samples_can_be_put_back(rng):
    _, op, b = spectra(rng, 2)
    b = noisy(rng, b, 0.1)
    denoised, kept = tl.reconstruct(op, b).x, tl.reconstruct(op, b, keep_samples=True)
    assert_close(kept.x[1], tl.Affine(op, b[1]).project(denoised[1]))
    assert kept.residual < 1e-14


def test_few_steps_are_spent_well_and_owned_up_to(rng):
    image, op = scan(rng)
    b = op.forward(image)
    brief = tl.reconstruct(op, b, basis=HAAR, weight=1e-3, max_iter=10)
    assert (brief.status, brief.iterations) == (tl.Status.MAX_ITER, 10)
    assert brief.weight == pytest.approx(1e-3)
    assert error(brief.x, image) < 0.8 * error(op.adjoint(b), image)
    assert pickle.loads(pickle.dumps(brief)).iterate.shape == image.shape


@pytest.mark.parametrize("basis", [None, HAAR])
def test_no_signal(rng, basis):
    op = spectra(rng)[1]
    result = tl.reconstruct(op, np.zeros(40), basis=basis)
    assert (result.converged, result.weight, result.residual, result.x.any()) == (True, 0, 0, False)


def test_an_operator_that_breaks_down_is_reported(rng):
    matrix, calls = random(rng, (20, 50)), iter(range(10**6))

    def product(x):
        return matrix @ x * (1 if next(calls) < 5 else np.nan)

    op = LinearOperator(matrix.shape, product, lambda b: b @ matrix, dtype=float)
    assert tl.reconstruct(op, matrix[:, 3]).status == tl.Status.NON_FINITE


def test_wrongly_posed_problems_are_named(rng):
    image, op = scan(rng)
    with pytest.warns(UserWarning, match="needs a wavelet") as caught:
        tl.reconstruct(op, op.forward(image))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="real signal"), pytest.warns(match="in 1 of 1 rows"):
        tl.reconstruct_batch(op, [op.forward(np.exp(0.5j) * image)], basis=HAAR, nonneg=True)
    with pytest.warns(UserWarning, match="misses 100%.*`nonneg`"):
        tl.reconstruct(op, op.forward(-abs(image)), basis=HAAR, nonneg=True)


def test_masks_that_cannot_see_the_signal_are_named(rng):
    image, lines = scan(rng)[0], np.arange(64)[:, None] + np.zeros(64, int)
    image = np.resize(image, (64, 64))
    for mask, message in [(lines % 2 == 0, "periodic"), (lines > 0, "zero frequency")]:
        op = tl.PartialFourier(mask)
        with pytest.warns(UserWarning, match=message):
            tl.reconstruct(op, op.forward(image), basis=HAAR)
    op = tl.PartialFourier((lines % 2 == 0) | (lines == 1))
    assert tl.reconstruct(op, op.forward(image), basis=HAAR).converged


@pytest.mark.parametrize("basis", [None, HAAR])
@pytest.mark.parametrize(("workers", "elsewhere"), [(1, False), (2, False), (None, True)])
def test_rows_of_a_batch_are_solved_as_if_alone(rng, basis, workers, elsewhere):
    _, op, b = spectra(rng, 12, 2)
    b = np.array([noisy(rng, row, 3.0**-k) * 10.0**k for k, row in enumerate(b)])
    b[4, 1, 7] = np.inf
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match=r"1 of 12 rows \(4\)"):
        batch = tl.reconstruct_batch(
            op, b, basis=basis, workers=workers, executor=pool if elsewhere else None
        )
    assert (batch.status[4], batch.x[4].any()) == (tl.Status.INVALID_INPUT, False)
    for row in (0, 3, 5, 11):
        alone = tl.reconstruct(op, b[row], basis=basis)
        assert error(batch.x[row], alone.x) < 1e-9
        assert (batch.iterations[row], batch.status[row]) == (alone.iterations, alone.status)
        assert batch.weight[row] == pytest.approx(alone.weight)


def test_rows_may_have_their_own_operators_and_maps(rng):
    (image, first), (_, second) = scan(rng), scan(rng)
    maps = np.array([coil_maps(image.shape, 2), coil_maps(image.shape)[1:3]])
    b = [[*map(op.forward, own * image)] for op, own in zip((first, second), maps, strict=True)]
    batch = tl.reconstruct_batch([first, second], b, basis=HAAR, maps=maps)
    assert_close(batch.x[1], tl.reconstruct(second, b[1], basis=HAAR, maps=maps[1]).x)
    shared = tl.reconstruct_batch(first, [b[0]] * 3, basis=HAAR, maps=maps[0], workers=1)
    assert_close(shared.x[2], batch.x[0])
    assert tl.reconstruct_batch(first, np.zeros((0, first.n_measurements))).x.shape == (0, 48, 45)


OP, B = tl.PartialFourier(np.eye(4)), np.ones(4)
REFUSALS = {
    r"b has shape \(5,\)": lambda: tl.reconstruct(OP, np.ones(5)),
    r"b has shape \(1, 2, 4\)": lambda: tl.reconstruct(OP, [[B, B]]),
    "b has no channels": lambda: tl.reconstruct(OP, np.ones((0, 4))),
    "b contains NaN": lambda: tl.reconstruct(OP, B * np.nan),
    "weight must be in": lambda: tl.reconstruct(OP, B, weight=-1),
    "max_iter must be at least 1": lambda: tl.reconstruct(OP, B, max_iter=0),
    r"shape is \(2, 8\)": lambda: tl.reconstruct(OP, B, shape=(2, 8)),
    r"maps has shape \(3, 4, 4\)": lambda: tl.reconstruct(OP, [B, B], maps=np.ones((3, 4, 4))),
    "maps is all zeros": lambda: tl.reconstruct(OP, [B], maps=np.zeros((1, 4, 4))),
    "cannot go with": lambda: tl.reconstruct(OP, B, maps=np.eye(4), keep_samples=True),
    "one problem a row": lambda: tl.reconstruct_batch(OP, B),
    r"b\[1\] has shape": lambda: tl.reconstruct_batch([OP, OP], [B, B[:3]]),
    r"op\[1\] has signals": lambda: tl.reconstruct_batch([OP, np.eye(4)], [B, B]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
