"""Turning the rows of a text table into columns of numbers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Literal

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.errors import InputError
from daq_sampler.formats.imports.headings import Heading
from daq_sampler.formats.imports.numbers import NumberReader, Style, is_missing, is_number
from daq_sampler.formats.imports.options import WHITESPACE, ImportOptions
from daq_sampler.formats.imports.rows import Shape, is_value, split, spread
from daq_sampler.formats.imports.stamps import read_stamps, stamp_parts
from daq_sampler.formats.imports.table import Column, shown
from daq_sampler.formats.imports.units import unit_in_cell

_CHUNK_CELLS = 100_000
_DATE, _CLOCK = (True, False), (False, True)


@dataclass
class _Collector:
    """One column, as its cells come in."""

    column: Column
    reader: NumberReader
    stamp_form: tuple[bool, bool]
    parts: list[Floats] = field(default_factory=list)
    stamps: list[str] = field(default_factory=list)
    units: set[str] = field(default_factory=set)
    """Of a column that gives the unit of the one before it."""

    def add(self, cells: Sequence[str], lines: Ints) -> None:
        if self.column.kind == "stamp":
            self.stamps += cells
        elif self.column.kind == "text" and self.column.heading.casefold() in ("unit", "units", "einheit"):
            self.units.update(map(unit_in_cell, set(cells)))
        elif self.column.kind == "number":
            values, bad = self.reader.read(cells)
            self.parts.append(values)
            if bad is not None and not self.column.problem:
                problem = f"line {lines[bad]}, {self.column}: {self.reader.complaint(cells[bad])}"
                self.column = replace(self.column, problem=problem)

    def finish(self, lines: Ints, date_order: str | None) -> Column:
        if self.column.kind == "number":
            unit = self.reader.unit or self.column.unit
            return replace(self.column, values=np.concatenate(self.parts), origin=self.reader.origin, unit=unit)
        unread = replace(self.column, values=np.broadcast_to(np.nan, len(lines)))
        if self.column.kind == "text":
            return unread
        try:
            origin, values = read_stamps(self.stamps, lines, date_order)
        except InputError as error:
            return replace(unread, problem=str(error))
        return replace(self.column, values=values, origin=origin)


def read_columns(
    rows: Sequence[str], lines: Ints, shape: Shape, headings: Sequence[Heading], options: ImportOptions
) -> list[Column]:
    """`rows` are the table's lines of text, and `lines` their numbers in the file."""
    width = max([shape.filled[-1], *(k for k, heading in enumerate(headings) if heading.text)]) + 1
    probe = [[*split(row, shape.separator), *repeat("", width)][:width] for row in spread(rows) or rows[:1]]
    style = Style.of([row[k] for row in probe for k in shape.filled[:20]], options.decimal)
    collectors = [
        _collector(k, headings[k] if k < len(headings) else Heading(), cells, style)
        for k, cells in enumerate(zip(*probe, strict=True))
    ]
    step = max(1, _CHUNK_CELLS // width)
    for first in range(0, len(rows), step):
        chunk_lines = lines[first : first + step]
        by_column = _by_column(rows[first : first + step], chunk_lines, shape, width)
        for collector, cells in zip(collectors, by_column, strict=True):
            collector.add(cells, chunk_lines)
    columns = [collector.finish(lines, options.date_order) for collector in _with_dates_joined(collectors)]
    units = [*(collector.units - {""} for collector in collectors[1:]), set()]
    return list(map(_with_unit, columns, units))


def _with_unit(column: Column, units: set[str]) -> Column:
    if len(units) > 1 and not column.problem:
        listed = ", ".join(map(shown, sorted(units)[:3]))
        return replace(column, problem=f"{column} changes its unit from row to row: {listed}. Save it in one unit.")
    return replace(column, unit=column.unit or min(units, default=""))


def _collector(index: int, heading: Heading, cells: Sequence[str], style: Style) -> _Collector:
    written = [cell for cell in cells if not is_missing(cell)]
    numbers = sum(map(is_number, written))
    forms = [form for cell in written if not is_number(cell) and any(form := stamp_parts(cell))]
    kind: Literal["number", "stamp", "text"] = "stamp" if len(forms) > numbers else "number"
    column = Column(number=index + 1, heading=heading.text, name=heading.name, unit=heading.unit, values=np.empty(0))
    problem = ""
    # Even a few numbers make it a column of numbers, so that its bad cells are reported and it is not passed over.
    if numbers + len(forms) < len(written) / 5:
        example = next(cell for cell in written if not is_value(cell))
        kind, problem = "text", f"{column} holds text such as {shown(example)}, where numbers are needed."
    reader = NumberReader.suited_to(written, style)
    return _Collector(replace(column, kind=kind, problem=problem), reader, max(forms, default=(False, False)))


def _by_column(rows: Sequence[str], lines: Ints, shape: Shape, width: int) -> Sequence[Sequence[str]]:
    separator, text = shape.separator, shape.separator.join(rows)
    if '"' not in text and separator != WHITESPACE:
        counts = set(map(str.count, rows, repeat(separator)))
        cells, count = text.split(separator), counts.pop() + 1
        if not counts and count > shape.filled[-1] and (count <= width or not any(cells[width::count])):
            return [cells[k::count] if k < count else [""] * len(rows) for k in range(width)]
    split_rows = [split(row, separator) for row in rows]
    if set(map(len, split_rows)) != {width}:
        split_rows = [_fitted(row, line, shape, width) for row, line in zip(split_rows, lines.tolist(), strict=True)]
    return list(zip(*split_rows, strict=True))


def _fitted(cells: list[str], line: int, shape: Shape, width: int) -> list[str]:
    if len(cells) > width and is_number(cells[width]):
        raise InputError(
            f"line {line} has more numbers than the table's {width} columns: {shown(shape.separator.join(cells))}. "
            "Correct or delete the line."
        )
    if len(cells) <= shape.filled[-1]:  # nothing tells which of its cells are lost
        if not any(map(is_value, cells)) and not all(map(is_missing, cells)):
            raise InputError(
                f"line {line}: {shown(shape.separator.join(cells))} is not a row of numbers. "
                "Delete the line, or put # in front of it."
            )
        return [""] * width
    return [*cells, *repeat("", width - len(cells))][:width]


def _with_dates_joined(collectors: list[_Collector]) -> Iterator[_Collector]:
    """A column of times of day takes its dates from the column beside it."""
    for index, collector in enumerate(collectors):
        beside = collectors[max(0, index - 1) : index + 2]
        dates = next((c for c in beside if c.column.kind == "stamp" and c.stamp_form == _DATE), None)
        if collector.column.kind == "stamp" and collector.stamp_form == _CLOCK and dates:
            collector.stamps = [
                "" if is_missing(date) or is_missing(clock) else f"{date.strip()} {clock.strip()}"
                for date, clock in zip(dates.stamps, collector.stamps, strict=True)
            ]
        yield collector
