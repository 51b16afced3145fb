"""Deciding what a channel holds beside its tones. Nothing is added that noise alone would often suggest."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.colour import WORTH_FITTING, ColourFit
from daq_sampler.estimation.distortion import Products
from daq_sampler.estimation.peaks import MOST_POINTS, Candidate, Periodogram, choose_tones
from daq_sampler.estimation.refining import FEW_TERMS, pruned, refined, with_power
from daq_sampler.estimation.spectrum import OVERSAMPLING, folded, grid_step, nearest
from daq_sampler.estimation.terms import Decay, Drift, Multisine, Power, Ripple, Slip, Term, Tone
from daq_sampler.estimation.transients import Transients
from daq_sampler.estimation.trial import Basis, Offer, Trial, bar, best_offer, squares

FEWEST_SPARE = 8
"""Degrees of freedom that are always left to the noise."""

_MOST_TONES = 120
_MOST_CANDIDATES = 60
_SLOW_CYCLES = 16
_DOMINANT = 0.7  # evidence for each sample: half the residual
_NEARLY_ALL = 3.0  # the same: 95% of it
_FEW_LINES = 8
_KEPT_APART = 0.85
_MILD = 0.25  # of the tones
_TIE = 12.0
_SMALL_TONE = 0.004  # of the residual's power
_SLOW_PROGRESS = 0.1  # of the variance, in a round
_MOST_DRIFT_ORDER = 4
_MOST_ROUNDS = 40
_MOST_COLOURS = 2
_MAINS_TOP_HZ = 190.0  # the third harmonic
_EXPECTED_CHANCE = 0.002  # for terms that raise no warning


class Search:
    """Grows a trial by whichever has the most evidence: tones, drift, a transient, an expected term or a colour.

    `chance` is how often noise alone may pass for each kind. `expected` are alternatives that there is a reason for.
    """

    def __init__(self, basis: Basis, chance: float, expected: Sequence[Ripple | Slip] = ()) -> None:
        self._basis, self._chance, self._expected = basis, chance, expected
        self._grid_s = grid_step(basis.times_s)
        self._lines_hz = np.sort(folded(np.append(basis.tones_hz, 0.0), self._grid_s))
        self._resolution_hz = 1 / basis.duration_s
        rate_hz = len(basis.times_s) * self._resolution_hz
        wanted_hz = max(3.2 * float(basis.tones_hz.max()), 2 * rate_hz, min(_MAINS_TOP_HZ, 2e4 * self._resolution_hz))
        nyquist_hz = 0.5 / self._grid_s if self._grid_s else math.inf
        self._top_hz = min(wanted_hz, nyquist_hz, MOST_POINTS / OVERSAMPLING * self._resolution_hz)
        self._tone_bar = tone_bar(self._top_hz * basis.duration_s, chance)
        self._transients = Transients(basis, chance, min(self._top_hz, 2 * float(basis.tones_hz.max())))

    @cached_property
    def products(self) -> Products:
        return Products(self._basis.tones_hz, self._grid_s)

    def run(self, white: Trial) -> tuple[Trial, ColourFit | None]:
        """The best trial, and the colour that it is weighted for."""
        self._fewest_spare = max(FEWEST_SPARE, white.spare // 3)
        if white.spare >= FEWEST_SPARE:
            white = refined(white, self._allowed)  # the mains is never quite as stated
        for rounds_left in reversed(range(_MOST_COLOURS)):
            white, colour = self._grow(white)
            weighted = self._weighted(white, colour) if colour and colour.evidence > WORTH_FITTING else None
            if weighted is None:
                return white, None
            trial, colour = weighted
            if len(trial.terms) > FEW_TERMS and (rounds_left == 0 or colour.evidence < _SLOW_PROGRESS * trial.spare):
                break
            trial = self._grow(trial)[0]
            changed = white.with_terms(trial.terms)
            if changed is None or abs(math.log(changed.rss / white.rss)) < 0.05:
                break
            white = changed
        return trial, colour

    def _weighted(self, white: Trial, colour: ColourFit) -> tuple[Trial, ColourFit] | None:
        """An unweighted fit leaks noise into the lines, which hides part of its colour. So look again once weighted."""
        trial = self._coloured(white, colour)
        if trial and not colour.refits and colour.evidence > _SLOW_PROGRESS * white.spare:
            residual = trial.values - trial.beside_tones - self._basis.table @ trial.tone_coefficients
            again = ColourFit(white, residual)
            if again.colour != colour.colour:
                del trial  # its table may be large
                trial, colour = self._coloured(white, again), again
        return (trial, colour) if trial else None

    def _coloured(self, white: Trial, colour: ColourFit) -> Trial | None:
        basis = self._basis.coloured(colour.colour)
        try:
            return Trial(basis, white.values, white.terms) if basis else None
        except np.linalg.LinAlgError:
            return None

    def _grow(self, trial: Trial) -> tuple[Trial, ColourFit | None]:
        """Until nothing has evidence or, for a white trial, until a colour has the most."""
        for _ in range(_MOST_ROUNDS):
            if trial.exact or trial.spare < FEWEST_SPARE:
                return trial, None
            colour = None if trial.basis.colour else ColourFit(trial)
            terms = self._next_terms(trial, max(0.0, colour.evidence - WORTH_FITTING) if colour else 0.0)
            grown = self._with(trial, terms)
            if not grown or grown.variance > trial.variance * (1 - 1 / trial.spare):
                return trial if colour else pruned(trial, self._needed), colour
            trial, progress = grown, 1 - grown.variance / trial.variance
            if len(trial.terms) > FEW_TERMS and progress < _SLOW_PROGRESS:
                break
        return trial, None if trial.basis.colour or trial.exact else ColourFit(trial)

    def _next_terms(self, trial: Trial, rival: float) -> Sequence[Term]:
        if rival > _DOMINANT * trial.spare and len(trial.terms) > FEW_TERMS:
            return ()
        many = len(trial.terms) > FEW_TERMS
        if many and (tones := self._tones(trial, rival)):
            return tones
        transient = self._transients.offer(trial, self._allowed, self._fewest_spare, rival)
        drift = self._drift(trial)
        # A polynomial can imitate a decay, but not the other way round.
        if transient.terms and drift.terms and drift.terms[0].width > 1 and drift.score < transient.score + _TIE:
            drift = Offer()
        offers = drift, transient, self._expectation(trial), self._nonlinearity(trial)
        offer = max(offers, key=lambda each: each.score)
        tones = () if many else self._tones(trial, max(rival, offer.score))
        return tones or (offer.terms if offer.score > rival else ())

    def _needed(self, term: Term) -> float:
        """To stay. A little less than to enter, so that terms do not come and go."""
        if isinstance(term, Tone) and not term.stated:
            return 0.8 * (self._product_bar if term.pinned else self._tone_bar)
        if isinstance(term, Decay):
            return self._transients.bar(term)
        if isinstance(term, Power) or (isinstance(term, Drift) and not term.stated):
            return bar(term.width, self._chance)
        return -math.inf

    def _allowed(self, term: Tone | Decay) -> bool:
        if isinstance(term, Tone):
            return bool(self._clearance(np.array([term.f_hz]))[0] > 0.5)
        lasts = bool(term.f_hz) and term.time_constant_s > 1.5 * self._basis.duration_s
        return self._transients.allows(term) and (not lasts or self._allowed(Tone(term.f_hz)))

    def _clearance(self, frequencies_hz: Floats) -> Floats:
        """From the nearest line, in cycles over the window."""
        apparent_hz = folded(frequencies_hz, self._grid_s)
        return np.abs(apparent_hz - self._lines_hz[nearest(self._lines_hz, apparent_hz)]) / self._resolution_hz

    @cached_property
    def _product_bar(self) -> float:
        return min(self._tone_bar, bar(2, self._chance / len(self.products.frequencies_hz)))

    def _tones(self, trial: Trial, rival: float) -> Sequence[Term]:
        present = sum(isinstance(term, Tone) and not term.stated for term in trial.terms)
        most = min(_MOST_TONES - present, (trial.spare - self._fewest_spare) // 2)
        if most < 1:
            return ()
        periodogram = Periodogram(trial, self._top_hz)
        # A peak is about half as high as its evidence. Among many tones, only large ones are worth the time.
        least = max(0.3 * rival, _SMALL_TONE * trial.spare / 2 if present > FEW_TERMS else 0)
        free_hz = periodogram.highest_hz(_MOST_CANDIDATES, max(0.3 * self._tone_bar, least))
        free_hz = free_hz[(self._clearance(free_hz) > 0.8) & (periodogram.at(free_hz) > 0.5 * least)]
        known_hz = self.products.frequencies_hz
        if len(known_hz) > 100:
            known_hz = known_hz[self._clearance(known_hz) > 0.8]
        heights = periodogram.at(known_hz)
        highest = np.argsort(-heights)[: _MOST_CANDIDATES // 3]
        known_hz = known_hz[highest[heights[highest] > max(0.2 * self._product_bar, least)]]
        candidates = [
            Candidate(Tone(f_hz, pinned), self._product_bar if pinned else self._tone_bar, floor)
            for pinned, frequencies_hz in ((False, free_hz), (True, known_hz))
            for f_hz, floor in zip(frequencies_hz, periodogram.floors(frequencies_hz), strict=True)
        ]
        if trial.basis.colour:
            # So near to 0 there is no room to see that a peak stands out from noise that falls with frequency.
            slow_hz, dominant = _SLOW_CYCLES * self._resolution_hz, _DOMINANT * trial.spare
            candidates = [replace(c, bar=c.bar + dominant) if c.tone.f_hz < slow_hz else c for c in candidates]
        return choose_tones(trial, candidates, most, rival)

    def _drift(self, trial: Trial) -> Offer:
        present = {degree for term in trial.terms if isinstance(term, Drift) for degree in term.degrees}
        missing = tuple(degree for degree in range(1, _MOST_DRIFT_ORDER + 1) if degree not in present)
        drifts = [Drift(missing[: count + 1], self._basis.span_s) for count in range(len(missing))]
        return best_offer(trial, drifts, [bar(d.width, self._chance / 2**d.width) for d in drifts], self._fewest_spare)

    def _expectation(self, trial: Trial) -> Offer:
        present = {shape for term in trial.terms if isinstance(term, Ripple) for shape in term.shapes}
        terms: list[Term] = [term for term in self._expected if isinstance(term, Slip) and term not in trial.terms]
        for ripple in self._expected:
            if isinstance(ripple, Ripple) and (shapes := tuple(s for s in ripple.shapes if s not in present)):
                terms.append(Ripple(ripple.signal, ripple.hold, shapes))
        return best_offer(trial, terms, [bar(term.width, _EXPECTED_CHANCE) for term in terms], self._fewest_spare)

    def _nonlinearity(self, trial: Trial) -> Offer:
        """Products that fall on the lines are taken out only if the rig is clearly of this kind."""
        if len(trial.terms) > FEW_TERMS or trial.basis.held:
            return Offer()
        present = next((term.orders for term in trial.terms if isinstance(term, Power)), ())
        signal = Multisine(trial.basis.tones_hz, trial.phasors)
        powers = [Power(signal, orders) for orders in ((2,), (3,), (2, 3)) if not set(orders) & set(present)]
        bars = [bar(power.width, self._chance / 3) for power in powers]
        offer = best_offer(trial, powers, bars, self._fewest_spare)
        added = [order for term in offer.terms if isinstance(term, Power) for order in term.orders]
        if not added or (offer.score < _NEARLY_ALL * trial.spare and _falls_on_lines(self._basis, offer.terms[0])):
            return Offer()
        return offer if _is_mild(with_power(trial, (*present, *added)), trial) else Offer()

    def _with(self, trial: Trial, terms: Sequence[Term]) -> Trial | None:
        grown = trial.with_terms([*trial.terms, *terms]) if terms else None
        grown = grown and refined(grown, self._allowed)
        if grown and (orders := sorted(o for term in grown.terms if isinstance(term, Power) for o in term.orders)):
            grown = with_power(grown, tuple(orders))
        return grown and pruned(grown, self._needed)


def _falls_on_lines(basis: Basis, term: Term) -> bool:
    """Whether the lines of a dense, periodic multisine take more of the term than they would of noise."""
    if len(basis.tones_hz) <= _FEW_LINES:
        return False
    columns, of_noise = term.columns(basis.times_s), 1 - len(basis.root) / len(basis.times_s)
    return bool(np.any(squares(basis.remove(columns)) < _KEPT_APART * of_noise * squares(columns)))


def _is_mild(distorted: Trial | None, linear: Trial) -> bool:
    """With few samples, a fault of another kind can be fitted by quite different tones and a violent nonlinearity."""
    if distorted is None:
        return False
    return bool(np.linalg.norm(distorted.phasors - linear.phasors) < _MILD * np.linalg.norm(linear.phasors))


def tone_bar(cycles: float, chance: float) -> float:
    """For the highest peak of a periodogram, which has about 4 chances for each of its independent points."""
    return bar(2, chance / (4 * max(cycles, 1)))
