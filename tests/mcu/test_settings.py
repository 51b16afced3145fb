"""What is refused or warned of with no board attached."""

import subprocess
import sys

import numpy as np
import pytest

from daq_drivers.mcu.board import UNO, SerialSettings
from daq_drivers.mcu.driver import SerialDriver
from daq_drivers.mcu.program import compile_plan
from daq_drivers.mcu.protocol import Hello
from daq_sampler.errors import DeviceError, InputError
from daq_sampler.jobs.rig.run import run
from daq_simulator.mcu import build
from tests.mcu.rig import example, plan_for


def compiled(config, ticks):
    return compile_plan(plan_for(config, ticks), SerialSettings(drive="mcp4921"), Hello(UNO, 0, 0))


@pytest.mark.parametrize(
    ("name", "sections", "message"),
    [
        ("uno", {"estimation": {"input": "measured"}}, "bare PWM"),
        ("uno", {"driver": {"pwm_filter_hz": 300.0}}, "part of the plant"),
        ("mcp4921", {"driver": {"pwm_filter_hz": 300.0}}, 'not "pwm"'),
        ("uno", {"driver": {"outputs": [{}, {}]}}, "driver.outputs: there are 2, but the board reads one"),
        ("uno", {"driver": {"outputs": [{"name": "u"}]}}, r"driver.outputs\[0\].name: input has 'u' already"),
        ("uno", {"driver": {"baud": 9600}}, "driver.baud"),
        ("uno", {"driver": {"supply_v": 3.3}}, "driver.supply_v"),
        ("uno", {"excitation": {"offset": 0.0}}, "offset|amplitudes"),
        ("uno", {"excitation": {"frequencies_hz": [1500.0], "amplitudes": 0.1}}, "1,?000"),
        ("uno", {"excitation": {"frequencies_hz": list(range(1, 18)), "amplitudes": 0.01}}, "16"),
        ("uno", {"sampling": {"min_gap_s": 1e-4}}, "min_gap_s"),
        ("uno", {"sampling": {"samples": 5000}}, "samples"),
    ],
)
def test_what_the_board_cannot_do_is_refused(tmp_path, name, sections, message):
    with pytest.raises(InputError, match=message):
        run(example(name, design={"method": "random"}, **sections), path=tmp_path / "run.sqlite", dry_run=True)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"excitation": {"frequencies_hz": [1e-6], "amplitudes": 0.1}}, "too coarse"),
        ({"excitation": {"frequencies_hz": [1.0, 1.0000001], "amplitudes": 0.1}}, "too coarse"),
        ({"excitation": {"frequencies_hz": [1.0], "amplitudes": 1e-5}}, "excitation.amplitudes"),
        ({"sampling": {"settle_s": 2e6}, "excitation": {"phases": "random"}}, "the board counts to"),
    ],
)
def test_what_the_firmware_cannot_count_is_refused(sections, message):
    with pytest.raises(InputError, match=message):
        compiled(example(**sections), [0, 1000, 2000])


@pytest.mark.parametrize("step_ticks", [510, 1020, 1190, 1530, 2000])
def test_the_update_period_is_one_that_the_instants_are_not_locked_to(step_ticks):
    config = example(excitation={"frequencies_hz": [20.0], "amplitudes": 0.1})
    program = compiled(config, step_ticks * np.arange(400))
    hold = program.playback.hold
    positions = (program.samples(0, np.ones((400, 2), int)).times_s[:, 1] - hold.edge_s) / hold.period_s % 1
    assert len(np.unique(np.floor(8 * positions))) >= 4
    assert not program.playback.warnings


def test_locked_instants_are_warned_of_where_the_tones_allow_no_slower_update():
    config = example(excitation={"frequencies_hz": [900.0], "amplitudes": 0.1})
    assert [warning.code for warning in compiled(config, 1020 * np.arange(400)).playback.warnings] == ["staircase"]


def test_nudged_instants_at_the_shortest_gap_stay_apart():
    limits = SerialDriver(example()).limits()
    ticks = round(limits.min_gap_s / limits.tick_s) * np.arange(2000)
    assert np.diff(compiled(example(), ticks).ticks).min() >= 2 * UNO.skew_ticks


def test_each_pin_that_is_read_has_the_range_of_the_supply():
    def ranges_v(name):
        return SerialDriver(example(name, driver={"supply_v": 4.6})).limits().input_ranges_v

    assert ranges_v("external") == ranges_v("mcp4921") == ((0.0, 4.6), (0.0, 4.6))
    assert ranges_v("uno") == ((-np.inf, np.inf), (0.0, 4.6))


def test_limits_need_neither_pyserial_nor_scipy():
    script = (
        "import sys; from daq_sampler.config.examples import example_path as path;"
        "from daq_sampler.config.schema import load_config; from daq_drivers.mcu.driver import SerialDriver;"
        "SerialDriver(load_config(path('arduino-uno'))).limits(); sys.exit(bool({'serial', 'scipy'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.skipif(sys.platform == "win32", reason="the emulator needs a pseudo-terminal")
def test_missing_tools_are_named_with_their_packages(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(DeviceError, match=r"cannot find avr-gcc.*apt install gcc-avr"):
        build.check_tools()
