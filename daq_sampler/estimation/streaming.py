"""Plain least squares on samples as they arrive."""

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import InputError
from daq_sampler.estimation.channel_fit import ChannelFit
from daq_sampler.estimation.checks import Tally, unsolved_warning, usable
from daq_sampler.estimation.least_squares import LeastSquares, Solution, solve, triangular_factor
from daq_sampler.estimation.ratio import ratio_estimate
from daq_sampler.estimation.result import Estimate
from daq_sampler.estimation.rotations import chunk_rows, slices, tone_table


class StreamingEstimator:
    """The paper's estimator for a `setup`, in memory that does not grow with the number of samples.

    Rows in which every channel is usable, and read at its usual lag after the input, share one set of regressors.
    The other readings go to a problem of their channel's own, and the two are merged on solving.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._tones_hz = np.array(setup.frequencies_hz)
        self._unknowns = 2 * len(self._tones_hz) + 1
        self._chunk_rows = chunk_rows(self._unknowns)
        self._shared = LeastSquares(self._unknowns, len(setup.channels))
        self._own = [LeastSquares(self._unknowns, 1) for _ in setup.channels]
        self._tally = Tally(setup)
        self._origins_s: Floats | None = None
        self._waiting: list[Samples] = []
        self._waiting_rows = 0

    def add(self, samples: Samples) -> None:
        """Take in a block of `samples`, of any length. Flagged readings are left out."""
        if samples.values.shape[1] != len(self._own):
            raise InputError(
                f"samples: there are {samples.values.shape[1]} channels, but the setup has {len(self._own)}."
            )
        self._tally.add(samples)
        if self._waiting_rows + len(samples) < self._chunk_rows:
            # Copied, since the caller may fill the same arrays again.
            self._waiting.append(Samples.join([samples], len(self._own)))
            self._waiting_rows += len(samples)
        else:
            self._absorb_waiting()
            self._absorb(samples)

    def estimate(self) -> Estimate:
        """The result so far. Until the tones can be solved for it has no lines, and a warning says why."""
        self._absorb_waiting()
        shared_factor = self._shared.factor()
        shared = solve(shared_factor, self._unknowns, self._shared.rows)
        fits: list[ChannelFit | None] = []
        unsolved = []
        for channel, own in enumerate(self._own):
            rows, factor, solution, target = self._shared.rows + own.rows, shared_factor, shared, channel
            if own.rows:
                mine = shared_factor[:, [*range(self._unknowns), self._unknowns + channel]]
                factor = triangular_factor(np.vstack([mine, own.factor()]))
                solution, target = solve(factor, self._unknowns, rows), 0
            if solution is None or self._origins_s is None:
                fits.append(None)
                unsolved.append((channel, rows, factor[:, : self._unknowns]))
            else:
                fits.append(ChannelFit.of(solution, target, self._tones_hz, float(self._origins_s[channel])))
        unsolved = unsolved if fits[0] else unsolved[:1]
        warnings = [
            *(unsolved_warning(self._setup, self._tally.rows, *why) for why in unsolved),
            *self._tally.warnings(),
        ]
        correlations = self._correlations(shared)[:, None] + 0j
        return ratio_estimate(self._setup, fits, correlations, self._tally.rows, warnings, plain=True)

    def _correlations(self, shared: Solution | None) -> Floats:
        """Of each output's fit with the input's: that of their noise, thinned by the rows that they do not share."""
        if shared is None or shared.rows == self._unknowns:
            return np.zeros(len(self._own) - 1)
        rows = np.array([shared.rows + own.rows for own in self._own])
        sizes = np.sqrt(np.diag(shared.residual_products) * rows / shared.rows)
        scales = sizes[0] * sizes[1:]
        return np.asarray(
            np.divide(shared.residual_products[0, 1:], scales, out=np.zeros(len(scales)), where=scales > 0)
        )

    def _absorb_waiting(self) -> None:
        waiting, self._waiting, self._waiting_rows = self._waiting, [], 0
        self._absorb(Samples.join(waiting, len(self._own)))

    def _absorb(self, samples: Samples) -> None:
        for rows in slices(len(samples), self._chunk_rows):
            chunk = samples[rows]
            good = usable(chunk)
            if self._origins_s is None:
                if not good.any():
                    continue
                self._origins_s = first_times_s(chunk, good)
            times_s = chunk.times_s - self._origins_s
            rounding_s = 4 * np.spacing(np.abs(chunk.times_s).max(where=good, initial=0))
            with np.errstate(invalid="ignore"):
                shared = (good & (np.abs(times_s - times_s[:, :1]) <= rounding_s)).all(1)
            self._add_rows(self._shared, times_s[:, 0], chunk.values, shared)
            for channel, own in enumerate(self._own):
                self._add_rows(own, times_s[:, channel], chunk.values[:, channel, None], good[:, channel] & ~shared)

    def _add_rows(self, problem: LeastSquares, times_s: Floats, values: Floats, rows: Bools) -> None:
        if rows.any():
            chosen = slice(None) if rows.all() else rows
            table = tone_table(times_s[chosen], self._tones_hz, values.shape[1])
            table[:, self._unknowns :] = values[chosen]
            problem.add(table)


def plain_estimate(recording: Recording) -> Estimate:
    estimator = StreamingEstimator(recording.setup)
    for block in recording.blocks():
        estimator.add(block)
    return estimator.estimate()


def first_times_s(samples: Samples, good: Bools) -> Floats:
    """Each channel's time in the first of the fullest rows. Counting from these, a late start loses no digits."""
    times_s = samples.times_s[good.sum(1).argmax()]
    return np.asarray(np.where(np.isfinite(times_s), times_s, times_s[np.isfinite(times_s)][0]))
