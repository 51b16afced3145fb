"""Finding zeros, dropouts and slips in steady tones, from every frame that the card delivers.

The tones are fitted to short segments that overlap by half. Noise and distortion leave much the same residual in all
of them, and a fault a larger one in a few. So does a cough or a knock, so a fault must also show what it is: a gap
where the fit has a signal, or tones that go on at another time than they left off.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.data.waveform import tones_on_grid

_SEGMENT_CYCLES, _SEGMENT_S = 20, (0.02, 0.085)  # of the top tone; the shortest and longest
_FRAMES_PER_TONE = 8
_RIDGE = 1e-10  # for tones that a segment cannot tell apart
_HARMLESS = 1e-7  # a residual, as a share of the signal's power
_BEHIND, _AHEAD = 10, 6  # segments that show the usual residual
_CALM, _DISTURBED = 2.0, 4.0  # times the usual residual's power
_FEWEST_ZEROS = 8  # the shortest fill reported of USB cards
_SHORTEST_SILENCE_S = 0.002
_SILENT = 0.01  # the share of the fit's power that is left in a silence
_CLEAR_GAP = 100.0  # the fit's power in a gap, over the usual residual's
_CLEAR_CHANGE, _LEAST_CHANGE = 100.0, 1e-3  # in chi-square, and as a share of the tones' power
_LEFT_BY_SLIP = 0.2  # the share of a change that a shift may leave unexplained
_FADED = 0.1  # the share of the tones' power that a dropout leaves
_CLOCK_TOLERANCE = 3e-4  # between the crystals of two cards
_SHIFTS_PER_FRAME, _DRIFTS_TRIED = 4, 401


@dataclass(frozen=True)
class Fault:
    kind: Literal["zeros", "silence", "slip"]
    column: int
    frame: int
    frames: int = 0
    """The length of a run of zeros, or by how much the tones come late."""


@dataclass(frozen=True, eq=False)
class _Segment:
    first: int
    residuals: Floats
    """Each channel's mean square."""
    powers: Floats
    """Likewise, of the fit."""
    phasors: Complexes
    """Of the first channel, at the segment's start."""
    gaps: list[tuple[float, Fault]]
    """Each with the power that the fit has there."""


def segment_frames(tones_hz: Sequence[float], rate_hz: float) -> int:
    return round(rate_hz * float(np.clip(_SEGMENT_CYCLES / max(tones_hz), *_SEGMENT_S)))


