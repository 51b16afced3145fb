import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from daq_sampler.data.samples import Samples
from daq_sampler.errors import InputError
from daq_sampler.estimation.repeats import combine
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.analysis.estimate import estimate
from tests.estimation.signals import EIGHT_HZ, PAPER_HZ, Experiment, codes, instants, warning
from tests.support import cli, paper_config


@pytest.fixture
def rig(rng):
    return Experiment.of(rng, instants(rng, 300))


def test_arrays_lists_and_samples_in_any_order_agree(rig, rng):
    order, expected = rng.permutation(300), estimate(rig.arrays, frequencies_hz=rig.f_hz)
    assert expected.complete
    assert rig.error(expected) < 0.03
    for source in ([each[order].tolist() for each in rig.arrays], Samples.of(rig.t[order], np.c_[rig.u, rig.y][order])):
        np.testing.assert_allclose(estimate(source, frequencies_hz=rig.f_hz[::-1]).response, expected.response)


@pytest.mark.parametrize("plain", [False, True])
def test_what_is_not_a_number_is_counted_and_left_out(rig, plain):
    rig.t[0], rig.u[1], rig.y[2] = np.nan, np.inf, np.nan
    result = estimate(rig.arrays, frequencies_hz=rig.f_hz, plain=plain)
    assert "2 of u and 2 of y" in warning(result, "missed-samples")
    assert rig.error(result) < 0.03


def test_a_config_gives_the_tones_the_offset_and_the_nuisance(rng):
    rig = Experiment.of(rng, instants(rng, 100, 5.0), PAPER_HZ)
    arrays = rig.t, rig.u + 1, rig.y + 3 + np.sin(2 * np.pi * 60 * rig.t)
    result = estimate(arrays, config=paper_config(nuisance={"mains_hz": 60.0}))
    np.testing.assert_allclose(result.response[0], [3, *rig.truth], atol=0.03)
    assert not result.warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies_hz": []}, "0 tones"),
        ({"frequencies_hz": [1, 2, 1]}, "1 is there twice"),
        ({"frequencies_hz": [0, 1]}, "0 is not between"),
        ({"frequencies_hz": [np.nan]}, "nan is not between"),
        ({"frequencies_hz": ["fast"]}, "list of numbers"),
        ({"frequencies_hz": np.arange(1, 200)}, "199 tones need at least 399"),
        ({"frequencies_hz": [1], "config": paper_config()}, "one or the other"),
        ({"plain": True, "robust": True}, "not both"),
        ({"import_options": ImportOptions(time_unit="ms")}, "are for data files"),
    ],
)
def test_bad_options_are_refused(rig, options, message):
    with pytest.raises(InputError, match=message):
        estimate(rig.arrays, **options)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([], "empty"),
        (([1, 2], [1, 2], [1]), "shapes"),
        (([1], [1j], [1]), "real arrays"),
        (([1, 2], [1, 2]), r"\(t, u, y\)"),
        (7, r"\(t, u, y\)"),
        (["a.csv", "./a.csv"], "twice"),
    ],
)
def test_bad_sources_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        estimate(source, frequencies_hz=[1])


@pytest.mark.parametrize(
    ("count", "f_hz"),
    [
        (50, np.array([7, 19.3, 41.7])),
        (200, EIGHT_HZ),
        (600, np.geomspace(1500, 4500, 8)),
        (3000, np.arange(1, 41) * 2.3),
    ],
)
def test_tones_are_found_from_the_input_and_hum_is_not_among_them(rng, count, f_hz):
    rig = Experiment.of(rng, instants(rng, count, 2.0, 1e-5), f_hz)
    rig.u += 0.02 * np.sin(2 * np.pi * 50 * rig.t)
    result = estimate(rig.arrays)
    np.testing.assert_allclose(result.frequencies_hz, f_hz, atol=0.01)
    assert rig.error(result) < 0.05
    assert result.notes[0].startswith("Tones found in the input: ")


def test_the_papers_unresolved_tones_are_found(rng):
    rig = Experiment.of(rng, instants(rng, 100, 5.0), PAPER_HZ, (1e-4, 1e-4))
    np.testing.assert_allclose(estimate(rig.arrays).frequencies_hz, PAPER_HZ, atol=2e-3)


@pytest.mark.parametrize(("kind", "message"), [("noise", "hold only"), ("constant", "constant"), ("short", "too few")])
def test_an_input_without_tones_is_refused(rig, rng, kind, message):
    u, rows = np.ones(300) if kind == "constant" else rng.normal(size=300), slice(5 if kind == "short" else None)
    with pytest.raises(InputError, match=message):
        estimate((rig.t[rows], u[rows], rig.y[rows]))


