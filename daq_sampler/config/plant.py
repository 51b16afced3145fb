"""The [plant] section: the simulated plant and its faults."""

from typing import Annotated, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from daq_sampler.arrays import Complexes
from daq_sampler.config.section import NonNegative, Number, Positive, Section, Seed
from daq_sampler.data.limits import MAX_INPUTS, MAX_OUTPUTS

MAX_ORDER = 40
_MOST_STATES = 256

Matrix: TypeAlias = list[list[float]]
Roots: TypeAlias = list[float | Annotated[list[float], Field(min_length=2, max_length=2)]]
Fraction: TypeAlias = Annotated[float, Field(ge=0, lt=1)]


def complex_roots(roots: Roots) -> Complexes:
    """A number is a real root; [re, im] is the pair re ± j im."""
    pairs = [[root] if isinstance(root, float) else [complex(*root), complex(*root).conjugate()] for root in roots]
    return np.array([root for pair in pairs for root in pair], dtype=np.complex128)


class ModeSection(Section):
    """gain w^2 / (s^2 + 2 damping w s + w^2), with a gain for each output, times one for each input."""

    f_hz: Positive
    damping: Positive
    gain: Number | Annotated[list[Number], Field(min_length=1)] = 1.0
    input_gain: Annotated[list[Number], Field(min_length=1)] = Field(default_factory=lambda: [1.0])

    @property
    def gains(self) -> list[float]:
        return self.gain if isinstance(self.gain, list) else [self.gain]


def _rows(numerator: list[float] | Matrix | None) -> Matrix:
    rows = [row for row in numerator or [] if isinstance(row, list)]
    return rows or [[value for value in numerator or [] if isinstance(value, float)]]


class ControllerSection(Section):
    """Each input gets the controller's response to the output in the same place: one for all, or a numerator each."""

    numerator: list[float] | Matrix
    denominator: list[float]

    @property
    def numerators(self) -> Matrix:
        return _rows(self.numerator)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_ratio(self.numerators, self.denominator)
        return self


