"""The finished chunks of a batch, kept in SQLite so that a kill or a full disk loses none."""

import contextlib
import io
import json
import sqlite3
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tlambda._files.variable import FileError
from tlambda._types import Array

_VERSION = 1


def journal_path(out: Path) -> Path:
    return out.with_name(out.name + ".partial")


def differences(earlier: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The settings that changed. One that a release lacked is the same as one not given."""
    old, new = (
        {name: value for name, value in settings.items() if value is not False}
        for settings in json.loads(json.dumps([earlier, now]))
    )
    return [name for name in old | new if old.get(name) != new.get(name)]


class Journal:
    """Open, it holds a lock that the system drops when the process dies."""

    def __init__(self, path: Path, identity: dict[str, Any]) -> None:
        self.path, self._is_empty = path, False
        with self._explained():
            self._database = sqlite3.connect(path, timeout=1, isolation_level=None)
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
            raise OSError(f"cannot write {self.path}: {error}") from None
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

    def chunks(self) -> Iterator[tuple[range, dict[str, Array]]]:
        """The saved chunks, without any that fail their checksum: those are solved again."""
        with self._explained():
            for first, stop, packed in self._database.execute("SELECT * FROM chunks"):
                try:
                    arrays = dict(np.load(io.BytesIO(packed), allow_pickle=False))
                except (zipfile.BadZipFile, ValueError, OSError, EOFError, NotImplementedError):
                    continue
                yield range(first, stop), arrays

    def close(self) -> None:
        """Let go of the file, and remove it if it holds nothing."""
        self._database.close()
        if self._is_empty:
            self.path.unlink(missing_ok=True)
