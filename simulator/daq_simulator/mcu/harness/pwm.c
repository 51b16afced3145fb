/* Timer2's phase-correct PWM on pin 3, edge by edge. The count runs up to 255 and back in 510 cycles. The pin
 * is high while the count is below the duty, which is taken from OCR2B's buffer at each top.
 */
#include "harness.h"

#define TOP 255

enum stage { BEFORE_TOP, BEFORE_RISE, BEFORE_FALL };

static bool running;
static enum stage stage;
static uint64_t top_cycle, stopped_cycle;
static int duty, buffered_duty, level = -1;

static void drive(uint64_t cycle, int high)
{
    bool connected = (avr->data[DDRD] & 0x08) && (avr->data[TCCR2A] & 0x30) == 0x20;
    if (connected && high != level)
        record(cycle, LEVEL, level = high);
}

void pwm_catch_up(uint64_t cycle)
{
    while (running) {
        uint64_t next = top_cycle + (stage == BEFORE_TOP ? 0 : stage == BEFORE_RISE ? TOP - duty : TOP + duty);
        if (next > cycle)
            return;
        if (stage == BEFORE_TOP) {
            duty = buffered_duty;
            drive(next, duty == TOP);
            stage = BEFORE_RISE;
        } else if (stage == BEFORE_RISE) {
            drive(next, duty > 0);
            stage = BEFORE_FALL;
        } else {
            drive(next, duty == TOP);
            top_cycle += 2 * TOP;
            stage = BEFORE_TOP;
        }
    }
}

static void plain_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    pwm_catch_up(chip->cycle);
    chip->data[address] = value;
}

/* Outside the PWM modes, the CPU reaches the compare register itself and not its buffer. */
static void duty_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    plain_write(chip, address, value, unused);
    if (chip->data[TCCR2A] & 1)
        buffered_duty = value;
}

static void count_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    if (running || value != 1)
        fail("Timer2's count is emulated only when set to 1, while it is stopped");
    bool counting_down = stage != BEFORE_TOP && stopped_cycle - top_cycle < TOP;
    top_cycle = stopped_cycle - TOP + (counting_down ? 1 : -1);
    stage = BEFORE_FALL;
}

static void clock_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    plain_write(chip, address, value, unused);
    if (value > 1 || (value && chip->data[TCCR2A] && (chip->data[TCCR2A] & 3) != 1))
        fail("Timer2 is emulated only in phase-correct mode at the full clock");
    if (value && !running)
        top_cycle += chip->cycle - stopped_cycle;
    if (!value && running)
        stopped_cycle = chip->cycle;
    running = value;
}

void pwm_attach(void)
{
    top_cycle = TOP;
    take_over(DDRD, NULL, plain_write); /* or simavr polls the low pin for INT1, at every cycle */
    take_over(TCCR2A, NULL, plain_write);
    take_over(OCR2B, NULL, duty_write);
    take_over(TCNT2, NULL, count_write);
    take_over(TCCR2B, NULL, clock_write);
}
