"""Rounds that play one set of tones, with fresh random phases: to test G at two levels, and to measure it at one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np
from scipy.ndimage import median_filter

from daq_sampler.arrays import Floats
from daq_sampler.config.measure import MeasureSection
from daq_sampler.data.rounds import Intent
from daq_sampler.data.waveform import Waveform, rms
from daq_sampler.estimation.rounds.levels import OTHER_LEVEL, LevelTest, series_of
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.planning.composing import AMPLE_SAMPLES, Composer, NextRound, thinned
from daq_sampler.planning.lines import wanted_lines
from daq_sampler.planning.loudness import Ceiling
from daq_sampler.planning.ringing import settling_s

FEWEST_REPEATS = 4

_PLANNED_ROUNDS, _FEWEST_ROUNDS = 7, 4  # that share the time: a quiet one, the repeats, and some to spare
_MOST_MORE_ROUNDS = 6  # beyond which the series starts again with a longer window
_QUIETER = 4.0  # at least, for the test
_WIDEST_SHAPE = 3.0  # the largest amplitude over the median
_SMOOTHED_LINES = 11
_DRAWS_FOR_LEVEL, _MOST_DRAWS = 5, 60
_NEW_LEVEL_GAIN = 2.0  # in variance, that an untried level must promise
_RISE = 1.25  # less is no progress towards a level


@dataclass(frozen=True, eq=False)
class Pattern:
    """What the rounds of a series share."""

    tones_hz: Floats
    shape: Floats
    """Amplitudes with a root mean square of 1 V."""
    ramp_s: float
    settle_s: float
    window_s: float
    samples: int

    @classmethod
    def of(cls, played: PlayedRound) -> "Pattern":
        waveform, amplitudes_v = played.waveform, np.array(played.waveform.amplitudes_v)
        assert played.intent.window_s
        timing = waveform.ramp_s, waveform.settle_s, played.intent.window_s, played.parts[0].samples
        return cls(np.array(played.intent.wanted_hz), amplitudes_v / rms(amplitudes_v), *timing)


class NoTime(Exception):
    """A further round of the series does not fit."""


class TooLoud(Exception):
    def __init__(self, most_rms_v: float) -> None:
        self.most_rms_v = most_rms_v


@dataclass(frozen=True, eq=False)
class Series:
    goal: MeasureSection
    composer: Composer
    test: LevelTest | None
    suspect_v: float | None
    """The quietest level at which G seemed to differ."""

    def next(self) -> NextRound | None:
        """None if a probe must raise the level first."""
        pattern, (wanted_v, purpose) = self._pattern, self._wanted_level()
        if self.composer.played_s(pattern.ramp_s, pattern.settle_s, pattern.window_s) > self.composer.room_s:
            raise NoTime
        if not (waveform := self._drawn(wanted_v)):
            ceiling = self._ceiling(wanted_v)
            if ceiling.most_risen_rms_v < min(wanted_v, 1 / ceiling.load(pattern.shape)) and self._probes_rise:
                return None
            wanted_v, waveform = self._loudest_below(wanted_v)
        tones_hz = tuple(pattern.tones_hz.tolist())
        level = f"{wanted_v:.2g} {self.composer.knowledge.allowance.unit} rms"
        intent = Intent(purpose.format(level=level), False, tones_hz, wanted_v, pattern.window_s)
        return NextRound(intent, waveform, pattern.window_s, pattern.samples)

    @cached_property
    def _played(self) -> list[PlayedRound]:
        """With the latest tones. A resumed measurement that has another band takes others."""
        band, series = self.composer.band, series_of(self.composer.knowledge.rounds)
        played = [each for each in series if each.intent.wanted_hz == series[-1].intent.wanted_hz]
        if played and played[-1] not in self.composer.recent and not band.is_spanned_by(played[-1].intent.wanted_hz):
            return []
        return played

    def _wanted_level(self) -> tuple[float, str]:
        played, test, top_v = self._played, self.test, self.goal.rms_v or math.inf
        if test and test.is_level_dependent is not None:
            level_v = self.goal.rms_v or (self._best_level_v(test) if played else test.loud.rms_v)
            return level_v, "Playing the same tones at {level} with other phases."
        if test and test.quiet in played[-1:]:
            return test.loud.rms_v, "Repeating {level}, to tell a dependence on level from a change in time."
        # Distortion inflates the bounds on the gain of faint tones, so the first may have been quieter than need be.
        loudest_v = max(each.rms_v for each in self.composer.knowledge.rounds)
        is_held_back = len(played) == 1 and OTHER_LEVEL * played[0].rms_v < loudest_v
        if not played or (played[-1].rms_v != self.goal.rms_v if self.goal.rms_v else is_held_back):
            return top_v, "Playing all the lines at {level}, to see if G depends on the level."
        quiet_v = min(played[-1].rms_v / _QUIETER, self.suspect_v or math.inf)
        return max(quiet_v, self._least_level_v), "Playing the same tones at {level}."

    @property
    def _least_level_v(self) -> float:
        """What the device can make. Where that is not quiet enough for a test, it must serve all the same."""
        return min(self.composer.least_amplitude_v / self._pattern.shape.min(), self._played[-1].rms_v / 2)

    def _best_level_v(self, test: LevelTest) -> float:
        """Where noise and distortion together will be least in the end, given the rounds that each level has had."""
        last, latest = self._played[-1], {each.rms_v: each for each in self._played}
        left = max(1.0, min(self.composer.time_left_s * len(last.parts) / last.rig_time_s, _PLANNED_ROUNDS))

        def final_variance(level_v: float) -> float:
            repeats = [each for each in self._played if each.repeats(latest[level_v])]
            return float(np.mean([_variance(each) for each in repeats]) / (len(repeats) + left))

        best_v = min(latest, key=final_variance)
        if set(latest) == {test.loud.rms_v, test.quiet.rms_v} and left >= FEWEST_REPEATS:
            level_v, variance = _between_levels(test, self._noise_floor, self._least_level_v)
            return level_v if _NEW_LEVEL_GAIN * variance / left < final_variance(best_v) else best_v
        # Once a level has most of its repeats, chance must not move the choice.
        return last.rms_v if sum(each.repeats(last) for each in self._played) >= FEWEST_REPEATS - 1 else best_v

    @property
    def _noise_floor(self) -> Floats:
        """Of each channel, from the round that distorted least."""
        return np.asarray(np.fmin.reduce([each.parts[0].noise_std for each in self.composer.knowledge.rounds]))

    @cached_property
    def _pattern(self) -> Pattern:
        return self._lengthened(Pattern.of(self._played[-1])) if self._played else self._first_pattern()

    def _window_for_s(self, rounds: int, ramp_s: float, settle_s: float = 0.0) -> float:
        """The longest, if so many rounds are to fit."""
        each_s = min(self.composer.time_left_s / rounds, self.composer.room_s)
        return min(2 * each_s - self.composer.played_s(ramp_s, settle_s, each_s), self.composer.longest_window_s)

    def _first_pattern(self) -> Pattern:
        composer, knowledge, band = self.composer, self.composer.knowledge, self.composer.band
        ramp_s, covering_s = composer.ramp_s(np.arange(len(composer.wanted.slots))), 1.2 / (band.step * band.low_hz)
        planned_s, most_s = (self._window_for_s(count, ramp_s) / 1.1 for count in (_PLANNED_ROUNDS, _FEWEST_ROUNDS))
        longest_s = max(planned_s, min(covering_s, most_s))
        if longest_s < min(covering_s, composer.longest_window_s) / 2:
            raise NoTime
        # A notch is not worth the series' signal, and its lines would be mere distortion.
        composer = replace(composer, wanted=wanted_lines(band, knowledge, longest_s, 0.0), longest_window_s=longest_s)
        lines = thinned(np.arange(len(composer.wanted.slots)), knowledge.allowance.max_tones)
        window_s = min(max(composer.least_window_s(lines), covering_s), longest_s)
        lines = thinned(lines, max(composer.most_tones(window_s), 1))
        if not len(lines := composer.resolved(np.append(lines[-1], lines[:-1]), window_s)):
            raise NoTime
        tones_hz = composer.wanted.frequencies_hz[lines]
        ceiling = composer.ceiling(tones_hz, ramp_s, window_s).in_spite_of_distortion()
        # The noise of each line is from the last round that played it, with whatever distortion that had.
        powers = knowledge.gain(tones_hz)[0].min(0) ** 2
        costs = median_filter(knowledge.cost(tones_hz) * powers, _SMOOTHED_LINES, mode="reflect") / powers
        # The fourth root gives the least mean variance for the power.
        amplitudes_v = np.minimum((costs / np.median(costs)) ** 0.25, _WIDEST_SHAPE)
        amplitudes_v = np.minimum(amplitudes_v / ceiling.load(amplitudes_v), ceiling.most_each_v)
        amplitudes_v = np.maximum(amplitudes_v, 2 * _QUIETER * composer.least_amplitude_v)
        wish = _of_poor_line(costs / amplitudes_v**2) / knowledge.aim**2 / FEWEST_REPEATS
        samples = self._samples(window_s, len(lines), max(wish, AMPLE_SAMPLES))
        settle_s = min(settling_s(knowledge, tones_hz, amplitudes_v, ramp_s, window_s, samples), window_s / 3)
        window_s = min(window_s, self._window_for_s(1, ramp_s, settle_s))
        return Pattern(tones_hz, amplitudes_v / rms(amplitudes_v), ramp_s, settle_s, window_s, samples)

    def _samples(self, window_s: float, tones: int, wish: float) -> int:
        return int(min(wish, self.composer.knowledge.allowance.capacity(window_s), self.composer.most_samples(tones)))

    def _lengthened(self, pattern: Pattern) -> Pattern:
        """Where many more rounds would be needed, a few long ones take their place."""
        pooled = self.composer.knowledge.pool
        if not (pooled and pooled.rms_v and pooled.rounds[-1] is self._played[-1] and len(pooled.rounds) > 2):
            return pattern
        needed = rounds_needed(pooled.estimate.scaled_uncertainty, len(pooled.rounds), self.composer.knowledge.aim)
        longest_s = self._window_for_s(FEWEST_REPEATS, pattern.ramp_s, pattern.settle_s) / 1.02
        window_s = min(needed / FEWEST_REPEATS * pattern.window_s, longest_s)
        if needed - len(pooled.rounds) <= _MOST_MORE_ROUNDS or window_s < 2 * pattern.window_s:
            return pattern
        samples = self._samples(window_s, len(pattern.tones_hz), pattern.samples * window_s / pattern.window_s)
        return replace(pattern, window_s=window_s, samples=samples)

    def _ceiling(self, level_v: float) -> Ceiling:
        """Rounds at this very level show the channels' levels better than any model or other level does."""
        composer, pattern = self.composer, self._pattern
        if same := [each for each in self._played if each.rms_v == level_v and each in composer.recent]:
            composer = replace(composer, knowledge=replace(composer.knowledge, model=None), recent=same)
        ceiling = composer.ceiling(pattern.tones_hz, pattern.ramp_s, pattern.window_s).in_spite_of_distortion()
        return ceiling.for_a_repeat() if same else ceiling

    def _draws(self, level_v: float) -> Iterator[tuple[float, Waveform]]:
        """The highest level that each draw of the phases allows, and its waveform at 1 V rms."""
        pattern, ceiling = self._pattern, self._ceiling(level_v)
        generator = np.random.default_rng([_MOST_DRAWS, len(self.composer.knowledge.rounds)])
        for phases in generator.uniform(0, math.tau, (_MOST_DRAWS, len(pattern.shape))):
            timing = pattern.ramp_s, pattern.settle_s, pattern.window_s
            waveform = self.composer.waveform(pattern.tones_hz, pattern.shape, phases, *timing)
            yield 1 / max(ceiling.exact_load(waveform), np.max(pattern.shape / ceiling.most_each_v)), waveform

    def _drawn(self, level_v: float) -> Waveform | None:
        """The first draw whose peaks allow this level."""
        if math.isinf(level_v):
            return None
        draws = self._draws(level_v)
        if 1.5 * (first := next(draws))[0] < level_v:  # no phases would help
            return None
        return next((_at_level(each, level_v) for most_v, each in chain([first], draws) if most_v >= level_v), None)

    def _loudest_below(self, wanted_v: float) -> tuple[float, Waveform]:
        """A level that most draws allow, so that the phases stay random; or the last, if that was about as loud."""
        draws = [*islice(self._draws(math.inf), _DRAWS_FOR_LEVEL)]
        level_v = min(sorted(most_v for most_v, _ in draws)[1], wanted_v)
        own = [each.rms_v for each in self._played if each in self.composer.recent]
        if self.goal.rms_v and level_v < _RISE * max(own, default=0.0) and wanted_v == self.goal.rms_v:
            raise TooLoud(level_v)
        if own and level_v < _RISE * own[-1] and own[-1] < wanted_v and (waveform := self._drawn(own[-1])):
            return own[-1], waveform
        return level_v, next(_at_level(each, level_v) for most_v, each in draws if most_v >= level_v)

    @property
    def _probes_rise(self) -> bool:
        *earlier, last = self.composer.recent
        return not last.intent.is_probe or last.rms_v > 2 * max((each.rms_v for each in earlier), default=0.0)


