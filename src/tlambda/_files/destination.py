"""Writing a file whole or not at all."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from tlambda._files.variable import FileError
from tlambda._machine import format_bytes


def check_writable(path: Path, *, replace: bool, size: int = 0, journal: int = 0) -> None:
    """Find out now what would stop `atomic_file` later. A `journal` adds so many bytes first."""
    try:
        if path.is_dir():
            raise FileError(f"{path} is a folder")
        if os.path.lexists(path) and not replace:
            raise FileError(f"{path} exists; pass --force to replace it")
        # As long a name as any that will stand beside it.
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.partial") as probe:
            probe.write(b"\0")
            probe.flush()
        free = shutil.disk_usage(path.parent).free
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from None
    if free < size + journal:
        both = f", and its journal {format_bytes(journal)} until it is whole" if journal else ""
        raise FileError(
            f"cannot write {path}: it needs about {format_bytes(size)}{both}, "
            f"but {format_bytes(free)} is free"
        )


@contextlib.contextmanager
def atomic_file(path: Path, *, replace: bool, tag: str | None = None) -> Iterator[IO[bytes]]:
    """A draft that becomes `path` once it is whole and on disk.

    A caller that holds a lock may give a fixed `tag`, so that a killed run's draft gets reused.
    """
    draft = path.with_name(f".{path.name}.{tag or os.getpid()}.tmp")
    try:
        with draft.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _publish(draft, path, replace)
    except OSError as error:
        if error.strerror is None:  # It is one of ours, about another file.
            raise
        raise OSError(f"cannot write {path}: {error.strerror}") from error
    finally:
        draft.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _publish(draft: Path, path: Path, replace: bool) -> None:
    if not replace:
        try:
            os.link(draft, path)  # Unlike a rename, this fails if the name was taken meanwhile.
            return
        except OSError:
            if os.path.lexists(path):
                raise FileError(
                    f"{path} appeared during the run; pass --force to replace it"
                ) from None
    os.replace(draft, path)
