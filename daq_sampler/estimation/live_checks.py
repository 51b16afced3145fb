"""What the full analysis of a run so far means for its live, plain estimate, and for a stop on accuracy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import input_count
from daq_sampler.data.setup import Setup
from daq_sampler.estimation.findings.response import TargetMissed
from daq_sampler.estimation.ratio import plant_response
from daq_sampler.estimation.spectra import Spectra
from daq_sampler.response.estimate import Estimate, with_delay_errors
from daq_sampler.response.planar import trace
from daq_sampler.response.record_fit import ChannelLines, RecordFit
from daq_sampler.thresholds import FALSE_ALARM_RATE, FEWEST_TO_TRUST

_MARGIN = 0.97  # of the target; the last samples, which come in during a check, move the error bars a little


@dataclass(frozen=True, eq=False)
class LiveCheck:
    """Factors on the plain variances, of shape (outputs, lines), from both estimates of the same samples."""

    to_full: Floats | float = 1.0
    """Gives the variances that the full analysis will have."""
    to_widened: Floats | float = 1.0
    """Gives variances that also hold the plain estimate's distance from the full one."""

    @classmethod
    def of(cls, plain: Estimate, full: Estimate) -> Self:
        if plain.response.shape != full.response.shape:
            return cls()
        with np.errstate(divide="ignore", invalid="ignore"):
            to_full = np.nan_to_num(trace(full.covariance) / trace(plain.covariance), nan=1.0, posinf=1.0)
            apart = np.nan_to_num(np.abs(plain.response - full.response) ** 2 / trace(plain.covariance), posinf=0.0)
        return cls(to_full, np.maximum(to_full + apart, 1.0))

    def widened(self, plain: Estimate) -> Estimate:
        if not plain.response.size:
            return plain
        factors = np.broadcast_to(self.to_widened, plain.response.shape)
        return replace(plain, covariance=plain.covariance * factors[..., None, None], joint=None)

    def promises(self, plain: Estimate, target: float) -> bool:
        """Whether every line is likely to be within `target`, even if the noise so far was luckily low."""
        degrees_of_freedom = plain.degrees_of_freedom
        if not degrees_of_freedom.size or degrees_of_freedom.min() < FEWEST_TO_TRUST:
            return False
        from scipy.special import chdtri

        luckiest = chdtri(degrees_of_freedom, 1 - FALSE_ALARM_RATE) / degrees_of_freedom
        return bool(np.all(plain.relative_uncertainty * np.sqrt(self.to_full / luckiest) <= _MARGIN * target))


def confirms(full: Estimate, target: float) -> bool:
    """Whether the full analysis has every line within `target`, and no reason to doubt that."""
    if not full.response.size or full.warns_of("ill-conditioned", "weak-input", "unreliable"):
        return False
    return bool(np.all(full.relative_uncertainty <= _MARGIN * target))


def missed_target(result: Estimate, target: float | None) -> list[TargetMissed]:
    uncertainty = np.nan_to_num(result.scaled_uncertainty, nan=np.inf).max(0, initial=0.0)
    if target is None or result.plain or not np.any(uncertainty > target):
        return []
    return [TargetMissed(target, result.frequencies_hz, uncertainty)]


def of_all_drives(parts: Sequence[Estimate]) -> Estimate:
    """For a live view, from each drive's channels over its input. Their errors are taken as independent."""
    if input_count(parts[0].channels) == 1:
        return parts[0]
    experiments = []
    for part in (with_delay_errors(each, counted=False) for each in parts):
        lines = part.at_lines(tones := part.frequencies_hz > 0)
        ratios = np.pad(lines.response, 1, constant_values=1)[:-1, :-1]
        errors = np.pad(np.sqrt(trace(lines.covariance)), ((1, 0), (1, 0)))
        sizes = np.append(1.0, part.amplitudes[0, tones])
        fits = (ChannelLines(g * sizes, e * sizes, np.nan, None) for g, e in zip(ratios, errors, strict=True))
        setup = Setup(tuple(lines.frequencies_hz), part.channels, part.origin)
        record = RecordFit(tuple(fit if tones.any() else None for fit in fits))
        experiments.append(Spectra(setup=setup, samples=part.samples, record=record, plain=True, method="tones"))
    return with_delay_errors(plant_response(experiments))
