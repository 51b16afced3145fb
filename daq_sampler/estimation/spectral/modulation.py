"""Tones whose size or phase changes slowly through the record, seen by their sidebands in the free bins."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import Bins, power, signal_of, spectrum_of
from daq_sampler.estimation.spectral.levels import TINY, window_sums
from daq_sampler.thresholds import FALSE_FINDING_RATE

_DEGREE = 3
_WINDOWS = (9, 48)  # bins; the level is the higher of the two means, so that it follows peaks in the noise
_FEWEST_BINS = 8
_DOMINANT_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Modulation:
    sidebands: Complexes
    """What it explains of the near bins."""
    share: float
    """The root-mean-square size of the change, over that of the signal."""
    dominates: bool
    """Whether it makes much of what lies right beside the lines, so that modelling it would lessen their errors."""
    common: "CommonChange"


@dataclass(frozen=True)
class CommonChange:
    """One gain and one delay for all the tones, as polynomials in time."""

    explained: float
    """The share of the residual's power."""
    explained_by_rate: float
    """The share that a steady rate alone explains."""
    is_timing: bool
    """Whether the delay alone explains more than the gain alone."""
    slip_samples: float
    """How far the tones get ahead from the start of the record to its end, going by a steady rate."""


def find_modulation(bins: Bins, phasors: Complexes, residual: Complexes) -> Modulation | None:
    """A score test of the `residual` in the near bins against the tones times polynomials in time.

    The change may be common to all the tones, or differ between groups of them, as it does when a resonance moves.
    Each bin is weighted by the residual's own level, so that strong noise finds nothing.
    """
    from scipy.special import chdtrc

    if len(bins.near) < _FEWEST_BINS or not np.any(phasors):
        return None
    positions = np.arange(len(bins.near))
    means = [window_sums(power(residual), positions, width).real / min(width, len(positions)) for width in _WINDOWS]
    weights = 1 / np.sqrt(np.max(means, axis=0) + 1e-26 * power(phasors).sum() + TINY)
    columns, whitened = _gain_and_delay(bins, phasors), residual * weights
    weighted = columns * weights
    explained = _real_fit(weighted, whitened)[1]
    fits = [(chdtrc(len(columns), 2 * power(explained).sum()), explained)]
    nearest_line = np.searchsorted((np.sort(bins.lines)[1:] + np.sort(bins.lines)[:-1]) / 2, bins.near)
    for lines_in_group in 4 ** np.arange(1 + int(np.log2(len(bins.lines))) // 2):
        fits.append(_fit_by_group(weighted[:_DEGREE], whitened, nearest_line // lines_in_group))
    p_value, explained = min(fits, key=lambda fit: fit[0])
    if p_value * len(fits) > FALSE_FINDING_RATE:
        return None
    share = np.sqrt(power(explained / weights).sum() / power(phasors).sum())
    beside = np.clip(np.searchsorted(bins.near, bins.lines)[:, None] + (-1, 0), 0, len(bins.near) - 1)
    dominates = power(explained[beside]).sum() > _DOMINANT_SHARE * power(whitened[beside]).sum()
    return Modulation(explained / weights, float(share), bool(dominates), _common_change(columns, residual))


def common_change(bins: Bins, phasors: Complexes, residual: Complexes) -> CommonChange:
    """The least-squares fit to the `residual` in the near bins, significant or not."""
    return _common_change(_gain_and_delay(bins, phasors), residual)


def _common_change(columns: Complexes, residual: Complexes) -> CommonChange:
    both, as_gain, as_delay = (
        power(_real_fit(part, residual)[1]).sum() for part in (columns, columns[:_DEGREE], columns[_DEGREE:])
    )
    rate, by_rate = _real_fit(columns[_DEGREE : _DEGREE + 1], residual)
    total = power(residual).sum() + TINY
    return CommonChange(both / total, power(by_rate).sum() / total, bool(as_delay > as_gain), float(2 * rate[0]))


def _gain_and_delay(bins: Bins, phasors: Complexes) -> Complexes:
    rates = 2j * np.pi * np.where(bins.mirrored, -bins.cycles, bins.cycles) / bins.length
    return np.vstack([_sidebands(bins, phasors), _sidebands(bins, phasors * rates)])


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
    """With complex coefficients for each group: the p-value, and what is explained."""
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
