/* The CPU's habits that simavr lacks, and a short cut through loops that only wait. */
#include "harness.h"

enum { SLEEP_ENABLE = 0x01, WAIT_LOOP_CYCLES = 3, RESPONSE_CYCLES = 4 };
enum { SBIS = 0x9B00, RJMP_BACK_ONE = 0xCFFE };

static bool was_awake, responding;
static uint32_t idle_cycles;
static avr_io_read_t simavr_count_read;
static avr_io_write_t simavr_wide_write[OCR1BL - TCNT1L + 1];

static void on_sleep(avr_t *chip, avr_cycle_count_t cycles)
{
    if (was_awake && (chip->data[SMCR] & SLEEP_ENABLE)) {
        adc_on_sleep();
        chip->cycle -= cycles; /* simavr is about to skip them, and knows nothing of that conversion */
    } else {
        idle_cycles += cycles + 1;
    }
}

static void on_interrupt(avr_irq_t *running, uint32_t entered, void *unused) { responding |= entered; }

static uint16_t opcode(avr_flashaddr_t address) { return avr->flash[address] | avr->flash[address + 1] << 8; }

/* "sbis GPIOR0, bit; rjmp back" can end only through an interrupt, so whole turns of it are skipped. */
static void skip_waiting(void)
{
    avr_flashaddr_t top = opcode(avr->pc) == RJMP_BACK_ONE ? avr->pc - 2 : avr->pc;
    bool waiting = (opcode(top) & ~7) == (SBIS | AVR_DATA_TO_IO(GPIOR0) << 3) && opcode(top + 2) == RJMP_BACK_ONE &&
                   !(avr->data[GPIOR0] >> (opcode(top) & 7) & 1);
    if (!waiting || avr->interrupt_state || avr_has_pending_interrupts(avr))
        return;
    uint64_t next = avr->cycle_timers.timer->when;
    uint64_t turns = next > avr->cycle ? (next - avr->cycle - 1) / WAIT_LOOP_CYCLES : 0;
    avr->cycle += turns * WAIT_LOOP_CYCLES;
    idle_cycles += turns * WAIT_LOOP_CYCLES;
    avr_cycle_timer_process(avr);
}

void cpu_step(void)
{
    skip_waiting();
    was_awake = avr->state == cpu_Running;
    if (avr_run(avr) >= cpu_Done)
        fail("the firmware crashed");
    if (responding) { /* simavr reaches an interrupt's vector in no time */
        responding = false;
        avr->cycle += RESPONSE_CYCLES;
        avr_cycle_timer_process(avr);
    }
}

uint32_t cpu_collect_idle_cycles(void)
{
    uint32_t cycles = idle_cycles;
    idle_cycles = 0;
    return cycles;
}

/* Timer1's 16-bit registers share one byte, TEMP, which an interrupt between the two halves would overwrite. */
static void check_temp_is_safe(void)
{
    if (avr->sreg[S_I])
        fail("a 16-bit register of Timer1 was used with interrupts enabled");
}

static uint8_t count_read(avr_t *chip, avr_io_addr_t address, void *timer)
{
    check_temp_is_safe();
    return simavr_count_read(chip, address, timer);
}

static void wide_write(avr_t *chip, avr_io_addr_t address, uint8_t value, void *timer)
{
    check_temp_is_safe();
    simavr_wide_write[address - TCNT1L](chip, address, value, timer);
}

void cpu_attach(void)
{
    static const avr_io_addr_t wide[] = {TCNT1L, OCR1AL, OCR1BL};
    avr->sleep = on_sleep;
    avr->run_cycle_limit = 100;
    for (int i = 0; i < avr->interrupts.vector_count; i++)
        avr_irq_register_notify(avr->interrupts.vector[i]->irq + AVR_INT_IRQ_RUNNING, on_interrupt, NULL);
    simavr_count_read = avr->io[AVR_DATA_TO_IO(TCNT1L)].r.c;
    avr->io[AVR_DATA_TO_IO(TCNT1L)].r.c = count_read;
    for (size_t i = 0; i < sizeof wide / sizeof *wide; i++) {
        simavr_wide_write[wide[i] - TCNT1L] = avr->io[AVR_DATA_TO_IO(wide[i])].w.c;
        avr->io[AVR_DATA_TO_IO(wide[i])].w.c = wide_write;
    }
}
