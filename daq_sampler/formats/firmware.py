"""A schedule for other people's firmware: as a C header, which may have the waveform too, a table, or raw binary."""

import math
import zlib
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from daq_sampler.arrays import Ints
from daq_sampler.constraints import whole_multiple
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import InputError
from daq_sampler.formats.c_waveform import c_waveform

ID_MARK = "daq-sampler experiment"

_NUMBERS_A_LINE = 12
_ROWS_AT_ONCE = 65_536
_LARGEST_AVR_OBJECT_BYTES = 32_767


def deltas(schedule: Schedule) -> Ints:
    """Ticks from the start of the window to the first instant, and from each instant to the next."""
    return np.diff(schedule.ticks, prepend=0)


def delta_bytes(schedule: Schedule) -> int:
    """The size of the smallest unsigned type that holds every delta."""
    return np.min_scalar_type(deltas(schedule).max()).itemsize


def timer_ticks(schedule: Schedule, timer_tick_s: float) -> int:
    """How many ticks of a target's timer make one of the schedule's."""
    if not (multiple := whole_multiple(schedule.tick_s, timer_tick_s)):
        raise InputError(
            f"The schedule's tick of {schedule.tick_s:g} s is not a whole multiple of the target's, "
            f"{timer_tick_s:g} s. Design it again with a sampling.tick_s that is."
        )
    return multiple


def schedule_id(schedule: Schedule) -> str:
    return f"{zlib.crc32(deltas(schedule).astype(f'<u{delta_bytes(schedule)}').tobytes()):08X}"


def waveform_id(waveform: Waveform) -> str:
    """Of rounded numbers, so that another computer's last digits do not matter."""
    numbers = [f"{each:.6g}" for each in (*waveform.frequencies_hz, *waveform.amplitudes_v, waveform.offset_v)]
    turns = [str(round(1000 * phase_rad / math.tau) % 1000) for phase_rad in waveform.phases_rad]
    return f"{zlib.crc32(' '.join(numbers + turns).encode()):08X}"


def c_header(schedule: Schedule, timer_tick_s: float | None = None, waveform: Waveform | None = None) -> str:
    """C99 that is also C++. It holds numbers only, so nothing in a schedule file can become code.

    Whole numbers are long, since an AVR's int has 16 bits, and signed, since the waveform's ticks start below 0.
    """
    size, steps = delta_bytes(schedule), deltas(schedule)
    rate_hz = 1 / schedule.tick_s
    whole_rate = math.isclose(rate_hz, round(rate_hz), rel_tol=1e-12) and rate_hz < 2**63
    defines = {
        "COUNT": f"{len(schedule)}L",
        "TICK_S": repr(float(schedule.tick_s)),
        "TICK_HZ": f"{round(rate_hz)}L" if whole_rate else repr(rate_hz),
        "CRC32": f"0x{schedule_id(schedule)}UL",
    }
    if timer_tick_s:
        defines["TIMER_TICKS"] = f"{timer_ticks(schedule, timer_tick_s)}L"
    lines = "\n".join(f"#define DAQ_SCHEDULE_{name} {value}" for name, value in defines.items())
    numbers = "\n".join(
        "    " + " ".join(f"{step}," for step in steps[first : first + _NUMBERS_A_LINE].tolist())
        for first in range(0, len(steps), _NUMBERS_A_LINE)
    )
    played = ""
    if waveform:
        played = c_waveform(waveform, schedule.tick_s, f"{ID_MARK} {schedule_id(schedule)}-{waveform_id(waveform)}")
    return f"""/* Written by daq-sampler: {len(schedule)} instants in a window of {schedule.window_s:g} s.
 *
 * A delta is in ticks: the first from the start of the window, each next from the instant before.
 * Read one with daq_schedule_delta(index), as on an AVR the array is in flash.
 * DAQ_SCHEDULE_CRC32 is zlib's CRC-32 of the array's bytes, in little-endian order.
 */
#ifndef DAQ_SCHEDULE_H
#define DAQ_SCHEDULE_H

#include <stdint.h>

{lines}

typedef uint{8 * size}_t daq_schedule_delta_t;

#ifdef __AVR__
#include <avr/pgmspace.h>
#define DAQ_SCHEDULE_STORAGE PROGMEM
#if DAQ_SCHEDULE_COUNT * {size} > {_LARGEST_AVR_OBJECT_BYTES}
#error "On an AVR an array holds at most {_LARGEST_AVR_OBJECT_BYTES} bytes. Use fewer samples or a coarser tick."
#endif
#else
#define DAQ_SCHEDULE_STORAGE
#endif

static const daq_schedule_delta_t daq_schedule_deltas[DAQ_SCHEDULE_COUNT] DAQ_SCHEDULE_STORAGE = {{
{numbers}
}};

static inline daq_schedule_delta_t daq_schedule_delta(uint32_t index)
{{
#ifdef __AVR__
    daq_schedule_delta_t delta;
    memcpy_P(&delta, &daq_schedule_deltas[index], sizeof delta);
    return delta;
#else
    return daq_schedule_deltas[index];
#endif
}}
{played}
#endif
"""


def csv_pieces(schedule: Schedule) -> Iterator[str]:
    """The table, a piece at a time. Times are exact decimal multiples of the tick."""
    tick_s, steps = Decimal(repr(float(schedule.tick_s))), deltas(schedule)
    yield "t_s,tick,delta_ticks\n"
    for first in range(0, len(schedule), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        pairs = zip(schedule.ticks[rows].tolist(), steps[rows].tolist(), strict=True)
        yield "".join(f"{tick * tick_s:f},{tick},{step}\n" for tick, step in pairs)


def binary(schedule: Schedule) -> bytes:
    """Each delta as a little-endian uint32, and nothing else."""
    steps = deltas(schedule)
    if steps.max() >= 2**32:
        raise InputError(
            f"The schedule has a gap of {steps.max():,} ticks, and the binary format holds at most {2**32 - 1:,}. "
            "Use a coarser sampling.tick_s, or export a header or CSV."
        )
    return steps.astype("<u4").tobytes()
