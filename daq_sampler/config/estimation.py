"""The [estimation] and [nuisance] sections."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from daq_sampler.config.section import NonNegative, Positive, Section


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


def _three_or_seven(line: list[float]) -> list[float]:
    if len(line) not in (3, 7):
        raise ValueError("a line is f_hz, re and im, and then any var_re, cov_re_im, var_im and degrees_of_freedom.")
    return line


class StoredResponse(Section):
    output: Annotated[list[str], Field(min_length=2, max_length=2)]
    """Its name and its unit."""
    input: Annotated[list[str], Field(min_length=2, max_length=2)]
    lines: Annotated[list[Annotated[list[float], AfterValidator(_three_or_seven)]], Field(min_length=1)]
    delay_std_s: NonNegative | Literal["unknown"] = 0.0
    """Between the two channels. The lines' errors leave it out."""


class StoredCalibration(Section):
    """The lines of a calibration, which a run writes into the config that it stores."""

    name: str
    plain: bool
    warnings: list[Annotated[list[str], Field(min_length=3, max_length=3)]]
    responses: list[StoredResponse]


class EstimationSection(Section):
    input: Literal["measured", "commanded"] = "measured"
    stop_at_uncertainty: Annotated[float, Field(gt=0, lt=1)] | None = None
    calibration: Annotated[str, Field(min_length=1)] | None = None
    stored_calibration: StoredCalibration | None = None

    @property
    def calibration_lines(self) -> StoredCalibration | None:
        """Those that are stored, unless another calibration has been named since."""
        stored = self.stored_calibration
        return stored if stored and stored.name == self.calibration else None
