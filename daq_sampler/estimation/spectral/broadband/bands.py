"""Grouping the bins into bands, each of which gives one line. Frequencies are in hertz."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from daq_sampler.arrays import Floats, Ints

_MOST_CHANGE = 1 / 6  # of |G| across a band, which puts twelve lines on a resonance
_WORST_FOLLOWED = 0.05  # relative error of a line: no bend is followed with lines that are noisier
_ENOUGH = 0.01  # relative error of a line, for which a flat stretch is averaged
_MOST_EVEN_LINES = 1600  # over the band, however clean the record is
_WIDEST = 1 / 12  # of its frequency


@dataclass(frozen=True, eq=False)
class Resolution:
    """How wide a record would have its bands."""

    at_hz: Floats
    widths_hz: Floats
    bin_hz: float

    @classmethod
    def of(cls, at_hz: Floats, slopes: Floats, variances: Floats, bin_hz: float, band_hz: float, fewest: int) -> Self:
        """From the relative change of G per hertz and one bin's relative variance, with a row for each response."""
        for_bends = np.maximum(_MOST_CHANGE / (slopes + 1e-300), bin_hz * variances / _WORST_FOLLOWED**2).min(0)
        for_noise = np.maximum(band_hz / _MOST_EVEN_LINES, bin_hz * variances.min(0) / _ENOUGH**2)
        widths_hz = np.minimum.reduce([for_bends, for_noise, _WIDEST * at_hz])
        return cls(at_hz, np.maximum(widths_hz, fewest * bin_hz), bin_hz)


def edges_hz(resolutions: Sequence[Resolution]) -> Floats:
    """Of bands that suit these records together. They lie between the bins of the shortest."""
    bin_hz = max(each.bin_hz for each in resolutions)
    at_hz = bin_hz * np.arange(1, int(max(each.at_hz[-1] for each in resolutions) / bin_hz + 0.5) + 1)
    logarithms = [np.interp(at_hz, each.at_hz, np.log(each.widths_hz)) for each in resolutions]
    lines = np.cumsum(np.minimum(bin_hz / np.exp(np.mean(logarithms, axis=0)), 1))
    ends = np.flatnonzero(np.diff(np.floor(lines + 1e-6), prepend=0)) + 1
    return np.asarray(bin_hz * (np.r_[0, ends[:-1], len(at_hz)] + 0.5))


def bins_of(edges_hz: Floats, bin_hz: float, count: int) -> Ints:
    """The edges as positions in an array that starts at the first bin."""
    return np.asarray(np.clip(np.ceil(edges_hz / bin_hz) - 1, 0, count), np.int64)


def sums(values: np.ndarray, edges: Ints) -> np.ndarray:
    """Along the first axis, within each band. An empty one gives 0."""
    padded = np.concatenate([values[edges[0] : edges[-1]], np.zeros((1, *values.shape[1:]), values.dtype)])
    totals = np.add.reduceat(padded, edges[:-1] - edges[0])
    totals[np.diff(edges) == 0] = 0
    return np.asarray(totals)
