"""All that the core asks of the simulator package."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from daq_sampler.acquisition.driver import Driver
from daq_sampler.arrays import Complexes, Floats
from daq_sampler.config.plant import PlantSection
from daq_sampler.config.plugins import load_plugin
from daq_sampler.config.schema import Config
from daq_sampler.excitation.building import build_waveform
from daq_simulator.bench import Bench
from daq_simulator.driver import SimulatorDriver
from daq_simulator.feedback import Rigging
from daq_simulator.plant import plant_response

_FOREVER_S = 1e9
_PAUSE_S = 1.0  # about what planning a round takes
_HISTORY_S = 10.0  # an emulated coupling capacitor looks back a few seconds


class Simulation:
    """The config's [plant], and the ways to put it in a rig's place."""

    def __init__(self, config: Config, plant: PlantSection, *, realtime: bool) -> None:
        self._config, self._plant = config, plant
        self.bench = self._wired_bench(plant, realtime)
        self._driver: SimulatorDriver | None = None

    def response(self, frequencies_hz: Floats) -> Complexes:
        response, loop = plant_response(self._plant, frequencies_hz), self._config.loop
        if (controller := self._plant.controller) and loop and loop.injection == "series":  # y / u is -L
            s = 2j * np.pi * np.maximum(frequencies_hz, 1e-12)
            response[0] *= -np.polyval(controller.numerators[0], s) / np.polyval(controller.denominator, s)
        return response

    def driver(self, rig: Driver | None) -> Driver:
        self._driver = SimulatorDriver(self._config, realtime=self.bench.realtime, rig=rig)
        return self._driver

    def pause(self) -> None:
        """Let the time between two rounds pass, in which the plant rings on and the noise goes on."""
        bench = self._bench_in_use()
        bench.forget_before(bench.now_s - _HISTORY_S)
        if not bench.realtime:
            bench.skip_to(bench.now_s + _PAUSE_S)

    def input_v(self) -> Floats:
        """What a voltmeter on the first drive would show over the next moments."""
        bench = self._bench_in_use()
        return bench.played(bench.now_s + np.linspace(1e-3, 0.05, 17))

    def record_input(self) -> Callable[[float], Floats]:
        return self._bench_in_use().record_input()

    @contextmanager
    def emulated(self) -> Iterator[Config]:
        """Start an emulator for each device, and yield the config that points the real drivers at them.

        An emulator is a context manager `emulate(role, options, bench)`. It sees its own section, which says how
        the device is wired, and yields the keys to change in it, such as the port.
        """
        config = self._config
        with ExitStack() as stack:
            for role, section in (("generator", self._config.generator), ("driver", self._config.driver)):
                if section is None:
                    continue
                if section.kind == "external":
                    self._start_external_generator()
                    continue
                emulate = load_plugin("emulators", section.kind, f"{role}.kind")
                config = config.updated(**{role: stack.enter_context(emulate(role, section.options, self.bench))})
            yield config

    def _bench_in_use(self) -> Bench:
        return (self._driver and self._driver.bench) or self.bench

    def _wired_bench(self, plant: PlantSection, realtime: bool, clock_rate: float = 1.0) -> Bench:
        gain, shift_v = self._config.safety.input_gain, self._config.safety.input_shift_v
        driver = load_plugin("drivers", self._config.driver.kind, "driver.kind") if self._config.loop else None
        rigging = Rigging.of(self._config, len(driver(self._config).channels()) if driver else 0)
        return Bench(
            plant, realtime=realtime, rigging=rigging, clock_rate=clock_rate, input_gain=gain, input_shift_v=shift_v
        )

    def _start_external_generator(self) -> None:
        """Stand in for the user, who sets a generator to the config's tones and leaves it running."""
        # The bench keeps the sampler's time, on which the generator and the plant both seem slow.
        rate = 1 + self._plant.clock_error_ppm * 1e-6
        plant = self._plant.model_copy(update={"clock_error_ppm": 0.0, "hum_hz": self._plant.hum_hz / rate})
        self.bench = self._wired_bench(plant, self.bench.realtime, rate)
        waveform = build_waveform(self._config)
        frequencies_hz = tuple(frequency_hz / rate for frequency_hz in waveform.frequencies_hz)
        self.bench.play(replace(waveform, frequencies_hz=frequencies_hz, end_s=_FOREVER_S), -waveform.start_s, 0.0)
