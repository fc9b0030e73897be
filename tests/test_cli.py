import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
from reference import assert_close
from scipy.io import loadmat, savemat
from test_files import save_v73

import tlambda as tl
from tlambda._cli.flags import parser
from tlambda._cli.messages import with_flags

PROBLEM = tl.problems.fourier((12, 20), 90, 5, batch=4)
MASK, B, X = PROBLEM.mask, PROBLEM.b, PROBLEM.x
SPECTRA = np.fft.fft2(X) * MASK
BY_COLUMN = SPECTRA.transpose(0, 2, 1)[:, MASK.T]
SOLVE = "--real --sparsity 6 --out x.npz"


@pytest.fixture(autouse=True)
def files(command):
    np.savez("a.npz", mask=MASK, b=B[0], rows=B, spectrum=SPECTRA[0], spectra=SPECTRA)
    matlab = {
        "mask": MASK.astype("u1"),
        "b": BY_COLUMN[:1].T,
        "columns": BY_COLUMN.T,
        "spectra": np.moveaxis(SPECTRA, 0, -1),
        "found": np.flatnonzero(MASK.T)[:, None] + 1.0,
    }
    savemat("a.mat", matlab)
    save_v73("v73.mat", **matlab)
    np.savetxt("mask.csv", MASK, "%d", ",")
    np.savetxt("pairs.csv", np.argwhere(MASK), "%d", ",")
    np.savetxt("numbered.csv", np.c_[np.arange(90), B[0].real], delimiter=",")
    np.savetxt("b.txt", B[0])
    np.savetxt("parts.csv", np.c_[B[0].real, B[0].imag], delimiter=",")
    np.savetxt("im_re.csv", np.c_[B[0].imag, B[0].real], delimiter=";", header="Im;Re", comments="")


def stored_signals(path="x.npz"):
    result = tl.load_result(path)
    if "x" in result:
        return result["x"][None]
    x = np.zeros((len(result["values"]), np.prod(result["signal_shape"])), result["values"].dtype)
    np.put_along_axis(x, result["indices"], result["values"], axis=1)
    return x.reshape(-1, *result["signal_shape"])


@pytest.mark.parametrize(
    ("inputs", "count"),
    [
        ("--mask a.npz:mask --data a.npz:b", 1),
        ("--mask a.npz:mask --data a.npz:spectrum", 1),
        ("--mask a.npz:mask --data a.npz:rows", 4),
        ("--mask a.npz:mask --data a.npz:spectra --workers 1", 4),
        ("--mask a.mat:mask --data a.mat:b --order F", 1),
        ("--mask a.mat:mask --data a.mat:spectra", 4),
        ("--mask v73.mat:mask --data v73.mat:columns --order column", 4),
        ("--mask v73.mat:mask --data v73.mat:spectra", 4),
        ("--indices a.mat:found --shape 12x20 --one-based --order F --data a.mat:b", 1),
        ("--indices pairs.csv --shape 12 20 --data b.txt", 1),
        ("--mask mask.csv --data parts.csv", 1),
        ("--mask mask.csv --data im_re.csv", 1),
    ],
)
def test_every_form_of_input(command, inputs, count):
    assert command(f"recover {inputs} {SOLVE}")[::2] == (0, "")
    assert_close(stored_signals(), X[:count])
    assert not Path("x.npz.partial").exists()


