"""The log of the exchanges with NI-DAQmx."""

import logging
import traceback

import numpy as np
import pytest
from nidaqmx import Task

from daq_drivers.nidaq import exchanges
from daq_drivers.nidaq.driver import NidaqDriver
from daq_sampler.errors import DeviceError
from daq_simulator.nidaq.interpreter import Interpreter
from daq_simulator.nidaq.system import Fault
from tests.nidaq.rigs import CDAQ, COUNTER, DELTA_SIGMA, USB_6002, emulated, ni_config

IEPE = {"range_v": 5.0, "iepe_current_a": 0.002, "terminal": "pseudodifferential"}
SENSORS = DELTA_SIGMA | {"input": IEPE | {"channel": "ai0"}, "outputs": [IEPE | {"channel": "cDAQ1Mod3/ai0"}]}


@pytest.mark.parametrize("driver", [COUNTER, USB_6002, CDAQ | {"emulated_device": "cdaq-9205"}, SENSORS])
def test_no_call_gets_past_the_log_and_it_changes_nothing(driver, caplog, monkeypatch):
    config = ni_config(driver, sampling={"window_s": 0.2, "samples": 50})
    with emulated(config) as rig:
        quiet = rig.capture()
    assert not caplog.records
    calls = {}

    def watched(interpreter, name):
        files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(None)]
        calls.setdefault(exchanges.__file__ in files, []).append(name)
        return object.__getattribute__(interpreter, name)

    with emulated(config) as rig, caplog.at_level(logging.DEBUG, "daq_drivers"):
        monkeypatch.setattr(Interpreter, "__getattribute__", watched, raising=False)
        assert NidaqDriver.discover()
        np.testing.assert_array_equal(rig.capture().values, quiet.values)
        rig.driver.close()
    assert list(calls) == [True]


def test_the_log_has_calls_settings_answers_counts_and_errors_but_no_data(caplog):
    caplog.set_level(logging.DEBUG, "daq_drivers.nidaq")
    with emulated(ni_config(COUNTER), [Fault("adc-overrun", 0.6)]) as rig, pytest.raises(DeviceError):
        rig.capture()
    for line in (
        "Dev1.product_type -> 'PCIe-6363'",
        "inputs.ai_channels.add_ai_voltage_chan('Dev1/ai1', terminal_config=TerminalConfiguration.DEFAULT",
        "inputs.timing.ai_conv_rate = 90909.09",
        "inputs['Dev1/ai1'].ai_max -> 10.0",
        "reader.read_many_sample(<2 by 1 float64>, 1, timeout=0.05)",
        "reader.read_many_sample -> 1",
        "raised DaqReadError -200019",
        "output.close()",
    ):
        assert line in caplog.text
    assert max(map(len, caplog.messages)) < 500


def test_with_the_log_off_the_driver_holds_the_packages_own_objects():
    with emulated(ni_config()), exchanges.made(Task, "task") as task:
        assert type(task) is Task
