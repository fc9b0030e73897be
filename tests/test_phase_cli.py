import json
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close

import tlambda as tl
from bench.phase_objects import case
from tlambda._cli.phase import _fault

X = case(0, shape=(32, 32)).x
COUNTS = np.abs(np.fft.fftshift(np.fft.fft2(X))) ** 2
PHASE = "phase --nonneg --force --out x.npz --intensities"
GIVEN = f"{PHASE} counts.npy --centered --support support.npy"


@pytest.fixture(autouse=True)
def files(command):
    np.save("counts.npy", COUNTS)
    np.save("support.npy", X > 0)


def assert_is_the_object(image, scale=1):
    assert_close(tl.align(image, X), scale * X, 1e-3)


def test_a_detector_frame_is_recentred_cropped_and_solved_without_a_support(command):
    frame, flags = np.zeros((45, 50)), np.zeros((45, 50), np.uint16)
    frame[2:34, 15:47] = COUNTS
    frame[18, 31], flags[18, 31] = 1e30, 0x10
    np.savez("frame.npz", frame=frame, flags=flags)
    line = f"{PHASE} frame.npz:frame --bad-pixels frame.npz:flags --crop 32 --json --recenter"
    code, output, errors = command(f"{line} --plot x.png")
    summary, result = json.loads(output), tl.load_result("x.npz")
    assert (code, errors, summary["starts_agree"]) == (0, "", True)
    assert summary["center"] == pytest.approx([18, 31], abs=0.05)
    assert_is_the_object(result["average"])
    assert result["start_residuals"].shape == result["good_starts"].shape == (4,)
    assert result["prtf"].shape == result["prtf_frequencies"].shape == (17,)
    assert Path("x.png").stat().st_size > 10_000
    assert command(f"{line} 18,31 --support support.npy")[0] == 0
    assert_is_the_object(tl.load_result("x.npz")["x"])


@pytest.mark.parametrize("order", [np.asarray, np.fft.ifftshift])
def test_a_pattern_off_centre_warns_until_it_is_recentred(command, order):
    np.save("counts.npy", order(np.roll(COUNTS, -1, 0)))
    line = GIVEN if order is np.asarray else GIVEN.replace("--centered", "")
    assert "off centre by (-1, 0) pixels" in command(line)[2]
    assert command(f"{line} --recenter")[::2] == (0, "")
    assert_is_the_object(tl.load_result("x.npz")["x"])


def test_a_sequence_of_methods(command):
    command(f"{GIVEN} --method hio:0.9@7,er@3 --cycles 2")
    stages = [(tl.HIO(0.9), 7), (tl.AlternatingProjections(), 3)] * 2
    measured = tl.FourierMagnitude(np.sqrt(COUNTS), real=True, centered=True)
    expected = tl.retrieve_phase(measured, tl.Support(X > 0, nonneg=True), method=stages, seed=0)
    assert tl.load_result("x.npz")["iterations"] == 20
    assert_close(tl.load_result("x.npz")["x"], expected.x, 1e-5)


def test_a_mask_that_marks_bad_pixels_is_noticed(command):
    np.save("mask.npy", COUNTS.max() == COUNTS)
    code, output, errors = command(f"{GIVEN} --known mask.npy")
    assert (code, "underdetermined" in output) == (3, True)
    assert "looks inverted" in errors
    assert "--bad-pixels" in errors
    assert command(f"{GIVEN} --bad-pixels mask.npy")[::2] == (0, "")
    assert_is_the_object(tl.load_result("x.npz")["x"])
    np.save("mask.npy", COUNTS.max() > COUNTS)
    assert "pass it as --known" in command(f"{GIVEN} --bad-pixels mask.npy")[2]
    for flags in (np.zeros((32, 32)), 16 * np.eye(32)):
        np.save("mask.npy", flags)
        assert "pass it as --bad-pixels" in command(f"{GIVEN} --known mask.npy")[2]


@pytest.mark.parametrize("workers", [1, 2])
def test_bad_frames_are_skipped_and_named(command, workers):
    np.save("counts.npy", [0 * COUNTS, COUNTS, np.nan * COUNTS, -COUNTS, 4 * COUNTS])
    code, output, errors = command(f"{GIVEN} --starts 2 --json --plot x.png --workers {workers}")
    result = tl.load_result("x.npz")
    assert (code, json.loads(output)["failed_rows"]) == (3, [0, 2, 3])
    assert "3 of 5 patterns (0, 2, 3) are skipped" in errors
    assert result["status"].tolist() == [5, 0, 5, 5, 0]
    assert np.isnan(result["x"][[0, 2, 3]]).all()
    assert_is_the_object(result["average"][4], 2)


@pytest.mark.parametrize(
    ("residuals", "is_trusted"),
    [([0.01, 0.04], True), ([0.18, 0.37], True), ([0.01, 0.02], False), ([0.3, 0.38], False)],
)
def test_one_start_far_ahead_of_the_rest_needs_no_second(residuals, is_trusted):
    row = {"status": tl.Status.MAX_ITER, "agreement": 0.7, "good_starts": [True, False]}
    fault = _fault(row | {"residual": residuals[0], "start_residuals": residuals}, None, False)
    assert (fault is None) == is_trusted


def test_a_goal_on_a_support_that_was_not_given_still_needs_agreement(command, rng):
    np.save("counts.npy", COUNTS * rng.exponential(size=COUNTS.shape))
    code, output, errors = command(f"{PHASE} counts.npy --centered --goal 0.5")
    assert (code, "goal_reached" in output, "do not agree" in errors) == (3, True, True)
    assert command(f"{GIVEN} --goal 0.5 --starts 4")[0] == 0


def test_too_many_dimensions_name_the_file(command):
    np.save("many.npy", np.ones((3, 3, 3, 3)))
    code, _, errors = command(f"{PHASE} many.npy")
    assert (code, "--intensities many.npy has shape" in errors) == (2, True)


@pytest.mark.parametrize("shape", [(64,), (24, 24), (10, 10, 10)])
def test_starts_that_disagree_exit_with_3(command, rng, shape):
    np.save("counts.npy", rng.random(shape))
    np.save("support.npy", (np.indices(shape) < shape[0] / 3).all(axis=0))
    line = GIVEN.replace("--nonneg", "--starts 3 --max-iter 60 --plot x.svg")
    code, output, errors = command(line)
    assert (code, "starts_agree    no" in output, "do not agree" in errors) == (3, True, True)
    assert "phase in radians" in Path("x.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method hio:0.9,er", "needs the steps of each method"),
        ("--method hio:7@5", "--method hio:7: beta must be in"),
        ("--cycles 2", "--cycles repeats a sequence"),
        ("--crop 40", "larger than the pattern"),
        ("--crop 16", "after --crop the image has shape (16, 16)"),
        ("--recenter 16,99", "is not a place"),
        ("--threshold 2", "--threshold must be in"),
        ("--starts 0", "--starts must be at least 1"),
        ("--intensities zeros.npy", "zeros.npy is zero at every measured pixel"),
    ],
)
def test_bad_input(command, flags, message):
    np.save("zeros.npy", 0 * COUNTS)
    code, _, errors = command(f"{GIVEN} {flags}")
    assert code == 2
    assert message in errors


def test_the_nadia_tiff_as_it_is(command, outside_data):
    path = outside_data / "nadia" / "planar_data.tif"
    code, output, _ = command(f"phase --intensities {path} --recenter --crop 128 --starts 2 --json")
    summary = json.loads(output)
    assert (code, summary["starts_agree"]) == (3, False)
    assert summary["center"] == pytest.approx([511.25, 511.25], abs=0.3)
