"""Designing a schedule for a config."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.config.model import ConfigSource, load_config
from daq_sampler.constraints import Constraints
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.jobs.rig import driver_for
from daq_sampler.jobs.schedules import ScheduleSource, schedule_for
from daq_sampler.schedule import Schedule


@dataclass(frozen=True)
class Design:
    schedule: Schedule
    warnings: tuple[DaqWarning, ...] = ()


def design_schedule(config: ConfigSource, *, instants: ScheduleSource | None = None, assess: bool = True) -> Design:
    config = load_config(config)
    limits = driver_for(config).limits()
    if instants is not None:
        return Design(schedule_for(instants, config, limits))
    rules, count = Constraints.of(config.sampling, limits), config.sampling.samples or 0
    gap = max([rules.min_gap_ticks, *(-(-span // most) for most, span in rules.rate_limits)])
    slack = rules.last_tick - gap * (count - 1)
    if slack < 0 or count <= 2 * len(config.excitation.tones_hz):
        raise InputError(f"sampling.samples: {count} samples do not fit the tones and the window.")
    ticks = np.sort(np.random.default_rng(0).integers(0, slack + 1, count)) + gap * np.arange(count)
    return Design(Schedule(ticks, rules.tick_s, config.sampling.window_s, config.excitation.tones_hz, "random"))
