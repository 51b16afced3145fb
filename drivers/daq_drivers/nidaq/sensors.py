"""IEPE sensors and coupling capacitors: waiting for them to settle, and what they may still do to a run."""

import math
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from daq_drivers.nidaq.hardware import Hardware
from daq_drivers.nidaq.inputs import POLL_S, Inputs
from daq_drivers.nidaq.settings import NidaqSettings
from daq_sampler.acquisition.driver import Plan
from daq_sampler.arrays import Floats
from daq_sampler.errors import DaqWarning, DeviceError

_SPAN_S = 0.2
_MOST_SPANS = 150
_MOST_SILENT_S = 5.0
_NEGLIGIBLE_DRIFT = 2e-5  # of the range, from one span to the next
_COLD_START_S = 4.0
_SHORT_TIME_CONSTANT_S = 0.3  # of a small accelerometer; a force sensor's may be 500 s
_HARMLESS_TURN_RAD = 0.003


def sensor_warnings(plan: Plan, hardware: Hardware, inputs: Inputs) -> tuple[DaqWarning, ...]:
    found, lowest_hz = [], plan.waveform.frequencies_hz[0]
    unstated = [
        probe.key for probe in hardware.probes if probe.entry.iepe_current_a and not probe.entry.time_constant_s
    ]
    turn_rad = math.atan(1 / (math.tau * lowest_hz * _SHORT_TIME_CONSTANT_S))
    if unstated and turn_rad > _HARMLESS_TURN_RAD:
        message = (
            f"An IEPE sensor is a high-pass of its own, which the error bars leave out. One of "
            f"{_SHORT_TIME_CONSTANT_S:g} s turns G by {math.degrees(turn_rad):.2g}° at {lowest_hz:.4g} Hz."
        )
        remedy = f"Give time_constant_s in {', '.join(unstated)}: the discharge time constant on its calibration sheet."
        found.append(DaqWarning("sensor-time-constant", message, remedy))
    if not inputs.keeps_current and plan.lead_s < _COLD_START_S:
        message = "The device may switch its IEPE current off between tasks, so the sensors settle anew in each run."
        found.append(DaqWarning("sensor-settling", message, f"Set sampling.settle_s to {_COLD_START_S:g} or more."))
    return tuple(found)


def await_settling(settings: NidaqSettings, hardware: Hardware) -> tuple[DaqWarning, ...]:
    """Read until no such channel clips, or drifts by more in a span than it fluctuates within one.

    A sensor's bias of some 10 V appears when its current comes on, and takes seconds to leave through the capacitor.
    """
    watched = np.array([probe.ac_coupled or bool(probe.entry.iepe_current_a) for probe in hardware.probes])
    if not watched.any():
        return ()
    with ExitStack() as tasks:
        inputs = Inputs(tasks, settings, hardware)
        floor_v, before_v = _NEGLIGIBLE_DRIFT * inputs.ranges_v[1], np.inf
        for span_v in _spans_v(inputs):
            clipped = watched & inputs.clipped(span_v).all(axis=0)
            drifting = watched & (np.abs(span_v.mean(axis=0) - before_v) > np.maximum(span_v.std(axis=0), floor_v))
            if not (clipped | drifting).any():
                return ()
            before_v = span_v.mean(axis=0)
    waited = f"after {_SPAN_S * _MOST_SPANS:g} s"
    if clipped.any():
        probe = hardware.probes[int(clipped.argmax())]
        way_out = "Check the sensor and its cable." if probe.ac_coupled else 'Use coupling = "ac" to block its bias.'
        raise DeviceError(f"{probe.key}: {probe.name} is still at the end of its range {waited}. {way_out}")
    message = f"{hardware.probes[int(drifting.argmax())].name} is still drifting {waited}, with nothing played."
    return (DaqWarning("sensor-settling", message, "Wait, as the current stays on, and run again."),)


def _spans_v(inputs: Inputs) -> Iterator[Floats]:
    scans = max(2, round(_SPAN_S / inputs.timing.period_s))
    inputs.commit(scans * _MOST_SPANS)
    inputs.task.start()
    waiting_v, silent_s = np.empty((0, inputs.ranges_v.shape[1])), 0.0
    for _ in range(_MOST_SPANS):
        while len(waiting_v) < scans:
            values_v = inputs.read_v(round(POLL_S / inputs.timing.period_s))
            waiting_v, silent_s = np.vstack([waiting_v, values_v]), 0.0 if len(values_v) else silent_s + POLL_S
            if inputs.failure:
                raise inputs.failure
            if silent_s > _MOST_SILENT_S:
                raise DeviceError("The NI device sends no samples. Check its cable, and run its self-test in NI MAX.")
        yield waiting_v[:scans]
        waiting_v = waiting_v[scans:]
