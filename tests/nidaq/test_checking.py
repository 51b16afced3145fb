"""The config against itself and against the device."""

import re
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace

import nidaqmx
import numpy as np
import pytest
from nidaqmx.constants import TaskMode
from nidaqmx.errors import DaqFunctionNotSupportedError, DaqNotFoundError, DaqNotSupportedError

from daq_drivers.nidaq.driver import NidaqDriver
from daq_sampler.errors import DeviceError, InputError
from daq_sampler.jobs.rig.check import check_rig
from daq_simulator.bench import Bench
from daq_simulator.nidaq import installed, interpreter, models, properties
from daq_simulator.nidaq.system import System
from tests.nidaq.rigs import CDAQ, COUNTER, DAC_STEP_V, DELTA_SIGMA, DENSE, USB_6002, emulated, ni_config, rewired

M_SERIES = {"emulated_device": "m-series"}


def test_limits_need_no_vendor_library():
    code = (
        "import sys; from daq_sampler.config.schema import load_config;"
        "from daq_sampler.config.examples import example_path; from daq_drivers.nidaq.driver import NidaqDriver;"
        "driver = NidaqDriver(load_config(example_path('ni-dense'))); driver.stop(); driver.close();"
        "print(driver.limits().tick_s, {'nidaqmx', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "5e-05 set()"


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ({"input": {"channel": "ai0:3"}}, r"driver.input.channel: 'ai0:3' does not name one channel"),
        ({"outputs": [{"channel": "ao1"}]}, r"driver.outputs\[0\].channel: 'ao1'"),
        ({"outputs": []}, "driver.outputs"),
        ({"outputs": [{"channel": "Dev1/AI0"}]}, r"outputs\[0\].channel: Dev1/AI0 is also driver.input"),
        ({"outputs": [{"channel": "ai1", "iepe_current_a": 2.0}]}, r"iepe_current_a: .* Write 0.002 for 2 mA"),
        ({"modules": {"Dev2": {}}}, "driver.modules.Dev2: no channel is on it.* Choose from: Dev1"),
        ({"modules": {"Dev1": {}, "dev1": {}}}, "driver.modules.dev1: .* twice"),
        ({"modules": {"Dev1": {"delay_s": 1e-6}}}, "driver.modules.Dev1.delay_scans: .* Give the part in scans"),
        ({"drive_delay_s": 3.0}, "driver.drive_delay_s"),
        ({"outputs": [{"channel": "ai1", "name": "u"}]}, r"driver.outputs\[0\].name: input has 'u' already"),
        ({"outputs": [{"channel": "ai1", "name": "a\nb"}]}, r"outputs\[0\].name: .* not one plain line"),
        ({"outputs": [{"channel": "ai1", "scale": 1e300}]}, r"outputs\[0\].scale: .* Check the unit"),
        ({"outputs": [{"channel": "ai1", "scale": 0.0}]}, r"outputs\[0\].scale"),
        ({"outputs": [{"channel": "ai1", "range": 5.0}]}, "Did you mean range_v"),
        ({"drive": "Dev1/ao0, Dev1/ao1"}, "driver.drive"),
        ({"device": "/Dev1"}, "driver.device"),
        ({"sample_rate_hz": 50_000.0}, "driver.sample_rate_hz: .* at most 45454"),
    ],
)
def test_bad_settings(driver, message):
    with pytest.raises(InputError, match=message):
        NidaqDriver(ni_config(driver))


@pytest.mark.parametrize(
    ("driver", "mode", "reason"),
    [
        ({}, "counter", "takes an irregular clock"),
        ({"counter": 3}, "counter", "takes an irregular clock"),
        (CDAQ, "counter", "takes an irregular clock"),
        (COUNTER, "counter", "set in the config"),
        (DENSE | {"emulated_device": "x-series"}, "dense", "set in the config"),
        (M_SERIES, "dense", "refuses a clock from counter 0"),
        (USB_6002, "dense", "no timebase"),
        (DELTA_SIGMA, "dense", "delta-sigma"),
    ],
)
def test_the_mode_is_chosen_and_told(driver, mode, reason):
    with emulated(ni_config(driver)) as rig:
        identity = rig.driver.connect()
        assert list(identity)[:2] == ["model", "address"]
        assert identity["mode"] == mode
        assert reason in identity["mode reason"]
        assert not rig.system.tasks


