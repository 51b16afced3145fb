"""The lines of a measurement so far, from those of its rounds that can be trusted and that agree."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammaincc

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.rounds import Intent
from daq_sampler.data.samples import input_count
from daq_sampler.data.waveform import Waveform
from daq_sampler.estimation.line_warnings import WEAK_INPUT
from daq_sampler.estimation.matrix import matrix_estimate
from daq_sampler.estimation.spectra import from_ratios
from daq_sampler.response.combining import weighted_mean
from daq_sampler.response.estimate import Estimate, Nuisance, largest_of_output
from daq_sampler.response.lines import SAME_LINE, nearest

_BIAS_PER_PRODUCT = 2.0  # a cubic gives 1.2 with Gaussian noise, and 3 with one tone
_CLEAR_PRODUCTS = 5.0  # times the error of a line
_MOST_CLIPPED = 0.01
_FALSE_ALARM_RATE = 1e-4  # of a change, for each pair of rounds
_VARIANCE_MARGIN = 1.3  # error bars are estimates too
_MOST_COMPARED_UNCERTAINTY = 0.3  # beyond this, Y/U is far from Gaussian


def of_all_drives(parts: Sequence[Estimate]) -> Estimate:
    """From each drive's round, in which its input is the first channel. The first round's order of channels holds."""
    first = parts[0]
    if input_count(first.channels) == 1:
        return first
    experiments = [from_ratios(part, [part.channels.index(each) for each in first.channels]) for part in parts]
    samples = sum(part.samples for part in parts)
    result = matrix_estimate(experiments, first.channels, samples=samples, origin=first.origin, plain=first.plain)
    nuisance = tuple(term for part in parts for term in part.nuisance)
    return replace(result, complete=all(part.complete for part in parts), nuisance=nuisance)


@dataclass(frozen=True, eq=False)
class PlayedRound:
    """One waveform, which with several drives is played by each in turn. Their channels then follow one another."""

    numbers: tuple[int, ...]
    """Of its rounds in the file."""
    intent: Intent
    waveform: Waveform
    parts: tuple[Estimate, ...]
    """For each drive, every other channel over its input."""
    rig_time_s: float
    clipped: Floats
    """The share of each channel's readings that clipped, or lay beyond its abort levels."""
    sensitivities: tuple[Estimate, ...] = ()
    """Of each drive's loop, where lines are aimed at its margins."""

    @classmethod
    def joined(cls, drives: Sequence["PlayedRound"]) -> "PlayedRound":
        return replace(
            drives[0],
            numbers=tuple(number for each in drives for number in each.numbers),
            parts=tuple(part for each in drives for part in each.parts),
            rig_time_s=sum(each.rig_time_s for each in drives),
            clipped=np.concatenate([each.clipped for each in drives]),
            sensitivities=tuple(one for each in drives for one in each.sensitivities),
        )

    @property
    def number(self) -> int:
        return self.numbers[-1]

    @cached_property
    def estimate(self) -> Estimate:
        return of_all_drives(self.parts)

    @cached_property
    def amplitudes(self) -> tuple[Floats, Floats]:
        """Of each tone in each channel, and their errors, of shape (channels, tones). NaN where there is no fit."""
        fits = [fit for part in self.parts for fit in part.channel_lines or [None] * len(part.channels)]
        amplitudes, errors = np.full((2, len(fits), len(self.waveform.frequencies_hz)), np.nan)
        for k, fit in enumerate(fits):
            if fit:
                amplitudes[k], errors[k] = np.abs(fit.phasors[1:]), fit.error_rms[1:]
        return amplitudes, errors

    @cached_property
    def distortion(self) -> Floats:
        """About how far each channel's G is from the small-signal response, relative to it.

        Products of odd order move it in proportion to their share of the tones, and even ones by the square of theirs.
        """
        channels = [(part, k) for part in self.parts for k in range(len(part.channels))]
        shares = np.zeros(len(channels))
        for row, (part, k) in enumerate(channels):
            terms = _products(part, part.channels[k].name)
            if terms and k >= len(self.parts):  # that of an input is measured, and so drops out
                even, odd = (math.hypot(*(t.amplitude for t in terms if _order(t) % 2 == rest)) for rest in (0, 1))
                tones = max(float(np.linalg.norm(part.amplitudes[k])), odd, even, 1e-300)
                shares[row] = _BIAS_PER_PRODUCT * odd / tones + (even / tones) ** 2
        return shares

    def by_row(self, by_channel: Floats) -> Floats:
        """As a column that goes with the rows of the `estimate`."""
        drives = len(self.parts)
        return by_channel.reshape(drives, -1)[:, drives:].T.reshape(-1, 1)

    @cached_property
    def lines(self) -> Estimate:
        """Those with an error bar and a clear input, with the distortion counted as an error."""
        estimate, is_known = self.estimate, np.isfinite(self.estimate.relative_uncertainty)
        usable = (estimate.frequencies_hz > 0) & (is_known.all(0) if len(self.parts) > 1 else is_known.any(0))
        usable &= ~(estimate.snr_db[0] < 20 * math.log10(WEAK_INPUT))
        return estimate.at_lines(usable).with_added_error(self.by_row(self.distortion))

    @property
    def is_plainly_distorted(self) -> bool:
        """A product or two may be a mode that still rings, and products near the noise may be a false alarm."""
        terms = self.estimate.nuisance
        products = [term for term in terms if term.kind == "distortion"]
        is_settled = self.is_trusted or all(term.kind != "transient" for term in terms)
        is_widespread = len(products) > 2 or any(not term.f_hz for term in products)
        return is_settled and not self.intent.is_probe and is_widespread and self._has_clear_products

    @property
    def _has_clear_products(self) -> bool:
        return any(
            math.hypot(*(t.amplitude for t in _products(part, channel.name)))
            > _CLEAR_PRODUCTS * np.median(fit.error_rms)
            for part in self.parts
            for channel, fit in zip(part.channels, part.channel_lines, strict=False)
            if fit
        )

    @property
    def is_trusted(self) -> bool:
        is_unreliable = any(warning.code == "unreliable" for warning in self.estimate.warnings)
        return not (self.intent.is_probe or is_unreliable or self.clipped.max() > _MOST_CLIPPED)


