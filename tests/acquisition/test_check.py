from dataclasses import replace

import numpy as np
import pytest

from daq_sampler import DeviceError, FoundDevice, check_loopback, check_rig, find_devices, load_config, run
from daq_sampler.config.examples import example_path
from daq_sampler.config.plugins import load_plugin
from daq_sampler.jobs.devices import true_response
from daq_sampler.jobs.open_rig import open_rig
from daq_simulator.bench import Bench
from daq_simulator.driver import SimulatorDriver
from tests.support import quick_config, rig_examples

RIGS = [name for name in rig_examples() if load_config(example_path(name)).driver.kind != "simulator"]


def example(name):
    return load_config(example_path(name)).updated(design={"method": "random"})


# tests/feedback has the example with two drives.
@pytest.mark.parametrize("name", [name for name in RIGS if not (example(name).measure or example(name).drives)])
def test_a_dry_run_needs_no_vendor_software(tmp_path, name):
    result = run(example(name), path=tmp_path / "r.sqlite", dry_run=True).estimate
    assert result.origin == "simulated"
    errors = np.abs(result.response / true_response(example(name), result.frequencies_hz) - 1)
    assert np.all(errors < np.maximum(0.01, 4 * result.relative_uncertainty))


@pytest.mark.parametrize("name", ["ni-x-series", "arduino-uno", "visa-bench"])
def test_check_does_not_drive_the_plant(monkeypatch, name):
    levels_v = []
    monkeypatch.setattr(Bench, "step", lambda _, times_s, levels, drive=0: levels_v.extend(levels))
    assert check_rig(example(name), emulate=True).to_json()["device"]
    assert not np.any(np.abs(levels_v) > 0.01)


def test_two_runs_cannot_share_a_device(tmp_path):
    config = example("arduino-uno").updated(driver={"port": str(tmp_path / "no-such-port")})
    with open_rig(config), pytest.raises(DeviceError, match="in use by another daq-sampler run"):
        run(config, path=tmp_path / "r.sqlite")
    with open_rig(config) as rig:
        assert rig.origin == "hardware"


@pytest.mark.parametrize("name", ["ni-x-series", "ni-dense", "arduino-mcp4921", "visa-bench"])
def test_an_emulated_loopback_passes(tmp_path, name):
    report = check_loopback(example(name), path=tmp_path / "r.sqlite", emulate=True)
    assert report.passed, str(report)
    assert "(emulated)" in str(report)


def lagging(driver, block, lags_s):
    times_s = driver._origin_s + block.times_s + lags_s
    return np.column_stack([driver.bench.clean(0, column) for column in times_s.T])


@pytest.mark.parametrize(
    ("fault", "name", "value"),
    [
        (lambda driver, block: block.values * [1, 1.04], "Gain error, y to u", 4.0),
        (lambda driver, block: lagging(driver, block, [0, 3e-4]), "Skew left over, y", -300.0),
        (lambda driver, block: lagging(driver, block, [5e-4, 5e-4]), "Delay, output to command", -500.0),
        (lambda driver, block: block.values * 0.5, "Gain error, output to command", -50.0),
        (lambda driver, block: block.values * [1, 0], "Gain error, y to u", -100.0),
    ],
)
def test_the_loopback_measures_a_hidden_fault(tmp_path, monkeypatch, fault, name, value):
    def read(driver, original=SimulatorDriver.read):
        block = original(driver)
        return replace(block, values=fault(driver, block))

    monkeypatch.setattr(SimulatorDriver, "read", read)
    report = check_loopback(quick_config(), path=tmp_path / "r.sqlite")
    assert {f.name: f.value for f in report.findings if not f.passed}[name] == pytest.approx(value, rel=1e-3)
    assert "Verdict: FAIL" in str(report)


def test_the_loopback_sees_jitter(tmp_path):
    report = check_loopback(
        quick_config(plant={"jitter_s": 1e-3}, sampling={"samples": 2000}), path=tmp_path / "r.sqlite"
    )
    assert {f.name: f.value for f in report.findings}["Timing jitter, at most"] == pytest.approx(1000, rel=0.1)
    assert not report.passed


def test_visa_is_searched_only_on_request(monkeypatch):
    def missing():
        raise DeviceError("no runtime")

    for kind, discover in (("serial", list), ("nidaqmx", missing), ("visa", lambda: [FoundDevice("USB0", "scope")])):
        monkeypatch.setattr(load_plugin("drivers", kind, ""), "discover", discover)
    monkeypatch.setattr(load_plugin("drivers", "soundcard", ""), "discover", list)
    listed = {kind: str(found) for kind, found in find_devices().items()}
    assert listed == {"serial": "[]", "nidaqmx": "no runtime", "soundcard": "[]"}
    assert find_devices(visa=True)["visa"] == [FoundDevice("USB0", "scope")]


def test_a_tone_on_the_mains_is_pointed_out():
    config = quick_config(excitation={"frequencies_hz": [10.0, 50.0]}, plant={"hum_v": [0.05]})
    assert [warning.code for warning in check_rig(config).warnings] == ["tone-on-mains"]
    assert check_rig(config.updated(nuisance={"mains_hz": 60.0})).warnings == ()
