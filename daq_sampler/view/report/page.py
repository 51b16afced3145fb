"""The report's contents."""

import base64
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import zip_longest
from typing import Any

import jinja2
import numpy as np
import tomli_w
from markupsafe import Markup

from daq_sampler.data.limits import MAX_OUTPUTS
from daq_sampler.jobs.analysis.margins import Loop, margin_tables
from daq_sampler.modelling.transfer_function import model_tables
from daq_sampler.response.estimate import has_unknown_delay
from daq_sampler.response.table import ratio_name, tables_of
from daq_sampler.runfile.reader import Measurement, Run
from daq_sampler.tables import Block, as_html
from daq_sampler.version import __version__
from daq_sampler.view.charts.chart import Chart
from daq_sampler.view.charts.loop import loop_charts
from daq_sampler.view.charts.response import ResponseCharts
from daq_sampler.view.charts.sampling import schedule_chart
from daq_sampler.view.content.responses import Responses
from daq_sampler.view.content.scene import Experiment, History
from daq_sampler.view.content.stored import Stored
from daq_sampler.view.report.figures import Picture, picture

_MOST_EMBEDDED_INSTANTS = 200_000
_WIDTH, _HALF_WIDTH, _HEIGHT = 990, 483, 250
_LOOP_HEIGHT = 300
_BODE_HEIGHTS = (330, 270, 200)


@dataclass(frozen=True)
class LoopSection:
    name: str
    margins: Sequence[Block]
    pictures: list[Picture]


def render(stored: Stored, title: str | None, notes: str | None) -> str:
    experiment, estimate, run = stored.experiment(), stored.estimate, stored.run
    responses = Responses(experiment, stored.findings(experiment), experiment.true_curves)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"data_url": _data_url, "utc": _utc, "tables": lambda blocks: Markup(as_html(blocks))}
    status = stored.status()
    return templates.get_template("report.html").render(
        title=title or f"Frequency response: {stored.name}",
        notes=notes,
        run=run,
        experiment=experiment,
        estimate=estimate,
        status=status,
        warnings=status.warnings,
        bodes=_bodes(responses),
        models=[model_tables(stored.models)] if stored.models else [],
        loops=[_loop_section(name, loop) for name, loop in stored.loops.items()],
        tables=tables_of(estimate),
        has_bars=np.isfinite(estimate.covariance).any(),
        diagnostics=_diagnostics(responses),
        results=json.dumps(estimate.to_json()),
        version=__version__,
        **(_repeating(run, experiment) if run else {}),
    )


def _bodes(responses: Responses) -> dict[str, list[Picture]]:
    """Under each heading. With several inputs they make a grid."""
    estimate = responses.findings.response
    if estimate.inputs > 1:
        width = max(_WIDTH // estimate.inputs, 300)
        return {
            name: [picture(chart, width, _HEIGHT) for row in responses.grid(chart_of, MAX_OUTPUTS) for chart in row]
            for name, chart_of in (("Magnitudes", ResponseCharts.magnitude), ("Phases", ResponseCharts.phase))
            if name == "Magnitudes" or not has_unknown_delay(estimate)
        }
    return {
        f"G = {ratio_name(estimate, row)}": [
            picture(chart, _WIDTH, height) for chart, height in zip(charts.bode(), _BODE_HEIGHTS, strict=False)
        ]
        for row, charts in enumerate(map(responses.charts, range(len(estimate.response))))
    }


def _diagnostics(responses: Responses) -> dict[str, list[Picture]]:
    experiment, findings, estimate = responses.experiment, responses.findings, responses.findings.response
    prediction, has_bars = experiment.prediction(), experiment.has_samples or np.isfinite(estimate.covariance).any()
    return {
        ratio_name(estimate, row): _halves(
            *([responses.uncertainty(row, findings.history or History(), prediction)] if has_bars else ()),
            *([] if has_unknown_delay(estimate) else [responses.charts(row).nyquist()]),
            *(responses.signals(row) if estimate.inputs == 1 and experiment.has_samples else ()),
        )
        for row in range(len(estimate.response))
    }


def _halves(*charts: Chart) -> list[Picture]:
    return [picture(chart, _HALF_WIDTH, _HEIGHT) for chart in charts]


def _loop_section(name: str, loop: Loop | str) -> LoopSection:
    if isinstance(loop, str):
        return LoopSection(name, [loop], [])
    charts = [chart for pair in zip_longest(*loop_charts(loop)) for chart in pair if chart]
    return LoopSection(name, margin_tables(loop), [picture(chart, _HALF_WIDTH, _LOOP_HEIGHT) for chart in charts])


def _repeating(run: Run, experiment: Experiment) -> dict[str, object]:
    assert experiment.outline
    schedule = "" if experiment.goal else _schedule_file(run)
    return {
        "config": tomli_w.dumps(run.config.to_dict()),
        "schedule": schedule,
        "schedule_picture": picture(schedule_chart(experiment.outline, run.rounds[-1].count), _WIDTH, 140),
        "command": _command(run, "schedule.json" if schedule else run.path.name),
        "tones": _tones(run),
        "rounds": run.rounds if isinstance(run, Measurement) else (),
    }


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
