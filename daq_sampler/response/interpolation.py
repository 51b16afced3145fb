"""A response between its lines, with the error of getting there."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints

# A line is taken to be on the first or the last of another response if they differ as two findings of one tone do.
_EDGE_SHARE_OF_FREQUENCY, _EDGE_SHARE_OF_SPACING = 1e-3, 0.02
_MOST_NOISE_GAIN = 1.5
_MARGIN = 2.5  # on the next term of the series, since the terms after it are left out


def within(lines_hz: Floats, wanted_hz: Floats) -> Bools:
    """Which of the wanted lines need no extrapolating. The `lines_hz` are positive."""
    if not len(lines_hz):
        return np.zeros(len(wanted_hz), np.bool_)
    ends_hz = lines_hz[[0, -1]]
    spacings_hz = np.diff(lines_hz)[[0, -1]] if len(lines_hz) > 1 else ends_hz / 100
    low_hz, high_hz = np.minimum(_EDGE_SHARE_OF_FREQUENCY * ends_hz, _EDGE_SHARE_OF_SPACING * spacings_hz)
    return np.asarray((wanted_hz >= ends_hz[0] - low_hz) & (wanted_hz <= ends_hz[1] + high_hz))


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Of log G over log f: by a cubic through four lines, or a straight line where a cubic would magnify noise."""

    values: Complexes
    relative_error: Floats
    """Of interpolating, from how much one more line on either side changes the value."""
    gaps: Ints
    """The line below each wanted one."""
    neighbours: Ints
    weights: Floats
    """On log G at the `neighbours`. Both have the shape (wanted lines, 4)."""

    @classmethod
    def of(cls, lines_hz: Floats, values: Complexes, wanted_hz: Floats) -> Self:
        x, at, count = np.log(lines_hz), np.log(wanted_hz), len(lines_hz)
        logs = np.log(np.abs(values)) + 1j * np.unwrap(np.angle(values))
        gaps = np.clip(np.searchsorted(x, at) - 1, 0, max(count - 2, 0))

        def through(first: Ints, size: int) -> tuple[Complexes, Ints, Floats]:
            lines = np.clip(first, 0, count - size)[:, None] + np.arange(size)
            weights = _lagrange(x[lines], at)
            return (weights * logs[lines]).sum(1), lines, weights

        def trial(size: int) -> tuple[Complexes, Floats, Ints, Floats]:
            first = gaps + 1 - (size + 1) // 2
            found, lines, weights = through(first, size)
            if size < count:
                error = np.maximum(*(np.abs(through(start, size + 1)[0] - found) for start in (first - 1, first)))
            else:  # nothing shows the curvature, so it may bulge by a share of the step
                error = np.abs(weights.prod(1) * (logs[-1] - logs[0]))
            padding = ((0, 0), (0, 4 - size))
            return found, _MARGIN * error, np.pad(lines, padding, "edge"), np.pad(weights, padding)

        found, error, neighbours, weights = best = trial(min(count, 2))
        if count > 4:
            cubic = trial(4)
            is_calm = (cubic[3] ** 2).sum(1) <= _MOST_NOISE_GAIN
            for chosen, other in zip(best, cubic, strict=True):
                chosen[is_calm] = other[is_calm]
        return cls(np.exp(found), error, gaps, neighbours, weights)


def _lagrange(nodes: Floats, at: Floats) -> Floats:
    """The weights of the polynomial through each row of `nodes`."""
    is_own = np.eye(nodes.shape[1], dtype=np.bool_)
    spans = np.where(is_own, 1.0, nodes[:, :, None] - nodes[:, None, :])
    return np.asarray(np.where(is_own, 1.0, (at[:, None] - nodes)[:, None, :] / spans).prod(2))
