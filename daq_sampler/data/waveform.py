"""The signal that drives the plant."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.arrays import Complexes, Floats

_CHUNK_ELEMENTS = 1 << 18


def rms(amplitudes: Floats) -> Floats:
    """Of the sum of tones that lie along the last axis."""
    return np.asarray(np.sqrt(np.sum(amplitudes**2, axis=-1) / 2))


@dataclass(frozen=True)
class Waveform:
    """A multisine between two ramps. Time 0 is the start of the sampling window.

    From `-settle_s` to `end_s` the value is offset + sum(amplitude * cos(2 pi f t + phase)). A raised-cosine
    ramp of `ramp_s` leads from the idle level to that, and another leads back. Tones are in rising order.
    """

    frequencies_hz: tuple[float, ...]
    amplitudes_v: tuple[float, ...]
    phases_rad: tuple[float, ...]
    offset_v: float
    idle_v: float
    ramp_s: float
    settle_s: float
    end_s: float

    @property
    def start_s(self) -> float:
        """When the output leaves the idle level. Never positive."""
        return -self.settle_s - self.ramp_s

    @property
    def stop_s(self) -> float:
        """When the output is back at the idle level."""
        return self.end_s + self.ramp_s

    @property
    def phasors_v(self) -> Complexes:
        """X of each tone, in x(t) = Re(X exp(+j 2 pi f t))."""
        phasors: Complexes = np.asarray(self.amplitudes_v) * np.exp(1j * np.asarray(self.phases_rad))
        return phasors

    def ended_at(self, time_s: float) -> Self:
        """What to play from `time_s` on to stop there: a ramp down from the level that has been reached."""
        if time_s >= -self.settle_s:
            return replace(self, end_s=min(self.end_s, time_s))
        reached = float(self.envelope(np.array([time_s]))[0])
        return replace(
            self,
            amplitudes_v=tuple(reached * amplitude for amplitude in self.amplitudes_v),
            offset_v=self.idle_v + reached * (self.offset_v - self.idle_v),
            settle_s=-time_s,
            end_s=time_s,
        )

    def at(self, times_s: Floats) -> Floats:
        """The value in volts at any times, ramps included."""
        values = np.empty(len(times_s))
        rows = max(1, _CHUNK_ELEMENTS // len(self.frequencies_hz))
        for first in range(0, len(times_s), rows):
            cycles = np.multiply.outer(times_s[first : first + rows], self.frequencies_hz)
            angles = 2 * np.pi * (cycles - np.rint(cycles)) + self.phases_rad
            values[first : first + rows] = np.cos(angles) @ np.asarray(self.amplitudes_v)
        return self._ramped(times_s, values)

    def on_grid(self, first_s: float, step_s: float, count: int) -> Floats:
        """The same as `at` for evenly spaced times, many times faster."""
        values = tones_on_grid(np.asarray(self.frequencies_hz), self.phasors_v, first_s, step_s, count)
        return self._ramped(first_s + step_s * np.arange(count), values)

    def envelope(self, times_s: Floats) -> Floats:
        """0 at the idle level, 1 at full amplitude."""
        if self.ramp_s == 0:
            return ((times_s >= self.start_s) & (times_s <= self.end_s)).astype(np.float64)
        envelope = np.ones(len(times_s))
        for progress in ((times_s - self.start_s) / self.ramp_s, (self.stop_s - times_s) / self.ramp_s):
            ramping = progress < 1
            envelope[ramping] *= np.sin(np.pi / 2 * np.maximum(progress[ramping], 0)) ** 2
        return envelope

    def _ramped(self, times_s: Floats, tones_v: Floats) -> Floats:
        return self.idle_v + self.envelope(times_s) * (tones_v + self.offset_v - self.idle_v)


def tones_on_grid(frequencies_hz: Floats, phasors: Complexes, first_s: float, step_s: float, count: int) -> Floats:
    """Re(sum(X exp(j 2 pi f t))) on an even grid, as one matrix product of coarse and fine steps."""
    width = max(1, int(count**0.5))
    coarse_s = first_s + step_s * width * np.arange(-(-count // width))
    coarse = phasors * np.exp(2j * np.pi * (np.multiply.outer(coarse_s, frequencies_hz) % 1))
    fine = np.exp(2j * np.pi * np.multiply.outer(frequencies_hz, step_s * np.arange(width)))
    values: Floats = np.hstack([coarse.real, -coarse.imag]) @ np.vstack([fine.real, fine.imag])
    return values.ravel()[:count]
