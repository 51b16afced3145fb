"""What the attached devices are, and whether they can do what the config asks."""

from dataclasses import dataclass
from typing import Any

from nidaqmx.constants import Coupling, ProductCategory
from nidaqmx.errors import DaqError
from nidaqmx.system import Device, PhysicalChannel, System

from daq_drivers.nidaq.errors import translated, where_supported
from daq_drivers.nidaq.settings import AnalogInput, NidaqSettings
from daq_sampler.acquisition.driver import FoundDevice
from daq_sampler.errors import DeviceError

TERMINALS = {"differential": "DIFF", "pseudodifferential": "PSEUDO_DIFF", "rse": "RSE", "nrse": "NRSE"}
_TIMEBASES_MHZ = (100, 80, 20)
_SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Hardware:
    identity: dict[str, str]
    timer: str
    """The device that holds the input's clocks and the counters: a module's chassis, or the device itself."""
    timebase_mhz: int | None
    multiplexed: bool
    delta_sigma: bool
    switches_coupling: bool
    simulated: bool
    drive_shares_timer: bool
    drive_is_smooth: bool
    """Whether the output is an interpolating converter, which makes no staircase."""
    max_update_rate_hz: float


def discover() -> list[FoundDevice]:
    with translated("listing devices"):
        return [FoundDevice(device.name, _description(device)) for device in System.local().devices]


def _description(device: Device) -> str:
    try:
        inputs, outputs = len(device.ai_physical_chans), len(device.ao_physical_chans)
        simulated = ", simulated by NI MAX" if device.is_simulated else ""
        return f"{device.product_type}, {inputs} analog inputs, {outputs} analog outputs{simulated}"
    except DaqError as error:
        return f"does not answer (NI error {error.error_code})"


def examine(settings: NidaqSettings, scanned: dict[str, AnalogInput], generates: bool) -> Hardware:
    """Raises one DeviceError that lists all that does not fit."""
    system = System.local()
    device = _find(system, settings.device, "driver.device")
    drive = _find(system, settings.device_of(settings.drive), "driver.drive") if generates else None
    problems = [text for key, entry in scanned.items() if (text := _input_problem(device, settings, key, entry))]
    problems += _rate_problems(device, settings, len(scanned)) if len(device.ai_physical_chans) else []
    problems += filter(None, [drive and _drive_problem(drive, settings)])
    if problems:
        raise DeviceError("\n".join(problems))
    timer, simultaneous = _timer(device), _feature(device, "ai_simultaneous_sampling_supported", False)
    terminals = {name.casefold() for name in timer.terminals}
    timebases = (mhz for mhz in _TIMEBASES_MHZ if f"/{timer.name}/{mhz}MHzTimebase".casefold() in terminals)
    return Hardware(
        identity=_identity(system, device, drive),
        timer=timer.name,
        timebase_mhz=next(timebases, None),
        multiplexed=not simultaneous,
        # No property says so, but only these converters have a lowest rate worth the name.
        delta_sigma=simultaneous and _feature(device, "ai_min_rate", 0.0) > 1,
        switches_coupling={Coupling.AC, Coupling.DC} <= set(_feature(device, "ai_couplings", [])),
        simulated=device.is_simulated,
        drive_shares_timer=drive is not None and _timer(drive).name == timer.name,
        drive_is_smooth=drive is not None and _feature(drive, "ao_min_rate", 0.0) > 1,
        max_update_rate_hz=drive.ao_max_rate if drive else 0.0,
    )


def _feature(device: Device, name: str, otherwise: Any) -> Any:
    with where_supported():
        return getattr(device, name)
    return otherwise


def _find(system: System, name: str, key: str) -> Device:
    attached = system.devices.device_names
    for known in attached:
        if known.casefold() == name.casefold():
            return system.devices[known]
    found = f"Choose from: {', '.join(attached)}." if attached else "None is attached. Check its cable and power."
    raise DeviceError(f"{key}: there is no NI device called {name}. {found}")


