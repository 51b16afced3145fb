"""Tones in a residual."""

import math
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.spectrum import OVERSAMPLING, interpolated, peaks, power
from daq_sampler.estimation.terms import Tone, columns_of
from daq_sampler.estimation.trial import Trial, squares

MOST_POINTS = 1 << 22
_FLOOR_CYCLES = (48, 16)
_WEAKEST_IN_A_BATCH = 0.02  # of the strongest; anything less may be what an inexact frequency leaves of that


@dataclass(frozen=True)
class Candidate:
    tone: Tone
    bar: float
    """The evidence that it needs."""
    floor: float = 1.0
    """The noise around it, over what the trial assumes."""


class Periodogram:
    """Of a trial's residual from 0 to `top_hz`, scaled so that the noise that the trial assumes gives 1."""

    def __init__(self, trial: Trial, top_hz: float) -> None:
        basis = trial.basis
        self.step_hz = 1 / (OVERSAMPLING * basis.duration_s)
        count = min(MOST_POINTS, int(top_hz / self.step_hz) + 2)
        self.top_hz = (count - 2) * self.step_hz
        self._power = power(basis.times_s, trial.weighted_residual() / math.sqrt(trial.rss), 0, self.step_hz, count)
        self.values = self._power
        self._unsure = 5 if trial.spare < 1000 else 1
        if basis.colour:
            knots = np.append(0, np.geomspace(1, count, 24))
            probes = basis.whitened(columns_of([Tone(k * self.step_hz) for k in knots], basis.times_s))
            expected = squares(probes).reshape(-1, 2).mean(1) * 2 / len(probes)
            self.values = self._power / np.exp(np.interp(np.log1p(np.arange(count)), np.log1p(knots), np.log(expected)))

    def highest_hz(self, most: int, least: float) -> Floats:
        """The peaks above `least`, and always a few: in a small problem the heights are only a rough guide."""
        found = peaks(self.values, most)
        found = found[(self.values[found] > least) | (np.arange(len(found)) < self._unsure)]
        return interpolated(self._power, found) * self.step_hz

    def at(self, frequencies_hz: Floats) -> Floats:
        """0 beyond the top."""
        points = np.rint(np.minimum(frequencies_hz, self.top_hz) / self.step_hz).astype(np.intp)
        return np.where(frequencies_hz <= self.top_hz, self.values[points], 0)

    def floors(self, frequencies_hz: Floats) -> Floats:
        """The level of the noise around each frequency: close by or on either side, and never below 1."""
        points = np.rint(frequencies_hz / self.step_hz).astype(np.intp)
        wide, narrow = (min(OVERSAMPLING * cycles, len(self.values)) for cycles in _FLOOR_CYCLES)
        levels = np.ones(len(points))
        for starts, width in ((points - wide, wide), (points, wide), (points - narrow // 2, narrow)):
            around = np.clip(starts, 0, len(self.values) - width)[:, None] + np.arange(width)
            levels = np.maximum(levels, np.median(self.values[around], axis=1) / math.log(2))
        return levels


def choose_tones(
    trial: Trial, candidates: list[Candidate], most: int, rival: float = 0.0, weakest: float = _WEAKEST_IN_A_BATCH
) -> list[Tone]:
    """Take the best candidate again and again, each judged with those before it fitted, so no alias is taken too.

    It ends when none clears its bar by more than `rival`.
    """
    if not candidates or most < 1:
        return []
    whole = trial.basis.whitened(columns_of([candidate.tone for candidate in candidates], trial.basis.times_s))
    apart = trial.basis.remove(whole)
    left = trial.remove_terms(apart)
    # A tone that is much like a line, or an alias of one, would take part of the line with it.
    size = squares(whole).reshape(-1, 2).mean(1) * trial.spare / len(whole)
    pinned = np.array([candidate.tone.pinned for candidate in candidates])
    pairs = apart.T.reshape(len(candidates), 2, -1)
    allowed = _least_eigenvalue(pairs @ pairs.transpose(0, 2, 1)) > np.where(pinned, 0.2, 0.4) * size
    bars, floors = np.array([(candidate.bar, candidate.floor) for candidate in candidates]).T
    gram, products, rss, each = left.T @ left, trial.residual @ left, trial.rss, np.arange(len(candidates))
    chosen: list[Tone] = []
    least_gain = 0.0
    while len(chosen) < most:
        blocks = gram.reshape(len(each), 2, len(each), 2)[each, :, each]
        allowed &= _least_eigenvalue(blocks) > np.where(pinned, 1e-4, 0.05) * size
        blocks[~allowed] = np.eye(2)
        inverses, pair_products = np.linalg.inv(blocks), products.reshape(-1, 2)
        gains = np.einsum("ki,kij,kj->k", pair_products, inverses, pair_products) * allowed
        evidence = -(trial.spare - 2 * len(chosen) - 2) * np.log1p(-np.minimum(gains / rss, 1 - 1e-15))
        scores = evidence / floors - bars
        best = int(scores.argmax())
        if scores[best] <= rival or gains[best] <= least_gain:
            break
        chosen.append(candidates[best].tone)
        least_gain, rss = least_gain or weakest * gains[best], max(rss - gains[best], 1e-12 * trial.rss)
        shared = gram[:, 2 * best : 2 * best + 2].copy()
        products = products - shared @ inverses[best] @ pair_products[best]
        gram -= shared @ inverses[best] @ shared.T
    return chosen


def _least_eigenvalue(blocks: Floats) -> Floats:
    values: Floats = np.linalg.eigvalsh(blocks)[:, 0]
    return values
