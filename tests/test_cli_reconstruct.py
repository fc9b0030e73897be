import json
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, random
from scipy.io import savemat
from test_reconstruct import HAAR, coil_maps, error, noisy, scan, spectra

import tlambda as tl
from tlambda._reconstruction.chunks import ChunkSolver

MRI = "reconstruct --mask mask.npy --centered --centered-signal"
NMR = "reconstruct --indices nuslist --shape 128 --inverse --norm ortho --data rows.npy"


def kspace(views):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(views, (-2, -1))), (-2, -1))


@pytest.fixture
def mri(command, rng):
    image, op = scan(rng)
    mask = np.fft.fftshift(abs(np.fft.fft2(op.adjoint(np.ones(op.n_measurements)))) > 1e-6)
    np.save("mask.npy", mask)
    np.save("data.npy", kspace(image) * mask)
    return image, mask, tl.PartialFourier(mask, centered=True, centered_signal=True)


@pytest.fixture
def nmr(command, rng):
    _, op, b = spectra(rng, 40, 2)
    b = noisy(rng, b, 0.05)
    np.savetxt("nuslist", op._indices, "%d")
    np.save("rows.npy", b)
    return op, b


def test_an_image(command, mri):
    image, mask, op = mri
    code, out, err = command(f"{MRI} --data data.npy --basis haar --out x.mat --plot x.png --json")
    assert (code, err) == (0, "")
    saved, expected = tl.load_result("x.mat"), tl.reconstruct(op, kspace(image)[mask], basis=HAAR)
    assert_close(saved["x"], expected.x)
    assert error(saved["x"], image) < 0.1
    assert json.loads(out)["weight"] == saved["weight"] == pytest.approx(expected.weight)
    assert Path("x.png").stat().st_size > 10_000


def test_an_image_without_a_basis_fails(command, mri):
    code, _, err = command(f"{MRI} --data data.npy")
    assert (code, "--basis haar" in err) == (3, True)


def test_maps_of_other_channels_fail(command, mri):
    maps = coil_maps(mri[0].shape)
    np.save("c.npy", kspace(maps * mri[0]) * mri[1])
    np.save("s.npy", maps * (-1) ** np.arange(len(maps))[:, None, None])
    code, _, err = command(f"{MRI} --data c.npy --maps s.npy --basis haar")
    assert (code, "Check that --maps are those" in err) == (3, True)


@pytest.mark.parametrize("files", ["--data c.npy --maps s.npy", "--data c.mat:c --maps c.mat:s"])
def test_coils_first_or_last(command, mri, files):
    image, mask, op = mri
    maps = coil_maps(image.shape)
    coils = kspace(maps * image) * mask
    np.save("c.npy", coils)
    np.save("s.npy", maps)
    savemat("c.mat", {"c": np.moveaxis(coils, 0, -1), "s": np.moveaxis(maps, 0, -1)})
    assert command(f"{MRI} {files} --basis haar --weight 0.003 --out x.npz")[::2] == (0, "")
    expected = tl.reconstruct(op, coils[:, mask], basis=HAAR, maps=maps, weight=0.003)
    assert_close(tl.load_result("x.npz")["x"], expected.x)


def test_a_matrix_with_a_shape(command, rng):
    matrix, image = random(rng, (50, 80)), np.kron([[1, 3], [2, 0]], np.ones((4, 5)))
    np.save("M.npy", matrix)
    np.save("b.npy", matrix @ image.ravel())
    line = "reconstruct --matrix M.npy --data b.npy --shape 8x10 --basis haar --out x.csv"
    assert command(line)[0] == 0
    assert error(np.loadtxt("x.csv", delimiter=","), image) < 1e-3


def test_a_batch_resumes_and_marks_bad_rows(command, nmr, monkeypatch):
    op, b = nmr
    expected = tl.reconstruct_batch(op, b)
    b[33, 0, 0] = np.nan
    np.save("rows.npy", b)
    solve, solved = ChunkSolver.__call__, []

    def interrupted_once(self, rows, *rest, **named):
        solved.append(len(rows))
        if len(solved) == 5:
            raise KeyboardInterrupt
        return solve(self, rows, *rest, **named)

    monkeypatch.setattr(ChunkSolver, "__call__", interrupted_once)
    line = f"{NMR} --channels --workers 1 --out x.h5 --plot x.png --json"
    assert command(line)[0] == 130
    assert command(f"{line} --weight 1")[0] == 2
    code, out, _ = command(line)
    assert (code, json.loads(out)["failed_rows"], sum(solved) - solved[4]) == (3, [33], 40)
    saved = tl.load_result("x.h5")
    assert_close(np.delete(saved["x"], 33, 0), np.delete(expected.x, 33, 0))
    assert saved["status"][33] == tl.Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--basis wavelet", 2, "--basis must be a discrete wavelet"),
        ("--levels 2", 2, "--levels only goes with"),
        ("--weight -1", 2, "--weight must be"),
        ("--maps data.npy --keep-samples", 2, "--keep-samples cannot"),
        ("--maps few.npy", 2, "--maps few.npy has shape (3,)"),
        ("--basis haar --max-iter 3", 3, "raise --max-iter"),
    ],
)
def test_failures_name_their_flag(command, mri, flags, code, message):
    np.save("few.npy", np.ones(3))
    found, _, err = command(f"{MRI} --data data.npy {flags}")
    assert found == code
    assert message in err


def test_a_batch_of_images_without_a_basis_says_why_it_fails(command, mri):
    np.save("two.npy", [np.load("data.npy")] * 2)
    code, out, _ = command(f"{MRI} --data two.npy --json")
    assert (code, "for 2, the answer misses" in json.loads(out)["error"]) == (3, True)


def test_spectra_have_labelled_axes(command, nmr):
    np.save("rows.npy", nmr[1][:3])
    command(f"{NMR} --channels --plot x.svg")
    drawing = Path("x.svg").read_text(encoding="utf-8")
    assert ("<!-- index -->" in drawing, "<!-- problem -->" in drawing) == (True, True)
