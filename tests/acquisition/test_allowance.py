"""Every round of a measurement suits the devices."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.config.examples import example_path
from daq_sampler.data.rounds import Intent
from daq_sampler.excitation.building import build_waveform
from daq_sampler.jobs.devices import described_rig, driver_for
from daq_sampler.jobs.rig.allowance import allowance_for, round_config, typical_rigs
from daq_sampler.jobs.rig.measure import first_round_config
from daq_sampler.jobs.schedules.design import schedule_to_run
from daq_sampler.planning.composing import NextRound
from daq_simulator.driver import SimulatorDriver
from tests.acquisition.fakes import WAVEFORM
from tests.support import quick_config
from tests.visa.rigs import GENERATOR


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
        (
            (1e3, 1e6),
            {"generator": {"profile": {"max_points": 50_000}}},
            r"down to 1000 Hz plays for 0.00606 s.* 0.0049.* in parts\.$",
        ),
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


def simulated(**sections):
    goal = {"band_hz": [10.0, 100.0], "max_time_s": 50.0}
    return quick_config(measure=goal, safety={"peak_v": 3.0}).updated(**sections)


def test_the_allowance_is_what_the_config_says():
    config = simulated(
        excitation={"offset": 1.0, "ramp_s": 0.3},
        safety={"idle_v": 0.5, "slew_v_per_s": 70.0, "input_gain": 0.5, "abort_outside": {"y": [-1.0, 2.0]}},
        nuisance={"mains_hz": 60.0, "frequencies_hz": [17.0]},
    )
    allowance = vars(allowance_of(config)).copy()
    assert allowance.pop("levels").tolist() == [[-np.inf, np.inf], [-1.0, 2.0]]
    assert allowance.pop("units_per_volt").tolist() == [0.5, 1.0]
    assert (allowance.pop("capacity")(2.0), allowance.pop("tail_s")(2.0)) == (18_000, 1e-4)
    assert allowance == {
        **{"drives": 1, "offset_v": 1.0, "idle_v": 0.5, "swing_v": 1.98, "slew_v_per_s": 70.0, "least_ramp_s": 0.3},
        **{"resolution_v": 0.0, "max_tones": 2000, "tick_s": 1e-4, "longest_window_s": 50.0, "longest_play_s": np.inf},
        **{"mains_hz": (60.0,), "stated_tones_hz": (17.0, 60.0), "unit": "V"},
    }


def test_with_several_drives_the_tightest_limits_hold():
    drives = [{"offset": 0.5, "idle_v": 0.4, "slew_v_per_s": 9.0}, {"offset": -0.2, "idle_v": 0.3, "peak_v": 1.2}]
    plant = {"modes": [{"f_hz": 30.0, "damping": 0.1, "input_gain": [1.0, 2.0]}]}
    config = daq.load_config(simulated(excitation={"ramp_s": None}).to_dict() | {"drives": drives, "plant": plant})
    found = allowance_of(config)
    assert (found.drives, found.offset_v, found.idle_v, found.swing_v, found.slew_v_per_s) == (2, -0.2, 0.3, 0.99, 9.0)
    assert (found.levels.shape, found.least_ramp_s) == ((6, 2), 0.0)


def test_a_reference_channel_has_no_levels():
    found = allowance_of(simulated(loop={"reference": "r"}))
    assert (found.levels.shape, found.units_per_volt.shape) == ((2, 2), (2,))


@pytest.mark.parametrize(("shift_v", "swing_v"), [(0.5, 0.7), (-1.5, 0.8), (0.0, 0.95)])
def test_the_ranges_of_the_channels_bound_swing_and_levels(shift_v, swing_v):
    source = {"channel": 1, "range_v": 2.5, "scale": 3.0}
    output = {"channel": 2, "range_v": 4.0, "scale": -2.0, "offset": 1.0}
    safety = {"input_gain": 2.0, "input_shift_v": shift_v, "abort_outside": {"y": [-20.0, 5.0]}}
    sections = {"excitation": {"offset": 0.3}, "generator": {"fade_s": 0.4}, "sampling": {"window_s": 0.1}}
    found = allowance_of(
        example("visa-bench", (3, 100), safety=safety, driver={"input": source, "outputs": [output]}, **sections)
    )
    assert (found.swing_v, found.least_ramp_s) == pytest.approx((0.99 * swing_v, 0.4))
    assert found.levels.tolist() == [[-7.5, 7.5], [-7.0, 5.0]]
    assert found.units_per_volt.tolist() == [6.0, -2.0]


@pytest.mark.parametrize(
    ("sampling", "capacity"),
    [
        ({"min_gap_s": 0.01}, 180),
        ({"rate_limit": {"samples": 50, "span_s": 0.5}}, 190),
        ({"blackouts_s": [[0.5, 0.9999], [1.5001, 3.0], [2.0, 9.0]]}, 9000),
        ({"blackouts_s": [[0.0, 3.0]]}, 0),
    ],
)
def test_a_window_holds_what_the_rules_leave(sampling, capacity):
    assert allowance_of(simulated(sampling=sampling)).capacity(2.0) == capacity


@pytest.mark.parametrize(("sampling", "samples"), [({}, 70), ({"max_gap_s": 0.01}, 225)])
def test_a_round_is_an_ordinary_config(sampling, samples):
    config = simulated(
        sampling=sampling | {"blackouts_s": [[0.1, 0.105], [1.5, 2.0]]},
        excitation={"scale_to_peak": True, "frequencies_hz": None, "frequencies_rad_s": [1.0]},
        design={"seed": 4, "effort": 0.5, "target_std": 0.1, "noise_std": 1.0},
        estimation={"stop_at_uncertainty": 0.1},
    )
    waveform = daq.Waveform((11.0, 17.0), (0.1, 0.2), (1.0, 2.0), 0.0, 0.0, 0.25, 0.75, 1.5001)
    run = round_config(config, NextRound(Intent("", False, ()), waveform, 1.5, 70), 3)
    assert build_waveform(run, 1e-4) == waveform
    assert (run.sampling.samples, run.sampling.blackouts_s, run.sampling.min_gap_s) == (samples, [[0.1, 0.105]], None)
    assert (run.design.seed, run.design.effort, run.design.spread, run.design.target_std) == (7, 0.5, 0.5, None)
    assert run.estimation.stop_at_uncertainty is None


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (quick_config, r"^measure: this section is required.* writes an example\.$"),
        (lambda: simulated(generator={"kind": "external"}), r"^generator.kind: .* new tones.* 'daq-sampler run'\.$"),
        (lambda: simulated(excitation={"drive": 1}), r"^excitation.drive: a measurement"),
        (lambda: simulated(excitation={"offset": -3.0}), r"^excitation.offset: .* safety.peak_v allows -3 to 3 V. Set"),
        (lambda: example("visa-bench", (3, 100), safety={"input_shift_v": 90.0}), r"since the input reads -"),
        (lambda: example("arduino-uno", (3, 1001)), r"^measure.band_hz: 1001 Hz is above .* 1000 Hz"),
        (lambda: example("arduino-uno", (3, 1000), excitation={"offset": 0.39}), r"the output covers 0 to 5 V"),
    ],
)
def test_what_no_round_can_suit_is_refused(config, words):
    with pytest.raises(daq.InputError, match=words):
        allowance_of(config())


def test_typical_rigs_say_what_stands_in():
    config = example("visa-bench", (3, 100))
    origins = [typical_rigs(config, **options)[0].origin for options in ({}, {"dry_run": True}, {"emulate": True})]
    assert origins == ["hardware", "simulated", "emulated"]


def test_what_describes_a_single_run_is_left_out():
    config = simulated(excitation={"phases": [0.0, 1.0, 2.0]}, estimation={"input": "commanded"})
    config = daq.load_config({key: value for key, value in config.to_dict().items() if key != "design"})
    typical = typical_rigs(config)[0].config
    assert (typical.sampling.samples, typical.sampling.settle_s, typical.excitation.phases) == (None, 0, "low-crest")
    run = round_config(config, NextRound(Intent("", False, ()), WAVEFORM, 1.0, 70), 1)
    assert (run.estimation.input, run.design.effort) == ("commanded", 0.02)


def limited(monkeypatch, changes):
    """`changes` gives fields of the simulator's limits from its [sampling]."""
    limits = SimulatorDriver.limits
    monkeypatch.setattr(
        SimulatorDriver, "limits", lambda driver: replace(limits(driver), **changes(driver.config.sampling))
    )


