/* The ADC against AVcc, started by hand, by Timer1's compare B, or by the CPU going to sleep. */
#include "harness.h"

enum { ADEN = 0x80, ADSC = 0x40, ADATE = 0x20, ADIF = 0x10, TRIGGER_ON_COMPARE_B = 5 };
enum { CLOCK_CYCLES = 128, HALF_CLOCK_CYCLES = 64 };

static bool warmed_up;
static int channel, code;
static uint64_t done_cycle, prescaler_reset_cycle;
static uint32_t triggers;

static avr_cycle_count_t finish(avr_t *chip, avr_cycle_count_t when, void *unused)
{
    chip->data[ADCL] = code & 0xFF;
    chip->data[ADCH] = code >> 8;
    chip->data[ADCSRA] &= ~ADSC;
    avr_raise_interrupt(chip, vector(ADC_VECTOR));
    return 0;
}

static avr_cycle_count_t sample(avr_t *chip, avr_cycle_count_t when, void *unused)
{
    double steps = 1024 * hold(when, channel) + 0.5;
    code = steps < 0 ? 0 : steps > 1023 ? 1023 : (int)steps;
    call_at(done_cycle, finish);
    return 0;
}

static void convert(uint64_t cycle, uint32_t cycles_to_hold, uint32_t cycles_to_finish)
{
    if ((avr->data[ADCSRA] & 7) != 7)
        fail("the ADC gives 10 bits only with a clock of 200 kHz or less");
    if ((avr->data[ADMUX] & 0xFE) != 0x40)
        fail("only A0 and A1 are wired, against AVcc");
    channel = avr->data[ADMUX] & 1;
    avr->data[ADCSRA] |= ADSC;
    done_cycle = cycle + (warmed_up ? cycles_to_finish : 25 * CLOCK_CYCLES);
    call_at(cycle + (warmed_up ? cycles_to_hold : 27 * HALF_CLOCK_CYCLES), sample);
    warmed_up = true;
}

/* Any conversion but a triggered one waits for the next edge of the ADC's clock. */
static void convert_if_free(void)
{
    uint64_t edge = avr->cycle + CLOCK_CYCLES - (avr->cycle + CLOCK_CYCLES - prescaler_reset_cycle) % CLOCK_CYCLES;
    if ((avr->data[ADCSRA] & (ADEN | ADSC)) == ADEN)
        convert(edge, 3 * HALF_CLOCK_CYCLES, 13 * CLOCK_CYCLES);
}

void adc_on_sleep(void)
{
    if (quirks.sleep_converts)
        convert_if_free();
}

static avr_cycle_count_t stray(avr_t *chip, avr_cycle_count_t when, void *unused)
{
    if (chip->data[TCCR1B] & 7)
        convert_if_free();
    return when + quirks.stray_period_cycles;
}

static void control_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    uint8_t before = chip->data[address];
    chip->data[address] = (value & ~(ADSC | ADIF)) | (before & (value & ADIF ? ADSC : ADSC | ADIF));
    if (!(value & ADEN))
        warmed_up = false;
    else if (value & ADSC)
        convert_if_free();
}

/* A rising flag resets the prescaler, and takes 3 cycles to synchronise. During a conversion it is ignored. */
static void on_compare_b(avr_irq_t *flag, uint32_t raised, void *unused)
{
    bool listening = (avr->data[ADCSRA] & (ADEN | ADATE | ADSC)) == (ADEN | ADATE);
    if (raised && !flag->value && listening && (avr->data[ADCSRB] & 7) == TRIGGER_ON_COMPARE_B) {
        if (quirks.lost_trigger_period && ++triggers % quirks.lost_trigger_period == 0)
            return;
        record(timer1_edge(), TRIGGER, 0);
        prescaler_reset_cycle = timer1_edge() + 3;
        convert(prescaler_reset_cycle, 2 * CLOCK_CYCLES, quirks.triggered_cycles);
    }
}

void adc_attach(void)
{
    take_over(ADCL, NULL, NULL);
    take_over(ADCH, NULL, NULL);
    take_over(ADCSRB, NULL, NULL);
    take_over(ADCSRA, NULL, control_write);
    avr_irq_register_notify(vector(TIMER1_COMPB_VECTOR)->irq + AVR_INT_IRQ_PENDING, on_compare_b, NULL);
    if (quirks.stray_period_cycles)
        call_at(quirks.stray_period_cycles, stray);
}
