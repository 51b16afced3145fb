import threading

import h5py
import numpy as np
import pytest
from scipy.io import loadmat

import daq_sampler as daq
from daq_sampler.config.examples import example_path
from daq_simulator import nidaq
from tests.feedback.stages import assert_covers, modal_matrix, two_axes_config
from tests.support import cli

TONES_HZ = np.array([1.3, 2.9, 4.7, 7.1, 11.3, 17.9, 23.3, 31.7])


def matrix(frequencies_hz, inputs=2):
    corners_hz = np.arange(5, 5 + 6 * inputs, 3).reshape(2, inputs, 1)
    return np.resize([1.0, 0.4, -0.7], (2, inputs, 1)) / (1 + 1j * frequencies_hz / corners_hz)


def experiment(rng, inputs=2, tones_hz=TONES_HZ, times_s=None, active=1.0):
    times_s = np.sort(rng.uniform(0, 6, 700)) if times_s is None else times_s
    phasors = active * np.exp(2j * np.pi * rng.random((inputs, len(tones_hz))))
    turns = np.exp(2j * np.pi * np.outer(times_s, tones_hz))
    u, y = ((turns @ part.T).real for part in (phasors, np.einsum("oil,il->ol", matrix(tones_hz, inputs), phasors)))
    return times_s, u + rng.normal(0, 0.01, u.shape), y + rng.normal(0, 0.02, y.shape)


def codes(estimate):
    return [warning.code for warning in estimate.warnings]


@pytest.mark.parametrize(("inputs", "count", "plain"), [(2, 2, False), (2, 2, True), (2, 5, False), (8, 9, True)])
def test_experiments_at_irregular_instants_give_the_matrix(inputs, count, plain):
    rng = np.random.default_rng(inputs + count)
    result = daq.estimate([experiment(rng, inputs) for _ in range(count)], frequencies_hz=TONES_HZ, plain=plain)
    assert (result.matrix.shape, codes(result)) == ((2, inputs, 8), [])
    assert_covers(result, matrix(TONES_HZ, inputs))
    assert [(line["output"], line["input"]) for line in result.to_json()["frf"][7:9]] == [("y", "u"), ("y", "u2")]
    assert np.einsum("olii->oil", result.row_covariance).real.ravel() == pytest.approx(
        np.trace(result.covariance, axis1=2, axis2=3).ravel()
    )


def test_periodic_experiments_agree_with_the_fft_and_a_picked_input_is_warned_of(tmp_path):
    rng, tones_hz, times_s = np.random.default_rng(0), np.arange(1, 301) / 4, np.arange(2048) / 256
    parts = [experiment(rng, 2, tones_hz, times_s) for _ in range(2)]
    paths = [tmp_path / f"{k}.npz" for k in range(2)]
    for path, (t, u, y) in zip(paths, parts, strict=True):
        np.savez(path, t=t, u=u, y=y)
    u, y = (np.stack([np.fft.rfft(part[k], axis=0)[2:602:2] for part in parts], 2) for k in (1, 2))
    plain, default = daq.estimate(paths, plain=True), daq.estimate(paths)
    kept = np.isin(tones_hz, plain.frequencies_hz)  # by chance, the two mixes are alike at a line or two
    assert kept.sum() > 295
    assert plain.matrix == pytest.approx((y @ np.linalg.inv(u))[kept].transpose(1, 2, 0))
    assert_covers(default, matrix(default.frequencies_hz))
    assert "unexplained-output" in codes(daq.estimate(paths[0], import_options=daq.ImportOptions(input_column="u2")))
    with pytest.raises(daq.InputError, match="cannot tell u, u2 apart at any line"):
        daq.estimate(paths[0])


