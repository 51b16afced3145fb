/* The multisine, one level at a time, under a raised-cosine ramp from the idle level. */
#ifndef SYNTH_H
#define SYNTH_H

#include <stdbool.h>
#include <stdint.h>

#define MAX_TONES 16

struct tone {
    uint32_t phase;    /* a whole turn is 2^32 */
    uint32_t step;     /* added to the phase at each update */
    int16_t amplitude; /* in 65,536ths of the supply */
};

struct synth {
    struct tone tones[MAX_TONES];
    uint8_t tone_count;
    uint16_t idle, offset;    /* levels */
    uint32_t ramp, ramp_step; /* the ramp runs from 0, at idle, to 2^31 */
};
extern struct synth synth;

/* Move the ramp up or down, and give the next level. */
uint16_t synth_next(bool rising);

#endif
