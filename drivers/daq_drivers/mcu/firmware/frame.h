/* Frames on the serial line: COBS between zero bytes, with a CRC-32. Numbers are little-endian.
 *
 * One buffer holds the request and then its reply. Bytes that arrive in between are dropped.
 */
#ifndef FRAME_H
#define FRAME_H

#include <stdbool.h>
#include <stdint.h>

/* Whether a request is waiting. It must then be opened and answered. */
bool frame_arrived(void);
/* Decode the request, and say whether it is intact. */
bool frame_open(void);
uint8_t frame_unread(void);
uint8_t frame_get8(void);
uint16_t frame_get16(void);
uint32_t frame_get32(void);

/* Start the reply, which overwrites the request. It holds at most 250 bytes. */
void frame_begin(void);
void frame_put8(uint8_t value);
void frame_put16(uint16_t value);
void frame_put32(uint32_t value);
void frame_send(void);

#endif
