"""What a column's name says about its role."""

import re
import unicodedata
from itertools import zip_longest

from daq_sampler.formats.imports.units import seconds_per

_TIME = re.compile(
    r"(\w*time(stamp|s)?|zeit\w*|\w+zeit|temps|tiempo|tempo|tijd|tid|czas|cas|aika|hora|heure|время|.*(时间|時間|時刻).*"
    r"|elapsed|epoch|instants?|tout|ticks?)"
)
_WHOLE_TIME_NAMES = {"t", "ts", "x axis", "x value"}
_INDEX = re.compile(r"|n|k|i|x|no|nr|num|number|id|idx|index|row|unnamed( \d+)?|level 0|sequence|seq|record|scan")
_INDEX_WORDS = {"sample", "samples", "point", "points", "index", "counter", "sequence"}
_INPUT_WORDS = {"input", "in", "vin", "uin", "drive", "excitation", "stimulus"}
_INPUT_WORDS |= {"eingang", "anregung", "entree", "entrada", "ingresso", "ingang", "вход", "输入", "入力"}
_OUTPUT_WORDS = {"output", "out", "vout", "uout", "yout", "response"}
_OUTPUT_WORDS |= {"ausgang", "antwort", "sortie", "salida", "saida", "uscita", "uitgang", "выход", "输出", "出力"}
_COMPANION = re.compile(r"\b(peak detect|alarm|status|flags?|valid|overrange)\b|^(dt|delta t|channel id)$")
_LOGIC = re.compile(r"\b(trig\w*|sync\w*|enabled?|gate|marker|clock|clk|valid|flags?|status|switch)\b")
_INTERVAL = re.compile(r"\b(dt|delta|δt?|step|timestep|interval|period|increment|duration|(cycle|loop|exec\w*) time)\b")
_VOLTAGE = re.compile(
    r"([uvyr]|[a-h]|ch|chan|channel|ai|adc|dev|signal|sig|trace|math|data|values?|ref|reference|untitled|t|)\d*"
    r"|v\w{1,3}|volt\w*|\w*spannung|tension|potential|ewe"
)
_NOT_TIME = re.compile(r"(ch|chan|channel|c|ai|in|out|input|output) ?([0-9]+|[a-h])|f|f hz|freq|frequency")


def words(name: str) -> list[str]:
    """A name's words, in lower case and with no accents. Of a path such as data.t, only the last part counts."""
    name = re.sub(r"^([^\W\d]\w*[./])+(?=[^\W\d])", "", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    bare = "".join(c for c in unicodedata.normalize("NFKD", spaced.casefold()) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", bare)


def names_time(name: str) -> bool:
    parts = words(name)
    if " ".join(parts) in _WHOLE_TIME_NAMES or (len(name) > 1 and name != "min" and seconds_per(name)):
        return True
    return any(_TIME.fullmatch(word) for word in parts)


def names_index(name: str) -> bool:
    parts = words(name)
    return bool(_INDEX.fullmatch(" ".join(parts)) or _INDEX_WORDS.intersection(parts))


def names_input(name: str) -> bool:
    return _names_role(name, "u", _INPUT_WORDS, "eingangs")


def names_output(name: str) -> bool:
    return _names_role(name, "y", _OUTPUT_WORDS, "ausgangs") or output_number(name) is not None


def _names_role(name: str, letter: str, role_words: set[str], stem: str) -> bool:
    parts = words(name)
    if any(word.isdigit() or len(word) == 1 for word in parts[1:]) and parts != [letter, "t"]:
        return False  # 'Input 1' and 'Output A' are an instrument's sockets
    return parts in ([letter], [letter, "t"]) or any(word in role_words or word.startswith(stem) for word in parts)


def names_companion(name: str) -> bool:
    """A column that says something about the readings beside it."""
    return _COMPANION.search(" ".join(words(name))) is not None


def names_logic(name: str) -> bool:
    """A line that times or switches the experiment, and drives nothing."""
    return _LOGIC.search(" ".join(words(name))) is not None


def names_interval(name: str) -> bool:
    """The time from one row to the next."""
    return _INTERVAL.search(" ".join(words(name))) is not None


def names_a_voltage(name: str) -> bool:
    """Or says nothing of the quantity, as the name of a socket or a role does."""
    return all(word in _INPUT_WORDS | _OUTPUT_WORDS or _VOLTAGE.fullmatch(word) for word in words(name))


def output_number(name: str) -> int | None:
    return _number_after("y", name)


def input_number(name: str) -> int | None:
    return _number_after("u", name)


def names_reference(name: str) -> bool:
    return words(name) in (["r"], ["ref"], ["reference"], ["setpoint"], ["set", "point"])


def _number_after(letter: str, name: str) -> int | None:
    """1 for y and y1, 2 for y2 and so on."""
    match = re.fullmatch(rf"{letter}([1-9][0-9]?|)", " ".join(words(name)))
    return int(match[1] or 1) if match else None


def names_other_than_time(name: str) -> bool:
    return names_input(name) or names_output(name) or bool(_NOT_TIME.fullmatch(" ".join(words(name))))


def numbered_order(first: str, second: str) -> int:
    """1 for names such as CH1 and CH2, or A and B; -1 if they are the other way round; 0 for unrelated names."""
    differing = [pair for pair in zip_longest(_pieces(first), _pieces(second), fillvalue="") if pair[0] != pair[1]]
    if len(differing) != 1 or not all(re.fullmatch(r"\d+|[a-h]", piece) for piece in differing[0]):
        return 0
    return 1 if differing[0][0].zfill(9) < differing[0][1].zfill(9) else -1


def _pieces(name: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", name.casefold())
