"""Writing a run file. When a method returns, what it was given is on disk."""

import json
import os
import platform
import sqlite3
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from daq_sampler.config.schema import Config
from daq_sampler.data.rounds import Conclusion, Intent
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
_OF_ROUNDS = ("meta", "schedule", "rounds")  # the tables that change only between rounds
_FOLDED_ROWS = 16  # more than came in, at each commit, so that catching up never holds one back for long


@dataclass(frozen=True, eq=False)
class RunHeader:
    """All that is known of a run before it starts."""

    config: Config
    schedule: Schedule
    setup: Setup
    device: Mapping[str, str]

    def packed(self) -> dict[str, Any]:
        return {
            "config": self.config.to_dict(),
            "schedule": self.schedule.header(),
            "setup": layout.pack_setup(self.setup),
            "device": dict(self.device),
            "versions": _versions(),
            "started_at": _now(),
        }


class _Numbers(NamedTuple):
    """Of a further round, its first sample and its first event."""

    round: int
    first: int
    first_event: int


class RunWriter:
    """Appends one transaction a call. Get one from `create`, or for a measurement from the two after it."""

    @classmethod
    def create(
        cls, path: Path, header: RunHeader, *, overwrite: bool, last_check: Callable[[], None] | None = None
    ) -> Self:
        """The file appears whole or not at all. If `last_check` raises, an older file stays as it was."""
        with _new_file(path, overwrite, last_check) as connection:
            _set_meta(connection, header.packed())
            _add_schedule(connection, header.schedule, 0)
        return cls(path)

    @classmethod
    def first_round(
        cls,
        path: Path,
        config: Config,
        header: RunHeader,
        intent: Intent,
        *,
        overwrite: bool,
        last_check: Callable[[], None],
    ) -> Self:
        """`config` is that of the whole measurement."""
        with _new_file(path, overwrite, last_check) as connection:
            _add_round(connection, config, header, intent, _next_numbers(connection))
        return cls(path)

    @classmethod
    def next_round(cls, path: Path, config: Config, header: RunHeader, intent: Intent) -> Self:
        """Samples and events are numbered on from the round before."""
        _, first, first_event = _change(path, lambda into, numbers: _add_round(into, config, header, intent, numbers))
        return cls(path, first, first_event)

    def __init__(self, path: Path, first: int = 0, first_event: int = 0) -> None:
        self.path = path
        self._first, self._count, self._events = first, 0, first_event
        self._lock = threading.Lock()
        self._pending: sqlite3.Connection | None = None
        try:
            self._main = _open_durable(path)
            if layout.pending_path(path).exists():
                self._pending = _open_durable(layout.pending_path(path), create=True)
            # Given back when the disk fills, to leave room for saying so. It vanishes with the process.
            self._reserve = tempfile.TemporaryFile(buffering=0, dir=path.parent)  # noqa: SIM115
        except (sqlite3.Error, OSError) as error:
            raise _write_error(path, error) from error
        with suppress(OSError):
            self._reserve.write(os.urandom(_RESERVE_BYTES))

    def add_block(self, block: Samples) -> None:
        first, starts = self._first + self._count, range(0, len(block), _INSTANTS_PER_BLOCK)
        self._insert("blocks", [layout.pack_block(first + k, block[k : k + _INSTANTS_PER_BLOCK]) for k in starts])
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
                if _unless_locked(lambda: _commit(self._main, table, rows, _READER_WAIT_S)):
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
        _wait_at_most(self._main, wait_s)
        _copy_rows(pending, self._main, _OF_ROUNDS)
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


def conclude(path: Path, config: Config, conclusion: Conclusion) -> None:
    """Record that a measurement ended by itself. A further round takes that back."""
    _change(path, lambda into, _: _set_meta(into, {"config": config.to_dict(), "conclusion": asdict(conclusion)}))


