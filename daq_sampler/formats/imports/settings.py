"""The sample interval and the units, from the settings that instruments write above or beside a table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from daq_sampler.formats.imports.numbers import is_number
from daq_sampler.formats.imports.rows import split
from daq_sampler.formats.imports.table import Settings, rounding_of
from daq_sampler.formats.imports.units import seconds_per, split_heading, unit_in_cell

_STEP = re.compile(r"(sampl(e|ing)|time)(interval|period|step)|sampl(e|ing)time|[xt]?inc(rement)?|tinterval|delta[xt]")
_SHORT_STEPS = ("dt", "ts", "hresolution", "abtastintervall")
_ABOVE_VALUES = ("start", "increment")
_RATE = re.compile(r"(sampl(e|ing)|acquisition|scan)(rate|freq|frequency)(hz)?|fs|abtastrate")
_START = re.compile(r"start|t0|tstart|x0|xorg|xorigin")
_TIME_UNIT = re.compile(r"(horizontal|x|time)units?|hunit")
_SIGNAL_UNIT = re.compile(r"(vertical|y)units?|vunit")
_QUANTITY = re.compile(r"(?:\w+:)?\s*([-+]?\d*[.,]?\d+(?:[eE][-+]?\d{1,3})?)\s*([^\s,]*)")
_RATE_UNIT = re.compile(r"(?:([kKMG]?)(?:hz|Hz|HZ|Sa?/s|SPS|sps))?")
_RATE_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_TIME_REMARK = re.compile(r"\b(?:times?|t|instants)(?: is| are)? in ([^\W\d]+)", re.IGNORECASE)


def settings_in_text(lines: Sequence[str], separator: str) -> Settings:
    rows = [[cell.strip() for cell in split(line.lstrip("#%/ "), separator)] for line in lines]
    stated: dict[str, str] = {}
    signal_units: list[str] = []
    for key, values in _pairs(lines, rows):
        if _SIGNAL_UNIT.fullmatch(_key(key)) and _key(values[0]) != _key(key):
            signal_units += [word.rpartition(":")[2] for value in values for word in value.split()]
        elif _QUANTITY.match(values[0]) or seconds_per(values[0]):
            unit = values[1] if values[1:] and is_number(values[0]) and seconds_per(values[1]) else ""
            stated.setdefault(key, f"{values[0]} {unit}".strip())
    if remark := next((m[1] for line in lines if (m := _TIME_REMARK.search(line)) and seconds_per(m[1])), None):
        stated.setdefault("time unit", remark)
    return settings_from(stated, tuple(map(unit_in_cell, signal_units)))


def _pairs(lines: Sequence[str], rows: list[list[str]]) -> Iterator[tuple[str, list[str]]]:
    """Keys with their values: in the cells to the right, after a colon, or, as Rigol has it, in the row below."""
    for line, cells in zip(lines, rows, strict=True):
        keys = [k for k, cell in enumerate(cells) if is_key(cell)]
        for first, end in pairwise([*keys, len(cells)]):
            values = cells[first + 1 : end]
            if values := values[: values.index("")] if "" in values[1:] else values:
                yield cells[first], values
        for match in re.finditer(r"([^:=,;\t]+)[:=]\s*(\S[^:=;\t]*?)(?=$|[;\t]|,(?!\d))", line[:500]):
            yield match[1].strip("#%/ "), [match[2]]
    for upper, lower in pairwise(rows):
        yield from ((key, [value]) for key, value in zip(upper, lower, strict=False) if _key(key) in _ABOVE_VALUES)


def _key(text: str) -> str:
    return re.sub(r"[\W_]", "", split_heading(text.rstrip(":= "))[0].lower())


def is_key(cell: str) -> bool:
    key = _key(cell)
    return key in _SHORT_STEPS or any(p.fullmatch(key) for p in (_STEP, _RATE, _START, _TIME_UNIT, _SIGNAL_UNIT))


def settings_from(stated: Mapping[str, str], signal_units: tuple[str, ...] = ()) -> Settings:
    """An interval is preferred to a rate: a scope states its converter's rate even when it saves fewer points."""
    time_unit = next((text for key, text in stated.items() if _TIME_UNIT.fullmatch(_key(key))), "")
    steps, rates, starts = [], [], []
    for key, text in stated.items():
        if not (match := _QUANTITY.match(text)) or re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
            continue
        name, number = _key(key), float(match[1].replace(",", "."))
        unit = match[2] or split_heading(key.rstrip(":= "))[1]
        if _RATE.fullmatch(name) and (rate_unit := _RATE_UNIT.fullmatch(unit)) and 1e-30 < number < 1e30:
            rates.append(1 / (number * _RATE_PREFIXES.get(rate_unit[1], 1.0)))
        elif (unit_s := seconds_per(unit or time_unit or "s")) and abs(number) < 1e30:
            if (_STEP.fullmatch(name) or name in _SHORT_STEPS) and number > 0:
                steps.append((number * unit_s, rounding_of(match[1])))
            elif _START.fullmatch(name):
                starts.append(number * unit_s)
    step_s, rounding = steps[0] if steps else (next(iter(rates), None), 0.0)
    if step_s and (exact_s := [each for each in rates if abs(each / step_s - 1) <= rounding]):
        step_s, rounding = exact_s[0], 0.0
    return Settings(
        step_s=step_s,
        step_rounding=rounding,
        start_s=starts[0] if starts and abs(starts[0]) < 1e6 else 0.0,
        time_unit=time_unit,
        signal_units=signal_units,
    )
