"""Channel 1 of a 33500B-series generator, playing arbitrary waveforms in triggered bursts."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from daq_sampler.arrays import Floats
from daq_simulator.bench import Bench
from daq_simulator.visa.scpi import Instrument, ScpiError, boolean, choice, conflict, number, out_of_range
from daq_simulator.visa.smoothing import Smoothed

_SOURCE_OHMS = 50.0
_OPEN_CIRCUIT_PEAK_V = 10.0
_OPEN_CIRCUIT_MIN_VPP = 0.002
_DAC_FULL_SCALE = 32767
_MEMORY_POINTS = 1_000_000
_BUILT_IN = "EXP_RISE"
_LEVEL_CHANGE_S = 0.01  # how long the instrument takes over a new level, where time is virtual
_FREE_RUN_S = 1.0  # how much of a free-running output is put on the bench
_TRIGGER_LATENCY_S = 0.02


def _divider(load_ohms: float) -> float:
    return 1 / (1 + _SOURCE_OHMS / load_ohms)


def _load(text: str) -> float:
    return math.inf if re.fullmatch("INF(INITY)?", text.upper()) else float(number(1, 10e3)(text))


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z]\w{0,11}", name := text.strip('"')):
        raise ScpiError(-224, "Illegal parameter value")
    return name.upper()


class Generator33500(Instrument):
    """`load_ohms` is what the output is really connected to."""

    digits = 15

    def __init__(self, bench: Bench, load_ohms: float = math.inf) -> None:
        super().__init__(bench, "Agilent Technologies,33511B,EMULATED,5.02-1.19-2.00-58-00")
        self.trigger_wired = True
        self.filter_delay_points = 2.0
        """How far the smoothing filter's output lags the trigger pulse. Any filter lags; this figure is a guess."""
        self._load_ohms = load_ohms
        self._memory: dict[str, Floats] = {}
        self._burst: Smoothed | None = None
        self._burst_start_s = 0.0
        self._changed = False
        self._add_waveform_commands()
        self._add_output_commands()
        self.reset()
        self._changed = False

    def _add_waveform_commands(self) -> None:
        source = "[SOURce[1]:]"
        self.setting("FORMat:BORDer", "byte_order", choice("NORMal", "SWAPped"), "NORM")
        self.on(f"{source}DATA:VOLatile:CLEar", self._clear_memory)
        self.on(f"{source}DATA:ARBitrary", self._store, _name, self.take_block)
        self.setting(f"{source}FUNCtion", "function", choice("SINusoid", "ARBitrary", "DC"), "SIN")
        self.setting(f"{source}FUNCtion:ARBitrary", "selected", _name, _BUILT_IN)
        self.setting(f"{source}FUNCtion:ARBitrary:FILTer", "filter", choice("NORMal", "STEP", "OFF"), "STEP")
        self.setting(f"{source}FUNCtion:ARBitrary:SRATe", "rate_hz", number(1e-6, 160e6, 1e-6), 40e3)
        self.setting(f"{source}VOLTage", "vpp", number(), 0.1)
        self.setting(f"{source}VOLTage:OFFSet", "offset_v", number(), 0.0)
        self.setting(f"{source}VOLTage:RANGe:AUTO", "autorange", boolean, True)
        self.setting(f"{source}BURSt:MODE", "burst_mode", choice("TRIGgered", "GATed"), "TRIG")
        self.setting(f"{source}BURSt:NCYCles", "cycles", number(1, 1e8, 1), 1.0)
        self.setting(f"{source}BURSt:STATe", "burst", boolean, False)

    def _add_output_commands(self) -> None:
        self.setting("OUTPut[1]", "output", boolean, False)
        self.setting("OUTPut[1]:LOAD", "load_ohms", _load, _SOURCE_OHMS)
        self.setting("OUTPut:TRIGger", "trigger_out", boolean, False)
        self.setting("OUTPut:TRIGger:SLOPe", "trigger_slope", choice("POSitive", "NEGative"), "POS")
        self.setting("TRIGger[1]:SOURce", "trigger_source", choice("IMMediate", "EXTernal", "TIMer", "BUS"), "IMM")
        self.on("*TRG", self._trigger)
        self.on("ABORt", self._abort)

    @property
    def is_playing(self) -> bool:
        return self._burst is not None and self.bench.now_s < self._burst_start_s + self._burst.duration_s

    def reset(self) -> None:
        super().reset()
        self._clear_memory()
        self._abort()

    def change(self, key: str, value: Any) -> None:
        state = self.state | {key: value}
        if key == "load_ohms":  # only the displayed levels change
            ratio = _divider(value) / _divider(self.state["load_ohms"])
            state |= {"vpp": state["vpp"] * ratio, "offset_v": state["offset_v"] * ratio}
        self._check(state)
        if key not in ("vpp", "offset_v", "output", "load_ohms", "autorange"):
            self._burst = None
        self.state, self._changed = state, True

    def operation_complete(self) -> str:
        if self._burst is not None:
            end_s = self._burst_start_s + self._burst.duration_s
            self.bench.wait_until(end_s + 1e-9)
        return "1"

    def after_message(self) -> None:
        if self._changed:
            self._changed, playing = False, self.is_playing
            self._drive(self.bench.now_s)
            if playing and not self.bench.realtime:
                self.bench.wait_until(self.bench.now_s + _LEVEL_CHANGE_S)

    def _check(self, state: dict[str, Any]) -> None:
        shown = _divider(state["load_ohms"])
        peak_v = _OPEN_CIRCUIT_PEAK_V * shown * (1 + 1e-9)
        if not _OPEN_CIRCUIT_MIN_VPP * shown * (1 - 1e-9) <= state["vpp"] <= 2 * peak_v:
            raise out_of_range()
        if abs(state["offset_v"]) + (0 if state["function"] == "DC" else state["vpp"] / 2) > peak_v:
            raise conflict("amplitude and offset exceed the output's range")
        if state["burst"] and state["function"] == "DC":
            raise conflict("not able to burst DC")
        if state["selected"] not in self._memory:
            raise ScpiError(785, "Specified arb waveform does not exist")

    def _clear_memory(self) -> None:
        self._memory = {_BUILT_IN: 2 * (1 - np.exp(-np.linspace(0, 6, 250))) - 1}
        self.state["selected"], self._changed = _BUILT_IN, True

    def _store(self, name: str, data: bytes) -> None:
        if name in self._memory:
            raise ScpiError(786, "Specified arb waveform already exists")
        if len(data) % 4:
            raise ScpiError(-161, "Invalid block data")
        points = np.frombuffer(data, "<f4" if self.state["byte_order"] == "SWAP" else ">f4")
        stored = sum(len(other) for key, other in self._memory.items() if key != _BUILT_IN)
        if stored + len(points) > _MEMORY_POINTS:
            raise ScpiError(781, "Not enough memory to store new arb waveform")
        if len(points) < 8 or not (np.isfinite(points).all() and np.abs(points).max() <= 1):
            raise out_of_range()
        self._memory[name] = np.rint(points.astype(np.float64) * _DAC_FULL_SCALE) / _DAC_FULL_SCALE

    def _abort(self) -> None:
        self._burst, self._changed = None, True

    def _trigger(self) -> None:
        state = self.state
        if not state["burst"] or state["burst_mode"] != "TRIG" or state["trigger_source"] != "BUS" or self.is_playing:
            raise ScpiError(-211, "Trigger ignored")
        self._burst = self._cycles(int(state["cycles"]))
        # Working out the plant's response takes a while, and in real time the burst must not begin before that.
        latency_s = _TRIGGER_LATENCY_S
        received_s = self.bench.now_s
        filtered = state["function"] == "ARB" and state["filter"] != "OFF"
        delay_s = self.filter_delay_points / state["rate_hz"] if filtered else 0.0
        while True:
            began_s = self.bench.now_s
            pulse_s = began_s + latency_s
            self._burst_start_s = pulse_s + delay_s
            self._drive(received_s)
            if self.bench.now_s <= pulse_s:
                break
            latency_s = 1.5 * (self.bench.now_s - began_s)
        self.bench.wait_until(pulse_s)
        if state["trigger_out"] and self.trigger_wired:
            self.bench.triggers_s.append(pulse_s)

    def _cycles(self, count: int) -> Smoothed:
        points, rate_hz = self._one_cycle()
        count = min(count, max(1, _MEMORY_POINTS // len(points)))
        return Smoothed(np.tile(points, count), rate_hz, filtered=self.state["filter"] != "OFF")

    def _one_cycle(self) -> tuple[Floats, float]:
        if self.state["function"] == "ARB":
            return self._memory[self.state["selected"]], self.state["rate_hz"]
        return np.sin(np.linspace(0, math.tau, 20, endpoint=False)), 20e3  # the 1 kHz sine of a reset

    def _drive(self, from_s: float) -> None:
        """Put all that the output will do from `from_s` on onto the bench."""
        state = self.state
        gain = state["output"] * _divider(self._load_ohms) / _divider(state["load_ohms"])
        middle_v, peak_v = gain * state["offset_v"], gain * state["vpp"] / 2
        burst, start_s = self._burst, self._burst_start_s
        if not (burst and burst.stretches and from_s <= start_s):
            times_s, values = self._steps(from_s)
            self.bench.step(times_s, middle_v + peak_v * values)
            return
        rest_v = middle_v + peak_v * burst.stretches[0].idle_v
        self.bench.step(np.array([from_s]), np.array([rest_v]))
        for stretch in burst.stretches:
            amplitudes_v = tuple(peak_v * amplitude for amplitude in stretch.amplitudes_v)
            offset_v = middle_v + peak_v * stretch.offset_v
            self.bench.play(
                replace(stretch, amplitudes_v=amplitudes_v, offset_v=offset_v, idle_v=rest_v), start_s, start_s
            )
            start_s += stretch.end_s

    def _steps(self, from_s: float) -> tuple[Floats, Floats]:
        state = self.state
        points, rate_hz = self._one_cycle()
        if not state["output"] or state["function"] == "DC":
            return np.array([from_s]), np.zeros(1)
        if self._burst is not None:
            return self._burst.steps(self._burst_start_s, from_s)
        if state["burst"] and state["trigger_source"] in ("BUS", "EXT"):
            return np.array([from_s]), points[:1]
        return self._cycles(math.ceil(_FREE_RUN_S * rate_hz / len(points))).steps(from_s, from_s, rough=True)
