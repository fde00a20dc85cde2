"""A file to which records of arrays are added atomically, at a cost that does not grow with those before.

It is an SQLite database, whose transactions survive a crash or a full disk. Each record is a NumPy archive without
pickle, cut into parts that carry a hash.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import os
import sqlite3
import zipfile
from collections.abc import Iterator, Mapping

import numpy as np

from hbpc_dask.core.checks import Array

APPLICATION_ID = int.from_bytes(b"HBPC")
FORMAT_VERSION = 4
PART_BYTES = 1 << 26

Record = dict[str, Array]


class CannotWrite(ValueError):
    """The disk is full, or refuses the file. That refuses a run that has not begun."""


class Journal:
    """Records by number. The file is locked from opening to closing. Threads may take turns with it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fspath(path)
        self._file = os.path.realpath(path)  # The user's functions may change the working directory.
        self._existed = os.path.exists(self._file)
        self.is_new = False
        """Whether the file was missing or empty when it was opened."""
        self._is_blank = False
        with self._explained():
            self._database = sqlite3.connect(self._file, timeout=0, isolation_level=None, check_same_thread=False)
        try:
            with self._explained():
                self._open()
        except BaseException as error:
            self._is_blank |= isinstance(error, CannotWrite) and not self._existed  # Connecting has made the file.
            self.close()
            raise

    def _open(self) -> None:
        """A new file's tables are committed with its first records, so that no crash leaves a file without any."""
        execute = self._database.execute
        execute("PRAGMA locking_mode = EXCLUSIVE")
        if self._existed and os.path.getsize(self._file) == 1:  # SQLite takes that for an empty file.
            raise self.refusal("is not a checkpoint")
        execute("BEGIN EXCLUSIVE")
        owner, version = (execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version"))
        if os.path.getsize(self._file) == 0:
            self.is_new = self._is_blank = True
            execute(f"PRAGMA application_id = {APPLICATION_ID}")
            execute(
                "CREATE TABLE parts (record INTEGER, part INTEGER, hash BLOB, data BLOB, PRIMARY KEY (record, part))"
            )
        elif owner != APPLICATION_ID:
            raise self.refusal("is not a checkpoint")
        elif not 1 <= version <= FORMAT_VERSION:
            raise self.refusal(f"has format version {version}, which needs a later release of hbpc-dask")
        elif execute("PRAGMA integrity_check(1)").fetchone()[0] != "ok":  # The hashes do not cover SQLite's own pages.
            raise self.refusal("is damaged")

    def discard(self) -> None:
        """Have `close` leave the path as it was found. Only for a new file."""
        assert self.is_new
        self._is_blank = True

    def close(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._database.rollback()
        if self._is_blank:
            with contextlib.suppress(OSError):  # While it is still locked.
                if self._existed:
                    os.truncate(self._file, 0)
                else:
                    os.unlink(self._file)
        self._database.close()

    def refusal(self, reason: str) -> ValueError:
        return ValueError(f"checkpoint {self.path!r} {reason}. It is left as it is; give another path to start anew.")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, zipfile.BadZipFile, UnicodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise self.refusal("is in use by another run") from None
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                raise CannotWrite(f"checkpoint {self.path!r} cannot be written: {error}") from None
            raise self.refusal(f"is damaged, or is not a checkpoint ({error})") from None

    def read(self, number: int) -> Record:
        with self._explained():
            rows = self._database.execute(
                "SELECT hash, data FROM parts WHERE record = ? ORDER BY part", [number]
            ).fetchall()
            if not rows or not all(isinstance(data, bytes) and seal == _hash(number, data) for seal, data in rows):
                raise self.refusal("is damaged")
            with np.load(io.BytesIO(b"".join(data for _, data in rows))) as archive:
                return dict(archive)

    def write(self, records: Mapping[int, Record]) -> None:
        """Add or replace all of `records`, or none."""
        with self._explained(), self._database:
            if not self._database.in_transaction:
                self._database.execute("BEGIN")
            self._database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for number, record in records.items():
                buffer = io.BytesIO()
                np.savez(buffer, **record)  # type: ignore[arg-type]  # Its arrays hold no objects.
                content = buffer.getbuffer()
                self._database.execute("DELETE FROM parts WHERE record = ?", [number])
                for part, start in enumerate(range(0, len(content), PART_BYTES)):
                    data = content[start : start + PART_BYTES]
                    self._database.execute(
                        "INSERT INTO parts VALUES (?, ?, ?, ?)", (number, part, _hash(number, data), data)
                    )
        self._is_blank = False


def _hash(number: int, data: bytes | memoryview) -> bytes:
    digest = hashlib.sha256(str(number).encode())
    digest.update(data)
    return digest.digest()
