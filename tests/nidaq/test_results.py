"""Whole runs, against the plant's closed form."""

import numpy as np
import pytest

from daq_sampler.config.examples import example_path
from daq_sampler.config.schema import load_config
from daq_sampler.data.samples import CLIPPED
from daq_sampler.jobs.rig.run import run
from daq_sampler.runfile.reader import open_run
from daq_sampler.testing import check_driver
from tests.nidaq.rigs import (
    CDAQ,
    COUNTER,
    DELTA_SIGMA,
    DENSE,
    KNOWN_DELAY,
    MYDAQ,
    USB_6001,
    USB_6002,
    emulated,
    ni_config,
    true_response,
)
from tests.support import clipped_shares


@pytest.fixture
def ratio(tmp_path):
    """Runs a config, and returns the estimate over the truth."""

    def measure(config, **options):
        result = run(config, path=tmp_path / "run.sqlite", **(options or {"emulate": True})).estimate
        assert result.complete
        return result.response / true_response(config, result.frequencies_hz)

    return measure


@pytest.mark.parametrize(("example", "mode"), [("ni-x-series", "counter"), ("ni-dense", "dense")])
@pytest.mark.parametrize("gain", [0.2, 4.0])
def test_examples(example, mode, gain, ratio, tmp_path):
    config = load_config(example_path(example))
    config = config.updated(plant={"numerator": [gain * config.plant.numerator[0]]}, design={"method": "random"})
    assert abs(ratio(config) - 1).max() < 0.0025
    assert open_run(tmp_path / "run.sqlite").device["mode"] == mode


PLANTS = {
    "lag": {"numerator": [3000.0], "denominator": [1.0, 3000.0]},
    "resonance": {"numerator": [1.6e7], "denominator": [1.0, 2000.0, 1.6e7]},
    "lead": {"numerator": [1.0, 1000.0], "denominator": [1.0, 5000.0]},
}


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("source", ["measured", "commanded"])
@pytest.mark.parametrize("driver", [COUNTER, DENSE | {"sample_rate_hz": 20_000.0}], ids=["counter", "dense"])
def test_phase_with_skew_and_a_coarse_staircase(driver, source, plant, ratio):
    """11 us is 4 degrees at the top tone, and half an update is 9. The grid of the instants is that of the updates."""
    config = ni_config(
        driver | KNOWN_DELAY | {"channel_gap_s": 11e-6, "update_rate_hz": 20_000.0},
        excitation={"frequencies_hz": [70.0, 190.0, 430.0, 710.0, 1000.0], "ramp_s": 0.02},
        sampling={"window_s": 0.3, "samples": 300, "settle_s": 0.05, "tick_s": 5e-5},
        estimation={"input": source},
        plant=PLANTS[plant],
    )
    found = ratio(config)
    assert np.degrees(abs(np.angle(found))).max() < 0.1
    assert abs(abs(found) - 1).max() < 0.002


@pytest.mark.parametrize("driver", [COUNTER, DENSE | {"sample_rate_hz": 40_000.0, "emulated_device": "x-series"}])
def test_a_late_dac_cancels_in_the_ratio_at_high_tones(driver, ratio, monkeypatch):
    """0.25 us is 1.5 degrees at the top tone."""
    monkeypatch.setattr("daq_simulator.nidaq.generation._DAC_LATENCY_S", 0.25e-6)
    config = ni_config(
        driver,
        excitation={"frequencies_hz": [3100.0, 16_700.0], "ramp_s": 0.01},
        sampling={"window_s": 0.4, "samples": 8000, "settle_s": 0.01},
        plant={"numerator": [5e4], "denominator": [1.0, 5e4]},
    )
    assert np.degrees(abs(np.angle(ratio(config)))).max() < 0.3


@pytest.mark.parametrize("driver", [CDAQ, DELTA_SIGMA, USB_6001, USB_6002, MYDAQ, {"emulated_device": "m-series"}])
def test_other_devices(driver, ratio):
    config = ni_config(driver, sampling={"samples": 2000}, excitation={"amplitudes": 0.7})
    assert abs(ratio(config) - 1).max() < 0.003


