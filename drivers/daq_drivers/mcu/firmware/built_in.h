/* The schedule in flash, if the sketch was exported with one. */
#ifndef BUILT_IN_H
#define BUILT_IN_H

#include <stdbool.h>
#include <stdint.h>

/* Whether this run takes its instants from flash, and at which tick its window starts. */
void built_in_select(bool used, uint32_t window_tick);
/* Fill the sampler's free slots. */
void built_in_feed(void);

#endif
