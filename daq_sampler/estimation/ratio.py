"""From the fits of the channels to G = Y/U and its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.channel_fit import ChannelFit, as_matrices, square_roots, trace
from daq_sampler.estimation.checks import conditioning_warnings, input_warnings
from daq_sampler.estimation.least_squares import triangular_factor
from daq_sampler.estimation.result import ChannelLines, Estimate, InputNoise, widening


@dataclass(frozen=True, eq=False)
class _Ratio:
    """One output over the input, at each tone and then the offset."""

    source: ChannelFit
    output: ChannelFit
    correlation: Complexes
    """E[output error * conj(input error)] over the sizes of both, each error against its own fit's origin."""
    widen: bool

    def solve(self) -> tuple[Complexes, Floats, Floats]:
        """G, its covariance and their degrees of freedom."""
        response, per_output, per_input = self._slopes()
        from_output = per_output @ square_roots(self.output.covariance)
        from_input = per_input @ square_roots(self.source.covariance)
        shared = from_output @ as_matrices(self.correlation) + from_input
        covariance = _outer(shared) + np.maximum(1 - np.abs(self.correlation) ** 2, 0)[:, None, None] * _outer(
            from_output
        )
        freedom = self._freedom(trace(_outer(from_output)), trace(_outer(from_input)))
        return response, covariance * widening(freedom)[:, None, None] if self.widen else covariance, freedom

    def joint_root(self) -> Floats:
        """Shape (entries, 2, any). Exact for white noise; otherwise scaled to agree with `solve` on each line."""
        _, per_output, per_input = self._slopes()
        from_output, from_input = per_output @ _full_root(self.output), per_input @ _full_root(self.source)
        together = float(np.clip(self.correlation.real.mean(), -1, 1))
        root = np.concatenate([together * from_output + from_input, np.sqrt(1 - together**2) * from_output], axis=2)
        wanted, present = square_roots(self.solve()[1]), np.nan_to_num(square_roots(_outer(root)))
        scaled: Floats = wanted @ np.linalg.pinv(present) @ root
        return scaled

    def _slopes(self) -> tuple[Complexes, Floats, Floats]:
        lag = np.append(self.source.tones_hz, 0) * (self.source.origin_s - self.output.origin_s)
        # A commanded input and an output on another clock are in step at time 0.
        lag += np.append(self.source.tones_hz - self.output.tones_hz, 0) * self.output.origin_s
        with np.errstate(invalid="ignore"):
            gain = np.exp(2j * np.pi * lag) / np.where(self.source.phasors == 0, np.nan, self.source.phasors)
            response = self.output.phasors * gain
            return response, as_matrices(gain), as_matrices(-response / self.source.phasors)

    def _freedom(self, from_output: Floats, from_input: Floats) -> Floats:
        """The mean, by share of the variance. Both are estimated from the same rows, so they do not add up."""
        total = from_output + from_input
        share = np.divide(from_input, total, out=np.zeros(len(total)), where=total > 0)
        output, source = self.output.degrees_of_freedom, self.source.degrees_of_freedom
        inverse = (1 - share) / np.maximum(output, 1) + share / np.maximum(source, 1)
        return np.where(np.isfinite(total), 1 / inverse, 0.0)


def no_lines(setup: Setup, samples: int, warnings: Sequence[DaqWarning]) -> Estimate:
    shape = (len(setup.channels) - 1, 0)
    return Estimate(
        frequencies_hz=np.empty(0),
        response=np.empty(shape, np.complex128),
        covariance=np.empty((*shape, 2, 2)),
        degrees_of_freedom=np.empty(shape),
        channels=setup.channels,
        samples=samples,
        origin=setup.origin,
        complete=False,
        warnings=tuple(warnings),
    )


def ratio_estimate(
    setup: Setup,
    fits: Sequence[ChannelFit | None],
    correlations: Complexes,
    samples: int,
    warnings: Sequence[DaqWarning],
    *,
    plain: bool,
) -> Estimate:
    """`correlations` has a row for each output, of one number or one for each entry of a fit."""
    source = fits[0]
    if source is None or not any(fits[1:]):
        return no_lines(setup, samples, warnings)
    source = source if setup.input_measured else source.noise_free()
    entries = len(source.phasors)
    lines = np.roll(np.arange(entries), 1)[0 if setup.has_offset else 1 :]
    ratios = [
        _Ratio(source, fit, np.broadcast_to(correlation, entries), not plain) if fit else None
        for fit, correlation in zip(fits[1:], correlations, strict=True)
    ]
    unknown = (np.full(entries, np.nan + 0j), np.full((entries, 2, 2), np.nan), np.zeros(entries))
    solved = [ratio.solve() if ratio else unknown for ratio in ratios]
    response, covariance, freedom = (np.array(part)[:, lines] for part in zip(*solved, strict=True))
    if not setup.input_measured:
        across = 2j * np.pi * np.append(setup.frequencies_hz, 0.0)[lines] * setup.timing_std_s * response
        parts = np.stack([across.real, across.imag], -1)
        covariance = covariance + parts[..., :, None] * parts[..., None, :]
    return Estimate(
        frequencies_hz=np.append(setup.frequencies_hz, 0.0)[lines],
        response=response,
        covariance=covariance,
        degrees_of_freedom=freedom,
        channels=setup.channels,
        samples=samples,
        origin=setup.origin,
        complete=False,
        warnings=(*warnings, *conditioning_warnings(setup, fits), *input_warnings(setup, source)),
        plain=plain,
        channel_lines=tuple(_channel_lines(fit) if fit else None for fit in (source, *fits[1:])),
        input_noise=_input_noise(ratios, lines) if setup.input_measured else None,
        joint=partial(_joint, ratios, lines.tolist()),
    )


def _channel_lines(fit: ChannelFit) -> ChannelLines:
    return ChannelLines(np.roll(fit.phasors, 1), np.roll(fit.error_rms, 1), fit.noise_std, fit.at)


def _input_noise(ratios: Sequence[_Ratio | None], lines: Ints) -> InputNoise:
    variance = np.full((len(ratios), len(lines)), np.nan)
    covariance = variance + 0j
    for output, ratio in enumerate(ratios):
        if ratio:
            response, _, freedom = ratio.solve()
            with np.errstate(divide="ignore", invalid="ignore"):
                u, y = (fit.error_rms / np.abs(ratio.source.phasors) for fit in (ratio.source, ratio.output))
                turn = np.exp(1j * (np.angle(response) - np.angle(ratio.output.phasors / ratio.source.phasors)))
            factor = widening(freedom) if ratio.widen else 1
            variance[output] = (factor * u**2)[lines]
            covariance[output] = (factor * (ratio.correlation * turn * y * u - response * u**2))[lines]
    return InputNoise(variance, covariance)


def _joint(ratios: Sequence[_Ratio | None], lines: list[int], output: int) -> Floats:
    ratio = ratios[output]
    root = ratio.joint_root()[lines].reshape(2 * len(lines), -1) if ratio else np.full((2 * len(lines), 1), np.nan)
    return root @ root.T


def _full_root(fit: ChannelFit) -> Floats:
    """The one triangular root with a positive diagonal, so that channels with the same rows mix the same noises."""
    entries = len(fit.root)
    upper = triangular_factor(fit.root.reshape(2 * entries, -1)[:-1].T)
    lower = np.vstack([upper.T * np.sign(np.diag(upper)), np.zeros(len(upper))])
    root: Floats = lower.reshape(entries, 2, -1) * np.sqrt(fit.variances)[:, None, None]
    return root


def _outer(matrices: Floats) -> Floats:
    return matrices @ matrices.transpose(0, 2, 1)
