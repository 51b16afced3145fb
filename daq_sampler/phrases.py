"""Numbers as they stand in messages."""

import math
from collections.abc import Iterable

_PREFIXES = {-12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
_UNITS_WITH_PREFIXES = ("Hz", "s", "V", "A", "Ω", "ohm", "Ohm", "S", "F", "H", "W", "m", "N", "Pa")
_MOST_DIGITS = 9
_ROUNDING = 1e-12  # the relative error that is left of exact data


def quantity(value: float, std: float | None = None, unit: str = "") -> str:
    """As in "99.92 ± 0.11 kHz": two digits of the error, and the value to the same place. With no `std`, four."""
    if not math.isfinite(value):
        return "unknown"
    if std is None:
        return _rounded(value, 4, unit)
    if not _ROUNDING * abs(value) < std < math.inf:
        return f"{_rounded(value, 6, unit)} ± {'0' if 0 <= std < math.inf else 'unknown'}"
    last = _decade(std, 2) - 1
    value, std = round(value, -last) or value, round(std, -last)
    digits = _decade(value or std) - last + 1
    if not 0 < digits <= _MOST_DIGITS:  # too far apart to share a scale
        return f"{_rounded(value, 2 if digits <= 0 else _MOST_DIGITS, unit)} ± {_rounded(std, 2, unit)}"
    power, exponent, unit = _scale(max(abs(value), std), unit)
    pair = " ± ".join(f"{each / 10.0**power:z.{max(power - last, 0)}f}" for each in (value, std))
    return f"{f'({pair}){exponent}' if exponent else pair} {unit}".rstrip()


def _rounded(value: float, digits: int, unit: str) -> str:
    value = float(f"{value:.{digits}g}")
    power, exponent, unit = _scale(abs(value), unit)
    return f"{value / 10.0**power:z.{max(digits, 6)}g}{exponent} {unit}".rstrip()


def _scale(size: float, unit: str) -> tuple[int, str, str]:
    """The power of ten to take out, and how it is written: as an exponent, or as a prefix of the unit."""
    decade, (above, _, below) = _decade(size or 1.0), unit.partition("/")
    power = 0 if decade == -1 else 3 * (decade // 3)
    if above in _UNITS_WITH_PREFIXES and above != below and power in _PREFIXES:
        return power, "", _PREFIXES[power] + unit
    return (0, "", unit) if -4 <= decade < 6 else (decade, f"e{decade}", unit)


def _decade(value: float, digits: int = 15) -> int:
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def listed(values: Iterable[float], most: int = 6) -> str:
    """Numbers for a message, with as many digits as tell them apart."""
    numbers = list(values)
    digits = next((d for d in range(6, 17) if len({f"{n:.{d}g}" for n in numbers[:most]}) == len(numbers[:most])), 6)
    words = [f"{number:.{digits}g}" for number in numbers[:most]]
    if len(numbers) > most:
        words.append(f"{len(numbers) - most:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def duration(time_s: float) -> str:
    scale, unit = next((each for each in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if time_s >= each[0]), (1e-9, "ns"))
    return f"{float(f'{time_s / scale:.2g}'):g} {unit}"


def amount(value: float, unit: str) -> str:
    return f"{value:.2g} {unit}".strip()
