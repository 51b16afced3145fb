"""Asking a run file, which may still be being written. No lock is held between calls.

The file is only ever opened through SQLite: on POSIX, closing any other handle to it would drop the locks of a
writer in the same process.
"""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from daq_sampler.errors import InputError
from daq_sampler.runfile import layout

_WRITER_WAIT_S = 20.0
_RETRY_S = 0.001


@contextmanager
def _snapshot(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection with the read lock. SQLite's own waiting backs off, and misses the gaps between commits."""
    with closing(layout.connect(path, 0)) as connection:
        deadline_s = time.monotonic() + _WRITER_WAIT_S
        connection.execute("BEGIN")
        while True:
            try:
                connection.execute("PRAGMA schema_version")
                break
            except sqlite3.OperationalError as error:
                if layout.error_code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline_s:
                    raise
            time.sleep(_RETRY_S)
        yield connection


def query(path: Path, statement: str, parameters: tuple[int, ...] = ()) -> list[Any]:
    with _snapshot(path) as connection:
        return connection.execute(statement, parameters).fetchall()


def query_with_pending(path: Path, statement: str, parameters: tuple[int, ...] = ()) -> list[Any]:
    """The rows of both files, some maybe twice. Asked in this order, a row that is being moved cannot be missed."""
    try:
        pending = query(layout.pending_path(path), statement, parameters)
    except sqlite3.OperationalError as error:
        if layout.error_code(error) == sqlite3.SQLITE_BUSY:
            raise
        pending = []  # there is no such file, or it has no tables yet
    return pending + query(path, statement, parameters)


def checked_version(path: Path) -> int:
    """Refuse a file that is not a whole run file that this program can read."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the name.")
    with _snapshot(path) as connection:
        names = ("application_id", "user_version", "page_count", "page_size")
        application, version, pages, page_bytes = (connection.execute(f"PRAGMA {n}").fetchone()[0] for n in names)
        missing_bytes = pages * page_bytes - path.stat().st_size
    if application != layout.APPLICATION_ID:
        raise _foreign(path)
    if version > layout.VERSION:
        raise InputError(
            f"{path} has format version {version}, and this program reads up to {layout.VERSION}. Upgrade daq-sampler."
        )
    if missing_bytes > 0:
        raise ValueError(f"its last {missing_bytes} bytes are missing")
    return int(version)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a faulty file raises into an error for the user."""
    try:
        yield
    except (sqlite3.Error, ValueError, KeyError, TypeError, AttributeError) as error:
        raise _explained(path, error) from error


def _explained(path: Path, error: Exception) -> InputError:
    code = layout.error_code(error)
    if code == sqlite3.SQLITE_NOTADB:
        return _foreign(path)
    if code == sqlite3.SQLITE_BUSY:
        return InputError(f"{path} is locked by another program. Close it there, and try again.")
    if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
        return InputError(
            f"{path} cannot be opened: {error}. Copy it, with any -journal file beside it, to a folder of your own."
        )
    return InputError(f"{path} is truncated or damaged: {error}. Copy it again from where it was recorded.")


def _foreign(path: Path) -> InputError:
    return InputError(f"{path} is not a daq-sampler run file. Give a file that 'daq-sampler run' or 'measure' wrote.")
