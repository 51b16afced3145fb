"""The errors of Y - G U, to first order in those of the channels' least-squares fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.setup import Setup
from daq_sampler.estimation.findings.sampling import IllConditioned
from daq_sampler.estimation.numerics.least_squares import triangular_factor
from daq_sampler.estimation.spectra import EquationErrors, Spectra, mean_freedom
from daq_sampler.estimation.tones.model.channel_fit import ChannelFit
from daq_sampler.response.planar import as_matrices, covariance_of, covariance_of_sum, square_roots
from daq_sampler.response.record_fit import ChannelLines

_ILL_CONDITIONED = 20.0  # times the error that well-spread instants would give


@dataclass(frozen=True, eq=False)
class Equation:
    """The sum of each channel's phasors times its weights. The output comes first, and then the inputs."""

    fits: Sequence[ChannelFit]
    weights: Complexes
    """Shape (channels, lines)."""
    correlation: Floats
    """Between the noises of the channels."""

    @cached_property
    def variances(self) -> Floats:
        """Each channel's part, were their noises independent."""
        return np.abs(self.weights * [fit.error_rms for fit in self.fits]) ** 2

    def errors(self) -> EquationErrors:
        covariance = covariance_of_sum(self.weights, np.array([fit.covariance for fit in self.fits]), self.correlation)
        stds = np.array([fit.error_rms for fit in self.fits])
        return EquationErrors(
            covariance=covariance,
            degrees_of_freedom=mean_freedom(self.variances, np.array([fit.degrees_of_freedom for fit in self.fits])),
            input_variance=stds[1] ** 2,
            with_input=self.correlation[1] @ (self.weights * stds) * stds[1],
            systematic=np.zeros(covariance.shape),
            between_lines=self._joint_covariance,
        )

    def _joint_covariance(self, covariance: Floats) -> Floats:
        """Exact for white noise; otherwise scaled to give `covariance` on each line."""
        parts = [
            as_matrices(weight) @ _triangular_root(fit) for weight, fit in zip(self.weights, self.fits, strict=True)
        ]
        powers, mixes = np.linalg.eigh(self.correlation)
        root = np.concatenate([*np.tensordot((mixes * np.sqrt(np.maximum(powers, 0))).T, parts, 1)], axis=2)
        present = np.nan_to_num(square_roots(covariance_of(root)))
        root = np.reshape(square_roots(covariance) @ np.linalg.pinv(present) @ root, (2 * len(root), -1))
        return covariance_of(root)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedSpectra(Spectra):
    fits: Sequence[ChannelFit | None]
    correlation: Floats
    """Between the noises of all the channels."""

    def equation_errors(self, output: int, inputs: Sequence[int], gains: Complexes) -> EquationErrors:
        return self.equation(output, inputs, gains).errors()

    def equation(self, output: int, inputs: Sequence[int], gains: Complexes) -> Equation:
        channels = [output, *inputs]
        fits = [fit for k in channels if (fit := self.fits[k])]
        weights = np.array([np.ones(gains.shape[1]), *-gains]) * [_turns(fit, self.fits) for fit in fits]
        return Equation(fits, weights, self.correlation[np.ix_(channels, channels)])


def channel_lines(fits: Sequence[ChannelFit | None]) -> tuple[ChannelLines | None, ...]:
    return tuple(ChannelLines(f.phasors * _turns(f, fits), f.error_rms, f.noise_std, f.at) if f else None for f in fits)


def conditioning(setup: Setup, fits: Sequence[ChannelFit | None]) -> list[IllConditioned]:
    growth = np.max([np.ones(len(setup.frequencies_hz)), *(fit.error_growth for fit in fits if fit)], axis=0)
    poor_hz = np.array(setup.frequencies_hz)[growth > _ILL_CONDITIONED]
    return [IllConditioned(poor_hz, float(growth.max()))] if len(poor_hz) else []


def _turns(fit: ChannelFit, fits: Sequence[ChannelFit | None]) -> Complexes:
    """What refers a fit's phasors to the first channel's origin."""
    first = fits[0] or fit
    cycles = first.tones_hz * (first.origin_s - fit.origin_s)
    # A commanded input and an output on another clock are in step at time 0.
    cycles += (first.tones_hz - fit.tones_hz) * fit.origin_s
    return np.asarray(np.exp(2j * np.pi * np.append(0, cycles)))


def _triangular_root(fit: ChannelFit) -> Floats:
    """The one triangular root with a positive diagonal, so that channels with the same rows mix the same noises."""
    lines = len(fit.root)
    upper = triangular_factor(np.delete(fit.root.reshape(2 * lines, -1), 1, axis=0).T)
    lower = np.insert(upper.T * np.sign(np.diag(upper)), 1, 0.0, axis=0)
    root: Floats = lower.reshape(lines, 2, -1) * np.sqrt(fit.variances)[:, None, None]
    return root
