/* The protocol: the host asks, and the board answers each frame once. Any request is safe to repeat. */
#include "board.h"
#include "built_in.h"
#include "frame.h"
#include "run.h"
#include "sampler.h"
#include "settings.h"
#include "synth.h"

#define PROTOCOL_VERSION 2
#define BATCH 56 /* instants or readings in one frame */
#define HEADER_BYTES 3
#define CONFIGURE_BYTES 22
#define TONE_BYTES 10
#define EXCHANGE_BYTES 8
#define REPLY_BIT 0x80
#define GATHERINGS_PER_S 50

enum kind { HELLO = 1, CONFIGURE, START, EXCHANGE, STOP, REFUSAL = 0x7F };
enum refusal { DAMAGED = 1, OTHER_VERSION, UNKNOWN_KIND, BAD_VALUE, WRONG_STATE };

static uint8_t sequence;

static void begin_reply(enum kind kind)
{
    frame_begin();
    frame_put8(PROTOCOL_VERSION);
    frame_put8(REPLY_BIT | kind);
    frame_put8(sequence);
}

static void refuse(enum refusal reason)
{
    begin_reply(REFUSAL);
    frame_put8(reason);
}

/* The state is read first: if it says that sampling is over, the count that follows is final. */
static void reply_with_status(enum kind kind)
{
    begin_reply(kind);
    frame_put8(run.state);
    frame_put8(run.cause);
    frame_put32(run_now());
    frame_put32(sampler_loaded());
    frame_put32(sampler_oldest());
    uint16_t count = sampler_finished();
    for (uint8_t i = 0; i < count && i < BATCH; i++)
        for (uint8_t channel = 0; channel < CHANNELS; channel++)
            frame_put16(sampler_reading(sampler_oldest() + i, channel));
}

static void hello(void)
{
    begin_reply(HELLO);
    for (uint8_t i = 0; i < sizeof board_facts.name; i++)
        frame_put8(board_facts.name[i]);
    frame_put32(board_facts.tick_hz);
    frame_put16(board_facts.first_edge_ticks);
    frame_put16(board_facts.update_unit_ticks);
    frame_put16(board_facts.min_update_ticks);
    frame_put16(board_facts.max_update_ticks);
    frame_put16(board_facts.skew_ticks);
    frame_put16(board_facts.hold_delay_ns);
    frame_put8(board_facts.adc_bits);
    frame_put8(MAX_TONES);
    frame_put16(SLOTS);
    frame_put32(BUILT_IN_COUNT);
    frame_put32(BUILT_IN_CRC32);
}

static bool read_configuration(void)
{
    uint8_t length = frame_unread();
    if (length < CONFIGURE_BYTES || length > CONFIGURE_BYTES + MAX_TONES * TONE_BYTES ||
        (length - CONFIGURE_BYTES) % TONE_BYTES)
        return false;
    run.output = frame_get8();
    run.update_ticks = frame_get16();
    run.updates_left = frame_get32();
    run.silence_updates = frame_get16();
    synth.ramp_step = frame_get32();
    synth.idle = frame_get16();
    synth.offset = frame_get16();
    bool built_in = frame_get8();
    built_in_select(built_in, frame_get32());
    for (synth.tone_count = 0; frame_unread(); synth.tone_count++) {
        struct tone *tone = &synth.tones[synth.tone_count];
        tone->step = frame_get32();
        tone->phase = frame_get32();
        tone->amplitude = (int16_t)frame_get16();
    }
    bool period_fits = run.update_ticks >= board_facts.min_update_ticks &&
                       run.update_ticks <= board_facts.max_update_ticks &&
                       run.update_ticks % board_facts.update_unit_ticks == 0;
    return period_fits && run.output < OUTPUT_KINDS && run.silence_updates < UINT16_MAX && synth.ramp_step &&
           synth.idle <= LEVEL_MAX && synth.offset <= LEVEL_MAX && (!built_in || BUILT_IN_COUNT);
}

static void configure(void)
{
    if (run.state == RUNNING || run.state == RAMPING_DOWN) {
        refuse(WRONG_STATE);
    } else if (!read_configuration()) {
        run.state = UNCONFIGURED;
        refuse(BAD_VALUE);
    } else {
        run_prepare();
        built_in_feed();
        begin_reply(CONFIGURE);
        frame_put16(run.update_ticks);
        for (uint8_t i = 0; i < synth.tone_count; i++)
            frame_put32(synth.tones[i].step);
    }
}

/* Hold the reply back until it is worth sending. This paces the host, which never has to sleep. */
static void gather(void)
{
    uint32_t began = run_now();
    while ((run.state == RUNNING || run.state == RAMPING_DOWN) && sampler_finished() < BATCH &&
           run_now() - began < board_facts.tick_hz / GATHERINGS_PER_S) {
        board_lock();
        if (run.state == ENDED)
            board_unlock();
        else
            board_wait();
    }
}

static void exchange(void)
{
    if (frame_unread() < EXCHANGE_BYTES || frame_unread() % 4) {
        refuse(BAD_VALUE);
        return;
    }
    run_keep_alive();
    sampler_release(frame_get32());
    uint32_t instant = frame_get32();
    bool host_has_more = frame_unread() / 4 >= BATCH;
    if (run.state != UNCONFIGURED) {
        built_in_feed();
        for (; frame_unread(); instant++) {
            uint32_t tick = frame_get32();
            if (instant == sampler_loaded() && sampler_has_room())
                sampler_load(tick);
        }
    }
    if (!host_has_more)
        gather();
    reply_with_status(EXCHANGE);
}

static void answer(void)
{
    if (!frame_open() || frame_unread() < HEADER_BYTES) {
        refuse(DAMAGED);
        return;
    }
    uint8_t version = frame_get8(), kind = frame_get8();
    sequence = frame_get8();
    if (version != PROTOCOL_VERSION) {
        refuse(OTHER_VERSION);
        return;
    }
    switch (kind) {
    case HELLO:
        hello();
        break;
    case CONFIGURE:
        configure();
        break;
    case START:
        if (run.state == READY)
            run_start();
        reply_with_status(START);
        break;
    case EXCHANGE:
        exchange();
        break;
    case STOP:
        run_stop();
        reply_with_status(STOP);
        break;
    default:
        refuse(UNKNOWN_KIND);
    }
}

int main(void)
{
    board_init();
    for (;;) {
        board_lock();
        if (frame_arrived()) {
            board_unlock();
            answer();
            frame_send();
        } else {
            board_wait();
        }
    }
}
