"""The default estimate: decide on an excerpt what each channel holds, then fit that to all the samples."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.channel_fit import ChannelFit
from daq_sampler.estimation.channel_model import ChannelModel, Modeller
from daq_sampler.estimation.checks import usable
from daq_sampler.estimation.clock import Clock, find_clock, find_clock_among_spikes
from daq_sampler.estimation.excerpt import Excerpt
from daq_sampler.estimation.findings import spike_warning, uneven_noise_warning
from daq_sampler.estimation.local_noise import FEWEST_SPARE, LocalNoise
from daq_sampler.estimation.passes import COSINES, ChannelPasses
from daq_sampler.estimation.ratio import ratio_estimate
from daq_sampler.estimation.result import Estimate
from daq_sampler.estimation.rotations import chunk_rows, slices
from daq_sampler.estimation.staircase import fundamental_gains
from daq_sampler.estimation.streaming import plain_estimate
from daq_sampler.estimation.trial import Basis, Trial

_UNEVEN_CHANCE = 0.004
_UNEVEN_ENOUGH_TO_WARN = 2.0
_SHARE_THAT_MATTERS = 0.1
_SLIP_TO_WARN_RAD = 0.01


def analyse(recording: Recording, stated: NuisanceSection, *, robust: bool = False) -> Estimate:
    setup, excerpt = recording.setup, Excerpt(recording)
    models, clock = _models(setup, excerpt, stated, robust)
    if not any(models[1:]):
        return plain_estimate(recording)
    passes = {index: ChannelPasses(model, recording.count) for index, model in enumerate(models) if model}
    products = _go_through(recording, passes)
    fits = {index: fit for index, each in passes.items() if (fit := _channel_fit(each))}
    if 0 not in fits or len(fits) == 1:
        return plain_estimate(recording)
    duration_s = float(np.ptp(excerpt.channel(0)[0]))
    warnings = [*excerpt.tally.warnings(), *_clock_warnings(setup, clock, duration_s)]
    if len(fits) < len(models):
        warnings = [*plain_estimate(recording).warnings[: len(models) - len(fits)], *warnings]
    local, uneven = _local_noise(setup, passes, fits, duration_s)
    scales = np.sqrt(products[0, 0] * np.diag(products)[1:])
    overall = np.divide(products[0, 1:], scales, out=np.zeros(len(scales)), where=scales > 0)
    correlations = np.outer(overall, np.ones(len(setup.frequencies_hz) + 1, np.complex128))
    for index, each in passes.items():
        warnings += each.model.warnings
        if index in uneven and not any(warning.code == "coloured-noise" for warning in each.model.warnings):
            warnings.append(uneven[index])
        if each.spikes:
            warnings.append(spike_warning(setup.channels[index].name, each.spikes, recording.count, left_out=True))
        if index and index in local and 0 in local:
            correlations[index - 1] = local[index].correlation(local[0])
    final = [_allowing_for(fits[k], passes[k].model, local.get(k)) if k in fits else None for k in range(len(models))]
    result = ratio_estimate(setup, final, correlations, excerpt.tally.rows, list(dict.fromkeys(warnings)), plain=False)
    nuisance = tuple(term for each in passes.values() for term in each.model.nuisance)
    return replace(result, nuisance=nuisance, clock_error_ppm=1e6 * clock.error if clock else None)


def _models(
    setup: Setup, excerpt: Excerpt, stated: NuisanceSection, robust: bool
) -> tuple[list[ChannelModel | None], Clock | None]:
    """None for a channel that cannot be solved; nothing at all if that is the input."""
    tones_hz = np.array(setup.frequencies_hz)
    # A commanded input was worked out on the sampler's clock, so only an output can show the generator's.
    times_s, values = excerpt.channel(0 if setup.input_measured else 1)
    basis, clock = Basis.of(times_s, tones_hz), None
    if basis and not setup.shared_clock:
        clock = (find_clock_among_spikes if robust else find_clock)(Trial(basis, values))
        basis = Basis.of(times_s, clock.apparent_hz(tones_hz)) if clock else basis
    modeller = Modeller(setup, stated, robust=robust)
    models: list[ChannelModel | None] = []
    for index, origin_s in enumerate(excerpt.origins_s):
        times_s, values = excerpt.channel(index)
        apparent_hz = clock.apparent_hz(tones_hz) if clock and (index or setup.input_measured) else tones_hz
        own = basis if basis and _serves(basis, times_s, apparent_hz, origin_s) else Basis.of(times_s, apparent_hz)
        if own is None and index == 0:
            return [], None
        models.append(modeller.model(index, Trial(own, values), float(origin_s)) if own else None)
    return models, clock


def _serves(basis: Basis, times_s: Floats, tones_hz: Floats, origin_s: float) -> bool:
    if times_s.shape != basis.times_s.shape or not np.array_equal(tones_hz, basis.tones_hz):
        return False
    return bool(np.all(np.abs(times_s - basis.times_s) <= 4 * np.spacing(abs(origin_s) + basis.duration_s)))


def _chunks(recording: Recording, columns: int) -> Iterator[tuple[Floats, Floats, Bools]]:
    """Times, values and which are usable, each with a row for each channel."""
    for block in recording.blocks():
        for rows in slices(len(block), chunk_rows(columns)):
            chunk = block[rows]
            yield chunk.times_s.T, chunk.values.T, usable(chunk).T


def _go_through(recording: Recording, passes: dict[int, ChannelPasses]) -> Floats:
    """Make both passes, and return the products of the channels' residuals."""
    columns, channels = max(len(each.model.coefficients) for each in passes.values()), len(recording.setup.channels)
    for times_s, values, good in _chunks(recording, columns):
        for index, each in passes.items():
            each.fit(times_s[index], values[index], good[index])
    for each in passes.values():
        each.solve()
    products, first_row = np.zeros((channels, channels)), 0
    for times_s, values, good in _chunks(recording, columns):
        residuals = np.zeros(values.shape)
        for index, each in passes.items():
            residuals[index] = each.inspect(times_s[index], values[index], good[index], first_row)
        products += residuals @ residuals.T
        first_row += values.shape[1]
    return products


