import json

import control
import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.config.examples import example_path
from daq_simulator.bench import Bench
from daq_simulator.feedback import Rigging
from tests.feedback.stages import (
    LEAD,
    STAGE,
    assert_covers,
    loop_truth,
    margin_errors,
    stage_config,
    stage_to_measure,
    systems,
)
from tests.support import cli

UNSTABLE = {
    "numerator": [400.0],
    "denominator": [1.0, -60.0],
    "controller": {"numerator": [1.0, 30.0], "denominator": [1e-3, 1.0, 0.0]},
}


def assert_right(config, loop):
    for name, truth in loop_truth(config, loop.plant.frequencies_hz).items():
        assert_covers(getattr(loop, name), truth)
    assert np.abs(margin_errors(config, loop)).max() < 4
    assert loop.phase_margin_std_deg < 1


@pytest.mark.parametrize("injection", ["input", "set-point"])
@pytest.mark.parametrize("plant", [{}, UNSTABLE, {"delay_s": 1e-3}], ids=["integrating", "unstable", "delayed"])
def test_the_simulated_loop_follows_python_control(plant, injection):
    config = stage_config(plant=plant | {"disturbance_std": None})
    system, controller = (control.ss(each) for each in systems(config))
    system = system * control.ss(control.tf(*control.pade(1e-3, 4))) if config.plant.delay_s else system
    to_input = (
        control.feedback(1, controller * system) if injection == "input" else control.feedback(controller, system)
    )
    times_s, waveform = (
        np.linspace(0, 0.2, 20_001),
        daq.Waveform((13.0, 40.0), (1.0, 0.5), (0.3, 2.0), 0.2, 0, 0.02, 0, 1),
    )
    bench = Bench(config.plant, rigging=Rigging(injection))
    bench.play(waveform, 0.02, 0.0)
    for channel, closed in enumerate((to_input, system * to_input)):
        expected = control.forced_response(closed, times_s, waveform.at(times_s - 0.02)).outputs[::100]
        assert bench.clean(channel, times_s[::100]) == pytest.approx(expected, abs=1e-4)


def test_the_load_has_its_stated_size_and_goes_round_the_loop():
    config, times_s = stage_config(), np.arange(1, 60, 0.005)
    plant, controller = systems(config)
    shape = control.tf([1], [config.plant.disturbance_time_s, 1]) * np.sqrt(2 * config.plant.disturbance_time_s) * 0.02
    rates, bench = np.linspace(0, 3000, 30_001)[1:], Bench(config.plant)
    for channel, path in enumerate((control.feedback(plant * controller), control.feedback(plant, controller))):
        expected = np.sqrt(np.sum(np.abs((path * shape)(1j * rates)) ** 2) * rates[0] / np.pi)
        assert bench.clean(channel, times_s).std() == pytest.approx(expected, rel=0.06)


def test_an_unstable_loop_is_refused_with_its_poles(tmp_path):
    config = stage_config(plant={"numerator": [10 * STAGE["numerator"][0]]})
    pole = max(
        control.feedback(control.series(*systems(config))).poles(), key=lambda pole: (round(pole.real), pole.imag)
    )
    with pytest.raises(daq.InputError, match=f"not stable, with poles at .*{pole.real:.4g} ± {pole.imag:.4g}j"):
        daq.run(config, path=tmp_path / "run.sqlite")
    with pytest.raises(daq.InputError, match=r"add \[plant.controller\]"):
        stage_config(plant={"controller": None})


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"loop": {"injection": "set-point"}},
        {"loop": {"drive_gain": -0.5}, "safety": {"input_gain": 1.0}},
        {"loop": {"reference": "r"}, "plant": {"clock_error_ppm": 40.0}},
    ],
    ids=["at the input", "at the set point", "through a gain", "measured reference"],
)
def test_one_run_gives_the_whole_loop(tmp_path, sections):
    config = stage_config(**sections)
    result = daq.run(config, path=tmp_path / "run.sqlite")
    assert result.estimate.response.shape == (1, 30)
    assert_right(config, daq.analyse_loop(result))


def test_a_data_file_needs_its_reference(tmp_path):
    config = stage_config(loop={"reference": "r"})
    samples = daq.open_run(daq.run(config, path=tmp_path / "run.sqlite")).samples()
    table = np.column_stack([samples.times_s[:, 0], samples.values])
    np.savetxt(tmp_path / "loop.csv", table, delimiter=",", header="t,u,y,noise", comments="")
    with pytest.raises(daq.InputError, match="--reference-column"):
        daq.analyse_loop(tmp_path / "loop.csv", config=config)
    options = daq.ImportOptions(reference_column="noise")
    assert_right(config, daq.analyse_loop(tmp_path / "loop.csv", config=config, import_options=options))
    daq.export(tmp_path / "run.sqlite", tmp_path / "export.csv")
    assert_right(config, daq.analyse_loop(tmp_path / "export.csv"))


