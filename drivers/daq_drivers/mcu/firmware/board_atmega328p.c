/* The ATmega328P at 16 MHz: Arduino Uno and Nano.
 *
 * Timer1 runs freely at 2 MHz. Its compare B triggers the ADC. Its compare A paces the output, and latches
 * the MCP4921 through pin 9. Timer2 makes phase-correct PWM on pin 3, in step with Timer1.
 *
 * The CPU never sleeps: that would start a conversion, during which the ADC ignores its trigger.
 */
#include <avr/interrupt.h>
#include <avr/io.h>

#include "board.h"
#include "settings.h"

#if !defined(__AVR_ATmega328P__) || F_CPU != 16000000
#error "This firmware is for an ATmega328P at 16 MHz. Choose Arduino Uno or Nano as the board."
#endif

#define PWM_PIN _BV(PD3)
#define LATCH_PIN _BV(PB1)
#define SELECT_PIN _BV(PB2)
#define SPI_PINS (_BV(PB3) | _BV(PB5))
#define MCP4921_ACTIVE_UNITY_GAIN 0x3000

/* Timer2 takes up a new duty at its top, 255 + 510 n cycles after its start. This tick is one of those. */
#define FIRST_EDGE_TICKS 4112
/* The duty is written just after the top before, which leaves a PWM period for interrupt latency. */
#define PWM_LEAD_TICKS 63
/* More than passes between reading the count and writing the compare value. */
#define ARMING_TICKS 8
/* Near enough that 16 bits tell before from after, even as seen from the last update. */
#define ARMING_HORIZON_TICKS 0x4000
/* From a trigger until its interrupt reads the count. A conversion takes 13.5 ADC clocks of 16 ticks; half a clock
 * is allowed either way, and the longest wait behind other interrupts.
 */
#define EARLIEST_END_TICKS 208
#define LATEST_END_TICKS 280
#define WOKEN 0 /* a bit of GPIOR0 */
#define HALF_A_STEP 0x8000

const struct board_facts board_facts = {
    .name = "atmega328p",
    .tick_hz = F_CPU / 8,
    .first_edge_ticks = FIRST_EDGE_TICKS,
    .update_unit_ticks = 255, /* four PWM periods */
    .min_update_ticks = 510,
    .max_update_ticks = 3825,
    .skew_ticks = 300,      /* 108 us to convert, and time to arm again */
    .hold_delay_ns = 16188, /* 2 ADC clocks and 3 cycles */
    .adc_bits = 10,
};

static enum output wired;
static uint16_t period_ticks;
static uint32_t last_update_tick;
static bool armed;
static uint16_t trigger_tick;
static volatile bool updating;
static uint8_t next_duty;
static uint16_t duty_remainder;

void board_init(void)
{
    UCSR0B = 0; /* the Nano's old bootloader leaves the UART on, with what it heard at its own rate */
    UCSR0A = _BV(U2X0);
    UBRR0 = (F_CPU / 8 + BAUD_RATE / 2) / BAUD_RATE - 1;
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);

    /* The first conversion is slower than the rest, so get it over with. */
    const uint8_t adc_at_125_khz = _BV(ADEN) | _BV(ADPS2) | _BV(ADPS1) | _BV(ADPS0);
    DIDR0 = _BV(ADC0D) | _BV(ADC1D);
    ADMUX = _BV(REFS0);
    ADCSRA = adc_at_125_khz | _BV(ADSC);
    loop_until_bit_is_clear(ADCSRA, ADSC);
    ADCSRB = _BV(ADTS2) | _BV(ADTS0); /* Timer1 compare B */
    ADCSRA = adc_at_125_khz | _BV(ADATE) | _BV(ADIE) | _BV(ADIF);

    sei();
}

void board_lock(void) { cli(); }

void board_unlock(void) { sei(); }

void board_wait(void)
{
    GPIOR0 &= ~_BV(WOKEN);
    sei();
    loop_until_bit_is_set(GPIOR0, WOKEN);
}

void board_send(void) { UCSR0B |= _BV(UDRIE0); }

ISR(USART_RX_vect)
{
    frame_on_byte(UDR0);
    GPIOR0 |= _BV(WOKEN);
}

ISR(USART_UDRE_vect)
{
    uint8_t byte;
    if (!frame_next_byte(&byte))
        UCSR0B &= ~_BV(UDRIE0);
    UDR0 = byte;
}

static void spi_send(uint8_t byte)
{
    SPDR = byte;
    loop_until_bit_is_set(SPSR, SPIF);
}

/* Raise the latch pin, and have the next compare A lower it. */
static void raise_latch(void)
{
    TCCR1A = _BV(COM1A1) | _BV(COM1A0);
    TCCR1C = _BV(FOC1A);
    TCCR1A = _BV(COM1A1);
}

