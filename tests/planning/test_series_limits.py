"""Rounds with random phases keep to the limits, and a stated level is met or refused."""

import math
from dataclasses import replace

import numpy as np
import pytest

from daq_sampler.estimation.rounds.levels import LevelTest
from daq_sampler.planning.series import NoTime, Series, TooLoud
from tests.planning.composed import composer_after, duration_s, peak_v, rms_v
from tests.planning.rounds import GOAL, played

ONE_TONE = {"tones_hz": [10.0]}  # whose peak is the same for any phase


def next_after(*rounds, stated_v=None, is_decided=True, resumed=0, suspect_v=None, **more):
    """The first `resumed` rounds are from an earlier call."""
    goal = GOAL.model_copy(update={"rms_v": stated_v})
    composer = replace(composer_after(*rounds, goal=goal, **more), recent=rounds[resumed:])
    return Series(goal, composer, LevelTest(rounds[0], rounds[0], True) if is_decided else None, suspect_v).next()


def in_series(number, rms_v, gain=1.0, **more):
    return played(number, rms_v, gain, in_series=True, **more)


def test_a_stated_level_is_played_with_the_series_tones_and_phases_that_keep_the_swing():
    first = in_series(1, 0.1)
    plan = next_after(first, stated_v=0.1, swing_v=0.33)
    assert plan.waveform.amplitudes_v == pytest.approx(first.waveform.amplitudes_v)
    assert (replace(plan.intent, purpose=""), plan.window_s, plan.samples) == (first.intent, 10, 1000)
    assert ("at 0.1 V rms" in plan.intent.purpose, peak_v(plan.waveform) <= 0.33) == (True, True)


def test_each_round_has_its_own_phases_from_all_around_the_circle_and_they_can_be_repeated():
    first = in_series(1, 0.01, tones_hz=np.linspace(10, 100, 400))
    phases = [np.array(next_after(*[first] * count, stated_v=0.01).waveform.phases_rad) for count in (1, 1, 2)]
    assert ((phases[0] == phases[1]).all(), (phases[0] != phases[2]).all()) == (True, True)
    assert np.histogram(phases[0], 8, (0, math.tau))[0].min() > 20


def test_a_round_that_does_not_fit_the_time_is_not_played():
    assert duration_s(next_after(in_series(1, 0.1), stated_v=0.1, time_left_s=10.2).waveform) == pytest.approx(10.2)
    with pytest.raises(NoTime):
        next_after(in_series(1, 0.1), stated_v=0.1, time_left_s=10.19)


def test_a_level_beyond_the_swing_is_approached_once_and_then_refused():
    most_v = 1 / math.sqrt(2)
    plan = next_after(in_series(1, 0.5, 0.1, **ONE_TONE), stated_v=0.9)
    assert (rms_v(plan.waveform), plan.intent.rms_v) == pytest.approx((most_v, most_v), rel=1e-3)
    with pytest.raises(TooLoud) as caught:
        next_after(in_series(1, 0.6, 0.1, **ONE_TONE), stated_v=0.9)
    assert caught.value.most_rms_v == pytest.approx(most_v, rel=1e-3)


def test_only_a_level_that_was_played_in_this_call_may_take_more_of_a_channels_room():
    # At 4.5 times its rms the output peaks at 1.08 V, which is between 45% and 65% of its 2 V.
    rounds, how = (in_series(1, 0.4, 0.6), in_series(2, 0.1, 0.6)), {"stated_v": 0.4, "swing_v": 9.0}
    assert rms_v(next_after(*rounds, **how).waveform) == pytest.approx(0.4)
    assert 4.5 * 0.6 * rms_v(next_after(*rounds, resumed=1, **how).waveform) == pytest.approx(0.45 * 2, rel=1e-3)


def test_a_repeat_is_judged_by_the_rounds_at_its_level_alone():
    earlier, quiet = in_series(1, 0.2, 1.0), in_series(2, 0.05, 5.0)
    composer = composer_after(earlier, quiet, swing_v=9.0)
    composer = replace(composer, knowledge=replace(composer.knowledge, model="not to be asked", pool=None))
    plan = Series(GOAL.model_copy(update={"rms_v": 0.2}), composer, LevelTest(earlier, quiet, True), None).next()
    assert rms_v(plan.waveform) == pytest.approx(0.2)


def test_no_probe_comes_first_where_the_swing_and_not_the_rise_holds_the_level_down():
    plan = next_after(in_series(1, 0.05, 0.1, **ONE_TONE), stated_v=2.0)
    assert rms_v(plan.waveform) == pytest.approx(1 / math.sqrt(2), rel=1e-3)


