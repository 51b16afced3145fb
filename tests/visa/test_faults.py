"""Whatever goes wrong, the output ends idle and the samples so far are kept."""

import threading

import numpy as np
import pytest

from daq_sampler.errors import DeviceError, RunError
from daq_sampler.jobs.rig.run import run
from daq_sampler.runfile.reader import open_run
from daq_simulator.visa.meter import TIMING_VIOLATION
from daq_simulator.visa.server import Fault
from tests.visa.rigs import WIRE, rig_config, worst_error


def failed_run(lab, config, message):
    with pytest.raises(RunError, match=message) as caught:
        run(config, emulate=True)
    stored = open_run(caught.value.path)
    assert not stored.complete
    assert "may not be at its idle level" not in str(caught.value)
    assert not lab.output_from_now().any()
    assert not lab.instrument("generator").state["output"]
    return stored


def assert_kept_and_right(stored, fewest):
    samples = stored.samples()
    assert fewest <= len(samples) < 300
    np.testing.assert_allclose(samples.values[:, 1], stored.setup.waveform.at(samples.times_s[:, 1]), atol=0.02)


@pytest.mark.parametrize(
    ("meter", "fault", "message"),
    [
        ("y", Fault("late", "R? ", after=20), r"y meter at .* did not answer 'R\? \d+' within 1"),
        ("u", Fault("truncate", "R? ", after=20), "u meter at .* did not answer"),
        ("y", Fault("garble", "R? ", after=20), "not as a binary block"),
        ("y", Fault("drop", "QUES", after=20), "y meter at"),
        ("u", Fault("unplug", "DATA:POIN", after=20), "Check its power and cable"),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_a_meter_that_fails_part_way(lab, meter, fault, message):
    lab.inject(meter, fault)
    lab.alter("generator", filter_delay_points=0.0)
    assert_kept_and_right(failed_run(lab, rig_config("meters", plant=WIRE), message), fewest=100)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"memory_readings": 3}, "overflowed its memory"), ({"questionable": TIMING_VIOLATION}, "could not keep to")],
)
def test_readings_that_cannot_be_placed_in_time_are_not_stored(lab, change, message):
    def sabotage(server):
        execute = server.instrument.execute

        def execute_then_fail(text, data):
            if sum("DATA:POIN" in line for line in server.messages) == 20 and "QUES" in text:
                reply = execute(text, data)
                vars(server.instrument).update(change)
                return reply
            return execute(text, data)

        server.instrument.execute = execute_then_fail

    lab.orders["y"].append(sabotage)
    lab.alter("generator", filter_delay_points=0.0)
    assert_kept_and_right(failed_run(lab, rig_config("meters", plant=WIRE), message), fewest=100)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("y", Fault("late", "DATA:POIN", after=5)),
        ("y", Fault("linger", "DATA:POIN", after=5)),
        ("u", Fault("garble", "DATA:POIN", after=5)),
        ("scope", Fault("hang", "OPER", after=1)),
        ("scope", Fault("garble", "WAV:PRE")),
        ("scope", Fault("garble", "WAV:PRE", after=1)),
        ("scope", Fault("garble", "WAV:DATA", after=1)),
        ("scope", Fault("truncate", "WAV:DATA")),
    ],
    ids=lambda value: getattr(value, "kind", value),
)
def test_a_passing_fault_in_what_can_be_repeated_costs_nothing(lab, name, fault):
    lab.inject(name, fault)
    config = rig_config(
        "scope" if name == "scope" else "meters", driver={"profile": {"points": 5000}} if name == "scope" else {}
    )
    lab.alter("scope", record_points=5000)
    result = run(config, emulate=True)
    assert fault.times == 0
    assert result.estimate.complete
    assert worst_error(config, result.estimate) < 0.002


def test_a_scope_that_goes_silent(lab):
    lab.inject("scope", Fault("unplug", "OPER", after=1))
    assert failed_run(lab, rig_config("scope"), "scope at .* did not answer").count == 0


@pytest.mark.parametrize("text", [":SING", ":TRIG:FORC", ":WAV:SOUR"])
def test_a_trial_record_that_fails_plays_nothing(lab, text):
    lab.inject("scope", Fault("refuse", text))
    with pytest.raises(DeviceError, match=f"refused '{text}"):
        run(rig_config("scope"), emulate=True)
    assert "OUTP1 1" not in lab.servers["generator"].messages


def test_a_trial_record_that_never_ends_is_stopped(lab):
    lab.impatient.add("driver")
    lab.orders["scope"].append(lambda server: server.instrument.on("TRIGger:FORCe", lambda: None))
    with pytest.raises(DeviceError, match="did not finish a trial record"):
        run(rig_config("scope", sampling={"window_s": 0.09, "samples": 50}), emulate=True)
    assert ":STOP" in lab.servers["scope"].messages[-2:]


@pytest.mark.parametrize("digitiser", ["scope", "meters"])
def test_a_missing_trigger_cable_is_named(lab, digitiser):
    lab.alter("generator", trigger_wired=False)
    lab.impatient.add("driver")
    config = rig_config(digitiser, sampling={"window_s": 0.45, "samples": 50, "settle_s": 0.0})
    failed_run(lab, config, "saw no trigger. Connect the generator's rear Ext Trig")


@pytest.mark.parametrize(
    ("name", "text"), [("generator", "*TRG"), ("generator", "OUTP1 1"), ("y", "INIT"), ("scope", ":SING")]
)
def test_a_refused_start(lab, name, text):
    lab.inject(name, Fault("refuse", text, after=name == "scope"))  # the scope's first record is a trial
    failed_run(lab, rig_config("scope" if name == "scope" else "meters"), '-240,"Hardware error"')
    assert lab.bench.triggers_s == []


@pytest.mark.parametrize(
    ("name", "text"), [("generator", "DATA:ARB"), ("generator", "BURS:STAT"), ("y", "APER "), ("scope", "CHAN2:RANG")]
)
def test_a_refused_setting_plays_nothing(lab, name, text):
    lab.inject(name, Fault("refuse", text))
    with pytest.raises(DeviceError, match=f"refused '.*{text}.*Hardware error"):
        run(rig_config("scope" if name == "scope" else "meters"), emulate=True)
    assert "OUTP1 1" not in lab.servers["generator"].messages


@pytest.mark.parametrize("kind", ["refuse", "hang", "drop"])
def test_a_fade_that_fails_becomes_a_cut(lab, kind):
    lab.inject("generator", Fault(kind, "SOUR1:VOLT ", after=3))
    config = rig_config(
        "meters",
        safety={"abort_outside": {"y": [-1.0, 1.0]}},
        sampling={"window_s": 30.0, "tick_s": 0.1, "samples": 100},
        excitation={"frequencies_hz": [0.13, 0.31]},
    )
    assert failed_run(lab, config, "abort_outside").count > 0
    assert lab.bench.now_s < 10


def test_a_generator_out_of_reach_is_reported_and_runs_out_by_itself(lab):
    lab.inject("generator", Fault("unplug", "SOUR1:VOLT ", after=1))
    stop = threading.Event()
    config = rig_config(
        "meters",
        sampling={"window_s": 30.0, "tick_s": 0.1, "samples": 100},
        excitation={"frequencies_hz": [0.13, 0.31]},
    )
    with pytest.raises(
        RunError, match=r"may not be at its idle level.*returns to the idle level by itself in"
    ) as caught:
        run(config, emulate=True, stop=stop, on_update=lambda _: stop.set())
    assert "output-not-idle" in str(open_run(caught.value.path).events)
    assert np.abs(lab.bench.clean(0, np.linspace(32, 100, 50))).max() < 1e-4
