import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from daq_sampler import CLIPPED, MISSED, Channel, InputError, Samples
from daq_sampler.acquisition.abort_levels import AbortLevels
from daq_sampler.config.safety import SafetySection

CHANNELS = (Channel("u"), Channel("y", "mm"), Channel("z"))


def levels_for(input_measured=True, max_blind_s=3.0, **levels):
    safety = SafetySection(abort_outside=levels, max_blind_s=max_blind_s)
    return AbortLevels(safety, CHANNELS, input_measured=input_measured)


def breach(levels, y, flags=0, due_s=None):
    due_s = np.arange(len(y), dtype=float) if due_s is None else due_s
    block = Samples.of(due_s[:, None] + [0, 0.25, 0.5], np.column_stack([0 * due_s, y, 0 * due_s + np.nan]))
    block.flags[:, 1] = flags
    return levels.breach(block, due_s)


@pytest.mark.parametrize(
    ("y", "flags", "found"),
    [
        ([-1.0, 2.0, -1.01, 9.0], 0, "read -1.01 mm at 2.25"),
        ([-1.0, 2.01], 0, "read 2.01 mm at 1.25"),
        ([9.0, 9.0, 1.0], [MISSED, MISSED | CLIPPED, CLIPPED], "clipped at 1 mm at 2.25"),
        ([np.nan], CLIPPED, "clipped at nan mm at 0.25"),
    ],
)
def test_the_first_reading_beyond_either_level_is_named(y, flags, found):
    assert breach(levels_for(u=[-1.0, 1.0], y=[-1.0, 2.0]), y, flags) == (
        f"safety.abort_outside: y {found} s, and must stay within -1 to 2. Check the rig, then lower the amplitudes."
    )


def test_a_blind_channel_is_named():
    assert breach(levels_for(y=[-1.0, 1.0]), [0, np.nan, 0, 0, np.nan, 0], [0, 0, MISSED, MISSED, 0, MISSED]) == (
        "safety.max_blind_s: every reading of y from 1 to 4 s was missed or not a number, and its abort levels may be "
        "blind for only 3 s. Check its sensor and cable."
    )


def test_one_missed_reading_does_not_end_a_sparse_run():
    assert breach(levels_for(y=[-1.0, 1.0]), [0, np.nan, 0], due_s=np.array([0.0, 100.0, 200.0])) is None


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_blind_time_agrees_with_a_plain_loop_however_the_blocks_are_cut(seed):
    rng = np.random.default_rng(seed)
    due_s, y = np.cumsum(rng.integers(1, 3, 30)) / 2, np.where(rng.random(30) < 0.6, np.nan, 0.0)
    since_s = expected = None
    for time_s, value in zip(due_s, y, strict=True):
        since_s = (since_s or time_s) if np.isnan(value) else None
        if since_s and time_s - since_s >= 3:
            expected = expected or f"from {since_s:g} to {time_s:g} s"
    levels = levels_for(y=[-1.0, 1.0])
    blocks = np.split(np.arange(30), np.unique(rng.integers(1, 30, 10)))
    found = next(filter(None, (breach(levels, y[rows], due_s=due_s[rows]) for rows in blocks)), None)
    assert expected in found if expected else found is None


def test_levels_need_a_channel_that_is_measured():
    assert (bool(levels_for()), bool(levels_for(False, y=[0.0, 1.0]))) == (False, True)
    with pytest.raises(InputError, match=r"no channel is called 'yy'.*\by\b"):
        levels_for(yy=[0.0, 1.0])
    with pytest.raises(
        InputError, match=r'u is not measured when .* "commanded"\. Remove its levels, or wire the input\.$'
    ):
        levels_for(False, u=[0.0, 1.0])


@pytest.mark.parametrize(
    ("y", "flags", "is_breach"),
    [
        ([0.0, -10.0, 9.9, 20.0], 0, False),
        ([0.0, -10.1], 0, True),
        ([0.0, 20.1], 0, True),
        ([30.0, 40.0, 20.1, 10.0], 0, False),
        ([30.0, 40.1], 0, True),
        ([30.0, 9.9], 0, True),
        ([10.0, 9.4], 0, True),
        ([20.0, 20.6], 0, True),
        ([np.nan, 12.0, 0.0, 5.0], [0, MISSED, 0, 0], False),
        ([11.0, 10.5, 11.5], CLIPPED, False),
        ([11.0, 10.4], CLIPPED, True),
        ([11.0, 11.6], CLIPPED, True),
        ([0.0, 5.0], CLIPPED, True),
    ],
)
def test_before_the_window_a_biased_channel_may_be_on_its_way(y, flags, is_breach):
    def found(due_s, **biased):
        safety = SafetySection(abort_outside={"y": [10.0, 20.0]})
        levels, each_flags = AbortLevels(safety, CHANNELS, input_measured=True, **biased), np.resize(flags, len(y))
        return any(breach(levels, [value], flag, np.array([due_s])) for value, flag in zip(y, each_flags, strict=True))

    assert (found(-0.5, is_biased=True), found(0.0, is_biased=True), found(-0.5)) == (is_breach, True, True)


def test_each_channel_has_its_own_start():
    safety = SafetySection(abort_outside={"u": [-1.0, 1.0], "y": [10.0, 20.0]})
    levels = AbortLevels(safety, CHANNELS, input_measured=True, is_biased=True)
    assert breach(levels, [30.0, 25.0], due_s=np.array([-2.0, -1.0])) is None
