"""One prepared run: the tasks, started in the right order, and picking the scheduled scans from what arrives."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np
from nidaqmx.errors import Error

from daq_drivers.channels import in_units
from daq_drivers.nidaq.assumed_delays import assumed_delays
from daq_drivers.nidaq.counter import PulseTrain, output_terminal, pulse_gaps
from daq_drivers.nidaq.drive_delay import delay_std_s
from daq_drivers.nidaq.errors import device_error
from daq_drivers.nidaq.hardware import Drive, Hardware
from daq_drivers.nidaq.inputs import POLL_S, Inputs
from daq_drivers.nidaq.matching import CornerShift, DelayLine
from daq_drivers.nidaq.mode import Mode, follow_output
from daq_drivers.nidaq.output import Output
from daq_drivers.nidaq.placement import Nudge, Placement
from daq_drivers.nidaq.sensors import await_settling, sensor_warnings
from daq_drivers.nidaq.settings import NidaqSettings
from daq_drivers.nidaq.staircase import (
    FEWEST_UPDATES_PER_CYCLE,
    choose_update_rate,
    some_of,
    usual_update_rate_hz,
)
from daq_drivers.nidaq.suitability import check_grid, setup_warnings
from daq_drivers.nidaq.tasks import halt
from daq_sampler.acquisition.driver import Plan, Playback
from daq_sampler.arrays import Floats, Ints
from daq_sampler.data.samples import CLIPPED, Samples
from daq_sampler.data.setup import Hold
from daq_sampler.errors import DaqWarning, DeviceError

_PRELUDE_S = 1e-3  # at the idle level, so that no instant comes too soon after the throwaway pulse
_START_LAG_S = 1.0  # the most by which sampling that is started by software trails the output
_CLOCK_TOLERANCE = 1e-3


class Capture:
    def __init__(self, settings: NidaqSettings, hardware: Hardware, mode: Mode, corners_hz: Floats) -> None:
        self._settings, self._hardware, self._mode, self._corners_hz = settings, hardware, mode, corners_hz
        self._tasks = ExitStack()
        self._inputs: Inputs | None = None
        self._output: Output | None = None
        self._pulses: PulseTrain | None = None
        self._failure: DeviceError | None = None
        self._scans_read = 0
        self._stopped = False

    def prepare(self, plan: Plan) -> Playback:
        settings, hardware, by_counter = self._settings, self._hardware, self._mode.name == "counter"
        self._input_measured = plan.input_measured
        warnings: tuple[DaqWarning, ...] = ()
        drive = hardware.drive if plan.generates else None
        if drive:
            self._output = Output(settings, drive, plan.waveform.idle_v)
            warnings += self._output.rehearse_stop()  # first, so that it is idle whatever is refused below
        warnings += await_settling(settings, hardware)
        clock = output_terminal(hardware.timer, settings.counter) if by_counter else ""
        self._inputs = inputs = Inputs(self._tasks, settings, hardware, clock)
        stds_s, assumptions = assumed_delays(plan, settings, hardware, inputs.timing)
        warnings += setup_warnings(hardware, inputs) + sensor_warnings(plan, hardware, inputs) + assumptions
        warnings += () if by_counter else check_grid(plan, settings, hardware, inputs)
        timing = inputs.timing
        step_s = 1e-6 / (hardware.timer.timebase_mhz or 1) if by_counter else timing.period_s
        origin = math.ceil((plan.lead_s + timing.filter_delay_s + timing.period_s + _PRELUDE_S) / step_s)
        self._placement = Placement(plan.ticks, plan.tick_s / step_s, step_s, origin, timing.offsets_s, None)
        self._delay_line = DelayLine(timing.lags)
        self._corner_shifts = [CornerShift(corners_hz, timing.period_s) for corners_hz in self._corners_hz]
        playback = self._load_output(plan, inputs, drive) if drive else Playback(plan.waveform, shared_clock=False)
        self._commit_clock(inputs)
        return replace(playback, warnings=warnings + playback.warnings, delay_stds_s=stds_s)

    def start(self) -> None:
        assert self._inputs is not None
        starts = [self._inputs.task.start, *([self._pulses.task.start] if self._pulses else [])]
        if self._output:
            # What waits for the output is armed first. Otherwise the output leads, so that settling is never cut short.
            starts.insert(len(starts) if self._mode.follows_output else 0, self._output.start)
        for start in starts:
            if not self._stopped:
                start()

    def read(self) -> Samples | None:
        if self._failure:
            raise self._failure
        if self._stopped or (inputs := self._inputs) is None:
            return None
        read_v, played_until_s = self._arrived_v(inputs)
        values_v = read_v = self._delay_line.aligned(read_v)
        for shift in self._corner_shifts:
            values_v = shift.shifted(values_v)
        rows, times_s = self._scheduled(len(read_v))
        played = times_s[:, -1] <= played_until_s
        if not played.any():
            return None
        rows, entries = rows[played], [probe.entry for probe in self._hardware.probes]
        flags = np.where(inputs.clipped(read_v[rows]), CLIPPED, 0).astype(np.uint8)
        block = Samples(times_s[played], in_units(values_v[rows], entries), flags)
        if self._input_measured:
            return block
        columns = [0, *range(times_s.shape[1])]  # the input's is a stand-in
        return Samples(block.times_s[:, columns], block.values[:, columns], block.flags[:, columns])

    def stop(self) -> None:
        self._stopped = True
        try:
            if self._output:
                self._output.stop()
        finally:
            for part in (self._pulses, self._inputs):
                if part:
                    halt(part.task)

    def close(self) -> None:
        with suppress(DeviceError):
            self.stop()
        self._pulses = self._inputs = None
        if self._output:
            self._output.close()
        self._tasks.close()

    def _load_output(self, plan: Plan, inputs: Inputs, drive: Drive) -> Playback:
        assert self._output is not None
        placement, waveform, stated_s = self._placement, plan.waveform, self._settings.drive_delay_s
        rate_hz, warnings = self._update_rate_hz(plan, self._output, drive)
        first_s = inputs.timing.filter_delay_s + (stated_s or 0.0) - placement.origin * placement.step_s
        hold = Hold(1 / rate_hz, first_s % (1 / rate_hz)) if self._mode.in_step else None
        if hold is None:
            spare_s = _START_LAG_S + _CLOCK_TOLERANCE * (waveform.end_s - waveform.start_s)
            waveform = replace(waveform, end_s=waveform.end_s + spare_s)
        elif stated_s is None:
            pass  # it is not known what the conversions should keep clear of, so the estimate finds the steps from them
        elif self._mode.name == "counter":
            nudge = Nudge.for_counter(hold, waveform.frequencies_hz[-1], placement.step_s, len(placement.offsets_s))
            self._placement = replace(placement, nudge=nudge)
        else:
            self._placement = replace(placement, nudge=Nudge.for_grid(hold, waveform.frequencies_hz[-1]))
        self._output.load(waveform, first_s, rate_hz)
        return Playback(waveform, hold, self._mode.in_step, warnings, delay_std_s(self._settings) if hold else 0.0)

    def _update_rate_hz(self, plan: Plan, output: Output, drive: Drive) -> tuple[float, tuple[DaqWarning, ...]]:
        tones_hz, fastest_hz = plan.waveform.frequencies_hz, drive.max_rate_hz
        highest_hz = self._settings.update_rate_hz or min(fastest_hz, usual_update_rate_hz(tones_hz[-1]))
        if tones_hz[-1] * FEWEST_UPDATES_PER_CYCLE > highest_hz * (1 + 1e-9):
            raise DeviceError(
                f"excitation.frequencies_hz: {tones_hz[-1]:g} Hz is too high for an output with {highest_hz:g} updates "
                f"a second. Use tones up to {highest_hz / FEWEST_UPDATES_PER_CYCLE:g} Hz, or another [generator]."
            )
        if drive.is_smooth:
            return output.coerce(highest_hz), ()
        times_s = np.rint(some_of(plan.ticks[plan.early :]) * self._placement.steps_per_tick) * self._placement.step_s
        return choose_update_rate(highest_hz, output.coerce, times_s, tones_hz)

    def _commit_clock(self, inputs: Inputs) -> None:
        placement, follows_output = self._placement, self._mode.follows_output
        self._coming: Iterator[tuple[Ints, Ints]]
        if self._mode.name == "counter":
            timer, counter = self._hardware.timer, self._settings.counter
            self._pulses = PulseTrain(self._tasks, timer, counter, placement, follows_output=follows_output)
            self._coming = ((scans, steps) for _, scans, steps in pulse_gaps(placement))
            inputs.commit(self._pulses.stream.count)
        else:
            if follows_output:
                follow_output(inputs, self._hardware)
            self._coming = ((steps, steps) for steps in placement.chunks())
            last = next(replace(placement, ticks=placement.ticks[-1:]).chunks())[0]
            inputs.commit(int(1 + last + inputs.timing.lags.max()))
        self._scans, self._steps = next(self._coming)

    def _arrived_v(self, inputs: Inputs) -> tuple[Floats, float]:
        """The new scans, and what `_top_up` then says. A failure is kept for the next call."""
        read_v = inputs.read_v(self._scans_due())
        if inputs.failure:
            self._fail(inputs.failure, "sampling")
        played_until_s = self._top_up()
        if self._failure and not inputs.failure:  # this is the last block, so it takes all that is waiting
            read_v = np.vstack([read_v, inputs.read_v(1)])
        return read_v, played_until_s

    def _scans_due(self) -> int:
        """How many scans, from the next one on, are certain to come within a poll's time of it."""
        steps_per_poll = int(POLL_S / self._placement.step_s)
        if self._mode.name == "dense":
            return 1 + steps_per_poll
        if not len(self._scans) or self._scans[0] > self._scans_read:  # the next pulse is a throwaway
            return 1
        return int(np.searchsorted(self._steps, self._steps[0] + steps_per_poll, side="right"))

    def _scheduled(self, arrived: int) -> tuple[Ints, Floats]:
        """Which of the scans that have just arrived are the schedule's, and the times of their readings."""
        first, self._scans_read = self._scans_read, self._scans_read + arrived
        while len(self._scans) == 0 or self._scans[-1] < self._scans_read:
            if (more := next(self._coming, None)) is None:
                break
            self._scans, self._steps = np.append(self._scans, more[0]), np.append(self._steps, more[1])
        count = np.searchsorted(self._scans, self._scans_read)
        rows, steps = self._scans[:count] - first, self._steps[:count]
        self._scans, self._steps = self._scans[count:], self._steps[count:]
        return rows, self._placement.times_s(steps)

    def _top_up(self) -> float:
        """Feed the counter and the output. Returns the time after which the output no longer played the waveform."""
        try:
            if self._pulses:
                self._pulses.stream.top_up()
        except Error as error:
            self._fail(error, "running its counter")
        if self._output is None:
            return math.inf
        try:
            self._output.top_up()
            if not self._stopped:
                return math.inf
        except Error as error:
            self._fail(error, "playing the waveform")
        return self._output.reached_s() - (0.0 if self._mode.follows_output else _START_LAG_S)

    def _fail(self, error: Error, doing: str) -> None:
        # A call that was under way when another thread stopped the run fails for that reason alone.
        if self._failure is None and not self._stopped:
            self._failure = device_error(error, doing)
