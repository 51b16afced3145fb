"""Faults that the estimator has no exact model of. It must cover the truth or say that it cannot be trusted."""

import numpy as np
import pytest
from scipy import signal

import daq_sampler as daq
from benchmarks.mixed_records import score
from tests.estimation.mixed_records import KINDS, mixed_record
from tests.estimation.signals import EIGHT_HZ, Experiment, codes, instants, tones, warning


@pytest.mark.parametrize("gain", [lambda t: 1 + 0.03 * (t - 1), lambda t: 1 + 0.04 * np.sign(t - 1)])
@pytest.mark.parametrize("even", [False, True])
def test_a_gain_that_changes_is_named_and_its_mean_is_covered(rng, gain, even):
    rig = Experiment.of(rng, np.arange(800) / 399.3 if even else instants(rng, 800), noise=(0.002, 0.002))
    rig.y *= gain(rig.t)
    result = rig.default()
    assert "plant-changed" in codes(result)
    assert not {"transient", "clock-error", "timing"} & codes(result)
    assert rig.error(result) < 1.5 * rig.error(rig.plain())
    assert rig.distances(result).max() < 6
    assert np.median(result.relative_uncertainty) > 0.5 * np.std(gain(rig.t))


def test_a_drive_that_fades_is_not_a_plant_that_changes(rng):
    rig = Experiment.of(rng, instants(rng, 800), noise=(0.002, 0.002))
    rig.u, rig.y = (values * (1 - 0.02 * rig.t) for values in (rig.u, rig.y))
    result = rig.default()
    assert "plant-changed" not in codes(result)
    assert rig.distances(result).max() < 15


def test_hum_right_beside_a_line_widens_that_line_alone(rng):
    """A third of a beat fits a slow ring as well as a changing line. The noise decides, about evenly."""
    for _ in range(12):
        rig = Experiment.of(rng, instants(rng, 800))
        clean = rig.default().relative_uncertainty[0]
        rig.y += 0.05 * np.sin(2 * np.pi * (EIGHT_HZ[5] + 0.15) * rig.t)
        result = rig.default()
        growth = result.relative_uncertainty[0] / clean
        assert growth[5] > 10 > 2 > np.delete(growth, 5).max()
        assert rig.distances(result).max() < 15
        if "transient" not in codes(result):
            break
    assert "32.3 Hz" in warning(result, "plant-changed")


def test_a_knock_cannot_be_trusted(rng):
    rig = Experiment.of(rng, instants(rng, 2000))
    rig.y += 3 * (rig.t > 1.2) * np.exp(-np.abs(rig.t - 1.2) / 0.05) * np.sin(2 * np.pi * 12 * (rig.t - 1.2))
    result = rig.default()
    assert "cannot be trusted" in warning(result, "unreliable")
    assert rig.error(result) < 1.5 * rig.error(rig.plain())


def test_the_size_of_a_transient_is_its_peak_however_its_terms_cancel(rng):
    rig = Experiment.of(rng, instants(rng, 800), noise=(0, 1e-5))
    transient = 30 * (np.exp(-rig.t / 0.1) - 2 * np.exp(-rig.t / 0.125) + np.exp(-rig.t / 0.16))
    rig.y += transient
    sizes = [term.amplitude for term in rig.default().nuisance if term.kind == "transient"]
    assert max(sizes) == pytest.approx(np.abs(transient).max(), rel=0.05)


def test_three_modes_that_ring_from_rest_are_fitted_away(rng):
    f_hz, times_s = np.geomspace(5, 400, 30), instants(rng, 1500, 3.0, 1e-5)
    phasors, s = np.exp(2j * np.pi * rng.random(30)), 2j * np.pi * f_hz
    y, truth = rng.normal(0, 1e-3, 1500), 0
    for mode_hz, damping, gain in ((23.3, 0.02, 1), (97.1, 0.01, 0.1), (311, 0.005, 0.02)):
        w = 2 * np.pi * mode_hz
        for residue, pole in zip(*signal.residue([gain * w * w], [1, 2 * damping * w, w * w])[:2], strict=True):
            at_start = (phasors / (s - pole) + phasors.conj() / (-s - pole)).sum() / 2
            y, truth = y - (residue * at_start * np.exp(pole * times_s)).real, truth + residue / (s - pole)
    rig = Experiment(times_s, f_hz, tones(times_s, f_hz, phasors), y + tones(times_s, f_hz, phasors * truth), truth)
    result = rig.default()
    assert codes(result) == {"transient"}
    assert rig.distances(result).max() < 16
    assert rig.error(result) < 0.02 * rig.error(rig.plain())


def test_products_that_fall_on_evenly_spaced_lines_are_in_the_error_bars(rng):
    f_hz, distances = 3.0 + 4 * np.arange(20), []
    truth = 1 / (1 + 1j * f_hz / 60)
    for _ in range(4):
        times_s, grid_s = instants(rng, 1500), np.arange(1024) / 1024
        phasors = np.exp(2j * np.pi * rng.random(20)) / np.sqrt(10)
        u = tones(grid_s, f_hz, phasors)
        bent = np.fft.rfft(u + 0.02 * (u**3 - 2.925 * u)) / 512  # 2.925 u is the cube's mean part in step with u
        y = tones(times_s, np.arange(513), bent / (1 + 1j * np.arange(513) / 60)) + rng.normal(0, 1e-3, 1500)
        rig = Experiment(times_s, f_hz, tones(times_s, f_hz, phasors), y, truth)
        result = rig.default()
        assert {"distortion", "unreliable"} <= codes(result)
        distances += list(rig.distances(result))
    assert np.mean(np.array(distances) < 5.991) > 0.85


@pytest.mark.parametrize("channel", ["u", "y"])
def test_clipping_is_found_in_data_without_flags(rng, channel):
    rig = Experiment.of(rng, instants(rng, 800))
    setattr(rig, channel, np.clip(getattr(rig, channel), -10, 1.5))
    result = daq.estimate(rig.arrays, frequencies_hz=rig.f_hz)
    assert codes(result) == ({"clipping", "unreliable"} if channel == "u" else {"clipping"})
    assert rig.distances(result).max() < 15
    assert rig.error(result) < 0.2 * rig.error(rig.plain())


def test_one_mixed_record_of_each_kind():
    """A share of benchmarks/mixed_records.py: the first seed of each kind that gives a short record."""
    short = (next(r for seed in range(99) if len((r := mixed_record(seed, kind)).times_s) < 900) for kind in KINDS)
    scores = [score(record) for record in short]
    assert [each.exception for each in scores if each.exception] == []
    assert [each.kind for each in scores if each.wrong_lines] == []
    assert 0.91 < np.mean([each.held for each in scores]) < 0.99
    assert np.mean(np.log([each.error_ratio for each in scores])) < 0
