"""Dates and times of day, as exact seconds."""

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.errors import InputError
from daq_sampler.formats.imports.numbers import is_missing
from daq_sampler.formats.imports.options import DATE_ORDERS
from daq_sampler.formats.imports.table import shown

_DAY_S = 86400
_MONTHS = (
    "jan ene gen|feb fév fev|mar mär mrz|apr avr abr|may mai mag mei|jun giu|jul lug|aug aoû ago|sep set|oct okt ott"
    "|nov|dec dez déc dic"
)
_MONTH_BY_NAME = {name: month for month, names in enumerate(_MONTHS.split("|"), 1) for name in names.split()}
_DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{4}年\d\d?月\d\d?日|\d{8}(?=[T _])|-?\d+ days?"
    r"|\d{1,4}[-/. ]+[^\W\d]{3,9}[-/., ]+\d{1,4}|[^\W\d]{3,9}\.? +\d\d?,? \d{4}"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})?[T_, ]*"
    r"(?:(?P<clock>\+?\d{1,3}:\d\d?(?::\d\d?)?|(?<=[T_])\d{6})(?:(?:[.,]|:(?=\d{3}\b))(?P<fraction>\d+))?"
    r"\s*(?P<half>[ap])?(?(half)\.?m\.?)\s*(?:Z|UTC|GMT)?\s*(?P<zone>[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_FRACTION = re.compile(r"(.*:\d\d)[.,](\d+)(\D.*|)")


class _Stamp(NamedTuple):
    date: str
    seconds: int
    """Whole seconds from that date's midnight, in UTC if a zone is stated."""
    fraction: float
    period_s: int
    """When the clock starts again, if there is no date to tell."""


def _match(cell: str) -> re.Match[str] | None:
    match = _STAMP.fullmatch(cell.strip()) if len(cell) < 100 else None
    return match if match and (match["date"] or match["clock"]) else None


def stamp_parts(cell: str) -> tuple[bool, bool]:
    """Whether a cell holds a date, and whether a time of day."""
    match = _match(cell)
    return (bool(match["date"]), bool(match["clock"])) if match else (False, False)


def _parse(cell: str) -> _Stamp | None:
    if not (match := _match(cell)):
        return None
    clock, period_s = match["clock"] or "0:0:0", _DAY_S
    fields = [int(field) for field in (clock.split(":") if ":" in clock else re.findall("..", clock))]
    if len(fields) == 2 and match["fraction"] and not match["date"]:  # 59:59.8, as Excel shortens a time
        fields, period_s = [*divmod(fields[0], 60), fields[1]], 3600
    elif len(fields) == 2 and (match["fraction"] or not (match["date"] or match["half"])):
        return None  # 12:30 could be hours and minutes, or minutes and seconds
    hours, minutes, seconds = [*fields, 0][:3]
    if minutes > 59 or seconds > 60 or (match["half"] and hours > 12):
        return None
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    if zone := match["zone"]:
        minutes -= int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))
    whole_s = 3600 * hours + 60 * minutes + seconds
    return _Stamp(match["date"] or "", whole_s, float(f"0.{match['fraction'] or 0}"), period_s)


def read_stamps(cells: Sequence[str], lines: Ints, date_order: str | None) -> tuple[Decimal, Floats]:
    """An origin, and each cell's seconds from it; NaN for empty cells. `lines` are for messages."""
    stamps, indices, fractions = _distinct_seconds(cells, lines)
    rows = np.flatnonzero(indices >= 0)
    if not stamps:
        return Decimal(0), fractions
    first_lines = lines[rows[np.unique(indices[rows], return_index=True)[1]]]
    dates: dict[str, int] = {}
    for stamp, line in zip(stamps, first_lines.tolist(), strict=True):
        if (bool(stamp.date), stamp.period_s) != (bool(stamps[0].date), stamps[0].period_s):
            raise InputError(f"line {line}: the time is not in the form that line {first_lines[0]} has. Use one form.")
        dates.setdefault(stamp.date, line)
    days = _days(dates, date_order)
    whole_s = np.array([days[stamp.date] * _DAY_S + stamp.seconds for stamp in stamps])
    elapsed_s = (whole_s - whole_s[0])[indices[rows]]
    if not stamps[0].date:
        elapsed_s += stamps[0].period_s * _turns(elapsed_s + fractions[rows], stamps[0].period_s)
    fractions[rows] += elapsed_s
    return Decimal(int(whole_s[0])), fractions


