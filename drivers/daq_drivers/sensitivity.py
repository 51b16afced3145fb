"""A sensor's sensitivity as its calibration sheet gives it, such as "102.3 mV/g"."""

import re
from dataclasses import dataclass
from typing import Self

_VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6, "µV": 1e-6, "μV": 1e-6}  # the micro sign, and the Greek letter
_FORM = re.compile(rf"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) *({'|'.join(_VOLTS)}) */ *(?:\((.+)\)|(.+))")
_GRAVITY, _POUND_KG, _INCH_M = 9.80665, 0.45359237, 0.0254
_IN_SI_UNITS = (
    {"m/s²": 1.0, "m/s^2": 1.0, "m/s2": 1.0, "g": _GRAVITY},
    {"N": 1.0, "kN": 1e3, "lbf": _POUND_KG * _GRAVITY},
    {"Pa": 1.0, "kPa": 1e3, "bar": 1e5, "psi": _POUND_KG * _GRAVITY / _INCH_M**2},
    {"m/s": 1.0, "mm/s": 1e-3, "in/s": _INCH_M},
    {"m": 1.0, "mm": 1e-3, "µm": 1e-6, "um": 1e-6, "in": _INCH_M, "mil": 1e-3 * _INCH_M},
)


@dataclass(frozen=True)
class Sensitivity:
    volts: float
    """For each of `unit`."""
    unit: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """Like `per_volt`, this raises ValueError as a channel's validator should."""
        match = _FORM.fullmatch(text)
        if not match or not 1e-18 <= abs(volts := float(match[1]) * _VOLTS[match[2]]) <= 1e18:
            raise ValueError(
                f"sensitivity: {text!r} is not a number other than 0, with V, mV or µV for each unit. "
                'Write it as in "102.3 mV/g" or "10.4 mV/(m/s²)".'
            )
        return cls(volts, match[3] or match[4])

    def per_volt(self, unit: str) -> float:
        """How many of `unit` one volt stands for."""
        sizes = next((sizes for sizes in _IN_SI_UNITS if self.unit in sizes), {self.unit: 1.0})
        if unit not in sizes:
            raise ValueError(
                f"unit: the sensitivity's {self.unit!r} cannot be converted to {unit!r}. "
                f"Leave this out, or choose from: {', '.join(sizes)}."
            )
        return sizes[self.unit] / sizes[unit] / self.volts
