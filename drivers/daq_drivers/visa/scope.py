"""An oscilloscope that takes the whole window as one record, and hands it over at the end."""

import math
import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from daq_drivers.channels import readable
from daq_drivers.visa.digitiser import POLL_S, TRIGGER_REMEDY, Digitiser, round_values
from daq_drivers.visa.link import Link
from daq_drivers.visa.profiles import ScopeProfile
from daq_drivers.visa.settings import DigitiserSettings
from daq_sampler.acquisition.driver import Plan
from daq_sampler.arrays import Flags, Floats
from daq_sampler.config.schema import Config
from daq_sampler.data.limits import Limits
from daq_sampler.data.samples import CLIPPED, MISSED, Samples
from daq_sampler.errors import DaqWarning, DeviceError, InputError

# A record's true spacing is known only once it is taken. It may be this many times that of the profile.
_COARSEST = 4
_SPARE_POINTS = 2 * _COARSEST
_FEWEST_POINTS_PER_PERIOD = 4
_PREAMBLE_FIELDS = 10
_FINISHING_S = 1.0  # for the scope to process its record
_TRANSFER_S = 1.0


@dataclass(frozen=True)
class _Preamble:
    points: int
    step_s: float
    first_s: float
    step_v: float
    zero_code_v: float

    @classmethod
    def of(cls, fields: list[float]) -> "_Preamble":
        _, _, points, _, step_s, origin_s, origin_point, step_v, origin_v, origin_code = fields
        return cls(int(points), step_s, origin_s - origin_point * step_s, step_v, origin_v - origin_code * step_v)


