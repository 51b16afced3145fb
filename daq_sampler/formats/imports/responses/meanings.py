"""What a column's heading says in a table of lines: which part of which response, and in which unit."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Literal, TypeAlias

from daq_sampler.formats.imports.units import is_unit, split_heading, without_prefix

Part: TypeAlias = Literal["frequency", "real", "imaginary", "phase", "coherence", "magnitude", "other"]


def _words(choices: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W\d_])(?:{choices})(?![^\W\d_])", re.IGNORECASE)


# In the order in which they decide: 'Gain (Real)' is a real part.
_PARTS: dict[Part, re.Pattern[str]] = {
    "imaginary": _words("im|img|imag|imagin[aä]r\\w*|imaginaire|reactance|虚部"),
    "real": _words("re|real|realteil|r[ée]elle?|resistance|实部|実部"),
    "phase": _words(
        "phases?|phase(?:ngang|nwinkel|shift)|pha|phs|phz|ph|phi|fase|arg|angle|ang|winkel|theta|th|[θφ]|фаза|相位|位相"
    ),
    "coherence": _words("coh|coherence|koh[aä]renz"),
    "magnitude": _words(
        "mag[ns]?|magnitudes?|magnitud|logmag|gains?|ganancia|amplitudes?|amplitud|ampl?|abs|mod|modul[eo]|modulus|betrag"
        "|verst[aä]rkung|spl|level|sensitivity|deviation|амплитуда|幅值|增益|振幅|ゲイン"
    ),
}  # fmt: skip
FREQUENCY = _words("freqs?|frq|fr[eé]quen[cz]\\w*|frecuencia|частота|频率|周波数")
_ANGULAR = ("w", "ω", "omega")
_SPREAD = _words("standard[ _]deviation|std[ _]?(?:dev|err)|std|stdev|sd|sigma|σ")
_ASIDE = _words("err|error|uncertainty|unc|var|variance|cov|low|high|lower|upper|min|max|limit|margin|delay|noise|thd")
_NEGATED = re.compile(r"^\s*(?:[-−–]|(?:minus|neg|negative)\b\.?)|\blag\b", re.IGNORECASE)
_FILLERS = _words("of|part|partie|shift|lin|linear|log|(?:un)?wrapped")
_GLUED = re.compile(r"\b([ZYHG])(real|imag|img|re|im|mod|phz|mag|phase|abs)(?![a-z])", re.IGNORECASE)
_SPICE = {"db": "dB", "p": "phase", "m": "magnitude", "r": "real", "i": "imaginary"}

_PREFIXES = {"u": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "g": 1e9, "G": 1e9}
_UNIT = re.compile(
    r"(?:\bin )?(?<![^\W\d_])(?:(?P<angular>rad(?:ians?)?(?:[/_ ]|[ _]per[ _])s(?:ec|econd)?|radps)"
    r"|(?P<hertz>[mkg]?)(?:hz|hertz|гц)|(?P<rpm>[rc]pm)|(?P<db>db(?:[vumr]|fs|spl)?|дб)"
    r"|(?P<deg>deg(?:ree)?s?|grad|град)(?! ?[CF]\b)|(?P<rad>rad(?:ian)?s?)"
    r"|(?P<ohm>[uμmk]?)(?:ohms?|(?-i:Ω))(?P<per>\^?-1)?)"
    r"(?![^\W\d_])|(?P<sign>°)(?! ?[CF]\b)|(?P<percent>%)",
    re.IGNORECASE,
)  # fmt: skip
_OTHER_UNITS = ("S", "Vpp", "Vrms", "lbf", "EU", "1")


@dataclass(frozen=True)
class Meaning:
    part: Part
    name: str
    """Of the response: what is left of the heading without the part and the unit."""
    unit: str = ""
    """Hz, dB, rad or %, or that of a magnitude without its prefix. Empty if none is stated."""
    factor: float = 1.0
    """Brings the values to that unit. It is negative for a heading such as -Im(Z)."""
    is_spread: bool = False
    """Whether it is the part's standard deviation."""

    @property
    def key(self) -> str:
        """The same for all the columns of one response."""
        return " ".join(re.findall(r"[^\W_]+", self.name.casefold()))