@pytest.mark.parametrize(
    ("driver", "sections", "message"),
    [
        (M_SERIES | COUNTER, {}, 'driver.mode: "counter" is not possible'),
        ({"counter": 4}, {}, "driver.counter: it cannot be used"),
        ({"outputs": [{"channel": "ai32"}]}, {}, r"outputs\[0\].channel: .* Use Dev1/ai0 to Dev1/ai31"),
        ({"outputs": [{"channel": "ai8", "terminal": "differential"}]}, {}, "Choose from: rse, nrse"),
        (
            {"drive": "ao4", "input": {"channel": "ai0", "range_v": 20.0}},
            {},
            "(?s)input.range_v.*most 10.*driver.drive",
        ),
        ({"outputs": [{"channel": "Dev2/ai1"}]}, {}, r"outputs\[0\].channel: Dev2/ai1 shares no clock with Dev1/ai0"),
        ({"input": {"channel": "ai0", "coupling": "ac"}}, {}, 'input.coupling: .* no AC coupling. Use "dc"'),
        ({"input": {"channel": "ai0", "iepe_current_a": 0.002}}, {}, "input.iepe_current_a: .* from a conditioner"),
        ({"modules": {"Dev1": {"delay_scans": 3.0}}}, {}, "modules.Dev1.delay_scans: .* has no filter"),
        ({"drive_range_v": 12.0}, {}, "driver.drive_range_v: .* at most 10"),
        (CDAQ | {"drive": "ao0"}, {}, "driver.drive: the NI 9215 has no cDAQ1Mod1/ao0"),
        (M_SERIES | {"update_rate_hz": 1e6}, {}, "driver.update_rate_hz: .* at most 250000"),
        (M_SERIES | {"channel_gap_s": 2e-6}, {}, "driver.channel_gap_s: .* at least 4e-06"),
        (CDAQ | {"channel_gap_s": 0.0}, {}, "driver.sample_rate_hz: .* at most 100000"),
        (USB_6002, {"estimation": {"input": "commanded"}}, 'estimation.input: "commanded"'),
        (DELTA_SIGMA, {"estimation": {"input": "commanded"}}, 'estimation.input: "commanded"'),
        (USB_6002, {"excitation": {"frequencies_hz": [1200.0]}}, "frequencies_hz: .* up to 1000 Hz"),
        (DELTA_SIGMA, {"excitation": {"frequencies_hz": [2400.0]}}, "sample_rate_hz: .* at least 6000"),
    ],
)
def test_what_the_device_cannot_do_is_refused_with_the_output_idle(driver, sections, message):
    with emulated(ni_config(driver, safety={"idle_v": 0.7}, **sections)) as rig:
        with pytest.raises(DeviceError, match=message) as raised:
            rig.prepare()
        if "driver.drive:" in str(raised.value):
            assert "could not be set, and is as it was" in str(raised.value)
            assert rig.bench.updates.size == 0
        else:
            assert rig.bench.updates.size
            assert rig.bench.updates[1] == pytest.approx(0.7, abs=DAC_STEP_V)


@pytest.mark.parametrize("channel", [{"channel": "ai0", "range_v": 20.0}, {"channel": "Gone/ai0"}])
def test_check_brings_an_output_that_a_crash_left_high_to_idle_though_an_input_is_refused(channel, monkeypatch):
    bench = Bench(ni_config().plant, rest_v=4.0)

    @contextmanager
    def emulate(*_):
        with installed(System(models.wire_up({}), bench)):
            yield {}

    monkeypatch.setattr("daq_simulator.nidaq.emulate", emulate)
    with pytest.raises(DeviceError, match=r"(?s)driver.input.*Dev1/ao0 is at its idle level, 0 V"):
        check_rig(ni_config({"input": channel}), emulate=True)
    assert bench.clean(0, np.array([bench.now_s]))[0] == 0


