"""Where a channel's nuisance terms are looked for, and how much evidence each needs."""

import math
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.numerics.fourier import OVERSAMPLING
from daq_sampler.estimation.numerics.grids import folded, grid_step
from daq_sampler.estimation.numerics.statistics import peak_threshold, threshold
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.model.terms import Decay, Drift, LineChange, Modulation, Power, Ripple, Term, Tone
from daq_sampler.estimation.tones.nuisance.distortion import Product, Products
from daq_sampler.estimation.tones.nuisance.proposals import Contest
from daq_sampler.response.lines import nearest
from daq_sampler.thresholds import FALSE_FINDING_RATE, FEWEST_TO_SELECT

MOST_PERIODOGRAM_POINTS = 1 << 22
MOST_LINE_CHANGE_DEGREE = 4

_MAINS_TOP_HZ = 190.0  # the third harmonic
_MOST_MAINS_CYCLES = 2e4
_TIME_CONSTANTS_TRIED = 20
_SAME_FREQUENCY_CYCLES = 0.03
_CLEAR_OF_LINES_CYCLES = 0.5


class SearchSpace:
    """Noise alone passes for a term of each kind at about `false_alarm_rate`, however many places are tried."""

    def __init__(self, plain: Regression, false_alarm_rate: float) -> None:
        basis: LineBasis = plain.basis
        self.false_alarm_rate = false_alarm_rate
        self.span_s, self.duration_s = basis.span_s, basis.duration_s
        self._tones_hz, self._grid_s = basis.tones.frequencies_hz, grid_step(basis.times_s)
        self._lines_hz = np.sort(folded(np.append(0.0, self._tones_hz), self._grid_s))
        self._left_to_noise = max(FEWEST_TO_SELECT, plain.degrees_of_freedom // 3)
        top_tone_hz, rate_hz = float(self._tones_hz.max()), len(basis.times_s) / self.duration_s
        wanted_hz = max(3.2 * top_tone_hz, 2 * rate_hz, min(_MAINS_TOP_HZ, _MOST_MAINS_CYCLES / self.duration_s))
        nyquist_hz = 0.5 / self._grid_s if self._grid_s else math.inf
        self.top_hz = min(wanted_hz, nyquist_hz, MOST_PERIODOGRAM_POINTS / OVERSAMPLING / self.duration_s)
        self.top_ring_hz = min(self.top_hz, 2 * top_tone_hz)
        # Anything shorter than the first few samples is a spike.
        few = min(3 if len(basis.times_s) < 500 else 8, len(basis.times_s) - 1)
        self.shortest_decay_s = max(float(basis.times_s[few]) - self.span_s[0], 1e-7 * self.duration_s)

    @cached_property
    def products(self) -> Products:
        return Products(self._tones_hz, self._grid_s)

    def product_at(self, f_hz: float) -> Product | None:
        return self.products.at(f_hz, _SAME_FREQUENCY_CYCLES / self.duration_s)

    def free_columns(self, fit: Regression) -> int:
        """How many more columns the fit may take."""
        return fit.degrees_of_freedom - self._left_to_noise

    def contest(self, fit: Regression) -> Contest:
        return Contest(fit, self.threshold, self.free_columns(fit))

    def clearance_cycles(self, frequencies_hz: Floats) -> Floats:
        """From the nearest line or alias of one, in cycles over the window."""
        apparent_hz = folded(frequencies_hz, self._grid_s)
        return np.abs(apparent_hz - self._lines_hz[nearest(self._lines_hz, apparent_hz)]) * self.duration_s

    def allows(self, term: Tone | Decay) -> bool:
        """Whether it is where it can be told from a line and from a spike."""
        if isinstance(term, Tone):
            return bool(self.clearance_cycles(np.array([term.f_hz]))[0] > _CLEAR_OF_LINES_CYCLES)
        windows = term.time_constant_s / self.duration_s
        if term.time_constant_s < self.shortest_decay_s / 2 or windows > (20 if term.f_hz else 2):
            return False
        return not term.f_hz or windows < 1.5 or self.allows(Tone(term.f_hz))

    def threshold(self, term: Term) -> float:
        """The evidence that a term needs. Stated ones need none."""
        rate = self.false_alarm_rate
        match term:
            case Tone(stated=False, pinned=False):
                return self._free_tone_threshold
            case Tone(stated=False):
                return self._product_threshold
            case Decay():
                frequencies_tried = 1 + 20 * self.top_ring_hz * term.time_constant_s if term.f_hz else 1
                # A repeated pole imitates a single one well, with the wrong time constant.
                handicap = 10 if term.repeated else 1
                return threshold(term.width, rate / (_TIME_CONSTANTS_TRIED * frequencies_tried * handicap))
            case Drift(stated=False):
                return threshold(term.width, rate / 2**term.width)
            case Power():
                return threshold(term.width, rate / 3)
            case Modulation():
                return threshold(term.width, rate / 8)
            case LineChange():
                return threshold(term.width, rate / (MOST_LINE_CHANGE_DEGREE * len(self._tones_hz)))
            case Ripple():
                return threshold(term.width, FALSE_FINDING_RATE)
        return 0.0

    @cached_property
    def _free_tone_threshold(self) -> float:
        return peak_threshold(self.top_hz * self.duration_s, self.false_alarm_rate)

    @cached_property
    def _product_threshold(self) -> float:
        return min(self._free_tone_threshold, threshold(2, self.false_alarm_rate / len(self.products.frequencies_hz)))
