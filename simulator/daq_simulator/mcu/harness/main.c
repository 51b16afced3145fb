/* harness FIRMWARE.bin pwm|mcp4921: runs the chip in slices, on orders from standard input. See chip.py.
 *
 * Asking the bench for one voltage at a time would be slow. So at a conversion the process forks, and the child
 * rehearses the rest of the slice to learn when the others will be. The bench answers for all of them at once.
 * Its answers are used for as long as the real events match the rehearsed ones; after that, it is asked again.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "harness.h"

#define CLOCK_HZ 16000000
#define MOST_EVENTS 65536
#define TIMER1_DIVIDER 8

struct event {
    uint64_t cycle;
    uint32_t kind;
    float value;
};
struct log {
    uint32_t count;
    struct event events[MOST_EVENTS];
};
struct order {
    uint32_t cycles, delay_cycles, until_answered, byte_count;
};
struct report {
    uint64_t cycle;
    uint32_t is_question, event_count, first_asked, byte_count;
    uint32_t clock_running, cycles_per_byte, stack_bytes, idle_cycles;
};

avr_t *avr;
struct quirks quirks;
static struct log happened, *rehearsed;
static double answers[MOST_EVENTS];
static bool rehearsing, as_rehearsed, slice_over;
static uint32_t first_asked;
static uint64_t clock_start;
static avr_io_write_t simavr_timer1_write;

void fail(const char *why)
{
    fprintf(stderr, "%s\n", why);
    _exit(1);
}

static void receive(void *data, size_t size)
{
    for (ssize_t got; size; size -= got, data = (char *)data + got)
        if ((got = read(STDIN_FILENO, data, size)) <= 0)
            _exit(0);
}

static void transmit(const void *data, size_t size)
{
    for (ssize_t put; size; size -= put, data = (const char *)data + put)
        if ((put = write(STDOUT_FILENO, data, size)) <= 0)
            _exit(0);
}

void record(uint64_t cycle, enum event_kind kind, float value)
{
    if (kind != LEVEL)
        pwm_catch_up(cycle);
    if (happened.count == MOST_EVENTS)
        fail("too many events in one slice");
    struct event event = {cycle, kind, value};
    as_rehearsed = as_rehearsed && happened.count < rehearsed->count &&
                   !memcmp(&event, &rehearsed->events[happened.count], sizeof event);
    happened.events[happened.count++] = event;
}

static void ask_the_bench(void)
{
    first_asked = happened.count - 1;
    pid_t child = fork();
    if (child == 0) {
        rehearsing = true;
        return;
    }
    int status;
    if (child < 0 || waitpid(child, &status, 0) < 0 || status)
        fail("the rehearsal failed");
    struct report question = {.is_question = 1, .event_count = rehearsed->count, .first_asked = first_asked};
    transmit(&question, sizeof question);
    transmit(rehearsed->events, rehearsed->count * sizeof(struct event));
    receive(answers + first_asked, (rehearsed->count - first_asked) * sizeof *answers);
    as_rehearsed = true;
}

double hold(uint64_t cycle, int channel)
{
    record(cycle, HOLD, channel);
    if (!rehearsing && !as_rehearsed)
        ask_the_bench();
    return rehearsing ? 0.3 : answers[happened.count - 1];
}

uint64_t timer1_edge(void)
{
    if ((avr->data[TCCR1B] & 7) != 0 && (avr->data[TCCR1B] & 7) != 2)
        fail("Timer1 can time a pin or the ADC only at an eighth of the clock");
    return avr->cycle - (avr->cycle - clock_start) % TIMER1_DIVIDER;
}

static void timer1_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *timer)
{
    if (!(chip->data[address] & 7) && (value & 7))
        record(clock_start = chip->cycle, CLOCK_START, 0);
    simavr_timer1_write(chip, address, value, timer);
}

void take_over(avr_io_addr_t address, avr_io_read_t read, avr_io_write_t write)
{
    avr->io[AVR_DATA_TO_IO(address)].r.c = read;
    avr->io[AVR_DATA_TO_IO(address)].w.c = write;
}

avr_int_vector_t *vector(int number)
{
    for (int i = 0; i < avr->interrupts.vector_count; i++)
        if (avr->interrupts.vector[i]->vector == number)
            return avr->interrupts.vector[i];
    fail("this simavr lacks an interrupt of the ATmega328P");
    return NULL;
}

void call_at(uint64_t cycle, avr_cycle_timer_t callback)
{
    avr_cycle_timer_register(avr, cycle > avr->cycle ? cycle - avr->cycle : 0, callback, NULL);
}

static void log_errors(avr_t *chip, const int level, const char *format, va_list arguments)
{
    if (level == LOG_ERROR)
        vfprintf(stderr, format, arguments);
}

static avr_cycle_count_t end_slice(avr_t *chip, avr_cycle_count_t when, void *unused)
{
    slice_over = true;
    return when + 1; /* or a chip that is asleep would skip ahead to its next event */
}

