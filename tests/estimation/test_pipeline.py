"""What holds for every method and any number of inputs, since all records take one pipeline and one analysis."""

import logging
import pickle
from collections import Counter

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.jobs.analysis import record as record_module

RATE_HZ = 1000.0


def gain(f_hz):
    return 1 / (1 + 1j * np.asarray(f_hz) / 60)


def waves(t, f_hz, rng):
    return np.exp(2j * np.pi * (np.outer(t, f_hz) + rng.random(len(f_hz)))) / np.sqrt(len(f_hz))


def periodic(lines=40, periods=2, seed=0, noise=1e-3):
    rng, t, f_hz = np.random.default_rng(seed), np.arange(periods * 1000) / RATE_HZ, np.arange(1.0, 2 * lines, 2)
    x = waves(t, f_hz, rng)
    return (t, x.sum(1).real, (x @ gain(f_hz)).real + rng.normal(0, noise, len(t))), f_hz


def irregular(f_hz, seed):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 4, 800))
    x = waves(t, f_hz, rng)
    return t, x.sum(1).real + rng.normal(0, 1e-3, 800), (x @ gain(f_hz)).real + rng.normal(0, 0.01, 800)


def error(found):
    return np.abs(found.response[0] / gain(found.frequencies_hz) - 1).max()


def held(found):
    errors = found.response[0] - gain(found.frequencies_hz)
    points = np.column_stack([errors.real, errors.imag])
    return np.mean(np.einsum("ka,kab,kb->k", points, np.linalg.inv(found.covariance[0]), points) < 5.991)


@pytest.mark.parametrize(
    ("lines", "periods", "method", "reason"),
    [(40, 2, "spectral", "periodic"), (8, 2, "tones", "under 16 lines"), (40, 1, "tones", "one period")],
)
def test_the_method_is_recorded_and_the_log_says_why(lines, periods, method, reason, caplog):
    source, f_hz = periodic(lines, periods)
    with caplog.at_level(logging.INFO, "daq_sampler"):
        found = daq.estimate(source, frequencies_hz=f_hz)
    assert found.method == found.to_json()["method"] == method
    assert reason in caplog.text


@pytest.mark.parametrize("method", ["tones", "spectral"])
def test_either_method_can_be_asked_for_and_honours_robust_and_overloads(method):
    (t, u, y), f_hz = periodic()
    y[[100, 900, 1500]] += 3
    y[77] = 9.9e37
    found = daq.estimate((t, u, y), frequencies_hz=f_hz, method=method, robust=True)
    assert found.method == method
    assert error(found) < 0.005
    assert found.warns_of("missed-samples")


def test_a_method_that_does_not_suit_is_refused():
    with pytest.raises(daq.InputError, match="spectral cannot be used, as the record lacks even sampling"):
        daq.estimate(irregular([3.1, 17.3], 0), method="spectral")
    with pytest.raises(daq.InputError, match="no method 'spectrl'"):
        daq.estimate(irregular([3.1, 17.3], 0), method="spectrl")


def test_the_order_of_files_makes_no_difference():
    first, second = irregular([3.1, 17.3, 41.9], 0), irregular([3.1, 17.3, 88.7], 1)
    forwards, backwards = daq.estimate([first, second]), daq.estimate([second, first])
    np.testing.assert_allclose(forwards.frequencies_hz, [3.1, 17.3, 41.9, 88.7], rtol=1e-4)
    np.testing.assert_allclose(forwards.response, backwards.response, rtol=1e-9)


def two_inputs(fault):
    rng, t, f_hz = np.random.default_rng(0), np.arange(4000) / RATE_HZ, np.arange(1.0, 241)
    for signs in ((1, 1), (1, -1)):
        x = np.array([sign * waves(t, f_hz, np.random.default_rng(k)) for k, sign in enumerate(signs)])
        y = (x[0] @ gain(f_hz) + x[1] @ gain(2 * f_hz)).real + rng.normal(0, 1e-3, len(t))
        yield t, x.sum(2).real.T, fault(t, y)


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        (lambda _, y: np.clip(y, -1.5, 1.5), "clipping"),
        (lambda t, y: y * (1 + 0.02 * t), "plant-changed"),
        (lambda t, y: np.where(np.arange(len(t)) % 331 == 5, np.nan, y), "missed-samples"),
    ],
)
def test_several_inputs_with_many_tones_are_checked_too(fault, code):
    found = daq.estimate(list(two_inputs(fault)), frequencies_hz=np.arange(1.0, 241))
    assert found.warns_of(code)
    assert (
        np.median(np.abs(found.response[0] / gain(found.frequencies_hz) / (1.04 if "plant" in code else 1) - 1)) < 0.02
    )


def test_hum_between_the_bins_and_a_wandering_offset_leave_the_error_bars_narrow_and_true():
    (t, u, y), f_hz = periodic(200, 2)
    wander = np.cumsum(np.random.default_rng(1).normal(0, 2e-3, len(t)))
    found = daq.estimate((t, u, y + wander + 0.05 * np.sin(2 * np.pi * 49.97 * t)), frequencies_hz=f_hz)
    assert found.method == "spectral"
    assert held(found) > 0.88
    assert np.median(found.relative_uncertainty) < 0.01


