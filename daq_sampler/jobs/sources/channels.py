"""The import options that work on any source: which channel has which role, and what one count of it is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import default_channels, has_reference, input_count
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.formats.imports.options import scale_of
from daq_sampler.jobs.sources.loading import Loaded

_MOST_LEVELS = 3  # of a step or a binary signal, whose volts may well be whole


def chosen_channels(loaded: Loaded, options: ImportOptions) -> Loaded:
    """Of a run, by their names or their numbers. What the `options` leave open keeps its role."""
    if options.gives_times or options.time_unit is not None:
        loaded = replace(loaded, notes=(f"{loaded.name} is a run file, and keeps its own times.",))
    if not (options.input_columns or options.output_columns or options.reference_column):
        return loaded
    channels, setup = loaded.recording.setup.channels, loaded.recording.setup
    names = [each.name for each in channels]
    inputs, end = input_count(channels), len(channels) - has_reference(channels)

    def places(keys: Sequence[str | int] | None, flag: str) -> list[int]:
        by_key = {str(k + 1): k for k in range(len(names))} | {name.casefold(): k for k, name in enumerate(names)}
        if unknown := [key for key in keys or () if str(key).casefold() not in by_key]:
            raise InputError(f"{flag}: {loaded.name} has no channel {unknown[0]!r}. It has {', '.join(names)}.")
        return [by_key[str(key).casefold()] for key in keys or ()]

    sources, sinks = places(options.input_columns, "--input-column"), places(options.output_columns, "--output-column")
    reference = places([options.reference_column] if options.reference_column else [], "--reference-column")
    stated = [*sources, *sinks, *reference]
    sources = sources or [k for k in range(inputs) if k not in stated]
    sinks = sinks or [k for k in range(inputs, end) if k not in stated]
    reference = reference or [k for k in range(end, len(names)) if k not in stated]
    if len(set(stated)) < len(stated) or not (sources and sinks):
        raise InputError(
            f"{loaded.name}: choose an input with --input-column and an output with --output-column, and no channel "
            f"twice. It has {', '.join(names)}."
        )
    recording = loaded.recording.of_channels([*sources, *sinks, *reference])
    usual = default_channels(len(sinks), len(sources), reference=bool(reference))
    chosen = tuple(replace(own, role=each.role) for own, each in zip(recording.setup.channels, usual, strict=True))
    return replace(loaded, recording=recording).with_setup(
        channels=chosen, input_measured=setup.input_measured or sources[0] != 0
    )


def scaled(loaded: Loaded, options: ImportOptions) -> Loaded:
    """A reference is scaled as the input is."""
    if options.input_scale is None and options.output_scale is None:
        return loaded
    recording, channels = loaded.recording, loaded.recording.setup.channels
    below, above, inputs = scale_of(options.input_scale), scale_of(options.output_scale), input_count(channels)
    scales = [below if k < inputs or each.role == "reference" else above for k, each in enumerate(channels)]
    factors = [scale[0] if scale else 1.0 for scale in scales]
    in_units = replace(recording, blocks=lambda: (replace(b, values=b.values * factors) for b in recording.blocks()))
    relabelled = tuple(replace(c, unit=s[1]) if s else c for c, s in zip(channels, scales, strict=True))
    if recording.setup.input_measured and (first := next(recording.blocks(), None)) is not None:
        unscaled = [(c, values) for c, s, values in zip(channels, scales, first.values.T, strict=True) if not s]
        warnings = [_left_in_counts(c.name, below is None) for c, values in unscaled if _are_counts(values)]
        in_units = replace(in_units, warnings=(*recording.warnings, *warnings[:1]))
    return replace(loaded, recording=in_units).with_setup(channels=relabelled)


def _are_counts(values: Floats) -> bool:
    known = values[np.isfinite(values)]
    return len(np.unique(known)) > _MOST_LEVELS and bool(np.all(known % 1 == 0))


def _left_in_counts(name: str, is_input: bool) -> DaqWarning:
    return DaqWarning(
        "response-unit",
        f"{name} holds whole numbers, as a converter's counts do, but it is not scaled and the other side is.",
        f"Give --{'input' if is_input else 'output'}-scale too, or 1 if it is right as it stands.",
    )
