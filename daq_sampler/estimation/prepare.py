"""Making a recording ready for any method: which readings count, when they were taken, and whether they repeat."""

from dataclasses import dataclass
from functools import cached_property

from daq_sampler.data.setup import Recording
from daq_sampler.estimation.clipping import with_clipping_flagged
from daq_sampler.estimation.findings.base import Finding
from daq_sampler.estimation.readings import Tally, batches
from daq_sampler.estimation.repeated_readings import Repetition, with_unknown_ages
from daq_sampler.estimation.spectral.record import PeriodicRecord, find_periodic
from daq_sampler.phrases import duration


@dataclass(frozen=True, eq=False)
class Prepared:
    recording: Recording
    findings: tuple[Finding, ...]
    notes: tuple[str, ...]

    @cached_property
    def periodic(self) -> PeriodicRecord | None:
        """Its whole periods, if it is evenly sampled and has any."""
        return find_periodic(self.recording)


def prepare(recording: Recording, *, plain: bool = False, evens_stamps: bool) -> Prepared:
    """If `plain`, an input is taken to be what the plant got, however it rests at a limit or moves in steps."""
    recording, of_clipping = (recording, []) if plain else with_clipping_flagged(recording)
    tally, repetition, notes = Tally(recording.setup), Repetition(recording), []
    for batch in batches(recording):
        tally.add(batch)
        repetition.add(batch)
    repeated = repetition.findings(of_inputs=not plain)
    recording = with_unknown_ages(recording, repeated)
    if evens_stamps:
        from daq_sampler.estimation.even_stamps import even_instants  # brings in scipy

        if even := even_instants(recording):
            recording = even.recording
            notes.append(
                f"The samples are taken as evenly spaced, at {1 / even.step_s:.7g} Hz. Their time stamps are off by "
                f"up to {duration(even.most_moved_s)}."
            )
    return Prepared(recording, (*repeated, *tally.findings(), *of_clipping), tuple(notes))
