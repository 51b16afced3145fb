#include "frame.h"

#include "board.h"
#include "tables.h"

#define CRC_BYTES 4

enum phase { RECEIVING, ARRIVED, OPENING_ZERO, SENDING };

/* A frame is too short to need more than one byte of COBS overhead, so it is coded in place from buffer[1]. */
static uint8_t buffer[255];
static uint8_t length, cursor;
static volatile uint8_t phase;

void frame_on_byte(uint8_t byte)
{
    if (phase != RECEIVING)
        return;
    if (byte == 0) {
        if (length)
            phase = ARRIVED;
    } else if (length < sizeof buffer) {
        buffer[length++] = byte;
    }
}

bool frame_arrived(void) { return phase == ARRIVED; }

static uint32_t checksum(uint8_t end)
{
    uint32_t crc = 0xFFFFFFFF;
    for (uint8_t i = 1; i < end; i++)
        crc = (crc >> 8) ^ crc_table_at((uint8_t)crc ^ buffer[i]);
    return ~crc;
}

bool frame_open(void)
{
    if (length <= CRC_BYTES)
        return false;
    uint16_t zero = buffer[0];
    while (zero < length) {
        uint8_t distance = buffer[zero];
        buffer[zero] = 0;
        zero += distance;
    }
    if (zero != length)
        return false;
    cursor = length - CRC_BYTES;
    uint32_t stated = frame_get32();
    length -= CRC_BYTES;
    cursor = 1;
    return stated == checksum(length);
}

uint8_t frame_unread(void) { return length - cursor; }

uint8_t frame_get8(void) { return cursor < length ? buffer[cursor++] : 0; }

uint16_t frame_get16(void)
{
    uint8_t low = frame_get8();
    return low | (uint16_t)frame_get8() << 8;
}

uint32_t frame_get32(void)
{
    uint16_t low = frame_get16();
    return low | (uint32_t)frame_get16() << 16;
}

void frame_begin(void) { length = 1; }

void frame_put8(uint8_t value) { buffer[length++] = value; }

void frame_put16(uint16_t value)
{
    frame_put8((uint8_t)value);
    frame_put8(value >> 8);
}

void frame_put32(uint32_t value)
{
    frame_put16((uint16_t)value);
    frame_put16(value >> 16);
}

void frame_send(void)
{
    frame_put32(checksum(length));
    uint8_t zero = 0;
    for (uint8_t i = 1; i < length; i++) {
        if (buffer[i] == 0) {
            buffer[zero] = i - zero;
            zero = i;
        }
    }
    buffer[zero] = length - zero;
    cursor = 0;
    board_lock();
    phase = OPENING_ZERO;
    board_send();
    board_unlock();
}

/* Gives a byte in any case, and returns whether more follow. */
bool frame_next_byte(uint8_t *byte)
{
    *byte = 0;
    if (phase == OPENING_ZERO) {
        phase = SENDING;
    } else if (cursor < length) {
        *byte = buffer[cursor++];
    } else {
        length = 0;
        phase = RECEIVING;
        return false;
    }
    return true;
}
