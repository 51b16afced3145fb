"""The estimate of a periodic record, against closed forms and least squares."""

from dataclasses import replace

import numpy as np
import pytest

from daq_sampler.data.samples import Samples, default_channels
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.estimation.spectral import record as record_module
from daq_sampler.estimation.spectral.line_spectra import line_spectra
from daq_sampler.estimation.spectral.record import find_periodic
from tests.estimation.spectral.records import (
    KINDS,
    REGION_95,
    Plant,
    codes,
    experiment_of,
    multisine,
    periodic_estimate,
    random_phases,
    recording,
    squared_distances,
    tones,
)

PERIOD = 512
FULL, SPARSE = np.arange(1, 121), np.array([3, 8, 19, 37, 52, 71, 107])
PLANT = Plant.of(PERIOD, [(40, 0.03, 1.0), (90, 0.05, 0.4)])


class Rig:
    def __init__(self, harmonics=FULL, periods=2, seed=0, plant=PLANT, phasors=None):
        self.rng, self.harmonics, self.truth = np.random.default_rng(seed), harmonics, plant.at(harmonics / PERIOD)
        self.times_s = np.arange(round(periods * PERIOD)) / PERIOD
        self.phasors = random_phases(self.rng, len(harmonics)) if phasors is None else phasors
        self.u, self.y = (multisine(harmonics, self.phasors * g, PERIOD, len(self.times_s)) for g in (1, self.truth))

    def noise(self, std=0.02):
        return self.rng.normal(0, std, len(self.times_s))

    def record(self, y=None, u=None, **setup):
        u, y = self.u if u is None else u, (self.y if y is None else y) + self.noise()
        return find_periodic(recording(self.times_s, u, y, self.harmonics, **setup))

    def held(self, estimate):
        return np.mean(squared_distances(estimate, self.truth) < REGION_95)


@pytest.mark.parametrize("lost", [0, 60])
def test_plain_is_least_squares(lost):
    rig = Rig()
    u, y = rig.u + rig.noise(), rig.y + 0.7 + rig.noise()
    y[rig.rng.choice(len(y), lost, replace=False)] = np.nan
    found = periodic_estimate(find_periodic(recording(rig.times_s, u, y, FULL, input_measured=False)), plain=True)
    angles, known = 2 * np.pi * np.outer(rig.times_s, FULL), np.isfinite(y)
    table = np.column_stack([np.cos(angles), -np.sin(angles), np.ones(len(y))])
    source, (output, squares, *_) = np.linalg.lstsq(table, u)[0], np.linalg.lstsq(table[known], y[known])
    source, output = (solved[:120] + 1j * solved[120:240] for solved in (source, output))
    spare = known.sum() - 241
    unit = np.diag(np.linalg.inv(table[known].T @ table[known]))
    np.testing.assert_allclose(found.response[0], output / source, rtol=1e-8)
    expected = squares[0] / spare * (unit[:120] + unit[120:240]) / np.abs(output) ** 2
    np.testing.assert_allclose(found.relative_uncertainty[0] ** 2, expected, rtol=0.1 if lost else 1e-8)
    assert found.plain
    assert np.all(found.degrees_of_freedom == spare)


@pytest.mark.parametrize(("harmonics", "periods"), [(FULL, 1), (FULL, 2), (FULL[::2], 1), (SPARSE, 1), (SPARSE, 40)])
def test_a_transient_is_taken_out_and_its_peak_reported(harmonics, periods):
    rig = Rig(harmonics, periods)
    y = PLANT.from_rest(rig.u)
    record = rig.record(y)
    found, plain = periodic_estimate(record), periodic_estimate(record, plain=True)
    assert codes(found) == {"transient"}
    assert squared_distances(found, rig.truth).max() < 20
    assert np.linalg.norm(found.response[0] - rig.truth) < 0.2 * np.linalg.norm(plain.response[0] - rig.truth)
    assert found.nuisance[0].amplitude == pytest.approx(np.abs(y - rig.y).max(), rel=0.1)
    assert found.noise_std[1] == pytest.approx(0.02, rel=0.15)


