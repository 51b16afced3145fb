"""A broadband record as spectra: for each source, every channel's response to it, as if that were an experiment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.data.samples import input_count
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.findings.base import Finding
from daq_sampler.estimation.spectra import EquationErrors, Spectra
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.broadband import systematic
from daq_sampler.estimation.spectral.broadband.bands import Resolution, edges_hz, sums
from daq_sampler.estimation.spectral.broadband.channel import ChannelModel, Lines
from daq_sampler.estimation.spectral.broadband.diagnosis import findings_in
from daq_sampler.estimation.spectral.broadband.signals import Signals
from daq_sampler.estimation.spectral.levels import TINY, Level, robust_level
from daq_sampler.response.planar import circular, covariance_along
from daq_sampler.response.record_fit import ChannelLines, RecordFit
from daq_sampler.thresholds import MOST_GAUSSIAN_UNCERTAINTY, WEAK_INPUT

_STRONG = 0.01  # of the input's highest power; a weaker band has to show that the output follows it
_COHERENT = 0.5
_LEFT_WITHIN, _TAPER_BINS = 0.15, 64  # of a band's power; in the first bins the taper makes power of its own
_FINEST = 1e-7  # of the largest gain: what the model leaves of a record with no noise
_HALF_STRENGTH, _FROM_WITHIN = 0.25, 0.6  # of the highest power, and of a band's own
_FEWEST_CYCLES = 3.5
_MOST_PROBES = 1 << 15
_CONFOUNDED = 10.0  # the model's variance over that of the band's own bins


def broadband_spectra(recording: Recording) -> "BroadbandSpectra":
    fit = RecordModel.of(recording)
    return fit.spectra(edges_hz([fit.resolution]))


def in_common_bands(records: Sequence[Spectra]) -> list[Spectra]:
    """Of broadband records, each still with the lines that its own input excites."""
    fits = [each.bands.fit for each in records if isinstance(each, BroadbandSpectra)]
    common_hz = edges_hz([each.resolution for each in fits])
    return [
        replace(each, setup=fresh.setup, record=fresh.record, bands=fresh.bands)
        for each, fresh in zip(records, (fit.spectra(common_hz) for fit in fits), strict=True)
        if isinstance(each, BroadbandSpectra)
    ]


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

    def spectra(self, edges_hz: Floats) -> "BroadbandSpectra":
        return Bands(self, edges_hz).spectra(0)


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

    def spectra(self, source: int) -> "BroadbandSpectra":
        recording, kept = self.fit.recording, self.is_excited[:, source]
        size, fits = np.sqrt(self.source_powers[kept, source]), []
        for k in range(len(recording.setup.channels)):
            gains, errors, noise_std = np.full(len(size), 1.0 + 0j), np.zeros(len(size)), np.nan
            if lines := self.lines.get(k):
                gains = lines.gains[kept, source]
                errors = np.sqrt(self.noise[k].values * (lines.of_band + lines.of_model)[:, source])[kept]
                noise_std = float(np.sqrt(power(self.fit.channels[k].residuals).sum() / 2))
            elif k != self.fit.signals.sources[source]:
                gains = 0 * gains
            fits.append(ChannelLines(np.append(0, gains * size), np.append(0, errors * size), noise_std, None))
        lines_hz = tuple(float(f"{f_hz:.12g}") for f_hz in self.centres_hz[kept])
        return BroadbandSpectra(
            setup=replace(recording.setup, frequencies_hz=lines_hz, has_offset=False),
            samples=0 if source else recording.count,
            record=RecordFit(tuple(fits)),
            plain=False,
            method="spectral",
            findings=() if source else self.findings,
            bands=self,
            source=source,
        )

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(findings_in(self.fit.recording, self.fit.signals, self.fit.channels))

    def relative_errors(self, channel: int) -> Floats:
        """From readings that are lost, and from a response that is cut off."""
        record, model = self.fit.signals.record, self.fit.channels.get(channel)
        parts = [systematic.lost_shares(record.values[channel], record.is_lost[channel])]
        parts += [model.data.ringing] if model and model.data.ringing is not None else []
        places = 2 * record.step_s * self.centres_hz
        return np.hypot.reduce([np.interp(places, np.linspace(0, 1, len(each)), each) for each in parts], axis=0)

    def model_variance(self, channel: int, source: int) -> Floats:
        """Of a channel's gain, beyond what the noise in a band's own bins gives."""
        model, signals = self.fit.channels[channel], self.fit.signals
        edges, sources = model.edges(self.edges_hz), model.data.sources[:, source]
        variance = systematic.unresolved_variance(model.residuals, sources, edges)
        of_band = self.lines[channel].of_band[:, source]
        if not signals.starts_at_rest:
            variance += power(sums(sources.conj() * model.transient, edges) * of_band) * self.is_from_ends[:, source]
        elif not model.data.has_transient:
            # The ramp that is taken out is only as good as the two levels. Its bin k is its rise over pi k.
            rise = np.median(robust_level(power(model.residuals))) * model.data.length / 4
            rise *= sum(1 / (rows.stop - rows.start) for rows in signals.rests)
            ramp = sums(sources.conj() / (np.pi * np.arange(1, len(sources) + 1)), edges)
            variance += rise * power(ramp * of_band)
        return variance

    def bridging_variance(self, factors: dict[int, Complexes], source: int) -> Floats:
        """Of a sum of channels' gains. A row that is lost leaves like errors in the source and in the channels."""
        record, own = self.fit.signals.record, self.fit.signals.sources[source]
        is_lost = record.is_lost[[own, *factors]].any(0)
        if not is_lost.any():
            return np.zeros(len(self.centres_hz))
        places = 2 * record.step_s * self.centres_hz
        errors = {k: systematic.bridging_errors(record.values[k], record.is_lost[k]) for k in {own, *factors}}
        errors = {k: np.interp(places, np.linspace(0, 1, len(each)), each) for k, each in errors.items()}
        total = sum(np.abs(factor) * errors[k] for k, factor in factors.items())
        powers, gaps = self.source_powers[:, source] + TINY, np.sum(np.diff(1 * is_lost, prepend=0) > 0)
        # The errors of a few gaps are smooth in frequency, so the model takes them for the response.
        return np.asarray(total**2 / powers * (errors[own] ** 2 / powers + 1 / gaps))

    def input_noise_bias(self, channel: int, source: int) -> Floats:
        """By what share noise on a measured source may lower a channel's gain."""
        powers, is_excited = self.source_powers[:, source], self.is_excited[:, source]
        if not is_excited.any() or not self.fit.recording.setup.input_measured:
            return np.zeros(len(powers))
        gains, noise = power(np.nan_to_num(self.lines[channel].gains[:, source])), self.noise[channel]
        bound = systematic.input_noise_bound(powers, gains * is_excited, noise.values, noise.degrees_of_freedom)
        return np.asarray(bound / np.maximum(powers - bound, 0.1 * powers + TINY))


