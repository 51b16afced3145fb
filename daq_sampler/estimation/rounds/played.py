"""What one round of a measurement shows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.rounds import Intent
from daq_sampler.data.samples import input_count
from daq_sampler.data.waveform import Waveform, rms
from daq_sampler.estimation.ratio import plant_response
from daq_sampler.estimation.spectra import Spectra
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.planar import trace
from daq_sampler.response.record_fit import Nuisance
from daq_sampler.thresholds import ROUNDING, WEAK_INPUT

BIAS_PER_PRODUCT = 2.0
"""The shift of G over the share of distortion. A cubic gives 1.2 with Gaussian noise, and 3 with one tone."""

_CLEAR_PRODUCTS = 5.0  # times the error of a line
_MOST_CLIPPED = 0.01
_HEARD_IN_ONE, _HEARD_IN_ALL = 16.0, 8.0  # a tone's power over its variance; standard errors of the sum of those


@dataclass(frozen=True, eq=False)
class PlayedRound:
    """One waveform, which with several drives is played by each in turn. Their channels then follow one another."""

    numbers: tuple[int, ...]
    """Of its rounds in the file."""
    intent: Intent
    waveform: Waveform
    experiments: tuple[Spectra, ...]
    parts: tuple[Estimate, ...]
    """For each drive, every other channel over its input."""
    rig_time_s: float
    clipped: Floats
    """The share of each channel's readings that clipped, or lay beyond its abort levels."""
    sensitivities: tuple[Callable[[], Estimate], ...]
    """Each gives that of a drive's loop, where lines are aimed at its margins."""
    readings: Floats
    """The lowest, mean and highest of each channel, of shape (channels, 3). NaN for one that read nothing."""

    @classmethod
    def joined(cls, drives: Sequence["PlayedRound"]) -> "PlayedRound":
        return replace(
            drives[0],
            numbers=tuple(number for each in drives for number in each.numbers),
            experiments=tuple(one for each in drives for one in each.experiments),
            parts=tuple(part for each in drives for part in each.parts),
            rig_time_s=sum(each.rig_time_s for each in drives),
            clipped=np.concatenate([each.clipped for each in drives]),
            sensitivities=tuple(one for each in drives for one in each.sensitivities),
            readings=np.vstack([each.readings for each in drives]),
        )

    @property
    def number(self) -> int:
        return self.numbers[-1]

    @property
    def rms_v(self) -> float:
        """Of the tones that it played."""
        return self.intent.rms_v or math.hypot(*self.waveform.amplitudes_v) / math.sqrt(2)

    @property
    def unit(self) -> str:
        """Of `rms_v`."""
        return self.experiments[0].setup.drive_unit

    def repeats(self, other: "PlayedRound") -> bool:
        """Whether both are of one series, and differ only in their phases."""
        return bool(self.intent.rms_v) and replace(self.intent, purpose=other.intent.purpose) == other.intent

    @cached_property
    def estimate(self) -> Estimate:
        return self.parts[0] if input_count(self.parts[0].channels) == 1 else plant_response(self.experiments)

    @cached_property
    def amplitudes(self) -> tuple[Floats, Floats]:
        """Of each tone in each channel, and their errors, of shape (channels, tones). NaN where there is no fit."""
        fits = [fit for part in self.parts for fit in part.channel_lines or [None] * len(part.channels)]
        amplitudes, errors = np.full((2, len(fits), len(self.waveform.frequencies_hz)), np.nan)
        for k, fit in enumerate(fits):
            if fit:
                amplitudes[k], errors[k] = np.abs(fit.phasors[1:]), fit.error_rms[1:]
        return amplitudes, errors

    @property
    def levels(self) -> Floats:
        """The rms of the tones that it played, and then of those in each channel. NaN where there is no fit."""
        return np.append(self.rms_v, rms(self.amplitudes[0]))

    @cached_property
    def is_heard(self) -> Bools:
        """For each channel, whether the tones stand out from its noise, one of them or all together."""
        amplitudes, errors = self.amplitudes
        # A channel that is stuck has no noise, and tones of the size of its rounding.
        stuck = ROUNDING * np.abs(self.readings[:, 1:2])
        powers = np.nan_to_num(amplitudes / (np.maximum(errors, stuck) + 1e-100)) ** 2
        excess = np.sum(powers - 1, axis=1) / math.sqrt(powers.shape[1])
        return np.asarray((powers.max(1) > _HEARD_IN_ONE) | (excess > _HEARD_IN_ALL))

    @property
    def silent_channels(self) -> set[str]:
        """Inputs that did not show their own drive, and outputs that showed none."""
        heard, drives = self.is_heard.reshape(len(self.parts), -1), len(self.parts)
        inputs = {part.channels[0].name for part, row in zip(self.parts, heard, strict=True) if not row[0]}
        outputs = zip(self.parts[0].channels[drives:], heard[:, drives:].T, strict=True)
        return inputs | {channel.name for channel, is_heard in outputs if not is_heard.any()}

    @cached_property
    def distortion(self) -> Floats:
        """About how far each channel's G is from the small-signal response, relative to it.

        Products of odd order move it in proportion to their share of the tones, and even ones by the square of theirs.
        A product whose order is unknown is taken as cubic.
        """
        channels = [(part, k) for part in self.parts for k in range(len(part.channels))]
        shares = np.zeros(len(channels))
        for row, (part, k) in enumerate(channels):
            terms = _products(part, part.channels[k].name)
            if terms and k >= len(self.parts):  # that of an input is measured, and so drops out
                even, odd = (math.hypot(*(t.amplitude for t in terms if (t.order or 3) % 2 == rest)) for rest in (0, 1))
                tones = max(float(np.linalg.norm(part.amplitudes[k])), odd, even, 1e-300)
                shares[row] = BIAS_PER_PRODUCT * odd / tones + (even / tones) ** 2
        return shares

    @cached_property
    def leftover(self) -> Floats:
        """The rms of each channel's noise, stray tones and distortion."""
        terms = [
            [
                std,
                *(
                    t.amplitude / math.sqrt(2)
                    for t in part.nuisance
                    if t.channel == channel.name and t.kind not in ("drift", "transient")
                ),
            ]
            for part in self.parts
            for channel, std in zip(part.channels, part.noise_std, strict=True)
        ]
        return np.array([math.hypot(*each) for each in terms])

    def by_row(self, by_channel: Floats) -> Floats:
        """As a column that goes with the rows of the `estimate`."""
        drives = len(self.parts)
        return by_channel.reshape(drives, -1)[:, drives:].T.reshape(-1, 1)

    @cached_property
    def raw_lines(self) -> Estimate:
        """Those with an error bar and a clear input."""
        estimate, is_known = self.estimate, np.isfinite(trace(self.estimate.covariance))
        usable = (estimate.frequencies_hz > 0) & (is_known.all(0) if len(self.parts) > 1 else is_known.any(0))
        usable &= ~(estimate.snr_db[0] < 20 * math.log10(WEAK_INPUT))
        return estimate.at_lines(usable)

    @cached_property
    def lines(self) -> Estimate:
        """With the distortion counted as an error."""
        return self.raw_lines.with_added_error(self.by_row(self.distortion))

    @property
    def is_comparable(self) -> bool:
        """Whether it has lines that clipping did not spoil."""
        return len(self.raw_lines.frequencies_hz) > 0 and bool(self.clipped.max() <= _MOST_CLIPPED)

    @property
    def is_plainly_distorted(self) -> bool:
        """A product or two may be a mode that still rings, and products near the noise may be a false alarm."""
        terms = self.estimate.nuisance
        products = [term for term in terms if term.kind == "distortion"]
        is_settled = self.is_trusted or all(term.kind != "transient" for term in terms)
        is_widespread = len({term.product for term in products}) > 2 or any(not term.f_hz for term in products)
        return is_settled and not self.intent.is_probe and is_widespread and self._has_clear_products

    @property
    def _has_clear_products(self) -> bool:
        return any(
            math.hypot(*(t.amplitude for t in _products(part, channel.name)))
            > _CLEAR_PRODUCTS * np.median(fit.error_rms)
            for part in self.parts
            for channel, fit in zip(part.channels, part.channel_lines, strict=False)
            if fit
        )

    @property
    def is_trusted(self) -> bool:
        return not (self.intent.is_probe or self.estimate.warns_of("unreliable") or self.clipped.max() > _MOST_CLIPPED)


def _products(estimate: Estimate, channel: str) -> list[Nuisance]:
    return [term for term in estimate.nuisance if (term.channel, term.kind) == (channel, "distortion")]
