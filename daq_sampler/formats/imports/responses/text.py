"""Finding a table of lines in a text by its headings, among settings and other tables."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from daq_sampler.formats.imports.cells import read_columns
from daq_sampler.formats.imports.delimited import MAX_COLUMNS, footer_notes
from daq_sampler.formats.imports.headings import Heading, ways_to_split
from daq_sampler.formats.imports.numbers import is_missing, is_number
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.columns import could_head_lines, lines_in
from daq_sampler.formats.imports.responses.meanings import FREQUENCY, is_a_unit, meaning_of
from daq_sampler.formats.imports.responses.saved import from_long_form, is_long_form
from daq_sampler.formats.imports.rows import Shape, find_separator, is_blank, is_comment, split, spread
from daq_sampler.formats.imports.table import Table
from daq_sampler.formats.imports.units import split_heading, unit_in_cell
from daq_sampler.response.estimate import Estimate

_LINES_SEARCHED, _MOST_TRIED = 100_000, 100
_MOST_BETWEEN, _PROBE_ROWS = 3, 15  # lines between the headings and the rows, and rows that show the separator
_LETTER = re.compile(r"[fFgGwWzZωчЧ频周]")  # a quick test, as most files have no such table
_MENTION = re.compile(rf"{FREQUENCY.pattern}|freq|hz|rad/s|omega|(?<![^\W_])[fwω](?![^\W_])", re.IGNORECASE)
_LEAD = re.compile(r"^\s*(?:[#%*!]+|//|;(?= ))(?![,;\t]) *|^\w+=")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SCIENTIFIC = r"[-+]?\d\.\d+[eE][-+]\d+"
# Cells with two numbers, and the words that head each.
_PACKED = (
    (re.compile(rf'"?\(([-+]?{_NUMBER}) ?dB ?, ?([-+]?{_NUMBER})[^\d()]{{0,4}}\)"?'), ("(dB)", "(deg)")),
    (re.compile(rf'"?\(?(?<![\w.])([-+]?{_NUMBER}) ?([-+] ?{_NUMBER})[ij]\b\)?"?'), ("real", "imaginary")),
    (re.compile(rf"(?<=[\t ])({_SCIENTIFIC}),\s?({_SCIENTIFIC})(?=\s|$)"), ("real", "imaginary")),
)
_PLACEHOLDER = "7.07e-77"
HEADINGS_BY_SUFFIX = {".frd": "Frequency (Hz)\tSPL (dB)\tPhase (deg)", ".zma": "Frequency (Hz)\t|Z| (Ohm)\tPhase (deg)"}
"""Loudspeaker programs share these formats, which need no headings."""


@dataclass(frozen=True)
class _Layout:
    separator: str
    headings: list[Heading]
    first_row: int
    packing: re.Pattern[str] | None

    def unpacked(self, line: str) -> str:
        return self.packing.sub(lambda m: m[1] + self.separator + m[2].replace(" ", ""), line) if self.packing else line


def read_line_text(lines: Sequence[str], options: ImportOptions, heading: str = "") -> Estimate | None:
    """None if there is no such table. A `heading` stands in for that of a format which has none."""
    if options.gives_times:
        return None
    starts = islice(_mentions(lines), _MOST_TRIED)
    tries = [(lines[k], k + 1) for k in starts]
    if heading:
        tries.append((heading, next((k for k, line in enumerate(lines) if re.match(r"\s*[.\d]", line)), 0)))
    for text, start in tries:
        if (layout := _layout(text, lines, start, options)) and (result := _read(lines, layout, options)):
            return result
    return None


def _mentions(lines: Sequence[str]) -> Iterator[int]:
    for k, line in enumerate(islice(lines, _LINES_SEARCHED)):
        if _LETTER.search(line) and _MENTION.search(line[:20_000]) and not re.search(r"[:=]\s*[-+.]?\d\S*\s*$", line):
            yield k


def _layout(heading_line: str, lines: Sequence[str], start: int, options: ImportOptions) -> _Layout | None:
    near = [k for k in range(start, min(len(lines), start + 4 * _PROBE_ROWS)) if not is_blank(lines[k])][:_PROBE_ROWS]
    probe = [lines[k][:20_000] for k in near]
    last = next((line for line in probe[: _MOST_BETWEEN + 1][::-1] if re.search(r"\d", line)), "")
    packing, words = next((each for each in _PACKED if each[0].search(last)), (None, ("", "")))
    probe = [packing.sub(_PLACEHOLDER, line) for line in probe] if packing else probe
    separator = options.separator or find_separator([line for line in probe if not is_comment(line)])
    first = next((k for k, line in enumerate(probe[: _MOST_BETWEEN + 1]) if _is_row(line, separator)), None)
    if first is None or len(row := _trimmed(split(probe[first], separator))) > MAX_COLUMNS:
        return None
    names = _aligned(heading_line, separator, row)
    between = [cells for line in probe[:first] if ":" not in line and (cells := _aligned(line, separator, row))]
    if not names or not all(map(_are_units, between)):
        return None
    units = [*map(unit_in_cell, between[0] if between else []), *[""] * len(names)]
    headings = []
    for name, unit, cell in zip(names, units, [*row, *[""] * len(names)], strict=False):
        texts = [f"{name} {word}" for word in words] if cell.strip() == _PLACEHOLDER else [name]
        texts = [name, ""] if len(texts) > 1 and meaning_of(name).part == "frequency" else texts
        headings += [Heading(text, split_heading(text)[0], unit) for text in texts]
    if not could_head_lines([(each.text, each.unit) for each in headings]):
        return None
    return _Layout(separator, headings, near[first], packing)


def _is_row(line: str, separator: str) -> bool:
    cells = [cell for cell in split(line, separator)[:MAX_COLUMNS] if not is_missing(cell)]
    return not is_comment(line) and sum(map(is_number, cells)) >= max(2, len(cells) / 2)


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)]


def _aligned(line: str, separator: str, row: list[str]) -> list[str] | None:
    """The line's cells, if it has one for each of the `row`'s."""
    # Primes would be taken for quotes.
    text = re.sub(r"""\b([ZY])(?:''|""|(?<!"[ZY])")""", r"\1″", _LEAD.sub("", line[:20_000]))
    text = re.sub(r"\b([ZY])(?<!'[ZY])'", r"\1′", text)
    if len(whole := _trimmed(split(text, separator))) == 1:
        text = whole[0]
    filled = [k for k, cell in enumerate(row) if cell.strip()]
    for way, cells in enumerate(map(_trimmed, ways_to_split(text, separator))):
        written = [cell for cell in cells if cell]
        if len(written) < 2 or sum(map(is_number, written)) > len(written) / 4:
            continue
        if way == 0 and separator.strip(" ") and len(cells) >= len(row):
            return cells
        if len(written) == len(filled) - 1 and row[filled[0]].strip() in ("0", "1"):  # R's row numbers have no heading
            written.insert(0, "")
        if len(written) == len(filled):
            by_place = dict(zip(filled, written, strict=True))
            return [by_place.get(k, "") for k in range(len(row))]
    return None


def _are_units(cells: list[str]) -> bool:
    units = [unit for cell in cells if (unit := unit_in_cell(cell))]
    return 2 * sum(is_a_unit(unit) and len(unit) < 12 for unit in units) >= len(units)


def _read(lines: Sequence[str], layout: _Layout, options: ImportOptions) -> Estimate | None:
    separator, headings = layout.separator, layout.headings
    axis = next(k for k, each in enumerate(headings) if meaning_of(each.text, each.unit).part == "frequency")

    def is_data(row: str) -> bool:
        """Even if it is damaged, so that it is refused or warned of."""
        return any(map(is_number, split(row, separator)[axis : axis + 1])) or _is_row(row, separator)

    first = layout.first_row
    while first and (is_blank(lines[first - 1]) or is_data(layout.unpacked(lines[first - 1]))):
        first -= 1
    above, rows, numbers = set(lines[:first]), [], []
    for k in range(first, len(lines)):
        cells = split(row := layout.unpacked(lines[k]), separator)
        if is_blank(row) or is_comment(row) or row.startswith(("!", "*")):
            continue
        if is_data(row):
            rows.append(row)
            numbers.append(k + 1)
        elif lines[k] not in above and sum(not is_missing(cell) for cell in cells) > max(1, len(headings) / 2):
            break  # the headings of another table
    if not rows or (len(rows) == 1 and any(_is_row(line, separator) for line in lines[numbers[0] :][:5])):
        return None  # a generator's settings, above a record
    columns = read_columns(rows, np.array(numbers), Shape.of(spread(rows), separator), headings, options)
    if is_long_form([column.heading for column in columns]):
        cells_by_row = [[*split(row, separator), *[""] * len(columns)] for row in rows]
        texts = {c.heading: [cells[c.number - 1].strip() for cells in cells_by_row] for c in columns}
        return from_long_form(columns, texts, options)
    table = Table(columns=tuple(columns), lines=np.array(numbers), notes=footer_notes(lines, numbers[-1]))
    return lines_in(table, options)
