"""What one run or round hands to the user, the file and the live estimate, and what it raises."""

import signal
import threading
from contextlib import nullcontext
from dataclasses import replace
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.acquisition.scheduler import Ending
from daq_sampler.errors import DaqWarning, Dropout
from daq_sampler.jobs import devices, open_rig
from daq_sampler.jobs.rig import capture as capturing
from daq_sampler.jobs.rig.capture import Cancelled, Capture, reserved, run_path
from daq_simulator.driver import SimulatorDriver
from tests.support import quick_config

SCHEDULE = daq.Schedule(np.arange(0, 20_000, 5000), 1e-4, 2.0)
GIVEN, OF_DEVICE, OF_LIVE = (DaqWarning(code, "Noted.") for code in ("given", "of-device", "of-live"))
FULL, DROPOUT = daq.InputError("The disk is full."), Dropout("Frames were lost.", "Play again.")


class Scene:
    """The simulator, with a file and a live estimate that only note what they are given."""

    def __init__(self, monkeypatch, path):
        self.monkeypatch, self.capture = monkeypatch, Capture(path, threading.Event(), False, False, False)
        self.events, self.stored, self.followed, self.calls = [], [], [], []
        self.writer = SimpleNamespace(
            add_event=self.events.append,
            add_block=lambda block: self.stored.append(len(block)),
            finish=lambda **ending: setattr(self, "finished", ending),
        )
        self.live = SimpleNamespace(
            start=lambda: self.calls.append("start"),
            add=lambda block: self.followed.append(len(block)),
            has_caught_up=lambda: not self.calls.append("waited"),
            finish=lambda: self.calls.append("finish"),
            warnings=(),
            failure=None,
        )
        monkeypatch.setattr(capturing, "LiveEstimate", self._follow)

    def _follow(self, scheduler, path, setup, **options):
        self.scheduler, self.told = scheduler, {"path": path, "setup": setup, **options}
        return self.live

    def open_writer(self, header, check):
        self.header = header
        check()
        return self.writer

    def play(self, config=None, approve=None, on_update=None, options=None, **changes):
        return replace(self.capture, **changes).play(
            config or quick_config(),
            SCHEDULE,
            (GIVEN,),
            open_writer=self.open_writer,
            approve=approve,
            on_update=on_update,
            **(options or {}),
        )

    def before(self, method, action):
        original = getattr(SimulatorDriver, method)
        self.monkeypatch.setattr(SimulatorDriver, method, lambda *given: action() or original(*given))


@pytest.fixture
def scene(monkeypatch, tmp_path):
    return Scene(monkeypatch, tmp_path / "r.sqlite")


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_the_user_the_file_and_the_live_estimate_are_told_the_same(scene, monkeypatch):
    config = quick_config(plant={"hum_v": [0.1]}, nuisance={"mains_hz": 13.3}, estimation={"input": "commanded"})
    prepare, asked = SimulatorDriver.prepare, []
    monkeypatch.setattr(SimulatorDriver, "prepare", lambda *given: replace(prepare(*given), warnings=(OF_DEVICE,)))
    scene.live.warnings = (OF_LIVE,)
    scene.play(config, approve=lambda briefing: not asked.append(briefing), on_update=print)
    (briefing,), header, codes = asked, scene.header, [each.code for each in scene.events]
    assert (codes, list(briefing.warnings)) == (["given", "tone-on-mains", "of-device"], scene.events[:2])
    assert (briefing.rig.config, briefing.waveform, briefing.schedule) == (config, header.setup.waveform, SCHEDULE)
    assert (header.config, header.schedule, scene.scheduler.stored) == (config, SCHEDULE, 4)
    assert briefing.device == header.device == {"model": "simulated plant"}
    assert scene.told == {
        **{"path": scene.capture.path, "setup": header.setup, "scheduled": 4, "warnings": tuple(scene.events)},
        **{"nuisance": config.nuisance, "target": None, "on_update": print},
    }
    assert (sum(scene.stored), scene.followed, scene.calls) == (4, scene.stored, ["start", "finish"])
    assert scene.finished == {
        "complete": True,
        "reason": "Every instant of the schedule was taken.",
        "warnings": [OF_LIVE],
    }


@pytest.mark.parametrize(
    ("origin", "realtime", "waits"),
    [("simulated", False, True), ("simulated", True, False), ("hardware", False, False)],
)
def test_only_simulated_time_waits_for_the_accuracy_to_be_judged(scene, monkeypatch, origin, realtime, waits):
    monkeypatch.setattr(
        open_rig, "described_rig", lambda *given, **how: replace(devices.described_rig(*given, **how), origin=origin)
    )
    scene.play(quick_config(estimation={"stop_at_uncertainty": 0.1}, driver={"speed": 1e3}), realtime=realtime)
    assert ("waited" in scene.calls, scene.told["target"]) == (waits, 0.1)


@pytest.mark.parametrize("option", ["dry_run", "emulate", "realtime", "is_locked"])
def test_the_open_rig_is_told_what_stands_in(scene, monkeypatch, option):
    monkeypatch.setattr(capturing, "OpenRig", lambda **how: SimpleNamespace(how=how, close=lambda: None))
    with replace(scene.capture, **{option: True}).kept_open() as kept:
        assert [name for name, is_set in kept.rig.how.items() if is_set] == [option]