class Scope(Digitiser):
    def __init__(self, config: Config, settings: DigitiserSettings) -> None:
        self._profile = profile = settings.profile_as(ScopeProfile)
        super().__init__(config, settings, profile)
        self._filled = 1 - _SPARE_POINTS / profile.points
        wanted_s = max(profile.min_span_s, min(profile.max_span_s, config.sampling.window_s / self._filled))
        self._span_s = min(profile.max_span_s, next(round_values(wanted_s)))
        self._step_s = float(f"{self._span_s / profile.points:.12g}")

    def limits(self) -> Limits:
        window_s, longest_s = self._config.sampling.window_s, self._profile.max_span_s * self._filled
        if window_s <= longest_s and self._step_s * self._top_hz * _FEWEST_POINTS_PER_PERIOD > 1:
            raise InputError(
                f"sampling.window_s: {window_s:g} s needs a record of {self._span_s:g} s, which resolves tones up "
                f"to {1 / self._step_s / _FEWEST_POINTS_PER_PERIOD:g} Hz, but the top tone is {self._top_hz:g} Hz. "
                "Shorten the window, or lower the tone."
            )
        ranges_v = [(wired.centre_v - wired.range_v, wired.centre_v + wired.range_v) for wired in self._wiring]
        return Limits(
            tick_s=self._config.sampling.tick_s or self._step_s,
            min_gap_s=_COARSEST * self._step_s,
            max_window_s=longest_s,
            max_offset_s=_COARSEST * self._step_s / 2,
            latency_s=self._span_s + _FINISHING_S + _TRANSFER_S,
            waits_for_trigger=self._triggered,
            input_ranges_v=readable(ranges_v, input_measured=self._input_measured),
        )

    def instruments(self) -> dict[str, str]:
        assert self._settings.address is not None
        return {"scope": self._settings.address}

    def prepare(self, plan: Plan) -> tuple[DaqWarning, ...]:
        link, profile = self._links[0], self._profile
        self._plan, self._due_at_s, self._delivered = plan, math.inf, False
        # What the record has to spare goes before the window, so that the data come as early as they can.
        last_point = math.ceil(plan.ticks[-1] * plan.tick_s / self._step_s) + _COARSEST + 1
        points_before = min(profile.points - last_point, math.floor(plan.lead_s / self._step_s))
        centre_s = plan.lead_s - points_before * self._step_s + self._span_s / 2
        link.clear_errors()
        link.configure(*profile.setup, span_s=self._span_s, centre_s=centre_s)
        for column in self._columns:
            wired, channel = self._wiring[column], self._settings.scope_channels[column]
            levels = {"probe": wired.probe, "span_v": 2 * wired.range_v, "centre_v": wired.centre_v}
            link.configure(*profile.channel_setup, channel=channel, **levels)
        self._check_time_base(link, centre_s)
        self._record_end_s = centre_s + self._span_s / 2
        if self._input_measured:
            return ()
        remedy = 'Wire the input, and use estimation.input = "measured".'
        clocks = self._clock_warnings(plan, "The generator and the scope", profile.clock_tolerance_ppm, remedy)
        return clocks + self._aperture_warnings(self._step_s, remedy)

    def start(self) -> None:
        link, profile = self._links[0], self._profile
        self._armed = True
        link.send(*profile.arm)
        # A scope may fill up to a record's worth of memory before it takes a trigger.
        given_up_s = time.monotonic() + self._span_s + self._settings.timeout_s
        while not link.number(profile.armed_query):
            if time.monotonic() > given_up_s or not self._armed:
                raise DeviceError(f"{link.name} did not arm its trigger. Restart it, and try again.")
            time.sleep(POLL_S)
        if not self._triggered:
            link.send(profile.force_trigger)

    def read(self) -> Samples | None:
        link, profile = self._links[0], self._profile
        self._due_at_s = min(self._due_at_s, time.monotonic() + self._record_end_s + _FINISHING_S)
        if self._delivered or int(link.retried(lambda: link.number(profile.status_query))) & profile.running_mask:
            if not self._delivered and time.monotonic() > self._due_at_s + self._settings.timeout_s:
                raise DeviceError(f"{link.name} has not finished its record, so it saw no trigger. {TRIGGER_REMEDY}")
            time.sleep(POLL_S)
            return None
        # The record stays in the scope, so a transfer that fails can be repeated.
        columns = [link.retried(partial(self._fetch, link, column)) for column in self._columns]
        self._delivered = True
        return self._samples(columns)

    def _check_time_base(self, link: Link, centre_s: float) -> None:
        """A scope takes the nearest setting that it has, and says nothing."""
        span_s, true_centre_s = link.number(self._profile.span_query), link.number(self._profile.centre_query)
        first_s, last_s = true_centre_s - span_s / 2 - self._plan.lead_s, true_centre_s + span_s / 2 - self._plan.lead_s
        needed_s = self._plan.ticks[[0, -1]] * self._plan.tick_s
        if first_s > needed_s[0] + self._step_s or last_s < needed_s[1] or span_s > 2 * self._span_s:
            raise DeviceError(
                f"{link.name} was asked for {self._span_s:g} s centred {centre_s:.6g} s after the trigger, but records "
                f"{span_s:g} s centred at {true_centre_s:.6g} s. Use a shorter sampling.settle_s or another window_s."
            )

    def _fetch(self, link: Link, column: int) -> tuple[Floats, Floats, Flags]:
        profile, instants_s = self._profile, self._plan.instants_s
        link.send(*profile.select, channel=self._settings.scope_channels[column])
        record = _Preamble.of(link.numbers(profile.preamble_query, _PREAMBLE_FIELDS))
        if record.points < 1 or record.step_s <= 0:
            raise DeviceError(f"{link.name} stopped without a record. Leave its keys alone during a run.")
        if record.step_s > _COARSEST * self._step_s * (1 + 1e-6):
            raise DeviceError(
                f"{link.name} recorded {record.points:,} points, but its profile counts on {profile.points:,}. "
                f"Set driver.profile.points = {record.points}."
            )
        codes = np.frombuffer(link.block(profile.data_query, 2 * record.points), "<u2")
        first_s = record.first_s - self._plan.lead_s
        nearest = np.floor((instants_s - first_s) / record.step_s + 0.5).astype(np.int64)
        kept = codes[np.clip(nearest, 0, record.points - 1)]
        missed = (nearest < 0) | (nearest >= record.points) | np.isin(kept, profile.hole_codes)
        clipped = (kept <= profile.lowest_code) | (kept >= profile.highest_code)
        flags = np.where(missed, MISSED, np.where(clipped, CLIPPED, 0)).astype(np.uint8)
        times_s = np.where(missed, instants_s, first_s + nearest * record.step_s)
        return times_s, record.zero_code_v + kept * record.step_v, flags
