"""The [excitation] section."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from daq_sampler.config.section import NonNegative, Number, Positive, Section, Seed
from daq_sampler.data.limits import MAX_INPUTS, MAX_TONES


class FrequencyRange(Section):
    start: Positive
    stop: Positive
    count: Annotated[int, Field(ge=2, le=MAX_TONES)]
    spacing: Literal["linear", "log"] = "linear"

    def values(self) -> list[float]:
        spread = np.geomspace if self.spacing == "log" else np.linspace
        return [float(value) for value in spread(self.start, self.stop, self.count)]


class ExcitationSection(Section):
    frequencies_hz: list[Positive] | FrequencyRange | None = None
    frequencies_rad_s: list[Positive] | FrequencyRange | None = None
    amplitudes: Positive | list[Positive] = 1.0
    scale_to_peak: bool = False
    offset: Number = 0.0
    phases: Literal["low-crest", "schroeder", "random"] | list[Number] = "low-crest"
    ramp_s: NonNegative | None = None
    seed: Seed = 0
    drive: Annotated[int, Field(ge=1, le=MAX_INPUTS)] | None = None

    @property
    def tones_hz(self) -> tuple[float, ...]:
        """The frequencies in rising order, however they were given."""
        return tuple(sorted(self._listed_hz()))

    @property
    def amplitudes_v(self) -> tuple[float, ...]:
        """One amplitude for each of `tones_hz`."""
        if isinstance(self.amplitudes, list):
            return self.in_tone_order(self.amplitudes)
        return (self.amplitudes,) * len(self.tones_hz)

    def in_tone_order(self, values: list[float]) -> tuple[float, ...]:
        return tuple(value for _, value in sorted(zip(self._listed_hz(), values, strict=True)))

    def _listed_hz(self) -> list[float]:
        given = self.frequencies_hz or self.frequencies_rad_s or []
        values = given.values() if isinstance(given, FrequencyRange) else given
        return values if self.frequencies_hz else [value / math.tau for value in values]

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_tones()
        return self

    def _check_tones(self) -> None:
        if (self.frequencies_hz is None) == (self.frequencies_rad_s is None):
            raise ValueError("frequencies_hz: give either this or frequencies_rad_s, and not both.")
        key, scale = ("frequencies_rad_s", math.tau) if self.frequencies_hz is None else ("frequencies_hz", 1.0)
        tones = np.array(self.tones_hz)
        if not 1 <= len(tones) <= MAX_TONES:
            raise ValueError(f"{key}: there are {len(tones):,} tones. Use 1 to {MAX_TONES:,}.")
        if tones[0] < 1e-12 or tones[-1] > 1e12:
            raise ValueError(f"{key}: tones must lie between 1e-12 and 1e12 Hz. Check the unit.")
        repeated = tones[1:][np.diff(tones) <= 1e-12 * tones[1:]]
        if len(repeated):
            raise ValueError(f"{key}: {repeated[0] * scale:g} is there twice. List each tone once.")
        for name, values in (("amplitudes", self.amplitudes), ("phases", self.phases)):
            if isinstance(values, list) and len(values) != len(tones):
                raise ValueError(f"{name}: there are {len(values)} values for {len(tones)} tones. Give one for each.")


class OpenExcitationSection(ExcitationSection):
    """Beside [measure], which chooses the tones itself."""

    def _check_tones(self) -> None:
        if self.frequencies_hz is not None or self.frequencies_rad_s is not None:
            super()._check_tones()
