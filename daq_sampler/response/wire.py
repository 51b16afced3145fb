"""How far a response is from that of a wire: in gain, in delay, and in the phase that no delay explains."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.response.estimate import Estimate, with_delay_errors
from daq_sampler.response.planar import multiplied


class Deviation(NamedTuple):
    value: float
    std: float


@dataclass(frozen=True, eq=False)
class AgainstWire:
    """One output's response over that of a wire, at each tone."""

    ratios: Complexes
    speeds_rad_per_s: Floats
    errors: Floats
    """The relative standard error from noise, which is the same in gain and in phase."""

    @classmethod
    def of(cls, result: Estimate, output: int, expected: float) -> Self:
        tones = result.frequencies_hz > 0
        if not tones.any():
            return cls(np.full(1, complex(math.nan)), np.ones(1), np.zeros(1))
        response, result = result.response[output, tones], with_delay_errors(result, counted=False)
        # Taken along G, since across it the covariance also holds the timing's uncertainty, which is on trial here.
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.nan_to_num(np.sqrt(multiplied(result.covariance[output, tones], 1 / response)[:, 0, 0]))
        return cls(response / expected, 2 * np.pi * result.frequencies_hz[tones], errors)

    def delay_s(self) -> Deviation:
        """The one that best explains the phases."""
        speeds = self.speeds_rad_per_s
        delay_s = -np.unwrap(np.angle(self.ratios)) @ speeds / (speeds @ speeds)
        return Deviation(float(delay_s), float(np.linalg.norm(self.errors * speeds) / (speeds @ speeds)))

    def worst_gain(self, standard_errors: float) -> Deviation:
        """At the line that is farthest beyond so many standard errors."""
        return self._worst(np.abs(self.ratios) - 1, standard_errors)

    def worst_phase_rad(self, standard_errors: float) -> Deviation:
        """Likewise, with the delay taken out."""
        turned = self.ratios * np.exp(1j * self.speeds_rad_per_s * self.delay_s().value)
        return self._worst(np.angle(turned), standard_errors)

    def _worst(self, deviations: Floats, standard_errors: float) -> Deviation:
        worst = np.argmax(np.abs(deviations) - standard_errors * self.errors)
        return Deviation(float(deviations[worst]), float(self.errors[worst]))
