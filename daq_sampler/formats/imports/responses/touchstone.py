"""Reading Touchstone files. Those of one or two ports are plain tables, and scikit-rf reads the rest."""

import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from daq_sampler.data.samples import Channel
from daq_sampler.errors import InputError
from daq_sampler.extras import require
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.text import read_line_text
from daq_sampler.formats.imports.responses.traces import Trace, estimate_of
from daq_sampler.response.estimate import Estimate

_SUFFIX = re.compile(r"\.[syzgh](\d{1,2})p|\.ts", re.IGNORECASE)
_OPTION_LINE = re.compile(r"\s*#(\s*([kmg]?hz|[syzgh]|ma|db|ri|r\s+\S+)\b){3,4}\s*", re.IGNORECASE)
_PARTS = {"ma": ("magnitude (1)", "(deg)"), "db": ("(dB)", "(deg)"), "ri": ("real", "imaginary")}
_ORDER = {3: ("S11",), 9: ("S11", "S21", "S12", "S22")}  # by the numbers in a row


def is_touchstone(path: Path, lines: Sequence[str]) -> bool:
    first = next((text for line in lines[:1000] if (text := line.partition("!")[0].strip())), "")
    is_named = _SUFFIX.fullmatch(path.suffix) and first.startswith("#")
    return bool(is_named or _OPTION_LINE.fullmatch(first)) or first.lower().startswith("[version]")


def read_touchstone(path: Path, lines: Sequence[str], options: ImportOptions) -> Estimate:
    bare = [line.partition("!")[0].strip() for line in lines]
    option_line, *rows = filter(None, bare)
    words, widths = option_line.lower().lstrip("#").split(), {len(row.split()) for row in rows}
    ports = int(match[1]) if (match := _SUFFIX.fullmatch(path.suffix)) and match[1] else None
    names = _ORDER.get(widths.pop(), ()) if len(widths) == 1 else ()
    if option_line[0] != "#" or not names or set(words) & set("yzgh") or len(names) != (ports or 0) ** 2 > 0:
        return estimate_of(_by_library(path, lines), options)
    unit = next((word for word in words if word.endswith("hz")), "ghz")
    parts = _PARTS[next((word for word in words if word in _PARTS), "ma")]
    heading = "\t".join([f"frequency ({unit})", *(f"{name} {part}" for name in names for part in parts)])
    if not (result := read_line_text([heading if line == option_line else line for line in bare], options)):
        raise InputError("it cannot be read as Touchstone. Save or copy it again, and give no option for times.")
    return result


def _by_library(path: Path, lines: Sequence[str]) -> list[Trace]:
    library = require("skrf", "touchstone", "Touchstone with more than a row for each line", package="scikit-rf")
    text = io.StringIO("\n".join(lines))
    text.name = path.name
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            f_hz, matrices = library.io.Touchstone(text).get_sparameter_arrays()
    except MemoryError:
        raise
    except Exception as error:  # it raises all sorts on a damaged file
        raise InputError(f"it cannot be read as Touchstone: {str(error)[:200]}. Save or copy it again.") from error
    f_hz, between = np.where(f_hz == 0, np.nan, f_hz), "," * (matrices.shape[1] > 9)
    names = {place: f"S{place[0] + 1}{between}{place[1] + 1}" for place in np.ndindex(matrices.shape[1:])}
    return [
        Trace(Channel(name, ""), Channel("u", ""), f_hz, matrices[:, *place], aliases=(name,))
        for place, name in names.items()
    ]