@pytest.mark.parametrize("driver", [COUNTER, DENSE])
def test_beside_a_generator(driver, ratio):
    assert abs(ratio(ni_config(driver, generator={"kind": "external"})) - 1).max() < 1e-3


def test_beside_a_generator_the_output_is_left_alone():
    config = ni_config({"drive": "Dev9/ao7"}, generator={"kind": "external"})
    with emulated(config) as rig:
        assert len(rig.capture()) == 400
        assert rig.bench.updates.size == 0
        assert rig.driver.addresses() == ("NI Dev1",)


def test_a_commanded_input_is_not_scanned():
    config = ni_config({"outputs": [{"channel": "ai0"}]}, estimation={"input": "commanded"})
    with emulated(config) as rig:
        assert rig.capture().values.shape == (400, 2)
        assert len(rig.bench.conversions_s(0)) == 0


@pytest.mark.parametrize("driver", [COUNTER, DENSE])
def test_several_outputs_in_engineering_units(driver, ratio, tmp_path):
    channels = {
        "input": {"channel": "ai5", "scale": 2.0, "unit": "N", "terminal": "rse"},
        "outputs": [
            {"channel": "ai2", "scale": -6.0, "unit": "mm", "name": "position", "terminal": "nrse"},
            {"channel": "dev1/AI0", "offset": 3.0},
        ],
    }
    config = ni_config(driver | KNOWN_DELAY | channels, plant={"numerator": [[200.0], [1.0, 0.0]]})
    assert ratio(config) == pytest.approx(np.outer([-3.0, 0.5], np.ones(3)), rel=1e-3)
    stored = open_run(tmp_path / "run.sqlite")
    assert [(c.name, c.unit) for c in stored.setup.channels] == [("u", "N"), ("position", "mm"), ("y2", "V")]
    assert stored.samples().values[:, 2].mean() == pytest.approx(3.0, abs=0.2)


def test_clipping_is_flagged_at_the_range_that_the_device_chose():
    config = ni_config({"outputs": [{"channel": "ai1", "range_v": 1.5, "scale": 10.0}]})
    with emulated(config) as rig:
        samples = rig.capture()
        true_v = rig.bench.clean(1, rig.bench.conversions_s(1)[1:])
        assert [warning.code for warning in rig.playback.warnings] == ["mixed-ranges"]
    assert (abs(true_v) > 2).sum() > 20
    assert (samples.flags[abs(true_v) >= 2, 1] == CLIPPED).all()
    assert not samples.flags[abs(true_v) < 1.99].any()


@pytest.mark.parametrize(("source", "scale"), [("measured", 1.5), ("commanded", 3.0)])
def test_a_dry_run_has_the_rigs_scales(source, scale, ratio):
    channels = {"input": {"channel": "ai0", "scale": 2.0}, "outputs": [{"channel": "ai1", "scale": 3.0}]}
    config = ni_config(DENSE | channels, estimation={"input": source})
    assert ratio(config, dry_run=True) == pytest.approx(scale, rel=1e-3)


@pytest.mark.parametrize("driver", [CDAQ, DELTA_SIGMA, USB_6002, MYDAQ, {"emulated_device": "m-series"}])
def test_other_devices_keep_the_contract(driver):
    check_driver(ni_config(driver, excitation={"amplitudes": 0.7}, safety={"idle_v": 0.3}), emulate=True)


def test_a_dry_run_has_the_channels_offsets(tmp_path):
    config = ni_config({"outputs": [{"channel": "ai1", "offset": 3.0}]})
    path = run(config, path=tmp_path / "run.sqlite", dry_run=True).path
    assert open_run(path).samples().values.mean(axis=0) == pytest.approx([0.0, 3.0], abs=0.2)


def test_a_dry_run_clips_where_the_device_does(tmp_path):
    config = ni_config({"outputs": [{"channel": "ai1", "range_v": 0.1, "scale": 7.0}]})
    shares = clipped_shares(config, tmp_path)
    assert shares[0][0] == 0
    assert shares[0][1] > 0.15
    np.testing.assert_allclose(shares[0], shares[1], atol=0.03)
