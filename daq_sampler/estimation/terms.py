"""What a channel may hold beside its tones. Each term is a few more columns of the least-squares problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.setup import Hold
from daq_sampler.estimation.rotations import chunk_rows, rotations, slices
from daq_sampler.regressors import drift_regressors

_TRANSPOSED_ROWS = 512  # stay in the cache

CARRIER = -1
"""In a ripple, a shape that does not follow the signal, as with PWM."""


@dataclass(frozen=True)
class Tone:
    f_hz: float
    pinned: bool = False
    """Whether the frequency is known beforehand. It is then moved only if the data insist."""
    stated: bool = False
    width = 2

    def columns(self, times_s: Floats) -> Floats:
        return rotations(times_s, np.array([self.f_hz])).view(np.float64)

    def slopes(self, times_s: Floats, columns: Floats, coefficients: Floats) -> Floats:
        """How the term changes with each number that `moved` takes."""
        return np.asarray((2 * np.pi * times_s * (columns @ [-coefficients[1], coefficients[0]]))[:, None])

    def moved(self, steps: Floats) -> Self:
        return replace(self, f_hz=abs(self.f_hz + steps[0]), pinned=False)


@dataclass(frozen=True)
class Decay:
    """The transient of a real pole, a repeated one or a complex pair."""

    time_constant_s: float
    start_s: float
    f_hz: float = 0.0
    repeated: bool = False

    @property
    def width(self) -> int:
        return 2 if self.f_hz or self.repeated else 1

    def columns(self, times_s: Floats) -> Floats:
        age = self._age(times_s)
        envelope = np.exp(-np.minimum(age, 100))[:, None]
        if self.f_hz:
            return envelope * Tone(self.f_hz).columns(times_s)
        return envelope * np.column_stack([np.ones(len(age)), age][: self.width])

    def slopes(self, times_s: Floats, columns: Floats, coefficients: Floats) -> Floats:
        slower = (self._age(times_s) * (columns @ coefficients))[:, None]
        return np.hstack([slower, Tone(self.f_hz).slopes(times_s, columns, coefficients)]) if self.f_hz else slower

    def moved(self, steps: Floats) -> Self:
        time_constant_s = self.time_constant_s * float(np.exp(np.clip(steps[0], -1, 1)))
        return replace(self, time_constant_s=time_constant_s, f_hz=abs(self.f_hz + steps[1]) if self.f_hz else 0.0)

    def _age(self, times_s: Floats) -> Floats:
        return np.asarray(np.maximum(times_s - self.start_s, 0) / self.time_constant_s)


@dataclass(frozen=True)
class Drift:
    degrees: tuple[int, ...]
    span_s: tuple[float, float]
    stated: bool = False

    @property
    def width(self) -> int:
        return len(self.degrees)

    def columns(self, times_s: Floats) -> Floats:
        return drift_regressors(times_s, max(self.degrees), self.span_s)[:, np.array(self.degrees) - 1]


@dataclass(frozen=True, eq=False)
class Multisine:
    tones_hz: Floats
    phasors: Complexes

    def derivatives(self, times_s: Floats, orders: Sequence[int]) -> Floats:
        """A column for each order, each with a mean square of about 1."""
        gains = (1j * self.tones_hz[:, None] / self.tones_hz.max()) ** np.array(orders)
        sizes = np.linalg.norm(self.phasors[:, None] * gains, axis=0) / math.sqrt(2)
        return self.filtered(times_s, gains / np.where(sizes > 0, sizes, 1))

    def filtered(self, times_s: Floats, gains: Complexes | Floats) -> Floats:
        """A column for each column of `gains`, which has a row for each tone."""
        weights = (self.phasors[:, None] * gains).conj()
        chunks = slices(len(times_s), chunk_rows(2 * len(self.tones_hz)))
        return np.vstack([(rotations(times_s[rows], self.tones_hz) @ weights).real for rows in chunks])


@dataclass(frozen=True)
class Ripple:
    """What a DAC's steps leave: derivatives of the signal, each times a polynomial of the position in the hold.

    The polynomials have no mean over the hold, so the tones beside them are the continuous-time fundamentals.
    """

    signal: Multisine
    hold: Hold
    shapes: tuple[tuple[int, int], ...]
    """The order of the derivative and the degree of the polynomial, for each column."""

    @property
    def width(self) -> int:
        return len(self.shapes)

    def columns(self, times_s: Floats) -> Floats:
        orders, degrees = np.array(self.shapes).T
        signals = np.column_stack(
            [self.signal.derivatives(times_s, range(max(orders.max(), 0) + 1)), np.ones(len(times_s))]
        )
        polynomials = drift_regressors(position_in_hold(times_s, self.hold), degrees.max(), (0.0, 1.0))
        return signals[:, orders] * polynomials[:, degrees - 1]


@dataclass(frozen=True)
class Slip:
    """What is left of a clock error too small for the input to show."""

    signal: Multisine
    span_s: tuple[float, float]
    width = 1

    def columns(self, times_s: Floats) -> Floats:
        return self.signal.derivatives(times_s, [1]) * drift_regressors(times_s, 1, self.span_s)


@dataclass(frozen=True)
class Power:
    """All the products of second or third order that a static nonlinearity makes of a signal.

    What it adds to the offset and to each tone is not in it. That stays in G, as it does in plain least squares.
    """

    signal: Multisine
    orders: tuple[int, ...]

    @property
    def width(self) -> int:
        return len(self.orders)

    def columns(self, times_s: Floats) -> Floats:
        rms = float(np.linalg.norm(self.signal.phasors)) / math.sqrt(2) or 1.0
        in_cube = 3 - 0.75 * np.abs(self.signal.phasors / rms) ** 2
        values, in_step = self.signal.filtered(times_s, np.column_stack([np.ones(len(in_cube)), in_cube]) / rms).T
        squared = values * values
        return np.column_stack([squared - 1 if order == 2 else squared * values - in_step for order in self.orders])


@dataclass(frozen=True, eq=False)
class Slack:
    """Lets a fitted frequency or time constant vary, so that the lines' covariance allows for its error."""

    term: Tone | Decay
    coefficients: Floats = field(repr=False)

    @property
    def width(self) -> int:
        return 2 if isinstance(self.term, Decay) and self.term.f_hz else 1

    def columns(self, times_s: Floats) -> Floats:
        return self.term.slopes(times_s, self.term.columns(times_s), self.coefficients)


