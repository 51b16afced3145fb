"""A round that is composed keeps to every limit, and uses the one that binds."""

import math
from dataclasses import replace

import numpy as np
import pytest

from daq_sampler.planning.composing import thinned
from daq_sampler.response.record_fit import Nuisance
from tests.planning.composed import composer_after, duration_s, peak_v, rms_v, slope_v_per_s, with_quick_phases
from tests.planning.rounds import TONES_HZ, played

EVERY, GREEDY = np.arange(20), np.full(20, 1e6)
SETTLING = "daq_sampler.planning.composing.settling_s"


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    with_quick_phases(monkeypatch)


@pytest.mark.parametrize(
    ("tones_hz", "limits", "ramp_s"),
    [
        ([4.0, 50.0], {}, 0.25),
        ([400.0, 500.0], {}, 0.05),
        ([400.0, 500.0], {"longest_play_s": 0.3}, 0.03),
        ([4.0, 50.0], {"least_ramp_s": 0.7}, 0.7),
        # A raised cosine of 2 V in 0.8 pi seconds has a slope of 1.25 V/s, a quarter of the limit.
        ([4.0, 50.0], {"offset_v": 0.5, "idle_v": 2.5, "slew_v_per_s": 5.0}, 0.8 * math.pi),
    ],
)
def test_a_ramp_lasts_a_cycle_or_what_the_device_and_the_slew_limit_ask(tones_hz, limits, ramp_s):
    assert composer_after(tones_hz=tones_hz, **limits).ramp_s(np.arange(2)) == pytest.approx(ramp_s)


def test_the_time_that_is_counted_is_that_of_the_waveform():
    composer = composer_after(offset_v=0.3, idle_v=0.1, tail_s=lambda duration_s: 0.1 * duration_s)
    waveform = composer.waveform(np.array([10.0]), np.array([0.2]), np.array([1.0]), 0.25, 1.0, 4.0)
    assert (waveform.start_s, waveform.stop_s, composer.played_s(0.25, 1.0, 4.0)) == (-1.25, 4.75, 6.0)
    assert waveform.at(np.array([-1.25, 0.0])) == pytest.approx([0.1, 0.3 + 0.2 * math.cos(1.0)])


def test_a_first_probe_has_the_peak_that_is_asked_and_the_next_is_20_times_as_loud():
    first = composer_after().probe(EVERY[::7], 0.003).waveform
    assert (0.0028 < peak_v(first) <= 0.003, np.ptp(first.amplitudes_v)) == (True, 0)
    assert rms_v(composer_after(played(1, 0.001)).probe(EVERY, None).waveform) == pytest.approx(0.02)


@pytest.mark.parametrize(("rate_hz", "samples"), [(1e3, 202), (1e6, 3000)])
def test_a_probe_takes_what_the_sampler_holds_up_to_a_quick_number(rate_hz, samples):
    probe = composer_after(capacity=lambda window_s: round(rate_hz * window_s)).probe(EVERY, 0.003)
    assert (probe.window_s, probe.samples) == (pytest.approx(0.202), samples)


def loudest(heard=None, window_s=2.0, **more):
    return composer_after(heard or played(1, 0.1), **more).measuring(EVERY, GREEDY, window_s)


def uneven(**limits):
    """One line takes all the signal."""
    composer = composer_after(played(1, 0.1, error=1e-3), max_tones=20, **limits)
    return composer.measuring(EVERY, np.append(1e6, np.full(19, 1e-9)), 2.0)


def test_a_round_that_needs_all_it_can_get_reaches_the_swing():
    assert 0.499 < peak_v(uneven(swing_v=0.5, offset_v=1.0, idle_v=1.0).waveform) <= 0.5


def test_good_phases_raise_the_level_by_30_percent_at_most(monkeypatch):
    monkeypatch.undo()
    assert rms_v(loudest(swing_v=0.3, window_s=1.0).waveform) == pytest.approx(1.3 * 0.3 / 2.9)


def test_it_keeps_the_slew_limit_with_its_offset_on_the_way_up():
    assert 14 < slope_v_per_s(loudest(slew_v_per_s=20.0, offset_v=0.3).waveform) <= 20


