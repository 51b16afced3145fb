"""Measuring the rig itself, with its output wired to every input."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.schema import Config, ConfigSource, describes_a_run, load_config
from daq_sampler.data.samples import input_count
from daq_sampler.data.setup import Setup
from daq_sampler.errors import InputError
from daq_sampler.excitation.building import amplitudes_v, build_waveform
from daq_sampler.excitation.peak_bounds import voltage_range
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.devices import driver_for
from daq_sampler.jobs.rig.measure import first_round_config
from daq_sampler.jobs.rig.run import run
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.wire import AgainstWire
from daq_sampler.runfile.reader import Run, open_run

_GAIN_PERCENT = 1.0
_OUTPUT_GAIN_PERCENT = 3.0
_PHASE_DEG = 0.5  # at the top tone
_NOISE_PERCENT = 2.0  # of the signal
_CLOCK_PPM = 10_000.0
_STANDARD_ERRORS = 4.0
_TIMING_STDS = 2.0  # of the driver's own stated uncertainty, which is a generous one
_COUPLING_SETTLES_S = 0.5  # a sound card's capacitors; a measurement's first round hardly waits
_DELAY = "Delay, output to command"
_PLANT_MODEL = (
    "denominator",
    "zeros",
    "poles",
    "gain",
    "a",
    "b",
    "c",
    "d",
    "modes",
    "delay_s",
    "controller",
    "disturbance_std",
)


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
            lines.append(f"{finding.name:<36}{finding.value:>11.4g} {finding.unit:<7} {verdict}".rstrip())
        failed = [finding.name for finding in self.findings if not finding.passed]
        remedy = (
            "Check that the output reaches every input and that their ranges cover it. Channels that merely differ are "
            "put right by 'daq-sampler measure --calibration FILE' with this run's file. Otherwise, report this text."
        )
        if failed == [_DELAY]:
            remedy = (
                "If this delay is the output's own, some microseconds, add it to driver.drive_delay_s where the driver "
                "has that key. If a filter makes it, use --filtered. Otherwise, report this text."
            )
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
    config = load_config(config)
    is_own_run, config = describes_a_run(config), _wired_back(first_round_config(config, peak_share=0.5))
    if not is_own_run and driver_for(config).limits().free_running:
        config = config.updated(sampling={"settle_s": _COUPLING_SETTLES_S})
    _check_inputs_can_take_it(config)
    result = run(config, path=path, emulate=emulate, overwrite=overwrite, confirm=confirm)
    stored = open_run(result.path)
    findings = (
        *_channel_findings(config, stored.setup, result.estimate),
        *_timing_findings(config, stored, result.estimate, filtered),
        *([] if result.round_trip_s is None else [Finding("Round trip", 1e3 * result.round_trip_s, "ms")]),
    )
    return LoopbackReport(result.path, stored.setup.origin, stored.device, stored.versions, findings)


def _wired_back(config: Config) -> Config:
    driver = driver_for(config)
    if input_count(driver.channels()) > 1:
        raise InputError("--loopback tests one drive. Use a copy of the config with one input, and each drive in turn.")
    wire = dict.fromkeys(_PLANT_MODEL) | {"numerator": [[1.0]] * (len(driver.channels()) - 1), "denominator": [1.0]}
    if for_loopback := getattr(driver, "for_loopback", None):  # a driver that powers sensors must stop doing so
        config = for_loopback()
    # The abort levels were chosen for the plant's signals, not for the excitation itself.
    return config.updated(
        plant=wire,
        loop=None,
        safety={"abort_outside": None},
        estimation={"input": "measured", "stop_at_uncertainty": None},
    )


def _check_inputs_can_take_it(config: Config) -> None:
    """A run checks only the input, and behind its divider. Here the outputs' channels get what is played too."""
    driver, (low_v, high_v) = driver_for(config), voltage_range(build_waveform(config))
    ratings_v = driver.limits().input_ratings_v or driver.limits().input_ranges_v
    for channel, (least_v, most_v) in list(zip(driver.channels(), ratings_v, strict=False))[1:]:
        if low_v < least_v or high_v > most_v:
            raise InputError(
                f"excitation.amplitudes: in a loopback {channel.name} would get {low_v:.5g} to {high_v:.5g} V, but it "
                f"takes only {least_v:.5g} to {most_v:.5g} V. Lower the amplitudes or move the offset for this check."
            )


def _units_per_volt_played(config: Config) -> tuple[float, ...]:
    source, *outputs = driver_for(config).units_per_volt()
    return (source * config.safety.input_gain, *outputs)


