"""Numbers as they stand in messages."""

from collections.abc import Iterable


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
