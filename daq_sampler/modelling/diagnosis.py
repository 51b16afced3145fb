"""What to tell the user about a model."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from daq_sampler.errors import DaqWarning
from daq_sampler.modelling.basis import degree
from daq_sampler.modelling.delays import excess_phase_roots
from daq_sampler.modelling.fitting import Fitted, fit_responses
from daq_sampler.modelling.problem import Problem
from daq_sampler.modelling.transfer_function import Model

_MOST_FRACTIONAL_ORDER = 3
_NEAR = 0.6  # generous: it only decides whether a model with a delay is tried
_COEFFICIENT_TOLERANCE = 1e-3


def diagnose(fitted: Fitted, models: tuple[Model, ...], *, chosen: bool) -> list[DaqWarning]:
    """The warnings, which hold for all of the `models`. `chosen` says whether the order was."""
    with np.errstate(all="ignore"):
        found = (
            _not_rational(fitted) if chosen else None,
            _poor_fit(fitted, chosen),
            _doubtful_modes(fitted),
            _unphysical(models[0]),
            _inexact_coefficients(fitted, models),
        )
    return [warning for warning in found if warning]


def _poor_fit(fitted: Fitted, chosen: bool) -> DaqWarning | None:
    if not fitted.fits_poorly:
        return None
    misfit = math.sqrt(fitted.chi_square / fitted.degrees_of_freedom)
    if chosen:
        subject = "No rational model was found that fits: the best"
        remedy = "The plant may be nonlinear or have changed, or the error bars may be too small. Compare two runs."
    else:
        subject = "The model"
        remedy = (
            "Leave out --poles and --zeros to have the order chosen"
            + ", or add --delay" * (not fitted.problem.has_delay)
            + "."
        )
    return DaqWarning(
        "poor-fit",
        f"{subject} misses the lines by {misfit:.3g} times their errors. Its standard errors allow for that.",
        remedy,
    )


def _not_rational(fitted: Fitted) -> DaqWarning | None:
    """Enough poles mimic anything within a band. That shows when another kind of model earns a better score."""
    to_beat = fitted.criterion.score(fitted.fit) - fitted.criterion.parameter_price
    stand_ins = "The plant is not rational, and these poles and zeros only mimic it within the band"
    if rival := _with_delay(fitted, to_beat):
        delay_s = rival.fit.delay / (2 * math.pi * rival.problem.unit_hz)
        poles = degree(rival.fit.poles) + rival.problem.integrators
        return DaqWarning(
            "not-rational",
            f"{stand_ins}: a delay of {delay_s:.3g} s with a model of order {poles} explains the lines better.",
            "Add --delay (delay=True in Python).",
        )
    if exponent := _fractional_exponent(fitted, to_beat):
        return DaqWarning(
            "not-rational",
            f"{stand_ins}: a smaller model in s^{exponent:.2f} explains the lines better, as with diffusion or a "
            "constant-phase element.",
            "Use the model as a curve through the lines, and read no meaning into its poles.",
        )
    return None


def _with_delay(fitted: Fitted, to_beat: float) -> Fitted | None:
    """A stand-in for a delay has zeros in the right half-plane, and poles near their mirror images."""
    problem, zeros = fitted.problem, excess_phase_roots(fitted.fit)[0]
    has_all_pass = np.any(np.abs(fitted.fit.poles[:, None] + zeros.conj()) < _NEAR * np.abs(zeros))
    if problem.has_delay or not (fitted.fits_poorly or has_all_pass):
        return None
    most_poles = degree(fitted.fit.poles) + problem.integrators + 8 * fitted.fits_poorly
    rival = fit_responses(problem.responses, integrators=problem.integrators, delay=True, most_poles=most_poles)
    score = fitted.criterion.score(rival.fit) + fitted.criterion.parameter_price
    return rival if score < to_beat and rival.fit.delay > 0 else None


def _fractional_exponent(fitted: Fitted, to_beat: float) -> float | None:
    """A stand-in for a fractional power of s is a ladder of real poles."""
    problem, criterion = fitted.problem, fitted.criterion
    if np.count_nonzero(fitted.fit.poles.imag == 0) < 2:
        return None

    def score(exponent: float, order: int) -> float:
        rival = Problem(problem.responses, problem.unit_hz, 0, False, exponent)
        poles = -np.geomspace(rival.lowest, rival.highest, order + 2)[1:-1] + 0j
        fit = rival.polish(rival.relocate(rival.solve(poles, (order,) * len(rival.rows), 0.0), 5))
        return min(criterion.score(fit) + criterion.parameter_price, 1e300)

    for order in range(1, min(_MOST_FRACTIONAL_ORDER + 1, degree(fitted.fit.poles))):
        best = minimize_scalar(score, bounds=(0.2, 0.98), args=(order,), options={"xatol": 1e-4, "maxiter": 20})
        if best.fun < to_beat:
            return float(best.x)
    return None


def _doubtful_modes(fitted: Fitted) -> DaqWarning | None:
    """Those whose own term in the partial fractions would not earn its price without its strongest line."""
    problem, fit = fitted.problem, fitted.fit
    price = fitted.criterion.mode_price * max(1.0, fit.cost / problem.count)
    doubtful = []
    for pole in fit.poles[fit.poles.imag > 0]:
        power = np.zeros(len(problem.s))
        for lines, rows, rational in zip(problem.responses, problem.rows, fitted.rationals, strict=True):
            power[rows] += 2 * np.abs(rational.residue(pole) / (problem.s[rows] - pole)) ** 2 / lines.variances
        if power.sum() - power.max() < price < power.sum():
            doubtful.append(abs(pole) * problem.unit_hz)
    if not doubtful:
        return None
    return DaqWarning(
        "doubtful-mode",
        f"Only one line shows the mode at {' Hz, and one that at '.join(f'{f:.4g}' for f in sorted(doubtful))} Hz. "
        "A disturbance on that line would look the same.",
        "Measure again with more tones around it.",
    )


def _unphysical(model: Model) -> DaqWarning | None:
    unstable = [pole for pole in model.poles if pole.re > 0]
    faults = [f"a pole at {pole.re:.3g} rad/s in the right half-plane" for pole in unstable[:1]]
    if model.delay_s is not None and model.delay_s < -2 * (model.delay_std_s or 0):
        faults.append("a negative delay")
    if not faults:
        return None
    remedy = "Unless the plant is like that, or the standard error allows for it, try other orders."
    if (
        unstable
        and unstable[0].natural_frequency_hz < 6 * unstable[0].natural_frequency_std_hz
        and abs(unstable[0].re) <= min(abs(complex(p.re, p.im)) for p in model.poles if p.re)
    ):
        remedy = "It may be at 0. If the plant integrates, say how often with --integrators (integrators= in Python)."
    return DaqWarning("unphysical-model", f"The model has {' and '.join(faults)}.", remedy)


def _inexact_coefficients(fitted: Fitted, models: tuple[Model, ...]) -> DaqWarning | None:
    for lines, model, each in zip(fitted.problem.responses, models, fitted.fit.numerators, strict=True):
        s = 2j * np.pi * lines.frequencies_hz
        values = np.polyval(model.numerator, s) / np.polyval(model.denominator, s) * np.exp(-s * (model.delay_s or 0))
        if not np.all(
            np.abs(values - each.model) <= _COEFFICIENT_TOLERANCE * np.abs(each.model) + np.sqrt(lines.variances) / 10
        ):
            return DaqWarning(
                "inexact-coefficients",
                f"At order {len(model.denominator) - 1}, the coefficients have too few digits to hold the model.",
                "Use its poles and zeros, with the first coefficient of the numerator as the gain.",
            )
    return None
