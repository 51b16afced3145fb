import re

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from daq_sampler import InputError, Schedule, design_schedule
from tests.design.cases import PAPER_HZ, all_schedules, config_for, information, keeps, sampling_keys

METHODS = st.sampled_from(["exchange", "greedy", "density", "density-draw", "uniform", "random"])
SETTINGS = st.fixed_dictionaries(
    {"method": METHODS, "effort": st.just(0.02), "spread": st.sampled_from([0.0, 0.0, 0.25, 0.6, 1.0])}
)


def limits(last_tick, most_gap):
    blackout = st.tuples(st.integers(0, last_tick), st.integers(0, last_tick // 5)).map(lambda b: (b[0], b[0] + b[1]))
    return st.fixed_dictionaries(
        {"min_gap": st.integers(1, most_gap), "blackouts": st.lists(blackout, max_size=3)},
        optional={
            "max_gap": st.integers(1, 3 * most_gap),
            "rate": st.tuples(st.integers(1, 4), st.integers(1, 4 * most_gap)),
        },
    )


@settings(max_examples=150)
@given(limits(13, 3), st.integers(3, 7), SETTINGS, st.floats(0.2, 3.0))
def test_feasibility_and_the_bound_agree_with_brute_force(rules, count, keys, tone_hz):
    config = config_for([tone_hz], 1.3, count, 0.1, keys, **sampling_keys(0.1, **rules))
    possible = all_schedules(13, count, **rules)
    if not len(possible):
        with pytest.raises(InputError, match=r"sampling\.samples") as caught:
            design_schedule(config)
        if offer := re.search(r"Use at most (\d+) samples", str(caught.value)):
            assert (
                len(all_schedules(13, int(offer[1]), **rules)) > 0 == len(all_schedules(13, int(offer[1]) + 1, **rules))
            )
        return
    design = design_schedule(config)
    assert design.schedule.ticks.tolist() in possible.tolist()
    efficiency = information(design.schedule.instants_s, [tone_hz]) / information(possible * 0.1, [tone_hz]).max()
    assert design.efficiency_bound <= efficiency + 1e-6


@settings(max_examples=30)
@given(limits(2000, 30), st.integers(9, 60), SETTINGS)
def test_larger_schedules_keep_every_constraint(rules, count, keys):
    config = config_for(PAPER_HZ, 5.0, count, 0.0025, keys, **sampling_keys(0.0025, **rules))
    try:
        ticks = design_schedule(config).schedule.ticks
    except InputError as error:
        assert str(error).startswith(("sampling.samples", "excitation.frequencies_hz: no schedule"))  # noqa: PT017
        return
    assert len(ticks) == count
    assert 0 <= ticks[0] <= ticks[-1] <= 2000
    assert keeps(ticks.tolist(), **rules)


@settings(max_examples=150)
@given(limits(13, 2), st.integers(3, 7), SETTINGS, st.data())
def test_extending_keeps_the_old_instants_whenever_that_is_possible(rules, count, keys, data):
    if not len(smaller := all_schedules(13, 2, **rules)):
        return
    old = smaller[data.draw(st.integers(0, len(smaller) - 1))]
    possible = [ticks for ticks in all_schedules(13, count, **rules).tolist() if set(old) <= set(ticks)]
    config = config_for([0.9], 1.3, count, 0.1, keys, **sampling_keys(0.1, **rules))
    if possible:
        assert design_schedule(config, extend=Schedule(old, 0.1, 1.3)).schedule.ticks.tolist() in possible
    else:
        with pytest.raises(InputError, match=r"sampling\.samples"):
            design_schedule(config, extend=Schedule(old, 0.1, 1.3))


@pytest.mark.parametrize("method", ["exchange", "greedy", "density", "random"])
def test_a_window_with_no_slack_gets_its_only_schedule(method):
    design = design_schedule(config_for(PAPER_HZ, 5.0, 251, 1e-3, {"method": method, "effort": 0.02}, min_gap_s=0.02))
    assert design.schedule.ticks.tolist() == list(range(0, 5001, 20))
    assert design.efficiency_bound == pytest.approx(1)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (
            config_for(PAPER_HZ, 5.0, 400, 1e-3, min_gap_s=0.02),
            "need 7.98 s, but window_s is 5. Use at most 251 samples",
        ),
        (config_for(PAPER_HZ, 5.0, 50, 1e-3, blackouts_s=[[1000.0, 2000.0]]), "after the window ends"),
        (config_for(PAPER_HZ, 5.0, 50, 1e-3, {"method": "greedy", "criterion": "A"}), "knows only"),
        (config_for(1 + 0.01 * np.arange(12), 1.0, 50, 1e-3), "towards 100 s"),
        (config_for(PAPER_HZ, 5.0, 8, 1e-3), "Use at least 9"),
        (config_for([100.0, 900.0], 5.0, 50, 1e-3), "no schedule can determine (100|900) Hz and (100|900) Hz"),
        (config_for([3.0, 500.0], 5.0, 50, 1e-3), "no schedule can determine 500 Hz"),
        (config_for(PAPER_HZ, 5.0, 50, 1e-3, min_gap_s=1e-4), "below the device's shortest gap"),
    ],
)
def test_the_impossible_is_explained(config, message):
    with pytest.raises(InputError, match=message):
        design_schedule(config)


def test_a_grid_too_large_to_build():
    rules = {"min_gap": 10_000, "rate": (20, 100_000_000), "blackouts": [(10**9, 2 * 10**9)]}
    design = design_schedule(
        config_for([1.1, 70.3, 911.7], 100.0, 600, 1e-8, {"effort": 0.2}, **sampling_keys(1e-8, **rules))
    )
    assert keeps(design.schedule.ticks.tolist(), **rules)
    assert 0.999 < design.efficiency_bound <= information(design.schedule.instants_s, [1.1, 70.3, 911.7]) + 1e-9


def test_a_blackout_that_the_maximum_gap_cannot_cross_is_pointed_out():
    design = design_schedule(
        config_for([3.0], 5.0, 30, 1e-3, {"effort": 0.02}, max_gap_s=0.2, blackouts_s=[[1.0, 2.0]])
    )
    assert np.all(design.schedule.instants_s > 2)
    assert "window-cut" in [warning.code for warning in design.warnings]
