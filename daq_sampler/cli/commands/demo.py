from daq_sampler.cli.options import ViewOption

_SPEED = 0.5  # stretches the example's 5 s window enough to watch


def command(view: ViewOption = "auto") -> None:
    """Watch the paper's example run on a simulated plant."""
    from daq_sampler.cli.running import run_and_show
    from daq_sampler.config.examples import example_path
    from daq_sampler.config.model import load_config

    run_and_show(load_config(example_path("paper")).updated(driver={"speed": _SPEED}), view=view, realtime=True)