def test_combined_runs_weigh_by_accuracy_and_keep_their_coverage(rng):
    distances, warned = [], 0
    for _ in range(100):
        rigs = [Experiment.of(rng, instants(rng, 60), noise=(0, noise)) for noise in (0.02, 0.02, 0.5)]
        singles = [each.plain() for each in rigs]
        result = combine(singles)
        assert result.warnings or np.all(result.relative_uncertainty < 1.06 * singles[0].relative_uncertainty)
        distances += list(rigs[0].distances(result) / result.region_scale()[0])
        warned += "runs-disagree" in codes(result)
    assert 0.93 < np.mean(np.array(distances) < 1) < 0.975
    assert warned <= 2


def test_runs_with_other_tones_are_merged(rng):
    rigs = [Experiment.of(rng, instants(rng, 100), f_hz, truth=np.ones(5)) for f_hz in (EIGHT_HZ[:5], EIGHT_HZ[3:])]
    first = rigs[0].default()
    result = combine([first, rigs[1].default()])
    np.testing.assert_array_equal(result.frequencies_hz, EIGHT_HZ)
    np.testing.assert_allclose(result.covariance[0, :3], first.covariance[0, :3])
    np.testing.assert_allclose(result.joint_covariance()[6:8, 6:8], result.covariance[0, 3])
    assert result.samples == 200
    assert result.notes[0].startswith("6 of the 8 lines are in one run only")


def test_tones_that_are_found_in_each_run_become_the_same_lines(rig, rng):
    result = estimate([rig.arrays, Experiment.of(rng, instants(rng, 300)).arrays])
    np.testing.assert_allclose(result.frequencies_hz, EIGHT_HZ, atol=1e-3)


def test_runs_that_differ_are_told_on_and_get_wider_error_bars(rig, rng):
    other = Experiment.of(rng, instants(rng, 300), truth=rig.truth * 1.2)
    result = estimate([rig.arrays, other.arrays], frequencies_hz=rig.f_hz)
    assert codes(result) == {"runs-disagree"}
    assert result.relative_uncertainty.min() > 0.05
    with pytest.raises(InputError, match="simulated"):
        combine([rig.plain(), replace(other.plain(), origin="simulated")])
    with pytest.raises(InputError, match="copy"):
        combine([rig.plain(), other.plain(), rig.plain()])


def test_the_command_takes_import_options_prints_the_tones_and_saves(rig, tmp_path):
    path = tmp_path / "data.csv"
    np.savetxt(path, np.c_[rig.y, rig.t * 1e3, rig.u], delimiter=";", header="b;when;a", comments="")
    columns = ("--time-column", "when", "--time-unit", "ms", "--input-column", 3, "--output-column", "b")
    done = cli("estimate", path, *columns, "--separator", ";", "--json", "-o", tmp_path / "g.csv")
    response = [complex(line["re"], line["im"]) for line in json.loads(done.stdout)["frf"]]
    np.testing.assert_allclose(response, rig.truth, rtol=0.03)
    assert "Tones found in the input" in done.stderr
    assert (tmp_path / "g.csv").stat().st_size


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--frequencies-hz", "1,5;2,5"], "decimal points"), (["-o", "data.csv", "--force"], "would be lost")],
)
def test_the_command_refuses(tmp_path, options, message):
    (tmp_path / "data.csv").write_text("t,u,y\n0,1,2\n")
    done = cli("estimate", "data.csv", *options, cwd=tmp_path)
    assert done.returncode == 2
    assert message in done.stderr


@pytest.mark.skipif("DAQ_SAMPLER_TEST_DATA" not in os.environ, reason="needs the measured motor bench")
@pytest.mark.parametrize("name", ["speed", "position"])
def test_the_motor_bench_agrees_with_the_fft_of_its_whole_record(name):
    folder = Path(os.environ["DAQ_SAMPLER_TEST_DATA"]) / "motor-bench"
    f_hz, real, imag = np.loadtxt(folder / f"{name}-reference.csv", delimiter=",", skiprows=1).T
    result = estimate(folder / f"{name}.csv", frequencies_hz=f_hz)
    assert np.median(np.abs(result.response[0] / (real + 1j * imag) - 1)) < 0.007


def test_a_config_for_data_needs_no_rig(rig):
    data = (rig.t, rig.u, rig.y + 0.001 * np.cos(2 * np.pi * 50 * rig.t))
    found = estimate(data, config={"nuisance": {"mains_hz": 50.0}})
    assert [(term.kind, term.f_hz) for term in found.nuisance if term.channel == "y"] == [("stated", 50.0)]
    stated = estimate(data, config={"nuisance": {"mains_hz": 50.0}}, frequencies_hz=found.frequencies_hz)
    assert stated.response == pytest.approx(found.response)
    with pytest.raises(InputError, match="Did you mean mains_hz"):
        estimate(data, config={"nuisance": {"main_hz": 50.0}})
    with pytest.raises(InputError, match="this is required"):
        estimate(data, config={})
