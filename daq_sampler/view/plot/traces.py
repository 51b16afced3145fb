"""What a figure draws of each source, and in which of its cells."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.formats.imports import ImportOptions, read_models
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.analysis.models import ModelOptions, fit_estimate
from daq_sampler.jobs.rig.measure import MeasureResult
from daq_sampler.jobs.rig.run import RunResult
from daq_sampler.jobs.sources.finished import is_lines
from daq_sampler.jobs.sources.options import ReadOptions, is_arrays
from daq_sampler.modelling.transfer_function import Model, model_of
from daq_sampler.phrases import quantity
from daq_sampler.response.estimate import Estimate, has_unknown_delay
from daq_sampler.runfile.reader import Run


@dataclass(frozen=True, eq=False)
class Trace:
    label: str
    estimate: Estimate | None
    models: tuple[Model, ...] = ()

    @property
    def warnings(self) -> list[DaqWarning]:
        return [*dict.fromkeys(w for each in filter(None, (self.estimate, *self.models)) for w in each.warnings)]

    @property
    def outputs(self) -> list[str]:
        if self.estimate:
            return [channel.name for channel in self.estimate.channels[self.estimate.inputs :]]
        return [*dict.fromkeys(model.output for model in self.models)]

    @property
    def inputs(self) -> list[str]:
        if self.estimate:
            return [channel.name for channel in self.estimate.channels[: self.estimate.inputs]]
        return [*dict.fromkeys(model.input or "" for model in self.models)]


@dataclass(frozen=True, eq=False)
class Entry:
    """One response of a trace."""

    trace: Trace
    row: int
    model: Model | None


@dataclass(frozen=True, eq=False)
class Cell:
    title: str
    entries: list[Entry]


def traces_of(sources: Sequence[Any], options: ReadOptions, labels: Sequence[str] | None, *, fit: bool) -> list[Trace]:
    sources = [*_flattened(sources)]
    if not sources:
        raise InputError("sources: there is nothing to draw. Give a file, an Estimate or a Model.")
    labels = [labels] if isinstance(labels, str) else labels
    if labels and len(labels) != len(sources):
        raise InputError(f"--label: there are {len(labels)} labels for {len(sources)} curves. Give one for each.")
    traces = [_trace(source, options) for source in sources]
    for k, trace in enumerate(traces):
        if trace.estimate and not np.isfinite(trace.estimate.response[:, trace.estimate.frequencies_hz > 0]).any():
            raise InputError(f"{trace.label} has no response to draw. {' '.join(map(str, trace.estimate.warnings))}")
        if fit and trace.estimate and not trace.models:
            traces[k] = replace(trace, models=fit_estimate(trace.estimate, ModelOptions()))
    return [replace(trace, label=label) for trace, label in zip(traces, labels or _labels(traces), strict=True)]


def _flattened(sources: Sequence[Any]) -> Iterator[Any]:
    """Models that one fit returned stay together."""
    for source in sources:
        is_one_fit = isinstance(source, tuple) and source and all(isinstance(each, Model) for each in source)
        if isinstance(source, list | tuple) and not (is_one_fit or is_arrays(source) or is_lines(source)):
            yield from _flattened(source)
        else:
            yield source


def _trace(source: Any, options: ReadOptions) -> Trace:
    """Labelled with its path, if it has one."""
    if isinstance(source, Estimate):
        return Trace("estimate", Analysis(source, replace(options, imports=ImportOptions())).estimate)
    if isinstance(source, Model) or (isinstance(source, tuple) and isinstance(source[0], Model)):
        return Trace("model", None, source if isinstance(source, tuple) else (source,))
    if isinstance(source, RunResult | MeasureResult) and options.is_default:
        return Trace(str(source.path), source.estimate, source.models if isinstance(source, MeasureResult) else ())
    path = source.path if isinstance(source, Run) else Path(source) if isinstance(source, str | os.PathLike) else None
    has_lines, models = read_models(path) if path else (True, ())
    if not has_lines:
        return Trace(str(path), None, models)
    analysis = Analysis([source], options)
    return Trace(
        str(path or "data"), analysis.estimate, analysis.own_models if analysis.calibration or not models else models
    )


def _labels(traces: Sequence[Trace]) -> list[str]:
    """The shortest names that tell them apart."""
    whole = [trace.label for trace in traces]
    numbered = [
        f"{name} {whole[: k + 1].count(name)}" if whole.count(name) > 1 else name for k, name in enumerate(whole)
    ]
    choices = ([Path(name).stem for name in whole], [Path(name).name for name in whole], numbered)
    names = next(names for names in choices if len(set(names)) == len(names) or names is numbered)
    return [with_marks(name, trace.estimate, trace.warnings) for name, trace in zip(names, traces, strict=True)]


def with_marks(name: str, estimate: Estimate | None, warnings: Sequence[DaqWarning]) -> str:
    """With its level if it has one. What is not from a real rig, or not to be trusted, says so."""
    if estimate and estimate._level:
        rms, unit = estimate._level
        name += f" at {quantity(float(f'{rms:.3g}'), unit=unit)} rms"
    marks: list[str] = [each for each in ("simulated", "emulated") if estimate and estimate.origin == each]
    marks += ["calibrated"] * bool(estimate and estimate.calibration)
    marks += ["no phase"] * bool(estimate and has_unknown_delay(estimate))
    marks += ["unreliable"] * any(warning.code == "unreliable" for warning in warnings)
    return f"{name} ({', '.join(marks)})" if marks else name


def cells_of(traces: Sequence[Trace]) -> list[list[Cell]]:
    """A row for each output and a column for each input. Channels go by their names, or failing that their places."""
    outputs, inputs = (max(names, key=len) for names in zip(*((t.outputs, t.inputs) for t in traces), strict=True))
    is_single = len(outputs) == len(inputs) == 1
    cells = [[Cell("" if is_single else f"{sink} / {source}".strip(" /"), []) for source in inputs] for sink in outputs]
    for trace in traces:
        rows, columns = _places(trace.outputs, outputs), _places(trace.inputs, inputs)
        for number, (row, column) in enumerate(np.ndindex(len(rows), len(columns))):
            model = model_of(trace.models, trace.outputs[row], trace.inputs[column])
            cells[rows[row]][columns[column]].entries.append(Entry(trace, number, model))
    return cells


def _places(names: list[str], among: list[str]) -> list[int]:
    return [*map(among.index, names)] if set(names) <= set(among) else [*range(len(names))]
