"""An estimate as rows of text, the same in the terminal, the window and the report."""

import math
from typing import NamedTuple

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.result import Estimate
from daq_sampler.formats.gain import gain_unit

UNKNOWN = "unknown"


class Row(NamedTuple):
    """One line. A margin is the farther end of the 95% interval from the value."""

    frequency_hz: str
    magnitude: str
    magnitude_margin: str
    magnitude_db: str
    phase_deg: str
    phase_margin_deg: str


def ratio_name(estimate: Estimate, output: int) -> str:
    return " / ".join(channel.name for channel in estimate.pair(output))


def headings(estimate: Estimate, output: int) -> Row:
    unit = gain_unit(estimate, output)
    return Row("f (Hz)", f"|G| ({unit})" if unit else "|G|", "±95%", "|G| (dB)", "phase (deg)", "±95%")


def rows(estimate: Estimate, output: int, lines: slice = slice(None)) -> list[Row]:
    """The chosen lines of one output, with as many digits as the margins justify."""
    response = estimate.response[output]
    if not len(response):
        return []
    magnitude, phase_deg = np.abs(response), np.degrees(np.angle(response))
    low, high = estimate.magnitude_interval()
    margin = np.maximum(high[output] - magnitude, magnitude - low[output])
    low, high = estimate.phase_interval_rad()
    margin_deg = np.degrees(high[output] - low[output]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        magnitude_db = 20 * np.log10(magnitude)
        relative = margin / magnitude
    db_decimals = _decimals(relative, fewest=3, most=6) - 1
    decimals = _decimals(margin_deg, fewest=1, most=4)
    tone_digits = frequency_digits(estimate.frequencies_hz)
    return [
        Row(
            f"{estimate.frequencies_hz[k]:.{tone_digits}g}",
            _number(magnitude[k], f"#.{_digits(magnitude[k], margin[k])}g").rstrip("."),
            _number(margin[k], "#.2g" if margin[k] < 9.95 else ".3g"),
            _number(magnitude_db[k], f"z.{db_decimals}f"),
            _number(phase_deg[k], f"z.{decimals}f"),
            _number(margin_deg[k], f".{decimals}f" if margin_deg[k] >= 10.0**-decimals else ".1g"),
        )
        for k in range(len(response))[lines]
        if estimate.inputs == 1 or np.isfinite(response[k])
    ]


def frequency_digits(frequencies_hz: Floats) -> int:
    """Enough significant digits to tell rising frequencies apart."""
    spacing = np.diff(frequencies_hz) / frequencies_hz[1:]
    return _decimals(spacing.min(initial=1.0, keepdims=True), fewest=5, most=14) + 1


def _digits(value: float, margin: float) -> int:
    """Significant digits that end where the margin's second one does."""
    if not 0 < value < math.inf or not 0 <= margin < math.inf:
        return 5
    return max(3, min(7, math.floor(math.log10(value)) - math.floor(math.log10(float(f"{margin:.2g}") or 1e-300)) + 2))


def _decimals(margins: Floats, *, fewest: int, most: int) -> int:
    """Decimal places that show two digits of a typical margin."""
    known = margins[np.isfinite(margins) & (margins > 0)]
    if not len(known):
        return (fewest + most) // 2
    return max(fewest, min(most, 1 - math.floor(math.log10(np.median(known)))))


def _number(value: float, spec: str) -> str:
    return UNKNOWN if math.isnan(value) else format(value, spec)
