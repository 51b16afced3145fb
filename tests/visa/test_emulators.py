"""The emulated instruments hold a driver to the manual, and punish what a real one would."""

import numpy as np
import pytest

from daq_sampler.config.plant import PlantSection
from daq_sampler.data.waveform import Waveform
from daq_simulator.bench import Bench
from daq_simulator.visa.generator import Generator33500
from daq_simulator.visa.meter import MEMORY_OVERFLOW, Meter34465
from daq_simulator.visa.scope import InfiniiVision

MAKE = {
    "generator": Generator33500,
    "scope": lambda bench: InfiniiVision(bench, {1: 0, 2: 1}),
    "meter": lambda bench: Meter34465(bench, 0),
}
POINTS = np.array([0, 1, 1, 1, 1, 1, -1, 0], ">f4").tobytes()
METER_SETUP = "CONF:VOLT:DC 10;:VOLT:ZERO:AUTO OFF;:VOLT:APER 0.004;:SAMP:SOUR TIM;TIM 0.01;:TRIG:DEL 0.1"


@pytest.fixture
def bench():
    return Bench(PlantSection(numerator=[1.0], denominator=[1.0]))


def play_tone(bench, frequency_hz):
    bench.play(Waveform((frequency_hz,), (1.0,), (0.0,), 0.0, 0.0, 0.0, 0.0, 1e6), 0.0, 0.0)


def readings(meter):
    reply = meter.execute("R?")
    return np.array(reply[2 + int(reply[1:2]) :].split(b","), float)


@pytest.mark.parametrize(
    ("kind", "message", "data", "code"),
    [
        ("generator", "VOLTA 1", b"", -113),
        ("generator", "SOUR2:VOLT 1", b"", -113),
        ("generator", "BURS:MODE TRIG;TRIG:SOUR BUS", b"", -113),
        ("generator", "VOLT", b"", -109),
        ("generator", "VOLT 1,2", b"", -108),
        ("generator", "VOLT 11", b"", -222),
        ("generator", "VOLT 8;VOLT:OFFS 2", b"", -221),
        ("generator", "FUNC:ARB:SRAT 1e9", b"", -222),
        ("generator", "FUNC:ARB NONE", b"", 785),
        ("generator", "BURS:STAT 1;:FUNC DC", b"", -221),
        ("generator", "*TRG", b"", -211),
        ("generator", "DATA:ARB A,#", POINTS[:28], -222),
        ("generator", "DATA:ARB A,#", POINTS[:-1], -161),
        ("generator", "DATA:ARB A,#", np.full(8, 1.01, ">f4").tobytes(), -222),
        ("generator", "DATA:ARB A,#;ARB A,#", POINTS, 786),
        ("generator", "DATA:ARB ANAMETHATISLONG,#", POINTS, -224),
        ("generator", "DATA:ARB A,#", bytes(4_000_004), 781),
        ("scope", ":CHAN3:DISP 1", b"", -113),
        ("scope", ":TIM:RANG 1000", b"", -222),
        ("scope", ":CHAN1:PROB 1;RANG 50", b"", -222),
        ("scope", ":TIM:MODE ROLL;:SING", b"", -221),
        ("scope", ":WAV:DATA?", b"", 109),
        ("meter", "VOLT:APER 1e-5", b"", -222),
        ("meter", "VOLT:APER 0.01;:SAMP:TIM 0.015", b"", -221),
        ("meter", "TRIG:DEL 4000", b"", -222),
        ("meter", "TRIG:SOUR EXT;:INIT;INIT", b"", -213),
        ("meter", "TRIG:SOUR EXT;:INIT;:SAMP:COUN 5", b"", -221),
    ],
    ids=lambda value: len(value) if isinstance(value, bytes) else None,
)
def test_what_the_manual_forbids_queues_an_error(bench, kind, message, data, code):
    instrument = MAKE[kind](bench)
    instrument.execute(message, data)
    assert instrument.execute("SYST:ERR?").startswith(b"%+d," % code)
    assert instrument.execute("system:error:next?") == b'+0,"No error"\n'


