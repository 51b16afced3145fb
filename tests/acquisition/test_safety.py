"""What may be played: the bounds on a waveform, the limits that they are held to, and the rig that applies them."""

import math
from dataclasses import replace

import numpy as np
import pytest

from daq_sampler import DaqWarning, DeviceError, InputError, Limits, OutputLimits, Playback, Schedule, Waveform
from daq_sampler.acquisition.input_range import InputRange
from daq_sampler.acquisition.safety import check_played, check_waveform
from daq_sampler.config.safety import SafetySection
from daq_sampler.excitation import peak_bounds
from daq_sampler.excitation.peak_bounds import distinct_span_s, steepest_slope_v_per_s, voltage_range
from daq_sampler.jobs.devices import PATIENCE, Rig
from tests.acquisition.fakes import LIMITS, WAVEFORM, Fake
from tests.support import quick_config

# cos x + cos 2x / 2 goes from -0.75 to 1.5.
LOPSIDED = Waveform((1.0, 2.0), (1.0, 0.5), (0.0, 0.0), 0.0, 0.0, ramp_s=0.5, settle_s=0.513, end_s=3.0)
UPSIDE_DOWN = replace(LOPSIDED, phases_rad=(math.pi, math.pi))
ANY = OutputLimits()


def refusal(check, *arguments):
    try:
        check(*arguments)
    except InputError as error:
        return str(error)
    return None


def random_waveform(seed):
    rng = np.random.default_rng(seed)
    tones = (np.sort(rng.uniform(3, 20, 4)), rng.uniform(0.2, 2, 4), rng.uniform(0, 6, 4))
    return Waveform(*map(tuple, tones), 0.0, 0.0, ramp_s=0.2, settle_s=0.3, end_s=0.4)


def on_a_fine_grid(waveform, derivative=0, beyond_s=0.0):
    speeds = 2j * np.pi * np.array(waveform.frequencies_hz)
    times_s = np.linspace(waveform.start_s - beyond_s, waveform.stop_s + beyond_s, 20_001)
    return (np.exp(np.outer(times_s, speeds)) @ (waveform.phasors_v * speeds**derivative)).real


def test_the_range_has_the_closed_form_and_holds_the_idle_level():
    assert voltage_range(replace(LOPSIDED, offset_v=0.25)) == pytest.approx((-0.5, 1.75), abs=1e-4)
    assert voltage_range(UPSIDE_DOWN) == pytest.approx((-1.5, 0.75), abs=1e-4)
    assert voltage_range(replace(WAVEFORM, offset_v=3.0, idle_v=1.0)) == (1.0, 4.0)
    assert voltage_range(replace(WAVEFORM, offset_v=-3.0, idle_v=1.0)) == (-4.0, 1.0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("chunk_points", "most_refined", "slack"), [(1 << 20, 2e6, 2e-5), (37, 2e6, 2e-5), (37, 0, 0.02)]
)
def test_the_range_is_a_true_bound_and_a_tight_one(monkeypatch, seed, chunk_points, most_refined, slack):
    monkeypatch.setattr(peak_bounds, "_CHUNK_POINTS", chunk_points)
    monkeypatch.setattr(peak_bounds, "_MOST_REFINED", most_refined)
    waveform = random_waveform(seed)
    values_v, (low_v, high_v) = on_a_fine_grid(waveform), voltage_range(waveform)
    assert low_v <= values_v.min() < values_v.max() <= high_v
    # The search may look a step or two beyond the ends.
    values_v = on_a_fine_grid(waveform, beyond_s=0.1 / waveform.frequencies_hz[-1])
    assert max(high_v - values_v.max(), values_v.min() - low_v) <= slack * sum(waveform.amplitudes_v)


@pytest.mark.parametrize("most_refined", [0, 2e6])
def test_a_peak_is_covered_wherever_it_falls_between_the_points_searched(monkeypatch, most_refined):
    monkeypatch.setattr(peak_bounds, "_MOST_REFINED", most_refined)
    for phase in np.linspace(0, np.pi / 8, 41):
        assert voltage_range(replace(WAVEFORM, phases_rad=(phase,))) == pytest.approx((-1.0, 1.0), abs=1e-12)


# 33 points of one period are searched, and 2 of them lie on the peak of 0.9 V. Curvature allows 0.0067 V in between.
@pytest.mark.parametrize(
    ("work", "refined", "high_v"),
    [
        (33 * 62, 4, 0.9 + 1.4 * (np.pi / 16) ** 2 / 8 / 32**2),
        (33 * 62, 3, 0.9 + 1.4 * (np.pi / 16) ** 2 / 8),
        (33 * 62 - 1, 4, 1.1),
    ],
)
def test_less_effort_gives_a_wider_bound(monkeypatch, work, refined, high_v):
    monkeypatch.setattr(peak_bounds, "_MOST_GRID_WORK", work)
    monkeypatch.setattr(peak_bounds, "_MOST_REFINED", refined)
    waveform = replace(LOPSIDED, amplitudes_v=(1.0, 0.1), phases_rad=(0.0, np.pi), settle_s=0.5)
    assert voltage_range(waveform)[1] == pytest.approx(high_v, abs=1e-12)


