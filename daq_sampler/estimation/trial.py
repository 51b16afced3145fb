"""Fits of one channel held in memory, in which further terms are cheap to try."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chdtri

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.setup import Hold
from daq_sampler.estimation.least_squares import WELL_CONDITIONED, inverse_root, triangular_factor, triangular_inverse
from daq_sampler.estimation.noise import Colour, Whitening
from daq_sampler.estimation.rotations import tone_table
from daq_sampler.estimation.terms import Term, columns_of, spans_of, step_times_s

_INDEPENDENT = 1e-10  # the least share of a column that the other terms must leave
_DISTINCT = 1e-3  # the same, for a term to be offered
_EXACT = 1e-10  # a residual this far below the signal is rounding


def bar(width: int, chance: float) -> float:
    """The evidence that noise alone gives for `width` more columns, with this chance."""
    return float(chdtri(width, chance))


@dataclass(frozen=True, eq=False)
class Basis:
    """The tones and the offset at a channel's instants, whitened if the noise has a colour."""

    times_s: Floats
    tones_hz: Floats
    held: Hold | None
    """If given, the tones are taken as that DAC's raw staircase."""
    table: Floats
    root: Floats
    """root @ root.T is the inverse of table' table."""
    colour: Colour | None = None
    whitening: Whitening | None = None

    @classmethod
    def of(cls, times_s: Floats, tones_hz: Floats, held: Hold | None = None) -> Self | None:
        """None if the instants do not determine the tones."""
        if len(times_s) <= 2 * len(tones_hz):
            return None
        table = tone_table(step_times_s(times_s, held), tones_hz)
        root = _root(table)
        return None if root is None else cls(times_s, tones_hz, held, table, root)

    def coloured(self, colour: Colour) -> Self | None:
        whitening = Whitening(colour, self.times_s)
        table = whitening(self.table)
        root = _root(table)
        return None if root is None else replace(self, table=table, root=root, colour=colour, whitening=whitening)

    @property
    def span_s(self) -> tuple[float, float]:
        return float(self.times_s.min()), float(self.times_s.max())

    @cached_property
    def duration_s(self) -> float:
        return float(np.ptp(self.times_s))

    @cached_property
    def inflation(self) -> float:
        """The largest factor by which the other columns raise a coefficient's variance."""
        return float(np.max(squares(self.root.T) * squares(self.table)))

    def whitened(self, columns: Floats) -> Floats:
        return self.whitening(columns) if self.whitening and columns.size else columns

    def solve(self, whitened: Floats) -> Floats:
        return self.root @ (self.root.T @ (self.table.T @ whitened))

    def remove(self, whitened: Floats) -> Floats:
        """What the tones and the offset leave of the columns."""
        for _ in range(1 if self.inflation < WELL_CONDITIONED else 2):
            explained = (self.solve(whitened).T @ self.table.T).T
            whitened = np.subtract(whitened, explained, out=explained)
        return whitened


