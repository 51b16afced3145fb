"""The scheduler alone, on a clock that only the test moves. Instants fall at 1, 3, 5 ... s, after a lead of 2 s."""

import logging
import threading
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from daq_sampler import CLIPPED, MISSED, DaqSamplerError, DeviceError, Hold, Plan, Playback, Samples
from daq_sampler.acquisition import backlog, scheduler
from daq_sampler.acquisition.abort_levels import AbortLevels
from daq_sampler.acquisition.calls import call, call_within, start_thread
from daq_sampler.acquisition.scheduler import Ending, Patience, Scheduler, rig_failure
from daq_sampler.config.safety import SafetySection
from tests.acquisition.fakes import LIMITS, WAVEFORM, Fake, block, until

WHOLE = Ending(True, "Every instant of the schedule was taken.")
STOPPED = Ending(False, "The run was stopped on request.")
ROW_BYTES = 34


class Scene:
    """Also the run's stop event, which lets it count the scheduler's looks at the clock."""

    def __init__(self):
        self.now_s, self.looks, self.is_stopping = 1000.0, 0, False
        self.commits, self.calls, self.release = [], [], threading.Event()

    def is_set(self):
        self.looks += threading.current_thread() is self.watcher
        return self.is_stopping

    def build(self, *script, rows=4, guarded=False, generator=None, limits=LIMITS, hooks=(), measured=True, **patience):
        self.driver = Fake(script, limits, calls=self.calls, **dict(hooks))
        plan = Plan(np.arange(2, 4 * rows, 4), 0.5, WAVEFORM, input_measured=measured)
        safety = SafetySection(abort_outside={"y": [-2.0, 2.0]} if guarded else {}, max_blind_s=4.0)
        levels = AbortLevels(safety, self.driver.channels(), input_measured=measured)
        self.playback = Playback(WAVEFORM, Hold(0.125))
        patience = Patience(**{"silence_s": 8.0, "slowness": 1.5} | patience)
        self.scheduler = Scheduler(self.driver, generator, plan, self.playback, levels, patience)
        return self

    def run(self, store=None, *options):
        self.watcher = threading.current_thread()
        return self.scheduler.run(store or self.commits.append, self, *options)

    def passes(self, seconds):
        """Move the clock, and wait until the scheduler has seen it."""
        self.now_s += seconds
        looks = self.looks
        until(lambda: self.looks > looks + 1 or self.scheduler.ended)

    def after(self, seconds, result=None):
        return lambda: self.passes(seconds) or result

    def stuck(self, *_):
        assert self.release.wait(10)

    def stop_and_wait_for_it(self):
        self.is_stopping = True
        until(lambda: "driver stop" in self.calls)
        time.sleep(0.03)

    def stored(self):
        return Samples.join(self.commits, 2)


@pytest.fixture
def scene(monkeypatch):
    scene = Scene()
    for module in (scheduler, backlog):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: scene.now_s))
    monkeypatch.setattr(scheduler, "_WATCH_S", 0.001)
    monkeypatch.setattr(backlog, "_POLL_S", 0.001)
    monkeypatch.setattr(scheduler, "_HANDOVER_S", 5.0)
    yield scene
    scene.release.set()


@pytest.fixture
def quick_handover(scene, monkeypatch):
    monkeypatch.setattr(scheduler, "_HANDOVER_S", 0.005)


def raising(error):
    def fail(*_):
        raise error

    return fail


def assert_failed(ending, reason):
    assert (ending.complete, ending.from_rig, ending.reason, str(ending.error)) == (False, True, reason, reason)


@pytest.mark.parametrize(("triggered", "order"), [(False, ["generator", "driver"]), (True, ["driver", "generator"])])
def test_a_whole_run(scene, triggered, order):
    generator = Fake(name="generator", calls=scene.calls, stop=lambda: time.sleep(0.01))
    limits = replace(LIMITS, waits_for_trigger=triggered)
    scene.build(block(1, 2, 3), None, block(), block(4), generator=generator, limits=limits)
    assert scene.run() == WHOLE
    assert scene.calls == [*(f"{name} start" for name in order), *["driver read"] * 4, "generator stop", "driver stop"]
    assert scene.stored().values.tolist() == [[0.25, y] for y in (1, 2, 3, 4)]
    assert (scene.scheduler.stored, scene.scheduler.idle_problems) == (4, [])


