"""What is concluded from rounds whose lines are known."""

import numpy as np
import pytest

from daq_sampler.data.rounds import Conclusion
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.rounds.best_linear import best_linear
from daq_sampler.estimation.rounds.hidden_modes import least_hidden_q
from daq_sampler.estimation.rounds.levels import distorted_rounds, level_test, suspect_level_v
from daq_sampler.estimation.rounds.measurement import measurement_estimate
from daq_sampler.estimation.rounds.pooling import pool
from daq_sampler.estimation.wiring import swapped_channels
from daq_sampler.planning.planner import Planner
from daq_sampler.response.record_fit import Nuisance
from tests.planning.round_kinds import distorted
from tests.planning.rounds import GOAL, TONES_HZ, allowance, played

UNRELIABLE = [DaqWarning("unreliable", "", "")]
COLOURED = [DaqWarning("coloured-noise", "", "")]
LOW_PASS = 1 / (1 + 1j * TONES_HZ / 30)


def series(*levels_and_gains, **more):
    return [played(k, *each, in_series=True, **more) for k, each in enumerate(levels_and_gains, 1)]


def result_of(rounds, goal=GOAL, is_loop=False):
    conclusion = Conclusion(True, "", tuple(TONES_HZ))
    return measurement_estimate(rounds, pool(rounds, goal), goal, conclusion, is_loop=is_loop)


def codes(estimate):
    return {each.code for each in estimate.warnings}


@pytest.mark.parametrize(
    ("gains", "verdict"),
    [
        ((1, 0.9, 1), True),
        ((1, 0, 1), True),
        ((1, np.exp(0.03j), 1), True),
        ((1, 0.9, 1.02), True),
        ((1, 1.005), False),
        ((1, np.where(np.arange(20) == 7, 1.5, 1), 1), False),
        ((1, 0.9, 0.9), False),
        ((1, 1.05, 1.1), False),
        ((1, 0.9), None),
    ],
    ids=["level", "dead zone", "phase", "level and drift", "negligible", "stray tone", "step", "drift", "open"],
)
def test_g_depends_on_the_level_if_it_moves_with_it_and_comes_back(gains, verdict):
    assert level_test(series(*zip((0.4, 0.1, 0.4), gains, strict=False)), 0.02).is_level_dependent is verdict


def test_many_lines_show_a_shift_that_none_shows_alone():
    rounds = series((0.4, 1), (0.1, 0.97), (0.4, 1), error=7e-4)
    assert rounds[1].lines.relative_uncertainty.min() > 0.02
    assert level_test(rounds, 0.02).is_level_dependent


def test_a_level_dependent_result_is_of_one_level_and_says_how_far_g_moved():
    found = result_of(series((0.4, 1.001), (0.1, 0.9), (0.4, 0.999)))
    (warning,) = found.warnings
    assert (warning.code, found.response[0]) == ("level-dependent", pytest.approx(1))
    assert all(words in warning.message for words in ("at 0.4 V rms, from 2 rounds", "At 0.1 V rms it differs by 11%"))


def test_rounds_that_differ_call_for_a_test_and_are_in_doubt_until_then():
    probe = played(1, 0.002, 0.0, is_probe=True)
    assert suspect_level_v([probe, played(2, 0.04, 0.7, is_probe=True)], 0.02) is None
    assert suspect_level_v([probe, played(2, 0.04, 0.7)], 0.02) == 0.04
    assert (
        suspect_level_v([played(1, 0.002, np.where(TONES_HZ < 20, 2, 1), is_probe=True), played(2, 0.04)], 0.02) is None
    )
    assert suspect_level_v([played(1, 0.02, 0.8, error=1e-3, is_probe=True), played(2, 0.4)], 0.02) == 0.4
    assert "unreliable" in codes(result_of([played(1, 0.04, 0.9), played(2, 0.4)]))


def test_a_probe_that_is_mere_noise_calls_for_no_test():
    wide = {"tones_hz": np.geomspace(10, 100, 400), "error": 1e-3, "rng": np.random.default_rng(0)}
    assert suspect_level_v([played(1, 0.002, is_probe=True, **wide), played(2, 0.4, **wide)], 0.02) is None


