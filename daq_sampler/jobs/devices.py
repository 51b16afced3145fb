"""The devices of a config: real, emulated, or replaced by the simulator."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from daq_sampler.acquisition.abort_levels import AbortLevels
from daq_sampler.acquisition.calls import call, call_within
from daq_sampler.acquisition.driver import Device, Driver, Generator, Plan, Playback
from daq_sampler.acquisition.early_instants import Shift, early_ticks
from daq_sampler.acquisition.input_range import InputRange
from daq_sampler.acquisition.safety import check_played, check_waveform
from daq_sampler.acquisition.scheduler import Patience, Scheduler
from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.config.plugins import load_plugin
from daq_sampler.config.schema import Config
from daq_sampler.constraints import Constraints, whole_multiple
from daq_sampler.data.limits import OutputLimits
from daq_sampler.data.samples import Channel, has_reference, input_count
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.setup import Origin, Setup
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DeviceError, InputError
from daq_sampler.excitation.building import build_waveform

# Stand-ins share the CPU with everything else, and the simulator may be slowed down tenfold.
PATIENCE = {"hardware": Patience(5.0, 1.05), "simulated": Patience(30.0, 11.0), "emulated": Patience(30.0, 11.0)}
CLOSE_S = 10.0
# A sampler that is started after a separate generator runs this much behind it, at most.
_START_LAG_S = 2.0
_CLOCK_TOLERANCE = 0.025
# How far off a window may be that was found in the samples, and how far two crystals may then drift apart.
_ALIGNMENT_S, _CRYSTAL_TOLERANCE = 0.025, 1e-3


class Simulation(Protocol):
    def response(self, frequencies_hz: Floats) -> Complexes: ...
    def driver(self, rig: Driver | None) -> Driver: ...
    def pause(self) -> None: ...
    def input_v(self) -> Floats: ...
    def record_input(self) -> Callable[[float], Floats]: ...
    def emulated(self) -> AbstractContextManager[Config]: ...


def driver_for(config: Config) -> Driver:
    driver: Driver = load_plugin("drivers", config.driver.kind, "driver.kind")(config)
    return driver


def generator_for(config: Config) -> Generator | None:
    return load_plugin("generators", config.generator.kind, "generator.kind")(config) if config.generator else None


def simulation_for(config: Config, *, realtime: bool = False) -> Simulation:
    if config.plant is None:
        raise InputError("plant: a simulation needs this section. Add [plant] with numerator and denominator.")
    simulation: Simulation = load_plugin("simulation", "default", "plant")(config, config.plant, realtime=realtime)
    return simulation


def true_response(config: Config, frequencies_hz: Floats) -> Complexes:
    """The [plant]'s response in the channels' units, with the rows of an estimate's."""
    config = config.updated(excitation={"drive": None}) if config.playing else config
    driver, safety, frequencies_hz = driver_for(config), config.safety, np.asarray(frequencies_hz, dtype=float)
    inputs, outputs = _plant_size(config, driver)
    scales, zeros = np.array(driver.units_per_volt())[:, None], np.array(driver.units_at_zero_v())[:, None]
    # A constant on a channel is part of its mean, and so of the line at 0 Hz.
    share_of_constant = (frequencies_hz == 0) / (config.excitation.offset or math.inf)
    in_volts = simulation_for(config).response(frequencies_hz).reshape(-1, inputs, len(frequencies_hz))[:outputs]
    sinks = scales[inputs:][:outputs, None] * in_volts + zeros[inputs:][:outputs, None] * share_of_constant
    sources = scales * safety.input_gain + (scales * safety.input_shift_v + zeros) * share_of_constant
    # A commanded input is in volts played, whatever its channel would read.
    response: Complexes = sinks if config.estimation.input == "commanded" else sinks / sources[:inputs]
    return response.reshape(-1, len(frequencies_hz))


def _plant_size(config: Config, driver: Driver) -> tuple[int, int]:
    """The numbers of inputs and outputs that the rig measures."""
    channels = _with_roles(config, driver.channels())
    return input_count(channels), len(channels) - input_count(channels) - has_reference(channels)


