"""Deciding which columns are the time, the input and the outputs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.data.limits import MAX_INPUTS, MAX_OUTPUTS
from daq_sampler.errors import InputError
from daq_sampler.formats.imports import names
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.settings import settings_from
from daq_sampler.formats.imports.table import Column, Table, shown, trend
from daq_sampler.formats.imports.units import is_unit, seconds_per

_CHOOSE_SIGNALS = "Give --input-column and --output-column."
_CHOOSE_TIME = "Give --time-column; --sample-rate-hz if the rows are evenly spaced; or --schedule for a firmware's log."


@dataclass(frozen=True)
class Roles:
    time: Column | None
    """None where the times come from a sample rate."""
    counter: Column | None
    signals: tuple[Column, ...]
    """The inputs, then the outputs, then any reference."""
    own_times: tuple[Column | None, ...]
    """For each signal, a time column of its own."""
    candidates: tuple[Column, ...]
    """Every column that could be a signal."""
    inputs: int = 1
    has_reference: bool = False

    @property
    def time_is_marked(self) -> bool:
        return self.time is not None and _is_marked_as_time(self.time)


def with_rate_from_column(table: Table) -> Table:
    """A column such as Fs or Ts that holds one number, in every row or only in the first, stands for the times."""
    for column in table.columns:
        if column.kind != "number" or column.problem or not settings_from({column.heading: "1"}).step_s:
            continue
        values = np.unique(column.values[~np.isnan(column.values)]) + float(column.origin)
        others = tuple(other for other in table.columns if other is not column)
        if len(values) == 1 and not table.settings.step_s and not any(map(_is_marked_as_time, others)):
            stated = settings_from({f"{column.name} ({column.unit})": repr(float(values[0]))})
            settings = replace(table.settings, step_s=stated.step_s, step_rounding=stated.step_rounding)
            return replace(table, columns=others, settings=settings)
    return table


def find_roles(table: Table, options: ImportOptions) -> Roles:
    stated_time = _stated(table, options.time_column, "--time-column")
    stated_inputs = [c for key in options.input_columns if (c := _stated(table, key, "--input-column"))]
    reference = _stated(table, options.reference_column, "--reference-column")
    stated_outputs = [c for key in options.output_columns or () if (c := _stated(table, key, "--output-column"))]
    stated = [column for column in (stated_time, *stated_inputs, *stated_outputs, reference) if column]
    if twice := [column for column in stated if stated.count(column) > 1]:
        raise InputError(f"{twice[0]} is chosen twice. Choose each column once.")
    data = [c for c in table.columns if c.kind != "text" and not c.is_empty and not c.name.startswith("flags_")]
    free = [column for column in data if column not in stated]
    counters = [column for column in free if _counts_rows(column, table, is_first=column is data[0])]
    free, counter = [column for column in free if column not in counters], counters[0] if counters else None
    intervals = [column for column in free if _is_interval(column, table)]
    free = [column for column in free if column not in intervals]
    time = stated_time or _time(table, free, counter, has_rate=options.sample_rate_hz is not None)
    timing = [column for column in free if column is time or _is_another_time(column, time)]
    candidates = [column for column in data if column not in (*timing, stated_time, *counters, *intervals)]
    free = [column for column in candidates if column not in stated and _may_be_a_signal(column, time, table)]
    if len(free) + len(stated_inputs) + len(stated_outputs) == 1:  # so one with two levels is a step or a binary input
        free = [c for c in candidates if c in free or (c not in stated and _may_be_a_binary_input(c))]
    inputs = stated_inputs or _numbered_inputs(free, stated_outputs)
    free = [column for column in free if column not in inputs]
    first, *outputs = _signals(table, time or counter, free, next(iter(inputs), None), stated_outputs)
    inputs = inputs or [first]
    if reference is None and len(inputs) == 1:
        reference = _only([c for c in free if c not in (first, *outputs) and names.names_reference(c.name)], "r")
    if len(inputs) > (1 if reference else MAX_INPUTS):
        raise InputError(f"there are {len(inputs)} inputs. Choose up to {MAX_INPUTS}, or one beside a reference.")
    signals, counts = (*inputs, *outputs, *filter(None, [reference])), (len(inputs), reference is not None)
    if options.sample_rate_hz is not None:
        return Roles(None, counter, signals, (None,) * len(signals), tuple(candidates), *counts)
    beside = [] if stated_time else timing
    own_times = tuple(_own_time(table, signal, time, beside, candidates) for signal in signals)
    return Roles(time, counter, signals, own_times, tuple(candidates), *counts)


def _stated(table: Table, key: str | int | None, flag: str) -> Column | None:
    if key is None:
        return None
    text = str(key).strip()
    numbered = [column for column in table.columns if text in (str(column.number), f"number={column.number}")]
    named = _named(table, text.removeprefix("name=")) if isinstance(key, str) else []
    if named and numbered and named != numbered:
        raise InputError(f"{flag}: {text} could be {named[0]} or {numbered[0]}. Write name={text} or number={text}.")
    found = named or numbered
    if len(found) != 1:
        fault = "is the name of several columns. Give its number" if found else "is not a column's name or number"
        raise InputError(f"{flag}: {shown(text)} {fault}. {table.listing()}")
    return found[0]


def _named(table: Table, text: str) -> list[Column]:
    """By the exact heading; or else in any case, with or without its unit; or else by the last part of a path."""
    columns, folded = [column for column in table.columns if column.heading], text.casefold()
    return (
        [column for column in columns if column.heading == text]
        or [column for column in columns if folded in (column.heading.casefold(), column.name.casefold())]
        or [column for column in columns if column.heading.casefold().endswith((f".{folded}", f"/{folded}"))]
    )


def _counts_rows(column: Column, table: Table, *, is_first: bool) -> bool:
    """A row number, as pandas, R and many instruments write. Sorting and filtering leave it with gaps."""
    if column.kind != "number" or column.problem or not column.is_whole or _is_marked_as_time(column) or column.origin:
        return False
    known = column.probe[~np.isnan(column.probe)]
    is_named = any(other.heading for other in table.columns)
    if is_named and (
        column.unit.lower() == "sequence" or (names.names_index(column.name) and not is_unit(column.unit))
    ):
        is_evenly_stepped_x = column.name.lower() == "x" and not column.unit and not _steps_by_one(column)
        return len(np.unique(known)) == len(known) and not is_evenly_stepped_x
    return is_first and _steps_by_one(column)


def _may_be_a_signal(column: Column, time: Column | None, table: Table) -> bool:
    """Our own names say that it is one, even if it is a resting input, a dead second output or a travelling axis."""
    is_sorted_by_it = column.no_signal == "a ramp" and time is not None and not trend(time.probe)
    if not column.no_signal or is_sorted_by_it or table.description:
        return True
    if output_number := names.output_number(column.name):
        return output_number > 1 or not column.is_constant
    if any(names_it(column.name) for names_it in (names.names_input, names.names_output, names.names_reference)):
        return not column.is_constant or any(c.name.lower() == "u2" for c in table.columns)
    return names.input_number(column.name) is not None and any(c.name.lower() == "u2" for c in table.columns)


def _may_be_a_binary_input(column: Column) -> bool:
    return column.no_signal == "a switch" and not names.names_logic(column.name)


def _is_interval(column: Column, table: Table) -> bool:
    """Marked as a time, but it does not run on: the step between rows, or when the record began."""
    if not (_is_marked_as_time(column) or column.name.lower() == "dt") or column.problem:
        return False
    if any(is_fraction_of(column, other) or is_fraction_of(other, column) for other in table.columns):
        return False
    if column.kind == "stamp" or column.name.lower() in ("t", "time") or trend(column.probe):
        return False
    return names.names_interval(column.name) or len(np.unique(column.probe)) < len(column.probe) / 5


def _runs_on(column: Column) -> bool:
    """As a time does, and a step from one level to another does not."""
    return trend(column.probe) and len(np.unique(column.probe)) > min(len(column.probe) / 2, 8)


def _steps_by_one(column: Column) -> bool:
    steps = np.diff(column.values)
    return len(steps) > 1 and bool((steps[~np.isnan(steps)] == 1).all())


def _is_marked_as_time(column: Column) -> bool:
    if column.kind == "stamp" or seconds_per(column.unit):
        return True
    is_named = names.names_time(column.name) or (names.words(column.name)[:1] == ["t"] and trend(column.probe))
    return is_named and not is_unit(column.unit)  # T (°C)


def _time(table: Table, free: list[Column], counter: Column | None, *, has_rate: bool) -> Column | None:
    if marked := [column for column in free if _is_marked_as_time(column)]:
        return _best_time(marked, free)
    if empty := [c for c in table.columns if c.is_empty and c.name.lower() in ("t", "time") and not has_rate]:
        empty[0].checked()
    first = next((c for c in free if not c.is_constant and (_runs_on(c) or not c.no_signal)), None)
    is_signal = first is not None and (is_unit(first.unit) or names.names_other_than_time(first.name))
    if first and not is_signal and _runs_on(first):
        return first
    if has_rate or table.settings.step_s or any(column.times_s is not None for column in table.columns):
        return None
    if counter and (len(free) < 3 or not any(column.heading for column in free)):
        raise InputError(
            f"{counter} counts the rows, and no column holds times. Give --sample-rate-hz, or --time-column "
            f"{counter.number} if these are times (with --time-unit, unless they are seconds)."
        )
    if first and (first.unit.lower().endswith("hz") or names.words(first.name)[:1] in (["f"], ["frequency"])):
        raise InputError(f"{first} holds frequencies, but no columns are headed as a gain and a phase. Head them so.")
    rising = next((column for column in free if _runs_on(column)), None)
    could_be_shuffled_times = first is not None and not is_signal and not (first.values < 0).any()
    if not could_be_shuffled_times or rising or not table.ordered or len(free) < 3:
        hint = f", though {rising} runs like one" if rising else ""
        raise InputError(f"no column is marked as the time{hint}. {_CHOOSE_TIME} {table.listing()}")
    return first


def _best_time(marked: list[Column], free: list[Column]) -> Column:
    """Of times that stand together, such as a wall clock and elapsed seconds, the one that tells most rows apart."""
    if exact := [column for column in marked if column.heading == "t"]:
        return exact[0]
    if whole := [column for column in marked if any(is_fraction_of(column, other) for other in free)]:
        marked = [column for column in marked if not is_fraction_of(whole[0], column)]
        if whole[0].is_constant:  # the record is under a second long
            return whole[0]
    marked = [column for column in marked if trend(column.probe) or column.problem] or marked
    start = free.index(marked[0])
    together = [column for k, column in enumerate(marked) if free.index(column) == start + k]
    if len(together) == 1:
        return together[0]
    return max(together, key=lambda c: (len(np.unique(c.values)), bool(seconds_per(c.unit)), c.kind == "number"))


def is_fraction_of(time: Column, column: Column) -> bool:
    """Some loggers stamp whole seconds, and give the rest of the second in the next column."""
    if column.number != time.number + 1 or column.origin or len(column.values) != len(time.values):
        return False
    unit_s, is_named = seconds_per(column.unit) or 1.0, re.search("(?i)frac|subsec", column.heading) is not None
    is_clock = (time.kind == "stamp" or bool(time.origin) or is_named) and time.is_whole
    if not (is_clock and (unit_s < 1 or is_named)) or ((column.values * unit_s >= 1) | (column.values < 0)).any():
        return False
    return is_named or bool((np.diff(column.values) < 0).any())


def _is_another_time(column: Column, time: Column | None) -> bool:
    if column.kind == "stamp" or (time and is_fraction_of(time, column)):
        return True
    if time is None or len(column.values) != len(time.values):
        return False
    if _is_marked_as_time(column) or column.name.startswith("t_"):
        in_time_order = column.probe[np.argsort(time.probe, kind="stable")]
        return trend(in_time_order)
    apart = np.abs(column.probe - time.probe)
    return trend(column.probe) and not (apart > np.ptp(np.nan_to_num(time.probe)) / 100).any()


def _signals(
    table: Table, time: Column | None, free: list[Column], stated_input: Column | None, stated_outputs: list[Column]
) -> tuple[Column, ...]:
    unclaimed = [c for c in table.columns if c in free or ((c.is_empty or c.kind == "text") and len(c.name) == 1)]
    named_input = stated_input or _only([c for c in unclaimed if names.names_input(c.name)], "u")
    named_outputs = stated_outputs or _named_outputs([c for c in unclaimed if names.names_output(c.name)])
    # A source meter calls what it drives its value, and what it measures its reading.
    by_name = {" ".join(names.words(column.name)): column for column in free}
    source = next((by_name[name] for name in ("source value", "source", "value") if name in by_name), None)
    if source and "reading" in by_name:
        named_input, named_outputs = named_input or source, named_outputs or [by_name["reading"]]
    if named_input and named_outputs and named_input not in named_outputs:
        signals = (named_input, *named_outputs)
    else:
        signals = _by_place(table, time, free, stated_input, stated_outputs)
        is_series = [signal.name.lower() for signal in signals] in (["y", "z"], ["y1", "y2"])  # after an x axis
        if {signal.name for signal in signals} == {"I", "U"}:  # a current and a voltage
            named_input = None
        named_output = named_outputs[0] if named_outputs and not is_series else None
        for named, placed, role in ((named_input, signals[0], "input"), (named_output, signals[1], "output")):
            if named not in (None, placed) and not (stated_input or stated_outputs):
                raise InputError(f"{named} is named like the {role}, but {placed} is in its place. {_CHOOSE_SIGNALS}")
    if len(signals) > MAX_OUTPUTS + 1:
        raise InputError(f"there are {len(signals) - 1} outputs. Choose up to {MAX_OUTPUTS} with --output-column.")
    return signals


def _numbered_inputs(free: list[Column], stated_outputs: list[Column]) -> list[Column]:
    """Columns u, u2 and so on, beside one named y. Without that, U1 and U2 are two voltages."""
    numbered = {number: column for column in free if (number := names.input_number(column.name))}
    is_matrix = len(numbered) > 1 and any(names.output_number(column.name) for column in (*free, *stated_outputs))
    return [numbered[number] for number in sorted(numbered)] if is_matrix else []


def _only(columns: list[Column], letter: str) -> Column | None:
    columns = [column for column in columns if column.name.lower() == letter] or columns
    return columns[0] if len(columns) == 1 else None


def _named_outputs(columns: list[Column]) -> list[Column]:
    numbered = {names.output_number(column.name): column for column in columns}
    if len(numbered) == len(columns) and None not in numbered:
        return [numbered[number] for number in sorted(filter(None, numbered))]
    return [only] if (only := _only(columns, "y")) else []


def _by_place(
    table: Table, time: Column | None, free: list[Column], stated_input: Column | None, stated_outputs: list[Column]
) -> tuple[Column, ...]:
    for column in table.columns:
        if (
            column.name.lower() in ("channel", "ch")
            and column.kind == "number"
            and column.is_whole
            and not column.is_constant
            and not stated_input
        ):
            raise InputError(f"{column} seems to give each row's channel. Save a column for each channel instead.")
    needed = (stated_input is None) + (not stated_outputs)
    free = [column for column in free if not names.names_companion(column.name)]
    if time and len(later := [column for column in free if column.number > time.number]) >= needed and table.ordered:
        free = later
    if len(free) < needed:
        reasons = [f"{c} is {c.no_signal}." for c in table.columns if c.no_signal and c not in (time, *free)][:3]
        reasons += [c.problem for c in table.columns if c.kind == "text"][:1]
        raise InputError(
            f"an input and an output are needed, but there {'is only one signal' if free else 'are no signals'}. "
            f"{table.listing()} {''.join(f'{reason[:1].upper()}{reason[1:]} ' for reason in reasons)}"
            "Save both channels in one file, or choose them with --input-column and --output-column."
        )
    if stated_input:
        return stated_input, next((column for column in free if column.number > stated_input.number), free[0])
    first = free[0]
    if stated_outputs:
        return first, *stated_outputs
    order = names.numbered_order(first.name, free[1].name)
    if order < 0 and time and time.number > free[-1].number and table.ordered:  # CH2, CH1, time
        return free[-1], free[-2]
    if order <= 0 and not table.ordered:
        raise InputError(f"nothing tells which signal is the input. {_CHOOSE_SIGNALS} {table.listing()}")
    return first, free[1]


def _own_time(
    table: Table, signal: Column, time: Column | None, timing: Sequence[Column], signals: Sequence[Column]
) -> Column | None:
    """A column named for the signal, as t_y is; or the time before it, where times and signals take turns."""
    wanted = {f"{word}_{signal.name}".casefold() for word in ("t", "time")} | {f"{signal.name}_time".casefold()}
    if named := [column for column in table.columns if column.name.casefold() in wanted and column is not signal]:
        return named[0]
    before = [column for column in timing if column.number < signal.number]
    if time and before and table.ordered and any(time.number < other.number < before[-1].number for other in signals):
        return before[-1]
    return None
