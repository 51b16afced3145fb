"""The live estimate. It follows what has been stored from a thread of its own, so it can never hold up a capture."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

from daq_sampler.acquisition.scheduler import Ending, Scheduler
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.estimation.live_checks import LiveCheck, confirms
from daq_sampler.estimation.methods import MethodOptions
from daq_sampler.estimation.pipeline import spectra_of
from daq_sampler.estimation.ratio import over_first
from daq_sampler.estimation.tones.plain import StreamingEstimator
from daq_sampler.jobs.rig.snapshot import Snapshot
from daq_sampler.response.estimate import Estimate, with_delay_errors
from daq_sampler.runfile.reader import read_blocks
from daq_sampler.thresholds import FEWEST_TO_TRUST

_FRAME_S = 1 / 30
_RECENT_ROWS = 2_000
_MOST_WAITING_READINGS = 1 << 22  # 70 MB; an estimate that is further behind reads from the file
_LAST_UPDATE_S = 2.0
_MOST_BUSY = 0.5  # the share of time that solving may take; with many tones, updates come less often
_GROWTH_TO_CHECK = 2.0  # of the samples, from one full analysis to the next
_GROWTH_TO_CONFIRM = 1.05
_MOST_BUSY_CHECKING = 0.2
_MOST_ROWS_BEHIND = 20_000  # beyond this, catching up comes before a check that only serves the view


class _RunIsOver(Exception):
    """Ends a full analysis that nobody waits for any more."""


class LiveEstimate:
    """Feeds stored samples to the streaming estimator, reports snapshots, and ends a run that is accurate enough.

    Now and then a further thread makes the full analysis of the samples so far. That sets how far the live error bars
    are widened, and it alone may end the run.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        path: Path,
        setup: Setup,
        *,
        scheduled: int,
        warnings: tuple[DaqWarning, ...],
        nuisance: NuisanceSection,
        target: float | None,
        on_update: Callable[[Snapshot], object] | None,
    ) -> None:
        self._scheduler, self._path, self._setup, self._scheduled = scheduler, path, setup, scheduled
        self._run_warnings, self._target, self._on_update = warnings, target, on_update
        self._nuisance = nuisance
        self._check, self._checked, self._next_check_s = LiveCheck(), 0, 0.0
        self._checking = threading.Thread()
        self._estimator = StreamingEstimator(setup)
        self._estimate = self._estimator.estimate()
        self._recent = Samples.join([], len(setup.channels))
        self._added = self._judged = self._received = 0
        self._waiting: deque[tuple[int, Samples]] = deque()
        self._next_solve_s = 0.0
        self._over = threading.Event()
        self._following = threading.Thread(target=self._follow, name="live estimate", daemon=True)
        self._reporting = threading.Thread(target=self._report, name="on_update", daemon=True)
        self.failure: Ending | None = None
        """Set if the callback raised."""
        self.warnings: tuple[DaqWarning, ...] = ()

    def start(self) -> None:
        self._began_s = time.monotonic()
        if self._target or self._on_update:
            self._following.start()
        if self._on_update:
            self._reporting.start()

    def add(self, block: Samples) -> None:
        """Hand over each block once it is stored, which saves competing with the writer for the file."""
        behind = (self._received - self._added) * block.values.shape[1]
        if behind < _MOST_WAITING_READINGS and self._following.is_alive():
            self._waiting.append((self._received, block))
        self._received += len(block)

    def finish(self) -> None:
        """Give the callback its last snapshot, but do not wait long for one that is frozen."""
        self._over.set()
        for thread in (self._following, self._reporting, self._checking):
            if thread.is_alive():
                thread.join(_LAST_UPDATE_S)

    def has_caught_up(self) -> bool:
        """Simulated time waits for this, or the run would be over before its accuracy had been looked at."""
        is_judged = self._judged == self._scheduler.stored and not self._checking.is_alive()
        if self._target is None or is_judged or not self._following.is_alive():
            return True
        time.sleep(_FRAME_S / 10)
        return False

    def _frames(self) -> Iterator[bool]:
        """Keep the pace, and say whether this frame is the last."""
        while not self._over.is_set():
            began_s = time.monotonic()
            yield False
            self._over.wait(began_s + _FRAME_S - time.monotonic())
        yield True

    def _follow(self) -> None:
        try:
            for is_last in self._frames():
                with suppress(InputError):  # another program has the file locked for now
                    self._catch_up(time.monotonic() + (_LAST_UPDATE_S / 4 if is_last else 3 * _FRAME_S))
                if is_last or time.monotonic() >= self._next_solve_s:
                    self._solve()
        except Exception as error:
            self._note_failure(error)

    def _note_failure(self, error: Exception) -> None:
        message = f"The live estimate stopped with {type(error).__name__}: {error}."
        self.warnings = (DaqWarning("live-estimate-failed", message, "The capture went on without it."),)

    def _report(self) -> None:
        assert self._on_update
        try:
            for is_last in self._frames():
                if is_last:
                    self._following.join()
                self._on_update(self._snapshot(is_last))
        except BaseException as error:
            self.failure = Ending.failed(error, "The on_update callback")
            self._scheduler.end(self.failure)

    def _catch_up(self, deadline_s: float) -> None:
        for block in self._new_blocks():
            self._estimator.add(block)
            self._added += len(block)
            self._recent = Samples.join([self._recent, block[-_RECENT_ROWS:]], len(self._setup.channels))[
                -_RECENT_ROWS:
            ]
            if time.monotonic() > deadline_s:
                return

    def _new_blocks(self) -> Iterator[Samples]:
        stored = self._scheduler.stored
        while self._added < stored:
            next_waiting = self._waiting[0][0] if self._waiting else stored
            if next_waiting == self._added:
                yield self._waiting.popleft()[1]
            else:
                yield from read_blocks(self._path, self._added, min(next_waiting, stored))

    def _solve(self) -> None:
        if self._judged == self._added:
            return
        began_s = time.monotonic()
        self._estimate = self._estimator.estimate()
        self._next_solve_s = began_s + (time.monotonic() - began_s) / _MOST_BUSY
        if self._check_is_due():
            self._checking = threading.Thread(target=self._analyse, args=[self._estimate], name="check", daemon=True)
            self._checking.start()
        self._judged = self._added

    def _check_is_due(self) -> bool:
        degrees_of_freedom, growth = self._estimate.degrees_of_freedom, self._added / max(self._checked, 1)
        if self._checking.is_alive() or self._scheduler.ended or degrees_of_freedom.max(initial=0) < FEWEST_TO_TRUST:
            return False
        if self._target is None:
            keeps_up = self._scheduler.stored - self._added < _MOST_ROWS_BEHIND
            return keeps_up and growth >= _GROWTH_TO_CHECK and time.monotonic() >= self._next_check_s
        return growth >= (
            _GROWTH_TO_CONFIRM if self._check.promises(self._estimate, self._target) else _GROWTH_TO_CHECK
        )

    def _analyse(self, plain: Estimate) -> None:
        def blocks() -> Iterator[Samples]:
            for block in read_blocks(self._path, 0, plain.samples):
                if self._over.is_set():
                    raise _RunIsOver
                yield block

        began_s, self._checked = time.monotonic(), plain.samples
        try:
            full = over_first(
                spectra_of(Recording(self._setup, plain.samples, blocks), MethodOptions(stated=self._nuisance))
            )
        except (_RunIsOver, InputError):
            return
        except Exception as error:
            self._note_failure(error)
            return
        self._check = LiveCheck.of(plain, full)
        self._next_check_s = began_s + (time.monotonic() - began_s) / _MOST_BUSY_CHECKING
        if self._target and self._check.promises(plain, self._target) and confirms(full, self._target):
            self._scheduler.end(Ending(True, f"Every line reached a relative uncertainty of {self._target:g}."))

    def _snapshot(self, is_last: bool) -> Snapshot:
        estimate, stored = with_delay_errors(self._check.widened(self._estimate)), self._scheduler.stored
        elapsed_s = time.monotonic() - self._began_s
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
            estimate=estimate,
            recent=self._recent,
            warnings=self._run_warnings + self.warnings + estimate.warnings,
        )
