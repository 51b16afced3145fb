"""The rational model of the lines so far."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.errors import InputError
from daq_sampler.modelling.fitting import Fitted, fit_responses
from daq_sampler.modelling.lines import Lines
from daq_sampler.modelling.lone_lines import fit_without_lone_lines
from daq_sampler.modelling.rational import Rational
from daq_sampler.response.estimate import Estimate, has_unknown_delay, largest_of_output

MISFIT = 11.0
"""A line is off the model if its squared error is this many variances: once in 60,000 by chance."""

_FEWEST_LINES = 6
_MOST_FITTED_UNCERTAINTY = 0.5
_DELAY_LIKE_DAMPING = -0.2  # zeros well inside the right half plane are how a rational model imitates a delay


@dataclass(frozen=True)
class Root:
    """A lightly damped pair of poles or zeros."""

    is_pole: bool
    f_hz: float
    half_width_hz: float
    error_hz: float


@dataclass(frozen=True, eq=False)
class WorkingModel:
    fitted: Fitted
    lines: Estimate
    """Those that it was fitted to."""
    target: float

    def response(self, frequencies_hz: Floats) -> Complexes:
        """Shape (outputs, frequencies)."""
        return np.array([each.response(frequencies_hz) for each in self.fitted.rationals])

    def scale(self, frequencies_hz: Floats) -> Floats:
        """|G|; with several inputs, the largest to each entry's output."""
        return largest_of_output(self.response(frequencies_hz), self.lines.inputs)

    def relative_error(self, frequencies_hz: Floats) -> Floats:
        """Over the `scale`."""
        errors = np.array([each.relative_error(frequencies_hz) for each in self.fitted.rationals])
        return np.asarray(
            np.nan_to_num(errors * np.abs(self.response(frequencies_hz)) / self.scale(frequencies_hz), nan=np.inf)
        )

    def misfits(self, lines: Estimate, *, unseen: bool = False) -> Floats:
        """Each line's squared distance from the model over its variance. A third of the target passes as error."""
        predicted, errors = self.response(lines.frequencies_hz), lines.relative_uncertainty * np.abs(lines.response)
        leeway = np.hypot(self.target / 3, np.minimum(self.relative_error(lines.frequencies_hz), 1) if unseen else 0)
        ratios = np.abs(lines.response - predicted) ** 2 / (
            errors**2 + (leeway * self.scale(lines.frequencies_hz)) ** 2
        )
        return np.asarray(np.nan_to_num(ratios).max(0))

    @cached_property
    def holds(self) -> bool:
        """Whether it explains the lines as well as the target asks."""
        misfits = self.misfits(self.lines)
        return bool(misfits.max() < MISFIT and misfits.mean() < 2)

    @property
    def delay_s(self) -> float | None:
        first = self.fitted.rationals[0]
        return None if first.delay is None else first.delay / (math.tau * first.unit_hz)

    @property
    def has_clear_delay(self) -> bool:
        first = self.fitted.rationals[0]
        return first.delay is not None and bool(first.delay > 3 * np.linalg.norm(first.error_root[-1]))

    @cached_property
    def poles_hz(self) -> Complexes:
        """In units of 2 pi rad/s: one of each pair, and the real ones."""
        first = self.fitted.rationals[0]
        return first.poles * first.unit_hz

    @cached_property
    def residues_hz(self) -> Floats:
        """Their sizes, of shape (outputs, poles)."""
        sizes = [[abs(each.residue(pole)) * each.unit_hz for pole in each.poles] for each in self.fitted.rationals]
        return np.asarray(np.nan_to_num(sizes))

    @cached_property
    def sharp_roots(self) -> list[Root]:
        """Poles first. One that an opposite root cancels to within the target shows in no line, and is left out."""
        found = []
        for each in self.fitted.rationals:
            zero_errors, pole_errors = each.root_errors()
            sides = (True, each.poles, pole_errors, each.zeros), (False, each.zeros, zero_errors, each.poles)
            # A notch in one entry of a matrix is none in its output's scale.
            for is_pole, roots, errors, opposite in sides[: 1 if self.lines.inputs > 1 else 2]:
                for root, error in zip(roots, np.linalg.norm(errors, axis=1), strict=True):
                    shows = np.abs(opposite - root).min(initial=np.inf) > self.target * abs(root.real)
                    if shows and abs(root.real) < abs(root) / 4:
                        found.append(
                            Root(is_pole, *(each.unit_hz * float(x) for x in (abs(root), abs(root.real), error)))
                        )
        return sorted(found, key=lambda root: not root.is_pole)


def fit_working_model(
    estimate: Estimate, target: float, earlier: WorkingModel | None, *, is_trusted: bool = True, is_final: bool = False
) -> WorkingModel | None:
    """None while the lines are too few or too noisy, or lack phases. The search for a delay waits for trusted lines.

    The planner takes a mode that one line shows as a lead to follow. The final model is fitted as `fit` would do it.
    """
    lines = estimate.at_lines(np.any(estimate.relative_uncertainty < _MOST_FITTED_UNCERTAINTY, axis=0))
    if len(lines.frequencies_hz) < _FEWEST_LINES or has_unknown_delay(lines):
        return None
    responses = [Lines.of(lines, k, correlated=is_final) for k in range(len(lines.response))]

    def fitted_with(delay: bool, start: Rational | None = None) -> WorkingModel:
        if not is_final:
            return WorkingModel(fit_responses(responses, delay=delay, start=start), lines, target)
        fitted = fit_without_lone_lines(responses, delay=delay)
        return WorkingModel(fitted, lines.at_lines(~np.isin(lines.frequencies_hz, fitted.left_out_hz)), target)

    try:
        delay = earlier is not None and earlier.has_clear_delay
        model = fitted_with(delay, earlier.fitted.rationals[0] if earlier else None)
        if is_trusted and not delay and (not model.holds or _imitates_delay(model)):
            delayed = fitted_with(delay=True)
            if delayed.has_clear_delay and delayed.fitted.score < model.fitted.score:
                return delayed
    except InputError:  # an output that is dead, or too few lines for any order
        return None
    return model


def _imitates_delay(model: WorkingModel) -> bool:
    return any(np.any(-each.zeros.real < _DELAY_LIKE_DAMPING * np.abs(each.zeros)) for each in model.fitted.rationals)