def test_lines_under_the_mains_do_not_become_modes():
    rng, t, f_hz = np.random.default_rng(0), np.arange(4000) / 2000, np.arange(1.0, 501)
    x, truth = waves(t, f_hz, rng), 1 / (1 - (f_hz / 120) ** 2 + 0.1j * f_hz / 120)
    hum = sum(0.004 * np.sin(2 * np.pi * 50 * k * t + k) for k in (1, 3, 5, 7))
    found = daq.estimate((t, x.sum(1).real, (x @ truth).real + hum + rng.normal(0, 1e-3, len(t))))
    assert len(daq.fit_model(found).denominator) == 3


def test_no_wait_is_advised_that_the_record_cannot_show():
    t, u, y = irregular([3.1, 17.3], 0)
    found = daq.estimate((t, u, y + 30 * np.exp(-t / 30)), frequencies_hz=[3.1, 17.3])
    numbers = [
        float(word) for each in found.warnings for word in each.remedy.split() if word.replace(".", "").isdigit()
    ]
    assert found.warns_of("transient", "drift")
    assert max(numbers, default=0) < 5 * t[-1]


def test_a_report_on_a_long_period(tmp_path):
    rng, count = np.random.default_rng(0), 32_768
    spectrum = np.zeros(count // 2 + 1, complex)
    spectrum[1:6000:2] = np.exp(2j * np.pi * rng.random(3000))
    u, y = (np.tile(np.fft.irfft(spectrum * each), 2) for each in (1, gain(np.fft.rfftfreq(count, 1 / RATE_HZ))))
    daq.write_report((np.arange(2 * count) / RATE_HZ, u, y + rng.normal(0, 1e-6, 2 * count)), tmp_path / "r.html")
    assert "3,000" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    plant = {"numerator": [0.5], "denominator": [0.01, 1], "noise_std": 0.003}
    config = {
        "measure": {"band_hz": [2, 100], "uncertainty": 0.03, "max_time_s": 60},
        "safety": {"peak_v": 1.0},
        "driver": {"kind": "simulator"},
        "plant": plant | {"controller": {"numerator": [200.0], "denominator": [1.0, 0.0]}},
    }
    return daq.measure(config, path=tmp_path_factory.mktemp("pipeline") / "loop.sqlite")


def test_each_round_is_estimated_once_for_each_ratio(measured, monkeypatch, tmp_path):
    calls, spectra_of = Counter(), record_module.spectra_of

    def counted(recording, options):
        calls[recording.setup.frequencies_hz, recording.setup.waveform, recording.setup.channels] += 1
        return spectra_of(recording, options)

    monkeypatch.setattr(record_module, "spectra_of", counted)
    works = daq.estimate, daq.analyse_loop, lambda path: daq.write_report(path, tmp_path / "r.html", fit=True)
    for work, ratios in zip(works, (1, 2, 2), strict=True):
        calls.clear()
        work(measured.path)
        assert set(calls.values()) == {1}
        assert len(calls) <= ratios * measured.rounds


def test_fit_gives_the_model_that_measure_gave(measured):
    np.testing.assert_allclose(daq.fit_model(measured.path).denominator, measured.model.denominator, rtol=1e-9)


def test_a_loop_can_be_pickled(measured):
    loop = daq.analyse_loop(measured.path)
    assert pickle.loads(pickle.dumps(loop)).to_json() == loop.to_json()


def test_the_open_loop_has_a_distortion_of_its_own():
    import pandas as pd

    rng, t, f_hz = np.random.default_rng(0), np.arange(4000) / RATE_HZ, np.arange(1.0, 120, 2)
    x, loop = waves(t, f_hz, rng), 20 / (1j * f_hz)
    r = x.sum(1).real
    u, y = ((x @ (each / (1 + loop))).real + 0.01 * r**3 + rng.normal(0, 1e-4, len(t)) for each in (1, loop))
    frame = pd.DataFrame({"t": t, "u": u, "y": y, "r": r})
    found = daq.analyse_loop(frame, import_options=daq.ImportOptions(reference_column="r"))
    # L = 1 / S - 1, so its relative error is that of S over |1 - S|.
    expected = found.sensitivity.relative_distortion / np.abs(1 - found.sensitivity.response)
    np.testing.assert_allclose(found.open_loop.relative_distortion, expected, rtol=1e-6)


def test_a_run_whose_wires_are_swapped_says_so(monkeypatch, tmp_path):
    from daq_simulator.driver import SimulatorDriver

    config = {
        "excitation": {"frequencies_hz": [1.3, 4.1, 9.7, 23.9], "amplitudes": 0.25},
        "sampling": {"window_s": 2.0, "samples": 200, "settle_s": 0.5},
        "design": {"method": "random"},
        "driver": {"kind": "simulator"},
        "plant": {"numerator": [50.0], "denominator": [1.0, 50.0], "noise_std": 0.002},
    }
    assert not daq.run(config, path=tmp_path / "right.sqlite").estimate.warns_of("channels-swapped")
    monkeypatch.setattr(SimulatorDriver, "_order", lambda *_: [1, 0])
    assert daq.run(config, path=tmp_path / "swapped.sqlite").estimate.warns_of("channels-swapped")
