"""Plain least squares on samples as they arrive.

With the regressors X = [1, cos(w t), -sin(w t), ...], each channel's phasors are inv(X'X) X' x, and white noise of
variance s^2 gives them the covariance s^2 inv(X'X) (Dozzi, Oomen and González, 2026).
"""

from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import InputError
from daq_sampler.estimation.findings.base import Finding
from daq_sampler.estimation.findings.sampling import IllConditioned, TooFewSamples
from daq_sampler.estimation.numerics.least_squares import (
    LeastSquares,
    Solution,
    correlation_of,
    rough_fit,
    solve,
    triangular_factor,
    undetermined,
)
from daq_sampler.estimation.numerics.regressors import regressor_chunks
from daq_sampler.estimation.numerics.rotations import slices, tone_table
from daq_sampler.estimation.ratio import over_first
from daq_sampler.estimation.readings import Excerpt, Tally, batch_rows, batches, first_times_s, usable
from daq_sampler.estimation.spectra import Spectra
from daq_sampler.estimation.tones.equation import FittedSpectra, channel_lines, conditioning
from daq_sampler.estimation.tones.model.channel_fit import ChannelFit
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.record_fit import RecordFit

_CHEAP_QR = 2e8  # rows times unknowns squared


class StreamingEstimator:
    """The paper's estimator for a `setup`, in memory that does not grow with the number of samples.

    Rows in which every channel is usable, and read at its usual lag after the input, share one set of regressors.
    The other readings go to a problem of their channel's own, and the two are merged on solving. A `preview` of the
    samples to come lets it do without QR from the start.
    """

    def __init__(self, setup: Setup, preview: Excerpt | None = None) -> None:
        self._setup = setup
        self._tones_hz = np.array(setup.frequencies_hz)
        self._unknowns = 2 * len(self._tones_hz) + 1
        self._batch_rows = batch_rows(setup)
        self._origins_s = preview.origins_s if preview and preview.good.any() else None
        self._shared = LeastSquares(self._unknowns, len(setup.channels), self._rough_fit(preview) if preview else None)
        self._own = [LeastSquares(self._unknowns, 1) for _ in setup.channels]
        self._tally = Tally(setup)
        self._waiting: list[Samples] = []
        self._waiting_rows = 0

    def add(self, samples: Samples) -> None:
        """Take in a block of `samples`, of any length. Flagged readings are left out."""
        if samples.values.shape[1] != len(self._own):
            raise InputError(
                f"samples: there are {samples.values.shape[1]} channels, but the setup has {len(self._own)}."
            )
        self._tally.add(samples)
        if self._waiting_rows + len(samples) < self._batch_rows:
            # Copied, since the caller may fill the same arrays again.
            self._waiting.append(Samples.join([samples], len(self._own)))
            self._waiting_rows += len(samples)
        else:
            self._absorb_waiting()
            self._absorb(samples)

    def estimate(self) -> Estimate:
        """Every other channel over the first. Until the tones can be solved for it has no lines, and says why."""
        spectra = self.spectra()
        return over_first(replace(spectra, findings=(*spectra.findings, *self._tally.findings())))

    def spectra(self) -> Spectra:
        self._absorb_waiting()
        shared_factor = self._shared.factor()
        shared = solve(shared_factor, self._unknowns, self._shared.rows)
        fits: list[ChannelFit | None] = []
        unsolved: list[Finding] = []
        for channel, own in enumerate(self._own):
            rows, factor, solution, target = self._shared.rows + own.rows, shared_factor, shared, channel
            if own.rows:
                mine = shared_factor[:, [*range(self._unknowns), self._unknowns + channel]]
                factor = triangular_factor(np.vstack([mine, own.factor()]))
                solution, target = solve(factor, self._unknowns, rows), 0
            if solution is None or self._origins_s is None:
                fits.append(None)
                if channel == 0 or fits[0]:
                    unsolved.append(self._why_unsolved(channel, rows, factor[:, : self._unknowns]))
            else:
                fit = ChannelFit.of(solution, target, self._tones_hz, float(self._origins_s[channel]))
                fits.append(fit if channel or self._setup.input_measured else fit.noise_free())
        return FittedSpectra(
            setup=self._setup,
            samples=self._tally.rows,
            record=RecordFit(channel_lines(fits)),
            plain=True,
            method="tones",
            findings=(*unsolved, *conditioning(self._setup, fits)),
            fits=fits,
            correlation=self._correlation(shared),
        )

    def _why_unsolved(self, channel: int, rows: int, columns: Floats) -> Finding:
        """`columns` stands for the table of the tones at the channel's usable `rows`."""
        if rows < self._unknowns:
            return TooFewSamples(self._setup.channels[channel], rows, self._tally.rows, len(self._tones_hz))
        is_lost = np.insert(undetermined(columns), 1, False).reshape(-1, 2).any(1)
        return IllConditioned(np.append(0.0, self._tones_hz)[is_lost])

    def _correlation(self, shared: Solution | None) -> Floats:
        """Of the channels' fits: that of their noise, thinned by the rows that they do not share."""
        if shared is None or shared.rows == self._unknowns:
            return np.eye(len(self._own))
        rows = np.array([shared.rows + own.rows for own in self._own])
        return correlation_of(shared.residual_products, np.diag(shared.residual_products) * rows / shared.rows)

    def _absorb_waiting(self) -> None:
        waiting, self._waiting, self._waiting_rows = self._waiting, [], 0
        self._absorb(Samples.join(waiting, len(self._own)))

    def _absorb(self, samples: Samples) -> None:
        for rows in slices(len(samples), self._batch_rows):
            chunk = samples[rows]
            good = usable(chunk)
            if self._origins_s is None:
                if not good.any():
                    continue
                self._origins_s = first_times_s(chunk, good)
            times_s, shared = self._aligned(chunk, good)
            self._add_rows(self._shared, times_s[:, 0], chunk.values, shared)
            for channel, own in enumerate(self._own):
                self._add_rows(own, times_s[:, channel], chunk.values[:, channel, None], good[:, channel] & ~shared)

    def _aligned(self, samples: Samples, good: Bools) -> tuple[Floats, Bools]:
        """Each reading's time from its channel's origin, and the rows in which those are the same."""
        assert self._origins_s is not None
        times_s = samples.times_s - self._origins_s
        rounding_s = 4 * np.spacing(np.abs(samples.times_s).max(where=good, initial=0))
        shared = good[:, 0].copy()
        for channel in range(1, good.shape[1]):
            with np.errstate(invalid="ignore"):
                shared &= good[:, channel] & (np.abs(times_s[:, channel] - times_s[:, 0]) <= rounding_s)
        return times_s, shared

    def _add_rows(self, problem: LeastSquares, times_s: Floats, values: Floats, chosen: Bools) -> None:
        if not chosen.all():
            times_s, values = times_s[chosen], values[chosen]
        for rows, regressors in regressor_chunks(times_s, self._tones_hz, tabled=problem.needs_table):
            problem.add(regressors, values[rows])

    def _rough_fit(self, preview: Excerpt) -> Floats | None:
        if self._origins_s is None:
            return None
        times_s, shared = self._aligned(preview.samples, preview.good)
        return rough_fit(tone_table(times_s[shared, 0], self._tones_hz), preview.samples.values[shared])


def plain_spectra(recording: Recording) -> Spectra:
    unknowns = 2 * len(recording.setup.frequencies_hz) + 1
    preview = Excerpt(recording, 1000 + 3 * unknowns) if recording.count * unknowns**2 > _CHEAP_QR else None
    estimator = StreamingEstimator(recording.setup, preview)
    for batch in batches(recording):
        estimator.add(batch)
    return estimator.spectra()
