"""How loud the next round may be, so that no channel reaches its levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.waveform import Waveform, rms
from daq_sampler.estimation.rounds.levels import distorted_rounds
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.excitation.peak_bounds import steepest_slope_v_per_s, voltage_range
from daq_sampler.planning.allowance import Allowance
from daq_sampler.planning.knowledge import Knowledge
from daq_sampler.planning.modelling import WorkingModel
from daq_sampler.planning.ringing import ringing

MOST_RISE = 20.0
"""Of the root-mean-square level, over the loudest round so far."""
MOST_FIRST_GAIN = 1000.0
"""Volts out for each volt played that the first round allows for."""

_FIRST_SHARE = 1 / 300  # of the swing
_FIRST_STEPS = 3.0  # of the output's resolution
_LEAST_DAMPING = 2e-4  # of a mode that hides between two lines
# Shares of a channel's headroom. While it settles, a mode may overshoot by as much again as its steady response.
_FOR_KNOWN_GAIN, _FOR_HIDDEN_PEAK = 0.45, 0.25
_FOR_REPEAT = 0.65  # for tones that have been played at that very level
_SURE_RISE, _STUCK_RISE = 1.2, 2.0  # of the gain, from one round to another
_CUBIC_CREST = 20.0  # the peak of a cubed multisine over the rms of its products
_PLAYED_CREST, _UNCONTROLLED_CREST = 2.9, 4.5
_SLEW_MARGIN = 0.97  # a device that rounds the tones moves their peaks a little
_LASTING = ("stated", "tone", "drift")
_TOLERATED_DISTORTION = 0.25  # of the target


def first_peak_v(allowance: Allowance, start_v: float | None) -> float:
    if start_v:
        return min(start_v, allowance.swing_v)
    low, high = allowance.levels[1:].T
    room = np.where((low < 0) & (high > 0), np.minimum(-low, high), (high - low) / 2)
    room_v = float(np.min(room / np.abs(allowance.units_per_volt[1:])))
    quiet_v = min(_FIRST_SHARE * allowance.swing_v, room_v / MOST_FIRST_GAIN)
    return min(max(quiet_v, _FIRST_STEPS * allowance.resolution_v), allowance.swing_v)


def likely_peak(amplitudes: Floats, crest: float) -> Floats:
    """Along the last axis. A few tones reach the sum of their amplitudes, and many a multiple of their rms."""
    return np.asarray(np.minimum(amplitudes.sum(-1), crest * rms(amplitudes)))


@dataclass(frozen=True, eq=False)
class Ceiling:
    """The limits on a round of given tones. A load is the share of the tightest one that amplitudes would use."""

    knowledge: Knowledge
    tones_hz: Floats
    ramp_s: float
    gains: Floats
    """Upper bounds for each volt played, of shape (channels, tones)."""
    headroom: Floats
    """Of each channel, beyond its mean and its noise."""
    most_each_v: Floats
    """For each tone, should it land on a peak that no line has shown."""
    most_rms: Floats
    """Of what is played and then of each channel, after clipping, at a stated level, and before an overload."""
    most_undistorted_rms: Floats
    """Likewise, after distortion."""
    most_risen_rms_v: float
    crest: float = _PLAYED_CREST

    @classmethod
    def of(
        cls, knowledge: Knowledge, recent: Sequence[PlayedRound], tones_hz: Floats, ramp_s: float, play_s: float
    ) -> Self:
        """Only `recent` rounds vouch for a gain: a rig may have been changed before a measurement is resumed."""
        heard = [each for each in recent if np.isfinite(each.amplitudes).all()]
        gains, hidden = _gain_bounds(_vouching(heard), tones_hz, play_s)
        gains = np.broadcast_to(gains, (len(knowledge.allowance.levels), len(tones_hz))).copy()
        if knowledge.model and heard and knowledge.allowance.drives > 1:
            gains *= _prominence(knowledge.model, tones_hz)
        elif knowledge.model and heard:
            modelled = np.abs(knowledge.model.response(tones_hz)) * knowledge.input_gain(tones_hz)
            gains[1:] = np.max([gains[1:], modelled, ringing(knowledge, tones_hz, ramp_s).max(1, initial=0)], axis=0)
        headroom = _headroom(knowledge.allowance, heard)
        most_each_v = np.min(_FOR_HIDDEN_PEAK * headroom[:, None] / np.maximum(hidden - gains, 1e-100), axis=0)
        levels_v = [each.rms_v for each in heard]
        risen_v = MOST_RISE * max(levels_v, default=math.inf)
        most_rms = np.minimum(_after_clipping(knowledge), _before_overload(knowledge.rounds, headroom))
        return cls(
            knowledge, tones_hz, ramp_s, gains, headroom, most_each_v, most_rms, _after_distortion(knowledge), risen_v
        )

    def in_spite_of_distortion(self) -> Self:
        return replace(self, most_undistorted_rms=self.most_rms)

    def for_a_long_round(self) -> Self:
        """Over very many cycles, no phases keep the peak low."""
        return replace(self, crest=_UNCONTROLLED_CREST)

    def for_a_repeat(self) -> Self:
        """The level must not waver with each new estimate of the gain."""
        unbounded = np.full(len(self.most_rms), np.inf)
        return replace(
            self,
            headroom=self.headroom * _FOR_REPEAT / _FOR_KNOWN_GAIN,
            most_each_v=np.full(len(self.tones_hz), np.inf),
            most_rms=unbounded,
            most_undistorted_rms=unbounded,
        )

    def only(self, chosen: Sequence[int] | np.ndarray) -> Self:
        return replace(
            self, tones_hz=self.tones_hz[chosen], gains=self.gains[:, chosen], most_each_v=self.most_each_v[chosen]
        )

    def load(self, amplitudes_v: Floats) -> float:
        """Before phases are chosen, and without the bound on the rise."""
        allowance, peak_v = self.knowledge.allowance, float(likely_peak(amplitudes_v, self.crest))
        slope = likely_peak(math.tau * self.tones_hz * amplitudes_v, _UNCONTROLLED_CREST - 1) + peak_v / self.ramp_s
        return max(peak_v / allowance.swing_v, float(slope) / allowance.slew_v_per_s, self.channel_load(amplitudes_v))

    def rise_load(self, amplitudes_v: Floats) -> float:
        return float(rms(amplitudes_v)) / self.most_risen_rms_v

    def channel_load(self, amplitudes_v: Floats) -> float:
        readings = self.gains * amplitudes_v
        peaks = likely_peak(readings, _UNCONTROLLED_CREST) / (_FOR_KNOWN_GAIN * self.headroom)
        levels = np.append(rms(amplitudes_v), rms(readings))
        return float(max(peaks.max(), np.max(levels / np.minimum(self.most_rms, self.most_undistorted_rms))))

    def exact_load(self, waveform: Waveform) -> float:
        """With true bounds on the waveform's peak and slope."""
        allowance, amplitudes_v = self.knowledge.allowance, np.array(waveform.amplitudes_v)
        tones = replace(waveform, offset_v=0.0, idle_v=0.0)
        loads = [_reach(tones) / allowance.swing_v, self.channel_load(amplitudes_v), self.rise_load(amplitudes_v)]
        if math.isfinite(allowance.slew_v_per_s):
            offset_slope = math.pi / 2 * abs(waveform.offset_v - waveform.idle_v) / waveform.ramp_s
            loads.append(steepest_slope_v_per_s(tones) / (_SLEW_MARGIN * allowance.slew_v_per_s - offset_slope))
        # The plant's phases may happen to undo those that keep the peak low.
        model, readings = self.knowledge.model if allowance.drives == 1 else None, self.gains * amplitudes_v
        for k in (
            np.flatnonzero(readings.sum(1)[1:] > max(loads) * _FOR_KNOWN_GAIN * self.headroom[1:]) if model else ()
        ):
            assert model
            phases_rad = tones.phases_rad + np.angle(model.response(self.tones_hz)[k])
            reach = _reach(replace(tones, amplitudes_v=tuple(readings[k + 1]), phases_rad=tuple(phases_rad)))
            loads.append(reach / (_FOR_KNOWN_GAIN * self.headroom[k + 1]))
        return max(loads)


