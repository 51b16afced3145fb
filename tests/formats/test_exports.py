"""Exports, read back with the libraries that their users have."""

import csv
import sys
import tracemalloc
from dataclasses import replace

import control
import h5py
import numpy as np
import pytest
import pyuff
from hypothesis import given, strategies as st
from scipy.io import loadmat

from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.config.examples import example_path
from daq_sampler.config.schema import load_config
from daq_sampler.data.samples import CLIPPED, MISSED, Channel, Samples, default_channels
from daq_sampler.data.setup import Hold, Recording, Setup
from daq_sampler.errors import DaqSamplerError, DaqWarning, InputError
from daq_sampler.formats.description import Description, parse_description
from daq_sampler.formats.exports import samples as sample_formats
from daq_sampler.formats.imports import ImportOptions, read_data
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.analysis.export import export, to_control
from daq_sampler.jobs.rig.run import run
from daq_sampler.runfile.reader import open_run
from tests.support import cli, paper_config

SUFFIXES = ["csv", "npz", "mat", "h5"]
F_HZ = np.array([1.3, 4.1, 9.7])
WARNINGS = (DaqWarning("separate-clocks", 'Off by 1e+3 µs; "u/y", #2.', "Set it."), DaqWarning("incomplete", "Cut."))
TRUTH = np.array([1 / (1 + 1j * F_HZ), 2 - 0.1j * F_HZ])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A run with skew, a staircase, clipped and missed readings, an offset and a stated nuisance tone."""
    config = paper_config(
        sampling={"samples": 301},
        design={"method": "random"},
        nuisance={"frequencies_hz": [7.25], "drift_order": 1},
        plant={"skew_s": 1e-4, "dac_rate_hz": 317.0, "adc_range_v": 2.2, "drop_probability": 0.05},
    )
    return open_run(run(config, path=tmp_path_factory.mktemp("run") / "run.sqlite").path)


@pytest.fixture(scope="module")
def result():
    """Two outputs, with names that mean something to a spreadsheet."""
    rng = np.random.default_rng(0)
    tones = np.exp(2j * np.pi * np.outer(t := np.sort(rng.uniform(0, 10, 200)), F_HZ))
    y = (tones @ TRUTH.T).real + rng.normal(0, 0.01, (200, 2))
    found = estimate((t, tones.sum(1).real, y), frequencies_hz=F_HZ, plain=True)
    channels = (Channel("force", "N"), Channel("=1+1", "m"), Channel('Fühler "B", v1.2', "µε"))
    return replace(found, channels=channels, origin="hardware")


def columns_in(path):
    if path.suffix == ".csv":
        table = np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)
        *names, last = path.read_text().partition("\n")[0].split(",")
        return dict(zip(names, table.T, strict=False)) | {"origin": last.split()[1].removeprefix("origin=")}
    if path.suffix == ".mat":
        return loadmat(path, squeeze_me=True)
    with np.load(path) if path.suffix == ".npz" else h5py.File(path) as file:
        return {name: file[name][()] for name in file} | dict(getattr(file, "attrs", {}))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_samples_keep_every_digit_time_and_flag(stored, tmp_path, suffix):
    export(stored, path := tmp_path / f"x.{suffix}")
    samples, found = stored.samples(), columns_in(path)
    assert (samples.flags & CLIPPED).any()
    assert (samples.flags & MISSED).any()
    assert (samples.times_s[:, 0] != samples.times_s[:, 1]).all()
    np.testing.assert_array_equal(np.c_[found["t"], found["t_y"]], samples.times_s)
    np.testing.assert_array_equal(np.c_[found["flags_u"], found["flags_y"]], samples.flags)
    np.testing.assert_array_equal(
        np.c_[found["u"], found["y"]], np.where(samples.flags & MISSED, np.nan, samples.values)
    )
    assert found["origin"] == "simulated"


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.usefixtures("one_mat_reader")
def test_an_export_gives_the_answer_of_its_run(stored, tmp_path, suffix):
    export(stored.path, path := tmp_path / f"x.{suffix}")
    assert stored.setup.hold is not None
    assert read_data(path).setup == stored.setup
    ours, theirs = estimate(path), estimate(stored)
    np.testing.assert_allclose(ours.response, theirs.response, rtol=1e-9)
    np.testing.assert_allclose(ours.covariance, theirs.covariance, rtol=1e-6, atol=1e-20)
    assert (ours.samples, ours.origin, ours.complete) == (theirs.samples, "simulated", True)


def test_an_export_keeps_the_warnings_of_its_run(tmp_path):
    config = load_config(example_path("visa-meters")).updated(design={"method": "random"})
    done = run(config, path=tmp_path / "run.sqlite", emulate=True)
    export(done.path, path := tmp_path / "x.csv")
    assert "separate-clocks" in [warning.code for warning in done.estimate.warnings]
    assert estimate(path).warnings == done.estimate.warnings


def test_an_export_survives_a_german_spreadsheet(stored, tmp_path):
    export(stored, path := tmp_path / "x.csv")
    before = read_data(path)
    header, _, body = path.read_text().replace(",", ";").partition("\n")
    path.write_text(f"{header}\n{body.replace('.', ',')}", encoding="utf-8-sig", newline="\r\n")
    after = read_data(path)
    assert after.setup == before.setup
    np.testing.assert_array_equal(after.samples.values, before.samples.values)


def made_up(rows, blocks, channels=3):
    rng = np.random.default_rng(0)
    setup = Setup((1.0,), (Channel("force", "N"), *default_channels(channels - 1)[1:]), "emulated")
    values = rng.normal(size=(rows, channels))

    def each():
        return (
            Samples.of(k * rows + np.arange(rows)[:, None] + np.arange(channels) / 8, values) for k in range(blocks)
        )

    recording = Recording(setup, rows * blocks, each, complete=False)
    return sample_formats.SampleSource(recording, Description(setup, complete=False, warnings=WARNINGS))


@pytest.mark.parametrize(("name", "suffix"), list(zip(sample_formats.WRITERS, SUFFIXES, strict=True)))
@pytest.mark.usefixtures("one_mat_reader")
def test_several_outputs_in_several_blocks(tmp_path, name, suffix):
    sample_formats.WRITERS[name](source := made_up(7, 3), path := tmp_path / f"x.{suffix}")
    data, expected = read_data(path), Samples.join(source.recording.blocks(), 3)
    np.testing.assert_array_equal(data.samples.times_s, expected.times_s)
    np.testing.assert_array_equal(data.samples.values, expected.values)
    assert (data.setup, data.complete) == (source.recording.setup, False)
    assert data.warnings == WARNINGS
    second = read_data(path, ImportOptions(output_columns=["y2"]))
    np.testing.assert_array_equal(second.samples.times_s, expected.times_s[:, ::2])


@pytest.mark.parametrize("name", sample_formats.WRITERS)
def test_a_run_with_no_samples(tmp_path, name):
    sample_formats.WRITERS[name](made_up(1, 0), path := tmp_path / f"x.{name}")
    with pytest.raises(InputError, match=r"no (rows|arrays)"):
        read_data(path)


@pytest.mark.parametrize("name", sample_formats.WRITERS)
def test_memory_does_not_grow_with_the_run(tmp_path, name):
    peaks = []
    for blocks in (1, 10, 60):
        tracemalloc.start()
        sample_formats.WRITERS[name](made_up(300 if name == "csv" else 10_000, blocks), tmp_path / "x")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@given(st.lists(st.tuples(st.text(), st.text()), min_size=2, max_size=3), st.floats(1e-9, 1e9), st.booleans())
def test_a_description_holds_any_names(channels, number, switch):
    channels = tuple(Channel(*pair) for pair in channels)
    setup = Setup((number, 2 * number), channels, "hardware", switch, not switch, Hold(number, -number), None, switch)
    description = Description(setup, switch, NuisanceSection(mains_hz=50.0, frequencies_hz=[number]), (number,))
    assert parse_description(str(description)) == description
    assert not set(str(description)) & set(',;"#\t\n')


def test_a_description_that_was_cut_short_is_refused(stored):
    text = str(Description(stored.setup))
    for length in range(len(text)):
        with pytest.raises(InputError):
            parse_description(text[:length])


@pytest.mark.parametrize("restyle", [str.upper, str.title, lambda heading: heading.replace(" ", "_")])
def test_a_restyled_description_is_not_dropped_in_silence(stored, tmp_path, restyle):
    export(stored, path := tmp_path / "x.csv")
    heading, _, body = path.read_text().partition("\n")
    path.write_text(f"{restyle(heading)}\n{body}")
    with pytest.raises(InputError, match="description of its run is damaged"):
        read_data(path)


def test_a_description_from_a_newer_version_is_refused():
    with pytest.raises(InputError, match="newer"):
        parse_description("origin=hardware daq-sampler=2")


def test_the_unit_of_a_response_to_a_speed(result, tmp_path):
    export(replace(result, channels=(Channel("speed", "m/s"), *result.channels[1:])), path := tmp_path / "x.csv")
    with path.open(encoding="utf-8", newline="") as file:
        assert next(csv.DictReader(file))["unit"] == "m/(m/s)"


def test_response_as_csv(result, tmp_path):
    export(result, path := tmp_path / "x.csv")
    with path.open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    found = {key: np.reshape([row[key] for row in rows], (2, 3)) for key in rows[0]}
    number = {key: found[key].astype(float) for key in list(found)[:13]}
    np.testing.assert_array_equal(number["re"] + 1j * number["im"], result.response)
    np.testing.assert_array_equal(number["f_hz"], [F_HZ, F_HZ])
    for key, (row, column) in {"var_re": (0, 0), "cov_re_im": (0, 1), "var_im": (1, 1)}.items():
        np.testing.assert_array_equal(number[key], result.covariance[..., row, column])
    np.testing.assert_allclose(number["magnitude"] * np.exp(1j * np.radians(number["phase_deg"])), TRUTH, atol=0.005)
    np.testing.assert_allclose(number["magnitude_high"] - number["magnitude"], 1.97 * 0.01 * (2 / 200) ** 0.5, rtol=0.2)
    assert (number["phase_low_deg"] < number["phase_deg"]).all()
    assert found["output"][:, 0].tolist() == ["'=1+1", 'Fühler "B", v1.2']
    assert (found["unit"][0, 0], found["origin"][0, 0]) == ("m/N", "hardware")


@pytest.mark.parametrize("suffix", ["npz", "h5"])
def test_response_as_arrays(result, tmp_path, suffix):
    export(result, path := tmp_path / f"x.{suffix}")
    found = columns_in(path)
    np.testing.assert_array_equal(found["f_hz"], F_HZ)
    np.testing.assert_array_equal(found["response"], result.response)
    np.testing.assert_array_equal(found["covariance"], result.covariance)
    assert (found["origin"], found["samples"], list(found["units"])) == ("hardware", 200, ["N", "m", "µε"])


def test_response_is_shaped_for_idfrd(result, tmp_path):
    export(result, path := tmp_path / "x.mat")
    found = loadmat(path)
    assert (found["ResponseData"].shape, found["CovarianceData"].shape) == ((2, 1, 3), (2, 1, 3, 2, 2))
    np.testing.assert_array_equal(found["ResponseData"][:, 0], result.response)
    np.testing.assert_array_equal(found["CovarianceData"][:, 0], result.covariance)
    np.testing.assert_array_equal(found["Frequency"], 2 * np.pi * F_HZ[:, None])
    assert (found["Ts"].item(), found["origin"].item(), found["names"][1, 0].item()) == (0, "hardware", "=1+1")


def read_uff(path):
    file = pyuff.UFF(str(path))
    return file.read_datasets() if hasattr(file, "read_datasets") else file.read_sets()


def test_response_as_uff(result, tmp_path):
    (path := tmp_path / "x.uff").write_text("old")
    export(result, path, overwrite=True)
    sets = read_uff(path)
    assert [(found["func_type"], found["rsp_node"]) for found in sets] == [(4, 2), (4, 3), (0, 2), (0, 3)]
    np.testing.assert_allclose([found["x"] for found in sets], [F_HZ] * 4, rtol=1e-6)
    np.testing.assert_allclose([found["data"] for found in sets[:2]], result.response, rtol=1e-10)
    np.testing.assert_allclose(sets[2]["data"], (result.relative_uncertainty * abs(result.response))[0], rtol=1e-10)
    assert "hardware" in sets[0]["id2"]
    assert path.read_bytes().isascii()


def test_uff_does_not_pass_off_what_it_cannot_hold(result, tmp_path):
    export(replace(result, covariance=result.covariance * np.nan), path := tmp_path / "x.uff")
    assert [found["func_type"] for found in read_uff(path)] == [4, 4]
    with pytest.raises(InputError, match="6 digits"):
        export(replace(result, frequencies_hz=np.array([1, 1000.001, 1000.002])), tmp_path / "y.uff")
    assert [child.name for child in tmp_path.iterdir()] == ["x.uff"]


def test_response_for_python_control(result):
    system = to_control(result)
    assert isinstance(system, control.FrequencyResponseData)
    np.testing.assert_array_equal(system.omega, 2 * np.pi * F_HZ)
    np.testing.assert_allclose(system.eval(2 * np.pi * F_HZ[1], squeeze=True), TRUTH[:, 1], atol=0.005)
    assert system.name == "hardware"


@pytest.mark.parametrize(("module", "name"), [("h5py", "x.h5"), ("pyuff", "x.uff"), ("control", None)])
def test_a_missing_extra_is_named(result, tmp_path, monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {module}"):
        export(result, tmp_path / name) if name else to_control(result)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("x.xlsx", {}, "does not tell the format"),
        ("x", {}, "does not tell the format"),
        ("x.csv", {"format": "hdf"}, "Did you mean hdf5"),
        ("x.h", {"frf": True}, "a response is saved as"),
        ("x.csv", {"target": "arduino-uno"}, "--target"),
        ("x.csv", {"config": "x.toml"}, "--config"),
        ("none/x.csv", {}, "does not exist"),
    ],
)
def test_refusals(stored, tmp_path, name, options, words):
    with pytest.raises(InputError, match=words):
        export(stored, tmp_path / name, **options)


def test_nothing_is_lost(stored, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="also an input"):
        export(stored.path, stored.path, format="csv", overwrite=True)
    (path := tmp_path / "x.csv").write_text("old")
    with pytest.raises(InputError, match="--force"):
        export(stored, path)

    def fill_the_disk(source, scratch):
        scratch.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setitem(sample_formats.WRITERS, "csv", fill_the_disk)
    with pytest.raises(DaqSamplerError, match="No space"):
        export(stored, path, overwrite=True)
    assert [(child.name, child.read_text()) for child in tmp_path.iterdir()] == [("x.csv", "old")]


def test_a_run_gives_its_schedule(stored, tmp_path):
    export(stored, path := tmp_path / "x.bin")
    np.testing.assert_array_equal(np.fromfile(path, "<u4").cumsum(), stored.schedule.ticks)


def test_the_command(stored, tmp_path):
    assert "301 simulated samples" in cli("export", stored.path, "-o", "x.csv", cwd=tmp_path).stderr
    assert (tmp_path / "x.csv").read_text().startswith("t,u,y,")
    refused = cli("export", "x.csv", "-o", "frf.npz", cwd=tmp_path)
    assert (refused.returncode, "add --frf" in refused.stderr) == (2, True)
    assert cli("export", "x.csv", "--frf", "-o", "frf.npz", cwd=tmp_path).returncode == 0
    np.testing.assert_allclose(columns_in(tmp_path / "frf.npz")["response"], estimate(stored).response, rtol=1e-9)
