"""The default estimate for any instants: time base, then each channel's model, then the whole record, then the bars."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.ratio import ratio_estimate
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.tones.examination import ChannelFindings, Examiner
from daq_sampler.estimation.tones.fallback import OutputResult, best_ratio
from daq_sampler.estimation.tones.model.multisine import ToneModel
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.noise.outliers import find_spikes, rounding_floor, spike_warning
from daq_sampler.estimation.tones.plain import plain_estimate
from daq_sampler.estimation.tones.timebase.clock import ClockEvidence, TimeBase, find_time_base, highest_degree
from daq_sampler.estimation.tones.timebase.description import clock_warnings, timing_warning
from daq_sampler.estimation.tones.whole_record import FittedChannel, fit_whole_record
from daq_sampler.response.estimate import Estimate

_MOST_TIME_BASES = 2
_SPIKE_FALSE_ALARM_RATE = 1e-3


def general_estimate(recording: Recording, stated: NuisanceSection, *, robust: bool = False) -> Estimate:
    setup, excerpt = recording.setup, Excerpt(recording)
    findings, time_base = _examine(setup, excerpt, stated, robust)
    channels = fit_whole_record(recording, {k: each.model for k, each in findings.items()}) if len(findings) > 1 else {}
    if 0 not in channels or len(channels) == 1 or time_base is None:
        return plain_estimate(recording)
    simple = {}
    if any(findings[k].simple_model is not findings[k].model for k in channels):
        simple = fit_whole_record(recording, {k: findings[k].simple_model for k in channels})
    warnings = [*excerpt.tally.warnings(), *clock_warnings(setup, time_base)]
    if unsolved := len(setup.channels) - len(channels):
        warnings = [*plain_estimate(recording).warnings[:unsolved], *warnings]
    outputs = {k: best_ratio(setup, k, findings, channels, simple, time_base) for k in sorted(channels.keys() - {0})}
    modelled = [k for k, output in outputs.items() if output.is_modelled]
    modelled = [0, *modelled] if modelled else []
    warnings += _channel_warnings(recording, findings, channels, outputs, modelled)
    ratios = [outputs[k].ratio if k in outputs else None for k in range(1, len(setup.channels))]
    return replace(
        ratio_estimate(setup, ratios, excerpt.tally.rows, list(dict.fromkeys(warnings)), plain=False),
        nuisance=tuple(term for k in modelled for term in findings[k].nuisance),
        clock_error_ppm=1e6 * time_base.sampler_error if time_base.has_rate_error else None,
    )


def _channel_warnings(
    recording: Recording,
    findings: Mapping[int, ChannelFindings],
    channels: Mapping[int, FittedChannel],
    outputs: Mapping[int, OutputResult],
    modelled: Sequence[int],
) -> list[DaqWarning]:
    """Of each channel in turn, and then of the timing of them all."""
    setup, warnings = recording.setup, []
    timing_errors_s: dict[int, float] = {}
    for k, channel in channels.items():
        found = [*findings[k].warnings, *(findings[k].model_warnings if k in modelled else ())]
        if channel.spikes:
            found.append(spike_warning(setup.channels[k].name, channel.spikes, recording.count, left_out=True))
        codes = {warning.code for warning in found}
        found += [warning for warning in outputs[k].warnings if warning.code not in codes] if k else []
        # The slope is also followed by a resonance that moves, and by distortion behind a lag.
        is_explained = {"plant-changed", "distortion"} & {warning.code for warning in found}
        if findings[k].timing_error_s and (0 in timing_errors_s or not is_explained):
            timing_errors_s[k] = findings[k].timing_error_s
        warnings += found
    return [*warnings, timing_warning(setup, timing_errors_s)] if timing_errors_s else warnings


def _examine(
    setup: Setup, excerpt: Excerpt, stated: NuisanceSection, robust: bool
) -> tuple[dict[int, ChannelFindings], TimeBase | None]:
    """The input gives a first time base. Once their nuisance is known, all the channels together may correct it."""
    nominal = ToneModel(np.array(setup.frequencies_hz))
    # A commanded input was worked out on the sampler's clock, so only an output can show the generator's.
    reference = _plain_fit(excerpt, 0 if setup.input_measured else 1, nominal, None)
    if reference is None:
        return {}, None
    time_base, degree = TimeBase(nominal.frequencies_hz, reference.basis.span_s), 0
    if not setup.shared_clock:
        time_base, reference = _time_base_among_spikes(reference)
        degree = max(highest_degree(reference), len(time_base.coefficients_s))
    tones = reference.basis.tones
    for rounds_left in reversed(range(_MOST_TIME_BASES)):
        examiner, findings = Examiner(setup, excerpt, stated, robust, time_base.span_s, degree), {}
        for channel in range(len(setup.channels)):
            plain = _plain_fit(excerpt, channel, tones if channel or setup.input_measured else nominal, reference.basis)
            if plain:
                findings[channel], reference = examiner.examine(channel, plain), plain
            elif channel == 0:
                return {}, None
        parts = [each.clock for each in findings.values() if each.clock]
        if not rounds_left or not parts or (setup.input_measured and findings[0].clock is None):
            break
        evidence = ClockEvidence.summed(parts)
        if not any(each.modulation[1].any() for each in findings.values()):  # no channel asks for more wander
            evidence = evidence.up_to(max(1, len(time_base.coefficients_s)))
        is_clean = findings[0].model is findings[0].simple_model and not findings[0].lines_change
        improved = evidence.improve(time_base)
        # Noise beside the input's lines would pass for wander here, so with any of that the time base may only shrink.
        shrinks = len(improved.coefficients_s) < len(time_base.coefficients_s)
        if not (is_clean or shrinks) or not evidence.matters(time_base, improved):
            break
        time_base, tones = improved, improved.tones()
    return findings, time_base


def _plain_fit(excerpt: Excerpt, channel: int, tones: ToneModel, known: LineBasis | None) -> Regression | None:
    """Channels that are read together, or a constant time apart, share the `known` basis."""
    times_s, values = excerpt.channel(channel)
    if known and known.tones is tones and known.times_s.shape == times_s.shape:
        rounding_s = 4 * np.spacing(abs(excerpt.origins_s[channel]) + known.duration_s)
        if np.all(np.abs(times_s - known.times_s) <= rounding_s):
            return Regression(known, values)
    basis = LineBasis.of(times_s, tones)
    return Regression(basis, values) if basis else None


def _time_base_among_spikes(nominal: Regression) -> tuple[TimeBase, Regression]:
    """Spikes hide a clock error, and a clock error hides the smaller spikes. So each is looked for in turn."""
    time_base, fit = find_time_base(nominal)
    spikes = find_spikes(fit, _SPIKE_FALSE_ALARM_RATE, rounding_floor(nominal.values))[0]
    if np.sum(fit.residual[spikes] ** 2) < fit.rss / 2:
        return time_base, fit
    basis = LineBasis.of(nominal.basis.times_s[~spikes], nominal.basis.tones)
    return find_time_base(Regression(basis, nominal.values[~spikes])) if basis else (time_base, fit)
