"""A bad line, and the wrong thing at the other end of it."""

import errno
import os
import random
import re
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import serial
import serial.tools.list_ports

from daq_drivers.mcu import link, ports
from daq_drivers.mcu.driver import SerialDriver
from daq_drivers.mcu.protocol import FrameParser
from daq_sampler.config.examples import example_path
from daq_sampler.data.samples import MISSED
from daq_sampler.errors import DeviceError, InputError
from daq_simulator.mcu.chip import EventKind
from daq_simulator.mcu.uno import Cable
from tests.mcu.rig import LineNoise, edited_firmware, emulated, example, make, quiet_config, random_ticks
from tests.support import cli

PORTS = [
    SimpleNamespace(device="COM1", vid=None, pid=None, manufacturer=None, description="n/a"),
    SimpleNamespace(device="COM7", vid=0x2341, pid=0x43, manufacturer="Arduino", description="Uno"),
]


@pytest.fixture
def two_ports(monkeypatch):
    monkeypatch.setattr(serial.tools.list_ports, "comports", lambda: PORTS)


@pytest.fixture
def short_boot(monkeypatch, avr_tools):
    monkeypatch.setattr(link, "_BOOT_S", 0.0)


@pytest.mark.usefixtures("avr_tools")
def test_bytes_corrupted_dropped_and_inserted_both_ways_let_no_wrong_sample_through(monkeypatch):
    monkeypatch.setattr(link, "_FEWEST_TRIES", 30)  # so that a stalled machine is not taken for a dead line
    config = quiet_config(window_s=12.0)
    cable = Cable(to_chip=LineNoise(0.002, seed=1), to_host=LineNoise(0.002, seed=2))
    with emulated(config, cable=cable, timeout_s=1.0) as rig:
        samples = rig.capture(random_ticks(config, 3000))
    assert min(*cable.to_chip.faults.values(), *cable.to_host.faults.values()) >= 10
    taken = samples.flags & MISSED == 0
    assert len(samples) == 3000
    assert taken.mean() > 0.8
    np.testing.assert_allclose(samples.times_s[taken], rig.times_s(EventKind.HOLD)[1:], rtol=0, atol=1e-9)
    assert np.abs(samples.values - rig.true_values(samples.times_s))[taken].max() <= 2.5 / 1024 + 1e-6


@pytest.mark.usefixtures("avr_tools")
def test_each_kind_of_reply_may_be_lost_or_doubled():
    config, seen = quiet_config(window_s=0.5), set()

    def lose_the_first_of_each(data):
        kinds = {frame.kind for frame in FrameParser().feed(data)} - seen
        seen.update(kinds)
        return data[:-3] if kinds else data + data

    ticks = random_ticks(config, 200)
    with emulated(config) as rig:
        clean = rig.capture(ticks)
    with emulated(config, cable=Cable(to_host=lose_the_first_of_each)) as rig:
        assert np.array_equal(rig.capture(ticks).values, clean.values)
    assert len(seen) == 5


@pytest.mark.usefixtures("avr_tools")
def test_the_greeting_outlasts_a_bootloader(monkeypatch):
    monkeypatch.setattr(link, "_BOOT_S", 60.0)
    noise, awake_s = random.Random(0), time.monotonic() + 1.5
    cable = Cable(
        to_chip=lambda data: data if time.monotonic() > awake_s else b"",
        to_host=lambda data: noise.randbytes(40) + data,
    )
    with emulated(example(), cable=cable, timeout_s=0.15) as rig:
        assert rig.driver.connect()["model"].startswith("ATmega328P")
        assert len(rig.events(EventKind.LEVEL)) == 0


@pytest.mark.usefixtures("short_boot")
@pytest.mark.parametrize(("built", "asked"), [(115_200, 500_000), (500_000, 115_200)])
def test_the_wrong_baud_rate_is_named_with_the_right_one(built, asked, monkeypatch):
    monkeypatch.setattr(link, "_PROBE_S", 60.0)
    message = f"runs at {built} baud, but driver.baud is {asked}"
    with emulated(example(driver={"baud": built}), baud=asked, timeout_s=0.1) as rig:  # noqa: SIM117
        with pytest.raises(DeviceError, match=message):
            rig.driver.connect()


@pytest.mark.usefixtures("short_boot")
@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("main.c", "PROTOCOL_VERSION 2", "PROTOCOL_VERSION 3", "speaks protocol version 3"),
        ("board_atmega328p.c", ".skew_ticks = 300", ".skew_ticks = 320", "is not this version's"),
        ("main.c", "frame_put32(BUILT_IN_CRC32);", "", "makes no sense"),
    ],
)
def test_another_version_of_the_firmware_is_refused(tmp_path, name, old, new, message):
    firmware = edited_firmware(tmp_path, name, {old: new})
    with emulated(example(), firmware=firmware) as rig, pytest.raises(DeviceError, match=f"{message}.*firmware -o"):
        rig.driver.connect()


@pytest.mark.usefixtures("short_boot")
@pytest.mark.parametrize("baud", [115_200, 500_000])
def test_the_first_protocol_is_refused_with_advice_that_replaces_it(tmp_path, monkeypatch, baud):
    monkeypatch.chdir(tmp_path)
    config = example(driver={"baud": baud})
    old = edited_firmware(tmp_path, "main.c", {"PROTOCOL_VERSION 2": "PROTOCOL_VERSION 1"}, config)
    with emulated(config, firmware=old) as rig, pytest.raises(DeviceError, match="wrong answers") as refusal:
        rig.driver.connect()
    assert len(rig.events(EventKind.LEVEL)) == 0

    text = example_path("arduino-mcp4921").read_text(encoding="utf-8")
    (tmp_path / "CONFIG").write_text(text.replace("[driver]", f"[driver]\nbaud = {baud}"), encoding="utf-8")
    assert cli(*re.search("'daq-sampler (.*?)'", str(refusal.value))[1].split()).returncode == 0
    with emulated(config, firmware=make(tmp_path / "daq_sampler_uno")) as rig:
        assert rig.driver.connect()["protocol"] == "2"


