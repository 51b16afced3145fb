"""The irregular clock: a counter that makes one pulse for each instant."""

from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
from nidaqmx.constants import Level, TaskMode
from nidaqmx.stream_writers import CounterWriter

from daq_drivers.nidaq.exchanges import made
from daq_drivers.nidaq.hardware import Timer
from daq_drivers.nidaq.placement import Placement
from daq_drivers.nidaq.stream import Stream
from daq_drivers.nidaq.tasks import new_task
from daq_sampler.arrays import Ints

_FIRST_EDGE_TICKS = 4  # Whether the initial delay replaces the first low time or adds to it, the error is this small.
_HIGH_TICKS = 8
_LONGEST_GAP_TICKS = 2**31  # well within a 32-bit counter
_PADDING_TICKS = 2**20


def pulse_gaps(placement: Placement) -> Iterator[tuple[Ints, Ints, Ints]]:
    """For each chunk of instants: the ticks from each pulse's edge to the one before, and each instant's scan and step.

    The first pulse is a throwaway, and so are those that split a gap too long for the counter.
    """
    previous, pulses, opening = _FIRST_EDGE_TICKS, 1, [_FIRST_EDGE_TICKS]
    for steps in placement.chunks():
        gaps = np.diff(steps, prepend=previous)
        parts = -(-gaps // _LONGEST_GAP_TICKS)
        ends = np.cumsum(parts) - 1
        split = np.repeat(gaps // parts, parts)
        split[ends] += gaps % parts
        yield np.concatenate([np.array(opening, np.int64), split]), pulses + ends, steps
        previous, pulses, opening = steps[-1], pulses + len(split), []


def output_terminal(timer: Timer, counter: int) -> str:
    return timer.terminal(f"Ctr{counter}InternalOutput")


class PulseTrain:
    """A task that makes the placement's pulses, from the output's first update if `follows_output`."""

    def __init__(
        self, tasks: ExitStack, timer: Timer, counter: int, placement: Placement, *, follows_output: bool
    ) -> None:
        self.task = task = new_task(tasks, "pulses")
        self._writer = made(CounterWriter, "pulse_writer", task.out_stream, False)
        self._chunks = (gaps for gaps, _, _ in pulse_gaps(placement))
        self._unsent: Ints = np.empty(0, np.int64)
        self.stream = Stream(task, sum(len(gaps) for gaps, _, _ in pulse_gaps(placement)), self._write)
        channel = task.co_channels.add_co_pulse_chan_ticks(
            timer.counter(counter),
            timer.terminal(f"{timer.timebase_mhz}MHzTimebase"),
            idle_state=Level.LOW,
            initial_delay=_FIRST_EDGE_TICKS,
            low_ticks=_FIRST_EDGE_TICKS,
            high_ticks=_HIGH_TICKS,
        )
        channel.co_pulse_term = ""  # or the pulses appear on a PFI pin, which the rig may be using
        task.timing.cfg_implicit_timing(self.stream.sample_mode, self.stream.size)
        if follows_output:
            task.triggers.start_trigger.cfg_dig_edge_start_trig(timer.terminal("ao/SampleClock"))
        self.stream.load()
        task.control(TaskMode.TASK_COMMIT)

    def _write(self, first: int, count: int) -> None:
        while len(self._unsent) < count:
            more = next(self._chunks, None)
            self._unsent = np.concatenate([self._unsent, np.full(count, _PADDING_TICKS) if more is None else more])
        # A pulse is low first, so its edge comes its own low time and the last pulse's high time after the last edge.
        low, self._unsent = self._unsent[:count] - _HIGH_TICKS, self._unsent[count:]
        if first == 0:
            low[0] += _HIGH_TICKS
        self._writer.write_many_sample_pulse_ticks(
            high_ticks=np.full(count, _HIGH_TICKS, np.uint32), low_ticks=low.astype(np.uint32)
        )
