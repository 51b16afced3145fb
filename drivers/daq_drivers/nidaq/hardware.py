"""What the attached devices are."""

from dataclasses import dataclass
from typing import Self

from nidaqmx.constants import ProductCategory
from nidaqmx.errors import DaqError
from nidaqmx.system import Device, System

from daq_drivers.nidaq.errors import translated
from daq_drivers.nidaq.exchanges import made
from daq_drivers.nidaq.settings import AnalogInput
from daq_drivers.nidaq.tasks import told
from daq_sampler.acquisition.driver import FoundDevice
from daq_sampler.errors import DeviceError

_TIMEBASES_MHZ = (100, 80, 20)
_SLOW_HZ = 2e3  # the 9219 makes 100 readings a second, and the 9213 under 1,400; other kinds make 10,000 or more


@dataclass(frozen=True)
class Timer:
    """The device that holds the clocks and the counters: a module's chassis, or the device itself."""

    name: str
    is_chassis: bool
    timebase_mhz: int | None

    @classmethod
    def of(cls, device: Device) -> Self:
        is_chassis = device.product_category == ProductCategory.C_SERIES_MODULE
        timer = device.compact_daq_chassis_device if is_chassis else device
        name, terminals = timer.name, {terminal.casefold() for terminal in timer.terminals}
        timebases = (mhz for mhz in _TIMEBASES_MHZ if f"/{name}/{mhz}MHzTimebase".casefold() in terminals)
        return cls(name, is_chassis, next(timebases, None))

    def counter(self, number: int) -> str:
        # A chassis's own counters go by a hidden name, as the plain one needs a digital module.
        return f"{self.name}/{'_' if self.is_chassis else ''}ctr{number}"

    def terminal(self, name: str) -> str:
        return f"/{self.name}/{name}"


@dataclass(frozen=True)
class Module:
    """A device or module that measures."""

    name: str
    product: str
    timer: Timer
    multiplexed: bool
    delta_sigma: bool
    conversion_s: float
    """The time for a reading of a slow module, which converts at its own pace whatever the clock. 0 for any other."""
    couplings: frozenset[str]
    iepe_currents_a: tuple[float, ...]
    simulated: bool

    @classmethod
    def of(cls, device: Device) -> Self:
        simultaneous = told(device, "ai_simultaneous_sampling_supported", False)
        fastest_hz = told(device, "ai_max_single_chan_rate", 0.0)
        is_slow = 0 < fastest_hz < _SLOW_HZ
        return cls(
            name=device.name,
            product=device.product_type,
            timer=Timer.of(device),
            multiplexed=not simultaneous,
            # No property says so, but only these converters have a lowest rate worth the name.
            delta_sigma=simultaneous and told(device, "ai_min_rate", 0.0) > 1 and not is_slow,
            conversion_s=1 / fastest_hz if is_slow else 0.0,
            couplings=frozenset({kind.name.lower() for kind in told(device, "ai_couplings", [])} - {"gnd"} or {"dc"}),
            iepe_currents_a=tuple(filter(None, told(device, "ai_current_int_excit_discrete_vals", []))),
            simulated=device.is_simulated,
        )


@dataclass(frozen=True)
class Drive:
    """The device or module that plays the waveform."""

    timer: Timer
    is_smooth: bool
    """Whether it is an interpolating converter, which makes no staircase."""
    max_rate_hz: float
    widest_v: float

    @classmethod
    def of(cls, device: Device) -> Self:
        is_smooth = told(device, "ao_min_rate", 0.0) > 1
        return cls(Timer.of(device), is_smooth, device.ao_max_rate, widest_v(device.ao_voltage_rngs))


@dataclass(frozen=True)
class Probe:
    """A channel of the config that is read, and the module that it is on."""

    key: str
    name: str
    """As NI-DAQmx knows it."""
    entry: AnalogInput
    module: Module

    @property
    def ac_coupled(self) -> bool:
        return self.entry.wanted_coupling == "ac" or "dc" not in self.module.couplings

    @property
    def is_high_passed(self) -> bool:
        return self.ac_coupled or self.entry.time_constant_s is not None


@dataclass(frozen=True)
class Hardware:
    identity: dict[str, str]
    probes: tuple[Probe, ...]
    drive: Drive | None

    @property
    def modules(self) -> list[Module]:
        return list(dict.fromkeys(probe.module for probe in self.probes))

    @property
    def timer(self) -> Timer:
        return self.probes[0].module.timer

    @property
    def delta_sigma(self) -> bool:
        """Whether one of these converters is read, which then makes the clock for all."""
        return any(module.delta_sigma for module in self.modules)

    @property
    def drive_shares_timer(self) -> bool:
        return self.drive is not None and self.drive.timer == self.timer


def discover() -> list[FoundDevice]:
    with translated("listing devices"):
        devices = made(System, "system").devices
        return [FoundDevice(name, _description(devices[name])) for name in devices.device_names]


def _description(device: Device) -> str:
    try:
        inputs, outputs = len(device.ai_physical_chans.channel_names), len(device.ao_physical_chans.channel_names)
        simulated = ", simulated by NI MAX" if device.is_simulated else ""
        return f"{device.product_type}, {inputs} analog inputs, {outputs} analog outputs{simulated}"
    except DaqError as error:
        return f"does not answer (NI error {error.error_code})"


def find(name: str, key: str) -> Device:
    attached = made(System, "system").devices.device_names
    for known in attached:
        if known.casefold() == name.casefold():
            return made(Device, known, known)
    found = f"Choose from: {', '.join(attached)}." if attached else "None is attached. Check its cable and power."
    raise DeviceError(f"{key}: there is no NI device called {name}. {found}")


def widest_v(bounds_v: list[float]) -> float:
    """Of the ranges on both sides of 0 V, given each range's two ends in turn."""
    return max((min(-low, high) for low, high in zip(bounds_v[::2], bounds_v[1::2], strict=True)), default=0.0)


def identity(measuring: list[Device], drive: Device | None) -> dict[str, str]:
    first, *others = measuring
    lines = {"model": first.product_type, "address": first.name, "serial": f"{first.serial_num:X}"}
    if others:
        listed = (f"{other.name} ({other.product_type}, serial {other.serial_num:X})" for other in others)
        lines["other modules"] = ", ".join(listed)
    if drive is not None and drive.name != first.name:
        lines |= {"drive model": drive.product_type, "drive serial": f"{drive.serial_num:X}"}
    return lines | {"runtime": "NI-DAQmx " + ".".join(map(str, made(System, "system").driver_version))}
