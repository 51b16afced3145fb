"""What the rounds so far say of the gain and the noise at any frequency, and so what a line there would cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import median_filter

from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.estimation.mains import is_mains
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.estimation.rounds.pooling import Pool
from daq_sampler.planning.allowance import Allowance
from daq_sampler.planning.modelling import WorkingModel
from daq_sampler.response.estimate import largest_of_output
from daq_sampler.response.lines import SAME_LINE, nearest
from daq_sampler.thresholds import MOST_GAUSSIAN_UNCERTAINTY, WEAK_INPUT

_AIM = 0.82  # of the target, so that a line seldom needs a further round
_LOOSEST_AIM = 0.1  # beyond this, Y/U is not Gaussian


@dataclass(frozen=True, eq=False)
class Knowledge:
    rounds: Sequence[PlayedRound]
    pool: Pool | None
    model: WorkingModel | None
    allowance: Allowance
    target: float
    margins_hz: tuple[float, ...] = ()
    """Where a loop's margins lie, if lines are aimed at them."""
    most_rms_v: float = math.inf
    """The level that is stated, which no round exceeds."""

    @property
    def aim(self) -> float:
        return min(_AIM * self.target, _LOOSEST_AIM)

    @cached_property
    def measured_hz(self) -> Floats:
        """The lines that count so far."""
        return self.pool.estimate.frequencies_hz if self.pool and self.pool.is_trusted else np.empty(0)

    def uncertainty(self, frequencies_hz: Floats) -> Floats:
        """Of the worst output. Infinite where nothing counts yet."""
        if not len(self.measured_hz):
            return np.full(len(frequencies_hz), np.inf)
        assert self.pool
        places, is_line = _places(self.measured_hz, frequencies_hz)
        worst = np.nan_to_num(self.pool.estimate.scaled_uncertainty, nan=np.inf).max(0)
        return np.where(is_line, worst[places], np.inf)

    def places_of(self, frequencies_hz: Floats) -> Ints:
        """Among the lines that count."""
        return nearest(self.measured_hz, frequencies_hz)

    def energy_needed(self, frequencies_hz: Floats) -> Floats:
        """The squared amplitude times the number of samples that would bring each line within the target."""
        uncertainty = self.uncertainty(frequencies_hz)
        with np.errstate(divide="ignore"):
            lacking = np.maximum(1 / self.aim**2 - 1 / uncertainty**2, 0.3 / self.aim**2)
        return np.where(uncertainty <= self.target, 0.0, self.cost(frequencies_hz) * lacking)

    def cost(self, frequencies_hz: Floats) -> Floats:
        """A line's relative variance, times its squared amplitude and the number of samples."""
        noise, source = self.noise(frequencies_hz), self.input_gain(frequencies_hz)
        outputs = noise[1:] / np.maximum(self.gain(frequencies_hz)[0], 1e-100)
        return np.asarray((noise[0] ** 2 + np.max(outputs**2, axis=0)) / source**2 + 1e-40)

    def gain(self, frequencies_hz: Floats) -> tuple[Floats, Bools]:
        """|G| of shape (outputs, frequencies), and where it is known. A gain lost in noise is taken at its highest."""
        if self.pool is None or not len(lines_hz := self.pool.estimate.frequencies_hz):
            return np.ones((1, len(frequencies_hz))), np.zeros(len(frequencies_hz), bool)
        lines = self.pool.estimate
        errors = np.nan_to_num(lines.scaled_uncertainty, nan=1.0, posinf=1.0)
        sizes = np.nan_to_num(largest_of_output(lines.response, lines.inputs), nan=1.0) * np.hypot(1, errors) + 1e-100
        places, is_line = _places(lines_hz, frequencies_hz)
        gains = np.array([_interpolated(frequencies_hz, lines_hz, row) for row in sizes])
        is_known = errors[:, places] < MOST_GAUSSIAN_UNCERTAINTY
        if self.model and self.model.holds:
            model_errors = np.minimum(self.model.relative_error(frequencies_hz), 2)
            modelled = self.model.scale(frequencies_hz) * np.hypot(1, model_errors)
            gains = np.where(is_line, np.where(is_known, gains, np.minimum(modelled, 2 * gains)), modelled)
            is_known = (is_line & is_known) | (model_errors < MOST_GAUSSIAN_UNCERTAINTY)
        return gains, np.asarray(is_known.all(0))

    def input_gain(self, frequencies_hz: Floats) -> Floats:
        """What the input reads for each volt played. With several inputs that is left to the noise of each entry."""
        if self.allowance.drives > 1:
            return np.ones(len(frequencies_hz))
        lines_hz, gains = self._input_gains
        if not len(lines_hz):
            return np.full(len(frequencies_hz), abs(self.allowance.units_per_volt[0]))
        return _interpolated(frequencies_hz, lines_hz, gains)

    def noise(self, frequencies_hz: Floats) -> Floats:
        """The error of a phasor times the root of the number of samples, of shape (channels, frequencies)."""
        lines_hz, levels = self._noise_levels
        places, is_line = _places(lines_hz, frequencies_hz)
        smooth = [_interpolated(frequencies_hz, lines_hz, median_filter(row, 5, mode="nearest")) for row in levels]
        return np.where(is_line, np.minimum(levels[:, places], 2 * np.array(smooth)), smooth)

    @cached_property
    def stray_tones_hz(self) -> Floats:
        """Those stated, and those found at the mains or in two rounds. One round may mistake a ringing mode for one."""
        found = [
            (term.f_hz, 0.5 / each.waveform.end_s, each.number)
            for each in self.rounds
            for term in each.estimate.nuisance
            if term.kind == "tone"
        ]
        lasting = [
            f_hz
            for f_hz, width_hz, number in found
            if is_mains(f_hz) or any(abs(f_hz - other) < width_hz for other, _, n in found if n != number)
        ]
        spoilt_hz = [each.at_hz for each in self.pool.strays] if self.pool else []
        return np.array([*self.allowance.stated_tones_hz, *spoilt_hz, *lasting])

    @cached_property
    def _input_gains(self) -> tuple[Floats, Floats]:
        latest: dict[float, float] = {}
        for each in self.rounds:
            amplitudes, errors = each.amplitudes
            clear = amplitudes[0] > WEAK_INPUT * errors[0]
            gains = amplitudes[0] / each.waveform.amplitudes_v
            latest |= dict(zip(np.array(each.waveform.frequencies_hz)[clear], gains[clear], strict=True))
        return np.array(sorted(latest)), np.array([latest[f_hz] for f_hz in sorted(latest)])

    @cached_property
    def _noise_levels(self) -> tuple[Floats, Floats]:
        """From the error bars of whole rounds that count. Failing that, the last residual is taken as white."""
        latest: dict[float, Floats] = {}
        solved = [each for each in self.rounds if len(each.lines.frequencies_hz)]
        whole = [each for each in solved if each.is_trusted and each.estimate.complete]
        for each in whole if self.allowance.drives == 1 else whole or solved[-1:]:
            lines_hz, errors = _errors(each)
            if np.isfinite(errors).all():
                latest |= dict(zip(lines_hz, errors.T * np.sqrt(each.parts[0].samples) + 1e-100, strict=True))
        if latest:
            return np.array(sorted(latest)), np.array([latest[f_hz] for f_hz in sorted(latest)]).T
        residuals = [each.parts[0].noise_std for each in self.rounds if np.isfinite(each.parts[0].noise_std).all()]
        white = 2 * residuals[-1] + 1e-100 if residuals else np.ones(len(self.allowance.levels))
        return np.ones(1), white[:, None]


