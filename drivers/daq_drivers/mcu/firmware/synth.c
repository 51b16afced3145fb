#include "synth.h"

#include "board.h"
#include "tables.h"

#define RAMP_TOP 0x80000000UL

struct synth synth;

/* Byte by byte, as an 8-bit chip would shift a wider number in a loop. */
static inline int16_t cosine(uint32_t phase)
{
    uint8_t coarse = phase >> 24, fine = phase >> 16;
    fine >>= 16 - COSINE_BITS;
    return cosine_table_at(coarse * (1 << (COSINE_BITS - 8)) + fine);
}

static int16_t full_level(void)
{
    uint32_t sum = 0x8000; /* unsigned, as a partial sum may wrap */
    struct tone *tone = synth.tones;
    for (uint8_t left = synth.tone_count; left; left--, tone++) {
        uint32_t phase = tone->phase;
        tone->phase = phase + tone->step;
        sum += (uint32_t)((int32_t)tone->amplitude * cosine(phase));
    }
    int32_t level = (int32_t)synth.offset + (int16_t)(sum >> 16);
    return level < 0 ? 0 : level > LEVEL_MAX ? LEVEL_MAX : (int16_t)level;
}

uint16_t synth_next(bool rising)
{
    uint32_t room = rising ? RAMP_TOP - synth.ramp : synth.ramp;
    uint32_t step = room < synth.ramp_step ? room : synth.ramp_step;
    synth.ramp += rising ? step : -step;

    int16_t level = full_level();
    if (synth.ramp == RAMP_TOP)
        return level;
    uint16_t envelope = 32767u - (uint16_t)cosine(synth.ramp);
    int16_t swing = level - (int16_t)synth.idle;
    return synth.idle + (int16_t)(((int32_t)swing * envelope + 0x8000) >> 16);
}
