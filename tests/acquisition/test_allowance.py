"""Every round of a measurement suits the devices."""

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.config.examples import example_path
from daq_sampler.data.rounds import Intent
from daq_sampler.jobs.devices import described_rig, driver_for
from daq_sampler.jobs.rig.allowance import allowance_for, round_config, typical_rigs
from daq_sampler.jobs.rig.measure import first_round_config
from daq_sampler.jobs.schedules.design import schedule_to_run
from daq_sampler.planning.planner import NextRound


def example(name, band_hz, **sections):
    config = daq.load_config(example_path(name)).updated(safety={"peak_v": 3.0}, measure={"band_hz": band_hz})
    return config.updated(**sections)


def allowance_of(config):
    return allowance_for(config, typical_rigs(config))


@pytest.mark.parametrize(
    ("band_hz", "profile", "span_s"),
    [((3, 100), {}, 20), ((3, 1000), {}, 2), ((3, 1000), {"fewest_points": 62_500}, 10), ((1e3, 1e6), {}, 0.005)],
)
def test_the_fullest_round_fits_the_generator_and_the_scopes_coarsest_record(band_hz, profile, span_s):
    config = example("visa-bench", band_hz, driver={"profile": profile, "coarse_record": False})
    allowance = allowance_of(config.updated(design={"method": "random"}))
    window_s = allowance.longest_window_s
    assert span_s / 1.2 <= window_s < span_s
    assert 3 * window_s <= allowance.longest_play_s == pytest.approx(0.99e5 / band_hz[1], rel=1e-4)
    ramp_s = allowance.longest_play_s / 10
    settle_s = (8 * ramp_s - allowance.tail_s(0.0)) / 1.025 - window_s
    waveform = daq.Waveform(band_hz, (0.1, 0.1), (0.0, 0.0), 0.0, 0.0, ramp_s, settle_s, window_s)
    plan = NextRound(Intent("", False, ()), waveform, window_s, allowance.capacity(window_s))
    run = round_config(config.updated(design={"method": "random"}), plan, 1)
    instants_s = described_rig(run).plan(schedule_to_run(run, None)[0]).instants_s
    assert np.diff(instants_s).min() > span_s / profile.get("fewest_points", 7680)
    assert len(instants_s) > 4000


def test_meters_and_a_generator_allow_what_the_smaller_memory_holds():
    allowance = allowance_of(example("visa-meters", (1, 2000), sampling={"tick_s": 2e-4}, measure={"max_time_s": 900}))
    assert allowance.longest_window_s == pytest.approx(49.5 / 3, rel=1e-3)


@pytest.mark.parametrize(
    ("band_hz", "sections", "words"),
    [
        ((1e3, 1e6), {"sampling": {"min_gap_s": 288e-6}}, r"sampling.min_gap_s: it leaves 1\d samples in 0.004\d* s"),
        ((1e3, 1e6), {"sampling": {"rate_limit": {"samples": 10, "span_s": 0.01}}}, "sampling.rate_limit: it leaves"),
        ((10, 1e6), {}, "measure.band_hz: "),
        ((200, 1e6), {}, "measure.band_hz: the device cannot take 200 and 1e.06 Hz in one window"),
        ((1e3, 1e6), {"generator": {"profile": {"max_points": 50_000}}}, "measure.band_hz: .* memory holds 0.0049"),
    ],
)
def test_a_band_that_the_devices_cannot_serve_is_refused_by_its_cause(band_hz, sections, words):
    with pytest.raises(daq.InputError, match=words):
        allowance_of(example("visa-bench", band_hz, **sections))


def test_a_first_round_clears_the_steps_of_an_output_with_one_range():
    config = example("ni-x-series", (5, 500), driver={"drive_range_v": 0.05})
    assert driver_for(config).limits().output.resolution_v == 20 / 2**16
    first = first_round_config(config.updated(sampling=None, excitation=None))
    assert sum(first.excitation.amplitudes_v) > 3 * 20 / 2**16