def test_a_noisy_probe_that_a_stuck_plant_did_not_answer_calls_for_a_test():
    """Each line is within chance of the loud round's, and together they are 3.5 standard errors off."""
    error = 0.002 * np.sqrt(2 / 20) * np.sqrt(19 / 1.3) / 3.5
    assert suspect_level_v([played(1, 0.002, 0.0, error=error, is_probe=True), played(2, 0.4)], 0.02) == 0.4


@pytest.mark.parametrize(
    ("quiet_v", "quiet_std", "loud_std", "suspect_v"),
    [(0.002, 2e-3, 4e-3, 0.4), (0.002, 3e-3, 4e-3, None), (0.002, 1e-5, 1e-3, None), (0.3, 2e-3, 4e-3, None)],
    ids=["doubled", "as slow noise varies", "too small to move G", "one level"],
)
def test_noise_that_grows_with_the_level_calls_for_a_test(quiet_v, quiet_std, loud_std, suspect_v):
    quiet = played(1, quiet_v, error=1e-2, noise_std=quiet_std, is_probe=True)
    assert suspect_level_v([quiet, played(2, 0.4, noise_std=loud_std)], 0.02) == suspect_v


def test_slow_noise_that_a_short_probe_saw_only_in_part_calls_for_no_test():
    probe = played(1, 0.002, error=1e-2, noise_std=2.5e-3, is_probe=True, warnings=COLOURED)
    assert suspect_level_v([probe, played(2, 0.4, noise_std=4e-3)], 0.02) is None


@pytest.mark.parametrize(("warnings", "suspect_v"), [([], 0.4), ([DaqWarning("transient", "", "")], None)])
def test_the_noise_of_a_second_probe_counts_unless_it_still_rang(warnings, suspect_v):
    first = played(1, 0.001, error=1e-2, noise_std=1e-3, is_probe=True)
    second = played(2, 0.02, noise_std=2e-3, is_probe=True, warnings=warnings)
    assert suspect_level_v([first, second, played(3, 0.4, noise_std=1e-3)], 0.02) == suspect_v


@pytest.mark.parametrize(("quiet_error", "rms_v", "found"), [(1e-2, 0.4, {"distortion"}), (1e-5, None, set())])
def test_noise_that_grows_needs_a_series_unless_the_levels_closely_agree(quiet_error, rms_v, found):
    """Friction distorts as much at both levels of the test, so only the first probe shows the noise alone."""
    loud, quiet, again = (
        played(k, level_v, error=error, noise_std=1e-2, in_series=True)
        for k, level_v, error in ((2, 0.4, 1e-5), (3, 0.1, quiet_error), (4, 0.4, 1e-5))
    )
    rounds = [played(1, 0.001, error=1e-2, noise_std=1e-3, is_probe=True), loud, quiet, again]
    assert (pool(rounds, GOAL).rms_v, codes(result_of(rounds))) == (rms_v, found)


@pytest.mark.parametrize("in_series", [False, True])
def test_a_slight_shift_with_the_level_is_told_and_more_rounds_do_not_shrink_its_error(in_series):
    """The loud rounds are 0.6% low with bars of 0.1%, and no one line of the quiet round shows that."""
    levels = (0.4, 0.994), (0.1, 1.0), *[(0.4, 0.994)] * 6
    found = result_of([played(k, *each, error=1.5e-4, in_series=in_series) for k, each in enumerate(levels, 1)])
    assert "by 0.6% between rounds at 0.1 and 0.4 V rms" in found.warnings[0].message
    assert np.abs(found.response[0] - 1) == pytest.approx(found.relative_uncertainty[0], rel=0.05)
    assert "the same at" not in " ".join(found.notes)


def test_levels_are_said_to_agree_only_where_two_were_compared():
    assert "the same at 0.04 and 0.4 V rms" in " ".join(result_of([played(1, 0.04), played(2, 0.4)]).notes)
    for rounds in ([played(1, 0.3), played(2, 0.4)], [played(1, 0.04, error=1e-3), played(2, 0.4)]):
        notes = " ".join(result_of(rounds).notes)
        assert ("the same at" in notes, "G may differ there" in notes) == (False, True)


