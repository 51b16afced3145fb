"""The analysis of a source. The public functions, the views and the planner all ask it, so they cannot disagree."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from daq_sampler.config.loop import Injection, LoopSection
from daq_sampler.data.samples import has_reference
from daq_sampler.errors import InputError
from daq_sampler.estimation.findings.base import warnings_of
from daq_sampler.estimation.peaks import unresolved_peaks
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.formats.imports.responses.columns import NO_PHASE
from daq_sampler.jobs.analysis.calibration import Calibration
from daq_sampler.jobs.analysis.margins import Loop, with_margins
from daq_sampler.jobs.analysis.models import ModelOptions, fit_estimate, measured_models
from daq_sampler.jobs.analysis.record import Record
from daq_sampler.jobs.analysis.rounds import Rounds
from daq_sampler.jobs.analysis.together import together
from daq_sampler.jobs.sources.options import ReadOptions, each_source, opened
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.algebra import reciprocal
from daq_sampler.response.estimate import Estimate, with_delay_errors
from daq_sampler.response.loop import loop_lines, series_lines
from daq_sampler.runfile.reader import Measurement, Run, open_run

if TYPE_CHECKING:
    from daq_sampler.config.schema import Config
    from daq_sampler.jobs.sources.options import Source


class Analysis:
    """Everything is worked out on first use, and kept."""

    def __init__(self, source: "Source | Sequence[Source]", options: ReadOptions | None = None) -> None:
        self.sources: list[Any] = [*map(opened, each_source(source))]
        """Run files are open."""
        self.options = options or ReadOptions()
        self.rounds = Rounds(self.run, self.options) if isinstance(self.run, Measurement) else None
        self._calibrated_by: dict[str | None, None] = {}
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

    @property
    def has_samples(self) -> bool:
        """If not, the last source is a finished response."""
        return isinstance(self._last_part, Record)

    @property
    def last(self) -> Record:
        """The last samples that go into the estimate, if it `has_samples`."""
        assert isinstance(self._last_part, Record)
        return self._last_part

    @cached_property
    def uncalibrated(self) -> Estimate:
        result = self.rounds.estimate if self.rounds else together(self._parts())
        if self._calibrated_by:
            result = replace(result, calibration=" and ".join(filter(None, self._calibrated_by)) or None)
        # Peaks are looked for once, in all the lines together.
        if result.plain or (not self.has_samples and len(self.sources) == 1):
            return result
        return replace(result, warnings=result.warnings + warnings_of(unresolved_peaks(result)))

    @cached_property
    def calibration(self) -> Calibration | None:
        """That of the options, of their config, or of the runs."""
        source, config = self.options.calibration, self.options.config
        if source is not None:
            return None if source is False else _calibration_from(source, self.options)
        if config and config.estimation.calibration:
            return configured_calibration(config, self.options)
        configs = [each.config if isinstance(each, Run) else None for each in self.sources]
        own = [each and (each.estimation.calibration_lines or each.estimation.calibration) for each in configs]
        if any(each != own[0] for each in own):
            raise InputError(
                "The files were taken with different calibrations. Give one for all with --calibration, or save "
                "each response with 'daq-sampler export --frf' and combine those."
            )
        return configured_calibration(configs[0]) if configs[0] else None

    @cached_property
    def estimate(self) -> Estimate:
        result = self.uncalibrated
        if doubts := [each for each in result.warnings if each.code == NO_PHASE and not result.calibration]:
            raise InputError(f"{doubts[0].message} Export the phase too. Magnitudes alone serve only as --calibration.")
        # A config may come along with a response that it has calibrated already.
        if not self.calibration or (self.options.calibration is None and result.calibration == self.calibration.name):
            return with_delay_errors(result)
        return self.calibration.applied_to(result)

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

    def loops(self, sources: Iterable[str]) -> dict[str, Loop | str]:
        """The loop through each of these inputs, or why there is none."""
        loops: dict[str, Loop | str] = {}
        for name in dict.fromkeys(sources):
            try:
                loops[name] = self.loop(source=name)
            except InputError as error:
                loops[name] = str(error)
        return loops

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
        injection = injection or (section or LoopSection()).injection
        if injection == "series":
            result = self.estimate
            choice = LoopChoice.of(result.channels, section, injection, source, sink)
            return with_margins(series_lines(result, choice.output), injection, 0.0)
        if not self.has_samples:
            raise InputError(
                "A finished response has no reference. If it is y / u across an injection into the loop, and so -L, "
                "give --injection series."
            )
        setup = (self.rounds.record(1) if self.rounds else self.last).loaded.recording.setup
        is_scaled = (self.options.imports.input_scale, self.options.imports.output_scale) != (None, None)
        if self.run and is_scaled and not has_reference(setup.channels):
            raise InputError(
                "The drive of a run is not scaled with its channels. Leave out --input-scale and --output-scale."
            )
        choice = LoopChoice.of(setup.channels, section, injection, source, sink)
        if self.rounds:
            lines = self.rounds.loop_lines(choice, self.uncalibrated)
        else:
            sensitivity = self.last.sensitivity(choice)  # first, as it is refused if there is no reference
            lines = loop_lines(self.last.plant(choice), sensitivity, choice.injection)
        # C is L / G, so it has the plant's uncertain delay too.
        pairs = zip(lines.controller.channels, lines.plant.channels[::-1], strict=True)
        alike = tuple(replace(own, delay_std_s=other.delay_std_s) for own, other in pairs)
        plant, controller = map(with_delay_errors, (lines.plant, replace(lines.controller, channels=alike)))
        lines = replace(lines, plant=plant, controller=controller)
        if self.calibration:  # it is of y / u, so it moves a factor between the plant and the controller
            divisor = self.calibration.of_pair(self.uncalibrated, choice.output, choice.input)
            inverse = Calibration(divisor.name, reciprocal(divisor.response, divisor.response.channels[::-1]))
            lines = replace(
                lines, plant=divisor.applied_to(lines.plant), controller=inverse.applied_to(lines.controller)
            )
        junction = next(each for each in setup.channels if each.name == choice.junction)
        reference_std_s = setup.channels[-1].delay_std_s if has_reference(setup.channels) else setup.timing_std_s
        return with_margins(lines, choice.injection, math.hypot(junction.delay_std_s, reference_std_s))

    def _parts(self) -> Iterator[Record | Estimate]:
        for number, source in enumerate(self.sources, 1):
            if isinstance(source, Measurement):
                part: Record | Estimate = Rounds(source, self.options).estimate
            else:
                part = self._last_part if number == len(self.sources) else self._part(source)
            self._calibrated_by[part.calibration if isinstance(part, Estimate) else None] = None
            if None in self._calibrated_by and len(self._calibrated_by) > 1:
                raise InputError("Some of the responses are calibrated and some are not. Combine those of one kind.")
            yield part

    @cached_property
    def _last_part(self) -> Record | Estimate:
        if self.rounds:
            return self.rounds.record(len(self.rounds.stored.rounds))
        source = self.sources[-1]
        return self._part(source.rounds[-1] if isinstance(source, Run) else source)

    def _part(self, source: Any) -> Record | Estimate:
        contents = self.options.read(source)
        if isinstance(contents, Estimate):
            return with_delay_errors(contents, counted=False)
        return Record.of(contents, self.options)


def configured_calibration(config: "Config", options: ReadOptions | None = None) -> Calibration | None:
    if stored := config.estimation.calibration_lines:
        return Calibration.restored(stored)
    path = config.estimation.calibration
    return _calibration_from(path, options or ReadOptions()) if path else None


def _calibration_from(source: "Source", options: ReadOptions) -> Calibration:
    """It is read as the data are, but for their scales, and on its own lines if those can be found."""
    imports = replace(options.imports, input_scale=None, output_scale=None)
    alike = ReadOptions(method=options.method, imports=imports, calibration=False)
    attempts = [alike]
    if options.config or options.frequencies_hz is not None:
        attempts.append(replace(alike, config=options.config, frequencies_hz=options.frequencies_hz))
    if imports != ImportOptions():
        attempts.append(replace(alike, imports=ImportOptions()))
    errors = []
    for attempt in attempts:
        try:
            analysis = Analysis([source], attempt)
            result = analysis.uncalibrated
        except InputError as error:
            errors.append(error)
            continue
        if stored := analysis.run and analysis.run.config.estimation.calibration_lines:
            result = with_delay_errors(Calibration.restored(stored).applied_to(result), counted=False)
        return Calibration.named_after(source, result)
    raise InputError(f"calibration: {errors[0]}") from errors[0]
