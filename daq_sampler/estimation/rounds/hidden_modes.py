"""How sharp a resonance would have to be to hide between the lines."""

import numpy as np

from daq_sampler.estimation.rounds.differences import NEGLIGIBLE_SHARE
from daq_sampler.response.estimate import Estimate

PEAK_DB = 20.0
_STANDARD_ERRORS = 3.3  # by which a line must be off to be followed up


def least_hidden_q(lines: Estimate, target: float) -> tuple[float, float] | None:
    """The lowest Q of a peak `PEAK_DB` above the response that no line would show, and where it would lie.

    A peak of height h adds h / (2 Q x) at a relative distance x. It hides best where both neighbours just miss it.
    """
    errors = np.hypot(np.fmax.reduce(lines.scaled_uncertainty), NEGLIGIBLE_SHARE * target)
    lines_hz, unseen = lines.frequencies_hz[errors < 1], _STANDARD_ERRORS * errors[errors < 1]
    if len(lines_hz) < 2:
        return None
    qualities = 10 ** (PEAK_DB / 20) / 2 * (1 / unseen[1:] + 1 / unseen[:-1]) / np.diff(np.log(lines_hz))
    gap = qualities.argmin()
    return float(qualities[gap]), float(np.sqrt(lines_hz[gap] * lines_hz[gap + 1]))