def _prominence(model: WorkingModel, tones_hz: Floats) -> Floats:
    """By how much the model rises above the lines on either side."""
    lines_hz = model.lines.frequencies_hz
    above = np.searchsorted(lines_hz, tones_hz)
    around = np.max([model.scale(lines_hz[np.clip(side, 0, len(lines_hz) - 1)]) for side in (above - 1, above)], axis=0)
    return np.asarray(np.maximum(np.max(model.scale(tones_hz) / around, axis=0), 1))


def _reach(tones: Waveform) -> float:
    return max(map(abs, voltage_range(tones)))


def _vouching(rounds: Sequence[PlayedRound]) -> list[PlayedRound]:
    """Not those that understate the gain: they clipped, or lay in a dead zone, or an amplifier was still off."""
    whole = [each for each in rounds if not each.clipped.any()] or rounds
    return [each for each in whole if not any(_shows_more(other, each) for other in whole)] or [*whole]


def _shows_more(first: PlayedRound, second: PlayedRound) -> bool:
    """Whether some channel was heard only from the `first` on, or surely has more gain there at most shared tones."""
    is_woken = first.number > second.number and bool(second.silent_channels - first.silent_channels)
    return is_woken or _has_more_gain(first, second, _SURE_RISE)


def _has_more_gain(first: PlayedRound, second: PlayedRound, factor: float) -> bool:
    _, *places = np.intersect1d(first.waveform.frequencies_hz, second.waveform.frequencies_hz, return_indices=True)
    lowest, highest = (
        ((each.amplitudes[0] + count * each.amplitudes[1]) / each.waveform.amplitudes_v)[:, shared]
        for each, count, shared in zip((first, second), (-3, 3), places, strict=True)
    )
    return bool(np.any(2 * np.sum(lowest > factor * highest, axis=1) > max(lowest.shape[1], 4)))


