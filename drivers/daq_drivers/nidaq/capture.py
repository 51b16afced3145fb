"""One prepared run: the tasks, started in the right order, and picking the scheduled scans from what arrives."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np
from nidaqmx.errors import Error

from daq_drivers.nidaq.counter import PulseTrain, output_terminal, pulse_gaps
from daq_drivers.nidaq.errors import device_error, halt
from daq_drivers.nidaq.hardware import Hardware
from daq_drivers.nidaq.inputs import Inputs
from daq_drivers.nidaq.mode import Mode, follow_output, new_task
from daq_drivers.nidaq.output import Output
from daq_drivers.nidaq.placement import Nudge, Placement
from daq_drivers.nidaq.settings import NidaqSettings
from daq_drivers.nidaq.staircase import FEWEST_UPDATES_PER_CYCLE, choose_update_rate, some_of, usual_update_rate_hz
from daq_drivers.nidaq.stream import wait_on
from daq_drivers.nidaq.suitability import check_grid, setup_warnings
from daq_sampler.acquisition.driver import Plan, Playback
from daq_sampler.arrays import Floats, Ints
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Hold
from daq_sampler.errors import DaqWarning, DeviceError

_POLL_S = 0.05
_PRELUDE_S = 1e-3  # at the idle level, so that no instant comes too soon after the throwaway pulse
_START_LAG_S = 1.0  # the most by which sampling that is started by software trails the output
_CLOCK_TOLERANCE = 1e-3


class Capture:
    def __init__(self, settings: NidaqSettings, hardware: Hardware, mode: Mode) -> None:
        self._settings, self._hardware, self._mode = settings, hardware, mode
        self._tasks = ExitStack()
        self._inputs: Inputs | None = None
        self._output: Output | None = None
        self._pulses: PulseTrain | None = None
        self._failure: DeviceError | None = None
        self._scans_read = 0
        self._behind = self._stopped = False

    def prepare(self, plan: Plan) -> Playback:
        settings, hardware, by_counter = self._settings, self._hardware, self._mode.name == "counter"
        self._input_measured = plan.input_measured
        scanned = list(settings.scanned(plan.input_measured).values())
        clock = output_terminal(hardware, settings.counter) if by_counter else ""
        self._inputs = inputs = Inputs(new_task(self._tasks), settings, scanned, hardware, clock)
        warnings = setup_warnings(hardware, inputs) + (
            () if by_counter else check_grid(plan, settings, hardware, inputs)
        )
        step_s = 1e-6 / (hardware.timebase_mhz or 1) if by_counter else inputs.period_s
        origin = math.ceil((plan.lead_s + inputs.filter_delay_s + inputs.period_s + _PRELUDE_S) / step_s)
        self._placement = Placement(plan.ticks, plan.tick_s / step_s, step_s, origin, inputs.offsets_s, None)
        playback = self._load_output(plan, inputs) if plan.generates else Playback(plan.waveform, shared_clock=False)
        self._commit_clock(inputs)
        return replace(playback, warnings=warnings + playback.warnings)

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
        assert self._inputs is not None
        if self._failure:
            raise self._failure
        if self._stopped:
            return None
        times_s, values_v = self._scheduled(self._arrived_v(self._inputs))
        played = times_s[:, -1] <= self._top_up()
        if not played.any():
            return None
        block = self._inputs.samples(times_s[played], values_v[played])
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

    def _load_output(self, plan: Plan, inputs: Inputs) -> Playback:
        self._output = output = Output(self._settings)
        placement, waveform = self._placement, plan.waveform
        rate_hz, warnings = self._update_rate_hz(plan, output)
        first_s = inputs.filter_delay_s - placement.origin * placement.step_s
        hold = Hold(1 / rate_hz, first_s % (1 / rate_hz)) if self._mode.in_step else None
        if hold is None:
            spare_s = _START_LAG_S + _CLOCK_TOLERANCE * (waveform.end_s - waveform.start_s)
            waveform = replace(waveform, end_s=waveform.end_s + spare_s)
        elif self._mode.name == "counter":
            nudge = Nudge.for_counter(hold, waveform.frequencies_hz[-1], placement.step_s, len(inputs.offsets_s))
            self._placement = replace(placement, nudge=nudge)
        else:
            self._placement = replace(placement, nudge=Nudge.for_grid(hold, waveform.frequencies_hz[-1]))
        output.load(waveform, first_s, rate_hz)
        return Playback(waveform, hold, self._mode.in_step, warnings)

    def _update_rate_hz(self, plan: Plan, output: Output) -> tuple[float, tuple[DaqWarning, ...]]:
        tones_hz, fastest_hz = plan.waveform.frequencies_hz, self._hardware.max_update_rate_hz
        highest_hz = self._settings.update_rate_hz or min(fastest_hz, usual_update_rate_hz(tones_hz[-1]))
        if tones_hz[-1] * FEWEST_UPDATES_PER_CYCLE > highest_hz * (1 + 1e-9):
            raise DeviceError(
                f"excitation.frequencies_hz: {tones_hz[-1]:g} Hz is too high for an output with {highest_hz:g} updates "
                f"a second. Use tones up to {highest_hz / FEWEST_UPDATES_PER_CYCLE:g} Hz, or another [generator]."
            )
        if self._hardware.drive_is_smooth:
            return output.coerce(highest_hz), ()
        times_s = np.rint(some_of(plan.ticks) * self._placement.steps_per_tick) * self._placement.step_s
        return choose_update_rate(highest_hz, output.coerce, times_s, tones_hz)

    def _commit_clock(self, inputs: Inputs) -> None:
        placement, follows_output = self._placement, self._mode.follows_output
        self._coming: Iterator[tuple[Ints, Ints]]
        if self._mode.name == "counter":
            task, counter = new_task(self._tasks), self._settings.counter
            self._pulses = PulseTrain(task, self._hardware, counter, placement, follows_output=follows_output)
            self._coming = ((scans, steps) for _, scans, steps in pulse_gaps(placement))
            inputs.commit(self._pulses.stream.count)
        else:
            if follows_output:
                follow_output(inputs, self._hardware)
            self._coming = ((steps, steps) for steps in placement.chunks())
            inputs.commit(1 + int(next(replace(placement, ticks=placement.ticks[-1:]).chunks())[0]))
        self._scans, self._steps = next(self._coming)

    def _arrived_v(self, inputs: Inputs) -> Floats:
        """Scans that came before a failure are still read, and the failure is kept for the next call."""
        try:
            if not self._behind:
                wait_on(inputs.task, _POLL_S)
        except Error as error:
            self._fail(error, "sampling")
        try:
            values_v = inputs.read_v()
        except Error as error:
            self._fail(error, "sampling")
            return np.empty((0, len(inputs.offsets_s)))
        self._behind = len(values_v) == inputs.most_read
        return values_v

    def _scheduled(self, values_v: Floats) -> tuple[Floats, Floats]:
        first, self._scans_read = self._scans_read, self._scans_read + len(values_v)
        while len(self._scans) == 0 or self._scans[-1] < self._scans_read:
            if (more := next(self._coming, None)) is None:
                break
            self._scans, self._steps = np.append(self._scans, more[0]), np.append(self._steps, more[1])
        count = np.searchsorted(self._scans, self._scans_read)
        rows, steps = self._scans[:count] - first, self._steps[:count]
        self._scans, self._steps = self._scans[count:], self._steps[count:]
        return self._placement.times_s(steps), values_v[rows]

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
