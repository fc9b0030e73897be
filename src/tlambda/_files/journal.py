"""The finished chunks of a batch, kept in SQLite so that a kill or a full disk loses none."""

import contextlib
import io
import json
import sqlite3
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.variable import FileError
from tlambda._types import Array, DType, Shape

_VERSION = 1
LARGEST_CHUNK = 990_000_000  # bytes: SQLite holds no longer value
_DAMAGE = (zipfile.BadZipFile, ValueError, OSError, EOFError, NotImplementedError)


def journal_path(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


def differences(earlier: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The settings that changed. One that a release lacked is the same as one not given."""
    old, new = (
        {name: value for name, value in settings.items() if value is not False}
        for settings in json.loads(json.dumps([earlier, now]))
    )
    # The rows' fingerprint shows how they were stacked, and a later release may ask for that flag.
    return [name for name in old | new if old.get(name) != new.get(name) and name != "--batch-axis"]


class Journal:
    """Open, it holds a lock that the system drops when the process dies.

    Without a path it is a temporary file, which SQLite removes.
    """

    def __init__(self, path: Path | None, identity: dict[str, Any]) -> None:
        self.path, self._is_empty = path, False
        self._sound: list[range] = []  # the chunks that were added, or read back whole
        self._row_kinds: dict[str, tuple[Shape, DType]] = {}
        with self._explained():
            self._database = sqlite3.connect(path or "", timeout=1, isolation_level=None)
            try:
                self._claim({"journal_version": _VERSION, **identity})
            except BaseException:
                self.close()
                raise

    def _claim(self, identity: dict[str, Any]) -> None:
        run = self._database.execute
        run("PRAGMA locking_mode = EXCLUSIVE")
        run("BEGIN EXCLUSIVE")
        run("CREATE TABLE IF NOT EXISTS job (identity TEXT)")
        run("CREATE TABLE IF NOT EXISTS chunks (first INTEGER PRIMARY KEY, stop INTEGER, npz BLOB)")
        self._is_empty = run("SELECT 1 FROM chunks").fetchone() is None
        if self._is_empty:  # Nothing to lose yet.
            run("DELETE FROM job")
            run("INSERT INTO job VALUES (?)", (json.dumps(identity),))
        earlier = json.loads(run("SELECT identity FROM job").fetchone()[0])
        run("COMMIT")
        if changed := differences(earlier, identity):
            raise FileError(
                f"{self.path} holds an unfinished job with different {', '.join(changed)}. Run "
                "the same command as before to resume it, or delete that file to start again"
            )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if "locked" in str(error):
                raise FileError(f"{self.path} is in use by another run") from None
            raise OSError(f"cannot write {self.path or 'a temporary file'}: {error}") from None
        except sqlite3.DatabaseError as error:
            raise FileError(f"{self.path} is damaged ({error}); delete it to start again") from None

    def add(self, rows: range, arrays: dict[str, Any]) -> None:
        packed = io.BytesIO()
        np.savez(packed, **arrays)
        with self._explained():
            self._database.execute(
                "INSERT OR REPLACE INTO chunks VALUES (?, ?, ?)",
                (rows.start, rows.stop, packed.getbuffer()),
            )
        self._is_empty = False
        self._note(rows, arrays)

    def _note(self, rows: range, arrays: dict[str, Array]) -> None:
        self._sound.append(rows)
        self._row_kinds |= {name: (part.shape[1:], part.dtype) for name, part in arrays.items()}

    def chunks(self) -> Iterator[tuple[range, dict[str, Array]]]:
        """The saved chunks, without any that fail their checksum: those are solved again."""
        with self._explained():
            for first, stop, packed in self._database.execute("SELECT * FROM chunks"):
                try:
                    arrays = dict(np.load(io.BytesIO(packed), allow_pickle=False))
                except _DAMAGE:
                    continue
                self._note(range(first, stop), arrays)
                yield range(first, stop), arrays

    def columns(self) -> dict[str, "SavedColumn"]:
        """Every array of a journal that has all its rows, for as long as it is open."""
        chunks = sorted(self._sound, key=lambda rows: rows.start)
        return {
            name: SavedColumn(self, name, chunks, (chunks[-1].stop, *shape), dtype)
            for name, (shape, dtype) in self._row_kinds.items()
        }

    def read(self, rows: range, name: str) -> Array | None:
        """One array of a chunk, or None if the chunk lacks it."""
        with self._explained():
            query = self._database.execute("SELECT npz FROM chunks WHERE first = ?", [rows.start])
            (packed,) = query.fetchone()
        try:
            with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
                return arrays.get(name)
        except _DAMAGE as error:
            raise OSError(f"{self.path} was damaged during the run ({error})") from None

    def close(self) -> None:
        """Let go of the file, and remove it if it holds nothing."""
        self._database.close()
        if self._is_empty and self.path:
            self.path.unlink(missing_ok=True)


@dataclass(frozen=True)
class SavedColumn:
    """An array with one problem a row, of which only a chunk at a time is in memory.

    Where a chunk lacks it, as that of a problem that was skipped does, it is NaN, or else zero.
    """

    journal: Journal
    name: str
    chunks: list[range]
    shape: Shape
    dtype: DType

    def _part(self, rows: range) -> Array:
        if (part := self.journal.read(rows, self.name)) is not None:
            return np.ascontiguousarray(part, self.dtype)
        unknown = np.nan if self.dtype.kind in "fc" else 0
        return np.full((len(rows), *self.shape[1:]), unknown, self.dtype)

    def parts(self) -> Iterator[Array]:
        return map(self._part, self.chunks)

    def take(self, wanted: Array) -> Array:
        """These rows."""
        taken = np.empty((len(wanted), *self.shape[1:]), self.dtype)
        for rows in self.chunks:
            if (is_here := (rows.start <= wanted) & (wanted < rows.stop)).any():
                taken[is_here] = self._part(rows)[wanted[is_here] - rows.start]
        return taken
