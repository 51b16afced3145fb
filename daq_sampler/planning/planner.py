"""Deciding, after each round, what to play next or why to stop."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.config.measure import MeasureSection
from daq_sampler.data.rounds import Conclusion, Intent
from daq_sampler.data.waveform import rms
from daq_sampler.estimation.rounds.levels import series_of, suspect_level_v
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.estimation.rounds.pooling import Pool, pool
from daq_sampler.modelling.margins import find_margins
from daq_sampler.phrases import listed
from daq_sampler.planning.allowance import Allowance
from daq_sampler.planning.composing import Composer, Composition, NextRound, thinned
from daq_sampler.planning.cover import Band, distances_hz
from daq_sampler.planning.endings import LONGEST_SHARE, Endings
from daq_sampler.planning.knowledge import Knowledge
from daq_sampler.planning.lines import wanted_lines
from daq_sampler.planning.loudness import MOST_RISE, Ceiling, first_peak_v
from daq_sampler.planning.modelling import MISFIT, WorkingModel, fit_working_model
from daq_sampler.planning.series import FEWEST_REPEATS, NoTime, Series, TooLoud, rounds_needed
from daq_sampler.planning.sharing import Budget
from daq_sampler.response.combining import weighted_mean
from daq_sampler.response.lines import SAME_LINE
from daq_sampler.thresholds import MOST_GAUSSIAN_UNCERTAINTY

_CHEAP_SHARE = 0.08  # of the time limit; a survey that takes more waits until it may be loud enough
_LEAST_SHARE = 0.01  # of the time limit; less is not worth a round
_SURVEY_SHARE = 0.2  # of the time limit, for finding the lines of a series at a stated level
_THINKING_S = 1.0  # between rounds; no rig time, but the user waits
_FAST_ROUND_S = 3.0  # a sampler is fast if it takes all that a quick analysis can in less than this
_LONG_SHARE = 0.8  # of the usual energy: with so many samples, a line's error is well foreseen
_NOTCH_SAMPLES = 4e5  # notches get their shares of no more than this, or a fast sampler would chase a null for ever
_MOST_ROUNDS = 40  # in one call, for a device whose windows are so short that they take no rig time
_MOST_UNTRUSTED_ROUNDS, _MOST_SILENT_ROUNDS, _MOST_FAILED_TESTS = 3, 6, 4
_FEWEST_TESTED = 3
_FULL_LOAD = 0.4  # of the limits; twice the level would not lift a silent channel out of its noise
_LEAST_PEAK = 1e-9  # of the swing


class Planner:
    """Give `next` all the rounds so far each time. It may first be given those of an earlier call of `measure`."""

    def __init__(self, goal: MeasureSection, allowance: Allowance) -> None:
        self._goal, self._allowance, self._band = goal, allowance, Band(*goal.band_hz)
        self._max_time_s = goal.max_time_s / allowance.drives  # all times here are for each drive
        self._first_own: int | None = None
        self._learnt = 0
        self._is_tested, self._failed_tests, self._planned_only_a_test = False, 0, False
        self.pool: Pool | None = None
        self.model: WorkingModel | None = None

    def next(self, rounds: Sequence[PlayedRound], lost_s: float = 0.0) -> NextRound | Conclusion:
        """`lost_s` is the rig time of rounds that do not count."""
        self._first_own = len(rounds) if self._first_own is None else self._first_own
        knowledge, recent = self._learn(rounds), rounds[self._first_own :]
        time_left_s = self._max_time_s - (lost_s + sum(each.rig_time_s for each in rounds)) / self._allowance.drives
        longest_s = min(self._allowance.longest_window_s, LONGEST_SHARE * self._max_time_s)
        samples_per_s = max(self._allowance.capacity(longest_s), 1) / longest_s
        sampling_s = np.clip(time_left_s, 0, longest_s * max(_MOST_ROUNDS - len(recent), 0))
        energy_left = self._allowance.swing_v**2 * samples_per_s * sampling_s
        wanted = wanted_lines(
            self._band, knowledge, longest_s, min(energy_left, self._allowance.swing_v**2 * _NOTCH_SAMPLES)
        )
        if time_left_s <= _LEAST_SHARE * self._max_time_s or len(recent) >= _MOST_ROUNDS:
            time_left_s = 0.0
        composer = Composer(self._band, knowledge, recent, wanted, time_left_s, longest_s, _untrusted_rounds(recent))
        every = np.arange(len(wanted.slots))
        ramp_s = composer.ramp_s(every)
        ceiling = composer.ceiling(wanted.frequencies_hz, ramp_s, composer.least_window_s(every))
        budget = Budget(
            ceiling, samples_per_s, _THINKING_S + 3 * ramp_s + (rounds[-1].waveform.settle_s if rounds else 0)
        )
        endings = Endings(self._goal, knowledge, wanted.frequencies_hz)
        if silent := self._given_up_as_silent(composer, budget):
            return endings.no_response(silent)
        return self._in_series(composer, budget, endings) or self._ordinary(composer, budget, endings, energy_left)

    def _ordinary(
        self, composer: Composer, budget: Budget, endings: Endings, energy_left: float
    ) -> NextRound | Conclusion:
        knowledge, tones_hz = composer.knowledge, composer.wanted.frequencies_hz
        needs = knowledge.energy_needed(tones_hz)
        is_lost = _is_lost(knowledge, tones_hz, needs, energy_left)
        energies, composition = np.where(is_lost, 0.0, needs), None
        is_probe = self._needs_probe(composer, budget, energies)
        if energies.any() or not (self._is_tested or self._failed_tests >= _MOST_FAILED_TESTS or is_lost.any()):
            composition = self._probe(composer, budget) if is_probe else self._measuring(composer, budget, energies)
        if composition:
            self._planned_only_a_test = not (is_probe or energies.any())
            purpose = _purpose(composer, composition.served, energies, is_probe)
            return self._checked(composition, Intent(purpose, is_probe, tuple(tones_hz.tolist())), endings)
        if not needs.any():
            return endings.reached()
        needed_s, window_s = self._time_needed_s(composer, budget, needs)
        if not energies.any():
            return endings.bounded(tones_hz[is_lost], needed_s)
        return endings.out_of_time(tones_hz[needs > 0], needed_s, window_s)

    def _checked(self, composition: Composition, intent: Intent, endings: Endings) -> NextRound | Conclusion:
        if sum(composition.waveform.amplitudes_v) < _LEAST_PEAK * self._allowance.swing_v:
            return endings.no_headroom()
        if composition.overload > 1:
            return endings.too_coarse()
        return NextRound(intent, composition.waveform, composition.window_s, composition.samples)

    def _in_series(self, composer: Composer, budget: Budget, endings: Endings) -> NextRound | Conclusion | None:
        """None where ordinary rounds will do, or no series fits in the time."""
        knowledge, pooled = composer.knowledge, self.pool
        if pooled is None:
            return None
        test = pooled.level_test
        is_decided = test is not None and test.is_level_dependent is not None
        suspect_v = None if is_decided else suspect_level_v(knowledge.rounds, knowledge.target)
        if not (pooled.rms_v or self._is_surveyed(composer) or suspect_v or (test and not is_decided)):
            return None
        if pooled.rms_v:
            endings = replace(endings, wanted_hz=np.array(pooled.rounds[-1].intent.wanted_hz))
            if is_decided and self._is_series_done(composer, FEWEST_REPEATS):
                return endings.reached()
        try:
            is_heard = math.isfinite(budget.ceiling.most_risen_rms_v)
            if is_heard and (plan := Series(self._goal, composer, test, suspect_v).next()):
                return plan
            if probe := self._probe(composer, budget):
                purpose = _probing(is_first=not composer.recent)
                return self._checked(probe, Intent(purpose, True, tuple(endings.wanted_hz.tolist())), endings)
        except TooLoud as refusal:
            return endings.too_loud(refusal.most_rms_v)
        except NoTime:
            pass
        if is_decided and pooled.rms_v and self._is_series_done(composer, FEWEST_REPEATS - 1):
            return endings.reached()
        return self._series_out_of_time(composer, endings) if pooled.rms_v or self._goal.rms_v else None

    def _is_surveyed(self, composer: Composer) -> bool:
        """Whether a series at the stated level can take over."""
        knowledge = composer.knowledge
        if not self._goal.rms_v or all(each.intent.is_probe for each in knowledge.rounds):
            return False
        is_late = composer.time_left_s < (1 - _SURVEY_SHARE) * self._max_time_s
        return is_late or bool(np.isfinite(knowledge.uncertainty(composer.wanted.frequencies_hz)).mean() > 0.9)

    def _is_series_done(self, composer: Composer, fewest: int) -> bool:
        assert self.pool
        last, uncertainty = self.pool.rounds[-1], self.pool.estimate.scaled_uncertainty
        is_whole = uncertainty.shape[1] == len(last.waveform.frequencies_hz)
        is_wanted = self._goal.rms_v in (None, self.pool.rms_v) and self._band.is_spanned_by(last.intent.wanted_hz)
        is_enough = len(self.pool.rounds) >= fewest and last is series_of(composer.knowledge.rounds)[-1]
        return is_whole and is_wanted and is_enough and bool(np.all(uncertainty <= self._goal.uncertainty))

    def _series_out_of_time(self, composer: Composer, endings: Endings) -> Conclusion:
        assert self.pool
        lines, knowledge = self.pool.estimate, composer.knowledge
        resuming_s, survey_s, window_s = self._least_times_s(composer, np.arange(len(composer.wanted.slots)))
        needed_s, last = (FEWEST_REPEATS + 1) * survey_s, self.pool.rounds[-1]
        if self.pool.rms_v and self._band.is_spanned_by(last.intent.wanted_hz):
            count = len(self.pool.rounds)
            more = max(rounds_needed(lines.scaled_uncertainty, count, knowledge.aim) - count, 1)
            needed_s = math.ceil(more) * last.rig_time_s / self._allowance.drives
        lacking_hz = endings.wanted_hz
        if self.pool.rms_v:
            lacking_hz = lines.frequencies_hz[~np.all(lines.scaled_uncertainty <= knowledge.target, axis=0)]
        return endings.out_of_time(lacking_hz, resuming_s + needed_s, window_s)

    def _given_up_as_silent(self, composer: Composer, budget: Budget) -> list[str]:
        """Channels that showed nothing of a survey at full level, if the time left could not make up for that."""
        recent, knowledge = composer.recent, composer.knowledge
        if not recent or not (silent := recent[-1].silent_channels):
            return []
        last, ceiling = recent[-1], budget.ceiling.in_spite_of_distortion()
        if not last.intent.rms_v:  # which has all the lines; any other round may be for the faintest
            silent = silent.intersection(*(each.silent_channels for each in recent))
        if len(recent) >= _MOST_SILENT_ROUNDS and all(
            each.silent_channels & silent for each in recent[-_MOST_SILENT_ROUNDS:]
        ):
            return sorted(silent)
        if 2 * len(last.waveform.frequencies_hz) < len(last.intent.wanted_hz):
            # A resumed measurement may go straight to the faintest, so the rounds before it count too.
            silent = silent.intersection(*(each.silent_channels for each in knowledge.rounds))
        energies = knowledge.energy_needed(ceiling.tones_hz)
        is_stuck = np.any(last.readings[:, 0] == last.readings[:, 2])
        is_hopeless = is_stuck or last.intent.rms_v or budget.quickest(energies, True).time_s > composer.time_left_s
        is_full = _load_of(last, ceiling) > _FULL_LOAD
        return sorted(silent) if is_hopeless and is_full and not last.intent.is_probe else []

    def _probe(self, composer: Composer, budget: Budget) -> Composition | None:
        is_first = math.isinf(budget.ceiling.most_risen_rms_v)
        lines = thinned(np.arange(len(composer.wanted.slots)), self._allowance.max_tones)
        return composer.probe(lines, first_peak_v(self._allowance, self._goal.start_v) if is_first else None)

    def _learn(self, rounds: Sequence[PlayedRound]) -> Knowledge:
        target = self._goal.uncertainty
        if len(rounds) > self._learnt:
            self._learnt = len(rounds)
            before, self.pool = self.pool, pool(rounds, self._goal)
            if before and before.is_trusted and rounds[-1].is_trusted:
                self._test(rounds[-1], before)
            if before is None or before.rounds != self.pool.rounds:
                self.model = fit_working_model(self.pool.estimate, target, self.model, is_trusted=self.pool.is_trusted)
        most_rms_v = self._goal.rms_v or math.inf
        return Knowledge(rounds, self.pool, self.model, self._allowance, target, _margins_hz(self.pool), most_rms_v)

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
        if not energies.any():
            return False
        lines, last = thinned(np.flatnonzero(energies), self._allowance.max_tones), composer.recent[-1]
        if composer.time_left_s < 2 * last.rig_time_s / self._allowance.drives:  # no survey could follow
            return False
        if last.intent.is_probe and last.silent_channels and _load_of(last, budget.ceiling) * MOST_RISE < _FULL_LOAD:
            return len(composer.recent) < _MOST_SILENT_ROUNDS / 2
        window_s = composer.least_window_s(lines)
        is_costly = window_s > _CHEAP_SHARE * self._max_time_s or len(energies) > self._allowance.max_tones
        if len(composer.knowledge.measured_hz):
            every = np.arange(len(energies))
            is_costly = is_costly and last.intent.is_probe and window_s > 1.5 * composer.probe_window_s(every)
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
        if _needs_long_rounds(composer, budget, energies):
            return self._long_round(replace(composer, is_long=True), budget, energies)
        lines = thinned(budget.quickest(energies, is_sure).first, _room_for_needed(self._allowance, knowledge))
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

    def _long_round(self, composer: Composer, budget: Budget, needs: Floats) -> Composition | None:
        """Few tones have a low crest factor and are quickly analysed, so lines are finished a few at a time."""
        held, needs = self._allowance.capacity(composer.longest_window_s), _LONG_SHARE * needs
        room = _room_for_needed(self._allowance, composer.knowledge)
        lines, samples = budget.batch(
            needs, lambda tones: min(composer.most_samples(tones + 4), held) * (tones <= room)
        )
        return composer.measuring(lines, needs, composer.window_for_s(samples, composer.least_window_s(lines)))

    def _time_needed_s(self, composer: Composer, budget: Budget, energies: Floats) -> tuple[float, float]:
        """After a resumption, for each drive; and the longest window that this takes."""
        resuming_s, survey_s, window_s = self._least_times_s(composer, np.flatnonzero(energies))
        # A first survey shows where further lines are needed, and the model is then tested.
        rounds = 1 if self._is_tested else 2
        return resuming_s + max(rounds * survey_s, budget.quickest(energies, may_split=True).time_s), window_s

    def _least_times_s(self, composer: Composer, lines: Ints) -> tuple[float, float, float]:
        """However little noise there is: for the probes that resume, for a round of these lines, and its window."""
        composer = replace(composer, longest_window_s=self._allowance.longest_window_s, recent=())
        if self._allowance.longest_window_s >= LONGEST_SHARE * self._max_time_s:  # the time limit was what bound it
            composer = replace(composer, longest_window_s=1 / _LEAST_SHARE * self._max_time_s)
        every = np.arange(len(composer.wanted.slots))
        probe_s, window_s = composer.probe_window_s(every), composer.least_window_s(lines)
        rise = self._allowance.swing_v / first_peak_v(self._allowance, self._goal.start_v)
        probes = max(1, math.ceil(math.log(rise, MOST_RISE)))
        probing_s = probes * composer.played_s(composer.ramp_s(every), probe_s / 10, probe_s)
        return probing_s, composer.played_s(composer.ramp_s(lines), window_s / 10, window_s), window_s


def _margins_hz(pooled: Pool | None) -> tuple[float, ...]:
    if pooled is None or not pooled.is_trusted:
        return ()
    found_hz: list[float] = []
    for parts in zip(*(each.sensitivities for each in pooled.rounds if each.sensitivities), strict=True):
        margins = find_margins(weighted_mean([part() for part in parts]), order_error=False)
        crossings = (*margins.gain_crossings, *margins.phase_crossings, *filter(None, [margins.closest]))
        found_hz += [each.f_hz for each in crossings]
    return tuple(found_hz)


def _is_lost(knowledge: Knowledge, tones_hz: Floats, energies: Floats, energy_left: float) -> Bools:
    """Lines that are mere noise, and of which each alone would take most of the time that is left."""
    uncertainty = knowledge.uncertainty(tones_hz)
    return np.isfinite(uncertainty) & (uncertainty > MOST_GAUSSIAN_UNCERTAINTY) & (energies > energy_left / 2)


def _untrusted_rounds(recent: Sequence[PlayedRound]) -> int:
    """The first survey may well be too short, and does not count against the next."""
    measuring = [each for each in recent if not each.intent.is_probe and not each.clipped.any()][1:]
    return min(
        _MOST_UNTRUSTED_ROUNDS,
        next((k for k, each in enumerate(reversed(measuring)) if each.is_trusted), len(measuring)),
    )


def _needs_long_rounds(composer: Composer, budget: Budget, energies: Floats) -> bool:
    """With a fast sampler, once surveyed lines need many more samples at full level than a quick round has."""
    knowledge, most_samples = composer.knowledge, composer.most_samples(int(np.count_nonzero(energies)) + 20)
    is_seen = np.isfinite(knowledge.uncertainty(composer.wanted.frequencies_hz)) | (energies == 0)
    is_fast = most_samples < _FAST_ROUND_S * budget.samples_per_s
    is_loud = budget.ceiling.rise_load(amplitudes_v := np.sqrt(energies)) < budget.ceiling.load(amplitudes_v)
    return bool(
        is_fast and is_loud and is_seen.mean() > 0.7 and budget.ceiling.load(amplitudes_v) ** 2 > 2 * most_samples
    )


def _load_of(played: PlayedRound, ceiling: Ceiling) -> float:
    """Of a round like that one, by what is known now."""
    amplitudes_v = np.interp(ceiling.tones_hz, played.waveform.frequencies_hz, played.waveform.amplitudes_v)
    return ceiling.load(amplitudes_v * played.rms_v / rms(amplitudes_v))


def _is_held_back(budget: Budget, energies: Floats, samples: int) -> bool:
    """Whether the bound on the rise keeps these lines well below both what they need and what the rig allows."""
    amplitudes_v = np.sqrt(energies / max(samples, 1))
    return budget.ceiling.rise_load(amplitudes_v) > 2 * max(1.0, budget.ceiling.load(amplitudes_v))


def _room_for_needed(allowance: Allowance, knowledge: Knowledge) -> int:
    """A device with few tones keeps some for lines that repeat and test."""
    return allowance.max_tones - (min(4, allowance.max_tones // 4) if len(knowledge.measured_hz) else 0)


def _probing(*, is_first: bool) -> str:
    return "Listening with a very quiet signal, to learn how loud the plant is." if is_first else "Raising the level."


def _purpose(composer: Composer, lines: Ints, energies: Floats, is_probe: bool) -> str:
    knowledge, wanted, band = composer.knowledge, composer.wanted, composer.band
    if is_probe:
        return _probing(is_first=not composer.recent)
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
        within = (slot for slot in slots if slot.kind == kind and band.low_hz <= slot.centre_hz <= band.high_hz)
        if centres_hz := sorted({float(f"{slot.centre_hz:.3g}") for slot in within}):
            parts.append(f"the {kind if len(centres_hz) == 1 else plural} at {listed(centres_hz, 4)} Hz")
    if parts:
        return f"{lead}Putting lines on {', and '.join(parts)}."
    if any(slot.kind == "bend" for slot in slots):
        return f"{lead}Adding lines where the response bends in a way that no model explains."
    if 2 * len(slots) > len(lines) > 3:
        return f"{lead}Surveying the band."
    tones = listed((float(f"{f_hz:.4g}") for f_hz in wanted.frequencies_hz[lines]), 3)
    return f"{lead}Spending the signal on the noisiest line{'s' * (len(lines) > 1)}: {tones} Hz."
