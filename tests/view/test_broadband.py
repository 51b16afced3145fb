"""How a record without tones is shown."""

import numpy as np

import daq_sampler as daq
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.view.charts.response import ResponseCharts
from daq_sampler.view.charts.signals import record_chart
from daq_sampler.view.content.stored import Stored
from tests.estimation.broadband_records import RATE_HZ, Plant, mode


def hit():
    u = np.zeros(30_001)
    u[1001] = 20
    return np.arange(len(u)) / RATE_HZ, u, Plant([mode(43, 0.01)])(u) + np.random.default_rng(0).normal(0, 1e-3, len(u))


def test_the_whole_record_is_drawn_with_its_pulse_and_the_coherence_stands_under_the_response():
    stored = Stored(Analysis(hit()), ())
    findings = stored.findings(stored.experiment())
    line = record_chart(findings, 0).series[0]
    assert (line.y.max(), line.x[line.y.argmax()]) == (20, 1.001)
    assert len(line.x) < 15_000
    _, _, coherence = daq.plot(stored.estimate).axes
    assert coherence.get_ylabel() == "coherence"
    np.testing.assert_array_equal(coherence.lines[0].get_ydata(), stored.estimate.coherence[0])


def test_a_dense_phase_is_wrapped_once_it_winds_too_far_to_be_read():
    f_hz = np.linspace(1, 100, 400)
    for turns, span_deg in ((1.5, 1.5 * 360), (10, 360)):
        values = np.exp(-2j * np.pi * turns * f_hz / 100)
        drawn_deg = ResponseCharts(daq.estimate((f_hz, values)), 0, f_hz).phase().tones[1]
        np.testing.assert_allclose(np.exp(1j * np.radians(drawn_deg)), values, atol=1e-9)
        assert 0.95 * span_deg < np.ptp(drawn_deg) <= span_deg


def test_the_report_speaks_of_lines_and_of_nothing_unknown(tmp_path):
    daq.write_report(hit(), tmp_path / "hit.html")
    page = (tmp_path / "hit.html").read_text(encoding="utf-8")
    assert "<dt>Lines</dt>" in page
    assert ": nan" not in page
