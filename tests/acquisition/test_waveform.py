import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from daq_sampler import Hold, InputError, Playback, Waveform, run
from daq_sampler.excitation.building import build_waveform
from daq_sampler.excitation.peak_bounds import steepest_slope_v_per_s, voltage_range
from tests.support import quick_config

WAVEFORM = Waveform((1.0, 2.7), (1.0, 0.5), (0.3, 2.0), offset_v=2.0, idle_v=0.5, ramp_s=0.4, settle_s=1.0, end_s=3.0)


def dense(waveform):
    times_s = np.linspace(waveform.start_s - 0.1, waveform.stop_s + 0.1, 200_001)
    return times_s, waveform.at(times_s)


def test_the_waveform_is_the_multisine_between_smooth_ramps():
    t, values = dense(WAVEFORM)
    full = (t >= -1) & (t <= 3)
    assert values[full] == pytest.approx((2 + np.cos(2 * np.pi * t + 0.3) + 0.5 * np.cos(5.4 * np.pi * t + 2))[full])
    assert set(values[(t < -1.4) | (t > 3.4)]) == {0.5}
    assert np.abs(np.diff(values, 2)).max() / (t[1] - t[0]) ** 2 < 400  # a kink would give about 1e5
    np.testing.assert_allclose(WAVEFORM.on_grid(t[0], (t[-1] - t[0]) / 200_000, len(t)), values, atol=1e-9)


def test_a_stop_during_the_ramp_up_goes_no_higher():
    steady = Waveform((1e-9,), (1.0,), (0.0,), offset_v=2.0, idle_v=0.5, ramp_s=0.4, settle_s=1.0, end_s=3.0)
    values = steady.ended_at(-1.3).at(np.linspace(-1.3, -0.9, 50))
    assert values[[0, -1]] == pytest.approx([steady.at(np.array([-1.3]))[0], 0.5])
    assert (np.diff(values) < 0).all()


def test_the_fundamental_of_a_staircase_matches_its_fourier_integral():
    waveform = Waveform((50.0,), (1.0,), (0.4,), 0.0, 0.0, 0.0, 1.0, 1.0)
    t = (np.arange(200_000) + 0.5) * 1e-7
    expected = 2 * np.mean(waveform.at(np.floor(t / 1e-3) * 1e-3) * np.exp(-100j * np.pi * t))
    assert Playback(waveform, Hold(1e-3)).fundamental().phasors_v[0] == pytest.approx(expected)


@pytest.mark.parametrize("tones_hz", [np.arange(1.0, 21), np.geomspace(1.3, 31.7, 20)])
def test_low_crest_phases_lower_the_peak_over_the_run(tones_hz):
    peaks = {
        phases: np.abs(
            dense(build_waveform(quick_config(excitation={"frequencies_hz": tones_hz, "phases": phases})))[1]
        ).max()
        for phases in ("low-crest", "schroeder", "random")
    }
    assert peaks["low-crest"] < 0.9 * min(peaks["schroeder"], peaks["random"])


def test_schroeder_phases_match_the_flat_spectrum_formula():
    waveform, k = build_waveform(quick_config(excitation={"frequencies_hz": np.arange(1.0, 9)})), np.arange(1, 9)
    assert np.exp(1j * np.array(waveform.phases_rad)) == pytest.approx(np.exp(-1j * np.pi * k * (k - 1) / 8))


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(1, 6), st.booleans(), st.floats(-1.3, 2.9))
def test_extremes_bound_the_waveform_tightly_wherever_it_is_stopped(seed, tones, is_periodic, stopped_s):
    rng = np.random.default_rng(seed)
    frequencies_hz = np.sort(
        rng.choice(np.arange(1.0, 30), tones, replace=False) + (not is_periodic) * rng.random(tones)
    )
    waveform = Waveform(
        tuple(frequencies_hz),
        tuple(rng.uniform(0.1, 1, tones)),
        tuple(rng.uniform(0, 6, tones)),
        0.3,
        0.3,
        0.4,
        1.0,
        3.0,
    )
    low_v, high_v = voltage_range(waveform)
    t, values = dense(waveform)
    values = np.where(t < stopped_s, values, waveform.ended_at(stopped_s).at(t))
    assert low_v - 1e-9 <= values.min() <= values.max() <= high_v + 1e-9
    assert np.abs(np.diff(values) / np.diff(t)).max() <= steepest_slope_v_per_s(waveform)
    unramped = Waveform(**vars(waveform) | {"ramp_s": 0.0, "settle_s": 1.4, "end_s": 3.4})
    assert high_v == pytest.approx(dense(unramped)[1].max(), abs=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"safety": {"peak_v": 1.0}}, "safety.peak_v: the waveform spans"),
        ({"safety": {"peak_v": 2.0, "idle_v": 2.5}}, "safety.peak_v"),
        ({"safety": {"slew_v_per_s": 50.0}}, "safety.slew_v_per_s"),
        ({"safety": {"slew_v_per_s": 1e6}, "excitation": {"ramp_s": 0.0}}, "lengthen excitation.ramp_s"),
        ({"safety": {"abort_outside": {"z": [0.0, 1.0]}}}, "no channel is called 'z'"),
    ],
)
def test_an_unsafe_waveform_is_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        run(quick_config(**change), path=tmp_path / "r.sqlite")
    assert not list(tmp_path.iterdir())


def test_a_peak_limit_below_the_sum_of_amplitudes_passes_if_the_waveform_keeps_it(tmp_path):
    config = quick_config(
        excitation={"frequencies_hz": np.arange(1.0, 11), "phases": "low-crest"}, safety={"peak_v": 2.0}
    )
    assert run(config, path=tmp_path / "r.sqlite").estimate.complete
