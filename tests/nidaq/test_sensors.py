"""IEPE sensors, AC coupling and several modules, against the plant's closed form."""

from dataclasses import replace

import numpy as np
import pytest
from nidaqmx.constants import ExcitationIdleOutputBehavior

from daq_drivers.nidaq import sensors
from daq_drivers.nidaq.driver import NidaqDriver
from daq_sampler import DeviceError, InputError, check_loopback, load_config, open_run, run
from daq_sampler.config.examples import example_path
from daq_sampler.testing import check_driver
from daq_simulator.nidaq.front_end import Connector
from daq_simulator.nidaq.modules import Channel
from tests.nidaq.rigs import DELTA_SIGMA, emulated, ni_config, rewired, true_response

IEPE = {"iepe_current_a": 0.002}
NI_9234 = {"ac_corner_hz": 0.5, "delay_scans": 40 + 5 / 512, "delay_s": 2.6e-6}
NI_9231 = {"emulated_device": "cdaq-9231", "ac_corner_hz": 0.1, "delay_scans": 34.0, "delay_s": 3e-6}
NI_9215 = {"emulated_device": "cdaq"}


def chassis(source, *outputs, modules=None, **sections):
    """Each channel is its name without "cDAQ1", and its further keys."""
    source, *outputs = ({"channel": f"cDAQ1{name}", "range_v": 5.0} | keys for name, keys in (source, *outputs))
    driver = DELTA_SIGMA | {"mode": "dense", "drive": "cDAQ1Mod4/ao0", "input": source, "outputs": outputs}
    driver |= {"update_rate_hz": 100e3, "modules": {f"cDAQ1{name}": keys for name, keys in (modules or {}).items()}}
    return ni_config(
        driver,
        excitation={"frequencies_hz": [7.0, 61.3, 417.0], "amplitudes": 0.5, "ramp_s": 0.5},
        sampling={"window_s": 0.6, "samples": 1500, "settle_s": 0.6},
        plant={"numerator": [[1500.0]] * len(outputs), "denominator": [1.0, 1000.0]},
    ).updated(**sections)


@pytest.fixture
def error(tmp_path):
    def measure(config):
        result = run(config, path=tmp_path / "run.sqlite", emulate=True).estimate
        measure.result = result
        measure.codes = [warning.code for warning in result.warnings]
        return abs(result.response / true_response(config, result.frequencies_hz) - 1).max()

    return measure


@pytest.fixture
def currents(monkeypatch):
    """Every current that is committed to each input, by its bench channel."""
    seen = {}

    def excite(connector, current_a, original=Connector.excite):
        seen.setdefault(connector._probe, set()).add(current_a)
        original(connector, current_a)

    monkeypatch.setattr(Connector, "excite", excite)
    return seen


def example():
    return load_config(example_path("ni-accelerometers")).updated(design={"method": "random"})


def test_the_example_gives_accelerance_in_its_units(tmp_path):
    result = run(example(), path=tmp_path / "run.sqlite", emulate=True).estimate
    per_volt = 9.80665 / np.array([[0.1013], [0.0987]]) * 0.0224
    assert result.response == pytest.approx(per_volt * true_response(example(), result.frequencies_hz), rel=2e-3)
    assert [channel.unit for channel in result.channels] == ["N", "m/s²", "m/s²"]


@pytest.mark.parametrize(
    ("channels", "modules"),
    [
        ([("Mod1/ai0", {"coupling": "ac"}), ("Mod2/ai3", IEPE)], {}),
        ([("Mod1/ai0", {}), ("Mod1/ai1", IEPE)], {"Mod1": {"ac_corner_hz": 0.5}}),
        ([("Mod1/ai0", IEPE), ("Mod1/ai1", {})], {"Mod1": {"ac_corner_hz": 0.5}}),
        ([("Mod1/ai0", {}), ("Mod2/ai0", IEPE)], {"Mod1": NI_9215, "Mod2": NI_9234}),
        ([("Mod1/ai0", IEPE), ("Mod2/ai7", IEPE), ("Mod1/ai1", IEPE)], {"Mod1": NI_9234, "Mod2": NI_9231}),
        (
            [("Mod1/ai0", {}), ("Mod2/ai4", {}), ("Mod2/ai2", {})],
            {"Mod1": NI_9234, "Mod2": {"emulated_device": "cdaq-9205"}},
        ),
    ],
)
def test_channels_that_differ_are_matched(channels, modules, error):
    """Left alone, 0.5 Hz against DC is 7% at the lowest tone, and one scan of delay is 50% at the highest."""
    assert error(chassis(*channels, modules=modules)) < 1.5e-3
    assert "assumed-delay" not in error.codes


