"""The faults of the mixed records. Each takes a `Bench` and a size, from 0 for barely visible to 1 for gross.

A fault belongs to one stage of the signal's way, and the stages act in the order of `STAGES`. Only those of the
stage "plant" change the truth, and each of them says how.
"""

from dataclasses import replace

import numpy as np

from tests.estimation.mixed_bench import best_linear_gains
from tests.estimation.mixed_setups import log_uniform, pick

STAGES = ("clock", "plant", "interference", "converter", "file")
FAULTS = {}
"""Each fault's stage and function, by name."""


def fault(stage):
    def register(function):
        FAULTS[function.__name__.replace("_", "-")] = (stage, function)
        return function

    return register


def between(faint, gross, size):
    return faint * (gross / faint) ** size


def _sign(bench):
    return pick(bench.rng, (-1, 1))


def _slip(bench, size, gross_rad):
    """An error of time, sized by the phase that it gives the highest tone."""
    return between(3 * bench.faintest, gross_rad, size) / bench.radians_per_record


@fault("clock")
def clock_error(bench, size):
    bench.times *= 1 + _sign(bench) * _slip(bench, size, 0.01 * bench.radians_per_record)


@fault("clock")
def clock_drift(bench, size):
    bench.times += _sign(bench) * _slip(bench, size, 3) * 4 * (bench.stamps - 0.5) ** 2


@fault("clock")
def clock_error_and_drift(bench, size):
    """Around 3,000 ppm."""
    bench.times *= 1 + _sign(bench) * log_uniform(bench.rng, 1e-3, 5e-3)
    clock_drift(bench, size)


@fault("clock")
def clock_wander(bench, size):
    """A random walk of the clock's phase, or of its rate."""
    steps = np.diff(bench.stamps, prepend=0)
    walk = np.cumsum(bench.rng.normal(size=bench.count) * np.sqrt(steps))
    if bench.rng.random() < 0.5:
        walk = np.cumsum(walk * steps)
    bench.times += _slip(bench, size, 1) * walk / walk.std()


@fault("clock")
def timing_jitter(bench, size):
    """Common to the channels: Gaussian, or a latency with a long tail as in a computer."""
    shape = pick(bench.rng, (bench.rng.normal, bench.rng.exponential))(size=bench.count)
    bench.times += between(bench.noise_ratio, 0.5, size) / bench.radians_per_record * shape


@fault("clock")
def time_jump(bench, size):
    """The clock is set in mid-run, or a buffer is lost and the time stamps count on."""
    after = bench.stamps > bench.rng.uniform(0.1, 0.9)
    jump = min(_slip(bench, size, 30), 0.1)
    if bench.rng.random() < 0.5:
        bench.stamps += _sign(bench) * jump * after
    else:
        bench.times += jump * after


@fault("clock")
def rounded_frequencies(bench, size):
    """The tones are stated with too few digits, so each is off in its own way, by up to 0.1 cycle."""
    error = between(bench.faintest, 0.1, size)
    bench.stated_cycles = bench.cycles + bench.rng.uniform(-error, error, len(bench.cycles))


@fault("plant")
def start_from_rest(bench, size):
    """The truth is the steady response. From size 0.5 on, the tones start with the record."""
    time_constant = max(plant.time_constant for plant in bench.plants)
    bench.signals = bench.switched_on(bench.times.min() - max(0, 1 - 2 * size) * time_constant * -np.log(0.01))


@fault("plant")
def interrupted_drive(bench, size):
    """The generator drops out for a while, and the plant follows. The truth is the steady response."""
    start, length = bench.rng.uniform(0.1, 0.7), between(2 / bench.count, 0.2, size)
    bench.signals += bench.switched_on(start + length) - bench.switched_on(start)


def _vary_gain(bench, gains):
    bench.signals[:, 1:] *= gains[:, None]
    bench.truth = bench.truth * gains.mean()


def _trend(bench):
    """A slow change over a range of 1: straight, or levelling off as a rig warms up."""
    shape = bench.stamps if bench.rng.random() < 0.5 else -np.exp(-bench.stamps * bench.rng.uniform(1, 6))
    return _sign(bench) * (shape - shape.mean()) / np.ptp(shape)


