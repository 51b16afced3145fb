"""When the planner stops, and what it then says."""

import math
from dataclasses import replace

import numpy as np
import pytest

from daq_sampler.data.rounds import Conclusion
from daq_sampler.estimation.rounds.pooling import pool
from daq_sampler.planning.composing import NextRound
from daq_sampler.planning.endings import Endings
from daq_sampler.planning.knowledge import Knowledge
from daq_sampler.planning.planner import Planner
from tests.planning.composed import duration_s, peak_v, with_quick_phases
from tests.planning.round_kinds import by_two_drives, with_second_output
from tests.planning.rounds import GOAL, TONES_HZ, allowance, played

LINES = tuple(TONES_HZ.tolist())
TWO_DRIVES = {"drives": 2, "levels": np.tile([-2.0, 2.0], (4, 1)), "units_per_volt": np.ones(4)}
AMPLITUDE_V = 0.1 * math.sqrt(2 / 20)


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    with_quick_phases(monkeypatch)
    monkeypatch.setattr("daq_sampler.planning.planner.fit_working_model", lambda *_, **__: None)


def next_after(*rounds, resumed=0, goal=None, **limits):
    """The first `resumed` rounds are from an earlier call."""
    planner = Planner(GOAL.model_copy(update=goal), allowance(**limits))
    plan = planner.next(rounds[:resumed])
    return planner.next(rounds) if rounds[resumed:] else plan


def noisy(number, share=0.05, rig_time_s=10.2, **more):
    """With lines of this relative error."""
    return replace(played(number, 0.1, error=share * AMPLITUDE_V, **more), rig_time_s=rig_time_s)


def silent(number, rms_v, error=1e-2, **more):
    return played(number, rms_v, error / (rms_v * math.sqrt(2 / 20)), error=error, **more)


@pytest.mark.parametrize(("goal", "most_v"), [({}, 0.002), ({"start_v": 0.05}, 0.05)])
def test_a_measurement_starts_quietly_and_so_does_one_that_is_resumed(goal, most_v):
    for plan in (next_after(goal=goal, max_tones=4), next_after(noisy(1), resumed=1, goal=goal, max_tones=4)):
        assert (plan.intent.is_probe, most_v / 2 < peak_v(plan.waveform) <= most_v) == (True, True)
        assert plan.waveform.frequencies_hz[-1] > 50
        assert "very quiet" in plan.intent.purpose


def test_all_the_rounds_together_keep_the_time_limit():
    plan = next_after(noisy(1, rig_time_s=60.0), noisy(2, 0.2, rig_time_s=58.7), resumed=1)
    assert duration_s(plan.waveform) <= 1.3
    ending = next_after(noisy(1, rig_time_s=118.9))
    assert (ending.reached, ending.reason.startswith("Time is up, with")) == (False, True)
    short = next_after(noisy(1, np.where(TONES_HZ == 100, 0.021, 1e-4), rig_time_s=118.9), mains_hz=())
    assert short.reason.startswith("Time is up, with 1 of")


def test_rounds_that_do_not_count_have_still_spent_their_time():
    assert isinstance(Planner(GOAL, allowance()).next([noisy(1)], lost_s=109.0), Conclusion)


@pytest.mark.parametrize(("spent_s", "has_time"), [(117.0, True), (119.0, False)])
def test_the_drives_share_the_time_limit(spent_s, has_time):
    plan = next_after(replace(by_two_drives(noisy(1)), rig_time_s=spent_s), resumed=1, **TWO_DRIVES)
    assert isinstance(plan, NextRound) == has_time


@pytest.mark.parametrize(("limits", "window_s"), [({}, 0.45 * 120), ({"longest_window_s": 7.0}, 7.0)])
def test_a_window_takes_45_percent_of_the_time_at_most_and_suits_the_devices(limits, window_s):
    assert (
        next_after(noisy(1, 0.2), capacity=lambda each_s: int(100 * each_s / window_s), **limits).window_s == window_s
    )


