"""The Arduino firmware's limits, measured in emulation. Times are the chip's, so the machine does not matter.

    python -m benchmarks.arduino [size] [triggers] [rate] [stall] [noise] [accuracy] [stop] [wrap] [strays] [spare]

Run it from the root of a checkout: it uses the tests' rig. With no names, all are run, in a few minutes.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

from daq_drivers.mcu import stream
from daq_drivers.mcu.board import BAUD_RATES, TICK_S
from daq_drivers.mcu.driver import SerialDriver
from daq_sampler.data.samples import MISSED
from daq_sampler.jobs.devices import true_response
from daq_sampler.jobs.rig.run import run
from daq_simulator.mcu.build import build_firmware
from daq_simulator.mcu.chip import CLOCK_HZ, EventKind, Quirks
from daq_simulator.mcu.uno import Cable
from tests.mcu.rig import (
    BOARD_FILE,
    CYCLES_A_TICK,
    MOST_TONES,
    LineNoise,
    densest_ticks,
    edited_firmware,
    emulated,
    example,
    hold_errors_s,
    quiet_config,
    random_ticks,
    slower_updates,
)


def missed(config, ticks, cable=None):
    with emulated(config, cable=cable) as rig:
        return int((rig.capture(ticks).flags & MISSED).any(axis=1).sum())


def largest_passing(passes, low, high):
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if passes(middle) else (low, middle)
    return low


def size():
    elf = build_firmware({}).with_suffix(".elf")
    text, data, bss = map(int, subprocess.check_output(["avr-size", elf]).split()[6:9])
    config = quiet_config("uno", window_s=3.0, driver={"baud": 500_000}, excitation=MOST_TONES)
    with emulated(config) as rig:
        rig.capture(densest_ticks(config, 3000))
    busy = 1 - sum(each.idle_cycles for each in rig.slices) / rig.slices[-1].cycle
    print(f"Flash {text + data} bytes; RAM {data + bss} bytes and {rig.slices[-1].stack_bytes} of stack")
    print(f"CPU busy {busy:.0%} with 16 tones at the highest rate")


def triggers():
    config = quiet_config("uno", window_s=40.0)
    ticks = random_ticks(config, 20_000, gap=600)
    with emulated(config) as rig:
        rig.capture(ticks)
    cycles = rig.events(EventKind.TRIGGER)["cycle"] - rig.window_cycle
    worst = np.abs(cycles.reshape(-1, 2) - CYCLES_A_TICK * (ticks[:, None] + [0, 300])).max()
    print(f"{len(cycles):,} triggers for {len(ticks):,} instants, at most {worst // CYCLES_A_TICK} ticks off")


def rate():
    """What works with 16 tones, beside what the driver states."""
    config = quiet_config(window_s=4.0, excitation=MOST_TONES, driver={"drive": "pwm"})
    config = config.updated(estimation={"input": "commanded"})
    bursts = 400_037 * (np.arange(2000) // 100)
    gap = -largest_passing(lambda gap: not missed(config, bursts - gap * (np.arange(2000) % 100)), -600, -500)
    print(f"Shortest gap: {gap * TICK_S * 1e6:g} us works, {SerialDriver(config).limits().min_gap_s * 1e6:g} stated")
    for baud in BAUD_RATES:
        fast = quiet_config(window_s=4.0, excitation=MOST_TONES, driver={"baud": baud})
        stated = SerialDriver(fast).limits().rate_limit

        def keeps_up(tens, config=fast):
            return not missed(config, np.arange(0, 8_000_000, 200_000 // tens))

        found = 10 * largest_passing(keeps_up, 60, 320)
        print(f"{baud} baud: {found} samples/s work, {stated.samples / stated.span_s:.0f} stated")


def stall():
    """How slow each exchange may be on the densest schedule that the limits allow."""
    for baud in BAUD_RATES:
        config = quiet_config(window_s=6.0, excitation=MOST_TONES, driver={"baud": baud})
        ticks = densest_ticks(config, 3500)

        def keeps_up(ms, config=config, ticks=ticks):
            return not missed(config, ticks, Cable(latency_s=ms / 1e3))

        print(f"{baud} baud: nothing is missed with {largest_passing(keeps_up, 10, 74)} ms added to every exchange")


def noise():
    config = quiet_config(window_s=50.0)
    ticks = random_ticks(config, 20_000)
    for probability in (1e-3, 3e-3):
        cable = Cable(to_chip=LineNoise(probability, 1), to_host=LineNoise(probability, 2))
        with emulated(config, cable=cable, timeout_s=0.15) as rig:
            rig.start(ticks)
            samples = rig.read()
        taken = samples.flags & MISSED == 0
        held_s = rig.times_s(EventKind.HOLD)[1:][: taken.sum()]
        wrong_values = np.abs(samples.values - rig.true_values(samples.times_s))[taken] > 2.5 / 1024 + 1e-6
        wrong = (wrong_values | (np.abs(samples.times_s[taken] - held_s) > 1e-9)).sum()
        faults = sum(cable.to_chip.faults.values()) + sum(cable.to_host.faults.values())
        print(
            f"1 byte in {1 / probability:.0f} damaged ({faults} faults): {len(samples)} rows, "
            f"{(~taken).any(axis=1).sum()} missed, {wrong} wrong. {rig.failure or ''}"
        )


def accuracy():
    filtered = {"driver": {"pwm_filter_hz": 340.0}, "estimation": {"input": "measured"}}
    cases = {
        "arduino-uno": example("uno"),
        "arduino-uno, filtered": example("uno", **filtered),
        "arduino-mcp4921": example("mcp4921"),
        "arduino-external": example("external"),
        "arduino-external, clocks 2,000 ppm apart": example("external", plant={"clock_error_ppm": -2000.0}),
    }
    for name, config in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            lines = run(config, path=Path(folder, "run.sqlite"), emulate=True).estimate.to_json()["frf"]
        response = np.array([complex(line["re"], line["im"]) for line in lines])
        truth = true_response(config, [line["f_hz"] for line in lines])[0]
        print(f"{name}: the worst line is {np.abs(response / truth - 1).max():.2%} off")


def stop():
    """A stop waits for the exchange in progress, and then takes one of its own."""
    config = quiet_config(window_s=6.0, excitation=MOST_TONES)
    with emulated(config, cable=Cable(latency_s=0.016)) as rig:
        rig.capture(densest_ticks(config, 3500))
    lengths_s = np.diff([each.cycle for each in rig.slices]) / CLOCK_HZ
    print(f"The longest exchange takes {lengths_s.max() * 1e3:.0f} ms at 115200 baud, with 16 ms in the adapter")


def wrap():
    """The board's 32-bit clock wraps after 36 minutes."""
    config = quiet_config("external", window_s=2200.0)
    ticks = np.array([0, 2**30 + 5, 2**32 - 200_000, 2**32 + 7, 2**32 + 1000])
    with emulated(config, cable=Cable(latency_s=0.5)) as rig:
        rig.capture(ticks)
    worst_s = np.abs(rig.times_s(EventKind.TRIGGER)[::2] - ticks * TICK_S).max()
    print(f"Across a gap of 27 minutes and the clock's wrap, triggers are {worst_s / TICK_S:.0f} ticks off")


