"""The names and units of a text table's columns, from the lines above its rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from daq_sampler.errors import InputError
from daq_sampler.formats.imports.names import names_time
from daq_sampler.formats.imports.numbers import is_number
from daq_sampler.formats.imports.options import WHITESPACE
from daq_sampler.formats.imports.rows import Shape, is_blank, is_comment, split
from daq_sampler.formats.imports.stamps import stamp_parts
from daq_sampler.formats.imports.table import shown
from daq_sampler.formats.imports.units import is_scaled, is_unit, seconds_per, split_heading, unit_in_cell

_LINES_SEARCHED = 6
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Heading:
    text: str = ""
    name: str = ""
    unit: str = ""


def find_headings(above: Sequence[str], shape: Shape, first_row: list[str]) -> list[Heading]:
    """One for each column that has one, and empty ones between."""
    near = [(k, line) for k, line in enumerate(above) if not is_blank(line) and line.strip("-=_*#%` \t|+")]
    near = near[: -_LINES_SEARCHED - 1 : -1]
    rows = [cells for _, line in near if (cells := _aligned(line, shape, first_row))]
    is_units = [_is_unit_row([cells[k] for k in shape.filled]) for cells in rows]
    named = [k for k in range(len(rows)) if not is_units[k]]
    timed = [k for k in named if any(names_time(split_heading(rows[k][j])[0]) for j in shape.filled)]
    chosen = next(iter([k for k in timed if k <= named[0] + 1] or named), len(rows))
    # Above the names, a row of units could be any setting, unless it starts with a unit of time.
    unit_rows = [
        cells
        for k, cells in enumerate(rows)
        if is_units[k] and (k < chosen or (k == chosen + 1 and seconds_per(unit_in_cell(cells[shape.filled[0]]))))
    ]
    names, units = rows[chosen] if named else [], unit_rows[0] if unit_rows else []
    headings = [_heading(_at(names, k), _at(units, k)) for k in range(max(len(names), len(units)))]
    if near and not any(heading.unit for heading in headings):
        _check_no_unit_is_lost(*near[0], shape)
    return headings


def _at(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _heading(text: str, unit_cell: str) -> Heading:
    name, unit = split_heading(text)
    return Heading(text or unit_cell, name, unit_in_cell(unit_cell) or unit)


def _aligned(line: str, shape: Shape, first_row: list[str]) -> list[str] | None:
    """The line's cells, each at its column's place. None if it does not head the columns."""
    width, count = shape.filled[-1] + 1, len(shape.filled)
    text = re.sub(r"^\s*(#+|%+|//)(?![,;\t])\s*", "", line)
    ways = _ways_to_split(text, shape.separator)
    for way, cells in enumerate(ways):
        written = [cell for cell in cells if cell]
        in_place = [_at(cells, k) for k in shape.filled]
        if way == 0 and shape.separator != WHITESPACE and len(cells) >= width and "" not in in_place[1:]:
            return cells if _are_headings(in_place, line) else None
        if len(written) == count and _are_headings(written, line):
            by_place = dict(zip(shape.filled, written, strict=True))
            return [by_place.get(k, "") for k in range(width)]
    for cells in ways:
        if len(cells) == len(first_row) - 1 >= 2 and _are_headings(cells, line):
            if [stamp_parts(cell) for cell in first_row[:2]] == [(True, False), (False, True)]:
                return [cells[0], *cells]
            if first_row[0].strip().isdigit() and (shape.separator == WHITESPACE or '"' in line):
                return ["", *cells]  # R leaves its row names without a heading
    cells = ways[0] + [""] * (width - len(ways[0]))
    in_place = [cells[k] for k in shape.filled]
    if shape.separator == WHITESPACE and len(ways[0]) != len(first_row):
        return None
    telling = _is_unit_row(in_place) or any(names_time(split_heading(cell)[0]) for cell in in_place)
    return cells if telling and len(ways[0]) > 1 and _are_headings(in_place, line) else None


def _ways_to_split(text: str, separator: str) -> list[list[str]]:
    """The table's own way comes first. Scripts often write the headings by hand, in another."""
    words = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+(?:/|in)\s+\S+)*|[(\[][^)\]]*[)\]]", text[:5000])
    ways = [split(text, separator), *(split(text, other) for other in "\t;," if other in text)]
    ways += [re.split(r"\s{2,}", text.strip()), re.split(r"(?<=[)\]])\s+(?![(\[])", text.strip())]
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
    return not (is_comment(line) and re.search(r": |=", line))


def _is_unit_row(cells: list[str]) -> bool:
    units = [unit_in_cell(cell) for cell in cells]
    if all(re.fullmatch(r"[(\[].*[)\]]|-*", cell) for cell in cells):
        return True
    if any(names_time(unit) and not is_unit(unit) and unit != "ticks" for unit in units):
        return False
    known = sum(is_unit(unit) or not unit for unit in units)
    is_role = any(unit.lower() in ("u", "y", "input", "output") for unit in units)
    return not is_role and any(map(is_unit, units)) and (known > len(cells) / 2 or units[0] in ("s", "ms", "sec"))


def _check_no_unit_is_lost(index: int, line: str, shape: Shape) -> None:
    if any(is_scaled(unit) for unit in _BRACKETED.findall(line)) and not re.search(r"[:=]", line):
        raise InputError(
            f"line {index + 1}: {shown(line)} states units, but its headings cannot be matched to the "
            f"{len(shape.filled)} columns of numbers. Give each column one heading, set apart as the numbers are."
        )
