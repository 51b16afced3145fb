"""The devices of a config: real, emulated, or replaced by the simulator."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from daq_sampler.acquisition.driver import Device, Driver, Generator, Plan, Playback
from daq_sampler.acquisition.safety import AbortLevels, check_waveform
from daq_sampler.acquisition.scheduler import Patience, Scheduler, call_within
from daq_sampler.arrays import Complexes, Floats
from daq_sampler.config.plugins import load_plugin
from daq_sampler.config.schema import Config
from daq_sampler.constraints import whole_multiple
from daq_sampler.data.limits import OutputLimits
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.setup import Origin, Setup
from daq_sampler.errors import DeviceError, InputError
from daq_sampler.excitation.building import build_waveform

# Stand-ins share the CPU with everything else, and the simulator may be slowed down tenfold.
PATIENCE = {"hardware": Patience(5.0, 1.05), "simulated": Patience(30.0, 11.0), "emulated": Patience(30.0, 11.0)}
_CLOSE_S = 10.0
# A sampler that is started after a separate generator runs this much behind it, at most.
_START_LAG_S = 2.0
_CLOCK_TOLERANCE = 0.025


class _Simulation(Protocol):
    def response(self, frequencies_hz: Floats) -> Complexes: ...
    def driver(self, rig: Driver | None) -> Driver: ...
    def input_v(self) -> Floats: ...
    def emulated(self) -> AbstractContextManager[Config]: ...


def driver_for(config: Config) -> Driver:
    driver: Driver = load_plugin("drivers", config.driver.kind, "driver.kind")(config)
    return driver


def _generator_for(config: Config) -> Generator | None:
    return load_plugin("generators", config.generator.kind, "generator.kind")(config) if config.generator else None


def simulation_for(config: Config, *, realtime: bool = False) -> _Simulation:
    if config.plant is None:
        raise InputError("plant: a simulation needs this section. Add [plant] with numerator and denominator.")
    simulation: _Simulation = load_plugin("simulation", "default", "plant")(config, config.plant, realtime=realtime)
    return simulation


def true_response(config: Config, frequencies_hz: Floats) -> Complexes:
    """The [plant]'s response in the channels' units, of shape (outputs, frequencies)."""
    scales = np.array(driver_for(config).units_per_volt())
    # A commanded input is in volts, whatever the scale of its channel.
    gains = scales[1:] / (scales[0] if config.estimation.input == "measured" else 1.0)
    in_volts = simulation_for(config).response(np.asarray(frequencies_hz, dtype=float))[: len(gains)]
    response: Complexes = in_volts * gains[:, None]
    return response


@dataclass(frozen=True)
class Rig:
    config: Config
    origin: Origin
    driver: Driver
    generator: Generator | None
    output: OutputLimits
    abort_levels: AbortLevels
    simulation: _Simulation | None = None

    @property
    def devices(self) -> list[Device]:
        return [self.generator, self.driver] if self.generator else [self.driver]

    @property
    def input_measured(self) -> bool:
        return self.config.estimation.input == "measured"

    def plan(self, schedule: Schedule) -> Plan:
        """The run as the driver is given it, checked against the output's limits and [safety]."""
        config, limits = self.config, self.driver.limits()
        tail_s = limits.max_offset_s + limits.min_gap_s
        if config.generator or (self.origin == "simulated" and config.plant and config.plant.clock_error_ppm):
            tail_s += _CLOCK_TOLERANCE * (config.sampling.settle_s + config.sampling.window_s)
        if config.generator and not limits.waits_for_trigger:
            tail_s += _START_LAG_S
        waveform = build_waveform(config, tail_s)
        check_waveform(waveform, config.safety, self.output)
        multiple = whole_multiple(schedule.tick_s, limits.tick_s)
        assert multiple, "schedules are checked against the device first"
        ticks = schedule.ticks if multiple == 1 else schedule.ticks * multiple
        return Plan(ticks, limits.tick_s, waveform, self.generator is None, self.input_measured)

    def connect(self) -> dict[str, str]:
        """Open every device. One error lists all that failed."""
        identity: dict[str, str] = {}
        problems = []
        for device in self.devices:
            try:
                prefix = "generator " if device is self.generator else ""
                identity |= {f"{prefix}{key}": str(value) for key, value in device.connect().items()}
            except DeviceError as error:
                problems.append(str(error))
        if problems:
            raise DeviceError("\n".join(problems))
        return identity

    @contextmanager
    def prepared(self, plan: Plan) -> Iterator[Playback]:
        """Load the plan into the devices. They are stopped on the way out, whether or not they were started."""
        try:
            yield self._prepare(plan)
        finally:
            for device in self.devices:
                call_within(_CLOSE_S, device.stop)

    def _prepare(self, plan: Plan) -> Playback:
        if self.generator:
            played = self.generator.prepare(plan.waveform)
            sampled = self.driver.prepare(replace(plan, waveform=played.waveform))
            timing_std_s = math.hypot(played.timing_std_s, sampled.timing_std_s)
            playback = Playback(played.waveform, None, False, played.warnings + sampled.warnings, timing_std_s)
        else:
            playback = self.driver.prepare(plan)
        if playback.waveform != plan.waveform:
            check_waveform(playback.waveform, self.config.safety, OutputLimits())
        return playback

    def scheduler(self, plan: Plan, playback: Playback) -> Scheduler:
        return Scheduler(self.driver, self.generator, plan, playback, self.abort_levels, PATIENCE[self.origin])

    def setup(self, playback: Playback) -> Setup:
        source, *outputs = self.driver.channels()
        return Setup(
            frequencies_hz=tuple(map(float, playback.waveform.frequencies_hz)),
            channels=(source if self.input_measured else replace(source, unit="V"), *outputs),
            origin=self.origin,
            has_offset=self.config.excitation.offset != 0,
            shared_clock=playback.shared_clock,
            hold=playback.hold,
            waveform=playback.waveform,
            input_measured=self.input_measured,
            timing_std_s=playback.timing_std_s,
        )


