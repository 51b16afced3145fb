"""Fits of one channel held in memory, in which further terms are cheap to try.

The lines are projected out of everything once (Frisch-Waugh-Lovell), so a fit only has to solve for its terms.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.estimation.numerics.least_squares import (
    WELL_CONDITIONED,
    column_squares,
    inverse_root,
    triangular_factor,
)
from daq_sampler.estimation.numerics.rotations import as_phasors, tone_table
from daq_sampler.estimation.numerics.statistics import evidence
from daq_sampler.estimation.tones.model.colour import Colour, Whitening
from daq_sampler.estimation.tones.model.multisine import Multisine, ToneModel
from daq_sampler.estimation.tones.model.terms import Term, columns_of, spans_of
from daq_sampler.triangular import triangular_inverse

_INDEPENDENT = 1e-10  # the least share of a column that the other terms must leave
_EXACT = 1e-10  # a residual this far below the signal is rounding
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True, eq=False)
class LineBasis:
    """The offset and the tones at a channel's instants, whitened if the noise has a colour."""

    times_s: Floats
    tones: ToneModel
    table: Floats
    root: Floats
    """root @ root.T is the inverse of table' table."""
    colour: Colour | None = None
    whitening: Whitening | None = None

    @classmethod
    def of(cls, times_s: Floats, tones: ToneModel) -> Self | None:
        """None if the instants do not determine the tones."""
        if len(times_s) <= 2 * len(tones):
            return None
        table = tone_table(tones.phase_times_s(times_s), tones.frequencies_hz)
        root = _root(table)
        return None if root is None else cls(times_s, tones, table, root)

    def coloured(self, colour: Colour) -> Self | None:
        whitening = Whitening(colour, self.times_s)
        table = whitening(self.table)
        root = _root(table)
        return None if root is None else replace(self, table=table, root=root, colour=colour, whitening=whitening)

    @cached_property
    def span_s(self) -> tuple[float, float]:
        return float(self.times_s.min()), float(self.times_s.max())

    @property
    def duration_s(self) -> float:
        return self.span_s[1] - self.span_s[0]

    @cached_property
    def variance_inflation(self) -> float:
        """The largest factor by which the other columns raise a coefficient's variance."""
        return float(np.max(column_squares(self.root.T) * column_squares(self.table)))

    def whitened(self, columns: Floats) -> Floats:
        return self.whitening(columns) if self.whitening and columns.size else columns

    def solve(self, whitened: Floats) -> Floats:
        return self.root @ (self.root.T @ (self.table.T @ whitened))

    def project_out(self, whitened: Floats) -> Floats:
        """What the lines leave of the columns."""
        for _ in range(1 if self.variance_inflation < WELL_CONDITIONED else 2):
            explained = (self.solve(whitened).T @ self.table.T).T
            whitened = np.subtract(whitened, explained, out=explained)
        return whitened


