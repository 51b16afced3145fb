/* An MCP4921 on the SPI pins, with CS on pin 10, LDAC on pin 9 (Timer1's output A) and VREF at the supply. */
#include <avr_ioport.h>

#include "harness.h"

enum { SPIF = 0x80, SPI_MASTER = 0x50, SPI_FORMAT = 0x2C, FOC1A = 0x80, DRIVEN_PINS = 0x2E, SS_PIN = 0x04 };
enum { IGNORED = 0x8000, UNITY_GAIN = 0x2000, ACTIVE = 0x1000 };

static bool selected, latch_high, shifting;
static uint16_t shifted, input_register;
static int bits;
static avr_io_write_t simavr_direction_write;

static void latch(uint64_t cycle)
{
    float level = (input_register & 0xFFF) / 4096.0f * (input_register & UNITY_GAIN ? 1 : 2);
    if (input_register & ACTIVE)
        record(cycle, LEVEL, level > 1 ? 1 : level);
}

static void on_select(avr_irq_t *pin, uint32_t high, void *unused)
{
    if (high && selected && bits == 16 && !(shifted & IGNORED)) {
        input_register = shifted;
        if (!latch_high)
            latch(avr->cycle);
    }
    if (selected == !!high)
        bits = 0;
    selected = !high;
}

static avr_cycle_count_t byte_shifted(avr_t *chip, avr_cycle_count_t when, void *unused)
{
    bool wired = (chip->data[DDRB] & DRIVEN_PINS) == DRIVEN_PINS && !(chip->data[SPCR] & SPI_FORMAT);
    if (wired && selected && bits < 16) {
        shifted = shifted << 8 | chip->data[SPDR];
        bits += 8;
    }
    shifting = false;
    chip->data[SPSR] |= SPIF;
    return 0;
}

static void data_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    static const int dividers[] = {4, 16, 64, 128};
    if (shifting || (chip->data[SPCR] & SPI_MASTER) != SPI_MASTER)
        return;
    shifting = true;
    chip->data[address] = value;
    chip->data[SPSR] &= ~SPIF;
    call_at(chip->cycle + 1 + 8 * dividers[chip->data[SPCR] & 3] / (chip->data[SPSR] & 1 ? 2 : 1), byte_shifted);
}

static void master_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *port)
{
    if (address == DDRB)
        simavr_direction_write(chip, address, value, port);
    chip->data[address] = value;
    if ((chip->data[SPCR] & SPI_MASTER) == SPI_MASTER && !(chip->data[DDRB] & SS_PIN))
        fail("the SPI is a master while SS is an input, where a low would make it a slave");
}

static void compare_output(uint64_t cycle)
{
    int mode = avr->data[TCCR1A] >> 6;
    bool high = mode == 0 ? latch_high : mode == 1 ? !latch_high : mode == 3;
    if (latch_high && !high)
        latch(cycle);
    latch_high = high;
}

static void on_compare_a(avr_irq_t *flag, uint32_t raised, void *unused)
{
    if (raised && avr->data[TCCR1A] >> 6)
        compare_output(timer1_edge());
}

static void force_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    if (value & FOC1A)
        compare_output(chip->cycle);
}

void mcp4921_attach(void)
{
    simavr_direction_write = avr->io[AVR_DATA_TO_IO(DDRB)].w.c;
    avr->io[AVR_DATA_TO_IO(DDRB)].w.c = master_write;
    take_over(SPCR, NULL, master_write);
    take_over(SPDR, NULL, data_write);
    take_over(TCCR1C, NULL, force_write);
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('B'), 2), on_select, NULL);
    avr_irq_register_notify(vector(TIMER1_COMPA_VECTOR)->irq + AVR_INT_IRQ_PENDING, on_compare_a, NULL);
}