@pytest.mark.usefixtures("avr_tools")
def test_the_greeting_holds_no_command_of_a_bootloader():
    """Their commands are all printable. Optiboot erases the first page of flash on a 'd', before it checks the rest."""
    requests = []
    with emulated(example(), cable=Cable(to_chip=lambda data: requests.append(data) or data)) as rig:
        rig.driver.connect()
    assert requests
    assert not set(b"".join(requests)) & set(range(0x20, 0x7F))


@pytest.mark.usefixtures("avr_tools")
def test_closing_the_port_leaves_dtr_up_so_that_the_next_opening_resets_nothing():
    import termios

    with emulated(example()) as rig, closing(serial.Serial(rig.uno.port)) as observer:
        settings = termios.tcgetattr(observer.fileno())
        settings[2] |= termios.HUPCL
        termios.tcsetattr(observer.fileno(), termios.TCSANOW, settings)
        assert termios.tcgetattr(observer.fileno())[2] & termios.HUPCL
        rig.driver.connect()
        rig.driver.close()
        assert not termios.tcgetattr(observer.fileno())[2] & termios.HUPCL


def test_on_windows_the_port_opens_with_dtr_down(monkeypatch):
    monkeypatch.setattr(ports, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(ports, "os", SimpleNamespace(name="nt"))
    lines = []
    monkeypatch.setattr(serial.Serial, "open", lambda port: lines.append((port.port, port.dtr, port.rts)))
    ports.open_port("COM3", 115_200, 1.0)
    assert lines == [("COM3", False, False)]


@pytest.mark.usefixtures("short_boot")
def test_another_sketch_is_quoted(monkeypatch):
    monkeypatch.setattr(link, "BAUD_RATES", ())
    cable = Cable(to_host=lambda _: b"Temperature: 21.5\r\n")
    with emulated(example(), cable=cable) as rig, pytest.raises(DeviceError, match=r"other firmware.*Temperature"):
        rig.driver.connect()


@pytest.mark.usefixtures("short_boot")
def test_silence_has_its_own_message():
    with emulated(example(), cable=Cable(to_host=lambda _: b""), timeout_s=0.1) as rig:  # noqa: SIM117
        with pytest.raises(DeviceError, match="Nothing answers"):
            rig.driver.connect()


@pytest.mark.usefixtures("avr_tools")
def test_a_line_that_turns_to_noise_fails_the_run_after_its_samples(monkeypatch):
    monkeypatch.setattr(link, "_GIVE_UP_S", 0.2)
    config = quiet_config(window_s=600.0)
    with emulated(config) as rig:
        rig.start(20_000 * np.arange(50_000))
        assert len(rig.read(30)) >= 30
        rig.uno.cable.to_host = lambda data: data[::-1]
        rig.read()
    assert "replies arrive damaged" in str(rig.failure)


@pytest.mark.usefixtures("avr_tools")
def test_a_port_that_another_program_holds():
    with emulated(example()) as rig, closing(serial.Serial(rig.uno.port, exclusive=True)):  # noqa: SIM117
        with pytest.raises(DeviceError, match="in use by another program"):
            rig.driver.connect()


@pytest.mark.usefixtures("two_ports")
@pytest.mark.parametrize(
    ("error", "message"),
    [
        (serial.SerialException(errno.EACCES, "could not open port"), "no permission.*dialout"),
        (serial.SerialException(errno.EBUSY, "could not open port"), "in use"),
        (serial.SerialException("could not open port 'COM3': PermissionError(13, 'Zugriff verweigert')"), "in use"),
        (serial.SerialException("could not open port 'COM3': FileNotFoundError(2, '...')"), "no serial port.*COM7"),
    ],
)
def test_what_each_system_says_when_a_port_will_not_open(monkeypatch, error, message):
    def refuse(*_, **__):
        raise error

    monkeypatch.setattr(serial, "Serial", refuse)
    with pytest.raises(DeviceError, match=message):
        SerialDriver(example(driver={"port": "COM3"})).connect()


@pytest.mark.usefixtures("two_ports")
def test_a_missing_or_unnamed_port_lists_those_there_are(tmp_path):
    with pytest.raises(DeviceError, match=r"no serial port.*COM7, COM1"):
        SerialDriver(example(driver={"port": str(tmp_path / "ttyACM9")})).connect()
    with pytest.raises(InputError, match=r"driver\.port.*COM7"):
        SerialDriver(example(driver={"port": None})).connect()
    (tmp_path / "notes").write_text("keep")
    with pytest.raises(DeviceError, match="could not be opened as a serial port"):
        SerialDriver(example(driver={"port": str(tmp_path / "notes")})).connect()


@pytest.mark.usefixtures("two_ports")
def test_usb_ports_are_listed_first():
    found = [(port.address, port.description) for port in SerialDriver.discover()]
    assert found == [("COM7", "Arduino, Uno, USB 2341:0043"), ("COM1", "serial port")]


@pytest.mark.skipif(os.name != "posix", reason="ports are files only on POSIX")
def test_two_names_of_one_port_share_a_lock(tmp_path):
    def addresses(port):
        return SerialDriver(example(driver={"port": str(port)})).addresses()

    (tmp_path / "by-id").symlink_to(tmp_path / "ttyACM0")
    assert addresses(tmp_path / "by-id") == addresses(tmp_path / "ttyACM0") != addresses(tmp_path / "ttyACM1")
    assert addresses("com12") == addresses(r"\\.\COM12")