def test_a_delay_that_the_module_tells_is_used_and_warned_of(error):
    config = chassis(("Mod1/ai0", {}), ("Mod2/ai0", {}), modules={"Mod1": NI_9215})
    assert error(config) == pytest.approx(2 * np.pi * 417 * 2.6e-6, rel=0.1)
    assert "assumed-delay" in error.codes
    assert error.result.relative_uncertainty[0, -1] == pytest.approx(2 * np.pi * 417 * 3e-6, rel=0.1)


@pytest.mark.parametrize(
    ("channels", "keys"),
    [
        ([("Mod1/ai0", IEPE | {"time_constant_s": 500.0}), ("Mod1/ai1", IEPE | {"time_constant_s": 0.3})], {}),
        ([("Mod1/ai0", {}), ("Mod1/ai1", IEPE | {"time_constant_s": 0.3})], {"modules": {"Mod1": NI_9234}}),
        ([("Mod1/ai0", {"time_constant_s": 0.3}), ("Mod1/ai1", {})], {"driver": NI_9215 | {"mode": "auto"}}),
    ],
    ids=["two sensors", "beside a voltage", "through a conditioner"],
)
def test_a_sensors_time_constant_is_taken_out(channels, keys, error):
    assert error(chassis(*channels, **keys)) < 1.5e-3
    assert "sensor-time-constant" not in error.codes


def test_a_time_constant_that_is_not_given_turns_g_and_is_warned_of(error, monkeypatch):
    config = chassis(("Mod1/ai0", IEPE), ("Mod1/ai1", IEPE))
    wiring = replace(rewired(config), time_constants_s={"cdaq1mod1/ai1": 0.3})
    monkeypatch.setattr("daq_simulator.nidaq.wire_up", lambda options: wiring)
    error(config)
    s = 2j * np.pi * error.result.frequencies_hz
    assert error.result.response == pytest.approx(1500 / (s + 1000) * [0.3 * s / (1 + 0.3 * s)], rel=1.5e-3)
    assert "sensor-time-constant" in error.codes
    with emulated(config.updated(excitation={"frequencies_hz": [200.0, 417.0]})) as rig:
        assert rig.prepare().playback.warnings == ()


def test_a_current_that_does_not_outlive_a_task_is_warned_of(monkeypatch):
    monkeypatch.setattr(Channel, "excitation_when_idle", ExcitationIdleOutputBehavior.ZERO_VOLTS_OR_AMPERES.value)
    with emulated(example()) as rig:
        (warning,) = rig.prepare().playback.warnings
    assert (warning.code, "settle_s" in warning.remedy) == ("sensor-settling", True)


def test_modules_of_one_kind_need_not_tell_their_delay(error):
    config = chassis(("Mod1/ai0", {}), ("Mod2/ai0", {}), driver={"emulated_device": "cdaq-9231"})
    assert error(config) < 1e-4


@pytest.mark.parametrize("mode", ["counter", "dense"])
def test_scanned_modules_each_have_their_own_skew(mode, error):
    channels = [(name, {}) for name in ("Mod1/ai0", "Mod2/ai0", "Mod1/ai1", "Mod3/ai0", "Mod2/ai1", "Mod1/ai2")]
    driver = {"emulated_device": "cdaq-9205", "mode": mode, "sample_rate_hz": 1e4, "channel_gap_s": 30e-6}
    assert error(chassis(*channels, modules={"Mod3": NI_9215}, driver=driver)) < 1e-3
    assert "assumed-skew" not in error.codes


def test_mixed_modules_keep_the_contract():
    check_driver(
        chassis(("Mod1/ai0", {}), ("Mod2/ai0", IEPE), modules={"Mod1": NI_9215, "Mod2": NI_9234}), emulate=True
    )


BOTH = [("Mod1/ai0", IEPE), ("Mod2/ai0", IEPE)]
LEAKY = [("Mod1/ai0", {"coupling": "dc"}), ("Mod1/ai1", {"time_constant_s": 0.5, "coupling": "dc"})]


