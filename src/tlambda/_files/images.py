"""TIFF and PNG: the stored grey values of one image, or of a stack along the first axis."""

import contextlib
import functools
import logging
import re
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.variable import FileError, Variable, check_size
from tlambda._optional import require
from tlambda._types import Array, Shape

_CHANNELS = {2: ("grey", "alpha"), 3: ("red", "green", "blue")}
_CHANNELS[4] = (*_CHANNELS[3], "alpha")
_GREY = (0, 1)  # of TIFF's photometric interpretations
_NO_DECODER = re.compile("imagecodecs|not supported|is not a known")


def _grey_or_channels(pixels: Array) -> dict[str, Variable]:
    """One array if the channels, on the last axis, only repeat a grey value; else each by name."""
    count = pixels.shape[-1]
    names = _CHANNELS.get(count) or tuple(map(str, range(1, count + 1)))
    channels = dict(zip(names, np.moveaxis(pixels, -1, 0), strict=True))
    first, *others = (values for name, values in channels.items() if name != "alpha")
    is_opaque = "alpha" not in channels or 0 < channels["alpha"].min() == channels["alpha"].max()
    if is_opaque and all(np.array_equal(first, other) for other in others):
        return {"grey": Variable.of(first)}
    return {name: Variable.of(values) for name, values in channels.items()}


def png_variables(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        depth, colour_type = file.read(26)[24:]
    if depth == 16 and colour_type != 0:  # Pillow would keep 8 of the bits.
        raise FileError("it has 16-bit colour or transparency; save it as grey, or as TIFF")
    with require("PIL.PngImagePlugin", "images", "PNG").PngImageFile(path) as image:
        check_size((image.n_frames, image.height, image.width), 4, streamed=False)
        frames = []
        for number in range(image.n_frames):
            image.seek(number)
            frames.append(np.asarray(image.convert("RGBA") if image.mode == "P" else image))
    pixels = np.stack(frames) if len(frames) > 1 else frames[0]
    if colour_type == 0 and depth in (2, 4):  # Pillow stretches these to 8 bits.
        pixels = pixels // (255 // (2**depth - 1))
    return _grey_or_channels(pixels) if frames[0].ndim == 3 else {"grey": Variable.of(pixels)}


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs that pages are lost, and goes on without them or with zeros."""
    faults = []

    def note(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if "TiffTag" not in text and (record.levelno >= logging.ERROR or "missing" in text):
            faults.append(text)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if any("OME" in fault for fault in faults):
        raise FileError(
            f"its OME metadata is faulty, or names frames that are missing ({faults[0]})"
        )
    if faults:
        raise FileError(f"it is cut short or damaged ({faults[0]})")


class Pages:
    """A stack of which only the pages in a slice are decoded."""

    def __init__(self, pages: list[Any]) -> None:
        self._pages, self._lock = pages, threading.Lock()
        self.shape: Shape = (len(pages), *pages[0].shape)
        self.dtype = pages[0].dtype
        check_size(self.shape, self.dtype.itemsize, streamed=True)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with self._lock:
            return np.stack([_decode(page)[index[1:]] for page in self._pages[index[0]]])


def tiff_variables(path: Path) -> dict[str, Variable]:
    """The file stays open for as long as one of its variables lives."""
    tifffile = require("tifffile", "images", "TIFF")
    with _strictly():
        file = tifffile.TiffFile(path)
        weakref.finalize(file, file.filehandle.close)
        len(file.pages)  # Follows the chain of pages to its end.
        series = [one for one in file.series if not one.keyframe.is_reduced]
    if not series:
        raise FileError("it is cut short or damaged: it holds no image")
    # Where an ImageJ stack is cut short, tifffile settles for its first frame.
    promised = (file.imagej_metadata or {}).get("images", 1)
    page = series[0].keyframe
    if promised * page.imagelength * page.imagewidth > sum(one.size for one in series):
        raise FileError(f"it is cut short or damaged: it holds fewer than its {promised} images")
    # Frames that were appended one by one are a series each.
    are_alike = len({(one.shape, one.dtype) for one in series}) == 1
    found: dict[str, Variable] = {}
    for number, group in enumerate([series] if are_alike else [[one] for one in series], 1):
        shape = group[0].shape if len(group) == 1 else (len(group), *group[0].shape)
        load = functools.partial(_read_series, group, shape)
        if _has_channels(group[0]):
            channels = np.moveaxis(load(), group[0].axes.index("S") - group[0].ndim, -1)
            prefix = "" if are_alike else f"{number}."
            found |= {prefix + name: item for name, item in _grey_or_channels(channels).items()}
        else:
            found[str(number)] = Variable(shape, load)
    return found


def _has_channels(series: Any) -> bool:
    page = series.keyframe
    # tifffile has long stored any stack of three or four frames as the planes of a colour image.
    if "S" not in series.axes or (series.kind == "shaped" and not series.axes.endswith("S")):
        return False
    return page.photometric not in _GREY or any(page.extrasamples)


def _read_series(group: list[Any], shape: Shape) -> Any:
    first = group[0].keyframe
    with _strictly():
        pages = [page for series in group for page in series]
    if any(page is None or not all(page.databytecounts) for page in pages):
        raise FileError("some of its pages or tiles were never written, or are in a missing file")
    if shape == (len(pages), *first.shape) and first.samplesperpixel == 1:
        return Pages(pages)
    check_size(shape, first.dtype.itemsize, streamed=False)
    with _strictly():
        # ImageJ describes only the first page of a large stack.
        parts = pages if len(pages) * first.size == np.prod(shape) else group
        return np.stack([_decode(part) for part in parts]).reshape(shape)


def _decode(part: Any) -> Array:
    """A page or a series."""
    handle = part.keyframe.parent.filehandle
    was_closed = handle.closed  # as the other files of an OME set are
    handle.open()
    try:
        return np.asarray(part.asarray(maxworkers=1))
    except (ValueError, ImportError, NotImplementedError) as error:
        if isinstance(error, ValueError) and not _NO_DECODER.search(str(error)):
            raise
        code = part.keyframe.compression
        coding = f"TIFF with the compression {getattr(code, 'name', code)}"
        coding += f" and {part.keyframe.bitspersample} bits a value"
        require("imagecodecs", "images", coding)
        raise FileError(f"it is {coding}, for which there is no decoder ({error})") from None
    finally:
        if was_closed:
            handle.close()
