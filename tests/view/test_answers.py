"""What is printed first, and what only with the details."""

import math
import os
import re
from dataclasses import replace

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.errors import DaqWarning
from daq_sampler.response.estimate import with_delay_errors
from daq_sampler.view.terminal.messages import say_warnings
from tests.modelling.plants import codes, modal, noisy_lines
from tests.planning.plants import measure_config, modal as modal_section
from tests.support import cli, write_config

THREE_MODES = (23.3, 0.02, 1.0), (97.1, 0.01, 0.12), (311.0, 0.005, 0.02)
BAND_HZ = np.geomspace(5, 500, 60)


def lines_of(truth, f_hz=BAND_HZ, relative=0.002):
    return noisy_lines(np.random.default_rng(0), f_hz, truth, relative)


def numbers_after(name, text):
    """Of each row with this name, the first value and its error."""
    return np.array(re.findall(rf"^  {name} +(\S+) ± (\S+)", text, re.MULTILINE), dtype=float)


def test_measure_says_little_and_its_advice_gives_the_rest(tmp_path):
    config = write_config(tmp_path, measure_config(modal_section((40, 0.1, 1)), (10, 100)))
    done = cli("measure", config, "-o", "m.sqlite", "--view", "none", cwd=tmp_path)
    assert len((done.stdout + done.stderr).splitlines()) <= 10
    assert numbers_after("Mode", done.stdout)[:, 0] == pytest.approx([40], rel=0.01)
    assert all(words in done.stdout for words in ("standard error of 2% or less", "simulated"))
    lines, model = (cli(*each.split(), cwd=tmp_path) for each in re.findall(r": daq-sampler (.*)", done.stderr))
    assert len(lines.stdout.splitlines()) > len(daq.estimate(tmp_path / "m.sqlite").frequencies_hz)
    assert "Coefficients" in model.stdout
    assert ["could hide" in text for text in (done.stdout + done.stderr, lines.stdout)] == [True, True]


def test_a_low_pass_gives_its_corner_and_gain_with_the_errors_of_least_squares():
    s = 1j * BAND_HZ / 50
    text = str(daq.fit_model(lines_of(3 / (1 + s)), poles=1))
    # The slopes of log G by the logarithms of the static gain and of the corner.
    slopes = np.array([np.ones(len(s)), s / (1 + s)])
    covariance = np.linalg.inv((slopes.conj() @ slopes.T).real * 2 / 0.002**2)
    gain, at_lowest = abs(3 / (1 + s[0])), slopes[:, 0].real
    for name, value, variance in (("Corner", 50, covariance[1, 1]), ("Gain", gain, at_lowest @ covariance @ at_lowest)):
        ((shown, std),) = numbers_after(name, text)
        assert std == pytest.approx(value * math.sqrt(variance), rel=0.2)
        assert abs(shown - value) < 4 * std


def test_the_gain_of_a_high_pass_is_that_of_its_passband():
    s = 1j * BAND_HZ / 20
    assert re.search(r"Gain +1\.99.* V/V +at 500 Hz", str(daq.fit_model(lines_of(2 * s / (1 + s)), poles=1, zeros=1)))


def test_no_gain_or_notch_is_read_off_lines_that_are_mere_noise():
    f_hz = np.geomspace(0.1, 200, 60)
    s = 1j * f_hz / 40
    accelerance = (s**2 + 1e-4) / (s**2 + 0.1 * s + 1)  # its notch is at 0.4 Hz
    noise = np.random.default_rng(0).normal(0, 1e-3, (60, 2)) @ [1, 1j]
    known = {"covariance": np.tile(1e-6 * np.eye(2), (1, 60, 1, 1)), "degrees_of_freedom": np.full((1, 60), 1e6)}
    model = daq.fit_model(replace(daq.estimate((f_hz, accelerance + noise)), **known), poles=2, zeros=2)
    assert 1 < model.band_hz[0] < 4
    assert [len(numbers_after(name, str(model))) for name in ("Mode", "Notch")] == [1, 0]
    ((gain, std),) = numbers_after("Gain", str(model))
    assert std < gain / 3


@pytest.mark.parametrize("outer_hz", [2.0, 900.0])
def test_a_pole_pair_outside_the_band_is_no_mode(outer_hz):
    truth = modal([(50, 0.05, 1), (outer_hz, 0.1, 1)]).response(BAND_HZ)
    model = daq.fit_model(lines_of(truth, relative=1e-4), poles=4, zeros=2)
    assert [each.natural_frequency_hz for each in model.modes] == pytest.approx([50], rel=0.01)
    assert len(model.to_json()["poles"]) == 2
    assert len(numbers_after("Mode", str(model))) == len(numbers_after("mode", model.details())) == 1
    assert numbers_after("pole pair", model.details())[:, 0] == pytest.approx([outer_hz], rel=0.02)
    assert "j" not in model.details()


@pytest.mark.parametrize(("pole_hz", "warnings"), [(100, {"unphysical-model"}), (5000, set())])
def test_an_unstable_pole_above_the_band_says_nothing_of_the_plant(pole_hz, warnings):
    model = daq.fit_model(lines_of(1 / (1 - 1j * BAND_HZ / pole_hz)), poles=1)
    assert codes(model) - {"poor-fit"} == warnings
    assert ("do not simulate" in str(model)) == (not warnings)


def test_thousands_of_lines_print_as_their_peaks_and_dips():
    f_hz, plant = np.linspace(5, 500, 5000), modal(THREE_MODES)
    lines = lines_of(plant.response(f_hz), f_hz, relative=0.02)
    text = str(lines)
    found = {mark: [*map(float, re.findall(rf"^  {mark} +(\S+)", text, re.MULTILINE))] for mark in ("peak", "dip")}
    assert len(text.splitlines()) < 20
    assert found["peak"] == pytest.approx([mode[0] for mode in THREE_MODES], rel=0.02)
    assert found["dip"] == pytest.approx(np.unique(np.abs(plant.zeros).round(3)) / math.tau, rel=0.02)
    assert "±2.8% in the median" in text
    assert len(lines.details().splitlines()) > 5000
    assert lines._repr_html_().count("<tr>") > 5000


def test_noise_makes_no_peaks():
    f_hz = np.linspace(5, 500, 5000)
    assert not re.search("peak|dip", str(lines_of(np.ones(5000), f_hz, relative=0.2)))


def test_a_short_table_is_the_answer():
    lines = lines_of(np.ones(20), BAND_HZ[:20])
    assert len(str(lines).splitlines()) == 22
    assert str(lines) == lines.details()


@pytest.mark.parametrize("count", [5, 60])
def test_an_unknown_delay_leaves_no_phase_columns(count):
    lines = lines_of(np.ones(count), BAND_HZ[:count])
    source, sink = lines.channels
    late = with_delay_errors(replace(lines, channels=(source, replace(sink, delay_std_s=math.inf))))
    assert ["phase (deg)" in each.details() for each in (lines, late)] == [True, False]


def test_prose_is_wrapped_between_words_only_on_a_terminal(monkeypatch, capfd):
    warning = DaqWarning("code", " ".join(["well-known"] * 30))
    say_warnings([warning])
    assert capfd.readouterr().err.splitlines() == [warning.labelled]
    monkeypatch.setattr(os, "get_terminal_size", lambda _: os.terminal_size((80, 24)))
    say_warnings([warning])
    wrapped = capfd.readouterr().err
    assert max(map(len, wrapped.splitlines())) <= 80
    assert wrapped.split() == warning.labelled.split()
