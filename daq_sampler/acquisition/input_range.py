"""Whether what is played fits the input that measures it. What the plant makes of it is not known beforehand."""

import math
from dataclasses import dataclass, replace

from daq_sampler.config.safety import SafetySection
from daq_sampler.data.limits import Limits, OutputLimits
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.excitation.peak_bounds import voltage_range

_ROUNDING_V = 1e-9
_ANY_V = (-math.inf, math.inf)


@dataclass(frozen=True)
class InputRange:
    """The input channel, wired to the source through `safety.input_gain` and `safety.input_shift_v`.

    All is in volts at the channel's terminal, whatever units its readings are given in.
    """

    name: str
    safety: SafetySection
    limits: Limits
    output: OutputLimits
    external: bool
    """The user runs the generator: it has no idle level of ours, and its phases may not be the config's."""

    def check(self, waveform: Waveform) -> None:
        """Refuse what may harm the input. Unless the driver knows better, that is whatever it cannot read."""
        rated_v = self._rated_v()
        if rated_v == _ANY_V or _within(span_v := self.span_v(waveform), rated_v):
            return
        raise InputError(
            f"excitation.amplitudes: the input {self.name} would get {self._in_words(span_v)}, but it takes only "
            f"{self._in_words(rated_v)}. Lower the amplitudes or move the offset. If a divider or a level shifter lies "
            "between, state it as safety.input_gain (0.5 for 2:1) and safety.input_shift_v."
        )

    def warnings(self, waveform: Waveform) -> tuple[DaqWarning, ...]:
        """Of a waveform that passed `check`, but will clip or might do harm."""
        readable_v = self.limits.input_ranges_v[0] if self.limits.input_ranges_v else _ANY_V
        reach_v = sum(waveform.amplitudes_v)
        worst_v = self._at_terminal(waveform.offset_v - reach_v, waveform.offset_v + reach_v)
        if self.external and not _within(worst_v, self._rated_v()):
            message = (
                f"With other phases than the config's, the generator can put {self._in_words(worst_v)} on the input "
                f"{self.name}, which takes only {self._in_words(self._rated_v())}."
            )
            return (DaqWarning("input-range", message, "Lower the amplitudes, or check the generator's peaks."),)
        if _within(worst_v, readable_v) or _within(tones_v := self._tones_v(waveform), readable_v):
            return ()
        message = (
            f"The input {self.name} will get {self._in_words(tones_v)}, and clip outside {self._in_words(readable_v)}."
        )
        return (DaqWarning("input-range", message, "Widen its range, or lower the amplitudes."),)

    def span_v(self, waveform: Waveform) -> tuple[float, float]:
        """The lowest and highest voltage that the input gets."""
        return self._tones_v(waveform) if self.external else self._at_terminal(*voltage_range(waveform))

    def _tones_v(self, waveform: Waveform) -> tuple[float, float]:
        """The same without the idle level, at which nothing is read."""
        return self._at_terminal(*voltage_range(replace(waveform, idle_v=waveform.offset_v)))

    def _at_terminal(self, low_v: float, high_v: float) -> tuple[float, float]:
        # No source goes beyond its own range, however it rounds the tones.
        played_v = (max(low_v, self.output.min_v), min(high_v, self.output.max_v))
        ends_v = [self.safety.input_gain * end_v + self.safety.input_shift_v for end_v in played_v]
        return min(ends_v), max(ends_v)

    def _in_words(self, span_v: tuple[float, float]) -> str:
        return f"{span_v[0]:.5g} to {span_v[1]:.5g} {self.output.unit}"

    def _rated_v(self) -> tuple[float, float]:
        return (self.limits.input_ratings_v or self.limits.input_ranges_v or (_ANY_V,))[0]


def _within(span_v: tuple[float, float], range_v: tuple[float, float]) -> bool:
    return range_v[0] - _ROUNDING_V <= span_v[0] and span_v[1] <= range_v[1] + _ROUNDING_V
