"""Every way out of a run leaves the output idle and the samples on disk."""

import logging
import pickle
import re
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from daq_sampler import MISSED, DaqSamplerError, DeviceError, InputError, RunError, Samples, estimate, open_run, run
from daq_sampler.acquisition.scheduler import Patience
from daq_sampler.estimation.tones.plain import StreamingEstimator
from daq_sampler.jobs import devices
from daq_sampler.jobs.rig.run import RunInterrupted
from daq_sampler.runfile import writer as writing
from daq_sampler.runfile.writer import RunWriter
from daq_simulator.driver import SimulatorDriver
from tests.acquisition.fakes import until
from tests.support import quick_config, quick_response

IDLE_V = 0.25
CONFIG = quick_config(safety={"idle_v": IDLE_V})


class Scene:
    """Runs the simulator with `fault(read)` in place of its tenth read in the window, which follows 36 samples."""

    def __init__(self, monkeypatch, path):
        self.path, self.fault, self.reads, self.release = path, lambda read: read(), 0, threading.Event()
        original = SimulatorDriver.read

        def read(driver):
            self.driver, self.reads = driver, self.reads + (driver._row >= driver._plan.early)
            return self.fault(lambda: original(driver)) if self.reads == 10 else original(driver)

        monkeypatch.setattr(SimulatorDriver, "read", read)

    def run(self, config=CONFIG, **options):
        return run(config, path=self.path, **options)

    def check(self, reason, count=None):
        bench, stored = self.driver.bench, open_run(self.path)
        assert bench.clean(0, bench.now_s + np.linspace(0, 0.1, 5)) == pytest.approx(IDLE_V)
        assert not stored.complete
        assert reason in stored.reason
        assert stored.count == count if count else stored.count < 200
        if stored.count >= 30:
            result = estimate(self.path, plain=True)
            assert result.response[0] == pytest.approx(quick_response(result.frequencies_hz))


@pytest.fixture
def scene(monkeypatch, tmp_path):
    scene = Scene(monkeypatch, tmp_path / "run.sqlite")
    yield scene
    scene.release.set()


@pytest.mark.parametrize("error", [DeviceError("The cable is out."), ZeroDivisionError("oops"), SystemExit(3)])
def test_a_driver_that_raises(scene, error):
    def fail(_):
        raise error

    scene.fault = fail
    with pytest.raises(RunError, match="36 samples are kept") as caught:
        scene.run()
    assert caught.value.path == scene.path
    scene.check(str(error), 36)


def test_a_driver_that_hangs(scene, monkeypatch):
    def hang(_):
        monkeypatch.setattr(schedulers[0], "_patience", Patience(1.0, 11.0))
        scene.release.wait()

    schedulers, original = [], devices.Rig.scheduler
    monkeypatch.setattr(devices.Rig, "scheduler", lambda *args: schedulers.append(original(*args)) or schedulers[0])
    scene.fault = hang
    with pytest.raises(RunError, match=r"hung .* reading from the device"):
        scene.run()
    scene.check("hung", 36)


def test_a_driver_that_never_delivers(tmp_path, monkeypatch):
    monkeypatch.setitem(devices.PATIENCE, "simulated", Patience(1.5, 1.0))
    monkeypatch.setattr(SimulatorDriver, "read", lambda _: time.sleep(0.01))
    with pytest.raises(RunError, match="No sample has come"):
        run(CONFIG, path=tmp_path / "r.sqlite")
    assert len(estimate(tmp_path / "r.sqlite").frequencies_hz) == 0


@pytest.mark.parametrize("shape", [(3, 5), (500, 2)])
def test_a_driver_that_returns_the_wrong_shape(scene, shape):
    scene.fault = lambda _: Samples.of(np.zeros(shape), np.zeros(shape))
    with pytest.raises(RunError, match="fault in the driver"):
        scene.run()
    scene.check("fault in the driver", 36)


def test_the_stop_event(scene):
    stop = threading.Event()
    scene.fault = lambda read: stop.set() or time.sleep(0.2) or read()
    assert not scene.run(stop=stop).estimate.complete
    scene.check("stopped on request")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_however_often_they_come(scene, monkeypatch, number):
    original, handler = SimulatorDriver.stop, signal.getsignal(number)

    def stop_under_fire(driver):
        signal.raise_signal(number)
        time.sleep(0.05)
        original(driver)

    monkeypatch.setattr(SimulatorDriver, "stop", stop_under_fire)
    scene.fault = lambda read: signal.raise_signal(number) or time.sleep(0.2) or read()
    with pytest.raises(KeyboardInterrupt):
        scene.run()
    scene.check("interrupted")
    assert signal.getsignal(number) == handler


def test_a_callback_that_raises(scene):
    def callback(snapshot):
        if snapshot.stored >= 36:
            scene.release.set()
            raise KeyError("mine")

    scene.fault = lambda read: scene.release.wait() and (time.sleep(0.2) or read())
    with pytest.raises(KeyError, match="mine"):
        scene.run(on_update=callback)
    scene.check("KeyError")


