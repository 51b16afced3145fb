"""Measuring the rig itself, with its output wired to every input."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.schema import Config, ConfigSource, load_config
from daq_sampler.estimation.result import Estimate
from daq_sampler.jobs.estimate import estimate
from daq_sampler.jobs.rig import driver_for
from daq_sampler.jobs.run import run
from daq_sampler.runfile.reader import Run, open_run

_GAIN_PERCENT = 1.0
_OUTPUT_GAIN_PERCENT = 3.0
_PHASE_DEG = 0.5  # at the top tone
_NOISE_PERCENT = 2.0  # of the signal
_CLOCK_PPM = 10_000.0
_STANDARD_ERRORS = 4.0
_PLANT_MODEL = ("denominator", "zeros", "poles", "gain", "a", "b", "c", "d", "delay_s")


@dataclass(frozen=True)
class Finding:
    name: str
    value: float
    unit: str
    limit: float | None = None
    """On the size of the value, widened by the value's own uncertainty. None if it is only reported."""

    @property
    def passed(self) -> bool:
        return self.limit is None or abs(self.value) <= self.limit


@dataclass(frozen=True)
class LoopbackReport:
    path: Path
    origin: str
    device: dict[str, str]
    versions: dict[str, str]
    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings)

    def to_json(self) -> dict[str, Any]:
        """What `check --loopback --json` prints."""
        findings = [asdict(finding) | {"passed": finding.passed} for finding in self.findings]
        return asdict(self) | {"path": str(self.path), "passed": self.passed, "findings": findings}

    def __str__(self) -> str:
        lines = [f"daq-sampler loopback check ({self.origin})"]
        lines += [", ".join(f"{key} {value}" for key, value in self.versions.items())]
        lines += [f"{key}: {value}" for key, value in self.device.items()] + [""]
        for finding in self.findings:
            verdict = (
                "" if finding.limit is None else f"{'ok  ' if finding.passed else 'FAIL'} limit {finding.limit:.3g}"
            )
            lines.append(f"{finding.name:<36}{finding.value:>11.4g} {finding.unit:<6} {verdict}".rstrip())
        failed = [finding.name for finding in self.findings if not finding.passed]
        remedy = "Check that the output reaches every input and that their ranges cover it. If so, report this text."
        return "\n".join([*lines, "", f"Verdict: FAIL ({'; '.join(failed)}).\n{remedy}" if failed else "Verdict: PASS"])


def check_loopback(
    config: ConfigSource,
    *,
    path: str | os.PathLike[str] | None = None,
    filtered: bool = False,
    emulate: bool = False,
    overwrite: bool = False,
    confirm: Callable[[str], bool] | None = None,
) -> LoopbackReport:
    """Play the config's waveform straight into every input, and judge gain, skew, noise and timing.

    Args:
        config: A config, or what `load_config` takes.
        path: The run file. By default it is named after the date and time.
        filtered: A filter lies between the output and the inputs, so the output's gain and delay are not judged.
        emulate: Use emulated devices, with a wire in place of the [plant].
        overwrite: Replace the run file if it exists.
        confirm: As for `run`.
    """
    config = _wired_back(load_config(config))
    result = run(config, path=path, emulate=emulate, overwrite=overwrite, confirm=confirm)
    stored = open_run(result.path)
    findings = (
        *_channel_findings(config, result.estimate),
        *_timing_findings(config, stored, result.estimate, filtered),
    )
    return LoopbackReport(result.path, stored.setup.origin, stored.device, stored.versions, findings)


def _wired_back(config: Config) -> Config:
    wire = dict.fromkeys(_PLANT_MODEL) | {
        "numerator": [[1.0]] * (len(driver_for(config).channels()) - 1),
        "denominator": [1.0],
    }
    # The abort levels were chosen for the plant's signals, not for the excitation itself.
    return config.updated(
        plant=wire, safety={"abort_outside": None}, estimation={"input": "measured", "stop_at_uncertainty": None}
    )


