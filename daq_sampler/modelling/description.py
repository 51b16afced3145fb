"""Models with common poles as they are printed: what lies in the band first, and all else as details."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from daq_sampler.arrays import Floats
from daq_sampler.phrases import quantity
from daq_sampler.tables import Block, Table

if TYPE_CHECKING:
    from daq_sampler.modelling.transfer_function import Gain, Model, Root

_ROOT_HEADINGS = ("", "f", "damping ratio", "Re s", "Im s")
_MOST_WRITTEN_OUT = 8  # coefficients; a longer formula is not read
_MOST_GAINS = 4
_MOST_NOTCH_DAMPING = math.sqrt(0.5)  # beyond it, a pair of zeros makes no dip


def model_summary(models: Sequence[Model]) -> list[Block]:
    """The modes, corners and gain. Poles outside the band are listed only if there is none inside."""
    first = models[0]
    poles = [root for root in first.poles if first._is_in_band(root)]
    zeros = [root for root in first.zeros if first._is_in_band(root) and len(models) == 1]
    rows = [
        *(_feature(root, "Mode") for root in first.modes),
        *(_feature(root, "Corner") for root in poles if not root.im),
        *(_feature(root, _zero_name(root)) for root in zeros),
        *(_outer_pole(root, first) for root in first.poles if not (poles and root.natural_frequency_hz)),
        *(_gain_row(model._gain, model, models) for model in models if model._gain and len(models) <= _MOST_GAINS),
    ]
    if first.delay_s is not None:
        rows.append(("Delay", quantity(first.delay_s, first.delay_std_s, "s"), ""))
    names = ", ".join(map(_name, models)) if len(models) <= _MOST_GAINS else f"{len(models)} responses"
    low, high = (quantity(each, unit="Hz") for each in first.band_hz)
    band = f" from {low} to {high}" * math.isfinite(first.band_hz[1])
    is_unstable = any(root.re > 0 and root.natural_frequency_hz > first.band_hz[1] for root in first.poles)
    return [
        Table(f"Model of {names}{band}, with one standard error", (), rows, 3),
        "A term of the fit above the band is unstable, so do not simulate the model in time." * is_unstable,
    ]


def fit_test(models: Sequence[Model]) -> str:
    """After the formula, if there is one small model."""
    first, lines = models[0], []
    if len(models) == 1 and len(first.numerator) + len(first.denominator) <= _MOST_WRITTEN_OUT:
        delay = "" if first.delay_s is None else f" exp({-first.delay_s:.6g} s)"
        lines.append(f"G(s) = ({_polynomial(first.numerator)}) / ({_polynomial(first.denominator)}){delay}")
    test = f"chi-square {quantity(first.chi_square)} on {first.degrees_of_freedom:,} degrees of freedom"
    verdict = (
        "The fit cannot be tested." if math.isnan(first.p_value) else f"Test of fit: {test}, p = {first.p_value:.2g}."
    )
    return "\n".join([*lines, verdict])


def model_details(models: Sequence[Model]) -> list[Block]:
    """Every root, the mode shapes and the coefficients."""
    first = models[0]
    poles = [_root_row(root, "mode" if root in first.modes else "pole pair", "pole") for root in first.poles]
    zeros = [[_root_row(root, "zero pair", "zero") for root in model.zeros] for model in models]
    if len(models) == 1:
        roots = {f"Poles and zeros of {_name(first)}": poles + zeros[0]}
    else:
        roots = {f"Poles common to {', '.join(map(_name, models))}": poles}
        roots |= {f"Zeros of {_name(model)}": own for model, own in zip(models, zeros, strict=True)}
    shapes = [
        (
            quantity(root.natural_frequency_hz, unit="Hz"),
            _name(model),
            quantity(r.re, r.re_std),
            quantity(r.im, r.im_std),
        )
        for k, root in enumerate(root for root in first.poles if root.natural_frequency_hz)
        for model in models
        for r in model.residues[k : k + 1]
        if root in first.modes
    ]
    coefficients = [row for model in models for row in _coefficient_rows(model, models)]
    tables = [
        *(Table(f"{title}, with s in rad/s", _ROOT_HEADINGS, rows, 1) for title, rows in roots.items()),
        Table("Mode shapes, as the residue r of r / (s - pole)", ("mode", "at", "Re r", "Im r"), shapes, 2),
        Table("Coefficients, with s in rad/s", (), coefficients, 2, is_detail=True),
    ]
    return [table for table in tables if table.rows]


def _name(model: Model) -> str:
    return model.output if model.input is None else f"{model.output}/{model.input}"


def _frequency(root: Root) -> str:
    return quantity(root.natural_frequency_hz, root.natural_frequency_std_hz, "Hz")


def _zero_name(root: Root) -> str:
    return "Zero" if not root.im else "Notch" if abs(root.damping) < _MOST_NOTCH_DAMPING else "Zero pair"


def _feature(root: Root, name: str) -> tuple[str, str, str]:
    if root.im:
        return name, _frequency(root), f"damping ratio {quantity(root.damping, root.damping_std)}"
    if root.re > 0:
        return name, _frequency(root), "in the right half-plane"
    time_s, share = -1 / root.re, root.natural_frequency_std_hz / root.natural_frequency_hz
    return name, _frequency(root), f"time constant {quantity(time_s, share * time_s, 's')}"


def _outer_pole(root: Root, model: Model) -> tuple[str, str, str]:
    if not root.natural_frequency_hz:
        return "Pole", "fixed at 0", ""
    side = "below" if root.natural_frequency_hz < model.band_hz[0] else "above"
    return "Pole pair" if root.im else "Pole", _frequency(root), f"{side} the band: maybe a mere fitting term"


def _gain_row(gain: Gain, model: Model, models: Sequence[Model]) -> tuple[str, str, str]:
    name = "Gain" if len(models) == 1 else f"Gain of {_name(model)}"
    return name, quantity(gain.value, gain.std, gain.unit), f"at {quantity(gain.f_hz, unit='Hz')}"


def _polynomial(coefficients: Floats) -> str:
    parts = []
    for power, value in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        if not value:
            continue
        size = "" if abs(value) == 1 and power else f"{abs(value):.6g}"
        variable = {0: "", 1: "s"}.get(power, f"s^{power}")
        parts.append(" ".join(filter(None, ["-" if value < 0 else "+", size, variable])))
    return " ".join(parts).removeprefix("+ ")


def _root_row(root: Root, pair_name: str, real_name: str) -> tuple[str, ...]:
    """Of a pair, the upper one."""
    if not root.natural_frequency_hz:
        return real_name, "fixed at 0", "", "0", ""
    if not root.im:
        return real_name, _frequency(root), "", f"{root.re:.6g}", ""
    return pair_name, _frequency(root), quantity(root.damping, root.damping_std), f"{root.re:.6g}", f"{root.im:.6g}"


def _coefficient_rows(model: Model, models: Sequence[Model]) -> list[tuple[str, str]]:
    """The common denominator follows the last numerator."""
    sides = [("numerator" + f" of {_name(model)}," * (len(models) > 1), model.numerator, model.numerator_std, 0)]
    sides += [("denominator", model.denominator, model.denominator_std, 1)] * (model is models[-1])
    return [
        (f"{name} s^{len(values) - 1 - k}", quantity(values[k], errors[k]))
        for name, values, errors, first in sides
        for k in range(first, len(values))
        if values[k]
    ]
