"""What one experiment with several inputs shows at its lines. Its channels are the inputs, then the outputs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.samples import input_count, swapped
from daq_sampler.data.setup import Recording
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.default import default_estimate, needs_least_squares
from daq_sampler.estimation.even_stamps import even_instants
from daq_sampler.estimation.spectral import LineSpectra, find_periodic, line_spectra
from daq_sampler.estimation.tones.plain import plain_estimate
from daq_sampler.response.estimate import Estimate, widening

_NEARLY_AS_CLEAR = 3.0  # an input this much noisier than the clearest still serves as a line's reference
_MOST_FOR_LEAST_SQUARES = 200  # tones; with more, a periodic record takes the short path whatever else it holds


@dataclass(frozen=True, eq=False)
class Spectra(ABC):
    frequencies_hz: Floats
    phasors: Complexes
    """Shape (channels, lines). Each line may have any phase in common."""
    variances: Floats
    """Of each phasor, likewise."""
    is_periodic: bool
    warnings: tuple[DaqWarning, ...]

    @abstractmethod
    def equation_errors(self, response: Complexes) -> tuple[Floats, Floats]:
        """The variance of Y - G U and its degrees of freedom, for G of shape (outputs, inputs, lines).

        Under feedback a disturbance reaches inputs and outputs alike, so the channels' errors are far from independent.
        """


@dataclass(frozen=True, eq=False)
class _FromDft(Spectra):
    lines: LineSpectra

    def equation_errors(self, response: Complexes) -> tuple[Floats, Floats]:
        inputs, shared = response.shape[1], self.lines.with_inputs[..., 1:]
        through = np.einsum("oil,jil,ojl->ol", response, shared[:, :inputs], response.conj()).real
        cancelled = 2 * np.einsum("oil,iol->ol", response.conj(), shared[:, inputs:]).real
        own = self.variances[inputs:]
        return np.maximum(own + through - cancelled, 1e-12 * own), self.lines.degrees_of_freedom[inputs:, 1:]


@dataclass(frozen=True, eq=False)
class _FromRatios(Spectra):
    """Every channel over one of the inputs, whose own error is then part of each ratio's."""

    ratio_variances: Floats
    degrees_of_freedom: Floats
    replicas: Complexes | None

    def equation_errors(self, response: Complexes) -> tuple[Floats, Floats]:
        outputs, _, lines = response.shape
        weights = np.concatenate([-response, np.broadcast_to(np.eye(outputs)[..., None], (outputs, outputs, lines))], 1)
        parts = np.abs(weights) ** 2 * self.ratio_variances
        variances = parts.sum(1)
        shares = parts / np.maximum(variances[:, None], 1e-300)
        inverse_freedom = np.sum(shares / np.maximum(self.degrees_of_freedom, 1), axis=1)
        if self.replicas is not None:
            together = np.sum(np.abs(np.einsum("ocl,clk->olk", weights, self.replicas)) ** 2, axis=2)
            apart = np.einsum("ocl,cl->ol", np.abs(weights) ** 2, np.sum(np.abs(self.replicas) ** 2, axis=2))
            factors = np.divide(together, apart, out=np.ones(apart.shape), where=apart > 0)
            # The factor is itself a sample, as far as no one channel makes up the variance.
            inverse_freedom += np.minimum(2 * (1 - shares.max(1)), 1) / (2 * self.replicas.shape[2])
            variances = variances * factors
        return variances, np.where(np.isfinite(variances), 1 / np.maximum(inverse_freedom, 1e-9), 0.0)


def from_ratios(estimate: Estimate, order: Sequence[int], kept: Bools | None = None) -> Spectra:
    """`estimate` has every other channel over its first. `order` gives its channel for each of the plant's."""
    lines = estimate.frequencies_hz > 0
    lines[lines] &= True if kept is None else kept
    source, freedom = estimate.amplitudes[0, lines], estimate.degrees_of_freedom[:, lines]
    errors = source * 10 ** (-estimate.snr_db[0, lines] / 20)
    ratio_variances = (estimate.relative_uncertainty * np.abs(estimate.response))[:, lines] ** 2
    ratio_variances = ratio_variances / (1 if estimate.plain else widening(freedom)) * source**2

    def in_order(first: np.ndarray | float, others: np.ndarray) -> np.ndarray:
        return np.concatenate([np.broadcast_to(first, (1, *others.shape[1:])), others])[list(order)]

    return _FromRatios(
        frequencies_hz=estimate.frequencies_hz[lines],
        phasors=in_order(1.0, estimate.response[:, lines]) * source,
        variances=in_order(errors**2, ratio_variances),
        is_periodic=False,
        warnings=tuple(each for each in estimate.warnings if kept is None or each.code != "weak-input"),
        ratio_variances=in_order(0.0, ratio_variances),
        degrees_of_freedom=in_order(np.inf, freedom),
        replicas=None if estimate.replicas is None else in_order(0.0, estimate.replicas[:, lines]),
    )


def spectra_of(recording: Recording, stated: NuisanceSection, *, plain: bool, robust: bool) -> list[Spectra]:
    """One for the whole, or where no input has all the tones, one for each input's share of them."""
    setup, inputs = recording.setup, input_count(recording.setup.channels)
    evened = even.recording if not plain and (even := even_instants(recording)) else recording
    is_many = len(setup.frequencies_hz) > _MOST_FOR_LEAST_SQUARES
    if is_many and not needs_least_squares(recording, stated, robust) and (record := find_periodic(evened)):
        lines = line_spectra(record, inputs=inputs, plain=plain)
        return [_FromDft(np.array(record.frequencies_hz), lines.phasors[:, 1:], lines.variance[:, 1:], True, (), lines)]
    first = plain_estimate(recording)
    if not len(first.frequencies_hz):
        return [from_ratios(first, range(len(setup.channels)))]
    found = []
    for source, kept in _sources(np.nan_to_num(first.snr_db[:inputs, first.frequencies_hz > 0], nan=-1e3)):
        order = swapped(len(setup.channels), source)
        over_source = recording.of_channels(order)
        over_source = replace(over_source, setup=replace(over_source.setup, has_offset=False))
        estimate = (
            plain_estimate(over_source)
            if plain
            else default_estimate(over_source, stated, robust=robust, short_path=False)
        )
        found.append(from_ratios(estimate, order, kept if len(estimate.frequencies_hz) else None))
    return found


def _sources(snr_db: Floats) -> list[tuple[int, Bools]]:
    """As few inputs as may be, each with the lines at which it is clear."""
    serves, left = (
        snr_db >= np.minimum(snr_db.max(0), 120) - 20 * np.log10(_NEARLY_AS_CLEAR),
        np.ones(snr_db.shape[1], bool),
    )
    chosen = []
    while left.any():
        counts: Ints = np.sum(serves & left, axis=1)
        source = int(counts.argmax())
        chosen.append((source, serves[source] & left))
        left = left & ~serves[source]
    return chosen