def _products(estimate: Estimate, channel: str) -> list[Nuisance]:
    return [term for term in estimate.nuisance if (term.channel, term.kind) == (channel, "distortion")]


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

    @classmethod
    def between(cls, first: Estimate, second: Estimate) -> "_Differences":
        places = nearest(second.frequencies_hz, first.frequencies_hz)
        other, errors = second.response[:, places], second.scaled_uncertainty[:, places]
        shared = np.isclose(second.frequencies_hz[places], first.frequencies_hz, rtol=SAME_LINE, atol=0)
        shared = shared & (np.maximum(errors, first.scaled_uncertainty) < _MOST_COMPARED_UNCERTAINTY)
        squares = (
            np.abs(first.response - other)[shared] ** 2
            / (largest_of_output(first.response, first.inputs) * largest_of_output(other, first.inputs))[shared]
        )
        variances = (first.scaled_uncertainty**2 + errors**2)[shared] + 1e-18
        return cls(np.broadcast_to(first.frequencies_hz, shared.shape)[shared], squares, variances)

    def are_significant(self, among: Bools | slice = slice(None)) -> bool:
        """Each squared difference over its variance is exponential. Both their sum and the largest are tested."""
        ratios = (self.squares / self.variances)[among] / _VARIANCE_MARGIN
        if not len(ratios):
            return False
        p_value = min(gammaincc(len(ratios), ratios.sum()), len(ratios) * math.exp(-ratios.max()))
        return bool(p_value < _FALSE_ALARM_RATE)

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
