"""A 34465A meter, reading DC volts on its own timer."""

import math
from typing import Any

import numpy as np

from daq_sampler.arrays import Floats
from daq_simulator.bench import Bench
from daq_simulator.visa.scpi import Instrument, ScpiError, block, boolean, choice, conflict, number
from daq_simulator.visa.sensing import first_trigger_s, mean_over

OVERLOAD, TIMING_VIOLATION, MEMORY_OVERFLOW = 1, 4, 16384
_MEASURING, _WAITING = 16, 32
_RANGES_V = (0.1, 1.0, 10.0, 100.0, 1000.0)
_OVERRANGE = 1.2
_OVERLOAD_READING = 9.9e37
_MIN_APERTURE_S = 20e-6
_VIRTUAL_FETCHES = 40
_MOST_VIRTUAL_READINGS = 10_000


def _range_v(text: str) -> float:
    wanted_v = abs(number(-1000, 1000)(text))
    return next(range_v for range_v in _RANGES_V if range_v >= wanted_v)


class Meter34465(Instrument):
    """Reads one channel of the bench. Its clock runs `clock_error_ppm` fast."""

    def __init__(self, bench: Bench, channel: int, clock_error_ppm: float = 0.0) -> None:
        super().__init__(bench, f"Keysight Technologies,34465A,EMULATED{channel},A.03.03-02.40-03.03-00.52-02-01")
        self.clock_error_ppm = clock_error_ppm
        self.memory_readings = 50_000
        self.questionable = 0
        """The event register, which a query clears."""
        self._channel = channel
        self._add_setup_commands()
        self.on("INITiate[:IMMediate]", self._initiate)
        self.on("ABORt", self._abort)
        self.on("DATA:POINts?", self._points)
        self.on("R?", self._remove, number(1, 2e6, 1), optional=1)
        self.on("STATus:OPERation:CONDition?", self._condition)
        self.on("STATus:QUEStionable[:EVENt]?", self._take_questionable)
        self.reset()

    def _add_setup_commands(self) -> None:
        volts = "[SENSe:]VOLTage[:DC]"
        self.on("CONFigure[:VOLTage]:DC", self._configure, _range_v)
        self.setting(f"{volts}:RANGe", "range_v", _range_v, 1000.0)
        self.setting(f"{volts}:ZERO:AUTO", "autozero", boolean, True)
        self.setting(f"{volts}:APERture", "aperture_s", number(_MIN_APERTURE_S, 1, 2e-6), 0.2)
        self.setting("FORMat:BORDer", "byte_order", choice("NORMal", "SWAPped"), "NORM")
        self.setting("FORMat[:DATA]", "format", choice("ASCii", "REAL"), "ASC")
        self.on("FORMat[:DATA]", self._set_format, choice("ASCii", "REAL"), choice("9", "64"), optional=1)
        self.setting("TRIGger:SOURce", "trigger_source", choice("IMMediate", "EXTernal", "BUS"), "IMM")
        self.setting("TRIGger:SLOPe", "trigger_slope", choice("POSitive", "NEGative"), "NEG")
        self.setting("TRIGger:COUNt", "triggers", number(1, 1e9, 1), 1.0)
        self.setting("TRIGger:DELay", "delay_s", number(0, 3600, 1e-6), 160e-6)
        self.setting("SAMPle:SOURce", "sample_source", choice("IMMediate", "TIMer"), "IMM")
        self.setting("SAMPle:TIMer", "tick_s", number(_MIN_APERTURE_S, 3600, 1e-6), 1.0)
        self.setting("SAMPle:COUNt", "count", number(1, 1e9, 1), 1.0)
        self.on("SAMPle:TIMer?", self._tick, choice("MINimum"), optional=1)

    def reset(self) -> None:
        super().reset()
        self._armed_s: float | None = None
        self._memory: Floats = np.empty(0)
        self._taken = 0

    def clear_status(self) -> None:
        super().clear_status()
        self.questionable = 0

    def change(self, key: str, value: Any) -> None:
        if self._armed_s is not None:
            raise conflict("measurement in progress")
        if key == "tick_s" and value < self._reading_s() * (1 - 1e-9):
            raise conflict("sample timer is shorter than a reading")
        super().change(key, value)

    def _configure(self, range_v: float) -> None:
        self.change("range_v", range_v)
        self.state |= {"autozero": True, "aperture_s": 0.2, "trigger_source": "IMM", "count": 1.0}

    def _set_format(self, kind: str, _length: str = "") -> None:
        self.change("format", kind)

    def _reading_s(self) -> float:
        """The shortest aperture keeps up 50,000 readings a second. Longer ones carry some overhead."""
        aperture_s: float = self.state["aperture_s"]
        return (2 if self.state["autozero"] else 1) * (aperture_s + min(aperture_s - _MIN_APERTURE_S, 20e-6))

    def _tick(self, limit: str = "") -> str:
        return self.formatted(self._reading_s() if limit else self.state["tick_s"])

    def _initiate(self) -> None:
        if self._armed_s is not None:
            raise ScpiError(-213, "INIT ignored")
        self._armed_s, self._memory, self._taken = self.bench.now_s, np.empty(0), 0
        if self.state["sample_source"] == "TIM" and self.state["tick_s"] < self._reading_s() * (1 - 1e-9):
            self.questionable |= TIMING_VIOLATION

    def _abort(self) -> None:
        self._armed_s = None

    def _trigger_s(self) -> float | None:
        source = self.state["trigger_source"]
        if self._armed_s is None or source == "BUS":
            return None
        if source == "IMM":
            return self._armed_s
        pulse_s = first_trigger_s(self.bench, self._armed_s)
        return pulse_s and pulse_s + (1e-6 if self.state["trigger_slope"] == "NEG" else 0.0)

    def _condition(self) -> str:
        self._catch_up()
        waiting = self._armed_s is not None and self._trigger_s() is None
        return f"{_MEASURING * (self._armed_s is not None) + _WAITING * waiting:+d}"

    def _take_questionable(self) -> str:
        self._catch_up()
        bits, self.questionable = self.questionable, 0
        return f"{bits:+d}"

    def _points(self) -> str:
        self._catch_up()
        if not len(self._memory) and (timing := self._timing_s()) and not self.bench.realtime:
            first_end_s, step_s, _ = timing
            count = int(self.state["count"])
            more = min(count - self._taken, _MOST_VIRTUAL_READINGS, 1 + count // _VIRTUAL_FETCHES)
            self.bench.wait_until(first_end_s + (self._taken + more - 0.999) * step_s)
            self._catch_up()
        return f"{len(self._memory):+d}"

    def _remove(self, most: float = math.inf) -> bytes:
        self._catch_up()
        count = int(min(most, len(self._memory)))
        readings, self._memory = self._memory[:count], self._memory[count:]
        if self.state["format"] == "ASC":
            return block(",".join(map(self.formatted, readings)).encode())
        return block(readings.astype("<f8" if self.state["byte_order"] == "SWAP" else ">f8").tobytes())

    def _timing_s(self) -> tuple[float, float, float] | None:
        """On the bench's clock: when the first reading ends, the time between readings, and their aperture."""
        if (trigger_s := self._trigger_s()) is None:
            return None
        state, speed = self.state, 1 + self.clock_error_ppm * 1e-6
        step_s = state["tick_s"] if state["sample_source"] == "TIM" else state["delay_s"] + self._reading_s()
        first_end_s = trigger_s + (state["delay_s"] + state["aperture_s"]) / speed
        return first_end_s, max(step_s, self._reading_s()) / speed, state["aperture_s"] / speed

    def _catch_up(self) -> None:
        """Take the readings whose time has come."""
        if not (timing := self._timing_s()):
            return
        first_end_s, step_s, aperture_s = timing
        due = min(int(self.state["count"]), math.floor((self.bench.now_s - first_end_s) / step_s) + 1)
        if due <= self._taken:
            return
        if len(self._memory) + due - self._taken > self.memory_readings:
            self.questionable |= MEMORY_OVERFLOW
        indices = np.arange(max(self._taken, due - self.memory_readings), due)
        volts = mean_over(self.bench, self._channel, first_end_s - aperture_s / 2 + step_s * indices, aperture_s)
        overloaded = np.abs(volts) > _OVERRANGE * self.state["range_v"]
        self.questionable |= OVERLOAD * bool(overloaded.any())
        readings = np.where(overloaded, np.sign(volts) * _OVERLOAD_READING, volts)
        self._memory, self._taken = np.concatenate([self._memory, readings])[-self.memory_readings :], due
        if due == self.state["count"]:
            self._armed_s = None
