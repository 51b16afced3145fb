"""The driver of an Arduino Uno or Nano that runs the daq-sampler firmware."""

from contextlib import suppress
from pathlib import Path

from daq_drivers.channels import WiredDriver
from daq_drivers.mcu.board import UNO, SerialSettings, uno_limits
from daq_drivers.mcu.link import Link
from daq_drivers.mcu.ports import list_ports, ports_hint
from daq_drivers.mcu.program import compile_plan
from daq_drivers.mcu.protocol import VERSION, Kind
from daq_drivers.mcu.stream import Stream, bring_to_rest
from daq_sampler.acquisition.driver import FoundDevice, Plan, Playback
from daq_sampler.config.schema import Config
from daq_sampler.data.limits import Limits
from daq_sampler.data.samples import Samples
from daq_sampler.errors import DeviceError, InputError

# A run whose samples nobody collects is ended after this long, or after so many reply time-outs if that is longer.
_UNREAD_LIMIT_S, _UNREAD_TIMEOUTS = 5.0, 3


class SerialDriver(WiredDriver):
    Settings = SerialSettings
    settings: SerialSettings
    prepares_again = True  # opening the port again would reset the board, and its output with it

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._link: Link | None = None
        self._stream: Stream | None = None
        if self.settings.drive != "pwm" and self.settings.pwm_filter_hz:
            raise InputError(f'driver.pwm_filter_hz: the drive is "{self.settings.drive}", not "pwm". Remove it.')
        if config.generator is None and self.settings.drive == "pwm":
            _check_pwm_wiring(self.settings.pwm_filter_hz, config.estimation.input == "measured")

    @classmethod
    def discover(cls) -> list[FoundDevice]:
        return list_ports()

    def addresses(self) -> tuple[str, ...]:
        port = self.settings.port
        if port is None:
            return ()
        return (str(Path(port).resolve()) if port.startswith("/") else port.upper().removeprefix("\\\\.\\"),)

    def limits(self) -> Limits:
        measured = self.config.estimation.input == "measured"
        return uno_limits(self.settings, generates=self.config.generator is None, input_measured=measured)

    def connect(self) -> dict[str, str]:
        port = self.settings.port
        if port is None:
            raise InputError(f"driver.port: this is required to reach a board. {ports_hint()}")
        self._link = Link(port, self.settings.baud, self.settings.timeout_s)
        self._hello = hello = self._link.greet()
        if hello.board != UNO:
            raise DeviceError(
                f"The firmware on {port} ({hello.board.name!r}) is not this version's. {self._link.reflash}"
            )
        built_in = {"built-in schedule": f"{hello.built_in_count} instants"} if hello.built_in_count else {}
        return {"model": "ATmega328P (Arduino Uno or Nano)", "address": port, "protocol": str(VERSION)} | built_in

    def prepare(self, plan: Plan) -> Playback:
        assert self._link is not None, "connect comes first"
        program = compile_plan(plan, self.settings, self._hello)
        self.stop()
        bring_to_rest(self._link)  # a program that was killed may have left it playing
        if self._link.ask(Kind.CONFIGURE, program.configuration.pack()) != program.configuration.confirmation():
            raise DeviceError(f"The firmware on {self._link.name} did not take the tones as sent. {self._link.reflash}")
        unread_limit_s = max(_UNREAD_LIMIT_S, _UNREAD_TIMEOUTS * self.settings.timeout_s)
        self._stream = Stream(self._link, program, unread_limit_s)
        self._stream.preload()
        return program.playback

    def start(self) -> None:
        assert self._stream is not None, "prepare comes first"
        self._stream.start()

    def read(self) -> Samples | None:
        assert self._stream is not None, "prepare comes first"
        return self._stream.read()

    def stop(self) -> None:
        if stream := self._stream:
            stream.stop()

    def close(self) -> None:
        with suppress(DeviceError):
            self.stop()
        if self._link:
            self._link.close()
        self._link = self._stream = None


def _check_pwm_wiring(filter_hz: float | None, input_measured: bool) -> None:
    if input_measured and filter_hz is None:
        raise InputError(
            "driver.pwm_filter_hz: bare PWM is only ever high or low, so it cannot be measured as the input. "
            'Put an RC filter after pin 3 and give its corner here, or set estimation.input = "commanded".'
        )
    if not input_measured and filter_hz is not None:
        raise InputError(
            'driver.pwm_filter_hz: with estimation.input = "commanded" the filter would be taken for part of the '
            'plant. Wire its output to A0 and use "measured", or remove this key if the filter is what you measure.'
        )
