"""A fitted transfer function."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.errors import DaqWarning
from daq_sampler.tables import Block, Printable, Table, measured, warning_block

MOST_ORDER = 40

_ROOT_HEADINGS = ("", "f (Hz)", "damping ratio", "s (rad/s)")
_MOST_WRITTEN_OUT = 8  # coefficients; a longer formula is not read


@dataclass(frozen=True)
class Root:
    """A real pole or zero, or the upper one of a pair, in rad/s. A standard error that is unknown is NaN."""

    re: float
    im: float
    natural_frequency_hz: float
    natural_frequency_std_hz: float
    damping: float
    damping_std: float


@dataclass(frozen=True)
class Residue:
    """The r of a pole's term r / (s - pole) in G, in G's unit times rad/s. Over the outputs it is the mode's shape.

    Of a pair it is the upper pole's, and the other's is its conjugate.
    """

    natural_frequency_hz: float
    re: float
    im: float
    re_std: float
    im_std: float


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Model(Printable):
    """G(s) = numerator(s) / denominator(s) exp(-s delay_s), by descending powers of s in rad/s."""

    output: str
    input: str | None = None
    """None for a plant with one input."""
    numerator: Floats
    denominator: Floats
    """Its first coefficient is 1."""
    delay_s: float | None
    covariance: Floats
    """Of the numerator, the denominator without its first coefficient, and the delay if there is one."""
    poles: tuple[Root, ...]
    zeros: tuple[Root, ...]
    chi_square: float
    degrees_of_freedom: int
    p_value: float
    """The chance of so large a misfit if the model is right. NaN where that cannot be tested."""
    warnings: tuple[DaqWarning, ...] = ()
    residues: tuple[Residue, ...] = ()
    """One for each of the `poles` that is not fixed at 0, without the delay."""
    band_hz: tuple[float, float] = (0.0, math.inf)
    """From the lowest line above 0 Hz that it was fitted to, to the highest."""

    @property
    def modes(self) -> tuple[Root, ...]:
        """The pairs of `poles` within `band_hz`, rising. A pair outside it is only a term of the fit."""
        pairs = (root for root in self.poles if root.im and self._is_in_band(root))
        return tuple(sorted(pairs, key=lambda root: root.natural_frequency_hz))

    def _is_in_band(self, root: Root) -> bool:
        return self.band_hz[0] <= root.natural_frequency_hz <= self.band_hz[1]

    @property
    def numerator_std(self) -> Floats:
        return self._errors[: len(self.numerator)]

    @property
    def denominator_std(self) -> Floats:
        return np.append(0.0, self._errors[len(self.numerator) :][: len(self.denominator) - 1])

    @property
    def delay_std_s(self) -> float | None:
        return None if self.delay_s is None else float(self._errors[-1])

    @property
    def _errors(self) -> Floats:
        errors: Floats = np.sqrt(np.diag(self.covariance))
        return errors

    def response(self, frequencies_hz: ArrayLike) -> Complexes:
        """G at the given `frequencies_hz`."""
        s = 2j * np.pi * np.asarray(frequencies_hz, dtype=np.float64)
        # From the roots, which hold a model of high order better than its coefficients do.
        values = self.numerator[0] * np.exp(-s * (self.delay_s or 0.0))
        for zero, pole in zip_longest(_every(self.zeros), _every(self.poles)):
            values = values * (1 if zero is None else s - zero) / (1 if pole is None else s - pole)
        return np.asarray(values)

    def to_json(self) -> dict[str, Any]:
        """What `fit --json` prints, with None for what is unknown."""
        arrays = ("numerator", "numerator_std", "denominator", "denominator_std", "covariance")
        numbers = ("delay_s", "delay_std_s", "chi_square", "degrees_of_freedom", "p_value")
        return {
            "output": self.output,
            "input": self.input,
            **{name: _known(getattr(self, name).tolist()) for name in arrays},
            **{name: _known(getattr(self, name)) for name in numbers},
            "poles": [_known(asdict(root)) for root in self.poles],
            "zeros": [_known(asdict(root)) for root in self.zeros],
            "residues": [_known(asdict(residue)) for residue in self.residues],
            "warnings": [asdict(warning) for warning in self.warnings],
        }

    def _blocks(self) -> list[Block]:
        return [*model_tables([self]), warning_block(self.warnings)]


def model_of(models: Sequence[Model], output: str, source: str) -> Model | None:
    return next((each for each in models if each.output == output and each.input in (None, source)), None)


def models_json(models: Sequence[Model]) -> dict[str, Any]:
    """What `fit --json` prints."""
    return {"models": [each.to_json() for each in models]} if len(models) > 1 else models[0].to_json()


def model_tables(models: Sequence[Model]) -> list[Block]:
    """Of models with common poles: the modes first, and the coefficients last."""
    first = models[0]
    common = [_root_row(root, "mode", "pole") for root in sorted(first.poles, key=lambda root: not root.im)]
    zeros = [[_root_row(root, "zero pair", "zero") for root in model.zeros] for model in models]
    if len(models) == 1:
        roots = [Table(f"Poles and zeros of {_name(first)}", _ROOT_HEADINGS, common + zeros[0], 1)]
    else:
        roots = [Table(f"Poles common to {', '.join(map(_name, models))}", _ROOT_HEADINGS, common, 1)]
        roots += [Table(f"Zeros of {_name(m)}", _ROOT_HEADINGS, own, 1) for m, own in zip(models, zeros, strict=True)]
    blocks: list[Block] = [table for table in (*roots, _shape_table(models)) if table.rows]
    if first.delay_s is not None:
        blocks.append(f"The delay is {measured(first.delay_s, first.delay_std_s or 0.0)} s.")
    test = (
        f"chi-square {first.chi_square:.4g} on {first.degrees_of_freedom} degrees of freedom, p = {first.p_value:.2g}"
    )
    verdict = "The fit cannot be tested." if math.isnan(first.p_value) else f"Test of fit: {test}."
    blocks.append(f"± is one standard error. {verdict}")
    for model in models:
        if len(model.numerator) + len(model.denominator) <= _MOST_WRITTEN_OUT:
            delay = "" if model.delay_s is None else f" exp({-model.delay_s:.6g} s)"
            name = "G" if len(models) == 1 else _name(model)
            blocks.append(f"{name}(s) = ({_polynomial(model.numerator)}) / ({_polynomial(model.denominator)}){delay}")
    rows = [row for model in models for row in _coefficient_rows(model, models)]
    return [*blocks, Table("Coefficients, with s in rad/s", (), rows, 2, is_detail=True)]


def _shape_table(models: Sequence[Model]) -> Table:
    free = [root for root in models[0].poles if root.natural_frequency_hz]
    rows = [
        (f"{mode.natural_frequency_hz:.6g}", _name(model), measured(r.re, r.re_std), measured(r.im, r.im_std))
        for k, mode in enumerate(free)
        for model in models
        for r in model.residues[k : k + 1]
        if mode.im
    ]
    return Table("Mode shapes, as the residue r of r / (s - pole)", ("mode (Hz)", "at", "Re r", "Im r"), rows, 2)


def _name(model: Model) -> str:
    return model.output if model.input is None else f"{model.output}/{model.input}"


def _every(roots: tuple[Root, ...]) -> list[complex]:
    return [complex(root.re, im) for root in roots for im in ((root.im, -root.im) if root.im else (0.0,))]


def _coefficient_rows(model: Model, models: Sequence[Model]) -> list[tuple[str, str]]:
    """The common denominator follows the last numerator."""
    sides = [("numerator" + f" of {_name(model)}," * (len(models) > 1), model.numerator, model.numerator_std, 0)]
    sides += [("denominator", model.denominator, model.denominator_std, 1)] * (model is models[-1])
    return [
        (f"{name} s^{len(values) - 1 - k}", measured(values[k], errors[k]))
        for name, values, errors, first in sides
        for k in range(first, len(values))
        if values[k]
    ]


def _root_row(root: Root, pair_name: str, real_name: str) -> tuple[str, ...]:
    if not root.natural_frequency_hz:
        return real_name, "fixed at 0", "", "0"
    frequency = measured(root.natural_frequency_hz, root.natural_frequency_std_hz)
    if not root.im:
        return real_name, frequency, "", f"{root.re:.6g}"
    return pair_name, frequency, measured(root.damping, root.damping_std), f"{root.re:.6g} ± {root.im:.6g}j"


def _polynomial(coefficients: Floats) -> str:
    parts = []
    for power, value in zip(range(len(coefficients) - 1, -1, -1), coefficients, strict=True):
        if not value:
            continue
        size = "" if abs(value) == 1 and power else f"{abs(value):.6g}"
        variable = {0: "", 1: "s"}.get(power, f"s^{power}")
        parts.append(" ".join(filter(None, ["-" if value < 0 else "+", size, variable])))
    return " ".join(parts).removeprefix("+ ")


def _known(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _known(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_known(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
