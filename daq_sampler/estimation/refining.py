"""Moving frequencies and time constants to where they fit best, and dropping terms that prove needless."""

from collections.abc import Callable

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.terms import Decay, Multisine, Power, Slack, Term, Tone, columns_of, spans_of
from daq_sampler.estimation.trial import Trial, squares

FEW_TERMS = 24
_MOST_STEPS = 12
_WORTH_UNPINNING = 16.0  # a gain, in variances of the noise
_SMALL_GAIN = 0.002  # of rss


def refined(trial: Trial, allowed: Callable[[Tone | Decay], bool]) -> Trial:
    """By Gauss-Newton steps, halved until they help. No term is moved to where it is not `allowed`."""
    for _ in range(_MOST_STEPS):
        steps = {} if trial.exact else _steps(trial)
        for share in (1, 0.5, 0.1) if steps else ():
            moved: dict[Term, Tone | Decay] = {term: term.moved(share * step) for term, step in steps.items()}
            better = trial.with_terms([moved[t] if t in moved and allowed(moved[t]) else t for t in trial.terms])
            if better and better.rss < trial.rss:
                break
        else:
            return trial
        gain, trial = trial.rss - better.rss, better
        if gain < (
            max(0.1 * trial.variance, 1e-4 * trial.rss)
            if len(trial.terms) <= FEW_TERMS
            else 20 * _SMALL_GAIN * trial.rss
        ):
            break
    return trial


def with_power(trial: Trial, orders: tuple[int, ...]) -> Trial | None:
    """With a static nonlinearity of the channel's own tones, which become more exact as it is taken out."""
    others = [term for term in trial.terms if not isinstance(term, Power)]
    best = None
    for _ in range(_MOST_STEPS):
        source = best or trial
        better = source.with_terms([*others, Power(Multisine(trial.basis.tones_hz, source.phasors), orders)])
        if better is None or (best and (best.exact or better.rss > best.rss - best.variance)):
            break
        best = better
    return best


def pruned(trial: Trial, needed: Callable[[Term], float]) -> Trial:
    """Without the terms that lack the evidence `needed`. Of few, one at a time: two may stand in for each other."""
    while trial.terms:
        margins = np.array([trial.support(term) - needed(term) for term in trial.terms])
        kept = margins >= 0
        if len(kept) <= FEW_TERMS:
            kept |= np.arange(len(kept)) != margins.argmin()
        smaller = (
            None if kept.all() else trial.with_terms([t for t, keep in zip(trial.terms, kept, strict=True) if keep])
        )
        if smaller is None:
            break
        trial = smaller
    return trial


def with_slack(trial: Trial) -> Trial:
    """With a column for each fitted frequency and time constant. Among many terms those of any one matter little."""
    if len(trial.terms) > FEW_TERMS:
        return trial
    for term in trial.terms:
        if isinstance(term, Decay) or (isinstance(term, Tone) and not term.pinned):
            slack = Slack(term, trial.coefficients[trial.spans[term]])
            whole = trial.basis.whitened(slack.columns(trial.basis.times_s))
            if trial.spare > 4 + slack.width and trial.gain(
                trial.remove_terms(trial.basis.remove(whole)), squares(whole)
            ):
                trial = trial.with_terms([*trial.terms, slack]) or trial
    return trial


def _steps(trial: Trial) -> dict[Tone | Decay, Floats]:
    terms, times_s = [term for term in trial.terms if isinstance(term, Tone | Decay)], trial.basis.times_s
    columns, weights = columns_of(terms, times_s), trial.weighted_residual()
    slopes = {
        term: term.slopes(times_s, columns[:, span], trial.coefficients[trial.spans[term]])
        for term, span in zip(terms, spans_of(terms), strict=True)
    }
    if not slopes:
        return {}
    whole = trial.basis.whitened(np.concatenate([slope.T for slope in slopes.values()]).T)
    owners = np.repeat(np.arange(len(terms)), [slope.shape[1] for slope in slopes.values()])
    # A tone's own columns take three quarters of its slope; the rest is what can lower rss.
    pulls = np.concatenate([weights @ slope for slope in slopes.values()])
    gains = 4 * pulls**2 / np.maximum(squares(whole), np.finfo(float).tiny) / trial.variance
    bars = np.array([_bar_to_move(term, trial) for term in terms])
    moving = gains >= bars[owners]
    if not moving.any():
        return {}
    left = trial.remove_terms(trial.basis.remove(whole[:, moving]))
    scales = np.sqrt(np.maximum(squares(left), np.finfo(float).tiny))
    gram = left.T @ left / scales / scales[:, None] + 1e-10 * np.eye(len(scales))
    steps = np.linalg.solve(gram, trial.residual @ left / scales) / scales
    return {terms[owner]: steps[owners[moving] == owner] for owner in np.unique(owners[moving])}


def _bar_to_move(term: Tone | Decay, trial: Trial) -> float:
    if len(trial.terms) > FEW_TERMS:
        return max(_WORTH_UNPINNING, _SMALL_GAIN * trial.spare)
    return _WORTH_UNPINNING if isinstance(term, Tone) and term.pinned else 0.0