def test_distortion_on_a_full_grid_is_told_from_noise():
    rig = Rig(periods=4)
    products = multisine(FULL, 0.05 * rig.rng.normal(size=(120, 2)) @ [1, 1j] / 2**0.5, PERIOD, len(rig.u))
    found = periodic_estimate(rig.record(rig.y + products))
    assert "G holds for these amplitudes and phases" in str(*found.warnings)
    assert codes(found) == {"distortion"}
    assert rig.held(found) > 0.88
    assert np.median(found.relative_distortion[0] * np.abs(rig.truth)) == pytest.approx(0.05, rel=0.2)
    assert found.noise_std[1] == pytest.approx(0.02, rel=0.1)


def test_products_that_miss_the_lines_leave_the_error_bars_alone():
    rig = Rig(np.array([3, 7, 19, 41, 67]))
    clean, found = periodic_estimate(rig.record()), periodic_estimate(rig.record(rig.y + 0.02 * rig.y**2))
    assert codes(found) == {"distortion"}
    assert np.all(found.relative_uncertainty < 1.5 * clean.relative_uncertainty)


@pytest.mark.parametrize("damping", [0.02, 0.005, 0.001])
@pytest.mark.parametrize("delay", [0, 100])
def test_a_sharp_resonance_or_a_long_delay_is_no_distortion(damping, delay):
    rig = Rig(plant=Plant.of(PERIOD, [(33.3, damping, 1.0), (81.9, damping, 0.3)], delay))
    found = periodic_estimate(rig.record())
    assert not found.warnings
    assert np.all(found.relative_distortion == 0)


@pytest.mark.parametrize("periods", [1, 2])
def test_hum_on_a_line_widens_that_line_alone(periods):
    rig = Rig(periods=periods)
    found = periodic_estimate(rig.record(rig.y + 0.3 * np.sin(2 * np.pi * 60 * rig.times_s)))
    errors = found.relative_uncertainty[0] * np.abs(found.response[0])
    assert codes(found) == {"unmodelled-tone"}
    assert errors[59] == pytest.approx(0.3, rel=0.15)
    assert np.delete(errors, 59).max() < 0.01


def spike(rig):
    return rig.y + 3.0 * (np.arange(len(rig.y)) == 700)


FAULTS = {
    "plant-changed": lambda rig: {"y": rig.y * (1 + 0.02 * rig.times_s)},
    "timing": lambda rig: {
        name: tones(rig.times_s * 1.0001, rig.harmonics, rig.phasors * g) for name, g in (("u", 1), ("y", rig.truth))
    },
    "unmodelled-tone": lambda rig: {"y": rig.y + 0.5 * np.sin(2 * np.pi * 49.87 * rig.times_s)},
    "outliers": lambda rig: {"y": spike(rig)},
    "drift": lambda rig: {"y": rig.y + 0.3 * rig.times_s},
}


@pytest.mark.parametrize("harmonics", [FULL, SPARSE], ids=["full", "sparse"])
@pytest.mark.parametrize("code", FAULTS)
def test_faults_are_named(code, harmonics):
    rig = Rig(harmonics, periods=3)
    record = rig.record(**FAULTS[code](rig))
    assert codes(periodic_estimate(record)) == {code}


def test_a_wrong_clock_is_no_transient_in_one_period_of_a_full_grid():
    rig = Rig(periods=1)
    record = rig.record(**FAULTS["timing"](rig))
    assert codes(periodic_estimate(record)) == {"timing", "unreliable"}


def test_a_transient_in_the_input_too_as_under_feedback():
    rig = Rig(periods=1)
    u = rig.u + Plant.of(PERIOD, [(25, 0.1, 0.5)]).from_rest(rig.u)
    found = periodic_estimate(rig.record(PLANT.from_rest(u), u))
    assert codes(found) == {"transient"}
    assert rig.held(found) > 0.88


