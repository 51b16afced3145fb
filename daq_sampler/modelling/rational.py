"""Fitting a ratio of polynomials, with a delay, to a frequency response."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from daq_sampler.arrays import Complexes, Floats

_REWEIGHTINGS = 12
_DELAY_STEP_RAD = 0.5  # at the highest line
_MOST_DELAYS = 200
_POLISHED_STARTS = 4


def interleaved(values: Complexes) -> Floats:
    """Two rows, re and im, for each row."""
    return np.stack([values.real, values.imag], axis=1).reshape(2 * len(values), *values.shape[1:])


@dataclass(frozen=True, eq=False)
class RationalProblem:
    """Parameters are the numerator, the denominator without its leading 1, both by falling power, and any delay.

    `s` should be of about size 1. `whitener` turns the errors of (re, im) at each line into independent ones.
    """

    s: Complexes
    measured: Complexes
    variances: Floats
    whitener: Floats
    poles: int
    zeros: int
    delay: bool

    def split(self, parameters: Floats) -> tuple[Floats, Floats, float]:
        first, end = self.zeros + 1, self.zeros + 1 + self.poles
        return parameters[:first], np.append(1.0, parameters[first:end]), float(parameters[-1]) if self.delay else 0.0

    def solve(self) -> Floats | None:
        """From linear starts at each of many delays, the best few polished. None if no start is finite."""
        with np.errstate(all="ignore"):
            starts = [start for delay in self._delays() for start in self._linear_starts(delay)]
            costs = np.array([np.sum(self.residual(start) ** 2) for start in starts])
            best = [starts[k] for k in np.argsort(costs)[:_POLISHED_STARTS] if np.isfinite(costs[k])]
            fits = [
                least_squares(self.residual, start, self.jacobian, method="lm", x_scale="jac", ftol=1e-12, xtol=1e-14)
                for start in best
            ]
        if not fits:
            return None
        # A delay and a mirrored pole can look alike. Of fits that are as good, the stable one is meant.
        least = min(fit.cost for fit in fits)
        parameters: Floats = min(
            (fit for fit in fits if fit.cost <= least + 1), key=lambda fit: (self._unphysical(fit.x), fit.cost)
        ).x
        return parameters

    def residual(self, parameters: Floats) -> Floats:
        numerator, denominator, delay = self.split(parameters)
        model = np.polyval(numerator, self.s) / np.polyval(denominator, self.s) * np.exp(-self.s * delay)
        return self.whitener @ interleaved(model - self.measured)

    def jacobian(self, parameters: Floats) -> Floats:
        numerator, denominator, delay = self.split(parameters)
        below = np.polyval(denominator, self.s)
        shift = np.exp(-self.s * delay) / below
        model = np.polyval(numerator, self.s) * shift
        slopes = [
            np.vander(self.s, self.zeros + 1) * shift[:, None],
            -np.vander(self.s, self.poles) * (model / below)[:, None],
        ]
        if self.delay:
            slopes.append(-(self.s * model)[:, None])
        return self.whitener @ interleaved(np.hstack(slopes))

    def _unphysical(self, parameters: Floats) -> bool:
        _, denominator, delay = self.split(parameters)
        return bool(delay < 0 or np.any(np.roots(denominator).real > 0))

    def _delays(self) -> Floats:
        """Up to the delay that alone would turn the phase as far as it turns, and as far again as zeros could undo."""
        if not self.delay:
            return np.zeros(1)
        turned = np.sum(-np.diff(np.angle(self.measured), prepend=0) % (2 * np.pi))
        reach = min(turned, np.ptp(np.unwrap(np.angle(self.measured))) + 8 * np.pi) + np.pi / 2 * (self.zeros + 2)
        return np.asarray(
            np.linspace(0, reach, min(_MOST_DELAYS, int(reach / _DELAY_STEP_RAD) + 2)) / np.abs(self.s).max()
        )

    def _linear_starts(self, delay: float) -> list[Floats]:
        """Sanathanan and Koerner's iteration: the error times the denominator is linear, and the last one divides."""
        measured = self.measured * np.exp(self.s * delay)
        table = np.hstack([np.vander(self.s, self.zeros + 1), -measured[:, None] * np.vander(self.s, self.poles + 1)])
        leading = self.zeros + 1
        below, steps = (1 + self.s) ** self.poles, []
        for _ in range(_REWEIGHTINGS):
            weighted = interleaved(table / (np.abs(below) * np.sqrt(self.variances))[:, None])
            columns = np.delete(weighted, leading, axis=1)
            scales = np.linalg.norm(columns, axis=0)
            if not (np.isfinite(weighted).all() and scales.all()):
                break
            solution = np.linalg.lstsq(columns / scales, -weighted[:, leading], rcond=None)[0] / scales
            steps.append(np.append(solution, delay) if self.delay else solution)
            below = np.polyval(np.append(1.0, solution[leading:]), self.s)
        return steps[-1:] if self.delay else steps[:: _REWEIGHTINGS // 3] + steps[-1:]
