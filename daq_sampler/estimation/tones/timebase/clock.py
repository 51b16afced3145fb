"""The generator's clock against the sampler's: a rate, and a slow wander. One time base serves all the channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import fdtrc

from daq_sampler.arrays import Floats
from daq_sampler.estimation.numerics.fourier import highest_peaks, interpolated_peaks, periodogram
from daq_sampler.estimation.numerics.least_squares import column_squares
from daq_sampler.estimation.numerics.statistics import evidence, threshold
from daq_sampler.estimation.tones.model.multisine import ToneModel
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.regressors import drift_regressors
from daq_sampler.thresholds import FALSE_ALARM_RATE, FEWEST_FOR_SPECTRUM

REACH = 0.012
"""The largest error of rate that is looked for."""

_MOST_DEGREE = 24
_SAMPLES_FOR_A_DEGREE = 10
_FEWEST_CONTROLS = 8
_LEAST_SHARE_BESIDE_LINES = 0.15
_PHASE_ONLY_SHARE = 0.25  # a clock that leaves this little of what changes of size would leave needs no test
_MOST_STEPS = 20
_MOST_TURN_RAD = 1.0  # rms, in one step
_MOST_SCAN_POINTS = 1 << 22
_MOST_SCAN_TONES = 64
_SCAN_ELEMENTS = 3e6  # of all the tables that are fitted in looking for a start
_MOST_STARTS = 400
_CLOSE_FIT = 1e-4  # of the power; a rate that leaves no more than this is not far off


@dataclass(frozen=True, eq=False)
class TimeBase:
    """The generator's time less the sampler's, as Legendre polynomials of degree 1 and up over the record."""

    nominal_hz: Floats
    span_s: tuple[float, float]
    coefficients_s: Floats = field(default_factory=lambda: np.empty(0))
    """Each is the rms of its part."""
    rate_std: float = 0.0

    @property
    def rate(self) -> float:
        """By what share the tones appear too high."""
        return float(self.coefficients_s[:1].sum()) / self.rms_time_s

    @property
    def sampler_error(self) -> float:
        """How much faster the sampler's clock runs: its times are 1 + this times the generator's."""
        return 1 / (1 + self.rate) - 1

    @property
    def has_rate_error(self) -> bool:
        return self.rate**2 > threshold(1, FALSE_ALARM_RATE) * self.rate_std**2

    @property
    def wander_rms_s(self) -> float:
        return float(np.linalg.norm(self.coefficients_s[1:]))

    def tones(self) -> ToneModel:
        wander = None
        if len(self.coefficients_s) > 1:
            scaled = self.coefficients_s * np.sqrt(2 * np.arange(1, len(self.coefficients_s) + 1) + 1) / (1 + self.rate)
            wander = np.polynomial.Legendre([0, 0, *scaled[1:]], domain=self.span_s)
            wander -= wander(0.0)  # the clocks are in step at the first reading
        return ToneModel(self.nominal_hz * (1 + self.rate), wander)

    def at_rate(self, rate: float) -> Self:
        return replace(self, coefficients_s=np.array([rate * self.rms_time_s]))

    def padded(self, degree: int) -> Floats:
        return np.append(self.coefficients_s, np.zeros(degree))[:degree]

    @property
    def rms_time_s(self) -> float:
        """From the middle of the record."""
        return (self.span_s[1] - self.span_s[0]) / math.sqrt(12)


@dataclass(frozen=True, eq=False)
class ClockEvidence:
    """The normal equations for a change of the time base, from one channel or summed over several."""

    information: Floats
    score: Floats
    degrees_of_freedom: int

    @classmethod
    def of(cls, fit: Regression, span_s: tuple[float, float], degree: int) -> Self:
        times_s, left = fit.basis.times_s, fit.degrees_of_freedom - degree
        slopes = fit.multisine.slope(times_s)[:, None] * drift_regressors(times_s, degree, span_s)
        projected = fit.project_out(fit.basis.whitened(slopes))
        gram, products = projected.T @ projected, fit.residual @ projected
        if left < 2 or fit.exact or not np.diag(gram).all():
            return cls(np.zeros((degree, degree)), np.zeros(degree), 0)
        squares = (fit.residual - projected @ np.linalg.lstsq(gram, products, rcond=None)[0]) ** 2
        # Jitter makes the most noise just where the signal is steep, so the variance is taken from those rows too.
        where_steep = np.average(squares, weights=column_squares(projected.T))
        variance = max(squares.mean(), where_steep, 1e-16 * fit.variance) * len(squares) / left
        return cls(gram / variance, products / variance, left)

    @classmethod
    def summed(cls, parts: Sequence["ClockEvidence"]) -> Self:
        information, score = np.sum([p.information for p in parts], axis=0), np.sum([p.score for p in parts], axis=0)
        return cls(information, score, max(part.degrees_of_freedom for part in parts))

    def up_to(self, degree: int) -> Self:
        return replace(self, information=self.information[:degree, :degree], score=self.score[:degree])

    def improve(self, current: TimeBase) -> TimeBase:
        """One Gauss-Newton step, to the degree that has the most evidence beyond its threshold."""
        if not self.degrees_of_freedom:
            return current
        most = len(self.score)
        upper = np.linalg.cholesky(self.information + 1e-10 * np.diag(np.diag(self.information))).T
        standardised = upper @ current.padded(most) + np.linalg.solve(upper.T, self.score)
        rate_evidence = self._evidence(standardised[:1]) - threshold(1, FALSE_ALARM_RATE)
        wander_evidence = [
            self._evidence(standardised[1:degree]) - threshold(degree - 1, FALSE_ALARM_RATE / 4)
            for degree in range(2, most + 1)
        ]
        wanders = max(wander_evidence, default=0) > 0
        degree = 2 + int(np.argmax(wander_evidence)) if wanders else int(rate_evidence > 0)
        root = np.linalg.inv(upper[:degree, :degree])
        rate_std = float(np.linalg.norm(root[:1])) / current.rms_time_s
        return replace(current, coefficients_s=root @ standardised[:degree], rate_std=rate_std)

    def matters(self, current: TimeBase, improved: TimeBase) -> bool:
        """Whether the channels can tell two time bases apart, or only one of them has anything to correct."""
        step = improved.padded(len(self.score)) - current.padded(len(self.score))
        appears = bool(len(improved.coefficients_s)) != bool(len(current.coefficients_s))
        return appears or float(step @ self.information @ step) > threshold(1, FALSE_ALARM_RATE)

    def _evidence(self, standardised: Floats) -> float:
        squares, width = float(standardised @ standardised), len(standardised)
        return float(evidence(squares / (squares + self.degrees_of_freedom), width, self.degrees_of_freedom + width))


def highest_degree(fit: Regression) -> int:
    """That the samples can tell from the lines. Among close lines, wander only moves signal from one to the next."""
    most = int(np.clip(fit.degrees_of_freedom // _SAMPLES_FOR_A_DEGREE, 1, _MOST_DEGREE))
    times_s = fit.basis.times_s
    slopes = fit.multisine.slope(times_s)[:, None] * drift_regressors(times_s, most, fit.basis.span_s)
    orthonormal = np.linalg.qr(slopes)[0]
    kept = orthonormal.T @ fit.basis.project_out(orthonormal.copy())
    least_share = _LEAST_SHARE_BESIDE_LINES * fit.degrees_of_freedom / len(times_s)
    return next((d for d in range(most, 1, -1) if np.linalg.eigvalsh(kept[:d, :d])[0] > least_share), 1)


def find_time_base(nominal: Regression) -> tuple[TimeBase, Regression]:
    """From one channel's fit at the nominal tones, and with its fit on that time base."""
    trusted = TimeBase(nominal.basis.tones.frequencies_hz, nominal.basis.span_s)
    if nominal.exact or nominal.degrees_of_freedom < 3:
        return trusted, nominal
    time_base, fit = _converged(*_start(trusted, nominal), 1)
    if (most := highest_degree(fit)) > 1:
        wandering, its_fit = _converged(time_base, fit, most)
        if (degree := len(wandering.coefficients_s)) > 1 and _is_timing(fit, its_fit, degree - 1):
            return wandering, its_fit
    if not len(time_base.coefficients_s) or not _is_timing(nominal, fit, 1):
        return trusted, nominal
    cycles = float(nominal.basis.duration_s * trusted.nominal_hz.max())
    if abs(time_base.rate) * cycles < 0.5:
        return time_base, fit
    # Far from the nominal rate there are many to choose from. A true match explains the input, a chance one a little.
    needed = threshold(1, FALSE_ALARM_RATE / (1 + 8 * REACH * cycles))
    is_match = nominal.evidence(nominal.rss - fit.rss, 1) > needed and fit.rss < 0.98 * nominal.rss
    return (time_base, fit) if is_match else (trusted, nominal)


