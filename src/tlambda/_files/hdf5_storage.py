"""Whether an HDF5 dataset's data exists. The library reads what is missing as zeros."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tlambda._files.variable import FileError
from tlambda._optional import require
from tlambda._types import Shape

_MOST_LINKS = 16
_FILTER_NAMES = {
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
    32026: "Blosc2",
}
# For each axis: the start, stride, count and length of the blocks in it.
Slab = list[tuple[int, int, int, int]]


def h5py() -> Any:
    return require("h5py", "hdf5", "HDF5 (and MATLAB v7.3)")


def follow(group: Any, key: str) -> Any:
    """What the path leads to, or None."""
    with contextlib.suppress(KeyError, RuntimeError, OSError, ValueError, AttributeError):
        return group[key]
    return None


def broken_link(group: Any, key: str, depth: int = 0) -> str | None:
    """Why the path leads nowhere, if a link on the way is the cause."""
    library = h5py()
    group = group.file["/"] if key.startswith("/") else group
    for part in filter(None, key.split("/")):
        if not isinstance(group, library.Group):
            return None
        if (item := follow(group, part)) is not None:
            group = item
            continue
        link, name = group.get(part, getlink=True), f"{group.name}/{part}".lstrip("/")
        if isinstance(link, library.ExternalLink):
            if _beside(group.file, link.filename, "HDF5_EXT_PREFIX") is None:
                return f"{name} is a link to the file {link.filename}, which is missing"
            return f"{name} is a link to {link.path} in {link.filename}, which cannot be opened"
        if isinstance(link, library.SoftLink):
            further = broken_link(group, link.path, depth + 1) if depth < _MOST_LINKS else None
            return further or f"{name} is a link to {link.path}, which is missing"
        return None if link is None else f"{name} is damaged"
    return None


def _beside(file: Any, name: str, variable: str) -> Path | None:
    """Where the library finds a file that another one names."""
    given, folder = Path(name), Path(file.filename).parent
    short = Path(given.name) if given.is_absolute() else given
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(folder)).split(os.pathsep)
    places = [given] if given.is_absolute() else []
    places += [Path(prefix) / short for prefix in prefixes if prefix]
    places += [folder / short, short, Path(file.filename).resolve().parent / short]
    return next((place for place in places if place.is_file()), None)


def check_stored(dataset: Any, depth: int = 0) -> None:
    """Raise unless all that the dataset claims to store, here or elsewhere, can be read."""
    if dataset.is_virtual:
        if depth > _MOST_LINKS:
            raise FileError("its virtual sources form a loop")
        slabs = _mapped_slabs(dataset, depth)
        if depth and _unmapped(dataset.shape, slabs)[0]:
            raise FileError("a part of it has no source")
    elif dataset.external:
        held = 0
        for name, start, size in dataset.external:
            if not os.path.exists(name):
                raise FileError(f"its data is in {name}, which is missing")
            held += min(size, os.path.getsize(name) - start)
        if held < dataset.nbytes:
            raise FileError(f"its shape {dataset.shape} is more than the file {name} holds")
    elif dataset.chunks:
        _load_filters(dataset)
        needed = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
        if (absent := needed - dataset.id.get_num_chunks()) > 0:
            raise FileError(
                f"{absent} of its {needed} chunks were never written, and would be read as "
                f"{dataset.fillvalue}; if that is meant, write the whole array"
            )
    elif dataset.size and not dataset.id.get_storage_size():
        raise FileError("it was created, but its data was never written")


def _load_filters(dataset: Any) -> None:
    settings, is_available = dataset.id.get_create_plist(), h5py().h5z.filter_avail
    for code, _, _, label in map(settings.get_filter, range(settings.get_nfilters())):
        if is_available(code):
            continue
        name = _FILTER_NAMES.get(code) or label.decode(errors="replace").partition(";")[0]
        purpose = f"its compression filter, {name or 'unnamed'} ({code}),"
        require("hdf5plugin", "hdf5", purpose)  # Importing it registers its filters.
        if not is_available(code):
            raise FileError(f"{purpose} is in neither h5py nor hdf5plugin; set HDF5_PLUGIN_PATH")


def gaps(dataset: Any) -> tuple[int, ...]:
    """For each axis, how many of its slices have no source at all; last, how many entries."""
    if not dataset.is_virtual:
        check_stored(dataset)
        return (0,) * (dataset.ndim + 1)
    return _unmapped(dataset.shape, _mapped_slabs(dataset, 0))


def _unmapped(shape: Shape, slabs: list[Slab]) -> tuple[int, ...]:
    spaces, found = h5py().h5s, []
    for axis, size in enumerate(shape):
        line = spaces.create_simple((size,))
        line.select_none()
        for start, stride, count, length in sorted({slab[axis] for slab in slabs}):
            if count and length:
                line.select_hyperslab((start,), (count,), (stride,), (length,), spaces.SELECT_OR)
        found.append(max(0, size - line.get_select_npoints()))
    return *found, max(0, math.prod(shape) - _entries(slabs))


def _mapped_slabs(dataset: Any, depth: int) -> list[Slab]:
    """The parts of a virtual dataset that have a source, each of which is checked."""
    slabs: list[Slab] = []
    shapes: dict[tuple[str, str], Shape] = {}
    for mapping in dataset.virtual_sources():
        place = (mapping.file_name, mapping.dset_name)
        if any("%b" in name for name in place):
            slabs += _numbered_slabs(dataset, mapping, depth)
            continue
        if place not in shapes:
            shapes[place] = _source_shape(dataset, place, depth)
        slabs += _backed_slabs(mapping, dataset.shape, shapes[place])
    return slabs


def _source_shape(dataset: Any, place: tuple[str, str], depth: int, block: int = 0) -> Shape:
    file_name, key = (name.replace("%b", str(block)).replace("%%", "%") for name in place)
    with contextlib.ExitStack() as stack:
        file, where = dataset.file, key if file_name == "." else f"{key} in {file_name}"
        if file_name != ".":
            if (path := _beside(file, file_name, "HDF5_VDS_PREFIX")) is None:
                raise FileError(f"its data is in {file_name}, which is missing")
            try:
                file = stack.enter_context(h5py().File(path, "r"))
            except OSError as error:
                raise FileError(f"its data is in {file_name}, which is damaged: {error}") from None
        if not isinstance(source := follow(file, key), h5py().Dataset):
            reason = broken_link(file, key) or f"the dataset {where} is missing"
            raise FileError(f"a part of its data cannot be found: {reason}")
        try:
            check_stored(source, depth + 1)
        except FileError as error:
            raise (error if depth else FileError(f"its source {where}: {error}")) from None
        return source.shape


def _slabs(space: Any, shape: Shape) -> Iterator[Slab]:
    spaces = h5py().h5s
    if space.get_select_type() == spaces.SEL_ALL:
        yield [(0, 1, 1, size) for size in shape]
    elif space.get_select_type() == spaces.SEL_NONE:
        return
    elif space.is_regular_hyperslab():
        yield list(zip(*space.get_regular_hyperslab(), strict=True))
    else:
        for first, last in space.get_select_hyper_blocklist().tolist():
            yield [(low, 1, 1, high + 1 - low) for low, high in zip(first, last, strict=True)]


def _within(slab: Slab, shape: Shape) -> Slab:
    """The slab, with an axis that has no end ended where the shape does."""
    unlimited, ended = h5py().h5s.UNLIMITED, []
    for (start, stride, count, length), size in zip(slab, shape, strict=True):
        if length == unlimited:
            length = max(0, size - start)
        elif count == unlimited:
            count = max(0, (size - start - length) // stride + 1)
        ended.append((start, stride, count, length))
    return ended


def _entries(slabs: list[Slab]) -> int:
    return sum(math.prod(count * length for _, _, count, length in slab) for slab in slabs)


def _backed_slabs(mapping: Any, shape: Shape, source_shape: Shape) -> list[Slab]:
    mapped = [_within(slab, shape) for slab in _slabs(mapping.vspace, shape)]
    taken = [_within(slab, source_shape) for slab in _slabs(mapping.src_space, source_shape)]
    is_past_the_end = any(
        count and start + stride * (count - 1) + length > size
        for slab in taken
        for (start, stride, count, length), size in zip(slab, source_shape, strict=True)
    )
    if is_past_the_end or _entries(taken) < _entries(mapped):
        raise FileError(
            f"its source {mapping.dset_name} in {mapping.file_name} has shape {source_shape}, "
            "which is less than is taken from it: frames are missing"
        )
    return mapped


def _numbered_slabs(dataset: Any, mapping: Any, depth: int) -> list[Slab]:
    """A mapping without end may take block b from the source that has b in its name."""
    (endless,) = _slabs(mapping.vspace, dataset.shape)
    slab = _within(endless, dataset.shape)
    count = next((new[2] for old, new in zip(endless, slab, strict=True) if old != new), 0)
    place = (mapping.file_name, mapping.dset_name)
    for block in range(count):
        if math.prod(_source_shape(dataset, place, depth, block)) * count < _entries([slab]):
            raise FileError(f"source {block} of {place[0]} is short: frames are missing")
    return [slab]
