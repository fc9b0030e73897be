"""HDF5 as detectors write it. The library reads what is missing as zeros; tlambda must not."""

import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest

from tlambda._files.source import open_source
from tlambda._files.variable import FileError

FRAMES = np.arange(1, 121, dtype="u4").reshape(6, 4, 5)


@pytest.fixture(autouse=True)
def parts(tmp_path, monkeypatch):
    """The files lie in another folder than the working one, as they do for users."""
    monkeypatch.chdir(tmp_path)
    Path("run").mkdir()
    for number in (0, 1):
        save(f"part{number}.h5", data=FRAMES[3 * number : 3 * number + 3])


def save(name, **items):
    with h5py.File(f"run/{name}", "w") as file:
        for key, item in items.items():
            if isinstance(item, h5py.VirtualLayout):
                file.create_virtual_dataset(key, item)
            else:
                file[key.replace("__", "/")] = item


def virtual(*sources, frames=6):
    layout = h5py.VirtualLayout((frames, 4, 5), "u4")
    for number, (name, key) in enumerate(sources):
        layout[3 * number : 3 * number + 3] = h5py.VirtualSource(name, key, (3, 4, 5))
    return layout


def read(spec):
    return open_source(f"run/{spec}").read()


def test_an_array_is_read_under_each_of_its_names():
    save(
        "a.h5",
        entry__data=h5py.SoftLink("/entry/instrument/detector"),
        entry__instrument__detector__data=h5py.ExternalLink("part0.h5", "data"),
        entry__again=h5py.SoftLink("/entry/data/data"),
        entry__loop=h5py.SoftLink("/entry"),
    )
    for name in ("", "entry/data/data", "/entry/instrument/detector/data", "entry/loop/again"):
        assert np.array_equal(read(f"a.h5:{name}"), FRAMES[:3])


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (h5py.ExternalLink("gone.h5", "data"), "the file gone.h5, which is missing"),
        (h5py.ExternalLink("part0.h5", "other"), "other in part0.h5"),
        (h5py.SoftLink("/nowhere"), "/nowhere, which is missing"),
        (h5py.SoftLink("/data"), "link to /data"),
    ],
)
def test_a_broken_link_is_not_passed_over(link, message):
    save("a.h5", data=link, flatfield=FRAMES[0])
    for name in ("", "data", "data/inner"):
        with pytest.raises(FileError, match=message):
            read(f"a.h5:{name}")
    assert np.array_equal(read("a.h5:flatfield"), FRAMES[0])


def test_a_whole_virtual_dataset():
    link = h5py.ExternalLink("part1.h5", "data")
    save("a.h5", data=virtual(("/moved/part0.h5", "data"), (".", "second")), second=link)
    assert np.array_equal(read("a.h5:data"), FRAMES)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ([("gone.h5", "data")], "gone.h5, which is missing"),
        ([("part1.h5", "other")], "other in part1.h5 is missing"),
        ([(".", "link")], "gone.h5, which is missing"),
        ([("odd.h5", "short")], "frames are missing"),
        ([("odd.h5", "unwritten")], "never written"),
        ([("odd.h5", "nested")], "gone.h5, which is missing"),
        ([], "3 of the 6 frames"),
    ],
)
def test_a_virtual_dataset_with_a_part_missing(second, message):
    save("odd.h5", short=FRAMES[:2], nested=virtual(("gone.h5", "data"), frames=3))
    with h5py.File("run/odd.h5", "a") as file:
        file.create_dataset("unwritten", (3, 4, 5), "u4", chunks=(1, 4, 5))[:2] = 1
    link = h5py.ExternalLink("gone.h5", "data")
    save("a.h5", data=virtual(("part0.h5", "data"), *second), link=link)
    with pytest.raises(FileError, match=message):
        read("a.h5:data")


def save_growing(*mappings):
    """A virtual dataset without end, from (file, first frame, stride, frames a block)."""
    spaces, endless = h5py.h5s, h5py.h5s.UNLIMITED
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    for name, first, stride, block in mappings:
        here = spaces.create_simple((0, 4, 5), (endless, 4, 5))
        here.select_hyperslab((first, 0, 0), (endless, 1, 1), (stride, 1, 1), (block, 4, 5))
        there = spaces.create_simple((3, 4, 5), (endless, 4, 5))
        if "%b" not in name:
            there.select_hyperslab((0, 0, 0), (endless, 1, 1), None, (1, 4, 5))
        settings.set_virtual(here, name.encode(), b"data", there)
    with h5py.File("run/a.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT32, here, dcpl=settings)


def test_virtual_datasets_without_end():
    save_growing(("part%b.h5", 0, 3, 3))
    assert np.array_equal(read("a.h5"), FRAMES)
    save_growing(("part0.h5", 0, 2, 1), ("part1.h5", 1, 2, 1))
    assert np.array_equal(read("a.h5"), FRAMES[[0, 3, 1, 4, 2, 5]])
    save("part0.h5", data=FRAMES[:1])
    with pytest.raises(FileError, match="frames are missing"):
        read("a.h5")


def test_data_that_was_never_written_or_lies_in_a_short_file():
    Path("raw").write_bytes(bytes(80))
    with h5py.File("run/a.h5", "w") as file:
        file.create_dataset("chunked", (8, 8), "u1", chunks=(4, 4))[0, 0] = 1
        file.create_dataset("plain", (8, 8), "u1")
        file.create_dataset("short", (3, 10), "f8", external=[("raw", 0, 240)])
        file.create_dataset("lost", (3, 10), "f8", external=[("gone", 0, 240)])
    for name, message in {
        "chunked": "3 of its 4 chunks were never written",
        "plain": "never written",
        "short": "more than the file raw holds",
        "lost": "gone, which is missing",
    }.items():
        with pytest.raises(FileError, match=message):
            read(f"a.h5:{name}")


FRESH = """
import sys
from tlambda._files.source import open_source
sys.modules["hdf5plugin"] = None
try:
    open_source("run/a.h5")
except ImportError as error:
    print(error)
del sys.modules["hdf5plugin"]
print(open_source("run/a.h5").read().sum())
"""


def test_a_compression_filter_is_loaded_or_named():
    """In a new process, as this one has registered the filters."""
    with h5py.File("run/a.h5", "w") as file:
        file.create_dataset("data", data=FRAMES, **hdf5plugin.Bitshuffle())
    done = subprocess.run([sys.executable, "-c", FRESH], capture_output=True, text=True, check=True)
    refusal, total = done.stdout.splitlines()
    assert "bitshuffle (32008), needs hdf5plugin" in refusal
    assert int(total) == FRAMES.sum()
