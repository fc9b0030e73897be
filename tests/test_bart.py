"""BART's files by the meaning of their dimensions, masks of lines, and `--points`."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, random
from scipy.io import savemat

import tlambda as tl

CONVENTIONS = "--centered --centered-signal --norm ortho"
SOLVE = f"reconstruct {CONVENTIONS} --basis haar --workers 1 --force --data k"
SPACE, TIME, SLICES = (0, 1, 2), 10, 13
ROWS, COLUMNS = np.mgrid[:16, :24]
IMAGE = 1.0 * (abs(ROWS - 7.5) < 4) * (abs(COLUMNS - 11.5) < 8) * (1 + (COLUMNS > 11))


def along(dimension, arrays):
    """Stacked along one of BART's sixteen dimensions."""
    return np.concatenate([a.reshape(a.shape + (1,) * (16 - a.ndim)) for a in arrays], dimension)


def write(name, array):
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    Path(f"{name}.cfl").write_bytes(array.astype("c8").tobytes("F"))


def read(name):
    sizes = Path(f"{name}.hdr").read_text().splitlines()[1].split()
    return along(0, [np.fromfile(f"{name}.cfl", "c8").reshape([*map(int, sizes)], order="F")])


def kspace(x, axes=SPACE):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def lines(rng):
    chosen = rng.random((1, 24)) < 0.6
    chosen[:, 9:16] = True
    return chosen


def coils(turn=0):
    waves = (np.exp(1j * (c + turn) * (COLUMNS / 8 + ROWS / 20)) / 2 for c in range(4))
    return along(3, list(waves))


def example(word):
    """The manual's command that has this word."""
    page = (Path(__file__).parent.parent / "docs/files.md").read_text(encoding="utf-8")
    return re.search(rf"^tlambda (.*{word}.*)", page, re.MULTILINE)[1]


def assert_near(found, expected):
    assert found.shape == expected.shape
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize("mask", ["--mask pattern", ""])
@pytest.mark.parametrize("patterns", [1, 3])
def test_frames_and_slices_are_problems_with_their_own_patterns_and_maps(
    command, rng, mask, patterns
):
    x = along(SLICES, [along(TIME, [IMAGE * (1 + t + 3j * s) for t in range(3)]) for s in (0, 1)])
    pattern = along(TIME, [lines(rng) for _ in range(patterns)])
    maps = along(SLICES, [coils(), coils(1)])
    for name, array in {"k": kspace(maps * x) * pattern, "pattern": pattern, "maps": maps}.items():
        write(name, array)
    assert command(f"{SOLVE} {mask} --maps maps --out x.cfl --plot x.png")[::2] == (0, "")
    assert_near(read("x"), x)


@pytest.mark.parametrize("flags", ["--maps maps", "--channels", ""])
def test_a_pattern_repeats_through_a_volume_with_coils(command, rng, flags):
    x, pattern = along(2, [IMAGE, 2 * IMAGE]), along(0, [lines(rng)])
    for name, array in {"k": kspace(coils() * x) * pattern, "p": pattern, "maps": coils()}.items():
        write(name, array)
    views = x if "maps" in flags else coils() * x
    if "maps" not in flags:  # Without maps, each coil must be simple alone.
        write("k", kspace(views := along(3, [x, 1j * x, 3 * x])) * pattern)
    assert command(f"{SOLVE} --mask p {flags} --out x.cfl")[::2] == (0, "")
    assert_near(read("x"), views)


def test_an_image_keeps_its_place_among_the_dimensions_of_space(command, rng):
    write("k", kspace(x := along(0, [IMAGE[None]])) * along(0, [lines(rng)[None]]))
    assert command(f"{SOLVE} --out x.cfl")[::2] == (0, "")
    assert_near(read("x"), x)
    assert "exists" in command(f"{SOLVE} --out x.cfl".replace("--force", ""))[2]
    assert CONVENTIONS in command("reconstruct --data k --max-iter 1")[2]


