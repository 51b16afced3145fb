"""Looking for a response that has not settled: decays from the first sample on."""

import math

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.numerics.fourier import highest_peaks, interpolated_peaks, periodogram
from daq_sampler.estimation.numerics.statistics import threshold
from daq_sampler.estimation.tones.model.colour import Whitening
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import Decay, Drift, Tone
from daq_sampler.estimation.tones.nuisance.proposals import Proposal, strongest
from daq_sampler.estimation.tones.nuisance.refinement import FEW_TERMS, refined
from daq_sampler.estimation.tones.nuisance.search_space import SearchSpace

_MOST_DECAYS = 8
_MOST_POINTS = 1 << 16
_SLOW_WINDOWS = 0.4
_LATER_STARTS = 8
_GAIN_FROM_REFINING = 8  # the most by which a decay's evidence is expected to grow from that on the coarse grid


def propose_decay(fit: Regression, space: SearchSpace, least_margin: float) -> Proposal:
    """The best single, repeated or ringing decay. One that starts far below `least_margin` is not pursued."""
    if sum(isinstance(term, Decay) for term in fit.terms) >= _MOST_DECAYS:
        return Proposal()
    decays, proposals = _coarse_grid(fit, space), []
    for form in ((False, False), (True, False), (False, True)):
        alike = [decay for decay in decays if (decay.repeated, bool(decay.f_hz)) == form]
        start = space.contest(fit).best_of(alike)
        for decay in start.terms:
            assert isinstance(decay, Decay)
            needed = space.threshold(decay)
            if start.margin + needed > max(needed / 2, (least_margin + needed) / _GAIN_FROM_REFINING):
                proposals.append(_refined_proposal(fit, decay, space))
    return strongest(proposals)


def _coarse_grid(fit: Regression, space: SearchSpace) -> list[Decay]:
    decays, start_s, time_constant_s = [], space.span_s[0], space.duration_s / 2
    weights = fit.weighted_residual() / math.sqrt(fit.rss)
    while time_constant_s >= space.shortest_decay_s:
        decays += [Decay(time_constant_s, start_s, repeated=repeated) for repeated in (False, True)]
        if len(fit.terms) <= FEW_TERMS and time_constant_s < space.duration_s / 3:
            ages = (fit.basis.times_s - start_s) / time_constant_s
            rings_hz = _rings_hz(
                fit.basis.times_s[ages < 5], (weights * np.exp(-ages))[ages < 5], time_constant_s, space
            )
            decays += [Decay(time_constant_s, start_s, f_hz) for f_hz in rings_hz]
        time_constant_s /= 3
    return decays


def _rings_hz(times_s: Floats, faded_residual: Floats, time_constant_s: float, space: SearchSpace) -> list[float]:
    step_hz = 0.1 / time_constant_s
    count = int(space.top_ring_hz / step_hz)
    if not 3 <= count <= _MOST_POINTS:
        return []
    powers = periodogram(times_s, faded_residual, 0, step_hz, count)
    return [float(point * step_hz) for point in interpolated_peaks(powers, highest_peaks(powers, 2))]


def _refined_proposal(fit: Regression, start: Decay, space: SearchSpace) -> Proposal:
    """At its best time constant, or a polynomial would often pass for it."""
    grown = fit.with_terms([*fit.terms, start])
    if grown is None:
        return Proposal()
    grown = refined(grown, space.allows) if len(grown.terms) <= FEW_TERMS else grown
    decay, explained = grown.terms[-1], fit.rss - grown.rss
    assert isinstance(decay, Decay)
    margin = float(fit.evidence(explained, decay.width)) - space.threshold(decay)
    if margin > 0 and not _fades(fit, grown, decay, space):
        return Proposal()
    # Noise in the decay's band fits it anywhere in the window, so the start must do better than later times.
    margin_over_later = explained / grown.variance / _later_level(grown, decay, space) - space.threshold(decay)
    return Proposal((decay,), margin if margin_over_later > 0 else min(margin, margin_over_later))


def _fades(fit: Regression, grown: Regression, decay: Decay, space: SearchSpace) -> bool:
    """Whether a slow ring fits better than a lasting tone, and by more than a wandering amplitude would."""
    if not decay.f_hz or decay.time_constant_s < _SLOW_WINDOWS * space.duration_s:
        return True
    tone = Tone(decay.f_hz)
    lasting = fit.with_terms([*grown.terms[:-1], tone]) if space.allows(tone) else None
    if lasting is None:
        return True
    bends, pair = Drift((2, 3, 4), space.span_s).columns(fit.basis.times_s), tone.columns(fit.basis.times_s)
    wander = grown.noise_level(fit.basis.whitened(np.hstack([bends * pair[:, :1], bends * pair[:, 1:]])))
    better_by = (refined(lasting, space.allows).rss - grown.rss) / grown.variance
    return better_by > max(1.0, wander) * threshold(2, space.false_alarm_rate)


def _later_level(fit: Regression, decay: Decay, space: SearchSpace) -> float:
    """Each is whitened as if the record began with it, or its sudden onset would outweigh the rest."""
    times_s, colour, shapes = fit.basis.times_s, fit.basis.colour, []
    for delay_s in np.linspace(0, space.duration_s, _LATER_STARTS + 2)[1:-1]:
        later_s = times_s[times_s >= decay.start_s + delay_s]
        shape = decay.columns(later_s - delay_s)
        whitened = Whitening(colour, later_s)(shape) if colour else shape
        shapes.append(np.pad(whitened, ((len(times_s) - len(later_s), 0), (0, 0))))
    return fit.noise_level(np.hstack(shapes))
