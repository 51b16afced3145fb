from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.data_options import DataArguments, SourcesArgument, reads_data
from daq_sampler.cli.options import DetailsOption, ForceOption, JsonOption, LogOption
from daq_sampler.cli.output import print_json
from daq_sampler.view.terminal.messages import print_blocks, say, say_notes, say_warnings

OutOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="Save the response, as .csv, .npz, .mat, .h5 or .uff."),
]


@reads_data
def command(
    sources: SourcesArgument,
    *,
    data_options: DataArguments,
    out: OutOption = None,
    force: ForceOption = False,
    details: DetailsOption = False,
    as_json: JsonOption = False,
    log: LogOption = None,
) -> None:
    """Estimate the frequency response from runs or data, or read a finished one."""
    from daq_sampler.cli.log import logged
    from daq_sampler.cli.progress import progress_bar
    from daq_sampler.files.atomic import check_not_an_input, check_writable
    from daq_sampler.jobs.analysis.estimate import estimate
    from daq_sampler.response.estimate import has_unknown_delay
    from daq_sampler.response.outline import is_long, outline_of

    if out:
        from daq_sampler.jobs.analysis.export import response_format

        response_format(out, None)
        check_not_an_input(out, data_options["config"], data_options["import_options"].schedule, *sources)
        check_writable(out, overwrite=force)
    with logged(log, data_options["config"], out, *sources), progress_bar("Estimating"):
        result = estimate(sources, **data_options)
    if as_json:
        print_json(result.to_json())
    else:
        print_blocks([*outline_of(result), *(result._details() if details else ())])
    say_notes(result.notes)
    say_warnings(result.warnings)
    if is_long(result) and not (as_json or details or out):
        modes = " For modes, use 'daq-sampler fit'." * (not has_unknown_delay(result))
        say(f"For every line, add --details or -o FILE.csv.{modes}")
    if out:
        from daq_sampler.jobs.analysis.export import export

        export(result, out, overwrite=force)
        say(f"Wrote the response to {out}.")
