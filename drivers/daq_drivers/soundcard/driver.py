"""The driver for kind = "soundcard"."""

import math
from dataclasses import replace

import numpy as np

from daq_drivers.channels import WiredDriver, in_units, readable
from daq_drivers.soundcard import cards
from daq_drivers.soundcard.duplex import Duplex, Take
from daq_drivers.soundcard.reception import LISTEN_S, MOST_ROUND_TRIP_S, Reception
from daq_drivers.soundcard.settings import SoundCardSettings
from daq_sampler.acquisition.driver import FoundDevice, Plan, Playback
from daq_sampler.config.schema import Config
from daq_sampler.data.limits import FULL_SCALE, Limits, OutputLimits
from daq_sampler.data.samples import CLIPPED, Channel, Samples, swapped
from daq_sampler.errors import DeviceError, InputError

_PASSBAND = 0.455  # of the rate: 20 kHz at 44.1 kHz. Above it the converters' filters fall, and images alias.
_CODES = 2**16  # many cards and host APIs have no more, whatever format is asked for
_GAIN_STD = 1e-4  # assumed: resistors of 100 ppm/K, and one degree between a calibration and a run
_CLIPPING = 0.999  # of full scale
_MOST_TONES = 500  # each adds to the fit that looks for dropouts
_MOST_FRAMES = 1 << 25  # a run is kept in memory


