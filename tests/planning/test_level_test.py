"""When G is suspected of depending on the level, and which rounds settle it."""

import numpy as np
import pytest

from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.rounds.levels import distorted_rounds, level_test, series_of, slight_shift, suspect_level_v
from daq_sampler.estimation.rounds.pooling import pool
from daq_sampler.response.record_fit import Nuisance
from daq_sampler.thresholds import FALSE_LOSS_RATE
from tests.planning.round_kinds import distorted, with_estimate
from tests.planning.rounds import GOAL, TONES_HZ, played

UNRELIABLE, DISTORTION, COLOURED = (DaqWarning(code, "", "") for code in ("unreliable", "distortion", "coloured-noise"))


def series(*levels_and_gains):
    return [played(k, *each, in_series=True) for k, each in enumerate(levels_and_gains, 1)]


def test_a_series_counts_only_its_own_rounds_that_are_whole_and_unclipped():
    whole, clipped = played(1, 0.4, in_series=True), played(2, 0.4, in_series=True, clipped=0.1)
    assert series_of([played(1, 0.4), clipped, with_estimate(whole, complete=False), whole]) == [whole]


@pytest.mark.parametrize(
    ("later", "verdict"),
    [
        ([(0.5, 1)], False),
        ([(0.5, 0.9)], None),
        ([(0.5, 0.9), (0.95, 1.045)], True),  # 0.044 in time, and 0.127 from the mean to the quiet one
        ([(0.5, 0.9), (0.95, 1.1)], False),  # 0.095, and 0.154
    ],
)
def test_the_first_fall_of_the_level_is_the_test_and_g_must_move_twice_as_far_as_in_time(later, verdict):
    rounds = series((1.8, 1), (0.95, 1), *later)
    test = level_test(rounds, 0.02)
    assert (test.loud, test.quiet, test.is_level_dependent) == (rounds[1], rounds[2], verdict)


def test_two_sets_of_tones_are_no_test():
    assert level_test([*series((0.4, 1)), played(2, 0.1, in_series=True, tones_hz=TONES_HZ[1:])], 0.02) is None


@pytest.mark.parametrize(
    ("gains", "warnings", "needs_scatter"),
    [
        ((0.9, 1), [], True),
        ((1,), [UNRELIABLE, DISTORTION], True),
        ((1,), [UNRELIABLE], False),
        ((1,), [DISTORTION], False),
        ((0.9,), [UNRELIABLE, DISTORTION], False),
    ],
)
def test_bars_come_from_the_scatter_if_g_depends_on_the_level_or_distortion_spoils_a_round(
    gains, warnings, needs_scatter
):
    rounds = [played(0, 0.4, in_series=True, warnings=warnings), *series(*zip((0.1, 0.4), gains, strict=False))]
    assert bool(pool(rounds, GOAL).rms_v) is needs_scatter


def spoilt(number, rms_v):
    return distorted(number, rms_v, 0.01, warnings=[UNRELIABLE])


@pytest.mark.parametrize(
    ("rounds", "level_v"),
    [
        ([distorted(2, 0.4, 0.03)], 0.4),
        ([distorted(2, 0.4, 0.01)], None),
        ([distorted(2, 0.4, 0.03, count=1)], None),
        ([played(1, 0.1), spoilt(2, 0.4)], None),
        ([played(1, 0.1), spoilt(2, 0.4), spoilt(3, 0.3)], 0.3),
        ([distorted(1, 0.2, 0.03), spoilt(2, 0.4), spoilt(3, 0.3)], 0.2),
    ],
    ids=["plain", "within the target", "one product", "one spoilt", "two spoilt", "both kinds"],
)
def test_distortion_calls_for_a_test_if_it_is_plain_and_large_or_keeps_spoiling_rounds(rounds, level_v):
    assert suspect_level_v(rounds, 0.02) == pytest.approx(level_v)


