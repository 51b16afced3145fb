"""Configs, profiles, limits and addresses."""

import subprocess
import sys

import pytest
import pyvisa

from daq_drivers.visa.discovery import instrument_name
from daq_drivers.visa.driver import VisaDriver
from daq_drivers.visa.generator import VisaGenerator
from daq_sampler.config.examples import example_path
from daq_sampler.errors import DeviceError, InputError
from daq_sampler.jobs.devices import simulation_for
from daq_sampler.jobs.rig.run import run
from daq_sampler.runfile.reader import open_run
from tests.visa.rigs import METERS, connected, rig_config, worst_error

SECOND = METERS["outputs"][0]


@pytest.mark.parametrize(
    ("digitiser", "sections", "message"),
    [
        (
            "scope",
            {"driver": {"model": "keysight-infinivision"}},
            "driver.model: .* Did you mean keysight-infiniivision",
        ),
        ("scope", {"driver": {"model": "keysight-33500b"}}, "driver.model: .* not a built-in scope or meter"),
        ("scope", {"generator": {"model": "keysight-34465a"}}, "generator.model: .* not a built-in generator"),
        ("scope", {"driver": {"address": None}}, "driver.address: this is required"),
        ("scope", {"generator": {"address": "USB0::1\n*RST"}}, "generator.address: .* not a VISA address"),
        ("scope", {"driver": {"aperture_s": 0.001}}, "driver.aperture_s: this does not apply to scopes"),
        ("scope", {"driver": {"outputs": [{"channel": 1}]}}, r"driver.outputs\[0\].channel: input has 1 already"),
        ("scope", {"driver": {"outputs": [{"name": "u"}]}}, r"driver.outputs\[0\].name: input has 'u' already"),
        ("scope", {"driver": {"outputs": [{"name": "a\nb"}]}}, r"driver.outputs\[0\].name"),
        ("scope", {"driver": {"input": {"scale": 0.0}}}, "driver.input.scale: 0 would erase"),
        ("scope", {"driver": {"input": {"rang_v": 1.0}}}, "driver.input.rang_v: .* Did you mean range_v"),
        ("scope", {"driver": {"profile": {"point": 100}}}, "driver.profile.point: .* Did you mean points"),
        ("scope", {"driver": {"profile": {"identity": "("}}}, "driver.profile.identity: .* not a regular expression"),
        ("scope", {"driver": {"profile": {"abort": ":STOP\n*RST"}}}, "driver.profile.abort: .* not one line"),
        ("scope", {"driver": {"profile": {"select": ["X {chan}"]}}}, r"driver.profile.select\[0\]: .* use: {channel}"),
        ("scope", {"driver": {"profile": {"select": ["X {channel.real}"]}}}, "unknown placeholder"),
        ("scope", {"driver": {"profile": {"abort": "X {"}}}, "driver.profile.abort: "),
        ("scope", {"sampling": {"window_s": 600.0}}, "sampling.window_s: 600 s is more than the 499.9"),
        ("scope", {"excitation": {"frequencies_hz": [9000.0]}}, "sampling.window_s: .* up to 7812.5 Hz"),
        ("scope", {"generator": None}, "generator: this visa device only samples"),
        ("meters", {"generator": {"kind": "external", "address": None}}, "generator.kind: meters must start on one"),
        ("meters", {"driver": {"address": "GPIB::1"}}, "driver.address: this does not apply to meters"),
        ("meters", {"driver": {"input": None}}, "driver.input.address: this is required"),
        ("meters", {"driver": {"input": {"address": "usb::0x1::0x2::second::0::instr"}}}, "input has .* already"),
        ("meters", {"driver": {"outputs": [SECOND | {"probe": 10.0}]}}, r"outputs\[0\].probe: this does not apply"),
        ("meters", {"driver": {"outputs": [SECOND | {"range_v": 5.0}]}}, "no 5 V range. Choose from: 0.1, 1, 10,"),
        ("meters", {"sampling": {"tick_s": 1e-5}}, "sampling.tick_s: .* at least 2e-05 s"),
        ("meters", {"sampling": {"tick_s": 1.0005e-3}}, "sampling.tick_s: .* multiple of 1e-06 s"),
        ("meters", {"driver": {"aperture_s": 0.1}}, "driver.aperture_s: .* from 2e-05 to 0.0649"),
        (
            "meters",
            {"driver": {"aperture_s": 0.002}, "sampling": {"tick_s": 0.001}},
            "driver.aperture_s: .* to 0.001 s",
        ),
        ("meters", {"excitation": {"frequencies_hz": [30e3]}}, "30000 Hz is above the 25000 Hz"),
    ],
)
def test_bad_configs_are_refused_at_the_desk(lab, digitiser, sections, message):
    with pytest.raises(InputError, match=message):
        run(rig_config(digitiser, **sections), dry_run=True)


@pytest.mark.parametrize(
    ("digitiser", "sections", "error", "message"),
    [
        ("scope", {"sampling": {"settle_s": 600.0}}, DeviceError, "centred at 500 s. Use a shorter sampling.settle_s"),
        ("scope", {"driver": {"input": {"range_v": 100.0}}}, DeviceError, "refused ':CHAN1:RANG 200': -222"),
        ("meters", {"sampling": {"settle_s": 4000.0}}, InputError, "sampling.settle_s: .* less than 3600 s"),
        ("meters", {"driver": {"aperture_s": 0.01}, "sampling": {"tick_s": 0.01}}, DeviceError, "needs 0.01002 s"),
        (
            "meters",
            {"driver": {"profile": {"timer_step_s": 1e-7}}, "sampling": {"tick_s": 0.0010004}},
            DeviceError,
            "with 0.001 s when set to 0.0010004 s",
        ),
    ],
)
def test_what_the_instrument_cannot_do_is_found_without_driving_the_plant(lab, digitiser, sections, error, message):
    with connected(rig_config(digitiser, **sections)) as (rig, plan), pytest.raises(error, match=message):
        rig.driver.prepare(plan)