def test_nothing_is_played_without_room_on_the_disk_or_the_users_consent(scene, monkeypatch):
    scene.before("start", raising(AssertionError()))
    with pytest.raises(daq.DaqSamplerError, match=r"^The run was cancelled\. Nothing was played\.$"):
        scene.play(approve=lambda _: False)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=0))
    with pytest.raises(daq.InputError, match="4 samples need"):
        scene.play()


def test_a_stop_or_a_signal_before_the_start_plays_nothing(scene, monkeypatch):
    scene.before("start", raising(AssertionError()))
    with pytest.raises(Cancelled, match=r"^The run was stopped before it started"):
        scene.play(approve=lambda _: not scene.capture.stop.set())
    scene.capture.stop.clear()
    scene.open_writer = lambda header, check: signal.raise_signal(signal.SIGTERM) or check()
    with pytest.raises(KeyboardInterrupt) as caught:
        scene.play()
    assert not hasattr(caught.value, "path")


def test_a_stop_in_the_run_is_no_error(scene):
    scene.writer.add_event = lambda _: scene.capture.stop.set()
    scene.play()
    assert scene.finished["reason"] == "The run was stopped on request."


@pytest.mark.parametrize(("number", "name"), [(signal.SIGINT, "Ctrl-C"), (signal.SIGTERM, "SIGTERM")])
def test_a_signal_in_the_run_names_the_file(scene, number, name):
    scene.writer.add_event = lambda _: signal.raise_signal(number)
    with pytest.raises(daq.RunInterrupted) as caught:
        scene.play()
    reason, path = f"The run was interrupted by {name}.", scene.capture.path
    assert (str(caught.value), caught.value.path) == (f"{reason}\n0 samples are kept in {path}.", path)
    assert (scene.finished["complete"], scene.finished["reason"]) == (False, reason)


@pytest.mark.parametrize(("method", "kept"), [("add_event", 0), ("finish", 4)])
@pytest.mark.parametrize("is_round", [False, True])
def test_a_file_that_cannot_be_written_fails_the_run(scene, method, kept, is_round):
    setattr(scene.writer, method, raising(FULL))
    opened = scene.capture.kept_open() if is_round else nullcontext(scene.capture)
    with opened as capture, pytest.raises(daq.RunError) as caught:
        scene.play(rig=capture.rig)
    end = ", beside any earlier rounds." if is_round else "."
    assert str(caught.value) == f"{FULL}\n{kept} samples are kept in {capture.path}{end}"
    assert (caught.value.path, caught.value.__cause__) == (capture.path, FULL)


def test_the_first_failure_is_the_one_that_is_raised(scene):
    scene.before("read", raising(daq.DeviceError("The cable is out.")))
    scene.writer.finish, scene.live.failure = raising(FULL), Ending.failed(KeyError(), "The callback")
    with pytest.raises(daq.RunError, match=r"^The cable is out"):
        scene.play()


def test_an_output_that_may_not_be_idle_is_stored_and_fails_even_a_whole_run(scene):
    scene.before("stop", raising(daq.DeviceError("No answer from COM X.")))
    with pytest.raises(daq.RunError, match=r"idle level: No answer from COM X\. Check the rig\.\n4 samples"):
        scene.play()
    assert [each.code for each in scene.finished["warnings"]] == ["output-not-idle"]
    scene.live.failure = Ending.failed(KeyError("mine"), "The callback")
    with pytest.raises(KeyError, match=r"Check the rig\.\n4 samples are kept"):
        scene.play()


def test_a_dropout_is_stored_and_fails_only_a_run_that_may_not_have_one(scene, monkeypatch):
    monkeypatch.setattr(SimulatorDriver, "round_trip_s", 0.03)
    assert scene.play(options={"may_drop_out": True}) == (False, 0.03)
    scene.before("read", raising(DROPOUT))
    assert scene.play(options={"may_drop_out": True}) == (True, 0.03)
    assert scene.finished == {"complete": False, "reason": "A dropout ended the run.", "warnings": [DROPOUT.warning]}
    with pytest.raises(daq.RunError, match="Frames were lost"):
        scene.play()


def test_a_dropout_hides_no_other_fault(scene):
    scene.before("read", raising(DROPOUT))
    scene.live.finish = lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(daq.RunInterrupted):
        scene.play(options={"may_drop_out": True})
    scene.live.finish, scene.live.failure = lambda: None, Ending.failed(KeyError("mine"), "The callback")
    with pytest.raises(KeyError):
        scene.play(options={"may_drop_out": True})
    scene.live.failure = None
    scene.before("stop", raising(daq.DeviceError("No answer.")))
    with pytest.raises(daq.RunError, match="idle level"):
        scene.play(options={"may_drop_out": True})


def test_a_file_is_named_after_the_time_unless_it_is_given_and_is_kept_from_other_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert datetime.strptime(run_path(None).name, "run-%Y%m%d-%H%M%S.sqlite").year >= 2025
    refused = pytest.raises(daq.InputError, match=r"^r\.sqlite is being written by another run")
    with reserved(run_path("r.sqlite")), refused, reserved(run_path("r.sqlite")):
        pass