def test_it_leaves_a_channel_more_than_half_of_its_room():
    # Whatever the plant's phases: 20 tones stay within 4.5 times their rms.
    assert 4.5 * 50 * rms_v(loudest(played(1, 0.01, 50.0)).waveform) == pytest.approx(0.45 * 2, rel=1e-3)


def test_it_rises_no_more_than_20_times():
    assert rms_v(loudest(played(1, 0.001)).waveform) == pytest.approx(0.02)


def test_a_tone_between_the_lines_that_were_heard_starts_quietly():
    composer = composer_after(played(1, 0.5, error=0.0, tones_hz=[10.0, 100.0]), tones_hz=[55.0], max_tones=1)
    (amplitude_v,) = composer.measuring(EVERY[:1], GREEDY[:1], 1.0).waveform.amplitudes_v
    # A mode 45 Hz from both lines could rise so far above them in a ramp and a window and a half.
    peak = 45 * math.tau * (0.05 + 1.5)
    assert 0.25 * 2 <= amplitude_v * (peak - 1) <= 0.25 * 2 * 1.3


def test_a_long_round_allows_for_phases_that_keep_no_peak_low():
    ceiling = replace(composer_after(), is_long=True).ceiling(TONES_HZ, 0.1, 1.0)
    assert ceiling.load(np.full(20, 0.01)) == pytest.approx(4.5 * 0.01 * math.sqrt(10))


@pytest.mark.parametrize(("load", "played_load"), [(0.01, 0.1), (0.85, 0.85), (0.95, 1.0)])
def test_a_round_that_needs_less_stays_quieter_but_not_under_a_tenth_of_the_limits(monkeypatch, load, played_load):
    settled_for_v = []
    monkeypatch.setattr(SETTLING, lambda _, tones_hz, amplitudes_v, *more: settled_for_v.extend(amplitudes_v) or 0.0)
    composer = composer_after(played(1, 0.5, 0.1, error=1e-9), max_tones=1)
    composition = composer.measuring(EVERY[:1], np.full(20, 1000 * load**2), 1.0)
    assert (*composition.waveform.amplitudes_v, settled_for_v[0]) == pytest.approx([played_load] * 2, rel=1e-3)


@pytest.mark.parametrize("limits", [{"time_left_s": 1.5}, {"longest_play_s": 1.5}])
@pytest.mark.parametrize("untrusted", [0, 3])
def test_a_round_fits_the_time_that_is_left_and_the_outputs_memory(limits, untrusted):
    waveform = loudest(tail_s=lambda duration_s: 0.1 + 0.025 * duration_s, untrusted=untrusted, **limits).waveform
    assert 1.45 < duration_s(waveform) <= 1.5


def test_a_round_of_some_lines_ramps_for_the_lowest_of_those():
    composer = composer_after(played(1, 0.1), tones_hz=[1.0, 10.0, 20.0])
    for composition in (composer.probe(EVERY[1:3], None), composer.measuring(EVERY[1:3], GREEDY[:3], 1.0)):
        assert (composition.served.tolist(), composition.waveform.ramp_s) == ([1, 2], 0.1)


@pytest.mark.parametrize(
    ("ringing", "time_left_s", "ramp_s"),
    [(0.03, 9.0, 0.1), (0.05, 9.0, 0.2), (0.17, 9.0, 0.4), (0.7, 5.3, 0.8), (0.7, 5.1, 0.4)],
)
def test_a_longer_ramp_must_save_its_time_and_take_under_a_quarter_of_what_the_window_leaves(
    monkeypatch, ringing, time_left_s, ramp_s
):
    def settling_s(knowledge, tones_hz, amplitudes_v, ramp_s, window_s, samples):
        assert (len(tones_hz), window_s, samples) == (len(amplitudes_v), 2.0, 2000)
        return ringing / ramp_s

    monkeypatch.setattr(SETTLING, settling_s)
    waveform = loudest(time_left_s=time_left_s, untrusted=1).waveform
    assert (waveform.ramp_s, waveform.settle_s) == pytest.approx((ramp_s, ringing / ramp_s + 0.2 * 2.0))


def test_with_no_time_there_is_no_round():
    assert loudest(time_left_s=0.2) is loudest(time_left_s=0.21) is None
    assert composer_after(time_left_s=0.4).probe(EVERY, 0.003) is None
    assert duration_s(composer_after(time_left_s=0.405).probe(EVERY, 0.003).waveform) == pytest.approx(0.405)


