"""How often the error bars hold for a calibration on other lines, and for the margins of a table with none.

python benchmarks/response_tables.py
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

import daq_sampler as daq
from daq_sampler.response.planar import circular

TRIALS = 40
rng = np.random.default_rng(0)


def noise(count):
    return rng.normal(0, 0.5**0.5, (count, 2)) @ [1, 1j]


def measured(f_hz, values, error):
    bare = daq.estimate((f_hz, values * (1 + error * noise(len(f_hz)))))
    return replace(bare, covariance=circular(abs(error * bare.response) ** 2), degrees_of_freedom=1e9 + 0 * f_hz[None])


def calibration_coverage(count, damping):
    """Of the 95% regions, with a fixture that has a mode and a delay, measured at so many lines over two decades."""
    f_hz, through_hz, shares = np.geomspace(6, 450, 60), np.geomspace(5, 500, count), []
    for mode_hz in rng.uniform(50, 700, TRIALS):
        above, below = (
            measured(f, np.exp(-2j * np.pi * f * 3e-4) / (1 - (f / mode_hz) ** 2 + 2j * damping * f / mode_hz), 1e-3)
            for f in (f_hz, through_hz)
        )
        result = above / below
        error = (result.response[0] - 1).view(float).reshape(-1, 2)
        distances = np.einsum("ki,kij,kj->k", error, np.linalg.inv(result.covariance[0]), error)
        shares.append(np.mean(distances <= result.region_scale()[0]))
    return np.mean(shares)


def margin_coverage(is_additive):
    """Within two standard errors. The noise is a share of L, or is added to each of the two probes."""

    def loop(f_hz):
        return 1e4 / (1j * f_hz) / (1 + 1j * f_hz / 2.5e4) / (1 + 1j * f_hz / 6e4)

    f_hz, held = np.geomspace(100, 2e5, 60), []
    phase_margin_deg = np.angle(-loop(brentq(lambda f: abs(loop(f)) - 1, 1e3, 1e5)), deg=True)
    gain_margin_db = -20 * np.log10(abs(loop(np.sqrt(2.5e4 * 6e4))))
    for _ in range(TRIALS):
        u, y = 1 / (1 + loop(f_hz)), -loop(f_hz) / (1 + loop(f_hz))
        u, y = (each + 1e-3 * noise(60) * (1 if is_additive else each) for each in (u, y))
        found = daq.analyse_loop((f_hz, y / u), injection="series")
        misses = found.phase_margin_deg - phase_margin_deg, found.gain_margin_db - gain_margin_db
        held.append(np.abs(misses) <= 2 * np.array([found.phase_margin_std_deg, found.gain_margin_std_db]))
    return np.mean(held, axis=0)


if __name__ == "__main__":
    for damping in (0.7, 0.2, 0.05):
        shares = ", ".join(f"{count} lines {calibration_coverage(count, damping):.0%}" for count in (6, 12, 25, 100))
        print(f"Calibration, damping {damping}: {shares}")
    for is_additive, name in ((False, "relative"), (True, "additive")):
        print(
            "Series injection, {} noise: phase margin {:.0%}, gain margin {:.0%}".format(
                name, *margin_coverage(is_additive)
            )
        )
