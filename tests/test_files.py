import io
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.io import savemat

import tlambda as tl
from tlambda._files import numpy_files, raw
from tlambda._files.destination import atomic_file
from tlambda._files.results import save_result
from tlambda._files.source import Source, open_source
from tlambda._files.variable import FileError

DTYPES = st.sampled_from(["f8", "f4", "c16", "c8", "i8", "u1", "?"])


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in variables.items():
            stored = np.ascontiguousarray(array.T)
            if array.dtype.kind == "c":
                stored = stored.view([("real", array.real.dtype), ("imag", array.real.dtype)])
            file[name] = stored
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_hdf5(path, x):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/x", data=x, compression="gzip")


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, x: np.save(path, np.asfortranarray(x, x.dtype.newbyteorder())),
    "a.npz": lambda path, x: np.savez(path, x=x, note="text"),
    "packed.npz": lambda path, x: np.savez_compressed(path, x=x),
    "v5.mat": lambda path, x: savemat(path, {"x": x, "note": "text"}),
    "struct.mat": lambda path, x: savemat(path, {"scan": {"x": x}}, do_compression=True),
    "v73.mat": lambda path, x: save_v73(path, x=x),
    "a.h5": save_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
@given(x=arrays(DTYPES, array_shapes(min_dims=2, max_dims=3), elements={"allow_infinity": False}))
def test_every_format_reads_back(tmp_path, name, x):
    WRITERS[name](tmp_path / name, x)
    source = open_source(str(tmp_path / name))
    assert np.array_equal(source.read(), x, equal_nan=True)
    assert np.array_equal(source.read(1, slice(1, 3)), x[:, 1:3], equal_nan=True)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@given(x=arrays(DTYPES, array_shapes(min_dims=1, max_dims=4, min_side=0, max_side=3)))
def test_results_come_back_whole(tmp_path, suffix, x):
    path, settings = tmp_path / f"r{suffix}", {"data": "é.mat", "noise": None}
    save_result(path, {"x": x, "iterations": 3, "feasible": True}, settings, replace=True)
    loaded = tl.load_result(path)
    assert (loaded["x"].dtype, loaded["x"].shape) == (x.dtype, x.shape)
    assert np.array_equal(loaded["x"].view(x.real.dtype), x.view(x.real.dtype), equal_nan=True)
    assert (loaded["iterations"], loaded["settings"], loaded["format_version"]) == (3, settings, 1)
    assert loaded["feasible"] is True


def test_a_newer_or_foreign_result_is_refused(tmp_path):
    np.savez(tmp_path / "newer.npz", format_version=99)
    np.savez(tmp_path / "foreign.npz", x=1)
    with pytest.raises(ValueError, match="upgrade"):
        tl.load_result(tmp_path / "newer.npz")
    with pytest.raises(ValueError, match="not a tlambda result"):
        tl.load_result(tmp_path / "foreign.npz")


def test_an_unclear_choice_lists_names_and_shapes(tmp_path):
    savemat(path := tmp_path / "a:b.mat", {"mask": np.ones((2, 3)), "data": np.ones((6, 1))})
    for spec in (f"{path}", f"{path}:other"):
        with pytest.raises(FileError, match=r"mask \(2, 3\), data \(6, 1\)"):
            open_source(spec)
    assert open_source(f"{path}:data").read_squeezed().shape == (6,)


def test_an_archive_that_packs_better_than_deflate(tmp_path):
    archive = zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_BZIP2)
    with archive, archive.open("x.npy", "w") as member:
        np.save(member, np.zeros(100_000))
    assert np.array_equal(open_source(str(tmp_path / "a.npz")).read(), np.zeros(100_000))


def test_a_large_archive_member_is_streamed(tmp_path, monkeypatch, rng):
    monkeypatch.setattr(numpy_files, "_STREAMED_FROM", 0)
    np.savez(tmp_path / "a.npz", first=np.ones(3), x=(x := rng.random((4, 5))))
    source = open_source(f"{tmp_path}/a.npz:x")
    assert not isinstance(source.data, np.ndarray)
    assert np.array_equal(source.read(), x)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("gap", [0, 1 << 14])