def test_one_call_plays_40_rounds_at_most():
    rounds = [noisy(k, rig_time_s=0.01, tones_hz=[10.0], clipped=0.1) for k in range(1, 41)]
    assert isinstance(next_after(*rounds, resumed=1), NextRound)
    assert isinstance(next_after(*rounds), Conclusion)


def test_it_ends_once_every_line_is_within_the_target():
    planner, rounds = Planner(GOAL, allowance()), [noisy(1, 0.019), noisy(2, 0.2)]
    planner.next([])
    test = planner.next(rounds[:1])
    assert (test.intent.purpose.startswith("Testing"), set(test.intent.wanted_hz) <= set(LINES)) == (True, True)
    assert (test.window_s > 0.5, test.samples) == (True, int(1000 * test.window_s))
    ending = planner.next(rounds)
    assert (ending.reached, set(ending.wanted_hz) <= set(LINES)) == (True, True)


def test_a_device_whose_smallest_tones_are_too_loud_plays_none():
    heard = played(1, 0.001, 100.0)
    assert isinstance(next_after(heard, resolution_v=0.006, max_tones=20), NextRound)
    assert "attenuator" in next_after(heard, resolution_v=0.012, max_tones=20).remedy


@pytest.mark.parametrize(
    ("rounds", "is_given_up"),
    [
        ([silent(1, 0.3)], True),
        ([silent(1, 0.3, is_probe=True)], False),
        ([silent(1, 0.01, 1e-3)], False),
        ([played(1, 0.3), silent(2, 0.3)], False),
        ([played(1, 0.3), silent(2, 0.3, in_series=True)], True),
        ([played(0, 0.3)] + [silent(k, 0.001, 1e-4, in_series=True) for k in range(5)], False),
        ([played(0, 0.3)] + [silent(k, 0.001, 1e-4, in_series=True) for k in range(6)], True),
        ([silent(k, 0.001, 1e-4) for k in range(5)], False),
        ([silent(k, 0.001, 1e-4) for k in range(6)], True),
    ],
    ids=["full", "probe", "quiet", "heard before", "all lines", "five since", "six since", "five", "six"],
)
def test_a_silent_channel_is_given_up_at_full_level_or_after_six_rounds(rounds, is_given_up):
    assert getattr(next_after(*rounds), "silent_channels", ()) == ("y",) * is_given_up


@pytest.mark.parametrize(("count", "is_given_up"), [(20, True), (1, False)])
def test_after_resuming_only_a_survey_can_show_that_a_channel_has_gone_silent(count, is_given_up):
    last = played(3, 0.3, 1e-2 / (0.3 * math.sqrt(2 / count)), error=1e-2, tones_hz=TONES_HZ[:count])
    last = replace(last, intent=replace(last.intent, wanted_hz=tuple(TONES_HZ)))
    plan = next_after(noisy(1), silent(2, 0.001, is_probe=True), last, resumed=1)
    assert getattr(plan, "silent_channels", ()) == ("y",) * is_given_up


@pytest.mark.parametrize(("readings", "is_stuck"), [((1, 1, 1), True), ((0, 0, 1), False), ((0, 1, 1), False)])
def test_where_time_could_make_up_for_silence_only_a_stuck_channel_is_given_up(readings, is_stuck):
    # At this rate the lines fit in the time only if they are played one by one.
    plan = next_after(silent(1, 0.3, readings=readings), capacity=lambda window_s: int(10_000 * window_s))
    assert getattr(plan, "silent_channels", ()) == ("y",) * is_stuck


@pytest.mark.parametrize(
    ("rate_hz", "longest_s", "is_lost"),
    [(730, 100.0, True), (770, 100.0, False), (2090, 1.0, True), (2140, 1.0, False)],
)
def test_a_line_of_mere_noise_ends_as_a_bound_if_it_would_take_half_of_the_time_left(rate_hz, longest_s, is_lost):
    # It needs 3,709 V^2 samples. At 0.3 V, half of 110 s gives that at 751 a second, and half of 39 rounds at 2,113.
    heard = played(1, 0.1, np.where(TONES_HZ == 100, 1e-4, 1), error=2e-3 * AMPLITUDE_V)
    limits = {"capacity": lambda window_s: int(rate_hz * window_s), "longest_window_s": longest_s, "mains_hz": ()}
    assert getattr(next_after(heard, swing_v=0.3, **limits), "reason", "").startswith("At 100 Hz, G is lost") == is_lost