def test_a_third_dimension_is_space_unless_a_flag_says_otherwise(command, rng):
    mask = np.tile(lines(rng), (16, 1))
    write("k", kspace(x := np.stack([IMAGE, 2 * IMAGE], -1), (0, 1)) * mask[..., None])
    write("p", mask)
    assert "read as space" in command(f"{SOLVE} --mask p")[2]
    for flags in ("--batch-axis last", "--channels"):
        assert command(f"{SOLVE} --mask p {flags} --out x.npz")[0] == 0
        assert_near(tl.load_result("x.npz")["x"], np.moveaxis(x, -1, 0))


@pytest.mark.parametrize(
    ("flags", "other", "message"),
    [
        ("--maps other", along(4, [coils()] * 2), "2 sets of maps in BART's dimension 4"),
        ("--maps other", coils()[:8], "has the dimensions 8 24 1 4, but --data k has"),
        ("--mask cube.npy", ROWS, "only the first three are space"),
        ("--mask other", np.ones((16, 24, 2)), "has the dimensions 16 24 2, but --data k has"),
        ("--mask other", np.full((1, 24), 0.5), "values other than 0 and 1"),
        ("--mask other", along(3, [COLUMNS[:1] > c for c in range(4)]), "differs by coil"),
        ("--mask other", along(TIME, [ROWS > 3, ROWS < 0]), "empty in frame 1"),
        ("--mask other --data k.npy", along(TIME, [ROWS > 3] * 2), "only go with BART's"),
        ("--data k.npy", ROWS, "say what was measured"),
        ("--points other --shape 16x24", along(TIME, [np.ones((3, 5))] * 2), "must share"),
    ],
)
def test_what_cannot_be_solved_is_named(command, flags, other, message):
    write("k", k := along(TIME, [coils()] * 2))
    write("other", other)
    np.save("k.npy", k[:, :, 0, 0].squeeze())
    np.save("cube.npy", np.ones((16, 24, 4, 2)))
    code, _, errors = command(f"reconstruct --data k {flags}")
    assert code == 2
    assert message in errors


def test_recover_takes_frames_only_with_one_pattern(command, rng):
    x = along(TIME, [(ROWS == 3) * (t == COLUMNS) * 2.0 for t in (5, 6)])
    line = f"recover {CONVENTIONS} --data k --sparsity 1 --out x.npz"
    write("k", kspace(x) * along(TIME, [lines(rng), lines(rng)]))
    assert "differs by frame" in command(line)[2]
    write("k", kspace(x) * along(TIME, [lines(rng)]))
    assert command(line)[::2] == (0, "")
    assert tl.load_result("x.npz")["indices"].tolist() == [[3 * 24 + 5], [3 * 24 + 6]]


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_the_round_trip_with_bart(command):
    def bart(line):
        return subprocess.run(["bart", *line.split()], capture_output=True, check=True).stdout

    for line in (
        "phantom -x 32 one",
        "flip 1 one other",
        "join 10 one other image",
        "phantom -x 32 -S 4 raw",
        "normalize 8 raw maps",
        "fmac image maps views",
        "fft -u 7 views full",
        "upat -Y 32 -Z 1 -y 2 -c 4 pattern",
        "fmac full pattern kspace",
    ):
        bart(line)
    assert command(example("kspace.cfl"))[::2] == (0, "")
    assert bart("show -m x") == bart("show -m image")
    assert float(bart("nrmse image x")) < 0.02


def save_as(suffix, name, array):
    if suffix == "mat":
        savemat(f"{name}.mat", {name: array})
    elif suffix == "csv":
        np.savetxt(f"{name}.csv", array, "%d", ",")
    else:
        np.save(name, array.ravel())


