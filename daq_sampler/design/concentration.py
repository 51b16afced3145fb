"""Bounds on the variance of a schedule that is drawn at random from a density.

Each gives a number that the largest eigenvalue of inverse(R) stays below with probability 1 - `risk`, for
`samples` independent instants. `weakest` is the smallest eigenvalue of one sample's expected Gram matrix, and
`terms` is 2M + 1. Infinity means that the bound says nothing.
"""

import math
from collections.abc import Callable


def bernstein_bound(samples: int, terms: int, weakest: float, risk: float) -> float:
    """The paper's Lemma 3, with its constants R = 2 (2M + 1) and v = 4 N (2M + 1)^2."""
    exponent = math.log(terms / risk)
    linear = exponent * 2 * terms / 3
    deviation = linear + math.sqrt(linear**2 + 2 * exponent * 4 * samples * terms**2)
    return 1 / (samples * weakest - deviation) if samples * weakest > deviation else math.inf


def chernoff_bound(samples: int, terms: int, weakest: float, risk: float) -> float:
    """The matrix Chernoff bound: P(least eigenvalue <= s m) <= terms * exp(-(1 - s + s log s) m / terms)."""
    from scipy.optimize import brentq

    mean, exponent = samples * weakest, terms * math.log(terms / risk)
    if mean <= exponent:
        return math.inf
    share = float(brentq(lambda s: 1 - s + s * math.log(s) - exponent / mean, 1e-300, 1.0))
    return 1 / (share * mean)


def fewest_samples(bound: Callable[[int, int, float, float], float], terms: int, weakest: float, risk: float) -> int:
    """The smallest number of samples for which `bound` says something."""
    low, high = 0, 2**100
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if math.isinf(bound(middle, terms, weakest, risk)) else (low, middle)
    return high
