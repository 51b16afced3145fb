"""Reading a run file, whether it is whole, cut short, damaged or still being written."""

import json
import logging
import os
import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.config.measure import MeasureSection
from daq_sampler.config.schema import Config, checked_sections
from daq_sampler.data.rounds import Conclusion, Intent
from daq_sampler.data.samples import MISSED, Samples
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import DaqWarning, Dropout, InputError
from daq_sampler.runfile import database, layout
from daq_sampler.runfile.blocks import Part, joined, parts
from daq_sampler.tables import Block, Printable, Table

_log = logging.getLogger(__name__)

_ENDINGS = (layout.COMPLETE, layout.INCOMPLETE)
_UNKNOWN_ENDING = "The run is still going, or it was cut off without a chance to say why."
_BETWEEN_ROUNDS = "The measurement is still going, or it was stopped between two rounds."
_NO_END = 2**62
_VERSION_1_WHOLE = "Every instant of the schedule was taken."


@dataclass(frozen=True)
class Event:
    """Something that happened in a run: a warning or, last, its ending. `time` is in ISO 8601 form, in UTC."""

    time: str
    code: str
    message: str
    remedy: str


@dataclass(frozen=True)
class _Place:
    """Where a round lies in its file. A plain run has all of it."""

    first: int = 0
    first_event: int = 0
    end_event: int = _NO_END