def _timer(device: Device) -> Device:
    is_module = device.product_category == ProductCategory.C_SERIES_MODULE
    return device.compact_daq_chassis_device if is_module else device


def _identity(system: System, device: Device, drive: Device | None) -> dict[str, str]:
    identity = {"model": device.product_type, "address": device.name, "serial": f"{device.serial_num:X}"}
    if drive and drive.name != device.name:
        identity |= {"drive model": drive.product_type, "drive serial": f"{drive.serial_num:X}"}
    return identity | {"runtime": "NI-DAQmx " + ".".join(map(str, system.driver_version))}


def _missing_channel(device: Device, key: str, name: str, known: list[str]) -> str | None:
    if name.casefold() in map(str.casefold, known):
        return None
    way_out = f"Use {known[0]} to {known[-1]}." if known else "It has no channel of this kind; name a device that has."
    return f"{key}: the {device.product_type} has no {name}. {way_out}"


def _range_problem(device: Device, key: str, range_v: float, bounds_v: list[float]) -> str | None:
    widest_v = max((min(-low, high) for low, high in zip(bounds_v[::2], bounds_v[1::2], strict=True)), default=0.0)
    if range_v <= widest_v * _SLACK:
        return None
    if widest_v <= 0:
        return f"{key}: the {device.product_type} has no voltage range on both sides of 0 V. Use another device."
    return f"{key}: ±{range_v:g} V is more than the {device.product_type}'s ±{widest_v:g} V. Use at most {widest_v:g}."


def _input_problem(device: Device, settings: NidaqSettings, key: str, entry: AnalogInput) -> str | None:
    name = settings.physical(entry.channel)
    if problem := _missing_channel(device, f"{key}.channel", name, device.ai_physical_chans.channel_names):
        return problem
    if entry.terminal != "default":
        supported = {kind.name for kind in PhysicalChannel(name).ai_term_cfgs}
        if TERMINALS[entry.terminal] not in supported:
            choices = ", ".join(word for word, kind in TERMINALS.items() if kind in supported)
            return f'{key}.terminal: {name} cannot be "{entry.terminal}". Choose from: {choices}.'
    return _range_problem(device, f"{key}.range_v", entry.range_v, device.ai_voltage_rngs)


def _rate_problems(device: Device, settings: NidaqSettings, channels: int) -> list[str]:
    fastest_hz = device.ai_max_multi_chan_rate if channels > 1 else device.ai_max_single_chan_rate
    if not _feature(device, "ai_simultaneous_sampling_supported", False):
        if channels > 1 and settings.channel_gap_s * fastest_hz * _SLACK < 1:
            return [
                f"driver.channel_gap_s: {settings.channel_gap_s:g} s is less than the {device.product_type} needs "
                f"from one channel to the next. Use at least {1 / fastest_hz:.12g}."
            ]
        fastest_hz /= channels
    if (rate_hz := 1 / settings.scan_period_s(channels)) <= fastest_hz * _SLACK:
        return []
    return [
        f"driver.sample_rate_hz: {rate_hz:g} Hz is more than the {device.product_type} can do with these channels. "
        f"Use at most {fastest_hz:.12g}."
    ]


def _drive_problem(device: Device, settings: NidaqSettings) -> str | None:
    name = settings.physical(settings.drive)
    if problem := _missing_channel(device, "driver.drive", name, device.ao_physical_chans.channel_names):
        return problem
    if not _feature(device, "ao_samp_clk_supported", False):
        return f"driver.drive: the {device.product_type}'s output has no hardware clock. Add a [generator]."
    if settings.update_rate_hz and settings.update_rate_hz > device.ao_max_rate * _SLACK:
        return (
            f"driver.update_rate_hz: {settings.update_rate_hz:g} Hz is more than the {device.product_type} can do. "
            f"Use at most {device.ao_max_rate:.12g}, or leave it out."
        )
    return _range_problem(device, "driver.drive_range_v", settings.drive_range_v, device.ao_voltage_rngs)