def test_beside_a_generator_a_refusal_leaves_the_output_alone():
    with emulated(ni_config({"input": {"channel": "ai99"}}, generator={"kind": "external"})) as rig:
        with pytest.raises(DeviceError, match="ai99"):
            rig.driver.connect()
        assert rig.bench.updates.size == 0


@pytest.mark.parametrize(
    ("key", "too_much", "habits", "others"),
    [
        (
            "sample_rate_hz",
            1e6,
            {"max_sample_rate_hz": 2e5 / 3, "multiplexed": False},
            {"mode": "dense", "channel_gap_s": 0.0},
        ),
        ("update_rate_hz", 1e7, {"max_update_rate_hz": 1e6 / 6}, {}),
        ("channel_gap_s", 1e-9, {"max_sample_rate_hz": 3e5}, {"sample_rate_hz": 1e4}),
    ],
)
def test_a_limit_that_is_advised_is_accepted(key, too_much, habits, others):
    config = ni_config(others | {key: too_much})
    with emulated(config, wiring=rewired(config, **habits)) as rig, pytest.raises(DeviceError, match=key) as raised:
        rig.driver.connect()
    advised = float(re.search(r"Use at (?:most|least) ([-+e.\d]*\d)", str(raised.value))[1])
    with emulated(config.updated(driver={key: advised}), wiring=rewired(config, **habits)) as rig:
        assert rig.prepare().playback


@pytest.mark.parametrize("divisor", [3, 6, 7, 12, 13, 22, 29, 30])
def test_the_rate_advised_for_a_9234_is_the_one_that_it_then_makes(divisor):
    tones = {"excitation": {"frequencies_hz": [0.3 * 51_200 / divisor], "ramp_s": 0.01}}
    config = ni_config(DELTA_SIGMA | {"sample_rate_hz": 51_200 / (divisor + 0.5)}, **tones)
    with emulated(config) as rig:
        (warning,) = rig.prepare().playback.warnings
    advised_hz = float(re.search(r"sample_rate_hz = (\S+)", warning.remedy)[1])
    with emulated(config.updated(driver={"sample_rate_hz": advised_hz, "mode": "dense"})) as rig:
        assert not rig.prepare().playback.warnings
        (inputs,) = (task for task in rig.system.tasks if task.resource.endswith("/ai"))
        assert inputs.get("rate_hz") == pytest.approx(51_200 / divisor, rel=1e-12)


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ({"Dev2": models.X_SERIES}, "driver.device: there is no NI device called Dev1. Choose from: Dev2"),
        ({}, "None is attached"),
        ({"Dev1": replace(models.M_SERIES, max_update_rate_hz=0.0)}, r"no hardware clock. Add a \[generator\]"),
        ({"Dev1": replace(models.M_SERIES, has_convert_clock=False)}, "channel_gap_s: this device does not tell"),
    ],
)
def test_other_hardware_than_the_config_expects(devices, message):
    wiring = replace(models.wire_up({}), devices=devices)
    with emulated(ni_config(), wiring=wiring) as rig, pytest.raises(DeviceError, match=message):
        rig.driver.connect()


def test_a_grid_slower_than_the_one_designed_for_is_refused(monkeypatch):
    monkeypatch.setattr("daq_simulator.nidaq.acquisition.coerced_up", lambda base, rate: base / round(base / rate))
    config = ni_config(DENSE | {"sample_rate_hz": 30_000.0})
    with emulated(config) as rig, pytest.raises(DeviceError, match=r"sample_rate_hz = (29985\.\d+)") as raised:
        rig.prepare()
    advised_hz = float(str(raised.value).split("sample_rate_hz = ")[1].split()[0])
    with emulated(config.updated(driver={"sample_rate_hz": advised_hz})) as rig:
        assert len(rig.capture()) == 400


