"""Stepwise selection of what a channel holds beside its lines, and the other models that fit nearly as well."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import UnionType
from typing import Self, TypeAlias

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.noise.colour_fit import WORTH_FITTING, ColourFit
from daq_sampler.estimation.nuisance.refinement import FEW_TERMS, pruned, refined, with_current_modulations, with_power
from daq_sampler.estimation.nuisance.regression import Proposal, Regression, best_proposal, strongest
from daq_sampler.estimation.nuisance.search_space import FEWEST_DEGREES_OF_FREEDOM, SearchSpace
from daq_sampler.estimation.nuisance.terms import (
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
from daq_sampler.estimation.nuisance.tones import forward_selection, line_change_candidates, tone_candidates
from daq_sampler.estimation.nuisance.transients import propose_decay
from daq_sampler.estimation.numerics.least_squares import column_squares
from daq_sampler.estimation.numerics.planar import covariance_along

_MOST_TONES = 120
_MOST_ROUNDS = 24
_MOST_COLOURS = 2
_MOST_DRIFT_DEGREE = 4
_MOST_MODULATION_DEGREE = 3
_MOST_CHANGES = 4  # with more, the lines are plainly not steady, and a search for more would only find nonsense
_STAY_SHARE = 0.8  # of its threshold that a term needs to stay, so that terms do not come and go
_DECAY_PREFERRED_BY = 12.0  # evidence; a polynomial can imitate a decay, but not the other way round
_LEAST_RIVAL_WEIGHT = 0.01
# As shares of the residual's power, or evidence for each degree of freedom, which is about the same while small:
_SMALL_TONE = 0.004
_SLOW_PROGRESS = 0.1
_HALF = math.log(2)
_NEARLY_ALL = math.log(20)
# For a static nonlinearity:
_FEW_LINES = 8
_OFF_THE_LINES = 0.85  # of what the lines would leave of noise
_MILD = 0.25  # the most by which it may move the tones, over their size

Kind: TypeAlias = type | UnionType


@dataclass(frozen=True, eq=False)
class Selected:
    fit: Regression
    """Weighted for the colour, if there is one."""
    colour: ColourFit | None
    doubt: Floats
    """Shape (lines, 2, 2): the scatter of the lines over the rival models, each weighted by its probability."""

    @classmethod
    def of(cls, fit: Regression) -> Self:
        """For a fit that is taken as it is."""
        return cls(fit, None, np.zeros((len(fit.basis.tones) + 1, 2, 2)))


class Selection:
    """Grows a fit by whichever has the most evidence beyond its threshold: a kind of term, or a colour of the noise."""

    def __init__(self, space: SearchSpace, ripples: Sequence[Ripple] = ()) -> None:
        self._space, self._ripples = space, ripples

    def run(self, white: Regression) -> Selected:
        if white.degrees_of_freedom >= FEWEST_DEGREES_OF_FREEDOM:
            white = refined(white, self._space.allows)  # the mains is never quite as stated
        fit, colour = self._terms_and_colour(white)
        if lines_change(fit):
            return Selected.of(white.with_terms(fit.terms) or white)
        models = [fit, *self._rivals(fit)]
        costs = np.array([self._cost(model, fit) for model in models])
        best, weights = models[int(costs.argmin())], np.exp((costs.min() - costs) / 2)
        doubt = np.zeros((len(best.phasors), 2, 2))
        for model, weight in zip(models, weights / weights.sum(), strict=True):
            if weight > _LEAST_RIVAL_WEIGHT:
                doubt += weight * covariance_along(model.phasors - best.phasors)
        return Selected(best, colour, doubt)

    def _terms_and_colour(self, white: Regression) -> tuple[Regression, ColourFit | None]:
        """Each is chosen given the other, in turn."""
        for rounds_left in reversed(range(_MOST_COLOURS)):
            white, colour = self._grown(white, against_colour=True)
            weighted = _weighted(white, colour) if colour and colour.evidence > WORTH_FITTING else None
            if weighted is None:
                return white, None
            fit, colour = weighted
            is_slight = colour.evidence < _SLOW_PROGRESS * fit.degrees_of_freedom
            if len(fit.terms) > FEW_TERMS and (rounds_left == 0 or is_slight):
                break
            fit = self._grown(fit)[0]
            changed = white.with_terms(fit.terms)
            if changed is None or lines_change(fit) or abs(math.log(changed.rss / white.rss)) < 0.05:
                break
            white = changed
        return fit, colour

    def _rivals(self, fit: Regression) -> list[Regression]:
        """For each kind of term that the lines can be mistaken for: the best fit without it, and with one more."""
        if fit.exact or fit.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM or len(fit.terms) > 2 * FEW_TERMS:
            return []
        rivals = []
        for kind in (Decay, Drift, Change):
            others = [term for term in fit.terms if not isinstance(term, kind) or self._space.threshold(term) == 0]
            if len(others) < len(fit.terms) and (without := fit.with_terms(others)):
                rivals.append(self._grown(without, excluded=kind)[0])
        for proposal in (propose_decay(fit, self._space, 0.0), self._propose_drift(fit)):
            is_near_miss = 2 * math.log(_LEAST_RIVAL_WEIGHT) < proposal.margin <= 0
            if is_near_miss and (grown := fit.with_terms([*fit.terms, *proposal.terms])):
                rivals.append(grown)
        return rivals

    def _cost(self, model: Regression, reference: Regression) -> float:
        """Minus twice the logarithm of the model's probability, but for a constant."""
        degrees_of_freedom = (model.degrees_of_freedom + reference.degrees_of_freedom) / 2 - 1
        return degrees_of_freedom * math.log(model.rss / reference.rss) + sum(map(self._space.threshold, model.terms))

    def _grown(
        self, fit: Regression, *, against_colour: bool = False, excluded: Kind | None = None
    ) -> tuple[Regression, ColourFit | None]:
        """Until no term has evidence or, `against_colour`, until a colour has the most."""
        for _ in range(_MOST_ROUNDS):
            if fit.exact or fit.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM or lines_change(fit):
                return fit, None
            colour = ColourFit(fit) if against_colour else None
            least_margin = max(0.0, colour.evidence - WORTH_FITTING) if colour else 0.0
            grown = self._with(fit, self._next_terms(fit, least_margin, excluded))
            if not grown or grown.variance > fit.variance * (1 - 1 / fit.degrees_of_freedom):
                return fit if colour else pruned(fit, self._needed_to_stay), colour
            fit, progress = grown, 1 - grown.variance / fit.variance
            if len(fit.terms) > FEW_TERMS and progress < _SLOW_PROGRESS:
                break
        return fit, ColourFit(fit) if against_colour and not fit.exact else None

    def _next_terms(self, fit: Regression, least_margin: float, excluded: Kind | None) -> Sequence[Term]:
        many = len(fit.terms) > FEW_TERMS
        if many and least_margin > _HALF * fit.degrees_of_freedom:
            return ()
        if many and (tones := self._tones(fit, least_margin, excluded)):
            return tones
        decay = Proposal() if excluded is Decay else propose_decay(fit, self._space, least_margin)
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

    def _best_of(self, fit: Regression, terms: Sequence[Term]) -> Proposal:
        return best_proposal(fit, terms, [*map(self._space.threshold, terms)], self._space.free_columns(fit))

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

    def _propose_drift(self, fit: Regression) -> Proposal:
        present = {degree for term in fit.terms if isinstance(term, Drift) for degree in term.degrees}
        missing = tuple(degree for degree in range(1, _MOST_DRIFT_DEGREE + 1) if degree not in present)
        return self._best_of(fit, [Drift(missing[: count + 1], self._space.span_s) for count in range(len(missing))])

    def _propose_modulation(self, fit: Regression) -> Proposal:
        terms: list[Term] = []
        for derivative in (0, 1):
            alike = [term for term in fit.terms if isinstance(term, Modulation) and term.derivative == derivative]
            present = {degree for term in alike for degree in term.change.degrees}
            for highest in range(1, _MOST_MODULATION_DEGREE + 1):
                if missing := tuple(degree for degree in range(1, highest + 1) if degree not in present):
                    terms.append(Modulation(fit.multisine, derivative, Drift(missing, self._space.span_s)))
        return self._best_of(fit, terms)

    def _propose_ripple(self, fit: Regression) -> Proposal:
        present = {shape for term in fit.terms if isinstance(term, Ripple) for shape in term.shapes}
        missing = [(ripple, tuple(s for s in ripple.shapes if s not in present)) for ripple in self._ripples]
        return self._best_of(fit, [Ripple(ripple.signal, ripple.hold, shapes) for ripple, shapes in missing if shapes])

    def _propose_power(self, fit: Regression) -> Proposal:
        """Products that fall on the lines are taken out only if the rig is clearly of this kind."""
        if len(fit.terms) > FEW_TERMS or fit.basis.tones.held:
            return Proposal()
        present = next((term.orders for term in fit.terms if isinstance(term, Power)), ())
        choices = [orders for orders in ((2,), (3,), (2, 3)) if not set(orders) & set(present)]
        proposal = self._best_of(fit, [Power(fit.multisine, orders) for orders in choices])
        if proposal.margin <= 0:
            return Proposal()
        (power,) = proposal.terms
        assert isinstance(power, Power)
        if proposal.margin < _NEARLY_ALL * fit.degrees_of_freedom and _falls_on_lines(fit, power):
            return Proposal()
        return proposal if _is_mild(with_power(fit, (*present, *power.orders)), fit) else Proposal()


