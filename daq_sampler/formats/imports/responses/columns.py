"""Deciding whether a table holds lines, and which of its columns make a response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.formats.imports import names
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.meanings import FREQUENCY, Meaning, Part, meaning_of, ratio_units
from daq_sampler.formats.imports.responses.traces import Trace, estimate_of
from daq_sampler.formats.imports.table import Column, Table, shown
from daq_sampler.formats.imports.units import seconds_per
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.planar import multiplied

NO_PHASE = "no-phase"
"""The code of the warning on a table of magnitudes alone, which can serve only as a calibration."""

_NEPERS_PER_DB = np.log(10) / 20
_MOST_RADIANS = 20.0  # three turns
_CLEAR_RANGE = 2.0  # a magnitude that changes by this factor comes with tens of degrees
_HEAD_THEM = "Head the columns as in: Frequency (Hz), Gain (dB), Phase (deg); or f_hz, re, im."


@dataclass(frozen=True, eq=False)
class _Field:
    column: Column
    meaning: Meaning

    @property
    def values(self) -> Floats:
        return (self.column.checked() + float(self.column.origin)) * self.meaning.factor


_Pair = tuple[_Field, _Field | None]
"""A real and an imaginary part, or a magnitude and a phase."""


def could_head_lines(headings: Sequence[tuple[str, str]]) -> bool:
    """From each column's heading and unit alone, before any row is read."""
    meanings = [meaning_of(*each) for each in headings]
    parts = {meaning.part for meaning in meanings}
    has_times = any(_is_time(*each) for each in headings)
    return "frequency" in parts and len(meanings) > 1 and (_has_both(parts) or not has_times)


def lines_in(table: Table, options: ImportOptions) -> Estimate | None:
    """None if it is a record over time, which may have a frequency and an angle among its signals."""
    columns = [column for column in table.columns if column.kind == "number" and not column.is_empty]
    fields = [_Field(column, meaning_of(column.label or column.heading, column.unit)) for column in columns]
    axes = [each for each in fields if each.meaning.part == "frequency" and not each.column.is_constant]
    axes = [each for each in axes if FREQUENCY.search(each.meaning.name)] or axes
    if options.gives_times or not axes or not _holds_lines(axes[0], fields):
        return None
    axes = [each for each in axes if each.meaning.key == axes[0].meaning.key]
    if not (pairs := _pairs([each for each in fields if not each.meaning.is_spread], axes[0])):
        raise InputError(f"{axes[0].column} holds frequencies, but no columns are headed as a response. {_HEAD_THEM}")
    source = _input(pairs, fields, options)
    traces: list[Trace] = []
    for pair in (pair for pair in pairs if pair is not source and (pair[1] or not any(each[1] for each in pairs))):
        axis = next((each for each in axes[::-1] if each.column.number < pair[0].column.number), axes[0])
        trace = _trace(table, axis, pair, source, fields)
        if not any(np.allclose(trace.values, each.values, 1e-9, 0, equal_nan=True) for each in traces):
            is_taken = any(each.output.name == trace.output.name for each in traces)
            name = f"{trace.output.name} {len(traces) + 1}" if is_taken else trace.output.name
            traces.append(replace(trace, output=replace(trace.output, name=name)))
    result = estimate_of(traces, replace(options, input_column=None))
    return replace(result, notes=(*result.notes, *table.notes))


def check_not_bare_lines(table: Table, options: ImportOptions) -> None:
    """With no headings, a logarithmic sweep would pass for a record at uneven times."""
    first = table.columns[0]
    if options.gives_times or options.time_unit or first.problem or first.kind != "number" or len(first.values) < 8:
        return
    values = first.probe + float(first.origin)
    if any(_is_time(column.heading, column.unit) for column in table.columns) or not values.min() > 0:
        return
    steps = np.diff(np.log(values))
    if abs(steps.sum()) > np.log(10) and np.mean(np.abs(steps - np.median(steps)) < abs(np.median(steps)) / 4) > 0.8:
        raise InputError(
            f"{first} is spaced as the frequencies of a sweep, but no headings say what the columns are. "
            f"{_HEAD_THEM} If these are times, give --time-column {first.number}."
        )