def test_a_stop_before_the_start_starts_nothing(scene, monkeypatch):
    monkeypatch.setattr(Scheduler, "_watch", lambda *_: None)
    scene.is_stopping = True
    assert (scene.build().run(), scene.calls) == (STOPPED, ["driver stop"])


@pytest.mark.parametrize(("hooks", "then"), [({}, ["driver read"]), ({"start": raising(OSError())}, [])])
def test_the_caller_is_told_of_the_start_however_it_went(scene, hooks, then):
    scene.build(block(1, 1, 1, 1), hooks=hooks).run(None, None, lambda: scene.calls.append("told"))
    assert scene.calls == ["driver start", "told", *then, "driver stop"]


def test_a_row_counts_only_once_it_is_committed(scene):
    counts = []
    scene.build(block(1), block(1, 1), block(1))
    scene.run(lambda _: counts.append(scene.scheduler.stored), lambda: True)
    assert (counts, scene.scheduler.stored) == ([0, 1, 3], 4)


def test_simulated_time_waits_for_the_disk_and_for_leave_to_read(scene):
    asked = []

    def may_read():
        asked.append((scene.scheduler.stored, scene.calls.count("driver read")))
        scene.passes(7)
        return len(asked) not in (2, 3, 4)

    scene.build(block(1, 1), None, block(1, 1))
    assert scene.run(lambda _: time.sleep(0.01), may_read) == WHOLE
    assert asked == [(0, 0), (2, 1), (2, 1), (2, 1), (2, 1), (2, 2)]


def test_an_abort_level_does_not_wait_for_a_stalled_disk(scene):
    def store(samples):
        scene.commits.append(samples)
        scene.stuck()

    second = lambda: until(lambda: scene.commits) or block(1)  # noqa: E731
    scene.build(block(1), second, block(-3), guarded=True, hooks={"stop": scene.release.set})
    ending = scene.run(store)
    assert (ending.complete, ending.from_rig) == (False, True)
    assert "y read -3 V" in ending.reason
    assert [commit.values[:, 1].tolist() for commit in scene.commits] == [[1], [1, -3]]


def test_blind_time_is_counted_on_the_schedule_across_blocks(scene):
    ending = scene.build(block(1, np.nan), block(np.nan), block(np.nan), rows=9, guarded=True).run()
    assert "from 3 to 7 s" in ending.reason


def test_the_run_is_complete_only_if_its_last_block_is_sound_and_stored(scene):
    assert not scene.build(block(1, 1, 1, 3), guarded=True).run().complete
    error = DaqSamplerError("The disk is full.")
    scene.build(block(1, 1, 1, 1), hooks={"stop": scene.release.set})
    assert scene.run(lambda _: scene.stuck() or raising(error)()) == Ending(False, "The disk is full.", error, True)
    assert scene.scheduler.stored == 0


def test_an_interruption_after_the_last_block_is_reported_but_the_run_is_complete(scene):
    late = Ending(False, "Interrupted.", KeyboardInterrupt())
    scene.build(block(1, 1, 1, 1), hooks={"stop": lambda: scene.scheduler.end(late)})
    assert scene.run() == replace(late, complete=True)


def test_errors_say_where_they_came_from(scene, monkeypatch):
    error = KeyError("k")
    assert not rig_failure(error).complete
    assert scene.build(raising(error)).run() == Ending(False, "The driver raised KeyError: 'k'.", error, True)
    ending = scene.build(block(1, 1, 1, 1)).run(raising(error))
    assert ending == Ending(False, "Writing to the disk raised KeyError: 'k'.", error, True)
    monkeypatch.setattr(Scheduler, "_watch", raising(error))
    scene.build(lambda: until(lambda: scene.scheduler.ended))
    assert scene.run() == Ending(False, "The program raised KeyError: 'k'.", error, False)
    assert scene.calls[-1] == "driver stop"


