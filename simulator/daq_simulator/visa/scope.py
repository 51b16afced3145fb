"""An InfiniiVision oscilloscope, taking single records."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daq_simulator.bench import Bench
from daq_simulator.visa.scpi import Instrument, ScpiError, block, boolean, choice, conflict, number
from daq_simulator.visa.sensing import first_trigger_s, mean_over

_RUNNING = 8
_HOLE, _CLIPPED_LOW, _CLIPPED_HIGH, _MIDDLE_CODE = 0, 1, 0xFFFF, 0x8000
_DIVISIONS = 10
_CONVERTER_SPAN = 1.25  # of the screen's height
_HIGH_RESOLUTION_SPAN_S = 200e-6  # from here up, averaging gives 12 bits
_LONGEST_DELAY_S = 500.0
_POINTS = number(100, 8e6, 1)


@dataclass(frozen=True)
class _Trace:
    codes: np.ndarray
    step_s: float
    first_s: float
    step_v: float
    centre_v: float


class InfiniiVision(Instrument):
    """`wiring` gives the bench channel at each of the scope's inputs, and `probes` the attenuation before it."""

    def __init__(self, bench: Bench, wiring: dict[int, int], probes: dict[int, float] | None = None) -> None:
        self._inputs = range(1, 3 if max(wiring) <= 2 else 5)
        super().__init__(bench, f"KEYSIGHT TECHNOLOGIES,DSO-X 301{len(self._inputs)}T,EMULATED,07.50.2021102830")
        self.record_points = 62_500
        """Of the measurement record. The scope chooses it, and some give as few as 7,680."""
        self.holes = slice(0)
        """The points of each record that hold no data."""
        self._wiring, self._probes = wiring, probes or {}
        self._add_acquisition_commands()
        self._add_waveform_commands()
        for channel in self._inputs:
            self._add_channel_commands(channel)
        self.reset()

    def _add_acquisition_commands(self) -> None:
        sources = choice("EXTernal", "LINE", *(f"CHANnel{channel}" for channel in self._inputs))
        self.setting("TIMebase:MODE", "time_mode", choice("MAIN", "WINDow", "XY", "ROLL"), "MAIN")
        self.setting("TIMebase:REFerence", "reference", choice("LEFT", "CENTer", "RIGHt"), "CENT")
        self.setting("TIMebase:RANGe", "span_s", number(50e-9, 500), 1e-3)
        self.setting("TIMebase:POSition", "position_s", number(), 0.0)
        self.setting("ACQuire:TYPE", "type", choice("NORMal", "AVERage", "HRESolution", "PEAK"), "NORM")
        self.setting("TRIGger:MODE", "trigger_mode", choice("EDGE", "GLITch", "PATTern"), "EDGE")
        self.setting("TRIGger[:EDGE]:SOURce", "trigger_source", sources, "CHAN1")
        self.setting("TRIGger[:EDGE]:SLOPe", "trigger_slope", choice("POSitive", "NEGative", "EITHer"), "POS")
        self.setting("TRIGger[:EDGE]:LEVel", "trigger_level_v", number(-8, 8), 0.0)
        self.setting("EXTernal:PROBe", "trigger_probe", number(0.1, 1000), 10.0)
        self.setting("TRIGger:SWEep", "sweep", choice("AUTO", "NORMal"), "AUTO")
        self.on("TRIGger:FORCe", self._force)
        self.on("SINGle", self._arm)
        self.on("STOP", self._stop)
        self.on("AER?", self._armed_event)
        self.on("OPERegister:CONDition?", self._condition)

    def _add_waveform_commands(self) -> None:
        self.setting("WAVeform:SOURce", "source", choice(*(f"CHANnel{channel}" for channel in self._inputs)), "CHAN1")
        self.setting("WAVeform:FORMat", "format", choice("WORD", "BYTE"), "BYTE")
        self.setting("WAVeform:BYTeorder", "byte_order", choice("LSBFirst", "MSBFirst"), "MSBF")
        self.setting("WAVeform:UNSigned", "unsigned", boolean, True)
        self.setting("WAVeform:POINts", "points", _POINTS, 1000.0)
        self.setting("WAVeform:POINts:MODE", "points_mode", choice("NORMal", "MAXimum", "RAW"), "NORM")
        self.on("WAVeform:POINts", self._set_points, str)
        self.on("WAVeform:POINts?", self._points_to_send)
        self.on("WAVeform:PREamble?", self._preamble)
        self.on("WAVeform:DATA?", self._data)

    def _add_channel_commands(self, channel: int) -> None:
        header = f"CHANnel{channel}"
        self.setting(f"{header}:DISPlay", f"shown{channel}", boolean, channel == 1)
        self.setting(f"{header}:PROBe", f"probe{channel}", number(0.1, 10_000), 10.0)
        self.setting(f"{header}:COUPling", f"coupling{channel}", choice("DC", "AC"), "DC")
        self.setting(f"{header}:RANGe", f"span_v{channel}", partial(self._volts, channel, 0.008, 40), 40.0)
        self.setting(f"{header}:OFFSet", f"centre_v{channel}", partial(self._volts, channel, -50, 50), 0.0)

    def _volts(self, channel: int, low_v: float, high_v: float, text: str) -> Any:
        probe = self.state[f"probe{channel}"]
        return number(low_v * probe, high_v * probe)(text)

    def reset(self) -> None:
        super().reset()
        self._running, self._armed, self._traces = True, False, dict[int, _Trace]()
        self._armed_s: float | None = None
        self._forced_s: float | None = None

    def clear_status(self) -> None:
        super().clear_status()
        self._armed = False

    def change(self, key: str, value: Any) -> None:
        if key == "position_s":  # the nearest possible setting is taken, without an error
            value = min(max(value, -self.state["span_s"] / 2), _LONGEST_DELAY_S)
        super().change(key, value)

    def _first_s(self) -> float:
        divisions = {"LEFT": 1, "CENT": 5, "RIGH": 9}[self.state["reference"]]
        return float(self.state["position_s"] - self.state["span_s"] * divisions / _DIVISIONS)

    def _arm(self) -> None:
        if self.state["time_mode"] != "MAIN":
            raise conflict("single records need the main time base")
        self._running, self._armed, self._traces = True, True, {}
        self._armed_s, self._forced_s = self.bench.now_s + max(0.0, -self._first_s()), None

    def _force(self) -> None:
        if self._armed_s is not None and self._trigger_s() is None:
            self._forced_s = max(self._armed_s, self.bench.now_s)

    def _stop(self) -> None:
        self._finish_if_due()
        self._running, self._armed_s = False, None

    def _armed_event(self) -> str:
        if self._armed_s is None or not self.bench.wait_until(self._armed_s, 0.0):
            return "+0"
        armed, self._armed = self._armed, False
        return f"{armed:+d}"

    def _trigger_s(self) -> float | None:
        if self._armed_s is None:
            return None
        if self._forced_s is not None:
            return self._forced_s
        state = self.state
        watches_line = (state["trigger_mode"], state["trigger_source"]) == ("EDGE", "EXT")
        between_logic_levels = 0.4 < state["trigger_level_v"] / state["trigger_probe"] < 2.4
        return first_trigger_s(self.bench, self._armed_s) if watches_line and between_logic_levels else None

    def _condition(self) -> str:
        self._finish_if_due(waiting=True)
        return f"{_RUNNING * self._running:+d}"

    def _finish_if_due(self, *, waiting: bool = False) -> None:
        if (trigger_s := self._trigger_s()) is None:
            return
        speed = 1 + self.bench.section.clock_error_ppm * 1e-6
        end_s = trigger_s + (self._first_s() + self.state["span_s"]) / speed
        if self.bench.wait_until(end_s, 0.0) if waiting else self.bench.now_s >= end_s:
            shown = [channel for channel in self._inputs if self.state[f"shown{channel}"]]
            self._traces = {channel: self._record(channel, trigger_s, speed) for channel in shown}
            self._running, self._armed_s = False, None

    def _record(self, channel: int, trigger_s: float, speed: float) -> _Trace:
        state = self.state
        step_s, averaged = state["span_s"] / self.record_points, state["type"] == "HRES"
        times_s = trigger_s + (self._first_s() + step_s * np.arange(self.record_points)) / speed
        volts = mean_over(self.bench, self._wiring.get(channel), times_s, step_s if averaged else 0.0)
        volts = volts / self._probes.get(channel, 1.0) * state[f"probe{channel}"]
        if state[f"coupling{channel}"] == "AC":
            volts -= volts.mean()
        step_v, centre_v = state[f"span_v{channel}"] * _CONVERTER_SPAN / 2**16, state[f"centre_v{channel}"]
        grain = 2**4 if averaged and state["span_s"] >= _HIGH_RESOLUTION_SPAN_S else 2**8
        codes = np.rint((volts - centre_v) / step_v / grain) * grain + _MIDDLE_CODE
        codes = np.clip(codes, _CLIPPED_LOW, _CLIPPED_HIGH).astype(np.int64)
        codes[self.holes] = _HOLE
        return _Trace(codes, step_s, self._first_s(), step_v, centre_v)

    def _set_points(self, text: str) -> None:
        self.change("points", _POINTS(text))
        if text.upper().startswith("MAX"):
            self.change("points_mode", "MAX")

    def _points_to_send(self) -> str:
        """0 until a record has been taken."""
        trace, stride = self._selected()
        return f"{len(trace.codes[::stride]):+d}"

    def _selected(self) -> tuple[_Trace, int]:
        """The source's record, and how many of its points lie between two that are sent."""
        trace = self._traces.get(int(self.state["source"][-1]), _Trace(np.empty(0, np.int64), 0.0, 0.0, 0.0, 0.0))
        if self.state["points_mode"] != "NORM":  # only the measurement record has the bits that averaging gains
            trace = replace(trace, codes=np.where(trace.codes > _CLIPPED_LOW, trace.codes & 0xFF00, trace.codes))
        return trace, max(1, -(-len(trace.codes) // int(self.state["points"])))

    def _preamble(self) -> str:
        trace, stride = self._selected()
        word = self.state["format"] == "WORD"
        middle_code = (_MIDDLE_CODE if word else _MIDDLE_CODE >> 8) * self.state["unsigned"]
        kind = ("NORM", "PEAK", "AVER", "HRES").index(self.state["type"])
        return (
            f"{word:+d},{kind:+d},{len(trace.codes[::stride]):+d},+1,{trace.step_s * stride:+.8E},{trace.first_s:+.8E},"
            f"+0,{trace.step_v * (1 if word else 256):+.8E},{trace.centre_v:+.8E},{middle_code:+d}"
        )

    def _data(self) -> bytes:
        trace, stride = self._selected()
        if not len(trace.codes):
            raise ScpiError(109, "No Data For Operation")
        codes = trace.codes[::stride] ^ (0 if self.state["unsigned"] else _MIDDLE_CODE)
        if self.state["format"] == "BYTE":
            return block((codes >> 8).astype(np.uint8).tobytes())
        return block(codes.astype("<u2" if self.state["byte_order"] == "LSBF" else ">u2").tobytes())
