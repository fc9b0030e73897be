"""MATLAB's objects, Octave's text, Matrix Market, BART, images, and formats that are not read."""

import gzip
import io
import os
import pickle
import struct
import sys
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

from tlambda._files import text_stream
from tlambda._files.source import open_source
from tlambda._files.variable import FileError


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, content):
    with open(name, "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())


def read(spec):
    return open_source(spec).read()


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(code, name, shape, *parts):
    """An element of a MATLAB v5 file, by MathWorks' description of the format."""
    start = element(6, struct.pack("<II", code, 0)) + element(5, np.int32(shape).tobytes())
    return element(14, start + element(1, name) + b"".join(parts))


def opaque(name, its_class):
    names = b"".join(element(1, text) for text in (name, b"MCOS", its_class))
    reference = matrix(13, b"", (2, 1), element(6, np.uint32([0xDD000000, 2]).tobytes()))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + reference)


def save_elements(name, *elements, compress=False):
    if compress:
        elements = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, elements)]
    write(name, b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"".join(elements))


@pytest.mark.parametrize("compress", [False, True])
def test_matlab_files_with_strings_tables_and_dates(compress):
    numbers = element(9, np.array([1.5, 2.5]).tobytes())
    fields = element(5, np.int32(8).tobytes()) + element(1, b"when\0\0\0\0x\0\0\0\0\0\0\0")
    members = opaque(b"", b"datetime") + matrix(6, b"", (1, 2), numbers)
    save_elements(
        "a.mat",
        opaque(b"name", b"string"),
        matrix(6, b"b", (2, 1), numbers),
        opaque(b"T", b"table"),
        matrix(2, b"run", (1, 1), fields, members),
        matrix(9, b"", (1, 8), element(2, bytes(8))),
        compress=compress,
    )
    assert read("a.mat:b").tolist() == [[1.5], [2.5]]
    assert read("a.mat:run.x").tolist() == [[1.5, 2.5]]
    with pytest.raises(FileError, match=r"a MATLAB table.*holds b \(2, 1\), run.x \(1, 2\)$"):
        read("a.mat:T")
    with pytest.raises(FileError, match="a MATLAB object"):
        read("a.mat:run.when")


def test_complex_doubles_that_matlab_stored_as_integers():
    parts = element(5, np.int32([2**24 + 1]).tobytes()), element(9, np.array([0.1]).tobytes())
    fields = element(5, np.int32(8).tobytes()) + element(1, b"b".ljust(8, b"\0"))
    inner = matrix(0x806, b"", (1, 1), *parts)
    save_elements(
        "a.mat", matrix(0x806, b"b", (1, 1), *parts), matrix(2, b"s", (1, 1), fields, inner)
    )
    assert read("a.mat:b").item() == read("a.mat:s.b").item() == 16777217 + 0.1j


def test_matlab_version_4():
    scipy.io.savemat("a.mat", {"x": [[1.5, 2j]], "note": "text"}, format="4")
    assert read("a.mat").tolist() == [[1.5, 2j]]


OCTAVE = {
    "matrix\n# rows: 2\n# columns: 2\n 1 2\n 3 Inf": [[1, 2], [3, np.inf]],
    "bool matrix\n# ndims: 2\n 2 2\n 1\n 1\n 0\n 1": [[1, 0], [1, 1]],
    "int32 matrix\n# ndims: 2\n 1 3\n  4\n  5\n  6": [[4, 5, 6]],
    "matrix\n# ndims: 3\n 1 2 2\n 1\n 2\n 3\n 4": [[[1, 3], [2, 4]]],
    "float complex matrix\n# rows: 1\n# columns: 2\n (1,2) (3,-4)": [[1 + 2j, 3 - 4j]],
    "sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n1 2 1.5": [[0, 1.5], [0, 0]],
    "sparse complex matrix\n# nnz: 1\n# rows: 1\n# columns: 2\n1 1 (1,2)": [[1 + 2j, 0]],
    "diagonal matrix\n# rows: 2\n# columns: 2\n3\n4": [[3, 0], [0, 4]],
    "double_range\n# base, limit, increment\n1 8 3": [[1, 4, 7]],
    "scalar\n2.5": [[2.5]],
}
OTHERS = """\
# name: note
# type: string
# elements: 1
# length: 5
1 2 3


# name: c
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: scalar
9


# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 1
# name: gain
# type: scalar
7
"""


