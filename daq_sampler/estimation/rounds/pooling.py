"""The lines of a measurement so far, from those of its rounds that can be trusted and that agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.estimation.findings.rounds import ChangeBetweenRounds
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.response.combining import weighted_mean
from daq_sampler.response.disagreement import disagree
from daq_sampler.response.estimate import Estimate, largest_of_output
from daq_sampler.response.lines import SAME_LINE, nearest
from daq_sampler.thresholds import FALSE_LOSS_RATE, MOST_GAUSSIAN_UNCERTAINTY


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


def pool(rounds: Sequence[PlayedRound], target: float) -> Pool:
    """Rounds from before a change of the plant are left out. A difference well within `target` only widens the bars."""
    solved = [each for each in rounds if len(each.lines.frequencies_hz)]
    if not solved:
        return Pool(rounds[-1].lines, (rounds[-1],), is_trusted=False)
    trusted = [each for each in solved if each.is_trusted]
    if not trusted:
        return Pool(solved[-1].lines, (solved[-1],), is_trusted=False)
    lines = {each: each.lines.with_added_error(each.by_row(_unseen_distortion(each, solved))) for each in trusted}
    kept, change, scatter = [trusted[-1]], None, 0.0
    for earlier in reversed(trusted[:-1]):
        differences = _Differences.between(lines[earlier], weighted_mean([lines[each] for each in kept]))
        if differences.are_significant():
            if change := differences.change(earlier.number, target):
                break
            scatter = max(scatter, differences.scatter())
        kept.insert(0, earlier)
    mean = weighted_mean([lines[each].with_added_error(scatter) for each in kept])
    return Pool(mean, tuple(kept), True, change, scatter)


def _unseen_distortion(quiet: PlayedRound, rounds: Sequence[PlayedRound]) -> Floats:
    """What a louder round implies beyond what this one shows, if it falls with the square of the level."""
    implied = quiet.distortion
    for loud in (each for each in rounds if each.is_plainly_distorted):
        with np.errstate(divide="ignore", invalid="ignore"):
            powers = np.sum(quiet.amplitudes[0] ** 2, axis=1) / np.sum(loud.amplitudes[0] ** 2, axis=1)
        implied = np.maximum(implied, np.where(powers < 1, loud.distortion * powers, 0))
    return np.asarray(np.sqrt(implied**2 - quiet.distortion**2))


@dataclass(frozen=True, eq=False)
class _Differences:
    """At the lines that two estimates share, relative to |G|."""

    frequencies_hz: Floats
    squares: Floats
    variances: Floats
    unwidened_variances: Floats
    degrees_of_freedom: Floats

    @classmethod
    def between(cls, first: Estimate, second: Estimate) -> "_Differences":
        places = nearest(second.frequencies_hz, first.frequencies_hz)
        other, errors = second.response[:, places], second.scaled_uncertainty[:, places]
        shared = np.isclose(second.frequencies_hz[places], first.frequencies_hz, rtol=SAME_LINE, atol=0)
        shared = shared & (np.maximum(errors, first.scaled_uncertainty) < MOST_GAUSSIAN_UNCERTAINTY)
        squares = (
            np.abs(first.response - other)[shared] ** 2
            / (largest_of_output(first.response, first.inputs) * largest_of_output(other, first.inputs))[shared]
        )
        stated = np.array([first.scaled_uncertainty[shared], errors[shared]]) ** 2 + 1e-18
        unwidened = stated / [first.widening[shared], second.widening[:, places][shared]]
        each_freedom = np.array([first.degrees_of_freedom[shared], second.degrees_of_freedom[:, places][shared]])
        freedom = unwidened.sum(0) ** 2 / np.sum(unwidened**2 / each_freedom, axis=0)
        lines_hz = np.broadcast_to(first.frequencies_hz, shared.shape)[shared]
        return cls(lines_hz, squares, stated.sum(0), unwidened.sum(0), freedom)

    def are_significant(self, among: Bools | bool = True) -> bool:
        squares, freedom = self.squares[None] / self.unwidened_variances, self.degrees_of_freedom[None]
        return bool(disagree(squares, np.ones(squares.shape, np.int64) * among, freedom, FALSE_LOSS_RATE)[0])

    def scatter(self) -> float:
        """The further error, the same for both estimates, that explains the differences (Paule and Mandel)."""
        trials = np.geomspace(1e-9, 10, 200)
        excess = np.mean(self.squares / (self.variances + 2 * trials[:, None] ** 2), axis=1)
        return float(trials[np.argmax(excess <= 1)])

    def change(self, before: int, target: float) -> ChangeBetweenRounds | None:
        certain = np.sqrt(self.squares) - 3 * np.sqrt(self.variances)
        if certain.max() < target and self.scatter() < target / 3:
            return None
        worst = certain.argmax()
        at_hz = float(self.frequencies_hz[worst])
        is_one_line = not self.are_significant(self.frequencies_hz != at_hz)
        return ChangeBetweenRounds(before, math.sqrt(self.squares[worst]), at_hz, is_one_line)
