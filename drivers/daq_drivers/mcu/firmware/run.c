#include "run.h"

#include "board.h"
#include "sampler.h"
#include "synth.h"

struct run run;
static uint16_t silent_updates;
static uint32_t resting_tick;

void run_prepare(void)
{
    sampler_reset();
    synth.ramp = 0;
    resting_tick = 0;
    board_rest((enum output)run.output, synth.idle);
    run.cause = NOT_ENDED;
    run.state = READY;
}

void run_start(void)
{
    board_lock();
    silent_updates = 0;
    run.state = RUNNING;
    board_start(run.update_ticks);
    board_unlock();
}

/* Call locked. */
static void end(enum cause cause)
{
    if (run.state == RUNNING) {
        sampler_halt();
        run.cause = cause;
        run.state = RAMPING_DOWN;
    }
}

void run_stop(void)
{
    board_lock();
    end(STOPPED);
    board_unlock();
}

void run_on_overrun(void) { end(OVERRUN); }

void run_keep_alive(void)
{
    board_lock();
    silent_updates = 0;
    board_unlock();
}

uint32_t run_now(void)
{
    board_lock();
    uint32_t tick = run.state == RUNNING || run.state == RAMPING_DOWN ? board_now() : resting_tick;
    board_unlock();
    return tick;
}

void run_on_update(void)
{
    /* Counting comes first, so that interrupts that have waited for the start of this one are taken. */
    bool finished = run.updates_left-- == 0, abandoned = ++silent_updates > run.silence_updates;
    board_lock();
    if (finished || abandoned)
        end(finished ? FINISHED : HOST_SILENT);
    sampler_poll();
    board_unlock();

    uint16_t level = synth_next(run.state == RUNNING);
    if (synth.ramp) {
        board_load(level);
    } else {
        resting_tick = run_now();
        board_rest((enum output)run.output, synth.idle);
        run.state = ENDED;
    }
}
