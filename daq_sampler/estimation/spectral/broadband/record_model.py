"""A whole record: the model of each channel, the bands that it asks for, and which of them are excited."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.samples import input_count
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.broadband.bands import Resolution, sums
from daq_sampler.estimation.spectral.broadband.channel import ChannelModel, Lines
from daq_sampler.estimation.spectral.broadband.signals import Signals
from daq_sampler.estimation.spectral.levels import TINY, Level
from daq_sampler.thresholds import MOST_GAUSSIAN_UNCERTAINTY, WEAK_INPUT

_MOST_PROBES = 1 << 15
_STRONG = 0.01  # of the input's highest power; a weaker band has to show that the output follows it
_HALF_STRENGTH = 0.25  # likewise
_COHERENT = 0.5
_CONFOUNDED = 10.0  # the model's variance over that of the band's own bins
_FROM_WITHIN, _LEFT_WITHIN = 0.6, 0.15  # of a band, with the record's ends tapered: in phase with it, and in power
_TAPER_BINS = 64  # in which the taper makes power of its own
_FEWEST_CYCLES = 3.5  # with fewer in the record, a line cannot be told from drift


@dataclass(frozen=True, eq=False)
class RecordModel:
    recording: Recording
    signals: Signals
    channels: dict[int, ChannelModel]
    """All but the sources."""

    @classmethod
    def of(cls, recording: Recording) -> Self:
        signals = Signals.of(recording)
        others = [k for k in range(len(recording.setup.channels)) if k not in signals.sources]
        return cls(
            recording, signals, {k: ChannelModel.of(signals.transformed(k), signals.record.step_s) for k in others}
        )

    @cached_property
    def resolution(self) -> Resolution:
        shortest = min(self.channels.values(), key=lambda each: each.data.length)
        bin_hz, count, sources = shortest.bin_hz, len(shortest.residuals), len(self.signals.sources)
        even = np.linspace(1, count, min(count, _MOST_PROBES))
        at_hz = bin_hz * np.unique(np.rint(np.append(even, np.geomspace(1, count, _MOST_PROBES // 8))))
        slopes, variances, is_clear = [], [], np.zeros(len(at_hz), np.bool_)
        for each in self.channels.values():
            noise = each.noise(at_hz).values
            is_clear |= each.mean_near(each.explained, at_hz) > noise
            for source in range(sources):
                gains, beside = (each.at(at_hz + shift * bin_hz, source).values for shift in (0, 0.01))
                slopes.append(np.abs(beside - gains) / (np.abs(gains) + TINY) / (0.01 * bin_hz))
                signal = power(gains) * each.mean_near(power(each.data.sources[:, source]), at_hz)
                variances.append(np.minimum(noise / (signal + TINY), 1e30))
        band_hz = float(np.diff(at_hz, prepend=0) @ is_clear)
        return Resolution.of(at_hz, np.array(slopes), np.array(variances), bin_hz, band_hz, 3 * sources - 2)


@dataclass(frozen=True, eq=False)
class Bands:
    """A record's model, in given bands."""

    fit: RecordModel
    edges_hz: Floats

    @cached_property
    def centres_hz(self) -> Floats:
        return (self.edges_hz[1:] + self.edges_hz[:-1]) / 2

    @cached_property
    def lines(self) -> dict[int, Lines]:
        lags_s, sources = self.fit.signals.record.lags_s, self.fit.signals.sources
        found = {k: each.lines(self.edges_hz) for k, each in self.fit.channels.items()}
        turns = {k: np.exp(-2j * np.pi * self.centres_hz[:, None] * (lags_s[k] - lags_s[sources])) for k in found}
        return {k: replace(each, gains=each.gains * turns[k]) for k, each in found.items()}

    @cached_property
    def noise(self) -> dict[int, Level]:
        return {k: each.noise(self.centres_hz) for k, each in self.fit.channels.items()}

    @cached_property
    def source_powers(self) -> Floats:
        """In one bin, of shape (bands, sources)."""
        first = next(iter(self.fit.channels.values()))
        return np.column_stack([self._mean(first, power(each)) for each in first.data.sources.T])

    @cached_property
    def coherence(self) -> dict[int, Floats]:
        explained = {k: self._mean(each, each.explained) for k, each in self.fit.channels.items()}
        return {k: each / (each + self.noise[k].values + TINY) for k, each in explained.items()}

    def _mean(self, channel: ChannelModel, values: Floats) -> Floats:
        """Over each band, or the bins around a narrow one."""
        edges = channel.edges(self.edges_hz)
        wide = sums(values, edges) / np.maximum(np.diff(edges), 1)
        return np.where(np.diff(edges) > 16, wide, channel.mean_near(values, self.centres_hz))

    @cached_property
    def is_excited(self) -> Bools:
        """Of shape (bands, sources): where a source is strong, or is seen to be followed."""
        shares, is_excited = self.source_powers / self.source_powers.max(0), []
        for k, lines in self.lines.items():
            is_followed = self._is_within(k, MOST_GAUSSIAN_UNCERTAINTY) & (self.coherence[k][:, None] > _COHERENT)
            is_distinct = lines.of_model < _CONFOUNDED * lines.of_band
            is_own = np.where(shares >= _STRONG, is_distinct | is_followed, is_distinct & is_followed)
            # Between the lines of an input that repeats, a narrow band may hold nothing.
            is_excited.append(is_own & (lines.of_band * self.source_powers < 1 / _STRONG))
        is_solved = np.all([np.isfinite(lines.gains) for lines in self.lines.values()], axis=0)
        if 0 in self.lines and input_count(self.fit.recording.setup.channels) == 1:
            is_solved &= self._is_within(0, 1 / WEAK_INPUT)  # a loop takes some bands out of the plant's input
        return np.asarray(np.any(is_excited, axis=0) & is_solved & ~self._is_leakage())

    def _is_within(self, channel: int, uncertainty: float) -> Bools:
        lines = self.lines[channel]
        variances = self.noise[channel].values[:, None] * (lines.of_band + lines.of_model)
        return np.asarray(variances < uncertainty**2 * power(lines.gains))

    @cached_property
    def is_from_ends(self) -> Bools:
        """Where a source comes mostly from the record's two ends, it is as smooth as a transient, or as drift."""
        signals, first = self.fit.signals, next(iter(self.fit.channels.values()))
        sources, edges = first.data.sources, first.edges(self.edges_hz)
        inner = np.column_stack([signals.away_from_ends(k, first.data.length) for k in range(sources.shape[1])])
        own, is_low = sums(power(sources), edges), edges[1:, None] < _TAPER_BINS
        is_lost = sums((inner * sources.conj()).real, edges) < _FROM_WITHIN * own
        return np.asarray(is_lost & (is_low | (sums(power(inner), edges) < _LEFT_WITHIN * own)))

    def _is_leakage(self) -> Bools:
        if self.fit.signals.starts_at_rest:
            return np.zeros(self.source_powers.shape, np.bool_)
        first = next(iter(self.fit.channels.values()))
        edges = first.edges(self.edges_hz)
        is_weak = sums(power(first.data.sources), edges) < _HALF_STRENGTH * np.outer(
            np.diff(edges), self.source_powers.max(0)
        )
        return np.asarray((is_weak & self.is_from_ends) | (self.centres_hz[:, None] < _FEWEST_CYCLES * first.bin_hz))
