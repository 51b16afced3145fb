import os

import pytest

from tests.support import lacking


@pytest.fixture
def arduino_hardware(avr_tools):
    """Where Debian keeps the Arduino core."""
    if not os.access("/usr/bin/arduino-builder", os.X_OK) or not os.access("/usr/share/arduino/hardware", os.R_OK):
        lacking("Install arduino-builder and arduino-core-avr.")
    return "/usr/share/arduino/hardware"
