"""Lines that cover the band with no wide gap, and keep clear of hum."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.planning.knowledge import Knowledge

_WIDEST_STEP_OCTAVES = 0.19
_FEWEST_STEPS = 15
_CHOICES_PER_STEP = 4
_MAINS_HARMONICS = 12
_HUM_CLEARANCE_HZ, _MAINS_WANDER = 1.5, 0.004
_NEAR_HUM_COST = 1e3  # in new lines


@dataclass(frozen=True, eq=False)
class Band:
    low_hz: float
    high_hz: float

    @cached_property
    def steps(self) -> int:
        """Of the first grid: about as few as may be, but so that no line's 2nd or 3rd harmonic is another line."""
        octaves = math.log2(self.high_hz / self.low_hz)
        fewest = max(_FEWEST_STEPS, math.ceil(octaves / _WIDEST_STEP_OCTAVES))

        def clearance(steps: int) -> float:
            return min(0.2, *(abs(math.remainder(math.log2(order) * steps / octaves, 1)) for order in (2, 3)))

        return max(range(fewest, fewest + 5), key=clearance)

    @property
    def step(self) -> float:
        """The logarithm of the ratio of its neighbouring lines."""
        return math.log(self.high_hz / self.low_hz) / self.steps

    def is_spanned_by(self, lines_hz: Sequence[float]) -> bool:
        """Whether these rising lines begin and end where it does."""
        return max(abs(math.log(lines_hz[0] / self.low_hz)), abs(math.log(lines_hz[-1] / self.high_hz))) < self.step

    def hum_clearance_hz(self, frequencies_hz: Floats) -> Floats:
        wanted_hz = np.maximum(_HUM_CLEARANCE_HZ, _MAINS_WANDER * frequencies_hz)
        return np.asarray(np.minimum(wanted_hz, 0.4 * self.step * frequencies_hz))

    def near_hum(self, frequencies_hz: Floats, knowledge: Knowledge) -> Bools:
        """Whether or not any has been seen: hum too weak to be found would still bias a line."""
        mains_hz = np.outer(knowledge.allowance.mains_hz, np.arange(1, _MAINS_HARMONICS + 1))
        apart_hz = distances_hz(frequencies_hz, np.append(mains_hz, knowledge.stray_tones_hz))
        return apart_hz < self.hum_clearance_hz(frequencies_hz)


def distances_hz(frequencies_hz: Floats, others_hz: Floats) -> Floats:
    """From each frequency to the nearest of the others."""
    return np.asarray(np.abs(np.subtract.outer(frequencies_hz, others_hz)).min(axis=1, initial=np.inf))


def covering_lines(band: Band, knowledge: Knowledge, chosen_hz: Floats) -> Floats:
    """The cheapest chain from one end of the band to the other. Lines that are done or `chosen_hz` come free.

    So it steps round a notch or a stray tone, and leaves behind a line that turns out to lie in one.
    """
    ends_hz = np.array([band.low_hz, band.high_hz])
    inset = band.near_hum(ends_hz, knowledge) * 1.1 * band.hum_clearance_hz(ends_hz)
    first_hz, last_hz = ends_hz + inset * [1, -1]
    new_hz = np.append(np.geomspace(band.low_hz, band.high_hz, _CHOICES_PER_STEP * band.steps + 1), [first_hz, last_hz])
    lines_hz = np.unique(np.concatenate([new_hz, knowledge.measured_hz, chosen_hz]))
    lines_hz = lines_hz[(lines_hz > band.low_hz * (1 - 1e-3)) & (lines_hz < band.high_hz * (1 + 1e-3))]
    energies, is_new = knowledge.energy_needed(lines_hz), np.isinf(knowledge.uncertainty(lines_hz))
    costs = 0.5 + 0.5 * is_new + _NEAR_HUM_COST * band.near_hum(lines_hz, knowledge)
    if knowledge.model:
        costs += energies / max(float(np.mean(energies)), 1e-300)
    costs[(energies == 0) | np.isin(lines_hz, chosen_hz)] = 1e-6
    places, reach = np.log(lines_hz), 1.03 * band.step
    totals, before = costs.copy(), np.full(len(lines_hz), -1)
    for k in np.flatnonzero(lines_hz > first_hz * (1 + band.step / 20)):
        start = np.searchsorted(places, places[k] - reach)
        before[k] = start + totals[start:k].argmin()
        totals[k] += totals[before[k]]
    chain = [int(np.where(lines_hz >= last_hz * (1 - band.step / 20), totals, np.inf).argmin())]
    while before[chain[-1]] >= 0:
        chain.append(before[chain[-1]])
    return np.asarray(lines_hz[chain[::-1]])
