"""The frequencies of the mains."""

import math

_MAINS_HZ = (50, 60, 100, 120, 150, 180)
MAINS_TOLERANCE = 0.004


def is_mains(f_hz: float) -> bool:
    return any(math.isclose(f_hz, mains_hz, rel_tol=MAINS_TOLERANCE) for mains_hz in _MAINS_HZ)
