"""The waveform's part of a C header: once with floating point, and once in 32-bit integers."""

import math
from fractions import Fraction

import numpy as np

from daq_sampler.data.waveform import Waveform

_FULL_SCALE = 32_000  # of a 16-bit integer, which leaves room for rounding
_MOST_V = 1000.0  # in microvolts this fits 32 bits, with an offset as large
_COSINE_STEPS = 256


def fits_integers(waveform: Waveform, tick_s: float) -> bool:
    span_v = sum(waveform.amplitudes_v) + abs(waveform.offset_v - waveform.idle_v)
    return (waveform.stop_s - waveform.start_s) / tick_s < 2**31 - 4 and max(span_v, abs(waveform.idle_v)) < _MOST_V


def c_waveform(waveform: Waveform, tick_s: float, identity: str) -> str:
    tones = zip(waveform.frequencies_hz, waveform.amplitudes_v, waveform.phases_rad, strict=True)
    rows = "\n".join(f"    {{{float(f_hz)!r}, {float(volts)!r}, {float(phase)!r}}}," for f_hz, volts, phase in tones)
    numbers = {name.upper(): getattr(waveform, name) for name in ("offset_v", "idle_v", "ramp_s", "start_s", "stop_s")}
    defines = "\n".join(f"#define DAQ_WAVEFORM_{name} ({float(value)!r})" for name, value in numbers.items())
    return f"""
/* The waveform. Times count from the start of the window, so it begins at a negative time, DAQ_WAVEFORM_START_S.
 * It ramps up from the idle level, settles, lasts for the window, and is idle again from DAQ_WAVEFORM_STOP_S.
 * Print DAQ_EXPERIMENT_ID before the readings, and 'daq-sampler estimate' can tell that a log belongs to it.
 */
#include <math.h>
#include <string.h>

#define DAQ_EXPERIMENT_ID "{identity}"
#define DAQ_WAVEFORM_TONES {len(waveform.frequencies_hz)}L
{defines}

#ifdef __AVR__
#define DAQ_FETCH(to, from) memcpy_P(&(to), &(from), sizeof(to))
#else
#define DAQ_FETCH(to, from) memcpy(&(to), &(from), sizeof(to))
#endif

typedef struct {{
    double frequency_hz, amplitude_v, phase_rad; /* of a cosine */
}} daq_tone_t;

static const daq_tone_t daq_waveform_tones[DAQ_WAVEFORM_TONES] DAQ_SCHEDULE_STORAGE = {{
{rows}
}};

/* The volts to play at any time. */
static inline double daq_waveform_v(double t_s)
{{
    const double turn_rad = {math.tau!r}, rising_s = t_s - DAQ_WAVEFORM_START_S, falling_s = DAQ_WAVEFORM_STOP_S - t_s;
    const double from_end_s = rising_s < falling_s ? rising_s : falling_s;
    double sum_v = DAQ_WAVEFORM_OFFSET_V - DAQ_WAVEFORM_IDLE_V;
    if (from_end_s < 0)
        return DAQ_WAVEFORM_IDLE_V;
    for (int k = 0; k < DAQ_WAVEFORM_TONES; k++) {{
        daq_tone_t tone;
        DAQ_FETCH(tone, daq_waveform_tones[k]);
        sum_v += tone.amplitude_v * cos(turn_rad * fmod(tone.frequency_hz * t_s, 1.0) + tone.phase_rad);
    }}
    if (from_end_s < DAQ_WAVEFORM_RAMP_S)
        sum_v *= (1 - cos(turn_rad / 2 * from_end_s / {float(waveform.ramp_s or 1)!r})) / 2;
    return DAQ_WAVEFORM_IDLE_V + sum_v;
}}
{_in_integers(waveform, tick_s) if fits_integers(waveform, tick_s) else ""}"""