class PlantSection(Section):
    numerator: list[float] | Matrix | None = None
    denominator: list[float] | None = None
    zeros: Roots | None = None
    poles: Roots | None = None
    gain: float | None = None
    a: Matrix | None = None
    b: list[float] | Matrix | None = None
    c: Matrix | None = None
    d: list[float] | Matrix | None = None
    modes: Annotated[list[ModeSection], Field(min_length=1)] | None = None
    delay_s: NonNegative = 0.0
    controller: ControllerSection | None = None

    dead_zone_v: NonNegative = 0.0
    backlash_v: NonNegative = 0.0
    hysteresis: Fraction = 0.0
    hysteresis_v: Positive = 1.0
    friction_v: NonNegative = 0.0

    seed: Seed = 0
    noise_std: NonNegative = 0.0
    input_noise_std: NonNegative = 0.0
    coloured_noise_std: NonNegative = 0.0
    coloured_noise_time_s: Positive = 0.1
    disturbance_std: NonNegative = 0.0
    disturbance_time_s: Annotated[float, Field(ge=1e-5, le=1e6)] = 0.01
    hum_v: list[NonNegative] = Field(default_factory=list)
    hum_hz: Positive = 50.0
    output_offset_v: Number = 0.0
    drift_v_per_s: Number = 0.0
    nonlinearity: list[Number] = Field(default_factory=list)

    adc_range_v: Positive | None = None
    adc_bits: Annotated[int, Field(ge=2, le=32)] | None = None
    dac_rate_hz: Annotated[float, Field(gt=0, le=1e7)] | None = None
    skew_s: NonNegative = 0.0
    jitter_s: NonNegative = 0.0
    clock_error_ppm: Annotated[float, Field(ge=-2e4, le=2e4)] = 0.0
    drop_probability: Fraction = 0.0

    @property
    def numerators(self) -> Matrix:
        """One row for each output."""
        return _rows(self.numerator)

    @property
    def inputs(self) -> int:
        if self.modes:
            return len(self.modes[0].input_gain)
        return len(self.b[0]) if self.b and isinstance(self.b[0], list) else 1

    @property
    def outputs(self) -> int:
        return len(self.modes[0].gains if self.modes else self.c or self.numerators)

    @property
    def nonlinear_keys(self) -> list[str]:
        """Those in use that act before or within the dynamics, unlike the sensor's `nonlinearity`."""
        return [key for key in ("dead_zone_v", "backlash_v", "hysteresis", "friction_v") if getattr(self, key)]

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        forms = {
            self._check_polynomials: (self.numerator, self.denominator),
            self._check_roots: (self.zeros, self.poles, self.gain),
            self._check_matrices: (self.a, self.b, self.c, self.d),
            self._check_modes: (self.modes,),
        }
        used = [check for check, values in forms.items() if any(value is not None for value in values)]
        if len(used) != 1:
            raise ValueError(
                "numerator: describe the plant in one way: numerator and denominator; zeros, poles and gain; "
                "a, b, c and d; or modes."
            )
        used[0]()
        if self.outputs > MAX_OUTPUTS:
            raise ValueError(f"numerator: the plant has {self.outputs} outputs. Use at most {MAX_OUTPUTS}.")
        if not 1 <= self.inputs <= MAX_INPUTS:
            raise ValueError(f"b: the plant has {self.inputs} inputs. Use 1 to {MAX_INPUTS}.")
        if self.controller and (self.outputs < self.inputs or len(self.controller.numerators) not in (1, self.inputs)):
            raise ValueError(
                f"controller: {self.inputs} inputs have {self.outputs} outputs. The plant needs an output for each "
                "input, and the controller one numerator, or one for each input."
            )
        if self.adc_bits and not self.adc_range_v:
            raise ValueError("adc_bits: the step size also depends on the range. Set adc_range_v.")
        self._check_nonlinear()
        return self

    def _check_nonlinear(self) -> None:
        if self.controller and self.nonlinear_keys:
            raise ValueError(
                f"{self.nonlinear_keys[0]}: only a linear plant can be simulated inside a loop. "
                "Leave out this key, or [plant.controller]."
            )
        moves = any(mode.gains[0] * mode.input_gain[0] for mode in self.modes or [])
        if self.friction_v and not (moves and self.inputs == 1):
            raise ValueError(
                "friction_v: friction needs a mass to act on. Describe the plant by modes, with one input that moves "
                "the first output."
            )

    def _check_polynomials(self) -> None:
        denominator = _check_ratio(self.numerators, self.denominator or [])
        if self.outputs * (len(denominator) - 1) > _MOST_STATES:
            raise ValueError(f"numerator: outputs times poles exceed {_MOST_STATES}. Give the plant as a, b, c and d.")
        for key, row in (("denominator", denominator), *(("numerator", np.array(row)) for row in self.numerators)):
            if np.ptp(np.log10(np.abs(row[row != 0]))) > 250:
                raise ValueError(f"{key}: its coefficients differ too much in size. Give zeros and poles instead.")
        self._check_stable("denominator", np.roots(denominator))

    def _check_roots(self) -> None:
        if self.poles is None or not self.gain:
            raise ValueError("gain: this form needs poles, and a gain that is not 0.")
        poles = complex_roots(self.poles)
        _check_order("zeros", len(complex_roots(self.zeros or [])), "poles", len(poles))
        self._check_stable("poles", poles)

    def _check_modes(self) -> None:
        modes = self.modes or []
        if len({(len(mode.gains), len(mode.input_gain)) for mode in modes}) > 1:
            raise ValueError("modes: their gains are for different numbers of outputs or inputs. Give each the same.")
        _check_order("modes", 0, "modes", 2 * len(modes))

    def _check_matrices(self) -> None:
        if not self.a or any(len(row) != len(self.a) for row in self.a):
            raise ValueError("a: it must be a square matrix, written as a list of rows.")
        states = len(self.a)
        if len(self.b or []) != states or any(np.size(row) != self.inputs for row in self.b or []):
            raise ValueError(
                f"b: it needs {states} numbers, one for each state; or for each a row with one for each input."
            )
        if not self.c or any(len(row) != states for row in self.c):
            raise ValueError(f"c: it needs a row of {states} numbers for each output.")
        if self.d is not None and (len(self.d) != len(self.c) or any(np.size(row) != self.inputs for row in self.d)):
            raise ValueError(f"d: it needs {len(self.c)} numbers, one for each output; or for each a row as in b.")
        _check_order("a", 0, "a", states)
        self._check_stable("a", np.linalg.eigvals(self.a))

    def _check_stable(self, key: str, poles: np.ndarray) -> None:
        # The margin catches poles on the axis that rounding has moved just left of it.
        unstable = poles[poles.real >= -1e-12 * np.abs(poles)]
        if len(unstable) and self.controller is None:
            raise ValueError(
                f"{key}: the pole at {unstable[0].real + 0.0:.4g}{unstable[0].imag:+.4g}j rad/s is not stable, so the "
                "plant never settles. Give every pole a negative real part, or add [plant.controller]."
            )


def _check_ratio(numerators: Matrix, coefficients: list[float]) -> np.ndarray:
    """Returns the denominator without leading zeros."""
    for key, rows in (("numerator", numerators), ("denominator", [coefficients])):
        if not all(any(row) for row in rows):
            raise ValueError(f"{key}: it is missing or all zero. List its coefficients by descending power of s.")
    denominator: np.ndarray = np.trim_zeros(np.array(coefficients), "f")
    zeros = max(len(np.trim_zeros(np.array(row), "f")) - 1 for row in numerators)
    _check_order("numerator", zeros, "denominator", len(denominator) - 1)
    return denominator


def _check_order(zeros_key: str, zeros: int, poles_key: str, poles: int) -> None:
    if poles > MAX_ORDER:
        raise ValueError(f"{poles_key}: the plant has {poles} poles. Use at most {MAX_ORDER}.")
    if zeros > poles:
        raise ValueError(f"{zeros_key}: {zeros} zeros but {poles} poles make the gain grow without end. Add a pole.")