/* RAM is painted at the start. The stack has used all that lies above the last long stretch of paint. */
#define PAINT 0xA5
static uint32_t stack_bytes(void)
{
    int address = avr->ramend, painted = 0;
    for (; address > avr->ioend && painted < 32; address--)
        painted = avr->data[address] == PAINT ? painted + 1 : 0;
    return avr->ramend - address - painted;
}

static void run_slice(const struct order *order)
{
    happened.count = 0;
    slice_over = as_rehearsed = false;
    call_at(avr->cycle + order->cycles, end_slice);
    while (!slice_over && !(order->until_answered && uart_has_answered()))
        cpu_step();
    avr_cycle_timer_cancel(avr, end_slice, NULL);
    avr_cycle_timer_process(avr);
    pwm_catch_up(avr->cycle);
    if (rehearsing) {
        memcpy(rehearsed, &happened, offsetof(struct log, events) + happened.count * sizeof(struct event));
        _exit(0);
    }
}

static void report_slice(void)
{
    const uint8_t *bytes;
    struct report report = {
        .cycle = avr->cycle,
        .event_count = happened.count,
        .byte_count = uart_collect(&bytes),
        .clock_running = avr->data[TCCR1B] & 7,
        .cycles_per_byte = uart_cycles_per_byte(),
        .stack_bytes = stack_bytes(),
        .idle_cycles = cpu_collect_idle_cycles(),
    };
    transmit(&report, sizeof report);
    transmit(happened.events, happened.count * sizeof(struct event));
    transmit(bytes, report.byte_count);
}

static void power_up(const char *firmware, const char *output)
{
    avr_global_logger_set(log_errors);
    avr = avr_make_mcu_by_name("atmega328p");
    FILE *file = fopen(firmware, "rb");
    if (!avr || avr_init(avr) || !file || !fread(avr->flash, 1, avr->flashend + 1, file))
        fail("the firmware could not be loaded");
    fclose(file);
    memset(avr->data + avr->ioend + 1, PAINT, avr->ramend - avr->ioend);
    avr->frequency = CLOCK_HZ;
    simavr_timer1_write = avr->io[AVR_DATA_TO_IO(TCCR1B)].w.c;
    avr->io[AVR_DATA_TO_IO(TCCR1B)].w.c = timer1_write;
    cpu_attach();
    adc_attach();
    uart_attach();
    if (strcmp(output, "pwm") == 0)
        pwm_attach();
    else
        mcp4921_attach();
}

int main(int argc, char **argv)
{
    rehearsed = mmap(NULL, sizeof *rehearsed, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANON, -1, 0);
    if (argc != 3 || rehearsed == MAP_FAILED)
        fail("usage: harness FIRMWARE.bin pwm|mcp4921");
    receive(&quirks, sizeof quirks);
    power_up(argv[1], argv[2]);
    for (;;) {
        struct order order;
        static uint8_t bytes[4096];
        receive(&order, sizeof order);
        if (order.byte_count > sizeof bytes)
            fail("too many bytes in one order");
        receive(bytes, order.byte_count);
        uart_feed(bytes, order.byte_count, avr->cycle + order.delay_cycles);
        run_slice(&order);
        report_slice();
    }
}
