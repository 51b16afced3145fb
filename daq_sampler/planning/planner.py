"""Deciding, after each round, what to play next or why to stop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.config.measure import MeasureSection
from daq_sampler.data.rounds import Conclusion, Intent
from daq_sampler.data.waveform import Waveform
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.estimation.rounds.pooling import Pool, pool
from daq_sampler.modelling.margins import find_margins
from daq_sampler.phrases import listed
from daq_sampler.planning.allowance import Allowance
from daq_sampler.planning.composing import Composer, Composition
from daq_sampler.planning.cover import Band, distances_hz
from daq_sampler.planning.knowledge import Knowledge
from daq_sampler.planning.lines import Wanted, wanted_lines
from daq_sampler.planning.loudness import first_peak_v
from daq_sampler.planning.modelling import MISFIT, WorkingModel, fit_working_model
from daq_sampler.planning.sharing import Budget
from daq_sampler.response.combining import weighted_mean
from daq_sampler.response.lines import SAME_LINE

_LONGEST_SHARE = 0.45  # of the time limit, for one window
_CHEAP_SHARE = 0.08  # of the time limit; a survey that takes more waits until it may be loud enough
_LEAST_SHARE = 0.01  # of the time limit; less is not worth a round
_THINKING_S = 1.0  # between rounds; no rig time, but the user waits
_MOST_UNTRUSTED_ROUNDS, _MOST_SILENT_ROUNDS, _MOST_FAILED_TESTS = 3, 6, 4
_FEWEST_TESTED = 3


@dataclass(frozen=True, eq=False)
class NextRound:
    intent: Intent
    waveform: Waveform
    window_s: float
    samples: int


class Planner:
    """Give `next` all the rounds so far each time. It may first be given those of an earlier call of `measure`."""

    def __init__(self, goal: MeasureSection, allowance: Allowance) -> None:
        self._goal, self._allowance, self._band = goal, allowance, Band(*goal.band_hz)
        self._max_time_s = goal.max_time_s / allowance.drives  # all times here are for each drive
        self._first_own: int | None = None
        self._spoilt_hz: tuple[float, ...] = ()
        self._is_tested, self._failed_tests, self._planned_only_a_test = False, 0, False
        self.pool: Pool | None = None
        self.model: WorkingModel | None = None

    def next(self, rounds: Sequence[PlayedRound]) -> NextRound | Conclusion:
        self._first_own = len(rounds) if self._first_own is None else self._first_own
        knowledge, recent = self._learn(rounds), rounds[self._first_own :]
        time_left_s = self._max_time_s - sum(each.rig_time_s for each in rounds) / self._allowance.drives
        longest_s = min(self._allowance.longest_window_s, _LONGEST_SHARE * self._max_time_s)
        samples_per_s = self._allowance.capacity(longest_s) / longest_s
        wanted = wanted_lines(
            self._band, knowledge, longest_s, self._allowance.swing_v**2 * samples_per_s * max(time_left_s, 0)
        )
        composer = Composer(self._band, knowledge, recent, wanted, time_left_s, longest_s, _untrusted_rounds(recent))
        energies, every = knowledge.energy_needed(wanted.frequencies_hz), np.arange(len(wanted.slots))
        ramp_s = composer.ramp_s(every)
        ceiling = composer.ceiling(wanted.frequencies_hz, ramp_s, composer.least_window_s(every))
        budget = Budget(
            ceiling, samples_per_s, _THINKING_S + 3 * ramp_s + (rounds[-1].waveform.settle_s if rounds else 0)
        )
        if not energies.any() and (self._is_tested or self._failed_tests >= _MOST_FAILED_TESTS):
            return self._reached(wanted)
        if _is_silent(recent):
            reason = f"In {_MOST_SILENT_ROUNDS} rounds, no tone stood out from the noise of the input."
            return Conclusion(
                False, reason, _as_tuple(wanted), "Check the wiring, with 'daq-sampler check --loopback'."
            )
        composition, is_probe = None, self._needs_probe(composer, budget, energies)
        if time_left_s > _LEAST_SHARE * self._max_time_s:
            peak_v = None if ceiling.most_risen_rms_v < math.inf else first_peak_v(self._allowance, self._goal.start_v)
            lines = _thinned(every, self._allowance.max_tones)
            composition = composer.probe(lines, peak_v) if is_probe else self._measuring(composer, budget, energies)
        if composition is None:
            return self._out_of_time(knowledge, wanted, budget, energies) if energies.any() else self._reached(wanted)
        if composition.overload > 1:
            reason = "The smallest tones that the device can make would take a channel too near its levels."
            return Conclusion(False, reason, _as_tuple(wanted), "Put an attenuator before the plant.")
        purpose = _purpose(knowledge, wanted, composition.served, energies, is_probe, is_first=not recent)
        self._planned_only_a_test = not (is_probe or energies.any())
        intent = Intent(purpose, is_probe, _as_tuple(wanted))
        return NextRound(intent, composition.waveform, composition.window_s, composition.samples)

    def _learn(self, rounds: Sequence[PlayedRound]) -> Knowledge:
        target = self._goal.uncertainty
        if rounds:
            before, self.pool = self.pool, pool(rounds, target)
            if (change := self.pool.change) and change.is_one_line:
                self._spoilt_hz += (change.at_hz,)
            if before and before.is_trusted and rounds[-1].is_trusted:
                self._test(rounds[-1], before)
            if before is None or before.rounds != self.pool.rounds:
                self.model = fit_working_model(self.pool.estimate, target, self.model, is_trusted=self.pool.is_trusted)
        return Knowledge(
            rounds, self.pool, self.model, self._allowance, target, self._spoilt_hz, _margins_hz(self.pool)
        )

    def _test(self, last: PlayedRound, before: Pool) -> None:
        """Hold the model from before the `last` round against that round's new lines.

        Where no model held, the new lines are judged by their neighbours when the next lines are chosen.
        """
        lines = last.lines
        is_new = distances_hz(lines.frequencies_hz, before.estimate.frequencies_hz) > SAME_LINE * lines.frequencies_hz
        if self.model is None or not self.model.holds:
            self._is_tested = True
        elif is_new.any() and self.model.misfits(lines.at_lines(is_new), unseen=True).max() > MISFIT:
            self._is_tested, self._failed_tests = False, self._failed_tests + 1
        elif is_new.sum() >= _FEWEST_TESTED or self._planned_only_a_test:
            self._is_tested = True

    def _needs_probe(self, composer: Composer, budget: Budget, energies: Floats) -> bool:
        if math.isinf(budget.ceiling.most_risen_rms_v):
            return True
        if len(composer.knowledge.measured_hz) or not energies.any():
            return False
        window_s = composer.least_window_s(_thinned(np.flatnonzero(energies), self._allowance.max_tones))
        is_costly = window_s > _CHEAP_SHARE * self._max_time_s or len(energies) > self._allowance.max_tones
        return is_costly and _is_held_back(budget, energies, self._allowance.capacity(window_s))

    def _measuring(self, composer: Composer, budget: Budget, energies: Floats) -> Composition | None:
        knowledge, tones_hz = composer.knowledge, composer.wanted.frequencies_hz
        if not energies.any():
            # Only a test is left. One wanted line gives the round its lowest tone and its length.
            lines = np.array([int(np.argmin(np.abs(np.log(tones_hz / np.quantile(tones_hz, 0.15)))))])
            energies = knowledge.cost(tones_hz) / knowledge.aim**2
            return composer.measuring(lines, energies, 2 * composer.least_window_s(lines))
        is_known = knowledge.gain(tones_hz)[1]
        # A line whose gain is still a guess is not worth a long round.
        is_sure = len(knowledge.measured_hz) > 0 and energies[~is_known].sum() < 0.3 * energies.sum()
        energies = budget.within(energies, is_sure, max(composer.time_left_s, 1.2 * budget.overhead_s))
        lines = _thinned(budget.quickest(energies, is_sure).first, _room_for_needed(self._allowance, knowledge))
        needs, least_s = np.where(np.isin(np.arange(len(energies)), lines), energies, 0), composer.least_window_s(lines)
        if _is_held_back(budget, needs, self._allowance.capacity(least_s)):
            return composer.measuring(lines, energies, least_s)
        samples = min(1.08 * budget.ceiling.load(np.sqrt(needs)) ** 2, composer.most_samples(len(lines) + 20))
        # A line that must start quietly cannot use a long round either.
        samples = min(
            samples,
            1.08 * budget.ceiling.load(np.sqrt(np.minimum(needs, samples * budget.ceiling.most_each_v**2))) ** 2,
        )
        window_s = composer.window_for_s(samples, least_s)
        if not is_sure:
            window_s = min(window_s, max(least_s, self._max_time_s - composer.time_left_s))
        return composer.measuring(lines, energies, window_s)

    def _reached(self, wanted: Wanted) -> Conclusion:
        return Conclusion(True, f"Every line is within {100 * self._goal.uncertainty:g}%.", _as_tuple(wanted))

    def _out_of_time(self, knowledge: Knowledge, wanted: Wanted, budget: Budget, energies: Floats) -> Conclusion:
        lacking_hz = wanted.frequencies_hz[energies > 0]
        uncertainty = knowledge.uncertainty(lacking_hz)
        share = f"{len(lacking_hz)} of {len(energies)}"
        reason = f"Time is up, with {share} needed lines not within {100 * self._goal.uncertainty:g}%."
        if np.isfinite(uncertainty).any():
            worst = np.where(np.isfinite(uncertainty), uncertainty, 0).argmax()
            percent = float(f"{100 * uncertainty[worst]:.2g}")
            reason += f" The worst, at {lacking_hz[worst]:.4g} Hz, has {percent:g}%."
        if not len(knowledge.measured_hz):
            return Conclusion(
                False,
                reason,
                _as_tuple(wanted),
                "Raise measure.max_time_s, and go on with 'daq-sampler measure --resume'.",
            )
        needed_s = float(f"{self._allowance.drives * budget.quickest(energies, may_split=True).time_s:.2g}")
        about = "about" if knowledge.gain(lacking_hz)[1].all() else "at least"
        remedy = (
            f"It would take {about} {needed_s:,.0f} s more: raise measure.max_time_s, "
            "and go on with 'daq-sampler measure --resume'. "
            "Twice the amplitude or twice the uncertainty would take a quarter of that; or narrow the band."
        )
        return Conclusion(False, reason, _as_tuple(wanted), remedy, needed_s)


def _margins_hz(pooled: Pool | None) -> tuple[float, ...]:
    if pooled is None or not pooled.is_trusted:
        return ()
    found_hz: list[float] = []
    for parts in zip(*(each.sensitivities for each in pooled.rounds if each.sensitivities), strict=True):
        margins = find_margins(weighted_mean([part() for part in parts]), order_error=False)
        crossings = (*margins.gain_crossings, *margins.phase_crossings, *filter(None, [margins.closest]))
        found_hz += [each.f_hz for each in crossings]
    return tuple(found_hz)


def _as_tuple(wanted: Wanted) -> tuple[float, ...]:
    return tuple(wanted.frequencies_hz.tolist())


def _untrusted_rounds(recent: Sequence[PlayedRound]) -> int:
    """The first survey may well be too short, and does not count against the next."""
    measuring = [each for each in recent if not each.intent.is_probe and not each.clipped.any()][1:]
    return min(
        _MOST_UNTRUSTED_ROUNDS,
        next((k for k, each in enumerate(reversed(measuring)) if each.is_trusted), len(measuring)),
    )


def _is_silent(recent: Sequence[PlayedRound]) -> bool:
    last = recent[-_MOST_SILENT_ROUNDS:]
    return len(last) == _MOST_SILENT_ROUNDS and not any(len(each.lines.frequencies_hz) for each in last)


def _is_held_back(budget: Budget, energies: Floats, samples: int) -> bool:
    """Whether the bound on the rise keeps these lines well below both what they need and what the rig allows."""
    amplitudes_v = np.sqrt(energies / max(samples, 1))
    return budget.ceiling.rise_load(amplitudes_v) > 2 * max(1.0, budget.ceiling.load(amplitudes_v))


def _room_for_needed(allowance: Allowance, knowledge: Knowledge) -> int:
    """A device with few tones keeps some for lines that repeat and test."""
    return allowance.max_tones - (min(4, allowance.max_tones // 4) if len(knowledge.measured_hz) else 0)


def _thinned(lines: Ints, most: int) -> Ints:
    """Every so many, which leaves them far apart and so allows a short window."""
    return lines[:: math.ceil(len(lines) / most)]


def _purpose(
    knowledge: Knowledge, wanted: Wanted, lines: Ints, energies: Floats, is_probe: bool, is_first: bool
) -> str:
    if is_probe:
        return (
            "Listening with a very quiet signal, to learn how loud the plant is." if is_first else "Raising the level."
        )
    if not energies.any():
        return "Testing the model on lines that it has not seen."
    pooled, last = knowledge.pool, knowledge.rounds[-1]
    if pooled and pooled.change and pooled.rounds == (last,):
        return "The plant has changed, so its lines are measured again."
    lead = "Backing off after clipping. " if last.clipped.any() else ""
    is_new = np.isinf(knowledge.uncertainty(wanted.frequencies_hz))
    slots = [wanted.slots[line] for line in lines if is_new[line]]
    parts = []
    for kind, plural in (("resonance", "resonances"), ("notch", "notches"), ("margin", "margins")):
        if centres_hz := sorted({float(f"{slot.centre_hz:.3g}") for slot in slots if slot.kind == kind}):
            parts.append(f"the {kind if len(centres_hz) == 1 else plural} at {listed(centres_hz, 4)} Hz")
    if parts:
        return f"{lead}Putting lines on {', and '.join(parts)}."
    if any(slot.kind == "bend" for slot in slots):
        return f"{lead}Adding lines where the response bends in a way that no model explains."
    if 2 * len(slots) > len(lines) > 3:
        return f"{lead}Surveying the band."
    tones = listed((float(f"{f_hz:.4g}") for f_hz in wanted.frequencies_hz[lines]), 3)
    return f"{lead}Spending the signal on the noisiest line{'s' * (len(lines) > 1)}: {tones} Hz."
