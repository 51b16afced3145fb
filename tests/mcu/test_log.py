"""The log of what host and board say to each other."""

import logging

import pytest
from hypothesis import given, strategies as st

from daq_drivers.mcu import link
from daq_drivers.mcu.protocol import VERSION, Frame
from daq_drivers.mcu.transcript import describe
from daq_simulator.mcu.uno import Cable
from tests.mcu.rig import emulated, quiet_config


def logged_bytes(messages, arrow):
    return b"".join(bytes.fromhex(message.split(" | ")[1]) for message in messages if arrow in message)


@pytest.mark.usefixtures("avr_tools")
def test_every_byte_is_logged_with_its_meaning(caplog):
    caplog.set_level(logging.DEBUG, "daq_drivers")
    sent, received = [], []

    def to_chip(data):
        sent.append(data)
        return data

    def damage_the_third(data):
        received.append(data[::-1] if len(received) == 2 else data)
        return received[-1]

    with emulated(quiet_config(), cable=Cable(to_chip=to_chip, to_host=damage_the_third)) as rig:
        samples = rig.capture([0, 5000])
    assert {record.levelno for record in caplog.records} == {logging.DEBUG}
    whole = [message for message in caplog.messages if "unfinished" not in message]
    assert logged_bytes(whole, " > ") == b"".join(sent)
    assert logged_bytes(whole, " < ").replace(b"\0", b"") == b"".join(received).replace(b"\0", b"")
    first_codes = (samples.values[0] * 1024 / 5).round().astype(int).tolist()
    for words in ("> HELLO #1", "atmega328p", "update_ticks=510", "noise", "no reply to #3", f"codes=[{first_codes}"):
        assert words in caplog.text


@pytest.mark.usefixtures("avr_tools")
def test_nothing_is_decoded_while_the_log_is_off(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "daq_drivers")
    monkeypatch.setattr(link, "describe", None)
    with emulated(quiet_config()) as rig:
        assert len(rig.capture([0, 5000])) == 2


@given(st.sampled_from([*range(7), *range(0x80, 0x87), 0xFF]), st.binary(max_size=60), st.sampled_from([1, VERSION]))
def test_any_frame_is_described_in_one_line(kind, body, version):
    assert describe(Frame(kind, 7, body, version)).isprintable()
