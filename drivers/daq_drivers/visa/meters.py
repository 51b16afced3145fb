"""Meters, one for each channel, that start on a common trigger and are emptied as they read."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from daq_drivers.channels import channels_of, instrument_ratings, readable
from daq_drivers.visa.digitiser import POLL_S, TRIGGER_REMEDY, Digitiser, round_values
from daq_drivers.visa.link import Link
from daq_drivers.visa.profiles import MeterProfile
from daq_drivers.visa.settings import DigitiserSettings
from daq_sampler.acquisition.driver import Plan, Playback
from daq_sampler.arrays import Flags, Floats, Ints
from daq_sampler.config.schema import Config
from daq_sampler.constraints import ticks_at_least, ticks_at_most, whole_multiple
from daq_sampler.data.limits import Limits
from daq_sampler.data.samples import CLIPPED, MISSED, Samples
from daq_sampler.errors import DeviceError, InputError

_OVERLOAD = 9.9e37
_NOT_A_NUMBER = 9.91e37
_MOST_READINGS = 20_000  # in one transfer
_TICKS_PER_PERIOD = 20
_TICKS_PER_SAMPLE = 4  # leaves the design a choice
_SHORTEST_DEFAULT_TICK_S = 200e-6  # a faster stream asks much of the link, so it is the user's choice
_DEFAULT_APERTURE_PERIODS = 0.02  # of the top tone, which then loses less than 0.1%
_LONGEST_APERTURE_PERIODS = 0.5  # at a whole period the tone would vanish
_TICK_PER_APERTURE = 1.25
_CALIBRATED_PPM = 1.0  # what warmth and age may add after clock_error_ppm was measured
_LATENCY_S = 0.25


@dataclass
class _Stream:
    """One meter's readings. Of those fetched so far, the scheduled ones wait here for the other meters."""

    link: Link
    overload_v: float
    first_s: float
    step_s: float
    fetched: int = 0
    waiting: Floats = field(default_factory=lambda: np.empty(0))

    def take(self, positions: Ints) -> tuple[Floats, Floats, Flags]:
        readings, self.waiting = self.waiting[: len(positions)], self.waiting[len(positions) :]
        missed = np.isnan(readings) | np.isclose(readings, _NOT_A_NUMBER, rtol=1e-4)
        overloaded = np.abs(readings) >= 0.99 * _OVERLOAD
        flags = np.where(missed, MISSED, np.where(overloaded, CLIPPED, 0)).astype(np.uint8)
        volts = np.where(overloaded, np.sign(readings) * self.overload_v, readings)
        return self.first_s + positions * self.step_s, volts, flags