def test_inputs_on_separate_tones_share_one_record():
    own = np.arange(8) % 2 == np.arange(2)[:, None]
    result = daq.estimate(experiment(np.random.default_rng(1), active=own))
    assert (np.isfinite(result.matrix) == own).all()
    assert (result.frequencies_hz == pytest.approx(TONES_HZ, abs=1e-3), "inputs-not-separated" in codes(result)) == (
        True,
        False,
    )
    assert_covers(result, matrix(result.frequencies_hz))


def test_it_names_the_lines_and_inputs_that_cannot_be_told_apart():
    rng, active = np.random.default_rng(2), np.ones((3, 2, 8))
    active[1, :, 3] = 0
    result = daq.estimate([experiment(rng, active=each) for each in active[:2]], frequencies_hz=TONES_HZ)
    assert 7.1 not in result.frequencies_hz
    assert "cannot tell u, u2 apart at 7.1 Hz" in result.warnings[0].message
    alone = daq.estimate(experiment(rng, active=np.array([[1], [0]])), frequencies_hz=TONES_HZ)
    assert (np.isfinite(alone.matrix).all((0, 2)).tolist(), "noise of u2" in alone.warnings[0].message) == (
        [True, False],
        True,
    )


def test_a_spare_experiment_shows_a_plant_that_changed():
    rng = np.random.default_rng(3)
    *same, (t, u, y) = (experiment(rng) for _ in range(3))
    assert "runs-disagree" in codes(daq.estimate([*same, (t, u, 1.05 * y)], frequencies_hz=TONES_HZ))


@pytest.fixture(scope="module")
def stage(tmp_path_factory):
    questions, snapshots, config = [], [], two_axes_config(plant={"noise_std": 3e-5, "disturbance_std": 1e-3})
    path = tmp_path_factory.mktemp("stage") / "stage.sqlite"
    result = daq.run(config, path=path, confirm=lambda text: not questions.append(text), on_update=snapshots.append)
    return config, result, questions, snapshots


def test_a_run_takes_the_drives_in_turn_each_within_its_own_limits(stage):
    config, result, (question,), snapshots = stage
    assert_covers(result.estimate, modal_matrix(config, result.estimate.frequencies_hz))
    stored = daq.open_run(result)
    assert [each.setup.channels[0].name for each in stored.rounds] == ["u", "u2"]
    peaks_v = [np.abs(each.setup.waveform.at(np.linspace(-1.25, 3.25, 50_000))).max() for each in stored.rounds]
    assert peaks_v == pytest.approx([3.98, 2.98], abs=0.05)
    assert ("each drive in turn" in question, snapshots[-1].measurement.estimate.matrix.shape[:2]) == (True, (2, 2))
    assert np.array_equal(stored.samples().values[-5:, 1], stored.rounds[1].samples().values[-5:, 0])


def test_each_axis_has_its_loop_with_the_other_closed(stage):
    config, result, *_ = stage
    loop, controller = daq.analyse_loop(result, input="u2"), config.plant.controller
    s = 2j * np.pi * loop.plant.frequencies_hz
    gains = np.polyval(controller.numerator, s) / np.polyval(controller.denominator, s)
    assert_covers(
        loop.sensitivity, np.linalg.inv(np.eye(2) + (gains * modal_matrix(config, s.imag / (2 * np.pi))).T)[:, 1, 1]
    )
    assert_covers(loop.controller, gains)


