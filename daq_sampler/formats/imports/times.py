"""When each reading was taken, in seconds."""

from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.roles import Roles, is_fraction_of
from daq_sampler.formats.imports.table import LARGE, Column, Table, shown
from daq_sampler.formats.imports.units import seconds_per

_EPOCH_S = (9.4e8, 4.2e9)  # the years 2000 to 2100 from Unix's epoch, which includes today from LabVIEW's
_EPOCH_UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_SAME_STEP = 0.01
_LEAST_COUNT = 0.01  # times that step by less are in seconds, whatever rate a scope states for its converter
_MOST_ROUNDING = 0.01  # the estimator corrects a rate that is off by this much
_DAY_NUMBERS = ((36526, 73051), (730486, 767011))  # the same years, as Excel and MATLAB count days


@dataclass
class Times:
    seconds: Floats
    """One for each row, or a column for each signal."""
    source: str
    warnings: list[DaqWarning] = field(default_factory=list)
    rounding: float = 0.0
    """By what share they may all be off, as they come from a step with few digits."""


def find_times(table: Table, roles: Roles, options: ImportOptions) -> Times:
    if roles.time is None:
        if options.time_unit is not None:
            raise InputError("--time-unit: there is no time column. Give --time-column too, or only --sample-rate-hz.")
        return _from_rate(table, roles, options.sample_rate_hz)
    time = roles.time
    time.checked("--time-column")
    unit_s, unit, warnings = _unit(time, table, options)
    origin_s = time.origin * Decimal(repr(unit_s))
    continued = _run_on(time, unit_s)
    seconds = _in_seconds(continued, unit_s, origin_s)
    source = f"{time}{unit}{'' if continued is time else ', counted on where it starts again'}"
    if fraction := next((column for column in table.columns if is_fraction_of(time, column)), None):
        seconds, source = seconds + fraction.checked() * (seconds_per(fraction.unit) or 1), f"{source} plus {fraction}"
    if any(roles.own_times):
        own = [_own(column, time, unit_s, origin_s, seconds) if column else seconds for column in roles.own_times]
        seconds = np.column_stack(own)
    if time.kind == "stamp" or abs(float(origin_s) + np.nanmin(seconds)) >= LARGE:
        seconds, source = seconds - np.nanmin(seconds), f"{source}, from the first sample"
    elif origin_s:
        seconds = seconds + float(origin_s)
    return Times(seconds, source, warnings + _clock_changes(time, table))


def _in_seconds(column: Column, unit_s: float, origin_s: Decimal) -> Floats:
    offset_s = float(column.origin * Decimal(repr(unit_s)) - origin_s)
    values = column.checked()
    return values if unit_s == 1 and offset_s == 0 else values * unit_s + offset_s


def _unit(time: Column, table: Table, options: ImportOptions) -> tuple[float, str, list[DaqWarning]]:
    """The seconds in one count of the time column, and how to say so."""
    if time.kind == "stamp":
        if options.time_unit is not None:
            raise InputError(f"--time-unit: {time} holds dates or times of day, which need no unit. Leave it out.")
        return 1.0, "", []
    if options.time_unit is not None and (stated_s := options.time_unit_s):
        is_named = seconds_per(str(options.time_unit))
        return stated_s, f" in {options.time_unit if is_named else f'steps of {stated_s:g} s'}", []
    unit = "s" if table.description else time.unit or table.settings.time_unit
    unit = unit or ("ticks" if time.name.lower() in ("tick", "ticks") else "")
    if unit_s := seconds_per(unit):
        return unit_s, f" in {unit}", _step_warnings(time, unit_s, table.settings.step_s)
    if unit:
        recode = "" if unit.isascii() else " If it looks garbled, give the file's --encoding."
        raise InputError(
            f"{time}: {shown(unit)} is not a known unit of time. "
            f"Give --time-unit, such as ms or the seconds in one count, or another --time-column.{recode}"
        )
    if (stated_s := table.settings.step_s) and (step := _even_step(time)):
        return _unit_from_step(time, step, stated_s)
    return _unstated_unit(time)


def _even_step(time: Column) -> float | None:
    steps = np.diff(time.values[~np.isnan(time.values)])
    usual = steps[np.abs(steps - np.median(steps)) < np.median(steps) / 2] if len(steps) else steps
    return float(usual.mean()) if len(usual) > 0.9 * len(steps) else None


def _step_warnings(time: Column, unit_s: float, stated_s: float | None) -> list[DaqWarning]:
    """A scope states its converter's rate even when it saves only every so many points."""
    if not (stated_s and (step := _even_step(time))):
        return []
    ratio = step * unit_s / stated_s
    if abs(ratio / max(round(ratio), 1) - 1) < _SAME_STEP:
        return []
    message = f"The file states a step of {stated_s:.6g} s, but {time} steps by {step * unit_s:.6g} s, which is used."
    return [DaqWarning("time-unit", message, "Give --time-unit to confirm that, or else --sample-rate-hz.")]


def _unit_from_step(time: Column, step: float, stated_s: float) -> tuple[float, str, list[DaqWarning]]:
    """For even times with no unit, in a file that states its rate or its step."""
    unit = next((name for name, unit_s in _EPOCH_UNITS.items() if abs(step * unit_s / stated_s - 1) < _SAME_STEP), "")
    if unit == "s" or (unit and step >= _LEAST_COUNT):
        return _EPOCH_UNITS[unit], f" in {unit}" + ", to judge by the file's rate" * (unit != "s"), []
    if step == 1:
        return stated_s, f" in steps of {stated_s:g} s, from the file's settings", []
    disagreement = f"{time} has no unit and steps by {step:.6g}, but the file states a step of {stated_s:.6g} s."
    remedy = "Give --time-unit if the column is right, or else --sample-rate-hz."
    if step >= _LEAST_COUNT or _step_warnings(time, 1.0, stated_s):
        raise InputError(f"{disagreement} {remedy}")
    return 1.0, " in s", [DaqWarning("time-unit", f"{disagreement} It was taken to be in seconds.", remedy)]


