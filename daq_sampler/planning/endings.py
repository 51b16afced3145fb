"""Why a measurement ends, and what would take it further."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.measure import MeasureSection
from daq_sampler.data.rounds import Conclusion
from daq_sampler.phrases import listed
from daq_sampler.planning.knowledge import Knowledge

LONGEST_SHARE = 0.45
"""Of the time limit, for one window."""

_MARGIN = 2.5  # on the time that is advised: a limit that is too high costs nothing


@dataclass(frozen=True, eq=False)
class Endings:
    goal: MeasureSection
    knowledge: Knowledge
    wanted_hz: Floats

    def reached(self) -> Conclusion:
        target = 100 * self.goal.uncertainty
        reason = (
            f"Every line has a standard error of {target:g}% or less, shared by gain and phase. Their 95% bars are "
            f"within about ±{1.4 * target:.2g}% and ±{0.8 * target:.2g}°."
        )
        return Conclusion(True, reason, self._lines)

    def no_response(self, channels: Sequence[str]) -> Conclusion:
        reason = f"Nothing of the drive was heard in {' or '.join(channels)}."
        return Conclusion(False, reason, self._lines, silent_channels=tuple(channels))

    def too_coarse(self) -> Conclusion:
        reason = "The smallest tones that the device can make would pass the slew limit or near a channel's levels."
        return Conclusion(False, reason, self._lines, "Put an attenuator before the plant.")

    def no_headroom(self) -> Conclusion:
        reason = "A channel rests at the end of its range or at an abort level, which leaves no room for tones."
        return Conclusion(False, reason, self._lines, "Take out its offset, or widen its range and its abort levels.")

    def too_loud(self, most_rms_v: float) -> Conclusion:
        level = f"{self.goal.rms_v:g} {self.knowledge.allowance.unit} rms"
        reason = f"With random phases, {level} would take the drive or a channel too near its limits."
        remedy = f"Set measure.rms_v to {_two_digits(0.95 * most_rms_v, math.floor):g} or less, or widen [safety]."
        return Conclusion(False, reason, self._lines, remedy)

    def bounded(self, lost_hz: Floats, needed_s: float) -> Conclusion:
        """All lines are done but those that the time could not lift out of the noise."""
        assert self.knowledge.pool
        lines = self.knowledge.pool.estimate
        highest = np.nanmax(lines.magnitude_interval()[1][:, self.knowledge.places_of(lost_hz)].min(0))
        reason = (
            f"At {listed((float(f'{f_hz:.4g}') for f_hz in lost_hz), 4)} Hz, G is lost in the noise, and all that is "
            f"known is a bound: |G| < {_two_digits(highest, math.ceil):g}."
        )
        return self._needing(reason, needed_s, 0.0, is_sure=False)

    def out_of_time(self, lacking_hz: Floats, needed_s: float, window_s: float) -> Conclusion:
        """Each drive needs `needed_s` more, in windows of up to `window_s`."""
        reason, uncertainty = "Time is up before the last rounds.", self.knowledge.uncertainty(lacking_hz)
        if len(lacking_hz):
            share, target = f"{len(lacking_hz)} of {len(self.wanted_hz)}", 100 * self.goal.uncertainty
            reason = f"Time is up, with {share} needed lines short of a standard error of {target:g}%."
        if np.isfinite(uncertainty).any():
            worst = np.where(np.isfinite(uncertainty), uncertainty, 0).argmax()
            reason += f" The worst, at {lacking_hz[worst]:.4g} Hz, has {_two_digits(100 * uncertainty[worst]):g}%."
        return self._needing(reason, needed_s, window_s, is_sure=bool(self.knowledge.gain(lacking_hz)[1].all()))

    def _needing(self, reason: str, needed_s: float, window_s: float, *, is_sure: bool) -> Conclusion:
        drives, spent_s = self.knowledge.allowance.drives, sum(each.rig_time_s for each in self.knowledge.rounds)
        needed_s = _two_digits(drives * needed_s)
        limit_s = max(spent_s + _MARGIN * needed_s, drives * window_s / LONGEST_SHARE, 1.2 * self.goal.max_time_s)
        remedy = (
            f"It would take {'about' if is_sure else 'at least'} {max(needed_s, 1):,.0f} s more: "
            f"set measure.max_time_s = {math.ceil(_two_digits(limit_s, math.ceil))}, "
            "and measure into the same file with --resume. "
            "Or narrow the band; or, against noise, allow more amplitude or uncertainty."
        )
        return Conclusion(False, reason, self._lines, remedy, needed_s)

    @property
    def _lines(self) -> tuple[float, ...]:
        return tuple(self.wanted_hz.tolist())


def _two_digits(value: float, rounding: Callable[[float], int] = round) -> float:
    if not 0 < value < math.inf:
        return value
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{rounding(value / unit) * unit:.2g}")