@pytest.mark.parametrize(("mode", "codes"), [("auto", ["rounded-instants"]), ("dense", [])])
def test_a_grid_that_spoils_the_design_is_warned_of(mode, codes):
    config = ni_config(M_SERIES | {"mode": mode, "sample_rate_hz": 600.0}, excitation={"frequencies_hz": [200.0]})
    with emulated(config) as rig:
        assert [warning.code for warning in rig.prepare().playback.warnings] == codes


def test_a_device_simulated_by_ni_max_is_warned_of(monkeypatch):
    def answer(system, name, number):
        return number == 0x22CA or properties.device_property(system, name, number)

    monkeypatch.setitem(interpreter._HARDWARE_PROPERTIES, "device", answer)
    with emulated(ni_config()) as rig:
        assert [warning.code for warning in rig.prepare().playback.warnings] == ["simulated-device"]
        assert "simulated by NI MAX" in NidaqDriver.discover()[0].description


def test_a_skew_that_the_device_does_not_tell_is_warned_of():
    with emulated(ni_config(USB_6002)) as rig:
        assert [warning.code for warning in rig.prepare().playback.warnings] == ["assumed-skew"]


def test_a_convert_clock_that_cannot_be_set_is_read_back(monkeypatch):
    monkeypatch.setattr("daq_simulator.nidaq.modules.Module.channel_gap_s", lambda *_: 12.4e-6)
    with emulated(ni_config()) as rig, pytest.raises(DeviceError, match=r"driver.channel_gap_s: .* Use 1.24e-05"):
        rig.driver.connect()


def test_an_interpolating_output_has_no_staircase(monkeypatch):
    monkeypatch.setattr(properties, "SLOWEST_CLOCK_HZ", 800.0)
    with emulated(ni_config(DENSE)) as rig:
        assert len(rig.capture()) == 400
        assert (rig.playback.hold, rig.playback.shared_clock) == (None, False)


def test_a_busy_device_is_not_taken_for_one_without_a_counter():
    with emulated(ni_config()) as rig, nidaqmx.Task() as other:
        other.co_channels.add_co_pulse_chan_ticks("Dev1/ctr0", "/Dev1/100MHzTimebase")
        other.timing.cfg_implicit_timing()
        other.control(TaskMode.TASK_COMMIT)
        with pytest.raises(DeviceError, match=r"(?s)Another program is using it.*-50103"):
            rig.driver.connect()


def test_the_counter_drives_no_pin():
    with emulated(ni_config()) as rig:
        assert [t.settings["pulse_terminal"] for t in rig.prepare().system.tasks if "ctr0" in t.resource] == [""]


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (DaqNotFoundError, "Install NI-DAQmx .* --emulate"),
        (DaqNotSupportedError, "Windows and Linux only"),
        (DaqFunctionNotSupportedError, "too old"),
    ],
)
def test_without_a_usable_runtime(error, message, monkeypatch):
    def missing(*_):
        raise error("no library")

    monkeypatch.setattr("nidaqmx.utils._select_interpreter", missing)
    for action in (NidaqDriver(ni_config()).connect, NidaqDriver.discover):
        with pytest.raises(DeviceError, match=message):
            action()


def test_devices_are_listed_and_locked_by_name():
    with emulated(ni_config(CDAQ)) as rig:
        found = {device.address: device.description for device in NidaqDriver.discover()}
        assert list(found) == ["cDAQ1", "cDAQ1Mod1", "cDAQ1Mod2"]
        assert found["cDAQ1Mod2"] == "NI 9263, 0 analog inputs, 4 analog outputs"
        assert rig.driver.addresses() == ("NI cDAQ1Mod1", "NI cDAQ1Mod2")
        assert rig.driver.connect()["drive model"] == "NI 9263"
