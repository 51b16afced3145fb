"""The driver of VISA digitisers."""

from daq_drivers.channels import WiredDriver
from daq_drivers.visa.digitiser import Digitiser
from daq_drivers.visa.discovery import find_instruments, instrument_name
from daq_drivers.visa.meters import Meters
from daq_drivers.visa.scope import Scope
from daq_drivers.visa.settings import DigitiserSettings
from daq_sampler.acquisition.driver import FoundDevice, Plan, Playback
from daq_sampler.config.schema import Config
from daq_sampler.data.limits import Limits
from daq_sampler.data.samples import Samples


class VisaDriver(WiredDriver):
    """A scope or a set of meters, as the model says. Either only samples, and needs a [generator]."""

    Settings = DigitiserSettings
    settings: DigitiserSettings
    prepares_again = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._kind = Scope if self.settings.instrument_type == "scope" else Meters
        self._digitiser: Digitiser = self._kind(config, self.settings)

    @classmethod
    def discover(cls) -> list[FoundDevice]:
        """All VISA instruments, generators too. The search may broadcast on the network."""
        return find_instruments()

    def addresses(self) -> tuple[str, ...]:
        return tuple(map(instrument_name, self._digitiser.instruments().values()))

    def limits(self) -> Limits:
        return self._digitiser.limits()

    def connect(self) -> dict[str, str]:
        return self._digitiser.connect()

    def reconfigure(self, config: Config) -> None:
        super().reconfigure(config)
        before, self._digitiser = self._digitiser, self._kind(config, self.settings)
        self._digitiser.take_links_of(before)

    def prepare(self, plan: Plan) -> Playback:
        return self._digitiser.prepare(plan)

    def start(self) -> None:
        self._digitiser.start()

    def read(self) -> Samples | None:
        return self._digitiser.read()

    def stop(self) -> None:
        self._digitiser.stop()

    def close(self) -> None:
        self._digitiser.close()
