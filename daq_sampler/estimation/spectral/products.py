"""Where the harmonics and intermodulation products of a multisine fall, and how much of them a spectrum holds."""

from math import gcd

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import Bins, power, signal_of, spectrum_of
from daq_sampler.estimation.spectral.levels import TINY
from daq_sampler.thresholds import FALSE_ALARM_RATE

_ORDERS = (2, 3, 4, 5)
_FITTING_STEPS = 30
_GROUP_BINS, _FEWEST_BINS = 12, 5


def product_powers(bins: Bins, phasors: Complexes | Floats, empty: Ints) -> tuple[Floats, Floats]:
    """The power that each order puts on `empty` harmonics and on the lines, for random phases, up to a factor.

    Shapes (orders, bins). Products such as f1 + f2 - f2 keep their line's phase, so they are part of the best linear
    approximation and are not counted.
    """
    repeats = gcd(bins.periods, bins.length)
    length, lines = bins.length // repeats, bins.lines // repeats
    shares = power(phasors) / (power(phasors).sum() + TINY)
    correlation = signal_of(shares + 0j, lines, length)
    spectra = np.array([spectrum_of(correlation**order).real for order in _ORDERS])
    on_empty, on_lines = spectra[:, empty // repeats], spectra[:, lines]
    on_lines[1] -= 0.75 * shares * (2 * np.sum(shares**2) - shares**2)
    # For the fifth order, the empty harmonics nearby stand in for that subtraction.
    nearby = np.clip(np.searchsorted(empty, bins.lines)[:, None] + np.arange(-4, 4), 0, len(empty) - 1)
    on_lines[3] = np.minimum(on_lines[3], on_empty[3, nearby].max(1))
    return on_empty * (on_empty > 1e-13), on_lines * (on_lines > 1e-13)


def fitted_sizes(forms: Floats, powers: Floats, noise: Floats) -> Floats:
    """The sizes, none negative, for which `noise + sizes @ forms` is the likeliest level of the `powers`."""
    sizes: Floats = np.maximum(powers - noise, 0).sum() / (len(forms) * forms.sum(1) + TINY) * forms.any(1)
    for _ in range(_FITTING_STEPS):
        level = noise + sizes @ forms
        sizes = sizes * (forms @ (powers / level / level)) / (forms @ (1 / level) + TINY)
    return sizes


def holds_products(bins: Bins, residual: Complexes, signals: Complexes) -> bool:
    """Whether the free bins' `residual` follows the square and the cube of any of `signals`, given by their lines.

    This tells distortion from coloured noise in a single period. Each group of bins has its own complex factors,
    since the products may have passed through the plant.
    """
    from scipy.special import betainc, chdtrc

    p_values = []
    for phasors in signals:
        tones = signal_of(phasors / (np.linalg.norm(phasors) + TINY), bins.lines, bins.length)
        columns = np.array([spectrum_of(tones**order)[bins.free] for order in (2, 3)]).T
        sizes = power(columns).sum(1)
        rows = np.flatnonzero(sizes > max(1e-3 * sizes.max(initial=0), 1e-20))
        width = min(len(rows), _GROUP_BINS)
        if width < _FEWEST_BINS:
            continue
        groups = rows[: len(rows) // width * width].reshape(-1, width)
        values = residual[groups]
        explained = power(np.einsum("gkc,gk->gc", np.linalg.qr(columns[groups])[0].conj(), values)).sum(1)
        left = np.clip(1 - explained / (power(values).sum(1) + TINY), 1e-16, 1)
        by_group = betainc(width - 2, 2, left)
        p_values += [len(by_group) * by_group.min(), chdtrc(2 * len(by_group), -2 * np.log(by_group).sum())]
    return bool(p_values) and min(p_values) * len(p_values) < FALSE_ALARM_RATE
