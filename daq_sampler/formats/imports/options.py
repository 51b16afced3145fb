"""What a user may say about a data file, where the file does not say it itself."""

import math
import numbers
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import InputError
from daq_sampler.formats.imports.units import seconds_per, without_prefix

WHITESPACE = " "
"""The separator of tables whose columns are set apart by any run of spaces and tabs."""
DATE_ORDERS = ("dmy", "mdy", "ymd")

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "comma": ",", "semicolon": ";"}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SCALE = re.compile(rf"({_NUMBER})(?: ?/ ?({_NUMBER}))? ?((?:[^\W\d]|[°%])\S*)?")
_DECIMAL_NAMES = {"point": ".", "comma": ","}


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """How to read a data file. Each option is needed only where the file leaves the matter open.

    `time_column`, `input_column`, `output_columns` and a loop's `reference_column` take names, or numbers that count
    from 1. For several inputs, `input_column` is a list.
    `time_unit` is the time column's unit (ns, us, ms, s, min, h, d), or the seconds in one of its counts.
    `sample_rate_hz` times evenly spaced rows, in place of a time column.
    `separator` is one character, or tab, space, comma or semicolon. `decimal` is point or comma.
    `encoding` is a name such as cp1251 or shift-jis. `date_order` is dmy, mdy or ymd. `sheet` is a workbook's.
    `input_scale` and `output_scale` say what one count of a reading is: a number of volts, or a text such as "0.1 A".
    `schedule` is a `Schedule` or its file, and times the rows of a log from your own firmware.
    The columns and the scales also work on a run file, by the names of its channels.
    """

    time_column: str | int | None = None
    input_column: str | int | Sequence[str | int] | None = None
    output_columns: Sequence[str | int] | None = None
    reference_column: str | int | None = None
    time_unit: str | float | None = None
    sample_rate_hz: float | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    sheet: str | int | None = None
    input_scale: str | float | None = None
    output_scale: str | float | None = None
    schedule: Schedule | str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(inputs := self.input_column, str | int | None):
            self._set("input_column", tuple(inputs) if len(inputs) > 1 else next(iter(inputs), None))
        outputs = self.output_columns
        self._set("output_columns", (outputs,) if isinstance(outputs, str | int) else tuple(outputs or ()) or None)
        self._set("separator", _SEPARATOR_NAMES.get(str(self.separator).lower(), self.separator))
        self._set("decimal", _DECIMAL_NAMES.get(str(self.decimal).lower(), self.decimal))
        self._set("date_order", None if self.date_order is None else str(self.date_order).lower())
        self._require("separator", _is_separator(self.separator), "one character, or tab, space, comma or semicolon")
        self._require("decimal", self.decimal in (".", ","), "point or comma")
        self._require("date_order", self.date_order in DATE_ORDERS, "dmy, mdy or ymd")
        self._require("encoding", _is_encoding(self.encoding), "an encoding such as utf-8, cp1251 or shift-jis")
        self._require("sample_rate_hz", _is_positive(self.sample_rate_hz), "a positive number")
        self._require("time_unit", _is_positive(self.time_unit_s), "ns, us, ms, s, min, h, d or a number of seconds")
        for name in ("input_scale", "output_scale"):
            self._require(
                name, scale_of(getattr(self, name)) is not None, "a number, or one with a unit such as '0.1 A'"
            )
        if self.schedule is not None and (self.sample_rate_hz, self.time_column, self.time_unit) != (None,) * 3:
            raise InputError("--schedule gives the times. Drop --sample-rate-hz, --time-column and --time-unit.")
        if self.sample_rate_hz is not None and (self.time_column is not None or self.time_unit is not None):
            raise InputError("--sample-rate-hz takes the place of a time column. Drop --time-column and --time-unit.")

    @property
    def input_columns(self) -> tuple[str | int, ...]:
        inputs = self.input_column
        return () if inputs is None else (inputs,) if isinstance(inputs, str | int) else tuple(inputs)

    @property
    def gives_times(self) -> bool:
        return (self.time_column, self.sample_rate_hz, self.schedule) != (None,) * 3

    @property
    def time_unit_s(self) -> float | None:
        try:
            return seconds_per(str(self.time_unit)) or float(str(self.time_unit))
        except ValueError:
            return None

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if (value := getattr(self, name)) is not None and not holds:
            raise InputError(f"--{name.replace('_', '-')}: {value!r} cannot be used. Give {wanted}.")


def scale_of(scale: str | float | None) -> tuple[float, str] | None:
    """The factor, and the unit without a prefix. The factor may be a fraction, such as 5/1024."""
    if not (match := _SCALE.fullmatch(str(scale).strip())) or float(match[2] or 1) == 0:
        return None
    unit, factor = without_prefix(match[3] or "V") or (match[3], 1.0)
    factor *= float(match[1]) / float(match[2] or 1)
    return (factor, unit) if _is_positive(abs(factor)) else None


def _is_separator(text: object) -> bool:
    return isinstance(text, str) and len(text) == 1 and not text.isalnum() and text not in '"\r\n.+-'


def _is_positive(value: object) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value) and 1e-30 < float(value) < 1e30


def _is_encoding(name: str | None) -> bool:
    try:
        "0".encode(str(name))
    except (LookupError, ValueError):
        return False
    return True
