#include "built_in.h"

#include "sampler.h"
#include "settings.h"

#if BUILT_IN_COUNT
#include "schedule.h"

static bool selected;
static uint32_t tick;

void built_in_select(bool used, uint32_t window_tick)
{
    selected = used;
    tick = window_tick;
}

void built_in_feed(void)
{
    while (selected && sampler_loaded() < BUILT_IN_COUNT && sampler_has_room()) {
        tick += (uint32_t)daq_schedule_delta(sampler_loaded()) * DAQ_SCHEDULE_TIMER_TICKS;
        sampler_load(tick);
    }
}

#else

void built_in_select(bool used, uint32_t window_tick)
{
    (void)used;
    (void)window_tick;
}

void built_in_feed(void) {}

#endif
