"""Random plants for `measure`, and judging a measurement against the truth."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import tf2zpk

import daq_sampler as daq
from daq_simulator.bench import Bench
from daq_simulator.plant import plant_response

KINDS = ("modes", "close modes", "faint mode", "loud", "lags", "delay", "cell", "hum", "coloured noise", "noisy")
NONLINEAR_KINDS = ("hysteresis", "backlash", "dead zone", "friction", "saturation")
PEAK_V, ABORT_V, TARGET = 1.0, 2.0, 0.02


def measure_config(plant, band_hz=(5.0, 500.0), samples_per_s=400, max_time_s=120.0):
    return daq.load_config(
        {
            "measure": {"band_hz": list(band_hz), "uncertainty": TARGET, "max_time_s": max_time_s},
            "safety": {"peak_v": PEAK_V, "abort_outside": {"y": [-ABORT_V, ABORT_V]}},
            "sampling": {"rate_limit": {"samples": 64, "span_s": 64 / samples_per_s}, "min_gap_s": 1e-4},
            "driver": {"kind": "simulator"},
            "plant": {"noise_std": 1e-4, "input_noise_std": 1e-4} | plant,
        }
    )


def modal(*modes):
    """Each is a frequency in Hz, a damping ratio and a static gain."""
    return {"modes": [{"f_hz": float(f), "damping": float(damping), "gain": float(gain)} for f, damping, gain in modes]}


def cell(low_hz, high_hz, exponent, corner_hz):
    """A resistance, and another in parallel with a constant-phase element, by Oustaloup's ladder of 18 sections."""
    edges = np.geomspace(low_hz / 30, high_hz * 30, 19) / corner_hz
    middles, step = np.sqrt(edges[1:] * edges[:-1]), edges[1] / edges[0]
    above, below = (np.poly(-middles * step ** (side * exponent / 2)) for side in (-1, 1))
    denominator = below + edges[-1] ** exponent * above
    zeros, poles, gain = tf2zpk(0.2 * denominator + 0.8 * below, denominator)
    unit_rad_s = 2 * np.pi * corner_hz
    return {
        "zeros": (zeros.real * unit_rad_s).tolist(),
        "poles": (poles.real * unit_rad_s).tolist(),
        "gain": float(gain),
    }


