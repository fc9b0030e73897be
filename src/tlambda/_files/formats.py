"""Telling a file's format from its first bytes, also where it is one that is not read."""

import contextlib
import re
import zipfile
from pathlib import Path

from tlambda._files import matrix_market, octave
from tlambda._files.text_stream import blocks, unpacked
from tlambda._files.variable import FileError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_START = 4104
_SIGNATURES = {"npy": rb"\x93NUMPY", "png": rb"\x89PNG", "tiff": rb"II[*+]\0|MM\0[*+]"}
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".png", ".tif", ".tiff")

_AS_ARRAY, _AS_CSV = "save the array as .npy or HDF5", "save it as CSV"
_AS_IMAGE, _UNPACK = "save the original as PNG or TIFF", "unpack it first"
_NOT_READ = (
    (rb"\xff\xd8\xff", "a JPEG image", _AS_IMAGE),
    (rb"GIF8[79]a", "a GIF image", _AS_IMAGE),
    (rb"BM.{4}\0{4}", "a BMP image", _AS_IMAGE),
    (rb"RIFF.{4}WEBP", "a WebP image", _AS_IMAGE),
    (rb"P[1-6]\s+[\d#]", "a Netpbm image", _AS_IMAGE),
    (rb"RIFF.{4}WAVE", "WAV audio", _AS_ARRAY),
    (rb"SIMPLE  =", "FITS", f"read it with astropy, and {_AS_ARRAY}"),
    (rb".{128}DICM", "DICOM", f"read it with pydicom, and {_AS_ARRAY}"),
    (rb".{344}n[+i]1\0|.{4}n[+i]2\0", "NIfTI", f"read it with nibabel, and {_AS_ARRAY}"),
    (rb".{208}MAP ", "MRC", f"read it with mrcfile, and {_AS_ARRAY}"),
    (rb"###CBF", "CBF", f"read it with fabio, and {_AS_ARRAY}"),
    (rb"\s*\{\s*(HeaderID|EDF_)", "EDF", f"read it with fabio, and {_AS_ARRAY}"),
    (rb"CDF[\x01\x02\x05]", "classic NetCDF", "save it as NetCDF-4, which is HDF5"),
    (rb"\x0e\x03\x13\x01", "HDF4", _AS_ARRAY),
    (rb"PAR1", "Parquet", _AS_CSV),
    (rb"ARROW1|FEA1", "Arrow (Feather)", _AS_CSV),
    (rb"SQLite format 3", "an SQLite database", _AS_CSV),
    (rb"\xd0\xcf\x11\xe0", "an old Excel or Office file", _AS_CSV),
    (rb"RD[ABX][23]\n|X\n\0\0\0", "R data", "save it with write.csv"),
    (rb"Octave-1-[LB]", "Octave's binary format", "save it with -v7"),
    (rb"\x80[\x02-\x05]", "a Python pickle", _AS_ARRAY),
    (rb"%PDF-", "a PDF document", _AS_ARRAY),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!", "a 7z or RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "packed with Zstandard", _UNPACK),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the data with git lfs pull"),
    (rb"\s*<[?!a-zA-Z]", "XML or HTML", _AS_CSV),
    (rb"\{\\rtf", "rich text (RTF)", "save it as plain text"),
    (rb'\s*(\{\s*"|\[\s*[\[{]|\[[^\]]*,)', "JSON, or a list in brackets", _AS_CSV),
)
_PACKED_BINARY = re.compile(b"|".join([*_SIGNATURES.values(), rb"\x89HDF|MATLAB \d|PK\x03"]))


def file_kind(path: Path) -> str:
    if not path.is_file():  # A pipe could be read only once.
        if any((path / name).exists() for name in (".zarray", ".zgroup", "zarr.json")):
            raise FileError(f"it is a Zarr directory, which is not read; {_AS_ARRAY}")
        if path.exists():
            raise FileError("it is a directory or a pipe, not a regular file")
    with path.open("rb") as file:
        start = file.read(_START)
    suffix = path.suffix.lower()
    if suffix == ".cfl":  # It has no signature.
        return "cfl"
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return kind
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        _require_npz(path)
        return "npz"
    if _is_hdf5(path):
        return "mat73" if start.startswith(b"MATLAB") else "hdf5"
    is_version_4 = suffix == ".mat" and 0 in start[:4] and not start.startswith(b"\x1f\x8b")
    if start[124:128] in (b"\0\1IM", b"\1\0MI") or is_version_4:
        return "mat"
    if suffix in _BINARY_SUFFIXES or start.startswith((b"MATLAB 7.3 MAT", b"MATLAB 5.0 MAT")):
        raise FileError(f"it is not a {path.suffix} file, or it is cut short or damaged")
    with contextlib.closing(blocks(path)) as parts:
        text = next(parts, (1, ""))[1][:_START].encode(errors="replace")
    if matrix_market.SIGNATURE.match(text):
        return "mtx"
    return "octave" if octave.SIGNATURE.match(text) else "text"


def _is_hdf5(path: Path) -> bool:
    """Its signature may follow a user block of 512 bytes, or of any doubling of that."""
    with path.open("rb") as file:
        offset = 0
        while found := file.read(len(_HDF5_SIGNATURE)):
            if found == _HDF5_SIGNATURE:
                return True
            offset = file.seek(max(512, 2 * offset))
    return False


def _require_npz(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if not names or any(name.endswith(".npy") for name in names):
        return
    if "xl/workbook.xml" in names or path.suffix.lower() in (".xlsx", ".ods"):
        raise FileError(f"it is a spreadsheet; {_AS_CSV}")
    if any(name.endswith("data.pkl") for name in names):
        raise FileError(f"it is a PyTorch file, which is not read; {_AS_ARRAY}")
    raise FileError(f"it is a zip archive without .npy files; {_UNPACK}")


def refuse_other_format(path: Path) -> None:
    """For a file that failed as text. A title can begin like any of these, so not before that."""
    if not path.is_file():
        return
    with unpacked(path) as file, path.open("rb") as packed:
        start = file.read(_START)
        if _PACKED_BINARY.match(start) and not start.startswith(packed.read(4)):
            raise FileError(f"it is a packed binary file, and only text is read so; {_UNPACK}")
    for signature, name, advice in _NOT_READ:
        if re.match(signature, start, re.DOTALL):
            raise FileError(f"it is {name}, which is not read; {advice}")