@pytest.mark.parametrize("out", ["x.npz", "x.mat", "x.h5"])
def test_a_matrix_with_json_and_a_plot(command, out):
    problem = tl.problems.gaussian(30, 70, 3)
    np.savetxt("M.tsv", problem.matrix, delimiter="\t")
    np.save("b.npy", problem.b)
    line = f"recover --matrix M.tsv --data b.npy --sparsity auto --out {out} --json --plot x.png"
    code, text, _ = command(line)
    assert (code, json.loads(text)["nonzeros"], json.loads(text)["status"]) == (0, 3, "converged")
    result = tl.load_result(out)
    assert_close(result["x"], problem.x)
    assert (result["status"], result["feasible"], result["settings"]["matrix"]) == (
        0,
        True,
        "M.tsv",
    )
    assert Path("x.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--mask a.mat:mask --data a.mat:b", "--order F"),
        ("--indices a.mat:found --shape 12,20 --one-based --data b.txt", "--order F"),
        ("--indices pairs.csv --data b.txt", "--indices needs --shape"),
        ("--mask a.mat --data b.txt", "mask (12, 20)"),
        ("--mask a.npz:mask --data absent.npy", "absent.npy: no such file"),
        ("--mask a.npz:mask --data .", "directory"),
        ("--mask a.npz:b --data a.npz:b", "must be boolean"),
        ("--mask a.npz:mask --data numbered.csv", "two columns"),
        ("--matrix mask.csv --data b.txt", "has shape (90, 1)"),
        ("--matrix mask.csv --data b.txt --centered", "--centered only goes with"),
        ("--mask mask.csv --data b.txt --noise -1", "--noise must be"),
        ("--mask mask.csv --data b.txt --out x.txt", "must end in .npz"),
        ("--mask mask.csv --data b.txt --out absent/x.npz", "cannot write"),
        ("--mask mask.csv --data b.txt --out v73.mat", "--force"),
        ("--mask mask.csv --data a.npz:b --out a.npz --force", "one of the inputs"),
        ("--mask mask.csv --data b.txt --plot absent/x.png", "cannot write"),
    ],
)
def test_bad_input_exits_with_2_before_solving(command, monkeypatch, line, message):
    monkeypatch.setattr("tlambda._cli.recover.recover", None)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, _, errors = command(f"recover --sparsity 6 {line}")
    assert code == 2
    assert message in errors
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("header", "order"),
    [
        ("Image data", 1),
        ("Frequency data", 1),
        ("image_re,image_im", 1),
        ("# imag real", -1),
        ("ImF,ReF", -1),
        ("Imag part  Real part", -1),
        ("im,re\nV,V", -1),
        ("# magnitude phase", None),
        ("freq,value", None),
    ],
)
def test_what_a_header_says_of_two_columns(command, header, order):
    np.savetxt("two.txt", np.c_[B[0].real, B[0].imag][:, ::order], header=header, comments="")
    assert command(f"recover --mask mask.csv --data two.txt {SOLVE}")[0] == (0 if order else 2)
    if order:
        assert_close(stored_signals(), X[:1])


def test_phase_warns_of_a_volume_and_of_half_a_pattern(command, rng):
    np.save("stack.npy", np.abs(np.fft.fft2(rng.standard_normal((3, 16, 16))))[:, :, :8])
    errors = command("phase --magnitudes stack.npy --sparsity 3 --real --max-iter 2")[2]
    assert "one 3-D pattern" in errors
    assert "far from symmetric" in errors


def test_a_poor_fit_exits_with_3_and_is_still_written(command):
    code, _, errors = command("recover --mask mask.csv --data b.txt --sparsity 2 --out x.npz")
    assert (code, "--noise" in errors) == (3, True)
    assert tl.load_result("x.npz")["feasible"] is False
    assert command(f"recover --mask mask.csv --data b.txt {SOLVE} --force")[0] == 0


def test_a_bad_row_in_a_batch(command):
    np.save("rows.npy", np.where(np.arange(4)[:, None] == 1, np.nan, B))
    code, _, errors = command(f"recover --mask mask.csv --data rows.npy {SOLVE} --plot x.svg")
    assert (code, "1 of 4 rows" in errors) == (3, True)
    assert tl.load_result("x.npz")["status"].tolist() == [0, tl.Status.INVALID_INPUT, 0, 0]


@pytest.mark.parametrize("shape", [(32, 32), (31, 33)])
@pytest.mark.parametrize("centered", [True, False])
def test_the_wrong_centering_is_pointed_out(command, shape, centered):
    problem = tl.problems.fourier(shape, 300, 8)
    b = reference.measure(np.abs(problem.x), problem.mask, centered=centered)
    np.savez("c.npz", mask=problem.mask, b=b)
    line = "recover --mask c.npz:mask --data c.npz:b --nonneg --sparsity 8 --out x.npz --force"
    right, wrong = (" --centered", "")[:: 1 if centered else -1]
    assert command(line + right)[::2] == (0, "")
    code, _, errors = command(line + wrong)
    assert code == 3
    assert ("--centered was not given" if centered else "--centered was given") in errors


