"""A rig with several drives. One plays at a time, and the others rest at their idle levels."""

from daq_sampler.config.schema import Config, load_config
from daq_sampler.data.samples import input_count
from daq_sampler.errors import InputError
from daq_sampler.jobs.devices import driver_for


def drive_count(config: Config) -> int:
    count = input_count(driver_for(config).channels())
    if config.drives and len(config.drives) != count:
        raise InputError(
            f"drives: there are {len(config.drives)} tables, but the rig has {count} inputs. Give one for each."
        )
    if count > 1 and (config.generator or config.estimation.input != "measured"):
        raise InputError(
            "estimation.input: with several drives, every input is read in every round, and the driver plays. "
            'Use "measured", and no [generator].'
        )
    return count


def for_drive(config: Config, number: int) -> Config:
    """The config of a round in which this drive plays, with its own limits in [safety] and [excitation]."""
    data = config.to_dict()
    own = dict(data["drives"][number - 1]) if config.drives else {}
    excitation = {key: own.pop(key) for key in ("offset", "amplitudes") if key in own}
    data["excitation"] = data.get("excitation", {}) | excitation | {"drive": number}
    data["safety"] = data.get("safety", {}) | own
    if config.drives:
        data["drives"] = [{"idle_v": config.safety.idle_v} | each for each in data["drives"]]
    return load_config(data)


def drive_configs(config: Config, count: int) -> list[Config]:
    """One for each drive that is to play: all of them, unless excitation.drive picks one."""
    if (picked := config.excitation.drive) is not None:
        return [for_drive(config, picked)]
    return [for_drive(config, number) for number in range(1, count + 1)] if count > 1 or config.drives else [config]


def with_own_noise(config: Config, number: int) -> Config:
    """For the rounds from this one on. A measurement that is resumed must not repeat its simulated noise."""
    return config.updated(plant={"seed": config.plant.seed * 1000 + number}) if config.plant else config