@fault("plant")
def gain_drift(bench, size):
    """The truth is the mean response over the samples."""
    _vary_gain(bench, 1 + between(3 * bench.faintest, 0.5, size) * _trend(bench))


@fault("plant")
def gain_step(bench, size):
    """The truth is the mean response over the samples."""
    after = bench.stamps > bench.rng.uniform(0.1, 0.9)
    _vary_gain(bench, 1 + _sign(bench) * between(2 * bench.faintest, 0.5, size) * after)


@fault("plant")
def gain_ripple(bench, size):
    """As from a thermostat or a turning shaft. The truth is the mean response over the samples."""
    ripple = np.sin(2 * np.pi * (log_uniform(bench.rng, 1.3, 12) * bench.stamps + bench.rng.random()))
    _vary_gain(bench, 1 + between(2 * bench.faintest, 0.3, size) * ripple)


@fault("plant")
def resonance_drift(bench, size):
    """The least damped poles move by up to their bandwidth, and the output follows at once.

    The truth is the mean over the samples of the response with the poles where they are at that time.
    """
    trend, s = _trend(bench), 2j * np.pi * bench.cycles
    for output, plant in enumerate(bench.plants):
        dampings = -plant.poles.real / np.abs(plant.poles)
        scale = 1 + min(2 * dampings.min(), 0.5) * between(3 * bench.faintest, 1, size) * trend[:, None]
        responses = bench.truth[output]
        for pole in plant.poles[dampings == dampings.min()]:
            responses = responses * scale * (s - pole) / (s - pole * scale)
        bench.signals[:, 1 + output] = ((bench.tones * responses) @ bench.phasors).real
        bench.truth[output] = responses.mean(axis=0)


@fault("plant")
def delay_drift(bench, size):
    """As in a path that warms up. The truth is the mean response over the samples."""
    turns = np.exp(-2j * np.pi * np.outer(_slip(bench, size, 1) * _trend(bench), bench.cycles))
    bench.signals[:, 1:] = ((bench.tones * turns) @ bench.amplitudes[1:].T).real
    bench.truth = bench.truth * turns.mean(axis=0)


_CURVES = (
    lambda x: x**2,
    lambda x: x**3 / 3,
    lambda x: x**2 / 2 - x**3 / 4,
    lambda x: 3 * (np.tanh(x) - x),  # saturation
    lambda x: -3 * np.clip(x, -0.3, 0.3),  # a dead zone
    lambda x: x * np.abs(x),  # drag
)


def _distortion(bench, size, rms, curves=_CURVES):
    """What a nonlinearity adds to a signal of this rms."""
    curve, strength = pick(bench.rng, curves), between(2 * bench.faintest, 0.2, size)
    return lambda x: strength * rms * curve(x / rms)


def _distort_through(bench, channel, distortion, response):
    """The distortion of one channel's tones, through a filter."""
    grid = bench.fine_grid(run_in=0.1 + 10 * max(plant.time_constant for plant in bench.plants))
    return bench.filtered(grid, distortion(bench.tones_on(grid, bench.amplitudes[channel])), response)


@fault("plant")
def static_nonlinearity(bench, size):
    """A curve after the plant. The truth is the best linear approximation at these amplitudes."""
    for output, amplitudes in enumerate(bench.amplitudes[1:]):
        distortion = _distortion(bench, size, bench.rms[1 + output])
        bench.signals[:, 1 + output] += distortion(bench.signals[:, 1 + output])
        bench.truth[output] *= 1 + best_linear_gains(distortion, amplitudes)


@fault("plant")
def input_nonlinearity(bench, size):
    """A curve between the measured input and the plant. The truth is the best linear approximation."""
    distortion = _distortion(bench, size, bench.rms[0])
    for output, plant in enumerate(bench.plants):
        bench.signals[:, 1 + output] += _distort_through(bench, 0, distortion, plant)
    bench.truth = bench.truth * (1 + best_linear_gains(distortion, bench.phasors))


@fault("plant")
def dynamic_nonlinearity(bench, size):
    """Duffing's cubic feedback, to first order. The truth is the best linear approximation of that system."""
    for output, plant in enumerate(bench.plants):
        distortion = _distortion(bench, size, bench.rms[1 + output], _CURVES[1:2])
        peak = np.abs(plant(np.r_[bench.cycles, np.abs(plant.poles) / (2 * np.pi)])).max()
        loop = replace(plant, gain=-plant.gain / peak, delay=0.0)
        bench.signals[:, 1 + output] += _distort_through(bench, 1 + output, distortion, loop)
        bench.truth[output] *= 1 + loop(bench.cycles) * best_linear_gains(distortion, bench.amplitudes[1 + output])