@dataclass(frozen=True, eq=False, kw_only=True)
class BroadbandSpectra(Spectra):
    """Its phasors are the responses to one source, times the rms size of that source's bins."""

    bands: Bands
    source: int

    @property
    def experiments(self) -> Sequence[Spectra]:
        others = (self.bands.spectra(source) for source in range(1, len(self.bands.fit.signals.sources)))
        alike = {"channels": self.setup.channels}
        common = {"complete": self.complete, "excitation": self.excitation}
        return [self, *(replace(each, setup=replace(each.setup, **alike), **common) for each in others)]

    def coherence(self, channel: int) -> Floats | None:
        own = self.bands.coherence.get(channel)
        return None if own is None else np.append(np.nan, own[self.bands.is_excited[:, self.source]])

    def equation_errors(self, output: int, inputs: Sequence[int], gains: Complexes) -> EquationErrors:
        bands, source, kept = self.bands, self.source, self.bands.is_excited[:, self.source]
        if not kept.any():
            return super().equation_errors(output, inputs, gains)
        # A band that is no line takes the gain of one nearby, since the noise is measured across them.
        near = np.minimum(np.cumsum(kept) - kept, kept.sum() - 1) + 1
        factors = {output: np.ones(len(kept), np.complex128)}
        factors |= {k: -np.nan_to_num(row[near]) for k, row in zip(inputs, gains, strict=True)}
        modelled = {k: factor for k, factor in factors.items() if k in bands.lines}
        noise, freedom = self._noise_of(modelled)
        value = bands.lines[output].gains[:, source] if output in modelled else factors[output]
        hidden = power(value) * sum(bands.relative_errors(k) ** 2 for k in factors)
        hidden = hidden + _FINEST**2 * np.nanmax(power(value[kept]))
        for k, factor in modelled.items():
            noise = noise + power(factor) * bands.noise[k].values * bands.lines[k].of_model[:, source]
            hidden = hidden + power(factor) * bands.model_variance(k, source)
        hidden = hidden + bands.bridging_variance(factors, source)
        extra = circular(hidden)
        if list(modelled) == [output]:  # in a ratio of two responses to the source, its noise cancels
            extra = extra + covariance_along(value * bands.input_noise_bias(output, source) / 2)

        def scaled(values: Floats) -> Floats:
            own = (values[kept].T * bands.source_powers[kept, source]).T
            return np.concatenate([0 * own[:1], own])

        zeros = np.zeros(kept.sum() + 1)
        return EquationErrors(scaled(circular(noise)), np.append(1, freedom[kept]), zeros, zeros + 0j, scaled(extra))

    def _noise_of(self, factors: dict[int, Complexes]) -> tuple[Floats, Floats]:
        """Of a sum of channels' gains, from the bins of each band; and its degrees of freedom."""
        bands, (first, *others) = self.bands, factors
        model, level = bands.fit.channels[first], bands.noise[first]
        of_band = bands.lines[first].of_band[:, self.source]
        if not others:
            return power(factors[first]) * level.values * of_band, level.degrees_of_freedom
        bins_hz, total = model.bin_hz * np.arange(1, len(model.residuals) + 1), np.zeros_like(model.residuals)
        band = np.searchsorted(bands.edges_hz[1:-1], bins_hz)
        lags_s = bands.fit.signals.record.lags_s
        for k, factor in factors.items():
            total += factor[band] * bands.fit.channels[k].residuals * np.exp(-2j * np.pi * bins_hz * lags_s[k])
        level = model.noise(bands.centres_hz, total)
        return level.values * of_band, level.degrees_of_freedom
