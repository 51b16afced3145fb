"""The unit of a response, the same in tables, plots and exports."""

from daq_sampler.estimation.result import Estimate


def gain_unit(estimate: Estimate, output: int) -> str:
    above, below = (channel.unit for channel in estimate.pair(output))
    if not below:
        return above
    return f"{above or 1}/({below})" if "/" in below or " " in below else f"{above or 1}/{below}"
