"""Keeping an output task's buffer filled."""

from collections.abc import Callable

from nidaqmx import Task
from nidaqmx.constants import AcquisitionType, RegenerationMode

MOST_BUFFERED = 1 << 21
"""Updates or pulses held for a task. Up to this many are written before the start; longer runs are streamed."""
_WRITES_PER_BUFFER = 32


class Stream:
    """`count` items for a task. `write(first, count)` sends some, and pads beyond the last with harmless ones."""

    def __init__(self, task: Task, count: int, write: Callable[[int, int], None]) -> None:
        self._task, self._write = task, write
        self.count = count
        self.size = min(count, MOST_BUFFERED)
        self.fits = count <= MOST_BUFFERED
        self.sample_mode = AcquisitionType.FINITE if self.fits else AcquisitionType.CONTINUOUS
        self.written = 0
        self._chunk = MOST_BUFFERED // _WRITES_PER_BUFFER

    def load(self) -> None:
        """Fill the buffer of a task whose timing is set."""
        self._task.out_stream.output_buf_size = self.size
        if not self.fits:
            # The signal never repeats, so running dry must be an error.
            self._task.out_stream.regen_mode = RegenerationMode.DONT_ALLOW_REGENERATION
        while self.written < self.size:
            self._send(min(self._chunk, self.size - self.written))

    def top_up(self) -> None:
        """Write what there is room for, without waiting. Raises the task's error if it has one."""
        self._task.is_task_done()
        for _ in range(0 if self.fits else self._task.out_stream.space_avail // self._chunk):
            self._send(self._chunk)

    def _send(self, count: int) -> None:
        self._write(self.written, count)
        self.written += count
