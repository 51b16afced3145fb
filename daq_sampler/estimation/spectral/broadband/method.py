"""A broadband record as spectra: for each source, every channel's response to it, as if that were an experiment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.spectra import EquationErrors, Spectra
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.broadband.bands import edges_hz
from daq_sampler.estimation.spectral.broadband.diagnosis import findings_in
from daq_sampler.estimation.spectral.broadband.errors import random_variance, systematic_covariance
from daq_sampler.estimation.spectral.broadband.record_model import Bands, RecordModel
from daq_sampler.response.planar import circular
from daq_sampler.response.record_fit import ChannelLines, RecordFit


def broadband_spectra(recording: Recording) -> Spectra:
    fit = RecordModel.of(recording)
    findings = tuple(findings_in(recording, fit.signals, fit.channels))
    bare = BroadbandSpectra(
        setup=recording.setup,
        samples=recording.count,
        record=RecordFit(),
        plain=False,
        method="spectral",
        findings=findings,
        bands=Bands(fit, edges_hz([fit.resolution])),
    )
    return bare.with_lines()


def in_common_bands(records: Sequence[Spectra]) -> list[Spectra]:
    """Of broadband records, each still with the lines that its own input excites."""
    own = [each for each in records if isinstance(each, BroadbandSpectra)]
    common_hz = edges_hz([each.bands.fit.resolution for each in own])
    return [replace(each, bands=Bands(each.bands.fit, common_hz)).with_lines() for each in own]


@dataclass(frozen=True, eq=False, kw_only=True)
class BroadbandSpectra(Spectra):
    """Its phasors are the responses to one source, times the rms size of that source's bins."""

    bands: Bands
    source: int = 0

    def with_lines(self) -> Self:
        """Those of its bands and its source."""
        bands, source, kept = self.bands, self.source, self._kept
        size, fits = np.sqrt(bands.source_powers[kept, source]), []
        for k in range(len(self.setup.channels)):
            gains = np.full(len(size), complex(k == bands.fit.signals.sources[source]))
            errors, noise_std = np.zeros(len(size)), np.nan
            if lines := bands.lines.get(k):
                gains = lines.gains[kept, source]
                errors = np.sqrt(bands.noise[k].values * (lines.of_band + lines.of_model)[:, source])[kept]
                noise_std = float(np.sqrt(power(bands.fit.channels[k].residuals).sum() / 2))
            fits.append(ChannelLines(np.append(0, gains * size), np.append(0, errors * size), noise_std, None))
        lines_hz = tuple(float(f"{f_hz:.12g}") for f_hz in bands.centres_hz[kept])
        setup = replace(self.setup, frequencies_hz=lines_hz, has_offset=False)
        return replace(self, setup=setup, record=RecordFit(tuple(fits)))

    @property
    def experiments(self) -> Sequence[Spectra]:
        others = range(1, len(self.bands.fit.signals.sources))
        return [self, *(replace(self, source=source, samples=0).with_lines() for source in others)]

    def coherence(self, channel: int) -> Floats | None:
        own = self.bands.coherence.get(channel)
        return None if own is None else np.append(np.nan, own[self._kept])

    def equation_errors(self, output: int, inputs: Sequence[int], gains: Complexes) -> EquationErrors:
        bands, source, kept = self.bands, self.source, self._kept
        if not kept.any() or not {output, *inputs} & set(bands.lines):
            return super().equation_errors(output, inputs, gains)
        # A band that is no line takes the gain of one nearby, since the noise is measured across them.
        near = np.minimum(np.cumsum(kept) - kept, kept.sum() - 1) + 1
        factors: dict[int, Complexes] = {output: np.ones(len(kept), np.complex128)}
        factors |= {k: -np.nan_to_num(row[near]) for k, row in zip(inputs, gains, strict=True)}
        (noise, freedom), zeros = random_variance(bands, factors, source), np.zeros(kept.sum() + 1)
        noise, hidden = (
            np.concatenate([np.zeros((1, 2, 2)), each[kept] * bands.source_powers[kept, source, None, None]])
            for each in (circular(noise), systematic_covariance(bands, factors, source))
        )
        return EquationErrors(noise, np.append(1, freedom[kept]), zeros, zeros + 0j, hidden)

    @property
    def _kept(self) -> Bools:
        return self.bands.is_excited[:, self.source]
