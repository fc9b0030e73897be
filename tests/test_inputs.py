"""From the files of a command to its operator and rows."""

import json
import os
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image
from reference import assert_close

import tlambda as tl
from tlambda._cli import flags, measurements
from tlambda._files.variable import FileError, InputChanged

RNG = np.random.default_rng(3)
MASK = RNG.permutation(64) < 24
X = np.zeros(64)
X[[3, 17, 40]] = 15.5, -22.25, 9.75
B = np.fft.fft(X)[MASK]
M = RNG.standard_normal((10, 16))
MB = 1.5 * M[:, 2] - 2 * M[:, 9]


@pytest.fixture(autouse=True)
def files(command):
    for name, array in {"mask": MASK, "b": B, "M": M, "mb": MB}.items():
        np.save(name, array)


def load(line, has_channels=False):
    options = flags.parser("").parse_args(f"recover {line} --sparsity 3".split())
    return measurements.load(options, has_channels)


def save(name, *columns, header="", form="%.18e"):
    np.savetxt(name, np.column_stack(columns), form, ",", header=header, comments="")


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("matrix", [M, np.round(9 * M).astype(int)])
def test_a_matrix_and_data_from_pandas(index, matrix):
    pd.DataFrame(matrix).to_csv("M.csv", index=index)
    pd.Series(MB).to_csv("b.csv", index=index)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = load("--matrix M.csv --data b.csv")
    assert np.array_equal(found.op._matrix, matrix)
    assert np.array_equal(found.rows[:], [MB])
    # Only here would both first lines also do as data.
    is_open = matrix.dtype.kind == "i" and not index
    assert ["--header no" in str(one.message) for one in caught] == [True, True] * is_open


def test_the_other_inputs_shape_settles_a_first_line_that_counts():
    matrix = np.arange(160).reshape(10, 16)
    save("kept.csv", matrix, form="%d")
    pd.DataFrame(matrix).to_csv("headed.csv", index=False)
    for name in ("kept.csv", "headed.csv", "kept.csv --header no", "headed.csv --header yes"):
        assert np.array_equal(load(f"--data mb.npy --matrix {name}").op._matrix, matrix)
    pd.DataFrame(np.c_[B.real, B.imag]).to_csv("b.csv", index=False)
    pd.Series(np.flatnonzero(MASK)).to_csv("k.csv", index=False)
    found = load("--indices k.csv --shape 64 --data b.npy")
    assert np.array_equal(found.indices, np.flatnonzero(MASK))
    assert np.array_equal(load("--mask mask.npy --data b.csv").rows[:], [B])


def test_a_pattern_under_a_numeric_header(command):
    pd.DataFrame(RNG.integers(20, 99, (8, 8))).to_csv("I.csv", index=False)
    line = "phase --intensities I.csv --sparsity 2 --max-iter 1 --out x.npz --force"
    for flag, rows in (("", 8), ("--header yes", 8), ("--header no", 9)):
        errors = command(f"{line} {flag}")[2]
        assert tl.load_result("x.npz")["x"].shape == (rows, 8)
        assert ("is read as a header" in errors) == (not flag)


def test_a_first_column_that_counts_is_asked_about():
    pd.DataFrame(M).to_csv("M.csv", header=False)
    with pytest.raises(FileError, match="--matrix M.csv.*--index-column yes"):
        load("--matrix M.csv --data mb.npy")
    assert np.array_equal(load("--matrix M.csv --data mb.npy --index-column yes").op._matrix, M)
    assert np.array_equal(load("--matrix M.csv:2- --data mb.npy").op._matrix, M)
    assert load("--matrix M.csv --data mb.npy --index-column no").op.signal_shape == (17,)
    save("M.csv", np.arange(10), M)
    with pytest.warns(UserWarning, match="--index-column yes"):
        assert load("--matrix M.csv --data mb.npy").op.signal_shape == (17,)


