"""The [measure] section."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from daq_sampler.config.section import Positive, Section

_FEWEST_CYCLES = 10  # of the lowest line: a probe and one round, with their ramps
_USUAL_CYCLES = 50  # and for a whole measurement
_NARROWEST_BAND = 1.001


class MeasureSection(Section):
    band_hz: Annotated[list[Positive], Field(min_length=2, max_length=2)]
    uncertainty: Annotated[float, Field(ge=1e-6, lt=1)] = 0.02
    max_time_s: Positive = 120.0
    start_v: Positive | None = None
    rms_v: Positive | None = None
    margins: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        low_hz, high_hz = self.band_hz
        if high_hz < _NARROWEST_BAND * low_hz:
            raise ValueError(f"band_hz: {low_hz:g} is not well below {high_hz:g}. Write [lowest, highest].")
        if low_hz < 1e-12 or high_hz > 1e12:
            raise ValueError("band_hz: it must lie between 1e-12 and 1e12 Hz. Check the unit.")
        if self.max_time_s * low_hz < _FEWEST_CYCLES:
            raise ValueError(
                f"max_time_s: {self.max_time_s:g} s is under {_FEWEST_CYCLES} cycles of {low_hz:g} Hz. "
                f"Allow about {_USUAL_CYCLES / low_hz:.4g} s, or raise the bottom of the band."
            )
        return self
