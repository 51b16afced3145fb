"""The driver for kind = "nidaqmx". The modules that load NI's package are imported on use."""

import math
from contextlib import closing
from typing import TYPE_CHECKING

from daq_drivers.channels import WiredDriver, instrument_ratings, readable
from daq_drivers.nidaq.settings import EDGE_GUARD_S, NidaqSettings
from daq_drivers.nidaq.staircase import FEWEST_UPDATES_PER_CYCLE
from daq_sampler.acquisition.driver import FoundDevice, Plan, Playback
from daq_sampler.config.schema import Config
from daq_sampler.data.limits import Limits, OutputLimits
from daq_sampler.data.samples import Samples
from daq_sampler.errors import DeviceError, InputError

if TYPE_CHECKING:
    from daq_drivers.nidaq.capture import Capture

_COUNTER_TICK_S = 1e-7  # whole ticks of the 100, 80 and 20 MHz timebases
_LATENCY_S = 0.2
_USUAL_DRIVE_RANGE_V = 10.0  # many outputs, such as a 9263's, have no other, whatever range is asked for


class NidaqDriver(WiredDriver):
    Settings = NidaqSettings
    settings: NidaqSettings
    prepares_again = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._as_wired = self.settings
        self._capture: Capture | None = None
        self._choose_drive()

    def _choose_drive(self) -> None:
        config = self.config
        self._idle_levels_v = {name: config.idle_level_v(k) for k, name in enumerate(self._as_wired.drives)}
        self.settings = self._as_wired.playing(config.playing)
        self._input_measured = config.estimation.input == "measured"
        self._scanned = self.settings.scanned(self._input_measured)
        self._check_scan()

    @classmethod
    def discover(cls) -> list[FoundDevice]:
        from daq_drivers.nidaq.hardware import discover

        return discover()

    def addresses(self) -> tuple[str, ...]:
        terminals = [entry.channel for entry in self._scanned.values()]
        terminals += [] if self.config.generator else self.settings.drives
        return tuple(f"NI {name}" for name in dict.fromkeys(map(self.settings.device_of, terminals)))

    def limits(self) -> Limits:
        """With mode = "auto" these hold for either mode: on a dense grid, each instant takes the nearest scan."""
        settings, channels = self.settings, len(self._scanned)
        period_s, nudge_s = settings.scan_period_s(self._scanned), 2 * channels * EDGE_GUARD_S
        scan_s = settings.scan_length(self._scanned) * settings.channel_gap_s + 1e-6
        top_hz = (settings.update_rate_hz or math.inf) / FEWEST_UPDATES_PER_CYCLE
        ranges_v = [(-entry.range_v, entry.range_v) for entry in settings.wiring.values()]
        return Limits(
            tick_s=period_s if settings.mode == "dense" else _COUNTER_TICK_S,
            min_gap_s=period_s if settings.mode == "dense" else round(period_s + nudge_s, 12),
            output=OutputLimits(
                -settings.drive_range_v,
                settings.drive_range_v,
                max_frequency_hz=top_hz,
                resolution_v=2 * max(settings.drive_range_v, _USUAL_DRIVE_RANGE_V) / 2**16,
            ),
            max_offset_s=scan_s + (nudge_s if settings.mode == "counter" else max(nudge_s, 1.5 * period_s)),
            latency_s=_LATENCY_S + 3 * period_s,
            input_ranges_v=readable(ranges_v, input_measured=self._input_measured),
            input_ratings_v=instrument_ratings(ranges_v),
            reads_before_window=True,
        )

    def for_loopback(self) -> Config:
        """The config with the sensors unplugged and the output wired in their place, which must get no current."""
        source, *outputs = (
            entry.model_dump(exclude_unset=True, exclude={"iepe_current_a", "time_constant_s"})
            | ({"coupling": entry.wanted_coupling} if entry.wanted_coupling else {})
            for entry in self.settings.wiring.values()
        )
        safety = {"input_gain": None, "input_shift_v": None} if self.settings.input.iepe_current_a else {}
        return self.config.updated(driver={"input": source, "outputs": outputs}, safety=safety)

    def connect(self) -> dict[str, str]:
        from daq_drivers.nidaq.errors import translated

        try:
            with translated("being checked against the config"):
                return self._examine()
        except DeviceError as error:
            # `check` is the way back to idle after a crash, and must not fail at that over some other setting.
            if self.config.generator:
                raise
            raise DeviceError(f"{error}\n{' '.join(map(self._try_to_idle, self.settings.drives))}") from error

    def reconfigure(self, config: Config) -> None:
        is_another_drive = config.playing != self.config.playing
        super().reconfigure(config)
        self._choose_drive()
        if is_another_drive:
            self.close()  # only the tasks: outputs hold their levels, and sensors their current
            self.connect()

    def prepare(self, plan: Plan) -> Playback:
        from daq_drivers.nidaq.capture import Capture
        from daq_drivers.nidaq.errors import translated

        self.close()
        for drive in self.settings.drives[1:]:  # they hold that level while the first plays
            self._idle(drive)
        self._capture = Capture(self.settings, self._hardware, self._mode, self._corners_hz)
        with translated("being set up for the run"):
            return self._capture.prepare(plan)

    def start(self) -> None:
        from daq_drivers.nidaq.errors import translated

        assert self._capture is not None
        with translated("starting"):
            self._capture.start()

    def read(self) -> Samples | None:
        return self._capture.read() if self._capture else None

    def stop(self) -> None:
        if self._capture:
            self._capture.stop()

    def close(self) -> None:
        capture, self._capture = self._capture, None
        if capture:
            capture.close()

    def _examine(self) -> dict[str, str]:
        from daq_drivers.nidaq.examination import examine
        from daq_drivers.nidaq.matching import corners_to_match_hz
        from daq_drivers.nidaq.mode import choose_mode

        self._hardware = hardware = examine(self.settings, self._scanned, generates=self.config.generator is None)
        self._corners_hz = corners_to_match_hz(self.config, self.settings, hardware)
        self._mode = mode = choose_mode(self.settings, hardware)
        if not self._input_measured and not mode.in_step:
            raise DeviceError(
                'estimation.input: "commanded" needs to know when each sample falls in the waveform, which is not '
                f'known on this {hardware.identity["model"]} and its output. Wire the input, and use "measured".'
            )
        return hardware.identity | {"mode": mode.name, "mode reason": mode.reason}

    def _idle(self, drive: str) -> None:
        from daq_drivers.nidaq.errors import translated
        from daq_drivers.nidaq.examination import examine_drive
        from daq_drivers.nidaq.output import Output

        settings, idle_v = self.settings.model_copy(update={"drive": drive}), self._idle_levels_v[drive]
        with translated("going to idle"), closing(Output(settings, examine_drive(settings), idle_v)) as output:
            output.step_to_idle()

    def _try_to_idle(self, drive: str) -> str:
        """Returns what came of it, for the user."""
        try:
            self._idle(drive)
        except DeviceError:
            return f"The output {self.settings.physical(drive)} could not be set, and is as it was."
        return f"The output {self.settings.physical(drive)} is at its idle level, {self._idle_levels_v[drive]:g} V."

    def _check_scan(self) -> None:
        settings, channels = self.settings, self.settings.scan_length(self._scanned)
        keys: dict[str, str] = {}
        for key, entry in self._scanned.items():
            if (first := keys.setdefault(settings.physical(entry.channel).casefold(), key)) != key:
                raise InputError(f"{key}.channel: {entry.channel} is also {first}. Give each its own channel.")
        scan_s = channels * settings.channel_gap_s
        if channels > 1 and settings.sample_rate_hz and scan_s * settings.sample_rate_hz > 1 + 1e-9:
            raise InputError(
                f"driver.sample_rate_hz: {settings.sample_rate_hz:g} Hz leaves no time for {channels} channels "
                f"{settings.channel_gap_s:g} s apart. Use at most {math.floor(1 / scan_s)}, or a shorter "
                "driver.channel_gap_s (0 if the device reads its channels at once)."
            )