@pytest.mark.parametrize(("duration_s", "window_s"), [(150.4, 50.0), (150.399, 50 / 1.2)])
def test_a_source_whose_top_tone_falls_with_the_duration_has_room_to_settle(monkeypatch, duration_s, window_s):
    def changes(sampling):
        is_short = sampling.window_s + sampling.settle_s < duration_s + 1e-6
        return {"output": daq.OutputLimits(max_frequency_hz=100.0 if is_short else 99.0), "max_samples": 500}

    limited(monkeypatch, changes)
    allowance = allowance_of(simulated())
    assert (allowance.longest_window_s, allowance.capacity(2.0)) == (window_s, 500)


def test_a_sampler_that_starts_late_leaves_less_of_the_generators_memory():
    allowance = allowance_of(example("ni-x-series", (5, 9900), generator=GENERATOR))
    assert allowance.longest_window_s == pytest.approx((10 - 2) / 3, rel=1e-3)


def test_a_window_is_no_longer_than_the_device_covers(monkeypatch):
    limited(monkeypatch, lambda _: {"max_window_s": 45.0})
    assert allowance_of(simulated()).longest_window_s == 50 / 1.2


@pytest.mark.parametrize(("longest_s", "words"), [(0.0, r"^driver\.gain"), (0.02, r"^measure\.band_hz: .*\ndriver")])
def test_the_band_is_blamed_only_if_the_device_takes_two_cycles_of_its_top(monkeypatch, longest_s, words):
    def refuse(sampling):
        if sampling.window_s > longest_s:
            raise daq.InputError("driver.gain: too high.")
        return {}

    limited(monkeypatch, refuse)
    with pytest.raises(daq.InputError, match=words):
        typical_rigs(simulated())


