"""What every reader makes of a file: named columns, with nothing yet decided about their roles."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.errors import InputError

LARGE = 1e8
"""Numbers from this size on are kept as differences from an exact origin, or epoch times would lose digits."""
_PROBE_ROWS = 2000
_FEWEST_FOR_A_RAMP = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Column:
    number: int
    """Its place in the file, from 1. One that is not in the file has 0, and a label."""
    heading: str = ""
    label: str = ""
    """What a struct calls it, where the heading is only its path."""
    name: str = ""
    unit: str = ""
    kind: Literal["number", "stamp", "text"] = "number"
    """A stamp is a date or a time of day, turned into seconds."""
    values: Floats
    """Less `origin`. NaN where a cell is empty or has no finite value."""
    origin: Decimal = Decimal(0)
    problem: str = ""
    """Why it cannot be read. That matters only if it is chosen."""
    times_s: Floats | None = None
    """When each value was read, in formats that say so for each channel."""

    def __str__(self) -> str:
        if not (self.heading and self.number):
            return self.label or f"column {self.number}"
        return f"column {self.number} {shown(self.label or self.heading)}"

    @cached_property
    def probe(self) -> Floats:
        """Values from all along the column, enough to tell what sort it is."""
        return self.values[:: max(1, len(self.values) // _PROBE_ROWS)]

    @cached_property
    def is_empty(self) -> bool:
        return not self.problem and bool(np.isnan(self.probe).all() and np.isnan(self.values).all())

    @cached_property
    def is_whole(self) -> bool:
        known = self.probe[~np.isnan(self.probe)]
        return self.origin % 1 == 0 and bool((known == np.rint(known)).all())

    @cached_property
    def is_constant(self) -> bool:
        if self.problem or self.is_empty or len(self.values) < 3:
            return False
        return bool(np.nanmin(self.values) == np.nanmax(self.values))

    @cached_property
    def no_signal(self) -> str:
        """What it is, if it cannot hold a multisine."""
        if self.is_constant:
            return "a constant"
        start = self.values[:_PROBE_ROWS]
        if self.problem or len(steps := np.diff(start[~np.isnan(start)])) < _FEWEST_FOR_A_RAMP:
            return ""
        if np.mean(steps == 1) > 0.7:  # it may start again
            return "a counter"
        if np.isin(self.values, (np.nanmin(self.values), np.nanmax(self.values))).all():
            return "a switch"
        # Every so many rows of a fast signal can look like a slow one, so consecutive rows are asked too.
        return "a ramp" if trend(self.probe) and (trend(start) or not steps.any()) else ""

    def checked(self, flag: str = "") -> Floats:
        """The values, if the column can be used. The `flag` would choose another."""
        if problem := self.problem or (f"{self} has no values. Export it again." if self.is_empty else ""):
            raise InputError(f"{problem} Or choose another column with {flag}." if flag else problem)
        return self.values


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a file states beside its columns."""

    step_s: float | None = None
    step_rounding: float = 0.0
    """By what share of itself the step may be off, for the digits that it was written with."""
    start_s: float = 0.0
    time_unit: str = ""
    signal_units: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    columns: tuple[Column, ...]
    settings: Settings = Settings()
    lines: Ints | None = None
    """The line number of each row of a text file."""
    blank_rows: tuple[int, ...] = ()
    """Rows of bare separators, as spreadsheets write an empty row."""
    ordered: bool = True
    """Whether the columns' order is the author's, and not the alphabet's."""
    description: str = ""
    """What our own exports say of their run."""
    notes: tuple[str, ...] = ()
    timed_by: str = "each channel's own timing"
    """Where the columns' `times_s` come from."""

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def listing(self) -> str:
        names = [str(column).removeprefix("column ") for column in self.columns if not column.is_empty]
        return f"The file has columns {', '.join(names[:20])}{' and more' if len(names) > 20 else ''}."


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put the file's name in front of what is wrong with it."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{path} "):
            raise
        raise InputError(f"{path}: {error}") from error
    except MemoryError as error:
        raise InputError(f"{path} is too large for this computer's memory, or damaged. Save a part of it.") from error


def shown(text: str) -> str:
    """A user's text in quotes, short and with no control characters, for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def rounding_of(number: str, fewest_digits: int = 3) -> float:
    """Half the last digit, as a share of the number. One of fewer digits is taken to be exact."""
    digits = re.sub(r"\D", "", re.split("[eE]", number)[0]).lstrip("0")
    return 0.5 / int(digits) if len(digits) >= fewest_digits else 0.0


def trend(values: Floats) -> bool:
    """Whether values run one way, as times do and a multisine does not. A few may be out of place."""
    steps = np.diff(values[~np.isnan(values)])
    rising, falling = int((steps > 0).sum()), int((steps < 0).sum())
    return max(rising, falling) > 0 and min(rising, falling) <= 0.05 * (rising + falling)