def test_the_wrong_order_and_a_shifted_spectrum_are_pointed_out(command):
    assert (
        "need --order F" in command(f"recover --mask mask.csv --data a.mat:b --order C {SOLVE}")[2]
    )
    np.save("shifted.npy", np.fft.fftshift(SPECTRA[0]))
    assert "looks centered" in command("recover --mask mask.csv --data shifted.npy --sparsity 6")[2]
    np.save("full.npy", np.fft.fft2(X[0]))
    assert (
        "150 places outside" in command("recover --mask mask.csv --data full.npy --sparsity 6")[2]
    )


@pytest.mark.parametrize(
    ("module", "flag", "extra"),
    [("h5py", "--out x.h5", "hdf5"), ("matplotlib.figure", "--plot x.png", "plot")],
)
def test_a_missing_extra_is_named(command, monkeypatch, module, flag, extra):
    monkeypatch.setitem(sys.modules, module, None)
    code, _, errors = command(f"recover --mask mask.csv --data b.txt --sparsity 6 {flag}")
    assert (code, f"tlambda[{extra}]" in errors) == (2, True)


def test_help_and_version(command):
    assert command("--version")[:2] == (0, f"tlambda {tl.__version__}\n")
    for name in ("", "recover", "phase", "paper"):
        assert "example" in command(f"{name} --help")[1]


def test_the_paper_command(command):
    code, text, _ = command("paper --size 64 --noise 0 --seed 2 --out here")
    rows = [line.split() for line in text.splitlines() if "consistent" in line]
    assert code == 0
    assert [float(row[-1]) < 1e-9 for row in rows] == [True, True, False, False]
    assert Path("here/paper.png").stat().st_size > 10_000


def test_the_paper_command_with_an_automatic_lambda(command, monkeypatch):
    monkeypatch.setattr("tlambda._cli.plots.save", lambda *_, **__: None)
    text = command("paper --size 64 --noise 0 --seed 2 --lam auto")[1]
    first = next(line.split() for line in text.splitlines() if "consistent" in line)
    assert (first[3], float(first[-1]) < 1e-9) == ("λ=auto", True)
    assert "--lam must be in" in command("paper --lam 7")[2]


def test_phase_from_centered_intensities(command):
    pattern = tl.problems.diffraction(48)
    counts = np.fft.fftshift(pattern.magnitudes**2)
    counts[24, 24] = -0.5
    np.savez(
        "p.npz",
        counts=counts,
        stack=[counts, 4 * counts],
        known=counts >= 0,
        support=pattern.support,
    )
    line = (
        "phase --support p.npz:support --nonneg --starts 2 --force --out x.h5 --intensities p.npz:"
    )
    assert "negative value at a measured pixel" in command(f"{line}counts")[2]
    line = line.replace("--nonneg", "--nonneg --known p.npz:known")
    assert "looks centered" in command(f"{line}counts --max-iter 5")[2]
    assert command(f"{line}counts --centered --plot x.png")[::2] == (0, "")
    assert_close(tl.align(tl.load_result("x.h5")["x"], pattern.x), pattern.x, 1e-3)
    assert command(f"{line}stack --centered")[0] == 0
    assert_close(tl.align(tl.load_result("x.h5")["x"][1], pattern.x), 2 * pattern.x, 1e-3)
    assert command(f"{line}counts --centered --goal 0.9999 --max-iter 2 --method raar:0.9")[0] == 3


def test_the_sparco_file_as_it_is(command, outside_data):
    path = outside_data / "sparco" / "prob502_angiogram.mat"
    image, mask = (loadmat(path)[name] for name in ("angiogram", "mask"))
    np.save("scan.npy", np.fft.fftshift(np.fft.fft2(image)) * mask)
    line = f"recover --mask {path}:mask --data scan.npy --real --sparsity 575 --out x.mat --force"
    assert "looks centered" in command(line)[2]
    assert command(f"{line} --centered")[::2] == (0, "")
    assert_close(loadmat("x.mat")["x"], image, 1e-10)


