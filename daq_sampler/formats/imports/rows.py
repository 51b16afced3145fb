"""Finding the separator of a text table, and telling its rows from the lines around them."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_high

from daq_sampler.errors import InputError
from daq_sampler.formats.imports.numbers import is_missing, is_number
from daq_sampler.formats.imports.options import WHITESPACE
from daq_sampler.formats.imports.stamps import stamp_parts
from daq_sampler.formats.imports.table import shown

_PROBE_LINES = 300
_PROBE_CELLS = 300
_LINES_IN_A_CELL = 8
_COMMENT = re.compile(r"\s*(#|%|//|```)")


def split(line: str, separator: str) -> list[str]:
    if '"' in line:
        try:
            text = line.strip().replace("\t", " ") if separator == WHITESPACE else line
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass  # a cell too long to be data
    return line.split() if separator == WHITESPACE else line.split(separator)


def split_lines(text: str) -> list[str]:
    """A quoted cell with a line break in it is made whole, leaving empty lines so that the numbering holds."""
    lines = text.split("\n")
    if '"' not in text:
        return lines
    unbalanced = [k for k, line in enumerate(lines) if line.count('"') % 2]
    for first, last in pairwise(unbalanced):
        if last - first <= _LINES_IN_A_CELL and re.search(r'(^|[,;\t])"[^"]*$', lines[first]):
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]
    return lines


def is_value(cell: str) -> bool:
    return is_number(cell) or any(stamp_parts(cell))


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\u00a0')


def is_comment(line: str) -> bool:
    """A row that starts with a spreadsheet's error, such as #N/A, is not one."""
    if not _COMMENT.match(line):
        return False
    first_cell = re.match(r"#[A-Z][^,;\s]*", line)
    return not (first_cell and is_missing(first_cell[0]))


