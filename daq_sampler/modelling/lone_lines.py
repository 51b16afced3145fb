"""Modes that only one line shows. A line gives two numbers and a mode takes four, so such a mode is unknown."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.modelling.fitting import Fitted, fit_responses
from daq_sampler.modelling.lines import Lines

_MOST_REFITS = 4


def fit_without_lone_lines(responses: Sequence[Lines], *, integrators: int = 0, delay: bool = False) -> Fitted:
    """At a chosen order. A line that alone would buy a mode is left out, as hum on it would look the same."""
    fitted, left_out_hz = fit_responses(responses, integrators=integrators, delay=delay), list[float]()
    for _ in range(_MOST_REFITS):
        if not (lone_hz := lone_lines_hz(fitted)):
            break
        left_out_hz += lone_hz
        kept = [lines.without(left_out_hz) for lines in responses]
        fitted = fit_responses(kept, integrators=integrators, delay=delay, start=fitted.rationals[0])
    return replace(fitted, left_out_hz=tuple(sorted(left_out_hz)))


@np.errstate(all="ignore")
def lone_lines_hz(fitted: Fitted) -> list[float]:
    """The strongest line of each mode whose own term in the partial fractions would not earn its price without it."""
    problem, fit = fitted.problem, fitted.fit
    price, found_hz = fitted.criterion.mode_price * max(1.0, fit.cost / problem.count), set()
    for pole in fit.poles[fit.poles.imag > 0]:
        power, lines_hz = np.zeros((2, len(problem.s)))
        for lines, rows, rational in zip(problem.responses, problem.rows, fitted.rationals, strict=True):
            power[rows] += 2 * np.abs(rational.residue(pole) / (problem.s[rows] - pole)) ** 2 / lines.variances
            lines_hz[rows] = lines.frequencies_hz
        if power.sum() - power.max() < price < power.sum():
            found_hz.add(float(lines_hz[power.argmax()]))
    return sorted(found_hz)
