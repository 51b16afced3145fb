"""Reading a log from other people's firmware: bare readings amid a terminal's chatter, timed by their schedule."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.formats.imports import names
from daq_sampler.formats.imports.cells import read_columns
from daq_sampler.formats.imports.headings import Heading
from daq_sampler.formats.imports.numbers import is_number
from daq_sampler.formats.imports.options import WHITESPACE, ImportOptions
from daq_sampler.formats.imports.rows import Shape, find_separator, split
from daq_sampler.formats.imports.table import Column, Table, shown, trend
from daq_sampler.formats.imports.units import split_heading

# Colours, and the time of day that the Arduino IDE, PlatformIO, Tera Term or minicom put before a line.
_DECORATION = re.compile(r"\x1b\[[\d;]*[A-Za-z]|^\s*\[?(\d{4}-\d\d-\d\d[ T])?\d\d:\d\d:\d\d([.:]\d+)?(\]| *-?>|\s)\s*")
_LABEL = re.compile(r">?([^\W\d]\w*) ?[:=] ?")  # as a serial plotter wants them
_NO_READING = ("nan", "-nan", "inf", "-inf", "ovf")
_MOST_STRAYS = 0.1  # of the rows, whose ticks the line may have garbled


@dataclass(frozen=True, eq=False)
class Log:
    table: Table
    """Of the readings alone, each with its times."""
    is_counted: bool
    """Whether only its place ties a row to its instant."""
    warnings: tuple[DaqWarning, ...]


@dataclass(frozen=True)
class _Row:
    line: int
    text: str
    labels: tuple[str, ...]


def read_log(raw_lines: Sequence[str], schedule: Schedule, options: ImportOptions) -> Log:
    lines = [_DECORATION.sub("", line).strip().strip(",;") for line in raw_lines]
    separator = options.separator or (";" if options.decimal == "," else "") or _separator(lines)
    rows, width = _rows(lines, separator)
    headings = _headings(lines[: rows[0].line - 1], rows[0].labels, separator, width)
    numbers = np.array([row.line for row in rows])
    columns = read_columns(
        [row.text for row in rows], numbers, Shape(separator, tuple(range(width))), headings, options
    )
    columns = sorted(columns, key=lambda column: not names.names_time(column.name))
    found = _instants_of_rows(columns[0], schedule) if width > 1 else None
    kept, places = _by_ticks(found) if found is not None else _by_count(lines, numbers, schedule)
    is_delta = width > 1 and np.array_equal(columns[0].values[kept], np.diff(schedule.ticks, prepend=0))
    how = "one instant a row" if found is None else f"by the ticks in {columns[0]}"
    notes, warnings = [], []
    if len(kept) < len(rows):
        used = f"lines {numbers[kept[0]]:,} to {numbers[kept[-1]]:,}"
        notes.append(f"The readings are from {used}. {len(rows) - len(kept):,} other rows are left out.")
    if missing := len(schedule) - len(kept):
        first = int(np.setdiff1d(np.arange(len(schedule)), places)[0])
        message = (
            f"The log lacks {missing:,} of {len(schedule):,} instants, first that at tick {schedule.ticks[first]}."
        )
        warnings.append(DaqWarning("missed-samples", message, "The others are placed by their ticks."))
    times_s = schedule.instants_s[places]
    readings = [replace(c, values=c.values[kept], times_s=times_s) for c in columns[found is not None or is_delta :]]
    table = Table(columns=tuple(readings), lines=numbers[kept], notes=tuple(notes), timed_by=f"the schedule, {how}")
    return Log(table, found is None, tuple(warnings))


def _separator(lines: Sequence[str]) -> str:
    bare = [text for line in lines if re.fullmatch(r"[-+\d.,;|\seE]+", text := _LABEL.sub("", line.replace('"', "")))]
    # In 512,034 or 0,5 on every line, a comma could be either. Only a decimal has a leading zero behind it.
    if all(re.fullmatch(r"[-+]?\d+(,\d+)?", line) for line in bare) and any(
        re.search(r",0\d|-0,", line) for line in bare
    ):
        raise InputError(
            f"rows such as {shown(bare[0])} could be one number or two. Give --decimal comma or --separator comma."
        )
    return find_separator(bare[-300:])


def _rows(lines: Sequence[str], separator: str) -> tuple[list[_Row], int]:
    """The lines of the commonest form, and their number of cells. All others are chatter."""
    found = []
    for number, line in enumerate(lines, 1):
        text = _LABEL.sub("", line)
        cells = [cell.strip() for cell in split(text, separator)]
        if text and all((is_number(cell) and not cell[-1].isalpha()) or cell.lower() in _NO_READING for cell in cells):
            found.append((_Row(number, text, tuple(_LABEL.findall(line))), len(cells)))
    if not found:
        raise InputError("no line holds only readings. Print one line for each instant, such as 512 or 512,498.")
    form = Counter((row.labels, width) for row, width in found).most_common(1)[0][0]
    return [row for row, width in found if (row.labels, width) == form], form[1]


def _headings(above: Sequence[str], labels: Sequence[str], separator: str, width: int) -> list[Heading]:
    """The rows' own labels, or a line above them that names a role. A greeting has none."""
    candidates = [
        labels,
        *(split(line.lstrip("# "), each) for line in reversed(above[-5:]) for each in (separator, WHITESPACE)),
    ]
    for cells in (each for each in candidates if len(each) == width):
        headings = [Heading(cell.strip(), *split_heading(cell)) for cell in cells]
        has_role = any(names.names_input(each.name) or names.names_output(each.name) for each in headings)
        if cells is labels or (has_role and all(len(each.name.split()) == 1 for each in headings)):
            return headings
    return []


