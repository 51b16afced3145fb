"""Frequency response measurement with a multisine and D-optimal, irregular sampling.

The names in `__all__`, and `daq_sampler.testing.check_driver`, are the public API. The modules that they come
from are not. Each is loaded on first use, which keeps the command line quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from daq_sampler.version import __version__

if TYPE_CHECKING:
    from daq_sampler.acquisition.driver import (
        Driver as Driver,
        FoundDevice as FoundDevice,
        Generator as Generator,
        Plan as Plan,
        Playback as Playback,
    )
    from daq_sampler.config.schema import Config as Config, load_config as load_config
    from daq_sampler.config.section import Section as Section
    from daq_sampler.data.limits import Limits as Limits, OutputLimits as OutputLimits, RateLimit as RateLimit
    from daq_sampler.data.samples import CLIPPED as CLIPPED, MISSED as MISSED, Channel as Channel, Samples as Samples
    from daq_sampler.data.schedule import Schedule as Schedule
    from daq_sampler.data.setup import Hold as Hold, Setup as Setup
    from daq_sampler.data.waveform import Waveform as Waveform
    from daq_sampler.errors import (
        DaqSamplerError as DaqSamplerError,
        DaqWarning as DaqWarning,
        DeviceError as DeviceError,
        InputError as InputError,
        RunError as RunError,
    )
    from daq_sampler.formats.imports import ImportOptions as ImportOptions
    from daq_sampler.jobs.analysis.estimate import estimate as estimate
    from daq_sampler.jobs.analysis.export import export as export, to_control as to_control
    from daq_sampler.jobs.analysis.fit import fit_model as fit_model
    from daq_sampler.jobs.analysis.loop import analyse_loop as analyse_loop
    from daq_sampler.jobs.analysis.margins import Loop as Loop
    from daq_sampler.jobs.rig.check import check_rig as check_rig, find_devices as find_devices
    from daq_sampler.jobs.rig.loopback import check_loopback as check_loopback
    from daq_sampler.jobs.rig.measure import MeasureResult as MeasureResult, measure as measure
    from daq_sampler.jobs.rig.run import RunInterrupted as RunInterrupted, RunResult as RunResult, run as run
    from daq_sampler.jobs.rig.snapshot import Snapshot as Snapshot
    from daq_sampler.jobs.schedules.compare import compare_designs as compare_designs
    from daq_sampler.jobs.schedules.design import Design as Design, design_schedule as design_schedule
    from daq_sampler.jobs.schedules.firmware import export_firmware as export_firmware
    from daq_sampler.jobs.schedules.loading import load_schedule as load_schedule
    from daq_sampler.modelling.transfer_function import Model as Model
    from daq_sampler.response.estimate import Estimate as Estimate
    from daq_sampler.runfile.reader import Run as Run, open_run as open_run
    from daq_sampler.view.plot import plot as plot
    from daq_sampler.view.report import write_report as write_report

_HOMES = {
    "acquisition.driver": ("Driver", "FoundDevice", "Generator", "Plan", "Playback"),
    "config.schema": ("Config", "load_config"),
    "config.section": ("Section",),
    "errors": ("DaqSamplerError", "DaqWarning", "DeviceError", "InputError", "RunError"),
    "response.estimate": ("Estimate",),
    "data.waveform": ("Waveform",),
    "formats.imports": ("ImportOptions",),
    "jobs.rig.check": ("check_rig", "find_devices"),
    "jobs.schedules.compare": ("compare_designs",),
    "jobs.schedules.design": ("Design", "design_schedule"),
    "jobs.analysis.estimate": ("estimate",),
    "jobs.analysis.export": ("export", "to_control"),
    "jobs.schedules.firmware": ("export_firmware",),
    "jobs.analysis.fit": ("fit_model",),
    "jobs.analysis.loop": ("analyse_loop",),
    "jobs.analysis.margins": ("Loop",),
    "jobs.rig.loopback": ("check_loopback",),
    "jobs.rig.measure": ("MeasureResult", "measure"),
    "jobs.rig.run": ("RunInterrupted", "RunResult", "run"),
    "jobs.schedules.loading": ("load_schedule",),
    "jobs.rig.snapshot": ("Snapshot",),
    "data.limits": ("Limits", "OutputLimits", "RateLimit"),
    "modelling.transfer_function": ("Model",),
    "runfile.reader": ("Run", "open_run"),
    "data.setup": ("Hold", "Setup"),
    "data.samples": ("CLIPPED", "MISSED", "Channel", "Samples"),
    "data.schedule": ("Schedule",),
    "view.plot": ("plot",),
    "view.report": ("write_report",),
}
__all__ = ["__version__", *(name for names in _HOMES.values() for name in names)]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__all__)
