"""The tones method with a model of each channel: the time base, the further terms, the whole record, the errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Complexes
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.samples import input_count, swapped
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.estimation.findings.base import Finding, Unreliable
from daq_sampler.estimation.findings.nuisance import Distorted
from daq_sampler.estimation.findings.response import PlantChanged
from daq_sampler.estimation.findings.sampling import ClockError, Jitter, Spikes
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.spectra import EquationErrors, Spectra
from daq_sampler.estimation.tones.equation import FittedSpectra, channel_lines, conditioning
from daq_sampler.estimation.tones.error_bars import checked_errors
from daq_sampler.estimation.tones.examination import Examined, Examiner
from daq_sampler.estimation.tones.model.multisine import ToneModel
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.noise.outliers import find_spikes, rounding_floor
from daq_sampler.estimation.tones.plain import plain_spectra
from daq_sampler.estimation.tones.systematic import with_systematic_errors
from daq_sampler.estimation.tones.timebase.clock import ClockEvidence, TimeBase, find_time_base, highest_degree
from daq_sampler.estimation.tones.whole_record import FittedChannel, fit_whole_record
from daq_sampler.response.record_fit import RecordFit
from daq_sampler.thresholds import FALSE_ALARM_RATE

_SLIP_TO_WARN_RAD = 0.01
_MUCH_CLEARER = 10.0  # in the power of an input's tones over that of the rest


@dataclass(frozen=True, eq=False, kw_only=True)
class _ModelledSpectra(FittedSpectra):
    examined: dict[int, Examined]
    fitted: dict[int, FittedChannel]
    time_base: TimeBase
    of_periods: Spectra | None

    def equation_errors(self, output: int, inputs: Sequence[int], gains: Complexes) -> EquationErrors:
        equation, examined = self.equation(output, inputs, gains), [self.examined[k] for k in (output, *inputs)]
        fitted, own = [self.fitted[k] for k in (output, *inputs)], examined[0]
        errors, change = checked_errors(equation, fitted, self.setup, own.channel)
        errors = with_systematic_errors(errors, change, equation, examined, self.setup, self.time_base)
        if self.of_periods and all(self.of_periods.record.channels[k] for k in (output, *inputs)):
            errors = _with_distortion(errors, self.of_periods.equation_errors(output, inputs, gains))
        # The residual also follows the slope where a resonance moves, and with distortion behind a lag.
        is_explained = any(isinstance(each, PlantChanged | Distorted) for each in (*own.findings, *errors.findings))
        if own.timing_error_s and not is_explained and not any(isinstance(each, Jitter) for each in self.findings):
            return errors.having(Jitter([own.channel.name], own.timing_error_s, self.setup.frequencies_hz[-1]))
        return errors


def _with_distortion(errors: EquationErrors, of_periods: EquationErrors) -> EquationErrors:
    """What repeats in every period shows on the empty harmonics, where no fit of a few terms would find it all."""
    found = [each for each in of_periods.findings if isinstance(each, Distorted | Unreliable)]
    if of_periods.repeating is None or not any(isinstance(each, Distorted) and each.share for each in found):
        return errors
    return errors.at_least(of_periods.variance).having(*found)


def tones_spectra(recording: Recording, stated: NuisanceSection, robust: bool, of_periods: Spectra | None) -> Spectra:
    """`of_periods` are the spectral method's, if the record has several periods."""
    setup, order = recording.setup, swapped(len(recording.setup.channels), _clearest_input(recording))
    led = recording.of_channels(order) if order[0] else recording
    in_turn, time_base = _examine(led.setup, Excerpt(led), stated, robust)
    examined = {order[k]: each for k, each in in_turn.items()}
    fitted, correlation = fit_whole_record(recording, {k: each.model for k, each in examined.items()})
    if 0 not in fitted or len(fitted) == 1 or time_base is None:
        return plain_spectra(recording)
    if not setup.input_measured:
        fitted[0] = replace(fitted[0], fit=fitted[0].fit.noise_free(), replicas=0 * fitted[0].replicas)
    fits = [fitted[k].fit if k in fitted else None for k in range(len(setup.channels))]
    findings: list[Finding] = [*(conditioning(setup, fits) if all(fits) else plain_spectra(recording).findings)]
    findings += _clock_error(setup, time_base)
    for k, each in fitted.items():
        findings += examined[k].findings
        findings += [Spikes(setup.channels[k], each.spikes, recording.count, are_left_out=True)] * bool(each.spikes)
    if in_turn[0].timing_error_s:
        late = {each.channel.name: each.timing_error_s for each in examined.values() if each.timing_error_s}
        findings.append(Jitter([*late], max(late.values()), setup.frequencies_hz[-1]))
    nuisance = tuple(term for k in sorted(fitted) for term in examined[k].nuisance)
    clock_error_ppm = 1e6 * time_base.sampler_error if time_base.has_rate_error else None
    return _ModelledSpectra(
        setup=setup,
        samples=recording.count,
        record=RecordFit(channel_lines(fits), nuisance, clock_error_ppm),
        plain=False,
        method="tones",
        findings=tuple(findings),
        fits=fits,
        correlation=correlation,
        examined=examined,
        fitted=fitted,
        time_base=time_base,
        of_periods=of_periods,
    )