def test_with_no_room_for_least_squares_a_fault_is_coped_with():
    rng, harmonics, times_s = np.random.default_rng(0), np.arange(1, 2101), np.arange(2 * 8192) / 8192
    u = multisine(harmonics, random_phases(rng, 2100), 8192, len(times_s))
    y = u * (1 + 0.05 * (times_s - 1)) + rng.normal(0, 0.02, len(u))
    found = periodic_estimate(find_periodic(recording(times_s, u, y, harmonics)))
    assert codes(found) == {"plant-changed"}
    assert np.mean(squared_distances(found, 1.0) < REGION_95) > 0.93


def test_aliased_tones_and_channels_read_apart_late_in_the_day():
    rng, tones_hz = np.random.default_rng(0), np.array([3.0, 61.0, 128.0, 277.5])
    times_s, truth = 50_000 + np.arange(600)[:, None] / 100 + [0, 0.0013], 1 / (1 + 1j * tones_hz / 80)
    phasors = random_phases(rng, 4)
    u, y = tones(times_s[:, 0], tones_hz, phasors) + 2, tones(times_s[:, 1], tones_hz, phasors * truth) + 1
    samples = Samples.of(times_s, np.column_stack([u, y + rng.normal(0, 1e-3, 600)]))
    setup = Setup(tuple(tones_hz), default_channels(1), has_offset=True)
    found = periodic_estimate(find_periodic(Recording(setup, 600, lambda: iter([samples]))))
    np.testing.assert_allclose(found.response[0], np.append(0.5, truth), atol=3e-4)
    assert found.covariance[0, 0, 0, 0] == pytest.approx(1e-6 / 600 / 4, rel=0.3)
    between_s = times_s[:, 1] + 0.004
    np.testing.assert_allclose(found.fitted(1, between_s), tones(between_s, tones_hz, phasors * truth) + 1, atol=1e-3)


def test_the_fitted_waveform_of_many_lines_at_many_times():
    rig, times_s = Rig(), np.random.default_rng(0).uniform(-3, 3, 10_000)
    found = periodic_estimate(rig.record(), plain=True)
    np.testing.assert_allclose(found.fitted(0, times_s), tones(times_s, FULL, rig.phasors), atol=1e-8)


@pytest.mark.parametrize("periods", [1, 2])
def test_the_inputs_noise_is_reported_unless_it_is_commanded(periods):
    rig = Rig(periods=periods)
    u = rig.u + rig.noise(0.5)
    found = periodic_estimate(rig.record(u=u))
    variance = 4 * 0.5**2 / len(u)
    assert np.median(found.input_noise.variance) == pytest.approx(variance, rel=0.25)
    assert np.median(found.input_noise.covariance / -found.response).real == pytest.approx(variance, rel=0.25)
    commanded = periodic_estimate(rig.record(input_measured=False))
    assert commanded.input_noise is None
    assert commanded.noise_std[0] == 0


def test_a_tone_that_was_not_played_cannot_be_trusted():
    rig = Rig(SPARSE, phasors=np.array([1, 1, 1, 0, 1, 1, 1.0]))
    found = periodic_estimate(rig.record(u=rig.u + rig.noise()))
    assert codes(found) == {"weak-input"}
    assert "at 37 Hz, so G and its uncertainty cannot be trusted" in found.warnings[0].message


def test_lines_that_share_the_transients_error_say_so():
    """With Schroeder's phases, the lowest tones are played while the transient lasts."""
    estimates = []
    for seed in range(5):
        rig = Rig(periods=1, seed=seed, phasors=np.exp(-1j * np.pi * FULL**2 / 120))
        estimates.append(periodic_estimate(rig.record(PLANT.from_rest(rig.u) + 30 * 0.97 ** np.arange(PERIOD))))
    assert all(each.joint for each in estimates)
    errors = [(each.response[0] - rig.truth).view(float) for each in estimates]
    squares = [e @ np.linalg.solve(each.joint_covariance(), e) for e, each in zip(errors, estimates, strict=True)]
    assert np.mean(squares) == pytest.approx(240, rel=0.2)
    assert periodic_estimate(Rig().record()).joint is None