def _gain_bounds(rounds: Sequence[PlayedRound], tones_hz: Floats, play_s: float) -> tuple[Floats, Floats]:
    """For each channel and tone: the gain of the lines around it, and the most that a mode between them could give.

    A mode's response falls as one over the distance from it. Its peak is no narrower than its damping allows, nor than
    the inverse of the time for which it is driven.
    """
    gains, hidden = np.zeros((1, len(tones_hz))), np.full((1, len(tones_hz)), np.inf if rounds else 0.0)
    width_hz = np.maximum(1 / (math.tau * play_s), _LEAST_DAMPING * tones_hz)
    for each in rounds:
        waveform, (amplitudes, errors) = each.waveform, each.amplitudes
        lines_hz = np.array(waveform.frequencies_hz)
        # Errors average out in a sum over lines, but not in a single line.
        likely, highest = ((amplitudes + count * errors) / waveform.amplitudes_v for count in (1, 3))
        driven_s = (
            max(each.rig_time_s / len(each.parts) - waveform.ramp_s + waveform.settle_s, waveform.ramp_s) / 2
        )  # at mid-window
        seen_width_hz = np.maximum(1 / (math.tau * driven_s), _LEAST_DAMPING * tones_hz)
        above = np.searchsorted(lines_hz, tones_hz)
        sides = np.clip([above - 1, above], 0, len(lines_hz) - 1)
        apart_hz = np.abs(lines_hz[sides] - tones_hz)
        # The rest of the response may cancel a mode on one side, so both count unless the tone is a line itself.
        counts = (apart_hz == apart_hz.min(0)) | (apart_hz.min(0) > seen_width_hz)
        around = highest[:, sides] * counts
        most = np.max(around * np.maximum(np.hypot(apart_hz, seen_width_hz) / width_hz, 1), axis=1)
        gains, hidden = (
            np.where(most <= hidden, np.max(likely[:, sides] * counts, axis=1), gains),
            np.minimum(most, hidden),
        )
    return gains, hidden


