"""A mixed record while it is being made, and the signals that its faults are built from.

As in `mixed_setups`, the unit of time is the record's length.
"""

import numpy as np
from scipy import fft, ndimage, special

from tests.estimation.mixed_setups import log_uniform, pick

_POINTS_PER_CYCLE = 16  # on the fine grid, of the highest tone. A cubic spline is then within 1e-4 of it


class Bench:
    """Faults change these members. `signals` has a column for each channel, the input first."""

    def __init__(self, rng, setup, plants):
        self.rng, self.plants = rng, plants
        self.stamps = setup.times.copy()
        self.times = setup.times.copy()  # when each sample is really taken, on the generator's clock
        self.cycles, self.stated_cycles = setup.cycles, setup.cycles
        self.phasors = setup.phasors * log_uniform(rng, 0.01, 10) / rms_of(setup.phasors)
        self.truth = np.array([plant(self.cycles) for plant in plants])
        self.amplitudes = self.phasors * np.vstack([np.ones_like(self.cycles), self.truth])
        self.rms = rms_of(self.amplitudes)
        self.noise_ratio = log_uniform(rng, 1e-3, 0.1)  # of the outputs' white noise to their signal
        self.window_s = log_uniform(rng, 0.05, 500)
        self.start = pick(rng, (0.0, log_uniform(rng, 0.1, 1e4)))
        self.write_stamps = lambda times_s: times_s
        self.signals = None

    def play(self):
        self.tones = np.exp(2j * np.pi * np.outer(self.times, self.cycles))
        self.signals = (self.tones @ self.amplitudes.T).real

    def add_white_noise_and_offsets(self):
        ratios = np.full(len(self.rms), self.noise_ratio)
        ratios[0] *= pick(self.rng, (0.0, 0.03, 0.1, 0.3))
        offsets = self.rng.normal(size=len(ratios)) * pick(self.rng, (0.0, 0.01, 1.0))
        self.signals += self.rms * (offsets + ratios * self.rng.normal(size=self.signals.shape))

    @property
    def count(self):
        return len(self.times)

    @property
    def faintest(self):
        """The share of the signal at which a systematic fault is barely visible: three errors of an amplitude."""
        return 3 * self.noise_ratio * np.sqrt(2 / self.count)

    @property
    def radians_per_record(self):
        """The phase that the highest tone turns through."""
        return 2 * np.pi * self.cycles[-1]

    @property
    def most_input_noise(self):
        """The white noise, as a share of the input, that leaves its weakest line 10 times its error."""
        return np.abs(self.phasors).min() * np.sqrt(self.count / 2) / 10 / self.rms[0]

    def some_channels(self):
        """The numbers of the channels that a fault strikes: mostly the outputs, sometimes all, seldom the input."""
        everyone = np.arange(len(self.rms))
        return pick(self.rng, (everyone[1:], everyone[1:], everyone[1:], everyone, everyone, everyone[:1]))

    def add(self, make_shape, share, channels=None):
        """Add `make_shape()` anew to each of the channels, times that share of its signal."""
        for channel in self.some_channels() if channels is None else channels:
            allowed = share if channel else min(share, self.most_input_noise)
            self.signals[:, channel] += allowed * self.rms[channel] * make_shape()

    def stretch(self, length):
        """Which samples lie in a stretch of this length, somewhere inside the record."""
        start = self.rng.uniform(0.02, 0.98 - length)
        return (self.stamps >= start) & (self.stamps < start + length)

    def fine_grid(self, run_in=0.5):
        """Even times that enclose the record, on which a signal can be filtered."""
        step = 1 / (_POINTS_PER_CYCLE * max(self.cycles[-1], self.count / 8))
        first, last = self.times.min() - run_in, self.times.max() + 0.1 + 50 * step
        return first + step * np.arange(fft.next_fast_len(int((last - first) / step), real=True))

    def tones_on(self, grid, amplitudes):
        """The sum of the tones on a fine grid, as a product of block starts and offsets, which is cheap."""
        starts = np.exp(2j * np.pi * np.outer(grid[::256], self.cycles)) * amplitudes
        offsets = np.exp(2j * np.pi * np.outer(self.cycles, grid[:256] - grid[0]))
        return (starts @ offsets).real.ravel()[: len(grid)]

    def filtered(self, grid, values, response):
        """Values on a fine grid, through a filter given by its response to a frequency, at the samples' times."""
        step = (grid[-1] - grid[0]) / (len(grid) - 1)
        smooth = fft.irfft(fft.rfft(values) * response(fft.rfftfreq(len(grid), step)), len(grid))
        return ndimage.map_coordinates(smooth, [(self.times - grid[0]) / step], mode="grid-wrap")

    def noise(self, response):
        """Gaussian noise of unit rms with this amplitude spectrum."""
        grid = self.fine_grid()
        values = self.filtered(grid, self.rng.normal(size=len(grid)), response)
        return values / np.sqrt(np.mean(values**2))

    def switched_on(self, start):
        """The exact signals of plants that are at rest until the tones are switched on at `start`."""
        columns = [(self.tones @ self.phasors).real * (self.times >= start)]
        s = 2j * np.pi * np.r_[self.cycles, -self.cycles]
        drive = np.r_[self.phasors, self.phasors.conj()] / 2 * np.exp(s * start)
        for plant, amplitudes in zip(self.plants, self.amplitudes[1:], strict=True):
            since = self.times - start - plant.delay
            states = plant.residues * (drive / (s - plant.poles[:, None])).sum(axis=1)
            transient = np.exp(np.outer(np.maximum(since, 0), plant.poles)) @ states
            columns.append((self.tones @ amplitudes - transient).real * (since >= 0))
        return np.transpose(columns)


def rms_of(amplitudes):
    return np.sqrt(np.sum(np.abs(amplitudes) ** 2, axis=-1) / 2)


def best_linear_gains(curve, amplitudes):
    """The gain of a static curve for each tone, averaged over independent and uniform phases of all the tones.

    The curve's odd part is expanded in sines, and that of sin(c x) is 2 J1(c A) / A times J0(c B) of each other tone.
    """
    points, sizes = 1024, np.abs(amplitudes)
    reach = sizes.sum()
    x = reach * (np.arange(points) + 0.5) / points
    weights = fft.dst((curve(x) - curve(-x)) / 2, type=4) / points
    arguments = np.outer(np.pi * (np.arange(points) + 0.5) / reach, sizes)
    j0 = special.j0(arguments)
    return weights @ (2 * special.j1(arguments) / sizes * j0.prod(axis=1, keepdims=True) / j0)
