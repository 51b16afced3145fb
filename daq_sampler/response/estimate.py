"""A frequency response: lines, values, covariance, channels and warnings."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.data.samples import Channel
from daq_sampler.data.setup import Origin
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.extras import require
from daq_sampler.response.delays import (
    UNKNOWN_DELAY,
    any_unknown_delay,
    joint_with_turns,
    turn_covariance,
    turn_stds_rad,
)
from daq_sampler.response.joint import ErrorSource, Joint, joint_of
from daq_sampler.response.outline import is_long, outline_of
from daq_sampler.response.planar import as_matrices, circular, trace
from daq_sampler.response.record_fit import ChannelLines, Nuisance, RecordFit
from daq_sampler.response.table import columns_of, gain_unit, tables_of
from daq_sampler.tables import Block, Printable, asides, warning_block
from daq_sampler.thresholds import REGION_95


def widening(degrees_of_freedom: Floats) -> Floats:
    """How much a covariance must grow for its chi-square 95% ellipse to hold 95%: 2 F(2, dof) / 5.991."""
    known = np.where(degrees_of_freedom > 0, np.minimum(degrees_of_freedom, 1e12), np.nan)
    factor: Floats = known * np.expm1(REGION_95 / known) / REGION_95
    return factor


def largest_of_output(response: Complexes, inputs: int) -> Floats:
    """For each row of a response, the largest |G| from any input to its output."""
    sizes = np.abs(response).reshape(len(response) // inputs, inputs, response.shape[1])
    return np.repeat(np.fmax.reduce(sizes, axis=1), inputs, axis=0)


@dataclass(frozen=True, eq=False)
class InputNoise:
    """The input's part in the error of G. An errors-in-variables fit needs it, since it scales with the true G."""

    variance: Floats
    """E|dU / U|^2, shape (outputs, lines), widened as the covariance of G is."""
    covariance: Complexes
    """E[dG conj(dU / U)], likewise."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate(Printable):
    """G = Y/U at each line, with x(t) = Re(X exp(+j 2 pi f t))."""

    frequencies_hz: Floats
    """The lines, rising; the first is 0 when the input has an offset. Empty until the tones can be solved for."""
    response: Complexes
    """Shape (outputs, lines). NaN where it is unknown. With several inputs, each output has a row for each of them."""
    covariance: Floats
    """Of (re, im), shape (outputs, lines, 2, 2). NaN where it is unknown."""
    degrees_of_freedom: Floats
    """Behind each covariance, shape (outputs, lines)."""
    channels: tuple[Channel, ...]
    samples: int
    origin: Origin
    complete: bool
    warnings: tuple[DaqWarning, ...] = ()
    plain: bool = True
    """Whether this is bare least squares. If not, `covariance` already allows for its degrees of freedom."""
    method: str | None = None
    """Which one made it: "tones" or "spectral"; "mixed" for records that took both; None for lines from elsewhere."""
    excitation: str | None = None
    """The kind of input: tones, periodic, sweep, noise, binary, impact, step or stepped sine. None if it is unknown."""
    calibration: str | None = None
    """The name of the response by which it was divided, if it was."""
    coherence: Floats | None = None
    """For a broadband input, the share of the output's power near each line that the input explains."""
    notes: tuple[str, ...] = ()
    """What was chosen on the user's behalf, such as columns and tones."""
    relative_distortion: Floats | None = None
    """The part of `relative_uncertainty` that is distortion, where periods or rounds tell it from the noise."""
    inputs: int = 1
    """How many of the `channels` are inputs."""
    row_covariance: Complexes | None = None
    """With several inputs, E[e e^H] of each output's row of `matrix`, shape (outputs, lines, inputs, inputs)."""
    input_noise: InputNoise | None = None
    """None where the input is free of noise, or its part is unknown."""
    joint: Joint | None = None
    """None if the lines' errors are independent."""
    record: RecordFit | None = None
    """None if there is no time record behind it."""
    _level: tuple[float, str] | None = None
    """The drive's rms and its unit, if this is the best linear approximation at one level."""
    _counts_delays: bool = False
    """Whether the errors include the channels' `delay_std_s`. That is added last, so that no average shrinks it."""

    @property
    def nuisance(self) -> tuple[Nuisance, ...]:
        """What the channels held beside the tones."""
        return self.record.nuisance if self.record else ()

    @property
    def clock_error_ppm(self) -> float | None:
        """How fast the sampler's clock ran against the generator's, where a difference was found."""
        return self.record.clock_error_ppm if self.record else None

    @property
    def channel_lines(self) -> tuple[ChannelLines | None, ...]:
        return self.record.channels if self.record else ()

    def warns_of(self, *codes: str) -> bool:
        return any(warning.code in codes for warning in self.warnings)

    @property
    def matrix(self) -> Complexes:
        """The `response` in python-control's shape, (outputs, inputs, lines)."""
        return self.response.reshape(len(self.response) // self.inputs, self.inputs, len(self.frequencies_hz))

    def pair(self, row: int) -> tuple[Channel, Channel]:
        """The output and the input of a `row` of the `response`."""
        output, source = divmod(row, self.inputs)
        return self.channels[self.inputs + output], self.channels[source]

    @property
    def scaled_uncertainty(self) -> Floats:
        """What a target is held against: as `relative_uncertainty`, but over the output's largest |G| of any input."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio: Floats = np.sqrt(trace(self.covariance)) / largest_of_output(self.response, self.inputs)
        return ratio

    @property
    def relative_uncertainty(self) -> Floats:
        """The root-mean-square error of G over |G|, shape (outputs, lines)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio: Floats = np.sqrt(trace(self.covariance)) / np.abs(self.response)
        return ratio

    @property
    def noise_std(self) -> Floats:
        """The standard deviation of what the fit leaves in each channel."""
        return np.array(
            [fit.noise_std if fit else math.nan for fit in self.channel_lines or [None] * len(self.channels)]
        )

    @property
    def amplitudes(self) -> Floats:
        """Of each line in each channel, shape (channels, lines). NaN for combined runs."""
        return self._by_line(lambda fit: np.abs(fit.phasors))

    @property
    def snr_db(self) -> Floats:
        """Each amplitude over its root-mean-square error, shape (channels, lines). NaN for combined runs."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return 20 * np.log10(self.amplitudes / self._by_line(lambda fit: fit.error_rms))

    def fitted(self, channel: int, times_s: Floats) -> Floats:
        """The offset and tones found in a `channel` (0 is the input), at `times_s`. NaN if there is no fit."""
        fit = self.channel_lines[channel] if self.channel_lines else None
        waveform = fit.waveform if fit else None
        return waveform(np.asarray(times_s, dtype=np.float64)) if waveform else np.full(len(times_s), np.nan)

    def region_scale(self) -> Floats:
        """The 95% region of each line is e' inv(covariance) e <= this. Shape (outputs, lines)."""
        return REGION_95 * widening(self.degrees_of_freedom) / self.widening

    def magnitude_interval(self) -> tuple[Floats, Floats]:
        """The lower and upper 95% limits of |G|."""
        size, reach = np.abs(self.response), with_delay_errors(self, counted=False)._reach(0)
        return np.maximum(size - reach, 0), size + reach

    def phase_interval_rad(self) -> tuple[Floats, Floats]:
        """The lower and upper 95% limits around angle(G); a whole turn where G may be 0."""
        size, reach = np.abs(self.response), self._reach(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            half = np.where((reach >= size) | (self.magnitude_interval()[0] == 0), np.pi, np.arcsin(reach / size))
        return np.angle(self.response) - half, np.angle(self.response) + half

    def joint_covariance(self, output: int = 0) -> Floats:
        """The covariance of (re, im) of all the lines of an `output` together, shape (2 lines, 2 lines)."""
        if not 0 <= output < len(self.response):
            raise InputError(f"output: there is no output {output}. Use 0 to {len(self.response) - 1}.")
        count = len(self.frequencies_hz)
        joint = self.joint(output) if self.joint else np.zeros((2 * count, 2 * count))
        blocks = np.ascontiguousarray(joint).reshape(count, 2, count, 2)
        blocks[range(count), :, range(count), :] = self.covariance[output]
        return blocks.reshape(joint.shape)

    def theta(self, output: int = 0) -> tuple[Complexes, Complexes]:
        """[G(0), G(jw1), G(-jw1), ...] of an `output`, and its covariance E[e e^H]. G(0) is there if it is a line."""
        first = int(0 in self.frequencies_hz)
        lines, signs = len(self.frequencies_hz), np.array([[1, 1j], [1, -1j]])
        joint = self.joint_covariance(output).reshape(lines, 2, lines, 2)
        values = np.column_stack([self.response[output], self.response[output].conj()]).ravel()
        covariance = np.einsum("ai,kilj,bj->kalb", signs, joint, signs.conj(), optimize=True)
        return values[first:], covariance.reshape(2 * lines, 2 * lines)[first:, first:]

    def at_lines(self, kept: Bools) -> "Estimate":
        """Some of the lines, without the tones that were fitted in each channel."""
        rows, lines = np.arange(len(self.response)), np.flatnonzero(kept)
        noise, distortion = self.input_noise, self.relative_distortion
        return replace(
            self,
            frequencies_hz=self.frequencies_hz[lines],
            response=self.response[:, lines],
            covariance=self.covariance[:, lines],
            degrees_of_freedom=self.degrees_of_freedom[:, lines],
            relative_distortion=None if distortion is None else distortion[:, lines],
            coherence=None if self.coherence is None else self.coherence[:, lines],
            row_covariance=None if self.row_covariance is None else self.row_covariance[:, lines],
            input_noise=noise and InputNoise(noise.variance[:, lines], noise.covariance[:, lines]),
            joint=joint_of([ErrorSource(self.joint, rows, lines, np.ones((len(rows), len(lines))))]),
            record=self.record and replace(self.record, channels=()),
        )

    def __truediv__(self, other: "Estimate") -> "Estimate":
        """This response with the `other` taken out, as by a calibration."""
        from daq_sampler.response.calibration import divided  # it builds on this class

        return divided(self, other) if isinstance(other, Estimate) else NotImplemented

    def with_added_error(self, relative: Floats | float) -> "Estimate":
        """With a further independent error of this share of |G| in each line."""
        if not np.any(relative):
            return self
        return replace(self, covariance=self.covariance + circular(np.abs(relative * self.response) ** 2))

    @property
    def widening(self) -> Floats:
        """The factor by which `covariance` already allows for its degrees of freedom."""
        return np.ones(self.response.shape) if self.plain else widening(self.degrees_of_freedom)

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints, with None for what is unknown or infinite."""
        snr_db, uncertainty = self.snr_db, self.relative_uncertainty
        distortion = (
            np.full(self.response.shape, np.nan) if self.relative_distortion is None else self.relative_distortion
        )
        frf = [
            {
                "output": self.pair(output)[0].name,
                "input": self.pair(output)[1].name,
                "f_hz": float(self.frequencies_hz[line]),
                "re": float(value.real),
                "im": float(value.imag),
                "cov": cov.tolist() if np.isfinite(cov := self.covariance[output, line]).all() else None,
                "degrees_of_freedom": _number(self.degrees_of_freedom[output, line]),
                "relative_uncertainty": _number(uncertainty[output, line]),
                "relative_distortion": _number(distortion[output, line]),
                "coherence": None if self.coherence is None else _number(self.coherence[output, line]),
                "input_snr_db": _number(snr_db[output % self.inputs, line]),
                "output_snr_db": _number(snr_db[self.inputs + output // self.inputs, line]),
            }
            for (output, line), value in np.ndenumerate(self.response)
            if np.isfinite(value)
        ]
        return {
            "samples": self.samples,
            "complete": self.complete,
            "origin": self.origin,
            "plain": self.plain,
            "method": self.method,
            "excitation": self.excitation,
            "calibration": self.calibration,
            "channels": [
                asdict(channel)
                | {"role": "input" if k < self.inputs else "output", "noise_std": _number(noise)}
                | {"delay_std_s": _number(channel.delay_std_s)}
                for k, (channel, noise) in enumerate(zip(self.channels, self.noise_std, strict=True))
            ],
            "clock_error_ppm": self.clock_error_ppm,
            "nuisance": [asdict(term) for term in self.nuisance],
            "warnings": [asdict(warning) for warning in self.warnings],
            "frf": frf,
        }

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each line of each response, and the columns of the CSV export."""
        rows, lines = range(len(self.response)), len(self.frequencies_hz)
        texts = {
            "output": [self.pair(row)[0].name for row in rows],
            "input": [self.pair(row)[1].name for row in rows],
            "unit": [gain_unit(self, row) for row in rows],
        }
        numbers = columns_of(self) | {"relative_uncertainty": self.relative_uncertainty}
        frame = require("pandas", "pandas", "A DataFrame").DataFrame(
            {name: np.repeat(values, lines) for name, values in texts.items()}
            | {name: values.ravel() for name, values in numbers.items()}
        )
        frame.attrs |= {"origin": self.origin, "warnings": [warning.labelled for warning in self.warnings]}
        return frame

    def _blocks(self) -> list[Block]:
        return [*outline_of(self), warning_block(self.warnings)]

    def _details(self) -> list[Block]:
        return [*(tables_of(self) if is_long(self) else ()), asides(self.notes)]

    def _by_line(self, entries: Callable[[ChannelLines], Floats]) -> Floats:
        lines = len(self.frequencies_hz)
        values = np.full((len(self.channels), lines), np.nan)
        for row, fit in zip(values, self.channel_lines, strict=False):
            if fit and lines:
                row[:] = entries(fit)[-lines:]
        return values

    def _reach(self, axis: int) -> Floats:
        """Half the 95% interval along G (axis 0) or across it (axis 1)."""
        from scipy.special import stdtrit

        turn = as_matrices(np.exp(-1j * np.angle(self.response)))[..., axis, :]
        variance = np.einsum("...i,...ij,...j", turn, self.covariance, turn) / self.widening
        reach: Floats = stdtrit(self.degrees_of_freedom, 0.975) * np.sqrt(np.maximum(variance, 0))
        return reach


def with_delay_errors(result: Estimate, *, counted: bool = True) -> Estimate:
    """With the errors that its channels' uncertain delays make, once; or, if not `counted`, without them."""
    if counted == result._counts_delays or not any(channel.delay_std_s for channel in result.channels):
        return result
    stds_rad = turn_stds_rad(map(result.pair, range(len(result.response))), result.frequencies_hz)
    sign = 1 if counted else -1
    unknown = [UNKNOWN_DELAY] * has_unknown_delay(result)
    return replace(
        result,
        covariance=result.covariance + sign * turn_covariance(result.response, stds_rad),
        joint=partial(joint_with_turns, result.joint, result.response, stds_rad, sign),
        warnings=tuple(dict.fromkeys((*result.warnings, *unknown))),
        _counts_delays=counted,
    )


def has_unknown_delay(result: Estimate) -> bool:
    return any_unknown_delay(result.channels)


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None
