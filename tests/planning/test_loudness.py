"""The limits on a round, against values worked out by hand."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from daq_sampler.data.waveform import Waveform
from daq_sampler.estimation.rounds.pooling import pool
from daq_sampler.planning.knowledge import Knowledge
from daq_sampler.planning.loudness import Ceiling, first_peak_v, likely_peak
from daq_sampler.planning.modelling import fit_working_model
from daq_sampler.response.record_fit import Nuisance
from tests.planning.round_kinds import by_two_drives, distorted, with_estimate, with_second_output
from tests.planning.rounds import GOAL, TONES_HZ, allowance, played

ONE_VOLT = np.ones(1)


def ceiling_after(
    *rounds, tones_hz=TONES_HZ[:1], recent=None, most_rms_v=math.inf, has_model=False, ramp_s=0.1, **limits
):
    pooled = pool(rounds, GOAL) if rounds else None
    model = fit_working_model(pooled.estimate, 0.02, None) if has_model else None
    knowledge = Knowledge(rounds, pooled, model, allowance(**limits), 0.02, most_rms_v=most_rms_v)
    return Ceiling.of(knowledge, rounds if recent is None else recent, np.array(tones_hz), ramp_s, 5.0)


def levels(low, high):
    return np.array([[-1e3, 1e3], [low, high]])


def tones(frequencies_hz, amplitudes_v, phases_rad, offset_v=0.0, idle_v=0.0):
    return Waveform(tuple(frequencies_hz), amplitudes_v, phases_rad, offset_v, idle_v, 0.1, 0.0, 2.0)


@pytest.mark.parametrize(
    ("limits", "start_v", "peak_v"),
    [
        ({"levels": levels(-9, 9)}, None, 1 / 300),
        ({"levels": levels(-0.5, 9)}, None, 0.5e-3),
        ({"levels": levels(-9, 0.5)}, None, 0.5e-3),
        ({"levels": levels(3.0, 4.2)}, None, 0.6e-3),
        ({"levels": levels(0.0, 1.0)}, None, 0.5e-3),
        ({"levels": levels(-1.0, 0.0)}, None, 0.5e-3),
        ({"units_per_volt": np.array([1e3, -4.0])}, None, 0.5e-3),
        ({"swing_v": 0.3}, None, 1e-3),
        ({"resolution_v": 0.01}, None, 0.03),
        ({"resolution_v": 0.5}, None, 1.0),
        ({}, 0.2, 0.2),
        ({}, 3.0, 1.0),
    ],
)
def test_the_first_round_allows_for_a_gain_of_1000(limits, start_v, peak_v):
    assert first_peak_v(allowance(**limits), start_v) == pytest.approx(peak_v)


def test_few_tones_reach_their_sum_and_many_a_multiple_of_their_rms():
    assert likely_peak(np.array([[3.0, 1.0] + [0.0] * 48, [1.0] * 50]), 3.0) == pytest.approx([4, 15])


@pytest.mark.parametrize(("low", "mean", "high", "room"), [(-0.5, 0, 5, 0.5), (-5, 0, 0.5, 0.5), (3, 3.2, 4.2, 0.2)])
def test_a_channel_gets_45_percent_of_the_room_to_its_nearer_level(low, mean, high, room):
    heard = played(1, 0.01, 10.0, error=0.0, readings=(mean - 0.1, mean, mean + 0.1))
    assert ceiling_after(heard, levels=levels(low, high)).load(ONE_VOLT) == pytest.approx(10 / (0.45 * room))


@pytest.mark.parametrize(
    ("noise_std", "readings", "headroom"),
    [(0.1, (-1.5, 0.2, 1.5), 1.0), (0.3, (-0.5, 0.2, 0.5), 1.1), (0.3, (0, 0.2, 1), 1.0), (9.0, (-2, 0.2, 2), 0.09)],
)
def test_noise_and_hum_take_headroom_but_no_more_than_was_read(noise_std, readings, headroom):
    nuisance = [Nuisance("y", "tone", 50, 0.3), Nuisance("y", "transient", 0, 5), Nuisance("u", "tone", 50, 5)]
    heard = played(2, 0.01, noise_std=noise_std, readings=readings, nuisance=nuisance)
    assert ceiling_after(played(1, 0.01), played(1, 0.01), heard).headroom[1] == pytest.approx(headroom)


def test_a_constant_and_a_drift_that_cancel_in_the_fit_take_no_headroom():
    heard = played(1, 0.01, offset=2764.0, nuisance=[Nuisance("y", "drift", 0, 5000)], readings=(-0.1, 0.0, 0.1))
    assert ceiling_after(heard).headroom[1] == pytest.approx(1.9)


def test_the_swing_and_the_slew_limit():
    many = np.full(50, 0.1)
    assert ceiling_after(swing_v=2.0).load(ONE_VOLT) == 0.5
    wide = ceiling_after(tones_hz=np.full(50, 10.0))
    assert (wide.load(many), wide.for_a_long_round().load(many)) == pytest.approx((2.9 * 0.5, 4.5 * 0.5))
    assert ceiling_after(slew_v_per_s=5.0).load(ONE_VOLT) == pytest.approx((20 * np.pi + 10) / 5)
    slewed = ceiling_after(tones_hz=np.full(50, 10.0), slew_v_per_s=5.0)
    assert slewed.load(many) == pytest.approx((3.5 * 0.5 * 20 * np.pi + 2.9 * 0.5 * 10) / 5)


def test_the_exact_load_is_that_of_the_true_peak_and_slope():
    waveform, times_s = tones([10.0, 20.0], (0.3, 0.2), (0.0, np.pi), 0.5, 0.2), np.linspace(0, 0.1, 100_001)
    volts = waveform.at(times_s) - 0.5
    assert ceiling_after(tones_hz=[10, 20], swing_v=2.0).exact_load(waveform) == pytest.approx(0.25, rel=1e-3)
    slope, ramp = np.abs(np.gradient(volts, times_s)).max(), np.pi / 0.2 * 0.5
    expected = (slope / 2 + math.hypot(slope / 2, ramp)) / (0.97 * 20 - np.pi / 0.2 * 0.3)
    assert ceiling_after(tones_hz=[10, 20], slew_v_per_s=20.0).exact_load(waveform) == pytest.approx(expected, rel=1e-3)


def test_the_level_rises_20_times_over_the_loudest_round_of_this_call():
    rounds = played(1, 0.5), played(2, 0.002), played(3, 0.001)
    ceiling = ceiling_after(*rounds, recent=rounds[1:])
    assert ceiling.exact_load(tones([10.0], (0.1,), (0.0,))) == pytest.approx(0.1 / math.sqrt(2) / 0.04)
    assert ceiling_after(*rounds, recent=()).most_risen_rms_v == math.inf


def test_a_stated_level_and_half_of_one_that_clipped_are_not_exceeded():
    assert ceiling_after(most_rms_v=0.1).load(ONE_VOLT) == pytest.approx(10 / math.sqrt(2))
    ceiling = ceiling_after(played(1, 0.01, 3.0), played(2, 0.2, 2.0, clipped=0.1), played(3, 0.4, 2.0, clipped=0.1))
    assert ceiling.most_rms == pytest.approx([0.1, np.inf, 0.2])
    assert ceiling.in_spite_of_distortion().load(ONE_VOLT) == pytest.approx(3 / math.sqrt(2) / 0.2, rel=0.01)


@pytest.mark.parametrize(
    ("rounds", "most_v"),
    [
        ([(0.4, 0.004)], np.inf),
        ([(0.4, 0.01)], 0.2),
        ([(0.4, 0.0051)], 0.28),
        ([(0.4, 0.1)], 0.12),
        ([(0.4, 0.01, 1)], np.inf),
        ([(0.4, 0.01, 1), (0.3, 0.01, 1)], 0.15),
        ([(0.4, 0.01), (0.2, 0.009)], 0.2),
        ([(0.4, 0.02), (0.2, 0.01)], 0.1),
    ],
)
def test_it_backs_off_from_distortion_only_while_that_helps(rounds, most_v):
    ceiling = ceiling_after(*(distorted(k, *each) for k, each in enumerate(rounds, 1)))
    assert ceiling.most_undistorted_rms == pytest.approx([most_v, np.inf, most_v], rel=1e-3)
    assert ceiling.load(ONE_VOLT) == pytest.approx(max(1 / math.sqrt(2) / most_v, 1 / 0.9), rel=1e-3)
    assert ceiling.in_spite_of_distortion().load(ONE_VOLT) == pytest.approx(1 / 0.9, rel=1e-3)


@pytest.mark.parametrize(
    ("quiet_gain", "share", "most_v"),
    [(1, 0.001, 0.4 * 125 ** (1 / 3)), (1, 0.5, 0.4), (0.6, 0.5, 0.4), (0.4, 0.5, np.inf)],
)
def test_the_level_rises_only_as_far_as_a_cubic_would_allow_unless_the_plant_sticks_when_quiet(
    quiet_gain, share, most_v
):
    loud = distorted(2, 0.4, share, noise_std=0.01, readings=(0, 0, 0))
    ceiling = ceiling_after(played(1, 0.04, quiet_gain, noise_std=0.01), loud)
    assert ceiling.in_spite_of_distortion().most_rms == pytest.approx([most_v, np.inf, most_v])


def test_distortion_that_a_later_round_at_that_level_lacks_or_a_transient_does_not_hold_the_level():
    quiet, loud = played(1, 0.04), distorted(2, 0.4, 0.5)
    assert ceiling_after(quiet, loud, played(3, 0.37)).most_rms[0] == np.inf
    assert ceiling_after(quiet, loud, played(3, 0.35)).most_rms[0] == pytest.approx(0.4)
    ringing_on = played(2, 0.4, nuisance=[Nuisance("y", "distortion", 9, 1e-6), Nuisance("y", "transient", 9, 1)])
    assert ceiling_after(quiet, ringing_on).most_rms[0] > 10


def test_distortion_in_a_round_on_a_notch_does_not_hold_the_output_below_what_it_has_stood():
    on_a_notch = distorted(3, 0.4, 0.5, gain=0.01, readings=(0, 0, 0))
    vars(unfitted := played(1, 0.1, is_probe=True))["amplitudes"] = np.full((2, 2, len(TONES_HZ)), np.nan)
    ceiling = ceiling_after(unfitted, played(2, 0.05, 2.0), on_a_notch)
    assert ceiling.most_rms == pytest.approx([0.4, np.inf, 0.1])


def test_a_test_of_two_levels_overrules_earlier_distortion():
    rounds = distorted(1, 0.1, 0.1), distorted(2, 0.4, 0.01, in_series=True), played(3, 0.1, in_series=True)
    assert ceiling_after(*rounds).most_undistorted_rms[0] == pytest.approx(0.2)


def test_a_tone_between_lines_allows_for_a_mode_that_hides_there():
    heard = played(1, 1.0, np.array([2.0, 3.0]), error=0.1, tones_hz=[10.0, 20.0])
    ceiling = ceiling_after(heard, tones_hz=[10.0, 14.0, 1000.0])
    seen_hz, width_hz = 1 / (2 * np.pi * 5.05), 1 / (2 * np.pi * 5)
    peaks = np.array([2.3, 3.3 * math.hypot(6, seen_hz) / width_hz, 3.3 * math.hypot(980, 0.2) / 0.2])
    assert ceiling.gains[1] == pytest.approx([2.1, 3.1, 3.1])
    assert ceiling.most_each_v == pytest.approx(0.25 * 2 / (peaks - ceiling.gains[1]))
    one = ceiling.only([1])
    assert (*one.tones_hz, *one.gains[1], *one.most_each_v) == pytest.approx((14, 3.1, ceiling.most_each_v[1]))
    repeat = ceiling.for_a_repeat()
    assert (repeat.channel_load(np.array([1.0, 0, 0])), *repeat.most_each_v) == pytest.approx(
        (2.1 / 1.3, *[np.inf] * 3)
    )


@pytest.mark.parametrize(
    ("first", "second", "gain"),
    [
        (played(1, 0.1, 0.0), played(2, 0.1, 50.0, tones_hz=TONES_HZ * 1.0001), 50.0),
        (played(1, 0.1, 1.0), played(2, 0.1, 1.3), 1.3),
        (played(1, 0.1, 1.3), played(2, 0.01, 0.0), 1.3),
        (played(1, 0.1, 1.0), played(2, 0.1, 1.1), 1.0),
        (played(1, 0.1, 1.0), played(2, 0.1, 1.3, error=0.002), 1.0),
        (played(1, 0.1, 1.0), played(2, 0.1, np.where(TONES_HZ < 30, 5.0, 1.0)), 1.0),
        (played(1, 0.1), played(2, 0.1, 1 + 4.0 * (TONES_HZ < 25), input_gain=1 + 4.0 * (TONES_HZ < 25)), 1.0),
        (played(1, 0.1, 1.1), played(2, 0.1, 1.0, clipped=0.1), 1.1),
    ],
    ids=["amplifier on", "more gain", "dead zone", "about the same", "unsure", "half the lines", "in both", "clipped"],
)
def test_a_round_vouches_for_the_gain_unless_another_shows_more(first, second, gain):
    assert ceiling_after(first, second).gains[1, 0] == pytest.approx(gain, rel=1e-3)


@pytest.mark.parametrize(
    ("gain", "tones", "is_more"), [(1.9, 5, True), (1.8, 5, False), (1.9, 3, True), (1.9, 2, False)]
)
def test_more_gain_must_be_sure_by_three_errors_of_each_round_at_three_tones(gain, tones, is_more):
    alike = {"error": 0.1 * np.sqrt(2 / tones), "tones_hz": TONES_HZ[:tones]}
    ceiling = ceiling_after(played(1, 1.0, **alike), played(2, 1.0, gain, **alike))
    assert ceiling.gains[1, 0] == pytest.approx(0.1 + (gain if is_more else 1))


def test_only_the_two_lines_around_a_tone_bound_it_and_a_sharp_mode_has_the_time_that_it_was_driven():
    heard = played(1, 1.0, np.array([7.0, 3.0, 2.0, 9.0]), error=0.0, tones_hz=[10.0, 20.0, 30.0, 1e4])
    heard = replace(heard, waveform=replace(heard.waveform, ramp_s=8.2, settle_s=2.0))
    ceiling = ceiling_after(heard, tones_hz=[5.0, 24.0, 20.01, 1e4 - 1])
    assert ceiling.gains[1] == pytest.approx([7, 3, 3, 9])
    seen_hz = 1 / (2 * np.pi * 4.1)
    peaks = np.array(
        [7 * math.hypot(5, seen_hz) * 10 * np.pi, 3 * math.hypot(0.01, seen_hz) * 10 * np.pi, 9 * 1.25**0.5]
    )
    assert ceiling.most_each_v[[0, 2, 3]] == pytest.approx(0.5 / (peaks - [7, 3, 9]), rel=1e-3)
    short = replace(heard, waveform=replace(heard.waveform, ramp_s=2.0, settle_s=0.8))
    peak = 3 * math.hypot(0.01, 1 / (2 * np.pi * 4.5)) * 10 * np.pi
    assert ceiling_after(short, tones_hz=[20.01]).most_each_v == pytest.approx(0.5 / (peak - 3))


def test_before_any_round_no_tone_is_held_back_and_after_an_undistorted_one_no_level_is():
    assert ceiling_after().most_each_v == np.inf
    assert np.isinf(ceiling_after(played(1, 0.04), played(2, 0.4, noise_std=0.1)).most_rms).all()


def test_a_level_that_was_played_may_be_repeated_whatever_clipped_or_distorted():
    assert ceiling_after(played(1, 0.4, clipped=0.1), distorted(2, 0.2, 0.01)).for_a_repeat().load(ONE_VOLT) == 1


def test_a_channel_that_clipped_too_much_to_be_fitted_halves_only_the_drive():
    clipped = played(1, 0.4, clipped=1.0)
    record = replace(clipped.estimate.record, channels=(clipped.estimate.channel_lines[0], None))
    assert ceiling_after(with_estimate(clipped, record=record)).most_rms == pytest.approx([0.2, np.inf, np.inf])


def resonant(f_hz):
    return 1 / (1 - (f_hz / 33) ** 2 + 0.02j * f_hz / 33)


def test_the_model_is_scaled_by_the_inputs_gain_and_lowers_no_bound():
    heard = played(1, 1.0, 0.1 * resonant(TONES_HZ), input_gain=4.0)
    ceiling = ceiling_after(heard, tones_hz=[33.0, 200.0], has_model=True, ramp_s=10.0)
    assert ceiling.gains[1] == pytest.approx(0.1 * abs(resonant(np.array([33.0, 100.0]))), rel=0.02)


def test_a_sudden_start_rings_a_mode_that_the_tone_is_far_from():
    # A sine that is switched on starts from rest, so the mode must ring with the opposite of its steady velocity.
    ceiling = ceiling_after(played(1, 1.0, resonant(TONES_HZ)), tones_hz=[100.0], has_model=True, ramp_s=1e-4)
    assert ceiling.gains[1, 0] == pytest.approx(abs(resonant(100)) * 100 / 33, rel=0.02)


def of_two_drives(heard, tones_hz, model=None):
    limits = allowance(drives=2, levels=np.vstack([levels(-2, 2)] * 2), swing_v=1e3)
    return Ceiling.of(Knowledge((), None, model, limits, 0.02), [by_two_drives(heard)], np.array(tones_hz), 0.1, 5.0)


def test_with_two_drives_each_bound_rises_as_the_model_does_above_the_lines_on_either_side():
    lines_hz, tones_hz = np.array([10.0, 20.0, 30.0, 40.0]), [5.0, 15.0, 25.0, 35.0, 45.0]
    model = SimpleNamespace(
        lines=SimpleNamespace(frequencies_hz=lines_hz),
        scale=lambda f_hz: np.interp([f_hz], np.arange(5, 50, 5), [6, 1.5, 12, 4, 1, 3, 9, 2, 8]),
    )
    ceiling = of_two_drives(played(1, 1.0, error=0.0, tones_hz=lines_hz), tones_hz, model)
    assert ceiling.gains[3] == pytest.approx([6 / 1.5, 12 / 4, 1, 9 / 3, 8 / 2])


def test_with_two_drives_each_had_its_share_of_the_time_and_no_model_gives_an_outputs_phases():
    heard = played(1, 1.0, resonant(TONES_HZ))
    one = ceiling_after(heard, tones_hz=[10.01])
    assert of_two_drives(heard, [10.01]).most_each_v == pytest.approx(one.most_each_v)
    model, amplitudes_v = ceiling_after(heard, has_model=True).knowledge.model, 1e-3 / abs(resonant(TONES_HZ))
    waveform = tones(TONES_HZ, tuple(amplitudes_v), tuple(-np.angle(resonant(TONES_HZ))))
    for ceiling in (of_two_drives(heard, TONES_HZ, model), ceiling_after(heard, tones_hz=TONES_HZ, swing_v=1e3)):
        assert ceiling.exact_load(waveform) == pytest.approx(ceiling.channel_load(amplitudes_v))


def test_each_output_is_held_to_its_own_levels():
    heard = with_second_output(played(1, 1.0, 0.1 * resonant(TONES_HZ)), played(1, 1.0, resonant(TONES_HZ)))
    limits = {"levels": np.array([[-1e3, 1e3], [-2, 2], [-0.5, 0.5]]), "swing_v": 1e3}
    amplitudes_v = 1e-3 / abs(resonant(TONES_HZ))
    waveform = tones(TONES_HZ, tuple(amplitudes_v), tuple(-np.angle(resonant(TONES_HZ))))
    ceiling = ceiling_after(heard, tones_hz=TONES_HZ, has_model=True, ramp_s=10.0, **limits)
    assert ceiling.exact_load(waveform) == pytest.approx(20 * 1e-3 / (0.45 * 0.5), rel=0.01)


def test_a_model_raises_the_bound_on_a_peak_between_lines_and_gives_the_outputs_true_peak():
    heard = played(1, 1.0, resonant(TONES_HZ))
    assert ceiling_after(heard, tones_hz=[33.0], has_model=True).gains[1, 0] == pytest.approx(50, rel=0.02)
    # Many tones whose phases the plant lines up pass any multiple of their rms.
    ceiling, amplitudes_v = (
        ceiling_after(heard, tones_hz=TONES_HZ, has_model=True, swing_v=1e3),
        1e-3 / abs(resonant(TONES_HZ)),
    )
    waveform = tones(TONES_HZ, tuple(amplitudes_v), tuple(-np.angle(resonant(TONES_HZ))))
    assert ceiling.exact_load(waveform) == pytest.approx(ceiling.gains[1] @ amplitudes_v / 0.9, rel=0.01)
    scattered = replace(waveform, phases_rad=tuple(np.arange(20.0) ** 2))
    assert ceiling.exact_load(scattered) == pytest.approx(ceiling.channel_load(amplitudes_v), rel=0.1)