@pytest.mark.parametrize(("load", "peak_v"), [("INF", 1.0), ("50", 2.0)])
def test_the_default_load_setting_doubles_the_voltage_on_an_open_circuit(bench, load, peak_v):
    generator = Generator33500(bench)
    generator.filter_delay_points = 0.0
    generator.execute(f"OUTP:LOAD {load};:DATA:ARB A,#;:FUNC:ARB A;:FUNC ARB;:FUNC:ARB:SRAT 1;:VOLT 2", POINTS)
    generator.execute("TRIG:SOUR BUS;:BURS:STAT 1;:OUTP 1;*TRG")
    assert generator.refused == []
    np.testing.assert_allclose(bench.clean(0, np.array([0.0, 3.0, 9.0])), [0, peak_v, 0], atol=1e-9)
    assert bench.triggers_s == []  # the trigger output was not switched on


def test_an_output_switched_on_outside_burst_mode_plays_at_once(bench):
    Generator33500(bench).execute("OUTP 1")
    assert bench.clean(0, np.linspace(0, 0.01, 999)).max() == pytest.approx(0.1, rel=0.01)


def test_a_reading_is_the_mean_over_its_aperture_on_the_meters_own_clock(bench):
    play_tone(bench, 70.0)
    meter = Meter34465(bench, 0, clock_error_ppm=1000.0)
    meter.execute(f"{METER_SETUP};:SAMP:COUN 50;:INIT")
    bench.wait_until(1.0)
    opens_s, aperture_s, w = (0.1 + 0.01 * np.arange(50)) / 1.001, 0.004 / 1.001, 2 * np.pi * 70
    means = (np.sin(w * (opens_s + aperture_s)) - np.sin(w * opens_s)) / (w * aperture_s)
    np.testing.assert_allclose(readings(meter), means, atol=1e-4)


def test_a_full_meter_overwrites_its_oldest_readings_with_no_error(bench):
    bench.step(np.array([0.0, 0.5]), np.array([1.0, 2.0]))
    meter = Meter34465(bench, 0)
    meter.memory_readings = 10
    meter.execute(f"{METER_SETUP};:SAMP:COUN 100;:INIT")
    bench.wait_until(2.0)
    assert list(readings(meter)) == [2.0] * 10
    assert int(meter.execute("STAT:QUES?")) == MEMORY_OVERFLOW
    assert meter.refused == []


def test_a_digitiser_armed_after_the_trigger_misses_it(bench):
    bench.triggers_s.append(0.5)
    bench.wait_until(1.0)
    meter, scope = MAKE["meter"](bench), MAKE["scope"](bench)
    meter.execute("TRIG:SOUR EXT;:INIT")
    scope.execute(":EXT:PROB 1;:TRIG:SOUR EXT;LEV 1;SWE NORM;:SING")
    assert meter.execute("DATA:POIN?;:STAT:OPER:COND?") == b"+0;+48\n"
    assert scope.execute(":OPER:COND?") == b"+8\n"


def test_a_scope_by_default_sends_1000_bytes_and_assumes_a_ten_to_one_probe(bench):
    bench.step(np.array([0.0]), np.array([1.0]))
    scope = MAKE["scope"](bench)
    scope.execute(":SING;:TRIG:FORC;:OPER:COND?")
    _, _, points, _, _, first_s, _, step_v, centre_v, centre_code = map(float, scope.execute(":WAV:PRE?").split(b","))
    codes = np.frombuffer(scope.execute(":WAV:DATA?")[5:-1], np.uint8)
    assert 990 < len(codes) == points <= 1000
    assert first_s == -0.0005
    np.testing.assert_allclose((codes - centre_code) * step_v + centre_v, 10.0, atol=step_v)


def test_a_scope_knows_its_points_only_once_it_has_a_record(bench):
    scope = MAKE["scope"](bench)
    scope.record_points = 7680
    assert scope.execute(":WAV:POIN MAX;POIN?;POIN:MODE?") == b"+0;MAX\n"
    scope.execute(":SING;:TRIG:FORC;:OPER:COND?")
    assert scope.execute(":WAV:POIN:MODE NORM;:WAV:POIN?") == b"+7680\n"