def _headroom(allowance: Allowance, rounds: Sequence[PlayedRound]) -> Floats:
    """Around the mean that was read: beside slow noise, a fitted constant or drift may be of any size."""
    if not rounds:
        return np.full(len(allowance.levels), np.inf)
    parts, (low, high) = rounds[-1].parts, allowance.levels.T
    lowest, means, highest = rounds[-1].readings.T
    others = [
        5 * noise_std + sum(t.amplitude for t in part.nuisance if t.channel == each.name and t.kind in _LASTING)
        for part in parts
        for each, noise_std in zip(part.channels, part.noise_std, strict=True)
    ]
    room = np.minimum(high - means, means - low)
    room_left = room - np.fmin(others, np.maximum(highest - means, means - lowest))
    return np.asarray(np.fmax(room_left, np.fmax(room / 20, 1e-100)))


def _levels(played: PlayedRound) -> Floats:
    """One that is unknown sets no limit."""
    return np.asarray(np.nan_to_num(played.levels, nan=np.inf))


def _after_clipping(knowledge: Knowledge) -> Floats:
    """Half the level that clipped."""
    most = np.append(knowledge.most_rms_v, np.full(len(knowledge.allowance.levels), np.inf))
    for each in (each for each in knowledge.rounds if each.clipped.any()):
        most = np.minimum(most, np.where(np.append(True, each.clipped > 0), _levels(each) / 2, np.inf))
    return np.asarray(np.maximum(most, 1e-100))


def _before_overload(rounds: Sequence[PlayedRound], headroom: Floats) -> Floats | float:
    """Where the peaks of the last loud round's distortion would use up their share, if they grow as a cubic's.

    A plant that hardly moves when it is quiet has play or friction, whose distortion does not grow.
    """
    loudest = next((each for each in rounds[::-1] if all(each.rms_v > 0.9 * other.rms_v for other in rounds)), None)
    if loudest is None or loudest not in distorted_rounds(rounds):
        return math.inf
    if any(_has_more_gain(loudest, each, _STUCK_RISE) for each in rounds):
        return math.inf
    products = np.sqrt(loudest.leftover**2 - np.fmin.reduce([each.leftover for each in rounds]) ** 2)
    share = np.nanmax(_CUBIC_CREST * products / (_FOR_HIDDEN_PEAK * headroom))
    rise = max(float(share + 1e-100) ** (-1 / 3), 1.0)
    # A round on a notch has a faint output, and the others show that it stands more.
    stood = np.fmax.reduce([each.levels for each in rounds])
    return np.where(np.append(True, loudest.distortion > 0), np.maximum(rise * _levels(loudest), stood), np.inf)


def _after_distortion(knowledge: Knowledge) -> Floats:
    """The level at which a cubic's would be tolerable. A test of two levels overrules the rounds before it."""
    most, test = np.full(len(knowledge.allowance.levels) + 1, np.inf), knowledge.pool and knowledge.pool.level_test
    tolerated, backed_off_from, sightings = _TOLERATED_DISTORTION * knowledge.target, math.inf, 0
    for each in (each for each in distorted_rounds(knowledge.rounds) if not test or each.number >= test.loud.number):
        share = each.distortion.max()
        sightings += share > tolerated
        # Rounding or a dead band distorts more as the level falls, so back off only while that helps.
        if tolerated < share < 0.8 * backed_off_from and (sightings > 1 or each.is_plainly_distorted):
            factor = max(math.sqrt(0.5 * tolerated / share), 0.3)
            distorted = np.append(True, each.distortion > tolerated)
            most, backed_off_from = np.minimum(most, np.where(distorted, factor * _levels(each), np.inf)), share
    return np.asarray(np.maximum(most, 1e-100))