def test_a_peak_at_the_very_end_counts():
    rising = Waveform((1.0,), (1.0,), (-np.pi / 2,), 0.0, 0.0, ramp_s=0.0, settle_s=0.0, end_s=0.125)
    assert math.sin(np.pi / 4) <= voltage_range(rising)[1] < 0.9


def test_a_run_too_long_to_search_is_bounded_by_the_sum_of_its_tones():
    assert voltage_range(replace(LOPSIDED, frequencies_hz=(1.0, math.pi), end_s=1e9)) == (-1.5, 1.5)
    assert voltage_range(replace(LOPSIDED, end_s=1e9)) == pytest.approx((-0.75, 1.5), abs=1e-4)


@pytest.mark.parametrize(
    ("frequencies_hz", "duration_s", "span_s"),
    [
        ([4.0], 9.0, 0.25),
        ([4.0, 6.0, 4 * 5 / 3], 9.0, 1.5),
        ([4.0, 6.0, 4 * 5 / 3], 1.25, 1.25),
        ([4.0, 4.0004], 1e4, 2500.0),
        ([4.0, 4 + 4 / 10_001], 1e4, 1e4),
        ([4.0, 8.0 + 0.9e-8], 10.0, 0.25),  # a slip of under 1e-7 cycles in the run is none
        ([4.0, 8.0 + 1.1e-8], 10.0, 10.0),
    ],
)
def test_one_period_is_searched_only_if_the_tones_repeat(frequencies_hz, duration_s, span_s):
    assert distinct_span_s(np.array(frequencies_hz), duration_s) == span_s


@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize(("offset_v", "turn_rad"), [(-4.0, 0.0), (9.0, np.pi)])
def test_the_slope_is_that_of_the_worst_ramp_on_the_steepest_tones(seed, offset_v, turn_rad):
    waveform = replace(random_waveform(seed), offset_v=offset_v, idle_v=1.0)
    waveform = replace(waveform, phases_rad=tuple(np.add(waveform.phases_rad, turn_rad)))
    steepest, furthest_v = (
        np.abs(on_a_fine_grid(waveform, 1)).max(),
        np.abs(on_a_fine_grid(waveform) + offset_v - 1).max(),
    )
    times_s = np.linspace(waveform.start_s, -waveform.settle_s, 2001)
    envelope = waveform.envelope(times_s)
    worst = (envelope * steepest + np.gradient(envelope, times_s) * furthest_v).max()
    assert steepest_slope_v_per_s(waveform) == pytest.approx(worst, rel=1e-4)
    assert steepest_slope_v_per_s(replace(waveform, ramp_s=0.0)) == math.inf


@pytest.mark.parametrize(("waveform", "low_v", "high_v"), [(LOPSIDED, -0.75, 1.5), (UPSIDE_DOWN, -1.5, 0.75)])
def test_a_peak_of_either_sign_is_refused(waveform, low_v, high_v):
    def problem(safety=None, **output):
        return refusal(check_waveform, waveform, SafetySection(peak_v=safety), OutputLimits(**output))

    spans = "the waveform spans {:.5g} to {:.5g} V".format(*voltage_range(waveform))
    remedy = "Lower the amplitudes or move the offset."
    assert problem(1.5, min_v=low_v - 1e-3, max_v=high_v + 1e-3) is None
    assert problem(1.499) == f"safety.peak_v: {spans}, beyond the limit of 1.499 V. {remedy}"
    assert problem(min_v=-0.7) == f"excitation.amplitudes: {spans}, but the output covers -0.7 to inf V. {remedy}"
    assert problem(max_v=0.7) == f"excitation.amplitudes: {spans}, but the output covers -inf to 0.7 V. {remedy}"


@pytest.mark.parametrize("peak_v", [1e-6, -1e-6, 1e6, -1e6])
@pytest.mark.parametrize(("excess", "problems"), [(1e-13, 0), (1e-11, 2)])
def test_only_rounding_is_forgiven(peak_v, excess, problems):
    half_v = peak_v * (1 + excess) / 2
    waveform, end_v = replace(WAVEFORM, amplitudes_v=(abs(half_v),), offset_v=half_v), abs(peak_v)
    found = refusal(check_waveform, waveform, SafetySection(peak_v=end_v), OutputLimits(-end_v, end_v))
    assert len((found or "").splitlines()) == problems


