"""The rules that a schedule must keep, from the config and the device, in whole ticks."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.arrays import Ints
from daq_sampler.config.sampling import SamplingSection
from daq_sampler.data.limits import MAX_TICKS, Limits, RateLimit
from daq_sampler.errors import InputError


def _in_ticks(time_s: float, tick_s: float) -> float:
    """time / tick, made whole where only rounding kept it from being so."""
    ratio = min(time_s / tick_s, 2.0 * MAX_TICKS)
    return round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-13, abs_tol=1e-9) else ratio


def ticks_at_least(time_s: float, tick_s: float) -> int:
    return math.ceil(_in_ticks(time_s, tick_s))


def ticks_at_most(time_s: float, tick_s: float) -> int:
    return math.floor(_in_ticks(time_s, tick_s))


def whole_multiple(tick_s: float, device_tick_s: float) -> int | None:
    """How many device ticks make one tick, if that is a whole number."""
    ratio = min(tick_s / device_tick_s, MAX_TICKS)
    return round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-9) else None


@dataclass(frozen=True)
class Constraints:
    tick_s: float
    last_tick: int
    min_gap_ticks: int = 1
    max_gap_ticks: int | None = None
    """Between neighbouring instants, across a blackout too."""
    blackouts: tuple[tuple[int, int], ...] = ()
    """First and last forbidden tick of each."""
    rate_limits: tuple[tuple[int, int], ...] = ()
    """Each (count, span) demands ticks[k + count] - ticks[k] >= span."""
    max_samples: int | None = None

    @classmethod
    def of(cls, sampling: SamplingSection, limits: Limits, tick_s: float | None = None) -> Self:
        """What [sampling] asks for, refused where the device cannot do it. `tick_s` overrides the config's."""
        tick_s = tick_s or sampling.tick_s or limits.tick_s
        _check_against_device(sampling, limits, tick_s)
        for start_s, end_s in sampling.blackouts_s:
            if start_s >= end_s:
                raise InputError(f"sampling.blackouts_s: {start_s:g} is not before {end_s:g}. Write [start, end].")
            if start_s > sampling.window_s:
                raise InputError(
                    f"sampling.blackouts_s: one starts at {start_s:g} s, after the window ends at "
                    f"{sampling.window_s:g} s. Give them in seconds from the start of the window."
                )
        blackouts = [(ticks_at_least(a, tick_s), ticks_at_most(b, tick_s)) for a, b in sorted(sampling.blackouts_s)]
        asked = sampling.rate_limit and RateLimit(sampling.rate_limit.samples, sampling.rate_limit.span_s)
        return cls(
            tick_s=tick_s,
            last_tick=ticks_at_most(sampling.window_s, tick_s),
            min_gap_ticks=max(1, ticks_at_least(sampling.min_gap_s or limits.min_gap_s, tick_s)),
            max_gap_ticks=ticks_at_most(sampling.max_gap_s, tick_s) if sampling.max_gap_s else None,
            blackouts=tuple((first, last) for first, last in blackouts if first <= last),
            rate_limits=tuple((r.samples, ticks_at_least(r.span_s, tick_s)) for r in (limits.rate_limit, asked) if r),
            max_samples=limits.max_samples,
        )

    @property
    def spacings(self) -> tuple[tuple[int, int], ...]:
        """The rate limits, and the minimum gap as one of them."""
        return ((1, self.min_gap_ticks), *self.rate_limits)

    def mirrored(self) -> Self:
        """The same rules with time running backwards."""
        return replace(self, blackouts=tuple((self.last_tick - b, self.last_tick - a) for a, b in self.blackouts))

    def violation(self, ticks: Ints) -> str | None:
        """The first rule that rising `ticks` break, in words, or None."""

        def seconds(count: int | np.integer) -> str:
            return f"{count * self.tick_s:.9g} s"

        if self.max_samples is not None and len(ticks) > self.max_samples:
            return f"it has {len(ticks):,} instants, but the device takes at most {self.max_samples:,}"
        if ticks[0] < 0 or ticks[-1] > self.last_tick:
            return f"it ends at {seconds(ticks[-1])}, but sampling.window_s ends at {seconds(self.last_tick)}"
        gaps = np.diff(ticks)
        if len(gaps) and gaps.min() < self.min_gap_ticks:
            where = f"the gap after {seconds(ticks[gaps.argmin()])} is {seconds(gaps.min())}"
            return f"{where}, but min_gap_s is {seconds(self.min_gap_ticks)}"
        if len(gaps) and self.max_gap_ticks is not None and gaps.max() > self.max_gap_ticks:
            where = f"the gap after {seconds(ticks[gaps.argmax()])} is {seconds(gaps.max())}"
            return f"{where}, but max_gap_s is {seconds(self.max_gap_ticks)}"
        for first, last in self.blackouts:
            index = np.searchsorted(ticks, first)
            if index < len(ticks) and ticks[index] <= last:
                return f"the instant at {seconds(ticks[index])} lies in one of sampling.blackouts_s"
        for count, span in self.rate_limits:
            crowded = np.flatnonzero(ticks[count:] - ticks[:-count] < span)
            if len(crowded):
                where = f"from {seconds(ticks[crowded[0]])} on"
                return f"{where} it breaks the rate limit of {count} samples in {seconds(span)}"
        return None


def _check_against_device(sampling: SamplingSection, limits: Limits, tick_s: float) -> None:
    if not whole_multiple(tick_s, limits.tick_s):
        raise InputError(
            f"sampling.tick_s: {tick_s:g} s is not a whole multiple of the device's tick, {limits.tick_s:.12g} s. "
            "Use a multiple, or leave tick_s out."
        )
    if sampling.min_gap_s and sampling.min_gap_s < limits.min_gap_s * (1 - 1e-9):
        raise InputError(
            f"sampling.min_gap_s: {sampling.min_gap_s:g} s is below the device's shortest gap, "
            f"{limits.min_gap_s:g} s. Use at least that, or leave min_gap_s out."
        )
    longest_s = min(limits.max_window_s, MAX_TICKS * limits.tick_s)
    if sampling.window_s > longest_s * (1 + 1e-9):
        raise InputError(
            f"sampling.window_s: {sampling.window_s:g} s is more than the {longest_s:g} s that this device covers "
            f"with a tick of {limits.tick_s:g} s. Use a shorter window or a coarser tick."
        )