@pytest.mark.parametrize(
    ("limits", "tones", "samples"),
    [
        ({"max_tones": 7}, 7, 2000),
        ({"capacity": lambda _: 51}, 10, 51),
        ({"capacity": lambda _: 10**9, "max_tones": 20}, 20, 100_000),
    ],
)
def test_a_round_has_no_more_tones_and_samples_than_the_devices_take(limits, tones, samples):
    composition = loudest(**limits)
    assert (len(composition.waveform.frequencies_hz), composition.samples) == (tones, samples)


def test_a_fast_sampler_takes_no_more_than_a_quick_number_unless_the_lines_need_it():
    composer = composer_after(played(1, 0.1), capacity=lambda _: 10**9)
    assert composer.measuring(EVERY, np.full(20, 1e-3), 1.0).samples == 3000


@pytest.mark.parametrize(("most", "kept"), [(7, range(0, 20, 3)), (10, range(0, 20, 2)), (20, EVERY)])
def test_lines_are_thinned_evenly(most, kept):
    assert thinned(EVERY, most).tolist() == list(kept)


def test_no_window_is_longer_than_the_devices_allow():
    composer = composer_after(capacity=lambda window_s: int(window_s))
    assert (composer.window_for_s(1e6, 1.0), composer.least_window_s(EVERY), composer.probe_window_s(EVERY)) == (
        40,
    ) * 3
    assert (composer.window_for_s(30, 30.0), 30 <= composer.window_for_s(30, 1.0) < 32) == (30, True)
    blacked_out = composer_after(capacity=lambda window_s: max(0, int(1000 * (window_s - 3))))
    assert blacked_out.window_for_s(110, 1.0) <= 4


def test_the_smallest_tones_are_raised_to_a_twelfth_of_a_step_within_the_swing():
    waveform = uneven(resolution_v=0.024, swing_v=0.5).waveform
    assert (min(waveform.amplitudes_v), 0.48 < peak_v(waveform) <= 0.5) == (pytest.approx(0.002), True)


def test_raising_them_keeps_the_slew_limit_or_is_an_overload():
    composition = uneven(resolution_v=0.024, slew_v_per_s=20.0)
    assert (slope_v_per_s(composition.waveform) <= 20, composition.overload < 1) == (True, True)
    assert uneven(resolution_v=0.024, slew_v_per_s=5.0).overload > 1


def test_the_overload_is_that_of_the_smallest_tones():
    # 20 tones of 2 mV have an rms of 6.3 mV, and may peak at 4.5 times that.
    composition = loudest(played(1, 0.01, 50.0), resolution_v=0.024, max_tones=20)
    assert composition.overload == pytest.approx(4.5 * 50 * 0.002 * math.sqrt(10) / (0.45 * 2), rel=0.01)


def test_signal_beyond_all_need_goes_to_the_quietest_lines():
    heard = played(1, 0.5, np.geomspace(1, 0.01, 20), error=1e-8)
    amplitudes_v = composer_after(heard, max_tones=20).measuring(EVERY, np.full(20, 1e-12), 2.0).waveform.amplitudes_v
    assert max(amplitudes_v) < 1.1 * min(amplitudes_v)


@pytest.mark.parametrize(
    ("surveys", "f_hz", "time_constant_s", "lengthens"),
    [(1, 21.0, 6.0, True), (0, 21.0, 6.0, False), (1, 21.0, 4.9, False), (1, 0.0, 6.0, False)],
    ids=["rang throughout", "in the first survey", "died away", "drift"],
)
def test_a_round_that_a_mode_rang_through_is_followed_by_longer_ones(surveys, f_hz, time_constant_s, lengthens):
    ringing = played(2, 0.1, nuisance=[Nuisance("y", "transient", f_hz, 0.01, time_constant_s)])
    composer = composer_after(*[played(1, 0.1)] * surveys, ringing, played(3, 0.1))
    window_s = replace(composer, longest_window_s=100.0).least_window_s(EVERY)
    assert window_s == pytest.approx(2 * time_constant_s, rel=0.02) if lengthens else window_s < 5