def _channel_fit(passes: ChannelPasses) -> ChannelFit | None:
    model, solution = passes.model, passes.solution
    if solution is None:
        return None
    fit = replace(ChannelFit.of(solution, 0, model.tones_hz, model.origin_s), error_growth=model.error_growth)
    if model.colour:
        fit = replace(fit, noise_std=math.sqrt(passes.raw_rss / max(fit.degrees_of_freedom[0], 1)))
    return fit.scaled(np.append(fundamental_gains(model.tones_hz, model.held), 1)) if model.held else fit


def _local_noise(
    setup: Setup, passes: dict[int, ChannelPasses], fits: dict[int, ChannelFit], duration_s: float
) -> tuple[dict[int, LocalNoise], dict[int, DaqWarning]]:
    """The noise around the lines, and warnings of it. Nothing if it is white, as the whole residual then says more.

    It is used for an output and the input together, since noise that passes through the plant cancels in Y/U.
    """
    local = {
        index: noise
        for index, fit in fits.items()
        if (index or setup.input_measured) and fit.degrees_of_freedom[0] >= FEWEST_SPARE and fit.variances[0] > 0
        if (noise := LocalNoise.of(passes[index].neighbours()))
    }
    apart = _count_apart(setup.frequencies_hz, COSINES / duration_s)
    uneven = [k for k in local if not local[k].is_even(fits[k].variances[0], apart, _UNEVEN_CHANCE / len(fits))]
    warnings = {}
    for index in uneven:
        factors = local[index].variances[:-1] / fits[index].variances[0]
        if factors.max() > _UNEVEN_ENOUGH_TO_WARN and fits[index].noise_std > passes[index].model.floor:
            f_hz = setup.frequencies_hz[factors.argmax()]
            warnings[index] = uneven_noise_warning(setup.channels[index].name, f_hz, factors.max())
    needed = {*uneven, *(index for index in local if passes[index].model.colour)}
    if 0 in needed:
        needed |= {index for index in local if _input_noise_matters(fits[0], fits[index])}
    return {index: local[index] for index in local if index in needed or (needed and index == 0)}, warnings


def _input_noise_matters(source: ChannelFit, output: ChannelFit) -> bool:
    through_input, own = source.error_rms * np.abs(output.phasors), output.error_rms * np.abs(source.phasors)
    return bool(np.any(through_input[:-1] > _SHARE_THAT_MATTERS * own[:-1]))


def _count_apart(rising_hz: Sequence[float], width_hz: float) -> int:
    count, last_hz = 0, -math.inf
    for f_hz in rising_hz:
        if f_hz - last_hz >= width_hz:
            count, last_hz = count + 1, f_hz
    return count


def _allowing_for(fit: ChannelFit, model: ChannelModel, local: LocalNoise | None) -> ChannelFit:
    """With the variances of the noise around each line, and the doubt about its colour."""
    variances, freedom = (local or fit).variances, (local or fit).degrees_of_freedom
    if model.doubt:
        variances, freedom = variances * model.doubt[0], np.minimum(freedom, model.doubt[1])
    return replace(fit, variances=variances, degrees_of_freedom=freedom)


def _clock_warnings(setup: Setup, clock: Clock | None, duration_s: float) -> list[DaqWarning]:
    if clock is None or 2 * math.pi * abs(clock.error) * setup.frequencies_hz[-1] * duration_s < _SLIP_TO_WARN_RAD:
        return []
    found = (
        f"The sampler's clock runs {1e6 * abs(clock.error):.6g} ± {1e6 * clock.std:.2g} ppm "
        f"{'faster' if clock.error > 0 else 'slower'} than the generator's. That is corrected, and the frequencies "
        "given are the generator's."
    )
    if setup.input_measured:
        remedy = "If one clock drives both, check the stated frequencies and the time unit."
        return [DaqWarning("clock-error", found, remedy)]
    slip_deg = 360 * abs(clock.error) * setup.frequencies_hz[-1]
    caveat = (
        "The commanded phases are taken to hold at the start of the window. Each second that the clocks ran before "
        f"it turns the highest line by {slip_deg:.2g} degrees, which the error bars leave out."
    )
    return [DaqWarning("clock-error", f"{found} {caveat}", 'Measure the input (estimation.input = "measured").')]
