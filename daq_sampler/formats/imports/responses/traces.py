"""From the responses in a file to an `Estimate`: those that are chosen, on common rising lines."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.data.limits import MAX_INPUTS, MAX_OUTPUTS
from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.table import shown
from daq_sampler.response.estimate import Estimate

_USUAL_CHOICES = ("s21", "z")  # a network analyser's transmission, and a potentiostat's impedance
_FEWEST_IN_A_SWEEP = 3
_MOST_SIZE = 1e30
_FREQUENCIES_HZ = (1e-12, 1e15)


@dataclass(frozen=True, eq=False)
class Trace:
    """One response, in the order of the file. NaN is for what is missing."""

    output: Channel
    input: Channel
    frequencies_hz: Floats
    values: Complexes
    covariance: Floats | None = None
    degrees_of_freedom: Floats | None = None
    """A covariance that comes without them is taken as exact."""
    coherence: Floats | None = None
    aliases: tuple[str, ...] = ()
    """What else --output-column may call it."""
    notes: tuple[str, ...] = ()
    warnings: tuple[DaqWarning, ...] = ()

    def at(self, rows: Ints) -> "Trace":
        arrays = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


def estimate_of(traces: Sequence[Trace], options: ImportOptions) -> Estimate:
    traces = [sweep for trace in chosen(traces, options, of_sweeps=False) for sweep in _sweeps(_usable(trace))]
    traces = chosen(traces, options, of_sweeps=True)
    sinks, sources = (list({c.name: c for c in side}.values()) for side in zip(*map(_pair, traces), strict=True))
    for role, channels, most in (("output", sinks, MAX_OUTPUTS), ("input", sources, MAX_INPUTS)):
        if len(channels) > most:
            raise InputError(
                f"it holds responses of {len(channels):,} {role}s: {_listed(channels)}. "
                f"Choose up to {most} with --{role}-column."
            )
    lines_hz = np.unique(np.concatenate([trace.frequencies_hz for trace in traces]))
    shape = (len(sinks) * len(sources), len(lines_hz))
    response, covariance = np.full(shape, np.nan + 0j), np.full((*shape, 2, 2), np.nan)
    freedom, coherence = np.zeros(shape), np.full(shape, np.nan)
    rows = [_place(trace.output, sinks) * len(sources) + _place(trace.input, sources) for trace in traces]
    notes = [note for trace in traces for note in trace.notes]
    for row, trace in zip(rows, traces, strict=True):
        if rows.count(row) > 1:
            raise InputError(f"it holds several responses of {_listed(_pair(trace))}. Save each in a file of its own.")
        places = np.searchsorted(lines_hz, trace.frequencies_hz)
        counts, sums = np.bincount(places, minlength=len(lines_hz)), np.zeros(len(lines_hz), np.complex128)
        np.add.at(sums, places, trace.values)
        response[row, places] = sums[places] / counts[places]
        notes += ["Rows with the same frequency are averaged."] * bool(counts.max() > 1)
        if trace.covariance is not None:
            is_known = is_covariance(trace.covariance)
            covariance[row, places[is_known]] = trace.covariance[is_known]
            stated = np.inf if trace.degrees_of_freedom is None else trace.degrees_of_freedom[is_known]
            freedom[row, places[is_known]] = np.where(stated > 0, stated, np.inf)
        if trace.coherence is not None:
            coherence[row, places] = trace.coherence
    if len(sources) > 1:
        sources = [replace(each, role="input") for each in sources]
    return Estimate(
        frequencies_hz=lines_hz,
        response=response,
        covariance=covariance,
        degrees_of_freedom=freedom,
        coherence=coherence if np.isfinite(coherence).any() else None,
        channels=(*sources, *sinks),
        inputs=len(sources),
        samples=0,
        origin="imported",
        complete=True,
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys(warning for trace in traces for warning in trace.warnings)),
    )


def chosen(traces: Sequence[Trace], options: ImportOptions, *, of_sweeps: bool) -> list[Trace]:
    """A name such as 'Z sweep 2' chooses Z first, and then that sweep."""
    if not traces:
        raise InputError("it holds no response. Check that this is the right file.")
    if options.input_columns:
        traces = _named(traces, options.input_columns, "input")
    if keys := options.output_columns:
        return _named(traces, [k if of_sweeps else str(k).rsplit(" sweep ", 1)[0] for k in keys], "output")
    usual = [trace for name in _USUAL_CHOICES for trace in traces if trace.output.name.casefold() == name][:1]
    if of_sweeps or not usual or len(traces) == 1 or not usual[0].aliases:
        return list(traces)
    others = _listed([trace.output for trace in traces if trace is not usual[0]])
    return [replace(usual[0], notes=(*usual[0].notes, f"Also there, for --output-column: {others}."))]


def _named(traces: Sequence[Trace], keys: Sequence[str | int], role: str) -> list[Trace]:
    def names(trace: Trace) -> list[str]:
        own = (trace.output.name, *trace.aliases) if role == "output" else (trace.input.name,)
        return [name.casefold() for name in own]

    found: list[Trace] = []
    for key in keys:
        if not (matches := [trace for trace in traces if str(key).strip().casefold() in names(trace)]):
            listed = _listed([getattr(trace, role) for trace in traces])
            raise InputError(f"--{role}-column: there is no {role} {shown(str(key))}. It has {listed}.")
        found += [trace for trace in matches if trace not in found]
    return found


def _usable(trace: Trace) -> Trace:
    with np.errstate(over="ignore", invalid="ignore"):
        is_whole = np.isfinite(trace.frequencies_hz) & (np.abs(trace.values) < _MOST_SIZE)
    if not is_whole.any():
        raise InputError(f"no row has a frequency and a value of {shown(trace.output.name)}. Export it again.")
    trace, (low_hz, high_hz) = trace.at(np.flatnonzero(is_whole)), _FREQUENCIES_HZ
    f_hz = trace.frequencies_hz
    if len(outside := f_hz[(f_hz != 0) & ((f_hz < low_hz) | (f_hz > high_hz))]):
        raise InputError(f"the frequency {outside[0]:g} Hz is not from {low_hz:g} to {high_hz:g} Hz. Delete such rows.")
    if not f_hz.any():
        raise InputError("it has no line above 0 Hz. Check that this is the right file.")
    return trace


def _sweeps(trace: Trace) -> list[Trace]:
    """Sweeps that follow each other over one band may be of different things, so each is a response of its own."""
    f_hz = trace.frequencies_hz
    steps = np.sign(np.diff(f_hz))
    ends = [0, *(np.flatnonzero(steps == -np.sign(steps.sum() + 0.5)) + 1).tolist(), len(f_hz)]
    sweeps = [np.arange(first, end) for first, end in pairwise(ends)]
    if len(sweeps) == 1 or min(map(len, sweeps[:-1])) < _FEWEST_IN_A_SWEEP:
        return [trace]
    shares = [np.mean((f_hz[b] >= f_hz[a].min()) & (f_hz[b] <= f_hz[a].max())) for a, b in pairwise(sweeps)]
    if min(shares) <= 0.5 or len(sweeps[1]) < _FEWEST_IN_A_SWEEP:
        return [trace]
    name, note = trace.output.name, f"It holds {len(sweeps)} sweeps, and each is an output for --output-column."
    trace = replace(trace, aliases=(name, *trace.aliases), notes=(*trace.notes, note))
    return [
        replace(trace.at(rows), output=replace(trace.output, name=f"{name} sweep {number}"))
        for number, rows in enumerate(sweeps, 1)
    ]


def is_covariance(matrices: Floats) -> np.ndarray:
    """A spreadsheet may have rounded them, so a correlation may be a little over 1."""
    (a, b), (_, d) = np.where(np.abs(matrices) < _MOST_SIZE**2, matrices, np.nan).transpose(1, 2, 0)
    return np.asarray((a >= 0) & (d >= 0) & (b**2 <= 1.01 * a * d))


def _pair(trace: Trace) -> tuple[Channel, Channel]:
    return trace.output, trace.input


def _place(channel: Channel, channels: list[Channel]) -> int:
    return [each.name for each in channels].index(channel.name)


def _listed(channels: Sequence[Channel]) -> str:
    names = list(dict.fromkeys(shown(channel.name) for channel in channels))
    return ", ".join(names[:8]) + " and more" * (len(names) > 8)
