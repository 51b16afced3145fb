"""A generator that the user runs by hand."""

from daq_sampler.acquisition.driver import Generator, Playback
from daq_sampler.data.limits import OutputLimits
from daq_sampler.data.waveform import Waveform


class ExternalGenerator(Generator):
    """The config says which tones it plays. Starting and stopping it is up to the user."""

    def limits(self) -> OutputLimits:
        return OutputLimits()

    def connect(self) -> dict[str, str]:
        return {"model": "external generator"}

    def prepare(self, waveform: Waveform) -> Playback:
        return Playback(waveform, shared_clock=False)

    def start(self) -> None:
        """It is running already."""

    def stop(self) -> None:
        """It is out of our reach."""

    def close(self) -> None:
        """Nothing was opened."""
