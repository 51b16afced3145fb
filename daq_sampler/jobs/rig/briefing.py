"""What the user is told before anything is played."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.acquisition.early_instants import PROMPT_S, streams
from daq_sampler.config.schema import Config
from daq_sampler.data.limits import FULL_SCALE
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.excitation.peak_bounds import steepest_slope_v_per_s, voltage_range
from daq_sampler.jobs.devices import Rig, driver_for
from daq_sampler.jobs.schedules.design import NO_GAIN

_TICK_BYTES = 8
_READING_BYTES = 17  # a time, a value and flags
_MAINS_HZ = (50.0, 60.0)


@dataclass(frozen=True)
class Briefing:
    rig: Rig
    waveform: Waveform
    schedule: Schedule
    device: dict[str, str]
    warnings: tuple[DaqWarning, ...]

    def to_json(self) -> dict[str, Any]:
        """What `check --json` prints."""
        low_v, high_v = voltage_range(self.waveform)
        return {
            "origin": self.rig.origin,
            "device": self.device,
            "frequencies_hz": list(self.waveform.frequencies_hz),
            "unit": self.rig.output.unit,
            "lowest_v": low_v,
            "highest_v": high_v,
            "slew_v_per_s": steepest_slope_v_per_s(self.waveform),
            "samples": len(self.schedule),
            "warnings": [vars(warning) for warning in self.warnings],
        }

    def _abort_row(self, in_rounds: bool) -> str:
        config, waveform, schedule = self.rig.config, self.waveform, self.schedule
        levels = [f"{name} outside {low:g} to {high:g}" for name, (low, high) in config.safety.abort_outside.items()]
        if not levels:
            return "none"
        if not streams(limits := self.rig.driver.limits(), config.sampling.window_s):
            return f"{', '.join(levels)}; judged only after the window"
        early = self.rig.early_ticks(schedule, waveform)
        instants_s = np.concatenate([early, schedule.ticks]) * schedule.tick_s
        unwatched_s = np.diff(instants_s, prepend=waveform.start_s).max()
        # Later rounds settle, even if the first does not.
        if not (len(early) or in_rounds):
            watched = "only in the window"
        elif waveform.settle_s + config.sampling.window_s > limits.max_window_s:
            watched = f"from {-instants_s[0]:.3g} s before the window"
        else:
            watched = "from the ramp up" if limits.reads_before_window else "after the ramp up"
        return (
            f"{', '.join(levels)}; watched {watched}, with gaps of up to {unwatched_s:.3g} s"
            f"{' in the first round' * in_rounds}, and {config.safety.max_blind_s:g} s more if readings fail"
        )

    def _input_row(self) -> dict[str, str]:
        """Behind a divider, what the input gets and reads: the response is relative to that."""
        safety, driver, input_range = self.rig.config.safety, self.rig.driver, self.rig.input_range
        if input_range is None or (safety.input_gain, safety.input_shift_v) == (1, 0):
            return {}
        (low_v, high_v), scale = input_range.span_v(self.waveform), driver.units_per_volt()[0]
        at_zero, unit = scale * safety.input_shift_v + driver.units_at_zero_v()[0], driver.channels()[0].unit
        played = "volt" if self.rig.output.unit == "V" else self.rig.output.unit
        reads = (
            f"{input_range.name} reads {at_zero:g} {unit} plus {scale * safety.input_gain:g} for each {played} played"
        )
        return {"Input": f"{low_v:.4g} to {high_v:.4g} {self.rig.output.unit} at the terminal; {reads}"}

    def __str__(self) -> str:
        return self.as_text({})

    def as_text(self, whole: dict[str, str]) -> str:
        """A measurement gives the rows that hold for the `whole` of it, in place of those of its first round."""
        config, waveform = self.rig.config, self.waveform
        tones_hz, unit = waveform.frequencies_hz, self.rig.output.unit
        rows = {
            "Rig": f"{config.driver.kind} ({self.rig.origin})",
            **{key[:1].upper() + key[1:]: value for key, value in self.device.items()},
            "Tones": f"{len(tones_hz)}, from {tones_hz[0]:g} to {tones_hz[-1]:g} Hz",
            **({"Unit": f"{unit}, a share of full scale"} if unit == FULL_SCALE else {}),
            "Output": span_in_words(waveform, unit),
            **({"Level": ""} if "Level" in whole else self._input_row()),
            "Idle level": "up to you: start and stop the generator yourself"
            if self.rig.is_external
            else f"{waveform.idle_v:g} {unit}",
            "Timing": f"ramp {waveform.ramp_s:.3g} s, settle {waveform.settle_s:g} s, "
            f"{len(self.schedule):,} samples in {config.sampling.window_s:g} s, ramp down",
            **({"Instants": NO_GAIN.message} if self.rig.driver.limits().free_running else {}),
            "Abort levels": self._abort_row(in_rounds="Level" in whole),
        } | whole
        width = max(map(len, rows))
        lines = [f"{name:<{width}}  {value}" for name, value in rows.items()]
        return "\n".join(lines + [warning.labelled for warning in self.warnings])


def span_in_words(waveform: Waveform, unit: str) -> str:
    low_v, high_v = voltage_range(waveform)
    return f"{low_v:.4g} to {high_v:.4g} {unit}, at most {steepest_slope_v_per_s(waveform):.4g} {unit}/s"


def rig_warnings(rig: Rig, waveform: Waveform) -> tuple[DaqWarning, ...]:
    input_warnings = input_range.warnings(waveform) if (input_range := rig.input_range) else ()
    return _mains_warnings(rig.config) + _abort_warnings(rig) + input_warnings


def possible_mains_hz(config: Config) -> tuple[float, ...]:
    return (config.nuisance.mains_hz,) if config.nuisance.mains_hz else _MAINS_HZ


def _mains_warnings(config: Config) -> tuple[DaqWarning, ...]:
    if config.driver.kind == "simulator" and not (config.plant and config.plant.hum_v):
        return ()
    reach_hz = min(1.0, 0.05 + 0.5 / config.sampling.window_s)
    mains = possible_mains_hz(config)
    return tuple(
        DaqWarning(
            "tone-on-mains",
            f"Any hum at {mains_hz:g} Hz will pass for the response at {tone_hz:g} Hz, unseen by its error bar.",
            "Move that tone, or set nuisance.mains_hz if your mains is at another frequency.",
        )
        for tone_hz in config.excitation.tones_hz
        for mains_hz in mains
        if abs(tone_hz - mains_hz) < reach_hz
    )


def _abort_warnings(rig: Rig) -> tuple[DaqWarning, ...]:
    """Where the abort levels protect less than their user might think."""
    config, latency_s = rig.config, rig.driver.limits().latency_s
    if not config.safety.abort_outside:
        return ()
    if rig.is_external:
        message = "An abort level ends the run, but cannot stop an external generator."
    elif latency_s > PROMPT_S:
        message = f"This device hands over samples up to {latency_s:.3g} s late, so abort levels act that late."
    else:
        return ()
    return (DaqWarning("slow-abort", message, "Protect the rig in hardware."),)


def check_disk_space(path: Path, samples: int, config: Config) -> None:
    needed = samples * (_TICK_BYTES + _READING_BYTES * len(driver_for(config).channels()))
    free = shutil.disk_usage(path.parent).free
    if needed > free:
        raise InputError(
            f"{path}: {samples:,} samples need {needed / 1e6:,.1f} MB, but the disk has {free / 1e6:,.1f} MB free. "
            "Free some space, or save to another disk."
        )
