"""Whole runs, from the config to the response."""

import time
from functools import partial

import numpy as np
import pytest

from daq_sampler.errors import InputError
from daq_sampler.jobs.rig.run import run
from daq_sampler.runfile.reader import open_run
from daq_simulator import mcu
from daq_simulator.mcu.chip import Quirks
from daq_simulator.mcu.uno import Cable, EmulatedUno
from tests.mcu.rig import emulated, example, random_ticks
from tests.support import clipped_shares

pytestmark = pytest.mark.usefixtures("avr_tools")

FILTERED_PWM = {"driver": {"pwm_filter_hz": 340.0}, "estimation": {"input": "measured"}}


def assert_identified(tmp_path, name, sections, tolerance):
    config = example(name, design={"effort": 0.05}, **sections)
    estimate = run(config, path=tmp_path / "run.sqlite", emulate=True).estimate.to_json()
    frequencies_hz = np.array([line["f_hz"] for line in estimate["frf"]])
    response = np.array([complex(line["re"], line["im"]) for line in estimate["frf"]])
    s = 2j * np.pi * frequencies_hz
    truth = np.polyval(config.plant.numerator, s) / np.polyval(config.plant.denominator, s)
    assert len(response) == 9
    assert np.abs(response / truth - 1).max() < tolerance
    assert estimate["complete"]
    assert not open_run(tmp_path / "run.sqlite").samples().flags.any()


@pytest.mark.parametrize("sleep_converts", [True, False], ids=["sleep converts", "sleep does not"])
@pytest.mark.parametrize("name", ["uno", "mcp4921", "external"])
def test_each_example_is_right_whatever_sleep_does_to_the_adc(tmp_path, monkeypatch, name, sleep_converts):
    monkeypatch.setattr(mcu, "EmulatedUno", partial(EmulatedUno, quirks=Quirks(sleep_converts=sleep_converts)))
    assert_identified(tmp_path, name, {}, 0.005)


@pytest.mark.parametrize(
    ("name", "sections", "tolerance"),
    [
        ("uno", {"plant": {"numerator": [0.3]}}, 0.01),
        ("uno", {"plant": {"numerator": [2.5]}}, 0.01),
        ("uno", FILTERED_PWM, 0.03),  # the ripple on the measured input gives error bars of 1%
        ("mcp4921", {"estimation": {"input": "commanded"}}, 0.01),
        ("external", {"plant": {"clock_error_ppm": -2000.0}}, 0.02),
    ],
    ids=["weak", "strong", "filtered pwm", "commanded", "3 kHz on a slow clock"],
)
def test_other_plants_and_wirings_are_identified(tmp_path, name, sections, tolerance):
    assert_identified(tmp_path, name, sections, tolerance)


def test_a_generator_beyond_the_pin_is_refused_unless_a_divider_brings_it_into_range(tmp_path):
    bipolar = {"excitation": {"offset": 0.0, "amplitudes": 0.3}, "design": {"method": "random"}}
    with pytest.raises(InputError, match=r"takes only 0 to 5 V.*input_gain"):
        run(example("external", **bipolar), path=tmp_path / "refused.sqlite", emulate=True)

    high = {"excitation": {"offset": 7.0}, "plant": {"numerator": [1e8]}}
    divided = {"safety": {"input_gain": 0.5, "input_shift_v": 0.25}, "driver": {"input": {"scale": 2, "offset": -0.5}}}
    assert_identified(tmp_path, "external", high | divided, 0.02)


def test_the_error_bars_of_a_commanded_input_allow_for_the_settling_of_the_dac(tmp_path):
    """Where a delay of 2.25 us, half the settling time, would be several times the error that noise explains."""
    tone = {"frequencies_hz": [700.0], "amplitudes": 1.0}
    config = example(
        excitation=tone, design={"method": "random"}, plant={"numerator": [3000.0], "denominator": [1, 3000]}
    )
    config = config.updated(estimation={"input": "commanded"}, sampling={"window_s": 1.0, "samples": 500})
    estimate = run(config, path=tmp_path / "run.sqlite", emulate=True).estimate
    relative_std = np.sqrt(np.trace(estimate.covariance[0, 1])) / abs(estimate.response[0, 1])
    assert 1 < relative_std / (2 * np.pi * 700 * 2.25e-6) < 2


@pytest.mark.parametrize("stand_in", ["emulate", "dry_run"])
def test_channels_are_named_and_scaled(tmp_path, stand_in):
    channels = {
        "input": {"name": "force", "unit": "N", "scale": 20.0},
        "outputs": [{"name": "position", "unit": "mm", "scale": -2.5, "offset": 1.0}],
    }
    config = example(
        "mcp4921", design={"method": "random"}, sampling={"window_s": 1.0, "samples": 300}, driver=channels
    )
    estimate = run(config, path=tmp_path / "run.sqlite", **{stand_in: True}).estimate
    s = 2j * np.pi * estimate.frequencies_hz[1:]
    truth = np.polyval(config.plant.numerator, s) / np.polyval(config.plant.denominator, s)
    np.testing.assert_allclose(estimate.response[0, 1:], truth * -2.5 / 20, rtol=0.02)
    assert [(channel.name, channel.unit) for channel in estimate.channels] == [("force", "N"), ("position", "mm")]


def test_the_outside_generator_example_is_sampled_far_below_its_tones():
    config = example("external")
    assert config.sampling.samples / config.sampling.window_s < 500 < min(config.excitation.tones_hz)


def test_a_slow_machine_gives_the_same_samples():
    config = example("external", sampling={"window_s": 0.5})
    pauses_s = iter([0.0, 0.3, 0.0, 0.0, 0.0, 0.0, 0.0, 0.3, 0.0, 0.0, 1.3, 0.0, 0.2])

    def dawdle(data):
        time.sleep(next(pauses_s, 0.0))
        return data

    ticks = random_ticks(config, 300)
    with emulated(config) as quick, emulated(config, cable=Cable(to_host=dawdle)) as slow:
        assert np.array_equal(quick.capture(ticks).values, slow.capture(ticks).values)
    assert next(pauses_s, None) is None


def test_real_time_takes_as_long_as_the_run():
    config = example("external", sampling={"window_s": 2.0})
    ticks = random_ticks(config, 200)
    with emulated(config, realtime=True) as rig:
        began_s = time.perf_counter()
        samples = rig.capture(ticks)
        assert time.perf_counter() - began_s > samples.times_s[-1, 0] > 1.9
    assert not samples.flags.any()


def test_a_dry_run_clips_where_the_device_does(tmp_path):
    config = example(
        "mcp4921", design={"method": "random"}, sampling={"window_s": 1.0, "samples": 300}, plant={"numerator": [1.8e6]}
    )
    shares = clipped_shares(config, tmp_path)
    assert shares[0][0] == 0
    assert shares[0][1] > 0.15
    np.testing.assert_allclose(shares[0], shares[1], atol=0.03)
