"""What lies between the plant and a converter: an IEPE sensor, its current source, and the coupling capacitor."""

import math

import numpy as np

from daq_sampler.arrays import Floats
from daq_simulator.bench import Bench

BIAS_V = 11.0
"""Where an IEPE sensor's output rests while it has current."""
_COMPLIANCE_V = 22.0  # where a current source with nothing to drive ends up
_REMEMBERED_S = 4.0
_REMEMBERED_POINTS = 4001


class Connector:
    """One physical input. Its current stays as the last task left it."""

    def __init__(self, bench: Bench, probe: int | None, has_iepe_sensor: bool, time_constant_s: float | None) -> None:
        self._bench, self._probe, self._has_iepe_sensor = bench, probe, has_iepe_sensor
        self.time_constant_s = time_constant_s
        self.current_a = 0.0
        self._bias_steps: list[tuple[float, float]] = []

    def excite(self, current_a: float) -> None:
        # A source that is wired straight to the input sinks the current, and holds its own voltage.
        bias_v = BIAS_V if self._has_iepe_sensor else _COMPLIANCE_V if self._probe is None else 0.0
        if bool(current_a) != bool(self.current_a):
            self._bias_steps.append((self._bench.now_s, bias_v if current_a else -bias_v))
        self.current_a = current_a

    def signal_v(self, times_s: Floats, *, noisy: bool = True) -> Floats:
        if self._probe is None or (self._has_iepe_sensor and not self.current_a):
            return np.zeros(len(times_s))
        return (self._bench.read if noisy else self._bench.clean)(self._probe, times_s)

    def bias_v(self, times_s: Floats, time_constant_s: float = math.inf) -> Floats:
        """What a coupling capacitor with this time constant lets through of the bias."""
        total_v = np.zeros(len(times_s))
        for time_s, step_v in self._bias_steps:
            total_v += step_v * (times_s >= time_s) * np.exp(-np.abs(times_s - time_s) / time_constant_s)
        return total_v


class FrontEnd:
    """A connector behind its sensor's own high-pass, and one at `corner_hz` unless that is 0.

    Where there is either, it must be looked at every `step_s`.
    """

    def __init__(self, connector: Connector, corner_hz: float, step_s: float) -> None:
        self._connector, self._step_s = connector, step_s
        self._coupling_s = 1 / (2 * math.pi * corner_hz) if corner_hz else math.inf
        self._time_constants_s = list(filter(math.isfinite, (connector.time_constant_s or math.inf, self._coupling_s)))
        self._charges_v: list[float] = []

    def voltage(self, times_s: Floats) -> Floats:
        if self._time_constants_s and not self._charges_v:
            self._charge(times_s[0])
        passed_v = self._connector.signal_v(times_s)
        for stage, time_constant_s in enumerate(self._time_constants_s):
            passed_v, self._charges_v[stage] = _high_passed(
                passed_v, self._step_s / time_constant_s, self._charges_v[stage]
            )
        return passed_v + self._connector.bias_v(times_s, self._coupling_s)

    def _charge(self, time_s: float) -> None:
        """The capacitors were charging before any task looked at them."""
        ages_s, step_s = np.linspace(_REMEMBERED_S, 0, _REMEMBERED_POINTS, retstep=True)
        past_v = self._connector.signal_v(time_s - ages_s, noisy=False)
        for time_constant_s in self._time_constants_s:
            past_v, charge_v = _high_passed(past_v, float(-step_s / time_constant_s), past_v[0])
            self._charges_v.append(charge_v)


def _high_passed(values_v: Floats, step: float, charge_v: float) -> tuple[Floats, float]:
    """What passes a capacitor, and its charge afterwards. The `step` between the values is in time constants."""
    from scipy.signal import lfilter

    keep = math.exp(-step)
    gain = (1 + keep) / 2
    passed_v, state = lfilter([gain, -gain], [1, -keep], values_v, zi=[-gain * charge_v])
    return passed_v, float(-state[0] / gain)