@pytest.mark.parametrize("suffix", ["npy", "mat", "csv"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_mask_of_lines_is_asked_about(command, rng, suffix, turn):
    chosen = turn(lines(rng))
    np.save("k.npy", kspace(turn(IMAGE), (0, 1)) * chosen)
    save_as(suffix, "lines", chosen)
    line, shape = f"{SOLVE}.npy --out x.npz --mask lines.", "x".join(map(str, turn(IMAGE).shape))
    code, _, errors = command(line + suffix)
    assert (code, f"--shape {shape}" in errors, "--batch-axis" in errors) == (2, True, True)
    assert command(f"{line}{suffix} --shape {shape}")[::2] == (0, "")
    assert_near(tl.load_result("x.npz")["x"], turn(IMAGE))
    np.save("lines.npy", chosen)  # With both its axes, it leaves no doubt.
    assert command(f"{line}npy")[::2] == (0, "")
    assert_near(tl.load_result("x.npz")["x"], turn(IMAGE))
    np.save("lines.npy", chosen[None])
    np.save("k.npy", [np.load("k.npy")] * 2)
    assert "say with --shape" in command(f"{line}npy")[2]
    assert command(f"{line}npy --shape {shape}")[::2] == (0, "")
    assert_near(tl.load_result("x.npz")["x"][1], turn(IMAGE))


def test_the_manuals_lines(command, rng):
    x, chosen = np.kron(IMAGE, np.ones((4, 4))), rng.random(96) < 0.5
    chosen[40:56] = True
    np.savez("scan.npz", lines=chosen, kspace=np.sqrt(x.size) * kspace(x, (0, 1)) * chosen)
    assert command(example("scan.npz:lines"))[::2] == (0, "")
    assert_near(tl.load_result("image.npz")["x"], x)


def test_lines_of_a_square_image_run_along_their_own_dimension(command, rng):
    x, pattern = np.pad(IMAGE, ((4, 4), (0, 0))), lines(rng)
    write("k", kspace(x, (0, 1)) * pattern)
    write("p", pattern)
    write("maps", np.ones(x.shape))
    assert command(f"{SOLVE} --mask p --maps maps --out x.npz")[::2] == (0, "")
    assert_near(tl.load_result("x.npz")["x"], x)


def test_a_stack_of_spectra_is_still_solved_but_not_silently(command, rng):
    np.save("mask.npy", mask := lines(rng)[0])
    np.save("k.npy", np.fft.fft(np.eye(24)[:5]) * mask)
    line = "recover --mask mask.npy --data k.npy --sparsity 1 --out x.npz --force"
    code, _, errors = command(line)
    assert (code, "lines of an image" in errors) == (0, True)
    assert command(f"{line} --batch-axis first")[::2] == (0, "")
    assert tl.load_result("x.npz")["indices"].ravel().tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    "files",
    [
        "--points a.npz:rows --data a.npz:flat",
        "--points a.npz:last --data a.npz:b",
        "--points a.npz:first --data a.npz:flat",
        "--points a.mat:k --data a.mat:b",
        "--points a.mat:k --data a.mat:column --order F",
        "--points trajectory --data b --norm backward",
    ],
)
def test_points_in_any_layout(command, rng, files):
    points, x = rng.uniform(-3, 3, (9, 5, 2)) * [1, 4 / 3], np.zeros((6, 8), complex)
    x[1, 2], x[4, 7] = 2, 1j
    places = np.moveaxis(np.indices(x.shape), 0, -1) / x.shape - 0.5
    b = np.einsum("ij,ijab->ab", x, np.exp(-2j * np.pi * np.tensordot(places, points, (2, 2))))
    first = np.moveaxis(points, -1, 0)
    np.savez("a.npz", rows=points.reshape(-1, 2), last=points, first=first, b=b, flat=b.ravel())
    savemat("a.mat", {"k": points @ [1, 1j], "b": b, "column": b.ravel("F")})
    write("trajectory", np.concatenate([first, 0 * first[:1]]))
    write("b", b[None])
    line = f"recover {files} --shape 6x8 --sparsity 2 --noise 1e-5 --out x.npz"
    assert command(line)[::2] == (0, "")
    assert_close(tl.load_result("x.npz")["x"], x, 1e-5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--points needs --shape"),
        ("--shape 32x32 --centered", "--centered only goes with --mask or --indices"),
        ("--shape 4x4x4", "needs 3 coordinates"),
        ("--shape 32x32", "look like cycles a pixel"),
    ],
)
def test_points_with_the_wrong_flags(command, rng, flags, message):
    np.savez("a.npz", k=rng.uniform(-0.5, 0.5, (20, 2)), b=random(rng, 20, complex))
    assert message in command(f"recover --points a.npz:k --data a.npz:b --sparsity 1 {flags}")[2]
