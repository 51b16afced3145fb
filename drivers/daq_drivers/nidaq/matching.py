"""Making channels alike that differ in delay, coupling or time constant, so that all of those cancel in y/u."""

import math

import numpy as np

from daq_drivers.channels import channels_of
from daq_drivers.nidaq.hardware import Hardware, Probe
from daq_drivers.nidaq.settings import NidaqSettings
from daq_sampler.arrays import Floats, Ints
from daq_sampler.config.schema import Config
from daq_sampler.errors import DeviceError


class DelayLine:
    """Takes each column from as many scans later as its lag."""

    def __init__(self, lags: Ints) -> None:
        self._lags, self._waiting_v = lags, np.empty((0, len(lags)))

    def aligned(self, values_v: Floats) -> Floats:
        if not self._lags.any():
            return values_v
        joined_v = np.vstack([self._waiting_v, values_v])
        count = max(0, len(joined_v) - int(self._lags.max()))
        self._waiting_v = joined_v[count:]
        return np.take_along_axis(joined_v, np.arange(count)[:, None] + self._lags, axis=0)


class CornerShift:
    """Moves each channel's first-order high-pass up to the highest corner. Where there is none, it is at 0 Hz."""

    def __init__(self, corners_hz: Floats, period_s: float) -> None:
        self._warped = np.pi * corners_hz * period_s  # the bilinear transform of (s + own) / (s + highest)
        self._states: dict[int, Floats] = {}

    def shifted(self, values_v: Floats) -> Floats:
        highest = self._warped.max()
        if not len(values_v) or self._warped.min() == highest:
            return values_v
        from scipy.signal import lfilter, lfilter_zi

        values_v = values_v.copy()
        for column in np.flatnonzero(self._warped < highest).tolist():
            own = self._warped[column]
            numerator, denominator = [own + 1, own - 1], [highest + 1, highest - 1]
            state = self._states.get(column, lfilter_zi(numerator, denominator) * values_v[0, column])
            values_v[:, column], self._states[column] = lfilter(numerator, denominator, values_v[:, column], zi=state)
        return values_v


def corners_to_match_hz(config: Config, settings: NidaqSettings, hardware: Hardware) -> Floats:
    """A row for each `CornerShift`: the couplings', and the sensors'. Refuses a high-pass that would spoil G."""
    for probe in hardware.probes:
        _check_coupling_suits_run(config, probe)
    of_sensors_hz = [1 / (math.tau * (probe.entry.time_constant_s or math.inf)) for probe in hardware.probes]
    corners_hz = np.array([_coupling_corners_hz(settings, hardware.probes), of_sensors_hz])
    _check_abort_levels(config, settings, hardware, corners_hz)
    return corners_hz


def _coupling_corners_hz(settings: NidaqSettings, probes: tuple[Probe, ...]) -> Floats:
    """Zeros if they are alike."""
    stated_hz = [settings.module(probe.module.name).ac_corner_hz if probe.ac_coupled else 0.0 for probe in probes]
    if None not in stated_hz:
        return np.array(stated_hz)
    unknown = probes[stated_hz.index(None)]
    for other in probes:
        if not other.ac_coupled or other.module.product != unknown.module.product:
            how = f"has the coupling of the {other.module.product}" if other.ac_coupled else "is DC-coupled"
            raise DeviceError(
                f"driver.modules.{unknown.module.name}.ac_corner_hz: {unknown.name} is AC-coupled and {other.name} "
                f"{how}, so the difference would show in G. Couple them alike on one kind of module, or set this to "
                f"the -3 dB frequency in the {unknown.module.product}'s datasheet to have them matched."
            )
    return np.zeros(len(probes))


def _check_coupling_suits_run(config: Config, probe: Probe) -> None:
    if probe.is_high_passed and config.estimation.input != "measured":
        what = "is AC-coupled" if probe.ac_coupled else "has a time constant"
        raise DeviceError(
            f"estimation.input: {probe.name} {what}, which cancels in G only if the input is measured through "
            'the same high-pass. Wire the input, and use "measured".'
        )
    if config.excitation.offset and (probe.is_high_passed or probe.entry.iepe_current_a):
        raise DeviceError(
            f"excitation.offset: it is there to measure G at 0 Hz, which {probe.name} cannot show with AC coupling or "
            "an IEPE sensor. Set it to 0. If the actuator needs a bias, add that in its amplifier."
        )


def _check_abort_levels(config: Config, settings: NidaqSettings, hardware: Hardware, corners_hz: Floats) -> None:
    if not corners_hz.any():
        return
    are_shifted = np.any(corners_hz < corners_hz.max(axis=1, keepdims=True), axis=0)
    for probe, channel, is_shifted in zip(hardware.probes, channels_of(settings.wiring), are_shifted, strict=True):
        if is_shifted and not probe.ac_coupled and channel.name in config.safety.abort_outside:
            raise DeviceError(
                f"safety.abort_outside.{channel.name}: this channel is high-passed to match the others, so "
                "the level would miss a slow drift. Remove it, and protect the rig in another way."
            )