@pytest.mark.parametrize(
    ("channels", "keys", "message"),
    [
        ([("Mod1/ai0", {}), ("Mod1/ai1", IEPE)], {}, "cDAQ1Mod1.ac_corner_hz: .* cDAQ1Mod1/ai0 is DC-coupled"),
        (BOTH, {"modules": {"Mod2": NI_9231}}, "cDAQ1Mod1.ac_corner_hz: .* coupling of the NI 9231"),
        (BOTH, {"excitation": {"offset": 0.2}}, "excitation.offset: .* Set it to 0"),
        (BOTH, {"estimation": {"input": "commanded"}}, "estimation.input: cDAQ1Mod2/ai0 is AC-coupled"),
        (LEAKY, {"excitation": {"offset": 0.2}}, "excitation.offset: .* Set it to 0"),
        (LEAKY, {"estimation": {"input": "commanded"}}, "estimation.input: cDAQ1Mod1/ai1 has a time constant"),
        (LEAKY, {"safety": {"abort_outside": {"u": [-1.0, 1.0]}}}, "abort_outside.u: .* would miss a slow drift"),
        ([BOTH[0], ("Mod1/ai1", {"iepe_current_a": 0.004})], {}, r"outputs\[0\].iepe_current_a: .* Use 0.002"),
        ([("Mod1/ai0", {}), ("Mod1/ai1", IEPE | {"coupling": "dc"})], {}, "(?s)only with AC coupling.*-201172"),
        (
            [("Mod1/ai0", {}), ("Mod2/ai0", {})],
            {"modules": {"Mod2": {"emulated_device": "cdaq-9231"}}},
            "cDAQ1Mod2.delay_scans: the NI 9231 does not tell",
        ),
        (
            [BOTH[0], ("Mod1/ai1", {})],
            {"modules": {"Mod1": NI_9234}, "safety": {"abort_outside": {"y": [-1.0, 1.0]}}},
            "abort_outside.y: .* would miss a slow drift",
        ),
    ],
)
def test_what_would_spoil_the_result_is_refused(channels, keys, message):
    with emulated(chassis(*channels, **keys)) as rig, pytest.raises(DeviceError, match=message):
        rig.driver.connect()


def test_a_module_with_only_ac_coupling_counts_as_coupled():
    config = ni_config(DELTA_SIGMA, excitation={"offset": 0.2})
    with emulated(config, wiring=rewired(config, dc_coupling=False)) as rig, pytest.raises(DeviceError, match="offset"):
        rig.driver.connect()


def test_a_bias_with_dc_coupling_is_refused_if_it_fills_the_range_and_kept_if_not(monkeypatch):
    monkeypatch.setattr(sensors, "_MOST_SPANS", 4)
    sensor = IEPE | {"coupling": "dc"}
    config = chassis(("Mod1/ai0", {}), ("Mod1/ai1", sensor), driver={"emulated_device": "cdaq-9231"})
    with emulated(config) as rig, pytest.raises(DeviceError, match=r'end of its range .* coupling = "ac"'):
        rig.prepare()
    with emulated(config, wiring=rewired(config, input_ranges_v=(30.0,))) as rig:
        assert rig.capture().values[:, 1].mean() == pytest.approx(11.0, abs=0.1)
    with emulated(config.updated(excitation={"offset": 0.2})) as rig, pytest.raises(DeviceError, match="offset"):
        rig.prepare()


def test_the_first_round_waits_for_the_bias_to_leave_and_the_next_need_not():
    with emulated(chassis(*BOTH, sampling={"settle_s": 0.0})) as rig:
        samples = rig.capture()
        assert 3.0 < rig.prepared_s < 5.0
        assert not samples.flags.any()
        assert abs(samples.values.mean(axis=0)).max() < 0.04
        rig.driver.close()
        ended_s = rig.bench.now_s
        assert rig.prepare().prepared_s - ended_s < 1.5  # noise can cost a span or two


def test_a_sensor_that_keeps_drifting_is_warned_of(monkeypatch):
    monkeypatch.setattr(sensors, "_MOST_SPANS", 5)
    with emulated(chassis(*BOTH)) as rig:
        assert [warning.code for warning in rig.prepare().playback.warnings][:1] == ["sensor-settling"]


@pytest.mark.parametrize("on_by_default", [False, True])
def test_only_the_channels_that_ask_get_current(on_by_default, currents, monkeypatch):
    if on_by_default:
        monkeypatch.setattr(Channel, "current_a", property(lambda channel: channel.settings.get("excitation", 0.002)))
    with emulated(chassis(("Mod1/ai0", {"coupling": "ac"}), ("Mod1/ai1", IEPE))) as rig:
        rig.prepare()
    assert currents == {0: {0.0}, 1: {0.002}}


