"""Playing rounds into one file, and following them as a whole."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from daq_sampler.config.schema import Config
from daq_sampler.data.rounds import Intent
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import DaqSamplerError, DaqWarning, RunError, RunInterrupted
from daq_sampler.estimation.live_checks import of_all_drives
from daq_sampler.jobs.rig.briefing import Briefing
from daq_sampler.jobs.rig.capture import Cancelled, Capture
from daq_sampler.jobs.rig.drives import with_own_noise
from daq_sampler.jobs.rig.snapshot import Progress, Snapshot
from daq_sampler.response.combining import weighted_mean
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.reader import Run, newest_round
from daq_sampler.runfile.writer import RunHeader, RunWriter
from daq_sampler.thresholds import MOST_GAUSSIAN_UNCERTAINTY

_MOST_REPLAYS = 5


class RoundPlayer:
    """The rounds of one call. `count` includes those that the file had before."""

    def __init__(
        self,
        config: Config,
        capture: Capture,
        count: int,
        *,
        overwrite: bool,
        on_update: Callable[[Snapshot], object] | None,
        approve: Callable[[Briefing], bool] | None,
    ) -> None:
        self._config, self._capture, self.count = config, capture, count
        self._overwrite, self._on_update, self._approve = overwrite, on_update, approve
        self._has_played, self._first_number = False, count + 1
        self._dropouts = Counter[int]()
        """In a row, for each drive."""

    def play(
        self,
        config: Config,
        schedule: Schedule,
        warnings: tuple[DaqWarning, ...],
        intent: Intent,
        progress: Progress,
        other_drives: Sequence[Estimate] = (),
        *,
        may_drop_out: bool = False,
    ) -> Run:
        """`other_drives` have played these tones already, and complete the live picture.

        If it `may_drop_out`, a round that a dropout ends is returned, unless too many in a row have ended so.
        """
        self._capture.check_still_wanted()
        outcome = self._capture.play(
            with_own_noise(config, self._first_number),
            schedule,
            warnings,
            open_writer=partial(self._open_writer, intent),
            approve=None if self._has_played else self._approve,
            on_update=_Reporter(progress, other_drives, self._on_update) if self._on_update else None,
            may_drop_out=may_drop_out and self._dropouts[config.playing] < _MOST_REPLAYS,
        )
        self._dropouts[config.playing] = self._dropouts[config.playing] + 1 if outcome.dropped_out else 0
        return newest_round(self._capture.path)

    @contextmanager
    def keeping_the_rounds(self) -> Iterator[None]:
        """The rig stays open within the block.

        Once anything has been played, whatever ends the rounds names the file; and a stop is no error.
        """
        path = self._capture.path
        try:
            with self._capture.kept_open() as self._capture:
                yield
        except (RunError, RunInterrupted):
            raise
        except KeyboardInterrupt:
            if not self._has_played:
                raise
            raise RunInterrupted(f"It was interrupted between rounds. They are kept in {path}.", path) from None
        except DaqSamplerError as error:
            if not self._has_played:
                raise
            if not isinstance(error, Cancelled):
                raise RunError(f"{error}\nThe rounds so far are kept in {path}.", path) from error

    def _open_writer(self, intent: Intent, header: RunHeader, check: Callable[[], None]) -> RunWriter:
        path, config = self._capture.path, self._config
        if self.count:
            check()
            writer = RunWriter.next_round(path, config, header, intent)
        else:
            writer = RunWriter.first_round(path, config, header, intent, overwrite=self._overwrite, last_check=check)
        self._has_played, self.count = True, self.count + 1
        return writer


class _Reporter:
    """Adds the state of the whole to each snapshot of a round."""

    def __init__(
        self, progress: Progress, other_drives: Sequence[Estimate], on_update: Callable[[Snapshot], object]
    ) -> None:
        self._before = self._now = replace(progress, estimate=progress.estimate and _for_show(progress.estimate))
        self._other_drives, self._on_update = other_drives, on_update
        self._live: Estimate | None = None

    def __call__(self, snapshot: Snapshot) -> None:
        if snapshot.estimate is not self._live:
            self._live, earlier = snapshot.estimate, self._before.estimate
            latest = _for_show(of_all_drives([*self._other_drives, self._live]))
            parts = [part for part in (earlier, latest) if part and len(part.frequencies_hz)]
            self._now = replace(self._before, estimate=_for_show(weighted_mean(parts)) if parts else latest)
        self._on_update(replace(snapshot, measurement=self._now))


def _for_show(estimate: Estimate) -> Estimate:
    """Small enough to send to a window, and without lines that are still mere noise."""
    is_clear = np.any(estimate.relative_uncertainty < MOST_GAUSSIAN_UNCERTAINTY, axis=0) & (estimate.frequencies_hz > 0)
    return replace(estimate.at_lines(is_clear), joint=None, record=None, warnings=(), notes=())