@pytest.mark.parametrize("repeats", [2, 4])
def test_the_scatter_gives_bars_that_hold_when_the_rounds_own_are_far_too_small(repeats):
    rng, tones_hz = np.random.default_rng(0), np.geomspace(10, 100, 2000)
    gains = 1 + 0.05 * (rng.normal(size=(repeats, 2000)) + 1j * rng.normal(size=(repeats, 2000)))
    found = best_linear([played(1, 1.0, each, tones_hz=tones_hz).raw_lines for each in gains])
    assert found.response[0] == pytest.approx(gains.mean(0))
    assert 0.93 < np.mean(np.abs(found.response[0] - 1) ** 2 / found.covariance[0, :, 0, 0] < 5.991) < 0.985


def test_a_round_that_heard_nothing_does_not_pull_g_down_once_an_amplifier_is_on():
    pooled = pool([played(1, 0.4, 0.0, rng=np.random.default_rng(0)), played(2, 0.04, 5.0)], GOAL)
    assert (pooled.estimate.response[0], pooled.change.before) == (pytest.approx(5), 1)


def test_one_line_that_strays_gets_a_wide_bar_and_costs_no_round():
    rounds = [played(1, 0.4), played(2, 0.4, np.where(np.arange(20) == 7, 1.2, 1), error=1e-6)]
    found = result_of(rounds)
    assert (len(pool(rounds, GOAL).rounds), codes(found)) == (2, {"runs-disagree"})
    assert np.flatnonzero(found.relative_uncertainty[0] > 1e-3) == [7]
    assert abs(found.response[0, 7] - 1) < 1.5 * found.relative_uncertainty[0, 7]


