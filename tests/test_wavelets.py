"""Shrinkage in a wavelet basis and over channels, against PyWavelets and plain NumPy."""

import itertools
import pickle
import sys

import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_close, random, tolerance, top_s
from strategies import dtypes, seeds

import tlambda as tl
from tlambda._sets.shrinkage import bind_shrinkage


def shrink_by_transforms(x, name, levels, threshold, power):
    """Channels × a signal of any size, with each filter applied in the Fourier domain."""
    axes = tuple(range(1, x.ndim))
    long = [axis for axis in axes if x.shape[axis] > 1] or [1]
    smooth, removed = 1, 0
    for level in range(levels):
        responses = [smooth]
        for axis in long:
            k = np.arange(x.shape[axis]).reshape(-1, *[1] * (x.ndim - 1 - axis))
            turn = np.exp(2j * np.pi * k * 2**level / x.shape[axis])
            bank = [np.polyval(taps, turn) / 2**0.5 for taps in pywt.Wavelet(name).filter_bank[:2]]
            responses = [response * taps for response in responses for taps in bank]
        smooth, limit = responses[0], threshold * 2 ** (-(level + 1) * len(long) / 2)
        for response in responses[1:]:
            band = np.fft.ifftn(response * np.fft.fftn(x, axes=axes), axes=axes)
            share = (limit / np.maximum(np.linalg.norm(band, axis=0), limit)) ** power
            removed = removed + response.conj() * np.fft.fftn(share * band, axes=axes)
    return x - np.fft.ifftn(removed, axes=axes)


@given(
    seeds,
    st.lists(st.sampled_from([1, 2, 3, 5, 8, 21]), min_size=1, max_size=3).map(tuple),
    st.sampled_from(["haar", "db2", "sym4"]),
    st.integers(1, 4),
    st.integers(1, 3),
    dtypes,
    st.booleans(),
)
def test_kernels_match_the_formula(rng, shape, name, levels, channels, dtype, garrote):
    levels = min(levels, max(1, (max(shape) - 1).bit_length()))
    x, thresholds = random(rng, (2, channels, *shape), dtype), np.array([0.4, 1.5])
    shrink = bind_shrinkage(tl.Wavelet(name, levels), (3, *x.shape[1:]), x.dtype, garrote=garrote)
    out = np.full_like(x, np.nan)
    shrink(x, thresholds, out)
    for problem, threshold, found in zip(x, thresholds, out, strict=True):
        expected = shrink_by_transforms(problem, name, levels, threshold, 1 + garrote)
        assert_close(found, expected, tolerance(dtype))


@pytest.mark.parametrize(("shape", "name"), [((32,), "db3"), ((8, 12), "haar"), ((4, 8, 4), "db2")])
def test_l1_is_the_mean_over_shifts_of_pywavelets(rng, shape, name):
    x, axes = random(rng, shape, complex), tuple(range(len(shape)))
    shrunk, values = [], []
    for shift in itertools.product(range(4), repeat=len(shape)):
        first = pywt.dwtn(np.roll(x, shift, axes), name, "periodization")
        second = pywt.dwtn(first.pop(smooth := "a" * len(shape)), name, "periodization")
        coarse = second.pop(smooth)
        values.append(sum(abs(band).sum() for band in (*first.values(), *second.values())))
        for bands in (second, first):
            bands = {key: pywt.threshold(band, 0.6) for key, band in bands.items()}
            coarse = pywt.idwtn({**bands, smooth: coarse}, name, "periodization")
        shrunk.append(np.roll(coarse, np.negative(shift), axes))
    l1 = tl.L1(0.3, basis=tl.Wavelet(name, 2))
    assert_close(l1.prox(x, 2), np.mean(shrunk, axis=0))
    assert l1(x) == pytest.approx(0.3 * np.mean(values))


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_l1_over_channels(rng, scale):
    x = random(rng, (6, 3, 5), complex)
    x[0] = 0
    norms = np.linalg.norm(x, axis=1, keepdims=True)
    plain = tl.L1(2 * scale, axis=-2)
    assert_close(plain.prox(x * scale) / scale, x * (1 - 2 / np.maximum(norms, 2)))
    assert tl.L1(2, axis=1)(x * scale) / scale == pytest.approx(2 * norms.sum())
    in_basis = tl.L1(scale, basis=tl.Wavelet(levels=2), axis=1, shape=x.shape)
    expected = shrink_by_transforms(x.swapaxes(0, 1), "haar", 2, 1, 1).swapaxes(0, 1)
    assert_close(
        pickle.loads(pickle.dumps(in_basis)).prox(x.ravel() * scale) / scale, expected.ravel()
    )


@given(seeds, dtypes, st.integers(0, 14), st.sampled_from([{}, {"real": True}, {"nonneg": True}]))
def test_sparse_over_channels(rng, dtype, s, kind):
    x = random(rng, (4, 2, 3), dtype)
    allowed = top_s(x, x.size, **kind)
    kept = top_s(np.linalg.norm(allowed, axis=1, keepdims=True), s) != 0
    sparse = pickle.loads(pickle.dumps(tl.Sparse(s, axis=1, **kind)))
    assert np.array_equal(sparse.project(x), allowed * kept)


def test_solve_heeds_the_axis_of_sparse(rng):
    x = np.zeros((4, 32))
    x[:, [3, 20]] = random(rng, (4, 2))
    op = tl.PartialFourier(rng.random(x.shape) < 0.4, real=True)
    assert_close(tl.solve(tl.Sparse(2, axis=0), tl.Affine(op, op.forward(x))).x, x, 1e-9)


def test_only_haar_works_without_pywavelets(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    assert tl.L1(9, basis=tl.Wavelet()).prox([1.0, 3.0]).tolist() == [2, 2]
    with pytest.raises(ImportError, match=r"tlambda\[wavelets\]"):
        tl.Wavelet("db4")


REFUSALS = {
    "name must be a string": lambda: tl.Wavelet(4),
    "name must be a discrete wavelet": lambda: tl.Wavelet("morl"),
    "name must be an orthogonal wavelet": lambda: tl.Wavelet("bior4.4"),
    "levels must be at least 1": lambda: tl.Wavelet(levels=0),
    "basis has 4 levels": lambda: tl.L1(basis=tl.Wavelet(levels=4)).prox(np.ones(8)),
    "for 1 to 3 dimensions": lambda: tl.L1(basis=tl.Wavelet()).prox(np.ones((2,) * 4)),
    "basis must be None or": lambda: tl.L1(basis="haar"),
    "weight must be one number with a basis": lambda: tl.L1([1, 2], basis=tl.Wavelet()),
    "share one weight": lambda: tl.L1([1, 2], axis=1).prox(np.ones((3, 2))),
    r"axis=0 needs .* not shape \(6,\)": lambda: tl.L1(axis=0).prox(np.ones(6)),
    r"axis=2 needs .* not shape \(3, 2\)": lambda: tl.Sparse(1, axis=2).project(np.ones((3, 2))),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