class Continuity:
    """Made before the run, since that takes a moment. `check` is then cheap."""

    def __init__(self, tones_hz: Sequence[float], rate_hz: float, steady_frames: int) -> None:
        self._cycles = np.divide(tones_hz, rate_hz)  # in one frame
        self._length = min(max(segment_frames(tones_hz, rate_hz), _FRAMES_PER_TONE * len(tones_hz)), steady_frames)
        self._silence = max(round(_SHORTEST_SILENCE_S * rate_hz), 2 * _FEWEST_ZEROS)
        self._most_slip = math.ceil(rate_hz)
        self._steady_frames, last = steady_frames, steady_frames - self._length
        self._firsts = [*range(0, last, max(self._length // 2, 1)), last]
        angles = math.tau * np.outer(np.arange(self._length), self._cycles)
        self._basis = np.column_stack([np.cos(angles), -np.sin(angles), np.vander(np.linspace(-1, 1, self._length), 2)])
        gram = self._basis.T @ self._basis
        self._inverse = np.linalg.inv(gram + _RIDGE * self._length * np.eye(len(gram)))
        self._segments: dict[int, _Segment] = {}
        self._fitted = self._judged = 0
        self.sound_frames = 0
        """Up to here the steady frames have been judged, and are without fault."""

    def check(self, heard: Floats, steady_from: int) -> Fault | None:
        """`heard` is all that has come since the tones arrived. A fault's frame counts from `steady_from`."""
        steady, count = heard[steady_from:], len(self._firsts)
        while self._judged < count:
            while self._fitted < min(self._judged + _AHEAD + 1, count):
                if (first := self._firsts[self._fitted]) + self._length > len(steady):
                    return None
                self._segments[self._fitted] = self._fit(steady[first : first + self._length].astype(float), first)
                self._fitted += 1
            self._segments.pop(self._judged - _BEHIND - 1, None)
            if fault := self._fault_in(self._judged, heard, steady_from):
                return fault
            self._judged += 1
            self.sound_frames = self._firsts[self._judged] if self._judged < count else self._steady_frames
        return None

    def _fit(self, values: Floats, first: int) -> _Segment:
        weights, tones = self._inverse @ (self._basis.T @ values), len(self._cycles)
        fit = self._basis @ weights
        powers = np.mean(fit**2, axis=0)
        residuals = np.mean((values - fit) ** 2, axis=0) + _HARMLESS * powers
        is_zero = _moving_mean(np.abs(np.sign(values)), _FEWEST_ZEROS) == 0
        swings, fitted_swings = (_moving_variance(each, self._silence) for each in (values, fit))
        # An overloaded channel is flat too, but at its peak.
        is_low = np.abs(_moving_mean(values, self._silence) - values.mean(0)) < values.std(0)
        gaps = [
            *_loudest_gaps("zeros", is_zero, _moving_mean(fit**2, _FEWEST_ZEROS), first),
            *_loudest_gaps("silence", is_low & (swings < _SILENT * fitted_swings), fitted_swings, first),
        ]
        return _Segment(first, residuals, powers, weights[:tones, 0] + 1j * weights[tones : 2 * tones, 0], gaps)

    def _fault_in(self, number: int, heard: Floats, steady_from: int) -> Fault | None:
        segment = self._segments[number]
        usual = np.median([each.residuals for each in self._segments.values()], axis=0) + 1e-100
        for power, gap in segment.gaps:
            earlier, later = np.split(heard[:, gap.column], [steady_from + gap.frame])
            # Zeros in every segment raise the usual residual. Unlike a dead zone, they end in a jump to a loud signal.
            loud, later = max(segment.powers[gap.column], _DISTURBED * usual[gap.column]), later[: self._length]
            is_cut = gap.kind == "zeros" and power > loud and np.any(later[later != 0][:1] ** 2 > loud)
            # Behind a plant's delay, a channel is silent until the tones first reach it.
            if (is_cut or power > _CLEAR_GAP * usual[gap.column]) and np.any(earlier**2 > power / 4):
                return _whole_run(gap, heard[steady_from:, gap.column]) if gap.kind == "zeros" else gap
        if segment.residuals[0] < _DISTURBED * usual[0]:
            return None
        calm = [k for k, each in self._segments.items() if each.residuals[0] < _CALM * usual[0]]
        before, after = [k for k in calm if k < number], [k for k in calm if k > number]
        if not (before and after):
            return None
        return self._break_between(self._segments[before[-1]], self._segments[after[0]], usual[0])

    def _break_between(self, before: _Segment, after: _Segment, noise: float) -> Fault | None:
        apart, tones = after.first - before.first, len(self._cycles)
        expected, found = before.phasors * np.exp(1j * math.tau * self._cycles * apart), after.phasors
        weights = 1 / (2 * noise * np.diag(self._inverse)[: 2 * tones].reshape(2, tones).sum(0))
        expected_power, found_power = weights @ np.abs(expected) ** 2, weights @ np.abs(found) ** 2
        products = weights * found * expected.conj()

        def misfits_within(reach: float, count: int) -> tuple[Floats, Floats]:
            shifts, step = np.linspace(-reach, reach, count, retstep=True)
            return shifts, expected_power + found_power - 2 * tones_on_grid(self._cycles, products, -reach, step, count)

        change = misfits_within(_CLOCK_TOLERANCE * apart, _DRIFTS_TRIED)[1].min()
        if change < max(_CLEAR_CHANGE, _LEAST_CHANGE * expected_power):
            return None
        if found_power < _FADED * expected_power:
            return Fault("silence", 0, before.first + self._length)
        shifts, misfits = misfits_within(self._most_slip, 2 * _SHIFTS_PER_FRAME * self._most_slip + 1)
        if misfits.min() > _LEFT_BY_SLIP * change:
            return None
        # Few tones agree at many shifts, of which the smallest is named.
        is_dip = (misfits <= np.roll(misfits, 1)) & (misfits <= np.roll(misfits, -1))
        likely = shifts[is_dip & (misfits <= misfits.min() + _LEFT_BY_SLIP / 4 * change)]
        slip = round(likely[np.abs(likely).argmin()])
        return Fault("slip", 0, (before.first + self._length + after.first) // 2, slip) if slip else None


def _moving_mean(values: Floats, frames: int) -> Floats:
    sums = np.cumsum(np.pad(values, ((1, 0), (0, 0))), axis=0)
    return (sums[frames:] - sums[:-frames]) / frames


def _moving_variance(values: Floats, frames: int) -> Floats:
    return _moving_mean(values**2, frames) - _moving_mean(values, frames) ** 2


def _loudest_gaps(
    kind: Literal["zeros", "silence"], is_gap: Bools, powers: Floats, first: int
) -> list[tuple[float, Fault]]:
    return [
        (float(powers[is_gap[:, column], column].max()), Fault(kind, column, first + int(is_gap[:, column].argmax())))
        for column in np.flatnonzero(is_gap.any(0)).tolist()
    ]


def _whole_run(gap: Fault, values: Floats) -> Fault:
    """As far as the zeros have come."""
    return Fault("zeros", gap.column, gap.frame, int(np.argmax(np.append(values[gap.frame :], 1) != 0)))
