"""Reading a run file, whether it is whole, cut short, damaged or still being written."""

import json
import logging
import os
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from daq_sampler.config.problems import validate
from daq_sampler.config.schema import Config
from daq_sampler.data.samples import MISSED, Samples
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.runfile import database, layout
from daq_sampler.runfile.blocks import joined, parts

_log = logging.getLogger(__name__)

_ENDINGS = (layout.COMPLETE, layout.INCOMPLETE)
_UNKNOWN_ENDING = "The run is still going, or it was cut off without a chance to say why."
_VERSION_1_WHOLE = "Every instant of the schedule was taken."


@dataclass(frozen=True)
class Event:
    """Something that happened in a run: a warning or, last, its ending. `time` is in ISO 8601 form, in UTC."""

    time: str
    code: str
    message: str
    remedy: str


class Run:
    """A run file as it was when `open_run` opened it. Opening reads no samples."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with database.reading(path):
            version = database.checked_version(path)
            self._meta = {key: json.loads(text) for key, text in database.query(path, "SELECT key, json FROM meta")}
            self.setup: Setup = layout.unpack_setup(self._meta["setup"])
            self.device: dict[str, str] = self._meta["device"]
            self.versions: dict[str, str] = self._meta["versions"]
            self.started_at: str = self._meta["started_at"]
            self._scheduled: int = self._meta["schedule"]["count"]
            # Events before blocks: a live writer then cannot end the run with rows that were not counted.
            rows = sorted(set(database.query_with_pending(path, "SELECT * FROM events")))
            self.events: tuple[Event, ...] = tuple(Event(*row[1:5]) for row in rows)
            ending = next((event for event in self.events if event.code in _ENDINGS), None)
            self.complete: bool = ending is not None and ending.code == layout.COMPLETE
            self.reason: str = ending.message if ending else _UNKNOWN_ENDING
            # What the writer said it had stored shows up blocks that are missing at the end.
            if version == 1:
                stated = self._scheduled if self.reason == _VERSION_1_WHOLE else 0
            else:
                stated = rows[-1][5] if rows else 0
            self.count: int = min(self._scheduled, max(stated, _end_of_blocks(path, is_needed=not stated)))

    @cached_property
    def config(self) -> Config:
        # Not load_config: a run opens without the driver that made it.
        return validate(Config, self._meta["config"])

    @cached_property
    def schedule(self) -> Schedule:
        with database.reading(self.path):
            rows = database.query(self.path, "SELECT ticks FROM schedule ORDER BY first")
            return Schedule.from_header(self._meta["schedule"], np.frombuffer(b"".join(row[0] for row in rows), "<i8"))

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

    def _filled(self, first: int, end: int, lost: list[range]) -> Iterator[Samples]:
        """Adds the numbers of damaged rows to `lost` on the way."""
        for part in parts(self.path, first, end, len(self.setup.channels)):
            if isinstance(part, range):
                lost.append(part)
            yield self._missed(part) if isinstance(part, range) else part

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
        checked = parts(self.path, 0, self.count, len(self.setup.channels))
        if lost := [part for part in checked if isinstance(part, range)]:
            warnings.append(self._damage_warning(lost))
        return tuple(warnings)

    def _damage_warning(self, lost: list[range]) -> DaqWarning:
        return DaqWarning(
            "damaged",
            f"{self.path.name} is damaged: {sum(map(len, lost)):,} of its {self.count:,} samples, between numbers "
            f"{lost[0].start + 1:,} and {lost[-1].stop:,}, are gone or fail their checksum. They count as missed.",
            "The rest is sound. For all of it, copy the file again from where it was recorded.",
        )


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the run file at `path`, whether the run is complete, was cut short or is still going."""
    return Run(Path(path))


def is_run_file(path: Path) -> bool:
    """Whether `path` is meant to be a run file. `open_run` says what is wrong with one that is not sound."""
    if path.suffix.lower() == ".sqlite":
        return True
    try:
        return bool(database.query(path, "PRAGMA application_id")[0][0] == layout.APPLICATION_ID)
    except sqlite3.Error as error:
        return layout.error_code(error) == sqlite3.SQLITE_CORRUPT


def read_blocks(path: Path, first: int, end: int) -> Iterator[Samples]:
    """Rows `first` to `end`, both of which lie between stored blocks."""
    if first < end:
        run = Run(path)
        yield from joined(run._filled(first, end, []), len(run.setup.channels))


def _end_of_blocks(path: Path, *, is_needed: bool) -> int:
    try:
        ends = database.query_with_pending(path, "SELECT first + count FROM blocks ORDER BY first DESC LIMIT 1")
    except sqlite3.DatabaseError as error:
        if is_needed or layout.error_code(error) != sqlite3.SQLITE_CORRUPT:
            raise
        return 0
    return max((int(end) for (end,) in ends), default=0)