def _instants_of_rows(first: Column, schedule: Schedule) -> Ints | None:
    """If the first column has each row's tick, time or number: the index of its instant, or -1 if there is none."""
    values, count = np.nan_to_num(first.values + float(first.origin), nan=-1.0), len(schedule)
    if np.mean(np.diff(values) > 0) < 0.8 and not trend(values):
        return None
    choices: list[tuple[Floats, float]] = [(schedule.ticks.astype(np.float64), 0.0)]
    choices += [(schedule.instants_s * per_s, 0.01 * schedule.tick_s * per_s) for per_s in (1, 1e3, 1e6)]
    if np.mean(np.diff(values) == 1) > 0.8:
        choices = choices[: int(np.mean(np.diff(schedule.ticks) == 1) > 0.8)]
        choices += [(np.arange(count) + start, 0.0) for start, end in ((0.0, 0), (1.0, count)) if end in values]
    for expected, tolerance in choices:
        places = np.minimum(np.searchsorted(expected, values - tolerance), count - 1)
        if np.mean(is_off := np.abs(expected[places] - values) > tolerance) <= _MOST_STRAYS:
            return np.where(is_off, -1, places)
    raise InputError(
        f"{first} rises like a time, but holds neither the ticks of this schedule nor the numbers of its instants. "
        "Give the schedule that the firmware was built with; or leave out --schedule, and give --time-unit."
    )


def _by_ticks(places: Ints) -> tuple[Ints, Ints]:
    """The rows of the fullest pass through the schedule, and their instants. Opening a terminal restarts a board."""
    rows = np.flatnonzero(places >= 0)
    passes = np.split(rows, np.flatnonzero(np.diff(places[rows]) <= 0) + 1)
    kept = max(reversed(passes), key=len)
    return kept, places[kept]


def _by_count(lines: Sequence[str], numbers: Ints, schedule: Schedule) -> tuple[Ints, Ints]:
    """All the rows, or the last whole pass if the firmware's greeting shows that it started again."""
    count, every = len(schedule), np.arange(len(numbers))
    greeting = next(filter(None, reversed(lines[: numbers[0] - 1])), None)
    starts = np.searchsorted(numbers, [number for number, line in enumerate(lines, 1) if line == greeting])
    passes = [every[first:end] for first, end in pairwise([*starts, len(numbers)])]
    passes = [each for each in passes if len(each)] or [every]
    if whole := [each for each in passes if len(each) == count]:
        return whole[-1], np.arange(count)
    rows = set(numbers.tolist())
    strays = [k for k in range(numbers[0], numbers[-1]) if k not in rows and lines[k - 1]]
    hint = f" Line {strays[0]}, {shown(lines[strays[0] - 1])}, was taken for chatter." if strays else ""
    raise InputError(
        f"the log has {' and '.join(f'{len(each):,}' for each in passes[:5])} rows of readings, but the schedule has "
        f"{count:,} instants, so it is unknown which row is which.{hint} Capture it again. With its tick before each "
        "reading, a lost row does no harm."
    )
