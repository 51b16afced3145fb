"""Moving frequencies and time constants to where they fit best, and dropping terms that prove needless."""

from collections.abc import Callable
from itertools import compress

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.numerics.least_squares import column_squares
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import (
    Decay,
    Linearisation,
    Modulation,
    Power,
    Term,
    Tone,
    columns_of,
    spans_of,
)
from daq_sampler.thresholds import FOUR_SIGMA

FEW_TERMS = 24
"""Beyond this many, any one matters little, and the work on each is cut short."""

_MOST_STEPS = 12
_SMALL_SHARE = 0.002  # of rss; among many terms, one that cannot take this off is not moved
_TINY = float(np.finfo(float).tiny)


def refined(fit: Regression, allows: Callable[[Tone | Decay], bool]) -> Regression:
    """By Gauss-Newton steps, shortened until they help. No term is moved to where it is not allowed."""
    for _ in range(_MOST_STEPS):
        better = _stepped(fit, allows)
        if better is None:
            break
        explained, fit = fit.rss - better.rss, better
        few = len(fit.terms) <= FEW_TERMS
        if explained < (max(0.1 * fit.variance, 1e-4 * fit.rss) if few else 20 * _SMALL_SHARE * fit.rss):
            break
    return fit


def with_power(fit: Regression, orders: tuple[int, ...]) -> Regression | None:
    """With a static nonlinearity of the channel's own tones, which become more exact as it is taken out."""
    others = [term for term in fit.terms if not isinstance(term, Power)]
    return _at_fixed_point(fit, lambda source: [*others, Power(source.multisine, orders)])


def with_current_modulations(fit: Regression) -> Regression | None:
    """With the modulations made anew from the tones, which become more exact as those are taken out."""
    others = [term for term in fit.terms if not isinstance(term, Modulation)]
    present = [term for term in fit.terms if isinstance(term, Modulation)]
    return _at_fixed_point(
        fit, lambda source: [*others, *(Modulation(source.multisine, m.derivative, m.change) for m in present)]
    )


def pruned(fit: Regression, needed: Callable[[Term], float]) -> Regression:
    """Without the terms that lack the evidence `needed`. Of few, one at a time: two may stand in for each other."""
    while fit.terms:
        margins = np.array([fit.support(term) - needed(term) for term in fit.terms])
        kept = margins >= 0
        if len(kept) <= FEW_TERMS:
            kept |= np.arange(len(kept)) != margins.argmin()
        smaller = None if kept.all() else fit.with_terms([*compress(fit.terms, kept)])
        if smaller is None:
            break
        fit = smaller
    return fit


def linearised(fit: Regression) -> Regression:
    """With a column for each fitted frequency and time constant."""
    if len(fit.terms) > FEW_TERMS:
        return fit
    for term in fit.terms:
        if isinstance(term, Decay) or (isinstance(term, Tone) and not term.pinned):
            slopes = Linearisation(term, fit.coefficients[fit.spans[term]])
            whole = fit.basis.whitened(slopes.columns(fit.basis.times_s))
            if fit.degrees_of_freedom > 4 + slopes.width and fit.explained(
                fit.project_out(whole), column_squares(whole)
            ):
                fit = fit.with_terms([*fit.terms, slopes]) or fit
    return fit


def _at_fixed_point(fit: Regression, terms_for: Callable[[Regression], list[Term]]) -> Regression | None:
    """For terms that are made from the fitted lines."""
    best = None
    for _ in range(_MOST_STEPS):
        better = (best or fit).with_terms(terms_for(best or fit))
        if better is None or (best and (best.exact or better.rss > best.rss - best.variance)):
            break
        best = better
    return best


def _stepped(fit: Regression, allows: Callable[[Tone | Decay], bool]) -> Regression | None:
    steps = {} if fit.exact else _gauss_newton_steps(fit)
    for share in (1, 0.5, 0.1) if steps else ():
        moved: dict[Term, Tone | Decay] = {term: term.moved(share * step) for term, step in steps.items()}
        better = fit.with_terms([moved[term] if term in moved and allows(moved[term]) else term for term in fit.terms])
        if better and better.rss < fit.rss:
            return better
    return None


def _gauss_newton_steps(fit: Regression) -> dict[Tone | Decay, Floats]:
    terms, times_s = [term for term in fit.terms if isinstance(term, Tone | Decay)], fit.basis.times_s
    if not terms:
        return {}
    columns, weights = columns_of(terms, times_s), fit.weighted_residual()
    slopes = [
        term.slopes(times_s, columns[:, span], fit.coefficients[fit.spans[term]])
        for term, span in zip(terms, spans_of(terms), strict=True)
    ]
    whole = fit.basis.whitened(np.concatenate([slope.T for slope in slopes]).T)
    owners = np.repeat(np.arange(len(terms)), [slope.shape[1] for slope in slopes])
    # A tone's own columns take three quarters of its slope; the rest is what can lower rss.
    products = np.concatenate([weights @ slope for slope in slopes])
    evidence = np.bincount(owners, 4 * products**2 / np.maximum(column_squares(whole), _TINY) / fit.variance)
    moving = (evidence >= [_evidence_to_move(term, fit) for term in terms])[owners]
    if not moving.any():
        return {}
    projected = fit.project_out(whole[:, moving])
    scales = np.sqrt(np.maximum(column_squares(projected), _TINY))
    gram = projected.T @ projected / scales / scales[:, None] + 1e-10 * np.eye(len(scales))
    steps = np.linalg.solve(gram, fit.residual @ projected / scales) / scales
    return {terms[owner]: steps[owners[moving] == owner] for owner in np.unique(owners[moving])}


def _evidence_to_move(term: Tone | Decay, fit: Regression) -> float:
    if len(fit.terms) > FEW_TERMS:
        return max(FOUR_SIGMA, _SMALL_SHARE * fit.degrees_of_freedom)
    return FOUR_SIGMA if isinstance(term, Tone) and term.pinned else 0.0