class Meters(Digitiser):
    def __init__(self, config: Config, settings: DigitiserSettings) -> None:
        self._profile = settings.profile_as(MeterProfile)
        super().__init__(config, settings, self._profile)
        self._check_wiring()
        self._tick_s = config.sampling.tick_s or self._default_tick_s()
        self._aperture_s = settings.aperture_s or self._default_aperture_s()
        self._check_timing()

    def limits(self) -> Limits:
        drift = max(abs(self._wiring[column].clock_error_ppm or 0.0) for column in self._columns) * 1.01e-6
        overloads_v = [wired.range_v * self._profile.overrange for wired in self._wiring]
        ranges_v = [(-end_v, end_v) for end_v in overloads_v]
        return Limits(
            tick_s=self._tick_s,
            min_gap_s=self._tick_s,
            max_window_s=(self._profile.max_readings - 1) * self._tick_s,
            max_offset_s=0.51 * self._aperture_s + self._profile.timer_step_s + drift * self._config.sampling.window_s,
            latency_s=_LATENCY_S + self._aperture_s,
            waits_for_trigger=True,
            input_ranges_v=readable(ranges_v, input_measured=self._input_measured),
            input_ratings_v=instrument_ratings(ranges_v),
            reads_before_window=True,
        )

    def instruments(self) -> dict[str, str]:
        channels = channels_of(self._settings.wiring)
        return {f"{channels[column].name} meter": self._wiring[column].address or "" for column in self._columns}

    def prepare(self, plan: Plan) -> Playback:
        if plan.lead_s > self._profile.max_delay_s * 0.999:
            raise InputError(
                f"sampling.settle_s: with the ramp, the window opens {plan.lead_s:g} s after the trigger, but the "
                f"meters wait less than {self._profile.max_delay_s:g} s. Settle for a shorter time."
            )
        self._first_tick = min(0, int(plan.ticks[0]))
        self._positions = plan.ticks - self._first_tick  # among the meters' readings
        self._plan, self._row, self._count = plan, 0, int(self._positions[-1]) + 1
        self._failure: DeviceError | None = None
        self._triggered_by_s = math.inf
        self._streams = [self._set_up(link, column) for link, column in zip(self._links, self._columns, strict=True)]
        calibrated = any(self._wiring[column].clock_error_ppm is not None for column in self._columns)
        ppm = _CALIBRATED_PPM if calibrated else self._profile.clock_tolerance_ppm
        warnings = self._clock_warnings(
            plan,
            "The meters" if self._input_measured else "The generator and the meters",
            ppm,
            "Shorten the run, or use a scope." if calibrated else "Set clock_error_ppm from a loopback check.",
        ) + self._aperture_warnings(self._aperture_s, "Shorten driver.aperture_s.")
        return self._playback(plan, warnings, ppm)

    def start(self) -> None:
        self._armed = True
        for link in self._links:
            link.send(*self._profile.arm)
        for link in self._links:
            given_up_s = time.monotonic() + self._settings.timeout_s
            while not self._is_waiting(link):
                if time.monotonic() > given_up_s:
                    raise DeviceError(
                        f"{link.name} is not waiting for its trigger. Make sure that only the generator drives its "
                        "Ext Trig socket."
                    )
                time.sleep(POLL_S)

    def read(self) -> Samples | None:
        if self._failure:
            raise self._failure
        self._triggered_by_s = min(self._triggered_by_s, time.monotonic() + self._settings.timeout_s)
        fetched = 0
        for stream in self._streams:
            try:
                fetched += self._fetch(stream)
            except DeviceError as error:
                self._failure = error
                break
        if rows := min(len(stream.waiting) for stream in self._streams):
            positions = self._positions[self._row : self._row + rows]
            self._row += rows
            return self._samples([stream.take(positions) for stream in self._streams])
        if self._failure:
            raise self._failure
        if not fetched:
            time.sleep(POLL_S)
        return None

    def _is_waiting(self, link: Link) -> bool:
        return bool(int(link.retried(lambda: link.number(self._profile.status_query))) & self._profile.waiting_mask)

    def _fetch(self, stream: _Stream) -> int:
        """Move readings from the meter to `stream`, and say how many."""
        link, profile = stream.link, self._profile
        ready = int(link.retried(lambda: link.number(profile.count_query)))
        count = min(ready, _MOST_READINGS, self._count - stream.fetched)
        if count <= 0:
            if not stream.fetched and time.monotonic() > self._triggered_by_s and self._is_waiting(link):
                raise DeviceError(f"{link.name} saw no trigger. {TRIGGER_REMEDY}")
            return 0
        # Both queries erase what they return, so neither can be repeated.
        readings = np.frombuffer(link.block(profile.data_query, 8 * count, count=count), "<f8")
        self._check_faults(link, int(link.number(profile.fault_query)))
        first, last = np.searchsorted(self._positions, [stream.fetched, stream.fetched + count])
        stream.waiting = np.concatenate([stream.waiting, readings[self._positions[first:last] - stream.fetched]])
        stream.fetched += count
        return count

    def _check_faults(self, link: Link, faults: int) -> None:
        """Readings carry no time stamps, so after either fault no later one can be placed."""
        if faults & self._profile.overflow_mask:
            raise DeviceError(
                f"{link.name} overflowed its memory, as its {1 / self._tick_s:,.0f} readings a second were not fetched "
                "in time. Use a longer sampling.tick_s, or a faster link."
            )
        if faults & self._profile.timing_mask:
            raise DeviceError(
                f"{link.name} could not keep to a reading every {self._tick_s:g} s. "
                "Use a longer sampling.tick_s or a shorter driver.aperture_s."
            )

    def _set_up(self, link: Link, column: int) -> _Stream:
        profile, wired, lead_s = self._profile, self._wiring[column], self._plan.lead_s
        link.clear_errors()
        link.configure(*profile.setup, range_v=wired.range_v, aperture_s=self._aperture_s)
        aperture_s, min_tick_s = link.number(profile.aperture_query), link.number(profile.min_tick_query)
        if not math.isclose(aperture_s, self._aperture_s, rel_tol=0.01):
            raise DeviceError(
                f"{link.name} takes an aperture of {aperture_s:g} s when asked for {self._aperture_s:g} s. "
                "Set driver.aperture_s to that."
            )
        if self._tick_s < min_tick_s * (1 - 1e-6):
            raise DeviceError(
                f"{link.name} needs {min_tick_s:g} s for a reading with an aperture of {aperture_s:g} s, but the tick "
                f"is {self._tick_s:g} s. Use a longer sampling.tick_s or a shorter driver.aperture_s."
            )
        # A reading is a mean over the aperture, so it belongs to the aperture's middle.
        speed = 1 + (wired.clock_error_ppm or 0.0) * 1e-6
        delay_s = lead_s * speed + self._first_tick * self._tick_s - aperture_s / 2
        delay_s = max(0, round(delay_s / profile.timer_step_s)) * profile.timer_step_s
        link.configure(*profile.timing, delay_s=delay_s, tick_s=self._tick_s, count=self._count)
        for query, asked_s, slack_s in ((profile.tick_query, self._tick_s, 0.0), (profile.delay_query, delay_s, 1e-6)):
            if not math.isclose(taken_s := link.number(query), asked_s, rel_tol=1e-8, abs_tol=slack_s):
                raise DeviceError(
                    f"{link.name} answers {query!r} with {taken_s:.10g} s when set to {asked_s:.10g} s. "
                    "Set driver.profile.timer_step_s to the step of its timer."
                )
        first_s = (delay_s + aperture_s / 2) / speed - lead_s
        return _Stream(link, wired.range_v * profile.overrange, first_s, self._tick_s / speed)

    def _default_tick_s(self) -> float:
        sampling, step_s = self._config.sampling, self._profile.timer_step_s
        wanted_s = min(
            1 / (_TICKS_PER_PERIOD * self._top_hz),
            sampling.window_s / (_TICKS_PER_SAMPLE * (sampling.samples or 1)),
            sampling.min_gap_s or math.inf,
            self._profile.max_aperture_s,
        )
        aperture_s = self._settings.aperture_s or self._profile.min_aperture_s
        # Round values lie at most 2.5 times apart, so this one is no longer than wanted.
        shortest_s = max(wanted_s / 2.5 * (1 + 1e-6), _SHORTEST_DEFAULT_TICK_S, _TICK_PER_APERTURE * aperture_s)
        return float(f"{ticks_at_least(next(round_values(shortest_s)), step_s) * step_s:.12g}")

    def _default_aperture_s(self) -> float:
        profile = self._profile
        wanted_s = min(self._tick_s / 2, _DEFAULT_APERTURE_PERIODS / self._top_hz, profile.max_aperture_s)
        return max(profile.min_aperture_s, ticks_at_most(wanted_s, profile.aperture_step_s) * profile.aperture_step_s)

    def _check_wiring(self) -> None:
        if self._config.generator is not None and not self._triggered:
            raise InputError(
                "generator.kind: meters must start on one trigger, and an external generator gives none. "
                'Use a "visa" generator, or a scope.'
            )
        places, ranges_v = list(self._settings.wiring), self._profile.ranges_v
        for column in self._columns:
            wired, place = self._wiring[column], f"driver.{places[column]}"
            if wired.address is None:
                raise InputError(f"{place}.address: this is required. Add the VISA address of this channel's meter.")
            if wired.range_v not in ranges_v:
                choices = ", ".join(f"{range_v:g}" for range_v in ranges_v)
                raise InputError(
                    f"{place}.range_v: the meter has no {wired.range_v:g} V range. Choose from: {choices}."
                )

    def _check_timing(self) -> None:
        profile, tick_s, aperture_s = self._profile, self._tick_s, self._aperture_s
        if not whole_multiple(tick_s, profile.timer_step_s) or tick_s < profile.min_aperture_s * (1 - 1e-9):
            raise InputError(
                f"sampling.tick_s: the meters' timer cannot make {tick_s:g} s. Use a multiple of "
                f"{profile.timer_step_s:g} s that is at least {profile.min_aperture_s:g} s."
            )
        if profile.min_aperture_s * self._top_hz > _LONGEST_APERTURE_PERIODS * (1 + 1e-9):
            raise InputError(
                f"excitation.frequencies_hz: {self._top_hz:g} Hz is above the "
                f"{_LONGEST_APERTURE_PERIODS / profile.min_aperture_s:g} Hz that the meters resolve. Use a scope."
            )
        longest_s = min(profile.max_aperture_s, tick_s, _LONGEST_APERTURE_PERIODS / self._top_hz)
        in_range = profile.min_aperture_s * (1 - 1e-9) <= aperture_s <= longest_s * (1 + 1e-9)
        if not in_range or not whole_multiple(aperture_s, profile.aperture_step_s):
            raise InputError(
                f"driver.aperture_s: {aperture_s:g} s is not possible with a tick of {tick_s:g} s and tones up to "
                f"{self._top_hz:g} Hz. Use a multiple of {profile.aperture_step_s:g} s from "
                f"{profile.min_aperture_s:g} to {longest_s:g} s."
            )