def test_the_proxtoolbox_files_as_they_are(command, outside_data):
    stem = outside_data / "proxtoolbox" / "CDI_data_processor"
    line = f"phase --magnitudes {stem}_rt_data.mat --support {stem}_S.mat --nonneg --out x.npz"
    assert command(line)[::2] == (0, "")
    assert tl.load_result("x.npz")["residual"] < 0.2


@pytest.mark.parametrize("shape", [(40,), (5, 8)])
@pytest.mark.parametrize("real", ["--real", ""])
def test_one_signal_as_csv(command, shape, real):
    problem = tl.problems.fourier(shape, 24, 2, dtype=float if real else complex)
    np.savez("p.npz", mask=problem.mask, b=problem.b)
    for out in ("x.csv", "x.npz"):
        line = f"recover --mask p.npz:mask --data p.npz:b --sparsity 2 {real} --out {out}"
        assert command(line)[::2] == (0, "")
    x = tl.load_result("x.npz")["x"]
    if len(shape) == 1 and not real:
        x = np.c_[x.real, x.imag]
    np.testing.assert_array_equal(np.loadtxt("x.csv", x.dtype, delimiter=","), x, strict=True)


def test_csv_is_refused_before_solving_where_it_cannot_hold_the_result(command):
    np.save("cube.npy", np.ones((2, 3, 4)))
    for inputs in ("mask.csv --data a.npz:rows", "cube.npy --data cube.npy"):
        code, _, errors = command(f"recover --mask {inputs} --sparsity 2 --out x.csv")
        assert (code, "--out: x.csv: CSV holds one signal" in errors) == (2, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data absent.npy --sparsity 2", "--data absent.npy: no such file"),
        ("--data b.txt --sparsity 2 --workers 0", "--workers must be at least 1"),
        ("--data b.txt --sparsity -2", "--sparsity: expected a whole number"),
        ("--data b.txt --sparsity 2 --unknown", "--unknown"),
    ],
)
def test_json_reports_errors(command, flags, message):
    code, text, errors = command(f"recover --mask mask.csv {flags} --json")
    assert (code, message in json.loads(text)["error"], message in errors) == (2, True, True)


def test_json_lists_the_rows_that_failed(command):
    np.save("rows.npy", [B[0], np.nan * B[1], B[2], B[3][::-1]])
    code, text, _ = command(f"recover --mask mask.csv --data rows.npy {SOLVE} --json")
    summary = json.loads(text)
    assert (code, summary["failed_rows"]) == (3, [1, 3])
    assert "(rows 1, 3)" in summary["error"]
    assert summary["warnings"][0].startswith("--data rows.npy contains NaN")
    summary = json.loads(
        command("recover --mask mask.csv --data a.npz:rows --sparsity 6 --json")[1]
    )
    assert (summary["failed_rows"], summary["error"], summary["warnings"]) == ([], None, [])


@pytest.mark.parametrize(
    ("library", "shown"),
    [
        (
            "noise of 2 accepts anything; pass `misfit`",
            "--noise of 2 accepts anything; pass --misfit",
        ),
        ("with s=30, or s=None (real=True).", "with --sparsity 30, or --sparsity auto (--real)."),
        ("Check real=, effort='fast' and rtol=", "Check --real, --effort fast and rtol="),
        ("b has noise in it", "--data s=3.npy has noise in it"),
        ("--data s=3.npy: no such file", "--data s=3.npy: no such file"),
    ],
)
def test_arguments_are_shown_as_flags(library, shown):
    line = "recover --mask m --data s=3.npy --sparsity 3"
    assert with_flags(library, parser("").parse_args(line.split())) == shown


@pytest.mark.parametrize("rows", [0, slice(None)])
@pytest.mark.parametrize("sparsity", ["5", "auto"])
def test_rounded_text_fits_as_far_as_its_digits_explain(command, rows, sparsity):
    problem = tl.problems.gaussian(40, 70, 5, batch=3)
    np.save("M.npy", problem.matrix)
    line = f"recover --matrix M.npy --data b.csv --sparsity {sparsity} --out x.npz --force"
    np.savetxt("b.csv", problem.b[rows], "%.5f", ",")
    assert command(line)[::2] == (0, "")
    assert np.array_equal(stored_signals() != 0, np.atleast_2d(problem.x[rows] != 0))
    assert command(f"{line} --noise 0 --effort fast")[0] == 3
    np.savetxt("b.csv", problem.b[rows] + 1e-3, "%.5f", ",")
    assert command(f"{line} --effort fast")[0] == 3


