"""The report's contents."""

import base64
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import jinja2
import numpy as np
import tomli_w

from daq_sampler.data.limits import MAX_OUTPUTS
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.estimation.result import Estimate
from daq_sampler.jobs.loop import analyse_loop
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.runfile.reader import Measurement, Run
from daq_sampler.version import __version__
from daq_sampler.view.charts.chart import Chart
from daq_sampler.view.charts.loop import loop_charts
from daq_sampler.view.charts.response import ResponseCharts
from daq_sampler.view.charts.sampling import schedule_chart
from daq_sampler.view.charts.signals import signal_charts
from daq_sampler.view.content.outline import Prediction
from daq_sampler.view.content.responses import Responses
from daq_sampler.view.content.scene import Experiment, Findings, History, Status
from daq_sampler.view.content.table import Row, headings, ratio_name, rows
from daq_sampler.view.report.figures import Picture, picture

_MOST_EMBEDDED_INSTANTS = 200_000
_WIDE, _NARROW, _HEIGHT = 560, 420, 250


@dataclass(frozen=True)
class OutputSection:
    name: str
    pictures: list[Picture]
    headings: Row
    rows: list[Row]
    model: Model | None


@dataclass(frozen=True)
class LoopSection:
    name: str
    margins: str
    pictures: list[Picture]
    warnings: tuple[DaqWarning, ...]


def render(run: Run, estimate: Estimate, models: tuple[Model, ...]) -> str:
    """The page, with any fitted `models`."""
    experiment = Experiment.of(run)
    if not isinstance(run, Measurement):  # one round of a measurement is shown as the run that it is
        experiment = replace(experiment, goal=None, is_round=False)
    responses = Responses(experiment, replace(Findings.final(run, estimate), models=models), experiment.true_curves)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"data_url": _data_url, "utc": _utc}
    config = tomli_w.dumps(run.config.to_dict())
    schedule = "" if experiment.goal else _schedule_file(run)
    return templates.get_template("report.html").render(
        run=run,
        name=run.path.name,
        experiment=experiment,
        estimate=estimate,
        status=Status.final(run, estimate),
        outputs=_output_sections(run, responses),
        grids=_grids(responses) if estimate.inputs > 1 else {},
        loops=_loop_sections(run, estimate),
        schedule_picture=picture(schedule_chart(experiment.outline, run.rounds[-1].count), _WIDE + _NARROW, 140),
        config=config,
        schedule=schedule,
        results=json.dumps(estimate.to_json()),
        command=_command(run, "schedule.json" if schedule else run.path.name),
        tones=_tones(run),
        rounds=run.rounds if isinstance(run, Measurement) else (),
        version=__version__,
    )


def _output_sections(run: Run, responses: Responses) -> list[OutputSection]:
    experiment, estimate = responses.experiment, responses.findings.response
    history, prediction = (
        History.replayed(run, experiment.outline),
        Prediction.of(experiment.outline, experiment.tones_hz),
    )
    sections = []
    for row in range(len(estimate.response)):
        response, uncertainty = responses.charts(row), responses.uncertainty(row, history, prediction)
        if estimate.inputs > 1:  # the grids have the magnitude and the phase
            charts = [uncertainty, response.nyquist()]
        else:
            signals = signal_charts(responses.findings, experiment, row + 1)
            charts = [response.magnitude(), response.nyquist(), response.phase(), uncertainty, *signals]
        table = headings(estimate, row), rows(estimate, row)
        sections.append(OutputSection(ratio_name(estimate, row), _in_two_columns(charts), *table, responses.model(row)))
    return sections


def _in_two_columns(charts: Sequence[Chart]) -> list[Picture]:
    return [picture(chart, _NARROW if k % 2 else _WIDE, _HEIGHT) for k, chart in enumerate(charts)]


def _grids(responses: Responses) -> dict[str, list[Picture]]:
    width = max((_WIDE + _NARROW) // responses.findings.response.inputs, 300)
    return {
        name: [picture(chart, width, _HEIGHT) for charts in responses.grid(chart_of, MAX_OUTPUTS) for chart in charts]
        for name, chart_of in (("Magnitudes", ResponseCharts.magnitude), ("Phases", ResponseCharts.phase))
    }


def _loop_sections(run: Run, estimate: Estimate) -> list[LoopSection]:
    """For a run that is known to be under feedback, one for each input that it drove."""
    config, sections = run.config, []
    is_simulated_loop = run.setup.origin != "hardware" and config.plant and config.plant.controller
    if not (config.loop or is_simulated_loop or (run.goal and run.goal.margins)):
        return []
    for name in dict.fromkeys(each.setup.channels[0].name for each in run.rounds):
        try:
            loop = analyse_loop(run, input=name)
        except InputError as error:
            sections.append(LoopSection(name, str(error), [], ()))
        else:
            own = tuple(warning for warning in loop.warnings if warning not in estimate.warnings)
            sections.append(LoopSection(name, str(loop), _in_two_columns(loop_charts(loop)), own))
    return sections


def _schedule_file(run: Run) -> str:
    if len(run.schedule) > _MOST_EMBEDDED_INSTANTS:
        return ""
    return json.dumps(run.schedule.header() | {"ticks": run.schedule.ticks.tolist()}, separators=(",", ":"))


def _command(run: Run, schedule_name: str) -> str:
    flag = {"simulated": " --dry-run", "emulated": " --emulate"}.get(run.setup.origin, "")
    quoted = schedule_name if re.fullmatch(r"[\w.-]+", schedule_name) else f'"{schedule_name}"'
    command = (
        "measure config.toml" if isinstance(run, Measurement) and run.goal else f"run config.toml --schedule {quoted}"
    )
    return f"daq-sampler {command}" + ("" if run.config.driver.kind == "simulator" else flag)


def _tones(run: Run) -> list[tuple[float, ...]]:
    played = run.setup.waveform
    if played is None:
        return []
    return list(zip(played.frequencies_hz, played.amplitudes_v, np.degrees(played.phases_rad).tolist(), strict=True))


def _data_url(content: Any, media_type: str) -> str:
    data = content if isinstance(content, bytes) else str(content).encode()
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"


def _utc(iso_time: str) -> str:
    return datetime.fromisoformat(iso_time).astimezone(UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
