"""However a run ends, the output goes to idle without a jump and the good samples are kept."""

import threading
from contextlib import contextmanager

import numpy as np
import pytest
from nidaqmx.error_codes import DAQmxErrors

from daq_drivers.nidaq import generation, stream
from daq_sampler.errors import DeviceError, RunError
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.rig.run import run
from daq_sampler.runfile.reader import open_run
from daq_simulator.nidaq import installed
from daq_simulator.nidaq.acquisition import AnalogInput
from daq_simulator.nidaq.generation import AnalogOutput, Counter
from daq_simulator.nidaq.interpreter import Interpreter
from daq_simulator.nidaq.models import wire_up
from daq_simulator.nidaq.system import Fault, System
from daq_simulator.nidaq.task import refusal
from tests.nidaq.rigs import CDAQ, COUNTER, DAC_STEP_V, DENSE, USB_6002, emulated, ni_config, rewired, true_response

IDLE_V = 0.7


def idling_config(driver, **sections):
    return ni_config(driver, safety={"idle_v": IDLE_V}, excitation={"offset": 2.0}).updated(**sections)


def assert_smoothly_idle(rig):
    times_s, levels_v = rig.played
    waveform = rig.plan.waveform
    steepest_v_per_s = 2 * np.pi * np.dot(waveform.frequencies_hz, waveform.amplitudes_v) + 8 / waveform.ramp_s
    assert abs(np.diff(levels_v)).max() < steepest_v_per_s * (times_s[1] - times_s[0]) + DAC_STEP_V
    assert levels_v[[0, -1]] == pytest.approx(IDLE_V, abs=DAC_STEP_V)
    assert not any(task.running for task in rig.system.tasks if isinstance(task, AnalogInput | Counter))


@pytest.mark.parametrize("driver", [COUNTER, DENSE, USB_6002, CDAQ])
@pytest.mark.parametrize("rows", [1, 130, 270, 400])
def test_stop_ramps_down_from_the_present_level(driver, rows):
    with emulated(idling_config(driver)) as rig:
        rig.prepare().driver.start()
        rig.read(rows)
        asked_s = rig.bench.now_s
        rig.driver.stop()
        assert_smoothly_idle(rig)
        assert rig.played[0, -1] - asked_s < rig.plan.waveform.ramp_s + 0.06
        updates = rig.played.shape[1]
        rig.driver.stop()
        assert rig.driver.read() is None
        assert rig.played.shape[1] == updates


def stop_midway(rig):
    rig.prepare().driver.start()
    rig.read(130)
    rig.driver.stop()


@pytest.mark.parametrize("told", [0, 2**64 - 1, refusal(DAQmxErrors.ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT)])
def test_a_counter_stands_in_for_a_count_that_is_never_told(told, monkeypatch):
    monkeypatch.setattr(AnalogOutput, "get", answering("generated", told))
    with emulated(idling_config(COUNTER)) as rig:
        stop_midway(rig)
        assert_smoothly_idle(rig)


def answering(wanted, answer, original=AnalogOutput.get):
    def get(task, name, device=""):
        if name == wanted and isinstance(answer, Exception):
            raise answer
        return answer if name == wanted else original(task, name, device)

    return get


def test_the_counter_may_wrap(monkeypatch):
    create = Interpreter.create_ci_count_edges_chan
    monkeypatch.setattr(Interpreter, create.__name__, lambda *args: create(*args[:5], 2**32 - 3000, args[6]))
    with emulated(idling_config(COUNTER)) as rig:
        stop_midway(rig)
        assert_smoothly_idle(rig)


@pytest.mark.parametrize("count", ["unreadable", "all ones"])
def test_with_no_count_after_the_halt_the_step_is_small_and_warned_of(count):
    config = idling_config(USB_6002)
    with emulated(config, wiring=rewired(config, count_after_stop=count)) as rig:
        stop_midway(rig)
        assert "rough-stop" in [warning.code for warning in rig.playback.warnings]
        # What the waveform can move in the millisecond that the stop takes.
        assert abs(np.diff(rig.played[1])).max() < 2 * np.pi * sum(rig.plan.waveform.frequencies_hz) * 1.2e-3
        assert rig.played[0, -1] - rig.played[0, 0] > 0.4 + 0.3 + rig.plan.waveform.ramp_s


def test_an_output_whose_place_is_never_known_is_refused(monkeypatch):
    monkeypatch.setattr(AnalogOutput, "get", answering("generated", 2**64 - 1))
    with emulated(idling_config(USB_6002)) as rig, pytest.raises(DeviceError, match="could not ramp down"):
        rig.prepare()