def rounds_needed(uncertainty: Floats, rounds: int, aim: float) -> float:
    """In all, for the worst line of a series that has this `uncertainty` after so many `rounds`."""
    return max(FEWEST_REPEATS, rounds * (float(np.nanmax(np.minimum(uncertainty, 10), initial=0)) / aim) ** 2)


def _at_level(waveform: Waveform, level_v: float) -> Waveform:
    return replace(waveform, amplitudes_v=tuple(level_v * each for each in waveform.amplitudes_v))


def _variance(played: PlayedRound) -> float:
    return _of_poor_line(np.nan_to_num(played.lines.scaled_uncertainty, nan=1e6, posinf=1e6).max(0) ** 2)


def _of_poor_line(values: Floats) -> float:
    """The target is for every line, but one in a notch must not decide alone."""
    return float(np.quantile(values, 0.9))


def _between_levels(test: LevelTest, noise_floor: Floats, least_v: float) -> tuple[float, float]:
    """The best level up to the loud one, and its relative variance.

    The noise's part falls with the square of the level. The distortion's is taken as a power of the level; as a
    cubic's, if the quiet round shows none.
    """
    levels_v, pair = np.array([test.quiet.rms_v, test.loud.rms_v]), (test.quiet, test.loud)
    totals = np.array([*map(_variance, pair)])
    quiet = test.quiet.parts[0]
    shares = np.nan_to_num(2 * noise_floor[:, None] / quiet.amplitudes) ** 2 / quiet.samples
    noise = min(_of_poor_line(shares[0] + shares[1:].max(0)), totals[0]) * levels_v[0] ** 2
    distortions = np.maximum(totals - noise / levels_v**2, 1e-30)
    is_seen = distortions[0] > totals[0] / 2
    power = min(4.0, math.log(distortions[1] / distortions[0], levels_v[1] / levels_v[0])) if is_seen else 4.0
    trials_v = np.geomspace(max(levels_v[0] / 2, least_v), levels_v[1], 30)
    variances = noise / trials_v**2 + distortions[1] * (trials_v / levels_v[1]) ** power
    return float(trials_v[variances.argmin()]), float(variances.min())
