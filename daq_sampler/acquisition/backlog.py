"""Blocks on their way to the disk. A thread of its own commits them, so that reading and guarding never wait."""

import threading
import time
from collections import deque
from collections.abc import Callable

from daq_sampler.acquisition.calls import start_thread
from daq_sampler.data.samples import Samples

FULL_BYTES = 1 << 28  # four seconds of two million pairs a second
_COMMIT_BYTES = 1 << 23  # a commit takes no further block once it is this large
_POLL_S = 0.02


class Backlog:
    """Whatever queues up during one commit goes into the next, so a slow disk gets fewer and larger ones."""

    def __init__(self) -> None:
        self._blocks: deque[Samples] = deque()
        self._changed = threading.Condition()
        self._is_open = True
        self._committing_since_s: float | None = None
        self._held_bytes = 0
        self.stored = 0
        """The rows that have been committed."""

    def start(self, store: Callable[[Samples], None], on_failure: Callable[[BaseException], None]) -> None:
        """After a failure nothing more is stored, since that would leave a gap."""

        def work() -> None:
            try:
                while blocks := self._next_commit():
                    self._commit(blocks, store)
            except BaseException as error:
                on_failure(error)

        self._thread = start_thread("store", work)

    def put(self, block: Samples) -> None:
        """Never waits and never refuses. It is up to the caller to stop when there is no room."""
        with self._changed:
            self._blocks.append(block)
            self._held_bytes += _bytes(block)
            self._changed.notify_all()

    @property
    def is_full(self) -> bool:
        return self._held_bytes >= FULL_BYTES

    def empties(self) -> bool:
        """Wait a moment for all to be committed, and say whether it is."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._held_bytes, _POLL_S)

    def stalled_s(self) -> float:
        """How long the present commit has taken."""
        since_s = self._committing_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def close(self, patience_s: float) -> bool:
        """Commit what is left. Returns False, and drops the rest, if one commit takes longer than `patience_s`."""
        with self._changed:
            self._is_open = False
            self._changed.notify_all()
        while self._thread.is_alive():
            if self.stalled_s() > patience_s:
                with self._changed:
                    self._blocks.clear()
                return False
            self._thread.join(_POLL_S)
        return True

    def _next_commit(self) -> list[Samples]:
        blocks, size = [], 0
        with self._changed:
            self._changed.wait_for(lambda: self._blocks or not self._is_open)
            while self._blocks and size < _COMMIT_BYTES:
                blocks.append(self._blocks.popleft())
                size += _bytes(blocks[-1])
        return blocks

    def _commit(self, blocks: list[Samples], store: Callable[[Samples], None]) -> None:
        joined = Samples.join(blocks, blocks[0].values.shape[1])
        self._committing_since_s = time.monotonic()
        store(joined)
        self._committing_since_s = None
        with self._changed:
            self.stored += len(joined)
            self._held_bytes -= _bytes(joined)
            self._changed.notify_all()


def _bytes(block: Samples) -> int:
    return block.times_s.nbytes + block.values.nbytes + block.flags.nbytes
