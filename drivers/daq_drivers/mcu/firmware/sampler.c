#include "sampler.h"

#include "board.h"

static union slot {
    uint32_t tick;
    uint16_t readings[CHANNELS];
} slots[SLOTS];

static uint32_t oldest, loaded;
/* The low halves of instant numbers, shared with interrupts. */
static volatile uint16_t current, end;
static uint32_t due_tick;
static uint8_t channel;
static bool converting, halted;

void sampler_reset(void)
{
    board_lock();
    oldest = loaded = current = end = 0;
    channel = CHANNEL_U;
    converting = halted = false;
    board_unlock();
}

void sampler_halt(void) { halted = true; }

static void record(uint16_t code)
{
    slots[current % SLOTS].readings[channel] = code;
    due_tick += board_facts.skew_ticks;
    if (++channel == CHANNELS) {
        channel = CHANNEL_U;
        current++;
    }
}

/* Interrupts are blocked here, so one call deals with one instant at most. */
void sampler_poll(void)
{
    if (converting || halted || current == end)
        return;
    if (channel == CHANNEL_U)
        due_tick = slots[current % SLOTS].tick;
    enum arming arming = board_arm(due_tick, (enum channel)channel);
    converting = arming == ARMED;
    if (arming == TOO_LATE) {
        do
            record(MISSED);
        while (channel != CHANNEL_U);
    }
}

void sampler_on_reading(uint16_t code)
{
    if (!converting || halted)
        return;
    converting = false;
    record(code);
    sampler_poll();
}

uint32_t sampler_loaded(void) { return loaded; }

uint32_t sampler_oldest(void) { return oldest; }

bool sampler_has_room(void) { return loaded - oldest < SLOTS; }

void sampler_load(uint32_t tick)
{
    slots[loaded++ % SLOTS].tick = tick;
    board_lock();
    end = (uint16_t)loaded;
    board_unlock();
}

uint16_t sampler_finished(void)
{
    board_lock();
    uint16_t count = current - (uint16_t)oldest;
    board_unlock();
    return count;
}

uint16_t sampler_reading(uint32_t instant, uint8_t wanted) { return slots[instant % SLOTS].readings[wanted]; }

void sampler_release(uint32_t instant)
{
    if (instant - oldest <= sampler_finished())
        oldest = instant;
}
