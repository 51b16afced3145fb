"""Reading a run file, which may still be being written. No lock is held between calls.

The file is only ever opened through SQLite: on POSIX, closing any other handle to it would drop the locks of a
writer in the same process.
"""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.config.problems import validate
from daq_sampler.config.schema import Config
from daq_sampler.data.samples import Samples
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.runfile import layout

_WRITER_WAIT_S = 20.0
_ROWS_PER_READ = 32_768
_UNKNOWN_ENDING = "The run is still going, or it was cut off without a chance to say why."


@dataclass(frozen=True)
class Event:
    """Something that happened in a run: a warning or, last, its ending. `time` is in ISO 8601 form, in UTC."""

    time: str
    code: str
    message: str
    remedy: str


class Run:
    """A run file as it was when `open_run` opened it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _reading(path):
            _check_format(path)
            self._meta = {key: json.loads(text) for key, text in _query(path, "SELECT key, json FROM meta")}
            self.setup: Setup = layout.unpack_setup(self._meta["setup"])
            self.device: dict[str, str] = self._meta["device"]
            self.versions: dict[str, str] = self._meta["versions"]
            self.started_at: str = self._meta["started_at"]
            # Events before blocks, and pending rows before the file's own: a live writer then cannot hide a row.
            events = {row[0]: Event(*row[1:]) for row in self._everywhere("SELECT * FROM events")}
            ends = self._everywhere("SELECT first + count FROM blocks ORDER BY first DESC LIMIT 1")
        self.events: tuple[Event, ...] = tuple(events[number] for number in sorted(events))
        self.count: int = max((end for (end,) in ends), default=0)
        ending = next((event for event in self.events if event.code in (layout.COMPLETE, layout.INCOMPLETE)), None)
        self.complete: bool = ending is not None and ending.code == layout.COMPLETE
        self.reason: str = ending.message if ending else _UNKNOWN_ENDING

    @cached_property
    def config(self) -> Config:
        # Not load_config: a run opens without the driver that made it.
        return validate(Config, self._meta["config"])

    @cached_property
    def schedule(self) -> Schedule:
        with _reading(self.path):
            rows = _query(self.path, "SELECT ticks FROM schedule ORDER BY first")
            return Schedule.from_header(self._meta["schedule"], np.frombuffer(b"".join(row[0] for row in rows), "<i8"))

    @property
    def recording(self) -> Recording:
        warnings = [
            DaqWarning(event.code, event.message, event.remedy)
            for event in self.events
            if event.code not in (layout.COMPLETE, layout.INCOMPLETE)
        ]
        if not self.complete:
            share = f"The run is incomplete, with {self.count:,} of {self._meta['schedule']['count']:,} samples."
            warnings.append(DaqWarning(layout.INCOMPLETE, f"{share} {self.reason}"))
        return Recording(self.setup, self.count, self.blocks, self.complete, tuple(warnings))

    def blocks(self) -> Iterator[Samples]:
        """The samples in order, in blocks of bounded size."""
        return read_blocks(self.path, 0, self.count)

    def samples(self) -> Samples:
        """All the samples at once."""
        return Samples.join(self.blocks(), len(self.setup.channels))

    def _everywhere(self, query: str) -> list[Any]:
        return _query_pending(self.path, query) + _query(self.path, query)


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the run file at `path`, whether the run is complete, was cut short or is still going."""
    return Run(Path(path))


def is_run_file(path: Path) -> bool:
    """Whether `path` is meant to be a run file. `open_run` says what is wrong with one that is not sound."""
    if path.suffix.lower() == ".sqlite":
        return True
    try:
        return bool(_query(path, "PRAGMA application_id")[0][0] == layout.APPLICATION_ID)
    except sqlite3.Error as error:
        return error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_CORRUPT


def read_blocks(path: Path, first: int, end: int) -> Iterator[Samples]:
    """Rows `first` to `end`, both of which lie between stored blocks."""
    query = "SELECT * FROM blocks WHERE first >= ? AND first < ? ORDER BY first"
    while first < end:
        span = (first, min(end, first + _ROWS_PER_READ))
        with _reading(path):
            # The file is asked again in case the writer has just moved the pending rows into it.
            rows = _query(path, query, span) or _query_pending(path, query, span) or _query(path, query, span)
            if not rows or [row[0] for row in rows] != [first, *(row[0] + row[1] for row in rows[:-1])]:
                raise ValueError(f"samples after number {first} are missing")
            parts = [layout.unpack_block(row) for row in rows]
            block = Samples.join(parts, parts[0].values.shape[1])
        first += len(block)
        yield block


def _query(path: Path, query: str, parameters: tuple[int, ...] = ()) -> list[Any]:
    with closing(layout.connect(path, _WRITER_WAIT_S)) as connection:
        return connection.execute(query, parameters).fetchall()


def _query_pending(path: Path, query: str, parameters: tuple[int, ...] = ()) -> list[Any]:
    try:
        return _query(layout.pending_path(path), query, parameters)
    except sqlite3.OperationalError:  # there is none, or it has no tables yet
        return []


def _check_format(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the name.")
    with closing(layout.connect(path, _WRITER_WAIT_S)) as connection:
        connection.execute("BEGIN")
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


def _foreign(path: Path) -> InputError:
    return InputError(f"{path} is not a daq-sampler run file. Give a file that 'daq-sampler run' wrote.")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, ValueError, KeyError, TypeError, AttributeError) as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_NOTADB:
            raise _foreign(path) from error
        if code == sqlite3.SQLITE_BUSY:
            raise InputError(f"{path} is locked by another program. Close it there, and try again.") from error
        if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
            raise InputError(
                f"{path} cannot be opened: {error}. Copy it, with any -journal file beside it, to a folder of your own."
            ) from error
        raise InputError(
            f"{path} is truncated or damaged: {error}. Copy it again from where it was recorded."
        ) from error
