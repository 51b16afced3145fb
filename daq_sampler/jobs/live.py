"""The live estimate. It follows the run file from a thread of its own, so it can never hold up a capture."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from daq_sampler.acquisition.scheduler import Ending, Scheduler
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.stopping import accurate_enough
from daq_sampler.estimation.streaming import StreamingEstimator
from daq_sampler.jobs.snapshot import Snapshot
from daq_sampler.record.reader import read_blocks
from daq_sampler.recording import Setup
from daq_sampler.samples import Samples

_FRAME_S = 1 / 30
_RECENT_ROWS = 2_000
_LAST_UPDATE_S = 2.0
_MOST_BUSY = 0.5  # the share of time that solving may take; with many tones, updates come less often


class LiveEstimate:
    """Feeds stored samples to the streaming estimator, reports snapshots, and ends a run that is accurate enough."""

    def __init__(
        self,
        scheduler: Scheduler,
        path: Path,
        setup: Setup,
        *,
        scheduled: int,
        warnings: tuple[DaqWarning, ...],
        target: float | None,
        on_update: Callable[[Snapshot], object] | None,
    ) -> None:
        self._scheduler, self._path, self._setup, self._scheduled = scheduler, path, setup, scheduled
        self._warnings, self._target, self._on_update = warnings, target, on_update
        self._estimator = StreamingEstimator(setup)
        self._estimate = self._estimator.estimate()
        self._recent = Samples.join([], len(setup.channels))
        self._added = self._judged = 0
        self._next_solve_s = 0.0
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._follow, name="live estimate", daemon=True)
        self.failure: Ending | None = None

    def start(self) -> None:
        self._began_s = time.monotonic()
        if self._target or self._on_update:
            self._thread.start()

    def finish(self) -> None:
        """Give the callback its last snapshot, but do not wait long for one that is frozen."""
        self._over.set()
        if self._thread.is_alive():
            self._thread.join(_LAST_UPDATE_S)

    def has_caught_up(self) -> bool:
        """Simulated time waits for this, or the run would be over before its accuracy had been looked at."""
        if self._target is None or self._judged == self._scheduler.stored:
            return True
        time.sleep(_FRAME_S / 10)
        return False

    def _follow(self) -> None:
        try:
            while True:
                frame_began_s, is_last = time.monotonic(), self._over.is_set()
                self._catch_up(frame_began_s + (_LAST_UPDATE_S / 4 if is_last else 3 * _FRAME_S))
                if is_last or time.monotonic() >= self._next_solve_s:
                    self._solve()
                if self._on_update:
                    self._on_update(self._snapshot(is_last))
                if is_last:
                    return
                self._over.wait(frame_began_s + _FRAME_S - time.monotonic())
        except BaseException as error:
            self.failure = Ending.failed(error, "The on_update callback or the live estimate")
            self._scheduler.end(self.failure)

    def _catch_up(self, deadline_s: float) -> None:
        for block in read_blocks(self._path, self._added, self._scheduler.stored):
            self._estimator.add(block)
            self._added += len(block)
            self._recent = Samples.join([self._recent, block[-_RECENT_ROWS:]], len(self._setup.channels))[
                -_RECENT_ROWS:
            ]
            if time.monotonic() > deadline_s:
                return

    def _solve(self) -> None:
        if self._judged == self._added:
            return
        began_s = time.monotonic()
        self._estimate = self._estimator.estimate()
        self._next_solve_s = began_s + (time.monotonic() - began_s) / _MOST_BUSY
        if self._target and accurate_enough(self._estimate, self._target):
            self._scheduler.end(Ending(True, f"Every line reached a relative uncertainty of {self._target:g}."))
        self._judged = self._added

    def _snapshot(self, is_last: bool) -> Snapshot:
        stored, elapsed_s = self._scheduler.stored, time.monotonic() - self._began_s
        assert self._setup.waveform is not None
        state: Literal["settling", "sampling", "ended"] = "ended"
        if not is_last:
            state = "sampling" if stored or elapsed_s > -self._setup.waveform.start_s else "settling"
        return Snapshot(
            path=self._path,
            setup=self._setup,
            state=state,
            elapsed_s=elapsed_s,
            stored=stored,
            scheduled=self._scheduled,
            estimate=self._estimate,
            recent=self._recent,
            warnings=self._warnings + self._estimate.warnings,
        )
