"""Tones whose size or phase changes slowly through the record, seen by their sidebands in the free bins."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.periodic.bins import Bins, power, signal_of, spectrum_of
from daq_sampler.estimation.periodic.levels import TINY, window_sums

_DEGREE = 3
_FALSE_ALARM_RATE = 2e-3
_WINDOWS = (9, 48)  # bins; the level is the higher of the two means, so that it follows peaks in the noise
_FEWEST_BINS = 8
_DOMINANT_SHARE = 0.25


@dataclass(frozen=True)
class Modulation:
    share: float
    """The root-mean-square size of the change, over that of the signal."""
    dominates: bool
    """Whether it makes much of what lies right beside the lines, so that modelling it would lessen their errors."""
    is_timing: bool
    """Whether one delay for all the tones explains more of it than one gain."""
    slip_samples: float
    """How far the tones get ahead from the start of the record to its end, going by a steady rate."""


def find_modulation(bins: Bins, phasors: Complexes, residual: Complexes) -> Modulation | None:
    """A score test of the `residual` in the near bins against the tones times polynomials in time.

    The change may be one gain and one delay for all the tones, or differ between groups of them, as it does when a
    resonance moves. Each bin is weighted by the residual's own level, so that strong noise finds nothing.
    """
    from scipy.special import chdtrc

    if len(bins.near) < _FEWEST_BINS or not np.any(phasors):
        return None
    positions = np.arange(len(bins.near))
    means = [window_sums(power(residual), positions, width).real / min(width, len(positions)) for width in _WINDOWS]
    level = np.max(means, axis=0)
    weights = 1 / np.sqrt(level + 1e-26 * power(phasors).sum() + TINY)
    rates = 2j * np.pi * np.where(bins.mirrored, -bins.cycles, bins.cycles) / bins.length
    by_gain, by_delay = _sidebands(bins, phasors) * weights, _sidebands(bins, phasors * rates) * weights
    whitened = residual * weights

    common, explained = _real_fit(np.vstack([by_gain, by_delay]), whitened)
    chances = [chdtrc(2 * _DEGREE, 2 * power(explained).sum())]
    fitted = [explained]
    nearest_line = np.searchsorted((np.sort(bins.lines)[1:] + np.sort(bins.lines)[:-1]) / 2, bins.near)
    for lines_in_group in 4 ** np.arange(1 + int(np.log2(len(bins.lines))) // 2):
        chance, explained = _fit_by_group(by_gain, whitened, nearest_line // lines_in_group)
        chances.append(chance)
        fitted.append(explained)
    if min(chances) * len(chances) > _FALSE_ALARM_RATE:
        return None
    sidebands = power(fitted[int(np.argmin(chances))])
    share = np.sqrt((sidebands / weights**2).sum() / power(phasors).sum())
    beside = np.clip(np.searchsorted(bins.near, bins.lines)[:, None] + (-1, 0), 0, len(bins.near) - 1)
    dominates = sidebands[beside].sum() > _DOMINANT_SHARE * power(whitened[beside]).sum()
    as_gain, as_delay = (power(_real_fit(columns, whitened)[1]).sum() for columns in (by_gain, by_delay))
    return Modulation(float(share), bool(dominates), bool(as_delay > as_gain), float(2 * common[_DEGREE]))


def _sidebands(bins: Bins, phasors: Complexes) -> Complexes:
    """Of the tones times each Legendre polynomial after the constant, shape (degrees, near bins)."""
    tones, time = signal_of(phasors, bins.lines, bins.length), np.linspace(-1, 1, bins.length)
    polynomials = (np.polynomial.Legendre.basis(degree)(time) for degree in range(1, _DEGREE + 1))
    return np.array([spectrum_of(tones * polynomial)[bins.near] for polynomial in polynomials])


def _real_fit(columns: Complexes, values: Complexes) -> tuple[Floats, Complexes]:
    """Real coefficients, and what they explain."""
    norms = np.linalg.norm(columns, axis=1) + TINY
    unit = columns / norms[:, None]
    coefficients = np.linalg.solve((unit.conj() @ unit.T).real + 1e-9 * np.eye(len(unit)), (unit.conj() @ values).real)
    return coefficients / norms, coefficients @ unit


def _fit_by_group(columns: Complexes, values: Complexes, groups: Ints) -> tuple[float, Complexes]:
    """With complex coefficients for each group: the chance that noise explains as much, and what is explained."""
    from scipy.special import chdtrc

    _, starts, members, sizes = np.unique(groups, return_index=True, return_inverse=True, return_counts=True)
    explained = np.zeros(len(values), np.complex128)
    basis: list[Complexes] = []
    for degree, column in enumerate(columns):
        for earlier in basis:
            column = column - earlier * np.add.reduceat(earlier.conj() * column, starts)[members]
        norms = np.sqrt(np.add.reduceat(power(column), starts)) + TINY
        basis.append(column * ((sizes > degree) / norms)[members])
        explained += basis[-1] * np.add.reduceat(basis[-1].conj() * values, starts)[members]
    gains, unknowns = np.add.reduceat(power(explained), starts), np.minimum(sizes, len(columns))
    in_one, in_all = chdtrc(2 * unknowns, 2 * gains).min() * len(gains), chdtrc(2 * unknowns.sum(), 2 * gains.sum())
    return 2 * float(min(in_one, in_all)), explained
