"""The analog input task: its channels, their timing within a scan, and reading."""

import numpy as np
from nidaqmx import Task
from nidaqmx.constants import AcquisitionType, Coupling, DigitalWidthUnits, TaskMode, TerminalConfiguration
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.task.channels import AIChannel

from daq_drivers.channels import in_units
from daq_drivers.nidaq.errors import where_supported
from daq_drivers.nidaq.hardware import TERMINALS, Hardware
from daq_drivers.nidaq.settings import AnalogInput, NidaqSettings
from daq_sampler.arrays import Floats
from daq_sampler.data.samples import CLIPPED, Samples
from daq_sampler.errors import DeviceError

_BUFFER_S = 10.0
_MOST_BUFFERED = 1 << 25  # readings, of all channels
_MOST_READ = 1 << 20
_MOST_FINITE_SCANS = 2**31
_FULL_SCALE = 0.999  # calibration moves the last code a little
_SCAN_DELAY_S = 0.2e-6  # whole ticks of every timebase


class Inputs:
    """Sets `task` up to scan the channels on each edge of `clock`, or on the device's own clock if that is empty."""

    def __init__(
        self, task: Task, settings: NidaqSettings, scanned: list[AnalogInput], hardware: Hardware, clock: str
    ) -> None:
        self.task, self._scanned = task, scanned
        channels = [self._add(settings, entry, hardware) for entry in scanned]
        task.timing.cfg_samp_clk_timing(1 / settings.scan_period_s(len(scanned)), source=clock)
        task.in_stream.auto_start = False  # or a read that comes after a stop starts the task again
        self.gap_is_assumed = False
        self.offsets_s = self._multiplexer_offsets_s(settings) if hardware.multiplexed else np.zeros(len(scanned))
        self.period_s: float = 1 / task.timing.samp_clk_rate
        self.ranges_v = np.array([[channel.ai_min, channel.ai_max] for channel in channels]).T
        self.filter_delay_s = 0.0
        if hardware.delta_sigma:
            with where_supported():
                channels[0].ai_filter_delay_units = DigitalWidthUnits.SECONDS
                self.filter_delay_s = channels[0].ai_filter_delay
        self.most_read = _MOST_READ // len(scanned)

    def commit(self, scans: int) -> None:
        size = min(scans, int(_BUFFER_S / self.period_s), _MOST_BUFFERED // len(self._scanned))
        finite = scans <= _MOST_FINITE_SCANS
        self.task.timing.samp_quant_samp_mode = AcquisitionType.FINITE if finite else AcquisitionType.CONTINUOUS
        self.task.timing.samp_quant_samp_per_chan = scans if finite else size
        self.task.in_stream.input_buf_size = 1 << size.bit_length()
        self.task.control(TaskMode.TASK_COMMIT)

    def read_v(self) -> Floats:
        """The scans that have arrived, one to a row. Asking for no more than that, no read is ever cut short."""
        count = min(self.task.in_stream.avail_samp_per_chan, self.most_read)
        values_v = np.empty((len(self._scanned), count))
        if count:
            AnalogMultiChannelReader(self.task.in_stream).read_many_sample(values_v, count, timeout=1.0)
        return values_v.T

    def samples(self, times_s: Floats, values_v: Floats) -> Samples:
        low_v, high_v = self.ranges_v
        margin_v = (1 - _FULL_SCALE) * (high_v - low_v) / 2
        flags = np.where((values_v <= low_v + margin_v) | (values_v >= high_v - margin_v), CLIPPED, 0)
        return Samples(times_s, in_units(values_v, self._scanned), flags.astype(np.uint8))

    def _add(self, settings: NidaqSettings, entry: AnalogInput, hardware: Hardware) -> AIChannel:
        channel = self.task.ai_channels.add_ai_voltage_chan(
            settings.physical(entry.channel),
            terminal_config=TerminalConfiguration[TERMINALS.get(entry.terminal, "DEFAULT")],
            min_val=-entry.range_v,
            max_val=entry.range_v,
        )
        if hardware.switches_coupling:
            channel.ai_coupling = Coupling.DC
        return channel

    def _multiplexer_offsets_s(self, settings: NidaqSettings) -> Floats:
        timing, delay_s = self.task.timing, 0.0
        gap_s = self._channel_gap_s(settings) if len(self._scanned) > 1 else 0.0
        with where_supported():
            # Set in seconds, as its default is in ticks of a timebase that differs from device to device.
            timing.delay_from_samp_clk_delay_units = DigitalWidthUnits.SECONDS
            timing.delay_from_samp_clk_delay = _SCAN_DELAY_S
            delay_s = timing.delay_from_samp_clk_delay
        offsets_s: Floats = delay_s + gap_s * np.arange(len(self._scanned))
        return offsets_s

    def _channel_gap_s(self, settings: NidaqSettings) -> float:
        with where_supported():
            self.task.timing.ai_conv_rate = 1 / settings.channel_gap_s
        with where_supported():
            gap_s = 1 / float(self.task.timing.ai_conv_rate)
            if gap_s > 1.05 * settings.channel_gap_s:
                raise DeviceError(
                    f"driver.channel_gap_s: the device reads its channels {gap_s:.6g} s apart, and not "
                    f"{settings.channel_gap_s:g} s. Use {gap_s:.6g}."
                )
            return gap_s
        if "channel_gap_s" not in settings.model_fields_set:
            raise DeviceError(
                "driver.channel_gap_s: this device does not tell how far apart it reads its channels. Set this to one "
                "over its highest sample rate, and confirm it with 'daq-sampler check --loopback'."
            )
        self.gap_is_assumed = True
        return settings.channel_gap_s
