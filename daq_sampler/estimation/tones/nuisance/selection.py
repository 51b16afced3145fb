"""Stepwise selection of what a channel holds beside its lines, and the other models that fit nearly as well."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import UnionType
from typing import Self, TypeAlias

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import (
    Change,
    Decay,
    Drift,
    LineChange,
    Modulation,
    Power,
    Ripple,
    Term,
    Tone,
)
from daq_sampler.estimation.tones.noise.colour_fit import ColourFit
from daq_sampler.estimation.tones.nuisance.hidden import ON_THE_LINES, share_on_lines
from daq_sampler.estimation.tones.nuisance.proposals import Proposal, strongest
from daq_sampler.estimation.tones.nuisance.refinement import (
    FEW_TERMS,
    pruned,
    refined,
    with_current_modulations,
    with_power,
)
from daq_sampler.estimation.tones.nuisance.search_space import MOST_LINE_CHANGE_DEGREE, SearchSpace
from daq_sampler.estimation.tones.nuisance.tones import forward_selection, line_change_candidates, tone_candidates
from daq_sampler.estimation.tones.nuisance.transients import propose_decay
from daq_sampler.response.planar import covariance_along
from daq_sampler.thresholds import CERTAIN_COLOUR, FEWEST_TO_SELECT, POSSIBLE_COLOUR

_MOST_TONES = 120
_MOST_ROUNDS = 24
_MOST_COLOURS = 2
_MOST_DRIFT_DEGREE = 4
_MOST_MODULATION_DEGREE = 3
_MOST_CHANGES = 4  # with more, the lines are plainly not steady, and a search for more would only find nonsense
_STAY_SHARE = 0.8  # of its threshold that a term needs to stay, so that terms do not come and go
_DECAY_PREFERRED_BY = 12.0  # evidence; a polynomial can imitate a decay, but not the other way round
_LEAST_RIVAL_WEIGHT = 0.01
_WEIGHT_TO_KEEP = 0.2  # of the best rival's; the stepwise choice stands against one that is hardly better
_ON_A_LINE_CYCLES = 0.4  # in one time constant
_NEARBY_HALF_CYCLES = np.arange(4, 28)  # in a window; beyond what a slow change leaves, and enough to measure the noise
# As shares of the residual's power, or evidence for each degree of freedom, which is about the same while small:
_SMALL_TONE = 0.004
_SLOW_PROGRESS = 0.1
# For a static nonlinearity:
_FEW_LINES = 8
_MUCH_ON_LINES = 0.15
_CLEAR_SHARE = 0.95  # of the residual; a nonlinearity that explains so much is what the rig has

Kind: TypeAlias = type | UnionType


@dataclass(frozen=True, eq=False)
class Selected:
    fit: Regression
    """Weighted for the colour, if there is one."""
    colour: ColourFit | None
    model_covariance: Floats
    """Shape (lines, 2, 2): the scatter of the lines over the rival models, each weighted by its probability."""
    modulation: Floats
    """The relative gain and the delay in seconds that change alike for all the tones: the rms part of each degree."""
    changes: Complexes
    """The rms part of each degree in the change of each line's phasor, of shape (lines, degrees)."""
    lines_change: bool = False
    """Whether the selection was given up, since the lines are not steady."""

    @classmethod
    def of(cls, fit: Regression) -> Self:
        """For a fit that is taken as it is."""
        return cls(fit, None, np.zeros((len(fit.basis.tones) + 1, 2, 2)), _modulation(fit), _changes(fit))


@dataclass(frozen=True, eq=False)
class _Rival:
    fit: Regression
    penalty: float
    """The evidence that its terms need."""

    def cost(self, reference: Regression) -> float:
        """Minus twice the logarithm of its probability, but for a constant."""
        degrees_of_freedom = (self.fit.degrees_of_freedom + reference.degrees_of_freedom) / 2 - 1
        return degrees_of_freedom * math.log(self.fit.rss / reference.rss) + self.penalty


