"""The [sampling] and [design] sections."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from daq_sampler.config.section import NonNegative, Positive, Section, Seed
from daq_sampler.limits import MAX_SAMPLES

Method: TypeAlias = Literal["exchange", "greedy", "density", "uniform", "random"]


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


class DesignSection(Section):
    method: Method = "exchange"
    seed: Seed = 0
