"""With a commanded input, the error bars hold what is unknown of the instruments' timing."""

import numpy as np
import pytest

from daq_sampler import open_run, run
from tests.visa.rigs import METERS, rig_config, true_response

COMMANDED = {"input": "commanded"}


def errors_in_bars(config, found):
    return np.abs(found.response[0] / true_response(config, found.frequencies_hz) - 1) / found.relative_uncertainty[0]


@pytest.mark.parametrize("digitiser", ["scope", "meters"])
def test_the_generators_filter_delay_is_within_the_bars(lab, digitiser):
    lab.alter("generator", filter_delay_points=6.0)
    sections = {"generator": {"profile": {"max_points": 20_000}}, "driver": {"profile": {"clock_tolerance_ppm": 0.0}}}
    config = rig_config(digitiser, estimation=COMMANDED, **sections)
    np.testing.assert_allclose(errors_in_bars(config, run(config, emulate=True).estimate), 6 / 4, rtol=0.1)


@pytest.mark.parametrize("digitiser", ["scope", "meters"])
def test_clocks_that_part_are_within_the_bars(lab, digitiser):
    config = rig_config(digitiser, estimation=COMMANDED, plant={"clock_error_ppm": 45.0}, sampling={"settle_s": 5.0})
    errors = errors_in_bars(config, run(config, emulate=True).estimate)
    assert errors.max() < 2
    assert errors.min() > 1


def test_a_commanded_input_gets_a_finer_waveform_and_so_narrower_bars(lab):
    calibrated = {"outputs": [METERS["outputs"][0] | {"clock_error_ppm": 0.0}]}
    config = rig_config("meters", estimation=COMMANDED, driver=calibrated)
    result = run(config, emulate=True)
    assert result.estimate.relative_uncertainty.max() < 0.004
    assert errors_in_bars(config, result.estimate).max() < 2
    rate_hz = lab.instrument("generator").state["rate_hz"]
    assert open_run(result.path).setup.timing_std_s == pytest.approx(np.hypot(4 / rate_hz, 10e-6), rel=0.01)


def test_a_measured_input_pays_nothing_for_the_generators_delay(lab):
    lab.alter("generator", filter_delay_points=6.0)
    config = rig_config("scope")
    found = run(config, emulate=True).estimate
    assert found.relative_uncertainty.max() < 0.001
    assert errors_in_bars(config, found).max() < 3