def series(repeats, share=0.01, quiet_gain=0.9, rig_time_s=10.2, **more):
    """A test of two levels, and then the loud one again."""
    levels = [(0.1, 1.0), (0.025, quiet_gain), *[(0.1, 1.0)] * (repeats - 1)]
    rounds = [played(k, *each, error=share * AMPLITUDE_V, in_series=True, **more) for k, each in enumerate(levels, 1)]
    return [replace(each, rig_time_s=rig_time_s) for each in rounds]


@pytest.mark.parametrize(
    ("rounds", "goal", "outcome"),
    [
        (series(4), {}, True),
        (series(3), {}, "other phases"),
        (series(3, rig_time_s=29.0), {}, True),
        (series(2, rig_time_s=39.0), {}, False),
        (series(4, 0.1, 0.0, 23.0, rng=np.random.default_rng(0)), {}, False),
        (series(4), {"rms_v": 0.1}, True),
        (series(4), {"rms_v": 0.15}, "0.15 V rms with other phases"),
        (series(4, rig_time_s=23.0), {"band_hz": [10.0, 200.0]}, False),
        ([*series(4), played(6, 0.05, in_series=True)], {"rms_v": 0.1}, "other phases"),
        (series(1), {}, "Repeating 0.1 V"),
        ([played(0, 0.01, 0.8), *series(1, quiet_gain=1.0)], {}, "Testing the model"),
        (series(1)[:1], {"rms_v": 0.1}, "same tones at 0.025 V"),
        ([played(k, 0.1, in_series=True) for k in range(4)], {"rms_v": 0.1}, "same tones at 0.025 V"),
        ([played(k, 0.1, in_series=True) for k in range(4)], {"rms_v": 0.1, "max_time_s": 41.0}, False),
        ([played(1, 0.01, 0.8), played(2, 0.1)], {}, "Playing all the lines"),
        ([played(1, 0.01, 0.8), played(2, 0.1), played(3, 0.1, in_series=True)], {}, "same tones at 0.01 V"),
        ([played(1, 0.01, 0.8), played(2, 0.1)], {"max_time_s": 22.0}, "Testing the model"),
        ([played(1, 0.1)], {"rms_v": 0.1}, "Playing all the lines"),
        ([played(1, 0.1)], {"rms_v": 0.1, "max_time_s": 11.0}, False),
        ([played(1, 0.001, error=1e-9)], {"rms_v": 0.1}, "Raising the level"),
    ],
    ids=[
        *("done", "three repeats", "three and no time", "two and no time", "too noisy", "stated", "another level"),
        *("another band", "not the last", "open test", "levels agree", "one round", "untested"),
        *("untested and no time", "suspect"),
        *("suspect level", "suspect and no time", "surveyed", "surveyed and no time", "far too quiet"),
    ],
)
def test_a_series_ends_with_four_repeats_within_the_target_or_three_if_time_is_up(rounds, goal, outcome):
    plan = next_after(*rounds, goal=goal)
    if isinstance(outcome, str):
        assert outcome in plan.intent.purpose
    else:
        assert (plan.reached, plan.wanted_hz == LINES or len(rounds) == 1) == (outcome, True)


def test_a_series_that_is_resumed_listens_quietly_first():
    plan = next_after(*series(2), resumed=3)
    assert (plan.intent.is_probe, plan.intent.wanted_hz, "very quiet" in plan.intent.purpose) == (True, LINES, True)
    assert peak_v(plan.waveform) <= 0.002
    too_coarse = next_after(*series(2), played(4, 1e-6, 100.0, error=1e-9), resumed=3, resolution_v=0.05)
    assert "attenuator" in too_coarse.remedy


