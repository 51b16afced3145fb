"""The report's contents."""

import base64
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import jinja2
import numpy as np
import tomli_w

from daq_sampler.estimation.result import Estimate
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.runfile.reader import Measurement, Run
from daq_sampler.version import __version__
from daq_sampler.view.charts.response import Curve, ResponseCharts
from daq_sampler.view.charts.sampling import line_uncertainty_chart, schedule_chart, uncertainty_chart
from daq_sampler.view.charts.signals import signal_charts
from daq_sampler.view.content.outline import Prediction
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


def render(run: Run, estimate: Estimate, models: Mapping[int, Model]) -> str:
    """The page, with a fitted model for those outputs that have one in `models`."""
    experiment = Experiment.of(run)
    if not isinstance(run, Measurement):  # one round of a measurement is shown as the run that it is
        experiment = replace(experiment, goal=None)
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
        outputs=_output_sections(run, experiment, estimate, models),
        schedule_picture=picture(schedule_chart(experiment.outline, run.rounds[-1].count), _WIDE + _NARROW, 140),
        config=config,
        schedule=schedule,
        results=json.dumps(estimate.to_json()),
        command=_command(run, "schedule.json" if schedule else run.path.name),
        tones=_tones(run),
        rounds=run.rounds if isinstance(run, Measurement) else (),
        version=__version__,
    )


def _output_sections(
    run: Run, experiment: Experiment, estimate: Estimate, models: Mapping[int, Model]
) -> list[OutputSection]:
    findings, history = Findings.final(run, estimate), History.replayed(run, experiment.outline)
    tones_hz, target = experiment.planned_hz, run.config.estimation.stop_at_uncertainty
    prediction = Prediction.of(experiment.outline, experiment.tones_hz)
    sections = []
    for output in range(len(estimate.response)):
        curves = experiment.true_curves(output)
        if model := models.get(output):
            curves += (Curve.traced("model", model.response, tones_hz),)
        response = ResponseCharts(estimate, output, tones_hz, curves, is_measurement=experiment.goal is not None)
        charts = [
            response.magnitude(),
            response.nyquist(),
            response.phase(),
            line_uncertainty_chart(estimate, output, experiment.goal)
            if experiment.goal
            else uncertainty_chart(estimate, output, history, prediction, target),
            *signal_charts(findings, experiment, output + 1),
        ]
        pictures = [picture(chart, _NARROW if k % 2 else _WIDE, _HEIGHT) for k, chart in enumerate(charts)]
        table = headings(estimate, output), rows(estimate, output)
        sections.append(OutputSection(ratio_name(estimate, output), pictures, *table, model))
    return sections


def _schedule_file(run: Run) -> str:
    if len(run.schedule) > _MOST_EMBEDDED_INSTANTS:
        return ""
    return json.dumps(run.schedule.header() | {"ticks": run.schedule.ticks.tolist()}, separators=(",", ":"))


def _command(run: Run, schedule_name: str) -> str:
    flag = {"simulated": " --dry-run", "emulated": " --emulate"}.get(run.setup.origin, "")
    quoted = schedule_name if re.fullmatch(r"[\w.-]+", schedule_name) else f'"{schedule_name}"'
    command = "measure config.toml" if isinstance(run, Measurement) else f"run config.toml --schedule {quoted}"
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
