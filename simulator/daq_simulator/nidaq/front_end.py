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

    def __init__(self, bench: Bench, probe: int | None, has_iepe_sensor: bool) -> None:
        self._bench, self._probe, self._has_iepe_sensor = bench, probe, has_iepe_sensor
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

    def direct_v(self, times_s: Floats) -> Floats:
        return self.signal_v(times_s) + self.bias_v(times_s)


class Capacitor:
    """A first-order high-pass on a connector, looked at every `step_s`."""

    def __init__(self, connector: Connector, corner_hz: float, step_s: float) -> None:
        self._connector, self._time_constant_s = connector, 1 / (2 * math.pi * corner_hz)
        self._keep = math.exp(-step_s / self._time_constant_s)
        self._state: Floats | None = None

    def coupled_v(self, times_s: Floats) -> Floats:
        from scipy.signal import lfilter

        gain = (1 + self._keep) / 2
        if self._state is None:
            self._state = np.array([-gain * self._charge_v(times_s[0])])
        signal_v = self._connector.signal_v(times_s)
        passed_v, self._state = lfilter([gain, -gain], [1, -self._keep], signal_v, zi=self._state)
        coupled_v: Floats = passed_v + self._connector.bias_v(times_s, self._time_constant_s)
        return coupled_v

    def _charge_v(self, time_s: float) -> float:
        """It was charging before any task looked at it."""
        ages_s = np.linspace(_REMEMBERED_S, 0, _REMEMBERED_POINTS)
        past_v = self._connector.signal_v(time_s - ages_s, noisy=False)
        return float(np.average(past_v, weights=np.exp(-ages_s / self._time_constant_s)))
