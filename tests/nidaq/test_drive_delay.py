"""A DAC that moves microseconds after its clock: the loopback check, and the error bars."""

import numpy as np
import pytest

from daq_sampler import check_loopback, estimate, run
from daq_simulator.bench import Bench
from daq_simulator.nidaq.modules import Module
from tests.nidaq.rigs import CDAQ, COUNTER, DAC_DELAY_S, DENSE, KNOWN_DELAY, ni_config, true_response

DELAY = "Delay, output to command"
COARSE = {"update_rate_hz": 20_000.0}


def up_to_1_khz(driver, **sections):
    return ni_config(
        driver,
        excitation={"frequencies_hz": [70.0, 190.0, 430.0, 710.0, 1000.0], "ramp_s": 0.01},
        sampling={"window_s": 0.2, "samples": 1000, "settle_s": 0.01},
        plant={"numerator": [3000.0], "denominator": [1.0, 3000.0]},
    ).updated(**sections)


def set_delay(monkeypatch, delay_s):
    monkeypatch.setattr("daq_simulator.nidaq.generation._DAC_LATENCY_S", delay_s)


@pytest.fixture
def loopback(tmp_path):
    def check(driver):
        report = check_loopback(up_to_1_khz(driver), path=tmp_path / "loop.sqlite", emulate=True, overwrite=True)
        return report, {finding.name: finding for finding in report.findings}

    return check


@pytest.fixture
def gradual(monkeypatch):
    """Each step is made in three parts, which are 3 us late on average."""
    set_delay(monkeypatch, 0.0)

    def step(bench, times_s, levels_v, drive=0, original=Bench.step):
        before_v = np.append(getattr(bench, "last_v", 0.0), levels_v[:-1])
        bench.last_v, parts = levels_v[-1], np.array([0.6, 0.9, 1.0])
        moves_v = before_v[:, None] + np.outer(levels_v - before_v, parts)
        original(bench, (times_s[:, None] + [1.5e-6, 4e-6, 9e-6]).ravel(), moves_v.ravel())

    monkeypatch.setattr(Bench, "step", step)


@pytest.mark.parametrize("driver", [COUNTER, COUNTER | COARSE, DENSE, CDAQ])
def test_a_healthy_loopback_passes_and_finds_the_delay(driver, loopback):
    report, findings = loopback(driver)
    assert report.passed, str(report)
    assert findings[DELAY].value == pytest.approx(3.0, abs=1.0)


def test_so_it_does_when_the_steps_settle_gradually(loopback, gradual):
    report, findings = loopback(COUNTER | {"update_rate_hz": 40_000.0})
    assert report.passed, str(report)
    assert findings[DELAY].value == pytest.approx(3.0, abs=0.6)


def test_a_longer_delay_fails_until_it_is_stated_as_advised(loopback, monkeypatch):
    set_delay(monkeypatch, 11e-6)
    report, findings = loopback(COUNTER)
    assert [finding.name for finding in report.findings if not finding.passed] == [DELAY]
    assert "add it to driver.drive_delay_s" in str(report)
    assert loopback(COUNTER | {"drive_delay_s": 1e-6 * findings[DELAY].value})[0].passed


def test_a_stated_delay_is_held_to_a_closer_limit(loopback):
    assert not loopback(COUNTER | {"drive_delay_s": 0.0})[1][DELAY].passed


def test_a_skew_as_small_as_the_delay_still_fails(loopback, monkeypatch):
    def offsets_s(module, rate_hz, original=Module.offsets_s):
        return {channel: at_s + 3e-6 * k for k, (channel, at_s) in enumerate(original(module, rate_hz).items())}

    monkeypatch.setattr(Module, "offsets_s", offsets_s)
    assert not loopback(COUNTER)[1]["Skew left over, y"].passed


def errors_and_bars(config, result):
    return abs(result.response / true_response(config, result.frequencies_hz) - 1), result.relative_uncertainty


@pytest.mark.parametrize("delay_s", [0.2e-6, DAC_DELAY_S, 5.5e-6])
@pytest.mark.parametrize("source", ["commanded", "measured"])
def test_the_error_bars_cover_a_delay_that_is_not_stated(source, delay_s, tmp_path, monkeypatch):
    set_delay(monkeypatch, delay_s)
    config = up_to_1_khz(COUNTER, estimation={"input": source})
    errors, bars = errors_and_bars(config, run(config, path=tmp_path / "r.sqlite", emulate=True).estimate)
    assert (errors < 2.5 * bars).all()
    assert bars.max() < (0.02 if source == "commanded" else 5e-4)


def test_they_do_so_too_when_a_stored_run_is_estimated_from_the_command(tmp_path):
    config = up_to_1_khz(COUNTER)
    path = run(config, path=tmp_path / "r.sqlite", emulate=True).path
    errors, bars = errors_and_bars(config, estimate(path, config=config.updated(estimation={"input": "commanded"})))
    assert errors[0, -1] == pytest.approx(2 * np.pi * 1000 * DAC_DELAY_S, rel=0.02)
    assert (errors < 1.1 * bars).all()


def test_a_stated_delay_is_corrected(tmp_path):
    config = up_to_1_khz(COUNTER | KNOWN_DELAY, estimation={"input": "commanded"})
    errors, bars = errors_and_bars(config, run(config, path=tmp_path / "r.sqlite", emulate=True).estimate)
    assert errors.max() < 3e-4 < bars.max() < 4e-3


@pytest.mark.parametrize("driver", [COARSE, COARSE | KNOWN_DELAY, KNOWN_DELAY])
def test_leaving_out_outliers_is_harmless(driver, tmp_path):
    config = up_to_1_khz(COUNTER | driver)
    result = estimate(run(config, path=tmp_path / "r.sqlite", emulate=True).path, robust=True)
    errors, bars = errors_and_bars(config, result)
    assert errors.max() < 1e-3
    assert (errors < 4 * bars).all()
