"""Inputs that have no tones, against the response that scipy gives for the same filter."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import daq_sampler as daq
from tests.estimation.broadband_records import (
    EXCITATIONS,
    KINDS,
    RATE_HZ,
    Plant,
    broadband_record,
    excitation,
    lag,
    mode,
    squared_distances,
)

COUNT = 8000
TIMES_S = np.arange(COUNT) / RATE_HZ
PLANT = Plant([mode(43, 0.01), mode(171, 0.004, -0.15)])


def played(kind, seed=0, count=COUNT):
    return excitation(kind, count, np.random.default_rng(seed))


def record(u, plant=PLANT, seed=0, noise=0.003):
    return np.arange(len(u)) / RATE_HZ, u, plant(u) + np.random.default_rng([seed, 1]).normal(0, noise, len(u))


def held(found, *plants):
    truth = np.array([plant.response(found.frequencies_hz) for plant in plants or [PLANT]])
    return np.mean(squared_distances(found, truth) < 5.991)


def error(found, plant=PLANT):
    return np.median(np.abs(found.response[0] / plant.response(found.frequencies_hz) - 1))


def codes(found):
    return {warning.code for warning in found.warnings}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_named_and_its_error_bars_hold(kind):
    made = broadband_record(4, kind)
    found = made.estimate()
    assert found.method == "spectral"
    assert kind == "two-inputs" or found.excitation == made.excitation
    distances = squared_distances(found, made.truth(found.frequencies_hz))
    assert np.mean(distances < 5.991) > 0.85
    assert np.median(distances) > 0.3  # it is 1.39 for error bars that are no wider than they need be
    assert "unreliable" not in codes(found)


@pytest.mark.parametrize("kind", ["white-noise", "log-sweep", "binary"])
def test_peaks_are_resolved_and_flat_stretches_averaged_better_than_by_h1(kind):
    _, u, y = source = record(played(kind), noise=0.03)
    found = daq.estimate(source)
    f_hz = found.frequencies_hz
    assert np.sum(np.abs(f_hz - 43) <= 0.43) >= 3
    assert np.diff(f_hz)[f_hz[1:] > 100].max() > 10 / TIMES_S[-1]
    for length in (512, 2048, COUNT):
        h1_hz, cross = signal.csd(u, y, RATE_HZ, nperseg=length)
        h1 = np.interp(f_hz, h1_hz, cross / signal.welch(u, RATE_HZ, nperseg=length)[1])
        assert error(found) < 0.8 * np.median(np.abs(h1 / PLANT.response(f_hz) - 1))


def test_coherence_is_the_share_of_the_output_that_the_input_explains():
    plant = Plant([lag(50)])
    found = daq.estimate(record(played("white-noise"), plant, noise=0.2))
    explained = 0.49 * np.abs(plant.response(found.frequencies_hz)) ** 2
    assert np.median(np.abs(found.coherence[0] - explained / (explained + 0.04))) < 0.02
    assert found.to_json()["frf"][0]["coherence"] == found.coherence[0, 0]


def test_there_are_lines_only_where_the_input_excites():
    band = signal.sosfilt(signal.butter(8, [60, 140], "band", fs=RATE_HZ, output="sos"), played("white-noise"))
    t, u, y = record(band)
    found = daq.estimate((t, u + np.random.default_rng(5).normal(0, 0.003, COUNT), y))
    assert 40 < found.frequencies_hz[0] < 62  # at 40 and 200 Hz the drive is far below the noise
    assert 135 < found.frequencies_hz[-1] < 200
    assert held(found) > 0.85


def test_a_hit_at_the_very_start_needs_no_transient():
    u = np.zeros(COUNT)
    u[3:6] = 10, 20, 10
    found = daq.estimate(record(u))
    assert error(found) < 0.01
    assert held(found) > 0.85
    assert not found.warnings


def test_a_response_that_is_cut_off_is_named_and_allowed_for():
    u, plant = np.zeros(1500), Plant([mode(43, 0.005)])
    u[3:6] = 10, 20, 10
    found = daq.estimate(record(u, plant))
    assert "has not come to rest" in found.warnings[0].message
    assert held(found, plant) > 0.85


def test_an_integrator_s_step_response_is_not_trusted():
    assert "unreliable" in codes(daq.estimate(record(1.0 * (TIMES_S > 0.2), Plant([([0.001], [1, -1])]))))


def test_a_double_hit_and_overloads_are_named():
    t, u, y = record(played("one-hit"))
    double = daq.estimate(record(u + 0.5 * np.roll(u, 30)))
    assert "30 ms" in next(each.message for each in double.warnings if each.code == "double-hit")
    assert held(double) > 0.85
    assert {"clipping", "unreliable"} <= codes(daq.estimate((t, u, np.clip(y, -0.6 * y.max(), 0.6 * y.max()))))
    t, u, y = record(np.convolve(np.arange(COUNT) == 200, 20 * np.hanning(14), "same"))
    assert "overloaded" in daq.estimate((t, np.minimum(u, 15), y)).warnings[0].message


def test_records_of_any_kind_and_length_are_averaged_on_common_lines_in_any_order():
    kinds = {"one-hit": COUNT, "white-noise": 6000, "log-sweep": 9000}
    sources = [record(played(kind, 0, count), seed=count, noise=0.02) for kind, count in kinds.items()]
    found = daq.estimate(sources)
    assert found.excitation == "mixed"
    assert held(found) > 0.85
    assert error(found) < min(error(daq.estimate(each)) for each in sources) * 1.1
    assert np.median(found.degrees_of_freedom) > 100
    np.testing.assert_allclose(daq.estimate(sources[::-1]).response, found.response, rtol=1e-9)


def test_several_inputs_are_told_apart_by_experiments_that_each_mix_them():
    other, rng = Plant([lag(30)]), np.random.default_rng(0)

    def experiment(mix, seed):
        u = np.outer(played("white-noise", seed), mix) + rng.normal(0, 1e-4, (COUNT, 2))
        return TIMES_S, u, PLANT(u[:, 0]) + other(u[:, 1]) + rng.normal(0, 0.003, COUNT)

    for mixes in ([(1, 1), (1, -1)], [(1, 0), (0, 1)]):
        found = daq.estimate([experiment(mix, seed) for seed, mix in enumerate(mixes, 1)])
        assert held(found, PLANT, other) > 0.85
        assert np.nanmedian(found.scaled_uncertainty) < 0.03
    with pytest.raises(daq.InputError, match="cannot tell"):
        daq.estimate(experiment((1, 1), 1))


def closed_loop(kind="white-noise"):
    (b, a), gain, rng = ([0, 0.06], [1, -0.98]), 4.0, np.random.default_rng(3)
    r, load = played(kind), signal.lfilter([0.03], [1, -0.9], rng.normal(0, 1, COUNT))
    u = signal.lfilter(a, np.add(a, gain * np.array(b)), r - gain * load)
    y = (r - u) / gain + rng.normal(0, 1e-4, COUNT)
    return pd.DataFrame({"t": TIMES_S, "u": u, "y": y, "w": r}), Plant([(b, a)])


@pytest.mark.parametrize("kind", ["white-noise", "log-sweep", "band-noise"])
def test_under_feedback_the_reference_is_the_instrument_and_is_asked_for(kind):
    frame, plant = closed_loop(kind)
    found = daq.estimate(frame, import_options=daq.ImportOptions(reference_column="w"))
    assert held(found, plant) > 0.85
    unused = daq.estimate(frame, import_options=daq.ImportOptions(output_columns=["y"]))
    assert held(unused, plant) < 0.85
    assert "--reference-column w" in str(next(each for each in unused.warnings if each.code == "unused-reference"))


@pytest.mark.parametrize(("kind", "load"), [("white-noise", 0.5), ("log-sweep", 0.5), ("log-sweep", 0.0)])
def test_another_output_is_not_taken_for_a_reference(kind, load):
    t, u, _ = record(played(kind))
    disturbed = u + load * played("white-noise", 1)
    y, w = record(disturbed)[2], record(disturbed, Plant([mode(80, 0.02)]), seed=1)[2]
    frame = pd.DataFrame({"t": t, "u": u, "y": y, "w": w})
    assert "unused-reference" not in codes(daq.estimate(frame, import_options=daq.ImportOptions(output_columns=["y"])))


@pytest.mark.parametrize("kind", ["white-noise", "log-sweep"])
def test_a_loop_has_its_margin_from_a_broadband_reference(kind):
    frame, plant = closed_loop(kind)
    dense_hz = np.geomspace(5, 200, 20_000)
    loop = 4 * plant.response(dense_hz)
    truth_deg = np.angle(-loop[np.argmax(np.abs(loop) < 1)], deg=True)
    found = daq.analyse_loop(frame, import_options=daq.ImportOptions(reference_column="w")).to_json()
    assert abs(found["phase_margin_deg"] - truth_deg) < 3 * found["phase_margin_std_deg"] < 15


def test_channels_that_are_read_in_turn_give_the_plant_s_own_phase():
    u = played("band-noise")
    later = np.fft.irfft(np.fft.rfft(u) * np.exp(0.6j * np.pi * np.fft.rfftfreq(COUNT)))
    times_s, values = np.column_stack([TIMES_S, TIMES_S + 0.3 / RATE_HZ]), np.column_stack([u, record(later)[2]])
    assert held(daq.estimate(daq.Samples.of(times_s, values))) > 0.85


def test_a_long_dead_time_costs_no_accuracy():
    late = Plant(PLANT.sections, 900)
    found = daq.estimate(record(played("white-noise"), late))
    assert error(found, late) < 2 * error(daq.estimate(record(played("white-noise"))))
    assert held(found, late) > 0.85


def test_hum_on_a_bin_spoils_no_line():
    t, u, y = record(played("white-noise"))
    found = daq.estimate((t, u, y + 0.5 * np.sin(2 * np.pi * 50 * t)))
    near = found.at_lines(np.abs(found.frequencies_hz - 50) < 3)
    assert np.abs(near.response[0] / PLANT.response(near.frequencies_hz) - 1).max() < 0.01


def worst(made):
    found = made.estimate()
    return np.sqrt(squared_distances(found, made.truth(found.frequencies_hz)).max())


def test_drift_is_not_taken_for_the_response_below_a_sweep_s_start():
    assert worst(broadband_record(2, "drift")) < 6


def test_a_few_lost_rows_in_a_clean_sweep_are_allowed_for():
    assert worst(broadband_record(13, "lost-rows")) < 6


def test_noise_on_the_input_s_sensor_is_allowed_for():
    plant = Plant([lag(200)])
    t, u, y = record(signal.lfilter(*lag(20), played("white-noise", count=30_000)), plant, noise=1e-4)
    found = daq.estimate((t, u + np.random.default_rng(7).normal(0, 0.015, len(u)), y))
    assert held(found.at_lines(found.frequencies_hz > 150), plant) > 0.7


def test_a_gap_in_a_sweep_widens_the_lines_that_it_hides():
    t, u, y = record(played("linear-sweep"))
    y[2000:2150] = np.nan
    found = daq.estimate((t, u, y))
    assert "unreliable" in codes(found)
    assert np.sqrt(squared_distances(found, PLANT.response(found.frequencies_hz)[None]).max()) < 6


def test_detail_finer_than_the_lines_widens_them():
    u, shares = np.r_[played("log-sweep"), np.zeros(1000)], []
    for seed in range(4):
        echoes = np.random.default_rng(seed).normal(0, 0.01, 900) * np.exp(-np.arange(900) / 300)
        plant = Plant([(np.append(1, echoes), [1])])
        shares.append(held(daq.estimate(record(u, plant, noise=0.1)), plant))
    assert np.mean(shares) > 0.78


def test_a_long_record_is_fitted_in_long_pieces_and_still_resolves_a_narrow_peak(monkeypatch):
    monkeypatch.setattr("daq_sampler.estimation.spectral.local_model._POINTS_AT_ONCE", 1000)  # as with millions of rows
    plant = Plant([mode(43, 0.001, 0.02), lag(100)])
    found = daq.estimate(record(played("white-noise", count=150_000), plant))
    assert np.sum(np.abs(found.frequencies_hz - 43) <= 0.043) >= 3
    assert 0.9 < held(found, plant) < 0.99


@pytest.mark.parametrize(
    ("u", "kind"),
    [
        (1.0 * ((TIMES_S > 1) & (TIMES_S < 2)), "binary"),
        (np.floor(TIMES_S / 1.7), "step"),
        (signal.lfilter(*lag(3), TIMES_S > 1), "step"),
        (np.cumsum(played("white-noise")) / 10, "noise"),
        (signal.sosfilt(signal.butter(4, [38, 48], "band", fs=RATE_HZ, output="sos"), played("white-noise")), "noise"),
        (np.r_[np.zeros(500), played("linear-sweep", count=2000), np.zeros(3000)], "sweep"),
        (np.tile(signal.max_len_seq(9)[0] - 0.5, 4), "periodic"),
        (np.cos(2 * np.pi * np.outer(TIMES_S, [3.37, 21.93, 88.11])).sum(1), "tones"),
    ],
    ids=["pulse", "stairs", "soft step", "random walk", "narrow band", "burst", "repeated sequence", "tones"],
)
def test_other_shapes_get_no_invented_tones(u, kind):
    found = daq.estimate(record(u))
    assert found.excitation == kind
    assert held(found) > 0.85 or len(found.frequencies_hz) == 3


def test_one_period_of_a_sweep_on_odd_lines():
    lines_hz = np.arange(1.0, 200, 2)
    u = np.cos(2 * np.pi * np.outer(TIMES_S, lines_hz) - np.pi * np.arange(100) ** 2 / 100).sum(1) / 10
    found = daq.estimate(tuple(each[-1000:] for each in record(u)))
    np.testing.assert_allclose(found.frequencies_hz, lines_hz)
    assert held(found) > 0.85


def test_tones_at_instants_near_a_grid_are_not_taken_for_noise():
    rng, tones_hz = np.random.default_rng(0), [812.3, 1730.9, 2904.4]
    t = (np.arange(10_000) + rng.uniform(-0.45, 0.45, 10_000)) / RATE_HZ
    u = np.cos(2 * np.pi * np.outer(t, tones_hz)).sum(1) + rng.normal(0, 0.01, len(t))
    np.testing.assert_allclose(daq.estimate((t, u, u / 2)).frequencies_hz, tones_hz, rtol=1e-5)


@pytest.mark.parametrize("kind", [kind for kind in EXCITATIONS if kind != "step"])
def test_irregular_instants_without_tones_are_refused_with_the_reason(kind):
    t = np.sort(np.random.default_rng(0).uniform(0, 20, 20_000))
    u = np.interp(t, np.arange(20_000) / RATE_HZ, played(kind, count=20_000))
    with pytest.raises(daq.InputError, match="not evenly spaced, and the input is not made of steady tones"):
        daq.estimate((t, u, u))


@pytest.mark.parametrize("option", ["plain", "robust"])
def test_an_option_for_tones_is_refused(option):
    with pytest.raises(daq.InputError, match=f"{option}: that is for an input of tones"):
        daq.estimate(record(played("white-noise")), **{option: True})


def test_an_output_that_does_not_follow_the_input_is_named():
    assert "unexplained-output" in codes(daq.estimate((TIMES_S, played("white-noise"), played("white-noise", 1))))