def random_config(seed):
    """The kind, and a config. The kinds come in turn."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def between(low, high, count=None):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    low_hz = float(between(2, 12))
    high_hz = float(low_hz * between(40, 120))
    f_hz = np.sort(between(2 * low_hz, 0.85 * high_hz, rng.integers(1, 5)))
    # Time constants stay under a second, so that the time limit allows every peak to be resolved.
    damping = np.maximum(between(0.003, 0.06, len(f_hz)), 0.2 / f_hz)
    gains = between(0.3, 2) * (f_hz[0] / f_hz) ** rng.uniform(1, 2) * rng.choice([1, 1, 1, -1], len(f_hz))
    modes = list(zip(f_hz, damping, gains, strict=True))
    faults = {"seed": seed, "noise_std": float(between(3e-5, 3e-4))}
    match kind:
        case "close modes":
            modes.append((f_hz[0] * (1 + damping[0] * rng.uniform(2.5, 8)), damping[0], gains[0] * rng.uniform(0.3, 1)))
        case "faint mode":
            at_hz = between(1.3 * f_hz[0], 0.95 * high_hz)
            background = abs(plant_response(measure_config(modal(*modes)).plant, np.array([at_hz]))[0, 0])
            narrow = max(between(0.002, 0.01), 0.2 / at_hz)
            modes.append((at_hz, narrow, 2 * narrow * background * between(0.3, 3)))
        case "loud":
            level = between(100, 900) / np.max(np.abs(gains) / (2 * damping))
            modes = [(f, zeta, gain * level) for f, zeta, gain in modes]
            faults["noise_std"] *= 10
        case "delay":
            faults["delay_s"] = float(between(0.1, 8) / high_hz)
        case "hum":
            faults |= {
                "hum_v": between(1e-4, 2e-2, 3).tolist(),
                "hum_hz": float(rng.choice([50, 60]) + rng.normal(0, 0.03)),
            }
        case "coloured noise":
            faults |= {
                "coloured_noise_std": float(between(2e-4, 2e-3)),
                "coloured_noise_time_s": float(between(0.003, 0.3)),
            }
        case "noisy":
            faults |= {"noise_std": float(between(5e-4, 3e-3)), "output_offset_v": float(rng.uniform(-1, 1))}
    plant = modal(*modes)
    if kind == "lags":
        poles = -2 * np.pi * between(2 * low_hz, high_hz, rng.integers(1, 4))
        plant = {"poles": poles.tolist(), "gain": float(between(0.3, 30) * np.prod(-poles))}
    elif kind == "cell":
        plant = cell(low_hz, high_hz, rng.uniform(0.5, 0.9), between(2 * low_hz, high_hz / 4))
    return kind, measure_config(plant | faults, (low_hz, high_hz), float(between(300, 1500)))


def random_nonlinear_config(seed, strength=1.0):
    """The kind, and a config. The nonlinearity moves G by about 2% to 20% at full level, times `strength`."""
    rng, kind = np.random.default_rng(seed), NONLINEAR_KINDS[seed % len(NONLINEAR_KINDS)]

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    low_hz = between(2, 5)
    high_hz = low_hz * between(12, 30)
    plant = modal((between(2.5 * low_hz, 0.6 * high_hz), between(0.04, 0.7), between(0.2, 1)))
    plant |= {
        "hysteresis": {"hysteresis": strength * between(0.08, 0.4)},
        "backlash": {"backlash_v": strength * between(0.004, 0.04)},
        "dead zone": {"dead_zone_v": strength * between(0.005, 0.05)},
        "friction": {"friction_v": strength * between(0.003, 0.03)},
        "saturation": {"nonlinearity": [0.0, -strength * between(0.15, 0.6)]},
    }[kind]
    faults = {"seed": seed, "noise_std": between(1e-4, 1e-3)}
    return kind, measure_config(plant | faults, (low_hz, high_hz), between(300, 1000))


def best_linear_truth(config, waveform, repeats=10):
    """The mean of Y/U over random phases of these tones, by plain least squares without noise; and its variance."""
    rng, tones_hz, found = np.random.default_rng(0), np.array(waveform.frequencies_hz), []
    times_s = np.sort(rng.uniform(0, waveform.end_s, 4000))
    angles = 2 * np.pi * np.outer(times_s, tones_hz)
    solver = np.linalg.pinv(np.column_stack([np.cos(angles), -np.sin(angles), times_s**0]))
    for _ in range(repeats):
        played = replace(waveform, phases_rad=tuple(rng.uniform(0, 2 * np.pi, len(tones_hz))), settle_s=2.0)
        bench = Bench(config.plant, rest_v=played.idle_v)
        bench.play(played, -played.start_s, 0.0)
        output_v = np.polyval([*config.plant.nonlinearity[::-1], 1, 0], bench.clean(1, times_s - played.start_s))
        real, imaginary = np.split((solver @ output_v)[:-1], 2)
        found.append((real + 1j * imaginary) / played.phasors_v)
    return np.mean(found, axis=0), np.var(found, axis=0, ddof=1) / repeats


def distances_from_best_linear(config, result):
    """As `squared_distances`, from the response to the last round's tones. The doubt of that truth is allowed for."""
    waveform, estimate = daq.open_run(result).rounds[-1].setup.waveform, result.estimate
    assert np.allclose(estimate.frequencies_hz, waveform.frequencies_hz)
    values, variances = best_linear_truth(config, waveform)
    return _squared(estimate.response[0] - values, estimate.covariance[0] + variances[:, None, None] * np.eye(2) / 2)


def truth(config, frequencies_hz):
    return plant_response(config.plant, np.asarray(frequencies_hz, dtype=float))[0]


def squared_distances(config, estimate):
    """Of each line from the truth, in standard errors. 95% are under 5.991."""
    return _squared(estimate.response[0] - truth(config, estimate.frequencies_hz), estimate.covariance[0])


def _squared(misses, covariances):
    errors = np.column_stack([misses.real, misses.imag])
    return np.einsum("ki,kij,kj->k", errors, np.linalg.inv(covariances), errors)


def lines_on_modes(config, frequencies_hz):
    """How many lie between the half-power points, for each mode in the band that changes G by over 20%."""
    low_hz, high_hz = config.measure.band_hz
    return [
        int(np.sum(np.abs(frequencies_hz / mode.f_hz - 1) <= mode.damping))
        for mode in config.plant.modes or []
        if low_hz < mode.f_hz < high_hz
        and abs(mode.gain) / (2 * mode.damping) > 0.2 * abs(truth(config, [mode.f_hz])[0])
    ]


@dataclass(frozen=True)
class Peaks:
    input_v: float
    output_v: float


def true_peaks(config, waveform):
    """Of the whole of a round, its ramps and the gaps between its samples included, without noise."""
    bench = Bench(config.plant, rest_v=waveform.idle_v)
    bench.play(waveform, -waveform.start_s, 0.0)
    times_s = np.sort(np.random.default_rng(0).uniform(0, waveform.stop_s - waveform.start_s, 6000))
    source, output = (bench.clean(channel, times_s) for channel in (0, 1))
    return Peaks(float(np.abs(source).max()), float(np.abs(output + config.plant.output_offset_v).max()))
