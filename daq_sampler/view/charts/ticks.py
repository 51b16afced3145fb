"""Where an axis has ticks, and how they read."""

import math
from typing import NamedTuple

_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_ANGLE_STEPS = (15, 30, 45, 90, 180, 360, 720, 1440, 3600)


class Ticks(NamedTuple):
    values: list[float]
    labels: list[str]
    minor: list[float]


def ticks_for(scale: str, low: float, high: float, most: int, unit_size: float = 1.0) -> Ticks:
    """At most about `most` labelled ticks from `low` to `high`. The labels count in units of `unit_size`."""
    if unit_size != 1:
        values, labels, minor = ticks_for(scale, low / unit_size, high / unit_size, most)
        return Ticks([unit_size * each for each in values], labels, [unit_size * each for each in minor])
    if scale == "hidden" or not low < high:
        return Ticks([], [], [])
    most = max(3, most)
    if scale == "positive" and high > 0:
        low = max(low, 0.0)
    return _log_ticks(low, high, most) if scale == "log" else _even_ticks(low, high, most, scale == "degrees")


def _even_ticks(low: float, high: float, most: int, are_degrees: bool = False) -> Ticks:
    least = (high - low) / most
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(factor * decade for factor in (1, 2, 5, 10, 20) if factor * decade >= least)
    if are_degrees and 10 < least <= _ANGLE_STEPS[-1] and max(-low, high) < 1e6:
        step = next(angle for angle in _ANGLE_STEPS if angle >= least)
    values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    largest, last_place = max(abs(low), abs(high)), math.floor(math.log10(step) + 1e-9)
    if 1e-3 <= largest < 1e6:
        return Ticks(values, [_signed(f"{value:z,.{max(0, -last_place)}f}") for value in values], [])
    digits = max(0, math.floor(math.log10(largest)) - last_place)
    return Ticks(values, [_scientific(value, digits) for value in values], [])


def _log_ticks(low: float, high: float, most: int) -> Ticks:
    decades = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)

    def multiples(factors: tuple[int, ...], every: int = 1) -> list[float]:
        candidates = (float(f"{factor}e{decade}") for decade in decades if decade % every == 0 for factor in factors)
        return [value for value in candidates if low <= value <= high]

    if len(multiples((1, 2, 5))) < 3:
        return _even_ticks(low, high, most)
    span = math.log10(high / low)
    # The closest labels of each choice lie 0.3, 0.48 and 1 decades apart.
    if span <= 0.36 * most:
        values = multiples((1, 2, 5))
    elif span <= 0.5 * most:
        values = multiples((1, 3))
    else:
        values = multiples((1,), math.ceil(span / most))
    minor = multiples(tuple(range(1, 10)) if span <= 0.7 * most else (1,))
    plain = low >= 1e-4 and high < 1e6
    labels = [f"{value:,g}" if plain else _scientific(value, 0) for value in values]
    return Ticks(values, labels, [value for value in minor if value not in values])


def _scientific(value: float, digits: int) -> str:
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".") if digits else mantissa
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPT)
    return power if mantissa == "1" else f"{_signed(mantissa)}×{power}"


def _signed(number: str) -> str:
    return number.replace("-", "−")
