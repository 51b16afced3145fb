/* All that the portable core needs from a chip. A port is one file that defines these. */
#ifndef BOARD_H
#define BOARD_H

#include <stdbool.h>
#include <stdint.h>

#define LEVEL_MAX 32767 /* an output level is in 32,768ths of the supply */
#define MISTIMED 0xFFFE /* in place of a reading whose conversion did not end when its tick implies */

enum output { OUTPUT_NONE, OUTPUT_PWM, OUTPUT_MCP4921, OUTPUT_KINDS };
enum channel { CHANNEL_U, CHANNEL_Y, CHANNELS };
enum arming { ARMED, TOO_EARLY, TOO_LATE };

struct board_facts {
    char name[12];
    uint32_t tick_hz;
    uint16_t first_edge_ticks;  /* when the first level of a run reaches the output */
    uint16_t update_unit_ticks; /* the update period is a multiple of this */
    uint16_t min_update_ticks;
    uint16_t max_update_ticks;
    uint16_t skew_ticks;    /* from one trigger to the earliest next one */
    uint16_t hold_delay_ns; /* from a trigger to the moment that the voltage is held */
    uint8_t adc_bits;
};
extern const struct board_facts board_facts;

void board_init(void);

/* Block interrupts, and undo that. These do not nest. */
void board_lock(void);
void board_unlock(void);
/* Call locked. Unlocks, and returns after the next byte received or the next update. */
void board_wait(void);

/* Send what frame_next_byte gives, in the background. */
void board_send(void);

/* Stop the clock, and keep an output at a level. Any other output is let go. */
void board_rest(enum output output, uint16_t level);
/* Call locked. Count ticks from 0, and call run_on_update once a period. */
void board_start(uint16_t update_ticks);
/* Call locked. */
uint32_t board_now(void);
/* Call from run_on_update: the level for the next edge. */
void board_load(uint16_t level);
/* Call locked. Have the timer start a conversion at exactly this tick, which ends in one call of
 * sampler_on_reading: with its code if the timer shows that it ended on time, and otherwise with MISTIMED.
 */
enum arming board_arm(uint32_t tick, enum channel channel);

/* The board calls these from its interrupts. Only run_on_update may itself be interrupted. */
void frame_on_byte(uint8_t byte);
bool frame_next_byte(uint8_t *byte);
void sampler_on_reading(uint16_t code);
void run_on_update(void);
/* In place of run_on_update, if the one before has not returned. */
void run_on_overrun(void);

#endif
