"""When each channel of an input task sees its signal, from the rates and delays that the device reports back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from nidaqmx import Task
from nidaqmx.constants import DigitalWidthUnits
from nidaqmx.task.channels import AIChannel

from daq_drivers.nidaq.hardware import Hardware, Module
from daq_drivers.nidaq.settings import NidaqSettings
from daq_drivers.nidaq.tasks import prefer, told
from daq_sampler.arrays import Floats, Ints
from daq_sampler.errors import DeviceError

SAME_RATE = 1e-9
"""Rates that differ by this part or less are one rate, written with different rounding."""
_SCAN_DELAY_S = 0.2e-6  # whole ticks of every timebase


@dataclass(frozen=True, eq=False)
class ScanTiming:
    """A channel's reading in scan k + `lags` is of the signal at k * `period_s` - `filter_delay_s` + `offsets_s`."""

    period_s: float
    filter_delay_s: float
    lags: Ints
    offsets_s: Floats
    gap_is_assumed: bool


def time_scans(
    task: Task, channels: list[AIChannel], settings: NidaqSettings, hardware: Hardware, clock: str
) -> ScanTiming:
    """Set the clocks of a task whose channels are the hardware's probes, and find out what has come of it."""
    probes = hardware.probes
    period_s = 1 / _set_rate(task, 1 / settings.scan_period_s({probe.key: probe.entry for probe in probes}), clock)
    offsets_s, gap_is_assumed = np.zeros(len(probes)), False
    filter_delays_s: dict[Module, float | None] = {}
    for module in hardware.modules:
        places = [place for place, probe in enumerate(probes) if probe.module == module]
        if module.multiplexed:
            # In a chassis, each module has a convert clock of its own.
            timing = task.timing[module.name] if module.timer.is_chassis else task.timing
            gap_s = _channel_gap_s(timing, settings) if len(places) > 1 else 0.0
            gap_is_assumed |= gap_s is None
            steps_s = (settings.channel_gap_s if gap_s is None else gap_s) * np.arange(len(places))
            offsets_s[places] = _scan_delay_s(task, timing) + steps_s
        filter_delays_s[module] = _filter_delay_s(channels[places[0]], module, settings, period_s)
    known_s = _usable_delays_s(filter_delays_s)
    delays_s = np.array([known_s[probe.module] for probe in probes])
    beyond_s = delays_s - delays_s.min()
    lags = np.rint(beyond_s / period_s).astype(np.int64)
    return ScanTiming(period_s, float(delays_s.min()), lags, offsets_s + lags * period_s - beyond_s, gap_is_assumed)


def _set_rate(task: Task, rate_hz: float, clock: str) -> float:
    task.timing.cfg_samp_clk_timing(rate_hz, source=clock)
    if task.timing.samp_clk_rate > rate_hz * (1 + SAME_RATE):
        # Input rates are coerced up. So a valid rate whose last digit was rounded up has become the next one.
        task.timing.cfg_samp_clk_timing(rate_hz * (1 - SAME_RATE), source=clock)
    return float(task.timing.samp_clk_rate)


def _channel_gap_s(timing: Any, settings: NidaqSettings) -> float | None:
    """None if the config's value must be taken on trust."""
    convert_rate_hz = prefer(timing, "ai_conv_rate", 1 / settings.channel_gap_s)
    if not convert_rate_hz:
        if "channel_gap_s" in settings.model_fields_set:
            return None
        raise DeviceError(
            "driver.channel_gap_s: this device does not tell how far apart it reads its channels. Set this to one "
            "over its highest sample rate, and confirm it with 'daq-sampler check --loopback'."
        )
    if (gap_s := 1 / float(convert_rate_hz)) > 1.05 * settings.channel_gap_s:
        raise DeviceError(
            f"driver.channel_gap_s: the device reads its channels {gap_s:.6g} s apart, and not "
            f"{settings.channel_gap_s:g} s. Use {gap_s:.6g}."
        )
    return gap_s


def _scan_delay_s(task: Task, timing: Any) -> float:
    """From the sample clock to the first conversion. If it is not told, it is a few ticks that all channels share."""
    units = prefer(timing, "delay_from_samp_clk_delay_units", DigitalWidthUnits.SECONDS)
    if units == DigitalWidthUnits.SECONDS:
        return float(prefer(timing, "delay_from_samp_clk_delay", _SCAN_DELAY_S) or 0.0)
    if units == DigitalWidthUnits.TICKS:
        ticks = told(timing, "delay_from_samp_clk_delay", 0.0)
        return float(ticks / (told(task.timing, "samp_clk_timebase_rate") or math.inf))
    return 0.0


def _filter_delay_s(channel: AIChannel, module: Module, settings: NidaqSettings, period_s: float) -> float | None:
    if not module.delta_sigma:
        return 0.0
    if (stated := settings.module(module.name)).delay_scans is not None:
        return stated.delay_scans * period_s + stated.delay_s
    units = prefer(channel, "ai_filter_delay_units", DigitalWidthUnits.SECONDS)
    seconds_each = {DigitalWidthUnits.SECONDS: 1.0, DigitalWidthUnits.SAMPLE_CLOCK_PERIODS: period_s}.get(units)
    delay = told(channel, "ai_filter_delay")
    return None if delay is None or seconds_each is None else float(delay * seconds_each)


def _usable_delays_s(delays_s: dict[Module, float | None]) -> dict[Module, float]:
    known_s = {module: delay_s for module, delay_s in delays_s.items() if delay_s is not None}
    if len(known_s) == len(delays_s):
        return known_s
    if len({module.product for module in delays_s}) == 1:
        return dict.fromkeys(delays_s, max(known_s.values(), default=0.0))  # whatever it is, it cancels in y/u
    raise DeviceError(
        "\n".join(
            f"driver.modules.{module.name}.delay_scans: the {module.product} does not tell its filter's delay, which "
            'would show in G beside a module of another kind. Give the "input delay" from its datasheet: for '
            "34/fs + 3 µs, write delay_scans = 34.0 and delay_s = 3e-6."
            for module in delays_s
            if module not in known_s
        )
    )
