/* The UART at its true rate, 10 bits a byte, with two bytes of buffer each way. */
#include <string.h>

#include "harness.h"

enum { RXC = 0x80, UDRE = 0x20, U2X = 0x02, RXEN = 0x10, TXEN = 0x08 };

static uint8_t line[16384], received[2], sent[16384], waiting_byte, shifting_byte;
static size_t line_first, line_end, received_count, sent_count;
static bool has_waiting_byte, shifting, quiet;

uint32_t uart_cycles_per_byte(void)
{
    uint32_t divider = (avr->data[UBRR0H] << 8 | avr->data[UBRR0L]) + 1;
    return 10 * divider * (avr->data[UCSR0A] & U2X ? 8 : 16);
}

/* These interrupts follow a level, where simavr's follow an edge. */
static void set_flag(int number, uint8_t flag, bool raised)
{
    if (raised)
        avr_raise_interrupt(avr, vector(number));
    else
        avr_clear_interrupt(avr, vector(number));
    avr->data[UCSR0A] = (avr->data[UCSR0A] & ~flag) | (raised ? flag : 0);
}

static avr_cycle_count_t arrive(avr_t *chip, avr_cycle_count_t when, void *unused)
{
    uint8_t byte = line[line_first++];
    if (received_count == sizeof received) {
        record(when, OVERRUN, 0);
    } else if (chip->data[UCSR0B] & RXEN) {
        received[received_count++] = byte;
        set_flag(RX_VECTOR, RXC, true);
    }
    return line_first < line_end ? when + uart_cycles_per_byte() : 0;
}

static uint8_t data_read(avr_t *chip, avr_io_addr_t address, void *unused)
{
    uint8_t byte = received[0];
    received[0] = received[1];
    received_count -= received_count > 0;
    set_flag(RX_VECTOR, RXC, received_count > 0);
    return byte;
}

static avr_cycle_count_t fall_quiet(avr_t *chip, avr_cycle_count_t when, void *unused)
{
    quiet = !shifting;
    return quiet ? when + 1 : 0; /* keeps a sleeping chip from skipping ahead before the slice ends */
}

static avr_cycle_count_t depart(avr_t *chip, avr_cycle_count_t when, void *unused)
{
    if (sent_count < sizeof sent)
        sent[sent_count++] = shifting_byte;
    shifting = has_waiting_byte;
    shifting_byte = waiting_byte;
    has_waiting_byte = false;
    set_flag(UDRE_VECTOR, UDRE, true);
    if (!shifting && line_first == line_end)
        call_at(when + 8000, fall_quiet);
    return shifting ? when + uart_cycles_per_byte() : 0;
}

static void data_write(avr_t *chip, avr_io_addr_t address, uint8_t byte, void *unused)
{
    if (!(chip->data[UCSR0B] & TXEN) || has_waiting_byte)
        return;
    if (shifting) {
        waiting_byte = byte;
        has_waiting_byte = true;
    } else {
        shifting_byte = byte;
        shifting = true;
        call_at(chip->cycle + uart_cycles_per_byte(), depart);
    }
    set_flag(UDRE_VECTOR, UDRE, !has_waiting_byte);
}

static void control_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    chip->data[address] = value;
    set_flag(UDRE_VECTOR, UDRE, !has_waiting_byte);
}

static void status_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    chip->data[address] = (chip->data[address] & ~U2X) | (value & U2X);
}

void uart_attach(void)
{
    take_over(UDR0, data_read, data_write);
    take_over(UCSR0A, NULL, status_write);
    take_over(UCSR0B, NULL, control_write);
}

void uart_feed(const uint8_t *bytes, size_t count, uint64_t cycle)
{
    size_t left = line_end - line_first;
    if (left + count > sizeof line)
        fail("the host writes faster than the line can carry");
    memmove(line, line + line_first, left);
    memcpy(line + left, bytes, count);
    line_first = 0;
    line_end = left + count;
    if (count && !left)
        call_at(cycle + uart_cycles_per_byte(), arrive);
}

bool uart_has_answered(void) { return quiet; }

size_t uart_collect(const uint8_t **bytes)
{
    size_t count = sent_count;
    *bytes = sent;
    sent_count = 0;
    quiet = false;
    avr_cycle_timer_cancel(avr, fall_quiet, NULL);
    return count;
}
