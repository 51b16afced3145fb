"""Whole runs through real pyvisa, judged against the plant's closed form."""

import re

import numpy as np
import pytest

from daq_sampler.config.examples import example_path
from daq_sampler.config.schema import load_config
from daq_sampler.data.samples import CLIPPED, MISSED, Samples
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.rig.run import run
from daq_sampler.runfile.reader import open_run
from tests.visa.rigs import METERS, WIRE, capture, connected, rig_config, true_response, worst_error

both = pytest.mark.parametrize("digitiser", ["scope", "meters"])


def codes(result):
    return {warning.code for warning in result.estimate.warnings}


@pytest.mark.parametrize(("example", "gain"), [("visa-bench", 0.2), ("visa-bench", 3.0), ("visa-meters", 1.0)])
def test_examples_identify_their_plant(lab, example, gain):
    config = load_config(example_path(example))
    config = config.updated(plant={"numerator": [gain * config.plant.numerator[0]]}, design={"method": "random"})
    result = run(config, emulate=True)
    assert result.estimate.complete
    assert worst_error(config, result.estimate) < 0.0025
    assert [server.instrument.refused for server in lab.servers.values()] == [[]] * len(lab.servers)
    assert not lab.instrument("generator").state["output"]


@both
@pytest.mark.parametrize("settle_s", [0.0, 0.7003])
def test_readings_are_the_waveform_at_their_stated_times(lab, digitiser, settle_s):
    lab.alter("generator", filter_delay_points=0.0)
    config = rig_config(digitiser, plant=WIRE, sampling={"settle_s": settle_s}, excitation={"offset": 0.5})
    with connected(config) as (rig, plan):
        samples = Samples.join(capture(rig, plan), 2)
        assert np.abs(samples.times_s - plan.instants_s[:, None]).max() <= rig.driver.limits().max_offset_s
    errors = samples.values - plan.waveform.at(samples.times_s.ravel()).reshape(-1, 2)
    # Half a meter's aperture, 0.5 ms, would make 17 mV.
    assert np.sqrt(np.mean(errors**2)) < 0.004
    assert not samples.flags.any()


@both
def test_commanded_input_needs_only_the_output(lab, digitiser):
    unwired = {"input": None} if digitiser == "meters" else {}
    config = rig_config(digitiser, estimation={"input": "commanded"}, driver=unwired)
    result = run(config, emulate=True)
    assert worst_error(config, result.estimate) < 0.002
    assert "separate-clocks" in codes(result)
    if digitiser == "meters":
        assert lab.servers["u"].messages == []


def test_long_aperture_cancels_in_the_ratio_and_is_reported_where_it_cannot(lab):
    config = rig_config("meters", driver={"aperture_s": 0.016}, sampling={"tick_s": 0.02, "samples": 60})
    measured = run(config, emulate=True)
    assert worst_error(config, measured.estimate) < 0.002
    assert "aperture" not in codes(measured)
    commanded = run(config.updated(estimation={"input": "commanded"}), emulate=True)
    ratio = commanded.estimate.response[0] / true_response(config, commanded.estimate.frequencies_hz)
    np.testing.assert_allclose(ratio, np.sinc(commanded.estimate.frequencies_hz * 0.016), atol=0.002)
    assert "2.48% low" in next(w.message for w in commanded.estimate.warnings if w.code == "aperture")


@both
def test_several_outputs_in_their_own_units(lab, digitiser):
    places = [{"channel": 4, "probe": 10.0}, {"channel": 2, "centre_v": 1.0}]
    if digitiser == "meters":
        places = [{"address": "USB0::1::2::B::INSTR"}, {"address": "USB0::1::2::C::INSTR", "range_v": 100.0}]
    outputs = [places[0] | {"name": "Weg", "unit": "µm", "scale": -20.0, "offset": 500.0}, places[1]]
    config = rig_config(digitiser, driver={"outputs": outputs}, plant={"numerator": [[60.0], [1.0, 0.0]]})
    result = run(config, emulate=True)
    found = result.estimate
    assert open_run(result.path).samples().values[:, 1].mean() == pytest.approx(500, abs=10)
    s = 2j * np.pi * found.frequencies_hz
    np.testing.assert_allclose(found.response, [-20 * 60 / (s + 40), s / (s + 40)], rtol=0.004)
    assert [(c.name, c.unit) for c in found.channels] == [("u", "V"), ("Weg", "µm"), ("y2", "V")]