@pytest.mark.parametrize("body", OCTAVE)
@pytest.mark.parametrize("block", [70, 1 << 16])
def test_octaves_text(monkeypatch, body, block):
    monkeypatch.setattr(text_stream, "_BLOCK", block)
    title, entry = "# Created by Octave 8.4.0\n", f"# name: x\n# type: {body}\n\n\n"
    write("one.txt", (title + entry).replace("\n", "\r\n"))
    write("many.mat", gzip.compress((title + OTHERS + entry).encode()))
    assert read("one.txt").tolist() == read("many.mat:x").tolist() == OCTAVE[body]


def test_octave_members_and_faults():
    write("a.txt", OTHERS + "# name: x\n# type: matrix\n# rows: 2\n# columns: 2\n 1 2\n")
    assert read("a.txt:s.gain").item() == 7
    for name, message in (("", r"from s.gain \(1, 1\), x"), ("c", "Octave cell"), ("x", "says 4")):
        with pytest.raises(FileError, match=message):
            read(f"a.txt:{name}")


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "values", [[[1.5, 0, 2], [0, 3, 0]], [[1, 2j], [-2j, 0]], [[1, 7], [7, 0]]]
)
def test_matrix_market(form, values):
    scipy.io.mmwrite(text := io.BytesIO(), form(np.array(values)), comment="by 1,2")
    write("a.mtx.gz", gzip.compress(b"\n" + text.getvalue()))
    source = open_source("a.mtx.gz")
    assert (source.read().tolist(), source.is_sparse) == (values, form is not np.array)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("real general\n2 2 2\n1 1 1.5\n", "cut short"),
        ("real general\n2 2 1\n3 1 1.5\n", "damaged"),
        ("real general\n%\n2 2 1\n1 1 1,5\n", "line 4: ','"),
        ("integer general\n2 2 1\n1 1 1.5\n", "fractions"),
        ("real general\n2 2 1\n1 1 1.5 2.5\n", "3 cells"),
        ("real general\n2 2 99999999999\n1 1 1.5\n", "more than the file holds"),
    ],
)
def test_a_faulty_matrix_market_file(body, message):
    write("a.mtx", "%%MatrixMarket matrix coordinate " + body)
    with pytest.raises(FileError, match=message):
        read("a.mtx")


def test_barts_files(rng):
    x = rng.standard_normal((3, 4, 2)).astype("c8") * (1 + 2j)
    write("k.cfl", x.tobytes("F"))
    with pytest.raises(FileError, match="k.hdr, which is missing"):
        read("k.cfl")
    write("k.hdr", "# Dimensions\n1 3 4 2 1 1 \n# Command\nphantom 2 k\n")
    for name in ("k", "k.cfl", "k.hdr"):
        assert np.array_equal(read(name), x)
    write("k.cfl", x.tobytes("F") * 2)
    with pytest.raises(FileError, match="192 bytes, but the file has 384"):
        read("k")


def append_frames(name, frames):
    for frame in frames:
        tifffile.imwrite(name, frame, append=True)


def with_pillow(name, frames, **options):
    first, *rest = map(Image.fromarray, frames)
    first.save(name, save_all=True, append_images=rest, **options)


STACKS = {
    "plain.tif": tifffile.imwrite,
    "big.tif": lambda name, x: tifffile.imwrite(name, x, bigtiff=True, byteorder=">"),
    "tiled.tif": lambda name, x: tifffile.imwrite(name, x, tile=(16, 16), compression="zlib"),
    "imagej.tif": lambda name, x: tifffile.imwrite(name, x, imagej=True),
    "one_page.tif": lambda name, x: tifffile.imwrite(name, x, imagej=True, truncate=True),
    "appended.tif": append_frames,
    "lzw.tif": lambda name, x: with_pillow(name, x, compression="tiff_lzw"),
}


