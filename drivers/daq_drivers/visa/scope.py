"""An oscilloscope that takes the whole window as one record, and hands it over at the end."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from daq_drivers.channels import instrument_ratings, readable
from daq_drivers.visa.digitiser import POLL_S, TRIGGER_REMEDY, Digitiser, round_values
from daq_drivers.visa.link import Link
from daq_drivers.visa.profiles import ScopeProfile
from daq_drivers.visa.record import PREAMBLE_FIELDS, Record
from daq_drivers.visa.settings import DigitiserSettings
from daq_sampler.acquisition.driver import Plan, Playback
from daq_sampler.arrays import Flags, Floats
from daq_sampler.config.schema import Config
from daq_sampler.constraints import ticks_at_least, ticks_at_most
from daq_sampler.data.limits import Limits
from daq_sampler.data.samples import CLIPPED, MISSED, Samples
from daq_sampler.errors import DaqWarning, DeviceError, InputError

# Instants are this many ticks apart, so that each has its own point in a record with a quarter of the profile's.
_GAP_TICKS = 4
_SPARE_POINTS = 2 * _GAP_TICKS
_FEWEST_POINTS_PER_PERIOD = 4
_FEWEST_POINTS = 100  # the least that a scope can be asked for
_LONGEST_TRIAL_S = 10.0  # at such slow sweeps, the sample rate no longer limits the count
_FINISHING_S = 1.0  # for the scope to process its record
_TRANSFER_S = 1.0


class Scope(Digitiser):
    def __init__(self, config: Config, settings: DigitiserSettings) -> None:
        self._profile = profile = settings.profile_as(ScopeProfile)
        super().__init__(config, settings, profile)
        self._filled = 1 - _SPARE_POINTS / profile.points
        wanted_s = max(profile.min_span_s, min(profile.max_span_s, config.sampling.window_s / self._filled))
        self._span_s = min(profile.max_span_s, next(round_values(wanted_s)))
        self._step_s = float(f"{self._span_s / profile.points:.12g}")
        # The scope chooses its own spacing. Any will do that keeps the top tone below the Nyquist frequency.
        resolving_s = min(0.5 / self._top_hz, self._span_s / _FEWEST_POINTS)
        self._coarsest_step_s = max(_GAP_TICKS * self._step_s, resolving_s)

    def limits(self) -> Limits:
        window_s, longest_s = self._config.sampling.window_s, self._profile.max_span_s * self._filled
        if window_s <= longest_s and self._step_s * self._top_hz * _FEWEST_POINTS_PER_PERIOD > 1:
            raise InputError(
                f"sampling.window_s: {window_s:g} s needs a record of {self._span_s:g} s, which resolves tones up "
                f"to {1 / self._step_s / _FEWEST_POINTS_PER_PERIOD:g} Hz, but the top tone is {self._top_hz:g} Hz. "
                "Shorten the window, or lower the tone."
            )
        ranges_v = [(wired.centre_v - wired.range_v, wired.centre_v + wired.range_v) for wired in self._wiring]
        grid_s = self._span_s / min(self._profile.fewest_points, self._profile.points)
        return Limits(
            tick_s=self._config.sampling.tick_s or self._step_s,
            min_gap_s=max(_GAP_TICKS * self._step_s, 1.001 * grid_s * self._settings.coarse_record),
            max_window_s=longest_s,
            max_offset_s=self._coarsest_step_s / 2,
            latency_s=self._span_s + _FINISHING_S + _TRANSFER_S,
            waits_for_trigger=self._triggered,
            input_ranges_v=readable(ranges_v, input_measured=self._input_measured),
            input_ratings_v=instrument_ratings(ranges_v),
            coarsest_grid_s=grid_s,
        )

    def instruments(self) -> dict[str, str]:
        assert self._settings.address is not None
        return {"scope": self._settings.address}

    def prepare(self, plan: Plan) -> Playback:
        link, profile = self._links[0], self._profile
        self._plan, self._due_at_s, self._delivered = plan, math.inf, False
        link.clear_errors()
        record = self._trial_record(link)
        self._check_resolution(link, record)
        # What the record has to spare goes before the window, so that the data come as early as they can.
        margin_ticks = max(_GAP_TICKS, math.ceil(record.step_s / self._step_s / 2)) + 1
        last_tick = math.ceil(plan.instants_s[-1] / self._step_s) + margin_ticks
        ticks_before = max(0, min(profile.points - last_tick, math.floor(plan.lead_s / self._step_s)))
        first_s = plan.lead_s - ticks_before * self._step_s
        self._set_up(link, first_s, self._span_s)
        self._check_time_base(link, first_s + self._span_s / 2)
        self._record_end_s = first_s + self._span_s
        warnings = self._crowding_warnings(link, replace(record, first_s=first_s))
        if not self._input_measured:
            remedy = 'Wire the input, and use estimation.input = "measured".'
            warnings += self._clock_warnings(plan, "The generator and the scope", profile.clock_tolerance_ppm, remedy)
            warnings += self._aperture_warnings(record.step_s, remedy)
        # A point is a mean over one step, and its time may be that of the step's start, middle or end.
        return self._playback(plan, warnings, profile.clock_tolerance_ppm, stamp_std_s=record.step_s / 2)

    def start(self) -> None:
        self._arm(self._links[0], force_trigger=not self._triggered)

    def read(self) -> Samples | None:
        link = self._links[0]
        self._due_at_s = min(self._due_at_s, time.monotonic() + self._record_end_s + _FINISHING_S)
        if self._delivered or self._is_running(link):
            if not self._delivered and time.monotonic() > self._due_at_s + self._settings.timeout_s:
                raise DeviceError(f"{link.name} has not finished its record, so it saw no trigger. {TRIGGER_REMEDY}")
            time.sleep(POLL_S)
            return None
        # The record stays in the scope, so a transfer that fails can be repeated.
        columns = [link.retried(partial(self._fetch, link, column)) for column in self._columns]
        self._delivered = True
        return self._samples(columns)

    def _set_up(self, link: Link, first_s: float, span_s: float) -> None:
        link.configure(*self._profile.setup, span_s=span_s, centre_s=first_s + span_s / 2)
        for column in self._columns:
            wired, channel = self._wiring[column], self._settings.scope_channels[column]
            levels = {"probe": wired.probe, "span_v": 2 * wired.range_v, "centre_v": wired.centre_v}
            link.configure(*self._profile.channel_setup, channel=channel, **levels)

    def _arm(self, link: Link, *, force_trigger: bool) -> None:
        self._armed = True
        link.send(*self._profile.arm)
        # A scope may fill up to a record's worth of memory before it takes a trigger.
        self._wait(link, lambda: bool(link.number(self._profile.armed_query)), self._span_s, "arm its trigger")
        if force_trigger:
            link.send(self._profile.force_trigger)

    def _wait(self, link: Link, is_done: Callable[[], bool], expected_s: float, deed: str) -> None:
        given_up_s = time.monotonic() + expected_s + self._settings.timeout_s
        while not is_done():
            if time.monotonic() > given_up_s or not self._armed:
                raise DeviceError(f"{link.name} did not {deed}. Restart it, and try again.")
            time.sleep(POLL_S)

    def _is_running(self, link: Link) -> bool:
        return bool(int(link.retried(lambda: link.number(self._profile.status_query))) & self._profile.running_mask)

    def _trial_record(self, link: Link) -> Record:
        """A scope knows how many points it gives only once it has a record, so it takes one while nothing plays."""
        # With a commanded input the spacing goes into the result, so it is not left to an assumption.
        span_s = min(self._span_s, _LONGEST_TRIAL_S) if self._input_measured else self._span_s
        self._set_up(link, 0.0, span_s)
        self._arm(link, force_trigger=True)
        self._wait(link, lambda: not self._is_running(link), span_s + _FINISHING_S, "finish a trial record")
        self._armed = False
        record = link.retried(partial(self._select, link, self._columns[0]))
        return replace(record, step_s=record.step_s * self._span_s / span_s)

    def _check_resolution(self, link: Link, record: Record) -> None:
        if record.step_s <= self._coarsest_step_s * (1 + 1e-6):
            return
        if record.points < _FEWEST_POINTS:
            raise DeviceError(
                f"{link.name} gives only {record.points} points in a record, where {_FEWEST_POINTS} are the least. "
                "Compare profile.select with its manual."
            )
        raise DeviceError(
            f"{link.name} gives {record.points:,} points in a record of {self._span_s:g} s, which resolves tones below "
            f"{0.5 / record.step_s:.6g} Hz, but the top tone is {self._top_hz:g} Hz. "
            "Shorten sampling.window_s, or lower the tone."
        )

    def _crowding_warnings(self, link: Link, record: Record) -> tuple[DaqWarning, ...]:
        plan = self._plan
        lost, instants = int(record.outdone(plan.lead_s + plan.instants_s).sum()), len(plan.ticks)
        if not lost:
            return ()
        gap_ticks = ticks_at_least(record.step_s * 1.001, plan.tick_s)
        most = ticks_at_most(self._config.sampling.window_s, plan.tick_s) // gap_ticks
        message = (
            f"{link.name} gives {record.points:,} points in a record, so about {lost:,} of the {instants:,} instants "
            "have no point of their own and count as missed."
        )
        remedy = f"Set sampling.min_gap_s = {gap_ticks * plan.tick_s:.12g}, with at most {most:,} samples."
        if instants - lost <= 2 * len(plan.waveform.frequencies_hz):
            raise DeviceError(f"{message} The rest cannot determine the tones. {remedy}")
        return (DaqWarning("coarse-record", message, remedy),)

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

    def _select(self, link: Link, column: int) -> Record:
        link.send(*self._profile.select, channel=self._settings.scope_channels[column])
        record = Record.of(link.numbers(self._profile.preamble_query, PREAMBLE_FIELDS))
        if record.points < 1 or record.step_s <= 0:
            raise DeviceError(f"{link.name} stopped without a record. Leave its keys alone during a run.")
        return record

    def _fetch(self, link: Link, column: int) -> tuple[Floats, Floats, Flags]:
        profile, plan = self._profile, self._plan
        record, due_s = self._select(link, column), plan.lead_s + plan.instants_s
        nearest = record.nearest(due_s)
        codes = np.frombuffer(link.block(profile.data_query, 2 * record.points), "<u2")[nearest]
        too_far = np.abs(record.times_s(nearest) - due_s) > self._coarsest_step_s / 2 * (1 + 1e-6)
        missed = too_far | record.outdone(due_s) | np.isin(codes, profile.hole_codes)
        clipped = (codes <= profile.lowest_code) | (codes >= profile.highest_code)
        flags = np.where(missed, MISSED, np.where(clipped, CLIPPED, 0)).astype(np.uint8)
        times_s = np.where(missed, plan.instants_s, record.times_s(nearest) - plan.lead_s)
        return times_s, record.zero_code_v + codes * record.step_v, flags
