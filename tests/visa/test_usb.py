"""USB through the installed pyvisa-py, down to the transfers that an instrument receives."""

from contextlib import closing

import numpy as np
import pytest
import pyvisa
import pyvisa_py

from daq_drivers.visa.generator import VisaGenerator
from daq_drivers.visa.link import Link, LinkError
from daq_sampler.excitation.building import build_waveform
from daq_simulator.bench import Bench
from daq_simulator.visa.generator import Generator33500
from daq_simulator.visa.scpi import Instrument, block
from tests.visa.rigs import rig_config
from tests.visa.usb_port import ADDRESS, UsbInstrument, plug_in


@pytest.fixture(params=[64, 512], ids=["full speed", "high speed"])
def box(request, monkeypatch):
    box = UsbInstrument(Instrument(None, "Acme,Box,1,2"), packet_bytes=request.param)
    box.received = []
    box.instrument.on("DATA", box.received.append, box.instrument.take_block)
    plug_in(monkeypatch, box)
    return box


@pytest.fixture
def link(box):
    with closing(Link("box", ADDRESS, "@py", 1.0)) as link:
        link.connect("Box", "box")
        yield link


def test_an_upload_of_any_length_arrives_whole(box, link):
    sizes = [*range(50, 60), *range(498, 506), 62_000, *range(2**20 - 16, 2**20 - 13), 4_000_000]
    for size in sizes:
        link.send_block("DATA ", data := np.random.default_rng(size).bytes(size))
        assert box.received.pop() == data
    assert box.instrument.refused == []


def test_a_long_command_arrives_whole(box, link):
    box.instrument.on("TEXT", box.received.append, str)
    box.instrument.on("LENGth?", lambda text: str(len(text)), str)
    link.send("TEXT " + "x" * 600)
    assert box.received == ["x" * 600]
    assert link.number("LENG? " + "x" * 600) == 600


def test_an_upload_is_given_longer_than_the_second_that_pyusb_allows(box, link):
    link.send_block("DATA ", bytes(500_000))
    assert max(box.transfers)[1] > 10_000


@pytest.mark.parametrize("size", [1, 47, 494, 15_360, 20_473, 125_000])
def test_a_block_is_read_whole(box, link, size):
    data = np.random.default_rng(size).bytes(size)
    box.instrument.on("DATA?", lambda: block(data))
    assert link.block("DATA?", size) == data
    assert box.replies < 5 + size / 50
    assert link.number("*OPC?") == 1


def test_a_silent_instrument_times_out(link):
    with pytest.raises(LinkError, match="did not answer"):
        link.number("NOTHING?")
    assert link.number("*OPC?") == 1


def test_a_transfer_that_is_cut_short_is_an_error(box, link):
    box.endpoints[0].write = lambda data, timeout: 512
    with pytest.raises(LinkError, match="only 512 of"):
        link.send_block("DATA ", bytes(5000))


def test_a_mended_pyvisa_py_is_left_to_do_its_own_writing(box, monkeypatch):
    written = []
    write_raw = pyvisa.resources.USBInstrument.write_raw
    monkeypatch.setattr(
        pyvisa.resources.USBInstrument, "write_raw", lambda *it: written.append(it[1]) or write_raw(*it)
    )
    for version, expected in (("0.8.1", []), ("0.8.2", [b"*IDN?\n"]), ("0.10.0", [b"*IDN?\n"] * 2)):
        monkeypatch.setattr(pyvisa_py, "__version__", version)
        with closing(Link("box", ADDRESS, "@py", 1.0)) as link:
            link.identify()
        assert written == expected


def test_the_generator_plays_what_was_uploaded_over_usb(monkeypatch):
    config = rig_config("scope", generator={"address": ADDRESS, "library": "@py"})
    bench = Bench(config.plant)
    instrument = Generator33500(bench)
    instrument.filter_delay_points = 0.0
    plug_in(monkeypatch, UsbInstrument(instrument))
    with closing(VisaGenerator(config)) as generator:
        generator.connect()
        waveform = generator.prepare(build_waveform(config)).waveform
        generator.start()
    times_s = np.linspace(waveform.start_s, waveform.stop_s, 2000)
    played_v = bench.clean(0, bench.triggers_s[0] - waveform.start_s + times_s)
    np.testing.assert_allclose(played_v, waveform.at(times_s), atol=0.012)
