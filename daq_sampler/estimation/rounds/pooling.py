"""The lines of a measurement so far, from those of its rounds that can be trusted and that agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.measure import MeasureSection
from daq_sampler.estimation.findings.rounds import ChangeBetweenRounds, SlightShift, StrayLine
from daq_sampler.estimation.rounds.best_linear import best_linear
from daq_sampler.estimation.rounds.differences import Differences
from daq_sampler.estimation.rounds.levels import OTHER_LEVEL, LevelTest, level_test, series_of, slight_shift
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.estimation.rounds.shared_noise import unseen_noise
from daq_sampler.response.combining import weighted_mean
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.lines import SAME_LINE

_FEWEST_AGREEING = 3  # lines, for one that differs to be put down to something else than the plant


@dataclass(frozen=True, eq=False)
class Pool:
    estimate: Estimate
    rounds: tuple[PlayedRound, ...]
    """Those that went into it."""
    is_trusted: bool
    """If not, no round is, and this is the best that the others give."""
    change: ChangeBetweenRounds | None = None
    scatter: float = 0.0
    """By how much the rounds differ beyond their errors, relative to |G|. The error bars include it."""
    strays: tuple[StrayLine, ...] = ()
    """Lines that disagreed from round to round when the others did not. Their error bars include that."""
    shift: SlightShift | None = None
    """Between two levels. It is common to the rounds, so it is added to the error bars of their mean."""
    level_test: LevelTest | None = None
    rms_v: float | None = None
    """If it is the best linear approximation at one level."""

    @property
    def level_pairs(self) -> list[tuple[PlayedRound, PlayedRound]]:
        """Each quiet round with each loud one, among these and those of the test. The farthest apart come first."""
        tested = (self.level_test.quiet, self.level_test.loud) if self.level_test and not self.change else ()
        pairs = combinations(sorted(dict.fromkeys((*self.rounds, *tested)), key=lambda each: each.rms_v), 2)
        apart = [(quiet, loud) for quiet, loud in pairs if loud.rms_v >= OTHER_LEVEL * quiet.rms_v]
        return sorted(apart, key=lambda pair: pair[0].rms_v / pair[1].rms_v)


def pool(rounds: Sequence[PlayedRound], goal: MeasureSection) -> Pool:
    """Of the latest series if G depends on the level or that is stated, and otherwise of all rounds that agree."""
    test, series = level_test(rounds, goal.uncertainty), series_of(rounds)
    if not series or not (goal.rms_v or (test and test.needs_scatter)):
        pooled = replace(_of_agreeing(rounds, goal.uncertainty), level_test=test)
        shift = slight_shift(pooled.level_pairs, goal.uncertainty)
        return replace(pooled, estimate=pooled.estimate.with_added_error(shift.share), shift=shift) if shift else pooled
    last = ([each for each in series if each.rms_v == goal.rms_v] or series)[-1]
    repeats = tuple(each for each in series if each.repeats(last))
    return Pool(best_linear([each.raw_lines for each in repeats]), repeats, True, level_test=test, rms_v=last.rms_v)


def _of_agreeing(rounds: Sequence[PlayedRound], target: float) -> Pool:
    """Rounds from before a change of the plant are left out. A difference well within `target` only widens the bars."""
    solved = [each for each in rounds if len(each.lines.frequencies_hz)]
    if not (trusted := [each for each in solved if each.is_trusted]):
        last = (solved or rounds)[-1]
        return Pool(last.lines, (last,), is_trusted=False)
    unseen = {each: (each.by_row(_unseen_distortion(each, solved)), unseen_noise(each, solved)) for each in trusted}
    lines = {each: each.lines.with_added_error(np.hypot(*unseen[each])) for each in trusted}
    kept, change, scatter, strays = [trusted[-1]], None, 0.0, list[StrayLine]()
    for earlier in reversed(trusted[:-1]):
        differences = Differences.between(lines[earlier], weighted_mean([lines[each] for each in kept]))
        if differences.exceed(target):
            worst = differences.certain.argmax()
            share, at_hz = abs(differences.shifts[worst]), float(differences.frequencies_hz[worst])
            differences = differences.among(differences.frequencies_hz != at_hz)
            if len(differences) < _FEWEST_AGREEING or differences.are_significant():
                change = ChangeBetweenRounds(earlier.number, share, at_hz)
                break
            strays.append(StrayLine(share, at_hz))
        elif differences.are_significant():
            scatter = max(scatter, differences.scatter())
        kept.insert(0, earlier)
    mean = weighted_mean([lines[each].with_added_error(scatter) for each in kept])
    for each in {stray.at_hz: stray for stray in sorted(strays, key=lambda stray: stray.share)}.values():
        mean = mean.with_added_error(each.share * np.isclose(mean.frequencies_hz, each.at_hz, rtol=SAME_LINE, atol=0))
    return Pool(mean, tuple(kept), True, change, scatter, tuple(strays))


def _unseen_distortion(quiet: PlayedRound, rounds: Sequence[PlayedRound]) -> Floats:
    """What a louder round implies beyond what this one shows, if it falls with the square of the level."""
    implied = quiet.distortion
    for loud in (each for each in rounds if each.is_plainly_distorted):
        with np.errstate(divide="ignore", invalid="ignore"):
            powers = np.sum(quiet.amplitudes[0] ** 2, axis=1) / np.sum(loud.amplitudes[0] ** 2, axis=1)
        implied = np.maximum(implied, np.where(powers < 1, loud.distortion * powers, 0))
    return np.asarray(np.sqrt(implied**2 - quiet.distortion**2))