@fault("plant")
def distorted_drive(bench, size):
    """A curve before the measured input, as in a hard-driven amplifier. The truth is the linear plant."""
    distortion = _distortion(bench, size, bench.rms[0], _CURVES[:3])
    for channel, response in enumerate([np.ones_like, *bench.plants]):
        bench.signals[:, channel] += _distort_through(bench, 0, distortion, response)


@fault("plant")
def noisy_drive(bench, size):
    """The generator's noise is measured at the input and passes through the plant, which is the truth."""
    grid = bench.fine_grid(run_in=0.1 + 10 * max(plant.time_constant for plant in bench.plants))
    white = bench.rng.normal(size=len(grid))
    noises = [
        bench.filtered(grid, white, lambda f, response=response: response(f) / (1 + 1j * f / bench.cycles[-1]) ** 4)
        for response in [np.ones_like, *bench.plants]
    ]
    share = min(between(bench.noise_ratio / 2, 0.5, size), bench.most_input_noise)
    bench.signals += share * bench.rms[0] * np.transpose(noises) / noises[0].std()


def _drive_also(bench, cycles, phasors):
    responses = np.array([np.ones_like(cycles), *(plant(cycles) for plant in bench.plants)])
    bench.signals += (np.exp(2j * np.pi * np.outer(bench.times, cycles)) @ (responses * phasors).T).real


@fault("plant")
def unlisted_tone(bench, size):
    """The drive has a tone that the estimator is not told of. The truth is the plant."""
    amplitude = between(bench.faintest * bench.rms[0], np.abs(bench.phasors).max(), size)
    _drive_also(bench, np.array([_other_frequency(bench)]), amplitude * np.exp(2j * np.pi * bench.rng.random()))


@fault("plant")
def dac_images(bench, size):
    """A staircase with 300 to 5 steps a cycle, as far as its first images. The truth is the plant."""
    rate = bench.cycles[-1] * between(300, 5, size) * bench.rng.uniform(1, 1.1)
    cycles = np.r_[bench.cycles + rate, bench.cycles - rate]
    _drive_also(bench, cycles, np.tile(bench.phasors * bench.cycles, 2) / cycles)


@fault("plant")
def drive_level_drift(bench, size):
    """The generator's level changes along a straight line. The truth is the plant."""
    slope = _sign(bench) * between(3 * bench.faintest, 0.5, size)
    bench.signals *= 1 + slope * (bench.times[:, None] - 0.5)
    for output, plant in enumerate(bench.plants):  # the response to t exp(s t) is (t G + dG/ds) exp(s t)
        s = 2j * np.pi * bench.cycles[:, None]
        log_slope = (1 / (s - plant.zeros)).sum(axis=1) - (1 / (s - plant.poles)).sum(axis=1) - plant.delay
        bench.signals[:, 1 + output] += slope * (bench.tones @ (bench.amplitudes[1 + output] * log_slope)).real


def _noise_share(bench, size):
    return between(bench.noise_ratio / 2, 0.5, size)


def _white(bench):
    return bench.rng.normal(size=bench.count)


def _other_frequency(bench, harmonics=(1,)):
    """A frequency in or near the band, whose harmonics can be told from the lines.

    What lies on a line, or on an alias of one, cannot be seen in any record. So over a quarter of each harmonic's
    amplitude must be left when the nearest such line is taken out.
    """
    while True:
        cycles = log_uniform(bench.rng, max(3, bench.cycles[0] / 2), 3 * bench.cycles[-1])
        waves = np.exp(2j * np.pi * cycles * np.outer(harmonics, bench.times))
        likeness = np.abs(np.r_[waves, waves.conj()] @ bench.tones) / bench.count
        if likeness.max() ** 2 < 1 - 0.25**2:
            return cycles


@fault("interference")
def input_noise(bench, size):
    bench.add(lambda: _white(bench), _noise_share(bench, size), [0])


