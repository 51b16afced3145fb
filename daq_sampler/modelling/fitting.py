"""A transfer function from an estimate, weighted by its covariance."""

import math

import numpy as np
from scipy.special import fdtrc

from daq_sampler.arrays import Bools, Floats
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.estimation.numerics.least_squares import triangular_inverse
from daq_sampler.estimation.result import Estimate, widening
from daq_sampler.modelling.rational import RationalProblem
from daq_sampler.modelling.transfer_function import Model, Root

_ROUNDING = 1e-9  # no line is believed to more than this share of its size
_POOR_FIT = 0.01
_MOST_INFLATION = 1e24


def fit_rational(estimate: Estimate, output: int, poles: int, zeros: int, *, delay: bool) -> Model:
    name = estimate.channels[output + 1].name
    lines = np.isfinite(estimate.response[output])
    frequencies_hz, measured = estimate.frequencies_hz[lines], estimate.response[output, lines]
    # G(0) has no imaginary part.
    parts = np.column_stack([np.ones(len(measured), np.bool_), frequencies_hz > 0]).ravel()
    unknowns = poles + zeros + 1 + delay
    if unknowns > parts.sum():
        raise InputError(
            f"poles, zeros: the model has {unknowns} unknowns, but the {len(measured)} lines of {name} give "
            f"{parts.sum()} numbers. Use fewer poles or zeros, or measure more tones."
        )
    if not measured.any():
        raise InputError(f"output: {name} has no response at any line, so there is nothing to fit. Check its wiring.")
    covariance, testable = _covariance(estimate, output, lines)
    unit_rad_s = 2 * math.pi * math.exp(np.log(frequencies_hz[frequencies_hz > 0]).mean())
    variances = np.diag(covariance).reshape(-1, 2).sum(1)
    s = 2j * np.pi * frequencies_hz / unit_rad_s
    problem = RationalProblem(s, measured, variances, _whitener(covariance, parts), poles, zeros, delay)
    if (parameters := problem.solve()) is None:
        raise InputError(f"poles: no model with {poles} poles and {zeros} zeros can be worked out. Use fewer.")
    chi_square, spare = float(np.sum(problem.residual(parameters) ** 2)), int(parts.sum()) - unknowns
    freedom = float(np.median(estimate.degrees_of_freedom[output, lines]))
    p_value = float(fdtrc(spare, freedom, chi_square / spare)) if spare and testable else math.nan
    # Where the error bars are missing or do not explain the misfit, the misfit sets the standard errors.
    scale = 1.0 if testable and not p_value < _POOR_FIT else chi_square / spare if spare else math.nan
    spread = scale * _inverse_information(problem.jacobian(parameters))
    units = unit_rad_s ** np.concatenate(
        [poles - zeros + np.arange(zeros + 1.0), np.arange(1, poles + 1), [-1] * delay]
    )
    numerator, denominator, delay_s = problem.split(parameters * units)
    above, below, _ = problem.split(parameters)
    first, end = zeros + 1, zeros + 1 + poles
    found = _roots(below, np.pad(spread[first:end, first:end], (1, 0)), unit_rad_s)
    early = delay and bool(parameters[-1] < -2 * math.sqrt(spread[-1, -1]))
    return Model(
        output=name,
        numerator=numerator,
        denominator=denominator,
        delay_s=delay_s if delay else None,
        covariance=spread * units * units[:, None],
        poles=found,
        zeros=_roots(above, spread[:first, :first], unit_rad_s),
        chi_square=chi_square if testable else math.nan,
        degrees_of_freedom=spare,
        p_value=p_value,
        warnings=(*estimate.warnings, *_warnings(found, p_value, math.sqrt(scale), early)),
    )


def _covariance(estimate: Estimate, output: int, lines: Bools) -> tuple[Floats, bool]:
    """Before any widening, since the F test allows for few degrees of freedom. If unknown, equal relative errors."""
    sizes = np.abs(estimate.response[output, lines])
    sizes = np.repeat(np.maximum(sizes, _ROUNDING * sizes.max()), 2)
    if not np.isfinite(estimate.covariance[output, lines]).all():
        return np.diag(sizes**2), False
    rows = np.repeat(lines, 2)
    scales = (
        np.ones(len(sizes))
        if estimate.plain
        else np.repeat(widening(estimate.degrees_of_freedom[output, lines]), 2) ** -0.5
    )
    joint = estimate.joint_covariance(output)[np.ix_(rows, rows)] * scales * scales[:, None]
    return joint + np.diag((_ROUNDING * sizes) ** 2 + _ROUNDING * np.diag(joint)), True


def _whitener(covariance: Floats, parts: Bools) -> Floats:
    whitener = np.zeros((parts.sum(), len(parts)))
    whitener[:, parts] = triangular_inverse(np.linalg.cholesky(covariance[np.ix_(parts, parts)]).T).T
    return whitener


def _inverse_information(jacobian: Floats) -> Floats:
    scales = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    _, sizes, mixes = np.linalg.svd(jacobian / scales, full_matrices=False)
    root = mixes.T / np.maximum(sizes, _MOST_INFLATION**-0.5) / scales[:, None]
    inverse: Floats = root @ root.T
    return inverse


def _roots(coefficients: Floats, covariance: Floats, unit_rad_s: float) -> tuple[Root, ...]:
    roots = []
    for value in sorted((root + 0j for root in np.roots(coefficients) if root.imag >= 0), key=abs):
        with np.errstate(all="ignore"):
            # Of the logarithm of the root: the real part is that of its size, the imaginary part that of its angle.
            slopes = -np.vander([value], len(coefficients))[0] / np.polyval(np.polyder(coefficients), value) / value
            size_std, angle_std = (np.sqrt(abs(part @ covariance @ part)) for part in (slopes.real, slopes.imag))
        f_hz, angle = abs(value) * unit_rad_s / (2 * math.pi), np.angle(value)
        numbers = value.real * unit_rad_s, value.imag * unit_rad_s, f_hz, f_hz * size_std
        roots.append(Root(*map(float, (*numbers, -math.cos(angle), angle_std * abs(math.sin(angle))))))
    return tuple(roots)


def _warnings(poles: tuple[Root, ...], p_value: float, misfit: float, early: bool) -> list[DaqWarning]:
    warnings = []
    if p_value < _POOR_FIT:
        warnings.append(
            DaqWarning(
                "poor-fit",
                f"The model misses the lines by {misfit:.3g} times their errors. Its standard errors allow for that.",
                "Try more poles or zeros, or a delay.",
            )
        )
    unstable = [f"a pole at {pole.re:.3g} rad/s in the right half-plane" for pole in poles if pole.re > 0]
    if faults := unstable[:1] + ["a negative delay"] * early:
        remedy = "Unless the plant is like that, or the standard error allows for it, try other orders."
        warnings.append(DaqWarning("unphysical-model", f"The model has {' and '.join(faults)}.", remedy))
    return warnings