class Run(Printable):
    """A run file as it was when `open_run` opened it. Opening reads no samples."""

    def __init__(self, path: Path, meta: Mapping[str, Any], place: _Place, version: int) -> None:
        self.path = path
        self._meta, self._first = meta, place.first
        self.setup: Setup = layout.unpack_setup(meta["setup"])
        self.device: dict[str, str] = meta["device"]
        self.versions: dict[str, str] = meta["versions"]
        self.started_at: str = meta["started_at"]
        self.intent: Intent | None = Intent(**_tuples(meta["intent"])) if "intent" in meta else None
        self._scheduled: int = meta["schedule"]["count"]
        # Events before blocks: a live writer then cannot end the run with rows that were not counted.
        asked = "SELECT * FROM events WHERE number >= ? AND number < ?"
        rows = sorted(set(database.query_with_pending(path, asked, (place.first_event, place.end_event))))
        self.events: tuple[Event, ...] = tuple(Event(*row[1:5]) for row in rows)
        ending = next((event for event in self.events if event.code in _ENDINGS), None)
        self.complete: bool = ending is not None and ending.code == layout.COMPLETE
        self.reason: str = ending.message if ending else _UNKNOWN_ENDING
        # What the writer said it had stored shows up blocks that are missing at the end.
        if version == 1:
            stated = self._scheduled if self.reason == _VERSION_1_WHOLE else 0
        else:
            stated = rows[-1][5] if rows else 0
        found = _end_of_blocks(path, self._first + self._scheduled, is_needed=not stated) - self._first
        self.count: int = min(self._scheduled, max(stated, found))

    @property
    def dropout(self) -> Event | None:
        """If one ended it."""
        return next((event for event in self.events if event.code == Dropout.CODE), None)

    @property
    def goal(self) -> MeasureSection | None:
        """If `measure` made it."""
        return self.config.measure if self.intent and self.intent.wanted_hz else None

    @property
    def rounds(self) -> tuple["Run", ...]:
        """Each round of a measurement as a run of its own. A plain run is its only round."""
        return (self,)

    @cached_property
    def config(self) -> Config:
        # Not load_config: a run opens without the driver that made it.
        return checked_sections(self._meta["config"])

    @cached_property
    def schedule(self) -> Schedule:
        asked = "SELECT first, ticks FROM schedule WHERE first >= ? AND first < ?"
        with database.reading(self.path):
            rows = dict(database.query_with_pending(self.path, asked, (self._first, self._first + self._scheduled)))
            ticks = np.frombuffer(b"".join(rows[first] for first in sorted(rows)), "<i8")
            return Schedule.from_header(self._meta["schedule"], ticks)

    @cached_property
    def recording(self) -> Recording:
        """The run as the estimator takes it. To know its warnings, every block is checked once."""
        return Recording(self.setup, self.count, self.blocks, self.complete, self._warnings())

    def blocks(self) -> Iterator[Samples]:
        """The samples in order, in blocks of bounded size. Those of a damaged block are flagged as missed."""
        return joined(self._filled(0, self.count, []), len(self.setup.channels))

    def samples(self) -> Samples:
        """All the samples at once. If some are damaged, that warning is logged."""
        lost: list[range] = []
        samples = Samples.join(self._filled(0, self.count, lost), len(self.setup.channels))
        if lost:
            _log.warning(self._damage_warning(lost).labelled)
        return samples

    def _blocks(self) -> list[Block]:
        tones_hz = self.setup.frequencies_hz
        rows = [
            ("Rig", f"{self._meta['config']['driver']['kind']} ({self.setup.origin})"),
            ("Started", self.started_at),
            ("Channels", ", ".join(f"{each.name} ({each.unit})" for each in self.setup.channels)),
            ("Tones", f"{len(tones_hz):,}, from {tones_hz[0]:g} to {tones_hz[-1]:g} Hz"),
            ("Samples", f"{self.count:,}" + f" in {len(self.rounds)} rounds" * (len(self.rounds) > 1)),
            ("Complete" if self.complete else "Incomplete", self.reason),
            *((event.code, event.message) for event in self.rounds[-1].events if event.code not in _ENDINGS),
        ]
        return [Table(str(self.path), (), rows, 2)]

    def _filled(self, first: int, end: int, lost: list[range]) -> Iterator[Samples]:
        """Adds the numbers of damaged rows to `lost` on the way."""
        for part in self._parts(first, end):
            if isinstance(part, range):
                lost.append(part)
            yield self._missed(part) if isinstance(part, range) else part

    def _parts(self, first: int, end: int) -> Iterator[Part]:
        """Numbered from the start of this run."""
        for part in parts(self.path, self._first + first, self._first + end, len(self.setup.channels)):
            yield range(part.start - self._first, part.stop - self._first) if isinstance(part, range) else part

    def _missed(self, rows: range) -> Samples:
        """In place of lost rows, so that row k still belongs to instant k."""
        due_s = self.schedule.ticks[rows.start : rows.stop] * self.schedule.tick_s
        block = Samples.of(due_s, np.full((len(rows), len(self.setup.channels)), np.nan))
        block.flags[:] = MISSED
        return block

    def _warnings(self) -> tuple[DaqWarning, ...]:
        warnings = [DaqWarning(e.code, e.message, e.remedy) for e in self.events if e.code not in _ENDINGS]
        if not self.complete:
            share = f"The run is incomplete, with {self.count:,} of {self._scheduled:,} samples."
            warnings.append(DaqWarning(layout.INCOMPLETE, f"{share} {self.reason}"))
        if lost := [part for part in self._parts(0, self.count) if isinstance(part, range)]:
            warnings.append(self._damage_warning(lost))
        return tuple(warnings)

    def _damage_warning(self, lost: list[range]) -> DaqWarning:
        return DaqWarning(
            "damaged",
            f"{self.path.name} is damaged: {sum(map(len, lost)):,} of its {self.count:,} samples, between numbers "
            f"{lost[0].start + 1:,} and {lost[-1].stop:,}, are gone or fail their checksum. They count as missed.",
            "The rest is sound. For all of it, copy the file again from where it was recorded.",
        )