def _clearest_input(recording: Recording) -> int:
    """It gives the time base, and stands for the drive. The first will do unless another is much clearer."""
    if (inputs := input_count(recording.setup.channels)) == 1:
        return 0
    excerpt, tones = Excerpt(recording), ToneModel(np.array(recording.setup.frequencies_hz))
    fits = [_plain_fit(excerpt, 0, tones, None)]
    fits += [_plain_fit(excerpt, k, tones, fits[0].basis if fits[0] else None) for k in range(1, inputs)]
    clarity = [fit.multisine.rms**2 / (fit.variance + rounding_floor(fit.values) ** 2) if fit else 0.0 for fit in fits]
    return int(np.argmax(clarity)) if max(clarity) > _MUCH_CLEARER * clarity[0] else 0


def _clock_error(setup: Setup, time_base: TimeBase) -> list[ClockError]:
    """Of its rate and its wander, what turns the highest tone by enough to mention."""
    top_hz, error, wander_s = setup.frequencies_hz[-1], time_base.sampler_error, time_base.wander_rms_s
    least_s = _SLIP_TO_WARN_RAD / (2 * math.pi * top_hz)
    error *= time_base.has_rate_error and abs(error) * (time_base.span_s[1] - time_base.span_s[0]) > least_s
    wander_s *= math.sqrt(12) * wander_s > least_s
    found = ClockError(error, time_base.rate_std, wander_s, None if setup.input_measured else top_hz)
    return [found] if error or wander_s else []


def _examine(
    setup: Setup, excerpt: Excerpt, stated: NuisanceSection, robust: bool
) -> tuple[dict[int, Examined], TimeBase | None]:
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

    def examined_at(tones: ToneModel, basis: LineBasis) -> dict[int, Examined]:
        examiner, examined = Examiner(setup, excerpt, stated, robust, time_base.span_s, degree), {}
        for channel in range(len(setup.channels)):
            if plain := _plain_fit(excerpt, channel, tones if channel or setup.input_measured else nominal, basis):
                examined[channel], basis = examiner.examine(channel, plain), plain.basis
            elif channel == 0:
                break
        return examined

    examined = examined_at(reference.basis.tones, reference.basis)
    if examined and (corrected := _corrected(time_base, examined, setup)):
        return examined_at(corrected.tones(), reference.basis), corrected
    return examined, time_base


def _corrected(time_base: TimeBase, examined: dict[int, Examined], setup: Setup) -> TimeBase | None:
    """None unless the channels together ask for another."""
    parts = [each.clock for each in examined.values() if each.clock]
    if not parts or (setup.input_measured and examined[0].clock is None):
        return None
    evidence = ClockEvidence.summed(parts)
    if not any(each.delay_changes for each in examined.values()):  # no channel asks for more wander
        evidence = evidence.up_to(max(1, len(time_base.coefficients_s)))
    improved = evidence.improve(time_base)
    # Noise beside the input's lines would pass for wander here, so with any of that the time base may only shrink.
    shrinks = len(improved.coefficients_s) < len(time_base.coefficients_s)
    return improved if (shrinks or not examined[0].is_suspect) and evidence.matters(time_base, improved) else None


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
    spikes = find_spikes(fit, FALSE_ALARM_RATE, rounding_floor(nominal.values))[0]
    if np.sum(fit.residual[spikes] ** 2) < fit.rss / 2:
        return time_base, fit
    basis = LineBasis.of(nominal.basis.times_s[~spikes], nominal.basis.tones)
    return find_time_base(Regression(basis, nominal.values[~spikes])) if basis else (time_base, fit)
