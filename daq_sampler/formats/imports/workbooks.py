"""Reading a sheet of an Excel or OpenDocument workbook. It is turned into text, and then read as any other table."""

import datetime
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from daq_sampler.errors import InputError
from daq_sampler.extras import require
from daq_sampler.formats.imports.delimited import read_delimited
from daq_sampler.formats.imports.numbers import is_number
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.text import read_line_text
from daq_sampler.formats.imports.table import Table, shown
from daq_sampler.response.estimate import Estimate

_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_FIRST_MEMBERS = re.compile(rb"\[Content_Types\]|_rels/|xl/|docProps/|opendocument\.spreadsheet")
_FEWEST_ROWS = 10  # with fewer numbers, a sheet holds settings


def is_workbook(suffix: str, start: bytes) -> bool:
    is_archive = start.startswith(b"PK\x03\x04") and bool(suffix in _SUFFIXES or _FIRST_MEMBERS.search(start))
    return (is_archive or start.startswith(b"\xd0\xcf\x11\xe0")) and suffix not in (".doc", ".docx")


def read_workbook(path: Path, options: ImportOptions) -> Table | Estimate:
    calamine = require("python_calamine", "excel", "Reading workbooks")
    with path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    names = [each.name for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
    listed = ", ".join(map(shown, names))
    if options.sheet is not None:
        wanted = str(options.sheet).casefold()
        names = [name for name in names if name.casefold() == wanted] or [
            name for number, name in enumerate(names, 1) if str(number) == wanted
        ]
        if not names:
            raise InputError(f"--sheet: there is no sheet {shown(str(options.sheet))}. The sheets are {listed}.")
    sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    counts = {name: sum(map(_has_numbers, rows)) for name, rows in sheets.items()}
    if len(tables := [name for name, count in counts.items() if count >= _FEWEST_ROWS]) > 1:
        raise InputError(f"the sheets {', '.join(map(shown, tables))} all hold tables. Choose one with --sheet.")
    name = max(counts, key=counts.__getitem__)
    lines = ["\t".join(map(_as_text, row)) for row in sheets[name]]
    options = replace(options, separator="\t")
    table = read_line_text(lines, options) or read_delimited(lines, options)
    return replace(table, notes=(f"Sheet: {shown(name)}.", *table.notes))


def _has_numbers(row: list[Any]) -> bool:
    return sum(isinstance(cell, float | int) or (isinstance(cell, str) and is_number(cell)) for cell in row[:50]) > 1


def _as_text(cell: Any) -> str:
    """A number is written so that no decimal mark can be taken for one that sets thousands apart."""
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():.6f} s"
    if isinstance(cell, datetime.date) and not isinstance(cell, datetime.datetime):
        return f"{cell} 00:00:00"
    return " ".join(str(cell).replace('"', "'").split())