class Trial:
    """The least-squares fit of `values` by a basis and some terms. Raises LinAlgError if the terms are redundant."""

    _columns: Floats
    spans: dict[Term, slice]

    def __init__(self, basis: Basis, values: Floats, terms: Sequence[Term] = (), like: "Trial | None" = None) -> None:
        self.basis, self.values, self.terms = basis, values, tuple(terms)
        self._target: Floats = (
            like._target if like else basis.remove(basis.remove(basis.whitened(values[:, None])))[:, 0]
        )
        known = {term: like._columns[:, span] for term, span in like.spans.items()} if like else {}
        if new := [term for term in terms if term not in known]:
            fresh = basis.remove(basis.whitened(columns_of(new, basis.times_s)))
            known |= {term: fresh[:, span] for term, span in zip(new, spans_of(new), strict=True)}
        self.spans = dict(zip(terms, spans_of(terms), strict=True))
        self._columns = np.concatenate([np.empty((0, len(values))), *(known[term].T for term in terms)]).T
        self._root = _scaled_root(self._columns.T @ self._columns)
        self.coefficients = self._solve(self._target)
        self.coefficients += self._solve(self._target - self._columns @ self.coefficients)
        self.residual = self._target - self._columns @ self.coefficients
        """Whitened."""
        self.rss = max(float(self.residual @ self.residual), np.finfo(float).tiny)
        self.spare = len(values) - len(basis.root) - len(self.coefficients)

    def with_terms(self, terms: Sequence[Term]) -> "Trial | None":
        try:
            return Trial(self.basis, self.values, terms, like=self)
        except np.linalg.LinAlgError:
            return None

    @property
    def variance(self) -> float:
        return self.rss / max(self.spare, 1)

    @property
    def exact(self) -> bool:
        return self.rss <= max(_EXACT**2 * float(self.values @ self.values), np.finfo(float).tiny)

    @cached_property
    def beside_tones(self) -> Floats:
        """The sum of the terms."""
        return columns_of(self.terms, self.basis.times_s) @ self.coefficients

    @cached_property
    def tone_coefficients(self) -> Floats:
        rest = self.basis.whitened((self.values - self.beside_tones)[:, None])[:, 0]
        first = self.basis.solve(rest)
        return first + self.basis.solve(rest - self.basis.table @ first)

    @property
    def phasors(self) -> Complexes:
        return self.tone_coefficients[:-1].view(np.complex128)

    def weighted_residual(self) -> Floats:
        """w such that w @ column is the residual's product with the whitened column."""
        return self.basis.whitening.transposed(self.residual) if self.basis.whitening else self.residual

    def remove_terms(self, columns: Floats) -> Floats:
        """What the terms leave of columns that the basis has already been removed from."""
        return columns - (self._solve(columns).T @ self._columns.T).T if self.terms else columns

    def leftover(self, columns: Floats) -> Floats:
        """What the whole fit leaves of the columns, whitened."""
        return self.remove_terms(self.basis.remove(self.basis.whitened(columns)))

    def evidence(self, gain: Floats | float, width: int) -> Floats:
        """The F test of `width` more columns that lower rss by `gain`, on the scale of chi-square."""
        return -(self.spare - width / 2 - 1) * np.log1p(-np.minimum(np.divide(gain, self.rss), 1 - 1e-15))

    def gain(self, left: Floats, sizes: Floats, least_share: float = 1e-6) -> float:
        """By how much some `leftover` columns lower rss; 0 unless each mix of them keeps that share of its size."""
        scales = np.sqrt(np.maximum(sizes, np.finfo(float).tiny))
        shares, mixes = np.linalg.eigh(left.T @ left / scales / scales[:, None])
        if shares[0] < least_share:
            return 0.0
        return float(np.sum((mixes.T @ (self.residual @ left / scales)) ** 2 / shares))

    def support(self, term: Term) -> float:
        """The evidence for a term that is already in the fit."""
        span = self.spans[term]
        mix = np.linalg.lstsq(self._root[span], self.coefficients[span], rcond=None)[0]
        return (self.spare + term.width / 2 - 1) * math.log1p(mix @ mix / self.rss)

    def _solve(self, columns: Floats) -> Floats:
        return self._root @ (self._root.T @ (self._columns.T @ columns))


@dataclass(frozen=True)
class Offer:
    terms: tuple[Term, ...] = ()
    score: float = 0.0
    """The evidence beyond its bar."""


def best_offer(trial: Trial, terms: Sequence[Term], bars: Sequence[float], fewest_spare: int) -> Offer:
    """Of alternative terms, the one that clears its bar by the most, if any does."""
    whole = trial.basis.whitened(columns_of(terms, trial.basis.times_s))
    left, sizes = trial.remove_terms(trial.basis.remove(whole)), squares(whole)
    offers = [
        Offer((term,), float(trial.evidence(trial.gain(left[:, span], sizes[span], _DISTINCT), term.width)) - needed)
        for term, span, needed in zip(terms, spans_of(terms), bars, strict=True)
        if trial.spare - term.width >= fewest_spare
    ]
    return max([Offer(), *offers], key=lambda offer: offer.score)


def squares(columns: Floats) -> Floats:
    sums: Floats = np.einsum("ij,ij->j", columns, columns)
    return sums


def _scaled_root(gram: Floats) -> Floats:
    scales = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    upper = np.linalg.cholesky(gram / scales / scales[:, None]).T
    if np.diag(upper).min(initial=1) ** 2 < _INDEPENDENT:
        raise np.linalg.LinAlgError("redundant columns")
    return triangular_inverse(upper) / scales[:, None]


def _root(table: Floats) -> Floats | None:
    """By the normal equations where they are accurate, and otherwise by QR."""
    gram = table.T @ table
    try:
        root = _scaled_root(gram)
        if np.max(squares(root.T) * np.diag(gram)) < 100 * WELL_CONDITIONED and np.diag(gram).min() > 1e-8 * gram.max():
            return root
    except np.linalg.LinAlgError:
        pass
    return inverse_root(triangular_factor(table))