Term: TypeAlias = Tone | Decay | Drift | Ripple | Slip | Power | Slack


def columns_of(terms: Sequence[Term], times_s: Floats) -> Floats:
    """The columns of all the terms, in their order. Tones are worked out together, which is much faster."""
    columns, spans = np.empty((sum(term.width for term in terms), len(times_s))).T, spans_of(terms)
    tones = {span.start: term.f_hz for term, span in zip(terms, spans, strict=True) if isinstance(term, Tone)}
    if tones:
        pairs = rotations(times_s, np.array([*tones.values()])).view(np.float64)
        places = (np.array([*tones])[:, None] + np.arange(2)).ravel()
        for rows in slices(len(times_s), _TRANSPOSED_ROWS):
            columns.T[places, rows] = pairs[rows].T
    for term, span in zip(terms, spans, strict=True):
        if not isinstance(term, Tone):
            columns[:, span] = term.columns(times_s)
    return columns


def spans_of(terms: Sequence[Term]) -> list[slice]:
    """Which of those columns are each term's."""
    ends = np.cumsum([term.width for term in terms]).tolist()
    return [slice(end - term.width, end) for term, end in zip(terms, ends, strict=True)]


def position_in_hold(times_s: Floats, hold: Hold) -> Floats:
    """From 0 at a step to 1 at the next. An instant that is on a step but for rounding counts as after it."""
    steps = (times_s - hold.edge_s) / hold.period_s
    return np.asarray(steps - np.floor(steps + 1e-6))


def step_times_s(times_s: Floats, hold: Hold | None) -> Floats:
    """When the DAC took the value that it holds at each time."""
    return times_s - hold.period_s * position_in_hold(times_s, hold) if hold else times_s