def _start(trusted: TimeBase, nominal: Regression) -> tuple[TimeBase, Regression]:
    """The best fit among the rates at which the tones, taken one by one, have the most power."""
    if nominal.rss < _CLOSE_FIT * nominal.values.var() * nominal.degrees_of_freedom:
        return trusted, nominal
    best, least_rss = (trusted, nominal), nominal.rss
    for rate in _likely_rates(nominal):
        time_base = trusted.at_rate(rate)
        if (fit := _on(time_base, nominal)) and (rss := _rss_after_a_step(fit)) < least_rss:
            best, least_rss = (time_base, fit), rss
    return best


def _likely_rates(nominal: Regression) -> Floats:
    times_s, tones_hz = nominal.basis.times_s, nominal.basis.tones.frequencies_hz
    cycles, centred = float(nominal.basis.duration_s * tones_hz.max()), nominal.values - nominal.values.mean()
    step = max(1 / (6 * cycles), 2 * REACH / _MOST_SCAN_POINTS)
    half = int(REACH / step) + 1
    if half < 3:
        return np.empty(0)
    # The smaller each tone's share of the samples, the more of them it takes to stand out.
    most = int(np.clip(min(_MOST_SCAN_POINTS / half, 12 + 1000 * len(tones_hz) / len(times_s)), 4, _MOST_SCAN_TONES))
    total = np.zeros(2 * half + 1)
    for f_hz in tones_hz[np.unique(np.linspace(0, len(tones_hz) - 1, most).round().astype(np.intp))]:
        total += periodogram(
            times_s, centred / np.linalg.norm(centred), f_hz * (1 - half * step), f_hz * step, len(total)
        )
    affordable = int(np.clip(_SCAN_ELEMENTS / nominal.basis.table.size, 2, _MOST_STARTS))
    if nominal.degrees_of_freedom < FEWEST_FOR_SPECTRUM:
        # The tones leak into each other's power, so the right rate need not be a peak.
        points = 2.0 * np.argsort(-total[::2])[:affordable]
    else:
        found = highest_peaks(total, affordable)
        points = interpolated_peaks(total, found[total[found] >= 0.6 * total.max()])
    rates: Floats = (points - half) * step
    return rates[np.abs(rates) * cycles > 0.1]