@pytest.mark.parametrize(("more_bytes", "sizes"), [(0, [1, 3, 3, 1]), (1, [1, 4, 3])])
def test_a_commit_takes_what_has_queued_up_to_its_size(scene, monkeypatch, more_bytes, sizes):
    def store(samples):
        scene.commits.append(samples)
        scene.stuck()

    monkeypatch.setattr(backlog, "_COMMIT_BYTES", 3 * ROW_BYTES + more_bytes)
    second = lambda: until(lambda: scene.commits) or block(1)  # noqa: E731
    scene.build(block(1), second, *[block(1)] * 6, rows=8, hooks={"stop": scene.release.set}).run(store)
    assert list(map(len, scene.commits)) == sizes


@pytest.mark.parametrize(("guarded", "elapsed_s", "aborts"), [(True, 7, True), (True, 6.9, False), (False, 7.5, False)])
def test_a_full_backlog_pauses_the_reading_unless_a_guard_would_wait(scene, monkeypatch, guarded, elapsed_s, aborts):
    def store(samples):
        if not scene.commits:
            until(lambda: scene.calls.count("driver read") >= 2)
            time.sleep(0.02)
            assert scene.calls.count("driver read") == 2
        scene.commits.append(samples)

    monkeypatch.setattr(backlog, "FULL_BYTES", 2 * ROW_BYTES)
    ending = scene.build(scene.after(elapsed_s, block(1)), block(1), block(1, 1), guarded=guarded).run(store)
    if aborts:
        assert_failed(
            ending,
            "The disk cannot keep up with the samples, and the abort levels cannot wait for it. "
            "Save to a faster disk, or take fewer samples.",
        )
    assert (ending.complete, len(scene.stored())) == ((False, 2) if aborts else (True, 4))


def test_waiting_for_a_stalled_disk_is_not_a_device_that_hangs(scene):
    def store(_):
        for _ in range(3):
            scene.passes(5)
            until(lambda: scene.scheduler._beat_s == scene.now_s or scene.scheduler.ended)

    assert scene.build(block(1), block(1, 1, 1), commit_s=99.0).run(store, lambda: True) == WHOLE


HUNG_DISK = "The run hung for 3 s while writing to the disk. Save to another disk."


def test_a_disk_that_hangs_ends_the_run_and_gets_no_more(scene):
    def store(samples):
        scene.commits.append(samples)
        scene.stuck()

    def later():
        until(lambda: scene.commits)
        scene.passes(3)
        assert not scene.scheduler.ended
        scene.passes(0.1)
        assert scene.scheduler.ended
        return block(1)

    assert_failed(scene.build(block(1), later, commit_s=3.0).run(store), HUNG_DISK)
    scene.release.set()
    until(lambda: "store" not in [thread.name for thread in threading.enumerate()])
    assert len(scene.commits) == 1


@pytest.mark.parametrize("stall_s", [3.0, 3.1])
def test_the_last_commit_is_waited_for_but_not_for_ever(scene, stall_s):
    def store(_):
        until(lambda: not scene.scheduler._backlog._is_open)
        time.sleep(0.01)
        scene.now_s += stall_s
        scene.stuck() if stall_s > 3 else time.sleep(0.02)

    ending = scene.build(block(1, 1, 1, 1), commit_s=3.0).run(store)
    if stall_s > 3:
        assert_failed(ending, HUNG_DISK)
    else:
        assert ending == WHOLE


def test_a_disk_at_rest_has_not_hung(scene):
    later = lambda: until(lambda: scene.scheduler.stored) or scene.passes(4) or block(1, 1, 1)  # noqa: E731
    assert scene.build(block(1), later, commit_s=0.5).run() == WHOLE


@pytest.mark.parametrize("doing", ["starting", "reading from"])
@pytest.mark.parametrize("took_s", [11.0, 12.0])
def test_a_call_may_take_the_latency_and_the_patience(scene, doing, took_s):
    slow = scene.after(took_s, block(1, 1, 1))
    first, hooks = (block(1, 1, 1), {"start": slow}) if doing == "starting" else (slow, {})
    ending = scene.build(first, scene.after(1, block(1)), hooks=hooks, limits=replace(LIMITS, latency_s=3.0)).run()
    if took_s == 11:
        assert ending == WHOLE
    else:
        assert_failed(ending, f"The run hung for 12 s while {doing} the device. Check it.")