def test_a_line_in_a_peak_of_noise_that_other_rounds_saw_gets_their_error():
    errors = np.where(np.arange(20) == 7, 1e-2, 1e-5)
    rounds = [played(k, 0.4, error=errors, warnings=COLOURED) for k in (1, 2)] + [played(3, 0.4)]
    expected = errors / (0.4 * np.sqrt(2 / 20)) / np.sqrt(3)
    assert pool(rounds, GOAL).estimate.relative_uncertainty[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(("quiet_noise_std", "count"), [(0.0065, 0), (0.0055, 1)])
def test_uneven_noise_that_a_quiet_round_had_too_is_no_distortion(quiet_noise_std, count):
    loud = played(2, 0.4, noise_std=0.005, nuisance=[Nuisance("y", "distortion", 17, 0.01)], warnings=COLOURED)
    assert len(distorted_rounds([played(1, 0.04, noise_std=quiet_noise_std), loud])) == count


def test_a_mode_of_the_stated_q_moves_its_neighbours_by_just_what_would_be_noticed():
    lines = played(1, 1.0, error=0.01 * np.sqrt(2 / 19), tones_hz=np.delete(TONES_HZ, 7)).lines
    quality, at_hz = least_hidden_q(lines, 0.0)
    ratios = lines.frequencies_hz / at_hz
    assert at_hz == pytest.approx(TONES_HZ[7])
    assert np.abs(10 / (1 + 1j * quality * (ratios - 1 / ratios))).max() == pytest.approx(0.033, rel=0.01)


def test_a_null_is_reported_as_a_bound():
    tones_hz = np.sort(np.append(TONES_HZ, 33.0))
    found = result_of([played(1, 0.4, np.where(tones_hz == 33, 1e-5, 1), tones_hz=tones_hz)])
    assert (len(found.frequencies_hz), "|G| is under 0.00012 at 33 Hz" in " ".join(found.notes)) == (20, True)


@pytest.mark.parametrize(
    ("input_gain", "gain", "units", "is_swapped"),
    [
        (LOW_PASS, 1.0, "VV", True),
        (LOW_PASS, -20.0, "Ng", True),
        (10.0, 1.0, "VV", True),
        (LOW_PASS, 1.0, "AV", False),
        (1.0, LOW_PASS, "VV", False),
        (1.0, 1.0, "VV", False),
        (10.0, 3.0, "VV", False),
        (LOW_PASS, LOW_PASS**2, "VV", False),
        (LOW_PASS, np.append(np.ones(len(LOW_PASS) - 1), 5.0), "VV", False),
    ],
)
def test_an_output_that_is_the_drive_is_swapped_unless_it_is_an_impedance(input_gain, gain, units, is_swapped):
    one = played(1, 0.4, gain, input_gain=input_gain, units=units)
    assert bool(swapped_channels(one.estimate, one.waveform)) == is_swapped
    assert ("channels-swapped" in codes(result_of([one]))) == is_swapped
    assert "channels-swapped" not in codes(result_of([one], is_loop=True))


def conclusion_after(*rounds):
    planner = Planner(GOAL, allowance())
    planner.next([])
    return planner.next(rounds)


def test_a_stuck_sensor_is_silent_and_one_at_its_level_leaves_no_room():
    stuck = played(1, 0.3, 1e-15, error=1e-18, readings=(1.0, 1.0, 1.0))
    assert conclusion_after(stuck).silent_channels == ("y",)
    assert "leaves no room" in conclusion_after(played(1, 0.002, is_probe=True, readings=(2.0, 2.0, 2.0))).reason


def test_a_sensor_that_died_is_not_taken_for_a_level_and_shows_no_modes():
    rounds = [played(1, 0.04), played(2, 0.4, 0.0, rng=np.random.default_rng(0))]
    conclusion = Conclusion(False, "", tuple(TONES_HZ), silent_channels=("y",))
    found = measurement_estimate(rounds, pool(rounds, GOAL), GOAL, conclusion, is_loop=False)
    assert ([each.code for each in found.warnings], len(found.notes)) == (["no-response", "plant-changed"], 1)
    assert "changed by 100%" in found.warnings[1].message


def test_silence_at_a_low_level_only_calls_for_another_probe():
    plan = conclusion_after(played(1, 0.0005, 0.0, is_probe=True, rng=np.random.default_rng(0)))
    assert (plan.intent.is_probe, np.linalg.norm(plan.waveform.amplitudes_v)) == (True, pytest.approx(0.01 * 2**0.5))


@pytest.mark.parametrize(
    ("clean_v", "gain", "warnings", "warns"),
    [
        (0.29, 1.0, UNRELIABLE, False),
        (0.27, 1.0, UNRELIABLE, True),
        (0.29, 2.0, UNRELIABLE, True),
        (0.29, 1.0, [], True),
    ],
    ids=["as loud", "quieter", "quieter in the output", "not in doubt"],
)
def test_a_clean_round_as_loud_clears_distortion_that_was_in_doubt(clean_v, gain, warnings, warns):
    rounds = [distorted(1, 0.4, 0.01, gain=gain, warnings=warnings), played(2, clean_v)]
    assert ("distortion" in codes(result_of(rounds))) == warns


def test_a_round_that_is_in_doubt_itself_clears_no_distortion():
    rounds = [distorted(1, 0.4, 0.01, warnings=UNRELIABLE), played(2, 0.4, warnings=UNRELIABLE), played(3, 0.1)]
    assert "distortion" in codes(result_of(rounds))


@pytest.mark.parametrize(("share", "products", "warns"), [(0.005, 1, True), (1e-4, 1, False), (1e-4, 3, True)])
def test_a_lone_product_is_told_only_if_it_could_matter(share, products, warns):
    named = [DaqWarning("distortion", "", "")]
    rounds = [distorted(number, 0.4, share, products, error=1e-7, warnings=named) for number in (1, 2)]
    assert ("distortion" in codes(result_of(rounds))) == warns


@pytest.mark.parametrize(
    ("other", "suspect_v"),
    [
        ({"rms_v": 0.3, "noise_std": 1e-3}, None),
        ({"rms_v": 0.25, "noise_std": 1e-3}, 0.4),
        ({"rms_v": 0.3, "gain": 3.0, "noise_std": 2e-3}, 0.4),
        ({"rms_v": 0.3, "noise_std": 1e-3, "warnings": UNRELIABLE}, 0.4),
    ],
    ids=["as loud and calm", "quieter", "noisier too, if harmlessly", "in doubt"],
)
def test_more_noise_in_one_round_calls_for_no_test_if_another_as_loud_lacks_it(other, suspect_v):
    probe = played(1, 0.001, error=1e-2, noise_std=1e-3, is_probe=True)
    assert (
        suspect_level_v([probe, played(2, **other), played(3, 0.4, other.get("gain", 1), noise_std=0.03)], 0.02)
        == suspect_v
    )
