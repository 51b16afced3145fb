"""The real driver on an emulated Uno, with all that the harness saw."""

import random
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from daq_drivers.mcu.board import TICK_S
from daq_drivers.mcu.driver import SerialDriver
from daq_sampler.acquisition.driver import Plan
from daq_sampler.config.examples import example_path
from daq_sampler.config.schema import load_config
from daq_sampler.constraints import Constraints
from daq_sampler.data.samples import Samples
from daq_sampler.errors import DeviceError
from daq_sampler.excitation.building import build_waveform
from daq_sampler.jobs.schedules.firmware import export_firmware
from daq_simulator.bench import Bench
from daq_simulator.mcu.build import build_firmware, flash_image
from daq_simulator.mcu.chip import CLOCK_HZ, EventKind
from daq_simulator.mcu.uno import EmulatedUno

BOARD_FILE = "board_atmega328p.c"
CYCLES_A_TICK = 8
# From the protocol's specification.
FIRST_EDGE_TICKS = 4112
MOST_TONES = {"frequencies_hz": list(np.geomspace(7, 990, 16)), "amplitudes": 0.1, "offset": 2.5}


def example(name="mcp4921", **sections):
    return load_config(example_path(f"arduino-{name}")).updated(**sections)


def quiet_config(name="mcp4921", *, window_s=1.0, **sections):
    """An example without noise, so that each reading can be foretold."""
    config = example(name, plant={"noise_std": 0.0, "input_noise_std": 0.0}, excitation={"ramp_s": 0.02})
    return config.updated(sampling={"window_s": window_s, "settle_s": 0.02, "tick_s": None}).updated(**sections)


def random_ticks(config, count, gap=3000):
    """Instants anywhere on the board's own grid, at least `gap` ticks apart."""
    spare = round(config.sampling.window_s / TICK_S) - gap * count
    return np.sort(np.random.default_rng(0).integers(0, spare, count)) + gap * np.arange(count)


def densest_ticks(config, count):
    """Each instant as early as the driver's stated limits allow: bursts at the shortest gap."""
    constraints = Constraints.of(config.sampling, SerialDriver(config).limits())
    [(burst, span)] = constraints.rate_limits
    index = np.arange(count)
    ticks = index // burst * span + index % burst * constraints.min_gap_ticks
    assert constraints.violation(ticks) is None
    return ticks


def make(folder):
    built = subprocess.run(["make"], cwd=folder, capture_output=True, text=True)
    assert (built.returncode, built.stderr) == (0, "")
    return flash_image(folder / "firmware.elf")


def edited_firmware(parent, name, replacements, config=None):
    export_firmware(folder := parent / "daq_sampler_uno", config=config, overwrite=True)
    text = (folder / name).read_text()
    for old, new in replacements.items():
        assert text.count(old) == 1
        text = text.replace(old, new)
    (folder / name).write_text(text)
    return make(folder)


def slower_updates(cycles):
    """An edit of the board's file."""
    return {"    run_on_update();": f"__builtin_avr_delay_cycles({cycles}); run_on_update();"}


def hold_errors_s(rig, samples):
    """How far each reading's stated time lies from the nearest moment at which the ADC held a voltage."""
    held_s = np.r_[rig.times_s(EventKind.HOLD), np.inf]
    after = np.searchsorted(held_s, samples.times_s)
    return np.minimum(held_s[after] - samples.times_s, samples.times_s - held_s[after - 1])


def plan_for(config, ticks):
    return Plan(np.asarray(ticks), TICK_S, build_waveform(config, 0.001), generates=config.generator is None)


@dataclass
class Rig:
    config: object
    bench: Bench
    uno: EmulatedUno = None
    driver: SerialDriver = None
    slices: list = field(default_factory=list)

    def start(self, ticks):
        self.identity = self.driver.connect()
        self.plan = plan_for(self.config, ticks)
        self.playback = self.driver.prepare(self.plan)
        self.driver.start()

    def read(self, count=None):
        """At least `count` more rows, by default the whole schedule. A failure ends the reading, and is kept."""
        blocks, self.failure = [], None
        try:
            while sum(map(len, blocks)) < (count or len(self.plan.ticks)):
                if (block := self.driver.read()) is not None:
                    blocks.append(block)
        except DeviceError as error:
            self.failure = error
        return Samples.join(blocks, 2)

    def capture(self, ticks):
        self.start(ticks)
        samples = self.read()
        assert self.failure is None
        self.driver.stop()
        return samples

    def events(self, kind):
        events = np.concatenate([each.events for each in list(self.slices)])
        return events[events["kind"] == kind]

    @property
    def window_cycle(self):
        lead_ticks = round(self.plan.lead_s / TICK_S)
        return self.events(EventKind.CLOCK_START)["cycle"][-1] + CYCLES_A_TICK * (FIRST_EDGE_TICKS + lead_ticks)

    def times_s(self, kind):
        """When such events came, from the start of the window."""
        return (self.events(kind)["cycle"] - self.window_cycle) / CLOCK_HZ

    @property
    def levels_v(self):
        return self.driver.settings.supply_v * self.events(EventKind.LEVEL)["value"].astype(float)

    def true_values(self, times_s):
        """What a fresh plant does, at each channel's times, under the levels that the harness saw."""
        bench = Bench(self.config.plant)
        bench.step(self.times_s(EventKind.LEVEL), self.levels_v)
        return np.column_stack([bench.clean(channel, times_s[:, channel]) for channel in (0, 1)])


@contextmanager
def emulated(config, *, cable=None, firmware=None, realtime=False, quirks=None, **driver_keys):
    """`driver_keys` are changed for the driver alone, after the board is built and wired."""
    rig = Rig(config, Bench(config.plant, realtime=realtime))
    if config.generator:
        waveform = build_waveform(config)
        rig.bench.play(replace(waveform, end_s=1e9), -waveform.start_s, 0.0)
    options = config.driver.options
    firmware = firmware or build_firmware(options)
    with EmulatedUno(firmware, options, rig.bench, cable, rig.slices.append, quirks) as rig.uno:
        rig.driver = SerialDriver(config.updated(driver={"port": rig.uno.port, "timeout_s": 20.0} | driver_keys))
        try:
            yield rig
        finally:
            rig.driver.close()


class LineNoise:
    """Damages each byte with the given probability, in one of three ways, and counts how often."""

    def __init__(self, probability, seed):
        self._probability, self._random = probability, random.Random(seed)
        self.faults = {"corrupted": 0, "dropped": 0, "inserted": 0}

    def __call__(self, data):
        return b"".join(map(self._passed, data))

    def _passed(self, byte):
        if self._random.random() >= self._probability:
            return bytes([byte])
        fault, other = self._random.choice(list(self.faults)), self._random.randrange(1, 256)
        self.faults[fault] += 1
        return bytes({"corrupted": [byte ^ other], "dropped": [], "inserted": [other - 1, byte]}[fault])


def arduino_build(folder, hardware):
    (build := folder.parent / "build").mkdir()
    places = ["-hardware", hardware, "-hardware", "/usr/share/arduino-builder", "-tools", "/usr/bin"]
    # Debian's compiler lacks a constant that its own Arduino core uses, whatever the sketch.
    core_fix = ["-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=17"]
    command = ["arduino-builder", *places, *core_fix, "-fqbn", "arduino:avr:uno", "-build-path", build]
    built = subprocess.run([*command, folder / f"{folder.name}.ino"], capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return build / f"{folder.name}.ino.elf"
