"""Reading a plain list of instants."""

import re
from pathlib import Path

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.errors import InputError
from daq_sampler.files.text import read_text
from daq_sampler.formats.imports.delimited import read_delimited
from daq_sampler.formats.imports.names import names_index, names_time
from daq_sampler.formats.imports.numbers import decimal_mark, is_number
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.rows import is_blank, is_comment, split_lines
from daq_sampler.formats.imports.table import Column, Table, naming, shown
from daq_sampler.formats.imports.units import seconds_per

_PROBE_LINES = 1000
_ONE_COMMA = re.compile(r"\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?\s*")
_HEADING_HINT = "Put the instants in one column, in seconds, under the heading t."


def read_instants(path: Path, tick_s: float | None) -> Floats:
    """The instants in a text or CSV file, in seconds. `tick_s` is for a column headed tick or ticks."""
    with naming(path):
        lines = _one_to_a_line(split_lines(read_text(path)))
        table = read_delimited(lines, ImportOptions(separator=";" if _has_decimal_commas(lines) else None))
        column = _column(table)
        if "--decimal" in column.problem:
            raise InputError(f"{column.problem.partition(' Give ')[0]} Write the instants with decimal points only.")
        if column.problem:
            raise InputError(column.problem.replace("or empty it to skip the row", "or delete the line"))
        _check_none_is_lost(lines, table, column)
        values = column.checked()[~np.isnan(column.values)] + float(column.origin)
        return values * _unit_s(column, table, tick_s)


def _one_to_a_line(lines: list[str]) -> list[str]:
    """A row of numbers, or a list in brackets as Python and MATLAB print one, as a column."""
    written = [line for line in lines[:_PROBE_LINES] if not is_blank(line) and not is_comment(line)]
    if written and re.match(r"\s*(\w+\s*=\s*)?(array\()?\[\s*($|[-+.\d])", written[0]):
        text = " ".join(line for line in lines if not is_comment(line))
        return re.findall(r"[^,;\s]+", text.partition("[")[2].rpartition("]")[0])
    if not 1 <= len(written) <= 2:
        return lines
    *heading, row = written
    commas_are_marks = "." not in row and (row.count(",") == 1 or re.search(r"\d[;\s]+\d", row))
    cells = re.findall(r"[^;\s]+" if commas_are_marks else r"[^,;\s]+", row)
    is_row = all(map(is_number, cells)) and not any(re.search(r"^[-+.\d\s]|[,;\t]", line) for line in heading)
    return [*heading, *cells] if is_row else lines


def _has_decimal_commas(lines: list[str]) -> bool:
    """Whether lines such as 0,25 are one number or two."""
    written = [line for line in lines[:_PROBE_LINES] if not is_blank(line) and not is_comment(line)]
    rows = [line for line in written if _ONE_COMMA.fullmatch(line)]
    if len(rows) <= len(written) / 2 or not (paired := [row.split(",") for row in rows if "," in row]):
        return False
    if headings := written[: written.index(rows[0])]:
        return "," not in headings[-1].rstrip(",")
    wholes = [int(whole[-18:]) for whole, _ in paired]
    if len(paired) == len(rows) > 2 and (np.diff(wholes) == 1).all() and not any(f[0] == "0" for _, f in paired):
        raise InputError(f"{shown(rows[0])} could be one number or two. {_HEADING_HINT}")
    return decimal_mark(rows) != "."


def _column(table: Table) -> Column:
    columns = [column for column in table.columns if column.kind != "text" and not column.is_empty]
    for marks in (_has_time_unit, _names_seconds, _names_ticks):
        if marked := list(filter(marks, columns)):
            return marked[0]
    if len(columns) == 2 and (np.diff(columns[0].values) == 1).all() and names_index(columns[0].name):
        return columns[1]
    if len(columns) != 1:
        raise InputError(f"nothing tells which column holds the instants. {table.listing()} {_HEADING_HINT}")
    return columns[0]


def _has_time_unit(column: Column) -> bool:
    return seconds_per(column.unit) is not None and not re.match("delta|gap|dt", column.name.lower())


def _names_seconds(column: Column) -> bool:
    return names_time(column.name) and not _names_ticks(column)


def _names_ticks(column: Column) -> bool:
    return bool({column.name.lower(), column.unit.lower()} & {"tick", "ticks"})


def _unit_s(column: Column, table: Table, tick_s: float | None) -> float:
    if column.kind == "stamp":
        raise InputError(f"{column} holds dates or times of day. Count the instants from the start of the window.")
    if re.search("delta|gap|interval", column.name.lower()):
        raise InputError(f"{column} holds the gaps between instants. Add them up. {_HEADING_HINT}")
    if _names_ticks(column) and tick_s is not None:
        return tick_s
    unit = "ticks" if _names_ticks(column) else column.unit or table.settings.time_unit or "s"
    if not (unit_s := seconds_per(unit)):
        raise InputError(f"{column}: {shown(unit)} is not a known unit of time. Use s, ms, us or ns in the heading.")
    return unit_s


def _check_none_is_lost(lines: list[str], table: Table, column: Column) -> None:
    """A table of samples can spare a row. A schedule that lacks an instant is another schedule."""
    numbers = table.lines if table.lines is not None else np.arange(0)
    suspects = numbers[np.isnan(column.values)].tolist() if len(numbers) else []
    if len(numbers):
        above = [k for k in range(1, numbers[0]) if not is_blank(lines[k - 1]) and not is_comment(lines[k - 1])]
        suspects += [k for k in above if _may_be_an_instant(lines[k - 1], is_last=k == above[-1])]
        suspects += [
            k for k in range(numbers[-1] + 1, len(lines) + 1) if not re.match(r"(?i)\W*(total|sum)", lines[k - 1])
        ]
    for number in sorted(suspects):
        if not is_blank(line := lines[number - 1]) and not is_comment(line):
            raise InputError(f"line {number}: {shown(line)} is not an instant. Correct it, or put # in front of it.")


def _may_be_an_instant(line: str, *, is_last: bool) -> bool:
    is_gap = re.fullmatch(r"(?i)\W*(nan|n/?a|-?inf(inity)?)\W*|#.*", line) is not None
    return (
        is_gap
        or (is_number(line) and not line.startswith(","))
        or (is_last and re.search(r"(?<![\d.])\d+[.,]\d+(?![\d.])", line) is not None)
    )