def test_limits_need_no_vendor_library_and_no_scipy():
    script = f"""
import sys
from daq_sampler.config.schema import load_config
from daq_drivers.visa.driver import VisaDriver
from daq_drivers.visa.generator import VisaGenerator
for path in {[str(example_path(name)) for name in ("visa-bench", "visa-meters")]}:
    for kind in (VisaDriver, VisaGenerator):
        device = kind(load_config(path))
        device.limits(), device.addresses(), device.stop(), device.close()
        assert all(address.startswith("TCPIP::203.0.113.") for address in device.addresses())
assert not {{"pyvisa", "scipy"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("window_s", "span_s"), [(1.9, 2.0), (2.0, 5.0), (0.04, 0.05), (499.0, 500.0)])
def test_a_scope_offers_the_grid_of_the_shortest_record_that_holds_the_window(window_s, span_s):
    limits = VisaDriver(rig_config("scope", sampling={"window_s": window_s})).limits()
    assert limits.tick_s == pytest.approx(span_s / 62_500)
    assert limits.latency_s > span_s


@pytest.mark.parametrize(
    ("sections", "tick_s"),
    [
        ({"sampling": {"samples": 20}}, 0.005),
        ({"sampling": {"samples": 300}}, 0.001),
        ({"excitation": {"frequencies_hz": [2000.0]}}, 0.0002),
        ({"driver": {"aperture_s": 0.02}}, 0.05),
    ],
)
def test_the_meters_default_tick(sections, tick_s):
    assert VisaDriver(rig_config("meters", **sections)).limits().tick_s == tick_s


def test_the_wrong_instrument_gets_no_command_and_all_are_listed(lab):
    lab.alter("u", identity="Acme,PSU-1,7,1.0")
    lab.alter("generator", identity="Acme,PSU-2,8,1.0")
    with pytest.raises(DeviceError, match=r"(?s)generator at .*PSU-2.*u meter at .*PSU-1.*profile\.identity"):
        run(rig_config("meters"), emulate=True)
    assert [server.messages for server in lab.servers.values()] == [["*IDN?"]] * 3


def test_a_lab_adds_its_own_model(lab):
    def rename(server):
        server.instrument.identity = "Acme,DMM 9000,7,1.0"
        server.instrument.on("BUFFer:POP?", server.instrument._remove, float)

    lab.orders["u"].append(rename)
    lab.orders["y"].append(rename)
    config = rig_config("meters", driver={"profile": {"identity": "DMM 9000", "data_query": "BUFF:POP? {count}"}})
    result = run(config, emulate=True)
    assert worst_error(config, result.estimate) < 0.002
    assert any(message.startswith("BUFF:POP? ") for message in lab.servers["y"].messages)
    device = open_run(result.path).device
    assert list(device)[:2] == ["generator model", "generator address"]
    assert (device["y meter model"], device["y meter serial"]) == ("Acme DMM 9000", "7")


@pytest.mark.parametrize(
    "spellings",
    [
        ["TCPIP::scope.example::INSTR", "tcpip0::SCOPE.example::hislip0::INSTR", "TCPIP0::scope.example::5025::SOCKET"],
        ["USB0::0x0957::0x2607::MY1::INSTR", "USB::2391::9735::MY1::0::INSTR"],
        ["GPIB::10", "GPIB0::10::INSTR"],
    ],
)
def test_spellings_of_one_address_share_a_lock(spellings):
    generators = [VisaGenerator(rig_config("scope", generator={"address": address})) for address in spellings]
    assert len({generator.addresses() for generator in generators}) == 1


def test_different_instruments_do_not_share_a_lock():
    gateway = [f"TCPIP::gateway.example::{device}" for device in ("gpib0,5::INSTR", "gpib0,6::INSTR", "4001::SOCKET")]
    addresses = [*gateway, "GPIB0::10", "GPIB1::10", "USB::1::2::A", "USB::1::2::B", "ASRL1", "ASRL2", "myscope"]
    assert len(set(map(instrument_name, addresses))) == len(addresses)
    assert VisaDriver(rig_config("meters")).addresses() == ("USB::0x0001::0x0002::FIRST", "USB::0x0001::0x0002::SECOND")


def test_discovery_names_each_instrument_and_leaves_serial_ports_shut(lab, monkeypatch):
    lab.alter("u", identity="Acme,\x1b[2JPSU,7,1.0")
    lab.orders["y"].append(lambda server: setattr(server, "unplugged", True))
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    with simulation_for(rig_config("meters")).emulated():
        addresses = [server.address for server in lab.servers.values()]
        monkeypatch.setattr(pyvisa.ResourceManager, "list_resources", lambda _: (*addresses, "ASRLnone::INSTR"))
        found = VisaDriver.discover()
    assert [device.address for device in found[:3]] == addresses
    assert found[0].description.endswith('33511B,EMULATED,5.02-1.19-2.00-58-00 (model = "keysight-33500b")')
    assert [device.description for device in found[1:]] == [
        "Acme,[2JPSU,7,1.0 (no built-in profile)",
        "does not answer *IDN?",
        "serial port, not opened",
    ]
