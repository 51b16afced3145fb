"""A loop's sensitivity from its reference: a measured channel, or the drive as it was commanded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.config.loop import Injection, LoopSection
from daq_sampler.config.schema import Config
from daq_sampler.data.samples import has_reference
from daq_sampler.errors import InputError
from daq_sampler.estimation.combining import weighted_mean
from daq_sampler.estimation.loop import sensitivity_of
from daq_sampler.estimation.nuisance.staircase import with_commanded_input
from daq_sampler.estimation.result import Estimate
from daq_sampler.jobs.rig import driver_for
from daq_sampler.jobs.sources import Loaded, estimate_loaded, from_run
from daq_sampler.runfile.reader import Measurement, Run


@dataclass(frozen=True)
class LoopChoice:
    injection: Injection
    drive_gain: float
    input: str
    output: str

    @classmethod
    def of(cls, section: LoopSection | None, injection: Injection | None, source: str, sink: str) -> Self:
        section = section or LoopSection()
        return cls(injection or section.injection, section.drive_gain, source, sink)

    @property
    def junction(self) -> str:
        """The channel in whose unit the reference is injected."""
        return self.input if self.injection == "input" else self.output


def sensitivity_from(loaded: Loaded, choice: LoopChoice, config: Config | None) -> Estimate:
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
        column = [channel.name for channel in setup.channels].index(choice.junction)
        divider = config.safety.input_gain if choice.injection == "input" else 1.0
        scale = choice.drive_gain * divider * driver_for(config).units_per_volt()[column]
    else:
        raise InputError(
            f"{loaded.name}: its generator and sampler have separate clocks, so the reference must be measured. Wire "
            "the drive to one more channel, last among the outputs, and name that in loop.reference."
            if config
            else f"{loaded.name}: the loop needs its reference as well. Give --reference-column."
        )
    ratio = estimate_loaded(pair.with_setup(has_offset=False), plain=False, robust=False)
    joint = ratio.joint
    ratio = replace(
        ratio,
        response=ratio.response / scale,
        covariance=ratio.covariance / scale**2,
        joint=joint and (lambda output: joint(output) / scale**2),
    )
    return sensitivity_of(ratio, choice.injection)


def round_sensitivity(run: Run, choice: LoopChoice) -> Estimate:
    return sensitivity_from(from_run(run), choice, run.config)


def loop_of_rounds(stored: Measurement, choice: LoopChoice) -> tuple[Estimate, Estimate]:
    """The plant and the sensitivity, from the rounds that drive this input and that count in the measurement."""
    from daq_sampler.jobs.estimate import counted_rounds

    rounds, result = counted_rounds(stored)
    rounds = [each for each in rounds if each.setup.channels[0].name == choice.input]
    if not rounds:
        raise InputError(
            f"{stored.path} has no finished round that drives {choice.input}. Go on with --resume, or run again."
        )
    pairs = (from_run(each).of_channels([choice.input, choice.output]) for each in rounds)
    plant = _pooled([estimate_loaded(pair, plain=False, robust=False) for pair in pairs], result)
    return replace(plant, warnings=result.warnings), _pooled(
        [round_sensitivity(each, choice) for each in rounds], result
    )


def _pooled(parts: Sequence[Estimate], result: Estimate) -> Estimate:
    """At the lines of the `result`."""
    mean = weighted_mean(parts)
    is_kept = np.isclose(mean.frequencies_hz[:, None], result.frequencies_hz, rtol=1e-6, atol=0).any(1)
    doubts = tuple(warning for warning in mean.warnings if warning.code == "unreliable")
    return replace(mean.at_lines(np.asarray(is_kept)), warnings=doubts, notes=())
