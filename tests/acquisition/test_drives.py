"""With several drives, each plays within its own limits while the others rest at their idle levels."""

import pytest

import daq_sampler as daq
from daq_sampler.jobs.rig.drives import drive_configs, drive_count, for_drive
from tests.support import quick_config

PLANT = {"modes": [{"f_hz": 30.0, "damping": 0.1, "input_gain": [1.0, 2.0]}]}
OWN = {"idle_v": 0.4, "peak_v": 1.0, "slew_v_per_s": 9.0, "offset": 0.3, "amplitudes": 0.1}


def two_drives(**sections):
    return daq.load_config(quick_config(safety={"idle_v": 0.2, "peak_v": 3.0}).to_dict() | {"plant": PLANT} | sections)


def test_a_drive_takes_its_own_values_and_the_shared_ones_for_the_rest():
    first, second = drive_configs(two_drives(drives=[OWN, {}]), 2)
    assert [(each.playing, each.excitation.offset, each.excitation.amplitudes) for each in (first, second)] == [
        (0, 0.3, 0.1),
        (1, 0.0, 0.5),
    ]
    assert (first.safety.idle_v, first.safety.peak_v, first.safety.slew_v_per_s) == (0.4, 1.0, 9.0)
    assert (second.safety.idle_v, second.safety.peak_v, second.safety.slew_v_per_s) == (0.2, 3.0, None)
    assert [each.idle_level_v(drive) for each in (first, second) for drive in (0, 1)] == [0.4, 0.2] * 2


def test_a_measurement_needs_no_excitation_and_a_run_no_safety():
    measurement = {"measure": {"band_hz": [10, 100]}, "safety": {"peak_v": 1.0}, "driver": {"kind": "simulator"}}
    assert for_drive(daq.load_config(measurement), 1).excitation.drive == 1
    assert for_drive(quick_config(), 1).safety == quick_config().safety


def test_every_drive_plays_unless_one_is_picked():
    config = two_drives()
    assert [each.playing for each in drive_configs(config, drive_count(config))] == [0, 1]
    picked = two_drives(drives=[{}, OWN]).updated(excitation={"drive": 2})
    assert [(each.playing, each.safety.peak_v) for each in drive_configs(picked, drive_count(picked))] == [(1, 1.0)]


def test_a_single_drive_keeps_its_config_unless_it_has_a_table():
    config = quick_config(estimation={"input": "commanded"})
    assert drive_configs(config, drive_count(config)) == [config]
    assert drive_configs(daq.load_config(config.to_dict() | {"drives": [OWN]}), 1)[0].safety.peak_v == 1.0


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"drives": [{}] * 3}, r"^drives: there are 3 tables, but the rig has 2 inputs"),
        ({"estimation": {"input": "commanded"}}, r"^estimation\.input: with several drives"),
        ({"generator": {"kind": "external"}}, r"plays\. Use .* no \[generator\]\.$"),
    ],
)
def test_what_several_drives_cannot_do_is_refused(sections, words):
    with pytest.raises(daq.InputError, match=words):
        drive_count(two_drives(**sections))
