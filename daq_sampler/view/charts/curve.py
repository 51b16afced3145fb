"""A response that is known at every frequency: the simulated plant's, or a fitted model's."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.response.lines import nearest
from daq_sampler.response.table import MOST_GUIDING_MARGIN_DEG, starting_turn_deg
from daq_sampler.view.charts.chart import INK, ORANGE, Limits, Series

Response: TypeAlias = Callable[[Floats], Complexes]

_POINTS, _MOST_POINTS = 200, 1_500
_LONGEST_STEP = 0.08
_NO_POINTS = np.empty(0)
# A model is thin and dark, so that it shows among dots of any colour, and on the truth.
MODEL = Series("line", INK, 1.15, _NO_POINTS, _NO_POINTS, "model")
_TRUTH = Series("line", ORANGE, 2, _NO_POINTS, _NO_POINTS, "true")


@dataclass(frozen=True, eq=False)
class Curve:
    frequencies_hz: Floats
    response: Complexes
    look: Series

    @classmethod
    def of_model(cls, response: Response, tones_hz: Floats, look: Series = MODEL) -> Self:
        """From the first tone to the last, as nothing vouches for it beyond them."""
        ends_hz = (tones_hz[0], tones_hz[-1]) if len(tones_hz) > 1 else band_hz(tones_hz)
        return cls(*_traced(response, ends_hz, tones_hz), look)

    @classmethod
    def of_truth(cls, response: Response, tones_hz: Floats, *, is_linear: bool = True) -> Self:
        look = _TRUTH if is_linear else replace(_TRUTH, label="linear part")
        return cls(*_traced(response, band_hz(tones_hz), tones_hz), look)

    def phases_deg_along(self, tones_hz: Floats, tones_deg: Floats, margins_deg: Floats) -> Floats:
        """On the turn of the nearest tone. It breaks where the tones are too far apart to follow its turns."""
        phases = np.degrees(np.unwrap(np.angle(self.response)))
        usable = np.isfinite(tones_deg) & ~(margins_deg > MOST_GUIDING_MARGIN_DEG)
        if not usable.any():
            return phases + starting_turn_deg(self.frequencies_hz, self.response)
        turns = np.rint((tones_deg[usable] - np.interp(tones_hz[usable], self.frequencies_hz, phases)) / 360)
        turns = turns[nearest(tones_hz[usable], self.frequencies_hz)]
        return np.where(np.diff(turns, prepend=turns[0]), np.nan, phases + 360 * turns)

    def series(self, x: Floats, y: Floats) -> Series:
        return replace(self.look, x=x, y=y)


def band_hz(tones_hz: Floats) -> Limits:
    """The tones with some room on each side."""
    room = max(1.01, (tones_hz[-1] / tones_hz[0]) ** 0.02) if len(tones_hz) > 1 else 2.0
    return float(tones_hz[0] / room), float(tones_hz[-1] * room)


def _traced(response: Response, ends_hz: Limits, tones_hz: Floats) -> tuple[Floats, Complexes]:
    """With more points where the response moves fast, as at a sharp resonance."""
    grid_hz = np.union1d(np.geomspace(*ends_hz, _POINTS), tones_hz)
    values = response(grid_hz)
    while len(grid_hz) < _MOST_POINTS:
        too_far = np.abs(np.diff(values)) > _LONGEST_STEP * np.abs(values[1:])
        too_far &= np.diff(grid_hz) > 1e-7 * grid_hz[1:]
        if not too_far.any():
            break
        grid_hz = np.union1d(grid_hz, np.sqrt(grid_hz[1:] * grid_hz[:-1])[too_far])
        values = response(grid_hz)
    return grid_hz, values