def _is_time(heading: str, unit: str) -> bool:
    return names.names_time(heading) or bool(seconds_per(unit) and unit != "S")


def _has_both(parts: set[Part]) -> bool:
    return parts >= {"real", "imaginary"} or parts >= {"magnitude", "phase"}


def _holds_lines(axis: _Field, fields: list[_Field]) -> bool:
    parts, steps = {each.meaning.part for each in fields}, np.diff(axis.column.values[axis.column.values != 0])
    is_swept = max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.7 * len(steps)
    is_named = bool(FREQUENCY.search(axis.meaning.name)) or "hz" in f"{axis.column.heading}{axis.column.unit}".lower()
    if any(_is_time(each.column.name, each.column.unit) for each in fields if each.meaning.part != "frequency"):
        has_signals = {"u", "y"} <= {each.column.name.lower() for each in fields}
        return _has_both(parts) and is_named and is_swept and not has_signals
    return _has_both(parts) or (is_swept and (is_named or bool(parts & {"magnitude", "phase"})))


def _pairs(fields: list[_Field], axis: _Field) -> list[_Pair]:
    """Parts with one name belong together, and so do those that are the only ones of their kind left."""
    pairs: list[_Pair] = []
    for key in dict.fromkeys(each.meaning.key for each in fields):
        own = [each for each in fields if each.meaning.key == key]
        reals, imaginaries, phases = (_of(own, part) for part in ("real", "imaginary", "phase"))
        found: list[_Pair] = list(zip(reals, imaginaries, strict=False))
        if len(phases) > 1 and len(phases) == len(sizes := _of(own, "magnitude")):
            found = found or list(zip(sizes, phases, strict=True))
        elif phases and (key or len(_of(fields, "phase")) > 1) and (sizes := _likeliest(_of(own, "magnitude"))):
            found = found or [(sizes[0], phases[0])]
        pairs += found
    paired = {pair[0].meaning.key for pair in pairs}
    left = [each for each in fields if each.meaning.key not in paired and each is not axis]
    reals, imaginaries, phases = (_of(left, part) for part in ("real", "imaginary", "phase"))
    if len(reals) == len(imaginaries) == 1:
        pairs.append((reals[0], imaginaries[0]))
    unnamed = [each for each in _of(fields, "other") if not (each.column.is_constant or _is_bookkeeping(each))]
    sizes = _likeliest(_of(left, "magnitude")) or ([] if pairs else unnamed)
    sizes = [each for each in sizes if names.names_output(each.meaning.name)] or sizes
    sizes = [each for each in sizes if phases and each.meaning.key == phases[0].meaning.key] or sizes
    if len(sizes) == 1 and (len(phases) == 1 or not (pairs or phases or reals or imaginaries)):
        is_lone = not phases and len(unnamed) > (sizes[0] in unnamed)  # a phase may be there under another name
        pairs += [] if is_lone and sizes[0] in unnamed else [(sizes[0], next(iter(phases), None))]
    return pairs


def _of(fields: list[_Field], part: Part) -> list[_Field]:
    return [each for each in fields if each.meaning.part == part]


def _is_bookkeeping(field: _Field) -> bool:
    return names.names_index(field.column.name) and field.column.is_whole


def _likeliest(sizes: list[_Field]) -> list[_Field]:
    """Beside a gain, an amplitude is the generator's."""

    def rank(size: _Field) -> tuple[bool, bool]:
        return size.meaning.unit == "dB" or "ampl" not in size.column.heading.lower(), not size.column.is_constant

    best = [size for size in sizes if rank(size) == max(map(rank, sizes))]
    in_decibels = [size for size in best if size.meaning.unit == "dB"]
    return in_decibels if len({size.meaning.key for size in best}) == 1 and in_decibels else best


