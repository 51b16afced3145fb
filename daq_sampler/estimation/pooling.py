"""The lines of a measurement so far, from those of its rounds that can be trusted and that agree."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaincc

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.rounds import Intent
from daq_sampler.data.waveform import Waveform
from daq_sampler.estimation.combining import SAME_LINE, weighted_mean
from daq_sampler.estimation.line_warnings import WEAK_INPUT
from daq_sampler.estimation.numerics.grids import nearest
from daq_sampler.estimation.result import Estimate, Nuisance

_BIAS_PER_PRODUCT = 2.0  # a cubic gives 1.2 with Gaussian noise, and 3 with one tone
_MOST_CLIPPED = 0.01
_FALSE_ALARM_RATE = 1e-4  # of a change, for each pair of rounds
_VARIANCE_MARGIN = 1.3  # error bars are estimates too
_MOST_COMPARED_UNCERTAINTY = 0.3  # beyond this, Y/U is far from Gaussian


@dataclass(frozen=True, eq=False)
class PlayedRound:
    number: int
    intent: Intent
    waveform: Waveform
    estimate: Estimate
    rig_time_s: float
    clipped: Floats
    """The share of each channel's readings that clipped, or lay beyond its abort levels."""

    @cached_property
    def distortion(self) -> Floats:
        """About how far each channel's G is from the small-signal response, relative to it.

        Products of odd order move it in proportion to their share of the tones, and even ones by the square of theirs.
        """
        estimate, shares = self.estimate, np.zeros(len(self.estimate.channels))
        for k, channel in enumerate(estimate.channels[1:], 1):  # that of the input is measured, and so drops out
            if terms := [t for t in estimate.nuisance if (t.channel, t.kind) == (channel.name, "distortion")]:
                even, odd = (math.hypot(*(t.amplitude for t in terms if _order(t) % 2 == rest)) for rest in (0, 1))
                tones = max(float(np.linalg.norm(estimate.amplitudes[k])), odd, even, 1e-300)
                shares[k] = _BIAS_PER_PRODUCT * odd / tones + (even / tones) ** 2
        return shares

    @cached_property
    def lines(self) -> Estimate:
        """Those with an error bar and a clear input, with the distortion counted as an error."""
        estimate = self.estimate
        usable = (estimate.frequencies_hz > 0) & np.isfinite(estimate.relative_uncertainty).any(0)
        usable &= ~(estimate.snr_db[0] < 20 * math.log10(WEAK_INPUT))
        return estimate.at_lines(usable).with_added_error(self.distortion[1:, None])

    @property
    def is_plainly_distorted(self) -> bool:
        """A product or two may be no more than a mode that still rings."""
        terms = self.estimate.nuisance
        products = [term for term in terms if term.kind == "distortion"]
        is_settled = self.is_trusted or all(term.kind != "transient" for term in terms)
        return (
            is_settled and not self.intent.is_probe and (len(products) > 2 or any(not term.f_hz for term in products))
        )

    @property
    def is_trusted(self) -> bool:
        is_doubted = any(warning.code == "unreliable" for warning in self.estimate.warnings)
        return not (self.intent.is_probe or is_doubted or self.clipped.max() > _MOST_CLIPPED)


def _order(term: Nuisance) -> int:
    """Of a product such as "order 2" or "2 f1 - f3". One that is not named is taken as cubic."""
    if named := re.fullmatch(r"order (\d+)", term.product or ""):
        return int(named[1])
    return sum(int(times or 1) for times in re.findall(r"(?:(\d+) )?f\d+", term.product or "")) or 3


@dataclass(frozen=True)
class Change:
    """Between the round `before` and all that followed."""

    before: int
    size: float
    """The largest difference, relative to |G|."""
    at_hz: float
    is_one_line: bool
    """Whether the other lines agree, as they do if a stray tone lies on that one."""


@dataclass(frozen=True, eq=False)
class Pool:
    estimate: Estimate
    rounds: tuple[PlayedRound, ...]
    """Those that went into it."""
    is_trusted: bool
    """If not, no round is, and this is the best that the others give."""
    change: Change | None = None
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
    lines = {each: each.lines.with_added_error(_unseen_distortion(each, solved)[1:, None]) for each in trusted}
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
            powers = np.sum(quiet.estimate.amplitudes**2, axis=1) / np.sum(loud.estimate.amplitudes**2, axis=1)
        implied = np.maximum(implied, np.where(powers < 1, loud.distortion * powers, 0))
    return np.asarray(np.sqrt(implied**2 - quiet.distortion**2))


@dataclass(frozen=True, eq=False)
class _Differences:
    """At the lines that two estimates share, relative to |G|."""

    frequencies_hz: Floats
    squares: Floats
    variances: Floats

    @classmethod
    def between(cls, first: Estimate, second: Estimate) -> "_Differences":
        places = nearest(second.frequencies_hz, first.frequencies_hz)
        other, errors = second.response[:, places], second.relative_uncertainty[:, places]
        shared = np.isclose(second.frequencies_hz[places], first.frequencies_hz, rtol=SAME_LINE, atol=0)
        shared = shared & (np.maximum(errors, first.relative_uncertainty) < _MOST_COMPARED_UNCERTAINTY)
        squares = np.abs(first.response - other)[shared] ** 2 / np.abs(first.response * other)[shared]
        variances = (first.relative_uncertainty**2 + errors**2)[shared] + 1e-18
        return cls(np.broadcast_to(first.frequencies_hz, shared.shape)[shared], squares, variances)

    def are_significant(self, among: Bools | slice = slice(None)) -> bool:
        """Each squared difference over its variance is exponential. Both their sum and the largest are tested."""
        ratios = (self.squares / self.variances)[among] / _VARIANCE_MARGIN
        if not len(ratios):
            return False
        chance = min(gammaincc(len(ratios), ratios.sum()), len(ratios) * math.exp(-ratios.max()))
        return bool(chance < _FALSE_ALARM_RATE)

    def scatter(self) -> float:
        """The further error, the same for both estimates, that explains the differences (Paule and Mandel)."""
        trials = np.geomspace(1e-9, 10, 200)
        excess = np.mean(self.squares / (self.variances + 2 * trials[:, None] ** 2), axis=1)
        return float(trials[np.argmax(excess <= 1)])

    def change(self, before: int, target: float) -> Change | None:
        certain = np.sqrt(self.squares) - 3 * np.sqrt(self.variances)
        if certain.max() < target and self.scatter() < target / 3:
            return None
        worst = certain.argmax()
        at_hz = float(self.frequencies_hz[worst])
        is_one_line = not self.are_significant(self.frequencies_hz != at_hz)
        return Change(before, math.sqrt(self.squares[worst]), at_hz, is_one_line)
