"""From an even record to the DFT that the local model is fitted to."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.setup import Recording
from daq_sampler.errors import InputError
from daq_sampler.estimation.even_record import EvenRecord
from daq_sampler.estimation.sources import driving_channels
from daq_sampler.estimation.spectral.bins import power, spectrum_of
from daq_sampler.estimation.spectral.broadband.systematic import ringing_at_end

_EDGE = 1 / 16  # of the record: what happens so near to an end is as smooth in frequency as a transient
_LEAST_DELAY = 1 / 512  # of the record; the local model follows a shorter one by itself
_CLEAR_DELAY = 8.0  # standard deviations of the correlation
_COPY = 0.03  # of an input's power: if the others explain all but this, it is no source of its own
_COMPARED_BINS = 32


@dataclass(frozen=True, eq=False)
class Signals:
    record: EvenRecord
    sources: list[int]
    """The channels on which the others are modelled."""
    starts_at_rest: bool
    onset: int
    """The first row in which a source moves."""

    @classmethod
    def of(cls, recording: Recording) -> Self:
        record = EvenRecord.of(recording)
        assert record
        sources = _independent(record.values, driving_channels(recording))
        for channel, is_lost in zip(recording.setup.channels, record.is_lost, strict=True):
            if is_lost.mean() > 0.5:
                raise InputError(
                    f"{is_lost.mean():.0%} of the readings of {channel.name} are lost or clipped, and an input that is "
                    "not made of tones needs nearly all. Choose other columns, or measure again."
                )
        moves = np.abs(record.values[sources] - record.values[sources, :1])
        onset = int((moves > 0.1 * moves.max(1, keepdims=True)).any(0).argmax())
        return cls(record, sources, recording.excitation in ("impact", "step"), onset)

    def transformed(self, channel: int) -> "Transformed":
        sources, values = self.record.values[self.sources], self.record.values[channel]
        if not self.starts_at_rest:
            delay = _delay(sources[0], values)
            return Transformed.of(sources[:, : len(values) - delay], values[delay:], delay, has_transient=True)
        # A smooth input cannot be told from a transient, and there is none unless the plant still rings at the end.
        ringing = ringing_at_end(values)
        if ringing.any() and self._is_mostly_late():
            return Transformed.of(sources, values, 0, has_transient=True)
        return Transformed.of(self._levelled(sources), self._levelled(values), 0, False, ringing)

    def _is_mostly_late(self) -> bool:
        moves = np.diff(self.record.values[self.sources]) ** 2
        moves *= moves > 0.01 * moves.max()
        return bool(moves[:, int(_EDGE * moves.shape[1]) :].sum() > 0.25 * moves.sum())

    def away_from_ends(self, source: int, length: int) -> Complexes:
        """The DFT of a source, without what comes from the record's two ends."""
        values = self.record.values[self.sources[source], :length]
        rows = np.arange(length)
        taper = np.sin(np.pi / 2 * np.minimum(np.minimum(rows, rows[::-1]) / (_EDGE * length), 1)) ** 2
        return spectrum_of((values - np.average(values, weights=taper)) * taper)[1 : (length + 1) // 2]

    def last_part(self, channel: int) -> Complexes:
        """The DFT of a channel's end. Away from the modes it is as large as that of what is cut off."""
        values = self._levelled(self.record.values[channel])
        rise = np.sin(np.pi / 2 * np.clip(1 - np.arange(len(values))[::-1] / (_EDGE * len(values)), 0, 1)) ** 2
        return spectrum_of((values - values[self.rests[0]].mean()) * rise)[1 : (len(values) + 1) // 2]

    def _levelled(self, values: Floats) -> Floats:
        """Less a ramp from its first level to its last, which makes a settled step periodic (Nicolson, 1973)."""
        count = values.shape[-1]
        before, after = (np.mean(values[..., rows], axis=-1, keepdims=True) for rows in self.rests)
        return np.asarray(values - (after - before) * np.arange(count) / count)

    @property
    def rests(self) -> tuple[slice, slice]:
        """The rows that give a channel's level before and after."""
        count = self.record.values.shape[1]
        return slice(0, max(1, self.onset * 3 // 4)), slice(count - max(1, int(_EDGE * count)), count)


@dataclass(frozen=True, eq=False)
class Transformed:
    """From the first bin to the last below half the rate."""

    sources: Complexes
    """Shape (bins, sources)."""
    values: Complexes
    length: int
    delay: int
    """The rows by which the channel was moved forward."""
    has_transient: bool
    ringing: Floats | None
    """The relative error from the end of the response that is cut off, at even steps from 0 to half the rate."""

    @classmethod
    def of(
        cls, sources: Floats, values: Floats, delay: int, has_transient: bool, ringing: Floats | None = None
    ) -> Self:
        bins = slice(1, (len(values) + 1) // 2)
        spectra = (spectrum_of(each - each.mean(-1, keepdims=True))[..., bins].T for each in (sources, values))
        return cls(next(spectra), next(spectra), len(values), delay, has_transient, ringing)


def _delay(source: Floats, values: Floats) -> int:
    """Where a partly whitened cross-correlation first rises, if that is late."""
    size = fft.next_fast_len(len(values) * 3 // 2, real=True)
    cross = fft.rfft(values - values.mean(), size) * fft.rfft(source - source.mean(), size).conj()
    correlation = np.abs(fft.irfft(cross / (np.abs(cross) ** 0.75 + 1e-300), size)[: len(values) // 3])
    first = int(np.argmax(correlation >= correlation.max() / 2))
    is_clear = correlation.max() > _CLEAR_DELAY * np.median(correlation) / 0.675
    return first if is_clear and first > _LEAST_DELAY * len(values) else 0


def _independent(values: Floats, candidates: list[int]) -> list[int]:
    """Without those that are filtered copies of the ones before them."""
    kept = candidates[:1]
    if len(candidates) == 1:
        return kept
    width = min(_COMPARED_BINS * len(candidates), values.shape[1] // 2)
    spectra = {k: spectrum_of(values[k])[1 : 1 + values.shape[1] // 2 // width * width] for k in candidates}
    for k in candidates[1:]:
        basis = np.linalg.qr(np.stack([spectra[j].reshape(-1, width) for j in kept], axis=2))[0]
        own = spectra[k].reshape(-1, width)
        if power(np.einsum("bks,bk->bs", basis.conj(), own)).sum() < (1 - _COPY) * power(own).sum():
            kept.append(k)
    return kept
