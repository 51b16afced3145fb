"""The covariance between lines, where taking out a transient has correlated their errors."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.local_model import Prediction
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.estimation.spectral.spectra import LineSpectra, by_tone, tone_turns

_MOST_JOINT_LINES = 1000
_NEIGHBOURS, _CORRELATION_THAT_MATTERS = 8, 0.5  # the share that it adds to the variance of their mean


@dataclass(frozen=True, eq=False)
class SharedErrors:
    """The lines in one piece of the transient's model share its error, which a fit of G cannot average away."""

    roots: list[Complexes]
    """For each output, the error of G at each line as a mix of its piece's independent errors."""
    pieces: list[Ints]
    covariance: Floats

    def matter(self) -> bool:
        for root, piece, covariance in zip(self.roots, self.pieces, self.covariance, strict=True):
            weights = np.nan_to_num(1 / np.trace(covariance, axis1=1, axis2=2), posinf=0.0)
            weighted = np.nan_to_num(root) * weights[:, None]
            starts = np.union1d(np.arange(0, len(piece), _NEIGHBOURS), 1 + np.flatnonzero(np.diff(piece)))
            added = (power(np.add.reduceat(weighted, starts)) - np.add.reduceat(power(weighted), starts)).sum(1)
            if np.any(added > _CORRELATION_THAT_MATTERS * np.add.reduceat(weights, starts)):
                return True
        return False

    def __call__(self, output: int) -> Floats:
        root, piece, lines = self.roots[output], self.pieces[output], len(self.pieces[output])
        own = np.trace(self.covariance[output], axis1=1, axis2=2)
        # A line keeps some error of its own, so that the matrix stays positive definite.
        root = root * np.sqrt(np.minimum(1, 0.999 * own / (power(root).sum(1) + 1e-300)))[:, None]
        between = (root @ root.conj().T) * (piece[:, None] == piece) / 2
        joint = np.empty((lines, 2, lines, 2))
        joint[:, 0, :, 0] = joint[:, 1, :, 1] = between.real
        joint[:, 1, :, 0], joint[:, 0, :, 1] = between.imag, -between.imag
        joint[range(lines), :, range(lines), :] = self.covariance[output]
        return joint.reshape(2 * lines, 2 * lines)


def shared_errors(
    record: PeriodicRecord, spectra: LineSpectra, covariance: Floats, lines: slice
) -> SharedErrors | None:
    if len(record.frequencies_hz) > _MOST_JOINT_LINES or not np.all(np.abs(spectra.phasors[0, 1:]) > 0):
        return None
    count, turns = len(record.frequencies_hz) + 1, tone_turns(record)
    roots, pieces = [], []
    for row, channel in enumerate(spectra.channels[1:], 1):
        error = channel.transient.at_lines if channel.transient else Prediction.zero(count)
        root = by_tone(record.bins, error.root.T).T
        roots.append((root * np.append(0, turns[row, 1:] / spectra.phasors[0, 1:])[:, None])[lines])
        pieces.append(error.piece[lines])
    shared = SharedErrors(roots, pieces, covariance)
    return shared if shared.matter() else None
