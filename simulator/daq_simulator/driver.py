"""The driver of the simulated plant."""

import math
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field

from daq_sampler.acquisition.driver import Driver, Plan, Playback
from daq_sampler.arrays import Floats
from daq_sampler.config.plant import PlantSection
from daq_sampler.config.schema import Config, DeviceSection
from daq_sampler.config.section import Section
from daq_sampler.data.limits import Limits, OutputLimits
from daq_sampler.data.samples import CLIPPED, MISSED, Channel, Samples, default_channels, swapped
from daq_sampler.data.setup import Hold

if TYPE_CHECKING:
    from daq_simulator.bench import Bench

_DEFAULT_TICK_S = 1e-6
_MOST_ROWS = 16_384
_EARLY_BLOCKS, _BLOCKS = 10, 50  # into which a run is cut when no real time passes
_MOST_DAC_STEPS = 200_000
_POLL_S = 0.05
_JITTER_REACH = 10.0  # standard deviations


class SimulatorSettings(Section):
    """How a real-time simulation is paced. Neither key changes a result."""

    skip_settling: bool = False
    speed: Annotated[float, Field(ge=0.1, le=1e6)] = 1.0


class SimulatorDriver(Driver):
    """Plays into the [plant] and samples it. In a dry run it stands in for `rig`, with that rig's limits."""

    Settings = SimulatorSettings
    prepares_again = True

    def __init__(self, config: Config, *, realtime: bool = False, rig: Driver | None = None) -> None:
        super().__init__(config.model_copy(update={"driver": DeviceSection(kind="simulator")}) if rig else config)
        # Designing needs only the limits. A run is refused without a [plant] before it gets here.
        self._plant = config.plant or PlantSection(numerator=[1.0], denominator=[1.0])
        self._realtime = realtime
        self._rig = rig
        self._playing = False
        self.bench: Bench | None = None

    def limits(self) -> Limits:
        if self._rig:
            return self._rig.limits()
        tick_s = self.config.sampling.tick_s or _DEFAULT_TICK_S
        skew_s = self._plant.skew_s * (len(self.channels()) - 1)
        return Limits(tick_s, tick_s, OutputLimits(), max_offset_s=skew_s, reads_before_window=True)

    def channels(self) -> tuple[Channel, ...]:
        if self._rig:
            return self._rig.channels()
        channels = default_channels(self._plant.outputs, self._plant.inputs)
        channels += (Channel(self.config.loop.reference),) if self.config.loop and self.config.loop.reference else ()
        return tuple(channels[k] for k in self._order(len(channels)))

    def _order(self, channels: int) -> list[int]:
        """The input of the drive that plays comes first."""
        return swapped(channels, min(self.config.playing, self._plant.inputs - 1))

    def units_per_volt(self) -> tuple[float, ...]:
        return self._rig.units_per_volt() if self._rig else super().units_per_volt()

    def units_at_zero_v(self) -> tuple[float, ...]:
        return self._rig.units_at_zero_v() if self._rig else super().units_at_zero_v()

    def connect(self) -> dict[str, str]:
        from daq_simulator.bench import Bench  # brings in scipy, which designing does not need
        from daq_simulator.disturbances import random_stream
        from daq_simulator.feedback import Rigging

        self.bench = Bench(
            self._plant,
            realtime=self._realtime,
            rest_v=[self.config.idle_level_v(drive) for drive in range(self._plant.inputs)],
            rigging=Rigging.of(self.config, len(self.channels())),
            speed=self.settings.speed,
            input_gain=self.config.safety.input_gain,
            input_shift_v=self.config.safety.input_shift_v,
        )
        self._jitter, self._drops = random_stream(self._plant, "jitter"), random_stream(self._plant, "drops")
        return {"model": "simulated plant"}

    def reconfigure(self, config: Config) -> None:
        super().reconfigure(config)
        self._rig = self._rig and type(self._rig)(config)

    def prepare(self, plan: Plan) -> Playback:
        self._plan, self._waveform, self._row = plan, plan.waveform, 0
        self._rig_ranges_v = self.limits().input_ranges_v
        self._skews_s = self._plant.skew_s * np.arange(len(self.channels()))
        # A fast sampler clock stamps too much time.
        self._true_per_stamped = 1 / (1 + self._plant.clock_error_ppm * 1e-6)
        self._hold = None
        if self._plant.dac_rate_hz:
            # Edges come just before the ticks, so that no sample falls on one.
            period_s = 1 / self._plant.dac_rate_hz
            self._hold = Hold(period_s, -1e-3 * min(period_s, plan.tick_s))
        shared_clock = self._plant.clock_error_ppm == 0 and self.config.generator is None
        return Playback(plan.waveform, self._hold if shared_clock else None, shared_clock)

    def start(self) -> None:
        assert self.bench is not None
        self._origin_s = self.bench.now_s + self._plan.lead_s
        self._playing = True
        if self._hold:
            self._dac_step = math.floor((self._waveform.start_s - self._hold.edge_s) / self._hold.period_s)
        else:
            self.bench.play(
                self._waveform, self._origin_s, self._origin_s + self._waveform.start_s, self.config.playing
            )
            if self.settings.skip_settling:
                self.bench.skip_to(self._origin_s)

    def read(self) -> Samples | None:
        assert self.bench is not None
        due_s = self._due_s(self.bench)
        if not len(due_s):
            return None
        # Rows before the window draw on no stream that the others use, so abort levels change no result.
        stamped_s, is_early = due_s[:, None] + self._skews_s, self._row < self._plan.early
        true_s = self._origin_s + stamped_s * self._true_per_stamped
        if self._plant.jitter_s and not is_early:
            true_s += self._plant.jitter_s * self._jitter.standard_normal((len(due_s), 1))
        readings = zip(self._order(true_s.shape[1]), true_s.T, strict=True)
        values = np.column_stack([self.bench.read(channel, times_s, aside=is_early) for channel, times_s in readings])
        self.bench.forget_before(true_s[-1, 0] - 2 * _JITTER_REACH * self._plant.jitter_s)
        self._row += len(due_s)
        return self._converted(stamped_s, values, may_drop=not is_early)

    def stop(self) -> None:
        if self._playing and self.bench is not None:
            now_s = self.bench.now_s
            self._waveform = self._waveform.ended_at(now_s - self._origin_s)
            self.bench.play(self._waveform, self._origin_s, now_s, self.config.playing)
            self.bench.wait_until(self._origin_s + self._waveform.stop_s + 1e-9)
            self._playing = False

    def close(self) -> None:
        """Nothing was opened."""

    def _due_s(self, bench: "Bench") -> Floats:
        """Let time pass, and return the instants that it has covered."""
        ticks, early = self._plan.ticks, self._plan.early
        first, end, blocks = (0, early, _EARLY_BLOCKS) if self._row < early else (early, len(ticks), _BLOCKS)
        rows = _MOST_ROWS if self._realtime else min(_MOST_ROWS, max(1, (end - first) // blocks))
        coming_s = ticks[self._row : min(self._row + rows, end)] * self._plan.tick_s
        if not len(coming_s):
            return coming_s
        done_s = self._origin_s + (coming_s + self._skews_s[-1]) * self._true_per_stamped
        until_s = done_s[-1]
        if self._hold:
            until_s = min(until_s, bench.now_s + _MOST_DAC_STEPS * self._hold.period_s)
        bench.wait_until(until_s, _POLL_S)
        now_s = bench.now_s
        self._run_dac(bench, now_s - self._origin_s + _JITTER_REACH * self._plant.jitter_s)
        if not (due := int(np.searchsorted(done_s, now_s, side="right"))):
            bench.forget_before(now_s - self._skews_s[-1] * 2 - _JITTER_REACH * self._plant.jitter_s)
        return coming_s[:due]

    def _run_dac(self, bench: "Bench", until_s: float) -> None:
        if self._hold and (count := math.ceil(until_s / self._hold.period_s) + 2 - self._dac_step) > 0:
            edges_s = self._hold.edge_s + self._hold.period_s * (self._dac_step + np.arange(count))
            bench.step(
                self._origin_s + edges_s,
                self._waveform.on_grid(edges_s[0], self._hold.period_s, count),
                self.config.playing,
            )
            self._dac_step += count

    def _converted(self, times_s: Floats, values: Floats, *, may_drop: bool) -> Samples:
        flags = np.zeros(values.shape, np.uint8)
        if range_v := self._plant.adc_range_v:
            step_v = 2 * range_v / 2**self._plant.adc_bits if self._plant.adc_bits else 0.0
            values = np.rint(values / step_v) * step_v if step_v else values
            flags[(values <= -range_v) | (values >= range_v - step_v)] = CLIPPED
            values = np.clip(values, -range_v, range_v - step_v)
        if self._rig_ranges_v:
            low_v, high_v = np.transpose(self._rig_ranges_v)
            flags[(values < low_v) | (values > high_v)] = CLIPPED
            values = np.clip(values, low_v, high_v)
        if self._plant.drop_probability and may_drop:
            dropped = self._drops.random(len(values)) < self._plant.drop_probability
            flags[dropped], values[dropped] = MISSED, np.nan
        return Samples(times_s, values * self.units_per_volt() + self.units_at_zero_v(), flags)