class Regression:
    """The least-squares fit of `values` by the lines and some terms. Raises LinAlgError if the terms are redundant."""

    _columns: Floats
    _target: Floats
    spans: dict[Term, slice]

    def __init__(
        self, basis: LineBasis, values: Floats, terms: Sequence[Term] = (), like: "Regression | None" = None
    ) -> None:
        self.basis, self.values, self.terms = basis, values, tuple(terms)
        if like:
            self._target = like._target
        else:  # twice, since the lines may be 1e10 times the rest
            self._target = basis.project_out(basis.project_out(basis.whitened(values[:, None])))[:, 0]
        known = {term: like._columns[:, span] for term, span in like.spans.items()} if like else {}
        if new := [term for term in terms if term not in known]:
            fresh = basis.project_out(basis.whitened(columns_of(new, basis.times_s)))
            known |= {term: fresh[:, span] for term, span in zip(new, spans_of(new), strict=True)}
        self.spans = dict(zip(terms, spans_of(terms), strict=True))
        self._columns = np.concatenate([np.empty((0, len(values))), *(known[term].T for term in terms)]).T
        self._root = _scaled_root(self._columns.T @ self._columns)
        self.coefficients = self._solve(self._target)
        self.coefficients += self._solve(self._target - self._columns @ self.coefficients)
        self.residual = self._target - self._columns @ self.coefficients
        """Whitened."""
        self.rss = max(float(self.residual @ self.residual), _TINY)
        self.degrees_of_freedom = len(values) - len(basis.root) - len(self.coefficients)

    def with_terms(self, terms: Sequence[Term]) -> "Regression | None":
        try:
            return Regression(self.basis, self.values, terms, like=self)
        except np.linalg.LinAlgError:
            return None

    def on(self, basis: LineBasis | None) -> "Regression | None":
        """The same terms beside other lines, or under another weighting."""
        try:
            return Regression(basis, self.values, self.terms) if basis else None
        except np.linalg.LinAlgError:
            return None

    @property
    def variance(self) -> float:
        return self.rss / max(self.degrees_of_freedom, 1)

    @property
    def exact(self) -> bool:
        return self.rss <= max(_EXACT**2 * float(self.values @ self.values), _TINY)

    def part(self, terms: Sequence[Term]) -> Floats:
        """The sum of some of the fitted terms."""
        coefficients = np.concatenate([np.empty(0), *(self.coefficients[self.spans[term]] for term in terms)])
        return columns_of(terms, self.basis.times_s) @ coefficients

    @cached_property
    def line_coefficients(self) -> Floats:
        rest = self.basis.whitened((self.values - self.part(self.terms))[:, None])[:, 0]
        first = self.basis.solve(rest)
        return first + self.basis.solve(rest - self.basis.table @ first)

    @property
    def phasors(self) -> Complexes:
        """Of the offset and the tones."""
        return as_phasors(self.line_coefficients, len(self.basis.tones))

    @cached_property
    def multisine(self) -> Multisine:
        return Multisine(self.basis.tones, self.phasors[1:])

    def design(self) -> tuple[Floats, Floats, Floats]:
        """The whole whitened table, a root of the inverse of its Gram matrix, and what its terms are divided by."""
        basis, columns = self.basis, columns_of(self.terms, self.basis.times_s)
        scales = np.sqrt(column_squares(columns) / len(columns))
        if not self.terms:
            return basis.table, basis.root, scales
        whitened, terms_root = basis.whitened(columns / scales), self._root * scales[:, None]
        below = np.zeros((len(terms_root), len(basis.root)))
        root = np.block([[basis.root, -basis.solve(whitened) @ terms_root], [below, terms_root]])
        return np.hstack([basis.table, whitened]), root, scales

    def weighted_residual(self) -> Floats:
        """w such that w @ column is the residual's product with the whitened column."""
        return self.basis.whitening.transposed(self.residual) if self.basis.whitening else self.residual

    def project_out_terms(self, columns: Floats) -> Floats:
        """What the terms leave of columns that the lines have already been projected out of."""
        return columns - (self._solve(columns).T @ self._columns.T).T if self.terms else columns

    def project_out(self, whitened: Floats) -> Floats:
        """What the whole fit leaves of the columns."""
        return self.project_out_terms(self.basis.project_out(whitened))

    def evidence(self, explained: Floats | float, width: int) -> Floats:
        """For `width` more columns that would take `explained` off rss."""
        return evidence(np.divide(explained, self.rss), width, self.degrees_of_freedom)

    def explained(self, projected: Floats, whole_squares: Floats, least_share: float = 1e-6) -> float:
        """What some projected columns would take off rss; 0 unless each mix of them has kept that share of its size."""
        scales = np.sqrt(np.maximum(whole_squares, _TINY))
        shares, mixes = np.linalg.eigh(projected.T @ projected / scales / scales[:, None])
        if shares[0] < least_share:
            return 0.0
        return float(np.sum((mixes.T @ (self.residual @ projected / scales)) ** 2 / shares))

    def noise_level(self, whitened: Floats) -> float:
        """What each of the columns would take off rss, on average, where the noise that the fit assumes gives 1."""
        projected = self.project_out(whitened)
        squares = column_squares(projected)
        explained = (self.residual @ projected)[squares > 0] ** 2 / squares[squares > 0]
        return float(explained.mean()) / self.variance if explained.any() else 1.0

    def support(self, term: Term) -> float:
        """The evidence for a term that is already in the fit."""
        span = self.spans[term]
        mix = np.linalg.lstsq(self._root[span], self.coefficients[span], rcond=None)[0]
        return (self.degrees_of_freedom + term.width / 2 - 1) * math.log1p(mix @ mix / self.rss)

    def _solve(self, columns: Floats) -> Floats:
        return self._root @ (self._root.T @ (self._columns.T @ columns))


def _scaled_root(gram: Floats) -> Floats:
    scales = np.sqrt(np.maximum(np.diag(gram), _TINY))
    upper = np.linalg.cholesky(gram / scales / scales[:, None]).T
    if not np.diag(upper).min(initial=1) ** 2 >= _INDEPENDENT:
        raise np.linalg.LinAlgError("redundant columns")
    return triangular_inverse(upper) / scales[:, None]


def _root(table: Floats) -> Floats | None:
    """By the normal equations where they are accurate, and otherwise by QR."""
    gram = table.T @ table
    try:
        root = _scaled_root(gram)
        inflation = np.max(column_squares(root.T) * np.diag(gram))
        if inflation < 100 * WELL_CONDITIONED and np.diag(gram).min() > 1e-8 * gram.max():
            return root
    except np.linalg.LinAlgError:
        pass
    return inverse_root(triangular_factor(table))
