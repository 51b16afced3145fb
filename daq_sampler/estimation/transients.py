"""Looking for a response that has not settled."""

import math
from collections.abc import Callable

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.refining import FEW_TERMS, refined
from daq_sampler.estimation.spectrum import interpolated, peaks, power
from daq_sampler.estimation.terms import Decay, Drift, Tone
from daq_sampler.estimation.trial import Basis, Offer, Trial, bar, best_offer, squares

_MOST_DECAYS = 6
_MOST_POINTS = 1 << 16
_CHEAP_ROWS = 2000
_SLOW = 0.4  # of the window
_LATER_STARTS = 8


class Transients:
    """Decays from the first sample on, which may ring at up to `top_hz`."""

    def __init__(self, basis: Basis, chance: float, top_hz: float) -> None:
        self._times_s, self._chance, self._top_hz = basis.times_s, chance, top_hz
        self._start_s, self._duration_s = basis.span_s[0], basis.duration_s
        # Anything shorter than the first few samples is a spike.
        few = min(3 if len(self._times_s) < 500 else 8, len(self._times_s) - 1)
        self._shortest_s = max(float(self._times_s[few]) - self._start_s, 1e-7 * self._duration_s)

    def allows(self, decay: Decay) -> bool:
        return self._shortest_s / 2 <= decay.time_constant_s <= self._duration_s * (20 if decay.f_hz else 2)

    def bar(self, decay: Decay) -> float:
        looks = 20 * (1 + 20 * self._top_hz * decay.time_constant_s) if decay.f_hz else 20
        looks *= 10 if decay.repeated else 1  # it imitates a single pole well, with the wrong time constant
        return bar(decay.width, self._chance / looks)

    def offer(self, trial: Trial, allowed: Callable[[Tone | Decay], bool], fewest_spare: int, rival: float) -> Offer:
        """The best decay. In a large run, one that starts far behind the score of a `rival` is not pursued."""
        if sum(isinstance(term, Decay) for term in trial.terms) >= _MOST_DECAYS:
            return Offer()
        decays, offers = self._candidates(trial), [Offer()]
        for form in ((False, False), (True, False), (False, True)):
            alike = [decay for decay in decays if (decay.repeated, bool(decay.f_hz)) == form]
            best = best_offer(trial, alike, [self.bar(decay) for decay in alike], fewest_spare)
            if best.score > rival / 8 or len(trial.values) < _CHEAP_ROWS:
                offers += [self._judged(trial, term, allowed) for term in best.terms if isinstance(term, Decay)]
        return max(offers, key=lambda offer: offer.score)

    def _judged(self, trial: Trial, start: Decay, allowed: Callable[[Tone | Decay], bool]) -> Offer:
        """At its best time constant, or a polynomial would often pass for it."""
        grown = trial.with_terms([*trial.terms, start])
        if grown is None:
            return Offer()
        grown = refined(grown, allowed) if len(grown.terms) <= _MOST_DECAYS else grown
        decay = grown.terms[-1]
        assert isinstance(decay, Decay)
        gain = trial.rss - grown.rss
        stands_out = gain / grown.variance > self._later_level(grown, decay) * self.bar(decay)
        stands_out = stands_out and self._fades(trial, grown, decay, allowed)
        return Offer((decay,), float(trial.evidence(gain, decay.width)) - self.bar(decay)) if stands_out else Offer()

    def _fades(self, trial: Trial, grown: Trial, decay: Decay, allowed: Callable[[Tone | Decay], bool]) -> bool:
        """Whether a slow ring fits better than a lasting tone, and by more than a wandering amplitude would."""
        if not decay.f_hz or decay.time_constant_s < _SLOW * self._duration_s:
            return True
        tone = Tone(decay.f_hz)
        lasting = trial.with_terms([*grown.terms[:-1], tone]) if allowed(tone) else None
        if lasting is None:
            return True
        bends = Drift((2, 3, 4), (self._start_s, self._start_s + self._duration_s)).columns(self._times_s)
        pair = tone.columns(self._times_s)
        wander = self._level(grown, np.hstack([bends * pair[:, :1], bends * pair[:, 1:]]))
        return (refined(lasting, allowed).rss - grown.rss) / grown.variance > max(1.0, wander) * bar(2, self._chance)

    def _candidates(self, trial: Trial) -> list[Decay]:
        decays, time_constant_s = [], self._duration_s / 2
        weights = trial.weighted_residual() / math.sqrt(trial.rss)
        while time_constant_s >= self._shortest_s:
            decays += [Decay(time_constant_s, self._start_s, repeated=repeated) for repeated in (False, True)]
            if len(trial.terms) <= FEW_TERMS:
                decays += [Decay(time_constant_s, self._start_s, f) for f in self._ringing_hz(weights, time_constant_s)]
            time_constant_s /= 3
        return decays

    def _ringing_hz(self, weights: Floats, time_constant_s: float) -> list[float]:
        step_hz = 0.1 / time_constant_s
        count = int(self._top_hz / step_hz)
        if not 3 <= count <= _MOST_POINTS or time_constant_s > self._duration_s / 3:
            return []
        ages = (self._times_s - self._start_s) / time_constant_s
        early = ages < 5
        powers = power(self._times_s[early], weights[early] * np.exp(-ages[early]), 0, step_hz, count)
        return [float(point * step_hz) for point in interpolated(powers, peaks(powers, 2))]

    def _later_level(self, trial: Trial, decay: Decay) -> float:
        """How well the same shape fits later on, where white noise gives 1. Noise in its band fits anywhere."""
        delays_s = np.linspace(0, self._duration_s, _LATER_STARTS + 2)[1:-1]
        shapes = [decay.columns(self._times_s - s) * (self._times_s >= self._start_s + s)[:, None] for s in delays_s]
        return self._level(trial, np.hstack(shapes))

    @staticmethod
    def _level(trial: Trial, columns: Floats) -> float:
        """What each of the columns would take from rss, on average, in variances of the noise."""
        left = trial.leftover(columns)
        sizes = squares(left)
        gains = (trial.residual @ left)[sizes > 0] ** 2 / sizes[sizes > 0]
        return float(gains.mean()) / trial.variance if len(gains) else 1.0
