"""What the window and the report show of stored runs and data."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Setup
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.reader import Measurement, Run
from daq_sampler.view.content.scene import Experiment, Findings, History, Status


@dataclass(frozen=True, eq=False)
class Stored:
    analysis: Analysis
    models: tuple[Model, ...]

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
            return Findings(self.estimate, Samples.join([], len(self.estimate.channels)), models=self.models)
        last = self.analysis.last
        findings = Findings.final(last.loaded.recording, last.over_first, self.estimate, self.models)
        if findings.overall or experiment.outline is None:
            return findings
        return replace(findings, history=History.replayed(last.loaded.recording, experiment.outline))

    def status(self) -> Status:
        return Status.final(self.run, self.estimate, self.models)
