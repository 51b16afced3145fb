"""The names and units of a text table's columns, from the lines above its rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.errors import InputError
from daq_sampler.formats.imports.names import names_other_than_time, names_time
from daq_sampler.formats.imports.numbers import is_number
from daq_sampler.formats.imports.options import WHITESPACE
from daq_sampler.formats.imports.rows import Shape, is_blank, is_comment, split
from daq_sampler.formats.imports.settings import is_key
from daq_sampler.formats.imports.stamps import stamp_parts
from daq_sampler.formats.imports.table import shown, trend
from daq_sampler.formats.imports.units import is_scaled, is_unit, seconds_per, split_heading, unit_in_cell

_LINES_SEARCHED, _SETTINGS_SEARCHED = 6, 40
_FILE_TIME = re.compile(r"1\d{17}")  # Windows counts steps of 100 ns from 1601
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Heading:
    text: str = ""
    name: str = ""
    unit: str = ""


def find_headings(above: Sequence[str], shape: Shape, first_rows: list[list[str]]) -> list[Heading]:
    """One for each column that has one, and empty ones between."""
    if listed := _from_channel_settings(above, shape, first_rows[0][0]):
        return listed
    near = [(k, line) for k, line in enumerate(above) if not is_blank(line) and line.strip("-=_*#%` \t|+:")]
    near = near[: -_LINES_SEARCHED - 1 : -1]
    rows = [cells for _, line in near if (cells := _aligned(line, shape, first_rows))]
    in_place = [[cells[k] for k in shape.filled] for cells in rows]
    chosen = _names_row(in_place)
    # Above the names, a row of units could be any setting, unless it starts with a unit of time.
    unit_rows = [
        rows[k]
        for k, cells in enumerate(in_place)
        if _is_unit_row(cells) and (k < chosen or (k == chosen + 1 and seconds_per(unit_in_cell(cells[0]))))
    ]
    names, units = rows[chosen] if chosen < len(rows) else [], unit_rows[0] if unit_rows else []
    headings = [_heading(_at(names, k), _at(units, k)) for k in range(max(len(names), len(units)))]
    if near and not any(heading.unit for heading in headings):
        _check_no_unit_is_lost(*near[0], shape)
    return headings


def _from_channel_settings(above: Sequence[str], shape: Shape, first_time: str) -> list[Heading]:
    """TwinCAT Scope has a row for each setting of its channels. The settings' names stand over the columns of times."""
    rows = ([cell.strip() for cell in split(line, shape.separator)] for line in above[-_SETTINGS_SEARCHED:])
    by_key = {split_heading(cells[0])[0].casefold(): cells for cells in rows if cells}
    names = by_key.get("name", [])
    is_scope = by_key.keys() & {"sampletime", "starttime of export"} or names[:1] == names[2:3]
    if shape.filled[0] or len(names) <= shape.filled[-1] or not is_scope:
        return []
    unit = split_heading(by_key["sampletime"][0])[1] if "sampletime" in by_key else "ms"
    time = Heading("Time", "Time", "ticks" if _FILE_TIME.fullmatch(first_time.strip()) else unit)
    return [
        time if name == names[0] else _heading(name, _at(by_key.get("unit", []), k)) for k, name in enumerate(names)
    ]


def _names_row(rows: list[list[str]]) -> int:
    """Which of these, counted upwards from the table, has the names. One past the last if none has."""
    named = [k for k, cells in enumerate(rows) if not _is_unit_row(cells)]
    if not named:  # with nothing above it, a row such as 'ms, out, in' is one of names
        units = map(unit_in_cell, rows[-1] if rows else [])
        return len(rows) - any(unit and not is_unit(unit) and not rows[-1][0].startswith("(") for unit in units)
    nearest = named[0]
    is_remarks = not any(_says_something(cell) for cell in rows[nearest])  # as data loggers put below the names
    for k in named[1:2]:
        if is_remarks and names_time(split_heading(rows[k][0])[0]) and all(map(_is_unit_row, rows[nearest + 1 : k])):
            return k
    return nearest


def _says_something(cell: str) -> bool:
    name, unit = split_heading(cell)
    return bool(unit) or names_time(name) or names_other_than_time(name)


