/* The queue of instants. A slot holds an instant's tick, and then its readings until the host has them. */
#ifndef SAMPLER_H
#define SAMPLER_H

#include <stdbool.h>
#include <stdint.h>

#define SLOTS 256
#define MISSED 0xFFFF /* in place of a reading that could not be triggered on time */

void sampler_reset(void);
/* Call locked. From now on nothing is read, nor marked as missed. */
void sampler_halt(void);
/* Call locked, at each update. */
void sampler_poll(void);

/* Instants are numbered from 0 in each run. */
uint32_t sampler_loaded(void);
uint32_t sampler_oldest(void);
bool sampler_has_room(void);
void sampler_load(uint32_t tick);

/* How many instants, from the oldest on, have their readings. */
uint16_t sampler_finished(void);
uint16_t sampler_reading(uint32_t instant, uint8_t channel);
/* Free the slots before this instant, if they are all finished. */
void sampler_release(uint32_t instant);

#endif