@pytest.mark.parametrize(("quiet_v", "count"), [(0.5, 0), (0.51, 1)])
def test_only_a_much_quieter_round_shows_that_products_are_noise(quiet_v, count):
    products = [Nuisance("y", "distortion", 17, 1e-4), Nuisance("u", "distortion", 17, 0.1)]  # the input's drop out
    loud = played(2, 0.95, noise_std=0.005, nuisance=products, warnings=[COLOURED], in_series=True)
    assert len(distorted_rounds([played(1, quiet_v, noise_std=0.005, in_series=True), loud])) == count


def is_suspect(shifts, error):
    """Whether a probe calls for a test, if its lines are turned by these angles and have this relative error."""
    tones_hz, amplitude_v = np.geomspace(10, 100, len(shifts)), 0.1 * np.sqrt(2 / len(shifts))
    probe = played(1, 0.1, np.exp(1j * np.array(shifts)), error=error * amplitude_v, tones_hz=tones_hz, is_probe=True)
    return suspect_level_v([probe, played(2, 0.4, error=0.0, tones_hz=tones_hz)], 0.02) is not None


@pytest.mark.parametrize(("shift", "error", "expected"), [(0.021, 0, True), (0.019, 0, False), (0.027, 0.01, False)])
def test_a_probe_differs_if_most_lines_are_off_by_twice_their_error_and_half_the_target(shift, error, expected):
    assert is_suspect([shift, -shift] * 10, error) is expected


def test_a_probe_needs_eight_lines_to_differ():
    assert [is_suspect([0.5] * count, 0) for count in (7, 8)] == [False, True]


def test_a_noisy_probe_differs_by_a_shift_that_most_lines_share():
    assert is_suspect([0.05] * 400, 0.06)
    assert not is_suspect([0.02] * 240 + [0.095] * 160, 0.06)


@pytest.mark.parametrize(("gain", "is_slight"), [(1.009, True), (1.01, False)])
def test_a_shift_is_slight_if_a_third_of_the_target_in_each_round_covers_it(gain, is_slight):
    assert bool(slight_shift([(played(1, 0.1), played(2, 0.4, gain))], 0.02)) == is_slight


@pytest.mark.parametrize(
    ("quiet_std", "least_std", "samples"),
    [
        (0.01, 0.01 / 0.7, 1000),
        (0.001, np.hypot(0.001, 0.4 * 0.02 / 3 / 2), 1000),
        # With two degrees of freedom in each, a ratio of variances passes x with a chance of 1 / (1 + x).
        (0.01, 0.01 * np.sqrt(1 / FALSE_LOSS_RATE - 1), 43),
        # With one in each it is the square of a Cauchy variable.
        (1e-4, 1e-4 / np.tan(np.pi / 2 * FALSE_LOSS_RATE), 41),
    ],
    ids=["beyond slow noise", "enough to move G", "two spare samples", "none"],
)
def test_noise_that_grows_with_the_level_calls_for_a_test(quiet_std, least_std, samples):
    quiet = with_estimate(played(1, 0.1, noise_std=quiet_std), samples=samples)
    louds = [with_estimate(played(2, 0.4, noise_std=share * least_std), samples=samples) for share in (0.99, 1.01)]
    assert [suspect_level_v([quiet, loud], 0.02) for loud in louds] == [None, pytest.approx(0.4)]


@pytest.mark.parametrize(
    ("loud", "expected"),
    [
        ({}, True),
        ({"is_probe": True}, True),
        ({"is_probe": True, "warnings": [DaqWarning("transient", "", "")]}, False),
        ({"warnings": [UNRELIABLE]}, False),
    ],
)
def test_noise_that_may_be_ringing_calls_for_none(loud, expected):
    rounds = [played(1, 0.5, in_series=True), played(2, 0.95, noise_std=0.1, in_series=True, **loud)]
    assert bool(suspect_level_v(rounds, 0.02)) == expected
