"""A loop's crossings and margins, read off a rational model of its sensitivity.

The model averages the noise of neighbouring lines, follows a resonance between them, and gives the standard errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.config.loop import Injection
from daq_sampler.errors import DaqWarning
from daq_sampler.modelling.basis import degree
from daq_sampler.modelling.fitting import fit_responses
from daq_sampler.modelling.lines import Lines
from daq_sampler.modelling.rational import Rational
from daq_sampler.modelling.transfer_function import MOST_ORDER
from daq_sampler.phrases import listed
from daq_sampler.response.estimate import Estimate

_FEWEST_LINES = 8
_GRID_POINTS = 4000
_WIDEST_GAP_OCTAVES = 0.5
_LONGEST_STEP = 0.7  # of log L, from the line on one side to that on the other
_CLEAR = 4.0  # standard errors; where L is smaller, its phase is noise
_DB = 20 / math.log(10)


@dataclass(frozen=True)
class Crossing:
    """Where |L| is 1, with the phase margin in degrees; or where L is negative, with the gain margin in dB."""

    f_hz: float
    f_std_hz: float
    margin: float
    margin_std: float


@dataclass(frozen=True)
class Margins:
    gain_crossings: tuple[Crossing, ...] = ()
    phase_crossings: tuple[Crossing, ...] = ()
    closest: Crossing | None = None
    """Where L comes nearest to -1, with that distance."""
    warnings: tuple[DaqWarning, ...] = ()


def find_margins(
    sensitivity: Estimate, injection: Injection = "input", timing_std_s: float = 0.0, *, order_error: bool = True
) -> Margins:
    """`timing_std_s` is that of a commanded reference. All lines share its error, so no fit averages it out.

    Without `order_error`, a second fit is saved, and the standard errors may be too small.
    """
    lines = sensitivity.at_lines((sensitivity.frequencies_hz > 0) & np.isfinite(sensitivity.response[0]))
    lines_hz = lines.frequencies_hz
    if len(lines_hz) < _FEWEST_LINES:
        message = f"There are {len(lines_hz)} lines, and margins need at least {_FEWEST_LINES}."
        return Margins(warnings=(DaqWarning("sparse-lines", message, "Use more tones, or 'daq-sampler measure'."),))
    response = Lines.of(lines, 0)
    fitted = fit_responses([response])
    if not response.degrees_of_freedom:
        response = _weighted_as_an_analyser(response, fitted.rationals[0])
        fitted = fit_responses([response], start=fitted.rationals[0])
    model = fitted.rationals[0]
    richer = _richer(model, response, len(lines_hz)) if order_error else model
    reader = _Reader(model, richer, lines_hz, 1 / lines.response[0] - 1, injection, timing_std_s)
    gain = tuple(map(reader.gain_crossing, reader.zeros_of(lambda loop: np.log(np.abs(loop)))))
    on_axis_hz = reader.zeros_of(lambda loop: np.angle(-loop))
    phase = tuple(reader.phase_crossing(f_hz) for f_hz in on_axis_hz if reader.is_clear(f_hz))
    closest = reader.closest()
    warnings = _band_warnings(reader, gain, phase, closest)
    if sparse_hz := [each.f_hz for each in (*gain, *phase, closest) if reader.is_sparse(each.f_hz)]:
        message = (
            f"The lines are too far apart near {listed(sorted({float(f'{f_hz:.3g}') for f_hz in sparse_hz}))} Hz "
            "to show the loop between them. The standard errors there include a rough allowance."
        )
        warnings.append(DaqWarning("sparse-lines", message, "For those crossings, run with more tones there."))
    if fitted.fits_poorly:
        message = (
            "No rational model follows the sensitivity within its errors. The standard errors allow for the misfit."
        )
        warnings.append(DaqWarning("poor-fit", message, "If the loop is nonlinear, lower the amplitudes."))
    return Margins(gain, phase, closest, tuple(warnings))


def _weighted_as_an_analyser(response: Lines, model: Rational) -> Lines:
    """For lines with no error bars. An error in proportion to L moves S by S (1 - S), and the probes' noise evenly.

    The mix of the two is that which makes the residuals most likely.
    """
    values = model.response(response.frequencies_hz)
    shapes = np.abs(values * (1 - values)) ** 2 + np.geomspace(1e-8, 1e2, 21)[:, None]
    shapes /= np.exp(np.log(shapes).mean(1, keepdims=True))
    best = shapes[np.argmin((np.abs(response.values - values) ** 2 / shapes).sum(1))]
    return response.widened(best * np.exp(np.log(response.variances).mean()) / response.variances)


def _richer(model: Rational, response: Lines, tones: int) -> Rational:
    """With one more pole and zero. Dynamics too faint to earn their order still bias a margin; this shows how far."""
    poles, zeros = degree(model.poles) + 1, degree(model.zeros) + 1
    if poles + zeros >= tones or max(poles, zeros) > MOST_ORDER:
        return model
    return fit_responses([response], order=(poles, zeros)).rationals[0]


class _Reader:
    """Crossings of L = 1 / S - 1, with their errors to first order in those of the model."""

    def __init__(
        self,
        model: Rational,
        richer: Rational,
        lines_hz: Floats,
        measured: Complexes,
        injection: Injection,
        timing_std_s: float,
    ) -> None:
        self._richer, self._injection, self._timing_std_s = richer, injection, timing_std_s
        self._model, self.lines_hz, self.measured = model, lines_hz, measured
        roots = np.concatenate([model.poles, model.zeros]) * model.unit_hz
        around_hz = (roots.imag[:, None] + roots.real[:, None] * np.linspace(-8, 8, 81)).ravel()
        grid_hz = np.union1d(np.geomspace(lines_hz[0], lines_hz[-1], _GRID_POINTS), around_hz)
        self._grid_hz = grid_hz[(grid_hz >= lines_hz[0]) & (grid_hz <= lines_hz[-1])]

    def loop(self, f_hz: float) -> complex:
        return complex(1 / self._model.response(f_hz)[0] - 1)

    def zeros_of(self, part: Callable[[Complexes], Floats]) -> list[float]:
        values = part(1 / self._model.response(self._grid_hz) - 1)
        changes = np.flatnonzero((values[1:] * values[:-1] < 0) & (np.abs(np.diff(values)) < math.pi))
        return [brentq(lambda f_hz: part(np.array([self.loop(f_hz)]))[0], *self._grid_hz[k : k + 2]) for k in changes]

    def gain_crossing(self, f_hz: float) -> Crossing:
        errors, slope = self._log_errors(f_hz), self._log_slope(f_hz)
        shifts = -errors.real / slope.real
        margin_std = math.degrees(np.linalg.norm(errors.imag + slope.imag * shifts))
        return Crossing(
            f_hz, f_hz * float(np.linalg.norm(shifts)), math.degrees(np.angle(-self.loop(f_hz))), margin_std
        )

    def phase_crossing(self, f_hz: float) -> Crossing:
        errors, slope = self._log_errors(f_hz), self._log_slope(f_hz)
        shifts = -errors.imag / slope.imag
        margin_std = _DB * float(np.linalg.norm(errors.real + slope.real * shifts))
        return Crossing(f_hz, f_hz * float(np.linalg.norm(shifts)), -_DB * math.log(abs(self.loop(f_hz))), margin_std)

    def closest(self) -> Crossing:
        k = int(np.abs(self._model.response(self._grid_hz)).argmax())
        around_hz = self._grid_hz[max(k - 1, 0)], self._grid_hz[min(k + 1, len(self._grid_hz) - 1)]
        f_hz = float(minimize_scalar(lambda f_hz: abs(1 + self.loop(f_hz)), bounds=around_hz, method="bounded").x)
        loop = self.loop(f_hz)
        errors = (self._log_errors(f_hz) * loop / (1 + loop)).real
        return Crossing(f_hz, math.nan, abs(1 + loop), abs(1 + loop) * float(np.linalg.norm(errors)))

    def is_clear(self, f_hz: float) -> bool:
        return bool(_CLEAR * np.linalg.norm(self._model_errors(f_hz)) < 1)

    def is_sparse(self, f_hz: float) -> bool:
        above = self._line_above(f_hz)
        low_hz, high_hz = self.lines_hz[above - 1 : above + 1]
        step = abs(np.log(self.loop(high_hz) / self.loop(low_hz)))
        return bool(math.log2(high_hz / low_hz) > _WIDEST_GAP_OCTAVES or step > _LONGEST_STEP)

    def _line_above(self, f_hz: float) -> int:
        return int(np.clip(np.searchsorted(self.lines_hz, f_hz), 1, len(self.lines_hz) - 1))

    def _model_errors(self, f_hz: float) -> Complexes:
        """The independent parts of the error of log L."""
        of_sensitivity = self._model.error_root.T @ self._model.log_slopes(f_hz)[:, 0]
        value, turn = self._model.response(f_hz)[0], 1j * math.tau * f_hz * self._timing_std_s
        of_timing = turn if self._injection == "input" else turn * (1 - 1 / value)
        of_order = self._richer.response(f_hz)[0] / value - 1
        return np.asarray(-np.append(of_sensitivity, [of_timing, of_order]) / (1 - value))

    def _log_errors(self, f_hz: float) -> Complexes:
        """Between sparse lines, the model's distance from a straight line through them counts as an error too."""
        if not self.is_sparse(f_hz):
            return self._model_errors(f_hz)
        above = self._line_above(f_hz)
        (low_hz, high_hz), (low, high) = self.lines_hz[above - 1 : above + 1], self.measured[above - 1 : above + 1]
        straight = low * (high / low) ** (math.log(f_hz / low_hz) / math.log(high_hz / low_hz))
        return np.append(self._model_errors(f_hz), abs(np.log(self.loop(f_hz) / straight)) * np.array([1, 1j]) / 2)

    def _log_slope(self, f_hz: float) -> complex:
        return complex(np.log(self.loop(f_hz * (1 + 1e-6)) / self.loop(f_hz * (1 - 1e-6))) / 2e-6)


def _band_warnings(
    reader: _Reader, gain: tuple[Crossing, ...], phase: tuple[Crossing, ...], closest: Crossing
) -> list[DaqWarning]:
    (low_hz, high_hz), reasons = reader.lines_hz[[0, -1]], []
    if abs(reader.loop(high_hz)) > 1:
        reasons.append(
            f"|L| is still over 1 at {high_hz:.4g} Hz, as it also seems if the reference's scale or sign is wrong"
        )
    elif not gain:
        reasons.append(f"|L| is under 1 from {low_hz:.4g} Hz up, so any crossover lies below")
    if not phase:
        reasons.append("the phase of L is not seen to reach -180 degrees, so no gain margin is given")
    if not 1.001 * low_hz < closest.f_hz < 0.999 * high_hz:
        reasons.append("L is nearest to -1 at the band's end, so the modulus margin may be less")
    if not reasons:
        return []
    return [
        DaqWarning("band-too-narrow", f"The band does not show all the margins: {'; '.join(reasons)}.", "Widen it.")
    ]
