import json

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from daq_sampler import InputError, Schedule, design_schedule, load_schedule, open_run, run
from tests.support import quick_config, quick_response

SCHEDULE = Schedule(np.array([0, 3, 10, 2**40]), 1e-9, 2000.0, (1.5, 2.25), "greedy", {"information": 0.5})


def test_a_schedule_survives_its_file(tmp_path):
    SCHEDULE.save(tmp_path / "s.json")
    loaded = load_schedule(tmp_path / "s.json")
    assert loaded.header() == SCHEDULE.header()
    assert loaded.ticks.tolist() == [0, 3, 10, 2**40]
    with pytest.raises(InputError, match="exists"):
        SCHEDULE.save(tmp_path / "s.json")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "other"}, "not a daq-sampler schedule"),
        ({"ticks": [0, 3, 3, 5]}, "instant 3 is not later"),
        ({"ticks": [0, 1.5, 3, 5]}, "whole numbers"),
        ({"ticks": [0, 3, 5]}, "count is 4"),
        ({"window_s": 1.0}, "in the window"),
    ],
)
def test_damage_is_named(tmp_path, change, message):
    (tmp_path / "s.json").write_text(json.dumps(SCHEDULE.header() | {"ticks": SCHEDULE.ticks.tolist()} | change))
    with pytest.raises(InputError, match=message):
        load_schedule(tmp_path / "s.json")


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=6,
)


@settings(max_examples=300)
@given(st.sampled_from([*SCHEDULE.header(), "ticks"]), JSON)
def test_any_value_gives_what_was_written_or_a_clear_error(tmp_path, key, value):
    stored = SCHEDULE.header() | {"ticks": SCHEDULE.ticks.tolist(), key: value}
    (tmp_path / "s.json").write_text(json.dumps(stored))
    try:
        loaded = load_schedule(tmp_path / "s.json")
    except InputError as error:
        assert str(error).startswith(str(tmp_path))  # noqa: PT017
    else:
        assert (loaded.ticks.tolist(), loaded.tick_s) == (stored["ticks"], stored["tick_s"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"excitation": {"frequencies_hz": [3.1, 7.7, 13.4]}}, "designed for a tone at 13.3 Hz"),
        ({"excitation": {"frequencies_hz": [3.1, 7.7]}}, "designed for 3 tones"),
        ({"sampling": {"min_gap_s": 0.005}}, "min_gap_s is 0.005 s"),
        ({"sampling": {"max_gap_s": 0.011}}, "max_gap_s"),
        ({"sampling": {"tick_s": 0.001}}, "not a multiple"),
        ({"sampling": {"window_s": 1.0}}, "window_s"),
        ({"sampling": {"blackouts_s": [[0.5, 1.0]]}}, "blackouts_s"),
        ({"sampling": {"rate_limit": {"samples": 10, "span_s": 0.09}}}, "rate limit"),
    ],
)
def test_a_schedule_that_does_not_suit_is_caught_before_any_file_is_made(tmp_path, change, message):
    schedule = design_schedule(quick_config()).schedule
    with pytest.raises(InputError, match=message):
        run(quick_config(**change), schedule=schedule, path=tmp_path / "r.sqlite")
    assert not list(tmp_path.iterdir())


def test_a_plain_list_runs_and_says_how_far_it_was_rounded(tmp_path):
    instants_s = np.random.default_rng(0).uniform(0, 2, 30)
    np.savetxt(tmp_path / "list.txt", instants_s)
    result = run(quick_config(), schedule=tmp_path / "list.txt", path=tmp_path / "r.sqlite")
    assert open_run(result.path).schedule.ticks.tolist() == sorted(round(t * 1e4) for t in instants_s)
    assert [warning.code for warning in result.estimate.warnings] == ["rounded-instants"]
    assert result.estimate.response[0] == pytest.approx(quick_response([3.1, 7.7, 13.3]))


def test_listed_instants_on_one_tick_are_refused(tmp_path):
    (tmp_path / "list.txt").write_text("0.1\n0.2\n0.20001\n")
    with pytest.raises(InputError, match="same tick"):
        load_schedule(tmp_path / "list.txt", tick_s=1e-3)


def test_instants_can_be_given_from_python(tmp_path):
    result = run(quick_config(), schedule=np.arange(60) ** 2 * 5e-4, path=tmp_path / "r.sqlite")
    assert open_run(result).schedule.ticks.tolist() == [5 * k * k for k in range(60)]
    with pytest.raises(InputError, match="such as a Design's"):
        run(quick_config(), schedule=design_schedule(quick_config()), path=tmp_path / "other.sqlite")