@fault("interference")
def common_noise(bench, size):
    """The same noise on every channel, as from a shared ground."""
    shape = _white(bench)
    bench.add(lambda: shape, _noise_share(bench, size), range(len(bench.rms)))


@fault("interference")
def coloured_noise(bench, size):
    corner = log_uniform(bench.rng, 1, bench.cycles[-1])
    spectra = (
        lambda f: 1 / (1 + 1j * f / corner),
        lambda f: 1 / (1 + 1j * f / corner) ** 2,
        lambda f: 1 / np.sqrt(f + 0.5),
        lambda f: 1 / (f + 0.5),
        lambda f: f / (1 + 1j * f / bench.cycles[-1]) ** 3,
        lambda f: bench.plants[0](f) / (1 + 1j * f / bench.cycles[-1]),
    )
    spectrum = pick(bench.rng, spectra)
    bench.add(lambda: bench.noise(spectrum), _noise_share(bench, size))


@fault("interference")
def narrow_band_noise(bench, size):
    """A resonance that noise excites, 2 to 30 cycles wide, and half of the time around a line."""
    centre = pick(bench.rng, (pick(bench.rng, bench.cycles), bench.rng.uniform(bench.cycles[0], bench.cycles[-1])))
    width = log_uniform(bench.rng, 2, 30)
    bench.add(lambda: bench.noise(lambda f: 1 / (1 + 2j * (f - centre) / width)), _noise_share(bench, size))


def _add_hum(bench, size, harmonics, weights, wander=0.0, envelope=1.0):
    turns = _other_frequency(bench, harmonics) * bench.times + wander

    def shape():
        angles = 2 * np.pi * np.outer(turns + bench.rng.random(), harmonics)
        return envelope * (np.sin(angles) @ weights)

    bench.add(shape, between(bench.faintest, 2, size))


@fault("interference")
def hum(bench, size):
    harmonics = np.array(pick(bench.rng, ((1,), (1, 2), (1, 3), (1, 2, 3), (1, 3, 5, 7))))
    _add_hum(bench, size, harmonics, np.r_[1, log_uniform(bench.rng, 0.03, 0.7, len(harmonics) - 1)])


@fault("interference")
def wandering_hum(bench, size):
    """Its phase strays by 0.05 to 2 cycles, and its level by a fifth."""
    phase, level = (bench.noise(lambda f: 1 / (1 + f) ** 2) for _ in range(2))
    wander = log_uniform(bench.rng, 0.05, 2) * (phase - phase.mean()) / phase.std()
    _add_hum(bench, size, np.array([1, 3]), np.array([1, 0.2]), wander, 1 + 0.2 * level)


@fault("interference")
def switching_interference(bench, size):
    """Pulses from a switching supply, with all their harmonics."""
    turns, duty = _other_frequency(bench, (1, 2, 3)) * bench.times + bench.rng.random(), bench.rng.uniform(0.05, 0.5)
    bench.add(lambda: (turns % 1 < duty) - duty, between(bench.noise_ratio, 2, size))


@fault("interference")
def swept_interference(bench, size):
    """A machine that runs up through the band."""
    first, last = bench.rng.uniform(0, 1.2 * bench.cycles[-1] + 10, 2)
    sweep = np.sign(last - first) * max(abs(last - first), 5)
    shape = np.sin(2 * np.pi * (first * bench.times + sweep * bench.times**2 / 2))
    bench.add(lambda: shape, _noise_share(bench, size))


@fault("interference")
def offset_drift(bench, size):
    bench.add(lambda: _trend(bench), between(3 * bench.faintest, 10, size))


@fault("interference")
def offset_step(bench, size):
    after = bench.stamps > bench.rng.uniform(0.1, 0.9)
    bench.add(lambda: _sign(bench) * after, between(2 * bench.faintest, 3, size))


@fault("interference")
def popcorn_noise(bench, size):
    """An offset that flips between two levels at random times."""
    flips = np.sort(bench.rng.random(int(log_uniform(bench.rng, 3, 100))))
    bench.add(lambda: flips.searchsorted(bench.stamps) % 2 - 0.5, 2 * _noise_share(bench, size))


