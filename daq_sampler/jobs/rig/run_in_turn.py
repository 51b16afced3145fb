"""A run of a rig with several drives: the same tones and instants for each in turn."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from daq_sampler.config.schema import Config
from daq_sampler.data.rounds import Conclusion, Intent
from daq_sampler.jobs.analysis.record import Record
from daq_sampler.jobs.devices import described_rig, locked
from daq_sampler.jobs.rig.briefing import span_in_words
from daq_sampler.jobs.rig.capture import Capture
from daq_sampler.jobs.rig.rounds import RoundPlayer
from daq_sampler.jobs.rig.snapshot import Progress, Snapshot
from daq_sampler.jobs.schedules.design import schedule_to_run
from daq_sampler.jobs.schedules.loading import ScheduleSource
from daq_sampler.jobs.sources.options import ReadOptions
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.writer import conclude


def run_in_turn(
    config: Config,
    rounds: Sequence[Config],
    source: ScheduleSource | None,
    capture: Capture,
    *,
    overwrite: bool,
    on_update: Callable[[Snapshot], object] | None,
    confirm: Callable[[str], bool] | None,
) -> None:
    schedule, warnings = schedule_to_run(rounds[0], source)
    rigs = [described_rig(each, dry_run=capture.dry_run, emulate=capture.emulate) for each in rounds]
    names = [rig.driver.channels()[0].name for rig in rigs]
    waveforms = [rig.plan(schedule).waveform for rig in rigs]  # so that any refusal comes before anything is played
    unit = rigs[0].output.unit
    spans = [f"{name}: {span_in_words(each, unit)}" for name, each in zip(names, waveforms, strict=True)]
    rows = {
        "Output": f"each drive in turn; {'; '.join(spans)}",
        "Idle level": ", ".join(f"{name}: {each.idle_v:g} {unit}" for name, each in zip(names, waveforms, strict=True)),
    }
    player = RoundPlayer(
        config,
        replace(capture, is_locked=True),
        0,
        overwrite=overwrite,
        on_update=on_update,
        approve=(lambda briefing: confirm(briefing.as_text(rows))) if confirm else None,
    )
    so_far: list[Estimate] = []
    with locked(rigs[0]), player.keeping_the_rounds():
        for number, (name, each) in enumerate(zip(names, rounds, strict=True), 1):
            intent = Intent(f"Driving {name}, with the other drives idle.", False, ())
            played_s = sum(waveform.stop_s - waveform.start_s for waveform in waveforms[: number - 1])
            progress = Progress(number, intent.purpose, played_s, None, ())
            played = player.play(each, schedule, warnings, intent, progress, tuple(so_far))
            if not played.complete:
                return
            if on_update:
                so_far.append(Record.of(played, ReadOptions.of(plain=True)).over_first)
        conclude(capture.path, config, Conclusion(True, "Every drive has played.", ()))
