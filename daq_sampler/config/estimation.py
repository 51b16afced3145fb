"""The [estimation] and [nuisance] sections."""

from typing import Annotated, Literal

from pydantic import Field

from daq_sampler.config.section import Positive, Section


class NuisanceSection(Section):
    """What else is known to be in the signals. The design keeps it apart from the tones; the estimator fits it."""

    frequencies_hz: list[Positive] = Field(default_factory=list, max_length=200)
    mains_hz: Positive | None = None
    mains_harmonics: Annotated[int, Field(ge=1, le=50)] = 1
    drift_order: Annotated[int, Field(ge=0, le=10)] = 0

    @property
    def tones_hz(self) -> tuple[float, ...]:
        """The stated tones, the mains and its harmonics, rising."""
        mains = [self.mains_hz * k for k in range(1, self.mains_harmonics + 1)] if self.mains_hz else []
        return tuple(sorted({*self.frequencies_hz, *mains}))


class EstimationSection(Section):
    input: Literal["measured", "commanded"] = "measured"
    stop_at_uncertainty: Annotated[float, Field(gt=0, lt=1)] | None = None