@fault("interference")
def spikes(bench, size):
    def shape():
        values, count = np.zeros(bench.count), int(log_uniform(bench.rng, 1, 0.03 * bench.count))
        values[bench.rng.choice(bench.count, count)] = bench.rng.normal(pick(bench.rng, (0, 1)), 0.7, count)
        return values

    bench.add(shape, between(4 * bench.noise_ratio, 10, size))


@fault("interference")
def heavy_tails(bench, size):
    bench.add(lambda: bench.rng.standard_t(between(6, 1.5, size), bench.count), 2 * bench.noise_ratio)


@fault("interference")
def noise_bursts(bench, size):
    inside = sum(bench.stretch(log_uniform(bench.rng, 0.01, 0.15)) for _ in range(bench.rng.integers(1, 4)))
    bench.add(lambda: inside * _white(bench), 3 * _noise_share(bench, size))


@fault("interference")
def growing_noise(bench, size):
    envelope = np.abs(bench.stamps) ** bench.rng.uniform(1, 4)
    bench.add(lambda: envelope * _white(bench), 2 * _noise_share(bench, size))


@fault("interference")
def proportional_noise(bench, size):
    """Noise that grows with the reading, as in a photodetector."""
    bench.signals[:, 1:] *= 1 + _noise_share(bench, size) * bench.rng.normal(size=bench.signals[:, 1:].shape)


@fault("interference")
def knock(bench, size):
    """A blow in mid-run, after which the plant rings down."""
    since = bench.times - bench.rng.uniform(0.1, 0.85)
    for output, plant in enumerate(bench.plants):
        ringing = (np.exp(np.outer(np.maximum(since, 0), plant.poles)) @ plant.residues).real * (since >= 0)
        peak = np.abs(np.exp(np.outer(np.geomspace(1e-6, 1, 300), plant.poles)) @ plant.residues).max()
        bench.signals[:, 1 + output] += (
            between(3 * bench.noise_ratio, 10, size) * bench.rms[1 + output] * ringing / peak
        )


@fault("converter")
def quantisation(bench, size):
    for channel in bench.some_channels():
        step = between(bench.noise_ratio, 0.5, size) * bench.rms[channel]
        bench.signals[:, channel] = step * np.round(bench.signals[:, channel] / step)


@fault("converter")
def clipping(bench, size):
    """From 3 readings to a fifth of them stop at the end of the range, and nothing marks them."""
    share = between(3 / bench.count, 0.2, size)
    ends = pick(bench.rng, ((0, 1 - share), (share, 1), (share / 2, 1 - share / 2)))
    for channel in bench.some_channels():
        bench.signals[:, channel] = np.clip(bench.signals[:, channel], *np.quantile(bench.signals[:, channel], ends))


@fault("converter")
def stuck_stretch(bench, size):
    """For a while the readings hold their last value, or are zero."""
    length = round(between(3, 0.25 * bench.count, size))
    first, holds = bench.rng.integers(1, bench.count - length + 1), bench.rng.random() < 0.7
    for channel in bench.some_channels():
        bench.signals[first : first + length, channel] = bench.signals[first - 1, channel] * holds


@fault("converter")
def stale_readings(bench, size):
    """Now and then a reading is not ready, and the one before is given again."""
    rows = bench.rng.choice(np.arange(1, bench.count), round(between(1, 0.1 * bench.count, size)), replace=False)
    for channel in bench.some_channels():
        bench.signals[rows, channel] = bench.signals[rows - 1, channel]


@fault("file")
def missing_values(bench, size):
    """NaN, scattered or in short stretches."""
    run = pick(bench.rng, (1, 1, 4))
    for channel in bench.some_channels():
        firsts = bench.rng.integers(0, bench.count - run, max(1, round(between(1, 0.25 * bench.count, size) / run)))
        bench.signals[firsts[:, None] + np.arange(run), channel] = np.nan


@fault("file")
def rounded_times(bench, size):
    """Times printed with too few decimals: to 0.6 of the usual gap at worst, or 1 rad of the highest tone."""
    coarsest = min(0.6 * np.median(np.abs(np.diff(bench.stamps))), 1 / bench.radians_per_record)
    resolution = between(min(bench.noise_ratio / bench.radians_per_record, coarsest), coarsest, size)
    decimals = round(-np.log10(resolution * bench.window_s))
    bench.window_s = 10.0**-decimals / resolution
    bench.write_stamps = lambda times_s: np.round(times_s, decimals)
