"""The [safety] section."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from daq_sampler.config.section import Number, Positive, Section


class SafetySection(Section):
    idle_v: Number = 0.0
    peak_v: Positive | None = None
    slew_v_per_s: Positive | None = None
    abort_outside: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = Field(default_factory=dict)
    max_blind_s: Positive = 2.0
    input_gain: Number = 1.0
    input_shift_v: Number = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, (low, high) in self.abort_outside.items():
            if low >= high:
                raise ValueError(f"abort_outside.{name}: {low:g} is not below {high:g}. Write [lowest, highest].")
        if self.input_gain == 0:
            raise ValueError(
                "input_gain: 0 would leave nothing to measure. Give the volts at the input for each volt played."
            )
        return self
