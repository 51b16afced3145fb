"""For the conformance suite: whether a device's `stop` ramps to the idle level, as far as that can be seen."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import Samples
from daq_sampler.data.waveform import Waveform
from daq_sampler.excitation.peak_bounds import voltage_range

IDLE_TOLERANCE_V = 0.02
# In the last tenth of its time a raised cosine has 2% of the way left to go, and a straight ramp 10%.
_LAST_SHARE_OF_RAMP = 0.1
_JUMP_SHARE_OF_PEAK = 0.25
_RECORDER_TOLERANCE = 0.002  # of the peak
_FEWEST_STEPS_IN_RAMP, _MOST_STEPS_IN_RAMP = 400, 100_000
_FASTEST_CLOCK = 1.05  # a device whose samples come sooner than this allows is a fake, with a time of its own


def jump_v(times_s: Floats, away_v: Floats, ramp_s: float, peak_v: float, tolerance_v: float) -> float | None:
    """How far from idle the output was just before it came to rest, if that is too far for a ramp."""
    moving = np.flatnonzero(away_v > tolerance_v)
    if not len(moving) or moving[-1] == len(times_s) - 1:
        return None
    last = times_s >= times_s[moving[-1] + 1] - _LAST_SHARE_OF_RAMP * ramp_s
    furthest_v = float(away_v[last].max())
    # With a wide tolerance the output seems to rest while some of the ramp is still to come.
    return furthest_v if furthest_v > _JUMP_SHARE_OF_PEAK * peak_v + 4 * tolerance_v else None


class StopWatcher:
    """Stands in for the `stop` of the device that plays, from just before the start, and watches its first call.

    A simulated or emulated output is recorded. Of a device that keeps real time, the call is timed and any meter is
    read meanwhile. A fake with a time of its own shows nothing.
    """

    def __init__(
        self,
        stop: Callable[[], None],
        waveform: Waveform,
        record: Callable[[], Callable[[float], Floats]] | None,
        output_v: Callable[[], float] | None,
    ) -> None:
        self._stop, self._waveform, self._record, self._output_v = stop, waveform, record, output_v
        self._peak_v = max(abs(level_v - waveform.idle_v) for level_v in voltage_range(waveform))
        self._began_s = time.monotonic()
        self._keeps_real_time, self._is_watched = True, waveform.ramp_s == 0
        self._jump: str | None = None

    def saw(self, block: Samples) -> None:
        self._keeps_real_time &= block.times_s[-1, 0] <= self._latest_time_s()

    def is_far_from_idle(self, block: Samples) -> bool:
        return bool(abs(self._waveform.at(block.times_s[-1:, 0])[0] - self._waveform.idle_v) > self._peak_v / 2)

    def stop(self) -> None:
        is_first, self._is_watched = not self._is_watched, True
        if is_first and self._record:
            self._stop_recorded(self._record())
        elif is_first and self._keeps_real_time and self._latest_time_s() < self._waveform.end_s:
            self._stop_timed()
        else:
            self._stop()

    def jump(self) -> str | None:
        """What showed that the output jumped, if anything did."""
        return self._jump

    def _latest_time_s(self) -> float:
        return self._waveform.start_s + _FASTEST_CLOCK * (time.monotonic() - self._began_s)

    def _stop_recorded(self, means_v: Callable[[float], Floats]) -> None:
        self._stop()
        ramp_s, quarter_cycle_s = self._waveform.ramp_s, 0.25 / self._waveform.frequencies_hz[-1]
        step_s = float(np.clip(quarter_cycle_s, ramp_s / _MOST_STEPS_IN_RAMP, ramp_s / _FEWEST_STEPS_IN_RAMP))
        seen_v = means_v(step_s)
        # In emulated time an honest fade may be quicker than the ramp. The last share always holds a whole step.
        took_s = float(np.clip(step_s * len(seen_v), 3 * step_s / _LAST_SHARE_OF_RAMP, ramp_s))
        self._judge(step_s * np.arange(len(seen_v)), seen_v - seen_v[-1], took_s, _RECORDER_TOLERANCE * self._peak_v)

    def _stop_timed(self) -> None:
        shortest_s, readings = _LAST_SHARE_OF_RAMP * self._waveform.ramp_s, list[tuple[float, float, float]]()
        with ThreadPoolExecutor(1) as pool:
            self._read_meter(readings)
            stopping = pool.submit(self._seconds_to_stop)
            while wait([stopping], self._waveform.ramp_s / _FEWEST_STEPS_IN_RAMP).not_done:
                self._read_meter(readings)
        self._read_meter(readings)
        if (took_s := stopping.result()) < shortest_s:
            self._jump = f"it returned after {took_s:.2g} s"
        elif readings:
            before_s, after_s, seen_v = (np.array(column, float) for column in zip(*readings, strict=True))
            away_v = seen_v - self._waveform.idle_v
            # A reading falls somewhere within its call. Each gets the end that makes the way down longest.
            times_s = np.where(np.abs(away_v) > IDLE_TOLERANCE_V, before_s, after_s)
            self._judge(times_s, away_v, min(took_s, self._waveform.ramp_s), IDLE_TOLERANCE_V)

    def _seconds_to_stop(self) -> float:
        began_s = time.perf_counter()
        self._stop()
        return time.perf_counter() - began_s

    def _read_meter(self, readings: list[tuple[float, float, float]]) -> None:
        if self._output_v:
            with suppress(Exception):  # a meter that cannot be read meanwhile proves nothing
                before_s, seen_v = time.perf_counter(), self._output_v()
                readings.append((before_s, time.perf_counter(), seen_v))

    def _judge(self, times_s: Floats, away_v: Floats, ramp_s: float, tolerance_v: float) -> None:
        if size_v := jump_v(times_s, np.abs(away_v), ramp_s, self._peak_v, tolerance_v):
            self._jump = f"the output jumped there from {size_v:.3g} V away"
