"""What each bin of the DFT of whole periods can hold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints

_ENOUGH_BINS = 8192
_FEWEST_A_SIDE = 2
_CROWD_REACH, _CROWDED_SHARE = 6, 0.6


def spectrum_of(values: Floats) -> Complexes:
    """The DFT along the last axis, scaled so that a tone's bin holds its phasor. Bin 0 holds twice the mean."""
    spectrum: Complexes = np.fft.rfft(values) * (2 / values.shape[-1])
    return spectrum


def signal_of(phasors: Complexes, bins: Ints, length: int) -> Floats:
    """The inverse of `spectrum_of`, for a spectrum that is zero outside `bins`."""
    spectrum = np.zeros(length // 2 + 1, np.complex128)
    spectrum[bins] = phasors
    return np.fft.irfft(spectrum, length) * (length / 2)


def power(values: Complexes | Floats) -> Floats:
    squares: Floats = values.real**2 + values.imag**2
    return squares


@dataclass(frozen=True, eq=False)
class Bins:
    """Lines hold the response. Empty harmonics hold distortion. Free bins hold only noise and the transient."""

    length: int
    """Of the DFT, in samples."""
    cycles: Ints
    """Of each tone in that many samples, rising. Above half the length, the tone is aliased."""

    @cached_property
    def mirrored(self) -> Bools:
        """The tones whose bin holds the conjugate of their phasor."""
        return 2 * (self.cycles % self.length) > self.length

    @cached_property
    def lines(self) -> Ints:
        """The bin of each tone."""
        return np.where(self.mirrored, -self.cycles, self.cycles) % self.length

    @property
    def aliased(self) -> bool:
        return bool(2 * self.cycles[-1] > self.length)

    @property
    def distinct(self) -> bool:
        """Whether each tone has a complex bin of its own."""
        return len(np.unique(self.lines)) == len(self.lines) and bool(np.all(2 * self.lines % self.length))

    @cached_property
    def periods(self) -> int:
        """How often the excitation repeats, which need not be after a whole number of samples."""
        return int(np.gcd.reduce(np.append(self.cycles, self.length if self.aliased else 0)))

    @cached_property
    def odd(self) -> bool:
        """Whether all tones are odd harmonics, which even-order distortion then misses."""
        return bool(np.all(self.lines // self.periods % 2))

    @cached_property
    def unexcited(self) -> Ints:
        return np.setdiff1d(np.arange(1, (self.length + 1) // 2), self.lines, assume_unique=True)

    @cached_property
    def empty(self) -> Ints:
        """With one period, harmonics must serve as free bins. Only the odd ones of an odd grid can be spared."""
        bins = self.unexcited
        empty: Ints = bins[bins % self.periods == 0] if self.periods > 1 else bins[(bins % 2 == 1) & self.odd]
        return empty

    @cached_property
    def free(self) -> Ints:
        return np.setdiff1d(self.unexcited, self.empty, assume_unique=True)

    @cached_property
    def near(self) -> Ints:
        """The free bins that are modelled: all of a short record, and those around the lines of a long one."""
        if len(self.free) <= _ENOUGH_BINS:
            return self.free
        reach = max(_FEWEST_A_SIDE, _ENOUGH_BINS // (2 * len(self.lines) + 1))
        around = np.searchsorted(self.free, np.append(self.lines, 0))[:, None] + np.arange(-reach, reach)
        near: Ints = self.free[np.unique(np.clip(around, 0, len(self.free) - 1))]
        return near

    @cached_property
    def empty_is_near(self) -> Bools:
        if len(self.near) == len(self.free):
            return np.ones(len(self.empty), np.bool_)
        return count_between(self.near, self.empty - 1, self.empty + 1) > 0

    @cached_property
    def crowded(self) -> Bools:
        """The lines with too few free bins around them to show the transient, as on one period of a full grid."""
        if self.periods > 1:
            return np.zeros(len(self.lines), np.bool_)
        first = np.maximum(self.lines - _CROWD_REACH, 1)
        last = np.minimum(self.lines + _CROWD_REACH, (self.length - 1) // 2)
        core = count_between(np.sort(self.lines), first, last) > _CROWDED_SHARE * (last - first + 1)
        return count_between(np.sort(self.lines[core]), first, last) > 0

    def interpolated(self, at_lines: Floats, bins: Ints) -> Floats:
        order = np.argsort(self.lines)
        values: Floats = np.interp(bins, self.lines[order], at_lines[order])
        return values


def count_between(rising: Ints, first: Ints, last: Ints) -> Ints:
    """How many of `rising` lie in each closed range."""
    return np.searchsorted(rising, last, "right") - np.searchsorted(rising, first)
