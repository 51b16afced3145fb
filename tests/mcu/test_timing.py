"""When conversions happen, as the harness sees it, against the schedule and the reported times."""

import numpy as np
import pytest

from daq_drivers.mcu.board import TICK_S
from daq_sampler.data.samples import CLIPPED, MISSED
from daq_simulator.mcu.chip import EventKind
from daq_simulator.mcu.uno import Cable
from tests.mcu.rig import (
    CYCLES_A_TICK,
    FIRST_EDGE_TICKS,
    MOST_TONES,
    densest_ticks,
    emulated,
    quiet_config,
    random_ticks,
)

pytestmark = pytest.mark.usefixtures("avr_tools")

HALF_A_CODE_V = 2.5 / 1024 + 1e-6


def assert_triggered_at(rig, ticks):
    cycles = rig.events(EventKind.TRIGGER)["cycle"] - rig.window_cycle
    assert len(cycles) == 2 * len(ticks)
    assert np.abs(cycles.reshape(-1, 2) - CYCLES_A_TICK * (ticks[:, None] + [0, 300])).max() < CYCLES_A_TICK


def assert_times_are_true(rig, samples):
    """Each reading was held at its reported time, and nothing else was converted."""
    held_s = rig.times_s(EventKind.HOLD)[1:]  # the first is the ADC's warm-up
    np.testing.assert_allclose(samples.times_s[samples.flags & MISSED == 0], held_s, rtol=0, atol=1e-9)


def test_twenty_thousand_instants_are_triggered_within_a_tick():
    config = quiet_config("uno", window_s=22.0, driver={"baud": 500_000})
    ticks = random_ticks(config, 20_000, gap=600)
    with emulated(config) as rig:
        samples = rig.capture(ticks)
    assert not samples.flags[:, 1].any()
    assert_triggered_at(rig, ticks)
    assert_times_are_true(rig, samples)


def test_gaps_longer_than_the_timer_and_instants_at_its_wrap():
    config = quiet_config("external", window_s=8.0)
    window_tick = FIRST_EDGE_TICKS + round(0.04 / TICK_S)
    around_wraps = [2**16 * (3 + k) + offset for k, offset in enumerate([-301, -300, -299, -2, -1, 0, 1, 2])]
    gaps = [2**15 - 1, 2**15, 2**15 + 300, 2**16 - 1, 2**16, 2**16 + 1, 2**16 + 300, 2**17, 10**7]
    ticks = np.r_[window_tick, around_wraps, around_wraps[-1] + np.cumsum(gaps)] - window_tick
    with emulated(config) as rig:
        samples = rig.capture(ticks)
    assert_triggered_at(rig, ticks)
    assert_times_are_true(rig, samples)
    assert len(rig.events(EventKind.LEVEL)) == 0, "beside a generator the output is left alone"


@pytest.mark.parametrize("baud", [115_200, 500_000])
@pytest.mark.parametrize("name", ["uno", "mcp4921"])
def test_the_densest_schedule_within_the_limits_loses_nothing_on_a_slow_host(name, baud):
    config = quiet_config(name, window_s=3.5, driver={"baud": baud}, excitation=MOST_TONES)
    with emulated(config, cable=Cable(latency_s=0.03)) as rig:
        samples = rig.capture(densest_ticks(config, 2000))
    assert not (samples.flags & MISSED).any()
    assert len(rig.events(EventKind.OVERRUN)) == 0
    assert rig.slices[-1].stack_bytes < 200
    assert_times_are_true(rig, samples)


def test_readings_are_the_voltages_at_their_times_and_keep_off_the_dac_edges():
    config = quiet_config(window_s=2.0)
    ticks = random_ticks(config, 1000)
    with emulated(config) as rig:
        samples = rig.capture(ticks)
        limit_s = rig.driver.limits().max_offset_s
    assert np.abs(samples.values - rig.true_values(samples.times_s)).max() <= HALF_A_CODE_V
    assert np.abs(samples.times_s - ticks[:, None] * TICK_S).max() <= limit_s + 1e-12
    edges_s = rig.times_s(EventKind.LEVEL)
    following = np.searchsorted(edges_s, samples.times_s)
    assert (samples.times_s - edges_s[following - 1]).min() > 9e-6
    assert (edges_s[following] - samples.times_s).min() > 1e-6


def test_a_starved_board_reports_what_it_missed_and_times_the_rest_truly():
    config = quiet_config(window_s=3.0)
    ticks = np.r_[densest_ticks(config, 1000), 5_700_000 + 5000 * np.arange(20)]
    with emulated(config, cable=Cable(latency_s=0.09)) as rig:
        samples = rig.capture(ticks)
    missed = samples.flags & MISSED != 0
    assert len(samples) == len(ticks)
    assert 50 < missed[:, 0].sum() < 900
    assert not missed[-20:].any(), "it catches up"
    assert np.isnan(samples.values[missed]).all()
    assert_times_are_true(rig, samples)
    assert np.abs(samples.values - rig.true_values(samples.times_s))[~missed].max() <= HALF_A_CODE_V


def test_instants_that_never_reach_the_board_are_missed_too():
    config = quiet_config(window_s=1.5)
    with emulated(config, cable=Cable(latency_s=0.5)) as rig:
        samples = rig.capture(densest_ticks(config, 800))
    assert len(samples) == 800
    assert (samples.flags[-100:] == MISSED).all()
    assert_times_are_true(rig, samples)


def test_codes_are_scaled_by_the_supply_and_the_ends_of_the_range_are_flagged():
    loud = {"numerator": [8.0, 0.0], "denominator": [1.0, 20.0]}
    config = quiet_config(plant=loud, driver={"supply_v": 4.5})
    with emulated(config) as rig:
        samples = rig.capture(random_ticks(config, 400))
    true_v = rig.true_values(samples.times_s)
    beyond = (true_v < 0.5 * 4.5 / 1024) | (true_v >= 1022.5 * 4.5 / 1024)
    assert (true_v[:, 1] < 0).any()
    assert (true_v[:, 1] > 4.5).any()
    assert np.array_equal(samples.flags == CLIPPED, beyond)
    assert np.abs(samples.values - true_v)[~beyond].max() <= HALF_A_CODE_V
