"""A waveform generator that holds the whole run in its memory, and plays it once on a trigger."""

import math
import threading
import time

from daq_drivers.visa.arbitrary import Arbitrary, choose_rate_hz, most_cycles
from daq_drivers.visa.discovery import instrument_name
from daq_drivers.visa.link import Link
from daq_drivers.visa.profiles import GeneratorProfile
from daq_drivers.visa.settings import GeneratorSettings
from daq_sampler.acquisition.driver import Generator, Playback
from daq_sampler.config.schema import Config
from daq_sampler.data.limits import OutputLimits
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DaqWarning, DeviceError, InputError

_FADE_STEP_S = 0.02
_FEWEST_FADE_STEPS = 16
_NEARLY_OVER_S = 0.25  # the waveform's own ramp is smoother than a fade, and worth this wait
_BUSY_S = 0.5
_SWELL_STEP_V, _MOST_SWELL_STEPS = 0.01, 64


class VisaGenerator(Generator):
    Settings = GeneratorSettings
    settings: GeneratorSettings

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._profile = self.settings.profile_as(GeneratorProfile)
        # The built-in `reload` may not suit an instrument that is set up or armed in another way.
        self.prepares_again = "reload" in self.settings.profile or not {"setup", "arm"} & self.settings.profile.keys()
        self._is_set_up = False
        self._link = self._new_link()
        self._stopping = threading.Lock()
        self._waveform: Waveform | None = None  # set for as long as the output is ours to stop
        self._loaded: Arbitrary | None = None
        self._rest_v = 0.0
        self._ends_at_s: float | None = None

    def limits(self) -> OutputLimits:
        profile = self._profile
        return OutputLimits(
            -self._peak_v(),
            self._peak_v(),
            max_frequency_hz=profile.max_rate_hz / profile.min_points_per_period,
            resolution_v=profile.min_vpp / 3,
            max_cycles=most_cycles(profile),
        )

    def addresses(self) -> tuple[str, ...]:
        return (instrument_name(self.settings.address),)

    def connect(self) -> dict[str, str]:
        self._link.close()
        self._link, self._is_set_up = self._new_link(), False
        return self._link.connect(self._profile.identity, self.settings.model)

    def prepare(self, waveform: Waveform) -> Playback:
        link, profile = self._link, self._profile
        rate_hz = choose_rate_hz(profile, waveform, input_measured=self.config.estimation.input == "measured")
        arbitrary = Arbitrary.of(waveform, rate_hz, profile.min_points)
        if arbitrary.vpp < profile.min_vpp:
            raise InputError(
                f"excitation.amplitudes: the waveform spans {arbitrary.vpp:.3g} V, but the generator makes no less "
                f"than {profile.min_vpp:g} V. Use larger amplitudes and an attenuator."
            )
        if (self.settings.fade_s or 0.0) > waveform.ramp_s:
            raise InputError(
                f"generator.fade_s: {self.settings.fade_s:g} s is longer than the ramp of {waveform.ramp_s:g} s. "
                "Use at most that, or lengthen excitation.ramp_s."
            )
        is_at_rest = self._is_set_up and self._waveform is None and self._rest_v == waveform.idle_v
        is_reload = self.prepares_again and is_at_rest
        self._waveform, self._loaded, self._ends_at_s, self._is_set_up = waveform, None, None, False
        link.clear_errors()
        if is_reload:
            # Until it is armed, a waveform runs freely. So it is first made as small as it can be.
            self._set_level(profile.min_vpp, waveform.idle_v)
            link.configure(*profile.reload)
        else:
            self._rest_v = 0.0
            link.configure(*profile.setup, load_ohms=self.settings.load_ohms or "INF")
        link.send_block(profile.upload, arbitrary.points.tobytes())
        link.configure(*profile.select, rate_hz=arbitrary.rate_hz)
        if not math.isclose(rate_hz := link.number(profile.rate_query), arbitrary.rate_hz, rel_tol=1e-8):
            raise DeviceError(
                f"{link.name} plays {rate_hz:.10g} points a second when asked for {arbitrary.rate_hz:.10g}, "
                "which would shift every tone. Check profile.max_rate_hz against its manual."
            )
        is_holding = is_reload and waveform.idle_v != 0
        if is_holding:
            link.configure(*profile.arm, *profile.free_range)
            self._swell(arbitrary, waveform.idle_v)
        else:
            link.configure(*profile.free_range if is_reload else ())
            self._set_level(arbitrary.vpp, arbitrary.offset_v)
        link.configure(*profile.arm)
        self._loaded, self._rest_v, self._is_set_up = arbitrary, waveform.idle_v, True
        if waveform.idle_v:
            link.send(profile.output_on)
        warnings = () if is_holding else _idle_warnings(waveform)
        timing_std_s = math.hypot(profile.timing_std_s, profile.timing_std_points / arbitrary.rate_hz)
        return Playback(waveform, shared_clock=False, warnings=warnings, timing_std_s=timing_std_s)

    def start(self) -> None:
        link = self._link
        with link.lock:  # a stop from another thread must not fall between these commands
            loaded = self._loaded
            if loaded is None or self._waveform is None:
                raise DeviceError(f"{link.name} has been stopped, or was never prepared. Prepare it again.")
            link.send(self._profile.output_on)
            link.number("*OPC?")  # the relay has closed
            self._ends_at_s = math.inf  # if the trigger's answer is lost, it may be playing all the same
            link.send(self._profile.trigger)
            self._ends_at_s = time.monotonic() + loaded.duration_s

    def stop(self) -> None:
        with self._stopping:
            waveform, loaded = self._waveform, self._loaded
            if waveform is None:
                return
            self._loaded = None
            if not self._link.is_free(_BUSY_S):
                self._link.close()
                self._link = self._new_link()
            try:
                try:
                    if loaded:
                        self._wind_down(waveform, loaded)
                    self._rest()
                except DeviceError:
                    self._rest()  # what cannot be faded is cut, on a new session if the old one failed
            except DeviceError as error:
                raise DeviceError(f"{error} {self._outlook()}") from error
            self._waveform = None

    def close(self) -> None:
        self._link.close()

    def _new_link(self) -> Link:
        return self.settings.link("generator", self.settings.address, self._profile)

    def _peak_v(self) -> float:
        load_ohms = self.settings.load_ohms
        return self._profile.peak_v * (load_ohms / (load_ohms + self._profile.source_ohms) if load_ohms else 1)

    def _set_level(self, vpp: float, offset_v: float) -> None:
        room_v = self._peak_v() - vpp / 2
        self._link.configure(self._profile.level, vpp=vpp, offset_v=min(max(offset_v, -room_v), room_v))

    def _swell(self, loaded: Arbitrary, idle_v: float) -> None:
        """Bring the armed waveform to full size, while the output rests at its first point.

        Amplitude and offset are two settings, and the output is off its level between them. So they go in steps.
        """
        steps = min(1 + int(abs(loaded.offset_v - idle_v) / _SWELL_STEP_V), _MOST_SWELL_STEPS)
        for step in range(1, steps + 1):
            for vpp in (loaded.vpp * (step - 1) / steps, loaded.vpp * step / steps):
                self._set_level(max(vpp, self._profile.min_vpp), idle_v + (loaded.offset_v - idle_v) * step / steps)

    def _left_s(self) -> float:
        return 0.0 if self._ends_at_s is None else max(0.0, self._ends_at_s - time.monotonic())

    def _wind_down(self, waveform: Waveform, loaded: Arbitrary) -> None:
        fade_s = waveform.ramp_s if self.settings.fade_s is None else self.settings.fade_s
        if self._left_s() > fade_s + _NEARLY_OVER_S:
            if waveform.ramp_s:
                self._fade(loaded, waveform.idle_v, fade_s)
            return
        self._link.number("*OPC?", extra_s=self._left_s())
        if waveform.idle_v:
            # The offset must be near the idle level before the output changes over to it.
            self._fade(loaded, waveform.idle_v, 0.0)

    def _fade(self, loaded: Arbitrary, idle_v: float, fade_s: float) -> None:
        """Shrink the waveform towards the idle level as it plays, in steps along a raised cosine."""
        steps = max(_FEWEST_FADE_STEPS, math.ceil(fade_s / _FADE_STEP_S))
        began_s, step = time.monotonic(), 0
        while (step := step + 1) < steps:
            time.sleep(max(0.0, began_s + fade_s * step / steps - time.monotonic()))
            if fade_s:
                # A slow instrument gets fewer and larger steps rather than a longer fade.
                due = int((time.monotonic() - began_s) / fade_s * steps)
                step = max(step, min(due, step + steps // _FEWEST_FADE_STEPS - 1, steps - 1))
            scale = math.cos(math.pi / 2 * step / steps) ** 2
            if loaded.vpp * scale < self._profile.min_vpp:
                return
            offset_v = idle_v + (loaded.offset_v - idle_v) * scale
            self._link.send(self._profile.level, vpp=loaded.vpp * scale, offset_v=offset_v)

    def _rest(self) -> None:
        """Leave the output where no trigger can start it: off, or at a steady idle level."""
        link, profile, idle_v = self._link, self._profile, self._rest_v
        link.clear_errors()
        if idle_v:
            link.send(profile.abort, profile.hold, idle_v=idle_v)
        else:
            link.send(profile.output_off, profile.abort)
        if bool(link.number(profile.output_query)) != bool(idle_v):
            raise DeviceError(f"{link.name} has its output {'off' if idle_v else 'still on'}. Check its front panel.")

    def _outlook(self) -> str:
        if self._ends_at_s is None:
            return "The waveform was not started."
        when = f"in {self._left_s():.3g} s" if math.isfinite(self._ends_at_s) else "at its end"
        if self._left_s():
            return f"If the waveform is still playing, it returns to the idle level by itself {when}."
        return "The waveform has run out at the idle level, but a trigger would start it again."


def _idle_warnings(waveform: Waveform) -> tuple[DaqWarning, ...]:
    if not waveform.idle_v:
        return ()
    message = f"The generator's output was off, not at the idle level of {waveform.idle_v:g} V, while it was loaded."
    return (DaqWarning("idle-interrupted", message, "Allow for that step in sampling.settle_s."),)