class Measurement(Run):
    """A file of rounds, from `measure` or from a run of several drives. Each round's times are from its own window."""

    def __init__(self, path: Path, meta: Mapping[str, Any], rounds: tuple[Run, ...]) -> None:
        self.path, self._meta, self._rounds, last = path, meta, rounds, rounds[-1]
        tones_hz = sorted({tone_hz for each in rounds for tone_hz in each.setup.frequencies_hz})
        self.setup = replace(rounds[0].setup, frequencies_hz=tuple(tones_hz), waveform=None, hold=None)
        self.device, self.versions, self.started_at = last.device, last.versions, rounds[0].started_at
        self.intent = last.intent
        self.events = tuple(event for each in rounds for event in each.events)
        self.count = sum(each.count for each in rounds)
        self.conclusion = Conclusion(**_tuples(meta["conclusion"])) if meta["conclusion"] else None
        self.complete = self.conclusion is not None
        self.reason = self.conclusion.reason if self.conclusion else _BETWEEN_ROUNDS if last.complete else last.reason

    @property
    def rounds(self) -> tuple[Run, ...]:
        return self._rounds

    @cached_property
    def schedule(self) -> Schedule:
        if self.goal is None:  # a run of several drives, which all had the same
            return self._rounds[0].schedule
        raise self._only_by_round("schedule")

    @cached_property
    def recording(self) -> Recording:
        raise self._only_by_round("tones and times")

    def blocks(self) -> Iterator[Samples]:
        return (block.of_channels(self._columns(each)) for each in self._rounds for block in each.blocks())

    def samples(self) -> Samples:
        parts = [each.samples().of_channels(self._columns(each)) for each in self._rounds]
        return Samples.join(parts, len(self.setup.channels))

    def _columns(self, run: Run) -> list[int]:
        """A round has the input that it drives first."""
        return [run.setup.channels.index(channel) for channel in self.setup.channels]

    def _only_by_round(self, what: str) -> InputError:
        return InputError(
            f"{self.path} holds a measurement in {len(self._rounds)} rounds, each with its own {what}. Take one with "
            "'daq-sampler export --round N' (Run.rounds in Python), or the response of them all with --frf."
        )


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the run file at `path`, whether the run is complete, was cut short or is still going."""
    return _open(Path(path), newest_only=False)


def _open(path: Path, *, newest_only: bool) -> Run:
    with database.reading(path):
        version = database.checked_version(path)
        stored = database.query_with_pending(path, "SELECT key, json FROM meta")
        meta = {key: json.loads(text) for key, text in reversed(stored)}  # what is pending is newer
        if "conclusion" not in meta:
            return Run(path, meta, _Place(), version)
        rows = [row[1:] for row in sorted(set(database.query_with_pending(path, "SELECT * FROM rounds")))]
        if not rows:
            raise ValueError("it has no rounds")
        placed = list(zip(rows, [*(row[1] for row in rows[1:]), _NO_END], strict=True))
        rounds = tuple(
            Run(path, json.loads(text), _Place(first, first_event, end_event), version)
            for (first, first_event, text), end_event in (placed[-1:] if newest_only else placed)
        )
        return rounds[0] if newest_only else Measurement(path, meta, rounds)


def newest_round(path: Path) -> Run:
    """The last of `open_run(path).rounds`, without opening the others."""
    return _open(path, newest_only=True)


def _tuples(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}


def is_run_file(path: Path) -> bool:
    """Whether `path` is meant to be a run file. `open_run` says what is wrong with one that is not sound."""
    if path.suffix.lower() == ".sqlite":
        return True
    try:
        return bool(database.query(path, "PRAGMA application_id")[0][0] == layout.APPLICATION_ID)
    except sqlite3.Error as error:
        return layout.error_code(error) == sqlite3.SQLITE_CORRUPT


def read_blocks(path: Path, first: int, end: int) -> Iterator[Samples]:
    """Rows `first` to `end` of the newest round, both of which lie between stored blocks."""
    if first < end:
        run = newest_round(path)
        yield from joined(run._filled(first, end, []), len(run.setup.channels))


def _end_of_blocks(path: Path, before: int, *, is_needed: bool) -> int:
    asked = "SELECT first + count FROM blocks WHERE first < ? ORDER BY first DESC LIMIT 1"
    try:
        ends = database.query_with_pending(path, asked, (before,))
    except sqlite3.DatabaseError as error:
        if is_needed or layout.error_code(error) != sqlite3.SQLITE_CORRUPT:
            raise
        return 0
    return max((int(end) for (end,) in ends), default=0)