void board_load(uint16_t level)
{
    if (wired == OUTPUT_PWM) {
        /* What 8 bits cannot hold is carried to the next update, which moves the error to high frequencies. */
        uint32_t duty = (uint32_t)level * 510 + duty_remainder;
        next_duty = duty >> 16;
        duty_remainder = (uint16_t)duty;
    } else if (wired == OUTPUT_MCP4921) {
        uint16_t code = (level + 4u) >> 3;
        uint16_t word = MCP4921_ACTIVE_UNITY_GAIN | (code > 4095 ? 4095 : code);
        PORTB &= ~SELECT_PIN;
        spi_send(word >> 8);
        spi_send((uint8_t)word);
        PORTB |= SELECT_PIN;
    }
}

static void rest_pwm(uint16_t level)
{
    duty_remainder = HALF_A_STEP;
    board_load(level);
    /* The mode comes first. Outside it a write bypasses the buffer, from which each top takes the duty. */
    TCCR2A = _BV(COM2B1) | _BV(WGM20);
    OCR2B = next_duty;
    TCCR2B = _BV(CS20);
    DDRD |= PWM_PIN;
}

static void rest_mcp4921(uint16_t level)
{
    raise_latch();
    PORTB |= SELECT_PIN;
    DDRB |= LATCH_PIN | SELECT_PIN | SPI_PINS;
    SPSR = _BV(SPI2X);
    SPCR = _BV(SPE) | _BV(MSTR);
    board_load(level);
    TCCR1C = _BV(FOC1A);
    raise_latch();
}

static void release_mcp4921(void)
{
    /* Once it is an input, a low on the select pin would make the SPI a slave, and leave SPIF set. */
    SPCR = 0;
    DDRB &= ~(LATCH_PIN | SELECT_PIN | SPI_PINS);
}

void board_rest(enum output output, uint16_t level)
{
    TCCR1B = 0;
    TIMSK1 = 0;
    wired = output;
    if (output == OUTPUT_PWM)
        rest_pwm(level);
    else
        DDRD &= ~PWM_PIN;
    if (output == OUTPUT_MCP4921)
        rest_mcp4921(level);
    else
        release_mcp4921();
}

void board_start(uint16_t update_ticks)
{
    period_ticks = update_ticks;
    armed = false;
    /* The first interrupt comes a period before the first edge, to work out its level. */
    uint16_t first_tick = FIRST_EDGE_TICKS - update_ticks - (wired == OUTPUT_PWM ? PWM_LEAD_TICKS : 0);
    last_update_tick = (uint32_t)first_tick - update_ticks;
    /* A compare flag rises as the count leaves the compare value, hence "- 1" here and below. */
    OCR1A = first_tick - 1;
    OCR1B = 0xFFFF;
    TIFR1 = _BV(OCF1A) | _BV(OCF1B);
    TIMSK1 = _BV(OCIE1A) | _BV(OCIE1B);
    TCCR2B = 0;
    TCNT2 = 1; /* its direction cannot be set, and from here either way reaches the top within a cycle */
    TCNT1 = 0;
    GTCCR = _BV(PSRSYNC);
    TCCR1B = _BV(CS11);
    TCCR2B = _BV(CS20);
}

uint32_t board_now(void) { return last_update_tick + (int16_t)(TCNT1 - (uint16_t)last_update_tick); }

ISR(TIMER1_COMPA_vect)
{
    OCR2B = next_duty;
    if (wired == OUTPUT_MCP4921)
        raise_latch();
    last_update_tick += period_ticks;
    OCR1A = (uint16_t)last_update_tick + period_ticks - 1;
    if (armed && (int16_t)((uint16_t)last_update_tick - trigger_tick) > LATEST_END_TICKS) {
        armed = false;
        sampler_on_reading(MISTIMED);
    }
    /* Between instants compare B trails the count, so that a gap of any length triggers nothing. */
    if (!armed)
        OCR1B = (uint16_t)last_update_tick - 2;
    GPIOR0 |= _BV(WOKEN);
    if (updating) {
        run_on_overrun();
        return;
    }
    updating = true;
    sei();
    run_on_update();
    updating = false;
}

enum arming board_arm(uint32_t tick, enum channel channel)
{
    ADMUX = _BV(REFS0) | channel;
    int32_t ahead = (int32_t)(tick - board_now());
    if (ahead < ARMING_TICKS)
        return TOO_LATE;
    if (ahead >= ARMING_HORIZON_TICKS)
        return TOO_EARLY;
    OCR1B = (uint16_t)tick - 1;
    trigger_tick = (uint16_t)tick;
    armed = true;
    return ARMED;
}

/* Only a rising flag triggers the ADC, and taking the interrupt lowers it. */
EMPTY_INTERRUPT(TIMER1_COMPB_vect)

ISR(ADC_vect)
{
    int16_t ticks = (int16_t)(TCNT1 - trigger_tick);
    /* A stray conversion that is over before the trigger does no harm. */
    if (!armed || ticks < 0)
        return;
    armed = false;
    sampler_on_reading(ticks >= EARLIEST_END_TICKS && ticks <= LATEST_END_TICKS ? ADC : MISTIMED);
}
