"""Writing a run file. When a method returns, what it was given is on disk."""

import json
import os
import platform
import sqlite3
import tempfile
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.config.schema import Config
from daq_sampler.data.samples import Samples
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqSamplerError, DaqWarning
from daq_sampler.files.atomic import atomic_path
from daq_sampler.runfile import layout
from daq_sampler.version import __version__

_READER_WAIT_S = 0.1
_CLOSING_WAIT_S = 3.0
_RESERVE_BYTES = 1 << 17
_TICKS_PER_ROW = 1 << 17
_INSTANTS_PER_BLOCK = 8_192  # the most that one flipped bit can cost
_FOLDED_ROWS = 16  # more than came in, at each commit, so that catching up never holds one back for long


class RunWriter:
    """Creates the file whole, or not at all, and then appends one transaction a call.

    `last_check` is called just before the file takes its name. If it raises, an older file stays as it was.
    """

    def __init__(
        self,
        path: Path,
        config: Config,
        schedule: Schedule,
        setup: Setup,
        device: Mapping[str, str],
        *,
        overwrite: bool,
        last_check: Callable[[], None] | None = None,
    ) -> None:
        self.path = path
        self._count = self._events = 0
        self._lock = threading.Lock()
        self._pending: sqlite3.Connection | None = None
        meta = {
            "config": config.to_dict(),
            "schedule": schedule.header(),
            "setup": layout.pack_setup(setup),
            "device": dict(device),
            "versions": _versions(),
            "started_at": _now(),
        }
        try:
            side_files = layout.side_files(path)
            with atomic_path(path, overwrite=overwrite, side_files=side_files, last_check=last_check) as scratch:
                _create(scratch, meta, schedule)
            self._main = _open_durable(path)
            # Given back when the disk fills, to leave room for saying so. It vanishes with the process.
            self._reserve = tempfile.TemporaryFile(buffering=0, dir=path.parent)  # noqa: SIM115
        except (sqlite3.Error, OSError) as error:
            raise _write_error(path, error) from error
        with suppress(OSError):
            self._reserve.write(os.urandom(_RESERVE_BYTES))

    def add_block(self, block: Samples) -> None:
        starts = range(0, len(block), _INSTANTS_PER_BLOCK)
        self._insert("blocks", [layout.pack_block(self._count + k, block[k : k + _INSTANTS_PER_BLOCK]) for k in starts])
        self._count += len(block)

    def add_event(self, event: DaqWarning) -> None:
        self._insert("events", [(self._events, _now(), event.code, event.message, event.remedy, self._count)])
        self._events += 1

    def finish(self, *, complete: bool, reason: str, warnings: Iterable[DaqWarning] = ()) -> None:
        """Record how the run ended, and close the file."""
        self._reserve.close()
        try:
            for event in (*warnings, DaqWarning(layout.COMPLETE if complete else layout.INCOMPLETE, reason)):
                self.add_event(event)
        finally:
            self._close()

    def _close(self) -> None:
        if not self._lock.acquire(timeout=_CLOSING_WAIT_S):
            return
        try:
            # If this fails too, the pending file stays, and readers find the rows there.
            with suppress(sqlite3.Error):
                while self._pending:
                    self._fold_pending(self._pending, _CLOSING_WAIT_S, _FOLDED_ROWS)
            for connection in filter(None, (self._main, self._pending)):
                connection.close()
        finally:
            self._lock.release()

    def _insert(self, table: str, rows: list[tuple[Any, ...]]) -> None:
        if not self._lock.acquire(timeout=_CLOSING_WAIT_S):
            raise _write_error(self.path, "the disk does not answer")
        try:
            if self._pending is None:
                if _unless_locked(self._main, table, rows, _READER_WAIT_S):
                    return
                self._pending = _open_durable(layout.pending_path(self.path), create=True)
            _commit(self._pending, table, rows, _CLOSING_WAIT_S)
            with suppress(sqlite3.OperationalError):
                self._fold_pending(self._pending, 0.0, len(rows) + _FOLDED_ROWS)
        except (sqlite3.Error, OSError) as error:
            raise _write_error(self.path, error) from error
        finally:
            self._lock.release()

    def _fold_pending(self, pending: sqlite3.Connection, wait_s: float, most_rows: int) -> None:
        """Move the oldest pending rows to the run file. Events go last: they may say that the run is whole."""
        for table, key in (("blocks", "first"), ("events", "number")):
            _wait_at_most(self._main, wait_s)
            (newest,) = self._main.execute(f"SELECT coalesce(max({key}), -1) FROM {table}").fetchone()
            query = f"SELECT * FROM {table} WHERE {key} > ? ORDER BY {key} LIMIT {most_rows}"
            if rows := pending.execute(query, (newest,)).fetchall():
                _commit(self._main, table, rows, wait_s)
            if len(rows) == most_rows:
                return
        pending.close()
        self._pending = None
        with suppress(OSError):  # on Windows a reader may have it open; its rows are only copies now
            layout.pending_path(self.path).unlink()


def _create(path: Path, meta: Mapping[str, Any], schedule: Schedule) -> None:
    with closing(layout.connect(path, 0, create=True)) as connection:
        connection.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;" + layout.TABLES)
        firsts = range(0, len(schedule), _TICKS_PER_ROW)
        ticks = ((first, schedule.ticks[first : first + _TICKS_PER_ROW].astype("<i8").tobytes()) for first in firsts)
        with connection:
            connection.executemany("INSERT INTO meta VALUES (?, ?)", [(k, json.dumps(v)) for k, v in meta.items()])
            connection.executemany("INSERT INTO schedule VALUES (?, ?)", ticks)


def _open_durable(path: Path, *, create: bool = False) -> sqlite3.Connection:
    connection = layout.connect(path, _CLOSING_WAIT_S, create=create)
    # With FULL, a power cut could bring back the deleted journal, which would undo the last commit.
    # Spilling the cache early would wait for readers once for every page of a large block.
    connection.executescript("PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON; PRAGMA cache_spill = OFF;")
    if create:
        connection.executescript(layout.TABLES)
    return connection


def _wait_at_most(connection: sqlite3.Connection, wait_s: float) -> None:
    connection.execute(f"PRAGMA busy_timeout = {round(wait_s * 1000)}")


def _commit(connection: sqlite3.Connection, table: str, rows: list[tuple[Any, ...]], wait_s: float) -> None:
    _wait_at_most(connection, wait_s)
    with connection:
        connection.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)


def _unless_locked(connection: sqlite3.Connection, table: str, rows: list[tuple[Any, ...]], wait_s: float) -> bool:
    try:
        _commit(connection, table, rows, wait_s)
    except sqlite3.OperationalError as error:
        if layout.error_code(error) != sqlite3.SQLITE_BUSY:
            raise
        return False
    return True


def _write_error(path: Path, cause: object) -> DaqSamplerError:
    return DaqSamplerError(f"{path} could not be written: {cause}. Free some disk space, or save to another disk.")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _versions() -> dict[str, str]:
    return {
        "daq-sampler": __version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "system": f"{platform.system()} {platform.release()}",
    }
