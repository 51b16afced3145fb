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
from daq_sampler.modelling.description import fit_test, model_details, model_summary
from daq_sampler.tables import Block, Printable, warning_block

MOST_ORDER = 40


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


@dataclass(frozen=True)
class Gain:
    """|G| at one frequency, with its standard error."""

    f_hz: float
    value: float
    std: float
    unit: str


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
    _gain: Gain | None = None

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
        return [*model_summary([self]), fit_test([self]), warning_block(self.warnings)]

    def _details(self) -> list[Block]:
        return model_details([self])


def model_of(models: Sequence[Model], output: str, source: str) -> Model | None:
    return next((each for each in models if each.output == output and each.input in (None, source)), None)


def models_json(models: Sequence[Model]) -> dict[str, Any]:
    """What `fit --json` prints."""
    return {"models": [each.to_json() for each in models]} if len(models) > 1 else models[0].to_json()


def model_tables(models: Sequence[Model]) -> list[Block]:
    return [*model_summary(models), fit_test(models), *model_details(models)]


def _every(roots: tuple[Root, ...]) -> list[complex]:
    return [complex(root.re, im) for root in roots for im in ((root.im, -root.im) if root.im else (0.0,))]


def _known(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _known(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_known(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
