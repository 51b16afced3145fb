"""Reading LabVIEW measurement files (.lvm): a file header, then segments, each with an optional header."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.errors import InputError
from daq_sampler.formats.imports.cells import read_columns
from daq_sampler.formats.imports.headings import Heading
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.rows import Shape, is_blank
from daq_sampler.formats.imports.stamps import read_stamps
from daq_sampler.formats.imports.table import Column, Settings, Table, rounding_of, shown
from daq_sampler.formats.imports.units import seconds_per, split_heading

SIGNATURE = "LabVIEW Measurement"
_END = "***End_of_Header***"
_X = "X_Value"
_TAG = re.compile(r"(?!NaN|Inf)[A-Za-z*]")

_SEGMENT_START = re.compile(r"Notes|Test_|UUT_|Channels|Samples|Date|Time|[XY]_[A-Z]|X0|Delta_X|\*\*\*|LabVIEW")


@dataclass
class _Segment:
    line: int
    separator: str
    tags: dict[str, list[str]] = field(default_factory=dict)
    rows: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def tag(self, name: str, column: int) -> str:
        """A tag's value for a column, from 0. Tags give the first channel's in column 1."""
        cells = self.tags.get(name, [])
        return cells[column].strip() if column < len(cells) else ""

    def number(self, name: str, column: int) -> float:
        try:
            value = float(self.tag(name, column).replace(",", "."))
        except ValueError:
            return np.nan
        return value if abs(value) < 1e30 else np.nan


def read_lvm(lines: list[str], options: ImportOptions) -> Table:
    header, *segments = _segments(lines, options.separator)
    segments = [segment for segment in segments if segment.rows]
    if not segments or _X not in segments[0].tags:
        raise InputError(f"no {_X} headings with rows below them were found. Export the data again.")
    first = segments[0]
    texts = [text.strip() for text in first.tags[_X]]
    for segment in segments:
        for tag in {_X, "Y_Unit_Label"}.intersection(segment.tags):
            if any(segment.tag(tag, k) != first.tag(tag, k) for k in range(len(texts))):
                raise InputError(f"line {segment.line}: a segment has other channels or units. Save it by itself.")
    while texts[-1] in ("", "Comment"):
        texts.pop()
    headings = [_heading(text, first.tag("Y_Unit_Label", k) if text != _X else "") for k, text in enumerate(texts)]
    rows = [row for segment in segments for row in segment.rows]
    numbers = np.concatenate([segment.lines for segment in segments])
    if (mark := header.tag("Decimal_Separator", 1)) in (".", ",") and options.decimal is None:
        options = replace(options, decimal=mark)
    with_comments = [*headings, Heading("Comment")]
    columns = read_columns(rows, numbers, Shape(first.separator, (0,)), with_comments, options)[:-1]
    channels, notes = _timed(columns, segments, options)
    # LabVIEW writes the step with six decimals, which at a high rate are few digits.
    rounding = rounding_of(first.tag("Delta_X", 1), 1) if columns[0].is_empty else 0.0
    return Table(columns=tuple(channels), settings=Settings(step_rounding=rounding), lines=numbers, notes=notes)


def _heading(text: str, unit: str) -> Heading:
    name, unit_in_name = split_heading(text)
    return Heading(text, name, unit or unit_in_name)


def _segments(lines: list[str], stated_separator: str | None) -> Iterator[_Segment]:
    """The file's header first. A spreadsheet may have changed the separator, so the one in use is looked for."""
    found = next(filter(None, (re.match(r"Writer_Version(\W)", line) for line in lines[:20])), None)
    separator = stated_separator or (found[1] if found else "\t")
    segment, in_special, in_file_header = _Segment(1, separator), False, True
    for number, line in enumerate(lines, 1):
        if line.startswith(("***Start_Special***", "***End_Special***")):
            in_special = line.startswith("***Start")
        elif in_special or not line:
            continue
        elif not _TAG.match(line) or (_X in segment.tags and not _SEGMENT_START.match(line)):
            if not is_blank(line):
                segment.rows.append(line)
                segment.lines.append(number)
        elif in_file_header and line.startswith(_END):
            yield segment
            segment, in_file_header = _Segment(number, separator), False
        else:
            if segment.rows and not in_file_header:
                yield segment
                segment = _Segment(number, separator)
            cells = line.split(separator)
            segment.tags[cells[0]] = cells
    yield segment


def _timed(
    columns: list[Column], segments: list[_Segment], options: ImportOptions
) -> tuple[list[Column], tuple[str, ...]]:
    """The channels, each with its times: from the X column before it, or else from X0 and Delta_X."""
    channels, x_column, notes = [], None, set()
    for index, column in enumerate(columns):
        if column.heading == _X:
            shift_s = float(column.origin - columns[0].origin)
            x_column = None if column.is_empty else replace(column, values=column.values + shift_s)
        elif column.is_empty or options.sample_rate_hz is not None or options.time_column is not None:
            channels.append(column)
        else:
            unit_s = _x_unit_s(segments[0], column)
            parts = [part * unit_s for part in _x_parts(x_column, index, segments)]
            times_s, is_restarted = _joined(parts, index, segments)
            channels.append(replace(column, times_s=times_s if np.isfinite(times_s).any() else None))
            if is_restarted:
                notes.add("The segments' X values start again, so each segment is placed by its Date and Time.")
    if options.time_column is not None:
        return columns, ()
    return channels, tuple(notes)


def _x_unit_s(segment: _Segment, column: Column) -> float:
    dimension, unit = (segment.tag(tag, column.number - 1) for tag in ("X_Dimension", "X_Unit_Label"))
    if dimension in ("", "Time") and (unit_s := seconds_per(split_heading(unit)[1] or unit or "s")):
        return unit_s
    raise InputError(f"{column} runs over {shown(f'{dimension} {unit}')}. An estimate needs samples over time.")


def _x_parts(x_column: Column | None, index: int, segments: list[_Segment]) -> list[Floats]:
    if x_column:
        return np.split(x_column.checked(), np.cumsum([len(segment.rows) for segment in segments[:-1]], dtype=int))
    parts: list[Floats] = []
    origin_s = step_s = start_s = np.nan
    for segment in segments:
        if "Delta_X" in segment.tags:
            start_s, step_s = np.nan_to_num(segment.number("X0", index)), segment.number("Delta_X", index)
        if not parts:
            origin_s = segment.number("X0", 1) if abs(start_s) > 1e8 else 0.0
        parts.append(start_s - origin_s + step_s * np.arange(len(segment.rows)))
        start_s += step_s * len(segment.rows)
    return parts


def _joined(parts: list[Floats], index: int, segments: list[_Segment]) -> tuple[Floats, bool]:
    """One run of times, and whether the segments' own stamps were needed to make it."""
    if not any(later[0] <= earlier[-1] for earlier, later in pairwise(parts)):
        return np.concatenate(parts), False
    texts = [f"{s.tag('Date', index) or s.tag('Date', 1)} {s.tag('Time', index) or s.tag('Time', 1)}" for s in segments]
    starts_s = read_stamps(texts, np.array([segment.line for segment in segments]), "ymd")[1]
    if len(stuck := np.flatnonzero(~(np.diff(starts_s) > 0))):
        raise InputError(
            f"line {segments[stuck[0] + 1].line}: this segment's X values start again, and it has no later Date and "
            "Time. Give --sample-rate-hz if the segments follow on with no gap; if not, save one to a file."
        )
    moved = [
        part - part[0] + parts[0][0] + start_s - starts_s[0] for part, start_s in zip(parts, starts_s, strict=True)
    ]
    return np.concatenate(moved), True
