import os

import pytest

from daq_sampler.errors import DeviceError
from daq_simulator.mcu.build import check_tools


def lacking(reason):
    """CI may not skip what a developer's machine can."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture
def avr_tools():
    try:
        check_tools()
    except DeviceError as error:
        lacking(str(error))


@pytest.fixture
def arduino_hardware(avr_tools):
    """Where Debian keeps the Arduino core."""
    if not os.access("/usr/bin/arduino-builder", os.X_OK) or not os.access("/usr/share/arduino/hardware", os.R_OK):
        lacking("Install arduino-builder and arduino-core-avr.")
    return "/usr/share/arduino/hardware"