def test_a_frozen_callback_costs_no_samples(scene):
    assert scene.run(on_update=lambda _: scene.release.wait()).estimate.samples == 200


def test_a_frozen_callback_does_not_hold_up_the_stop_on_accuracy(scene):
    config = CONFIG.updated(plant={"noise_std": 0.001}, estimation={"stop_at_uncertainty": 0.01})
    result = scene.run(config, on_update=lambda _: scene.release.wait()).estimate
    assert result.complete
    assert result.samples < 200


def test_a_live_estimate_that_fails_costs_no_samples(scene, monkeypatch):
    def add(estimator, block, original=StreamingEstimator.add):
        if threading.current_thread().name == "live estimate":
            raise MemoryError
        original(estimator, block)

    monkeypatch.setattr(StreamingEstimator, "add", add)
    result = scene.run(CONFIG.updated(estimation={"stop_at_uncertainty": 0.01})).estimate
    assert (result.samples, [warning.code for warning in result.warnings]) == (200, ["live-estimate-failed"])


def test_a_stop_during_a_slow_start_is_repeated_after_it(scene, monkeypatch):
    stop, original = threading.Event(), SimulatorDriver.start

    def slow_start(driver):
        scene.driver = driver
        stop.set()
        time.sleep(1.0)
        original(driver)
        driver.bench.wait_until(0.2)

    monkeypatch.setattr(SimulatorDriver, "start", slow_start)
    scene.run(stop=stop)
    assert scene.driver.bench.now_s >= 0.2
    scene.check("stopped on request")


def test_an_interruption_during_the_last_ramp_leaves_the_run_complete(scene, monkeypatch):
    def stop(driver, original=SimulatorDriver.stop):
        if driver._playing:
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.2)
        original(driver)

    monkeypatch.setattr(SimulatorDriver, "stop", stop)
    with pytest.raises(KeyboardInterrupt):
        scene.run()
    assert open_run(scene.path).complete


def test_an_infinite_reading_aborts(scene):
    scene.fault = lambda read: Samples.of(read().times_s, np.full((4, 2), np.inf))
    with pytest.raises(RunError, match="y clipped at inf"):
        scene.run(CONFIG.updated(safety={"abort_outside": {"y": [-5.0, 5.0]}}))


def test_snapshots_count_only_what_is_on_disk(tmp_path):
    seen = []
    run(CONFIG, path=tmp_path / "r.sqlite", on_update=lambda s: seen.append((s, open_run(s.path).count)))
    assert all(snapshot.estimate.samples <= snapshot.stored <= count for snapshot, count in seen)
    assert seen[0][0].scheduled == 200


def test_a_full_disk(scene, monkeypatch):
    original = RunWriter.add_block

    def add_block(writer, block):
        if writer._count:
            writer._main.execute("PRAGMA max_page_count = 1")  # SQLite's own SQLITE_FULL from here on
        original(writer, block)

    def after_a_commit(read):
        until(lambda: open_run(scene.path).count)
        return read()

    scene.fault = after_a_commit
    monkeypatch.setattr(RunWriter, "add_block", add_block)
    with pytest.raises(RunError, match="disk is full"):
        scene.run()
    scene.check("disk is full")


def test_an_abort_level_acts_while_the_disk_is_stalled(scene, monkeypatch):
    def add_block(writer, block, original=RunWriter.add_block):
        stopped_in_time.append(scene.release.wait(10))
        original(writer, block)

    def stop(driver, original=SimulatorDriver.stop):
        original(driver)
        scene.release.set()

    stopped_in_time = []
    scene.fault = lambda read: Samples.of(read().times_s, np.full((4, 2), -6.0))
    monkeypatch.setattr(RunWriter, "add_block", add_block)
    monkeypatch.setattr(SimulatorDriver, "stop", stop)
    with pytest.raises(RunError, match=r"(?s)y read -6 V.*40 samples are kept"):
        scene.run(CONFIG.updated(safety={"abort_outside": {"y": [-5.0, 5.0]}}))
    assert (all(stopped_in_time), open_run(scene.path).count) == (True, 40)


@pytest.mark.parametrize(("value", "flag"), [(np.nan, 0), (0.0, MISSED)])
def test_a_guarded_channel_that_goes_blind_aborts(tmp_path, monkeypatch, value, flag):
    def read(driver, original=SimulatorDriver.read):
        block = original(driver)
        blind = block.times_s[:, 1] > 1
        block.values[blind, 1], block.flags[blind, 1] = value, flag
        return block

    monkeypatch.setattr(SimulatorDriver, "read", read)
    config = CONFIG.updated(sampling={"window_s": 10.0}, safety={"abort_outside": {"y": [-5.0, 5.0]}})
    with pytest.raises(RunError, match="max_blind_s") as caught:
        run(config, path=tmp_path / "r.sqlite")
    assert 3 < open_run(caught.value.path).samples().times_s.max() < 3.6


