"""Filling in lost readings so that the DFT gives the least-squares lines of the others."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.spectral.bins import Bins, power, signal_of, spectrum_of
from daq_sampler.estimation.spectral.levels import window_sums

_MOST_STEPS = 100
_TOLERANCE = 1e-10
_PROBES = 8
_POOLED_LINES = 5


@dataclass(frozen=True, eq=False)
class Filled:
    values: Floats
    lost: int
    variance_growth: Floats
    """Of the offset and each line, against what the free bins of the filled record suggest."""
    determined: bool
    """Whether the other readings fix the lost ones."""


def fill_gaps(bins: Bins, values: Floats) -> Filled:
    """The lost readings are the NaNs. With too many, the values come back as zeros and the growth as NaN."""
    lost, modelled = np.flatnonzero(np.isnan(values)), np.append(0, bins.lines)
    freedom = bins.length - 2 * len(bins.lines) - 1
    if not len(lost):
        return Filled(values, 0, np.ones(len(modelled)), True)
    if len(lost) >= freedom:
        return Filled(np.zeros(bins.length), len(lost), np.full(len(modelled), np.nan), False)
    filled, determined = filled_in(bins, values)
    # What the gaps cost each line is measured by filling them in white noise.
    rng, added = np.random.default_rng(0), np.zeros(len(modelled))
    for _ in range(_PROBES):
        noise = rng.normal(size=bins.length)
        added += (
            power(spectrum_of(filled_in(bins, noise + 0 * values)[0] - noise)[modelled]) * bins.length / 4 / _PROBES
        )
    pooled = window_sums(added, np.arange(len(added)), _POOLED_LINES).real / min(_POOLED_LINES, len(added))
    return Filled(filled, len(lost), (1 + pooled) * freedom / (freedom - len(lost)), determined)


def filled_in(bins: Bins, values: Floats) -> tuple[Floats, bool]:
    """Each NaN is made equal to the fit at its instant, by conjugate gradients. Also whether those converged."""
    from scipy.sparse.linalg import LinearOperator, cg

    lost, modelled = np.flatnonzero(np.isnan(values)), np.append(0, bins.lines)
    if not len(lost):
        return values, True

    def fit_at_lost(signal: Floats) -> Floats:
        return signal_of(spectrum_of(signal)[modelled], modelled, len(signal))[lost]

    def unexplained(guess: Floats) -> Floats:
        signal = np.zeros(len(values))
        signal[lost] = guess
        return guess - fit_at_lost(signal)

    filled = values.copy()
    filled[lost] = 0.0
    operator = LinearOperator((len(lost), len(lost)), unexplained, dtype=np.float64)
    guess, unfinished = cg(operator, fit_at_lost(filled), rtol=_TOLERANCE, maxiter=_MOST_STEPS)
    filled[lost] = np.nan_to_num(guess)
    return filled, not unfinished