def _in_integers(waveform: Waveform, tick_s: float) -> str:
    first, last = math.floor(waveform.start_s / tick_s + 1e-9), math.ceil(waveform.stop_s / tick_s - 1e-9)
    ramp = max(1, math.ceil(waveform.ramp_s / tick_s - 1e-9)) if waveform.ramp_s else 0
    span_uv = math.ceil(
        1e6 * (sum(waveform.amplitudes_v) + abs(waveform.offset_v - waveform.idle_v)) * 2**15 / _FULL_SCALE
    )
    rows = []
    for f_hz, volts, phase_rad in zip(waveform.frequencies_hz, waveform.amplitudes_v, waveform.phases_rad, strict=True):
        cycles = Fraction(f_hz) * Fraction(tick_s)
        step, fraction = divmod(round(cycles % 1 * 2**48) % 2**48, 2**16)
        phase = round((cycles * first + Fraction(phase_rad / math.tau)) % 1 * 2**32) % 2**32
        rows.append(f"    {{{phase}UL, {step}UL, {fraction}U, {round(1e6 * volts / span_uv * 2**16)}U}},")
    # A straight line between two points of a cosine lies inside it, so they are set a little outside.
    angles = np.linspace(0, math.tau, _COSINE_STEPS + 1)
    cosines = np.clip(np.rint(2**15 * (1 + angles[1] ** 2 / 12) * np.cos(angles)), -32767, 32767).astype(int).tolist()
    table = "\n".join("    " + " ".join(f"{each}," for each in cosines[k : k + 12]) for k in range(0, len(cosines), 12))
    tones, offset = "\n".join(rows), round(1e6 * (waveform.offset_v - waveform.idle_v) / span_uv * 2**31)
    return f"""
/* The same for a chip with no floating point, in the schedule's ticks. A whole turn of phase is 2^32. */
#define DAQ_WAVEFORM_START_TICK ({first}L)
#define DAQ_WAVEFORM_STOP_TICK ({last}L)
#define DAQ_WAVEFORM_RAMP_TICKS ({ramp}L)
#define DAQ_WAVEFORM_IDLE_UV ({round(1e6 * waveform.idle_v)}L)
#define DAQ_WAVEFORM_OFFSET_UV ({round(1e6 * waveform.offset_v)}L)
#define DAQ_WAVEFORM_SPAN_UV ({span_uv}L)

typedef struct {{
    uint32_t phase;         /* at DAQ_WAVEFORM_START_TICK */
    uint32_t step;          /* what each tick adds */
    uint16_t step_fraction; /* and every 65,536 ticks add this too */
    uint16_t amplitude;     /* 65,536 is DAQ_WAVEFORM_SPAN_UV */
}} daq_integer_tone_t;

static const daq_integer_tone_t daq_waveform_integer_tones[DAQ_WAVEFORM_TONES] DAQ_SCHEDULE_STORAGE = {{
{tones}
}};

static const int16_t daq_cosines[{len(cosines)}] DAQ_SCHEDULE_STORAGE = {{
{table}
}};

/* 32,768 times the cosine. */
static inline int32_t daq_cosine(uint32_t phase)
{{
    int16_t pair[2];
    DAQ_FETCH(pair, daq_cosines[phase >> 24]);
    return pair[0] + ((((int32_t)pair[1] - pair[0]) * (int32_t)((phase >> 8) & 0xFFFFU) + 32768) >> 16);
}}

/* The microvolts to play at a tick. */
static inline int32_t daq_waveform_uv(int32_t tick)
{{
    int32_t sum = {offset}; /* the offset, where 2^31 is the span */
    uint32_t played, from_end;
    if (tick < DAQ_WAVEFORM_START_TICK || tick > DAQ_WAVEFORM_STOP_TICK)
        return DAQ_WAVEFORM_IDLE_UV;
    played = (uint32_t)(tick - DAQ_WAVEFORM_START_TICK);
    for (int k = 0; k < DAQ_WAVEFORM_TONES; k++) {{
        daq_integer_tone_t tone;
        DAQ_FETCH(tone, daq_waveform_integer_tones[k]);
        sum += daq_cosine(tone.phase + tone.step * played + tone.step_fraction * (played >> 16)) * tone.amplitude;
    }}
    sum = (sum + 32768) >> 16;
    from_end = (uint32_t)(DAQ_WAVEFORM_STOP_TICK - tick);
    from_end = played < from_end ? played : from_end;
    if ((int32_t)from_end < DAQ_WAVEFORM_RAMP_TICKS)
        sum = (sum * (32768 - daq_cosine(from_end * {2**31 // max(ramp, 1)}U)) + 32768) >> 16;
    return (int32_t)DAQ_WAVEFORM_IDLE_UV + sum * {span_uv >> 15} + ((sum * {span_uv & 0x7FFF} + 16384) >> 15);
}}
"""