def _channel_findings(config: Config, result: Estimate) -> Iterator[Finding]:
    scales = driver_for(config).units_per_volt()
    for output, channel in enumerate(result.channels[1:]):
        names = (f"Gain error, {channel.name} to {result.channels[0].name}", f"Skew left over, {channel.name}")
        yield from _gain_and_delay(result, output, scales[output + 1] / scales[0], names, _GAIN_PERCENT)
    signal_v = math.sqrt(sum(amplitude**2 for amplitude in config.excitation.amplitudes_v) / 2)
    for channel, noise, scale in zip(result.channels, result.noise_std, scales, strict=True):
        yield Finding(
            f"Noise, {channel.name}", 1e3 * float(noise) / abs(scale), "mV rms", 10 * _NOISE_PERCENT * signal_v
        )


def _gain_and_delay(
    result: Estimate, output: int, expected: float, names: tuple[str, str], gain_percent: float | None
) -> tuple[Finding, Finding]:
    """The worst gain error, and the delay that best explains the phases."""
    tones = result.frequencies_hz > 0
    if not tones.any():
        return Finding(names[0], math.nan, "%", gain_percent), Finding(names[1], math.nan, "us")
    ratios, speeds = result.response[output, tones] / expected, 2 * np.pi * result.frequencies_hz[tones]
    errors = np.nan_to_num(result.relative_uncertainty[output, tones]) / math.sqrt(2)
    worst = int(np.argmax(np.abs(np.abs(ratios) - 1) - _STANDARD_ERRORS * errors))
    delay_s = -float(np.unwrap(np.angle(ratios)) @ speeds / (speeds @ speeds))
    delay_error_s = float(np.linalg.norm(errors * speeds) / (speeds @ speeds))
    # Capped, so that an input that is not wired at all cannot pass on the strength of its uncertainty.
    gain_limit = gain_percent and gain_percent + min(100 * _STANDARD_ERRORS * float(errors[worst]), 5.0)
    delay_limit_s = math.radians(_PHASE_DEG) / float(speeds[-1]) + _STANDARD_ERRORS * delay_error_s
    return (
        Finding(names[0], 100 * float(abs(ratios[worst]) - 1), "%", gain_limit),
        Finding(names[1], 1e6 * delay_s, "us", gain_percent and 1e6 * delay_limit_s),
    )


def _timing_findings(config: Config, stored: Run, result: Estimate, filtered: bool) -> Iterator[Finding]:
    driver, waveform = driver_for(config), stored.setup.waveform
    assert waveform is not None
    scales, flagged, furthest_s, first = driver.units_per_volt(), 0, 0.0, 0
    for block in stored.blocks():
        due_s: Floats = stored.schedule.ticks[first : first + len(block), None] * stored.schedule.tick_s
        furthest_s = max(furthest_s, float(np.abs(block.times_s - due_s).max()))
        flagged, first = flagged + int(np.count_nonzero(block.flags)), first + len(block)
    yield Finding("Readings missed or clipped", flagged, "", 0)
    yield Finding("Stated times off the schedule", 1e6 * furthest_s, "us", 1e6 * driver.limits().max_offset_s + 1e-3)
    # A sample taken at the wrong moment is off by the signal's slope times that, and shows up as noise.
    slope_v_per_s = math.sqrt(2) * np.pi * np.linalg.norm(np.multiply(waveform.amplitudes_v, waveform.frequencies_hz))
    yield Finding("Timing jitter, at most", 1e6 * float(result.noise_std[0] / abs(scales[0]) / slope_v_per_s), "us rms")
    yield Finding("Mid-window, from the start", stored.schedule.window_s / 2 - waveform.start_s, "s")
    if stored.setup.shared_clock:
        commanded = estimate(stored, config=config.updated(estimation={"input": "commanded"}))
        names = ("Gain error, output to command", "Delay, output to command")
        yield from _gain_and_delay(commanded, 0, scales[1], names, None if filtered else _OUTPUT_GAIN_PERCENT)
    else:
        yield Finding("Sampler's clock against generator's", result.clock_error_ppm or 0.0, "ppm", _CLOCK_PPM)
