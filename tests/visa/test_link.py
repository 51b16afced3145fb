"""The session, against the traps of pyvisa and of instruments."""

import logging
import re
import socket
from contextlib import closing

import pytest
import pyvisa

from daq_drivers.visa.link import Link, LinkError
from daq_sampler import DeviceError, check_rig, load_config
from daq_sampler.config.examples import example_path
from daq_simulator.visa.scpi import Instrument, block, out_of_range
from daq_simulator.visa.server import Fault, Server

EVERY_BYTE = bytes(range(256)) * 40 + b"\n"


@pytest.fixture
def server():
    with Server(Instrument(None, "Acme,Box,1,2")) as server:
        server.instrument.on("ONE?", lambda: "1")
        server.instrument.on("TWO?", lambda: "2")
        yield server


@pytest.fixture
def link(server):
    with closing(Link("box", server.address, "@py", 1.0)) as link:
        link.connect("Box", "box")
        yield link


@pytest.mark.parametrize("kind", ["late", "linger"])
def test_a_late_reply_never_answers_the_next_query(server, link, kind):
    server.faults.append(Fault(kind, "ONE?"))
    with pytest.raises(LinkError, match=r"did not answer 'ONE\?' within 1 s"):
        link.number("ONE?")
    assert link.number("TWO?") == 2


@pytest.mark.parametrize(
    "reply",
    [block(EVERY_BYTE), b"#0" + EVERY_BYTE, b"#8%08d%b\r" % (len(EVERY_BYTE), EVERY_BYTE)],
    ids=["plain", "indefinite", "padded"],
)
def test_blocks_hold_any_byte(server, link, reply):
    server.instrument.on("DATA?", lambda: reply)
    assert link.block("DATA?", len(EVERY_BYTE)) == EVERY_BYTE
    assert link.number("TWO?") == 2


@pytest.mark.parametrize(
    "reply", [block(b"123"), block(b"12345"), b"#10", b"#012345", b"#2xy1234", b"1234", b"#9999999999"]
)
def test_a_block_of_the_wrong_shape_is_refused(server, link, reply):
    server.instrument.on("DATA?", lambda: reply)
    with pytest.raises(LinkError, match="failed at 'DATA"):
        link.block("DATA?", 4)
    assert link.number("TWO?") == 2


@pytest.mark.parametrize("data", [EVERY_BYTE, b"\n", b"#15\n\n", b"abc"], ids=len)
def test_an_upload_arrives_whole(server, link, data):
    received = []
    server.instrument.on("DATA", received.append, server.instrument.take_block)
    link.send_block("DATA ", data)
    assert received == [data]


@pytest.mark.parametrize("reply", ["", "nan", "1,2", "1 V"])
def test_a_reply_that_is_not_one_number(server, link, reply):
    server.instrument.on("ODD?", lambda: reply)
    with pytest.raises(LinkError, match="makes no sense"):
        link.number("ODD?")


def test_the_whole_error_queue_is_shown_and_emptied(server, link):
    server.instrument.queue_error("", out_of_range())
    with pytest.raises(DeviceError, match=r"""refused 'WHAT': -222,"Data out of range"; -113,"Undefined header"\."""):
        link.send("WHAT")
    link.send("*RST")


def test_another_instrument_at_the_address_is_noticed_on_reconnecting(server, link):
    server.faults.append(Fault("garble", "ONE?"))
    server.instrument.identity = "Acme,Other,1,2"
    with pytest.raises(LinkError):
        link.retried(lambda: link.number("ONE?"))
    assert server.messages.count("ONE?") == 1


def test_a_closed_port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"TCPIP::127.0.0.1::{unused.getsockname()[1]}::SOCKET"
        with closing(Link("box", address, "@py", 1.0)) as link, pytest.raises(LinkError, match=f"box at {address}"):
            link.identify()


def test_a_missing_backend_package_is_passed_on(monkeypatch):
    def lacking(*_, **__):
        raise ValueError("Please install PyUSB to use this resource type.\nNo module named 'usb'")

    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lacking)
    with pytest.raises(DeviceError, match=r"could not be opened: Please install PyUSB .* devices --visa"):
        Link("box", "USB0::1::2::X::INSTR", "@py", 1.0).identify()


def test_a_library_that_does_not_load():
    with pytest.raises(DeviceError, match=r'@absent did not load.* library = "@py"'):
        Link("box", "USB0::1::2::X::INSTR", "@absent", 1.0).identify()


@pytest.mark.parametrize("example", ["visa-bench", "visa-meters"])
def test_the_examples_addresses_are_never_opened(monkeypatch, example):
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lambda *_, **__: pytest.fail("it was opened"))
    with pytest.raises(DeviceError, match=r"(?s)generator at .* only an example.*(scope|meter) at .* only an example"):
        check_rig(load_config(example_path(example)).updated(design={"method": "random"}))


def test_every_exchange_is_logged_and_blocks_by_size_and_checksum(server, link, caplog):
    server.instrument.on("DATA", lambda _: None, server.instrument.take_block)
    server.instrument.on("DATA?", lambda: block(b"123456789"))
    server.faults.append(Fault("garble", "ONE?"))
    with caplog.at_level(logging.DEBUG, "daq_drivers"):
        link.send_block("DATA ", b"123456789")
        link.block("DATA?", 9)
        link.retried(lambda: link.number("ONE?"))
    assert {record.levelname for record in caplog.records} == {"DEBUG"}
    summary = "9 bytes with CRC-32 cbf43926"  # the check value of that standard
    said = [message for message in caplog.messages if not message.startswith("box: ")]
    assert said == [
        f"box <- 'DATA ' and {summary}",
        "box <- 'SYST:ERR?'",
        """box -> '+0,"No error"'""",
        "box <- 'DATA?'",
        f"box -> {summary}",
        "box <- 'ONE?'",
        r"box -> '\xff?!'",
        "box <- '*IDN?'",
        "box -> 'Acme,Box,1,2'",
        "box <- 'ONE?'",
        "box -> '1'",
    ]
    assert re.search(rf"(?s)'ONE\?' failed with .*makes no sense.*closing.*opening {server.address}", caplog.text)
