"""Whether the attached devices can do what the config asks."""

import math
from collections.abc import Iterator

from nidaqmx.system import Device, PhysicalChannel

from daq_drivers.nidaq.exchanges import made
from daq_drivers.nidaq.hardware import Drive, Hardware, Module, Probe, find, identity, widest_v
from daq_drivers.nidaq.settings import TERMINALS, AnalogInput, NidaqSettings
from daq_drivers.nidaq.tasks import told
from daq_sampler.errors import DeviceError

_SLACK = 1 + 1e-9


def examine(settings: NidaqSettings, scanned: dict[str, AnalogInput], generates: bool) -> Hardware:
    """Raises one DeviceError that lists all that does not fit."""
    found: dict[str, tuple[Device, Module]] = {}
    probes: list[Probe] = []
    problems: list[str] = []
    for key, entry in scanned.items():
        name = settings.device_of(entry.channel)
        if name.casefold() not in found:
            device = find(name, "driver.device" if name == settings.device else f"{key}.channel")
            found[name.casefold()] = device, Module.of(device)
        device, module = found[name.casefold()]
        probes.append(Probe(key, settings.physical(entry.channel), entry, module))
        problems += _input_problems(device, probes[-1], probes[0])
    for device, module in found.values():
        channels = sum(probe.module == module for probe in probes)
        problems += _module_problems(device, module, settings, channels, settings.scan_period_s(scanned))
    drive = _drive_device(settings) if generates else None
    if drive is not None:
        problems += list(_unusable_drive(drive, settings)) or _drive_problems(drive, settings)
    if problems:
        raise DeviceError("\n".join(dict.fromkeys(problems)))
    measuring = [device for device, _ in found.values()]
    return Hardware(identity(measuring, drive), tuple(probes), None if drive is None else Drive.of(drive))


def examine_drive(settings: NidaqSettings) -> Drive:
    """Only as far as is needed to put the output at its idle level."""
    device = _drive_device(settings)
    for problem in _unusable_drive(device, settings):
        raise DeviceError(problem)
    return Drive.of(device)


def _drive_device(settings: NidaqSettings) -> Device:
    return find(settings.device_of(settings.drive), "driver.drive")


def _missing_channel(device: Device, key: str, name: str, known: list[str]) -> Iterator[str]:
    if name.casefold() not in map(str.casefold, known):
        way_out = f"Use {known[0]} to {known[-1]}." if known else "It has none of this kind; name a device that has."
        yield f"{key}: the {device.product_type} has no {name}. {way_out}"


def _range_problem(device: Device, key: str, range_v: float, bounds_v: list[float]) -> Iterator[str]:
    if (most_v := widest_v(bounds_v)) <= 0:
        yield f"{key}: the {device.product_type} has no voltage range on both sides of 0 V. Use another device."
    elif range_v > most_v * _SLACK:
        yield (
            f"{key}: ±{range_v:g} V is more than the {device.product_type}'s ±{most_v:g} V. "
            f"Use at most {math.floor(most_v * 1e4 * _SLACK) / 1e4:.12g}."
        )


def _input_problems(device: Device, probe: Probe, first: Probe) -> Iterator[str]:
    key, entry, module = probe.key, probe.entry, probe.module
    if missing := list(_missing_channel(device, f"{key}.channel", probe.name, device.ai_physical_chans.channel_names)):
        yield from missing
        return
    if module.timer != first.module.timer:
        yield (
            f"{key}.channel: {probe.name} shares no clock with {first.name}. "
            "Put all that is measured on one device, or on modules in one CompactDAQ chassis."
        )
    if entry.terminal != "default":
        supported = {kind.name for kind in made(PhysicalChannel, probe.name, probe.name).ai_term_cfgs}
        if TERMINALS[entry.terminal] not in supported:
            choices = ", ".join(word for word, kind in TERMINALS.items() if kind in supported)
            yield f'{key}.terminal: {probe.name} cannot be "{entry.terminal}". Choose from: {choices}.'
    if entry.iepe_current_a and not any(math.isclose(entry.iepe_current_a, a) for a in module.iepe_currents_a):
        currents = " or ".join(f"{current_a:.12g}" for current_a in module.iepe_currents_a)
        way_out = f"Use {currents}." if currents else "Leave this out, and power the sensor from a conditioner."
        yield f"{key}.iepe_current_a: the {module.product} cannot supply {entry.iepe_current_a:g} A. {way_out}"
    elif entry.wanted_coupling and entry.wanted_coupling not in module.couplings:
        yield (
            f"{key}.coupling: the {module.product} has no {entry.wanted_coupling.upper()} coupling. "
            f'Use "{min(module.couplings)}".'
        )
    yield from _range_problem(device, f"{key}.range_v", entry.range_v, device.ai_voltage_rngs)


def _module_problems(
    device: Device, module: Module, settings: NidaqSettings, channels: int, scan_period_s: float
) -> Iterator[str]:
    if not device.ai_physical_chans.channel_names:
        return
    if settings.module(module.name).delay_scans is not None and not module.delta_sigma:
        yield f"driver.modules.{module.name}.delay_scans: the {module.product} has no filter to delay it. Leave it out."
    fastest_hz = device.ai_max_multi_chan_rate if channels > 1 else device.ai_max_single_chan_rate
    if module.multiplexed and channels > 1 and settings.channel_gap_s * fastest_hz * _SLACK < 1:
        yield (
            f"driver.channel_gap_s: {settings.channel_gap_s:g} s is less than the {module.product} needs "
            f"from one channel to the next. Use at least {math.ceil(1e12 / fastest_hz / _SLACK) / 1e12:.12g}."
        )
    elif 1 / scan_period_s > (most_hz := fastest_hz / (channels if module.multiplexed else 1)) * _SLACK:
        yield (
            f"driver.sample_rate_hz: {1 / scan_period_s:g} Hz is more than the {module.product} can do with these "
            f"channels. Use at most {_rounded_down(most_hz)}."
        )


def _unusable_drive(device: Device, settings: NidaqSettings) -> Iterator[str]:
    name = settings.physical(settings.drive)
    if missing := list(_missing_channel(device, "driver.drive", name, device.ao_physical_chans.channel_names)):
        yield from missing
    elif not told(device, "ao_samp_clk_supported", False):
        yield f"driver.drive: the {device.product_type}'s output has no hardware clock. Add a [generator]."


def _drive_problems(device: Device, settings: NidaqSettings) -> Iterator[str]:
    if settings.update_rate_hz and settings.update_rate_hz > device.ao_max_rate * _SLACK:
        yield (
            f"driver.update_rate_hz: {settings.update_rate_hz:g} Hz is more than the {device.product_type} can do. "
            f"Use at most {_rounded_down(device.ao_max_rate)}, or leave it out."
        )
    yield from _range_problem(device, "driver.drive_range_v", settings.drive_range_v, device.ao_voltage_rngs)


def _rounded_down(rate_hz: float) -> str:
    """A highest rate that was rounded up would be refused in its turn."""
    return f"{math.floor(rate_hz * 1e5) / 1e5:.15g}"