@pytest.mark.parametrize("rows", [0, slice(None)])
@pytest.mark.parametrize("flag", ["--noise", "--misfit"])
def test_a_close_fit_names_the_level_that_accepts_it(command, rng, rows, flag):
    np.save("noisy.npy", (B + 0.01 * reference.random(rng, B.shape, complex))[rows])
    line = "recover --mask mask.csv --data noisy.npy --sparsity 5 --effort fast"
    code, _, errors = command(f"{line} {flag} 1e-9")
    level = float(re.search(rf"{flag} (\S+) accepts it", errors)[1])
    assert (code, "tlambda reconstruct" in errors) == (3, True)
    assert command(f"{line} {flag} {level}")[0] == 0
    assert command(f"{line} {flag} {level / 1.2}")[0] == 3


@pytest.mark.parametrize("flags", ["--inverse", "--centered-signal", "--inverse --centered-signal"])
def test_hints_keep_the_other_conventions(command, flags):
    problem = tl.problems.fourier((15, 17), 120, 4)
    given = {"inverse": "inverse" in flags, "centered_signal": "signal" in flags}
    b = tl.PartialFourier(problem.mask, centered=True, **given).forward(np.abs(problem.x))
    np.savez("c.npz", mask=problem.mask, b=b)
    line = f"recover --mask c.npz:mask --data c.npz:b --nonneg --sparsity 4 {flags} --effort fast"
    assert "--centered was not given: changing that" in command(line)[2]
    assert command(f"{line} --centered --out x.npz")[::2] == (0, "")
    assert_close(stored_signals()[0], np.abs(problem.x))


def test_settings_by_row(command, rng):
    sizes = np.array([0.001, 0.01, 0.1, 100])
    noise = reference.random(rng, B.shape, complex)
    np.save("noisy.npy", B + sizes[:, None] * noise / np.linalg.norm(noise, axis=1)[:, None])
    np.savetxt("misfit.csv", 2 * sizes, header="misfit", comments="")
    np.save("noise.npy", np.minimum(0.99, 2 * sizes / np.linalg.norm(B, axis=1)))
    np.savetxt("s.txt", [[5, 2, 0, 1]], "%d", ",")
    line = "recover --mask mask.csv --real --data noisy.npy --out x.npz --force --effort fast"

    def counts():
        return np.count_nonzero(stored_signals(), axis=(1, 2)).tolist()

    assert command(f"{line} --sparsity auto --misfit misfit.csv")[::2] == (0, "")
    assert counts() == [5, 5, 5, 0]
    assert command(f"{line} --sparsity auto --noise noise.npy")[0] == 0
    assert counts()[:3] == [5, 5, 5]
    code, text, _ = command(f"{line} --sparsity s.txt --misfit 0.5 --json")
    assert (code, counts(), json.loads(text)["failed_rows"]) == (3, [5, 2, 0, 1], [1, 2, 3])


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        ("--sparsity", "1\n2\n3", "--sparsity v.txt has shape (3, 1), but it needs one number for"),
        ("--sparsity", "1\n2.5\n3\n4", "not a whole number (first at line 2"),
        ("--sparsity 3 --noise", "1\n2\n-3\n4", "--noise v.txt contains a negative value"),
        ("--sparsity 3 --misfit", "1\n2\nnan\n4", "--misfit v.txt contains NaN"),
        ("--sparsity 3 --noise 0.1 --misfit", "1\n2\n3\n4", "not allowed with"),
    ],
)
def test_bad_settings_by_row(command, flags, text, message):
    Path("v.txt").write_text(text)
    code, _, errors = command(f"recover --mask mask.csv --data a.npz:rows {flags} v.txt")
    assert (code, message in errors) == (2, True)
