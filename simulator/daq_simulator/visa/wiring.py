"""From a config section to the instruments that it describes."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from daq_simulator.bench import Bench
from daq_simulator.visa.generator import Generator33500
from daq_simulator.visa.meter import Meter34465
from daq_simulator.visa.scope import InfiniiVision
from daq_simulator.visa.server import Server

_METERS_APART_PPM = 2.0  # no two clocks agree
_TIMEOUT_S = 30.0  # the emulators work out the plant's response before they answer, on a CPU that may be busy


@contextmanager
def emulate(role: str, options: Mapping[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    """Serve the section's instruments, and yield the keys that point its driver at them."""
    with serve(role, options, bench) as (changes, _):
        yield changes


@contextmanager
def serve(role: str, options: Mapping[str, Any], bench: Bench) -> Iterator[tuple[dict[str, Any], list[Server]]]:
    """As `emulate`, and yields the servers too, through which faults are injected."""
    changes: dict[str, Any] = {"library": "@py", "timeout_s": _TIMEOUT_S}
    channels = [options.get("input", {}), *options.get("outputs", [{}])]
    with ExitStack() as stack:
        if role == "generator":
            servers = [stack.enter_context(Server(Generator33500(bench, options.get("load_ohms", math.inf))))]
            changes["address"] = servers[0].address
            if not bench.realtime:
                changes["fade_s"] = 0.0  # waiting by the wall clock lets no virtual time pass
        elif options["model"] == "keysight-infiniivision":
            servers = [stack.enter_context(Server(_scope(channels, bench)))]
            changes["address"] = servers[0].address
        else:
            servers = [stack.enter_context(Server(meter)) for meter in _meters(channels, bench)]
            wired = [channel | {"address": server.address} for channel, server in zip(channels, servers, strict=True)]
            changes |= {"input": wired[0], "outputs": wired[1:]}
        yield changes, servers


def _scope(channels: list[dict[str, Any]], bench: Bench) -> InfiniiVision:
    wiring = {channel.get("channel", index + 1): index for index, channel in enumerate(channels)}
    return InfiniiVision(bench, wiring, {at: channels[index].get("probe", 1.0) for at, index in wiring.items()})


def _meters(channels: list[dict[str, Any]], bench: Bench) -> list[Meter34465]:
    """Where the section says how the clocks run, they do."""
    calibrated = any("clock_error_ppm" in channel for channel in channels)
    own_ppm = [c.get("clock_error_ppm", 0.0) if calibrated else k * _METERS_APART_PPM for k, c in enumerate(channels)]
    return [Meter34465(bench, index, bench.section.clock_error_ppm + ppm) for index, ppm in enumerate(own_ppm)]