@contextmanager
def _new_file(path: Path, overwrite: bool, last_check: Callable[[], None] | None) -> Iterator[sqlite3.Connection]:
    try:
        with (
            atomic_path(
                path, overwrite=overwrite, side_files=layout.side_files(path), last_check=last_check
            ) as scratch,
            closing(layout.connect(scratch, 0, create=True)) as connection,
        ):
            connection.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;" + layout.TABLES)
            with connection:
                yield connection
    except (sqlite3.Error, OSError) as error:
        raise _write_error(path, error) from error


def _change(path: Path, write: Callable[[sqlite3.Connection, _Numbers], None]) -> _Numbers:
    """One transaction between rounds. While a reader locks the run file, it goes to the pending file.

    It does so too if that file is still there, so that what is pending is never the older.
    """
    pending_path = layout.pending_path(path)
    try:
        with closing(_open_durable(path)) as main:
            numbers = _next_numbers(main)
            _wait_at_most(main, _READER_WAIT_S)
            if not pending_path.exists() and _unless_locked(lambda: _in_transaction(main, write, numbers)):
                return numbers
            with closing(_open_durable(pending_path, create=True)) as pending:
                numbers = _Numbers(*map(max, numbers, _next_numbers(pending)))
                _in_transaction(pending, write, numbers)
                is_copied = _unless_locked(lambda: _copy_rows(pending, main, (*_OF_ROUNDS, "blocks", "events")))
    except (sqlite3.Error, OSError) as error:
        if layout.error_code(error) == sqlite3.SQLITE_BUSY:
            message = f"{path} is locked by another program. Close it there, and go on with --resume."
            raise DaqSamplerError(message) from error
        raise _write_error(path, error) from error
    if is_copied:
        with suppress(OSError):
            pending_path.unlink()
    return numbers


def _in_transaction(
    connection: sqlite3.Connection, write: Callable[[sqlite3.Connection, _Numbers], None], numbers: _Numbers
) -> None:
    with connection:
        write(connection, numbers)
        connection.execute(f"PRAGMA user_version = {layout.VERSION}")  # a resumed file may be older


def _copy_rows(pending: sqlite3.Connection, main: sqlite3.Connection, tables: tuple[str, ...]) -> None:
    """In one transaction, which first makes sure that no reader is in its way."""
    if not any(pending.execute(f"SELECT 1 FROM {table}").fetchone() for table in tables):
        return
    with main:
        main.execute("BEGIN EXCLUSIVE")
        for table in tables:
            rows = pending.execute(f"SELECT * FROM {table}")
            main.executemany(f"REPLACE INTO {table} VALUES ({', '.join('?' * len(rows.description))})", rows)


def _next_numbers(connection: sqlite3.Connection) -> _Numbers:
    asked = """SELECT (SELECT coalesce(max(number), 0) + 1 FROM rounds),
                      (SELECT coalesce(max(first + length(ticks) / 8), 0) FROM schedule),
                      (SELECT coalesce(max(number) + 1, 0) FROM events)"""
    return _Numbers(*connection.execute(asked).fetchone())


def _set_meta(connection: sqlite3.Connection, meta: Mapping[str, Any]) -> None:
    connection.executemany("REPLACE INTO meta VALUES (?, ?)", [(key, json.dumps(value)) for key, value in meta.items()])


def _add_schedule(connection: sqlite3.Connection, schedule: Schedule, first: int) -> None:
    starts = range(0, len(schedule), _TICKS_PER_ROW)
    rows = ((first + k, schedule.ticks[k : k + _TICKS_PER_ROW].astype("<i8").tobytes()) for k in starts)
    connection.executemany("INSERT INTO schedule VALUES (?, ?)", rows)


def _add_round(
    connection: sqlite3.Connection, config: Config, header: RunHeader, intent: Intent, numbers: _Numbers
) -> None:
    _set_meta(connection, {"config": config.to_dict(), "conclusion": None})
    _add_schedule(connection, header.schedule, numbers.first)
    stored = json.dumps(header.packed() | {"intent": asdict(intent)})
    connection.execute("INSERT INTO rounds VALUES (?, ?, ?, ?)", (*numbers, stored))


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


def _unless_locked(commit: Callable[[], None]) -> bool:
    try:
        commit()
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