@pytest.mark.parametrize(("rows", "allowed_s", "due"), [(0, 15.5, "1"), (2, 14.0, "5")])
@pytest.mark.parametrize("extra_s", [0.0, 0.25])
def test_a_sample_may_be_late_by_the_latency_and_the_patience(scene, rows, allowed_s, due, extra_s):
    first = [scene.after(5, block(1, 1))] if rows else []
    waits = [scene.after(8), scene.after(allowed_s - 8 + extra_s)]
    ending = scene.build(*first, *waits, block(*[1] * (4 - rows)), limits=replace(LIMITS, latency_s=3.0)).run()
    if extra_s:
        missing = f"No sample has come for {allowed_s + extra_s:.0f} s, and the one due at {due} s is missing."
        assert_failed(ending, f"{missing} Check the device's cable, clock and trigger.")
    else:
        assert ending == WHOLE


@pytest.mark.parametrize(
    "waits_s",
    [
        [7.5],  # silence from the start: 1.5 (2 + 1) s to the first instant, 1 s of latency and 2 s allowed
        [6.0, 4.0, 3.5],  # a trickle, which falls further behind with each row
        [0.5, 0.5, 6.0],  # rows that came early earn no credit
    ],
)
@pytest.mark.parametrize("extra_s", [0.0, 0.25])
def test_guarded_samples_may_fall_only_so_far_behind(scene, waits_s, extra_s):
    script = [scene.after(wait_s, block(1)) for wait_s in [*waits_s[:-1], waits_s[-1] + extra_s]]
    ending = scene.build(*script, rows=len(script), limits=replace(LIMITS, latency_s=1.0), behind_s=2.0).run()
    if extra_s:
        assert_failed(
            ending,
            "safety.max_blind_s: the samples are more than 2 s behind the rig, so the abort levels are blind. "
            "Check the device's cable, clock and trigger, or allow longer.",
        )
    else:
        assert ending == WHOLE


@pytest.mark.parametrize("patience", [{}, {"silence_s": 0.5, "limits": replace(LIMITS, latency_s=0.5)}])
def test_a_block_that_comes_long_after_the_stop_is_kept(scene, quick_handover, patience):
    assert scene.build(block(1), lambda: scene.stop_and_wait_for_it() or block(1, 1), **patience).run() == STOPPED
    assert (scene.scheduler.stored, scene.calls[-2:], scene.scheduler.idle_problems) == (3, ["driver stop"] * 2, [])


def test_a_read_that_fails_because_it_was_stopped_is_no_failure(scene, quick_handover):
    assert scene.build(lambda: scene.stop_and_wait_for_it() or raising(DeviceError("aborted"))()).run() == STOPPED


def test_a_read_that_never_returns_is_given_up(scene, quick_handover):
    assert scene.build(lambda: scene.stop_and_wait_for_it() or scene.stuck(), silence_s=0.05).run() == STOPPED
    assert (scene.calls[-1], scene.scheduler.idle_problems) == ("driver stop", [])


def test_a_start_that_ends_after_the_stop_is_stopped_again(scene, quick_handover):
    assert scene.build(hooks={"start": scene.stop_and_wait_for_it}).run() == STOPPED
    assert (scene.calls, scene.scheduler.idle_problems) == (["driver start", "driver stop", "driver stop"], [])


def test_a_start_that_never_ends_may_leave_the_output_playing(scene, quick_handover):
    scene.build(hooks={"start": lambda: scene.stop_and_wait_for_it() or scene.stuck()}, silence_s=0.05).run()
    assert scene.scheduler.idle_problems == ["the device is still starting"]


@pytest.mark.parametrize(("errors", "problems"), [(["a", "a"], ["a"]), (["a", ""], ["a", "OSError"])])
def test_every_device_is_stopped_and_each_failure_named_once(scene, errors, problems):
    generator = Fake(name="generator", stop=raising(OSError(errors[0])))
    scene.build(block(1, 1, 1, 1), generator=generator, hooks={"stop": raising(OSError(errors[1]))}).run()
    assert scene.scheduler.idle_problems == problems