@pytest.mark.parametrize("name", STACKS)
@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_tiff_stacks(name, dtype, rng):
    x = (rng.random((5, 20, 18)) * (255 if dtype == "u1" else 65535)).astype(dtype)
    STACKS[name](name, x)
    source = open_source(name)
    assert np.array_equal(source.read(), x)
    assert np.array_equal(source.read(0, slice(1, 3)), x[1:3])
    assert np.array_equal(source.read(2, slice(1, 3)), x[..., 1:3])
    with open(name, "rb") as file:
        whole = file.read()
    for size in (6, len(whole) // 3, len(whole) * 2 // 3):
        write("short.tif", whole[:size])
        with pytest.raises(FileError, match="short.tif"):
            read("short.tif")


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_grey_however_it_is_stored_and_colour_by_channel(suffix, rng):
    grey, name = rng.integers(0, 256, (6, 7), "u1"), f"a.{suffix}"
    for mode in ("L", "RGB", "RGBA", "LA", "P"):
        Image.fromarray(grey).convert(mode).save(name)
        assert np.array_equal(read(name), grey), mode
    for values in (grey > 99, grey.astype("u2") * 257):
        Image.fromarray(values).save(name)
        assert np.array_equal(read(name), values)
    Image.fromarray(np.dstack([grey, ~grey, grey])).save(name)
    with pytest.raises(FileError, match=r"pick one.*red \(6, 7\), green"):
        read(name)
    assert np.array_equal(read(f"{name}:green"), ~grey)


@pytest.mark.parametrize(("mode", "compression"), [("1", "group4"), ("L", "tiff_lzw")])
@pytest.mark.parametrize("photometric", [0, 1])
def test_compression_does_not_invert_a_mask(rng, mode, compression, photometric):
    image = Image.fromarray(rng.random((6, 7)) < 0.3).convert(mode)
    image.save("plain.tif", tiffinfo={262: photometric})
    image.save("packed.tif", tiffinfo={262: photometric}, compression=compression)
    assert np.array_equal(read("packed.tif"), tifffile.imread("plain.tif"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_three_frames_are_not_colours():
    tifffile.imwrite("a.tif", x := np.ones((3, 6, 7), "u2"))
    assert np.array_equal(read("a.tif"), x)


def test_a_png_stack_and_one_that_would_lose_bits(rng):
    with_pillow("a.png", x := rng.integers(0, 256, (3, 6, 7), "u1"))
    assert np.array_equal(read("a.png"), x)
    write("b.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + struct.pack(">IIBB", 1, 1, 16, 2))
    with pytest.raises(FileError, match="16-bit colour"):
        read("b.png")


def test_a_missing_image_library_is_named(monkeypatch):
    tifffile.imwrite("a.tif", np.ones((2, 2)))
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(ImportError, match=r"a.tif.*tlambda\[images\]"):
        read("a.tif")


@pytest.mark.parametrize("dtype", [">i2", ">f4", "<f8", ">u4"])
@pytest.mark.parametrize("compression", ["lzw", "zstd"])
def test_any_compression_in_either_byte_order(rng, dtype, compression):
    x = (rng.random((5, 6, 7)) * 999).astype(dtype)
    tifffile.imwrite("a.tif", x, compression=compression, predictor=True, byteorder=dtype[0])
    assert np.array_equal(read("a.tif"), x)


def test_an_ome_set_takes_each_frame_from_its_own_file(rng):
    x = rng.integers(0, 999, (3, 6, 7), "u2")
    places = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="{t}.ome.tif">id{t}</UUID>'
        "</TiffData>"
        for t in range(3)
    )
    for t, frame in enumerate(x):
        description = (
            f'<?xml version="1.0"?><OME UUID="id{t}"><Image ID="Image:0"><Pixels ID="Pixels:0" '
            'DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="6" SizeZ="1" SizeC="1" '
            f'SizeT="3">{places}</Pixels></Image></OME>'
        )
        tifffile.imwrite(
            f"{t}.ome.tif", frame, compression="lzw", description=description, metadata=None
        )
    assert np.array_equal(read("0.ome.tif"), x)
    os.remove("2.ome.tif")
    with pytest.raises(FileError, match="missing"):
        read("0.ome.tif")


def test_a_missing_decoder_is_named(monkeypatch):
    tifffile.imwrite("a.tif", np.ones((2, 2), "u1"))
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(32809)
    with pytest.raises(FileError, match="THUNDERSCAN.*no decoder"):
        read("a.tif")
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(ImportError, match=r"needs imagecodecs.*tlambda\[images\]"):
        read("a.tif")


@pytest.mark.parametrize(("depth", "row"), [(2, b"\x1b"), (4, b"\x01\x23")])
def test_a_shallow_png_keeps_its_values(depth, row):
    def chunk(content):
        return (
            struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
        )

    header = b"IHDR" + struct.pack(">IIBBBBB", 4, 1, depth, 0, 0, 0, 0)
    chunks = map(chunk, (header, b"IDAT" + zlib.compress(b"\0" + row), b"IEND"))
    write("a.png", b"\x89PNG\r\n\x1a\n" + b"".join(chunks))
    assert read("a.png").tolist() == [[0, 1, 2, 3]]


@pytest.mark.parametrize("size", [512, 8192, 1 << 20])
def test_hdf5_after_a_user_block(size):
    with h5py.File("a.h5", "w", userblock_size=size) as file:
        file["x"] = [1, 2]
    assert read("a.h5").tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("1,5;0\n########;2,5\n0;3,5\n", 2),
        ("####,1.5\n1.5,2\n", 1),
        ("1.5,2\n3,4\n####,####\n", 3),
        ("a\tb\n1.5\t2\n####\t3\n", 3),
        ("value\n####\n1.5\n2.5\n", 2),
        ("# a note\n1.5\n####\n####\n2.5\n", 3),
    ],
)
def test_a_spreadsheets_hashes_are_no_comment(text, line):
    write("a.csv", text)
    with pytest.raises(FileError, match=f"line {line} has ####"):
        read("a.csv")


@pytest.mark.parametrize(
    "text",
    [
        "#######\n# run 7\n#######\n1.5\n2.5\n",
        "######\n1.5,2.5\n######\n",
        "## 2 values\n1.5 2.5 ## last\n",
    ],
)
def test_hashes_that_are_comments(text):
    write("a.csv", text)
    assert read("a.csv").ravel().tolist() == [1.5, 2.5]


def test_the_nadia_pattern(outside_data):
    path = outside_data / "nadia" / "planar_data.tif"
    with Image.open(path) as image:
        assert np.array_equal(read(str(path)), np.asarray(image))


def picture(form):
    Image.new("L", (8, 8)).save(file := io.BytesIO(), form)
    return file.getvalue()


def archive(member):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as zipped:
        zipped.writestr(member, "1")
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *((form, picture(form)) for form in ("JPEG", "GIF", "BMP")),
        ("pickle", pickle.dumps([1.5])),
        ("FITS", b"SIMPLE  =                    T".ljust(2880) + bytes(2880)),
        ("NIfTI", gzip.compress(b"\x5c\x01".ljust(344, b"\0") + b"n+1\0")),
        ("DICOM", bytes(128) + b"DICM\2\0"),
        ("Parquet", b"PAR1\x15\x04\0"),
        ("R data", gzip.compress(b"X\n\0\0\0\3")),
        ("JSON", b'{"b": [1.5, 2]}'),
        ("JSON", b"[[1, 2],\n [3, 4]]"),
        ("Git LFS", b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n"),
        ("spreadsheet", archive("xl/workbook.xml")),
        ("PyTorch", archive("archive/data.pkl")),
        ("zip archive", archive("b.csv")),
        ("unpack it", gzip.compress(b"\x93NUMPY\1\0")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(name, content):
    write("data", content)
    with pytest.raises(FileError, match=name):
        read("data")
