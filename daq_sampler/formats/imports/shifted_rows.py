"""Rows of a log that stand at their neighbours' instants."""

import math
from itertools import combinations

import numpy as np

from daq_sampler.data.samples import Samples
from daq_sampler.errors import InputError
from daq_sampler.regressors import regressors

_STRETCHES = 12
_MOST_CHECKED = 4e6  # rows times unknowns
_LEAST_EVIDENCE = 30.0


def check_not_shifted(samples: Samples, tones_hz: tuple[float, ...]) -> None:
    """A lost row and a stray number cancel in the count. The rows between them then fit their neighbours' instants."""
    unknowns = 2 * len(tones_hz) + 1
    samples = samples[: int(_MOST_CHECKED / unknowns)]
    if not tones_hz or (freedom := len(samples) - unknowns - 2) < 4:
        return
    basis, values = np.linalg.qr(regressors(samples.times_s[:, -1], np.array(tones_hz)))[0], samples.values[:, -1]

    def misfit(readings: np.ndarray) -> float:
        """Without the worst rows, since the lost one and the stray one fit nowhere."""
        squares = np.sort((readings - basis @ (basis.T @ readings)) ** 2)
        return float(squares[:-2].sum()) + 1e-20 * float(values @ values) + 1e-300

    as_it_is = misfit(values)
    ends = np.unique(np.linspace(0, len(values), _STRETCHES + 1).astype(int))
    trials = [
        (misfit(np.concatenate([values[:first], np.roll(values[first:end], by), values[end:]])), first, end)
        for first, end in combinations(ends.tolist(), 2)
        for by in (1, -1)
    ]
    least, first, end = min(trials)
    if freedom * math.log(as_it_is / least) > _LEAST_EVIDENCE + unknowns:
        raise InputError(
            f"from about row {first + 1:,} to row {end:,}, the readings fit the instants beside their own far better. "
            "So one row is lost, and a stray number stands in for it. "
            "Capture it again, with its tick before each reading."
        )
