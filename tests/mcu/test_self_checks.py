"""Faults that the board must notice by itself, and the datasheet's rules that the harness holds it to."""

from dataclasses import replace

import numpy as np
import pytest

from daq_drivers.mcu import stream
from daq_drivers.mcu.board import TICK_S
from daq_sampler.data.samples import MISSED
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import DeviceError
from daq_sampler.jobs.schedules.firmware import export_schedule
from daq_simulator.mcu.chip import EventKind, Quirks
from tests.mcu.rig import (
    BOARD_FILE,
    MOST_TONES,
    densest_ticks,
    edited_firmware,
    emulated,
    hold_errors_s,
    make,
    plan_for,
    quiet_config,
    random_ticks,
    slower_updates,
)

pytestmark = pytest.mark.usefixtures("avr_tools")

SLEEPING = {
    "    sei();\n    loop_until_bit_is_set(GPIOR0, WOKEN);": 'SMCR = _BV(SE); __asm__("sei\\n sleep" ::: "memory");'
}
UNCHECKED = {" || ticks < 0": "", "ticks >= EARLIEST_END_TICKS && ticks <= LATEST_END_TICKS": "ticks"}


@pytest.mark.parametrize("sleep_converts", [True, False])
def test_a_firmware_that_sleeps_and_takes_any_result_is_wrong_only_by_the_sleep_rule(tmp_path, sleep_converts):
    config, firmware = quiet_config(window_s=0.5), edited_firmware(tmp_path, BOARD_FILE, SLEEPING | UNCHECKED)
    with emulated(config, firmware=firmware, quirks=Quirks(sleep_converts=sleep_converts)) as rig:
        samples = rig.capture(random_ticks(config, 200))
    assert not (samples.flags & MISSED).any()
    assert (np.abs(samples.values - rig.true_values(samples.times_s)).max() > 0.1) == sleep_converts


def test_the_check_alone_would_have_caught_the_sleep(tmp_path):
    config = quiet_config(window_s=3.0)
    with emulated(config, firmware=edited_firmware(tmp_path, BOARD_FILE, SLEEPING)) as rig:
        rig.start(random_ticks(config, 1500))
        samples = rig.read()
    assert "conversions did not end when their instants imply" in str(rig.failure)
    assert 0 < len(samples) < 100


@pytest.mark.parametrize("built_in", [False, True], ids=["streamed", "built in"])
def test_a_reading_that_a_stray_conversion_displaced_is_flagged_and_no_other(tmp_path, monkeypatch, built_in):
    monkeypatch.setattr(stream, "_MOST_MISTIMED_SHARE", 1.0)
    config = quiet_config("uno", window_s=2.0)
    ticks = random_ticks(config, 1000)
    export_schedule(Schedule(ticks, TICK_S, 2.0), tmp_path / "sketch")
    firmware = make(tmp_path / "sketch") if built_in else None
    with emulated(config, firmware=firmware, quirks=Quirks(stray_period_s=0.00097)) as rig:
        samples = rig.capture(ticks)
    assert ("built-in schedule" in rig.identity) == built_in
    flagged, errors_s = samples.flags & MISSED != 0, hold_errors_s(rig, samples)
    assert np.isnan(samples.values[flagged]).all()
    assert errors_s[~flagged].max() < 25e-6
    assert flagged.sum() > 100
    assert (errors_s[~flagged] > 1e-9).sum() < 0.2 * flagged.sum()
    assert (errors_s[flagged] < 1e-9).sum() < 0.1 * flagged.sum(), "only a stray that ends at the trigger costs more"


def test_a_trigger_that_starts_nothing_costs_its_own_instant_alone():
    config = quiet_config(window_s=2.0)
    with emulated(config, quirks=Quirks(lost_trigger_period=201)) as rig:
        samples = rig.capture(random_ticks(config, 600))
    flagged = samples.flags & MISSED != 0
    assert flagged.any(axis=1).sum() == 5
    np.testing.assert_allclose(samples.times_s[~flagged], rig.times_s(EventKind.HOLD)[1:], rtol=0, atol=1e-9)


@pytest.mark.parametrize(("clocks", "accepted"), [(12.0, False), (13.0, True), (14.0, True), (17.5, False)])
def test_conversions_may_be_half_a_clock_off_the_datasheet_and_no_more_is_taken_on_trust(clocks, accepted):
    config = quiet_config(driver={"baud": 500_000}, excitation=MOST_TONES)
    with emulated(config, quirks=Quirks(triggered_clocks=clocks)) as rig:
        rig.start(densest_ticks(config, 800))
        samples = rig.read()
    assert (rig.failure is None, not (samples.flags & MISSED).any()) == (accepted, accepted)


@pytest.mark.parametrize(("cycles", "in_time"), [(200, True), (1500, False)])
def test_an_update_has_time_to_spare_and_one_that_overruns_ends_the_run(tmp_path, cycles, in_time):
    config = quiet_config(driver={"baud": 500_000}, excitation=MOST_TONES, safety={"idle_v": 0.75})
    with emulated(config, firmware=edited_firmware(tmp_path, BOARD_FILE, slower_updates(cycles), config)) as rig:
        rig.start(densest_ticks(config, 800))
        rig.read()
        rig.driver.stop()
    assert rig.failure is None if in_time else "could not work out its output in time" in str(rig.failure)
    assert rig.levels_v[-1] == pytest.approx(0.75, abs=0.001)


def test_pwm_rests_at_the_idle_level_from_the_first_preparation():
    config = quiet_config("uno", safety={"idle_v": 2.0})
    with emulated(config) as rig:
        rig.driver.connect()
        rig.driver.prepare(plan_for(config, [0, 1000]))
    rise, fall, next_rise = rig.events(EventKind.LEVEL)["cycle"][-3 if rig.levels_v[-1] else -4 :][:3]
    assert 5 * (fall - rise) / (next_rise - rise) == pytest.approx(2.0, abs=0.01)


def test_the_spi_is_switched_off_before_its_pins_are_let_go(tmp_path):
    def play_and_then_only_sample(firmware):
        config = quiet_config()
        plan = plan_for(config, [0, 1000])
        with emulated(config, firmware=firmware) as rig:
            rig.driver.connect()
            rig.driver.prepare(plan)
            rig.driver.prepare(replace(plan, generates=False))

    play_and_then_only_sample(None)
    with pytest.raises(DeviceError, match="SS is an input"):
        play_and_then_only_sample(edited_firmware(tmp_path, BOARD_FILE, {"    SPCR = 0;\n": ""}))


def test_the_harness_refuses_a_16_bit_access_that_an_interrupt_could_split(tmp_path):
    config = quiet_config()
    firmware = edited_firmware(tmp_path, "run.c", {"{\n    board_lock();\n    uint32_t tick": "{\n    uint32_t tick"})
    with pytest.raises(DeviceError, match="16-bit register"), emulated(config, firmware=firmware) as rig:
        rig.capture([0, 1000])