def _input(pairs: list[_Pair], fields: list[_Field], options: ImportOptions) -> _Pair | None:
    """What the others are divided by: the one that is stated, or an input's level beside an output's."""
    alone = [each for each in fields if each.meaning.part in ("magnitude", "other") and not each.meaning.is_spread]
    every = [*pairs, *((each, None) for each in alone if not any(each.meaning.key == p[0].meaning.key for p in pairs))]
    if len(keys := options.input_columns) > 1:
        raise InputError("--input-column: the responses in a table have one input. Give one.")
    if keys:
        found = [pair for pair in every if str(keys[0]).casefold() in map(str.casefold, _aliases(pair))]
        if not found or pairs == found[:1]:
            raise InputError(f"--input-column: {shown(str(keys[0]))} is no column to divide the response by.")
        return found[0]
    inputs = [pair for pair in every if _is_level(pair[0]) and names.names_input(pair[0].meaning.name)]
    outputs = [pair for pair in pairs if _is_level(pair[0]) and names.names_output(pair[0].meaning.name)]
    return inputs[0] if len(inputs) == 1 and outputs and inputs[0] not in outputs else None


def _is_level(field: _Field) -> bool:
    return "/" not in field.meaning.name + field.meaning.unit and "gain" not in field.column.heading.lower()


def _aliases(pair: _Pair) -> tuple[str, ...]:
    columns = [each.column for each in pair if each]
    return pair[0].meaning.name, *(text for each in columns for text in (each.heading, each.name, str(each.number)))


def _trace(table: Table, axis: _Field, pair: _Pair, source: _Pair | None, fields: list[_Field]) -> Trace:
    first, own = pair[0], [each for each in fields if each.meaning.key in ("", pair[0].meaning.key)]
    values, told, warnings = _values(pair)
    (above, below), name = ratio_units(first.meaning.unit), first.meaning.name
    covariance = None if source else _covariance(pair, values, own)
    _check_signs(pair, values, [each for each in own if each.meaning.key == first.meaning.key])
    if source:
        divisor, over, _ = _values(source)
        with np.errstate(all="ignore"):
            values, told = values / divisor, f"{told}, over {over}"
        above, below = (each[0].meaning.unit.replace("dB", "") for each in (pair, source))
    if not pair[1]:
        message = f"There is {first.column} but no phase."
        warnings.append(DaqWarning(NO_PHASE, message, "Only magnitudes are calibrated."))
    f_hz = np.where(axis.values == 0, np.nan, axis.values)
    if (gaps := (np.isnan(values) | np.isnan(f_hz)) & (axis.values != 0)).any():
        gaps[list(table.blank_rows)] = False
    if gaps.any():
        message = (
            f"Skipped {gaps.sum():,} of {len(gaps):,} rows that lack a value, first {table.place(int(gaps.argmax()))}."
        )
        warnings.append(DaqWarning("missed-samples", message))
    notes = [f"Frequency: {axis.column}{'' if axis.meaning.unit else ', taken to be in Hz'}. Response: {told}."]
    notes += ["What it has at 0 Hz is left out."] * bool((axis.values == 0).any())
    coherence = next((each.values for each in _of(own, "coherence")), None)
    sink, driven = Channel(name or "y", above), Channel((source and source[0].meaning.name) or "u", below)
    if ratio := [side.strip() for side in name.split("/")] * (name.count("/") == 1 and not source):
        sink, driven = Channel(ratio[0] or "y", above), Channel(ratio[1] or "u", below)
    return Trace(sink, driven, f_hz, values, covariance, None, coherence, _aliases(pair), (*notes,), (*warnings,))