@pytest.mark.parametrize(
    ("sampling", "key"),
    [
        ({"tick_s": 0.0228}, "tick_s"),
        ({"tick_s": 0.0222}, None),
        ({"blackouts_s": [[0.001, 9.0]]}, "blackouts_s"),
        ({"min_gap_s": 0.01}, None),
    ],
)
def test_a_short_window_needs_40_samples(monkeypatch, sampling, key):
    limited(monkeypatch, lambda _: {"tick_s": 1e-4, "min_gap_s": 1e-4, "output": daq.OutputLimits(max_cycles=303.1)})
    with pytest.raises(daq.InputError, match=rf"^sampling\.{key}") if key else nullcontext():
        assert allowance_of(simulated(sampling=sampling)).longest_window_s == pytest.approx(1.0, rel=1e-3)


def test_too_few_samples_in_all_the_time_are_left_to_the_planner():
    assert allowance_of(simulated(sampling={"min_gap_s": 9.0})).capacity(50.0) == 5


@pytest.mark.parametrize(("offset_v", "has_room"), [(0.4, True), (4.6, True), (4.61, False)])
def test_an_offset_needs_20_steps_of_room(offset_v, has_room):
    config = example("arduino-uno", (3, 100), excitation={"offset": offset_v}, safety={"peak_v": 9.0})
    with nullcontext() if has_room else pytest.raises(daq.InputError, match="leaves no room"):
        assert allowance_of(config).swing_v == pytest.approx(0.396)
