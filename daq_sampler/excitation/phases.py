"""Phases that keep a multisine's peak low."""

import math

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.excitation.peak_bounds import distinct_span_s

_POINTS_PER_CYCLE = 8
_WORK = 3e7  # grid points evaluated in all: a fixed effort, so the result does not depend on the machine's speed
_SQUARINGS = (2, 4, 6, 8)  # the 4-norm first, then ever closer to the peak
_MOST_STEPS = 40
_MOST_STARTS = 4


def schroeder_phases(amplitudes: Floats) -> Floats:
    """Schroeder's rule for any power spectrum."""
    shares = amplitudes**2 / np.sum(amplitudes**2)
    phases_rad: Floats = -2 * np.pi * np.concatenate([[0.0], np.cumsum(np.cumsum(shares))[:-1]]) % (2 * np.pi)
    return phases_rad


def low_crest_phases(
    frequencies_hz: Floats, amplitudes: Floats, start_s: float, stop_s: float, seed: int, effort: float = 1.0
) -> Floats:
    """Phases with a low peak from `start_s` to `stop_s`. Schroeder's are the first try, and serve very long runs."""
    from scipy.optimize import minimize

    span_s = distinct_span_s(frequencies_hz, stop_s - start_s)
    points = max(256, math.ceil(span_s * frequencies_hz[-1] * _POINTS_PER_CYCLE))
    evaluations = int(effort * _WORK / (points * (1 + len(amplitudes) / 100)))
    best = schroeder_phases(amplitudes)
    if evaluations < 2 or len(amplitudes) == 1:
        return best
    grid = _Grid(frequencies_hz, amplitudes / amplitudes.max(), start_s, span_s, points)
    steps = min(_MOST_STEPS, evaluations // (2 * len(_SQUARINGS)))
    starts = min(_MOST_STARTS, evaluations // (2 * steps * len(_SQUARINGS))) if steps else evaluations
    candidates = [best]
    for phases in [best, *np.random.default_rng(seed).uniform(0, 2 * np.pi, (starts - 1, len(best)))]:
        for squarings in _SQUARINGS if steps else ():
            phases = minimize(grid.log_norm, phases, (squarings,), "L-BFGS-B", True, options={"maxfun": steps}).x
        candidates.append(phases)
    return min(candidates, key=grid.peak) % (2 * np.pi)


class _Grid:
    """The multisine on an even grid, factored into coarse and fine steps so that its gradient is as cheap."""

    def __init__(self, frequencies_hz: Floats, amplitudes: Floats, start_s: float, span_s: float, points: int) -> None:
        side = math.isqrt(points) + 1
        fine_s = span_s / (side**2 - 1) * np.arange(side)
        fine = np.exp(2j * np.pi * np.outer(frequencies_hz, fine_s))
        self._fine = np.vstack([fine.real, fine.imag])
        self._coarse = amplitudes * np.exp(2j * np.pi * np.outer(start_s + side * fine_s, frequencies_hz))

    def _values(self, phases: Floats) -> Floats:
        coarse = self._coarse * np.exp(1j * phases)
        values: Floats = np.hstack([coarse.real, -coarse.imag]) @ self._fine
        return values

    def peak(self, phases: Floats) -> float:
        return float(np.abs(self._values(phases)).max())

    def log_norm(self, phases: Floats, squarings: int) -> tuple[float, Floats]:
        """The logarithm of the 2**squarings norm, and its gradient."""
        values = self._values(phases)
        peak = np.abs(values).max()
        values /= peak
        # Values this far below the peak add nothing, and their powers would be slow subnormal numbers.
        values[np.abs(values) < 1e-20 ** (0.5**squarings)] = 0
        odd_power, power = values.copy(), values * values
        for _ in range(squarings - 1):
            odd_power *= power
            power *= power
        total = power.sum()
        real, imag = np.hsplit(odd_power @ self._fine.T, 2)
        gradient = -(np.exp(1j * phases) * (self._coarse * (real + 1j * imag)).sum(axis=0)).imag / (total * peak)
        return math.log(peak) + math.log(total) / 2**squarings, gradient
