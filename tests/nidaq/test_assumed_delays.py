"""Devices that do not tell when they read: a USB-6002's skew, and a slow module."""

from contextlib import ExitStack

import numpy as np
import pytest
from nidaqmx.constants import ADCTimingMode

import daq_sampler as daq
from daq_simulator.nidaq.modules import Channel
from tests.nidaq.rigs import CDAQ, USB_6002, emulated, ni_config, true_response
from tests.nidaq.test_emulator import Desk, read, start

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*Warning 200010")
SLOW = CDAQ | {"emulated_device": "cdaq-9219", "mode": "dense", "sample_rate_hz": 100.0}
BESIDE_A_FAST_ONE = SLOW | {
    "input": {"channel": "cDAQ1Mod3/ai0"},
    "modules": {"cDAQ1Mod3": {"emulated_device": "cdaq"}},
}


def slow_config(driver, tones_hz=(0.37, 0.93), **sections):
    return ni_config(
        driver | {"update_rate_hz": 2000.0},
        excitation={"frequencies_hz": list(tones_hz)},
        sampling={"window_s": 6.0, "samples": 300, "settle_s": 1.5},
        plant={"numerator": [10.0], "denominator": [1.0, 10.0], "noise_std": 1e-4, "input_noise_std": 1e-4},
        **sections,
    )


def errors_in_bars(config, result):
    errors = true_response(config, result.frequencies_hz) / result.response - 1
    return abs(errors) / result.relative_uncertainty


def test_a_wrong_skew_is_within_the_bars_and_fails_the_loopback_check(tmp_path):
    config = ni_config(USB_6002 | {"channel_gap_s": 50e-6}, excitation={"frequencies_hz": [7.0, 163.0]})
    result = daq.estimate(daq.run(config, path=tmp_path / "run.sqlite", emulate=True).path)
    assert errors_in_bars(config, result)[0, -1] == pytest.approx(30 / 50, abs=0.15)
    report = daq.check_loopback(config, path=tmp_path / "loop.sqlite", emulate=True)
    (skew,) = (finding for finding in report.findings if finding.name == "Skew left over, y")
    assert (skew.passed, skew.value) == (False, pytest.approx(30, abs=8))


def test_a_stated_uncertainty_of_the_skew_holds_and_grows_along_the_scan():
    outputs = [{"channel": "ai1"}, {"channel": "ai2"}]
    config = ni_config(USB_6002 | {"channel_gap_std_s": 1e-6, "outputs": outputs}, plant={"numerator": [[1.0], [2.0]]})
    with emulated(config) as rig:
        playback = rig.prepare().playback
    assert (playback.delay_stds_s, playback.warnings) == (pytest.approx((0, 1e-6, 2e-6)), ())


@pytest.mark.parametrize(("mode", "rows_each"), [(None, 500), (ADCTimingMode.HIGH_SPEED, 10)])
def test_the_emulated_slow_module_repeats_its_last_conversion_with_no_error(mode, rows_each):
    with ExitStack() as stack:
        at = Desk(stack, **SLOW)
        task = at.task()
        for name in ("cDAQ1Mod1/ai0", "cDAQ1Mod1/ai1"):
            channel = task.ai_channels.add_ai_voltage_chan(name)
            if mode:
                channel.ai_adc_timing_mode = mode
        task.timing.cfg_samp_clk_timing(1000.0, samps_per_chan=1000)
        start(at.output(np.linspace(1, 3, 2000), name="cDAQ1Mod2/ao0"), task)
        conversions_v = read(task, 1000)[0].reshape(-1, rows_each)
    assert not np.ptp(conversions_v, axis=1).any()
    # The ramp's mean over the conversion before.
    middles_s = (np.arange(1, len(conversions_v)) - 0.5) * rows_each / 1000
    assert conversions_v[1:, 0] == pytest.approx(1 + middles_s, abs=0.004)


def test_on_one_slow_module_the_delays_cancel(tmp_path):
    config = slow_config(SLOW | {"mode": "auto"}, (0.9, 7.3))
    result = daq.run(config, path=tmp_path / "run.sqlite", emulate=True).estimate
    assert result.response == pytest.approx(true_response(config, result.frequencies_hz), rel=1e-3)
    assert not result.warns_of("unreliable", "assumed-delay")


@pytest.mark.parametrize(
    "config", [slow_config(BESIDE_A_FAST_ONE), slow_config(SLOW, estimation={"input": "commanded"})]
)
def test_a_slow_modules_delay_is_otherwise_within_the_bars(config, tmp_path):
    result = daq.run(config, path=tmp_path / "run.sqlite", emulate=True).estimate
    assert errors_in_bars(config, result) == pytest.approx(0.5, abs=0.1)
    assert result.warns_of("assumed-delay")


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (slow_config(SLOW | {"sample_rate_hz": 200.0}), "sample_rate_hz: .* at most 100"),
        (slow_config(BESIDE_A_FAST_ONE, (0.9, 7.3)), "frequencies_hz: the NI 9219 .* up to 1 Hz"),
    ],
)
def test_what_a_slow_module_cannot_follow_is_refused(config, message):
    with emulated(config) as rig, pytest.raises(daq.DeviceError, match=message):
        rig.prepare()


def test_a_module_that_stays_slow_is_refused_and_one_that_hides_it_is_found_out(monkeypatch, tmp_path):
    config = slow_config(BESIDE_A_FAST_ONE)
    monkeypatch.setattr(Channel, "conversion_s", property(lambda channel: channel.timing_mode and 0.5))
    result = daq.run(config, path=tmp_path / "run.sqlite", emulate=True).estimate
    assert "the readings of y repeat" in str(result.warnings)
    assert errors_in_bars(config, result).max() < 1.7
    monkeypatch.setattr(Channel, "timing_mode", ADCTimingMode.HIGH_RESOLUTION.value)
    with emulated(slow_config(SLOW)) as rig, pytest.raises(daq.DeviceError, match="stays in its mode HIGH_RESOLUTION"):
        rig.driver.connect()