@pytest.mark.parametrize("labels", [np.arange(10) / 10, 400 - np.arange(10) ** 2])
def test_a_named_index_that_is_sorted_is_pointed_out(labels):
    pd.DataFrame(M, pd.Index(labels, name="t")).add_prefix("c").to_csv("M.csv")
    with pytest.warns(UserWarning, match="--matrix M.csv.*sorted.*--index-column yes"):
        assert load("--matrix M.csv --data mb.npy").op.signal_shape == (17,)
    assert np.array_equal(load("--matrix M.csv --data mb.npy --index-column yes").op._matrix, M)
    assert load("--matrix M.csv --data mb.npy --index-column no").op.signal_shape == (17,)


def test_quadrature_may_come_first():
    save("b.csv", B.imag, B.real, header="Q,I")
    assert_close(load("--mask mask.npy --data b.csv").rows[:][0], B)


def test_coordinates_that_count_are_data():
    coordinates = np.c_[np.arange(10), RNG.integers(0, 12, 10)]
    save("k.csv", coordinates, header="row,col", form="%d")
    found = load("--indices k.csv --shape 10x12 --data mb.npy")
    assert np.array_equal(found.indices, coordinates @ [12, 1])


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("r,theta", (abs(B), np.angle(B))),
        ("φ,ρ", (np.angle(B) % (2 * np.pi), abs(B))),
        ("Amplitude,Phase (deg)", (abs(B), np.angle(B, deg=True))),
        ("index,im,re", (np.arange(24), B.imag, B.real)),
    ],
)
def test_complex_numbers_in_columns(header, columns):
    save("b.csv", *columns, header=header)
    assert_close(load("--mask mask.npy --data b.csv").rows[:], B[None], 1e-14)


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("mag,phase", (abs(B), np.angle(B, deg=True)), "'mag,phase'.*deg or rad"),
        ("mag (dB),phase", (abs(B), np.angle(B)), "another scale"),
        ("time,value", (B.real, B.imag), "'time,value'.*--re-im"),
        ("a,b,c", (B.real, B.imag, B.real), "pick its columns.*'a', 'b', 'c'"),
    ],
)
def test_columns_that_are_unclear(header, columns, message):
    save("b.csv", *columns, header=header)
    with pytest.raises(FileError, match=f"--data b.csv.*{message}"):
        load("--mask mask.npy --data b.csv")


def test_named_parts_among_other_columns():
    pd.DataFrame({"k": np.flatnonzero(MASK), "re": B.real, "im": B.imag, "by": "A"}).to_csv("t.csv")
    with pytest.warns(UserWarning, match="not 'k', 'by'"):
        assert np.array_equal(load("--mask mask.npy --data t.csv").rows[:], [B])
    found = load("--indices t.csv:k --shape 64 --data t.csv:re,im")
    assert_close(found.op.forward(X), found.rows[:][0])


def test_masks_in_black_and_white():
    mask = MASK.reshape(8, 8)
    np.save("bytes.npy", mask * np.uint8(255))
    Image.fromarray(mask * np.uint8(255)).convert("RGB").save("mask.png")
    tifffile.imwrite("mask.tif", mask * np.uint16(65535))
    Path("mask.cfl").write_bytes(mask.astype("c8").tobytes("F"))
    Path("mask.hdr").write_text("# Dimensions\n1 8 8\n")
    pd.DataFrame(mask.astype(int)).to_csv("mask.csv", index=False)
    for name in ("bytes.npy", "mask.png", "mask.tif", "mask.cfl", "mask.csv"):
        assert np.array_equal(load(f"--mask {name} --data b.npy").indices, np.flatnonzero(mask))
    np.save("grey.npy", [0, 255, 128])
    with pytest.raises(ValueError, match=r"--mask grey.npy .* 0 and 255 \(first at \[2\]\)"):
        load("--mask grey.npy --data b.npy")


