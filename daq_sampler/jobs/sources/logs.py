"""A log from other people's firmware, timed by its schedule, with the commanded input if it has only outputs."""

import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from daq_sampler.data.schedule import Schedule
from daq_sampler.data.setup import Setup
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import InputError
from daq_sampler.files.text import read_text
from daq_sampler.formats.firmware import ID_MARK, schedule_id, waveform_id
from daq_sampler.formats.imports import ImportedData, ImportOptions
from daq_sampler.formats.imports.assembly import assemble
from daq_sampler.formats.imports.firmware_log import read_log
from daq_sampler.formats.imports.names import names_input
from daq_sampler.formats.imports.shifted_rows import check_not_shifted
from daq_sampler.formats.imports.table import Column, Table, naming
from daq_sampler.jobs.schedules.firmware import waveform_for
from daq_sampler.jobs.schedules.loading import load_schedule, tone_misfit

if TYPE_CHECKING:
    from daq_sampler.config.schema import Config


def read_firmware_log(path: Path, options: ImportOptions, config: "Config | None") -> ImportedData:
    assert options.schedule is not None
    schedule = options.schedule if isinstance(options.schedule, Schedule) else load_schedule(options.schedule)
    if config and (problem := tone_misfit(schedule, config)):
        raise InputError(f"--schedule does not suit --config: {problem}. Give those that the firmware was built with.")
    text, waveform = read_text(path, options.encoding), None
    with naming(path):
        log = read_log(text.split("\n"), schedule, options)
        table, options = log.table, replace(options, schedule=None)
        if _has_only_outputs(table, options, config):
            if config is None:
                raise InputError("it has only an output, so the input is the waveform. Give its config with --config.")
            waveform = waveform_for(config, schedule)
            table, options = _with_commanded_input(table, options, waveform)
        _check_id(text, schedule, waveform)
        data = assemble(table, options)
        if log.is_counted:
            check_not_shifted(data.samples, schedule.frequencies_hz)
    caution = (
        "The gain and the delay of your DAC and ADC are part of G."
        if waveform
        else "A row's readings are taken to be from one instant, so any time between them shows as a phase."
    )
    setup = Setup(
        schedule.frequencies_hz,
        data.channels,
        shared_clock=bool(waveform),
        waveform=waveform,
        input_measured=not waveform,
    )
    return replace(data, setup=setup, warnings=log.warnings + data.warnings, notes=(*data.notes, caution))


def _has_only_outputs(table: Table, options: ImportOptions, config: "Config | None") -> bool:
    if options.input_columns or any(names_input(column.name) for column in table.columns):
        return False
    if len(table.columns) == 1:
        return True
    is_commanded = config is not None and config.estimation.input == "commanded"
    if is_commanded and not options.output_columns and not any(column.name for column in table.columns):
        raise InputError(
            f'it has {len(table.columns)} readings a row, but estimation.input is "commanded". Give --input-column if '
            "one is the input, or else --output-column."
        )
    return is_commanded


def _with_commanded_input(table: Table, options: ImportOptions, waveform: Waveform) -> tuple[Table, ImportOptions]:
    times_s = table.columns[0].times_s
    assert times_s is not None
    outputs = options.output_columns or [f"number={each.number}" for each in table.columns if not each.no_signal]
    if not outputs:
        raise InputError(f"{table.columns[0]} is {table.columns[0].no_signal}, and so no response. Check the wiring.")
    source = Column(
        number=0, label="the waveform, as commanded", name="u", values=waveform.at(times_s), times_s=times_s
    )
    chosen = replace(options, input_column="number=0", output_columns=outputs)
    return replace(table, columns=(source, *table.columns)), chosen


def _check_id(text: str, schedule: Schedule, waveform: Waveform | None) -> None:
    """Where the firmware printed the header's DAQ_EXPERIMENT_ID."""
    if not (found := re.findall(rf"{ID_MARK} ([0-9A-F]{{8}})-([0-9A-F]{{8}})", text)):
        return
    if found[-1][0] != schedule_id(schedule):
        raise InputError("its firmware was built with another schedule. Give that one with --schedule.")
    if waveform and found[-1][1] != waveform_id(waveform):
        raise InputError("its firmware plays another waveform than the config describes. Give its own with --config.")
