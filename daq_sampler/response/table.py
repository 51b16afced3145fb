"""An estimate's numbers as they are shown: the same in the terminal, the plots, a notebook and the report."""

from __future__ import annotations

import math
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.response.delays import any_unknown_delay
from daq_sampler.tables import Block, Table

if TYPE_CHECKING:
    from daq_sampler.response.estimate import Estimate

UNKNOWN = "unknown"
MOST_GUIDING_MARGIN_DEG = 60.0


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


def gain_unit(estimate: Estimate, output: int) -> str:
    """A driver's channel with no unit is a pure number. In a data file its unit is unknown, and so is this."""
    above, below = (channel.unit for channel in estimate.pair(output))
    if estimate.origin == "imported" and not (above and below):
        return ""
    if not below:
        return above
    return f"{above or 1}/({below})" if "/" in below or " " in below else f"{above or 1}/{below}"


def decibel_label(estimate: Estimate, output: int) -> str:
    unit, is_ratio = gain_unit(estimate, output), len({channel.unit for channel in estimate.pair(output)}) == 1
    return "|G| (dB)" if is_ratio or not unit else f"|G| (dB re 1 {unit})"


def phases_deg(estimate: Estimate, output: int) -> tuple[Floats, Floats]:
    """Unwrapped from tone to tone, with their 95% margins.

    Only tones with a usable phase decide the turns, so that one lost in noise cannot shift all after it.
    """
    phases, (low, high) = np.angle(estimate.response[output], deg=True), estimate.phase_interval_rad()
    margins = np.degrees(high[output] - low[output]) / 2
    usable = np.flatnonzero(np.isfinite(phases) & ~(margins > MOST_GUIDING_MARGIN_DEG) & (estimate.frequencies_hz > 0))
    if not len(usable):
        return phases, margins
    start_deg = starting_turn_deg(estimate.frequencies_hz[usable], estimate.response[output, usable])
    guide = np.unwrap(phases[usable], period=360) + start_deg
    turns = np.rint((np.interp(np.arange(len(phases)), usable, guide) - phases) / 360)
    return phases + 360 * turns, margins


def starting_turn_deg(frequencies_hz: Floats, response: Complexes) -> float:
    """What brings the first phase between -225 and 135 degrees: an inverting plant then does not flicker across 180.

    A gain that rises faster than the frequency goes with a lead, so an accelerance starts at +180 degrees.
    """
    has_turned = np.abs(np.angle(response * response[0].conj(), deg=True)) > 45
    last = max(1, int(has_turned.argmax()) - 1) if has_turned.any() else -1
    is_leading = abs(response[last]) * frequencies_hz[0] > abs(response[0]) * frequencies_hz[last]
    return -360 * float(np.floor((np.angle(response[0], deg=True) + (135 if is_leading else 225)) / 360))


def columns_of(estimate: Estimate) -> dict[str, Floats]:
    """For other programs, each of the shape of the response. Their phases lie between -180 and 180 degrees."""
    magnitudes, phases_rad = estimate.magnitude_interval(), estimate.phase_interval_rad()
    return {
        "f_hz": np.broadcast_to(estimate.frequencies_hz, estimate.response.shape),
        "re": estimate.response.real,
        "im": estimate.response.imag,
        "var_re": estimate.covariance[..., 0, 0],
        "cov_re_im": estimate.covariance[..., 0, 1],
        "var_im": estimate.covariance[..., 1, 1],
        "degrees_of_freedom": estimate.degrees_of_freedom,
        "magnitude": np.abs(estimate.response),
        "magnitude_low": magnitudes[0],
        "magnitude_high": magnitudes[1],
        "phase_deg": np.angle(estimate.response, deg=True),
        "phase_low_deg": np.degrees(phases_rad[0]),
        "phase_high_deg": np.degrees(phases_rad[1]),
    }


def tables_of(estimate: Estimate) -> list[Block]:
    """One for each response."""
    if not len(estimate.frequencies_hz):
        return [f"No estimate from {_basis(estimate)}."]
    return [table_of(estimate, row) for row in range(len(estimate.response))]


def table_of(estimate: Estimate, output: int, lines: slice | Ints = slice(None)) -> Table:
    """Without the columns that nothing is known of."""
    has_margins = estimate.method is not None or np.isfinite(estimate.covariance).any()
    hidden = ["margin"] * (not has_margins) + ["phase"] * any_unknown_delay(estimate.channels)
    shown = itemgetter(*(k for k, name in enumerate(Row._fields) if not any(word in name for word in hidden)))
    calibration = f", calibrated by {estimate.calibration}" if estimate.calibration else ""
    return Table(
        f"G = {ratio_name(estimate, output)}, from {_basis(estimate)}{calibration}",
        shown(headings(estimate, output)),
        [*map(shown, rows(estimate, output, lines))],
    )


def _basis(estimate: Estimate) -> str:
    origin = "measured" if estimate.origin == "hardware" else estimate.origin
    basis = f"{estimate.samples:,} {origin} samples" if estimate.samples or estimate.method else f"{origin} lines"
    return basis if estimate.complete else f"{basis} of an incomplete run"


def magnitude_margins(estimate: Estimate) -> Floats:
    size, (low, high) = np.abs(estimate.response), estimate.magnitude_interval()
    margins: Floats = np.maximum(high - size, size - low)
    return margins


def headings(estimate: Estimate, output: int) -> Row:
    unit = gain_unit(estimate, output)
    return Row(
        "f (Hz)", f"|G| ({unit})" if unit else "|G|", "±95%", decibel_label(estimate, output), "phase (deg)", "±95%"
    )


def rows(estimate: Estimate, output: int, lines: slice | Ints = slice(None)) -> list[Row]:
    """The chosen lines of one output, with as many digits as the margins justify."""
    response = estimate.response[output]
    if not len(response):
        return []
    magnitude, (phase_deg, margin_deg) = np.abs(response), phases_deg(estimate, output)
    margin = magnitude_margins(estimate)[output]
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
        for k in np.arange(len(response))[lines]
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