def test_a_block_that_comes_long_after_the_stop_is_kept(scene):
    stop = threading.Event()
    scene.fault = lambda read: (read(), stop.set(), time.sleep(1.0))[0]
    scene.run(stop=stop)
    scene.check("stopped on request", 40)


@pytest.mark.parametrize("moment", ["at once", "connect", "prepare", "file", "signal"])
def test_a_stop_before_the_start_plays_nothing_and_keeps_the_old_file(scene, monkeypatch, moment):
    stop, starts = threading.Event(), []
    request = (lambda: signal.raise_signal(signal.SIGINT)) if moment == "signal" else stop.set
    if moment == "at once":
        stop.set()
    else:
        owner, name = (writing, "_add_schedule") if moment in ("file", "signal") else (SimulatorDriver, moment)
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: request() or original(*arguments))
    monkeypatch.setattr(SimulatorDriver, "start", starts.append)
    scene.path.write_text("precious")
    with pytest.raises(KeyboardInterrupt if moment == "signal" else DaqSamplerError) as caught:
        scene.run(stop=stop, overwrite=True)
    assert not hasattr(caught.value, "path")
    assert (starts, [file.read_bytes() for file in scene.path.parent.iterdir()]) == ([], [b"precious"])


class LabError(DeviceError):
    def __init__(self, *, code):
        super().__init__(f"Error {code}.")
        self.code = code


@pytest.mark.parametrize("error", [RunError("a", Path("b")), RunInterrupted("a", Path("b")), LabError(code=3)])
def test_errors_can_cross_between_processes(error):
    error.add_note("A note.")
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))


def test_the_log_has_every_call_of_the_contract(scene, caplog):
    caplog.set_level(logging.DEBUG, "daq_sampler")
    scene.run()
    methods = re.findall(r"SimulatorDriver\.(\w+) returned", caplog.text)
    assert methods == ["connect", "prepare", "start", *["read"] * 50, "stop", "stop", "close"]


def test_an_abort_level_ramps_down_and_keeps_the_offending_sample(scene):
    with pytest.raises(RunError, match=r"safety\.abort_outside: y read"):
        scene.run(CONFIG.updated(safety={"abort_outside": {"y": [-5.0, 1.0]}}))
    scene.check("abort_outside")
    outputs, bench = open_run(scene.path).samples().values[:, 1], scene.driver.bench
    assert outputs[:-4].max() <= 1.0 < outputs.max()
    assert np.abs(np.diff(bench.clean(0, bench.now_s - np.linspace(0.05, 0, 200)))).max() < 0.05


def test_clipping_on_a_guarded_channel_aborts(scene):
    with pytest.raises(RunError, match="y clipped at"):
        scene.run(CONFIG.updated(safety={"abort_outside": {"y": [-5.0, 5.0]}}, plant={"adc_range_v": 0.5}))


def test_a_stop_that_fails_is_reported_and_recorded(scene, monkeypatch):
    def fail(_):
        raise DeviceError("the DAC does not answer")

    monkeypatch.setattr(SimulatorDriver, "stop", fail)
    with pytest.raises(RunError, match="may not be at its idle level: the DAC does not answer"):
        scene.run()
    assert "output-not-idle" in [warning.code for warning in estimate(scene.path).warnings]


def test_declining_plays_nothing_and_keeps_the_old_file(scene):
    scene.path.write_text("precious")
    briefings = []
    with pytest.raises(InputError, match="exists"):
        scene.run()
    with pytest.raises(DaqSamplerError, match="cancelled"):
        scene.run(overwrite=True, confirm=lambda text: briefings.append(text))
    assert "3, from 3.1 to 13.3 Hz" in briefings[0]
    assert (scene.reads, scene.path.read_text()) == (0, "precious")


def test_two_runs_cannot_share_a_file(scene):
    def second_run(read):
        with pytest.raises(InputError, match="another run"):
            run(CONFIG, path=scene.path, overwrite=True)
        return read()

    scene.fault = second_run
    assert scene.run().estimate.samples == 200


def test_a_run_stops_once_it_is_accurate_enough(tmp_path):
    config = quick_config(
        sampling={"samples": 5000}, plant={"noise_std": 0.05}, estimation={"stop_at_uncertainty": 0.008}
    )
    result = run(config, path=tmp_path / "r.sqlite").estimate
    assert result.complete
    assert 1000 <= result.samples < 2500  # 4 sigma^2 / (N |G a|^2) reaches 0.008^2 at N = 1060
    assert result.relative_uncertainty.max() <= 0.008


def test_the_commanded_input_stands_in_for_an_unwired_one(tmp_path):
    config = quick_config(plant={"input_noise_std": 5.0, "skew_s": 1e-3}, estimation={"input": "commanded"})
    result = run(config, path=tmp_path / "r.sqlite").estimate
    assert result.response[0] == pytest.approx(quick_response(result.frequencies_hz))
