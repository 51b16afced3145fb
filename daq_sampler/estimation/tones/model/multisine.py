"""The tones as the sampler sees them: on its clock, which may wander, and perhaps as a DAC's raw staircase."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.setup import Hold
from daq_sampler.estimation.numerics.fourier import fourier_sums


@dataclass(frozen=True, eq=False)
class ToneModel:
    """Times count from a channel's first reading."""

    frequencies_hz: Floats
    wander_s: np.polynomial.Legendre | None = None
    """How far the generator's clock is ahead of a steady one."""
    held: Hold | None = None

    def __len__(self) -> int:
        return len(self.frequencies_hz)

    def phase_times_s(self, times_s: Floats) -> Floats:
        """The times at which steady tones have the values that are read at `times_s`."""
        if self.held:
            return times_s - self.held.period_s * position_in_hold(times_s, self.held)
        return times_s if self.wander_s is None else times_s + self.wander_s(times_s)


@dataclass(frozen=True, eq=False)
class Multisine:
    tones: ToneModel
    phasors: Complexes

    @property
    def rms(self) -> float:
        return float(np.linalg.norm(self.phasors)) / math.sqrt(2)

    def at(self, times_s: Floats) -> Floats:
        return self.filtered(times_s, np.ones((len(self.tones), 1)))[:, 0]

    def slope(self, times_s: Floats) -> Floats:
        """In the signal's unit per second."""
        return self.filtered(times_s, 2j * np.pi * self.tones.frequencies_hz[:, None])[:, 0]

    def derivatives(self, times_s: Floats, orders: Sequence[int]) -> Floats:
        """A column for each order, each with a mean square of about 1."""
        frequencies_hz = self.tones.frequencies_hz
        gains = (1j * frequencies_hz[:, None] / frequencies_hz.max()) ** np.array(orders)
        sizes = np.linalg.norm(self.phasors[:, None] * gains, axis=0) / math.sqrt(2)
        return self.filtered(times_s, gains / np.where(sizes > 0, sizes, 1))

    def filtered(self, times_s: Floats, gains: Complexes | Floats) -> Floats:
        """A column for each column of `gains`, which has a row for each tone."""
        weights = (self.phasors[:, None] * gains).conj()
        return fourier_sums(self.tones.frequencies_hz, weights, self.tones.phase_times_s(times_s)).real.copy()


def position_in_hold(times_s: Floats, hold: Hold) -> Floats:
    """From 0 at a step to 1 at the next. An instant that is on a step but for rounding counts as after it."""
    steps = (times_s - hold.edge_s) / hold.period_s
    return np.asarray(steps - np.floor(steps + 1e-6))
