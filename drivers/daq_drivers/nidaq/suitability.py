"""What the device has made of the settings, held against the run."""

import math

from daq_drivers.nidaq.hardware import Hardware
from daq_drivers.nidaq.inputs import Inputs
from daq_drivers.nidaq.scan_timing import SAME_RATE
from daq_drivers.nidaq.settings import NidaqSettings
from daq_sampler.acquisition.driver import Plan
from daq_sampler.errors import DaqWarning, DeviceError

_PASSBAND = 0.4  # of a delta-sigma converter, as a part of its rate
_HARMLESS_SHIFT_CYCLES = 0.05


def setup_warnings(hardware: Hardware, inputs: Inputs) -> tuple[DaqWarning, ...]:
    found = []
    if simulated := [module.name for module in hardware.modules if module.simulated]:
        message = f"{simulated[0]} is simulated by NI MAX, and its readings are made up."
        found.append(DaqWarning("simulated-device", message, "Name a real one in driver.device, or use --emulate."))
    pairs = zip(hardware.probes, inputs.ranges_v[1], strict=True)
    ranges = {(probe.module, range_v) for probe, range_v in pairs if probe.module.multiplexed}
    if len(ranges) > len({module for module, _ in ranges}):
        message = "The channels share one converter but differ in range, so each may show a trace of the one before."
        found.append(DaqWarning("mixed-ranges", message, "Give them one range_v, or raise driver.channel_gap_s."))
    return tuple(found)


def check_grid(plan: Plan, settings: NidaqSettings, hardware: Hardware, inputs: Inputs) -> tuple[DaqWarning, ...]:
    """Refuse a dense grid that cannot serve the plan, and warn of one that spoils its design."""
    asked_hz, made_hz = 1 / settings.scan_period_s(settings.scanned(plan.input_measured)), 1 / inputs.timing.period_s
    top_hz = plan.waveform.frequencies_hz[-1]
    remedy = f'Set driver.sample_rate_hz = {made_hz:.12g} and driver.mode = "dense".'
    if made_hz < asked_hz * (1 - 2 * SAME_RATE):
        raise DeviceError(f"driver.sample_rate_hz: asked for {asked_hz:g} Hz, the device makes {made_hz:g}. {remedy}")
    if hardware.delta_sigma and top_hz > _PASSBAND * made_hz:
        raise DeviceError(
            f"driver.sample_rate_hz: at {made_hz:g} Hz, this converter's filter takes out the tone at {top_hz:g} Hz. "
            f"Use at least {math.ceil(top_hz / _PASSBAND)}, or lower tones."
        )
    steps = plan.ticks[plan.early :][:1000] * (plan.tick_s * made_hz)
    shift_s = float(abs(steps - steps.round()).max()) / made_hz
    if shift_s * top_hz < _HARMLESS_SHIFT_CYCLES:
        return ()
    message = f"Instants move by up to {shift_s:.2g} s to the device's grid, so the design is no longer the best."
    return (DaqWarning("rounded-instants", message, remedy),)