def _distinct_seconds(cells: Sequence[str], lines: Ints) -> tuple[list[_Stamp], Ints, Floats]:
    """Each whole second is parsed once. Gives those, the index of each cell's among them, and its fraction."""
    stamps: list[_Stamp] = []
    known: dict[str, int] = {}
    indices, fractions = [], []
    for row, cell in enumerate(cells):
        split = _FRACTION.fullmatch(cell) if len(cell) < 100 else None
        key = f"{split[1]}.0{split[3]}" if split else cell
        if key not in known:
            if stamp := _parse(key):
                stamps.append(stamp)
            elif not is_missing(cell):
                raise InputError(
                    f"line {lines[row]}: {shown(cell)} cannot be read as a time. "
                    "Write it as 2026-02-13 23:59:59.8 or 23:59:59.8, or empty the cell to skip the row."
                )
            known[key] = len(stamps) - 1 if stamp else -1
        indices.append(index := known[key])
        fractions.append(np.nan if index < 0 else float(f".{split[2]}") if split else stamps[index].fraction)
    return stamps, np.array(indices), np.array(fractions)


def _days(lines_by_date: dict[str, int], stated_order: str | None) -> dict[str, int]:
    """Each date's day number. The order of day and month is asked for only where it changes an interval."""
    readings: dict[tuple[int, ...], dict[str, int]] = {}
    unread = []
    for order in (stated_order,) if stated_order else DATE_ORDERS:
        days = {date: day for date in lines_by_date if (day := _day(date, order, bool(stated_order))) is not None}
        if len(days) == len(lines_by_date):
            readings.setdefault(tuple(np.diff(list(days.values())).tolist()), days)
        else:
            unread.append(next(date for date in lines_by_date if date not in days))
    if not readings:
        date = max(unread, key=lines_by_date.__getitem__)
        raise InputError(f"line {lines_by_date[date]}: {shown(date)} is not a date. Correct it, or check --date-order.")
    if len(readings) > 1:
        first, second, *_ = lines_by_date
        raise InputError(
            f"line {lines_by_date[second]}: the time from {first} to {second} depends on which number is the day. "
            "Give --date-order dmy, mdy or ymd."
        )
    return next(iter(readings.values()))


def _day(date: str, order: str, stated: bool) -> int | None:
    if not date or "day" in date.lower():
        return int(date.split()[0]) if date else 0
    fields = [date[:4], date[4:6], date[6:]] if date.isdigit() else re.findall(r"\d+|[^\W\d]{3,}", date)
    if len(fields) != 3:
        return None
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif not (fields[0] + fields[1]).isdigit():
        order = "dmy" if fields[0].isdigit() else "mdy"
    elif "." in date and not stated:
        order = "dmy"  # no country puts the month first with dots
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    try:
        month_number = int(month) if month.isdigit() else _MONTH_BY_NAME[month[:3].lower()]
        return datetime.date(int(year) + (2000 if len(year) <= 2 else 0), month_number, int(day)).toordinal()
    except (KeyError, ValueError):
        return None


def _turns(seconds: Floats, period_s: int) -> Ints | int:
    """How often a clock with no date has started again, by each row."""
    steps = np.diff(seconds)
    if (steps >= 0).all() or np.ptp(seconds) >= period_s:
        return 0
    turns: Ints = -np.r_[0, np.cumsum(np.rint(steps / period_s))].astype(np.int64)
    steps = np.diff(unwrapped := seconds + period_s * turns)
    if np.ptp(unwrapped) > period_s / 2 and (steps < 0).any() and (steps > 0).any():
        raise InputError("the times have no date and are out of order, so their days are unknown. Add the dates.")
    return turns
