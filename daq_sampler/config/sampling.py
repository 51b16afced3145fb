"""The [sampling] and [design] sections."""

import math
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from daq_sampler.config.section import NonNegative, Positive, Section, Seed
from daq_sampler.data.limits import MAX_SAMPLES

Method: TypeAlias = Literal["exchange", "greedy", "density", "density-draw", "uniform", "random"]


class RateLimitSection(Section):
    samples: Annotated[int, Field(ge=1)]
    span_s: Positive


class SamplingSection(Section):
    window_s: Positive
    samples: Annotated[int, Field(ge=1, le=MAX_SAMPLES)] | None = None
    tick_s: Positive | None = None
    min_gap_s: Positive | None = None
    max_gap_s: Positive | None = None
    blackouts_s: list[Annotated[list[NonNegative], Field(min_length=2, max_length=2)]] = Field(default_factory=list)
    rate_limit: RateLimitSection | None = None
    settle_s: NonNegative = 0.0


class OpenSamplingSection(SamplingSection):
    """Beside [measure], which chooses each window itself."""

    window_s: Positive = math.inf


class DesignSection(Section):
    method: Method = "exchange"
    criterion: Literal["D", "A"] = "D"
    spread: Annotated[float, Field(ge=0, le=1)] = 0.0
    effort: Annotated[float, Field(ge=0.01, le=1000)] = 1.0
    seed: Seed = 0
    target_std: Positive | None = None
    noise_std: Positive | None = None

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        if self.target_std and not self.noise_std:
            raise ValueError("noise_std: target_std needs the output's noise level. Add it, in the output's unit.")
        return self
