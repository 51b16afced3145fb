"""What is particular to an instrument model: its limits and its commands.

The built-in profiles are the files in models/. A config may replace any of their keys; a list replaces the whole list.
Every instrument must take *IDN? and *CLS.
"""

import re
import string
import tomllib
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, TypeAlias

from pydantic import AfterValidator, Field

from daq_sampler.config.section import NonNegative, Positive, Section


def _takes(*names: str) -> AfterValidator:
    """A command is one line of ASCII, in which only these {names} may stand."""

    def check(command: str) -> str:
        if not (command.strip() and command.isascii() and command.isprintable()):
            raise ValueError(f"{command!r} is not one line of ASCII text. Retype the command.")
        for _, name, spec, conversion in string.Formatter().parse(command):
            if name is not None and (name not in names or spec or conversion):
                allowed = ", ".join(f"{{{known}}}" for known in names) or "none"
                raise ValueError(f"{command!r} has an unknown placeholder. This command may use: {allowed}.")
        return command

    return AfterValidator(check)


def _pattern(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise ValueError(f"{text!r} is not a regular expression ({error}). Write the model's name.") from error
    return text


Command: TypeAlias = Annotated[str, _takes()]
Count: TypeAlias = Annotated[int, Field(ge=1)]
Mask: TypeAlias = Annotated[int, Field(ge=0)]


class Profile(Section):
    identity: Annotated[str, AfterValidator(_pattern)]
    """Searched for in the reply to *IDN?."""
    error_query: Command = "SYST:ERR?"
    abort: Command
    timing_std_s: NonNegative
    """The standard uncertainty of the instrument's own delay from the trigger pulse, jitter included."""


class GeneratorProfile(Profile):
    """`upload` is followed by a block of little-endian 32-bit floats from -1 to 1.

    After `arm` the output rests at the first point, and `trigger` plays all points once. `level` works while it plays,
    and *OPC? answers when it has finished. For a further waveform, `reload` takes the place of `setup`: it frees the
    memory and leaves the output as it is. `free_range` lets `level` choose the output's range again, until `arm`.
    """

    peak_v: Positive
    min_vpp: Positive
    source_ohms: NonNegative
    min_points: Count
    max_points: Count
    max_rate_hz: Positive
    min_points_per_period: Annotated[int, Field(ge=3)]
    timing_std_points: NonNegative
    """That of its filter's delay, which goes with the time between points."""

    setup: list[Annotated[str, _takes("load_ohms")]]
    reload: list[Command]
    free_range: list[Command]
    upload: Command
    select: list[Annotated[str, _takes("rate_hz")]]
    rate_query: Command
    level: Annotated[str, _takes("vpp", "offset_v")]
    arm: list[Command]
    output_on: Command
    output_off: Command
    output_query: Command
    trigger: Command
    hold: Annotated[str, _takes("idle_v")]


class ScopeProfile(Profile):
    """`force_trigger` starts a record after `arm`, and `data_query` gives unsigned little-endian 16-bit codes.

    `preamble_query` gives format, type, points and count; then increment, origin and reference of time and of voltage.
    """

    points: Annotated[int, Field(ge=100)]
    fewest_points: Annotated[int, Field(ge=100)]
    min_span_s: Positive
    max_span_s: Positive
    clock_tolerance_ppm: NonNegative

    setup: list[Annotated[str, _takes("span_s", "centre_s")]]
    channel_setup: list[Annotated[str, _takes("channel", "probe", "span_v", "centre_v")]]
    span_query: Command
    centre_query: Command
    arm: list[Command]
    armed_query: Command
    force_trigger: Command
    status_query: Command
    running_mask: Mask
    select: list[Annotated[str, _takes("channel")]]
    preamble_query: Command
    data_query: Command
    hole_codes: list[int]
    lowest_code: int
    highest_code: int


class MeterProfile(Profile):
    """`count_query` says how many readings wait.

    `data_query` removes the oldest, and gives them as little-endian 64-bit floats, with ±9.9E37 for an overload.
    """

    ranges_v: Annotated[list[Positive], Field(min_length=1)]
    overrange: Positive
    min_aperture_s: Positive
    max_aperture_s: Positive
    aperture_step_s: Positive
    timer_step_s: Positive
    max_delay_s: Positive
    max_readings: Count
    clock_tolerance_ppm: NonNegative

    setup: list[Annotated[str, _takes("range_v", "aperture_s")]]
    aperture_query: Command
    min_tick_query: Command
    timing: list[Annotated[str, _takes("delay_s", "tick_s", "count")]]
    tick_query: Command
    delay_query: Command
    arm: list[Command]
    status_query: Command
    waiting_mask: Mask
    count_query: Command
    data_query: Annotated[str, _takes("count")]
    fault_query: Command
    timing_mask: Mask
    overflow_mask: Mask


TYPES: dict[str, type[Profile]] = {"generator": GeneratorProfile, "scope": ScopeProfile, "meter": MeterProfile}


@cache
def built_in() -> dict[str, dict[str, Any]]:
    """The keys of each built-in profile, by the name that `model` takes."""
    paths = sorted(files(__package__).joinpath("models").iterdir(), key=lambda path: path.name)
    return {
        path.name.removesuffix(".toml"): tomllib.loads(path.read_text(encoding="utf-8"))
        for path in paths
        if path.name.endswith(".toml")
    }


def filled(command: str, **values: float | str) -> str:
    texts = {name: value if isinstance(value, str) else f"{value:.12g}" for name, value in values.items()}
    return command.format_map(texts)