@pytest.mark.parametrize(
    ("levels_v", "is_probe", "level_v"),
    [([1e-3], False, None), ([1e-3], True, None), ([4e-4, 1e-3], True, None), ([5e-4, 1e-3], True, 0.02)],
)
def test_a_probe_raises_the_level_first_unless_probes_have_stopped_rising(levels_v, is_probe, level_v):
    rounds = [played(k, each, is_probe=is_probe, error=1e-9) for k, each in enumerate(levels_v, 2)]
    plan = next_after(in_series(1, 0.1), *rounds, stated_v=0.1, resumed=1)
    assert (plan and rms_v(plan.waveform)) == pytest.approx(level_v)


def test_a_tone_that_may_lie_on_a_hidden_mode_holds_the_whole_level_down():
    heard = played(2, 0.5, error=0.0, tones_hz=[10.0, 100.0])
    plan = next_after(in_series(1, 0.1, tones_hz=[10.0, 55.0, 100.0]), heard, stated_v=0.1, resumed=1)
    # A mode that is driven for 15.1 s is 0.011 Hz wide, and could rise 45 / 0.011 times above the two lines.
    assert plan.waveform.amplitudes_v == pytest.approx([0.25 * 2 * 0.011 / 45] * 3, rel=1e-3)


@pytest.mark.parametrize(("resolution_v", "level_v"), [(0.0, 0.025), (0.12, 0.01 * math.sqrt(10)), (1.2, 0.05)])
def test_the_quiet_round_of_a_test_has_tones_that_the_device_can_make(resolution_v, level_v):
    plan = next_after(in_series(1, 0.1), is_decided=False, resolution_v=resolution_v)
    assert rms_v(plan.waveform) == pytest.approx(level_v)


@pytest.mark.parametrize("limits", [{"time_left_s": 3.0}, {"longest_play_s": 0.8}])
def test_a_first_round_suits_the_devices_and_leaves_time_for_the_rest(limits):
    plan = next_after(played(1, 0.1), is_decided=False, max_tones=12, **limits)
    assert (duration_s(plan.waveform) <= 0.8, len(plan.waveform.frequencies_hz) <= 12) == (True, True)
    assert (plan.samples, peak_v(plan.waveform) <= 1) == (int(1000 * plan.window_s), True)


@pytest.mark.parametrize(("error", "samples"), [(1e-9, 3000), (1e-1, 100_000)])
def test_a_fast_sampler_takes_what_the_lines_need_and_can_be_analysed(error, samples):
    plan = next_after(played(1, 0.1, error=error), is_decided=False, max_tones=12, capacity=lambda _: 10**9)
    assert plan.samples == samples


def drawing(monkeypatch, *levels_v):
    """The draws of the phases allow these levels, and are told apart by their first phase."""
    draws = [(each, replace(played(1, 1.0).waveform, phases_rad=(k,))) for k, each in enumerate(levels_v)]
    monkeypatch.setattr(Series, "_draws", lambda *_: iter(draws))


@pytest.mark.parametrize(
    ("most_v", "draw", "level_v"),
    [
        ((0.8, 0.9), 0, 0.8),
        ((0.54, 0.7, 0.8), 2, 0.8),
        ((0.53, 0.7, 0.5, 0.6, 0.9, 0.1), 0, 0.53),
    ],
    ids=["first", "later", "none would do, so one that four in five allow"],
)
def test_a_level_is_played_only_with_phases_that_allow_it(monkeypatch, most_v, draw, level_v):
    drawing(monkeypatch, *most_v)
    waveform = next_after(in_series(1, 0.1), stated_v=0.8).waveform
    assert (waveform.phases_rad, rms_v(waveform)) == ((draw,), pytest.approx(level_v))


@pytest.mark.parametrize(("most_v", "level_v"), [(0.15, 0.15), (0.24, 0.2), (0.26, 0.26)])
def test_the_last_level_is_kept_if_the_limits_allow_it_and_little_more(monkeypatch, most_v, level_v):
    drawing(monkeypatch, *[most_v] * 5)
    monkeypatch.setattr(Series, "_wanted_level", lambda _: (0.4, ""))
    plan = next_after(in_series(1, 0.5), in_series(2, 0.6), in_series(3, 0.7), in_series(4, 0.2))
    assert (plan.intent.rms_v, rms_v(plan.waveform)) == pytest.approx((level_v, level_v))
