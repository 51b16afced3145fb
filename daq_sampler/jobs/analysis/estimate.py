"""A frequency response from stored samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from daq_sampler.blas import threads_for
from daq_sampler.data.samples import CLIPPED, has_reference, input_count
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.estimation.live_checks import target_warnings
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.sources.loading import Loaded, estimate_loaded
from daq_sampler.jobs.sources.reading import Reading, Source, each_source, opened
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.peaks import unresolved_peak_warnings
from daq_sampler.runfile.layout import INCOMPLETE
from daq_sampler.runfile.reader import Measurement, Run

if TYPE_CHECKING:
    from daq_sampler.config.schema import ConfigSource
    from daq_sampler.estimation.rounds.pooling import PlayedRound


def estimate(
    source: "Source | Sequence[Source]",
    *,
    config: "ConfigSource | None" = None,
    frequencies_hz: ArrayLike | None = None,
    plain: bool = False,
    robust: bool = False,
    import_options: ImportOptions | None = None,
) -> Estimate:
    """Estimate the frequency response G = Y/U from stored samples.

    Args:
        source: A run file or a data file; an open `Run`; `Samples`; a DataFrame; or arrays `(t, u, y)`, with t in
            seconds, a column of u for each input and one of y for each output. A list of these is taken as repeated
            runs, and combined; or with several inputs, as the experiments that together give the matrix.
        config: Gives the tones, the offset, [nuisance] and [estimation]. A run file has its own.
        frequencies_hz: The tones, in place of a config. With neither, they are found from the input.
        plain: Bare least squares: the stated tones only, the clock trusted, white noise.
        robust: Leave out spikes.
        import_options: How to read a data file, where the file leaves it open.

    Raises:
        InputError: The source cannot be read, or is a table that cannot be solved. A run that cannot be solved
            gives an estimate with no lines, and a warning that says why.
    """
    return analysed(source, Reading.of(config, frequencies_hz, plain, robust, import_options))[0]


def analysed(source: "Source | Sequence[Source]", reading: Reading) -> tuple[Estimate, Loaded]:
    """The estimate, and the last samples that went into it."""
    estimates: list[Estimate] = []
    experiments: list[Loaded] = []
    found_hz: tuple[float, ...] = ()
    for each in map(opened, each_source(source)):
        if isinstance(each, Measurement):
            estimates.append(estimate_measurement(each, played_rounds(each, reading)))
            loaded = reading.loaded(each.rounds[-1])
            continue
        loaded = reading.loaded(each, found_hz)
        found_hz = tuple(sorted({*found_hz, *loaded.found_hz}))
        if input_count(loaded.recording.setup.channels) > 1:
            experiments.append(loaded)
        else:
            estimates.append(estimate_loaded(loaded, plain=reading.plain, robust=reading.robust))
    estimates += [_of_experiments(experiments, plain=reading.plain, robust=reading.robust)] if experiments else []
    if len(estimates) == 1:
        return _with_peak_warnings(estimates[0]), loaded
    from daq_sampler.response.combining import combine

    return _with_peak_warnings(combine(estimates)), loaded


def _of_experiments(experiments: Sequence[Loaded], *, plain: bool, robust: bool) -> Estimate:
    # These bring in scipy.
    from daq_sampler.estimation.matrix import matrix_estimate
    from daq_sampler.estimation.spectra import spectra_of

    first, spectra, warnings = experiments[0].recording.setup, [], []
    channels = first.channels[: len(first.channels) - has_reference(first.channels)]
    for each in experiments:
        own = each.recording.setup.channels
        by_place = range(len(own) - has_reference(own))
        recording = each.recording.of_channels([*map(own.index, channels)] if set(channels) <= set(own) else by_place)
        if [(c.unit, c.role) for c in recording.setup.channels] != [(c.unit, c.role) for c in channels]:
            raise InputError(f"{each.name} has other channels than {experiments[0].name}. Give experiments on one rig.")
        with threads_for(len(recording.setup.frequencies_hz)):
            spectra += spectra_of(recording, each.nuisance, plain=plain, robust=robust)
        warnings += [replace(warning, message=f"{each.name}: {warning.message}") for warning in recording.warnings]
    samples = sum(each.recording.count for each in experiments)
    result = matrix_estimate(spectra, channels, samples=samples, origin=first.origin, plain=plain)
    notes = tuple(dict.fromkeys(note for each in experiments for note in each.notes))
    if not len(result.frequencies_hz) and first.origin == "imported":
        raise experiments[0].refusal(" ".join(map(str, result.warnings)))
    complete = all(each.recording.complete for each in experiments)
    return replace(result, complete=complete, warnings=(*warnings, *result.warnings), notes=notes)


def played_round(run: Run, number: int, reading: Reading | None = None) -> "PlayedRound":
    from daq_sampler.estimation.rounds.pooling import PlayedRound  # brings in scipy

    waveform, clipped = run.setup.waveform, np.zeros(len(run.setup.channels))
    assert waveform
    assert run.intent
    levels = run.config.safety.abort_outside
    low, high = np.transpose([levels.get(channel.name, [-np.inf, np.inf]) for channel in run.setup.channels])
    for block in run.blocks():
        clipped += (
            np.sum((block.flags & CLIPPED != 0) | (block.values < low) | (block.values > high), axis=0) / run.count
        )
    sampled_s = run.schedule.ticks[run.count - 1] * run.schedule.tick_s if run.count else 0.0
    reading = reading or Reading()
    result = estimate_loaded(replace(reading.loaded(run), target=None), plain=reading.plain, robust=reading.robust)
    names = [channel.name for channel in run.setup.channels]
    clipped = clipped[[names.index(channel.name) for channel in result.channels]]
    rig_time_s = float(sampled_s + waveform.ramp_s - waveform.start_s)
    return PlayedRound((number,), run.intent, waveform, (result,), rig_time_s, clipped)


def played_rounds(stored: Measurement, reading: Reading | None = None) -> "list[PlayedRound]":
    """Those of several drives with one waveform are joined, whether or not every drive came to play it."""
    from daq_sampler.estimation.rounds.pooling import PlayedRound

    if reading:
        reading.check_suits(stored)
    groups: list[list[PlayedRound]] = []
    for number, each in enumerate(stored.rounds, 1):
        if each.setup.channels[0] == stored.setup.channels[0]:
            groups.append([])
        groups[-1].append(played_round(each, number, reading))
    return [PlayedRound.joined(group) for group in groups]


def _whole(stored: Measurement, rounds: "Sequence[PlayedRound]") -> "list[PlayedRound]":
    return [each for each in rounds if len(each.parts) == input_count(stored.setup.channels)]


def estimate_measurement(stored: Measurement, rounds: "Sequence[PlayedRound]") -> Estimate:
    from daq_sampler.estimation.rounds.measurement import measurement_estimate

    if stored.goal and (whole := _whole(stored, rounds)):
        result = measurement_estimate(whole, stored.goal, stored.conclusion)
    else:
        result = rounds[-1].estimate
        missed = target_warnings(result, None if result.plain else stored.config.estimation.stop_at_uncertainty)
        result = replace(result, complete=stored.complete, warnings=result.warnings + missed)
    if not stored.complete:
        message = f"It is unfinished after round {len(stored.rounds)}. {stored.reason}"
        unfinished = DaqWarning(
            INCOMPLETE, message, "Go on with 'daq-sampler measure --resume'." if stored.goal else ""
        )
        result = replace(result, warnings=(unfinished, *(each for each in result.warnings if each.code != INCOMPLETE)))
    return _with_peak_warnings(result)


def counted_rounds(stored: Measurement, reading: Reading) -> tuple[list[Run], Estimate]:
    """Those that the result is made of, and the result."""
    from daq_sampler.estimation.rounds.pooling import pool

    whole = _whole(stored, rounds := played_rounds(stored, reading))
    counted = pool(whole, stored.goal.uncertainty).rounds if stored.goal and whole else rounds
    return [stored.rounds[number - 1] for each in counted for number in each.numbers], estimate_measurement(
        stored, rounds
    )


def _with_peak_warnings(result: Estimate) -> Estimate:
    """Once, from all the lines together."""
    others = tuple(warning for warning in result.warnings if warning.code != "unresolved-peak")
    return result if result.plain else replace(result, warnings=others + unresolved_peak_warnings(result))