def _with_roles(config: Config, channels: tuple[Channel, ...]) -> tuple[Channel, ...]:
    if config.loop is None or (name := config.loop.reference) is None:
        return channels
    if name != channels[-1].name or len(channels) < 3 or input_count(channels) > 1:
        raise InputError(
            f"loop.reference: {name!r} must be the last of the driver's outputs, after the plant's, on a rig with one "
            f"input. The channels are {', '.join(channel.name for channel in channels)}."
        )
    return (*channels[:-1], replace(channels[-1], role="reference"))


@dataclass(frozen=True)
class Rig:
    config: Config
    origin: Origin
    driver: Driver
    generator: Generator | None
    output: OutputLimits
    simulation: Simulation | None = None
    identities: dict[str, dict[str, str]] = field(default_factory=dict)
    """Of the devices that are connected, by "generator" and "driver"."""

    @property
    def devices(self) -> list[Device]:
        return [self.generator, self.driver] if self.generator else [self.driver]

    @property
    def input_measured(self) -> bool:
        return self.config.estimation.input == "measured"

    @property
    def is_external(self) -> bool:
        """Whether the user starts and stops the generator."""
        return self.config.generator is not None and self.config.generator.kind == "external"

    @property
    def input_range(self) -> InputRange | None:
        """None if the input is not wired."""
        if not self.input_measured:
            return None
        name = self.driver.channels()[0].name
        return InputRange(name, self.config.safety, self.driver.limits(), self.output, self.is_external)

    def tail_s(self, duration_s: float) -> float:
        """How long the waveform must go on after settling and a window of this duration, for the last reading."""
        config, limits = self.config, self.driver.limits()
        tail_s = limits.max_offset_s + limits.min_gap_s
        if config.generator or (self.origin == "simulated" and config.plant and config.plant.clock_error_ppm):
            tail_s += _CLOCK_TOLERANCE * duration_s
        if limits.free_running:
            tail_s += _ALIGNMENT_S + _CRYSTAL_TOLERANCE * duration_s
        if config.generator and not limits.waits_for_trigger:
            tail_s += _START_LAG_S
        return tail_s

    def plan(self, schedule: Schedule) -> Plan:
        """The run as the driver is given it, checked against [safety] and the limits of output and input."""
        config, limits = self.config, self.driver.limits()
        waveform = build_waveform(config, self.tail_s(config.sampling.settle_s + config.sampling.window_s))
        check_waveform(waveform, config.safety, self.output)
        if input_range := self.input_range:
            input_range.check(waveform)
        multiple = whole_multiple(schedule.tick_s, limits.tick_s)
        assert multiple, "schedules are checked against the device first"
        ticks = schedule.ticks if multiple == 1 else schedule.ticks * multiple
        if len(early := self.early_ticks(schedule, waveform)):
            ticks = np.concatenate([early * multiple, ticks])
        return Plan(ticks, limits.tick_s, waveform, self.generator is None, self.input_measured)

    def early_ticks(self, schedule: Schedule, waveform: Waveform) -> Ints:
        """In the schedule's ticks, the instants at which the abort levels look before the window."""
        if not self.config.safety.abort_outside:
            return schedule.ticks[:0]
        limits = self.driver.limits()
        rules = Constraints.of(self.config.sampling, limits, schedule.tick_s)
        return early_ticks(schedule.ticks, rules, limits, waveform)

    def connect(self) -> dict[str, str]:
        """Open every device that is not open yet. One error lists all that failed."""
        identity: dict[str, str] = {}
        problems = []
        for device in self.devices:
            role, prefix = ("generator", "generator ") if device is self.generator else ("driver", "")
            try:
                if role not in self.identities:
                    self.identities[role] = call(device, "connect")
                identity |= {f"{prefix}{key}": str(value) for key, value in self.identities[role].items()}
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
                call_within(CLOSE_S, device, "stop")

    def _prepare(self, plan: Plan) -> Playback:
        if self.generator:
            played = call(self.generator, "prepare", plan.waveform)
            sampled = self._prepare_driver(replace(plan, waveform=played.waveform))
            timing_std_s = math.hypot(played.timing_std_s, sampled.timing_std_s)
            playback = replace(
                sampled,
                waveform=played.waveform,
                hold=None,
                shared_clock=False,
                warnings=played.warnings + sampled.warnings,
                timing_std_s=timing_std_s,
            )
        else:
            playback = self._prepare_driver(plan)
        if playback.waveform != plan.waveform:
            check_played(playback.waveform, self.config.safety)
            if input_range := self.input_range:
                input_range.check(playback.waveform)
        return playback

    def _prepare_driver(self, plan: Plan) -> Playback:
        if not (shift := Shift.of(plan, self.driver.limits())):
            playback: Playback = call(self.driver, "prepare", plan)
            return playback
        shifted = shift.plan(plan)
        self.driver.config = shift.config(self.driver.config, shifted)
        return shift.playback(call(self.driver, "prepare", shifted), plan.waveform)

    def scheduler(self, plan: Plan, playback: Playback) -> Scheduler:
        levels, patience = _abort_levels(self.config, self.driver), PATIENCE[self.origin]
        # A stand-in does not keep real time, and ending the run early would not stop an external generator.
        if levels and self.origin == "hardware" and not self.is_external:
            patience = replace(patience, behind_s=self.config.safety.max_blind_s)
        return Scheduler(self.driver, self.generator, plan, playback, levels, patience)

    def setup(self, playback: Playback) -> Setup:
        channels = _with_roles(self.config, self.driver.channels())
        stds_s = playback.delay_stds_s or [channel.delay_std_s for channel in channels]
        source, *outputs = (replace(each, delay_std_s=std_s) for each, std_s in zip(channels, stds_s, strict=True))
        return Setup(
            frequencies_hz=tuple(map(float, playback.waveform.frequencies_hz)),
            channels=(source if self.input_measured else replace(source, unit=self.output.unit), *outputs),
            origin=self.origin,
            has_offset=self.config.excitation.offset != 0,
            shared_clock=playback.shared_clock,
            hold=playback.hold,
            waveform=playback.waveform,
            input_measured=self.input_measured,
            timing_std_s=playback.timing_std_s,
            gain_std=playback.gain_std,
            drive_unit=self.output.unit,
        )


