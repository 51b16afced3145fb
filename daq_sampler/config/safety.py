"""The [safety] section."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from daq_sampler.config.section import Number, Positive, Section


class SafetySection(Section):
    idle_v: Number = 0.0
    peak_v: Positive | None = None
    slew_v_per_s: Positive | None = None
    abort_outside: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        for name, (low, high) in self.abort_outside.items():
            if low >= high:
                raise ValueError(f"abort_outside.{name}: {low:g} is not below {high:g}. Write [lowest, highest].")
        return self