def _errors(played: PlayedRound) -> tuple[Floats, Floats]:
    """Of each channel's phasors. With several inputs: none for the input, and each entry's times the volts played."""
    tones_hz = np.array(played.waveform.frequencies_hz)
    lines = played.lines
    places = nearest(tones_hz, lines.frequencies_hz)
    if len(played.parts) == 1:
        # The channels' own errors know the noise only by its fitted colour. Those of G have been held against the rest.
        amplitudes, errors = played.amplitudes
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = (errors / amplitudes)[:, places]
            found = played.estimate.relative_uncertainty[
                :, nearest(played.estimate.frequencies_hz, lines.frequencies_hz)
            ]
            excess = np.nan_to_num(found / np.hypot(shares[0], shares[1:]), posinf=1.0).max(0, initial=1.0)
        return tones_hz, errors * np.interp(tones_hz, lines.frequencies_hz, excess)
    played_v = np.array(played.waveform.amplitudes_v)[places]
    return lines.frequencies_hz, np.vstack(
        [0 * played_v, lines.relative_uncertainty * np.abs(lines.response) * played_v]
    )


def _places(lines_hz: Floats, frequencies_hz: Floats) -> tuple[Ints, Bools]:
    """The nearest line to each frequency, and whether it is that line."""
    places = nearest(lines_hz, frequencies_hz)
    return places, np.abs(lines_hz[places] - frequencies_hz) <= SAME_LINE * frequencies_hz


def _interpolated(frequencies_hz: Floats, lines_hz: Floats, values: Floats) -> Floats:
    return np.asarray(np.exp(np.interp(np.log(frequencies_hz), np.log(lines_hz), np.log(values))))
