"""Opening a rig's devices, or their stand-ins, for one run or for all the rounds of a measurement."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from daq_sampler.acquisition.calls import call, call_within
from daq_sampler.acquisition.driver import Device, Driver, Generator
from daq_sampler.config.schema import Config
from daq_sampler.jobs.devices import (
    CLOSE_S,
    Rig,
    Simulation,
    check_plant_fits,
    described_rig,
    driver_for,
    generator_for,
    locked,
    simulation_for,
)


class OpenRig:
    """Serves one round after another. A device that `prepares_again` stays connected, and any other is made anew.

    `is_locked` says that the caller already keeps other runs off the devices.
    """

    def __init__(
        self, *, dry_run: bool = False, emulate: bool = False, realtime: bool = False, is_locked: bool = False
    ) -> None:
        self._dry_run, self._emulate, self._realtime, self._is_locked = dry_run, emulate, realtime, is_locked
        self._stack = ExitStack()
        self._opened_for: Config | None = None
        self._simulation: Simulation | None = None
        self._emulated: Config | None = None
        self._driver: Driver | None = None
        self._generator: Generator | None = None
        self._identities: dict[str, dict[str, str]] = {}

    @contextmanager
    def round(self, config: Config) -> Iterator[Rig]:
        """The devices, set to this config. `Rig.connect` opens those that are not open yet."""
        rig = described_rig(config, dry_run=self._dry_run, emulate=self._emulate)
        if self._opened_for is None or _wiring(self._opened_for) != _wiring(config):
            self.close()
            self._open(rig)
        elif self._simulation:
            self._simulation.pause()
        if self._emulated:
            config = config.model_copy(update={"driver": self._emulated.driver, "generator": self._emulated.generator})
        try:
            for device in filter(None, (self._generator, self._driver)):
                call(device, "reconfigure", config)
            if self._simulation and not self._emulate:
                self._driver = self._driver or self._simulation.driver(
                    None if config.driver.kind == "simulator" else rig.driver
                )
            else:
                self._driver = self._driver or driver_for(config)
                self._generator = self._generator or generator_for(config)
            yield replace(
                rig,
                driver=self._driver,
                generator=self._generator,
                simulation=self._simulation,
                identities=self._identities,
            )
        finally:
            self._close_devices(keep=True)

    def close(self) -> None:
        self._close_devices(keep=False)
        self._opened_for = self._simulation = self._emulated = None
        self._stack.close()

    def _open(self, rig: Rig) -> None:
        if rig.origin != "hardware":
            check_plant_fits(rig.config, rig.driver)
            self._simulation = simulation_for(rig.config, realtime=self._realtime)
            if self._emulate:
                self._emulated = self._stack.enter_context(self._simulation.emulated())
        elif not self._is_locked:
            self._stack.enter_context(locked(rig))
        self._opened_for = rig.config

    def _close_devices(self, *, keep: bool) -> None:
        if self._driver and not self._stays_open("driver", self._driver, keep):
            self._driver = None
        if self._generator and not self._stays_open("generator", self._generator, keep):
            self._generator = None

    def _stays_open(self, role: str, device: Device, keep: bool) -> bool:
        if keep and device.prepares_again and role in self._identities:
            return True
        self._identities.pop(role, None)
        call_within(CLOSE_S, device, "close")
        return False


def _wiring(config: Config) -> tuple[object, ...]:
    return config.driver, config.generator, config.plant


@contextmanager
def open_rig(config: Config, *, emulate: bool = False, realtime: bool = False) -> Iterator[Rig]:
    """For one run: the devices, locked against other runs but not yet connected. They are closed on the way out."""
    with closing(OpenRig(emulate=emulate, realtime=realtime)) as opened, opened.round(config) as rig:
        yield rig
