"""Which of some alternative terms would add most to a fit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from daq_sampler.arrays import Floats
from daq_sampler.estimation.numerics.least_squares import column_squares
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import Term, columns_of, spans_of

_DISTINCT = 1e-3  # the least share of a column that the fit must leave


@dataclass(frozen=True)
class Proposal:
    terms: tuple[Term, ...] = ()
    margin: float = -math.inf
    """The evidence less the threshold. The terms are worth adding if it is positive."""


def strongest(proposals: Sequence[Proposal]) -> Proposal:
    return max(proposals, key=lambda proposal: proposal.margin, default=Proposal())


@dataclass(frozen=True, eq=False)
class Contest:
    """The term with the greatest margin wins."""

    fit: Regression
    threshold: Callable[[Term], float]
    most_columns: int

    def best_of(self, terms: Sequence[Term]) -> Proposal:
        return self._best(terms, dict(zip(terms, spans_of(terms), strict=True)))

    def best_choice(self, term_of: Callable[[Any], Term], choices: Sequence[tuple[Any, ...]]) -> Proposal:
        """For a kind of term with a column for each degree, order or shape chosen. Each column is worked out once."""
        if not (every := tuple(sorted(set().union(*choices)))):
            return Proposal()
        return self._best([term_of(every)], {term_of(each): [*map(every.index, each)] for each in choices if each})

    def _best(self, sources: Sequence[Term], places: Mapping[Term, slice | list[int]]) -> Proposal:
        """Each alternative has some `places` among the columns of the `sources`."""
        fit, proposals = self.fit, [Proposal()]
        whole: Floats = fit.basis.whitened(columns_of(sources, fit.basis.times_s))
        projected, squares = fit.project_out(whole), column_squares(whole)
        for term, at in places.items():
            if term.width <= self.most_columns and (
                explained := fit.explained(projected[:, at], squares[at], _DISTINCT)
            ):
                proposals.append(Proposal((term,), float(fit.evidence(explained, term.width)) - self.threshold(term)))
        return strongest(proposals)
