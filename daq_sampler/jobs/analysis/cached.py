"""The analysis of a source. The public functions, the views and the planner all ask it, so they cannot disagree."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from daq_sampler.config.loop import Injection, LoopSection
from daq_sampler.data.samples import has_reference
from daq_sampler.errors import InputError
from daq_sampler.estimation.findings.base import warnings_of
from daq_sampler.estimation.peaks import unresolved_peaks
from daq_sampler.jobs.analysis.margins import Loop, with_margins
from daq_sampler.jobs.analysis.models import ModelOptions, fit_estimate, measured_models
from daq_sampler.jobs.analysis.record import Record
from daq_sampler.jobs.analysis.rounds import Rounds
from daq_sampler.jobs.analysis.together import together
from daq_sampler.jobs.sources.options import ReadOptions, each_source, opened
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.loop import loop_lines
from daq_sampler.runfile.reader import Measurement, Run, open_run

if TYPE_CHECKING:
    from daq_sampler.jobs.sources.options import Source


class Analysis:
    """Everything is worked out on first use, and kept."""

    def __init__(self, source: "Source | Sequence[Source]", options: ReadOptions | None = None) -> None:
        self.sources: list[Any] = [*map(opened, each_source(source))]
        """Run files are open."""
        self.options = options or ReadOptions()
        self.rounds = Rounds(self.run, self.options) if isinstance(self.run, Measurement) else None
        self._models: dict[ModelOptions, tuple[Model, ...]] = {}

    @property
    def run(self) -> Run | None:
        """If that is all there is."""
        return self.sources[0] if len(self.sources) == 1 and isinstance(self.sources[0], Run) else None

    @property
    def paths(self) -> list[Path]:
        files = (each.path if isinstance(each, Run) else each for each in self.sources)
        return [Path(each) for each in files if isinstance(each, str | os.PathLike)]

    def refreshed(self) -> Self:
        """Of its run file as that is now. Rounds that had ended are not worked out again."""
        assert self.run
        fresh = type(self)(open_run(self.run.path), self.options)
        if self.rounds and fresh.rounds:
            fresh.rounds.take_over(self.rounds)
        return fresh

    @cached_property
    def last(self) -> Record:
        """The last samples that go into the estimate."""
        if self.rounds:
            return self.rounds.record(len(self.rounds.stored.rounds))
        source = self.sources[-1]
        return Record.of(source.rounds[-1] if isinstance(source, Run) else source, self.options)

    @cached_property
    def estimate(self) -> Estimate:
        result = self.rounds.estimate if self.rounds else together(self._parts())
        # Peaks are looked for once, in all the lines together.
        return (
            result
            if result.plain
            else replace(result, warnings=result.warnings + warnings_of(unresolved_peaks(result)))
        )

    @cached_property
    def own_models(self) -> tuple[Model, ...]:
        """Only a finished measurement comes with any."""
        goal = self.rounds.stored.goal if self.rounds and self.rounds.stored.complete else None
        return measured_models(self.estimate, goal.uncertainty) if goal else ()

    def models(self, options: ModelOptions) -> tuple[Model, ...]:
        if options not in self._models:
            own = self.own_models if options == ModelOptions() else ()
            self._models[options] = own or fit_estimate(self.estimate, options)
        return self._models[options]

    def loop(
        self,
        section: LoopSection | None = None,
        injection: Injection | None = None,
        source: str | None = None,
        sink: str | None = None,
    ) -> Loop:
        """Of one source. `section` holds in place of that of the options' config, or of a run's own."""
        from daq_sampler.jobs.analysis.reference import LoopChoice

        configs = (self.options.config, self.run.config if self.run else None)
        section = section or next((config.loop for config in configs if config and config.loop), None)
        setup, imports = (
            (self.rounds.record(1) if self.rounds else self.last).loaded.recording.setup,
            self.options.imports,
        )
        if (
            self.run
            and (imports.input_scale, imports.output_scale) != (None, None)
            and not has_reference(setup.channels)
        ):
            raise InputError(
                "The drive of a run is not scaled with its channels. Leave out --input-scale and --output-scale."
            )
        choice = LoopChoice.of(setup.channels, section, injection, source, sink)
        if self.rounds:
            lines = self.rounds.loop_lines(choice, self.estimate)
        else:
            sensitivity = self.last.sensitivity(choice)  # first, as it is refused if there is no reference
            lines = loop_lines(self.last.plant(choice), sensitivity, choice.injection)
        return with_margins(lines, choice.injection, 0.0 if has_reference(setup.channels) else setup.timing_std_s)

    def _parts(self) -> Iterator[Record | Estimate]:
        for number, source in enumerate(self.sources, 1):
            if isinstance(source, Measurement):
                yield Rounds(source, self.options).estimate
            else:
                yield self.last if number == len(self.sources) else Record.of(source, self.options)