def _unstated_unit(time: Column) -> tuple[float, str, list[DaqWarning]]:
    first, last = (float(time.origin) + float(end(time.values)) for end in (np.nanmin, np.nanmax))
    is_day_number = any(low < first < high for low, high in _DAY_NUMBERS)
    if is_day_number and (last - first < 1 or "dat" in time.name.lower()):
        raise InputError(
            f"{time}: {first:.10g} could be seconds, or a date as Excel or MATLAB counts days. "
            "Give --time-unit s or --time-unit d."
        )
    unit = next((unit for unit, unit_s in _EPOCH_UNITS.items() if _EPOCH_S[0] < first * unit_s < _EPOCH_S[1]), "")
    unit_s = _EPOCH_UNITS[unit or "s"]
    # A counter of microseconds passes through the sizes of epoch times too, but then the rows seem far apart.
    is_doubtful = (last - first) * unit_s > 10 * len(time.values) if unit else time.is_whole or first > _EPOCH_S[1]
    message = f"The times in {time} have no unit and look like counts. They were taken to be in {unit or 's'}."
    warnings = [DaqWarning("time-unit", message, "Give --time-unit to confirm or correct that.")] if is_doubtful else []
    return unit_s, f" in {unit} since an epoch, to judge by its size" if unit else " in s", warnings


def _run_on(time: Column, unit_s: float) -> Column:
    """Times that run on where seconds since midnight, or a 32-bit counter, start again from 0."""
    if time.kind == "stamp" or not (time.values[1:] < time.values[:-1]).any():
        return time
    rows = np.flatnonzero(~np.isnan(time.values))
    steps = np.diff(time.values[rows])
    for period in (86400 / unit_s, 2.0**32):
        across = steps[steps < 0] + period
        if len(across) and ((across > 0) & (across < min(period / 100, 100 * np.median(np.abs(steps))))).all():
            values = time.values.copy()
            values[rows[1:]] += period * np.cumsum(steps < 0)
            return replace(time, values=values)
    return time


def _own(column: Column, time: Column, unit_s: float, origin_s: Decimal, shared_s: Floats) -> Floats:
    if len(column.values) != len(shared_s):
        raise InputError(
            f"{column} has {len(column.values):,} values and {time} {len(shared_s):,}. Save as many of each."
        )
    own_unit_s = 1.0 if column.kind == "stamp" else unit_s if column.unit == time.unit else seconds_per(column.unit)
    seconds = _in_seconds(column, own_unit_s or unit_s, origin_s)
    reach_s = (np.nanmax(shared_s) - np.nanmin(shared_s)) / 2
    if (np.abs(seconds - shared_s) > reach_s).any() and reach_s > 0:
        raise InputError(
            f"{column} and {time} seem not to be from one clock. Keep one of them, or correct their units."
        )
    return seconds


def _clock_changes(time: Column, table: Table) -> list[DaqWarning]:
    if time.kind != "stamp" or len(steps := np.diff(time.values)) < 3 or np.isnan(steps).all():
        return []
    usual_s = float(np.nanmedian(np.abs(steps)))
    jumps = np.flatnonzero(np.abs(np.abs(steps) - 3600) < 20 * usual_s)
    if usual_s > 60 or not len(jumps):
        return []
    message = f"The time jumps by an hour at {table.place(jumps[0] + 1)}, as at a change to or from summer time."
    return [DaqWarning("time-jump", message, "If so, log in UTC, or keep the rows on one side of it.")]


def _from_rate(table: Table, roles: Roles, rate_hz: float | None) -> Times:
    clocks = [signal.times_s for signal in roles.signals if signal.times_s is not None]
    if rate_hz is None and len(clocks) == len(roles.signals):
        is_shared = all(np.array_equal(clock, clocks[0], equal_nan=True) for clock in clocks)
        times = Times(clocks[0] if is_shared else np.column_stack(clocks), table.timed_by)
        if all(len(clock) > 1 and clock[1] - clock[0] == 1 for clock in clocks):
            message = "The file states one sample a second, which LabVIEW also writes when it has no timing."
            times.warnings.append(DaqWarning("time-unit", message, "Give --sample-rate-hz to confirm or correct it."))
        return times if times.warnings else _rounded(times, table)
    step_s = 1 / rate_hz if rate_hz else table.settings.step_s
    if step_s is None:
        raise InputError("not every chosen channel has its timing. Give --sample-rate-hz or --time-column.")
    counts = roles.counter.checked() if roles.counter else np.arange(len(roles.signals[0].values))
    start_s = 0.0 if rate_hz else table.settings.start_s
    stated_by = "--sample-rate-hz" if rate_hz else "the file's settings"
    times = Times(start_s + step_s * counts, f"{1 / step_s:.9g} samples a second, from {stated_by}")
    return times if rate_hz else _rounded(times, table)


def _rounded(times: Times, table: Table) -> Times:
    if (rounding := table.settings.step_rounding) > _MOST_ROUNDING:
        message = f"The file gives its step with so few digits that all frequencies may be {100 * rounding:.2g}% off."
        times.warnings.append(DaqWarning("time-unit", message, "Give --sample-rate-hz."))
    return replace(times, rounding=rounding)
