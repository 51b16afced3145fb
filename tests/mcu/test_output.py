"""What the output pin does, as the harness sees it."""

import time

import numpy as np
import pytest

from daq_drivers.mcu import driver as driver_module
from daq_drivers.mcu.board import SILENCE_S
from daq_drivers.mcu.protocol import FrameParser, Kind
from daq_sampler.config.plant import PlantSection
from daq_sampler.errors import DeviceError
from daq_simulator.bench import Bench
from daq_simulator.mcu.chip import CLOCK_HZ, EventKind
from daq_simulator.mcu.uno import Cable
from tests.mcu.rig import emulated, plan_for, quiet_config, random_ticks

pytestmark = pytest.mark.usefixtures("avr_tools")

IDLE_V = 0.75


def ramped_config(name="mcp4921", window_s=1.0, **sections):
    config = quiet_config(name, window_s=window_s, excitation={"ramp_s": 0.2}, safety={"idle_v": IDLE_V})
    return config.updated(**sections)


def wait_for(condition):
    deadline_s = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)


def wait_until_idle(rig):
    wait_for(lambda: len(rig.events(EventKind.CLOCK_START)) and not rig.slices[-1].clock_running)


def assert_ramped_down_from(rig, earliest_s, latest_s):
    """The output is the waveform, cut short between these times."""
    times_s = rig.times_s(EventKind.LEVEL)
    waveform = rig.playback.waveform.ended_at(times_s[-1] - rig.playback.waveform.ramp_s)
    assert earliest_s <= waveform.end_s <= latest_s
    assert np.abs(rig.levels_v - waveform.at(times_s)).max() < 0.012
    assert rig.levels_v[-1] == pytest.approx(IDLE_V, abs=0.001)


@pytest.mark.parametrize(
    "tones",
    [
        {"frequencies_hz": list(np.geomspace(0.7, 1000, 16)), "amplitudes": 0.15, "offset": 2.5},
        {"frequencies_hz": [50.0], "amplitudes": 2.5, "offset": 2.5},
    ],
    ids=["most tones", "rail to rail"],
)
def test_the_dac_steps_through_the_reported_waveform_at_the_reported_edges(tones):
    config = ramped_config(excitation=tones)
    with emulated(config) as rig:
        rig.start(random_ticks(config, 500))
        wait_until_idle(rig)
    hold, times_s = rig.playback.hold, rig.times_s(EventKind.LEVEL)
    during = (times_s >= -0.02) & (times_s <= 1.0)
    updates = (times_s[during] - hold.edge_s) / hold.period_s
    np.testing.assert_allclose(updates, round(updates[0]) + np.arange(len(updates)), rtol=0, atol=1e-6)
    errors_v = rig.levels_v - rig.playback.waveform.at(times_s)
    assert errors_v[during].std() < 0.0035
    assert abs(errors_v[during].mean()) < 0.0002
    assert np.abs(errors_v).max() < 0.03
    assert (rig.levels_v[0], rig.levels_v[-1]) == pytest.approx((IDLE_V, IDLE_V), abs=0.001)


def test_the_reported_frequency_is_the_one_made_and_not_the_one_asked_for():
    config = quiet_config(excitation={"frequencies_hz": [1e-4], "amplitudes": 1.0})
    with emulated(config) as rig:
        rig.driver.connect()
        [frequency_hz] = rig.driver.prepare(plan_for(config, [0, 1000, 2000])).waveform.frequencies_hz
    assert frequency_hz == pytest.approx(110 / 2**32 / 255e-6, rel=1e-12)


def test_pwm_pulses_fill_each_hold_with_the_level_due():
    config = ramped_config("uno")
    with emulated(config) as rig:
        rig.start(random_ticks(config, 600))
        wait_until_idle(rig)
    hold, times_s = rig.playback.hold, rig.times_s(EventKind.LEVEL)
    edges_s = hold.edge_s + hold.period_s * np.arange(3900)
    areas = np.r_[0, np.cumsum(rig.levels_v[:-1] * np.diff(times_s))]
    means_v = np.diff(np.interp(edges_s, times_s, areas)) / hold.period_s
    duties = means_v / 5 * 255
    np.testing.assert_allclose(duties, np.rint(duties), atol=1e-5, err_msg="a duty changed within a hold")
    errors_v = means_v - rig.playback.waveform.at(edges_s[:-1])
    assert np.abs(errors_v).max() < 5 / 255 + 0.002
    assert np.abs(errors_v[:3840].reshape(-1, 64).mean(axis=1)).max() < 0.001, "rounding errors do not add up"


def test_the_emulated_filter_agrees_with_a_plant_that_includes_it():
    rc_s = 1 / (2 * np.pi * 300)
    config = quiet_config("uno", driver={"pwm_filter_hz": 300.0}, estimation={"input": "measured"})
    with emulated(config) as rig:
        samples = rig.capture(random_ticks(config, 400))
    both = PlantSection(numerator=[[0.0047, 1.0], [1.0]], denominator=[0.0047 * rc_s, 0.0047 + rc_s, 1.0])
    bench = Bench(both)
    bench.step(rig.times_s(EventKind.LEVEL), rig.levels_v)
    true_v = np.column_stack([bench.clean(channel + 1, samples.times_s[:, channel]) for channel in (0, 1)])
    assert np.abs(samples.values - true_v).max() < 2.5 / 1024 + 1e-4


