"""What a method makes of one record: each channel's lines, the errors of Y - G U, and what it found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.samples import Channel, has_reference
from daq_sampler.data.setup import Excitation, Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Finding
from daq_sampler.response.estimate import widening
from daq_sampler.response.planar import circular, trace
from daq_sampler.response.record_fit import Nuisance, RecordFit


@dataclass(frozen=True, eq=False)
class EquationErrors:
    """Of Y - G U for one output, at the offset and each tone. What passes through the plant cancels in it."""

    covariance: Floats
    """From the noise, before it is widened for its degrees of freedom."""
    degrees_of_freedom: Floats
    input_variance: Floats
    """E|dU|^2, of the first input."""
    with_input: Complexes
    """E[error conj(dU)], likewise."""
    systematic: Floats
    """The covariance of errors that more samples would not shrink, and of the model's uncertainty."""
    repeating: Floats | None = None
    """The part of the variance that repeats in every period, where the record can tell."""
    between_lines: Callable[[Floats], Floats] | None = None
    """Gives the joint covariance of all the lines from each line's own. None if they are independent."""
    findings: tuple[Finding, ...] = ()
    nuisance: tuple[Nuisance, ...] = ()

    @property
    def variance(self) -> Floats:
        """As the error bars will have it."""
        return trace(self.covariance) * widening(self.degrees_of_freedom) + trace(self.systematic)

    def plus(self, systematic: Floats) -> Self:
        return replace(self, systematic=self.systematic + systematic)

    def at_least(self, variances: Floats) -> Self:
        return self.plus(circular(np.nan_to_num(np.maximum(variances - self.variance, 0))))

    def having(self, *findings: Finding) -> Self:
        return replace(self, findings=(*self.findings, *findings))


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectra:
    """Each method's subclass knows its own errors. This base takes the channels' errors as independent."""

    setup: Setup
    samples: int
    record: RecordFit
    """It has an entry for each channel, and all their phasors refer to one moment."""
    plain: bool
    method: str
    findings: tuple[Finding, ...] = ()
    complete: bool = False
    warnings: tuple[DaqWarning, ...] = ()
    """Those that came with the recording."""
    notes: tuple[str, ...] = ()
    excitation: Excitation = "tones"

    @property
    def experiments(self) -> "Sequence[Spectra]":
        """A record in which several inputs play independently is as good as one for each."""
        return [self]

    def coherence(self, channel: int) -> Floats | None:
        """At the offset and each line, where the input is broadband."""
        return None

    @property
    def plant_channels(self) -> tuple[Channel, ...]:
        """A measured reference is fitted as one more channel, and is none of the plant's."""
        return self.setup.channels[: len(self.setup.channels) - has_reference(self.setup.channels)]

    def lines_of(self, channels: Sequence[int]) -> tuple[Complexes, Floats]:
        """Their phasors and variances, of shape (channels, 1 + tones). NaN for one that was not solved."""
        fits, unknown = [self.record.channels[k] for k in channels], np.full(len(self.setup.frequencies_hz) + 1, np.nan)
        phasors = np.array([fit.phasors if fit else unknown for fit in fits], np.complex128)
        return phasors, np.array([fit.error_rms if fit else unknown for fit in fits]) ** 2

    def equation_errors(self, output: int, inputs: Sequence[int], gains: Complexes) -> EquationErrors:
        """Of the `output` less the `inputs` times their `gains`, which have a row for each. All were solved."""
        own, *of_inputs = self.lines_of([output, *inputs])[1]
        covariance = circular(own + np.sum(np.abs(gains) ** 2 * of_inputs, axis=0))
        return EquationErrors(
            covariance, np.full(len(own), 1e9), of_inputs[0], -gains[0] * of_inputs[0], 0 * covariance
        )


def mean_freedom(variances: Floats, degrees_of_freedom: Floats) -> Floats:
    """Of a sum over channels, by their shares of it. Their variances come from the same rows, so these do not add."""
    total = variances.sum(0)
    shares = np.divide(variances, total, out=np.zeros(variances.shape), where=total > 0)
    shares[0] += ~(total > 0)
    return np.where(np.isfinite(total), 1 / np.sum(shares / np.maximum(degrees_of_freedom, 1), axis=0), 0.0)
