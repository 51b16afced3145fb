"""What to tell the user about a model."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from daq_sampler.errors import DaqWarning
from daq_sampler.modelling.basis import degree
from daq_sampler.modelling.delays import excess_phase_roots
from daq_sampler.modelling.fitting import Fitted, fit_responses
from daq_sampler.modelling.lines import MOST_UNTHINNED
from daq_sampler.modelling.lone_lines import lone_lines_hz
from daq_sampler.modelling.problem import Fit, Problem
from daq_sampler.modelling.transfer_function import MOST_ORDER, Model
from daq_sampler.phrases import listed

_MOST_FRACTIONAL_ORDER = 3
_NEAR = 0.9  # generous: it only decides whether a model with a delay is tried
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
    misfit = math.sqrt(fitted.chi_square / max(fitted.degrees_of_freedom, 1))
    misses = f"misses the lines by {misfit:.3g} times their errors"
    if fitted.scatter:
        factors, frequencies_hz = max(
            zip(fitted.scatter.factors, fitted.scatter.frequencies_hz, strict=True), key=lambda each: each[0].max()
        )
        worst_hz = frequencies_hz[factors == factors.max()]
        misses += (
            f", and those from {worst_hz[0]:.4g} to {worst_hz[-1]:.4g} Hz, which count for less, by "
            f"{math.sqrt(factors.max()):.3g} times"
        )
    if chosen:
        subject = "No rational model was found that fits. The best"
        remedy = "If the plant is nonlinear, lower the amplitudes. "
        remedy += "To force more modes, use 'daq-sampler fit --poles N --zeros M'."
        if not fitted.criterion.allows(degree(fitted.fit.poles) + 6, max(fitted.fit.degrees) + 6):
            remedy = "There are too few lines to try a few more modes. Measure more tones, or state the order."
    else:
        subject = "The model"
        or_delay = "" if fitted.problem.has_delay else ", or add --delay"
        remedy = f"Leave out --poles and --zeros to have the order chosen{or_delay}."
    return DaqWarning("poor-fit", f"{subject} {misses}. Its standard errors allow for that.", remedy)


def _not_rational(fitted: Fitted) -> DaqWarning | None:
    """Enough poles mimic anything within a band. That shows when another kind of model earns a better score."""
    if len(fitted.problem.s) > MOST_UNTHINNED or len(fitted.responses) > 1:
        fitted = _likeliest_stand_in(fitted)
    stand_ins = "The plant is not rational, and these poles and zeros only mimic it within the band"
    if rival := _with_delay(fitted):
        delay_s = rival.fit.delay / (2 * math.pi * rival.problem.unit_hz)
        poles = degree(rival.fit.poles) + rival.problem.integrators
        return DaqWarning(
            "not-rational",
            f"{stand_ins}: a delay of {delay_s:.3g} s with a model of order {poles} explains the lines better.",
            "Use 'daq-sampler fit --delay' (delay=True in Python).",
        )
    if exponent := _fractional_exponent(fitted):
        return DaqWarning(
            "not-rational",
            f"{stand_ins}: a smaller model in s^{exponent:.2f} explains the lines better, as with diffusion or a "
            "constant-phase element.",
            "Use the model as a curve through the lines, and read no meaning into its poles.",
        )
    return None


def _likeliest_stand_in(fitted: Fitted) -> Fitted:
    """A quick fit of the one response with the most zeros in the right half-plane, or else with the most zeros."""
    counts = [(np.count_nonzero(each.zeros.real > 0), degree(each.zeros)) for each in fitted.rationals]
    k, problem = counts.index(max(counts)), fitted.problem
    lines, start = fitted.responses[k].thinned(), fitted.rationals[k]
    return fit_responses([lines], integrators=problem.integrators, delay=problem.has_delay, start=start)


def _with_delay(fitted: Fitted) -> Fitted | None:
    """A stand-in for a delay has zeros in the right half-plane, and poles near their mirror images."""
    problem, zeros = fitted.problem, excess_phase_roots(fitted.fit)[0]
    has_all_pass = np.any(np.abs(fitted.fit.poles[:, None] + zeros.conj()) < _NEAR * zeros.real)
    if problem.has_delay or not (fitted.fits_poorly or has_all_pass):
        return None
    most_poles = MOST_ORDER if fitted.fits_poorly else degree(fitted.fit.poles) + problem.integrators
    rival = fit_responses(fitted.responses, integrators=problem.integrators, delay=True, most_poles=most_poles)
    is_better = rival.score < fitted.score - fitted.criterion.parameter_price
    return rival if is_better and rival.fit.delay > 0 and rival.degrees_of_freedom > 0 else None


def _fractional_exponent(fitted: Fitted) -> float | None:
    """A stand-in for a fractional power of s is a ladder of real poles."""
    problem, criterion = fitted.problem, fitted.criterion
    if np.count_nonzero(fitted.fit.poles.imag == 0) < 2:
        return None

    def rival(exponent: float, order: int) -> Fit:
        fractional = Problem(problem.responses, problem.unit_hz, 0, False, exponent)
        poles = -np.geomspace(fractional.lowest, fractional.highest, order + 2)[1:-1] + 0j
        return fractional.polish(fractional.relocate(fractional.solve(poles, (order,) * len(problem.rows), 0.0), 5))

    def cost(exponent: float, order: int) -> float:
        return min(rival(exponent, order).cost, 1e150)

    # It pays for its exponent, and must win by as much again.
    to_beat = criterion.score(fitted.fit) - 2 * criterion.parameter_price
    for order in range(1, min(_MOST_FRACTIONAL_ORDER + 1, degree(fitted.fit.poles))):
        best = minimize_scalar(cost, bounds=(0.2, 0.98), args=(order,), options={"xatol": 1e-9, "maxiter": 20})
        if criterion.score(rival(best.x, order)) < to_beat:
            return float(best.x)
    return None


def _doubtful_modes(fitted: Fitted) -> DaqWarning | None:
    if not (lines_hz := sorted({*fitted.left_out_hz, *lone_lines_hz(fitted)})):
        return None
    fate = " It is left out of the model." * bool(fitted.left_out_hz)
    return DaqWarning(
        "doubtful-mode",
        f"At {listed(lines_hz)} Hz only one line suggests a mode, and a disturbance would look the same.{fate}",
        "Measure again with more tones around it.",
    )


def _unphysical(model: Model) -> DaqWarning | None:
    """A pole above the band is only a term of the fit, and says nothing of the plant."""
    lowest_hz, highest_hz = model.band_hz
    unstable = [pole for pole in model.poles if pole.re > 0 and pole.natural_frequency_hz <= highest_hz]
    faults = [f"a pole at {pole.re:.3g} rad/s in the right half-plane" for pole in unstable[:1]]
    if model.delay_s is not None and model.delay_s < -2 * (model.delay_std_s or 0):
        faults.append("a negative delay")
    if not faults:
        return None
    remedy = "Unless the plant is like that, or the standard error allows for it, try other orders."
    if unstable and unstable[0].natural_frequency_hz < lowest_hz:
        remedy = "It may be at 0. If the plant integrates, fix poles there with 'daq-sampler fit --integrators K'."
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
