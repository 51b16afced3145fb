"""The conformance suite that every driver passes. It needs no test framework."""

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from daq_sampler.acquisition.driver import Plan
from daq_sampler.acquisition.ramp_down import IDLE_TOLERANCE_V, StopWatcher
from daq_sampler.acquisition.scheduler import Ending
from daq_sampler.arrays import Floats
from daq_sampler.config.schema import Config, ConfigSource, load_run_config
from daq_sampler.constraints import Constraints
from daq_sampler.data.samples import Samples, has_reference, input_count
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.setup import Setup
from daq_sampler.design.feasible import Feasible
from daq_sampler.estimation.methods import MethodOptions
from daq_sampler.jobs.analysis.record import Record
from daq_sampler.jobs.devices import Rig, described_rig, driver_for, true_response
from daq_sampler.jobs.open_rig import OpenRig
from daq_sampler.jobs.schedules.design import schedule_to_run
from daq_sampler.jobs.sources.loading import from_run
from daq_sampler.runfile.reader import open_run
from daq_sampler.runfile.writer import RunHeader, RunWriter

__all__ = ["check_driver"]

_RESPONSE_TOLERANCE = 0.01
_STANDARD_ERRORS = 5.0
_NEVER = 1e300  # an abort level that is only there to be watched
_RECORDER_STEP_S = 0.005
_QUIETER = 0.7
_MOST_UNEXPLAINED = 0.2  # of the input, by the tones at the times that the driver states