def test_a_part_along_any_axis(tmp_path, monkeypatch, rng, order, gap):
    monkeypatch.setattr(raw, "_WORTH_A_SEEK", gap)
    monkeypatch.setattr(raw, "_BYTES_A_READ", 500)
    np.save(tmp_path / "a.npy", x := np.array(rng.random((7, 5, 6)), order=order))
    source = open_source(str(tmp_path / "a.npy"))
    for axis in range(3):
        assert np.array_equal(source.read(axis, slice(2, 4)), x.take([2, 3], axis))


def test_sparse_matrices_stay_sparse(tmp_path):
    matrix = scipy.sparse.csc_array([[0, 1.5, 0], [2, 0, 0]])
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    savemat(tmp_path / "v5.mat", {"M": matrix})
    save_v73(tmp_path / "v73.mat")
    with h5py.File(tmp_path / "v73.mat", "a") as file:
        file["M/data"], file["M/ir"], file["M/jc"] = matrix.data, matrix.indices, matrix.indptr
        file["M"].attrs["MATLAB_sparse"] = 2
    for path in tmp_path.iterdir():
        source = open_source(str(path))
        assert source.is_sparse
        assert np.array_equal(source.read(), matrix.toarray())


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Trap(tmp_path / "sprung")])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", x=objects)
    for name in ("a.npy", "a.npz", "a.npz:x"):
        with pytest.raises(FileError, match="pickle"):
            open_source(f"{tmp_path}/{name}")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("side", "message"), [(10**3, "more than the file"), (10**9, "over the limit")]
)
def test_headers_that_promise_too_much(tmp_path, side, message):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    savemat(tmp_path / "a.mat", {"x": np.ones((3, 5))})
    honest = (tmp_path / "a.mat").read_bytes()
    lying = honest.replace(np.int32([3, 5]).tobytes(), np.int32([side, side]).tobytes())
    (tmp_path / "a.mat").write_bytes(lying)
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match=message):
            open_source(str(path))


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_gets_a_message(tmp_path, name, rng):
    WRITERS[name](path := tmp_path / name, rng.random((20, 20)))
    whole = path.read_bytes()
    for size in (0, 5, 70, 130, 600, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(FileError, match=name):
            open_source(str(path)).read()


@pytest.mark.parametrize("value", [0, 8, 14, 255])
def test_no_damaged_byte_of_a_mat_file_crashes_the_reader(tmp_path, value):
    sparse = scipy.sparse.csc_array(np.eye(2))
    savemat(path := tmp_path / "a.mat", {"b": [1j, 2], "s": {"x": [1.0], "m": sparse}, "z": 1})
    whole, refused = path.read_bytes(), 0
    for place in range(128, len(whole)):
        path.write_bytes(whole[:place] + bytes([value]) + whole[place + 1 :])
        try:
            open_source(f"{path}:b").read()
        except FileError:
            refused += 1
    assert 0 < refused < len(whole) - 128


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    (path := tmp_path / "a").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_file(path, replace=True) as file:
        file.write(b"new") / 0
    with pytest.raises(FileError, match="--force"), atomic_file(path, replace=False) as file:
        file.write(b"new")
    assert [(item.name, item.read_text()) for item in tmp_path.iterdir()] == [("a", "old")]


def test_matlabs_own_complex_file(outside_data):
    path = outside_data / "proxtoolbox" / "u1_1.mat"
    with h5py.File(path) as file:
        stored = next(iter(file.values()))[()]
    assert np.array_equal(open_source(str(path)).read(), (stored["real"] + 1j * stored["imag"]).T)


def test_reading_rows_leaves_the_warning_filters_alone(tmp_path):
    """Workers read rows at once, and filters swapped in one thread would silence the others."""

    class Rows:
        shape, dtype = (2,), np.dtype(float)

        def __getitem__(self, index):
            return np.full(2, float(warnings.filters is filters))

    filters = warnings.filters
    assert Source("rows", tmp_path, "npy", Rows()).read().all()
