"""How a record without tones is shown."""

import numpy as np

import daq_sampler as daq
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.view.charts.signals import coherence_chart, record_chart
from daq_sampler.view.content.stored import Stored
from tests.estimation.broadband_records import RATE_HZ, Plant, mode


def hit():
    u = np.zeros(30_001)
    u[1001] = 20
    return np.arange(len(u)) / RATE_HZ, u, Plant([mode(43, 0.01)])(u) + np.random.default_rng(0).normal(0, 1e-3, len(u))


def test_the_whole_record_is_drawn_with_its_pulse_beside_the_coherence():
    stored = Stored(Analysis(hit()), ())
    findings = stored.findings(stored.experiment())
    line = record_chart(findings, 0).series[0]
    assert (line.y.max(), line.x[line.y.argmax()]) == (20, 1.001)
    assert len(line.x) < 15_000
    np.testing.assert_array_equal(coherence_chart(findings.response, 0).series[0].y, stored.estimate.coherence[0])


def test_the_report_speaks_of_lines_and_of_nothing_unknown(tmp_path):
    daq.write_report(hit(), tmp_path / "hit.html")
    page = (tmp_path / "hit.html").read_text(encoding="utf-8")
    assert "<dt>Lines</dt>" in page
    assert ": nan" not in page