@both
def test_overload_is_flagged_and_never_stored_as_a_huge_number(lab, digitiser):
    output = (METERS["outputs"][0] if digitiser == "meters" else {}) | {"range_v": 1.0}
    with connected(rig_config(digitiser, plant=WIRE, driver={"outputs": [output]})) as (rig, plan):
        samples = Samples.join(capture(rig, plan), 2)
    u, y, clipped = *samples.values.T, samples.flags[:, 1] == CLIPPED
    assert clipped[np.abs(u) > 1.3].all()
    assert not clipped[np.abs(u) < 1.15].any()
    np.testing.assert_allclose(y[clipped], 1.22 * np.sign(u[clipped]), atol=0.04)


def test_holes_in_a_record_are_missed_readings(lab):
    lab.alter("scope", holes=slice(20_000, 30_000))
    config = rig_config("scope")
    result = run(config, emulate=True)
    samples = open_run(result.path).samples()
    missed = samples.flags[:, 1] == MISSED
    assert 30 < missed.sum() < 75
    assert np.isnan(samples.values[missed]).all()
    assert worst_error(config, result.estimate) < 0.002


def test_scope_with_a_generator_that_the_user_runs(lab):
    config = rig_config("scope", generator={"kind": "external", "address": None})
    assert worst_error(config, run(config, emulate=True).estimate) < 0.002


@both
def test_a_run_in_real_time(lab, digitiser):
    config = rig_config(digitiser, sampling={"window_s": 0.9, "samples": 100, "settle_s": 0.3})
    assert worst_error(config, run(config, emulate=True, realtime=True).estimate) < 0.003
    assert not lab.output_from_now().any()


def test_more_readings_than_the_meters_hold_are_streamed(lab):
    config = rig_config("meters", sampling={"tick_s": 2e-5})
    result = run(config, emulate=True)
    assert lab.instrument("y").state["count"] > 1.8 * lab.instrument("y").memory_readings
    assert worst_error(config, result.estimate) < 0.002


def test_meter_drift_is_bounded_by_the_warning_measured_by_a_loopback_and_corrected(lab):
    lab.alter("y", clock_error_ppm=50.0)
    config = rig_config("meters", plant=WIRE, sampling={"settle_s": 10.0})
    drifting = run(config, emulate=True)
    phase_rad = np.angle(estimate(drifting.path, plain=True).response[0, -1])
    warning = next(warning for warning in drifting.estimate.warnings if warning.code == "separate-clocks")
    bound_degrees = float(re.search(r"off by (\S+) degrees", warning.message)[1])
    assert bound_degrees == pytest.approx(-np.degrees(phase_rad), abs=0.1)

    clock_error_ppm = -phase_rad / (2 * np.pi * 7.7 * (0.2 + 10.0 + 1.9 / 2)) * 1e6
    assert clock_error_ppm == pytest.approx(50, abs=1.5)
    corrected = run(
        config.updated(driver={"outputs": [METERS["outputs"][0] | {"clock_error_ppm": 50.0}]}), emulate=True
    )
    assert worst_error(config, drifting.estimate) > 0.02
    assert worst_error(config, corrected.estimate) < 0.0005
    assert "separate-clocks" not in codes(corrected)


def test_only_the_scope_makes_abort_levels_late(lab):
    guarded = {"safety": {"abort_outside": {"y": [-9.0, 9.0]}}}
    assert "slow-abort" in codes(run(rig_config("scope", **guarded), dry_run=True))
    assert "slow-abort" not in codes(run(rig_config("meters", **guarded), dry_run=True))


def test_the_generator_serves_a_sampler_of_another_kind(lab):

    config = load_config(rig_config("scope").to_dict() | {"driver": {"kind": "nidaqmx"}})
    assert worst_error(config, run(config, emulate=True).estimate) < 0.002
    assert not lab.instrument("generator").state["output"]


@pytest.mark.parametrize(
    ("digitiser", "output", "ends_v"),
    [
        ("scope", {"range_v": 1.5, "centre_v": 0.5}, [-1.0, 2.0]),
        ("meters", METERS["outputs"][0] | {"range_v": 1.0}, [-1.2, 1.2]),
    ],
)
def test_a_dry_run_clips_at_the_ends_of_the_range(lab, digitiser, output, ends_v):
    samples = open_run(run(rig_config(digitiser, driver={"outputs": [output]}), dry_run=True).path).samples()
    assert np.unique(samples.values[samples.flags == CLIPPED]) == pytest.approx(ends_v)
