"""The analysis of a file of rounds."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from daq_sampler.data.samples import input_count
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.estimation.findings.base import warnings_of
from daq_sampler.estimation.live_checks import missed_target
from daq_sampler.estimation.rounds.measurement import measurement_estimate
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.estimation.rounds.pooling import Pool, pool
from daq_sampler.jobs.analysis.record import Record
from daq_sampler.jobs.sources.options import ReadOptions
from daq_sampler.phrases import listed
from daq_sampler.response.combining import weighted_mean
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.lines import SAME_LINE
from daq_sampler.response.loop import LoopLines, loop_lines
from daq_sampler.runfile.layout import INCOMPLETE
from daq_sampler.runfile.reader import Measurement
from daq_sampler.thresholds import WEAK_INPUT

if TYPE_CHECKING:
    from daq_sampler.jobs.analysis.reference import LoopChoice


class Rounds:
    def __init__(self, stored: Measurement, options: ReadOptions) -> None:
        options.check_suits(stored)
        self.stored, self._options = stored, options
        self._records: dict[int, Record] = {}
        self._played: dict[tuple[int, ...], PlayedRound] = {}

    def take_over(self, earlier: "Rounds") -> None:
        """What is known of the rounds that have not changed since."""
        pairs = enumerate(zip(earlier.stored.rounds, self.stored.rounds, strict=False), 1)
        same = {k for k, (old, new) in pairs if (old.count, old.events) == (new.count, new.events)}
        self._records |= {number: each for number, each in earlier._records.items() if number in same}
        self._played |= {numbers: each for numbers, each in earlier._played.items() if same.issuperset(numbers)}

    def record(self, number: int) -> Record:
        if number not in self._records:
            self._records[number] = Record.of(self.stored.rounds[number - 1], self._options)
        return self._records[number]

    @cached_property
    def played(self) -> list[PlayedRound]:
        """Those of several drives with one waveform are joined, whether or not every drive came to play it."""
        groups: list[tuple[int, ...]] = []
        for number, each in enumerate(self.stored.rounds, 1):
            groups.append(
                (number,) if each.setup.channels[0] == self.stored.setup.channels[0] else (*groups.pop(), number)
            )
        for numbers in (each for each in groups if each not in self._played):
            self._played[numbers] = PlayedRound.joined([self.record(number).as_round(number) for number in numbers])
        return [self._played[numbers] for numbers in groups]

    @cached_property
    def whole(self) -> list[PlayedRound]:
        """Those that every drive played, with no dropout."""
        drives, rounds = input_count(self.stored.setup.channels), self.stored.rounds
        return [each for each in self.played if len(each.parts) == drives and not rounds[each.number - 1].dropout]

    @cached_property
    def pooled(self) -> Pool | None:
        """None unless it is a measurement, with a whole round."""
        return pool(self.whole, self.stored.goal) if self.stored.goal and self.whole else None

    @cached_property
    def estimate(self) -> Estimate:
        stored = self.stored
        if self.pooled and stored.goal:
            is_loop = stored.config.is_under_feedback
            result = measurement_estimate(self.whole, self.pooled, stored.goal, stored.conclusion, is_loop=is_loop)
            result = replace(result, warnings=result.warnings + self._dropouts())
        else:
            result = self.played[-1].estimate
            missed = warnings_of(missed_target(result, stored.config.estimation.stop_at_uncertainty))
            result = replace(result, complete=stored.complete, warnings=result.warnings + missed)
        if stored.complete:
            return result
        message = f"It is unfinished after round {len(stored.rounds)}. {stored.reason}"
        unfinished = DaqWarning(
            INCOMPLETE, message, "To go on, measure into the same file with --resume." if stored.goal else ""
        )
        return replace(result, warnings=(unfinished, *(each for each in result.warnings if each.code != INCOMPLETE)))

    def _dropouts(self) -> tuple[DaqWarning, ...]:
        events = {number: each.dropout for number, each in enumerate(self.stored.rounds, 1) if each.dropout}
        if not events:
            return ()
        number, last = [*events.items()][-1]
        left_out = (
            f"Rounds {listed(events)} are left out. In the last," if len(events) > 1 else f"Round {number} is left out:"
        )
        return (DaqWarning(last.code, f"{left_out} {last.message}", last.remedy),)

    def loop_lines(self, choice: "LoopChoice", result: Estimate) -> LoopLines:
        """At the lines of the `result`, from the rounds that drive this input and that count in it.

        Each round gives its own controller, since the errors of G and L cancel only within a round.
        """
        counted = [number for each in (self.pooled.rounds if self.pooled else self.played) for number in each.numbers]
        numbers = [k for k in counted if self.stored.rounds[k - 1].setup.channels[0].name == choice.input]
        if not numbers:
            raise InputError(
                f"{self.stored.path} has no finished round that drives {choice.input}. Measure or run again."
            )
        parts = []
        for record in map(self.record, numbers):
            sensitivity, plant = record.sensitivity(choice), record.plant(choice)
            plant = plant.at_lines(plant.snr_db[0] >= 20 * np.log10(WEAK_INPUT)) if self.stored.goal else plant
            parts.append(loop_lines(plant, sensitivity, choice.injection))
        plant, sensitivity, controller = (
            _mean_at([getattr(each, name) for each in parts], result) for name in ("plant", "sensitivity", "controller")
        )
        return LoopLines(replace(plant, warnings=result.warnings), sensitivity, controller)


def _mean_at(parts: Sequence[Estimate], result: Estimate) -> Estimate:
    mean = weighted_mean(parts)
    is_kept = np.isclose(mean.frequencies_hz[:, None], result.frequencies_hz, rtol=SAME_LINE, atol=0).any(1)
    doubts = tuple(warning for each in parts for warning in each.warnings if warning.code == "unreliable")
    return replace(mean.at_lines(np.asarray(is_kept)), warnings=doubts)