@np.errstate(all="ignore")
def _values(pair: _Pair) -> tuple[Complexes, str, list[DaqWarning]]:
    """With how they were read."""
    first, second = pair
    if second and first.meaning.part == "real":
        turned = ", with its sign turned" * (second.meaning.factor < 0)
        return first.values + 1j * second.values, f"{first.column} and {second.column}{turned}", []
    sizes, told, warnings = first.values, str(first.column), []
    if _is_in_decibels(first):
        sizes, told = np.exp(_NEPERS_PER_DB * sizes), told + ", taken to be in dB" * (not first.meaning.unit)
    elif "deviation" in first.column.heading.lower() and first.meaning.unit == "%":
        sizes = 1 + sizes
    elif (sizes < 0).any():
        raise InputError(f"{first.column} has negative values, which no magnitude has. {_HEAD_THEM}")
    elif not first.meaning.unit and {"gain", "level"} & set(names.words(first.column.heading)):
        message = f"The gain in {first.column} has no unit. It was taken to be a ratio, and not in dB."
        warnings.append(DaqWarning("response-unit", message, "Add (dB) or (V/V) to its heading."))
    if second is None:
        return sizes + 0j, told, warnings
    factor = _radians_per_count(second, sizes)
    unit = "" if second.meaning.unit == "rad" else f", taken to be in {'radians' if factor == 1 else 'degrees'}"
    return sizes * np.exp(1j * factor * second.values), f"{told} and {second.column}{unit}", warnings


def _is_in_decibels(size: _Field) -> bool:
    if size.meaning.unit:
        return size.meaning.unit == "dB"
    return bool((size.values < 0).any()) or "spl" in names.words(size.column.heading)


def _radians_per_count(phase: _Field, sizes: Floats) -> float:
    if phase.meaning.unit == "rad":
        return 1.0
    largest, known = np.nanmax(np.abs(phase.values)), sizes[np.isfinite(sizes)]
    if not phase.meaning.unit and (largest > _MOST_RADIANS or largest == 0):
        return np.pi / 180
    if not phase.meaning.unit and known.max(initial=0) > _CLEAR_RANGE * known.min(initial=np.inf):
        return 1.0
    raise InputError(f"{phase.column} could be in degrees or in radians. Add (deg) or (rad) to its heading.")


def _check_signs(pair: _Pair, values: Complexes, own: list[_Field]) -> None:
    """Some programs turn the sign of the imaginary part, or of the phase, and do not say so."""
    phases = [each for each in _of(own, "phase") if each.meaning.unit == "rad" and not each.meaning.is_spread]
    if pair[1] and pair[0].meaning.part == "real" and phases and not phases[0].column.problem:
        sines = np.sin(phases[0].values) * np.sin(np.angle(values))
        if np.nansum(sines) < -0.9 * np.nansum(np.abs(sines)):
            raise InputError(
                f"{pair[1].column} and {phases[0].column} have opposite signs. Put a minus before the heading of "
                "the one that is turned."
            )


@np.errstate(all="ignore")
def _covariance(pair: _Pair, values: Complexes, own: list[_Field]) -> Floats | None:
    """From a standard deviation of each part, or one of the whole response."""
    first, second = pair
    spreads = {each.meaning.part: each for each in own if each.meaning.is_spread}
    along, across = (spreads.get(each.meaning.part) if each else None for each in pair)
    if along and across and second and first.meaning.part == "real":
        deviations, turns = [_in_unit_of(along, first), _in_unit_of(across, second)], np.ones_like(values)
    elif along and across and second and (across.meaning.unit or second.meaning.unit) == "rad":
        unit = along.meaning.unit or ("dB" if _is_in_decibels(first) else "")
        per_count = {"dB": _NEPERS_PER_DB, "%": 1.0}.get(unit) or 1 / np.abs(values)
        deviations, turns = [_in_unit_of(along, first) * per_count, _in_unit_of(across, second)], values
    elif (whole := spreads.get("other")) and not whole.meaning.unit and not _is_in_decibels(first):
        deviations, turns = [_in_unit_of(whole, first) / np.sqrt(2)] * 2, np.ones_like(values)
    else:
        return None
    return multiplied(np.square(deviations).T[:, :, None] * np.eye(2), turns)


def _in_unit_of(spread: _Field, part: _Field) -> Floats:
    return spread.values * (1.0 if spread.meaning.unit else part.meaning.factor)
