from typing import Annotated

import typer

from daq_sampler.cli.options import JsonOption, ViewOption


def command(
    view: ViewOption = "auto",
    speed: Annotated[float, typer.Option(min=0.1, max=1e6, help="Simulated seconds in each real one.")] = 0.5,
    as_json: JsonOption = False,
) -> None:
    """Watch a simulated plant being measured."""
    from daq_sampler.cli.running import run_and_show
    from daq_sampler.config.examples import example_path
    from daq_sampler.config.schema import load_config

    config = load_config(example_path("paper")).updated(driver={"speed": speed})
    run_and_show(config, view=view, realtime=True, as_json=as_json)