def check_driver(config: ConfigSource, *, emulate: bool = False, output_v: Callable[[], float] | None = None) -> None:
    """Put the config's driver through the contract, and raise AssertionError at the first breach.

    Unless emulated, this drives the real device without asking: it plays the config's waveform, within its
    [safety] limits, as two rounds of a measurement: once quietly and cut short, and once in full.

    Args:
        config: A config, or what `load_config` takes. Its signals must not clip.
        emulate: Use the driver's emulator. The measured response must then match the [plant].
        output_v: Reads the voltage at the device's output, from a fake or a meter, to prove it idle. If the
            device keeps real time it is also called while `stop` runs on another thread, to see the ramp.
    """
    config = load_run_config(config)
    _check_without_device(config)
    schedule = _demanding_schedule(config)
    config = _watched(config)
    with closing(OpenRig(emulate=emulate)) as opened:
        recorder, inputs = None, []
        for each, rows in ((_quieter(config, schedule), len(schedule) // 4), (config, len(schedule))):
            with opened.round(each) as rig:
                with _prepared(rig, schedule, output_v) as (plan, capture):
                    _check_idle_was_held(rig, recorder)
                    setup, samples = capture(rows)
                recorder = rig.simulation.record_input() if rig.simulation and not rig.is_external else None
                _check_rows(rig, plan, samples)
                inputs.append(samples.values[: len(schedule) // 4, 0])
    _check_signals(rig, schedule, setup, samples)
    if rig.devices[0].prepares_again and len(inputs[0]) > 1:
        _require(inputs[0].std() < (1 + _QUIETER) / 2 * inputs[1].std(), "the second round must play its own waveform")


def _watched(config: Config) -> Config:
    """With abort levels, if the driver says that it can read before the window."""
    driver = driver_for(config)
    if config.safety.abort_outside or not driver.limits().reads_before_window:
        return config
    return config.updated(safety={"abort_outside": {driver.channels()[1].name: [-_NEVER, _NEVER]}})


def _quieter(config: Config, schedule: Schedule) -> Config:
    """Another waveform within the same limits, so that a device that kept it for the next round would be seen."""
    waveform = described_rig(config).plan(schedule).waveform
    tones = {
        "frequencies_hz": waveform.frequencies_hz,
        "amplitudes": np.multiply(_QUIETER, waveform.amplitudes_v),
        "phases": waveform.phases_rad,
    }
    return config.updated(excitation=tones | {"frequencies_rad_s": None, "scale_to_peak": None})


def _require(holds: object, breach: str) -> None:
    if not holds:
        raise AssertionError(f"The driver breaks the contract: {breach}.")


def _check_without_device(config: Config) -> None:
    driver = driver_for(config)
    limits, channels = driver.limits(), driver.channels()
    _require(limits.tick_s > 0 and limits.min_gap_s > 0, "limits() must give a positive tick and minimum gap")
    _require(len({channel.name for channel in channels}) == len(channels) > 1, "channels() needs two or more names")
    _require(len(driver.units_per_volt()) == len(channels), "units_per_volt() needs one number for each channel")
    for step in (driver.stop, driver.close):
        try:
            step()
        except Exception as error:
            _require(False, f"{step.__name__}() must be harmless before connect(), but raised {error!r}")


def _demanding_schedule(config: Config) -> Schedule:
    """Both ends of the window, a burst as tight as the limits allow, and random instants between."""
    schedule, _ = schedule_to_run(config.updated(design={"method": "random"}), None)
    rules = Constraints.of(config.sampling, driver_for(config).limits())
    wanted, burst = schedule.ticks.copy(), len(schedule) // 5
    wanted[burst : 2 * burst] = wanted[burst]
    wanted[0], wanted[-1] = 0, rules.last_tick
    return replace(schedule, ticks=Feasible(rules).nearest(wanted))


@contextmanager
def _prepared(
    rig: Rig, schedule: Schedule, output_v: Callable[[], float] | None
) -> Iterator[tuple[Plan, Callable[[int], tuple[Setup, Samples]]]]:
    plan = rig.plan(schedule)

    def require_output(levels_v: list[float], breach: str) -> None:
        if (seen_v := _output(rig, output_v)) is not None:
            errors_v = np.abs(np.subtract.outer(seen_v, levels_v)).min(axis=1)
            _require(errors_v.max() <= IDLE_TOLERANCE_V, f"{breach}, but it is at {seen_v[errors_v.argmax()]:.3g} V")

    def capture(rows: int) -> tuple[Setup, Samples]:
        scheduler, blocks, source = rig.scheduler(plan, playback), [], rig.devices[0]
        recorder = rig.simulation.record_input if rig.simulation else None
        watcher = StopWatcher(source.stop, playback.waveform, recorder, output_v)

        def store(block: Samples) -> None:
            blocks.append(block)
            watcher.saw(block)
            taken = scheduler.stored + len(block)
            # A jump shows best where the waveform is far from idle, so the cut waits a while for such a place.
            if rows <= taken < len(schedule) and (taken >= 2 * rows or watcher.is_far_from_idle(block)):
                scheduler.end(Ending(False, "Cut short."))

        with mock.patch.object(source, "stop", watcher.stop):
            ending = scheduler.run(store, threading.Event(), lambda: True)
        _require(ending.error is None, f"the run failed: {ending.reason.rstrip('.')}")
        _require(not scheduler.idle_problems, f"stop() failed: {scheduler.idle_problems}")
        require_output([plan.waveform.idle_v], "stop() must leave the output at the idle level")
        jump = None if rig.is_external else watcher.jump()
        _require(not jump, f"stop() must ramp to the idle level over {playback.waveform.ramp_s:g} s, but {jump}")
        for device in rig.devices:
            device.stop()
        require_output([plan.waveform.idle_v], "a second stop() must leave the output at the idle level")
        return rig.setup(playback), Samples.join(blocks, len(rig.driver.channels()))

    if is_kept := rig.devices[0].prepares_again and bool(rig.identities):
        require_output([plan.waveform.idle_v], "reconfigure() must leave the output at the idle level")
    _require(rig.connect(), "connect() must return the device's identity")
    with rig.prepared(plan) as playback:
        time.sleep(0.05)
        require_output([plan.waveform.idle_v] + [0.0] * (not is_kept), "the output must not be driven before start()")
        yield plan, capture


def _check_idle_was_held(rig: Rig, recorder: Callable[[float], Floats] | None) -> None:
    if recorder and rig.devices[0].prepares_again:
        away_v = np.abs(recorder(_RECORDER_STEP_S) - rig.config.safety.idle_v).max()
        _require(away_v <= IDLE_TOLERANCE_V, f"between two rounds the output left its idle level by {away_v:.3g} V")


def _output(rig: Rig, output_v: Callable[[], float] | None) -> Floats | None:
    if output_v:
        return np.array([output_v()])
    return rig.simulation.input_v() if rig.simulation and not rig.is_external else None


def _check_rows(rig: Rig, plan: Plan, samples: Samples) -> None:
    offset_s = np.abs(samples.times_s - plan.instants_s[plan.early :][: len(samples), None]).max()
    allowed_s = rig.driver.limits().max_offset_s
    _require(offset_s <= allowed_s + 1e-9, f"a time is {offset_s:.3g} s off its instant; max_offset_s is {allowed_s:g}")
    flagged = np.count_nonzero(samples.flags)
    _require(not flagged, f"{flagged} readings were missed or clipped, on a schedule within the stated limits")


def _check_signals(rig: Rig, schedule: Schedule, setup: Setup, samples: Samples) -> None:
    with tempfile.TemporaryDirectory() as folder:
        writer = RunWriter.create(
            Path(folder) / "run.sqlite", RunHeader(rig.config, schedule, setup, {}), overwrite=False
        )
        writer.add_block(samples)
        writer.finish(complete=True, reason="")
        # One drive cannot give a matrix, so of several inputs only the driven one is judged.
        inputs, names = input_count(setup.channels), [channel.name for channel in setup.channels]
        driven = from_run(open_run(writer.path)).of_channels(
            [names[0], *names[inputs : len(names) - has_reference(setup.channels)]]
        )
        result = Record(driven, MethodOptions()).estimate
    _require(len(result.frequencies_hz), "the samples do not determine the tones")
    unexplained = result.noise_std[0] / samples.values[:, 0].std()
    _require(unexplained < _MOST_UNEXPLAINED, f"at the stated times, {unexplained:.0%} of the input is not the tones")
    # Under feedback the other inputs move too.
    if rig.simulation and rig.config.plant and not (inputs > 1 and rig.config.plant.controller):
        truth = true_response(rig.config, result.frequencies_hz)[rig.config.playing :: inputs]
        errors = np.abs(result.response / truth - 1)
        allowed = _RESPONSE_TOLERANCE + _STANDARD_ERRORS * np.minimum(result.relative_uncertainty, 0.5)
        _require((errors <= allowed).all(), f"the measured response is up to {errors.max():.1%} off the plant's")