def described_rig(config: Config, *, dry_run: bool = False, emulate: bool = False) -> Rig:
    """The config's devices as far as they can be known with none opened, and no stand-in started."""
    if dry_run and emulate:
        raise InputError("--dry-run and --emulate are two ways to stand in for the rig. Choose one.")
    is_simulator = config.driver.kind == "simulator"
    if emulate and is_simulator:
        raise InputError('driver.kind: "simulator" has no device to emulate. Leave out --emulate.')
    driver, generator = driver_for(config), generator_for(config)
    output = _output_limits(config, driver, generator)
    _abort_levels(config, driver)  # refuses levels that match no channel
    if config.playing >= (inputs := _plant_size(config, driver)[0]):
        raise InputError(f"excitation.drive: there is no drive {config.playing + 1}. Use 1 to {inputs}.")
    origin: Origin = "emulated" if emulate else "simulated" if dry_run or is_simulator else "hardware"
    return Rig(config, origin, driver, generator, output)


def _abort_levels(config: Config, driver: Driver) -> AbortLevels:
    return AbortLevels(
        config.safety,
        driver.channels(),
        input_measured=config.estimation.input == "measured",
        is_biased=bool(config.excitation.offset or config.safety.idle_v),
    )


@contextmanager
def locked(rig: Rig) -> Iterator[None]:
    """Keep other runs off the devices. Stand-ins need no lock."""
    from daq_sampler.files.locks import exclusive

    devices = rig.devices if rig.origin == "hardware" else []
    with ExitStack() as stack:
        for address in {address.casefold(): address for device in devices for address in device.addresses()}.values():
            refusal = DeviceError(f"{address} is in use by another daq-sampler run. Wait for it to end, or stop it.")
            stack.enter_context(exclusive(f"device {address.casefold()}", refusal))
        yield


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


def check_plant_fits(config: Config, driver: Driver) -> None:
    inputs, outputs = _plant_size(config, driver)
    if config.plant and config.plant.inputs != inputs:
        raise InputError(
            f"plant: the rig has {inputs} inputs, but the plant has {config.plant.inputs}. Give b a column, or each "
            "mode an input_gain, for each."
        )
    if config.plant and config.plant.outputs < outputs:
        raise InputError(
            f"plant.numerator: the rig measures {outputs} outputs, but the plant has {config.plant.outputs}. "
            "Give one list of coefficients for each output."
        )