def test_every_reason_is_listed_and_a_limit_may_be_reached():
    slope, waveform = steepest_slope_v_per_s(LOPSIDED), LOPSIDED
    check_waveform(waveform, SafetySection(slew_v_per_s=slope), OutputLimits(max_tones=2, max_frequency_hz=2.0))
    for idle_v in (-2.0, 2.0):
        check_waveform(replace(waveform, idle_v=idle_v), SafetySection(), OutputLimits(-2.0, 2.0))
    waveform = replace(waveform, frequencies_hz=(1.0, 2.0, 3.0), amplitudes_v=(0.1,) * 3, phases_rad=(0.0,) * 3)
    found = refusal(check_waveform, waveform, SafetySection(slew_v_per_s=1.0), OutputLimits(1.0, 2.0, 2, 2.5))
    tones, top, idle, span, slew = found.splitlines()
    assert tones.endswith("there are 3 tones, but the output plays at most 2. Use fewer, or another [generator].")
    assert top.endswith("3 Hz is above the output's highest tone, 2.5 Hz. Lower it, or use another [generator].")
    assert idle == "safety.idle_v: 0 V is outside the output's range, 1 to 2 V. Choose a level within it."
    assert span.startswith("excitation.amplitudes")
    assert slew.endswith("limit of 1 V/s. Lower the amplitudes of the high tones, or lengthen excitation.ramp_s.")


@pytest.mark.parametrize("change", [{"amplitudes_v": (np.nan,)}, {"offset_v": np.inf}, {"ramp_s": np.nan}])
def test_a_waveform_that_is_not_all_numbers_passes_no_limit(change):
    with pytest.raises(DeviceError, match=r"^The driver would play a waveform that is not all numbers\. .*driver\.$"):
        check_played(replace(WAVEFORM, **change), SafetySection(peak_v=5.0))


def input_range(readable=(0.0, 5.0), rated=None, output=ANY, external=False, **safety):
    ranges_v, ratings_v = ((ends_v, (-0.1, 0.1)) if ends_v else () for ends_v in (readable, rated))
    limits = Limits(1.0, 1.0, input_ranges_v=ranges_v, input_ratings_v=ratings_v)
    return InputRange("u", SafetySection(**safety), limits, output, external)


def tone(amplitude_v, offset_v, idle_v=0.0):
    return replace(WAVEFORM, amplitudes_v=(amplitude_v,), offset_v=offset_v, idle_v=idle_v)


@pytest.mark.parametrize(
    ("wiring", "waveform", "gets"),
    [
        (input_range(), tone(2.5, 2.5), None),
        (input_range(), tone(2.5 + 1e-12, 2.5), None),
        (input_range(), tone(2.5, 2.49), "-0.01 to 4.99 V"),
        (input_range(), tone(2.5, 2.51), "0 to 5.01 V"),
        (input_range(), tone(1.0, 2.5, idle_v=-1.0), "-1 to 3.5 V"),
        (input_range(external=True), tone(1.0, 2.5, idle_v=-1.0), None),
        (input_range(external=True), tone(3.0, 2.5), "-0.5 to 5.5 V"),
        (input_range(output=OutputLimits(0.0, 5.0)), tone(2.501, 2.5), None),
        (input_range(input_gain=0.25, input_shift_v=2.5), tone(6.0, 0.0), None),
        (input_range(input_gain=0.5, input_shift_v=2.0), tone(6.0, 0.0), "-1 to 5 V"),
        (input_range(input_gain=-2.0), tone(1.0, -2.0), "0 to 6 V"),
        (input_range(readable=(1.0, 2.0), rated=(0.0, 5.0)), tone(3.0, 3.0), "0 to 6 V"),
        (input_range(readable=None), tone(1e3, 0.0), None),
    ],
)
def test_what_would_overdrive_the_input_is_refused(wiring, waveform, gets):
    assert refusal(wiring.check, waveform) == (
        gets
        and f"excitation.amplitudes: the input u would get {gets}, but it takes only 0 to 5 V. Lower the amplitudes or "
        "move the offset. If a divider or a level shifter lies between, state it as safety.input_gain (0.5 for 2:1) "
        "and safety.input_shift_v."
    )


def test_what_merely_clips_gets_a_warning():
    wiring = input_range(readable=(1.0, 3.5), rated=(-10.0, 10.0))
    wiring.check(tone(2.0, 2.0))
    message, remedy = (
        "The input u will get 0 to 4 V, and clip outside 1 to 3.5 V.",
        "Widen its range, or lower the amplitudes.",
    )
    assert wiring.warnings(tone(2.0, 2.0)) == (DaqWarning("input-range", message, remedy),)
    assert wiring.warnings(tone(1.0, 2.75))
    assert wiring.warnings(tone(1.0, 1.75))
    assert wiring.warnings(replace(LOPSIDED, offset_v=2.0)) == ()
    assert input_range(readable=None).warnings(LOPSIDED) == ()


