"""Every driver passes one suite. `pytest --rig CONFIG` points it at a real device as well."""

from dataclasses import replace

import pytest

from daq_sampler.config.examples import example_paths
from daq_sampler.config.schema import load_config
from daq_sampler.testing import check_driver
from daq_simulator.driver import SimulatorDriver
from tests.support import quick_config


@pytest.mark.parametrize("name", example_paths())
def test_every_example_conforms(name):
    config = load_config(example_paths()[name])
    check_driver(config, emulate=config.driver.kind != "simulator")


def test_the_real_rig_conforms(request):
    if not (path := request.config.getoption("--rig")):
        pytest.skip("no --rig was given")
    check_driver(path)


def altered(change):
    def read(driver, original=SimulatorDriver.read):
        block = original(driver)
        return block and replace(block, **change(block))

    return read


def eager(driver, plan, original=SimulatorDriver.prepare):
    driver.bench.play(plan.waveform, 0.0, 0.0)
    return original(driver, plan)


@pytest.mark.parametrize(
    ("method", "fault", "breach"),
    [
        ("stop", lambda driver: None, "idle level"),
        ("close", lambda driver: driver.handle, "before connect"),
        ("prepare", eager, "before start"),
        ("read", altered(lambda block: {"times_s": block.times_s + 1e-4}), "off its instant"),
        ("read", altered(lambda block: {"values": block.values[:, ::-1]}), "off the plant's"),
        ("read", altered(lambda block: {"values": block.values[::-1]}), "not the tones"),
        ("read", altered(lambda block: {"flags": block.flags + 2}), "missed or clipped"),
    ],
)
def test_the_suite_catches_a_faulty_driver(monkeypatch, method, fault, breach):
    monkeypatch.setattr(SimulatorDriver, method, fault)
    with pytest.raises(AssertionError, match=breach):
        check_driver(quick_config())
