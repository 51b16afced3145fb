"""What is shown of a schedule: how it compares with the optimal density and with uniform sampling."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.data.schedule import Schedule
from daq_sampler.design.criterion import DesignModel
from daq_sampler.design.density import Density, optimal_density
from daq_sampler.view.content.outline import Outline, line_variances
from daq_sampler.view.content.status import duration

_CURVE_POINTS = 600
_BINS_PER_CYCLE = 16
_MOST_BINS = 1 << 23
_MOST_DENSITY_TONES = 250


@dataclass(frozen=True, eq=False)
class Quality:
    """Of one set of instants, for the schedule's tones."""

    information: float
    """Per sample: 1 at best, and 0 if the tones cannot be told apart."""
    error_growth: Floats
    """Each tone's RMS error, over what it would be if the tones were orthogonal."""
    separations_hz: Floats
    leakage: Floats
    """How much of a component shows up at each of `separations_hz` from it."""

    @classmethod
    def of(cls, ticks: Ints, schedule: Schedule) -> Self:
        moments = DesignModel(schedule.frequencies_hz, schedule.tick_s, schedule.window_s).gram(ticks) / len(ticks)
        growth = np.sqrt(line_variances(moments)[1:] / 4)
        information = math.exp(np.linalg.slogdet(moments)[1] / len(moments)) if np.isfinite(growth).all() else 0.0
        # Tones leak into each other across their differences and, through negative frequencies, their sums.
        reach_hz = 2.1 * schedule.frequencies_hz[-1]
        return cls(information, growth, *spectral_window(ticks * schedule.tick_s, schedule.window_s, reach_hz))


def spectral_window(instants_s: Floats, window_s: float, reach_hz: float) -> tuple[Floats, Floats]:
    """|mean(exp(-j 2 pi f t))| up to `reach_hz`, or as far as memory allows. Thinning keeps the peaks."""
    from scipy.fft import next_fast_len, rfft

    span_s = max(8 * window_s, _CURVE_POINTS / 2 / reach_hz)
    if span_s * reach_hz * _BINS_PER_CYCLE > _MOST_BINS:
        span_s = 3 * window_s
    size = next_fast_len(min(_MOST_BINS, math.ceil(span_s * reach_hz * _BINS_PER_CYCLE)), real=True)
    # Each instant is shared between its two nearest bins, whose smoothing is undone below.
    later, bins = np.modf(instants_s * (size / span_s))
    earlier = bins.astype(np.int64)
    counts = np.bincount(earlier, 1 - later, size) + np.bincount(earlier + 1, later, size)
    kept = np.arange(min(size // _BINS_PER_CYCLE, math.ceil(span_s * reach_hz)) + 1)
    heights = np.abs(rfft(counts)[: len(kept)]) / len(instants_s) / np.sinc(kept / size) ** 2
    group = -(-len(kept) // _CURVE_POINTS)
    peaks = np.pad(heights, (0, -len(kept) % group)).reshape(-1, group).argmax(axis=1) + kept[::group]
    return peaks / span_s, np.minimum(heights[peaks], 1.0)


@dataclass(frozen=True, eq=False)
class DesignScene:
    """All but the outline is None for a list of instants that names no tones."""

    path: Path
    method: str
    outline: Outline
    tones_hz: Floats
    own: Quality | None = None
    uniform: Quality | None = None
    density: Density | None = None
    """None if there are too many tones to solve for it quickly, or they cannot be told apart."""

    @classmethod
    def of(cls, schedule: Schedule, path: Path) -> Self:
        tones_hz = np.array(schedule.frequencies_hz)
        known = (path.absolute(), schedule.method, Outline.of(schedule, len(tones_hz)), tones_hz)
        if not len(tones_hz):
            return cls(*known)
        last_tick = math.floor(schedule.window_s / schedule.tick_s * (1 + 1e-12))
        even = np.rint(np.linspace(0, last_tick, len(schedule))).astype(np.int64)
        own, density = Quality.of(schedule.ticks, schedule), None
        if len(tones_hz) <= _MOST_DENSITY_TONES and own.information > 1e-6:
            density = optimal_density(tones_hz, schedule.window_s, schedule.tick_s)
        return cls(*known, own, Quality.of(even, schedule), density)

    @property
    def heading(self) -> str:
        window_s, count = self.outline.window_s, len(self.tones_hz)
        tones = f" for {count:,} tone{'s' * (count > 1)}" if count else ""
        window = f"{window_s:g} s" if window_s < 600 else duration(window_s)
        return f"{self.outline.count:,} instants in {window}{tones} ({self.method})"

    @property
    def verdict(self) -> str:
        if not (self.own and self.uniform):
            return ""
        return f"Information per sample: {self.own.information:.3f}; uniform: {self.uniform.information:.3f}"