def lines_change(fit: Regression) -> bool:
    return sum(isinstance(term, Change) for term in fit.terms) > _MOST_CHANGES


def _weighted(white: Regression, colour: ColourFit) -> tuple[Regression, ColourFit] | None:
    """An unweighted fit leaks noise into the lines, which hides part of its colour. So look again once weighted."""
    fit = white.on(white.basis.coloured(colour.colour))
    if fit and not colour.refits_lines and colour.evidence > _SLOW_PROGRESS * white.degrees_of_freedom:
        again = ColourFit(white, fit.values - fit.part(fit.terms) - white.basis.table @ fit.line_coefficients)
        if again.colour != colour.colour:
            del fit  # its table may be large
            fit, colour = white.on(white.basis.coloured(again.colour)), again
    return (fit, colour) if fit else None


def _falls_on_lines(fit: Regression, power: Power) -> bool:
    """Whether the lines of a dense, periodic multisine take more of the term than they would of noise."""
    basis = fit.basis
    if len(basis.tones) <= _FEW_LINES:
        return False
    columns, of_noise = basis.whitened(power.columns(basis.times_s)), 1 - len(basis.root) / len(basis.times_s)
    return bool(
        np.any(column_squares(basis.project_out(columns)) < _OFF_THE_LINES * of_noise * column_squares(columns))
    )


def _is_mild(distorted: Regression | None, linear: Regression) -> bool:
    """With few samples, a fault of another kind can be fitted by quite different tones and a violent nonlinearity."""
    if distorted is None:
        return False
    tones, moved = linear.multisine.phasors, distorted.multisine.phasors
    return bool(np.linalg.norm(moved - tones) < _MILD * np.linalg.norm(tones))
