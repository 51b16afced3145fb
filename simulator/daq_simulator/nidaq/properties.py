"""NI-DAQmx's properties, by the numbers that the nidaqmx package uses for them."""

from typing import Any

from nidaqmx.constants import TerminalConfiguration
from nidaqmx.error_codes import DAQmxErrors

from daq_simulator.nidaq.models import SLOWEST_CLOCK_HZ
from daq_simulator.nidaq.modules import terminal_configurations
from daq_simulator.nidaq.system import System
from daq_simulator.nidaq.task import refusal

CHANNEL_COUNTS = (0x217B, 0x217E)
TASK_PROPERTIES = {
    0x1300: "sample_mode",
    0x1310: "samples",
    0x1344: "rate_hz",
    0x1303: "timebase_hz",
    0x1848: "convert_rate_hz",
    0x1317: "delay",
    0x1304: "delay_units",
    0x186C: "buffer_size",
    0x186D: "buffer_size",
    0x1826: "auto_start",
    0x1223: "available",
    0x1453: "regeneration",
    0x1460: "space",
    0x192B: "generated",
    0x17DD: "highest_v",
    0x17DE: "lowest_v",
    0x0064: "coupling",
    0x17F4: "excitation_source",
    0x17F5: "excitation",
    0x30B8: "excitation_when_idle",
    0x29F9: "timing_mode",
    0x2FED: "filter_delay",
    0x3071: "filter_delay_units",
    0x2240: "idle_behaviour",
    0x18E1: "pulse_terminal",
    0x18C7: "edge_terminal",
    0x0148: "edges",
}
_TERMINAL_BITS = {
    TerminalConfiguration.RSE: 1,
    TerminalConfiguration.NRSE: 2,
    TerminalConfiguration.DIFF: 4,
    TerminalConfiguration.PSEUDO_DIFF: 8,
}
_AC, _DC = 1, 2


def system_property(system: System, number: int) -> Any:
    names = ", ".join(system.wiring.devices) if system.plugged_in else ""
    return {0x193B: names, 0x1272: 0, 0x1923: 0, 0x2F22: 0}[number]  # and version 0.0.0, as there is no runtime


def device_property(system: System, name: str, number: int) -> Any:
    model = system.wiring.devices[name := system.find_device(name)]
    answers: dict[int, Any] = {
        0x0631: model.product,
        0x0632: 0,  # serial number
        0x22CA: False,  # simulated by NI MAX
        0x29A9: model.category.value,
        0x29B7: system.wiring.timer_of(name),
        0x2A40: ", ".join(system.terminals(name)),
        0x231E: ", ".join(f"{name}/ai{k}" for k in range(model.inputs)),
        0x231F: ", ".join(f"{name}/ao{k}" for k in range(model.outputs)),
    }
    if model.inputs:
        answers |= {
            0x298C: model.max_sample_rate_hz,  # of one channel
            0x298D: model.max_sample_rate_hz,  # of several
            0x298E: model.min_sample_rate_hz,
            0x298F: not model.multiplexed,
            0x2990: [bound for range_v in model.input_ranges_v for bound in (-range_v, range_v)],
            0x2994: _AC * bool(model.ac_corner_hz) | _DC * model.dc_coupling,
            0x29CB: [0.0, *model.iepe_currents_a] if model.iepe_currents_a else [],
        }
    if model.outputs:
        answers |= {
            0x2996: model.max_update_rate_hz > 0,  # has a sample clock
            0x2997: model.max_update_rate_hz,
            0x2998: SLOWEST_CLOCK_HZ,
            0x299B: [-model.output_range_v, model.output_range_v],
        }
    if number not in answers:
        raise refusal(DAQmxErrors.ATTR_NOT_SUPPORTED, hex(number))
    return answers[number]


def channel_property(system: System, name: str, number: int) -> Any:
    model = system.wiring.devices[system.find_channel(name, "ai")]
    configurations = terminal_configurations(model, int(name.lower().rpartition("ai")[2]))
    return {0x2342: sum(_TERMINAL_BITS[kind] for kind in configurations)}[number]
