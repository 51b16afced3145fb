"""One channel's local model on the sources, and the lines that it gives in any bands."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.numerics.rotations import slices
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.broadband.bands import bins_of, sums
from daq_sampler.estimation.spectral.broadband.signals import Transformed
from daq_sampler.estimation.spectral.levels import TINY, Level, local_level, window_sums
from daq_sampler.estimation.spectral.local_model import LocalModel, Prediction, fit_local_model
from daq_sampler.thresholds import FOUR_SIGMA

_BINS_AT_ONCE = 1 << 16
_MANY_BINS = 1 << 14  # with more, resonances are wide, and speed matters
_SMOOTHING_BINS = 16
_OFF_CENTRE = 0.08  # of a band's width, for the mean frequency of its input
_FLAT_SHARES = (3e-2, 1e-3, 1e-5)  # noise after the plant, over the peak of that before it


@dataclass(frozen=True, eq=False)
class Lines:
    """A channel's response to each source. Arrays have the shape (bands, sources)."""

    gains: Complexes
    of_band: Floats
    """The variance from the band's own bins, for noise of variance 1."""
    of_model: Floats
    """What the model adds to it, likewise. It is large where the transient looks like the response."""


@dataclass(frozen=True, eq=False)
class ChannelModel:
    data: Transformed
    bin_hz: float
    model: LocalModel
    residuals: Complexes
    shares: Floats
    """What part of the noise each residual keeps."""
    transient: Complexes

    @classmethod
    def of(cls, data: Transformed, step_s: float) -> Self:
        bins, regressors = np.arange(1, len(data.values) + 1), _regressors(data)
        model = fit_local_model(bins, data.values, regressors, np.ones(len(bins)), lazy=len(bins) > _MANY_BINS)
        (residuals, transient), shares = np.zeros((2, len(bins)), np.complex128), np.zeros(len(bins))
        for rows in slices(len(bins), _BINS_AT_ONCE):
            whole = model.predict(bins[rows], regressors[rows])
            residuals[rows] = data.values[rows] - whole.values
            shares[rows] = np.clip(1 - power(_unit_root(whole)).sum(1), 0.02, 1)
            if data.has_transient:
                alone = regressors[rows] * np.append(np.zeros(data.sources.shape[1]), 1)
                transient[rows] = model.predict(bins[rows], alone).values
        return cls(data, 1 / (data.length * step_s), model, residuals, shares, transient)

    @cached_property
    def explained(self) -> Floats:
        """The power that the sources account for in each bin."""
        return power(self.data.values - self.transient - self.residuals)

    def at(self, frequencies_hz: Floats, source: int) -> Prediction:
        """The model's response to a source, without the delay."""
        regressors = np.zeros(
            (len(frequencies_hz), self.data.sources.shape[1] + self.data.has_transient), np.complex128
        )
        regressors[:, source] = 1
        return self.model.predict(frequencies_hz / self.bin_hz, regressors)

    def edges(self, edges_hz: Floats) -> Ints:
        return bins_of(edges_hz, self.bin_hz, len(self.residuals))

    def positions(self, frequencies_hz: Floats) -> Ints:
        return np.asarray(np.clip(np.rint(frequencies_hz / self.bin_hz) - 1, 0, len(self.residuals) - 1), np.int64)

    def mean_near(self, values: Floats, frequencies_hz: Floats) -> Floats:
        """Of values at each bin."""
        width = min(_SMOOTHING_BINS, len(values))
        return np.asarray(window_sums(values, self.positions(frequencies_hz), width).real / width)

    def noise(self, frequencies_hz: Floats, residuals: Complexes | None = None) -> Level:
        """The level of these `residuals`, or of its own. It may follow the gain, as noise before the plant does."""
        residuals = self.residuals if residuals is None else residuals
        group = -(-len(residuals) // _MANY_BINS)
        edges = np.append(np.arange(0, len(residuals), group), len(residuals))
        gains = power(self.at((edges[:-1] + edges[1:] + 1) / 2 * self.bin_hz, 0).values)
        centres = self.positions(frequencies_hz) // group
        powers, shares = sums(power(residuals), edges) + TINY, sums(self.shares, edges) + 1e-9
        shapes = [gains + share * gains.max() + TINY for share in _FLAT_SHARES]
        return local_level(powers, shares, centres, [(each, each[centres]) for each in (np.ones(len(gains)), *shapes)])

    def lines(self, edges_hz: Floats) -> Lines:
        """NaN where a band has too few bins."""
        edges, centres_hz = self.edges(edges_hz), (edges_hz[1:] + edges_hz[:-1]) / 2
        cuts = np.unique(np.r_[0, np.searchsorted(edges[:-1], np.arange(0, edges[-1], _BINS_AT_ONCE)), len(edges) - 1])
        parts = [self._lines(edges[first : end + 1], centres_hz[first:end]) for first, end in pairwise(cuts)]
        gains, of_band, of_model = (np.concatenate(part) for part in zip(*parts, strict=True))
        turns = np.exp(-2j * np.pi * centres_hz / self.bin_hz * self.data.delay / self.data.length)
        return Lines(gains * turns[:, None], of_band, of_model)

    def _lines(self, edges: Ints, centres_hz: Floats) -> tuple[Complexes, Floats, Floats]:
        rows, edges = slice(edges[0], edges[-1]), edges - edges[0]
        sources = self.data.sources[rows]
        band, count = np.repeat(np.arange(len(centres_hz)), np.diff(edges)), sources.shape[1]
        gram = sums(sources.conj()[:, :, None] * sources[:, None], edges)
        scales = np.sqrt(np.einsum("bii->bi", gram).real) + 1e-60
        outer = scales[:, :, None] * scales[:, None]
        inverse = np.linalg.inv(gram / outer + 1e-12 * np.eye(count)) / outer
        weights = np.einsum("kij,kj->ki", inverse[band], sources.conj())
        bins, regressors = np.arange(rows.start, rows.stop) + 1, _regressors(self.data, rows)
        whole = self.model.predict(bins, regressors)
        transient = self.model.predict(bins, regressors * (np.arange(regressors.shape[1]) == count))
        roots = _unit_root(whole), _unit_root(transient)
        runs = np.append(np.flatnonzero(np.diff(band * len(self.model.pieces) + whole.piece, prepend=-1)), len(band))
        has_border = np.bincount(band[runs[:-1]], minlength=len(centres_hz)) > 1
        gains = sums(weights * self.residuals[rows, None], edges)
        means, of_model = sums(weights * (self.data.values - self.transient)[rows, None], edges), np.zeros(gains.shape)
        for source in range(count):
            centre = self.at(centres_hz, source)
            gains[:, source] += centre.values
            of_sum, of_transient = (
                np.bincount(band[runs[:-1]], power(sums(weights[:, source, None] * root, runs)).sum(1), len(gains))
                for root in roots
            )
            # The model jumps at its borders. Across one, the band's plain mean is better unless G clearly bends.
            shares = (weights[:, source] * sources[:, source]).real
            is_even = np.abs(sums(shares * bins, edges) - centres_hz / self.bin_hz) < _OFF_CENTRE * np.diff(edges)
            is_plain = has_border & is_even & (power(gains - means)[:, source] < FOUR_SIGMA * centre.variance)
            gains[is_plain, source] = means[is_plain, source]
            # Otherwise the error is w n + (a - b) e, where e is that of the model's parameters, and a and b are its
            # slopes at the centre and in the weighted sum. E[w n conj(e)] = b, so its variance is
            # |w|^2 + |a|^2 - |b|^2.
            of_model[:, source] = np.where(is_plain, of_transient, power(_unit_root(centre)).sum(1) - of_sum)
        gains[np.diff(edges) < count] = np.nan
        return gains, np.einsum("bii->bi", inverse).real, np.maximum(of_model, 0)


def _regressors(data: Transformed, rows: slice = slice(None)) -> Complexes:
    sources = data.sources[rows]
    return np.column_stack([sources, np.ones(len(sources))]) if data.has_transient else sources


def _unit_root(prediction: Prediction) -> Complexes:
    """For noise of variance 1."""
    return prediction.root / prediction.residual_std[:, None]