def test_messages_name_the_flag_the_file_and_the_place():
    bad = M.copy()
    bad[2, 4] = np.nan
    np.save("bad.npy", bad)
    scipy.sparse.save_npz("bad.npz", scipy.sparse.csc_array(bad))
    Path("bad.csv").write_text("# title\n\n" + pd.DataFrame(bad).to_csv(na_rep="nan"))
    np.save("zeros.npy", 0 * M)
    save("b.csv", B.real, np.where(np.arange(24) == 5, np.inf, B.imag), header="re,im")
    for line, message in {
        "--matrix bad.npy --data mb.npy": r"--matrix bad.npy contains NaN.*\[2, 4\]",
        "--matrix bad.npz --data mb.npy": r"--matrix bad.npz contains NaN.*\[2, 4\]",
        "--matrix bad.csv --data mb.npy": "--matrix bad.csv contains NaN.*line 6, column 6",
        "--matrix zeros.npy --data mb.npy": "--matrix zeros.npy: it is all zeros",
        "--matrix M.npy --data b.npy": r"--data b.npy has.*--matrix M.npy has shape \(10, 16\)",
        "--mask mask.npy --data b.csv": "--data b.csv contains NaN.*line 7, column 2",
    }.items():
        with pytest.raises(ValueError, match=message):
            load(line)


@pytest.mark.parametrize("form", ["%.3f", "%.6f", "%.5g", "%.8e"])
def test_rounding_explains_the_misfit_of_the_true_signal(form):
    def misfit(found, x):
        b = found.rows[:][0]
        return np.linalg.norm(found.op.forward(x) - b) / np.linalg.norm(b) / found.rounding[0]

    save("parts.csv", B.real, B.imag, header="re,im", form=form)
    save("polar.csv", abs(B), np.angle(B), header="r,theta", form=form)
    save("M.csv", M, form=form)
    scipy.io.mmwrite("M.mtx", scipy.sparse.coo_array(M), precision=5)
    for name in ("parts.csv", "polar.csv"):
        assert 0.2 < misfit(load(f"--mask mask.npy --data {name}"), X) < 1
    for name in ("M.csv", "M.mtx"):
        x = np.bincount([2, 9], [1.5, -2], 16)
        assert 0.2 < misfit(load(f"--matrix {name} --data mb.npy"), x) < 1


def test_exact_inputs_have_no_rounding():
    save("M.csv", np.sign(M), form="%.3f")
    save("b.csv", MB)
    assert load("--matrix M.csv --data b.csv").rounding is None
    assert load("--matrix M.npy --data mb.npy").rounding is None


def test_rounded_samples_are_solved(command):
    save("b.csv", B.real, B.imag, header="re,im", form="%.6f")
    for sparsity in ("3", "auto"):
        code, text, _ = command(
            f"recover --mask mask.npy --data b.csv --sparsity {sparsity} --json"
        )
        assert (code, json.loads(text)["nonzeros"]) == (0, 3)


def test_the_transforms_conventions():
    found = load("--mask mask.npy --data b.npy --inverse --centered-signal")
    assert_close(found.op.forward(X), np.fft.ifft(np.fft.ifftshift(X))[MASK])
    with pytest.raises(ValueError, match="--inverse only goes with"):
        load("--matrix M.npy --data mb.npy --inverse")


@pytest.mark.parametrize("leading", [(), (3,), (2, 3)])
@pytest.mark.parametrize("is_spectrum", [False, True])
def test_channels(leading, is_spectrum):
    np.save("mask.npy", mask := MASK.reshape(4, 16))
    spectra = RNG.standard_normal((*leading, 4, 16)) * mask
    stored = spectra if is_spectrum else spectra[..., mask]
    last = np.moveaxis(stored, range(len(leading)), [-1, -2][: len(leading)])
    np.savez("a.npz", first=stored, last=last)
    scipy.io.savemat("a.mat", {"x": last})
    for data in ("a.npz:first", "a.mat --order C", "a.npz:last --batch-axis last")[
        : 2 + any(leading)
    ]:
        rows = load(f"--mask mask.npy --data {data}", has_channels=True).rows
        assert np.array_equal(rows[:], np.array(spectra[..., mask], ndmin=3))
        assert (rows.shape, rows.is_batch) == (rows[:].shape, len(leading) == 2)


