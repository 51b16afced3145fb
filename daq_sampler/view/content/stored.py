"""What the window and the report show of stored runs and data."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from daq_sampler.data.samples import Samples, has_reference
from daq_sampler.data.setup import Setup
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.analysis.margins import Loop, tables_of_loops, warnings_of_loops
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.reader import Measurement, Run
from daq_sampler.tables import Block
from daq_sampler.view.content.scene import Experiment, Findings, History, Status


@dataclass(frozen=True, eq=False)
class Stored:
    analysis: Analysis
    models: tuple[Model, ...]
    is_growing: bool = False
    """If so, another process is still writing it, and margins must wait."""

    @classmethod
    def of(cls, analysis: Analysis) -> Self:
        return cls(analysis, analysis.own_models)

    @property
    def run(self) -> Run | None:
        return self.analysis.run

    @property
    def estimate(self) -> Estimate:
        return self.analysis.estimate

    @property
    def name(self) -> str:
        names = [path.name for path in self.analysis.paths] or ["data"]
        return ", ".join(names) if len(names) < 4 else f"{names[0]} and {len(names) - 1} more"

    @cached_property
    def loops(self) -> dict[str, Loop | str]:
        """Of one run or file that is known to be under feedback: the loop through each driven input, or why none."""
        run, analysis, config = self.run, self.analysis, self.analysis.options.config
        if self.is_growing or len(analysis.sources) > 1:
            return {}
        channels = analysis.last.loaded.recording.setup.channels if analysis.has_samples else self.estimate.channels
        if not ((run and is_of_a_loop(run)) or has_reference(channels) or (config and config.loop)):
            return {}
        driven = [each.setup.channels[0].name for each in run.rounds] if run and self.estimate.inputs > 1 else []
        return analysis.loops(driven or [channels[0].name])

    @property
    def margins(self) -> tuple[Block, ...]:
        return tables_of_loops(self.loops)

    def experiment(self) -> Experiment:
        has_samples = self.analysis.has_samples
        lines_only = Setup((), self.estimate.channels, self.estimate.origin)
        setup = self.analysis.last.loaded.recording.setup if has_samples else lines_only
        if self.run is None:
            tones_hz = tuple(f_hz for f_hz in self.estimate.frequencies_hz.tolist() if f_hz) or setup.frequencies_hz
            path = next(iter(self.analysis.paths), Path("data")).absolute()
            is_broadband = has_samples and self.analysis.last.loaded.recording.is_broadband
            bare = Experiment(path, None, replace(setup, frequencies_hz=tones_hz), {}, None, name=self.name)
            return replace(bare, has_samples=has_samples, is_broadband=is_broadband)
        whole = Experiment.of(self.run)
        if not isinstance(self.run, Measurement):  # one round of a measurement is shown as the run that it is
            whole = replace(whole, goal=None, is_round=False)
        is_as_played = self.analysis.options.imports == ImportOptions() and not self.estimate.calibration
        return replace(whole, setup=setup, is_as_played=is_as_played)

    def findings(self, experiment: Experiment) -> Findings:
        if not self.analysis.has_samples:
            none = Samples.join([], len(self.estimate.channels))
            return Findings(self.estimate, none, models=self.models, margins=self.margins)
        last = self.analysis.last
        findings = Findings.final(last.loaded.recording, last.over_first, self.estimate, self.models)
        findings = replace(findings, margins=self.margins)
        if findings.overall or experiment.outline is None:
            return findings
        return replace(findings, history=History.replayed(last.loaded.recording, experiment.outline))

    def status(self) -> Status:
        status = Status.final(self.run, self.estimate, self.models)
        return replace(status, warnings=(*status.warnings, *warnings_of_loops(self.loops, self.estimate)))


def is_of_a_loop(run: Run) -> bool:
    is_simulated_loop = run.setup.origin != "hardware" and run.config.plant and run.config.plant.controller
    return bool(is_simulated_loop or run.config.loop or (run.goal and run.goal.margins))
