"""Units, and how column headings state them."""

import re
import unicodedata

_SECONDS = {
    1e-12: "ps picosecond",
    1e-9: "ns nsec nanos nanosec nanosecond nanosekunde",
    1e-6: "us usec micros microsec microsecond mikrosekunde microseconde мкс 微秒 マイクロ秒",
    1e-3: "ms msec millis millisec millisecond millisekunde milliseconde milisegundo мс 毫秒 ミリ秒",
    1.0: "s sec second sek sekunde seconde segundo secondi с сек 秒",
    60.0: "min minute minuto мин",
    3600.0: "h hr hour stunde std heure hora ч",
    86400.0: "d day tag tage jour",
}
_SECONDS_BY_NAME = {name: seconds for seconds, names in _SECONDS.items() for name in names.split()}
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6}
_BASES = ("V", "A", "N", "Nm", "Pa", "W", "T", "m", "m/s", "m/s2", "m/s^2", "rad", "rad/s", "bar")
_SPELLED = {"volt": "V", "ampere": "A", "amp": "A", "nano": "n", "micro": "u", "milli": "m", "kilo": "k"}
_UNPREFIXED = {"g", "deg", "°", "°c", "degc", "k", "%", "rpm", "hz", "count", "counts", "lsb", "a.u.", "sequence"}
_NO_UNIT = re.compile(r"[-–—?]*|1|value|none|n/?a|(.*\b)?(units?|einheit(en)?):?", re.IGNORECASE)

_WITHIN_A_NAME = {"ms", "us", "µs", "ns", "millis", "micros", "milliseconds", "microseconds", "mV", "uV", "µV", "mA"}
_WIDE_BRACKETS = str.maketrans("（）［］【】", "()[][]")
_BRACKETED = re.compile(r"(.*?)[(\[{<]\s*(?:in )?([^()\[\]{}<>]*)[)\]}>](.*)")
_TRAILING = re.compile(r"(.*?)(?:(?:^|[ _])in[ _]|\s*[/,:]\s*|[ _.-]+|(?<=[a-z])(?=[A-Z])|(?<=\d))([^\W\d_]+)\.?")
_RATIO = re.compile(r"(.+)[ _]((\S+)/([^\W\d]+)\S*)")  # Speed mm/s
_NAMES_A_SIGNAL = re.compile(r"(ch|chan|channel|plot|ai|in|out)\W*\w?|\d+", re.IGNORECASE)


def _plain(unit: str) -> str:
    return unicodedata.normalize("NFKC", unit.replace("Âµ", "u")).strip().replace("μ", "u").replace("Μ", "u")


def seconds_per(unit: str) -> float | None:
    """The length of a unit of time. None for anything else."""
    name = _plain(unit).lower().replace(" ", "").rstrip(".")
    singular = name[:-1] if len(name) > 2 and name[-1] in "sn" else ""
    return _SECONDS_BY_NAME.get(name) or _SECONDS_BY_NAME.get(singular)


def without_prefix(unit: str) -> tuple[str, float] | None:
    """A signal's unit as a base unit and a factor: mV is (V, 0.001). None if the unit is not known."""
    symbol = re.sub(r"(?i)^([numk]) (?=[va]$)|(?:(?<=[vat])|(?<=amp)) ?[ad]c$", r"\1", _plain(unit))
    if re.fullmatch("(мк|м|к)?[ВА]", symbol):
        symbol = symbol.replace("мк", "u").translate(str.maketrans("мкВА", "mkVA"))
    if spelled := re.fullmatch(r"(nano|micro|milli|kilo|[num]|)\s?(volt|ampere|amp)s?", symbol.lower()):
        symbol = _SPELLED.get(spelled[1], spelled[1]) + _SPELLED[spelled[2]]
    elif re.fullmatch(r"[numk]?v|[um]a", symbol.lower()):  # in a heading in capitals, MV is not megavolts
        symbol = symbol[:-1].lower() + symbol[-1].upper()
    if symbol in _BASES:
        return symbol, 1.0
    if symbol[1:] in _BASES and symbol[0] in _PREFIXES:
        return symbol[1:], _PREFIXES[symbol[0]]
    return None


def is_unit(text: str) -> bool:
    return bool(seconds_per(text) or without_prefix(text)) or text.lower() in _UNPREFIXED


def is_scaled(unit: str) -> bool:
    """Whether overlooking this unit would change the result."""
    return (seconds_per(unit) or (without_prefix(unit) or ("", 1.0))[1]) != 1.0


def unit_in_cell(cell: str) -> str:
    """What a cell in a row of units states, without its brackets."""
    unit = cell.strip().strip("()[]{}<>").strip().removeprefix("in ")
    return "" if _NO_UNIT.fullmatch(unit) else unit


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit in headings such as 'Time (ms)', 'U/mV', 't_us', 'C1 in V' and 'millis'."""
    heading = " ".join(heading.translate(_WIDE_BRACKETS).split())[:200]
    heading = re.sub(r"(?i)\b(milli|micro|nano)[ _-](?=sec|volt)", r"\1", heading).replace("()", "")
    if match := _BRACKETED.fullmatch(heading):
        before, unit, after = match[1], match[2].strip(), match[3]
        if after and (later := split_heading(after))[1]:
            return f"{heading[: -len(after)]} {later[0]}".strip(), later[1]
        is_argument = not is_unit(unit) and (before.upper() in ("V", "I") or _NAMES_A_SIGNAL.fullmatch(unit))
        if is_argument or unit == "t":  # V(out), X(CH1), u(t)
            return heading, ""
        return " ".join(f"{before} {after}".split()), unit_in_cell(unit)
    if _stands_alone(heading):
        return heading, heading
    if (match := _RATIO.fullmatch(heading)) and is_unit(match[3]) and seconds_per(match[4]):
        return match[1], match[2]
    if (match := _TRAILING.fullmatch(heading)) and _can_trail(match[2], match[1], heading):
        if seconds_per(match[2]) and (factor := re.fullmatch(r"(.+)[ _](\d*0)", match[1])):  # t_10ms
            return factor[1], f"{factor[2]} {match[2]}"
        return match[1], match[2]
    inside = [word for word in re.findall(r"[^\W_]+", heading) if word in _WITHIN_A_NAME]
    return heading, inside[0] if inside else ""


def _stands_alone(word: str) -> bool:
    """Whether a word is a unit even with no brackets. Others are as often names: A, d, min, N."""
    seconds, signal = seconds_per(word), without_prefix(word)
    if seconds:
        return seconds <= 1 or len(word) > 3
    return signal is not None and signal[0] in ("V", "A") and len(word) > 1


def _can_trail(word: str, name: str, heading: str) -> bool:
    marked = re.search(r"(/|\bin)\s*$", heading[: heading.rindex(word)]) is not None
    after_time = seconds_per(word) is not None and name.lower() in ("t", "time", "zeit", "elapsed")
    after_name = word in ("V", "mm", "um", "µm", "kN", "mN", "kPa") and name != ""
    return _stands_alone(word) or after_time or after_name or (marked and is_unit(word))
