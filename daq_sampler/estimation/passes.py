"""Fitting a channel's model to all its samples: one pass for the fit, and one for what it leaves."""

import math

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.estimation.channel_model import ChannelModel
from daq_sampler.estimation.least_squares import LeastSquares, Solution, solve
from daq_sampler.estimation.noise import RunningWhitening

SEGMENTS = 96
COSINES = 32
_CHEAP_QR = 2e8  # rows times unknowns squared


class ChannelPasses:
    """Give every block to `fit`, call `solve`, and give every block again to `inspect`.

    A few columns of made-up white noise go through the same fit. They show what the inspection would find if the
    noise were as assumed, whatever the instants, the terms and the neighbouring lines take from it.
    """

    def __init__(self, model: ChannelModel, rows: int) -> None:
        self.model, self._rows = model, rows
        self._unknowns = len(model.coefficients)
        self._decoys = 24 if rows < 20_000 else 7
        near = np.zeros((self._unknowns, 1 + self._decoys))
        near[:, 0] = model.coefficients
        by_sums = model.well_conditioned and rows * self._unknowns**2 > _CHEAP_QR
        self._problem = LeastSquares(self._unknowns, 1 + self._decoys, near if by_sums else None)
        self._scores = np.zeros((SEGMENTS, self._unknowns, 1 + self._decoys))
        self.solution: Solution | None = None
        self.spikes = 0
        self.raw_rss = 0.0
        """Of the residual before whitening."""
        self._rewind()

    def fit(self, times_s: Floats, values: Floats, good: Bools) -> None:
        table, kept = self._table(times_s, values, good)
        self.spikes += int(good.sum() - kept.sum())
        if len(table):
            self._problem.add(self._whitened(times_s[kept], table))

    def solve(self) -> None:
        try:
            self.solution = solve(self._problem.factor(), self._unknowns, self._problem.rows)
        except np.linalg.LinAlgError:
            self.solution = None
        self._rewind()

    def inspect(self, times_s: Floats, values: Floats, good: Bools, first_row: int) -> Floats:
        """Returns the whitened residual, with 0 for the rows left out."""
        residual = np.zeros(len(values))
        table, kept = self._table(times_s, values, good)
        if self.solution is None or not len(table):
            return residual
        size = self._unknowns
        if self._whitening:
            self.raw_rss += float(np.sum((table[:, size] - table[:, :size] @ self.solution.coefficients[:, 0]) ** 2))
        table = self._whitened(times_s[kept], table)
        left = table[:, size:] - table[:, :size] @ self.solution.coefficients
        residual[kept] = left[:, 0]
        segments, starts = np.unique((first_row + np.flatnonzero(kept)) * SEGMENTS // self._rows, return_index=True)
        for segment, start, end in zip(segments, starts, [*starts[1:], len(left)], strict=True):
            self._scores[segment] += table[start:end, :size].T @ left[start:end]
        return residual

    def neighbours(self) -> Complexes:
        """The error that each phasor would have if the residual were multiplied by each of some slow cosines.

        That is the noise beside the line, as the fit would pass it. Shape (tones + 1, cosines, 1 + decoys); the
        decoys have the variance 1.
        """
        assert self.solution is not None
        root, lines = self.solution.root, 2 * len(self.model.tones_hz) + 1
        cosines = np.cos(np.pi * np.outer(np.arange(1, COSINES + 1), np.arange(SEGMENTS) + 0.5) / SEGMENTS)
        scores = np.tensordot(cosines, self._scores, 1).transpose(1, 0, 2).reshape(self._unknowns, -1)
        errors = np.vstack([root[:lines] @ (root.T @ scores), np.zeros(scores.shape[1])])
        found: Complexes = (errors[::2] + 1j * errors[1::2]).reshape(-1, COSINES, 1 + self._decoys)
        return found

    def _rewind(self) -> None:
        self._random = np.random.default_rng(0)
        self._whitening = RunningWhitening(self.model.colour) if self.model.colour else None

    def _table(self, times_s: Floats, values: Floats, good: Bools) -> tuple[Floats, Bools]:
        if not good.any():
            return np.empty((0, 0)), good
        table = self.model.table(times_s[good] - self.model.origin_s, 1 + self._decoys)
        table[:, self._unknowns] = values[good]
        table[:, self._unknowns + 1 :] = 0
        if math.isinf(self.model.spike_limit):
            return table, good
        near = np.abs(values[good] - table[:, : self._unknowns] @ self.model.coefficients) <= self.model.spike_limit
        kept = good.copy()
        kept[good] = near
        return table[near], kept

    def _whitened(self, times_s: Floats, table: Floats) -> Floats:
        if self._whitening:
            table = self._whitening(times_s, table)
        table[:, self._unknowns + 1 :] = (self._random.random((len(table), self._decoys)) - 0.5) * math.sqrt(12)
        return table
