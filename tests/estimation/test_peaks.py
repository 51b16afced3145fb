"""The warning of a resonance between lines, and the keys of `run` that go with it."""

import numpy as np
import pytest
from scipy.signal import freqs

import daq_sampler as daq
from daq_sampler.estimation.peaks import unresolved_peaks
from daq_sampler.jobs.devices import true_response
from tests.support import quick_config

TONES_HZ = np.geomspace(5, 500, 40)
NO_POLYNOMIALS = {"numerator": None, "denominator": None}


def mode(f_hz, damping, gain=1.0):
    ratios = TONES_HZ / f_hz
    return gain / (1 - ratios**2 + 2j * damping * ratios)


def warnings_of(values, relative_error=0.01, seed=0):
    errors = relative_error * np.abs(values) / np.sqrt(2)
    noise = np.random.default_rng(seed).normal(size=(len(values), 2)) @ [1, 1j]
    found = unresolved_peaks(
        daq.Estimate(
            frequencies_hz=TONES_HZ,
            response=(values + errors * noise)[None],
            covariance=(errors[:, None, None] ** 2 * np.eye(2))[None],
            degrees_of_freedom=np.full((1, len(values)), 1000.0),
            channels=(daq.Channel("u", "V"), daq.Channel("y", "V")),
            samples=1000,
            origin="imported",
            complete=True,
        )
    )
    return tuple(each.warning() for each in found)


@pytest.mark.parametrize("gap", [2, 11, 25, 36])
@pytest.mark.parametrize("place", [0.3, 0.5])
def test_a_sharp_mode_between_two_lines_is_named(gap, place):
    f_hz = TONES_HZ[gap] * (TONES_HZ[1] / TONES_HZ[0]) ** place
    (warning,) = warnings_of(mode(f_hz, 0.005, 0.2) + mode(8, 0.5))
    assert float(warning.message.split("near ")[1].split()[0]) == pytest.approx(f_hz, rel=0.02)


@pytest.mark.parametrize(
    "values",
    [
        mode(TONES_HZ[20], 0.005),
        mode(77, 0.1),
        1 / mode(77, 0.001) * mode(77, 0.7),
        np.exp(-2j * np.pi * TONES_HZ * 0.02) / (1 + 1j * TONES_HZ / 30),
    ],
    ids=["a line on the peak", "a broad peak", "a notch", "a long delay"],
)
def test_what_the_lines_show_raises_none(values):
    assert [seed for seed in range(20) for error in (0.001, 0.05, 0.5) if warnings_of(values, error, seed)] == []


def test_a_run_of_log_spaced_tones_is_warned_of_the_peak_that_it_steps_over(tmp_path):
    config = quick_config(
        excitation={"frequencies_hz": TONES_HZ},
        sampling={"window_s": 3.0, "samples": 600, "settle_s": 2.0},
        plant=NO_POLYNOMIALS | {"modes": [{"f_hz": 101.0, "damping": 0.008}], "noise_std": 1e-3},
    )
    (warning,) = daq.run(config, path=tmp_path / "run.sqlite").estimate.warnings
    assert (warning.code, "near 101 Hz" in warning.message) == ("unresolved-peak", True)


def test_modes_add_up_and_an_output_offset_shows_in_the_mean(tmp_path):
    modes = [{"f_hz": 9.0, "damping": 0.3, "gain": [1.0, 0.0]}, {"f_hz": 20.0, "damping": 1.5, "gain": [-0.5, 2.0]}]
    config = quick_config(plant=NO_POLYNOMIALS | {"modes": modes, "output_offset_v": 0.7})
    rates = 2 * np.pi * np.array([9.0, 20.0])
    each = [
        freqs([w * w], [1, 2 * zeta * w, w * w], 2 * np.pi * TONES_HZ)[1]
        for w, zeta in zip(rates, (0.3, 1.5), strict=True)
    ]
    assert np.allclose(true_response(config, TONES_HZ), np.array([[1, -0.5], [0, 2]]) @ each)
    means = [fit.phasors[0].real for fit in daq.run(config, path=tmp_path / "run.sqlite").estimate.channel_lines]
    assert means == pytest.approx([0, 0.7, 0.7], abs=1e-3)


@pytest.mark.parametrize("offset_v", [0.0, 1.2, -0.5])
def test_amplitudes_are_scaled_to_the_peak_and_keep_their_ratios(offset_v):
    excitation = {"amplitudes": [1.0, 2.0, 40.0], "scale_to_peak": True, "offset": offset_v}
    waveform = daq.check_rig(quick_config(excitation=excitation, safety={"peak_v": 2.0})).waveform
    assert 1.97 < np.abs(waveform.at(np.linspace(waveform.start_s, waveform.stop_s, 100_000))).max() <= 2
    assert np.divide(waveform.amplitudes_v, waveform.amplitudes_v[0]) == pytest.approx([1, 2, 40])
    with pytest.raises(daq.InputError, match=r"safety\.peak_v: excitation\.scale_to_peak needs"):
        quick_config(excitation=excitation)
