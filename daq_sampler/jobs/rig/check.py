"""Checking a rig against its config, without driving the plant."""

from collections.abc import Iterator

from daq_sampler.acquisition.driver import FoundDevice
from daq_sampler.config.plugins import load_plugin, plugin_names
from daq_sampler.config.schema import Config, ConfigSource, load_config
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import DaqSamplerError, DaqWarning
from daq_sampler.jobs.open_rig import open_rig
from daq_sampler.jobs.rig.briefing import Briefing, rig_warnings
from daq_sampler.jobs.rig.drives import drive_configs, drive_count
from daq_sampler.jobs.rig.measure import first_round_config
from daq_sampler.jobs.schedules.design import schedule_to_run
from daq_sampler.jobs.schedules.loading import ScheduleSource


def check_rig(config: ConfigSource, *, schedule: ScheduleSource | None = None, emulate: bool = False) -> Briefing:
    """Connect to the devices and load a run into them, but do not start it. Raises if anything is refused.

    Args:
        config: A config, or what `load_config` takes.
        schedule: A schedule or its file. By default one is designed.
        emulate: Check against emulated devices.

    Returns:
        The devices' identity and what would be played, by the first of several drives.
        `print` it, or call its `to_json`.
    """
    config = first_round_config(load_config(config))
    rounds = drive_configs(config, drive_count(config))
    played, warnings = schedule_to_run(rounds[0], schedule)
    first, *_ = (_checked(each, played, warnings, emulate) for each in rounds)
    return first


def _checked(config: Config, schedule: Schedule, warnings: tuple[DaqWarning, ...], emulate: bool) -> Briefing:
    with open_rig(config, emulate=emulate) as rig:
        plan = rig.plan(schedule)
        device = rig.connect()
        with rig.prepared(plan) as playback:
            warnings += rig_warnings(rig, playback.waveform) + playback.warnings
            return Briefing(rig, playback.waveform, schedule, device, warnings)


def find_devices(*, visa: bool = False) -> dict[str, list[FoundDevice] | DaqSamplerError]:
    """For each kind of driver, its attached devices or why they cannot be listed.

    VISA instruments are looked for only with `visa`, as that search may broadcast on the network.
    """
    return dict(_discoveries(visa))


def _discoveries(visa: bool) -> Iterator[tuple[str, list[FoundDevice] | DaqSamplerError]]:
    for kind in plugin_names("drivers"):
        if kind == "simulator" or (kind == "visa" and not visa):
            continue
        try:
            yield kind, load_plugin("drivers", kind, "driver.kind").discover()
        except DaqSamplerError as error:
            yield kind, error