def spread(lines: Sequence[str]) -> list[str]:
    """Lines from all through a file that may be rows."""
    step = max(1, len(lines) // _PROBE_LINES) | 1  # odd, because some files have every other line blank
    return [line for line in lines[::step] if not is_blank(line) and not is_comment(line)]


def find_separator(probe: Sequence[str]) -> str:
    """Tabs, semicolons and bars are never part of a number, so they come before commas."""
    numeric = [line for line in probe if re.search(r"\d", line)][-_PROBE_LINES // 3 :] or [""]
    counts = {
        separator: median_high(sum(map(is_value, split(line, separator)[:_PROBE_CELLS])) for line in numeric)
        for separator in ("\t", ";", "|", ",", WHITESPACE)
    }
    if counts[WHITESPACE] > counts[","] and _spaced_decimal_commas(numeric[len(numeric) // 2]):
        counts[","] = 0
    if counts[WHITESPACE] < median_high(len(line.split()[:_PROBE_CELLS]) for line in numeric) / 2:
        counts[WHITESPACE] = 0  # numbers in sentences
    enough = min(2, max(counts.values()))
    present = [s for s in counts if counts[s] >= enough and any(s in line for line in numeric)]
    return present[0] if present and enough else ";"


def _spaced_decimal_commas(line: str) -> bool:
    return all(map(is_value, line.split()[:_PROBE_CELLS])) and ", " not in line


@dataclass(frozen=True)
class Shape:
    """What the rows of a table look like."""

    separator: str
    filled: tuple[int, ...]
    """The columns, from 0, in which most rows have a value."""

    @classmethod
    def of(cls, probe: Sequence[str], separator: str) -> "Shape":
        places = [[k for k, cell in enumerate(split(line, separator)) if is_value(cell)] for line in probe]
        # In a short file, the settings above the table can outnumber its rows.
        rows = [row for row in places if row]
        later = rows[len(rows) // 2 :]
        counts = Counter(k for row in later for k in row)
        filled = tuple(sorted(k for k, count in counts.items() if count > len(later) / 2))
        if not filled:
            raise InputError("no rows of numbers were found. Check that this is the right file, or give --separator.")
        return cls(separator, filled)

    def cells(self, line: str) -> list[str]:
        """The line's cells in the filled columns, as far as it reaches."""
        cells = split(line, self.separator)
        return [cells[k] for k in self.filled if k < len(cells)]

    def is_row(self, line: str) -> bool:
        cells = self.cells(line)
        whole = len(cells) == len(self.filled) and not is_comment(line)
        return whole and any(map(is_value, cells)) and all(is_value(cell) or is_missing(cell) for cell in cells)

    def is_damaged_row(self, line: str) -> bool:
        """A row with a bad cell, as against a line of settings with a label in front."""
        cells = self.cells(line)
        words = [k for k, cell in enumerate(cells) if not is_value(cell) and not is_missing(cell)]
        if is_comment(line) or len(cells) < len(self.filled) or len(words) != 1 or not any(map(is_value, cells)):
            return False
        if words[0] > 0:
            return not all(cell.strip().isdigit() for cell in cells if is_value(cell)) or words[0] < len(cells) - 1
        return re.search(r"\d[.,:]\d|^\W*\d", cells[0]) is not None

    def is_all_text(self, line: str) -> bool:
        cells = self.cells(line)
        return len(cells) == len(self.filled) and not any(is_value(cell) or is_missing(cell) for cell in cells)


def find_rows(lines: Sequence[str], shape: Shape) -> range:
    """From the first row of the table to its last."""
    last = next((k for k in range(len(lines) - 1, -1, -1) if shape.is_row(lines[k])), None)
    if last is None:
        line = next(k for k, text in enumerate(lines) if any(map(is_value, shape.cells(text))))
        raise InputError(f"line {line + 1}: {shown(lines[line])} is not a row of numbers, nor is any other line.")
    first = _first_row(lines, shape, 0, last)
    # A few rows of numbers under headings of their own, above the table's headings, are settings.
    for k in range(first + 1, min(first + 20, first + (last - first) // 5)):
        if len(shape.filled) > 1 and shape.is_all_text(lines[k]) and not is_comment(lines[k]):
            first = first if lines[k] in lines[:first] else _first_row(lines, shape, k, last)
            break
    if first < last and _numbers_the_columns(shape.cells(lines[first]), lines[first + 1]):
        first += 1
    while first > 0 and shape.is_damaged_row(lines[first - 1]):
        first -= 1
    return range(first, last + 1)


def _first_row(lines: Sequence[str], shape: Shape, start: int, last: int) -> int:
    """Some instruments keep the first column for the labels of settings, which can look like rows without them."""
    has_labels = shape.filled[0] == 1 and not split(lines[last], shape.separator)[0]
    rows = (k for k in range(start, last + 1) if not is_blank(lines[k]) and shape.is_row(lines[k]))
    return next(k for k in rows if not (has_labels and split(lines[k], shape.separator)[0]))


def _numbers_the_columns(cells: list[str], next_line: str) -> bool:
    """pandas heads unnamed columns 0, 1, 2."""
    labels = [cell.strip() for cell in cells[not cells[0] :]]
    counted = any(labels == [str(k + start) for k in range(len(labels))] for start in (0, 1))
    return counted and len(cells) > 1 and re.search(r"\d\.\d|\d,\d+[;\t]", next_line) is not None


def check_commas(probe: Sequence[str], shape: Shape, headings: Sequence[str]) -> None:
    """Refuse a table that has commas both between and inside its numbers."""
    rows = [line for line in probe if shape.is_row(line)]
    if shape.separator != "," or not rows or any(mark in line for line in rows for mark in '.":'):
        return
    named = sum(map(bool, headings))
    padded = any(re.search(r",0\d|(^|,)-0,", line) for line in rows)
    if 0 < 2 * named <= len(shape.filled) + 1 or (padded and named < len(shape.filled)):
        raise InputError(
            f"rows such as {shown(rows[0])} seem to have commas both between and inside numbers. Save the file "
            "with semicolons or tabs between columns; or, if every comma does end a column, give --separator comma."
        )
