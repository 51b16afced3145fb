"""One response from several sources."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daq_sampler.data.samples import input_count
from daq_sampler.errors import InputError
from daq_sampler.estimation.ratio import plant_response
from daq_sampler.estimation.repeats import combine
from daq_sampler.estimation.spectra import Spectra
from daq_sampler.jobs.analysis.record import Record
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.lines import common_tones


def together(parts: Iterable[Record | Estimate]) -> Estimate:
    """Records with several inputs are the experiments that give the matrix. All else are repeats."""
    repeats: list[tuple[Estimate, float]] = []
    experiments: list[Record] = []
    for part in _in_common_bands(parts):
        if isinstance(part, Estimate):
            repeats.append((part, 0.0))
        elif input_count(part.loaded.recording.setup.channels) > 1:
            experiments.append(part)
        else:  # its samples are let go
            repeats.append((part.estimate, part.loaded.tone_tolerance_hz))
    lines_hz = _on_common_tones([(each.frequencies_hz, tolerance_hz) for each, tolerance_hz in repeats])
    estimates = [replace(each, frequencies_hz=own_hz) for (each, _), own_hz in zip(repeats, lines_hz, strict=True)]
    if experiments:
        estimates.append(experiments[0].solved(plant_response(_on_one_rig(experiments))))
    return combine(estimates) if len(estimates) > 1 else estimates[0]


def _in_common_bands(parts: Iterable[Record | Estimate]) -> Iterator[Record | Estimate]:
    """Broadband records come last, all with the same lines, so that they can be averaged."""
    broadband = []
    for part in parts:
        if isinstance(part, Record) and part.loaded.recording.is_broadband:
            broadband.append(part)
        else:
            yield part
    if len(broadband) > 1:
        from daq_sampler.estimation.spectral.broadband.method import in_common_bands  # brings in scipy

        broadband = [*map(Record.with_spectra, broadband, in_common_bands([each.spectra for each in broadband]))]
    yield from broadband


def _on_common_tones(records: Sequence[tuple[Any, float]]) -> list[Any]:
    """From each record's lines and their tolerance. Tones that were found anew in each record differ a little."""
    found = [k for k, (_, tolerance_hz) in enumerate(records) if tolerance_hz]
    lines_hz = [np.array(own_hz) for own_hz, _ in records]
    if len(found) > 1:
        shared = common_tones([lines_hz[k] for k in found], min(records[k][1] for k in found))
        for k, own_hz in zip(found, shared, strict=True):
            lines_hz[k] = own_hz
    return lines_hz


def _on_one_rig(records: Sequence[Record]) -> list[Spectra]:
    """With the first's channels, which the others have by name or else by place."""
    channels, aligned = records[0].spectra.plant_channels, []
    tones_hz = _on_common_tones(
        [(each.spectra.setup.frequencies_hz, each.loaded.tone_tolerance_hz) for each in records]
    )
    for record, own_hz in zip(records, tones_hz, strict=True):
        own, setup = record.spectra.plant_channels, replace(record.spectra.setup, frequencies_hz=tuple(own_hz.tolist()))
        if not set(channels) <= set(own):
            if [(each.unit, each.role) for each in own] != [(each.unit, each.role) for each in channels]:
                raise InputError(
                    f"{record.loaded.name} has other channels than {records[0].loaded.name}. "
                    "Give experiments on one rig."
                )
            setup = replace(setup, channels=channels + setup.channels[len(channels) :])
        aligned.append(replace(record.spectra, setup=setup))
    return aligned