class SoundCardDriver(WiredDriver):
    Settings = SoundCardSettings
    settings: SoundCardSettings
    prepares_again = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._duplex: Duplex | None = None
        self._reception: Reception | None = None
        self._input_measured = config.estimation.input == "measured"
        self._unit = "V" if self.settings.adc_full_scale_v else FULL_SCALE
        self._dac_v, self._adc_v = self.settings.dac_full_scale_v or 1.0, self.settings.adc_full_scale_v or 1.0
        try:
            self.settings.sockets(input_measured=self._input_measured)
        except ValueError as error:
            raise InputError(f"driver.{error}") from error
        _check_suits_a_loudspeaker(config)

    @classmethod
    def discover(cls) -> list[FoundDevice]:
        return cards.discover()

    def addresses(self) -> tuple[str, ...]:
        return (f"The sound card {self.settings.playback_device or self.settings.device or 'by default'}",)

    def channels(self) -> tuple[Channel, ...]:
        pairs = zip(super().channels(), self.settings.wiring.values(), strict=True)
        wired = [
            channel if entry.sensitivity or "unit" in entry.model_fields_set else replace(channel, unit=self._unit)
            for channel, entry in pairs
        ]
        if not self._input_measured:  # the card's delay cannot be told from the plant's
            wired[0] = replace(wired[0], delay_std_s=math.inf)
        return tuple(wired[k] for k in self._order)

    def units_per_volt(self) -> tuple[float, ...]:
        return tuple(np.take(super().units_per_volt(), self._order).tolist())

    def units_at_zero_v(self) -> tuple[float, ...]:
        return tuple(np.take(super().units_at_zero_v(), self._order).tolist())

    def limits(self) -> Limits:
        rate_hz, tones_hz = self.settings.sample_rate_hz, self.config.excitation.tones_hz
        if max(tones_hz, default=0.0) > (top_hz := _PASSBAND * rate_hz):
            key = "measure.band_hz" if self.config.measure else "excitation.frequencies_hz"
            raise InputError(
                f"{key}: {max(tones_hz):g} Hz is too high for a sound card at {rate_hz:g} Hz, which filters out all "
                f"from about half its rate. Stay under {top_hz:g} Hz, or raise driver.sample_rate_hz."
            )
        step_v = 2 * self._dac_v / _CODES
        ranges_v = [(-self._adc_v, self._adc_v)] * len(self.settings.wiring)
        return Limits(
            tick_s=1 / rate_hz,
            min_gap_s=1 / rate_hz,
            output=OutputLimits(-self._dac_v, self._dac_v, _MOST_TONES, top_hz, step_v, unit=self._unit),
            max_window_s=_MOST_FRAMES / rate_hz,
            latency_s=MOST_ROUND_TRIP_S,
            input_ranges_v=readable(ranges_v, input_measured=self._input_measured),
            reads_before_window=True,
            free_running=True,
        )

    def connect(self) -> dict[str, str]:
        settings, sounddevice = self.settings, cards.library()
        recording, playing = cards.choose(sounddevice, settings.device, settings.playback_device, settings.host_api)
        self._sockets = settings.sockets(input_measured=self._input_measured, card_inputs=recording.inputs)
        self._drives = settings.drives(playing.outputs)
        highest_input, highest_output = max(self._sockets), max(map(max, self._drives))
        if highest_input > recording.inputs:
            remedy = "Choose channels that it has."
            if recording.inputs == 1 and self._input_measured:
                remedy = 'To measure |G| alone with it, set estimation.input = "commanded".'
            raise DeviceError(f"driver.outputs: {recording.name} has no input {highest_input}. {remedy}")
        if highest_output > playing.outputs:
            raise DeviceError(f"driver.drive: {playing.name} has no output {highest_output}. Choose one that it has.")
        self._duplex = Duplex(
            sounddevice,
            (recording, playing),
            (highest_input, highest_output),
            settings.sample_rate_hz,
            settings.buffer_s,
        )
        outputs = "; ".join(" and ".join(map(str, drive)) for drive in self._drives)
        return {
            "model": recording.name,
            "host API": f"{recording.host_api}, at {settings.sample_rate_hz:g} Hz",
            "plays on": f"{playing.name}, output {outputs}",
            "gains": "may differ by a few percent between the inputs; a through calibration takes that out",
        }

    def prepare(self, plan: Plan) -> Playback:
        rate_hz, skipped = self.settings.sample_rate_hz, int(not self._input_measured)
        sockets = [self._sockets[k - skipped] for k in self._order[skipped:]]
        self._take = Take(plan.waveform, rate_hz, self._dac_v, self._drives[self.config.playing], sockets, LISTEN_S)
        names = [channel.name for channel in self.channels()[skipped:]]
        self._reception = Reception(plan, self._take, names, self.round_trip_s)
        # Even one name may stand for two cards behind a sound server, so the estimator always looks for two clocks.
        return Playback(plan.waveform, shared_clock=False, gain_std=_GAIN_STD)

    def start(self) -> None:
        assert self._duplex
        self._duplex.play(self._take)

    def read(self) -> Samples | None:
        assert self._duplex
        assert self._reception
        self._duplex.wait()
        ticks, shares = self._reception.next_rows()
        self.round_trip_s = self._reception.round_trip_s
        if not len(ticks):
            return None
        shares, wired = np.pad(shares, ((0, 0), (int(not self._input_measured), 0))), [*self.settings.wiring.values()]
        values = in_units(self._adc_v * shares.astype(float), (wired[k] for k in self._order))
        block = Samples.of(ticks * (1 / self.settings.sample_rate_hz), values)
        block.flags[np.abs(shares) >= _CLIPPING] = CLIPPED
        return block

    def stop(self) -> None:
        if self._duplex:
            # The latency that PortAudio states is no guide.
            self._duplex.fall_silent(MOST_ROUND_TRIP_S if self.round_trip_s is None else self.round_trip_s)

    def close(self) -> None:
        duplex, self._duplex = self._duplex, None
        if duplex:
            duplex.close()

    @property
    def _order(self) -> list[int]:
        """The input of the drive that plays comes first."""
        return swapped(len(self.settings.wiring), min(self.config.playing, len(self.settings.more_inputs)))


def _check_suits_a_loudspeaker(config: Config) -> None:
    excitation, safety = config.excitation, config.safety
    if config.generator:
        raise InputError(
            "generator: a sound card plays the tones itself. Leave this out, or record another source with any audio "
            "program and give the WAV file to 'daq-sampler estimate'."
        )
    for key, level in (("excitation.offset", excitation.offset), ("safety.idle_v", safety.idle_v)):
        if level:
            raise InputError(f"{key}: a sound card passes no constant level. Leave this out.")
    if excitation.ramp_s == 0:
        raise InputError("excitation.ramp_s: with no ramp, a loudspeaker would get a click. Leave this out.")
    if safety.peak_v is None and "amplitudes" not in excitation.model_fields_set:
        raise InputError(
            "excitation.amplitudes: by default each tone would have an amplitude of 1, which may be the card's full "
            "scale. Start with about 0.01."
        )