def test_a_long_record_is_averaged_in_stretches(monkeypatch):
    rig = Rig(SPARSE, periods=60)
    y = PLANT.from_rest(rig.u) + rig.noise()
    whole = periodic_estimate(find_periodic(recording(rig.times_s, rig.u, y, SPARSE)), plain=True)
    monkeypatch.setattr(record_module, "MOST_VALUES", 2 * 6 * PERIOD)
    record = find_periodic(recording(rig.times_s, rig.u, y, SPARSE, block_rows=1000))
    assert record.values.shape == (2, 6 * PERIOD)
    np.testing.assert_allclose(periodic_estimate(record, plain=True).response, whole.response, rtol=1e-10)
    assert squared_distances(periodic_estimate(record), rig.truth).max() < 20
    assert not periodic_estimate(rig.record()).warnings
    assert "plant-changed" in codes(periodic_estimate(rig.record(rig.y * (1 + 0.1 * (rig.times_s >= 30)))))


def test_line_spectra_give_the_covariance_with_several_inputs():
    rig = Rig(periods=8)
    first, second = rig.noise(1.0), rig.noise(1.0)
    outputs = np.column_stack([np.roll(rig.u, 9) + second, rig.y + first - 2 * second])
    spectra = line_spectra(find_periodic(recording(rig.times_s, rig.u + first, outputs, FULL)), inputs=2)
    found = spectra.with_inputs[..., 1:].mean(-1) * len(rig.u) / 4
    np.testing.assert_allclose(found, [[1, 0, 1], [0, 1, -2]], atol=0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_regions_hold_on_random_records(kind):
    held = []
    for seed in (101, 102):
        experiment = experiment_of(kind, seed)
        found = periodic_estimate(find_periodic(experiment.recording()))
        distances = squared_distances(found, experiment.truth)
        assert distances.max() < 36 or "unreliable" in codes(found)
        held.append(np.mean(distances < REGION_95))
    assert np.mean(held) > 0.85


def odd_signal(rng, clean):
    rows = np.arange(len(clean))
    choices = (
        clean,
        clean + rng.normal(size=len(clean)) * 10.0 ** rng.uniform(-12, 1),
        0 * clean,
        0 * clean + 5,
        clean * np.nan,
        np.where(rng.random(len(clean)) < rng.random() ** 3, np.nan, clean),
        np.where(rows == rng.integers(len(clean)), rng.choice([np.inf, 1e300, 1e30, 1e6]), clean),
        np.sign(clean),
        clean * 10.0 ** rng.choice([-300, -100, -30, 30, 100]),
        clean + 1e9,
        clean + 50 * 0.9**rows,
        clean * (rows > len(clean) / 2),
        (-1.0) ** rows,
    )
    return choices[rng.integers(len(choices)) * (rng.random() < 0.7)]


@pytest.mark.parametrize("first_seed", [0, 30])
def test_no_record_raises_or_lacks_a_warning_for_missing_error_bars(first_seed):
    for seed in range(first_seed, first_seed + 30):
        rng = np.random.default_rng(seed)
        period = int(np.exp(rng.uniform(np.log(3), np.log(150))))
        room = np.arange(1, (period + 1) // 2)
        harmonics = np.sort(rng.choice(room, rng.integers(1, len(room) + 1), False)) if seed % 3 else room
        count = int(period * rng.choice([1, 1, 1.5, 2, 5]))
        clean = multisine(harmonics, random_phases(rng, len(harmonics)), period, count)
        u, y = odd_signal(rng, clean), odd_signal(rng, np.roll(clean, 1))
        given = recording(np.arange(count) / period, u, y, harmonics if seed % 5 else ())
        setup = replace(given.setup, has_offset=bool(seed % 2), input_measured=seed % 7 > 0)
        if record := find_periodic(replace(given, setup=setup)):
            for found in (periodic_estimate(record), periodic_estimate(record, plain=True)):
                assert np.isfinite(found.covariance).all() or found.warnings, seed
                found.to_json()