def strays():
    """What the board's check of its conversions lets through, when its interrupts are busiest."""
    config = quiet_config(window_s=22.0, driver={"baud": 500_000}, excitation=MOST_TONES)
    quirks = Quirks(stray_period_s=0.00097)
    with patch.object(stream, "_MOST_MISTIMED_SHARE", 1.0), emulated(config, quirks=quirks) as rig:
        samples = rig.capture(random_ticks(config, 20_000, gap=1900))
    errors_s, flagged = hold_errors_s(rig, samples), samples.flags & MISSED != 0
    displaced = errors_s > 1e-9
    passed_us = 1e6 * errors_s[displaced & ~flagged]
    print(
        f"Of {displaced.sum():,} readings displaced by stray conversions, {flagged[displaced].mean():.0%} are flagged. "
        f"The rest are off by {np.median(passed_us):.0f} us (median) and at most {passed_us.max():.0f} us"
    )


def spare():
    """How much longer each update could take before the board ends the run."""
    config = quiet_config(window_s=3.0, driver={"baud": 500_000}, excitation=MOST_TONES)

    def keeps_up(fifties):
        with tempfile.TemporaryDirectory() as folder:
            firmware = edited_firmware(Path(folder), BOARD_FILE, slower_updates(50 * fifties), config)
            with emulated(config, firmware=firmware) as rig:
                rig.start(densest_ticks(config, 2500))
                rig.read()
        return rig.failure is None

    print(f"The busiest update has {50 * largest_passing(keeps_up, 0, 32)} of 4,080 cycles to spare")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (size, triggers, rate, stall, noise, accuracy, stop, wrap, strays, spare)}
    for name in sys.argv[1:] or parts:
        parts[name]()
