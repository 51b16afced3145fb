"""The terms that a config states."""

import numpy as np

from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.estimation.findings.nuisance import StatedTermsLeftOut
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import Drift, Tone

_LEAST_STATED_SHARE = 0.01  # of its power, that the lines must leave of a stated term


def with_stated(fit: Regression, stated: NuisanceSection) -> tuple[Regression, list[StatedTermsLeftOut]]:
    """With each stated term that the instants can tell from the lines and from those before it."""
    terms: list[Tone | Drift] = [Tone(f_hz, pinned=True, stated=True) for f_hz in stated.tones_hz]
    terms += [Drift((degree + 1,), fit.basis.span_s, stated=True) for degree in range(stated.drift_order)]
    left_out = []
    for term in terms:
        projected = fit.project_out(term.columns(fit.basis.times_s))
        least_power = np.linalg.eigvalsh(projected.T @ projected)[0]
        is_distinct = least_power > _LEAST_STATED_SHARE * fit.degrees_of_freedom / term.width
        grown = fit.with_terms([*fit.terms, term]) if is_distinct and fit.degrees_of_freedom >= term.width else None
        if grown:
            fit = grown
        else:
            left_out.append(term)
    tones_hz = [term.f_hz for term in left_out if isinstance(term, Tone)]
    return fit, [StatedTermsLeftOut(tones_hz, has_drift=len(tones_hz) < len(left_out))] if left_out else []
