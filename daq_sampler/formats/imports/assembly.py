"""From a table to samples: units applied, gaps counted, rows in time order."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from daq_sampler.arrays import Bools, Flags, Floats, Ints
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.limits import MAX_SAMPLES
from daq_sampler.data.samples import CLIPPED, MISSED, Channel, Samples, default_channels, defaults_like
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.formats.description import parse_description
from daq_sampler.formats.imports.names import names_a_voltage
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.roles import Roles, find_roles, with_rate_from_column
from daq_sampler.formats.imports.table import Column, Table, shown, trend
from daq_sampler.formats.imports.times import find_times
from daq_sampler.formats.imports.units import is_scaled, without_prefix

_MOST_UNUSED_KEPT = 4


@dataclass(frozen=True)
class ImportedData:
    samples: Samples
    """In time order."""
    channels: tuple[Channel, ...]
    notes: tuple[str, ...] = ()
    """What was chosen, for printing."""
    warnings: tuple[DaqWarning, ...] = ()
    unused: tuple[str, ...] = ()
    """The names of the other columns that could be signals."""
    time_rounding: float = 0.0
    """By what share all the times may be off, as they come from a step with few digits."""
    setup: Setup | None = None
    """This and what follows are known where the file is our own export of a run."""
    complete: bool = True
    nuisance: NuisanceSection = field(default_factory=NuisanceSection)
    configured_hz: tuple[float, ...] = ()
    unused_signals: dict[str, Floats] = field(default_factory=dict)
    """The first few of the `unused`, row for row with the samples. They are unscaled, with NaN in empty cells."""


def assemble(table: Table, options: ImportOptions) -> ImportedData:
    table = with_rate_from_column(table)
    roles = find_roles(table, _by_column_names(options, table.description) if table.description else options)
    _check_columns(roles)
    times = find_times(table, roles, options)
    units = [_unit(signal, table, roles) for signal in roles.signals]
    values = np.column_stack([_scaled(signal, unit) for signal, unit in zip(roles.signals, units, strict=True)])
    flags = np.column_stack([_flags(signal, table) for signal in roles.signals])
    samples, kept, skipped = _without_gaps(replace(Samples.of(times.seconds, values), flags=flags), table)
    try:
        samples, order, disorder = _in_order(samples, roles, table, options)
    except InputError as error:
        raise InputError("\n".join([str(error), *(each.labelled for each in (*times.warnings, *skipped))])) from None
    notes = (_choice(roles, units, times.source), *table.notes)
    unused = {c.name or str(c): c for c in _unused(roles) if c.no_signal in ("", "a switch")}
    usable = [(name, c.values) for name, c in unused.items() if not c.problem and len(c.values) == len(values)]
    data = ImportedData(
        samples,
        _channels(roles, units),
        notes,
        (*times.warnings, *skipped, *disorder, *_garbled(roles)),
        tuple(c.name or str(c) for c in _unused(roles) if not c.no_signal),
        times.rounding,
        unused_signals={name: each[kept][order] for name, each in usable[:_MOST_UNUSED_KEPT]},
    )
    return _described(data, table.description, roles) if table.description else data


def _by_column_names(options: ImportOptions, description: str) -> ImportOptions:
    """Our exports head their columns u, y and so on, whatever the run called its channels."""
    channels = parse_description(description).setup.channels
    columns = {own.name.casefold(): usual.name for own, usual in zip(channels, defaults_like(channels), strict=True)}

    def column(key: str | int) -> str | int:
        return columns.get(key.casefold(), key) if isinstance(key, str) else key

    return replace(
        options,
        input_column=[*map(column, options.input_columns)],
        output_columns=[*map(column, options.output_columns or ())],
        reference_column=options.reference_column and column(options.reference_column),
    )


def _check_columns(roles: Roles) -> None:
    outputs = len(roles.signals) - roles.inputs - roles.has_reference
    flags = ["--input-column"] * roles.inputs + ["--output-column"] * outputs + ["--reference-column"]
    for column, flag in ((roles.time, "--time-column"), *zip(roles.signals, flags, strict=False)):
        if column:
            column.checked(flag)
    first, *others = [column for column in (roles.time, *roles.signals, roles.counter) if column]
    for column in others:
        if len(column.checked()) != len(first.checked()):
            raise InputError(
                f"{first} has {len(first.values):,} values, but {column} has {len(column.values):,}. "
                "Save as many of each, or choose others with --time-column, --input-column and --output-column."
            )
    if len(first.values) > MAX_SAMPLES:
        raise InputError(f"there are {len(first.values):,} samples, and {MAX_SAMPLES:,} are allowed. Save a part.")


def _unit(signal: Column, table: Table, roles: Roles) -> str:
    stated = table.settings.signal_units
    if signal.kind == "stamp":
        raise InputError(
            f"{signal} holds dates or times of day. Choose another with --input-column or --output-column."
        )
    if not signal.unit[:-1].isascii() and signal.unit[-1] in "VA" and not without_prefix(signal.unit):
        raise InputError(f"{signal}: the unit {shown(signal.unit)} is garbled. Give the file's --encoding.")
    if signal.unit or not stated:
        return signal.unit
    if len(stated) == len(roles.candidates) and signal in roles.candidates:
        return stated[roles.candidates.index(signal)]
    if len(set(stated)) > 1 and any(map(is_scaled, stated)):
        raise InputError(
            f"the settings list the units {', '.join(stated)} for {len(roles.candidates)} signals. "
            "Put each unit in its column's heading, as in CH1 (mV)."
        )
    return stated[0] if len(set(stated)) == 1 else ""


def _scaled(signal: Column, unit: str) -> Floats:
    values = signal.values + float(signal.origin) if signal.origin else signal.values
    factor = (without_prefix(unit) or ("", 1.0))[1]
    return values if factor == 1 else values * factor


def _flags(signal: Column, table: Table) -> Flags:
    column = next((column for column in table.columns if column.name == f"flags_{signal.name}"), None)
    if column is None:
        return np.zeros(len(signal.values), np.uint8)
    flags = np.nan_to_num(column.checked())
    if len(flags) != len(signal.values) or not np.isin(flags, range((CLIPPED | MISSED) + 1)).all():
        raise InputError(f"{column} needs, for each sample, 0, 1 (clipped), 2 (missed) or 3. Correct or delete it.")
    return flags.astype(np.uint8)


def _without_gaps(samples: Samples, table: Table) -> tuple[Samples, Bools | slice, list[DaqWarning]]:
    """With the rows that are of use, and so kept. Where one output of several lacks a value, that reading is missed."""
    untimed = np.isnan(samples.times_s)
    lacking: Bools = np.isnan(samples.values) | untimed
    if not lacking.any():
        return samples, slice(None), []
    gaps = (lacking & (samples.flags & MISSED == 0)) | untimed
    dropped = gaps[:, 0] | gaps[:, 1:].all(axis=1)
    if dropped.all():
        raise InputError("no row has a time, an input and an output. Save the channels side by side, row for row.")
    # An empty row is no sample if rows carry their times; if they are counted, it stands for one.
    counted = gaps.any(axis=1)
    counted[[row for row in table.blank_rows if untimed[row, 0]]] = False
    times_s = np.where(untimed, samples.times_s[:, :1], samples.times_s)
    flags = samples.flags | np.where(gaps, MISSED, 0).astype(np.uint8)
    kept = Samples(times_s, np.where(lacking, 0.0, samples.values), flags)[~dropped]
    if not counted.any():
        return kept, ~dropped, []
    message = (
        f"Skipped empty, NaN or over-range cells in {counted.sum():,} of {len(samples):,} rows, "
        f"first at {table.place(int(counted.argmax()))}."
    )
    return kept, ~dropped, [DaqWarning("missed-samples", message)]


def _in_order(
    samples: Samples, roles: Roles, table: Table, options: ImportOptions
) -> tuple[Samples, Ints | slice, list[DaqWarning]]:
    order: Ints | slice = slice(None)
    times_s, warnings = samples.times_s[:, 0], []
    if (times_s[1:] < times_s[:-1]).any():
        time = roles.time
        if time and not options.time_column and not roles.time_is_marked and not trend(time.probe):
            message = f"The times were taken from {time}, which is not named as a time and is not in order."
            warnings.append(DaqWarning("time-column", message, "Give --time-column to confirm or correct that."))
        order = np.argsort(times_s, kind="stable")
        samples = Samples(samples.times_s[order], samples.values[order], samples.flags[order])
    if table.description or len(samples) < 2:
        return samples, order, warnings
    steps_s = np.diff(samples.times_s[:, 0])
    if repeats := int(np.count_nonzero(steps_s == 0)):
        message = f"{repeats:,} of {len(samples):,} rows repeat the time of another" + (
            f" in {roles.time}" if roles.time else ""
        )
        remedy = "Save the times with more digits, and one record to a file."
        if repeats > len(samples) / 2 and options.time_column is None:
            raise InputError(
                f"{message}. {remedy} Or give --sample-rate-hz if the rows are evenly spaced, or --time-column to "
                "use these times as they are."
            )
        warnings.append(DaqWarning("repeated-times", f"{message}.", remedy))
    if len(samples) >= 30 and (gap_s := steps_s.max()) > 0.95 * steps_s.sum():
        message = f"One gap of {gap_s:.6g} s takes up nearly all of the record."
        warnings.append(DaqWarning("time-jump", message, "Check the file for a mistyped time or a row of totals."))
    return samples, order, warnings


def _garbled(roles: Roles) -> list[DaqWarning]:
    """Cyrillic or Chinese, read as Windows-1252, comes out as a run of accented letters."""
    for column in filter(None, (roles.time, *roles.signals)):
        if not column.unit and re.search("[¡-ÿ]{3}|[†-›ƒ\ufffd].*[†-›ƒ\ufffd]", column.heading):
            message = f"The heading of {column} looks garbled, so a unit in it would be missed."
            return [DaqWarning("encoding", message, "Give --encoding, such as cp1251, gbk or shift-jis.")]
    return []


def _channels(roles: Roles, units: list[str]) -> tuple[Channel, ...]:
    """Named as in the file, where that tells them apart."""
    usual = default_channels(
        len(units) - roles.inputs - roles.has_reference, roles.inputs, reference=roles.has_reference
    )
    defaults = [channel.name for channel in usual]
    names = ["".join(filter(str.isprintable, signal.name)) for signal in roles.signals]
    if not all(names) or len(set(names)) < len(names) or [name.lower() for name in names] == defaults:
        names = defaults
    bases = ["".join(filter(str.isprintable, (without_prefix(unit) or (unit,))[0])) for unit in units]
    bases = [unit or "V" * names_a_voltage(signal.name) for unit, signal in zip(bases, roles.signals, strict=True)]
    return tuple(map(Channel, names, bases, (channel.role for channel in usual)))


def _unused(roles: Roles) -> list[Column]:
    return [c for c in roles.candidates if c not in (*roles.signals, *roles.own_times) and c.name != "n"]


def _choice(roles: Roles, units: list[str], time_source: str) -> str:
    told = []
    for signal, unit, own in zip(roles.signals, units, roles.own_times, strict=True):
        base = without_prefix(unit)
        scaling = f" ({unit} turned into {base[0]})" if base and base[1] != 1 else ""
        told.append(f"{signal}{scaling}{f' at the times in {own}' if own and own is not roles.time else ''}")
    unused = [f"{column} ({column.no_signal})" if column.no_signal else str(column) for column in _unused(roles)]
    rest = f" Not used: {', '.join(unused[:6])}{' and more' * (len(unused) > 6)}." if unused else ""
    end = len(told) - roles.has_reference
    groups = {"Input": told[: roles.inputs], "Output": told[roles.inputs : end], "Reference": told[end:]}
    chosen = " ".join(f"{role}{'s' * (len(each) > 1)}: {', '.join(each)}." for role, each in groups.items() if each)
    return f"Time: {time_source}. {chosen}{rest}"


def _described(data: ImportedData, text: str, roles: Roles) -> ImportedData:
    description = parse_description(text)
    setup = description.setup
    by_column = dict(zip((c.name for c in defaults_like(setup.channels)), setup.channels, strict=True))
    pairs = zip(roles.signals, data.channels, strict=True)
    channels = tuple(
        replace(by_column.get(signal.name.lower(), channel), role=channel.role) for signal, channel in pairs
    )
    input_measured = setup.input_measured or roles.signals[0].name.lower() != "u"
    return replace(
        data,
        channels=channels,
        warnings=(*data.warnings, *description.warnings),
        setup=replace(setup, channels=channels, input_measured=input_measured),
        complete=description.complete,
        nuisance=description.nuisance,
        configured_hz=description.configured_hz,
    )