def test_a_stop_gets_two_ramps_and_the_patience(scene):
    scene.build(block(1, 1, 1, 1), hooks={"stop": scene.stuck}, silence_s=0.01)
    scene.scheduler._plan = replace(scene.scheduler._plan, waveform=replace(WAVEFORM, ramp_s=0.004))
    scene.run()
    assert scene.scheduler.idle_problems == ["there was no answer in 0.018 s"]


@pytest.mark.parametrize(
    ("faulty", "fault"),
    [
        (block(1, 1, 1, 1), "4 rows of 2 channels, with 3 instants of 2 channels left"),
        (Samples.of([0], [[1, 1, 1]]), "1 rows of 3 channels, with 3 instants of 2 channels left"),
        (Samples.of([0, np.nan], np.ones((2, 2))), "a time that is not a number"),
    ],
)
def test_a_faulty_block_is_not_stored(scene, faulty, fault):
    assert_failed(scene.build(block(1), faulty).run(), f"The driver returned {fault}. This is a fault in the driver.")
    assert scene.scheduler.stored == 1


def test_readings_that_are_no_numbers_get_a_flag_if_they_have_none(scene):
    given = block(-np.inf, np.nan, np.inf, np.nan)
    given.flags[2:, 1] = MISSED, CLIPPED
    scene.build(given).run()
    assert scene.stored().flags.tolist() == [[0, CLIPPED], [0, MISSED], [0, MISSED], [0, CLIPPED]]


def test_a_driver_may_use_its_arrays_again_and_any_types(scene):
    given = Samples(np.ones((1, 2), np.int32), np.ones((1, 2), np.float32), np.zeros((1, 2), np.int64))
    scene.build(given, given, measured=False, rows=2).run(None, lambda: True)
    stored = scene.commits[0]
    assert (stored.flags.dtype, stored.values[0, 0]) == (np.uint8, scene.playback.fundamental().at(np.ones(1))[0])

    def changed():
        until(lambda: scene.commits)
        given.values[:] += 1
        return given

    given, scene.commits = block(1), []
    scene.build(given, changed, changed, changed, hooks={"stop": scene.release.set})
    scene.run(lambda samples: scene.commits.append(samples) or scene.stuck())
    assert scene.stored().values[:, 1].tolist() == [1, 2, 3, 4]


def test_an_input_that_is_not_wired_holds_the_fundamental_at_the_time_of_the_output(scene):
    times_s = np.array([[0.0, 0.1], [0.2, 0.3]])
    scene.build(Samples(times_s, np.full((2, 2), 1.5), np.full((2, 2), MISSED, np.uint8)), rows=2, measured=False).run()
    stored, played_v = scene.stored(), np.sinc(0.125) * np.cos(2 * np.pi * (times_s[:, 1] - 0.0625))
    assert (stored.times_s.tolist(), stored.flags.tolist()) == ([[0.1, 0.1], [0.3, 0.3]], [[0, MISSED]] * 2)
    assert stored.values == pytest.approx(np.column_stack([played_v, [1.5, 1.5]]))


def test_each_call_is_logged_with_its_result_or_its_error(caplog):
    caplog.set_level(logging.DEBUG, "daq_sampler")
    error = DeviceError("no")
    driver = Fake([block(1, 1), None], stop=raising(error))
    assert call(driver, "connect") == {"model": "driver"}
    assert (len(call(driver, "read")), call(driver, "read"), call_within(10, driver, "stop")) == (2, None, error)
    assert caplog.messages == [
        "Fake.connect called",
        "Fake.connect returned {'model': 'driver'}",
        "Fake.read returned 2 rows",
        "Fake.read returned None",
        "Fake.stop called",
        "Fake.stop raised DeviceError('no')",
    ]
    assert caplog.records[-1].exc_info[1] is error


def test_a_stuck_thread_cannot_keep_the_program_from_ending():
    assert start_thread("any", lambda: None).daemon
