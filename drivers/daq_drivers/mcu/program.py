"""Turning a plan into the whole numbers that the firmware works with, and saying what those will play."""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np

from daq_drivers.channels import in_units
from daq_drivers.mcu.board import (
    AFTER_EDGE_TICKS,
    BEFORE_EDGE_TICKS,
    HOLD_DELAY_S,
    HORIZON_TICKS,
    SILENCE_S,
    TICK_S,
    TIMING_STD_S,
    UNO,
    SerialSettings,
)
from daq_drivers.mcu.protocol import MISSED_CODE, MISTIMED_CODE, Configuration, Hello, Output, Tone, pack_ticks
from daq_sampler.acquisition.driver import Plan, Playback
from daq_sampler.arrays import Ints
from daq_sampler.constraints import ticks_at_least
from daq_sampler.data.samples import CLIPPED, MISSED, Samples
from daq_sampler.data.setup import Hold
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DaqWarning, InputError

_TURN = 2**32
_RAMP_TOP = 2**31
_LEVELS = 2**15
_HOLD_DELAY_TICKS = round(HOLD_DELAY_S / TICK_S)
_FREQUENCY_TOLERANCE = 0.01
_HOLD_PARTS = 8
_FEWEST_PARTS_HIT = 4
_FEWEST_UPDATES_A_CYCLE = 3.9


@dataclass(frozen=True, eq=False)
class Program:
    configuration: Configuration
    ticks: Ints
    """When u is triggered, from the start of the window."""
    playback: Playback
    settings: SerialSettings

    def board_ticks(self, first: int, end: int) -> Ints:
        return self.ticks[first:end] + self.configuration.window_tick

    def samples(self, first: int, codes: Ints) -> Samples:
        """The rows from instant `first` on, given their readings."""
        ticks = self.ticks[first : first + len(codes), None] + np.array([0, UNO.skew_ticks])
        missed, steps = (codes == MISSED_CODE) | (codes == MISTIMED_CODE), 2**UNO.adc_bits
        flags = np.where(missed, MISSED, np.where((codes == 0) | (codes == steps - 1), CLIPPED, 0))
        volts = np.where(missed, np.nan, codes * (self.settings.supply_v / steps))
        values = in_units(volts, self.settings.wiring.values())
        return Samples(ticks * TICK_S + HOLD_DELAY_S, values, flags.astype(np.uint8))


def schedule_crc32(ticks: Ints) -> int:
    """What tells a schedule in flash from any other. `ticks` are the board's."""
    return zlib.crc32(pack_ticks(ticks))


def compile_plan(plan: Plan, settings: SerialSettings, hello: Hello) -> Program:
    lead_ticks = ticks_at_least(plan.lead_s, TICK_S)
    output = Output[settings.drive.upper()] if plan.generates else Output.NONE
    period, warnings = _update_period(plan) if plan.generates else (UNO.min_update_ticks, ())
    ticks = _off_the_edges(plan.ticks, lead_ticks, period) if output is Output.MCP4921 else plan.ticks
    end_tick = max(ticks_at_least(plan.waveform.end_s, TICK_S), int(ticks[-1]) + 2 * UNO.skew_ticks)
    # An update is worked out up to two periods before it reaches the output, and sampling ends with it.
    updates = (lead_ticks + end_tick) // period + 3
    if updates >= 2**32:
        raise InputError(
            f"sampling.window_s: with the settling, the run lasts {updates * period * TICK_S:.4g} s, but the board "
            f"counts to {2**32 * period * TICK_S:.4g} s. Use a shorter window or settle_s."
        )
    silent = Configuration(
        output=output,
        update_ticks=period,
        updates=updates,
        silence_updates=round(SILENCE_S / (period * TICK_S)),
        ramp_step=_RAMP_TOP,
        idle=0,
        offset=0,
        built_in=_is_built_in(ticks, lead_ticks, hello),
        window_tick=UNO.first_edge_ticks + lead_ticks,
        tones=(),
    )
    if not plan.generates:
        return Program(silent, ticks, Playback(plan.waveform, shared_clock=False), settings)
    configuration, played = _with_waveform(silent, plan.waveform, -lead_ticks * TICK_S, settings.supply_v)
    hold = Hold(period * TICK_S, -lead_ticks % period * TICK_S)
    playback = Playback(played, hold, True, warnings, TIMING_STD_S[settings.drive])
    return Program(configuration, ticks, playback, settings)


