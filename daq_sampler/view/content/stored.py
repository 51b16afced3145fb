"""What the window and the report show of stored runs and data."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.analysis.estimate import analysed
from daq_sampler.jobs.sources.loading import Loaded
from daq_sampler.jobs.sources.reading import Reading, Source, each_source, opened
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.reader import Measurement, Run
from daq_sampler.view.content.scene import Experiment, Findings, History, Status


@dataclass(frozen=True, eq=False)
class Stored:
    sources: list[Any]
    """Run files are open."""
    reading: Reading
    estimate: Estimate
    models: tuple[Model, ...]
    """Only a measurement comes with any."""
    last: Loaded

    @classmethod
    def of(cls, source: "Source | Sequence[Source]", reading: Reading) -> Self:
        sources = [*map(opened, each_source(source))]
        if len(sources) == 1 and isinstance(run := sources[0], Measurement) and run.goal:
            from daq_sampler.jobs.rig.measure import stored_result

            result = stored_result(run.path, reading=reading)
            return cls(sources, reading, result.estimate, result.models, reading.loaded(run.rounds[-1]))
        estimate, last = analysed(sources, reading)
        return cls(sources, reading, estimate, (), last)

    @property
    def run(self) -> Run | None:
        """If that is all there is."""
        return self.sources[0] if len(self.sources) == 1 and isinstance(self.sources[0], Run) else None

    @property
    def paths(self) -> list[Path]:
        files = (each.path if isinstance(each, Run) else each for each in self.sources)
        return [Path(each) for each in files if isinstance(each, str | os.PathLike)]

    @property
    def name(self) -> str:
        names = [path.name for path in self.paths] or ["data"]
        return ", ".join(names) if len(names) < 4 else f"{names[0]} and {len(names) - 1} more"

    def experiment(self) -> Experiment:
        setup = self.last.recording.setup
        if self.run is None:
            tones_hz = tuple(f_hz for f_hz in self.estimate.frequencies_hz.tolist() if f_hz) or setup.frequencies_hz
            path = next(iter(self.paths), Path("data")).absolute()
            return Experiment(path, None, replace(setup, frequencies_hz=tones_hz), {}, None, name=self.name)
        whole = Experiment.of(self.run)
        if not isinstance(self.run, Measurement):  # one round of a measurement is shown as the run that it is
            whole = replace(whole, goal=None, is_round=False)
        return replace(whole, setup=setup, is_as_played=self.reading.options == ImportOptions())

    def findings(self, experiment: Experiment) -> Findings:
        findings = Findings.final(self.last, self.estimate, self.models)
        if findings.overall or experiment.outline is None:
            return findings
        return replace(findings, history=History.replayed(self.last.recording, experiment.outline))

    def status(self) -> Status:
        return Status.final(self.run, self.estimate, self.models)