def test_every_crossing_is_given_and_the_least_margin_leads(tmp_path):
    rate = 2 * np.pi * 220
    plant = {
        "denominator": [1.0, 0.012 * rate, rate**2, 0.0, 0.0],
        "disturbance_std": None,
        "noise_std": 1e-5,
        "input_noise_std": 1e-5,
    }
    tones_hz = np.r_[np.geomspace(6, 190, 24), 214, 218, 219.3, 220.7, 222, 226, 290]
    config = stage_config(plant=plant, excitation={"frequencies_hz": tones_hz})
    loop = daq.analyse_loop(daq.run(config, path=tmp_path / "run.sqlite"))
    _, margins_deg, _, _, rates, _ = control.stability_margins(control.series(*systems(config)), returnall=True)
    assert [each.f_hz for each in loop.gain_crossings] == pytest.approx(rates / (2 * np.pi), rel=1e-3)
    assert [each.margin for each in loop.gain_crossings] == pytest.approx(margins_deg, abs=0.3)
    assert (len(rates), loop.phase_margin_deg) == (3, pytest.approx(min(margins_deg, key=abs), abs=0.3))


@pytest.mark.parametrize(
    ("band", "code", "unknown"),
    [
        ((6, 50, 20), "band-too-narrow", "gain_margin_db"),
        ((40, 150, 12), "band-too-narrow", "crossover_hz"),
        ((6, 290, 5), "sparse-lines", "modulus_margin"),
        ((6, 290, 9), "sparse-lines", None),
    ],
)
def test_it_says_what_the_lines_cannot_tell(tmp_path, band, code, unknown):
    config = stage_config(excitation={"frequencies_hz": np.geomspace(*band)}, plant={"disturbance_std": None})
    found = daq.analyse_loop(daq.run(config, path=tmp_path / "run.sqlite")).to_json()
    assert code in [warning["code"] for warning in found["warnings"]]
    assert unknown is None or found[unknown] is None


def test_the_command_prints_draws_and_reports(tmp_path):
    config = stage_config()
    path = daq.run(config, path=tmp_path / "run.sqlite").path
    found = json.loads(cli("loop", path, "--json", "-o", tmp_path / "loop.svg").stdout)
    assert (len(found["open_loop"]), len(found["sensitivity"]), round(found["crossover_hz"])) == (30, 30, 25)
    assert all(title in (tmp_path / "loop.svg").read_text(encoding="utf-8") for title in ("Nichols", "Nyquist"))
    daq.write_report(path, tmp_path / "report.html")
    assert "Phase margin" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_measure_aims_its_lines_at_the_margins(tmp_path):
    config = stage_to_measure(measure={"band_hz": [10, 290]})
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    loop = daq.analyse_loop(result)
    assert result.reached
    assert result.rig_time_s < 60
    assert not any(each.intent.rms_v for each in daq.open_run(result).rounds), "slow noise passed for distortion"
    assert not {"distortion", "plant-changed", "unreliable"} & {each.code for each in result.estimate.warnings}
    assert_right(config, loop)
    assert str(result).splitlines()[1:4] == str(loop).splitlines()[1:4]
    for f_hz in (loop.crossover_hz, loop.phase_crossover_hz, loop.modulus_margin_hz):
        assert np.sum(np.abs(result.estimate.frequencies_hz / f_hz - 1) < 0.12) >= 4


def test_noise_that_a_loop_has_shaped_passes_for_no_distortion_or_change(tmp_path):
    codes = []
    for seed in range(6):
        config = stage_config(
            excitation={"frequencies_hz": [8.8, 25, 26.2]},
            sampling={"window_s": 2.0, "samples": 4000, "min_gap_s": 2e-4},
            plant={"disturbance_std": 0.003, "noise_std": 1e-4, "seed": seed},
        )
        codes += [each.code for each in daq.run(config, path=tmp_path / f"{seed}.sqlite").estimate.warnings]
    assert "coloured-noise" in codes
    assert not {"distortion", "plant-changed"} & set(codes)


def test_an_emulated_x_series_takes_a_loop(tmp_path):
    config = daq.load_config(example_path("ni-x-series")).updated(
        excitation={"frequencies_hz": np.geomspace(6, 290, 30), "amplitudes": 0.1},
        sampling={"settle_s": 0.6},
        design={"effort": 0.02},
        plant=STAGE | {"controller": LEAD},
    )
    loop = daq.analyse_loop(daq.run(config, path=tmp_path / "run.sqlite", emulate=True))
    assert np.abs(margin_errors(config, loop)).max() < 4
    assert loop.phase_margin_std_deg < 0.2