def meaning_of(heading: str, stated_unit: str = "") -> Meaning:
    """`stated_unit` is from elsewhere than the heading, such as a row of units."""
    text, is_negated = _NEGATED.subn(" ", _spelled_out(heading))
    text, unit, factor = _without_unit(text)
    if stated_unit and (not unit or unit == stated_unit == "Hz"):  # cells such as 1 kHz are in Hz by now
        _, unit, factor = _without_unit(f"({_spelled_out(stated_unit)})")
    text, is_spread = _SPREAD.subn(" ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    part = next((part for part, words in _PARTS.items() if words.search(text)), None)
    if part is None and (unit == "Hz" or FREQUENCY.search(text) or _tidied(text).casefold() in ("f", *_ANGULAR)):
        if not unit and _tidied(text).casefold() in _ANGULAR:
            unit, factor = "Hz", 1 / math.tau
        if unit in ("Hz", "") and not (is_spread or _ASIDE.search(text)):
            return Meaning("frequency", _tidied(text), unit, factor)
    by_unit: dict[str, Part] = {"dB": "magnitude", "rad": "phase"}
    part = "other" if _ASIDE.search(text) else part or by_unit.get(unit, "other")
    for words in (*_PARTS.values(), _FILLERS):
        text = words.sub(" ", text)
    return Meaning(part, _tidied(text), unit, -factor if is_negated else factor, bool(is_spread))


def is_a_unit(text: str) -> bool:
    return is_unit(text) or bool(_without_unit(f"({_spelled_out(text)})")[1])


def ratio_units(unit: str) -> tuple[str, str]:
    """Those of the output and the input, from one such as m/(m/s), (m/s²)/N or Ohm. Empty where they are unknown."""
    if unit in ("Ohm", "S"):
        return ("V", "A") if unit == "Ohm" else ("A", "V")
    match = re.fullmatch(r"(.+?)/(\(.+\)|[^/]+/s\S*|[^/]+)", re.sub(r"^(\w+/s\S*?)/", r"(\1)/", unit))
    return (match[1].strip("()"), match[2].strip("()")) if match else ("", "")


def _spelled_out(heading: str) -> str:
    """With words for primes, bars and the abbreviations of SPICE."""
    text = unicodedata.normalize("NFKC", re.sub("Â?[°º˚]", "°", heading[:200])).replace("′", "'").replace("’", "'")
    text = re.sub(r"\b([ZY]) ?(?:''|\")(?:\(b\))?", r"\1 imaginary ", text)
    text = re.sub(r"\b([ZY]) ?'(?:\(a\))?", r"\1 real ", text)
    text = re.sub(r"(?i)\b(?:d b|k hz)\b", lambda m: m[0].replace(" ", ""), text)
    text = re.sub(r"\|([^|]+)\|", r"\1 magnitude ", text)
    text = re.sub(r"(?i)\b(v)(db|p|m|r|i)(\(\w+\))", lambda m: f"{m[1]}{m[3]} {_SPICE[m[2].lower()]}", text)
    text = re.sub(r"(?i)\b(freq|f|mag|gain|phase)(k?hz|db|deg|rad)\b", r"\1 \2", text)
    return _GLUED.sub(r"\1 \2", re.sub(r"(?<=[a-z]{2})(?=[kMG]?Hz|d[Bb]\b|Db\b|Deg|Rad)(?<!k)", " ", text))


def _without_unit(text: str) -> tuple[str, str, float]:
    """The rest of the text, the unit, and the factor that brings values to it."""
    if match := _UNIT.search(text):
        rest = f"{text[: match.start()]} {text[match.end() :]}"
        return re.sub(r"[(\[]\s*(re\b[^)\]]*)?[)\]]", " ", rest), *_known_unit(match)
    bracketed = re.search(r"(?<![VIvi])[(\[](.*)[)\]]\s*$", text)
    name, unit = (text[: bracketed.start()], bracketed[1].strip()) if bracketed else split_heading(text)
    sides = [side for side in ratio_units(unit) if side] or [unit]
    if not unit or not all(is_unit(side) or side in _OTHER_UNITS for side in sides):
        return text, "", 1.0
    (above, factor), *below = (without_prefix(side) or (side, 1.0) for side in sides)
    return (name, f"{above}/({below[0][0]})", factor / below[0][1]) if below else (name, above, factor)


def _known_unit(match: re.Match[str]) -> tuple[str, float]:
    if match["hertz"] is not None:  # in small letters, mhz is megahertz
        return "Hz", 1e6 if match["hertz"] == "m" and "mHz" not in match[0] else _PREFIXES[match["hertz"]]
    if match["ohm"] is not None:
        factor = _PREFIXES.get(match["ohm"], 1e-6)
        return ("S", 1 / factor) if match["per"] else ("Ohm", factor)
    degrees = ("rad", math.pi / 180)
    units = {"angular": ("Hz", 1 / math.tau), "rpm": ("Hz", 1 / 60), "db": ("dB", 1.0), "rad": ("rad", 1.0)}
    return (units | {"deg": degrees, "sign": degrees, "percent": ("%", 0.01)})[str(match.lastgroup)]


def _tidied(text: str) -> str:
    text = " ".join(re.sub(r"[(\[][\s/]*[)\]]|[_:]", " ", "".join(filter(str.isprintable, text))).split())
    text = text.strip(" /,.-*")
    return re.sub(r"^[(\[]\s*([^()\[\]]*?)\s*[)\]]$", r"\1", text)
