"""One line of text that travels with exported samples, so that they give the answer that their run gives.

In a CSV file it heads the last column. That leaves one header row over a rectangle of numbers, which every program
reads, and it survives a spreadsheet. So it holds no comma, semicolon, quote or comment sign.
"""

import math
import re
from dataclasses import astuple, dataclass, field
from typing import Any, get_args
from urllib.parse import quote_plus, unquote_plus

from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.limits import MAX_INPUTS, MAX_OUTPUTS, MAX_TONES
from daq_sampler.data.samples import Channel
from daq_sampler.data.setup import Hold, Origin, Setup
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DaqWarning, InputError

MARK = "daq-sampler=1"
_SWITCHES = ("has_offset", "shared_clock", "input_measured")
_ROLES: dict[str, Any] = {"": None, "reference": "reference", "input": "input", "output": "output"}
_WAVEFORM_LISTS = ("amplitudes_v", "phases_rad")
_WAVEFORM_NUMBERS = ("offset_v", "idle_v", "ramp_s", "settle_s", "end_s")
_IN_HEADING = re.compile(r"[ _]origin=\w+[ _]daq[-_ ]sampler=[^,;\t\"]*", re.IGNORECASE)  # also a restyled one


@dataclass(frozen=True)
class Description:
    setup: Setup
    complete: bool = True
    nuisance: NuisanceSection = field(default_factory=NuisanceSection)
    configured_hz: tuple[float, ...] = ()
    """The tones that the run was asked for, which its generator may have rounded."""
    warnings: tuple[DaqWarning, ...] = ()
    """Those of the run itself, which no estimate could find again in the samples."""

    def __str__(self) -> str:
        setup, hold = self.setup, self.setup.hold
        delay_stds_s = [channel.delay_std_s for channel in setup.channels]
        entries: dict[str, object] = {
            "names": [channel.name for channel in setup.channels],
            "units": [channel.unit for channel in setup.channels],
            "roles": [c.role or "" for c in setup.channels] if any(c.role for c in setup.channels) else [],
            "delay_stds_s": delay_stds_s if any(delay_stds_s) else [],
            **{name: int(getattr(setup, name)) for name in _SWITCHES},
            "tones_hz": list(setup.frequencies_hz),
            "configured_hz": [] if self.configured_hz == setup.frequencies_hz else list(self.configured_hz),
            "timing_std_s": [setup.timing_std_s] if setup.timing_std_s else [],
            "gain_std": [setup.gain_std] if setup.gain_std else [],
            "hold_s": [hold.period_s, hold.edge_s] if hold else [],
            **{f"nuisance.{key}": value for key, value in self.nuisance.model_dump(exclude_defaults=True).items()},
            **(_waveform_entries(setup.waveform) if setup.waveform and hold else {}),
            "warnings": [text for warning in self.warnings for text in astuple(warning)],
            "complete": int(self.complete),  # last, so that a description which was cut short is noticed
        }
        lists = {key: value if isinstance(value, list) else [value] for key, value in entries.items()}
        words = [f"{key}={'/'.join(quote_plus(str(v)) for v in values)}" for key, values in lists.items() if values]
        return " ".join([f"origin={setup.origin}", MARK, *words])


def _waveform_entries(waveform: Waveform) -> dict[str, list[float]]:
    """With instants that are locked to a hold, the commanded phases tell the estimator which channels are raw steps."""
    entries = {name: list(map(float, getattr(waveform, name))) for name in _WAVEFORM_LISTS}
    return entries | {name: [float(getattr(waveform, name))] for name in _WAVEFORM_NUMBERS}


def _waveform(entries: dict[str, list[str]], tones_hz: tuple[float, ...]) -> Waveform:
    amplitudes_v, phases_rad = (tuple(map(float, entries[name])) for name in _WAVEFORM_LISTS)
    numbers = {name: float(entries[name][0]) for name in _WAVEFORM_NUMBERS}
    if not len(tones_hz) == len(amplitudes_v) == len(phases_rad) or not math.isfinite(sum(amplitudes_v + phases_rad)):
        raise ValueError("the waveform cannot be right")
    return Waveform(tones_hz, amplitudes_v, phases_rad, **numbers)


def _warnings(entries: dict[str, list[str]]) -> tuple[DaqWarning, ...]:
    """Each is a code, a message and a remedy. They will be printed, so they bring no control characters."""
    texts = ["".join(c if c.isprintable() else " " for c in text) for text in entries.get("warnings", ())]
    return tuple(DaqWarning(*each) for each in zip(texts[::3], texts[1::3], texts[2::3], strict=True))


def parse_description(text: str) -> Description:
    words = (word.partition("=") for word in text.split())
    entries = {key: list(map(unquote_plus, value.split("/"))) for key, _, value in words}
    if re.search(r"daq-sampler=([2-9]|1\d)", text):
        raise InputError("it was exported by a newer daq-sampler. Upgrade daq-sampler, or export it with this one.")
    try:
        if MARK not in text.split():
            raise ValueError("it has been edited")
        return _from_entries(entries)
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(
            "the description of its run is damaged. Export the run again, or delete the last column (in NPZ, MAT and "
            "HDF5: description) and give the tones."
        ) from error


def _from_entries(entries: dict[str, list[str]]) -> Description:
    tones_hz, configured_hz, hold_s = (
        tuple(map(float, entries.get(key, ()))) for key in ("tones_hz", "configured_hz", "hold_s")
    )
    roles = [_ROLES[role] for role in entries.get("roles", [""] * len(entries["names"]))]
    stds_s = list(map(float, entries.get("delay_stds_s", ["0"] * len(roles))))
    channels = tuple(Channel(*each) for each in zip(entries["names"], entries["units"], roles, stds_s, strict=True))
    sound = all(0 < value < 1e100 for value in (*tones_hz, *hold_s[:1])) and all(map(math.isfinite, hold_s))
    if not sound or sorted(set(tones_hz)) != list(tones_hz) or len(tones_hz) > MAX_TONES:
        raise ValueError("the tones or the hold cannot be right")
    if not 2 <= len(channels) <= MAX_INPUTS + MAX_OUTPUTS + 1 or not all(std_s >= 0 for std_s in stds_s):
        raise ValueError("the channels cannot be right")
    has_offset, shared_clock, input_measured = (entries[name] == ["1"] for name in _SWITCHES)
    setup = Setup(
        tones_hz,
        channels,
        origin={origin: origin for origin in get_args(Origin)}[entries["origin"][0]],
        has_offset=has_offset,
        shared_clock=shared_clock,
        hold=Hold(*hold_s) if hold_s else None,
        waveform=_waveform(entries, tones_hz) if "phases_rad" in entries else None,
        input_measured=input_measured,
        timing_std_s=float(entries.get("timing_std_s", [0])[0]),
        gain_std=float(entries.get("gain_std", [0])[0]),
    )
    nuisance = {
        name: values if name == "frequencies_hz" else values[0]
        for key, values in entries.items()
        if (name := key.removeprefix("nuisance.")) != key
    }
    section = NuisanceSection.model_validate(nuisance, strict=False)
    return Description(setup, bool(int(entries["complete"][0])), section, configured_hz or tones_hz, _warnings(entries))


def split_description(lines: list[str]) -> tuple[list[str], str]:
    """Header lines without the description, and the description, if there is one."""
    found = next(filter(None, map(_IN_HEADING.search, lines)), None)
    return ([_IN_HEADING.sub("", line) for line in lines], found[0].strip()) if found else (lines, "")