def test_a_level_that_the_limits_do_not_allow_ends_it():
    assert "Set measure.rms_v to 0.0" in next_after(*series(2), goal={"rms_v": 0.3}, swing_v=0.33).remedy


def endings_after(*rounds, drives=1, **goal):
    knowledge = Knowledge(rounds, pool(rounds, GOAL), None, allowance(drives=drives), 0.02)
    return Endings(GOAL.model_copy(update=goal), knowledge, TONES_HZ)


def test_each_ending_has_the_wanted_lines_and_only_one_is_reached():
    endings = endings_after(noisy(1), rms_v=0.5)
    found = [endings.reached(), endings.no_response(["u", "y"]), endings.too_coarse(), endings.no_headroom()]
    found += [endings.too_loud(0.4), endings.out_of_time(TONES_HZ, 1, 1), endings.bounded(TONES_HZ, 1)]
    assert [(each.reached, each.wanted_hz) for each in found] == [(True, LINES)] + 6 * [(False, LINES)]
    assert all(words in found[0].reason for words in ("standard error of 2% or less", "±2.8% and ±1.6°"))
    assert (found[1].reason.endswith("in u or y."), found[1].silent_channels) == (True, ("u", "y"))
    assert all(each.reason.endswith(".") and each.remedy.endswith(".") for each in found[2:])
    assert "take at least 1 s more" in found[-1].remedy
    assert "150, and measure into the same file with --resume. Or narrow" in found[-1].remedy


def test_the_level_that_is_advised_is_safely_below_what_was_possible():
    assert "rms_v to 0.37 or less" in endings_after(noisy(1), rms_v=0.5).too_loud(0.399).remedy


@pytest.mark.parametrize(
    ("drives", "needed_s", "window_s", "advice"),
    [
        (1, 204.0, 1.0, "about 200 s more: set measure.max_time_s = 520,"),  # 10.2 s and 2.5 times 200 s
        (2, 204.0, 1.0, "about 410 s more: set measure.max_time_s = 1100,"),
        (2, 204.0, 400.0, "about 410 s more: set measure.max_time_s = 1800,"),  # each window is 45% of a drive's time
        (1, 0.2, 1.0, "about 1 s more: set measure.max_time_s = 150,"),  # a fifth more than now
    ],
)
def test_the_time_that_is_advised_covers_what_was_spent_and_the_longest_window(drives, needed_s, window_s, advice):
    ending = endings_after(noisy(1), drives=drives).out_of_time(TONES_HZ, needed_s, window_s)
    assert (advice in ending.remedy, ending.time_needed_s) == (True, pytest.approx(drives * needed_s, rel=0.02))


def test_the_time_that_is_advised_is_in_whole_seconds():
    assert "max_time_s = 2," in endings_after(noisy(1, rig_time_s=0.5), max_time_s=1.0).bounded(TONES_HZ, 0.0).remedy


def test_out_of_time_it_names_the_worst_line_that_has_an_error():
    endings = endings_after(noisy(1, np.where(TONES_HZ == 100, 0.1249, 0.05)))
    assert endings.out_of_time(np.array([10.0, 55.0, 100.0]), 1, 1).reason == (
        "Time is up, with 3 of 20 needed lines short of a standard error of 2%. The worst, at 100 Hz, has 12%."
    )
    assert endings.out_of_time(np.empty(0), 1, 1).reason == "Time is up before the last rounds."


def test_a_bound_is_rounded_up_and_is_that_of_the_output_that_was_lost():
    gains, errors = np.where(TONES_HZ > 50, 1e-4, 1), np.where(TONES_HZ == 100, 1.96e-3, 1e-3) * AMPLITUDE_V
    heard = with_second_output(played(1, 0.1), played(1, 0.1, gains, error=errors))
    assert endings_after(heard).bounded(TONES_HZ[-6:], 1).reason == (
        "At 54.56, 61.58, 69.52, 78.48 and 2 more Hz, G is lost in the noise, and all that is known is a bound: "
        "|G| < 0.0029."  # 1e-4, and 1.96 times the 0.00196 / sqrt(2) along G
    )
