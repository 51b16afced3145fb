"""Resonances that the lines on either side imply, but that no line lies on."""

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.estimation.findings.response import UnresolvedPeak
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.planar import trace

_NEIGHBOURS = 6  # lines around each gap, to which one pole and a smooth background are fitted
_LEAST_STEP = 0.5  # of |G|, across the gap; a pole's part changes sign there
_STANDARD_ERRORS = 6.0
_MOST_UNEXPLAINED = 0.2  # of what a smooth curve with as many unknowns leaves


def unresolved_peaks(estimate: Estimate) -> list[UnresolvedPeak]:
    tones = estimate.frequencies_hz > 0
    is_broadband = estimate.coherence is not None
    found = [
        (excess, f_hz, estimate.pair(row)[0].name)
        for row, (values, errors) in enumerate(zip(estimate.response, np.sqrt(trace(estimate.covariance)), strict=True))
        if (known := tones & np.isfinite(values)).any()
        for f_hz, excess in _implied_peaks(estimate.frequencies_hz[known], values[known], errors[known], is_broadband)
    ]
    if not found:
        return []
    excess, _, name = max(found)
    return [UnresolvedPeak(name, sorted({float(f"{f_hz:.3g}") for _, f_hz, _ in found}), excess, is_broadband)]


def _implied_peaks(
    frequencies_hz: Floats, values: Complexes, errors: Floats, is_broadband: bool
) -> list[tuple[float, float]]:
    """The frequency of each, and its height over the higher of its two lines."""
    count = min(_NEIGHBOURS, len(values))
    if count < _NEIGHBOURS - 1:
        return []
    sizes, steps = np.abs(values), np.abs(np.diff(values))
    least = np.maximum(
        _LEAST_STEP * np.maximum(sizes[1:], sizes[:-1]), _STANDARD_ERRORS * np.hypot(errors[1:], errors[:-1])
    )
    peaks = []
    # A broadband record has its lines as close as its length allows wherever its own model has a peak.
    is_possible = np.diff(frequencies_hz) < 1.5 * np.diff(frequencies_hz).min() if is_broadband else True
    for gap in np.flatnonzero((steps > least) & is_possible):
        first = int(np.clip(gap + 1 - count // 2, 0, len(values) - count))
        near, (low_hz, high_hz) = slice(first, first + count), frequencies_hz[gap : gap + 2]
        # The gap runs from 0 to 1.
        x = np.log(frequencies_hz[near] / low_hz) / np.log(high_hz / low_hz)
        if (fit := _one_pole(x, values[near])) is None:
            continue
        pole, height = fit
        excess = height / sizes[gap : gap + 2].max()
        if abs(pole.imag) < min(pole.real, 1 - pole.real) and excess > np.sqrt(2):
            peaks.append((float(low_hz * (high_hz / low_hz) ** pole.real), float(excess)))
    return peaks


def _one_pole(x: Floats, values: Complexes) -> tuple[complex, float] | None:
    """Of values = polynomial(x) / (x - pole): the pole, and the size at its real part. None if that fits poorly."""
    powers = np.vander(x, len(x) - 2, increasing=True)
    pole, coefficients = 0.5 + 1j, np.zeros(0, np.complex128)
    for _ in range(3):  # Sanathanan and Koerner's iteration
        table = np.column_stack([values, powers[:, :-1]]) / np.abs(x - pole)[:, None]
        solution = np.linalg.lstsq(table, values * x / np.abs(x - pole), rcond=None)[0]
        pole, coefficients = complex(solution[0]), solution[1:]
        if not pole.imag:
            return None
    misfit = np.linalg.norm(values - powers[:, :-1] @ coefficients / (x - pole))
    smooth_misfit = np.linalg.norm(values - powers @ np.linalg.lstsq(powers, values, rcond=None)[0])
    if misfit > _MOST_UNEXPLAINED * smooth_misfit:
        return None
    return pole, float(abs(np.polyval(coefficients[::-1], pole.real) / pole.imag))
