"""Tones in a residual, and lines that change."""

import math
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.numerics.fourier import (
    OVERSAMPLING,
    fourier_sums,
    highest_peaks,
    interpolated_peaks,
    periodogram,
)
from daq_sampler.estimation.numerics.least_squares import column_squares
from daq_sampler.estimation.numerics.statistics import evidence
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import Drift, LineChange, Tone, columns_of
from daq_sampler.estimation.tones.nuisance.search_space import (
    MOST_LINE_CHANGE_DEGREE,
    MOST_PERIODOGRAM_POINTS,
    SearchSpace,
)

_MOST_CANDIDATES = 60
_FLOOR_CYCLES = (48, 16)  # to one side, and around
_WEAKEST_IN_A_BATCH = 0.02  # of the strongest; anything less may be what an inexact frequency leaves of that
_START_CLEARANCE_CYCLES = 0.8
_SLOW_CYCLES = 16


@dataclass(frozen=True)
class Candidate:
    term: Tone | LineChange
    threshold: float
    noise_floor: float = 1.0
    """The noise around it, over what the fit assumes."""


class Periodogram:
    """Of a fit's residual from 0 to `top_hz`, scaled so that the noise that the fit assumes gives 1."""

    def __init__(self, fit: Regression, top_hz: float) -> None:
        basis = fit.basis
        self.step_hz = 1 / (OVERSAMPLING * basis.duration_s)
        count = min(MOST_PERIODOGRAM_POINTS, int(top_hz / self.step_hz) + 2)
        self.top_hz = (count - 2) * self.step_hz
        self._power = periodogram(basis.times_s, fit.weighted_residual() / math.sqrt(fit.rss), 0, self.step_hz, count)
        self.values = self._power
        # In a small problem the heights are only a rough guide, so a few peaks are tried whatever their height.
        self._always_tried = 5 if fit.degrees_of_freedom < 1000 else 1
        if basis.colour:
            knots = np.append(0, np.geomspace(1, count, 24))
            probes = basis.whitened(columns_of([Tone(k * self.step_hz) for k in knots], basis.times_s))
            expected = column_squares(probes).reshape(-1, 2).mean(1) * 2 / len(probes)
            self.values = self._power / np.exp(np.interp(np.log1p(np.arange(count)), np.log1p(knots), np.log(expected)))

    def peaks_hz(self, most: int, lowest: float) -> Floats:
        found = highest_peaks(self.values, most)
        found = found[(self.values[found] > lowest) | (np.arange(len(found)) < self._always_tried)]
        return interpolated_peaks(self._power, found) * self.step_hz

    def at(self, frequencies_hz: Floats) -> Floats:
        """0 beyond the top."""
        points = np.rint(np.minimum(frequencies_hz, self.top_hz) / self.step_hz).astype(np.intp)
        return np.where(frequencies_hz <= self.top_hz, self.values[points], 0)

    def noise_floors(self, frequencies_hz: Floats) -> Floats:
        """The level of the noise around each frequency: close by or on either side, and never below 1."""
        points = np.rint(frequencies_hz / self.step_hz).astype(np.intp)
        wide, narrow = (min(OVERSAMPLING * cycles, len(self.values)) for cycles in _FLOOR_CYCLES)
        levels = np.ones(len(points))
        for starts, width in ((points - wide, wide), (points, wide), (points - narrow // 2, narrow)):
            around = np.clip(starts, 0, len(self.values) - width)[:, None] + np.arange(width)
            levels = np.maximum(levels, np.median(self.values[around], axis=1) / math.log(2))
        return levels


def tone_candidates(fit: Regression, space: SearchSpace, least_evidence: float) -> list[Candidate]:
    """The residual's peaks, and the highest products of the tones. A peak is about half as high as its evidence."""
    spectrum, lowest = Periodogram(fit, space.top_hz), 0.3 * least_evidence
    free_threshold, product_threshold = space.threshold(Tone(1.0)), space.threshold(Tone(1.0, pinned=True))
    free_hz = spectrum.peaks_hz(_MOST_CANDIDATES, max(0.3 * free_threshold, lowest))
    free_hz = free_hz[(space.clearance_cycles(free_hz) > _START_CLEARANCE_CYCLES) & (spectrum.at(free_hz) > lowest / 2)]
    products_hz = space.products.frequencies_hz
    if len(products_hz) > 100:  # among so many, one close to a line is a coincidence
        products_hz = products_hz[space.clearance_cycles(products_hz) > _START_CLEARANCE_CYCLES]
    heights = spectrum.at(products_hz)
    highest = np.argsort(-heights)[: _MOST_CANDIDATES // 3]
    products_hz = products_hz[highest[heights[highest] > max(0.2 * product_threshold, lowest)]]
    candidates = []
    for pinned, needed, frequencies_hz in ((False, free_threshold, free_hz), (True, product_threshold, products_hz)):
        for f_hz, floor in zip(frequencies_hz, spectrum.noise_floors(frequencies_hz), strict=True):
            # So near to 0 there is no room to see that a peak stands out from noise that falls with frequency.
            in_slow_noise = fit.basis.colour and f_hz * space.duration_s < _SLOW_CYCLES
            handicap = float(fit.evidence(fit.rss / 2, 2)) if in_slow_noise else 0.0
            candidates.append(Candidate(Tone(f_hz, pinned), needed + handicap, floor))
    return candidates


def line_change_candidates(fit: Regression, space: SearchSpace, least_evidence: float) -> list[Candidate]:
    """The polynomial changes of single lines that the residual follows most closely."""
    basis, tones = fit.basis, fit.basis.tones
    changes = [Drift((degree + 1,), space.span_s) for degree in range(MOST_LINE_CHANGE_DEGREE)]
    weights = columns_of(changes, basis.times_s) * (fit.weighted_residual() / math.sqrt(fit.rss))[:, None]
    heights = np.abs(fourier_sums(tones.phase_times_s(basis.times_s), weights, tones.frequencies_hz)) ** 2
    if basis.colour:
        heights /= column_squares(basis.table)[1:].reshape(-1, 2).sum(1)[:, None] / len(basis.table)
    needed = space.threshold(LineChange(tones, 0, changes[0]))
    highest = np.argsort(-heights, axis=None)[: _MOST_CANDIDATES // 2]
    lines, degrees = np.unravel_index(highest[heights.flat[highest] > 0.2 * max(needed, least_evidence)], heights.shape)
    floors: Floats = np.ones(len(lines))
    if basis.colour and len(lines):  # the colour that was fitted is only a rough one
        floors = Periodogram(fit, space.top_hz).noise_floors(tones.frequencies_hz[lines])
    return [
        Candidate(LineChange(tones, int(k), changes[d]), needed, floor)
        for k, d, floor in zip(lines, degrees, floors, strict=True)
    ]


def forward_selection(
    fit: Regression,
    candidates: list[Candidate],
    most: int,
    least_margin: float = 0.0,
    weakest: float = _WEAKEST_IN_A_BATCH,
) -> list[Tone | LineChange]:
    """Take the best candidate again and again, each judged with those before it fitted, so no alias is taken too."""
    if not candidates or most < 1:
        return []
    whole = fit.basis.whitened(columns_of([candidate.term for candidate in candidates], fit.basis.times_s))
    beside_lines = fit.basis.project_out(whole)
    projected = fit.project_out_terms(beside_lines)
    squares = column_squares(whole).reshape(-1, 2).mean(1) * fit.degrees_of_freedom / len(whole)
    least_beside_lines, least_beside_terms = np.array([_least_shares(each.term) for each in candidates]).T * squares
    pairs = beside_lines.T.reshape(len(candidates), 2, -1)
    allowed = _least_eigenvalues(pairs @ pairs.transpose(0, 2, 1)) > least_beside_lines
    thresholds, floors = np.array([(candidate.threshold, candidate.noise_floor) for candidate in candidates]).T
    gram, products, rss, each = projected.T @ projected, fit.residual @ projected, fit.rss, np.arange(len(candidates))
    chosen: list[Tone | LineChange] = []
    least_explained = 0.0
    while len(chosen) < most:
        blocks = gram.reshape(len(each), 2, len(each), 2)[each, :, each]
        allowed &= _least_eigenvalues(blocks) > least_beside_terms
        blocks[~allowed] = np.eye(2)
        inverses, pair_products = np.linalg.inv(blocks), products.reshape(-1, 2)
        explained = np.einsum("ki,kij,kj->k", pair_products, inverses, pair_products) * allowed
        margins = evidence(explained / rss, 2, fit.degrees_of_freedom - 2 * len(chosen)) / floors - thresholds
        best = int(margins.argmax())
        if margins[best] <= least_margin or explained[best] <= least_explained:
            break
        chosen.append(candidates[best].term)
        least_explained = least_explained or weakest * explained[best]
        rss = max(rss - explained[best], 1e-12 * fit.rss)
        shared = gram[:, 2 * best : 2 * best + 2].copy()
        products = products - shared @ inverses[best] @ pair_products[best]
        gram -= shared @ inverses[best] @ shared.T
    return chosen


def _least_shares(term: Tone | LineChange) -> tuple[float, float]:
    """Of its power, that the lines and that all the terms must leave. A tone much like a line would take part of it."""
    if isinstance(term, LineChange):
        return 0.01, 0.01
    return (0.2, 1e-4) if term.pinned else (0.4, 0.05)


def _least_eigenvalues(blocks: Floats) -> Floats:
    values: Floats = np.linalg.eigvalsh(blocks)[:, 0]
    return values
