"""What the full analysis of a run so far means for its live, plain estimate, and for a stop on accuracy."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.errors import DaqWarning
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.planar import trace

_FEWEST_DEGREES_OF_FREEDOM = 20
_Z_999 = 3.09  # one-sided 99.9%, since a run asks again after every block
_MARGIN = 0.97  # of the target; the last samples, which come in during a check, move the error bars a little
_DOUBTFUL = ("ill-conditioned", "weak-input", "unreliable")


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
        if not degrees_of_freedom.size or degrees_of_freedom.min() < _FEWEST_DEGREES_OF_FREEDOM:
            return False
        # Wilson and Hilferty's form of the chi-square quantile, over its degrees of freedom.
        luckiest = (1 - 2 / (9 * degrees_of_freedom) - _Z_999 * np.sqrt(2 / (9 * degrees_of_freedom))) ** 3
        return bool(np.all(plain.relative_uncertainty * np.sqrt(self.to_full / luckiest) <= _MARGIN * target))


def confirms(full: Estimate, target: float) -> bool:
    """Whether the full analysis has every line within `target`, and no reason to doubt that."""
    if not full.response.size or any(warning.code in _DOUBTFUL for warning in full.warnings):
        return False
    return bool(np.all(full.relative_uncertainty <= _MARGIN * target))


def target_warnings(result: Estimate, target: float | None) -> tuple[DaqWarning, ...]:
    uncertainty = np.nan_to_num(result.scaled_uncertainty, nan=np.inf)
    if target is None or not (missed := np.any(uncertainty > target, axis=0)).any():
        return ()
    worst, worst_hz = uncertainty.max(), result.frequencies_hz[uncertainty.max(axis=0).argmax()]
    message = (
        f"{missed.sum():,} of {len(missed):,} lines have not reached a relative uncertainty of {target:g}. "
        f"The worst, at {worst_hz:.6g} Hz, has {worst:.2g}."
    )
    longer = f"Use about {(worst / target) ** 2:.2g} times the window and samples, or raise" if worst < 1 else "Raise"
    return (DaqWarning("target-missed", message, f"{longer} those amplitudes."),)
