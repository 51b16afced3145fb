/* The ADC against AVcc, started by hand or by Timer1's compare B. */
#include "harness.h"

enum { ADEN = 0x80, ADSC = 0x40, ADATE = 0x20, ADIF = 0x10, TRIGGER_ON_COMPARE_B = 5 };

static bool warmed_up;
static int channel, code;
static uint64_t done_cycle;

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

static void convert(uint64_t cycle, double clocks_to_hold, double clocks_to_finish)
{
    int divider = avr->data[ADCSRA] & 7 ? 1 << (avr->data[ADCSRA] & 7) : 2;
    if (divider < 128)
        fail("the ADC gives 10 bits only with a clock of 200 kHz or less");
    if ((avr->data[ADMUX] & 0xFE) != 0x40)
        fail("only A0 and A1 are wired, against AVcc");
    channel = avr->data[ADMUX] & 1;
    avr->data[ADCSRA] |= ADSC;
    done_cycle = cycle + (uint64_t)(divider * (warmed_up ? clocks_to_finish : 25));
    call_at(cycle + (uint64_t)(divider * (warmed_up ? clocks_to_hold : 13.5)), sample);
    warmed_up = true;
}

static void control_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    uint8_t before = chip->data[address];
    chip->data[address] = (value & ~(ADSC | ADIF)) | (before & (value & ADIF ? ADSC : ADSC | ADIF));
    if (!(value & ADEN))
        warmed_up = false;
    else if ((value & ADSC) && !(before & ADSC))
        convert(chip->cycle, 1.5, 13);
}

/* A rising flag resets the prescaler, and takes 3 cycles to synchronise. During a conversion it is ignored. */
static void on_compare_b(avr_irq_t *flag, uint32_t raised, void *unused)
{
    bool listening = (avr->data[ADCSRA] & (ADEN | ADATE | ADSC)) == (ADEN | ADATE);
    if (raised && !flag->value && listening && (avr->data[ADCSRB] & 7) == TRIGGER_ON_COMPARE_B) {
        record(timer1_edge(), TRIGGER, 0);
        convert(timer1_edge() + 3, 2, 13.5);
    }
}

void adc_attach(void)
{
    take_over(ADCL, NULL, NULL);
    take_over(ADCH, NULL, NULL);
    take_over(ADCSRB, NULL, NULL);
    take_over(ADCSRA, NULL, control_write);
    avr_irq_register_notify(vector(TIMER1_COMPB_VECTOR)->irq + AVR_INT_IRQ_PENDING, on_compare_b, NULL);
}
