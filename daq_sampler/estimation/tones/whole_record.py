"""Fitting each channel's model to all its samples: one pass for the fit, and one for what it leaves."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.commanded import fundamental_gains
from daq_sampler.estimation.numerics.least_squares import LeastSquares, Solution, correlation_of, solve
from daq_sampler.estimation.numerics.regressors import Regressors, TabledRegressors, regressor_chunks
from daq_sampler.estimation.readings import batches, usable
from daq_sampler.estimation.tones.model.channel_fit import ChannelFit
from daq_sampler.estimation.tones.model.colour import RunningWhitening
from daq_sampler.estimation.tones.model.terms import columns_of
from daq_sampler.estimation.tones.noise.local import SEGMENTS, replicas, segments_of
from daq_sampler.estimation.tones.nuisance.channel_model import ChannelModel

_CHEAP_QR = 2e7  # rows times unknowns squared


@dataclass(frozen=True, eq=False)
class FittedChannel:
    model: ChannelModel
    fit: ChannelFit
    replicas: Complexes
    """Further draws of each line's error, as `noise.local` makes them, of shape (lines, cosines)."""
    spikes: int
    """How many readings were left out as such."""


def fit_whole_record(
    recording: Recording, models: Mapping[int, ChannelModel]
) -> tuple[dict[int, FittedChannel], Floats]:
    """By channel, without those that cannot be solved; and the correlation between the residuals of all."""
    passes = {channel: _Passes(model, recording.count) for channel, model in models.items()}
    for batch in batches(recording):
        good = usable(batch)
        for channel, each in passes.items():
            each.fit(batch.times_s[:, channel], batch.values[:, channel], good[:, channel])
    passes = {channel: each for channel, each in passes.items() if each.solve()}
    products = np.zeros((len(recording.setup.channels),) * 2)
    for batch in batches(recording):
        good, residuals = usable(batch), np.zeros(batch.values.shape[::-1])
        for channel, each in passes.items():
            residuals[channel] = each.inspect(batch.times_s[:, channel], batch.values[:, channel], good[:, channel])
        products += residuals @ residuals.T
    return {channel: each.result() for channel, each in passes.items()}, correlation_of(products, np.diag(products))


class _Passes:
    """Give every batch to `fit`, call `solve`, and give every batch again to `inspect`."""

    _solution: Solution

    def __init__(self, model: ChannelModel, rows: int) -> None:
        self._model, self._unknowns = model, len(model.coefficients)
        by_sums = model.well_conditioned and rows * self._unknowns**2 > _CHEAP_QR
        self._problem = LeastSquares(self._unknowns, 1, model.coefficients[:, None] if by_sums else None)
        self._scores = np.zeros((SEGMENTS, self._unknowns))
        self._usable_rows = 0
        self._unweighted_rss = 0.0
        self._whitening = RunningWhitening(model.colour) if model.colour else None

    def fit(self, times_s: Floats, values: Floats, good: Bools) -> None:
        self._usable_rows += int(good.sum())
        for rows, regressors in self._chunks(times_s, values, good, tabled=self._problem.needs_table):
            self._problem.add(*self._whitened(times_s[rows], regressors, values[rows, None]))

    def solve(self) -> bool:
        try:
            solution = solve(self._problem.factor(), self._unknowns, self._problem.rows)
        except np.linalg.LinAlgError:
            return False
        if solution:
            self._solution = solution
            self._whitening = RunningWhitening(self._model.colour) if self._model.colour else None
        return solution is not None

    def inspect(self, times_s: Floats, values: Floats, good: Bools) -> Floats:
        """Returns the whitened residual, with 0 for the rows left out."""
        whitened = np.zeros(len(values))
        for rows, regressors in self._chunks(times_s, values, good, tabled=False):
            residual: Floats = values[rows, None] - regressors.predict(self._solution.coefficients)
            self._unweighted_rss += float(np.sum(residual**2))
            regressors, residual = self._whitened(times_s[rows], regressors, residual)
            whitened[rows] = residual[:, 0]
            for segment, stretch in segments_of(times_s[rows] - self._model.origin_s, self._model.span_s):
                self._scores[segment] += regressors[stretch].correlate(residual[stretch])[:, 0]
        return whitened

    def result(self) -> FittedChannel:
        model, tones = self._model, self._model.tones
        fit = ChannelFit.of(self._solution, 0, tones.frequencies_hz, model.origin_s)
        fit = replace(fit, error_growth=model.error_growth, wander_s=tones.wander_s)
        if model.colour:
            fit = replace(fit, noise_std=math.sqrt(self._unweighted_rss / max(fit.degrees_of_freedom[0], 1)))
        errors = replicas(self._solution.root, self._scores, len(tones))
        if tones.held:
            gains = fundamental_gains(np.append(0.0, tones.frequencies_hz), tones.held)
            fit, errors = fit.scaled(gains), errors * gains[:, None]
        return FittedChannel(model, fit, errors, self._usable_rows - self._problem.rows)

    def _chunks(
        self, times_s: Floats, values: Floats, good: Bools, *, tabled: bool
    ) -> Iterator[tuple[Ints, Regressors]]:
        """The rows that are fitted, with their regressors."""
        model, rows = self._model, np.flatnonzero(good)
        times_s = times_s[rows] - model.origin_s
        for chunk, regressors in regressor_chunks(
            model.tones.phase_times_s(times_s),
            model.tones.frequencies_hz,
            tabled=tabled or bool(model.colour),
            further=lambda some: columns_of(model.terms, times_s[some]) / model.term_scales,
            further_width=len(model.term_scales),
        ):
            if math.isinf(model.spike_limit):
                yield rows[chunk], regressors
                continue
            misfit = values[rows[chunk]] - regressors.predict(model.coefficients[:, None])[:, 0]
            if (near := np.abs(misfit) <= model.spike_limit).any():
                yield rows[chunk][near], regressors[near]

    def _whitened(self, times_s: Floats, regressors: Regressors, values: Floats) -> tuple[Regressors, Floats]:
        if self._whitening is None:
            return regressors, values
        assert isinstance(regressors, TabledRegressors)
        both = self._whitening(times_s, np.hstack([regressors.table, values]))
        return TabledRegressors(both[:, :-1]), both[:, -1:]
