"""daq-sampler estimate"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from daq_sampler.cli import reading
from daq_sampler.cli.options import ForceOption, JsonOption
from daq_sampler.cli.output import print_json
from daq_sampler.view.terminal.messages import say, say_warnings

if TYPE_CHECKING:
    from daq_sampler.formats.imports import ImportOptions

OutOption = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Save the response; the suffix gives the format.")
]


@reading.with_import_options
def command(
    sources: reading.SourcesArgument,
    *,
    config: reading.ConfigOption = None,
    frequencies_hz: reading.TonesOption = None,
    plain: reading.PlainOption = False,
    robust: reading.RobustOption = False,
    import_options: "ImportOptions",
    out: OutOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Estimate the frequency response from a run file or a data file."""
    from daq_sampler.files.atomic import check_not_an_input, check_writable
    from daq_sampler.jobs.estimate import estimate

    tones_hz = reading.parse_tones(frequencies_hz)
    if out:
        check_not_an_input(out, config, *sources)
        check_writable(out, overwrite=force)
    result = estimate(
        sources, config=config, frequencies_hz=tones_hz, plain=plain, robust=robust, import_options=import_options
    )
    for note in result.notes:
        say(note)
    if as_json:
        print_json(result.to_json())
    else:
        from daq_sampler.view.terminal.results import print_estimate

        print_estimate(result)
    say_warnings(result.warnings)
    if out:
        from daq_sampler.jobs.export import export

        export(result, out, overwrite=force)
        say(f"Wrote the response to {out}.")
