"""From the fits of the channels to G = Y/U and its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.line_warnings import conditioning_warnings, input_warnings
from daq_sampler.estimation.numerics.least_squares import triangular_factor
from daq_sampler.estimation.tones.model.channel_fit import ChannelFit
from daq_sampler.response.estimate import ChannelLines, Estimate, InputNoise, widening
from daq_sampler.response.planar import as_matrices, covariance_along, covariance_of, square_roots, trace


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Of one output's G at each line."""

    covariance: Floats
    """From the noise, before it is widened for its degrees of freedom."""
    degrees_of_freedom: Floats
    input_variance: Floats
    """E|dU / U|^2."""
    input_covariance: Complexes
    """E[dG conj(dU / U)]."""
    systematic: Floats
    """The covariance of errors that more samples would not shrink, and of the model's uncertainty."""

    def total(self, *, widen: bool) -> Floats:
        factors = widening(self.degrees_of_freedom)[:, None, None] if widen else 1
        return self.covariance * factors + self.systematic

    def plus(self, systematic: Floats) -> "Uncertainty":
        return replace(self, systematic=self.systematic + systematic)


@dataclass(frozen=True, eq=False)
class Ratio:
    """One output over the input, at the offset and each tone."""

    source: ChannelFit
    output: ChannelFit
    correlation: float
    """Of the noise in the two channels."""
    revised: Uncertainty | None = None
    """Where the residuals have shown that the channels' own covariances will not do."""
    replicas: Complexes | None = None
    """Like errors of G that the residuals show beside each line, shape (lines, any)."""

    @cached_property
    def per_output(self) -> Complexes:
        """dG / dY."""
        cycles = self.source.tones_hz * (self.source.origin_s - self.output.origin_s)
        # A commanded input and an output on another clock are in step at time 0.
        cycles += (self.source.tones_hz - self.output.tones_hz) * self.output.origin_s
        with np.errstate(invalid="ignore"):
            slopes: Complexes = np.exp(2j * np.pi * np.append(0, cycles)) / self._input
        return slopes

    @cached_property
    def per_input(self) -> Complexes:
        """dG / dU."""
        with np.errstate(invalid="ignore"):
            return -self.response / self._input

    @cached_property
    def response(self) -> Complexes:
        return self.output.phasors * self.per_output

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """To first order in the channels' errors."""
        if self.revised:
            return self.revised
        from_output = as_matrices(self.per_output) @ square_roots(self.output.covariance)
        from_input = as_matrices(self.per_input) @ square_roots(self.source.covariance)
        covariance = covariance_of(self.correlation * from_output + from_input)
        covariance += max(1 - self.correlation**2, 0) * covariance_of(from_output)
        with np.errstate(invalid="ignore"):
            input_rms = self.source.error_rms / np.abs(self._input)
            # The errors are in step as phasors, so their product turns as the input's phasor does.
            in_step = self.per_output * self.output.error_rms * input_rms * self._input / np.abs(self._input)
        return Uncertainty(
            covariance,
            self._degrees_of_freedom(trace(covariance_of(from_output)), trace(covariance_of(from_input))),
            input_rms**2,
            self.correlation * in_step - self.response * input_rms**2,
            np.zeros(covariance.shape),
        )

    def joint_root(self, covariance: Floats) -> Floats:
        """Shape (lines, 2, any). Exact for white noise; otherwise scaled to give `covariance` on each line."""
        from_output = as_matrices(self.per_output) @ _triangular_root(self.output)
        from_input = as_matrices(self.per_input) @ _triangular_root(self.source)
        together = float(np.clip(self.correlation, -1, 1))
        root = np.concatenate([together * from_output + from_input, np.sqrt(1 - together**2) * from_output], axis=2)
        present = np.nan_to_num(square_roots(covariance_of(root)))
        scaled: Floats = square_roots(covariance) @ np.linalg.pinv(present) @ root
        return scaled

    @cached_property
    def _input(self) -> Complexes:
        return np.where(self.source.phasors == 0, np.nan, self.source.phasors)

    def _degrees_of_freedom(self, from_output: Floats, from_input: Floats) -> Floats:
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
    setup: Setup, ratios: Sequence[Ratio | None], samples: int, warnings: Sequence[DaqWarning], *, plain: bool
) -> Estimate:
    """`ratios` has one for each output, or None where it or the input could not be solved."""
    solved = {output: ratio for output, ratio in enumerate(ratios) if ratio}
    if not solved:
        return no_lines(setup, samples, warnings)
    lines = slice(0 if setup.has_offset else 1, None)
    lines_hz = np.append(0.0, setup.frequencies_hz)
    shape = (len(ratios), len(lines_hz))
    response, input_covariance = np.full(shape, np.nan + 0j), np.full(shape, np.nan + 0j)
    covariance, degrees_of_freedom, input_variance = np.full((*shape, 2, 2), np.nan), np.zeros(shape), np.zeros(shape)
    for output, ratio in solved.items():
        uncertainty = ratio.uncertainty
        response[output], degrees_of_freedom[output] = ratio.response, uncertainty.degrees_of_freedom
        covariance[output] = uncertainty.total(widen=not plain)
        widened = 1 if plain else widening(uncertainty.degrees_of_freedom)
        input_variance[output] = widened * uncertainty.input_variance
        input_covariance[output] = widened * uncertainty.input_covariance
    if not setup.input_measured:
        covariance += covariance_along(2j * np.pi * lines_hz * setup.timing_std_s * response)
    source = next(iter(solved.values())).source
    replicas = [ratio.replicas for ratio in solved.values() if ratio.replicas is not None]
    fits = [source, *(ratio.output if ratio else None for ratio in ratios)]
    return Estimate(
        frequencies_hz=lines_hz[lines],
        response=response[:, lines],
        covariance=covariance[:, lines],
        degrees_of_freedom=degrees_of_freedom[:, lines],
        channels=setup.channels,
        samples=samples,
        origin=setup.origin,
        complete=False,
        warnings=(*warnings, *conditioning_warnings(setup, [*filter(None, fits)]), *input_warnings(setup, source)),
        plain=plain,
        replicas=np.array(replicas)[:, lines] if len(replicas) == len(ratios) else None,
        channel_lines=tuple(ChannelLines(f.phasors, f.error_rms, f.noise_std, f.at) if f else None for f in fits),
        input_noise=InputNoise(input_variance[:, lines], input_covariance[:, lines]) if setup.input_measured else None,
        joint=partial(_joint_covariance, ratios, covariance, lines),
    )


def _joint_covariance(ratios: Sequence[Ratio | None], covariance: Floats, lines: slice, output: int) -> Floats:
    ratio, rows = ratios[output], 2 * len(covariance[output, lines])
    root = ratio.joint_root(covariance[output])[lines].reshape(rows, -1) if ratio else np.full((rows, 1), np.nan)
    return root @ root.T


def _triangular_root(fit: ChannelFit) -> Floats:
    """The one triangular root with a positive diagonal, so that channels with the same rows mix the same noises."""
    lines = len(fit.root)
    upper = triangular_factor(np.delete(fit.root.reshape(2 * lines, -1), 1, axis=0).T)
    lower = np.insert(upper.T * np.sign(np.diag(upper)), 1, 0.0, axis=0)
    root: Floats = lower.reshape(lines, 2, -1) * np.sqrt(fit.variances)[:, None, None]
    return root
