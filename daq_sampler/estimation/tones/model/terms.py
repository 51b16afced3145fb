"""What a channel may hold beside its lines. Each term is a few more columns of the least-squares problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.setup import Hold
from daq_sampler.estimation.numerics.rotations import rotations, slices
from daq_sampler.estimation.tones.model.multisine import Multisine, ToneModel, position_in_hold
from daq_sampler.regressors import drift_regressors

_TRANSPOSED_ROWS = 512  # stay in the cache
_OLDEST_AGE = 100  # time constants; beyond this the exponential is a denormal number, which is slow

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
        envelope = np.exp(-np.minimum(age, _OLDEST_AGE))[:, None]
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
        derivatives = self.signal.derivatives(times_s, range(max(orders.max(), 0) + 1))
        signals = np.column_stack([derivatives, np.ones(len(times_s))])
        polynomials = drift_regressors(position_in_hold(times_s, self.hold), degrees.max(), (0.0, 1.0))
        return signals[:, orders] * polynomials[:, degrees - 1]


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
        rms = self.signal.rms or 1.0
        gain_in_cube = 3 - 0.75 * np.abs(self.signal.phasors / rms) ** 2
        gains = np.column_stack([np.ones(len(gain_in_cube)), gain_in_cube]) / rms
        values, in_step = self.signal.filtered(times_s, gains).T
        squared = values * values
        return np.column_stack([squared - 1 if order == 2 else squared * values - in_step for order in self.orders])


@dataclass(frozen=True)
class Modulation:
    """A gain (derivative 0) or a delay (derivative 1) that changes slowly, alike for all the tones."""

    signal: Multisine
    derivative: int
    change: Drift

    @property
    def width(self) -> int:
        return self.change.width

    @property
    def unit(self) -> float:
        """The coefficient that stands for a relative gain of 1, or for being 1 s early."""
        rad_s = 2 * np.pi * self.signal.tones.frequencies_hz
        return replace(self.signal, phasors=self.signal.phasors * rad_s**self.derivative).rms

    def columns(self, times_s: Floats) -> Floats:
        return self.signal.derivatives(times_s, [self.derivative]) * self.change.columns(times_s)


@dataclass(frozen=True)
class LineChange:
    """One line's phasor, changing as a polynomial of one degree."""

    tones: ToneModel
    line: int
    change: Drift
    width = 2

    @property
    def f_hz(self) -> float:
        return float(self.tones.frequencies_hz[self.line])

    def columns(self, times_s: Floats) -> Floats:
        return Tone(self.f_hz).columns(self.tones.phase_times_s(times_s)) * self.change.columns(times_s)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The slopes of a term in its fitted frequency or time constant, so that the lines' errors allow for theirs."""

    term: Tone | Decay
    coefficients: Floats = field(repr=False)

    @property
    def width(self) -> int:
        return 2 if isinstance(self.term, Decay) and self.term.f_hz else 1

    def columns(self, times_s: Floats) -> Floats:
        return self.term.slopes(times_s, self.term.columns(times_s), self.coefficients)


Change: TypeAlias = Modulation | LineChange
"""These have no mean, so the lines beside them are the means over the window."""

Term: TypeAlias = Tone | Decay | Drift | Ripple | Power | Change | Linearisation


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
