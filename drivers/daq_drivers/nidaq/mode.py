"""Finding out how the device can be clocked, by committing trial tasks that are never started."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from nidaqmx.errors import DaqError

from daq_drivers.nidaq.counter import PulseTrain, output_terminal
from daq_drivers.nidaq.errors import BUSY, GONE
from daq_drivers.nidaq.hardware import Hardware
from daq_drivers.nidaq.inputs import Inputs
from daq_drivers.nidaq.placement import Placement
from daq_drivers.nidaq.settings import NidaqSettings
from daq_sampler.errors import DeviceError


@dataclass(frozen=True)
class Mode:
    name: str
    reason: str
    follows_output: bool
    """Whether the output starts the sampling in hardware."""
    in_step: bool
    """Whether it is known when each sample falls in the waveform."""


def follow_output(inputs: Inputs, hardware: Hardware) -> None:
    inputs.task.triggers.start_trigger.cfg_dig_edge_start_trig(hardware.timer.terminal("ao/StartTrigger"))


def choose_mode(settings: NidaqSettings, hardware: Hardware) -> Mode:
    def counter_trial(tasks: ExitStack) -> None:
        placement = Placement(np.array([1, 3]), 100_000, 1.0, 0, np.zeros(1), None)
        PulseTrain(tasks, hardware.timer, settings.counter, placement, follows_output=hardware.drive_shares_timer)
        Inputs(tasks, settings, hardware, output_terminal(hardware.timer, settings.counter)).commit(3)

    def trigger_trial(tasks: ExitStack) -> None:
        inputs = Inputs(tasks, settings, hardware)
        follow_output(inputs, hardware)
        inputs.commit(3)

    # What the device refuses under any clock is a fault in the settings, and no reason to change the mode.
    with ExitStack() as tasks:
        Inputs(tasks, settings, hardware).commit(3)
    reason = "set in the config"
    if settings.mode != "dense":
        obstacle = _obstacle_to_counter(hardware) or _refusal(counter_trial, f"a clock from counter {settings.counter}")
        if obstacle is None:
            reason = reason if settings.mode == "counter" else "the device takes an irregular clock"
            return _mode("counter", reason, hardware.drive_shares_timer, hardware)
        if "counter" in settings.model_fields_set and settings.mode == "auto":
            raise DeviceError(f"driver.counter: it cannot be used, as {obstacle}. Choose another, or leave it out.")
        if settings.mode == "counter":
            raise DeviceError(f'driver.mode: "counter" is not possible, as {obstacle}. Use "dense" or "auto".')
        reason = obstacle
    follows_output = hardware.drive_shares_timer and _refusal(trigger_trial, "a trigger") is None
    return _mode("dense", reason, follows_output, hardware)


def _mode(name: str, reason: str, follows_output: bool, hardware: Hardware) -> Mode:
    # A delta-sigma converter has an oscillator of its own, or a filter whose delay may not be told.
    in_step = follows_output and not hardware.delta_sigma and not (hardware.drive and hardware.drive.is_smooth)
    return Mode(name, reason, follows_output, in_step)


def _obstacle_to_counter(hardware: Hardware) -> str | None:
    if hardware.delta_sigma:
        return "a delta-sigma converter runs on its own clock"
    if any(module.conversion_s for module in hardware.modules):
        return "a slow module converts at its own pace"
    if any(probe.is_high_passed for probe in hardware.probes):
        return "AC-coupled channels and sensors with a time constant are matched on an even grid"
    return None if hardware.timer.timebase_mhz else "the device has no timebase for a counter"


def _refusal(trial: Callable[[ExitStack], None], what: str) -> str | None:
    try:
        with ExitStack() as tasks:
            trial(tasks)
    except DaqError as error:
        if error.error_code in BUSY + GONE:
            raise
        return f"the device refuses {what} (NI error {error.error_code})"
    return None