def _channel_findings(config: Config, setup: Setup, result: Estimate) -> Iterator[Finding]:
    scales, source = _units_per_volt_played(config), result.channels[0].name
    for output, channel in enumerate(result.channels[1:]):
        lines = AgainstWire.of(result, output, scales[output + 1] / scales[0])
        yield _gain(lines, f"Gain error, {channel.name} to {source}", _GAIN_PERCENT)
        yield _delay(lines, f"Skew left over, {channel.name}")
        yield _phase(lines, f"Phase error, {channel.name} to {source}")
    signal_v = math.sqrt(sum(amplitude**2 for amplitude in amplitudes_v(config)) / 2)
    # While a late DAC has yet to move, a reading is off by a whole step.
    late_s = math.sqrt(_TIMING_STDS * setup.timing_std_s * setup.hold.period_s) if setup.hold else 0.0
    limit_v = math.hypot(_NOISE_PERCENT / 100 * signal_v, _slope_v_per_s(setup) * late_s)
    size, unit = (1e3, "mV") if setup.drive_unit == "V" else (100, f"%{setup.drive_unit}")
    for channel, noise, scale in zip(result.channels, result.noise_std, scales, strict=True):
        yield Finding(f"Noise, {channel.name}", size * float(noise) / abs(scale), f"{unit} rms", size * limit_v)


def _slope_v_per_s(setup: Setup) -> float:
    """The waveform's root-mean-square slope."""
    assert setup.waveform is not None
    slopes = 2 * np.pi * np.multiply(setup.waveform.amplitudes_v, setup.waveform.frequencies_hz)
    return float(np.linalg.norm(slopes)) / math.sqrt(2)


def _gain(lines: AgainstWire, name: str, limit_percent: float) -> Finding:
    error, std = lines.worst_gain(_STANDARD_ERRORS)
    # Capped, so that an input that is not wired at all cannot pass on the strength of its uncertainty.
    return Finding(name, 100 * error, "%", limit_percent + min(100 * _STANDARD_ERRORS * std, 5.0))


def _delay(lines: AgainstWire, name: str, timing_std_s: float = 0.0) -> Finding:
    delay_s, std_s = lines.delay_s()
    limit_s = math.radians(_PHASE_DEG) / float(lines.speeds_rad_per_s[-1]) + _STANDARD_ERRORS * std_s
    return Finding(name, 1e6 * delay_s, "us", 1e6 * (limit_s + _TIMING_STDS * timing_std_s))


def _phase(lines: AgainstWire, name: str) -> Finding:
    """Couplings that differ show here, at the lowest tone."""
    phase_rad, std_rad = lines.worst_phase_rad(_STANDARD_ERRORS)
    return Finding(name, math.degrees(phase_rad), "deg", _PHASE_DEG + math.degrees(_STANDARD_ERRORS * std_rad))


def _timing_findings(config: Config, stored: Run, result: Estimate, filtered: bool) -> Iterator[Finding]:
    driver, waveform = driver_for(config), stored.setup.waveform
    assert waveform is not None
    scales, flagged, furthest_s, first = _units_per_volt_played(config), 0, 0.0, 0
    for block in stored.blocks():
        due_s: Floats = stored.schedule.ticks[first : first + len(block), None] * stored.schedule.tick_s
        furthest_s = max(furthest_s, float(np.abs(block.times_s - due_s).max()))
        flagged, first = flagged + int(np.count_nonzero(block.flags)), first + len(block)
    yield Finding("Readings missed or clipped", flagged, "", 0)
    yield Finding("Stated times off the schedule", 1e6 * furthest_s, "us", 1e6 * driver.limits().max_offset_s + 1e-3)
    # A sample taken at the wrong moment is off by the signal's slope times that, and shows up as noise.
    jitter_s = float(result.noise_std[0]) / abs(scales[0]) / _slope_v_per_s(stored.setup)
    yield Finding("Timing jitter, at most", 1e6 * jitter_s, "us rms")
    yield Finding("Mid-window, from the start", stored.schedule.window_s / 2 - waveform.start_s, "s")
    if stored.setup.shared_clock:
        commanded = estimate(stored, config=config.updated(estimation={"input": "commanded"}))
        lines = AgainstWire.of(commanded, 0, scales[1])
        gain = _gain(lines, "Gain error, output to command", _OUTPUT_GAIN_PERCENT)
        for finding in (gain, _delay(lines, _DELAY, stored.setup.timing_std_s)):
            yield replace(finding, limit=None) if filtered else finding
    else:
        yield Finding("Sampler's clock against generator's", result.clock_error_ppm or 0.0, "ppm", _CLOCK_PPM)
