import math
import re

import pytest
from hypothesis import given, strategies as st

from daq_sampler.phrases import quantity


@pytest.mark.parametrize(
    ("value", "std", "unit", "text"),
    [
        (99920.3, 112, "Hz", "99.92 ± 0.11 kHz"),
        (999.9996, 0.0996, "Hz", "1.00000 ± 0.00010 kHz"),
        (523, 114, "Hz", "520 ± 110 Hz"),
        (0.5, 0.012, "Hz", "0.500 ± 0.012 Hz"),
        (0.03012, 4e-5, "Ω", "30.120 ± 0.040 mΩ"),
        (-2.5e-6, 1e-8, "m/N", "-2.500 ± 0.010 µm/N"),
        (2500, 11, "V/V", "2500 ± 11 V/V"),
        (0.002, 1e-4, "FS", "0.00200 ± 0.00010 FS"),
        (3.9478e11, 2e8, "", "(3.9478 ± 0.0020)e11"),
        (0, 0.02, "s", "0 ± 20 ms"),
        (5.123, 3e6, "Hz", "5.1 Hz ± 3 MHz"),
        (1500.0, 1.23e-8, "Hz", "1.5 kHz ± 12 nHz"),
        (1500.0, 1e-12, "Hz", "1.5 kHz ± 0"),
        (1500.0, 0, "Hz", "1.5 kHz ± 0"),
        (1500.0, math.nan, "Hz", "1.5 kHz ± unknown"),
        (1500.0, math.inf, "Hz", "1.5 kHz ± unknown"),
        (math.nan, 1, "Hz", "unknown"),
        (999.96, None, "Hz", "1 kHz"),
        (1.23456e-20, None, "s", "1.235e-20 s"),
    ],
)
def test_a_quantity_has_a_prefix_and_the_digits_of_its_error(value, std, unit, text):
    assert quantity(value, std, unit) == text


@given(st.floats(-1e30, 1e30), st.floats(1e-7, 5))
def test_a_quantity_reads_back_to_a_twentieth_of_its_error(value, share):
    std = share * max(abs(value), 1e-30)
    shown, error, exponent = re.fullmatch(r"\(?(\S+) ± ([^)]+)\)?(e\S+)?", quantity(value, std)).groups("")
    assert float(error + exponent) == pytest.approx(std, rel=0.051, abs=0)
    assert abs(float(shown + exponent) - value) <= 0.051 * std
