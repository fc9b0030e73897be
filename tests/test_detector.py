"""Frames as detectors write them: marked pixels, a centre to find, and counting noise."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tlambda as tl
from tlambda._phase.detector import counting_noise

Y, X = np.mgrid[:128, :128]
IMAGE = np.zeros((32, 32))
IMAGE[10:20, 11:15], IMAGE[17:20, 15:21] = 1, 0.6
POWER = np.fft.fftshift(abs(np.fft.fft2(IMAGE)) ** 2) * 500
PHASE = "phase --support support.npy --centered --nonneg --starts 2 --force --out x.npz --json"


@pytest.fixture
def counts(command, rng):
    np.save("support.npy", IMAGE > 0)
    return rng.poisson(POWER)


def retrieve(command, frame, flags=""):
    """The exit code, the summary, and the error of the last image."""
    np.save("frame.npy", frame)
    code, output, _ = command(f"{PHASE} --intensities frame.npy {flags}")
    x = tl.load_result("x.npz")["x"].reshape(-1, 32, 32)[-1] / np.sqrt(500)
    error = np.linalg.norm(tl.align(x, IMAGE) - IMAGE) / np.linalg.norm(IMAGE)
    return code, json.loads(output), error


@pytest.mark.parametrize(
    ("dtype", "mark"), [("u4", 2**32 - 1), ("i4", 2**31 - 1), ("i4", -1), ("f4", -2), ("f4", 2**32)]
)
def test_marked_pixels_are_unmeasured(command, counts, dtype, mark):
    frame = counts.astype(dtype)
    frame[9:11] = mark
    code, summary, error = retrieve(command, frame)
    assert (code, error < 0.02) == (0, True)
    assert "64 pixels count as unmeasured" in summary["warnings"][0]
    assert summary["residual"] == pytest.approx(summary["noise"], rel=0.3)


def test_each_frame_of_a_stack_has_its_own_marks(command, counts):
    stack = np.array([counts] * 3)
    stack[1, 3, 4], stack[2, 12:14] = -2, -1
    code, summary, error = retrieve(command, stack, "--plot x.svg")
    assert (code, error < 0.02) == (0, True)
    assert "up to 64 pixels in each of 2 patterns" in summary["warnings"][0]
    for words in ("pattern 2", "agreement of the starts"):
        assert words in Path("x.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("unit", [1, 0.37])
def test_saturation_is_a_poor_fit_until_its_level_is_given(command, counts, unit):
    frame = unit * np.minimum(counts, 600_000)
    code, summary, _ = retrieve(command, frame)
    assert (code, summary["starts_agree"]) == (3, True)
    assert "far above the counting noise" in summary["error"]
    assert retrieve(command, frame, "--noise 0.2")[0] == 0
    code, summary, _ = retrieve(command, frame, f"--saturation {frame.max()}")
    assert (code, summary["residual"] < 0.01) == (0, True)


def test_a_gross_misfit_fails_without_counts_too(command, counts, rng):
    frame = counts * rng.uniform(0.9, 1.1, counts.shape)
    assert retrieve(command, frame)[0] == 0
    frame[3, 5] = 1e9
    assert retrieve(command, frame)[0] == 3


def test_a_centre_between_pixels_is_no_poor_fit(command, counts, rng):
    ramp = np.exp(2j * np.pi * 0.3 * np.arange(32) / 32)
    frame = rng.poisson(np.fft.fftshift(abs(np.fft.fft2(IMAGE * ramp)) ** 2) * 500)
    code, summary, error = retrieve(command, frame, "--recenter")
    assert (code, summary["residual"] > 0.05, error < 0.1) == (0, True, True)


@given(st.floats(0.01, 1e4), st.sampled_from([1.0, 0.013, 250.0]), st.sampled_from(["f4", "f8"]))
def test_counting_noise_is_what_counting_leaves(exposure, unit, dtype):
    rng = np.random.default_rng(0)
    means = exposure * 3000 / (1 + np.hypot(Y, X)) ** 3
    counts = rng.poisson(means + 0.2)
    actual = np.linalg.norm(np.sqrt(counts) - np.sqrt(means + 0.2)) / np.sqrt(counts.sum())
    assert counting_noise(np.sqrt(unit * counts).astype(dtype)) == pytest.approx(actual, rel=0.3)
    assert np.isnan(counting_noise(np.sqrt(unit * means).astype(dtype)))


def rings(center):
    radius = np.hypot(Y - center[0], X - center[1])
    return 5 + 2000 / (1 + (radius / 5) ** 2) + 300 * np.cos(radius / 3) ** 8 * (radius < 45)


def spots(center):
    rows, columns = Y - center[0], X - center[1]
    lattice = (np.cos(np.pi * rows / 13) * np.cos(np.pi * (columns - rows / 4) / 13)) ** 8
    return 2 + (100 + 3000 * lattice) * np.exp(-(rows**2 + columns**2) / 1000)


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([rings, spots]))
def test_find_center_among_hot_pixels_gaps_and_a_beamstop(seed, kind):
    rng = np.random.default_rng(seed)
    center = rng.uniform(40, 88, 2)
    frame = rng.poisson(kind(center)).astype(np.uint32)
    frame.flat[rng.integers(frame.size, size=10)] = 10 ** rng.uniform(4, 9, 10)
    frame[:, 20:24] = 2**32 - 1
    known = (abs(X - center[1] - 2) > 5) | (center[0] + 3 < Y)
    with warnings.catch_warnings(action="error"):
        assert tl.find_center(frame * known, known) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize(
    "means", [5 + 0 * X, 2 + 99 * (np.cos(X / 3) * np.cos(Y / 4)) ** 8, rings((-9, 60))]
)
def test_find_center_says_when_it_is_unsure(command, rng, means):
    np.save("frame.npy", frame := rng.poisson(means))
    with pytest.warns(UserWarning, match="unsure"):
        tl.find_center(frame)
    line = "phase --intensities frame.npy --recenter --crop 16 --sparsity 9 --max-iter 2"
    assert "the centre is unsure" in command(line)[2]