class Selection:
    """Grows a fit by whichever has the most evidence beyond its threshold: a kind of term, or a colour of the noise."""

    def __init__(self, space: SearchSpace, ripples: Sequence[Ripple], *, may_clean_lines: bool) -> None:
        """Unless it `may_clean_lines`, it leaves on the lines whatever products of a nonlinearity fall on them."""
        self._space, self._ripples, self._may_clean_lines = space, ripples, may_clean_lines
        self._last_decay: tuple[Regression, Proposal] | None = None

    def run(self, white: Regression) -> Selected:
        if white.degrees_of_freedom >= FEWEST_TO_SELECT:
            white = refined(white, self._space.allows)  # the mains is never quite as stated
        fit, colour = self._terms_and_colour(white)
        if self._lines_change(fit):
            # Only what cannot be mistaken for a part of a line is still believed.
            safe = [term for term in fit.terms if isinstance(term, Tone | Ripple | Power) or term in white.terms]
            steady = Selected.of(white.with_terms(safe) or white)
            return replace(steady, modulation=_modulation(fit), changes=_changes(fit, singly=False), lines_change=True)
        rivals = [_Rival(fit, self._penalty(fit)), *self._rivals(fit)]
        costs = np.array([rival.cost(fit) for rival in rivals])
        weights = np.exp((costs.min() - costs) / 2)
        best = fit if weights[0] > _WEIGHT_TO_KEEP else rivals[int(costs.argmin())].fit
        covariance = np.zeros((len(best.phasors), 2, 2))
        for rival, weight in zip(rivals, weights / weights.sum(), strict=True):
            if weight > _LEAST_RIVAL_WEIGHT:
                covariance += weight * covariance_along(rival.fit.phasors - best.phasors)
        return Selected(best, colour, covariance, _modulation(best), _changes(best))

    def _terms_and_colour(self, white: Regression) -> tuple[Regression, ColourFit | None]:
        """Each is chosen given the other, in turn."""
        for rounds_left in reversed(range(_MOST_COLOURS)):
            white, colour = self._grown(white, against_colour=True)
            weighted = _weighted(white, colour) if colour and colour.evidence > POSSIBLE_COLOUR else None
            if weighted is None:
                return white, None
            fit, colour = weighted
            is_slight = colour.evidence < _SLOW_PROGRESS * fit.degrees_of_freedom
            if len(fit.terms) > FEW_TERMS and (rounds_left == 0 or is_slight):
                break
            fit = self._grown(fit)[0]
            changed = white.with_terms(fit.terms)
            if changed is None or self._lines_change(fit) or abs(math.log(changed.rss / white.rss)) < 0.05:
                break
            white = changed
        return fit, colour

    def _rivals(self, fit: Regression) -> list[_Rival]:
        """For each kind of term that the lines can be mistaken for: the best fit without it, and with one more."""
        if fit.exact or fit.degrees_of_freedom < FEWEST_TO_SELECT or len(fit.terms) > 2 * FEW_TERMS:
            return []
        fits = []
        for kind in (Decay, Drift, Change):
            others = [term for term in fit.terms if not isinstance(term, kind) or self._space.threshold(term) == 0]
            if len(others) < len(fit.terms) and (without := fit.with_terms(others)):
                fits.append(self._grown(without, excluded=kind)[0])
        for proposal in (self._propose_decay(fit, 0.0), self._propose_drift(fit)):
            is_near_miss = 2 * math.log(_LEAST_RIVAL_WEIGHT) < proposal.margin <= 0
            if is_near_miss and (grown := fit.with_terms([*fit.terms, *proposal.terms])):
                fits.append(grown)
        rivals = [_Rival(each, self._penalty(each)) for each in fits]
        # A line that changes as a parabola takes as many numbers as a ring on it, and is as likely beforehand.
        for ring, line in self._rings_on_lines(fit).items():
            parabola = [LineChange(fit.basis.tones, line, Drift((degree,), self._space.span_s)) for degree in (1, 2)]
            if changing := fit.with_terms([*dict.fromkeys([*(t for t in fit.terms if t != ring), *parabola])]):
                rivals.append(_Rival(refined(changing, self._space.allows), self._penalty(fit)))
        return rivals

    def _penalty(self, fit: Regression) -> float:
        return sum(map(self._space.threshold, fit.terms))

    def _rings_on_lines(self, fit: Regression) -> dict[Decay, int]:
        """The decays that ring at a line's frequency, to within their own width, and that line."""
        found, tones_hz = {}, fit.basis.tones.frequencies_hz
        for term in fit.terms:
            if isinstance(term, Decay) and term.f_hz:
                line = int(np.abs(tones_hz - term.f_hz).argmin())
                if abs(tones_hz[line] - term.f_hz) * term.time_constant_s < _ON_A_LINE_CYCLES:
                    found[term] = line
        return found

    def _lines_change(self, fit: Regression) -> bool:
        """Whether they do so in more ways than the terms for that can follow. Rings may then be standing in."""
        changes = sum(isinstance(term, Change) for term in fit.terms)
        has_modulation = any(isinstance(term, Modulation) for term in fit.terms)
        return changes + (len(self._rings_on_lines(fit)) * 2 if has_modulation else 0) > _MOST_CHANGES

    def _grown(
        self, fit: Regression, *, against_colour: bool = False, excluded: Kind | None = None
    ) -> tuple[Regression, ColourFit | None]:
        """Until no term has evidence or, `against_colour`, until a colour has the most."""
        for _ in range(_MOST_ROUNDS):
            if fit.exact or fit.degrees_of_freedom < FEWEST_TO_SELECT or self._lines_change(fit):
                return fit, None
            colour = ColourFit(fit) if against_colour else None
            least_margin = max(0.0, colour.evidence - POSSIBLE_COLOUR) if colour else 0.0
            # Slow noise passes for changing lines, until the fit is weighted for it.
            left_out = Change if colour and colour.evidence > CERTAIN_COLOUR else excluded
            grown = self._with(fit, self._next_terms(fit, least_margin, left_out))
            if not grown or grown.variance > fit.variance * (1 - 1 / fit.degrees_of_freedom):
                return fit if colour else pruned(fit, self._needed_to_stay), colour
            fit, progress = grown, 1 - grown.variance / fit.variance
            if len(fit.terms) > FEW_TERMS and progress < _SLOW_PROGRESS:
                break
        return fit, ColourFit(fit) if against_colour and not fit.exact else None

    def _next_terms(self, fit: Regression, least_margin: float, excluded: Kind | None) -> Sequence[Term]:
        many = len(fit.terms) > FEW_TERMS
        if many and least_margin > fit.evidence(0.5 * fit.rss, 1):
            return ()
        if many and (tones := self._tones(fit, least_margin, excluded)):
            return tones
        decay = Proposal() if excluded is Decay else self._propose_decay(fit, least_margin)
        drift = Proposal() if excluded is Drift else self._propose_drift(fit)
        is_curved = any(term.width > 1 for term in drift.terms)
        if decay.margin > 0 and is_curved and drift.margin < decay.margin + _DECAY_PREFERRED_BY:
            drift = Proposal()
        modulation = Proposal() if excluded is Change else self._propose_modulation(fit)
        best = strongest([drift, decay, modulation, self._propose_ripple(fit), self._propose_power(fit)])
        tones = () if many else self._tones(fit, max(least_margin, best.margin), excluded)
        return tones or (best.terms if best.margin > least_margin else ())

    def _with(self, fit: Regression, terms: Sequence[Term]) -> Regression | None:
        grown = fit.with_terms([*fit.terms, *terms]) if terms else None
        grown = grown and refined(grown, self._space.allows)
        if grown and (orders := sorted(o for term in grown.terms if isinstance(term, Power) for o in term.orders)):
            grown = with_power(grown, tuple(orders))
        if grown and any(isinstance(term, Modulation) for term in grown.terms):
            grown = with_current_modulations(grown)
        return grown and pruned(grown, self._needed_to_stay)

    def _needed_to_stay(self, term: Term) -> float:
        # The parts of a ripple stay together, or its mean over the hold would be in doubt.
        return 0.0 if isinstance(term, Ripple) else _STAY_SHARE * self._space.threshold(term)

    def _tones(self, fit: Regression, least_margin: float, excluded: Kind | None) -> Sequence[Term]:
        present = sum(isinstance(term, Tone | LineChange) and self._space.threshold(term) > 0 for term in fit.terms)
        most = min(_MOST_TONES - present, self._space.free_columns(fit) // 2)
        if most < 1:
            return ()
        least_evidence = max(least_margin, _SMALL_TONE * fit.degrees_of_freedom / 0.6 if present > FEW_TERMS else 0)
        candidates = tone_candidates(fit, self._space, least_evidence)
        if excluded is not Change:
            candidates += line_change_candidates(fit, self._space, least_evidence)
        return forward_selection(fit, candidates, most, least_margin)

    def _propose_decay(self, fit: Regression, least_margin: float) -> Proposal:
        """The last proposal is kept, since the search for rivals asks for it again."""
        if self._last_decay is None or self._last_decay[0] is not fit:
            self._last_decay = fit, propose_decay(fit, self._space, least_margin)
        return self._last_decay[1]

    def _propose_drift(self, fit: Regression) -> Proposal:
        present = {degree for term in fit.terms if isinstance(term, Drift) for degree in term.degrees}
        choices = _further_degrees(present, _MOST_DRIFT_DEGREE)
        return self._space.contest(fit).best_choice(lambda degrees: Drift(degrees, self._space.span_s), choices)

    def _propose_modulation(self, fit: Regression) -> Proposal:
        return self._against_nearby_noise(fit, strongest([self._best_modulation(fit, each) for each in (0, 1)]))

    def _best_modulation(self, fit: Regression, derivative: int) -> Proposal:
        alike = [term for term in fit.terms if isinstance(term, Modulation) and term.derivative == derivative]
        present = {degree for term in alike for degree in term.change.degrees}
        return self._space.contest(fit).best_choice(
            lambda degrees: Modulation(fit.multisine, derivative, Drift(degrees, self._space.span_s)),
            _further_degrees(present, _MOST_MODULATION_DEGREE),
        )

    def _against_nearby_noise(self, fit: Regression, proposal: Proposal) -> Proposal:
        """The fitted colour is of first order, and may be far too low in a term's own band, as under feedback."""
        if proposal.margin <= 0 or not fit.basis.colour or not (grown := fit.with_terms([*fit.terms, *proposal.terms])):
            return proposal
        (term,), times_s = proposal.terms, fit.basis.times_s
        carriers = np.cos(np.pi * np.outer(times_s - times_s[0], _NEARBY_HALF_CYCLES) / self._space.duration_s)
        shifted = (fit.basis.whitened(column[:, None] * carriers) for column in term.columns(times_s).T)
        level = np.mean([grown.noise_level(each) for each in shifted])
        needed = self._space.threshold(term)
        if (fit.rss - grown.rss) / grown.variance > needed * level:
            return proposal
        return Proposal()

    def _propose_ripple(self, fit: Regression) -> Proposal:
        present = {shape for term in fit.terms if isinstance(term, Ripple) for shape in term.shapes}
        choices = [tuple(shape for shape in ripple.shapes if shape not in present) for ripple in self._ripples]
        return self._space.contest(fit).best_choice(lambda shapes: replace(self._ripples[0], shapes=shapes), choices)

    def _propose_power(self, fit: Regression) -> Proposal:
        """Products that fall on the lines are taken out only if the rig is clearly of this kind."""
        if len(fit.terms) > FEW_TERMS or fit.basis.tones.held:
            return Proposal()
        present = next((term.orders for term in fit.terms if isinstance(term, Power)), ())
        choices = [orders for orders in ((2,), (3,), (2, 3)) if not set(orders) & set(present)]
        best = self._space.contest(fit).best_choice(lambda orders: Power(fit.multisine, orders), choices)
        proposal = self._against_nearby_noise(fit, best)
        if proposal.margin <= 0:
            return Proposal()
        (power,) = proposal.terms
        assert isinstance(power, Power)
        on_lines = share_on_lines(fit.basis, power.columns(fit.basis.times_s)).max()
        is_clear = proposal.margin > fit.evidence(_CLEAR_SHARE * fit.rss, 1) or len(fit.basis.tones) <= _FEW_LINES
        most_on_lines = _MUCH_ON_LINES if self._may_clean_lines else ON_THE_LINES
        if on_lines > most_on_lines and not (is_clear and self._may_clean_lines):
            return Proposal()
        return proposal if with_power(fit, (*present, *power.orders)) else Proposal()


def _further_degrees(present: set[int], highest: int) -> list[tuple[int, ...]]:
    """The lowest one that is missing, the lowest two, and so on."""
    missing = tuple(degree for degree in range(1, highest + 1) if degree not in present)
    return [missing[: count + 1] for count in range(len(missing))]


def _modulation(fit: Regression) -> Floats:
    parts = np.zeros((2, _MOST_MODULATION_DEGREE))
    for term, span in fit.spans.items():
        if isinstance(term, Modulation):
            parts[term.derivative, np.array(term.change.degrees) - 1] += fit.coefficients[span] / term.unit
    return parts


def _changes(fit: Regression, *, singly: bool = True) -> Complexes:
    """Those that all the tones share, and those of lines `singly`."""
    gains, delays_s = np.pad(_modulation(fit), ((0, 0), (0, MOST_LINE_CHANGE_DEGREE - _MOST_MODULATION_DEGREE)))
    turns = 2j * np.pi * np.outer(fit.basis.tones.frequencies_hz, delays_s)
    changes = np.vstack([0 * gains, fit.multisine.phasors[:, None] * (gains + turns)])
    for term, span in fit.spans.items():
        if singly and isinstance(term, LineChange):
            changes[1 + term.line, term.change.degrees[0] - 1] += complex(*fit.coefficients[span])
    return changes


def _weighted(white: Regression, colour: ColourFit) -> tuple[Regression, ColourFit] | None:
    """An unweighted fit leaks noise into the lines, which hides part of its colour. So look again once weighted."""
    fit = white.on(white.basis.coloured(colour.colour))
    if fit and not colour.refits_lines and colour.evidence > _SLOW_PROGRESS * white.degrees_of_freedom:
        again = ColourFit(white, fit.values - fit.part(fit.terms) - white.basis.table @ fit.line_coefficients)
        if again.colour != colour.colour:
            del fit  # its table may be large
            fit, colour = white.on(white.basis.coloured(again.colour)), again
    return (fit, colour) if fit else None
