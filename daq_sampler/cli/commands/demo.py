from typing import Annotated, Literal

import typer

from daq_sampler.cli.options import DetailsOption, JsonOption, ViewOption


def command(
    example: Annotated[
        Literal["paper", "structure"],
        typer.Argument(metavar="EXAMPLE", help="Four tones, or a search for three resonances."),
    ] = "paper",
    view: ViewOption = "auto",
    speed: Annotated[
        float | None,
        typer.Option(min=0.1, max=1e6, help="Simulated seconds in each real one. Default: 0.5 for paper, or else 1."),
    ] = None,
    details: DetailsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Watch a simulated plant being measured."""
    from daq_sampler.cli.running import play_and_show
    from daq_sampler.config.examples import example_path
    from daq_sampler.config.schema import load_config

    config = load_config(example_path(example)).updated(driver={"speed": speed or (0.5 if example == "paper" else 1.0)})
    if config.measure:
        from daq_sampler.jobs.rig.measure import measure

        play_and_show(measure, config, {}, view=view, realtime=True, details=details, as_json=as_json)
    else:
        from daq_sampler.jobs.rig.run import run

        play_and_show(run, config, {}, view=view, realtime=True, details=details, as_json=as_json)
