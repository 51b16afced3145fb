"""A generator's filtered output as steps, which is what the bench takes, so small that they hardly show."""

import math
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.waveform import Waveform
from daq_simulator.visa.stretches import stretches_of

_RELATIVE_STEP = 0.003  # rms step over rms signal
_MOST_STEPS = 1_000_000
_ROUGH_STEPS = 4_000
_NEAR_S = 0.1


class Smoothed:
    """Points at an even rate, joined by cubics. Before and after them the output rests at the first."""

    def __init__(self, points: Floats, rate_hz: float, *, filtered: bool) -> None:
        self.duration_s = len(points) / rate_hz
        self._rate_hz, self._filtered = rate_hz, filtered
        self._padded = np.concatenate([points[[0]], points, points[[0, 0, 0]]])
        roughness = float(np.diff(points).std() / (points.std() or 1.0))
        wanted_per_point = max(1.0, roughness / _RELATIVE_STEP)
        per_point = min(wanted_per_point, _MOST_STEPS / len(points))
        self._step_s = 1 / (rate_hz * per_point) if filtered else 1 / rate_hz
        self._is_coarse = filtered and per_point < wanted_per_point

    @cached_property
    def stretches(self) -> list[Waveform] | None:
        """What to play in place of the steps, if those would be too coarse."""
        return stretches_of(self._padded[1:-3], self._rate_hz) if self._is_coarse else None

    def steps(self, start_s: float, from_s: float, *, rough: bool = False) -> tuple[Floats, Floats]:
        """The times and values from `from_s` on, if the first point is played at `start_s`.

        A burst is taken up part way at each step of a fade. To keep that quick, it is then traced roughly.
        """
        first_s = from_s - start_s
        if first_s >= self.duration_s:
            return np.array([from_s]), self._padded[:1]
        if first_s > 0 or rough:
            near_s = min(self.duration_s, first_s + _NEAR_S)
            spans = ((first_s, near_s), (near_s, self.duration_s))
            edges_s = np.unique(np.concatenate([self._edges_s(*span, _ROUGH_STEPS) for span in spans]))
        else:
            count = math.ceil(self.duration_s / self._step_s)
            # Even steps would show as tones, and a sampler could lock to them. Uneven ones make white noise.
            shifts = np.random.default_rng(0).random(count) * (np.arange(count) > 0) * self._filtered
            edges_s = (np.arange(count) + shifts) * self._step_s
            edges_s = np.unique(np.concatenate([[first_s], edges_s[edges_s < self.duration_s], [self.duration_s]]))
        values = self._at((edges_s[:-1] + edges_s[1:]) / 2 * self._rate_hz)
        times_s = np.maximum(start_s + edges_s, from_s)
        return times_s, np.append(values, self._padded[0])

    def _edges_s(self, first_s: float, last_s: float, most: int) -> Floats:
        return np.linspace(first_s, last_s, 2 + min(most, int((last_s - first_s) / self._step_s)))

    def _at(self, positions: Floats) -> Floats:
        whole, x = np.divmod(np.clip(positions, 0, len(self._padded) - 4), 1)
        before, here, following, after = (self._padded[whole.astype(np.int64) + k] for k in range(4))
        if not self._filtered:
            return here
        values: Floats = (x + 1) * (x - 2) / 2 * ((x - 1) * here - x * following)
        values += x * (x - 1) / 6 * ((x + 1) * after - (x - 2) * before)
        return values