def test_a_current_that_cannot_be_switched_off_is_never_committed(currents, monkeypatch):
    monkeypatch.setattr(Channel, "current_a", 0.002)
    config = chassis(("Mod1/ai0", {"coupling": "ac"}), ("Mod1/ai1", IEPE))
    with emulated(config) as rig, pytest.raises(DeviceError, match=r"would drive 0.002 A through cDAQ1Mod1/ai0"):
        rig.driver.connect()
    assert not currents


@pytest.mark.parametrize(("corner_hz", "failed"), [(0.5, []), (0.8, ["Phase error, y to u"])])
def test_a_loopback_drives_no_current_into_the_output_and_tries_the_corner(corner_hz, failed, currents, tmp_path):
    config = chassis(("Mod1/ai0", {}), ("Mod1/ai1", IEPE), modules={"Mod1": {"ac_corner_hz": corner_hz}})
    report = check_loopback(config, path=tmp_path / "loop.sqlite", emulate=True)
    assert [finding.name for finding in report.findings if not finding.passed] == failed
    assert currents == {0: {0.0}, 1: {0.0}}


@pytest.mark.parametrize("keys", [{"coupling": "ac"}, IEPE], ids=["divider", "sensor"])
def test_a_loopback_allows_for_the_inputs_gain(keys, tmp_path):
    config = chassis(("Mod1/ai0", keys), ("Mod1/ai1", IEPE | {"time_constant_s": 0.3}), safety={"input_gain": 0.25})
    report = check_loopback(config, path=tmp_path / "loop.sqlite", emulate=True)
    assert report.passed, str(report)
    assert open_run(report.path).samples().values.std(axis=0) == pytest.approx(
        [0.612 if keys is IEPE else 0.153, 0.612], rel=0.05
    )


def test_every_module_is_locked_and_named():
    with emulated(example()) as rig:
        assert rig.driver.addresses() == ("NI cDAQ1Mod1", "NI cDAQ1Mod2", "NI cDAQ1Mod3")
        assert "cDAQ1Mod2 (NI 9234" in rig.driver.connect()["other modules"]


@pytest.mark.parametrize(
    ("keys", "unit", "per_volt"),
    [
        ({"sensitivity": "100 mV/g"}, "g", 10.0),
        ({"sensitivity": "100mV/g", "unit": "m/s^2"}, "m/s^2", 98.0665),
        ({"sensitivity": "10.2 mV/(m/s²)"}, "m/s²", 1 / 0.0102),
        ({"sensitivity": "50 mV/lbf", "unit": "N"}, "N", 88.964432),
        ({"sensitivity": "1 V/psi", "unit": "kPa"}, "kPa", 6.894757),
        ({"sensitivity": "-2.5e2 µV/rpm"}, "rpm", -4000.0),
    ],
)
def test_a_sensitivity_gives_the_scale_and_the_unit(keys, unit, per_volt):
    driver = NidaqDriver(ni_config({"outputs": [{"channel": "ai1"} | keys]}))
    assert (driver.channels()[1].unit, driver.units_per_volt()[1]) == (unit, pytest.approx(per_volt))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(({"sensitivity": text}, "sensitivity: .* Write it as") for text in ("100", "0 mV/g", "1 pC/g", "1,5 mV/g")),
        ({"sensitivity": "1e999 V/g"}, "sensitivity: .* Write it as"),
        ({"sensitivity": "100 mV/g", "scale": 10.0}, "scale: it follows from the sensitivity"),
        ({"sensitivity": "100 mV/g", "unit": "N"}, "unit: .* choose from: m/s²"),
    ],
)
def test_bad_sensitivities(keys, message):
    with pytest.raises(InputError, match=rf"driver.outputs\[0\].{message}"):
        ni_config({"outputs": [{"channel": "ai1"} | keys]})


def test_the_battery_example_finds_the_cell_under_its_own_voltage(tmp_path):
    found = run(example_path("battery"), path=tmp_path / "cell.sqlite", emulate=True).estimate
    s = 2j * np.pi * found.frequencies_hz
    assert found.response[0] == pytest.approx(0.03 + 0.015 / (1 + 0.002 * s) + 0.02 / (1 + 0.1 * s), rel=0.005)
