"""The delays between channels that the device does not tell. They go into the error bars."""

import math

import numpy as np

from daq_drivers.nidaq.hardware import Hardware, Probe
from daq_drivers.nidaq.scan_timing import ScanTiming
from daq_drivers.nidaq.settings import NidaqSettings
from daq_sampler.acquisition.driver import Plan
from daq_sampler.arrays import Floats
from daq_sampler.errors import DaqWarning, DeviceError
from daq_sampler.phrases import duration

_ANALOG_DELAY_STD_S = 3e-6  # beyond the filter's; the datasheets of the 9231 and 9237 have 3.0 and 4.5 us
_MOST_CYCLES_IN_CONVERSION = 0.01  # averaging over so many, at any moment within as many, lowers a tone by 0.03%


def assumed_delays(
    plan: Plan, settings: NidaqSettings, hardware: Hardware, timing: ScanTiming
) -> tuple[tuple[float, ...], tuple[DaqWarning, ...]]:
    """Each channel's `delay_std_s` against the input, and a warning for each cause."""
    top_hz, source = plan.waveform.frequencies_hz[-1], hardware.probes[0] if plan.input_measured else None
    slow_s = _of_slow_modules_s(hardware, source)
    if slow_s.max() * top_hz > _MOST_CYCLES_IN_CONVERSION * (1 + 1e-9):
        slowest = max(hardware.modules, key=lambda module: module.conversion_s)
        raise DeviceError(
            f"excitation.frequencies_hz: the {slowest.product} converts at its own pace, and does not tell when, which "
            f"would show in G at {top_hz:g} Hz. Use tones up to {_MOST_CYCLES_IN_CONVERSION / slow_s.max():.3g} Hz, or "
            "measure the input and the outputs on one module that reads its channels at once."
        )
    causes = [
        (
            "assumed-skew",
            "The device does not tell how far apart it reads its channels",
            "Measure that with 'daq-sampler check --loopback', and give driver.channel_gap_s and channel_gap_std_s.",
            _of_scanning_s(settings, hardware, timing),
        ),
        (
            "assumed-delay",
            "The filter delay that a delta-sigma module tells may leave out some microseconds",
            "Give delay_scans and delay_s in its table under driver.modules, from its datasheet.",
            _of_filters_s(settings, hardware, source),
        ),
        (
            "assumed-delay",
            "A slow module does not tell when it converts",
            "Measure the input and the outputs on one module that reads its channels at once.",
            slow_s,
        ),
    ]
    warnings = tuple(
        DaqWarning(code, f"{cause}. {_allowance(stds_s.max(), top_hz)}", remedy)
        for code, cause, remedy, stds_s in causes
        if stds_s.any() and not (code == "assumed-skew" and settings.channel_gap_std_s is not None)
    )
    total_s = np.linalg.norm([stds_s for *_, stds_s in causes], axis=0).tolist()
    return tuple(total_s if source else [0.0, *total_s]), warnings


def _allowance(std_s: float, top_hz: float) -> str:
    return f"The error bars allow for {duration(std_s)}, or {360 * std_s * top_hz:.2g}° at the top line."


def _of_scanning_s(settings: NidaqSettings, hardware: Hardware, timing: ScanTiming) -> Floats:
    """A device may read its channels as fast as it can, pause between them, or spread them over the whole scan."""
    modules = [probe.module for probe in hardware.probes]
    places = np.array([modules[:place].count(each) * each.multiplexed for place, each in enumerate(modules)])
    spread_s = (timing.period_s / (places.max() + 1) - settings.channel_gap_s) / math.sqrt(3)
    std_s = max(settings.channel_gap_s, spread_s) if settings.channel_gap_std_s is None else settings.channel_gap_std_s
    return np.asarray(places * (std_s if timing.gap_is_assumed else 0.0))


def _of_filters_s(settings: NidaqSettings, hardware: Hardware, source: Probe | None) -> Floats:
    """They cancel between modules of one kind."""
    if source is None:  # a commanded input is refused with these
        return np.zeros(len(hardware.probes))
    modules = [probe.module for probe in hardware.probes]
    own_s = [_ANALOG_DELAY_STD_S * (m.delta_sigma and settings.module(m.name).delay_scans is None) for m in modules]
    return np.hypot(own_s, own_s[0]) * [module.product != source.module.product for module in modules]


def _of_slow_modules_s(hardware: Hardware, source: Probe | None) -> Floats:
    """A reading is the mean over the last pass through the module's channels, so it is about one pass old."""
    modules = [probe.module for probe in hardware.probes]
    own_s = np.array([each.conversion_s * (modules.count(each) if each.multiplexed else 1) for each in modules])
    if source is None:
        return own_s
    at_once = [
        probe is source or (probe.module == source.module and not source.module.multiplexed)
        for probe in hardware.probes
    ]
    return np.where(at_once, 0.0, np.hypot(own_s, own_s[0]))
