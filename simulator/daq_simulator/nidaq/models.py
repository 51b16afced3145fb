"""The emulated products, and how one is wired to the bench."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from nidaqmx.constants import ADCTimingMode, ProductCategory

SLOWEST_CLOCK_HZ = 100e6 / 2**32


@dataclass(frozen=True)
class DeltaSigma:
    """A reading is late by `delay_scans` and `analog_delay_s` together."""

    delay_scans: float
    analog_delay_s: float
    tells_delay: bool
    """Whether the first of the two can be read as a property."""


@dataclass(frozen=True)
class Model:
    product: str
    category: ProductCategory
    timebase_hz: float = 100e6
    """Divided down for the sample and convert clocks."""
    counter_timebases_mhz: tuple[int, ...] = ()
    counters: int = 0
    buffered_counters: bool = False
    routes_clocks: bool = True
    """Whether one task's clock or trigger can reach another."""
    counts_clocks: bool = False
    """Whether a counter can take the output's sample clock as its source."""
    on_usb: bool = True
    inputs: int = 0
    input_ranges_v: tuple[float, ...] = ()
    input_bits: int = 16
    min_sample_rate_hz: float = SLOWEST_CLOCK_HZ
    max_sample_rate_hz: float = 0.0
    """Of all channels together, if they are multiplexed."""
    multiplexed: bool = True
    single_ended: bool = True
    """Whether a multiplexed device's inputs can also be read against ground."""
    has_convert_clock: bool = True
    """If not, channels are read at the highest rate, which it does not tell, after a delay that can only be read."""
    delta_sigma: DeltaSigma | None = None
    conversion_times_s: tuple[tuple[ADCTimingMode, float], ...] = ()
    """Of a slow module, in each of its modes. The first is the default, whatever the rate."""
    dc_coupling: bool = True
    ac_corner_hz: float = 0.0
    """0 if it has no AC coupling."""
    iepe_currents_a: tuple[float, ...] = ()
    iepe_needs_ac: bool = False
    start_delay_ticks: int = 4
    outputs: int = 0
    output_range_v: float = 10.0
    output_bits: int = 16
    max_update_rate_hz: float = 0.0
    # Only some real devices have these habits, and no datasheet says which. They are shared out so that all get met.
    writes_in_pairs: bool = True
    count_after_stop: Literal["kept", "unreadable", "all ones"] = "kept"


X_SERIES = Model(
    "PCIe-6363",
    ProductCategory.X_SERIES_DAQ,
    counter_timebases_mhz=(100, 20),
    counters=4,
    buffered_counters=True,
    counts_clocks=True,
    on_usb=False,
    inputs=32,
    input_ranges_v=(0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0),
    max_sample_rate_hz=1e6,
    outputs=4,
    max_update_rate_hz=100e6 / 35,
    count_after_stop="all ones",
)
M_SERIES = Model(
    "USB-6211",
    ProductCategory.M_SERIES_DAQ,
    timebase_hz=20e6,
    counter_timebases_mhz=(80, 20),
    counters=2,
    inputs=16,
    input_ranges_v=(0.2, 1.0, 5.0, 10.0),
    max_sample_rate_hz=250e3,
    start_delay_ticks=2,
    outputs=2,
    max_update_rate_hz=250e3,
)
USB_6002 = Model(
    "USB-6002",
    ProductCategory.USBDAQ,
    timebase_hz=80e6,
    routes_clocks=False,
    inputs=8,
    input_ranges_v=(10.0,),
    max_sample_rate_hz=50e3,
    has_convert_clock=False,
    outputs=2,
    max_update_rate_hz=5e3,
)
USB_6001 = replace(USB_6002, product="USB-6001", input_bits=14, max_sample_rate_hz=20e3, output_bits=14)
USB_6003 = replace(USB_6002, product="USB-6003", max_sample_rate_hz=100e3)
MYDAQ = replace(  # Whether it tells its channel spacing, or routes a trigger, is not known. So here it does neither.
    USB_6002,
    product="NI myDAQ",
    timebase_hz=100e6,
    counter_timebases_mhz=(100, 20),
    counters=1,
    inputs=2,
    input_ranges_v=(2.0, 10.0),
    single_ended=False,
    max_sample_rate_hz=2 * 200e3,
    max_update_rate_hz=200e3,
)
CHASSIS = Model(
    "cDAQ-9174",
    ProductCategory.COMPACT_DAQ_CHASSIS,
    counter_timebases_mhz=(80, 20),
    counters=4,
    buffered_counters=True,
    counts_clocks=True,
)
_MODULE = Model("", ProductCategory.C_SERIES_MODULE, timebase_hz=80e6)
NI_9215 = replace(
    _MODULE, product="NI 9215", inputs=4, input_ranges_v=(10.0,), max_sample_rate_hz=100e3, multiplexed=False
)
NI_9234 = replace(
    NI_9215,
    product="NI 9234",
    input_ranges_v=(5.0,),
    input_bits=24,
    min_sample_rate_hz=51_200 / 31,
    max_sample_rate_hz=51_200.0,
    delta_sigma=DeltaSigma(40 + 5 / 512, 2.6e-6, tells_delay=True),
    ac_corner_hz=0.5,
    iepe_currents_a=(0.002,),
    iepe_needs_ac=True,
)
NI_9231 = replace(
    NI_9234,
    product="NI 9231",
    inputs=8,
    min_sample_rate_hz=51_200 / 192,
    delta_sigma=DeltaSigma(34, 3e-6, tells_delay=False),
    ac_corner_hz=0.1,
    iepe_needs_ac=False,
)
NI_9219 = replace(
    NI_9215,
    product="NI 9219",
    input_ranges_v=(0.125, 1.0, 4.0, 15.0, 60.0),
    input_bits=24,
    max_sample_rate_hz=100.0,
    conversion_times_s=(
        (ADCTimingMode.HIGH_RESOLUTION, 0.5),
        (ADCTimingMode.BEST_50_HZ_REJECTION, 0.13),
        (ADCTimingMode.BEST_60_HZ_REJECTION, 0.11),
        (ADCTimingMode.HIGH_SPEED, 0.01),
    ),
)
NI_9205 = replace(_MODULE, product="NI 9205", inputs=32, input_ranges_v=(0.2, 1.0, 5.0, 10.0), max_sample_rate_hz=250e3)
NI_9263 = replace(_MODULE, product="NI 9263", outputs=4, max_update_rate_hz=100e3, count_after_stop="unreadable")

