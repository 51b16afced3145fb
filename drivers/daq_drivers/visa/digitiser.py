"""What a scope and a set of meters have in common: they read a dense grid, of which the scheduled points are kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from daq_drivers.channels import in_units
from daq_drivers.visa.link import Link
from daq_drivers.visa.profiles import Profile
from daq_drivers.visa.settings import DigitiserSettings
from daq_sampler.acquisition.driver import Plan, Playback
from daq_sampler.arrays import Flags, Floats
from daq_sampler.config.schema import Config
from daq_sampler.data.limits import Limits
from daq_sampler.data.samples import MISSED, Samples
from daq_sampler.errors import DaqWarning, DeviceError

POLL_S = 0.05
TRIGGER_REMEDY = "Connect the generator's rear Ext Trig socket to its external trigger input."
_NOTICEABLE = 1e-3  # a relative error in G
_BUSY_S = 0.1


def round_values(lowest: float) -> Iterator[float]:
    """1, 2, 5, 10, 20 and so on, from the first that is at least `lowest`."""
    exponent = math.floor(math.log10(lowest))
    while True:
        yield from (value for digit in (1, 2, 5) if (value := float(f"{digit}e{exponent}")) >= lowest * (1 - 1e-9))
        exponent += 1


def _parted_s(plan: Plan, ppm: float) -> float:
    """Clocks that part from the trigger on turn the phase by as much as they have parted in mid-window."""
    return (plan.lead_s + float(plan.ticks[plan.early :].mean()) * plan.tick_s) * ppm * 1e-6


class Digitiser(ABC):
    def __init__(self, config: Config, settings: DigitiserSettings, profile: Profile) -> None:
        self._config, self._settings, self._base_profile = config, settings, profile
        self._wiring = list(settings.wiring.values())
        self._input_measured = config.estimation.input == "measured"
        self._columns = list(range(0 if self._input_measured else 1, len(self._wiring)))
        self._triggered = config.generator is not None and config.generator.kind != "external"
        self._top_hz = config.excitation.tones_hz[-1]
        self._links: list[Link] = []
        self._armed = False

    @abstractmethod
    def limits(self) -> Limits: ...

    @abstractmethod
    def instruments(self) -> dict[str, str]:
        """The address of each instrument, by what it is called in messages."""

    @abstractmethod
    def prepare(self, plan: Plan) -> Playback: ...

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def read(self) -> Samples | None: ...

    def connect(self) -> dict[str, str]:
        self.close()
        profile, instruments = self._base_profile, self.instruments()
        self._links = [self._settings.link(role, address, profile) for role, address in instruments.items()]
        identity: dict[str, str] = {}
        problems = []
        for role, link in zip(instruments, self._links, strict=True):
            prefix = f"{role} " if len(instruments) > 1 else ""
            try:
                found = link.connect(profile.identity, self._settings.model)
                identity |= {prefix + key: value for key, value in found.items()}
            except DeviceError as error:
                problems.append(str(error))
        if problems:
            raise DeviceError("\n".join(problems))
        return identity

    def take_links_of(self, other: "Digitiser") -> None:
        """In place of `connect`, from one for the same instruments."""
        self._links, other._links = other._links, []

    def stop(self) -> None:
        """A digitiser drives nothing, so one that cannot be stopped is no danger."""
        armed, self._armed = self._armed, False
        for link in self._links if armed else []:
            if link.is_healthy and link.is_free(_BUSY_S):
                with suppress(DeviceError):
                    link.send(self._base_profile.abort)

    def close(self) -> None:
        for link in self._links:
            link.close()

    def _samples(self, columns: list[tuple[Floats, Floats, Flags]]) -> Samples:
        """Rows from the times, volts and flags of each measured channel."""
        if not self._input_measured:
            times_s, volts, flags = columns[0]
            columns = [(times_s, np.zeros_like(volts), np.zeros_like(flags)), *columns]
        times_s, volts, flags = (np.column_stack(part) for part in zip(*columns, strict=True))
        return Samples(times_s, np.where(flags & MISSED, np.nan, in_units(volts, self._wiring)), flags)

    def _playback(
        self, plan: Plan, warnings: tuple[DaqWarning, ...], clock_ppm: float, stamp_std_s: float = 0.0
    ) -> Playback:
        """The clocks may be apart by anything up to `clock_ppm`, each value as likely as any other."""
        drift_std_s = _parted_s(plan, clock_ppm) / math.sqrt(3)
        timing_std_s = math.hypot(self._base_profile.timing_std_s, drift_std_s, stamp_std_s)
        return Playback(plan.waveform, shared_clock=False, warnings=warnings, timing_std_s=timing_std_s)

    def _clock_warnings(self, plan: Plan, clocks: str, ppm: float, remedy: str) -> tuple[DaqWarning, ...]:
        turn_rad = math.tau * self._top_hz * _parted_s(plan, ppm)
        if turn_rad < _NOTICEABLE:
            return ()
        effect = "the error bars do not include" if self._input_measured else "widens the error bars"
        message = (
            f"{clocks} keep their own time. If they are {ppm:g} ppm apart, the phase at {self._top_hz:g} Hz is off by "
            f"{math.degrees(turn_rad):.2g} degrees, which {effect}."
        )
        return (DaqWarning("separate-clocks", message, remedy),)

    def _aperture_warnings(self, aperture_s: float, remedy: str) -> tuple[DaqWarning, ...]:
        """Averaging takes the same from input and output, so it matters only where the input is not measured."""
        loss = 1 - float(np.sinc(self._top_hz * aperture_s))
        if self._input_measured or loss < _NOTICEABLE:
            return ()
        message = f"Each reading is a mean over {aperture_s:g} s, so the gain at {self._top_hz:g} Hz is {loss:.2%} low."
        return (DaqWarning("aperture", message, remedy),)
