"""The [loop] section, and each of [[drives]]."""

from typing import Literal, Self, TypeAlias

from pydantic import model_validator

from daq_sampler.config.section import Number, Positive, Section

Injection: TypeAlias = Literal["input", "set-point", "series"]


class LoopSection(Section):
    """How the drive enters a feedback loop."""

    injection: Injection = "input"
    drive_gain: Number = 1.0
    reference: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.drive_gain == 0:
            raise ValueError("drive_gain: 0 would inject nothing. Give the volts injected for each volt played.")
        return self


class DriveSection(Section):
    """What differs for one of several drives from [safety] and [excitation]."""

    idle_v: Number | None = None
    peak_v: Positive | None = None
    slew_v_per_s: Positive | None = None
    offset: Number | None = None
    amplitudes: Positive | list[Positive] | None = None
