"""Reading a table from CSV and other delimited text."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from daq_sampler.arrays import Ints
from daq_sampler.errors import InputError
from daq_sampler.formats.description import split_description
from daq_sampler.formats.imports.cells import read_columns
from daq_sampler.formats.imports.headings import find_headings
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.rows import (
    Shape,
    check_commas,
    find_rows,
    find_separator,
    is_blank,
    is_comment,
    split,
    spread,
)
from daq_sampler.formats.imports.settings import settings_in_text
from daq_sampler.formats.imports.table import Column, Table, shown

MAX_COLUMNS = 1000
_SETTINGS_LINES = 200
_MOST_CHANNELS_IN_ROWS = 9


def read_delimited(lines: list[str], options: ImportOptions) -> Table:
    probe = spread(lines)
    if not probe:
        raise InputError("the file has no rows. Export the data again.")
    separator = options.separator or find_separator(probe)
    if turned := _turned(probe, separator) if len(lines) < 100 else None:
        table = read_delimited(turned, replace(options, separator="\t"))
        return replace(table, lines=None, notes=("Each line of the file is read as a column.", *table.notes))
    if (width := len(split(probe[len(probe) // 2], separator))) > MAX_COLUMNS:
        raise InputError(f"the table has {width:,} columns, and {MAX_COLUMNS:,} are allowed. Save only those needed.")
    shape = Shape.of(probe, separator)
    span = find_rows(lines, shape)
    rows, numbers = _body(lines, span)
    above, description = split_description(lines[: span.start])
    headings = find_headings(above, shape, [split(row, separator) for row in rows[:10]])
    if options.separator is None:
        check_commas(probe, shape, [heading.text for heading in headings])
    columns, beside = _without_settings(read_columns(rows, numbers, shape, headings, options), rows, shape)
    gaps = np.flatnonzero(np.isnan(next(c for c in columns if c.number == shape.filled[0] + 1).values))
    return Table(
        columns=tuple(columns),
        settings=settings_in_text([*above[:_SETTINGS_LINES], *beside], separator),
        lines=numbers,
        blank_rows=tuple(k for k in gaps.tolist() if is_blank(rows[k])),
        description=description,
        notes=(*_header_notes(above, shape), *footer_notes(lines, span.stop)),
    )


def _turned(lines: Sequence[str], separator: str) -> list[str] | None:
    """The table with rows and columns exchanged, if it has a long line for each channel, as MATLAB saves rows."""
    rows = [split(line, separator) for line in lines]
    is_turned = 2 <= len(rows) <= _MOST_CHANNELS_IN_ROWS and len(rows[0]) >= 20 and len(set(map(len, rows))) == 1
    if not is_turned or not re.search(r"\d", rows[0][-2]) or re.search(r"[^\W\deE]", rows[0][-2]):
        return None
    return ["\t".join(cells) for cells in zip(*rows, strict=True)]


def _body(lines: list[str], span: range) -> tuple[list[str], Ints]:
    """The rows and their line numbers, without empty lines, comments, and the headings of files that were joined."""
    rows, numbers = lines[span.start : span.stop], np.arange(span.start, span.stop) + 1
    repeated = {"", *lines[: span.start]}
    starts = {row[:1] for row in rows}
    if starts.isdisjoint("#%/` \t") and repeated.isdisjoint(rows):
        return rows, numbers
    repeated = {line for line in repeated if not is_blank(line)}
    keep = [bool(row.strip(" ")) and row not in repeated and not is_comment(row) for row in rows]
    return list(compress(rows, keep)), numbers[keep]


def _without_settings(columns: list[Column], rows: list[str], shape: Shape) -> tuple[list[Column], list[str]]:
    """Tektronix, Siglent and LeCroy put their settings beside the first rows. Gives the other columns, and those."""
    first_rows = [split(row, shape.separator) for row in rows[:40]]
    keys = {k for cells in first_rows[:3] for k, cell in enumerate(cells) if k not in shape.filled and cell.strip()}
    keys = {k for k in keys if k < len(columns) and columns[k].kind == "text" and k + 1 not in shape.filled}
    if not keys:
        return columns, []
    beside = keys | {k + 1 for k in keys}
    kept = [column for k, column in enumerate(columns) if k not in beside]
    settings = [
        shape.separator.join(cells[k : k + 2]) for k in sorted(keys) for cells in first_rows if any(cells[k : k + 2])
    ]
    return kept, settings


def _header_notes(above: list[str], shape: Shape) -> tuple[str, ...]:
    """The line just above the table is mentioned if it could be a first row with a label for its time."""
    line = next((k for k in range(len(above) - 1, -1, -1) if not is_blank(above[k])), None)
    if line is None or is_comment(above[line]) or not any(re.search(r"\d[.,]\d", c) for c in shape.cells(above[line])):
        return ()
    return (f"Left out above the table: line {line + 1} {shown(above[line])}.",)


def footer_notes(lines: Sequence[str], first: int) -> tuple[str, ...]:
    footer = [k for k in range(first, len(lines)) if not is_blank(lines[k]) and not is_comment(lines[k])]
    if not footer:
        return ()
    more = f" and {len(footer) - 1} more" if len(footer) > 1 else ""
    return (f"Left out below the table: line {footer[0] + 1} {shown(lines[footer[0]])}{more}.",)
