"""A loop's sensitivity from its reference: a measured channel, or the drive as it was commanded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.config.loop import Injection, LoopSection
from daq_sampler.config.problems import suggestion
from daq_sampler.config.schema import Config
from daq_sampler.data.samples import Channel, has_reference, input_count
from daq_sampler.errors import InputError
from daq_sampler.estimation.line_warnings import WEAK_INPUT
from daq_sampler.estimation.tones.nuisance.staircase import with_commanded_input
from daq_sampler.jobs.devices import driver_for
from daq_sampler.jobs.sources.loading import Loaded, estimate_loaded, from_run
from daq_sampler.jobs.sources.reading import Reading
from daq_sampler.response.combining import weighted_mean
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.lines import SAME_LINE
from daq_sampler.response.loop import LoopLines, loop_lines, sensitivity_of
from daq_sampler.runfile.reader import Measurement, Run


@dataclass(frozen=True)
class LoopChoice:
    injection: Injection
    drive_gain: float
    input: str
    output: str

    @classmethod
    def of(
        cls,
        channels: Sequence[Channel],
        section: LoopSection | None,
        injection: Injection | None = None,
        source: str | None = None,
        sink: str | None = None,
    ) -> Self:
        """By default the first input, and the output in the same place as the input."""
        section, inputs = section or LoopSection(), input_count(channels)
        names = [channel.name for channel in channels if channel.role != "reference"]
        axis = _place("input", source, names[:inputs], 0)
        fed_back = _place("output", sink, names[inputs:], min(axis, len(names) - inputs - 1))
        return cls(injection or section.injection, section.drive_gain, names[axis], names[inputs + fed_back])

    @property
    def junction(self) -> str:
        """The channel in whose unit the reference is injected."""
        return self.input if self.injection == "input" else self.output


def _place(role: str, name: str | None, names: list[str], default: int) -> int:
    if name is not None and name not in names:
        raise InputError(f"{role}: there is no {role} {name!r}. {suggestion(name, names)}")
    return default if name is None else names.index(name)


def sensitivity_from(loaded: Loaded, choice: LoopChoice, config: Config | None, reading: Reading) -> Estimate:
    """`config` is that of a run, whose driver knows the channels' scales."""
    setup = loaded.recording.setup
    if not setup.input_measured:
        raise InputError(
            'estimation.input: under feedback the plant\'s input is not what is played. Wire it, and use "measured".'
        )
    if has_reference(setup.channels):
        pair, scale = loaded.of_channels([setup.channels[-1].name, choice.junction]), choice.drive_gain
    elif config and setup.shared_clock:
        pair = loaded.of_channels([choice.junction, choice.junction])
        pair = replace(pair, recording=with_commanded_input(pair.recording)).with_setup(input_measured=False)
        driver = driver_for(config)
        column = [channel.name for channel in driver.channels()].index(choice.junction)
        divider = config.safety.input_gain if choice.injection == "input" else 1.0
        scale = choice.drive_gain * divider * driver.units_per_volt()[column]
    else:
        raise InputError(
            f"{loaded.name}: its generator and sampler have separate clocks, so the reference must be measured. Wire "
            "the drive to one more channel, last among the outputs, and name that in loop.reference."
            if config
            else f"{loaded.name}: the loop needs its reference as well. Give --reference-column."
        )
    ratio = estimate_loaded(pair.with_setup(has_offset=False), plain=reading.plain, robust=reading.robust)
    joint = ratio.joint
    ratio = replace(
        ratio,
        response=ratio.response / scale,
        covariance=ratio.covariance / scale**2,
        joint=joint and (lambda output: joint(output) / scale**2),
    )
    return sensitivity_of(ratio, choice.injection)


def round_sensitivity(run: Run, choice: LoopChoice) -> Estimate:
    return sensitivity_from(from_run(run), choice, run.config, Reading())


def loop_of_record(
    loaded: Loaded, choice: LoopChoice, config: Config | None, reading: Reading, *, only_clear: bool = False
) -> LoopLines:
    plant = estimate_loaded(
        loaded.of_channels([choice.input, choice.output]), plain=reading.plain, robust=reading.robust
    )
    if only_clear:
        plant = plant.at_lines(plant.snr_db[0] >= 20 * np.log10(WEAK_INPUT))
    return loop_lines(plant, sensitivity_from(loaded, choice, config, reading), choice.injection)


def loop_of_rounds(stored: Measurement, choice: LoopChoice, reading: Reading) -> LoopLines:
    """From the rounds that drive this input and that count in the measurement.

    Each round gives its own controller, since the errors of G and L cancel only within a round.
    """
    from daq_sampler.jobs.analysis.estimate import counted_rounds

    rounds, result = counted_rounds(stored, reading)
    rounds = [each for each in rounds if each.setup.channels[0].name == choice.input]
    if not rounds:
        raise InputError(f"{stored.path} has no finished round that drives {choice.input}. Measure or run again.")
    parts = [
        loop_of_record(reading.loaded(each), choice, each.config, reading, only_clear=bool(stored.goal))
        for each in rounds
    ]
    plant, sensitivity, controller = (
        _pooled([getattr(each, name) for each in parts], result) for name in ("plant", "sensitivity", "controller")
    )
    return LoopLines(replace(plant, warnings=result.warnings), sensitivity, controller)


def _pooled(parts: Sequence[Estimate], result: Estimate) -> Estimate:
    """At the lines of the `result`."""
    mean = weighted_mean(parts)
    is_kept = np.isclose(mean.frequencies_hz[:, None], result.frequencies_hz, rtol=SAME_LINE, atol=0).any(1)
    unreliable = tuple(warning for warning in mean.warnings if warning.code == "unreliable")
    return replace(mean.at_lines(np.asarray(is_kept)), warnings=unreliable, notes=())
