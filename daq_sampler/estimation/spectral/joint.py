"""The covariance between lines, where taking out a transient has correlated their errors."""

from collections.abc import Callable
from functools import partial

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.line_spectra import LineSpectra, by_tone, tone_turns
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.response.planar import as_matrices, trace

_MOST_JOINT_LINES = 1000
_NEIGHBOURS, _LEAST_ADDED_SHARE = 8, 0.5  # of the variance of their mean, for the correlation to count


def shared_transient_errors(
    record: PeriodicRecord, spectra: LineSpectra, output: int, variances: Floats
) -> Callable[[Floats], Floats] | None:
    """The lines in one piece of the transient's model share its error, which a fit of G cannot average away."""
    transient, sources = spectra.channels[output].transient, spectra.phasors[0]
    if transient is None or len(record.frequencies_hz) > _MOST_JOINT_LINES:
        return None
    root = (by_tone(record.bins, transient.at_lines.root.T) * tone_turns(record)[output]).T
    piece = transient.at_lines.piece
    root[0] = 0.0
    # Neighbouring values of G are averaged, each by its weight.
    weighted = np.nan_to_num(root * (sources.conj() / variances)[:, None])[1:]
    starts = np.union1d(np.arange(0, len(weighted), _NEIGHBOURS), 1 + np.flatnonzero(np.diff(piece[1:])))
    added = (power(np.add.reduceat(weighted, starts)) - np.add.reduceat(power(weighted), starts)).sum(1)
    counts = np.any(added > _LEAST_ADDED_SHARE * np.add.reduceat(np.nan_to_num(power(sources) / variances)[1:], starts))
    return partial(_joint_covariance, root, piece) if counts else None


def _joint_covariance(root: Complexes, piece: Ints, covariance: Floats) -> Floats:
    # A line keeps some error of its own, so that the matrix stays positive definite.
    root = root * np.sqrt(np.minimum(1, 0.999 * trace(covariance) / (power(root).sum(1) + 1e-300)))[:, None]
    between = (root @ root.conj().T) * (piece[:, None] == piece) / 2
    return as_matrices(between).swapaxes(1, 2).reshape(2 * len(root), -1)