def test_stop_ramps_down_at_once():
    config, heard_cycles = ramped_config(window_s=600.0), []

    def note_stop(data):
        if any(frame.kind == Kind.STOP for frame in FrameParser().feed(data)):
            heard_cycles.append(rig.slices[-1].cycle)
        return data

    with emulated(config, cable=Cable(to_chip=note_stop)) as rig:
        rig.start(20_000 * np.arange(50_000))
        rig.read(20)
        rig.driver.stop()
        assert not rig.slices[-1].clock_running
        rig.driver.stop()
    sent_s = (heard_cycles[-1] - rig.window_cycle) / CLOCK_HZ
    assert_ramped_down_from(rig, sent_s, sent_s + rig.uno.cable.latency_s + 0.002)


def test_a_board_that_hears_nothing_goes_idle_by_itself_and_the_run_says_so():
    config, last_heard = ramped_config(window_s=600.0), []

    def deaf_for_a_while(data):
        if not last_heard and sum(each.clock_running for each in rig.slices) == 4:
            last_heard.append(rig.slices[-2].cycle)
        return b"\0?\0" if last_heard and rig.slices[-1].clock_running else data

    with emulated(config, cable=Cable(to_chip=deaf_for_a_while, latency_s=0.4)) as rig:
        rig.start(200_000 * np.arange(5000))
        samples = rig.read()
    assert "heard nothing from this computer" in str(rig.failure)
    heard_s = (last_heard[0] - rig.window_cycle) / CLOCK_HZ + 0.4
    assert_ramped_down_from(rig, heard_s + SILENCE_S - 0.01, heard_s + SILENCE_S + 0.03)
    assert len(samples) == len(rig.events(EventKind.TRIGGER)) // 2 > 10


def test_a_pulled_cable_keeps_the_samples_and_the_board_goes_idle():
    config = ramped_config(window_s=600.0)
    with emulated(config) as rig:
        rig.start(20_000 * np.arange(50_000))
        before = rig.read(50)
        rig.uno.unplug()
        after = rig.read()
        with pytest.raises(DeviceError, match="ramps down by itself"):
            rig.driver.stop()
        wait_until_idle(rig)
    assert "the cable was pulled" in str(rig.failure)
    last_s = (len(before) + len(after)) * 0.01
    assert_ramped_down_from(rig, last_s + 0.9, last_s + SILENCE_S + 0.1)


def test_a_host_that_stops_reading_does_not_keep_the_output_going(monkeypatch):
    monkeypatch.setattr(driver_module, "_UNREAD_TIMEOUTS", 0)
    monkeypatch.setattr(driver_module, "_UNREAD_LIMIT_S", 0.3)
    config = ramped_config(window_s=600.0)
    with emulated(config) as rig:
        rig.start(20_000 * np.arange(50_000))
        wait_until_idle(rig)
        rig.read()
    assert "were not collected" in str(rig.failure)
    assert rig.levels_v[-1] == pytest.approx(IDLE_V, abs=0.001)


def test_a_board_that_restarts_ends_the_run_and_its_dac_is_set_to_idle():
    config = ramped_config(window_s=600.0)
    with emulated(config) as rig:
        rig.start(20_000 * np.arange(50_000))
        rig.read(50)
        rig.uno.reset()
        rig.read()
        rig.driver.stop()
    assert "restarted during the run" in str(rig.failure)
    assert rig.levels_v[-1] == pytest.approx(IDLE_V, abs=0.001)


@pytest.mark.parametrize("name", ["uno", "mcp4921"])
def test_a_second_run_needs_no_reset(name):
    config = ramped_config(name, window_s=0.5)
    ticks = random_ticks(config, 300)
    with emulated(config) as rig:
        first = rig.capture(ticks)
        rig.driver.close()
        second = rig.capture(ticks)
    assert np.abs(first.values - second.values)[:, 1].max() <= 5 / 1024


def test_short_lives_in_a_row_each_play_their_own_tone_and_ask_nothing_twice():
    config, requests = ramped_config(window_s=0.1, excitation={"ramp_s": 0.02}), []

    def note(data):
        requests.extend(FrameParser().feed(data))
        return data

    with emulated(config, cable=Cable(to_chip=note)) as rig:
        for life, frequency_hz in enumerate([50.0, 170.0, 20.0, 90.0, 130.0]):
            rig.driver.close()
            requests.clear()
            rig.config = config.updated(excitation={"frequencies_hz": [frequency_hz], "amplitudes": 0.2})
            if life == 2:
                rig.start(2000 * np.arange(90))  # and is closed with nothing read
                continue
            samples = rig.capture(random_ticks(config, 40 + life))
            assert not samples.flags.any()
            assert np.abs(samples.values[:, 0] - rig.playback.fundamental().at(samples.times_s[:, 0])).max() < 0.035
            assert rig.levels_v[-1] == pytest.approx(IDLE_V, abs=0.001)
            assert [frame.sequence for frame in requests] == list(range(1, len(requests) + 1))