def test_the_fit_the_exports_and_the_views_carry_the_matrix(stage, tmp_path):
    config, result, *_ = stage
    estimate, models = result.estimate, daq.fit_model(result.estimate)
    truth = modal_matrix(config, np.array([50.0]))[..., 0]
    assert any(pole.natural_frequency_hz == pytest.approx(180, rel=0.02) for pole in models[3].poles)
    assert daq.to_control(models)(2j * np.pi * 50) == pytest.approx(truth, abs=0.03 * np.abs(truth).max())
    assert np.array_equal(daq.to_control(estimate).frdata, estimate.matrix)
    for suffix in ("npz", "mat", "h5", "csv", "uff"):
        daq.export(estimate, tmp_path / f"g.{suffix}")
    with np.load(tmp_path / "g.npz") as arrays, h5py.File(tmp_path / "g.h5") as file:
        for stored in (arrays["response"], loadmat(tmp_path / "g.mat")["ResponseData"], file["response"][()]):
            assert np.array_equal(stored, estimate.matrix)
    headings, *_, last = (tmp_path / "g.csv").read_text(encoding="utf-8").splitlines()
    assert last.split(",")[headings.split(",").index("input")] == "u2"
    for number, each in enumerate(daq.open_run(result).rounds):
        daq.export(each, tmp_path / f"{number}.csv")
    assert daq.estimate([tmp_path / "0.csv", tmp_path / "1.csv"]).response == pytest.approx(estimate.response, rel=0.05)
    assert cli("view", result.path, "--screenshot", tmp_path / "window.png").returncode == 0
    daq.write_report(result, tmp_path / "report.html")
    assert all(
        words in (tmp_path / "report.html").read_text(encoding="utf-8") for words in ("Magnitudes", "loop through u2")
    )


def test_measure_takes_the_drives_in_turn(tmp_path):
    config = two_axes_config(
        measure={"band_hz": [60, 290]},
        sampling={"min_gap_s": 5e-4},
        plant={"disturbance_std": 2e-4, "noise_std": 1e-4},
    )
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert (result.reached, result.rounds % 2, result.estimate.scaled_uncertainty.max() <= 0.02) == (True, 0, True)
    assert_covers(result.estimate, modal_matrix(config, result.estimate.frequencies_hz))
    assert np.sum(np.abs(result.estimate.frequencies_hz / 180 - 1) <= 0.04) >= 3
    assert np.array_equal(daq.estimate(result).response, result.estimate.response)


@pytest.mark.parametrize("stand_in", ["emulate", "dry_run"])
def test_the_example_is_within_half_a_percent(tmp_path, stand_in):
    config = daq.load_config(example_path("two-axis-stage"))
    estimate = daq.run(config, path=tmp_path / "run.sqlite", **{stand_in: True}).estimate
    errors = np.abs(estimate.matrix / modal_matrix(config, estimate.frequencies_hz) - 1)
    assert (errors.shape, np.quantile(errors, 0.95) < 0.005) == ((2, 2, 36), True)
    assert (errors.reshape(4, -1) < 4 * estimate.relative_uncertainty).all()


@pytest.mark.parametrize("ending", ["whole", "stopped", "aborted", "refused"])
def test_every_ni_drive_is_at_its_own_idle_level_however_a_run_ends(tmp_path, monkeypatch, ending):
    benches, stop, system = [], threading.Event(), nidaq.System
    monkeypatch.setattr(nidaq, "System", lambda wiring, bench: benches.append(bench) or system(wiring, bench))
    data = daq.load_config(example_path("two-axis-stage")).to_dict() | {"drives": [{}, {"idle_v": -0.5}]}
    config = daq.load_config(data).updated(
        safety={"idle_v": 0.25, "abort_outside": {"u2": [-2.0, 2.0]} if ending == "aborted" else None},
        excitation={"frequencies_hz": [30.0, 70.0], "ramp_s": 0.05},
        sampling={"window_s": 0.3, "samples": 200, "settle_s": 0.1},
        driver={"input": {"channel": "ai99"}} if ending == "refused" else {},
    )
    try:
        watch = (lambda snapshot: snapshot.measurement.round == 2 and stop.set()) if ending == "stopped" else None
        daq.run(config, path=tmp_path / "run.sqlite", emulate=True, stop=stop, on_update=watch, realtime=bool(watch))
    except daq.DeviceError:
        assert ending in ("aborted", "refused")
    (bench,) = benches
    levels_v = [bench.played(np.array([bench.now_s + 1]), drive)[0] for drive in (0, 1)]
    assert levels_v == pytest.approx([0.25, -0.5], abs=1e-3)