_MODELS = {
    "x-series": X_SERIES,
    "m-series": M_SERIES,
    "usb-6001": USB_6001,
    "usb-6002": USB_6002,
    "usb-6003": USB_6003,
    "mydaq": MYDAQ,
    "cdaq": NI_9215,
    "cdaq-9205": NI_9205,
    "cdaq-9219": NI_9219,
    "delta-sigma": NI_9234,
    "cdaq-9231": NI_9231,
}
_CHASSIS_NAME = "cDAQ1"


@dataclass(frozen=True)
class Wiring:
    devices: dict[str, Model]
    drives: tuple[str, ...]
    """The outputs that are wired to the plant's inputs, in lower case."""
    probes: dict[str, int]
    """The bench channel of each wired input, by its name in lower case."""
    iepe_sensors: frozenset[str] = frozenset()
    """The inputs whose signal comes through a sensor that needs current."""
    time_constants_s: dict[str, float] = field(default_factory=dict)
    """Of the sensors that let a steady signal leak away, by their inputs."""

    def timer_of(self, device: str) -> str:
        """The device whose clocks time this one."""
        return _CHASSIS_NAME if self.devices[device].category == ProductCategory.C_SERIES_MODULE else device


def wire_up(options: Mapping[str, Any]) -> Wiring:
    """The devices that a [driver] section names, connected as it says."""
    usual = options.get("emulated_device") or ("m-series" if options.get("mode") == "dense" else "x-series")
    chosen = {name.lower(): entry.get("emulated_device") for name, entry in options.get("modules", {}).items()}
    further = options.get("more_inputs", [])
    entries = [options.get("input", {"channel": "ai0"}), *further, *options.get("outputs", [{"channel": "ai1"}])]
    drives, probes = (
        [name if "/" in name else f"{options.get('device', 'Dev1')}/{name}" for name in names]
        for names in (
            [options.get("drive", "ao0"), *(each["drive"] for each in further)],
            [each["channel"] for each in entries],
        )
    )
    devices: dict[str, Model] = {}

    def plug_in(channel: str, model: Model) -> None:
        if (device := channel.partition("/")[0]).lower() not in map(str.lower, devices):
            devices[device] = model

    for probe in probes:
        plug_in(probe, _MODELS[chosen.get(probe.partition("/")[0].lower()) or usual])
    has_chassis = any(model.category == ProductCategory.C_SERIES_MODULE for model in devices.values())
    for drive in drives:
        plug_in(drive, NI_9263 if has_chassis else _MODELS[usual])
    wired = {name.lower(): entry for name, entry in zip(probes, entries, strict=True)}
    return Wiring(
        ({_CHASSIS_NAME: CHASSIS} if has_chassis else {}) | devices,
        tuple(drive.lower() for drive in drives),
        {name.lower(): channel for channel, name in enumerate(probes)},
        frozenset(name for name, entry in wired.items() if entry.get("iepe_current_a")),
        {name: entry["time_constant_s"] for name, entry in wired.items() if entry.get("time_constant_s")},
    )