@contextmanager
def open_rig(config: Config, *, dry_run: bool = False, emulate: bool = False, realtime: bool = False) -> Iterator[Rig]:
    """The config's devices, locked against other runs but not yet connected. They are closed on the way out."""
    if dry_run and emulate:
        raise InputError("--dry-run and --emulate are two ways to stand in for the rig. Choose one.")
    is_simulator = config.driver.kind == "simulator"
    if emulate and is_simulator:
        raise InputError('driver.kind: "simulator" has no device to emulate. Leave out --emulate.')
    driver, generator = driver_for(config), _generator_for(config)
    output = _output_limits(config, driver, generator)
    levels = AbortLevels(config.safety, driver.channels(), input_measured=config.estimation.input == "measured")
    with ExitStack() as stack:
        if dry_run or emulate or is_simulator:
            _check_plant_fits(config, driver)
            simulation = simulation_for(config, realtime=realtime)
            if emulate:
                wired = stack.enter_context(simulation.emulated())
                driver, generator = driver_for(wired), _generator_for(wired)
            else:
                driver, generator = simulation.driver(None if is_simulator else driver), None
            rig = Rig(config, "emulated" if emulate else "simulated", driver, generator, output, levels, simulation)
        else:
            rig = Rig(config, "hardware", driver, generator, output, levels)
            _lock_devices(rig, stack)
        for device in rig.devices:
            stack.callback(call_within, _CLOSE_S, device.close)
        yield rig


def _lock_devices(rig: Rig, stack: ExitStack) -> None:
    from daq_sampler.files.locks import exclusive

    for address in {address.casefold(): address for device in rig.devices for address in device.addresses()}.values():
        refusal = DeviceError(f"{address} is in use by another daq-sampler run. Wait for it to end, or stop it.")
        stack.enter_context(exclusive(f"device {address.casefold()}", refusal))


def _output_limits(config: Config, driver: Driver, generator: Generator | None) -> OutputLimits:
    limits = driver.limits()
    if generator is None:
        if limits.output is None:
            raise InputError(
                f"generator: this {config.driver.kind} device only samples. Add a [generator] section, "
                'with kind = "external" for one that you start yourself.'
            )
        return limits.output
    if config.estimation.input == "commanded" and not limits.waits_for_trigger:
        raise InputError(
            'estimation.input: "commanded" needs the phase of the tones, which is unknown with a [generator] that '
            'does not trigger the sampler. Wire the input, and use "measured".'
        )
    return generator.limits()


def _check_plant_fits(config: Config, driver: Driver) -> None:
    outputs = len(driver.channels()) - 1
    if config.plant and config.plant.outputs < outputs:
        raise InputError(
            f"plant.numerator: the rig measures {outputs} outputs, but the plant has {config.plant.outputs}. "
            "Give one list of coefficients for each output."
        )
