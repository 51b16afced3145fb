"""A loop from the two probes across an injection, where y / u = -L."""

import control
import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.jobs.analysis.readiness import ready_to_play
from daq_sampler.jobs.devices import true_response
from tests.support import quick_config

F_HZ = np.geomspace(100, 2e5, 40)
LOOP = control.zpk([], -2 * np.pi * np.array([0, 2.5e4, 6e4]), (2 * np.pi) ** 3 * 1e4 * 2.5e4 * 6e4)
L = LOOP(2j * np.pi * F_HZ)
GAIN_MARGIN, PHASE_MARGIN_DEG, *_ = control.margin(LOOP)


def assert_right(loop):
    assert abs(loop.phase_margin_deg - PHASE_MARGIN_DEG) < 4 * loop.phase_margin_std_deg < 1
    assert abs(loop.gain_margin_db - 20 * np.log10(GAIN_MARGIN)) < 4 * loop.gain_margin_std_db < 0.5
    assert not any(warning.code == "loop-sign" for warning in loop.warnings)
    assert loop.to_json()["controller"] == []


def noisy(values):
    return values * (1 + np.random.default_rng(0).normal(0, 0.002, (len(values), 2)) @ [1, 1j])


def test_a_record_needs_no_reference():
    rng, t = np.random.default_rng(0), np.arange(10_000) / 5e5
    tones = 0.01 * np.exp(2j * np.pi * (np.outer(t, F_HZ[8:]) + rng.random(32)))
    u, y = ((tones @ (g / (1 + L))[8:]).real + rng.normal(0, 1e-4, len(t)) for g in (1, -L))
    assert_right(daq.analyse_loop((t, u, y), injection="series", frequencies_hz=F_HZ[8:]))


def test_a_table_with_unlike_probes():
    probes = 10 / (1 + 1j * F_HZ / 3e4)
    assert_right(daq.analyse_loop((F_HZ, noisy(-L * probes)), injection="series", calibration=(F_HZ, probes)))
    with pytest.raises(daq.InputError, match="--injection series"):
        daq.analyse_loop((F_HZ, -L))


@pytest.mark.parametrize("measured", [L, -1 / L], ids=["L itself", "swapped probes"])
def test_a_wrong_sign_is_warned_of(measured):
    assert daq.analyse_loop((F_HZ, noisy(measured)), injection="series").warnings[0].code == "loop-sign"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"loop": {"injection": "series"}, "estimation": {"input": "commanded"}}, "a probe on each side"),
        ({"loop": {}, "estimation": {"input": "commanded"}}, "not what is played"),
        ({"loop": {}, "generator": {"kind": "external"}}, "separate clocks"),
    ],
)
def test_a_wiring_that_gives_no_loop_is_refused_before_the_run(changes, cause):
    with pytest.raises(daq.InputError, match=cause):
        ready_to_play(quick_config().updated(**changes))


def test_a_rehearsal_gives_the_simulated_loops_margins(tmp_path):
    plant = {"numerator": [4e4], "denominator": [1.0, 500.0, 4e4], "noise_std": 1e-4}
    config = quick_config(
        excitation={"frequencies_hz": np.geomspace(2, 90, 16).tolist(), "amplitudes": 0.1},
        sampling={"samples": 600, "settle_s": 1.0},
        plant=plant | {"controller": {"numerator": [60.0], "denominator": [1.0, 0.0]}},
        loop={"injection": "series"},
    )
    true = control.tf([4e4], [1, 500, 4e4]) * control.tf([60], [1, 0])
    loop = daq.analyse_loop(daq.run(config, path=tmp_path / "supply.sqlite"))
    assert abs(loop.phase_margin_deg - control.margin(true)[1]) < 4 * loop.phase_margin_std_deg < 0.5
    np.testing.assert_allclose(true_response(config, F_HZ)[0], -true(2j * np.pi * F_HZ))
