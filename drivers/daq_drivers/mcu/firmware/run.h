/* A run from start to idle. It ends in the update interrupt, whatever the main loop is doing. */
#ifndef RUN_H
#define RUN_H

#include <stdint.h>

enum state { UNCONFIGURED, READY, RUNNING, RAMPING_DOWN, ENDED };
enum cause { NOT_ENDED, FINISHED, STOPPED, HOST_SILENT, OVERRUN };

struct run {
    volatile uint8_t state, cause;
    uint8_t output;
    uint16_t update_ticks;
    uint32_t updates_left;    /* until the ramp down begins */
    uint16_t silence_updates; /* how long the host may say nothing */
};
extern struct run run;

/* Call once `run` and `synth` are filled in. */
void run_prepare(void);
void run_start(void);
void run_stop(void);
void run_keep_alive(void);
uint32_t run_now(void);

#endif