def test_an_output_that_coerces_its_own_rates_again_still_ramps_down(monkeypatch):
    monkeypatch.setattr("daq_simulator.nidaq.generation.coerced_to_nearest", lambda base, hz: base / (base // hz - 1))
    with emulated(idling_config(COUNTER)) as rig:
        stop_midway(rig)
        assert_smoothly_idle(rig)


def test_rounds_in_a_row_on_one_driver():
    with emulated(idling_config(COUNTER)) as rig:
        for _ in range(3):
            assert len(rig.capture()) == 400
            assert_smoothly_idle(rig)
            rig.driver.close()
            assert not rig.system.tasks


@pytest.mark.parametrize("after_s", [0.0, 0.04])
def test_a_stop_during_the_ramp_up_goes_no_higher(after_s):
    with emulated(idling_config(COUNTER)) as rig:
        rig.prepare().driver.start()
        rig.bench.wait_until(rig.bench.now_s + after_s)
        rig.driver.stop()
        assert_smoothly_idle(rig)
        assert abs(rig.played[1] - IDLE_V).max() <= np.sin(np.pi / 2 * after_s / 0.2) ** 2 * 4.3 + DAC_STEP_V


def test_a_ramp_longer_than_the_buffer_is_streamed(monkeypatch):
    monkeypatch.setattr(stream, "MOST_BUFFERED", 4096)
    with emulated(idling_config(COUNTER | {"update_rate_hz": 5000.0}, excitation={"ramp_s": 3.0})) as rig:
        rig.prepare().driver.start()
        rig.read(100)
        rig.driver.stop()
        assert_smoothly_idle(rig)


def test_close_alone_also_ramps_down():
    with emulated(idling_config(COUNTER)) as rig:
        rig.prepare().driver.start()
        rig.read(100)
        rig.driver.close()
        assert_smoothly_idle(rig)


def test_nothing_but_the_idle_level_is_played_before_start_or_after_stop():
    with emulated(idling_config(COUNTER)) as rig:
        rig.driver.stop()
        rig.driver.connect()
        rig.driver.stop()
        assert rig.bench.updates.size == 0
        rig.prepare().driver.stop()
        rig.driver.start()
        rig.bench.wait_until(1.0)
        rig.driver.close()
        assert rig.bench.updates[1] == pytest.approx(IDLE_V, abs=DAC_STEP_V)


def test_stop_from_another_thread_while_a_read_is_stuck(monkeypatch):
    stuck, release = threading.Event(), threading.Event()
    with emulated(idling_config(COUNTER)) as rig:
        rig.prepare().driver.start()
        rig.read(100)
        wait, stopped_s = rig.system.wait, rig.bench.now_s + 0.03

        def hang_once(*args):
            monkeypatch.setattr(rig.system, "wait", wait)
            rig.bench.wait_until(stopped_s)
            stuck.set()
            release.wait(60)

        monkeypatch.setattr(rig.system, "wait", hang_once)
        monkeypatch.setattr("daq_drivers.nidaq.capture.halt", lambda task: None)  # as if the read came before this
        reader = threading.Thread(target=lambda: rig.blocks.append(rig.driver.read()))
        reader.start()
        assert stuck.wait(60)
        rig.driver.stop()
        release.set()
        reader.join()
        assert rig.played[1, -1] == pytest.approx(IDLE_V, abs=DAC_STEP_V)
        # Samples from before the stop are handed over, and none from the ramp.
        last_s = rig.blocks[-1].times_s.max() - rig.plan.waveform.start_s + rig.played[0, 0]
        assert stopped_s - 0.02 < last_s < stopped_s


def test_in_real_time():
    with emulated(idling_config(COUNTER, sampling={"window_s": 0.3, "samples": 50}), realtime=True) as rig:
        assert len(rig.capture()) == 50
        assert_smoothly_idle(rig)


def test_an_output_whose_clock_has_stopped_is_reported(monkeypatch):
    monkeypatch.setattr(generation, "_PATIENCE_S", 0.01)
    with emulated(idling_config(COUNTER)) as rig:
        rig.prepare().driver.start()
        rig.read(100)
        monkeypatch.setattr(AnalogOutput, "advance", lambda *_: None)
        with pytest.raises(DeviceError, match="stopped updating"):
            rig.driver.stop()


FAULTS = [
    (COUNTER, "input-overflow", "faster than the PC took them.*-200361"),
    (DENSE, "input-overflow", "faster than the PC took them.*-200361"),
    (COUNTER, "adc-overrun", "raise driver.channel_gap_s.*-200019"),
    (DENSE, "adc-overrun", "raise driver.channel_gap_s.*-200019"),
    (COUNTER, "output-underflow", "playing the waveform. It ran out of data.*-200621"),
    (DENSE, "output-underflow", "playing the waveform. It ran out of data.*-200621"),
    (COUNTER, "counter-underflow", "running its counter. It ran out of data.*-200621"),
]


@pytest.mark.parametrize(("driver", "kind", "message"), FAULTS)
def test_a_fault_keeps_exactly_the_samples_before_it(driver, kind, message):
    with emulated(idling_config(driver), [Fault(kind, 0.93)]) as rig:
        rig.prepare().driver.start()
        with pytest.raises(DeviceError, match=f"(?s){message}"):
            rig.read()
        rig.driver.stop()
        assert_smoothly_idle(rig)
        before = np.sum(rig.plan.instants_s < 0.93 - rig.origin_s())
        assert 150 < before - 1 <= len(rig.samples) <= before


def test_a_stalled_pc_lets_the_streamed_output_run_dry(monkeypatch):
    monkeypatch.setattr(stream, "MOST_BUFFERED", 8192)
    with emulated(idling_config(COUNTER, sampling={"window_s": 4.0})) as rig:
        rig.prepare().driver.start()
        rig.read(50)
        rig.bench.wait_until(3.0)
        with pytest.raises(DeviceError, match="-200290"):
            rig.read()
        assert 50 < len(rig.samples) < 120
        assert abs(rig.samples.values[:, 0] - rig.plan.waveform.at(rig.samples.times_s[:, 0])).max() < 0.03
        rig.driver.stop()
        assert_smoothly_idle(rig)


@pytest.mark.parametrize(("stall_s", "survives"), [(9.0, True), (15.0, False)])
def test_the_input_buffer_bridges_a_stalled_pc(stall_s, survives):
    with emulated(idling_config(DENSE | {"update_rate_hz": 2000.0}, sampling={"window_s": 18.0})) as rig:
        rig.prepare().driver.start()
        rig.read(10)
        rig.bench.wait_until(rig.bench.now_s + stall_s)
        if survives:
            assert len(rig.read()) == 400
        else:
            with pytest.raises(DeviceError, match="-200279"):
                rig.read()
        rig.driver.stop()
        assert_smoothly_idle(rig)


def test_after_a_reset_the_output_goes_straight_to_idle(caplog):
    with emulated(idling_config(COUNTER), [Fault("reset", 0.93)]) as rig:
        rig.prepare().driver.start()
        with pytest.raises(DeviceError, match="was reset"):
            rig.read()
        rig.driver.stop()
        times_s, levels_v = rig.played
        assert levels_v[times_s > 0.931] == pytest.approx(IDLE_V, abs=DAC_STEP_V)
        assert times_s[-1] > 0.931
    assert "stepped to its idle level" in caplog.text


@pytest.mark.parametrize(
    ("driver", "kind"), [(DENSE, "output-underflow"), (COUNTER, "input-overflow"), (DENSE, "unplugged")]
)
def test_a_failed_run_leaves_a_file_with_the_right_answer(driver, kind, monkeypatch, tmp_path):
    benches = []

    @contextmanager
    def faulty(role, options, bench):
        benches.append(bench)
        with installed(System(wire_up(options), bench, [Fault(kind, 1.1)])):
            yield {}

    monkeypatch.setattr("daq_simulator.nidaq.emulate", faulty)
    config = ni_config(driver, excitation={"offset": 1.0})
    with pytest.raises(RunError) as raised:
        run(config, emulate=True, path=tmp_path / "run.sqlite")
    # With the cable out there is no telling what the output does, and the user is told so.
    assert ("may not be at its idle level" in str(raised.value)) == (kind == "unplugged")
    assert benches[0].clean(0, np.array([benches[0].now_s]))[0] == 0
    stored, result = open_run(raised.value.path), estimate(raised.value.path)
    assert not stored.complete
    assert 230 < stored.count < 320
    assert result.response == pytest.approx(true_response(config, result.frequencies_hz), rel=2e-3)


def test_an_abort_level_ends_the_run(tmp_path):
    config = ni_config(COUNTER, safety={"abort_outside": {"y": [-1.0, 1.0]}})
    with pytest.raises(RunError, match="abort_outside") as raised:
        run(config, emulate=True, path=tmp_path / "run.sqlite")
    assert open_run(raised.value.path).samples().times_s.size == 0
