"""When the device really converts and updates, against what the driver reports."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, strategies as st
from nidaqmx.errors import DaqReadError

from daq_drivers.nidaq import inputs, placement, stream
from daq_drivers.nidaq.counter import pulse_gaps
from daq_drivers.nidaq.placement import Nudge, Placement
from daq_sampler.data.setup import Hold
from daq_simulator.bench import Bench
from daq_simulator.nidaq.acquisition import AnalogInput
from tests.nidaq import rigs
from tests.nidaq.rigs import DAC_STEP_V, DELTA_SIGMA, KNOWN_DELAY, USB_6002, emulated, ni_config

CDAQ, COUNTER, DENSE = (driver | KNOWN_DELAY for driver in (rigs.CDAQ, rigs.COUNTER, rigs.DENSE))
COARSE = {"update_rate_hz": 1000.0}


def distance_to_nearest(times_s, grid_s):
    after = np.clip(np.searchsorted(grid_s, times_s), 1, len(grid_s) - 1)
    return np.minimum(abs(grid_s[after] - times_s), abs(grid_s[after - 1] - times_s))


def assert_true_times(rig, samples, tolerance_s=100e-9):
    assert len(samples) == len(rig.plan.ticks)
    assert abs(samples.times_s - rig.plan.instants_s[:, None]).max() <= rig.driver.limits().max_offset_s
    assert (np.diff(samples.times_s, axis=0) > 0).all()
    origin_s = rig.origin_s()
    for channel, times_s in enumerate(samples.times_s.T):
        assert distance_to_nearest(times_s + origin_s, rig.bench.conversions_s(channel)).max() < tolerance_s
    # The right scan was kept, too: the input is the step of the staircase that stood at the reported time.
    hold = rig.playback.hold
    steps_s = hold.edge_s + np.floor((samples.times_s[:, 0] - hold.edge_s) / hold.period_s) * hold.period_s
    wrong = abs(samples.values[:, 0] - rig.playback.waveform.at(steps_s)) > 1.1 * DAC_STEP_V
    assert wrong.mean() < 0.01


@pytest.mark.parametrize(
    "driver",
    [
        COUNTER,
        COUNTER | COARSE,
        CDAQ,
        DENSE,
        DENSE | COARSE,
        DENSE | {"emulated_device": "x-series"},
        DENSE | {"sample_rate_hz": 7001.0, "channel_gap_s": 13.33e-6},  # neither is whole ticks of 20 MHz
        KNOWN_DELAY | {"emulated_device": "m-series"},
        CDAQ | {"emulated_device": "cdaq-9205", "channel_gap_s": 7e-6},
    ],
)
def test_reported_times_are_those_of_the_conversions(driver):
    with emulated(ni_config(driver)) as rig:
        assert_true_times(rig, rig.capture())


def test_counter_converts_at_the_instants_and_once_before():
    with emulated(ni_config(COUNTER)) as rig:
        samples = rig.capture()
        assert len(rig.bench.conversions_s(0)) == len(samples) + 1
        assert abs(samples.times_s[:, 0] - rig.plan.instants_s).max() < 1.3e-6
        assert np.diff(samples.times_s) == pytest.approx(11e-6)


@pytest.mark.parametrize("driver", [COUNTER, DENSE, CDAQ | {"channel_gap_s": 0.0, "sample_rate_hz": 1e5}])
def test_instants_at_the_shortest_gap_from_the_very_start(driver):
    config = ni_config(driver, sampling={"settle_s": 0.0}, excitation={"ramp_s": 0.0})
    with emulated(config) as rig:
        samples = rig.capture(np.arange(3000) * rig.driver.limits().min_gap_s)
        assert len(samples) == 3000
        assert (np.diff(samples.times_s, axis=0) > 0).all()


def test_a_single_instant():
    with emulated(ni_config(COUNTER)) as rig:
        assert_true_times(rig, rig.capture([0.9]))


def test_gaps_beyond_the_counters_range():
    config = ni_config(COUNTER | COARSE, sampling={"window_s": 100.0, "settle_s": 50.0})
    with emulated(config) as rig:
        assert_true_times(rig, rig.capture([0.0, 0.001, 95.0, 95.5]))


@pytest.mark.parametrize("driver", [COUNTER, DENSE])
def test_long_runs_are_streamed(driver, monkeypatch):
    monkeypatch.setattr(stream, "MOST_BUFFERED", 2048)
    monkeypatch.setattr(placement, "_CHUNK_INSTANTS", 700)
    monkeypatch.setattr(inputs, "_MOST_READ", 200)
    config = ni_config(driver | {"update_rate_hz": 4000.0}, sampling={"window_s": 4.0, "samples": 9000})
    with emulated(config) as rig:
        rig.prepare()
        assert all(task.settings["buffer_size"] == 2048 for task in rig.system.tasks if hasattr(task, "queue"))
        rig.driver.start()
        assert_true_times(rig, rig.read())


@pytest.mark.parametrize("packed", [False, True])
def test_reads_that_time_out_halfway_lose_nothing(packed, monkeypatch):
    def read(task, count, into, original=AnalogInput.read):
        if count < 3:
            return original(task, count, into)
        original(task, count // 2, part := np.empty((2, count // 2)))
        if packed:
            into.ravel()[: part.size] = part.ravel()
        else:
            into[:, : count // 2] = part
        raise DaqReadError("Timed out.", -200284, count // 2)

    monkeypatch.setattr(AnalogInput, "read", read)
    with emulated(ni_config(DENSE)) as rig:
        assert_true_times(rig, rig.capture())


def test_after_a_stall_the_reads_catch_up_at_once():
    with emulated(ni_config(DENSE | COARSE, sampling={"window_s": 4.0})) as rig:
        rig.prepare().driver.start()
        rig.bench.wait_until(3.0)
        assert rig.driver.read().times_s.max() > 2.5


def test_dense_memory_does_not_grow_with_the_window(monkeypatch):
    monkeypatch.setattr(stream, "MOST_BUFFERED", 2048)
    peaks = []
    for window_s in (30.0, 90.0):
        config = ni_config(DENSE | {"update_rate_hz": 500.0}, sampling={"window_s": window_s})
        with emulated(config, bench_type=Bench) as rig:
            rig.prepare().driver.start()
            tracemalloc.start()
            rig.read()
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0] < 90 * 10_000 * 2 * 8 / 4


@pytest.mark.parametrize("driver", [COUNTER, DENSE])
def test_instants_on_the_grid_of_the_updates_still_spread_over_the_hold(driver):
    with emulated(ni_config(driver | COARSE)) as rig:
        samples = rig.capture(np.arange(0, 1000, 2) * 1e-3)
        hold, (updates_s, _) = rig.playback.hold, rig.played
        assert 1e-3 <= hold.period_s <= 1e-3 / 0.9
        assert not rig.playback.warnings
        positions = (samples.times_s[:, 0] - hold.edge_s) / hold.period_s % 1
        assert np.histogram(positions, 8, (0, 1))[0].min() > 0.7 * len(samples) / 8
        assert (
            distance_to_nearest(
                updates_s[:900], rig.origin_s() + hold.edge_s + hold.period_s * np.arange(-999, 999)
            ).max()
            < 1e-7
        )


@pytest.mark.parametrize("driver", [COUNTER | {"update_rate_hz": 50_000.0}, DENSE | {"update_rate_hz": 4000.0}])
def test_conversions_keep_off_the_updates(driver):
    with emulated(ni_config(driver, sampling={"samples": 1000})) as rig:
        samples = rig.capture(np.arange(3000) * 3e-4)
        assert distance_to_nearest(samples.times_s.ravel() + rig.origin_s(), rig.played[0]).min() > 0.15e-6


def test_a_device_with_one_update_rate_warns_of_locking(monkeypatch):
    monkeypatch.setattr("daq_simulator.nidaq.generation.AnalogOutput.rate_hz", 1000.0)
    with emulated(ni_config(DENSE | COARSE)) as rig:
        rig.prepare(np.arange(500) * 2e-3)
        assert [warning.code for warning in rig.playback.warnings] == ["staircase"]


def test_a_delta_sigma_filters_delay_is_taken_off_the_times():
    with emulated(ni_config(DELTA_SIGMA, excitation={"offset": 0.5}, plant={"numerator": [100.0]})) as rig:
        samples = rig.capture()
        assert (rig.playback.hold, rig.playback.shared_clock) == (None, False)
        # What is left is half an update and the module's own clock. 40 scans would be volts, AC coupling 0.5 V.
        assert abs(samples.values[:, 0] - rig.playback.waveform.at(samples.times_s[:, 0])).max() < 0.04


@pytest.mark.parametrize("driver", [USB_6002, {"drive": "Dev2/ao0"}])
def test_without_a_trigger_the_output_leads_and_outlasts_the_window(driver):
    with emulated(ni_config(driver)) as rig:
        rig.capture()
        assert (rig.playback.hold, rig.playback.shared_clock) == (None, False)
        assert rig.played[0, 0] < rig.bench.conversions_s(0)[0]
        assert rig.playback.waveform.end_s > rig.plan.waveform.end_s + 1


@given(st.lists(st.one_of(st.integers(100, 10**4), st.integers(2**31 - 2, 2**36)), min_size=1, max_size=20))
def test_pulses_add_up_to_the_instants_and_fit_the_counter(gaps):
    ticks = np.cumsum(gaps)
    ((pulses, scans, _),) = pulse_gaps(Placement(ticks, 1.0, 1e-8, 50, np.zeros(1), None))
    assert (np.cumsum(pulses)[scans] == ticks + 50).all()
    assert 12 <= pulses[1:].min() <= pulses.max() < 2**32


@given(st.integers(35, 100_000), st.integers(1, 4), st.integers(0, 2000))
def test_a_counter_always_finds_a_place_off_the_updates(period_ticks, channels, gap_ticks):
    hold, ticks = Hold(period_ticks * 1e-8, 0.0), np.arange(400) * 7919
    nudge = Nudge.for_counter(hold, 50.0, 1e-8, channels)
    (steps,) = Placement(ticks, 1.0, 1e-8, 0, np.arange(channels) * gap_ticks * 1e-8, nudge).chunks()
    into_hold = (steps[:, None] + np.arange(channels) * gap_ticks) % period_ticks
    assert np.minimum(into_hold, period_ticks - into_hold).min() >= nudge.steps
    assert 0 <= (steps - ticks).min() <= (steps - ticks).max() <= 50 * channels