def _is_built_in(ticks: Ints, lead_ticks: int, hello: Hello) -> bool:
    if len(ticks) != hello.built_in_count or schedule_crc32(ticks) != hello.built_in_crc32:
        return False
    return bool(np.diff(ticks, prepend=-lead_ticks).max() < HORIZON_TICKS)


def _update_period(plan: Plan) -> tuple[int, tuple[DaqWarning, ...]]:
    """The shortest period to which the instants are not locked."""
    longest = min(UNO.max_update_ticks, UNO.tick_hz / (_FEWEST_UPDATES_A_CYCLE * plan.waveform.frequencies_hz[-1]))
    ticks = plan.ticks[plan.early :][:10_000]
    for period in range(UNO.min_update_ticks, int(longest) + 1, UNO.update_unit_ticks):
        if len(np.unique(ticks % period * _HOLD_PARTS // period)) >= min(_FEWEST_PARTS_HIT, len(ticks) // 4):
            return period, ()
    warning = DaqWarning(
        "staircase",
        "The instants keep step with the output's updates, which can bias the response at the highest tones.",
        "Use a sampling.tick_s that is not a multiple of 42.5 µs.",
    )
    return UNO.min_update_ticks, (warning,)


def _off_the_edges(ticks: Ints, lead_ticks: int, period: int) -> Ints:
    """Delay each instant at which u or y would be held while the DAC steps."""
    width = BEFORE_EDGE_TICKS + AFTER_EDGE_TICKS
    nudged = ticks.copy()
    for skew_ticks in (0, UNO.skew_ticks):
        into_zone = (ticks + lead_ticks + skew_ticks + _HOLD_DELAY_TICKS + BEFORE_EDGE_TICKS) % period
        nudged += np.maximum(width - into_zone, 0)
    return nudged


def _with_waveform(
    silent: Configuration, waveform: Waveform, first_edge_s: float, supply_v: float
) -> tuple[Configuration, Waveform]:
    period_s, level_v = silent.update_ticks * TICK_S, supply_v / _LEVELS
    steps = _steps(waveform.frequencies_hz, period_s)
    frequencies_hz = tuple(step / _TURN / period_s for step in steps)
    amplitudes = _amplitudes(waveform.amplitudes_v, level_v / 2)
    phases = [
        round((phase_rad / math.tau + frequency_hz * first_edge_s) * _TURN) % _TURN
        for phase_rad, frequency_hz in zip(waveform.phases_rad, frequencies_hz, strict=True)
    ]
    idle, offset = (min(round(volts / level_v), _LEVELS - 1) for volts in (waveform.idle_v, waveform.offset_v))
    configuration = replace(
        silent,
        ramp_step=math.ceil(_RAMP_TOP * period_s / max(waveform.ramp_s, period_s)),
        idle=idle,
        offset=offset,
        tones=tuple(map(Tone, steps, phases, amplitudes)),
    )
    played = replace(
        waveform,
        frequencies_hz=frequencies_hz,
        amplitudes_v=tuple(amplitude * level_v / 2 for amplitude in amplitudes),
        offset_v=offset * level_v,
    )
    return configuration, played


def _steps(frequencies_hz: tuple[float, ...], period_s: float) -> list[int]:
    resolution_hz = 1 / (_TURN * period_s)
    steps = [round(frequency_hz / resolution_hz) for frequency_hz in frequencies_hz]
    for frequency_hz, step in zip(frequencies_hz, steps, strict=True):
        if steps.count(step) > 1 or abs(step * resolution_hz / frequency_hz - 1) > _FREQUENCY_TOLERANCE:
            raise InputError(
                f"excitation.frequencies_hz: the board makes multiples of {resolution_hz:.3g} Hz, which is too coarse "
                f"for the tone at {frequency_hz:.9g} Hz. Raise that tone, or move it away from its neighbour."
            )
    return steps


def _amplitudes(amplitudes_v: tuple[float, ...], step_v: float) -> list[int]:
    """Rounded down, so that the waveform stays within the limits that it was checked against."""
    amplitudes = [int(amplitude_v / step_v) for amplitude_v in amplitudes_v]
    for amplitude_v, amplitude in zip(amplitudes_v, amplitudes, strict=True):
        if not 0 < amplitude <= _LEVELS:
            raise InputError(
                f"excitation.amplitudes: the board cannot make a tone of {amplitude_v:g} V. "
                f"Use {step_v:.2g} to {step_v * _LEVELS:g} V."
            )
    return [min(amplitude, _LEVELS - 1) for amplitude in amplitudes]
