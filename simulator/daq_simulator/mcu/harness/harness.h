/* An ATmega328P on a bench. simavr gives the CPU, interrupts, ports and Timer1. The ADC, UART, SPI and PWM
 * are modelled here from the datasheet, as simavr's own lack the auto trigger, overruns and true timing.
 */
#ifndef HARNESS_H
#define HARNESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <sim_avr.h>

/* Addresses in data space. */
enum {
    DDRB = 0x24, DDRD = 0x2A, GPIOR0 = 0x3E, SPCR = 0x4C, SPSR = 0x4D, SPDR = 0x4E, SMCR = 0x53,
    ADCL = 0x78, ADCH = 0x79, ADCSRA = 0x7A, ADCSRB = 0x7B, ADMUX = 0x7C,
    TCCR1A = 0x80, TCCR1B = 0x81, TCCR1C = 0x82, TCNT1L = 0x84, OCR1AL = 0x88, OCR1BL = 0x8A,
    TCCR2A = 0xB0, TCCR2B = 0xB1, TCNT2 = 0xB2, OCR2B = 0xB4,
    UCSR0A = 0xC0, UCSR0B = 0xC1, UBRR0L = 0xC4, UBRR0H = 0xC5, UDR0 = 0xC6,
};
enum { TIMER1_COMPA_VECTOR = 11, TIMER1_COMPB_VECTOR = 12, RX_VECTOR = 18, UDRE_VECTOR = 19, ADC_VECTOR = 21 };

enum event_kind {
    LEVEL,       /* the output steps to `value`, a fraction of the supply */
    HOLD,        /* the ADC holds the voltage of channel `value` */
    TRIGGER,     /* Timer1 starts a conversion */
    CLOCK_START, /* Timer1 starts to count */
    OVERRUN,     /* the UART loses a byte */
};

/* What only a board can settle, and faults to inject. See Quirks in chip.py. */
struct quirks {
    uint32_t sleep_converts, triggered_cycles, stray_period_cycles, lost_trigger_period;
};

extern avr_t *avr;
extern struct quirks quirks;

void fail(const char *why);
void record(uint64_t cycle, enum event_kind kind, float value);
/* Record a hold, and get that channel's voltage from the bench, as a fraction of the supply. */
double hold(uint64_t cycle, int channel);
/* The cycle of Timer1's latest count. simavr reports a match only after the instruction in progress. */
uint64_t timer1_edge(void);

void take_over(avr_io_addr_t address, avr_io_read_t read, avr_io_write_t write);
avr_int_vector_t *vector(int number);
void call_at(uint64_t cycle, avr_cycle_timer_t callback);

void cpu_attach(void);
/* Run a few instructions, or up to the next event if the CPU is asleep or only waiting. */
void cpu_step(void);
/* The cycles spent asleep or waiting since the last call. */
uint32_t cpu_collect_idle_cycles(void);

void adc_attach(void);
void adc_on_sleep(void);

void pwm_attach(void);
/* Record the PWM edges up to this cycle. */
void pwm_catch_up(uint64_t cycle);
void mcp4921_attach(void);

void uart_attach(void);
uint32_t uart_cycles_per_byte(void);
/* Put bytes on the line to the chip, from this cycle on. */
void uart_feed(const uint8_t *bytes, size_t count, uint64_t cycle);
/* Whether all that was fed has arrived, and the chip has sent something and fallen silent. */
bool uart_has_answered(void);
/* What the chip has sent since the last call. */
size_t uart_collect(const uint8_t **bytes);

#endif
