"""The emulated products, and how one is wired to the bench."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from nidaqmx.constants import ProductCategory

SLOWEST_CLOCK_HZ = 100e6 / 2**32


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
    inputs: int = 0
    input_ranges_v: tuple[float, ...] = ()
    input_bits: int = 16
    min_sample_rate_hz: float = SLOWEST_CLOCK_HZ
    max_sample_rate_hz: float = 0.0
    """Of all channels together, if they are multiplexed."""
    multiplexed: bool = True
    has_convert_clock: bool = True
    """If not, channels are read at the highest rate, and the device does not say so."""
    delta_sigma: bool = False
    start_delay_ticks: int = 4
    outputs: int = 0
    output_range_v: float = 10.0
    max_update_rate_hz: float = 0.0


X_SERIES = Model(
    "PCIe-6363",
    ProductCategory.X_SERIES_DAQ,
    counter_timebases_mhz=(100, 20),
    counters=4,
    buffered_counters=True,
    inputs=32,
    input_ranges_v=(0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0),
    max_sample_rate_hz=1e6,
    outputs=4,
    max_update_rate_hz=100e6 / 35,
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
CHASSIS = Model(
    "cDAQ-9174", ProductCategory.COMPACT_DAQ_CHASSIS, counter_timebases_mhz=(80, 20), counters=4, buffered_counters=True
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
    delta_sigma=True,
)
NI_9263 = replace(_MODULE, product="NI 9263", outputs=4, max_update_rate_hz=100e3)

_MODELS = {"x-series": X_SERIES, "m-series": M_SERIES, "usb-6002": USB_6002, "cdaq": NI_9215, "delta-sigma": NI_9234}
_CHASSIS_NAME = "cDAQ1"


@dataclass(frozen=True)
class Wiring:
    devices: dict[str, Model]
    drive: str
    """The output that is wired to the plant, in lower case."""
    probes: dict[str, int]
    """The bench channel of each wired input, by its name in lower case."""

    def timer_of(self, device: str) -> str:
        """The device whose clocks time this one."""
        return _CHASSIS_NAME if self.devices[device].category == ProductCategory.C_SERIES_MODULE else device


def wire_up(options: Mapping[str, Any]) -> Wiring:
    """The devices that a [driver] section names, connected as it says."""
    device = options.get("device", "Dev1")
    model = _MODELS[options.get("emulated_device") or ("m-series" if options.get("mode") == "dense" else "x-series")]
    drive, *probes = (
        name if "/" in name else f"{device}/{name}"
        for name in (
            options.get("drive", "ao0"),
            options.get("input", {"channel": "ai0"})["channel"],
            *(entry["channel"] for entry in options.get("outputs", [{"channel": "ai1"}])),
        )
    )
    is_module = model.category == ProductCategory.C_SERIES_MODULE
    devices = ({_CHASSIS_NAME: CHASSIS} if is_module else {}) | {device: model}
    if (drive_device := drive.partition("/")[0]).lower() != device.lower():
        devices[drive_device] = NI_9263 if is_module else model
    return Wiring(devices, drive.lower(), {name.lower(): channel for channel, name in enumerate(probes)})
