"""Looking for a response that has not settled: decays from the first sample on."""

import math

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.numerics.fourier import highest_peaks, interpolated_peaks, periodogram
from daq_sampler.estimation.tones.model.regression import Proposal, Regression, best_proposal, strongest
from daq_sampler.estimation.tones.model.terms import Decay
from daq_sampler.estimation.tones.nuisance.refinement import FEW_TERMS, refined
from daq_sampler.estimation.tones.nuisance.search_space import SearchSpace

_MOST_DECAYS = 8
_MOST_POINTS = 1 << 16
_GAIN_FROM_REFINING = 8  # the most by which a decay's evidence is expected to grow from that on the coarse grid


def propose_decay(fit: Regression, space: SearchSpace, least_margin: float) -> Proposal:
    """The best single, repeated or ringing decay. One that starts far below `least_margin` is not pursued."""
    if sum(isinstance(term, Decay) for term in fit.terms) >= _MOST_DECAYS:
        return Proposal()
    decays, proposals = _coarse_grid(fit, space), []
    for form in ((False, False), (True, False), (False, True)):
        alike = [decay for decay in decays if (decay.repeated, bool(decay.f_hz)) == form]
        start = best_proposal(fit, alike, [space.threshold(decay) for decay in alike], space.free_columns(fit))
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
    return Proposal((decay,), float(fit.evidence(explained, decay.width)) - space.threshold(decay))
