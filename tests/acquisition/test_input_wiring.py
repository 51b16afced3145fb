"""A generator that would overdrive the input, and the divider that makes it fit."""

import numpy as np
import pytest

from daq_sampler import InputError, check_loopback, check_rig, load_config, open_run, run
from daq_sampler.config.examples import example_path
from daq_sampler.jobs.devices import true_response
from tests.support import quick_config, quick_response

DIVIDER = {"input_gain": 0.25, "input_shift_v": 2.5}


def arduino(**sections):
    """Up to 8 V either way, for a pin that takes 0 to 5 V."""
    config = load_config(example_path("arduino-external"))
    return config.updated(design={"method": "random"}, excitation={"amplitudes": 1.0, "offset": 0.0}).updated(
        **sections
    )


@pytest.mark.parametrize("stand_in", [{}, {"dry_run": True}])
def test_an_overdriven_pin_is_refused_before_any_device_is_opened(tmp_path, stand_in):
    config = arduino(driver={"port": str(tmp_path / "no-such-port"), "input": {"scale": 0.01}})
    for job in (lambda: check_rig(config), lambda: run(config, path=tmp_path / "r.sqlite", **stand_in)):
        with pytest.raises(InputError, match=r"takes only 0 to 5 V.*safety\.input_gain"):
            job()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("stand_in", ["dry_run", "emulate"])
def test_a_rehearsal_reads_the_input_behind_its_divider(tmp_path, stand_in):
    config = load_config(example_path("ni-x-series")).updated(
        design={"method": "random"},
        sampling={"window_s": 0.5, "samples": 500, "settle_s": 0.2},
        excitation={"ramp_s": 0.05},
        safety=DIVIDER,
    )
    result = run(config, path=tmp_path / "r.sqlite", **{stand_in: True})
    stored = open_run(result.path)
    samples, s = stored.samples(), 2j * np.pi * result.estimate.frequencies_hz
    assert samples.values[:, 0] == pytest.approx(2.5 + stored.setup.waveform.at(samples.times_s[:, 0]) / 4, abs=0.005)
    assert result.estimate.response[0] == pytest.approx(4 * 250000 / (s**2 + 400 * s + 250000), rel=0.01)


def test_the_true_response_allows_for_the_divider_and_the_shift(tmp_path):
    config = quick_config(excitation={"offset": 2.0}, safety=DIVIDER)
    result = run(config, path=tmp_path / "r.sqlite").estimate
    expected = np.r_[2.0 / 3.0, 4 * quick_response(result.frequencies_hz[1:])]
    assert result.response[0] == pytest.approx(expected)
    assert true_response(config, result.frequencies_hz)[0] == pytest.approx(expected)


def test_a_channel_can_be_scaled_back_to_the_volts_played(tmp_path):
    config = arduino(
        safety=DIVIDER, driver={"input": {"scale": 4.0, "offset": -10.0}}, sampling={"window_s": 0.5, "samples": 100}
    )
    briefings = []
    result = run(config, path=tmp_path / "r.sqlite", dry_run=True, confirm=lambda text: briefings.append(text) or True)
    stored = open_run(result.path)
    samples = stored.samples()
    assert samples.values[:, 0] == pytest.approx(stored.setup.waveform.at(samples.times_s[:, 0]), abs=0.02)
    assert "at the terminal; u reads 0 V plus 1 for each volt played" in briefings[0]


@pytest.mark.parametrize("name", ["ni-x-series", "visa-bench", "visa-meters"])
def test_a_narrow_range_on_an_instrument_only_clips(tmp_path, name):
    config = load_config(example_path(name)).updated(design={"method": "random"}, sampling={"samples": 100})
    config = config.updated(driver={"input": config.driver.options["input"] | {"range_v": 1.0}})
    result = run(config, path=tmp_path / "r.sqlite", dry_run=True).estimate
    assert "input-range" in [warning.code for warning in result.warnings]


def test_a_loopback_may_not_overdrive_the_outputs_channels(tmp_path):
    config = load_config(example_path("arduino-external")).updated(
        excitation={"amplitudes": 1.0, "offset": 0.0}, safety={"input_gain": 0.2, "input_shift_v": 2.5}
    )
    with pytest.raises(InputError, match="in a loopback y would get"):
        check_loopback(config, path=tmp_path / "loop.sqlite", emulate=True)
