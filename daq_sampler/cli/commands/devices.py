import logging
from typing import Annotated

import typer

from daq_sampler.cli.options import JsonOption, LogOption
from daq_sampler.cli.output import print_json
from daq_sampler.view.terminal.messages import say

_log = logging.getLogger(__name__)


def command(
    visa: Annotated[
        bool, typer.Option("--visa", help="Look for VISA instruments too. May search the network.")
    ] = False,
    as_json: JsonOption = False,
    log: LogOption = None,
) -> None:
    """List serial ports, sound cards and NI devices."""
    from daq_sampler.cli.log import log_error, logged
    from daq_sampler.jobs.rig.check import find_devices

    with logged(log):
        found = find_devices(visa=visa)
        for kind, result in found.items():
            if isinstance(result, list):
                _log.info("%s: %s", kind, result)
            else:
                log_error(result)
    lists = {kind: devices for kind, devices in found.items() if isinstance(devices, list)}
    if as_json:
        print_json(
            {
                "devices": [{"kind": kind} | vars(device) for kind, devices in lists.items() for device in devices],
                "problems": {kind: str(problem) for kind, problem in found.items() if kind not in lists},
            }
        )
        return
    for kind, result in found.items():
        lines = (
            [f"{device.address}  {device.description}" for device in lists[kind]] if kind in lists else [str(result)]
        )
        print(f"{kind}:", *(f"  {line}" for line in lines or ["none found"]), sep="\n")
    if not visa:
        say("Add --visa to look for VISA instruments, which may search the network.")
