"""What a pole or a zero must explain to earn its place, and whether a model fits."""

import math

from scipy.special import fdtrc, fdtri

from daq_sampler.modelling.basis import degree
from daq_sampler.modelling.problem import Fit, Problem
from daq_sampler.thresholds import FALSE_MODE_RATE, POOR_FIT_RATE

_FEWEST_DEGREES_OF_FREEDOM = 10  # with fewer, F's tail would price out modes that many lines show


def deviance(cost: float, count: int) -> float:
    """-2 log likelihood of `count` numbers. Beyond what their error bars explain, all are taken to be too small."""
    return cost if cost <= count else count * (1 + math.log(cost / count))


class Criterion:
    """A score to minimise: -2 log likelihood, and a price for each pole and each degree of the numerators.

    A price is the fall in chi-square that noise alone exceeds at no more than the false-alarm rate. A mode, which is
    two poles and two zeros, may be put at any line, so its rate is shared out among the lines.
    `inflation` allows for noise that several responses share.
    """

    def __init__(self, problem: Problem, inflation: float = 1.0) -> None:
        self._problem, self.inflation = problem, inflation
        self.degrees_of_freedom = min(lines.degrees_of_freedom for lines in problem.responses)
        responses, mode_rate = len(problem.responses), FALSE_MODE_RATE / len(problem.s)
        # With one response the prices are equal, so that no pole stands in for a zero to save the difference.
        self.parameter_price = max(self._threshold(1, POOR_FIT_RATE), self._threshold(4, mode_rate) / 4)
        self._zero_price = max(
            self._threshold(responses, POOR_FIT_RATE),
            self._threshold(2 * responses + 2, mode_rate) / 2 - self.parameter_price,
        )
        self.mode_price = self.price(2, 2)

    def price(self, poles: float, zeros: float) -> float:
        return self.parameter_price * poles + self._zero_price * zeros

    def score(self, fit: Fit) -> float:
        return deviance(fit.cost, self._problem.count) + self.price_of(fit)

    def price_of(self, fit: Fit) -> float:
        return self.price(degree(fit.poles) + self._problem.has_delay, sum(fit.degrees) / len(fit.degrees))

    def cost_to_beat(self, score: float, poles: int, zeros: float) -> float:
        """At this order, for a lower score."""
        most, count = score - self.price(poles + self._problem.has_delay, zeros), self._problem.count
        return most if most <= count else count * math.exp(min(most / count - 1, 600))

    def allows(self, poles: int, zeros: int) -> bool:
        """Whether enough numbers are left to judge the order: one, or without error bars half of them."""
        unknowns = poles + (zeros + 1) * len(self._problem.responses) + self._problem.has_delay
        most = self._problem.count - 1 if self.degrees_of_freedom else self._problem.count / 2
        return unknowns <= most and all(zeros + 1 < lines.count for lines in self._problem.responses)

    def residual_degrees_of_freedom(self, fit: Fit) -> int:
        return self._problem.count - degree(fit.poles) - sum(fit.degrees) - len(fit.degrees) - self._problem.has_delay

    def p_value(self, fit: Fit) -> float:
        """Of the misfit. It follows an F distribution, since the variances are estimates too. NaN if untestable."""
        residual = self.residual_degrees_of_freedom(fit)
        if residual < 1 or not self.degrees_of_freedom:
            return math.nan
        # Responses that share their noise scatter like fewer responses.
        return float(fdtrc(residual / self.inflation, self.degrees_of_freedom, fit.cost / residual))

    def _threshold(self, parameters: int, rate: float) -> float:
        freedom = max(self.degrees_of_freedom or self._problem.count / 2, _FEWEST_DEGREES_OF_FREEDOM)
        return self.inflation * parameters * float(fdtri(parameters, freedom, 1 - rate))