ROWS = RNG.standard_normal((40, 1000))


def save_linked(name, rows):
    """Only the file that holds the rows is written again, in place."""
    if not Path(name).exists():
        with h5py.File(name, "w") as file:
            file.create_dataset("rows", rows.shape, "f8", external=[("raw", 0, rows.nbytes)])
    Path("raw").write_bytes(rows.tobytes())


def save_pages(name, rows):
    tifffile.imwrite(name, rows.reshape(-1, 2, 500), photometric="minisblack")


@pytest.mark.parametrize(
    ("name", "write"), [("rows.npy", np.save), ("rows.h5", save_linked), ("rows.tif", save_pages)]
)
@pytest.mark.parametrize("kept", [40, 3])
def test_no_row_of_a_file_that_was_saved_over_is_handed_on(name, write, kept):
    np.save("full.npy", np.ones((2, 500), bool))
    write(name, ROWS)
    rows = load(f"--mask full.npy --data {name}").rows
    os.utime(name, (1, 1))
    assert np.array_equal(rows[30:34], ROWS[30:34])
    write(name, np.where(np.arange(40)[:, None] == 21, -ROWS, ROWS)[:kept])
    with pytest.raises(InputChanged, match=f"--data {name} was saved over"):
        rows[20:24]


def test_gaps_in_a_virtual_dataset():
    with h5py.File("a.h5", "w") as file:
        file["rows"] = ROWS[:, :10]
        for name, part in (("narrow", np.s_[:, :9]), ("short", np.s_[:39])):
            layout = h5py.VirtualLayout((40, 10), "f8")
            layout[part] = h5py.VirtualSource(file["rows"])[part]
            file.create_virtual_dataset(name, layout)
    with pytest.warns(UserWarning, match="40 entries of this virtual dataset have no source"):
        load("--matrix M.npy --data a.h5:narrow")
    with (
        pytest.warns(UserWarning, match="no source"),
        pytest.raises(FileError, match="1 of the 40"),
    ):
        load("--matrix M.npy --data a.h5:short")


def test_fingerprints_are_those_that_stored_journals_have():
    save("M.csv", np.arange(12).reshape(3, 4) ** 2 / 4)
    save("b.csv", [1.5, 2, 3], [4, 5, 6], header="re,im")
    np.save("rows.npy", np.asfortranarray(np.arange(6, dtype=">i2").reshape(2, 3)))
    found = [load(f"--matrix M.csv --data {name}").fingerprints for name in ("b.csv", "rows.npy")]
    digests = [found[0]["operator"], found[0]["data"], found[1]["data"]]
    assert [digest[:12] for digest in digests] == ["3f203dfa1152", "7f066e895d7e", "b093b91f05c1"]


def test_a_schedule_without_a_zero_is_warned_of(command):
    x, times = np.eye(16)[3] * 2, np.array([0, 1, 4, 6, 11])
    np.savetxt("nuslist", times + 1, "%d")
    np.save("b.npy", np.fft.ifft(x)[times])
    line = "recover --indices nuslist --shape 16 --data b.npy --inverse --sparsity 1 --out x.npz"
    assert "has no 0" in command(line)[2]
    assert command(f"{line} --one-based --force")[::2] == (0, "")
    assert_close(tl.load_result("x.npz")["x"], x)


def test_names_from_files_cannot_steer_the_terminal(command):
    np.savez("a.npz", **{"\x1b[2Jred\x9b\nλ\u202e": np.eye(2), "b": np.ones(2)})
    errors = command("recover --matrix a.npz --data a.npz:b --sparsity 1")[2]
    assert r"\x1b[2Jred\x9b\nλ\u202e (2, 2)" in errors
    assert errors[:-1].isprintable()
