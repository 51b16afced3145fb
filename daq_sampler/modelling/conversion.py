"""From a fit to the `Model` that users get: coefficients and roots in rad/s."""

import math
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.modelling.basis import degree, with_conjugates
from daq_sampler.modelling.fitting import Fitted
from daq_sampler.modelling.lines import Lines, row_name
from daq_sampler.modelling.rational import Rational
from daq_sampler.modelling.transfer_function import Gain, Model, Residue, Root
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.table import gain_unit

_CLEAR = 3.0  # standard errors


def as_models(fitted: Fitted, estimate: Estimate | None = None) -> tuple[Model, ...]:
    """One for each response, without warnings. The `estimate` gives units, and with several inputs names."""
    rows = {row_name(estimate, row): row for row in range(len(estimate.response))} if estimate else {}
    clear_hz = np.concatenate([_clear_lines_hz(lines) for lines in fitted.problem.responses])
    tones_hz = clear_hz[clear_hz > 0]
    band_hz = (float(tones_hz.min()), float(tones_hz.max())) if len(tones_hz) else (0.0, math.inf)
    models = []
    for lines, rational in zip(fitted.problem.responses, fitted.rationals, strict=True):
        with np.errstate(all="ignore"):
            model = _model(lines.name, rational, fitted, band_hz)
            unit = gain_unit(estimate, rows[lines.name]) if estimate else ""
            model = replace(model, _gain=_gain(rational, _clear_lines_hz(lines), unit, has_modes=bool(model.modes)))
        if estimate and estimate.inputs > 1:
            sink, source = estimate.pair(rows[lines.name])
            model = replace(model, output=sink.name, input=source.name)
        models.append(model)
    return tuple(models)


def _clear_lines_hz(lines: Lines) -> Floats:
    """Those that stand out from their noise, if two do. Among the others, a root or a gain is a guess."""
    is_clear = np.abs(lines.values) ** 2 > _CLEAR**2 * lines.variances
    return lines.frequencies_hz[is_clear] if is_clear.sum() > 1 else lines.frequencies_hz


def _gain(rational: Rational, lines_hz: Floats, unit: str, *, has_modes: bool) -> Gain:
    """In the passband: at the line where it is greatest, or below all modes. It is never extrapolated."""
    f_hz = float(lines_hz[0 if has_modes else np.abs(rational.response(lines_hz)).argmax()])
    value = float(np.abs(rational.response(f_hz))[0])
    return Gain(
        f_hz, value, value * float(np.linalg.norm(rational.error_root.T @ rational.log_slopes(f_hz).real)), unit
    )


def _model(name: str, rational: Rational, fitted: Fitted, band_hz: tuple[float, float]) -> Model:
    unit_rad_s = np.float64(2 * math.pi * rational.unit_hz)
    zeros, poles = rational.zeros * unit_rad_s, rational.poles * unit_rad_s
    zero_errors, pole_errors = (errors * unit_rad_s for errors in rational.root_errors())
    gain = rational.gain * unit_rad_s ** (degree(poles) + rational.integrators - degree(zeros))
    above, above_errors = _polynomial(zeros, zero_errors)
    below, below_errors = _polynomial(poles, pole_errors)
    errors = [
        gain * (above_errors + np.outer(above, rational.error_root[0])),
        np.pad(below_errors[1:], ((0, rational.integrators), (0, 0))),
    ]
    if rational.delay is not None:
        errors.append(rational.error_root[-1:] / unit_rad_s)
    error_root = np.vstack(errors)
    return Model(
        output=name,
        numerator=gain * above,
        denominator=np.pad(below, (0, rational.integrators)),
        delay_s=None if rational.delay is None else float(rational.delay / unit_rad_s),
        covariance=error_root @ error_root.T,
        poles=(Root(0.0, 0.0, 0.0, 0.0, 1.0, 0.0),) * rational.integrators + tuple(map(_root, poles, pole_errors)),
        zeros=tuple(map(_root, zeros, zero_errors)),
        residues=tuple(_residue(rational, k, unit_rad_s) for k in range(len(poles))),
        chi_square=fitted.chi_square,
        degrees_of_freedom=fitted.degrees_of_freedom,
        p_value=fitted.p_value,
        band_hz=band_hz,
    )


def _residue(rational: Rational, pole: int, unit_rad_s: np.float64) -> Residue:
    place = rational.poles[pole]
    value = rational.residue(place) * unit_rad_s
    errors = value * rational.log_residue_errors(pole)
    re_std, im_std = (float(np.linalg.norm(part)) for part in (errors.real, errors.imag))
    im, im_std = (float(value.imag), im_std) if place.imag else (0.0, 0.0)
    return Residue(float(abs(place) * rational.unit_hz), float(value.real), im, re_std, im_std)


def _polynomial(roots: Complexes, errors: Complexes) -> tuple[Floats, Floats]:
    """The monic one with these roots, and the errors of its coefficients that follow from theirs."""
    every = with_conjugates(roots)
    moved = np.zeros((len(every) + 1, errors.shape[1]))
    for k, root in enumerate(roots):
        others = np.atleast_1d(np.poly(np.delete(every, k)))
        moved[1:] -= (2 if root.imag else 1) * np.outer(others, errors[k]).real
    return np.atleast_1d(np.poly(every)).real, moved


def _root(value: complex, errors: Complexes) -> Root:
    # Of the logarithm of the root: the real part is that of its size, the imaginary part that of its angle.
    relative = errors / value
    f_hz, damping, sine = abs(value) / (2 * math.pi), -value.real / abs(value), value.imag / abs(value)
    size_std, angle_std = np.linalg.norm(relative.real), np.linalg.norm(relative.imag)
    return Root(*map(float, (value.real, value.imag, f_hz, f_hz * size_std, damping, angle_std * sine)))
