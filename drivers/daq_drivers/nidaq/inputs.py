"""The analog input task: its channels, and reading them."""

import math
from contextlib import ExitStack, suppress

import numpy as np
from nidaqmx.constants import (
    AcquisitionType,
    ADCTimingMode,
    Coupling,
    ExcitationIdleOutputBehavior,
    ExcitationSource,
    TaskMode,
    TerminalConfiguration,
)
from nidaqmx.errors import Error
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.task.channels import AIChannel

from daq_drivers.nidaq.errors import READ_TIMED_OUT, where_supported
from daq_drivers.nidaq.exchanges import made
from daq_drivers.nidaq.hardware import Hardware, Probe
from daq_drivers.nidaq.scan_timing import time_scans
from daq_drivers.nidaq.settings import TERMINALS, NidaqSettings
from daq_drivers.nidaq.tasks import new_task, prefer, told
from daq_sampler.arrays import Bools, Floats
from daq_sampler.errors import DeviceError

POLL_S = 0.05
_LATE_S = 0.5  # for scans that are due within POLL_S
_BUFFER_S = 10.0
_MOST_BUFFERED = 1 << 25  # readings, of all channels
_MOST_READ = 1 << 20
_MOST_FINITE_SCANS = 2**31
_FULL_SCALE = 0.999  # calibration moves the last code a little


class Inputs:
    """A task that scans the channels on each edge of `clock`, or on the device's own clock if that is empty."""

    def __init__(self, tasks: ExitStack, settings: NidaqSettings, hardware: Hardware, clock: str = "") -> None:
        self.task = task = new_task(tasks, "inputs")
        channels = [self._add(probe) for probe in hardware.probes]
        task.in_stream.auto_start = False  # or a read that comes after a stop starts the task again
        self.timing = time_scans(task, channels, settings, hardware, clock)
        self.keeps_current = True
        """Whether IEPE current outlives the task. Lost between two tasks, it takes seconds to settle again."""
        for channel, probe in zip(channels, hardware.probes, strict=True):
            _confirm_current(channel, probe)
            if probe.entry.iepe_current_a:
                kept = ExcitationIdleOutputBehavior.MAINTAIN_EXISTING_VALUE
                self.keeps_current &= prefer(channel, "ai_excit_idle_output_behavior", kept) == kept
            if probe.module.conversion_s:
                _confirm_mode(channel, probe)
        self.ranges_v = np.array([[channel.ai_min, channel.ai_max] for channel in channels]).T
        self.failure: Error | None = None
        self._reader = made(AnalogMultiChannelReader, "reader", task.in_stream)
        self._channels, self._scans_left = len(channels), 0

    def commit(self, scans: int) -> None:
        """This is what switches excitation currents on or off."""
        size = min(scans, int(_BUFFER_S / self.timing.period_s), _MOST_BUFFERED // self._channels)
        finite = scans <= _MOST_FINITE_SCANS
        self.task.timing.samp_quant_samp_mode = AcquisitionType.FINITE if finite else AcquisitionType.CONTINUOUS
        self.task.timing.samp_quant_samp_per_chan = scans if finite else size
        self.task.in_stream.input_buf_size = 1 << size.bit_length()
        self.task.control(TaskMode.TASK_COMMIT)
        self._scans_left = scans

    def read_v(self, due: int) -> Floats:
        """Scans, one to a row: the next if it comes within `POLL_S`, and `due` in all if they follow within that again.

        An error is kept in `failure`, and the scans from before it are returned.
        """
        first_v = self._take(1)
        if not len(first_v):
            return first_v
        # The count serves only to catch up. A USB device may stop sending if it is polled and no read waits for it.
        with suppress(Error):
            due = max(due, 1 + self.task.in_stream.avail_samp_per_chan)
        return np.vstack([first_v, self._take(min(due, _MOST_READ // self._channels) - 1)])

    def clipped(self, values_v: Floats) -> Bools:
        low_v, high_v = self.ranges_v
        margin_v = (1 - _FULL_SCALE) * (high_v - low_v) / 2
        clipped: Bools = (values_v <= low_v + margin_v) | (values_v >= high_v - margin_v)
        return clipped

    def _take(self, count: int) -> Floats:
        values_v = np.full((self._channels, min(count, self._scans_left)), np.nan)
        try:
            if values_v.size:
                self._reader.read_many_sample(values_v, values_v.shape[1], timeout=POLL_S if count == 1 else _LATE_S)
        except Error as error:
            # NI does not say whether a short read is packed or spread over the array. This is right for both.
            arrived, written_v = getattr(error, "samps_per_chan_read", 0), values_v[~np.isnan(values_v)]
            intact = arrived == 0 or len(written_v) == arrived * self._channels
            if not intact or getattr(error, "error_code", None) != READ_TIMED_OUT:
                self.failure = error
            values_v = written_v.reshape(self._channels, -1) if arrived and intact else values_v[:, :0]
        self._scans_left -= values_v.shape[1]
        return values_v.T

    def _add(self, probe: Probe) -> AIChannel:
        entry = probe.entry
        channel = self.task.ai_channels.add_ai_voltage_chan(
            probe.name,
            terminal_config=TerminalConfiguration[TERMINALS.get(entry.terminal, "DEFAULT")],
            min_val=-entry.range_v,
            max_val=entry.range_v,
        )
        if len(probe.module.couplings) > 1:
            channel.ai_coupling = Coupling.AC if probe.ac_coupled else Coupling.DC
        if probe.module.conversion_s:
            # In a chassis it would stay at its slowest, and repeat readings. Nothing is read back yet, as NI-DAQmx
            # refuses a module whose channels differ in this.
            with where_supported():
                channel.ai_adc_timing_mode = ADCTimingMode.HIGH_SPEED
        if entry.iepe_current_a:
            channel.ai_excit_src = ExcitationSource.INTERNAL
            channel.ai_excit_val = entry.iepe_current_a
        return channel


def _confirm_mode(channel: AIChannel, probe: Probe) -> None:
    if (mode := told(channel, "ai_adc_timing_mode")) not in (None, ADCTimingMode.HIGH_SPEED):
        raise DeviceError(
            f"{probe.key}.channel: the {probe.module.product} stays in its mode {mode.name}, in which it would repeat "
            "old readings. Use another module."
        )


def _confirm_current(channel: AIChannel, probe: Probe) -> None:
    """No default is trusted: a current into a source that is not an IEPE sensor can harm it."""
    if not probe.module.iepe_currents_a:
        return
    wanted_a = probe.entry.iepe_current_a or 0.0
    made_a = channel.ai_excit_val if wanted_a else prefer(channel, "ai_excit_val", 0.0) or 0.0
    if not math.isclose(made_a, wanted_a, rel_tol=1e-6):
        raise DeviceError(
            f"{probe.key}.iepe_current_a: the {probe.module.product} would drive {made_a:g} A through {probe.name}, "
            f"and not {wanted_a:g} A. Use {made_a:g} if an IEPE sensor is wired there, and otherwise another module."
        )
