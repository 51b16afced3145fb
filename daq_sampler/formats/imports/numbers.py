"""Numbers as cells spell them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.formats.imports.table import LARGE, shown
from daq_sampler.formats.imports.units import seconds_per, without_prefix

OVERLOAD = 9.9e37
"""SCPI instruments write this for a reading beyond the range, and 9.91e37 for none."""

_MISSING = re.compile(
    r"[-–—?*#.]*|[-+]?(nan(\(\w*\))?|inf|infinity|∞|1\.#[a-z]+\d*)|n\.?/?a\.?|<na>|nat|null|none|missing|ovf|overload"
    r"|#(n/?[avdb]|nv|[^\W\d]+(/0)?[!?])",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"([-+]?) ?([0-9][0-9.,' ]*|[.,][0-9]+)(?:[eEdD]([-+]?[0-9]{1,3}))? ?([^\W\d_]*|°)")
_SPACED = re.compile(r"[0-9]{1,3}([ '][0-9]{3})+([.,][0-9]*)?")
_LONE_GROUP = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = {
    ".": re.compile(r"[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}
_OTHER = {".": ",", ",": "."}
_UNITS_OF_LINES = {"dB": ("dB", 1.0), "°": ("deg", 1.0), "deg": ("deg", 1.0), "hz": ("Hz", 1.0)}
_UNITS_OF_LINES |= {f"{prefix}Hz": ("Hz", 1000.0**power) for power, prefix in enumerate(("m", "", "k", "M", "G"), -1)}
_LONGEST_CELL = 100
_CELLS_AT_ONCE = 100  # few, so that an odd cell slows only its neighbours


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    parts = _parts(cell)
    return parts is not None and any(_digits(parts[1], mark, grouped=True) for mark in ".,")


def _parts(cell: str) -> tuple[str, str, str, str] | None:
    """Sign, digits with their marks, exponent and unit."""
    text = cell.strip()
    if len(text) > _LONGEST_CELL:
        return None
    if not text.isascii():
        text = re.sub("[−–]", "-", unicodedata.normalize("NFKC", text)).replace("’", "'")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    if not (match := _NUMBER.fullmatch(text)) or (match[4] and not _cell_unit(match[4])):
        return None
    digits = match[2].rstrip()
    if _SPACED.fullmatch(digits):
        digits = re.sub("[ ']", "", digits)
    return match[1], digits, match[3] or "0", match[4]


def _cell_unit(unit: str) -> tuple[str, float] | None:
    """Only units of time, voltage, current and a response: in 12m, m could be metres or milli."""
    if unit in _UNITS_OF_LINES:
        return _UNITS_OF_LINES[unit]
    if seconds := seconds_per(unit):
        return "s", seconds
    known = without_prefix(unit)
    return known if known and known[0] in ("V", "A") else None


def _digits(digits: str, mark: str, *, grouped: bool) -> str | None:
    """Digits as Python spells them. None if they cannot be read with this decimal mark."""
    if _OTHER[mark] in digits:
        if not _GROUPED[mark].fullmatch(digits) or (not grouped and _LONE_GROUP.fullmatch(digits)):
            return None
        digits = digits.replace(_OTHER[mark], "")
    return None if digits.count(mark) > 1 or " " in digits or "'" in digits else digits.replace(",", ".")


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The mark that most cells prove. A cell such as 1,234 proves nothing."""
    votes = {".": 0, ",": 0}
    for _, digits, exponent, _ in filter(None, map(_parts, cells)):
        fits = [mark for mark in votes if _digits(digits, mark, grouped=exponent == "0")]
        if len(fits) == 1:
            votes[fits[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


@dataclass(frozen=True)
class Style:
    """How a file spells its numbers."""

    mark: str
    is_stated: bool = False
    is_proved: bool = False
    groups: bool = False
    """Whether a cell such as 1,234.5 shows that thousands are set apart."""

    @classmethod
    def of(cls, cells: Sequence[str], stated_mark: str | None) -> "Style":
        if stated_mark:
            return cls(stated_mark, is_stated=True)
        proved = decimal_mark(cells)
        groups = proved is not None and any(proved in c and _GROUPED[proved].fullmatch(c.strip(" +-")) for c in cells)
        return cls(proved or ".", is_proved=proved is not None, groups=groups)


@dataclass
class NumberReader:
    """Reads one column, a part at a time."""

    mark: str
    grouped: bool = False
    """Whether 1,234 is a whole number where the mark is a point, and 1.234 where it is a comma."""
    unit: str = ""
    """The base unit, if the cells carry units."""
    origin: Decimal = Decimal(0)

    @classmethod
    def suited_to(cls, cells: Sequence[str], style: Style) -> "NumberReader":
        """`cells` are some from all along the column, and `style` is the whole file's."""
        parts = list(filter(None, map(_parts, cells)))
        mark = style.mark if style.is_stated else decimal_mark(cells) or style.mark
        digits = [part[1] for part in parts]
        are_counts = any(map(str.isdigit, digits)) and not any(mark in text for text in digits)
        grouped = style.is_stated or style.groups or (style.is_proved and are_counts)
        units = [_cell_unit(part[3]) for part in parts]
        unit = units[0][0] if units and units[0] else ""
        reader = cls(mark, grouped=grouped, unit=unit)
        first = next(filter(None, map(reader._exact, cells)), Decimal(0))
        if LARGE <= abs(first) < 1e24:
            reader.origin = first
        return reader

    def read(self, cells: Sequence[str]) -> tuple[Floats, int | None]:
        """The values less `origin`, and the index of the first cell that is neither a number nor empty."""
        values, bad = np.empty(len(cells)), []
        for first in range(0, len(cells), _CELLS_AT_ONCE):
            part = cells[first : first + _CELLS_AT_ONCE]
            if (plain := self._read_plain(part)) is None:
                singly = list(map(self._read_cell, part))
                bad += [first + singly.index(None)] if None in singly else []
                plain = np.array(singly, dtype=np.float64)
            values[first : first + len(part)] = plain
        values[~(np.abs(values) < OVERLOAD)] = np.nan
        return values, bad[0] if bad else None

    def complaint(self, cell: str) -> str:
        """What is wrong with a cell that could not be read, and the way out."""
        parts = _parts(cell)
        if parts and _LONE_GROUP.fullmatch(parts[1]) and _OTHER[self.mark] in parts[1]:
            return f"{shown(cell)} could have decimals or thousands. Give --decimal point or --decimal comma."
        if parts and is_number(cell):
            what = "decimal mark" if _digits(parts[1], self.mark, grouped=True) is None else "unit"
            return f"{shown(cell)} differs in its {what} from the rest. Correct the cell, or empty it to skip the row."
        return f"{shown(cell)} is not a number. Correct the cell, or empty it to skip the row."

    def _read_plain(self, cells: Sequence[str]) -> Floats | None:
        """Several times faster, for cells that need no thought."""
        text = "\n".join(cells)
        if self.unit or "_" in text or _OTHER[self.mark] in text:
            return None
        if self.mark == ",":
            cells = text.replace(",", ".").split("\n")
        if "" in cells:
            cells = [cell or "nan" for cell in cells]
        with suppress(ValueError, ArithmeticError):
            exact = map(self.origin.__rsub__, map(Decimal, cells))
            return np.fromiter(map(float, exact if self.origin else cells), np.float64, len(cells))
        return None

    def _read_cell(self, cell: str) -> float | None:
        if (exact := self._exact(cell)) is not None:
            return float(exact - self.origin)
        return math.nan if is_missing(cell) else None

    def _exact(self, cell: str) -> Decimal | None:
        if not (parts := _parts(cell)) or not (digits := _digits(parts[1], self.mark, grouped=self.grouped)):
            return None
        unit, factor = _cell_unit(parts[3]) or ("", 1.0) if parts[3] else ("", 1.0)
        return Decimal(f"{parts[0]}{digits}e{parts[2]}") * Decimal(repr(factor)) if unit == self.unit else None