def _at(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _heading(text: str, unit_cell: str) -> Heading:
    name, unit = split_heading(text)
    return Heading(text or unit_cell, name, unit_in_cell(unit_cell) or unit)


def _aligned(line: str, shape: Shape, first_rows: list[list[str]]) -> list[str] | None:
    """The line's cells, each at its column's place. None if it does not head the columns."""
    width, count = shape.filled[-1] + 1, len(shape.filled)
    text = re.sub(r"^\s*(#+|%+|//)(?![,;\t])\s*", "", line)
    ways = ways_to_split(text, shape.separator)
    if _is_setting(ways[0]):
        return None
    for way, cells in enumerate(ways):
        written = [cell for cell in cells if cell]
        in_place = [_at(cells, k) for k in shape.filled]
        if way == 0 and shape.separator != WHITESPACE and len(cells) >= width and "" not in in_place[1:]:
            return cells if _are_headings(in_place, line) else None
        if len(written) == count and _are_headings(written, line):
            by_place = dict(zip(shape.filled, written, strict=True))
            return [by_place.get(k, "") for k in range(width)]
    for cells in ways:
        if len(cells) == width - 1 >= 2 and _are_headings(cells, line):
            if [stamp_parts(cell) for cell in first_rows[0][:2]] == [(True, False), (False, True)]:
                return [cells[0], *cells]
            if _has_row_names(first_rows, cells[0]):
                return ["", *cells]
    if shape.separator == WHITESPACE and len(ways[0]) != len(first_rows[0]):
        return None
    cells = ways[0] + [""] * (width - len(ways[0]))
    in_place = [cells[k] for k in shape.filled]
    names = [split_heading(cell)[0] for cell in in_place[: 1 if is_comment(line) else None]]
    telling = _is_unit_row(in_place) or any(map(names_time, names))
    return cells if telling and len(ways[0]) > 1 and _are_headings(in_place, line) else None


def _has_row_names(rows: list[list[str]], first_heading: str) -> bool:
    """R numbers its rows in a column with no heading, so that every heading stands one place to the left."""
    try:
        numbers = [int(row[0]) for row in rows]
        following = [float(row[1].replace(",", ".")) for row in rows]
    except (ValueError, IndexError):
        return False
    if names_time(split_heading(first_heading)[0]):
        return trend(np.array(following))
    return numbers == list(range(numbers[0], numbers[0] + len(rows)))


def ways_to_split(text: str, separator: str) -> list[list[str]]:
    """The table's own way comes first. Scripts often write the headings by hand, in another."""
    words = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+(?:/|in)\s+\S+)*|[(\[][^)\]]*[)\]]", text[:5000])
    ways = [split(text, separator), re.split(r"\s{2,}", text.strip())]
    ways += [*(split(text, other) for other in "\t;," if other in text), re.split(r"(?<=[)\]])\s+(?![(\[])", text)]
    if separator == WHITESPACE:
        ways.insert(0 if '"' not in text else 1, words)
    elif any(names_time(split_heading(word)[0]) for word in words[:1]) and separator not in text:
        ways.append(words)
    return [[cell.strip().strip("'").removesuffix(",") for cell in cells] for cells in ways]


def _are_headings(cells: list[str], line: str) -> bool:
    """Channels may be headed 1 and 2, but other numbers, and 'key: value' in a comment, are settings."""
    if any(is_number(cell) and not re.fullmatch(r"\d\d?", cell) for cell in cells) or not any(cells):
        return False
    if any(any(stamp_parts(cell)) or cell.endswith((":", "=")) for cell in cells):
        return False
    numbers = list(filter(is_number, cells))
    if len(set(numbers)) < len(numbers):
        return False
    starts_as_a_time = names_time(split_heading(cells[0])[0]) and not re.search("[:=]", cells[0])
    return starts_as_a_time or not (is_comment(line) and re.search(r": |=", line))


def _is_setting(cells: list[str]) -> bool:
    key, *values = cells or [""]
    return is_key(key) and all(not cell or is_number(cell) or is_unit(cell) or cell == key for cell in values)


def _is_unit_row(cells: list[str]) -> bool:
    units = [unit_in_cell(cell) for cell in cells]
    if all(re.fullmatch(r"[(\[].*[)\]]|-*", cell) for cell in cells):
        return True
    if any(not is_unit(unit) and "/" not in unit and split_heading(unit)[1] for unit in units):
        return False
    if any(names_time(unit) and not is_unit(unit) and unit != "ticks" for unit in units):
        return False
    known = sum(is_unit(unit) or not unit for unit in units)
    is_role = any(unit.lower() in ("u", "y", "input", "output") for unit in units)
    return not is_role and any(map(is_unit, units)) and (known > len(cells) / 2 or units[0] in ("s", "ms", "sec"))


def _check_no_unit_is_lost(index: int, line: str, shape: Shape) -> None:
    is_setting = re.search("[:=]", line) and not re.match(r"(?i)\W*(t|time) ?[(\[]", line)
    if any(is_scaled(unit) for unit in _BRACKETED.findall(line)) and not is_setting:
        raise InputError(
            f"line {index + 1}: {shown(line)} states units, but its headings cannot be matched to the "
            f"{len(shape.filled)} columns of numbers. Give each column one heading, set apart as the numbers are."
        )
