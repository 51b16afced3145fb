"""One record: a run, a round or a table of samples. The estimator goes over it once for each reference."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import CLIPPED, input_count, swapped
from daq_sampler.estimation.findings.base import Finding, warnings_of
from daq_sampler.estimation.findings.sampling import ClockError
from daq_sampler.estimation.live_checks import missed_target
from daq_sampler.estimation.methods import MethodOptions
from daq_sampler.estimation.pipeline import spectra_of
from daq_sampler.estimation.ratio import over_first, ratio
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.estimation.spectra import Spectra
from daq_sampler.estimation.unexplained import unexplained_outputs
from daq_sampler.estimation.wiring import swapped_channels
from daq_sampler.jobs.sources.loading import Loaded
from daq_sampler.jobs.sources.options import ReadOptions
from daq_sampler.response.algebra import without_phase
from daq_sampler.response.estimate import Estimate, has_unknown_delay
from daq_sampler.response.loop import sensitivity_of
from daq_sampler.runfile.reader import Run

if TYPE_CHECKING:
    from daq_sampler.jobs.analysis.reference import LoopChoice


@dataclass(frozen=True, eq=False)
class Record:
    loaded: Loaded
    options: MethodOptions
    run: Run | None = None
    _regrouped: Spectra | None = None
    _sensitivities: "dict[LoopChoice, Estimate]" = field(default_factory=dict)

    @classmethod
    def of(cls, source: Any, options: ReadOptions) -> Self:
        return cls(options.loaded(source), options.method, source if isinstance(source, Run) else None)

    @cached_property
    def spectra(self) -> Spectra:
        if self._regrouped:
            return self._regrouped
        loaded = self.loaded
        spectra = spectra_of(loaded.recording, replace(self.options, stated=loaded.nuisance))
        error_ppm, notes = spectra.record.clock_error_ppm, loaded.notes + spectra.notes
        if error_ppm is None or abs(error_ppm) > 1.02e6 * loaded.time_rounding:
            return replace(spectra, notes=notes)
        note = f"The file's step is rounded. By the tones it is {abs(error_ppm):.3g} ppm off, which is corrected."
        findings = tuple(each for each in spectra.findings if not isinstance(each, ClockError))
        record = replace(spectra.record, clock_error_ppm=None)
        return replace(spectra, record=record, findings=findings, notes=(*notes, note))

    def with_spectra(self, spectra: Spectra) -> Self:
        """Its own, on other lines."""
        return replace(self, _regrouped=spectra, _sensitivities={})

    @cached_property
    def over_first(self) -> Estimate:
        """Every other channel over the first."""
        result = over_first(self.spectra)
        return without_phase(result) if has_unknown_delay(result) else result

    @cached_property
    def estimate(self) -> Estimate:
        """Of a record with one input, taken by itself."""
        result = self.solved(self.over_first)
        doubts: list[Finding] = [] if result.plain else [*unexplained_outputs(result, self.loaded.unused)]
        if self.loaded.unused_signals and self.loaded.recording.is_broadband:
            from daq_sampler.estimation.feedback import unused_references  # brings in scipy

            doubts += unused_references(self.loaded.recording, self.loaded.unused_signals)
        if (run := self.run) and not run.config.is_under_feedback and self.spectra.setup.channels == run.setup.channels:
            doubts += swapped_channels(result, run.setup.waveform)
        missed = missed_target(result, self.loaded.target)
        return replace(result, warnings=(*warnings_of(doubts), *result.warnings, *warnings_of(missed)))

    def solved(self, result: Estimate) -> Estimate:
        """A table that cannot be solved is refused. A run is not, so that what it took can still be seen."""
        if not len(result.frequencies_hz) and result.origin == "imported":
            own = self.loaded.recording.warnings
            if self.loaded.recording.is_broadband and not self.spectra.setup.frequencies_hz:
                raise self.loaded.refusal("There is no band in which the input can be told from its noise.")
            raise self.loaded.refusal(" ".join(str(each) for each in result.warnings if each not in own))
        return result

    def plant(self, choice: "LoopChoice") -> Estimate:
        """The output that is fed back over the input of its loop."""
        channels = {channel.name: channel for channel in self.spectra.setup.channels}
        may_be_mixed = self.run is None and not self.loaded.recording.is_broadband  # the others may have played too
        if may_be_mixed and input_count(self.spectra.setup.channels) > 1:
            return Record(self.loaded.of_channels([choice.input, choice.output]), self.options).estimate
        return self.solved(ratio([self.spectra], [channels[choice.input]], [channels[choice.output]]))

    def sensitivity(self, choice: "LoopChoice") -> Estimate:
        from daq_sampler.jobs.analysis.reference import over_reference

        if choice not in self._sensitivities:
            pair, gain = over_reference(self.loaded, choice, self.run.config if self.run else None)
            if self.loaded.recording.is_broadband:  # its channels are modelled on the reference already
                channels = {channel.name: channel for channel in self.spectra.setup.channels}
                response = ratio([self.spectra], self.spectra.setup.channels[-1:], [channels[choice.junction]])
            else:
                response = Record(pair, self.options).estimate
            self._sensitivities[choice] = sensitivity_of(response, choice.injection, gain)
        return self._sensitivities[choice]

    def as_round(self, number: int) -> PlayedRound:
        run = self.run
        assert run
        assert run.intent
        waveform = run.setup.waveform
        assert waveform
        columns = [run.setup.channels.index(channel) for channel in self.over_first.channels]
        clipped, readings = (each[columns] for each in _clipping_and_readings(run))
        sampled_s = run.schedule.ticks[run.count - 1] * run.schedule.tick_s if run.count else 0.0
        rig_time_s = float(sampled_s + waveform.ramp_s - waveform.start_s)
        loops = (partial(self._sensitivity_of_drive, run),) if run.goal and run.goal.margins else ()
        return PlayedRound(
            (number,), run.intent, waveform, (self.spectra,), (self.over_first,), rig_time_s, clipped, loops, readings
        )

    def _sensitivity_of_drive(self, run: Run) -> Estimate:
        from daq_sampler.jobs.analysis.reference import LoopChoice

        channels = run.setup.channels
        in_order = [channels[k] for k in swapped(len(channels), run.config.playing)]
        return self.sensitivity(LoopChoice.of(in_order, run.config.loop, source=channels[0].name))


def _clipping_and_readings(run: Run) -> tuple[Floats, Floats]:
    """For each channel: the share that is clipped or beyond an abort level; and its lowest, mean and highest."""
    names, levels = [channel.name for channel in run.setup.channels], run.config.safety.abort_outside
    low, high = np.transpose([levels.get(name, [-np.inf, np.inf]) for name in names])
    (lowest, highest), (clipped, sums, counts) = np.full((2, len(names)), np.nan), np.zeros((3, len(names)))
    for block in run.blocks():
        is_clipped = (block.flags & CLIPPED != 0) | (block.values < low) | (block.values > high)
        clipped += is_clipped.sum(0) / run.count
        values = np.where(np.isfinite(block.values), block.values, np.nan)
        lowest, highest = np.fmin.reduce(np.vstack([lowest, values])), np.fmax.reduce(np.vstack([highest, values]))
        sums, counts = sums + np.nansum(values, axis=0), counts + np.isfinite(values).sum(0)
    means = np.where(np.isnan(lowest), np.nan, sums / np.maximum(counts, 1))
    return clipped, np.column_stack([lowest, means, highest])