def test_an_external_generator_may_not_keep_the_phases():
    waveform = replace(LOPSIDED, offset_v=1.0)
    message = (
        "With other phases than the config's, the generator can put -0.5 to 2.5 V on the input u, which takes only "
        "0 to 5 V."
    )
    remedy = "Lower the amplitudes, or check the generator's peaks."
    assert input_range(external=True).warnings(waveform) == (DaqWarning("input-range", message, remedy),)
    assert input_range().warnings(waveform) == input_range(external=True).warnings(tone(1.0, 2.0)) == ()


def test_a_gain_of_nothing_is_refused():
    with pytest.raises(InputError, match=r"safety\.input_gain: 0"):
        quick_config(safety={"input_gain": 0.0})


SCHEDULE = Schedule(np.arange(3), 0.5, 2.0)
NARROW = replace(LIMITS, input_ranges_v=((-2.0, 2.0),) * 2)


def rig_of(driver, source=None, origin="hardware", **sections):
    return Rig(quick_config(**sections), origin, driver, source, LIMITS.output)


@pytest.mark.parametrize(
    ("sections", "key"),
    [
        ({"safety": {"peak_v": 1.0}}, "safety.peak_v"),
        ({"excitation": {"amplitudes": 5.0}}, "the output covers"),
        ({"excitation": {"amplitudes": 1.0}}, "the input u would get"),
    ],
)
def test_the_plan_is_checked(sections, key):
    assert key in refusal(rig_of(Fake(limits=NARROW), **sections).plan, SCHEDULE)


def test_an_input_that_is_not_wired_sets_no_limit():
    rig = rig_of(Fake(limits=NARROW), excitation={"amplitudes": 1.0}, estimation={"input": "commanded"})
    assert not rig.plan(SCHEDULE).input_measured


@pytest.mark.parametrize("has_generator", [False, True])
@pytest.mark.parametrize(("safety", "key"), [({"peak_v": 1.6}, "safety.peak_v"), ({}, "the input u would get")])
def test_what_the_device_will_really_play_is_checked(has_generator, safety, key):
    source = Fake(limits=NARROW, prepare=lambda _: Playback(tone(2.5, 0.0)))
    rig = rig_of(*((Fake(limits=NARROW), source) if has_generator else (source,)), safety=safety)
    plan = rig.plan(SCHEDULE)
    with pytest.raises(InputError, match=key), rig.prepared(plan):
        pass
    assert source.calls == ["driver prepare", "driver stop"]


def test_a_lone_driver_is_given_the_plan():
    plan = (rig := rig_of(Fake())).plan(SCHEDULE)
    with rig.prepared(plan) as playback:
        assert playback == Playback(plan.waveform)


def test_a_sampler_is_told_what_its_generator_really_plays():
    told, warnings = [], (DaqWarning("a", ""), DaqWarning("b", ""))
    generator = Fake(prepare=lambda asked: told.append(asked) or Playback(WAVEFORM, None, True, warnings[:1], 3.0))
    driver = Fake(prepare=lambda plan: told.append(plan.waveform) or Playback(LOPSIDED, None, True, warnings[1:], 4.0))
    plan = (rig := rig_of(driver, generator)).plan(SCHEDULE)
    with rig.prepared(plan) as playback:
        assert (playback, told) == (Playback(WAVEFORM, None, False, warnings, 5.0), [plan.waveform, WAVEFORM])


@pytest.mark.parametrize(
    ("origin", "sections", "behind_s"),
    [
        ("hardware", {}, 0.7),
        ("hardware", {"safety": {}}, math.inf),
        ("hardware", {"generator": {"kind": "external"}}, math.inf),
        ("emulated", {}, math.inf),
    ],
)
def test_only_guarded_hardware_has_to_keep_up(monkeypatch, origin, sections, behind_s):
    monkeypatch.setattr("daq_sampler.jobs.devices.Scheduler", lambda *arguments: arguments)
    sections = {"safety": {"abort_outside": {"u": [-1.0, 1.0]}, "max_blind_s": 0.7}} | sections
    rig = rig_of(Fake(), Fake(), origin, **sections)
    *passed_on, levels, patience = rig.scheduler("plan", "playback")
    assert (passed_on, bool(levels)) == ([rig.driver, rig.generator, "plan", "playback"], bool(sections["safety"]))
    assert patience == replace(PATIENCE[origin], behind_s=behind_s)
