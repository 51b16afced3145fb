"""When a run has become accurate enough to end."""

import numpy as np

from daq_sampler.estimation.result import Estimate

_FEWEST_DEGREES_OF_FREEDOM = 20
_Z_999 = 3.09  # one-sided 99.9%, since a run asks again after every block


def accurate_enough(estimate: Estimate, target: float) -> bool:
    """Whether every line's relative uncertainty is within `target`, even if the noise so far was luckily low."""
    freedom = estimate.degrees_of_freedom
    if not freedom.size or freedom.min() < _FEWEST_DEGREES_OF_FREEDOM:
        return False
    if any(warning.code in ("ill-conditioned", "weak-input") for warning in estimate.warnings):
        return False
    # Wilson and Hilferty's form of the chi-square quantile, over its degrees of freedom.
    luckiest = (1 - 2 / (9 * freedom) - _Z_999 * np.sqrt(2 / (9 * freedom))) ** 3
    return bool(np.all(estimate.relative_uncertainty <= target * np.sqrt(luckiest)))