def _rss_after_a_step(fit: Regression) -> float:
    times_s = fit.basis.times_s
    slope = (fit.multisine.slope(times_s) * (times_s - times_s.mean()))[:, None]
    squares = column_squares(slope)
    return fit.rss - fit.explained(fit.project_out(slope), squares)


def _converged(time_base: TimeBase, fit: Regression, degree: int) -> tuple[TimeBase, Regression]:
    for _ in range(_MOST_STEPS):
        clock = ClockEvidence.of(fit, time_base.span_s, degree)
        improved = clock.improve(time_base)
        step_s = improved.padded(degree) - time_base.padded(degree)
        if step_s @ clock.information @ step_s < 0.1 and len(improved.coefficients_s) == len(time_base.coefficients_s):
            return replace(time_base, rate_std=improved.rate_std), fit
        signal = fit.multisine
        mean_rad_s = (
            2 * np.pi * np.linalg.norm(signal.phasors * signal.tones.frequencies_hz) / math.sqrt(2) / signal.rms
        )
        if (turn_rad := float(np.linalg.norm(step_s) * mean_rad_s)) > _MOST_TURN_RAD:
            shortened = time_base.padded(degree) + step_s * _MOST_TURN_RAD / turn_rad
            improved = replace(improved, coefficients_s=np.trim_zeros(shortened, "b"))
        moved = _on(improved, fit) if abs(improved.rate) < 2 * REACH else None
        is_simpler = len(improved.coefficients_s) < len(time_base.coefficients_s)
        if moved is None or (moved.rss >= fit.rss and not is_simpler):
            break
        time_base, fit = improved, moved
    return time_base, fit


def _is_timing(before: Regression, after: Regression, parameters: int) -> bool:
    """Noise beside the lines changes their size as much as their phase. A clock changes only the phase."""
    basis, controls = before.basis, max(parameters, _FEWEST_CONTROLS)
    if after.exact or before.degrees_of_freedom < _SAMPLES_FOR_A_DEGREE * controls / 2:
        return True
    # Each tone changes in size by as much as a delay would turn it.
    in_phase = before.multisine.filtered(basis.times_s, basis.tones.frequencies_hz[:, None])
    changes = before.project_out(in_phase * drift_regressors(basis.times_s, controls + 1, basis.span_s))
    by_size = (before.residual @ np.linalg.qr(changes)[0]) ** 2
    if after.rss < _PHASE_ONLY_SHARE * (before.rss - by_size.sum()):
        return True
    # Without the first, since the generator's level may drift too.
    ratio = (before.rss - after.rss) / parameters / max(by_size[1:].mean(), after.variance)
    return bool(fdtrc(parameters, controls, ratio) < 10 * FALSE_ALARM_RATE)


def _on(time_base: TimeBase, fit: Regression) -> Regression | None:
    return fit.on(LineBasis.of(fit.basis.times_s, time_base.tones()))
