"""Finished responses: tables of lines, arrays, and our own exports."""

import json
from contextlib import suppress
from dataclasses import replace

import control
import numpy as np
import openpyxl
import pandas as pd
import pytest
import pyuff
from hypothesis import given, settings, strategies as st

import daq_sampler as daq
from daq_sampler.formats.imports import ImportedData
from daq_sampler.response.planar import circular
from tests.formats import experiment
from tests.formats.analysers import BODE, F_HZ, LAYOUTS, G, rows
from tests.formats.experiment import read, refusal, with_line
from tests.formats.test_binary import saved
from tests.formats.test_properties import PIECES, damaged


def assert_right(result, values=(G,), warnings=(), rtol=1e-7):
    np.testing.assert_allclose(result.frequencies_hz, F_HZ, rtol=rtol)
    np.testing.assert_allclose(result.response, values, rtol=rtol)
    assert [warning.code for warning in result.warnings] == list(warnings)


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_table_is_found_by_its_headings(tmp_path, name):
    result = read(tmp_path, LAYOUTS[name])
    assert_right(result)
    assert all(line["cov"] is None for line in result.to_json()["frf"])


@pytest.mark.parametrize(
    ("name", "names", "units"),
    [
        ("LTspice", ["V(in)", "V(out)"], ["", ""]),
        ("BioLogic", ["u", "Z"], ["A", "V"]),
        ("sensor's sheet", ["u", "y"], ["g", "V"]),
        ("by hand", ["Vin", "Vout"], ["V", "V"]),
    ],
)
def test_headings_give_names_and_units(tmp_path, name, names, units):
    channels = read(tmp_path, LAYOUTS[name]).channels
    assert ([each.name for each in channels], [each.unit for each in channels]) == (names, units)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("f (Hz),Gain (dB),Phase\n" + rows("{f},0.1,{rad}"), "degrees or in radians"),
        ("f (Hz),|Z| (Ohm),Phase (deg)\n" + rows("{f},{db},{deg}"), "negative values"),
        ("Freq,Zre,Zim,Zphz (deg)\n" + rows("{f},{re},{neg},{deg}"), "opposite signs"),
        ("Frequency (Hz),A,B\n" + rows("{f},{re},{im}"), "no columns are headed as a response"),
        (rows("{f},{re},{im}"), "spaced as the frequencies of a sweep"),
        (with_line(BODE, 5, "40,high,3"), "line 5"),
        (with_line(BODE, 5, "forty,2,3"), "line 5"),
        (with_line(BODE, 2, "-10,2,3"), "-10 Hz"),
    ],
)
def test_what_is_open_is_refused(tmp_path, text, cause):
    assert cause in refusal(tmp_path, text)


def test_a_gain_with_no_unit_and_a_gap_are_warned_of(tmp_path):
    assert_right(read(tmp_path, "f,gain,phase\n" + rows("{f},{mag},{deg}")), warnings=["response-unit"])
    gapped = read(tmp_path, with_line(BODE, 5, "40,,3"))
    assert (len(gapped.frequencies_hz), gapped.warns_of("missed-samples")) == (20, True)


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("row", [1, 5, 21])
def test_a_row_with_a_line_break_in_a_cell_is_refused(tmp_path, row, column):
    table = [line.split("\t") for line in LAYOUTS["LTspice"].splitlines()]
    table[row][column] = f'"{table[row][column]}\nsecond line"'
    assert f"line {row + 1}" in refusal(tmp_path, "\n".join(map("\t".join, table)))


def test_magnitudes_alone_are_no_response(tmp_path):
    (path := tmp_path / "a.csv").write_text("Frequency (Hz),Gain (dB)\n" + rows("{f},{db}"))
    with pytest.raises(daq.InputError, match="no phase"):
        daq.estimate(path)


@pytest.mark.parametrize("heading", ["t,f,y", "t,omega,theta", "Time (s),Amplitude (V),Frequency (Hz)"])
def test_a_record_may_have_a_frequency_among_its_signals(tmp_path, heading):
    experiment.assert_right(read(tmp_path, heading + "\n" + experiment.rows("{t},{u},{y}")))


def test_a_generators_settings_are_no_table(tmp_path):
    experiment.assert_right(read(tmp_path, "Frequency,Amplitude,Phase\n50,1,90\n" + experiment.CLEAN))


def test_several_responses_and_sweeps_are_outputs(tmp_path):
    both = "f,A re,A im,B re,B im\n" + rows("{f},{re},{im},{re},{neg}")
    assert_right(read(tmp_path, both), [G, G.conj()])
    assert_right(read(tmp_path, both, output_columns="b"), [G.conj()])
    assert_right(read(tmp_path, both, input_column="B"), [G / G.conj()])
    steps = "Freq.\tV(a)\n" + "".join(
        f"Step Information: R={k}  (Run: {k}/2)\n" + rows("{f}\t({db}dB,{deg}°)", g=k * G) for k in (1, 2)
    )
    assert_right(read(tmp_path, steps), [G, 2 * G])
    assert_right(read(tmp_path, steps, output_columns="V(a) sweep 2"), [2 * G])


def test_stated_deviations_become_the_covariance(tmp_path):
    polar = read(tmp_path, "f,Gain (dB),Gain std (dB),Phase (deg),Phase std (deg)\n" + rows("{f},{db},0.01,{deg},0.2"))
    assert_right(polar)
    np.testing.assert_allclose(np.log(polar.magnitude_interval()[1] / abs(G)) * 20 / np.log(10), 0.0196, rtol=2e-3)
    np.testing.assert_allclose(np.degrees(polar.phase_interval_rad()[1] - np.angle(G)), 0.392, rtol=2e-3)


def test_other_containers(tmp_path):
    assert_right(read(tmp_path, rows("{f} {db} {deg}"), "woofer.frd"))
    assert_right(read(tmp_path, saved(np.savez, w_rad_s=2 * np.pi * F_HZ, H=G), "a.npz"))
    assert_right(read(tmp_path, saved(np.savez, Frequency=2 * np.pi * F_HZ, ResponseData=G[None, None]), "a.npz"))
    assert isinstance(
        read(tmp_path, saved(np.savez, f=F_HZ, H=G, t=experiment.T, u=experiment.U, y=experiment.Y), "a.npz"),
        ImportedData,
    )
    book = openpyxl.Workbook()
    for row in [("Frequency (Hz)", "Real", "Imaginary"), *zip(F_HZ, G.real, G.imag, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_right(daq.estimate(tmp_path / "a.xlsx"))


def test_touchstone_of_three_ports(tmp_path):
    pytest.importorskip("skrf")
    text = "# Hz S RI R 50\n" + rows("{f} 0 0 0 0 0 0\n {re} {im} 0 0 0 0\n {re} {neg} 0 0 0 0")
    assert_right(read(tmp_path, text, "a.s3p"))
    assert_right(read(tmp_path, text, "a.s3p", output_columns="S31"), [G.conj()])
    assert "Touchstone" in refusal(tmp_path, text[:-9], "a.s3p")


def test_a_modal_analysers_universal_file(tmp_path):
    def function(kind, node, data):
        points = {"rsp_node": node, "rsp_dir": 3, "ref_node": 1, "ref_dir": -3, "abscissa_spacing": 0}
        return {
            "type": 58,
            "func_type": kind,
            "x": np.r_[0, F_HZ],
            "data": np.r_[1, data],
            "orddenom_spec_data_type": 13,
        } | points

    file = pyuff.UFF(str(tmp_path / "a.uff"))
    write = getattr(file, "write_datasets", None) or file.write_sets
    write([function(4, 7, G), function(4, 8, 2 * G), function(6, 8, np.full(21, 0.9))], mode="add")
    result = daq.estimate(tmp_path / "a.uff")
    assert_right(result, [G, 2 * G], rtol=1e-5)
    assert [channel.name for channel in result.channels] == ["1-Z", "7+Z", "8+Z"]
    np.testing.assert_allclose(result.coherence[:, 0], [np.nan, 0.9])


def test_python_objects():
    lines = daq.estimate((F_HZ[::-1], G[::-1]))
    frame = pd.DataFrame({"G": G}, index=pd.Index(F_HZ, name="f_hz"))
    for source in (lines, [F_HZ.tolist(), G.tolist()], control.frd(G, 2 * np.pi * F_HZ), frame, lines.to_dataframe()):
        assert_right(daq.estimate(source))
    assert_right(daq.estimate(lines, import_options=daq.ImportOptions(output_scale=-2)), [-2 * G])
    with pytest.raises(daq.InputError, match="a complex G"):
        daq.estimate((F_HZ, abs(G)))


def exported(inputs):
    matrix = G * np.arange(1, 2 * inputs + 1).reshape(2, inputs, 1)
    bare = daq.estimate((F_HZ, matrix))
    channels = [replace(c, unit="m/s" if k >= inputs else "N") for k, c in enumerate(bare.channels)]
    return replace(
        bare,
        covariance=circular(1e-4 * abs(bare.response) ** 2),
        degrees_of_freedom=np.full(bare.response.shape, 12.0),
        coherence=np.full(bare.response.shape, 0.75),
        channels=tuple(channels),
        origin="simulated",
        complete=False,
        calibration="through.csv",
        warnings=(daq.DaqWarning("clipping", "It clips."),),
    )


@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("suffix", ["csv", "npz", "mat", "h5", "uff", "json"])
@pytest.mark.usefixtures("one_mat_reader")
def test_our_exports_come_back(tmp_path, suffix, inputs):
    result, path = exported(inputs), tmp_path / f"g.{suffix}"
    path.write_text(json.dumps(result.to_json())) if suffix == "json" else daq.export(result, path)
    back = daq.estimate(path)
    assert_right(back, result.response, ["clipping"], rtol=1e-5)
    for name in ("channels", "inputs", "origin", "complete", "calibration"):
        assert getattr(back, name) == getattr(result, name)
    np.testing.assert_allclose(back.coherence, 0.75)
    np.testing.assert_allclose(back.covariance, result.covariance, rtol=1e-5)
    if suffix != "uff":
        np.testing.assert_allclose(back.magnitude_interval(), result.magnitude_interval())


def with_delay(std_s, inputs=1):
    result = exported(inputs)
    *others, last = result.channels
    return daq.estimate(replace(result, channels=(*others, replace(last, delay_std_s=std_s))))


def out_and_back(result, path):
    if path.suffix == ".frame":
        return daq.estimate(result.to_dataframe())
    path.write_text(json.dumps(result.to_json())) if path.suffix == ".json" else daq.export(result, path)
    return daq.estimate(path)


@pytest.mark.parametrize(("std_s", "inputs"), [(1e-6, 2), (np.inf, 1)])
@pytest.mark.parametrize("suffix", ["csv", "npz", "mat", "h5", "json"])
@pytest.mark.usefixtures("one_mat_reader")
def test_an_uncertain_delay_comes_back_and_counts_once(tmp_path, suffix, std_s, inputs):
    result = with_delay(std_s, inputs)
    back = out_and_back(result, tmp_path / f"g.{suffix}")
    assert [each.delay_std_s for each in back.channels] == [0] * (inputs + 1) + [std_s]
    assert [each.code for each in back.warnings] == [each.code for each in result.warnings]
    np.testing.assert_allclose(back.magnitude_interval(), result.magnitude_interval())
    np.testing.assert_allclose(back.joint_covariance(1), result.joint_covariance(1), atol=1e-12)


@pytest.mark.parametrize("suffix", ["csv", "uff", "frame"])
def test_an_unknown_delay_never_gives_phases(tmp_path, suffix):
    back = out_and_back(with_delay(np.inf), tmp_path / f"g.{suffix}")
    assert np.diff(back.phase_interval_rad(), axis=0)[0, 1] == pytest.approx(2 * np.pi)
    assert (np.linalg.eigvalsh(back.covariance) > 0).all()
    for use in (daq.fit_model, daq.to_control):
        with pytest.raises(daq.InputError, match="needs the phases"):
            use(back)


def test_a_fit_takes_its_errors_from_the_scatter():
    noise = np.random.default_rng(0).normal(0, 0.002, (21, 2)) @ [1, 1j]
    mode = daq.fit_model((F_HZ, G * (1 + noise))).poles[-1]
    assert abs(mode.natural_frequency_hz - 8000) < 4 * mode.natural_frequency_std_hz < 20


def test_a_report_and_a_figure_need_no_samples(tmp_path):
    (path := tmp_path / "a.csv").write_text(BODE)
    daq.write_report(path, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "No uncertainty is known" in page
    assert "Samples" not in page
    assert len(daq.plot(path, (F_HZ, 2 * G)).axes) == 2
    daq.export(path, tmp_path / "a.npz")
    assert_right(daq.estimate(tmp_path / "a.npz"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("responses")
    daq.export(exported(2), folder / "own.csv")
    daq.export(exported(1), folder / "own.npz")
    return folder


WORDS = [*PIECES, "Hz", "dB", "°", "Phase", "Z''", "std", "j", "(", "-Im", "Frequency", "9e9", "\n# Hz S\n", "null"]
insertions = st.lists(st.sampled_from(WORDS), max_size=4).map("".join)


@settings(max_examples=400)
@given(st.data())
def test_any_damaged_table_is_read_or_refused(folder, data):
    own = [(folder / "own.csv").read_text(), json.dumps(exported(1).to_json())]
    text = data.draw(damaged(st.sampled_from([*LAYOUTS.values(), *own * 5]), insertions))
    npz = damaged(st.just((folder / "own.npz").read_bytes()), st.binary(max_size=5))
    with suppress(daq.InputError):
        result = read(folder, text if data.draw(st.integers(0, 9)) else data.draw(npz))
        if isinstance(result, daq.Estimate):
            assert (np.diff(result.frequencies_hz, prepend=-1e-99) > 0).all()
            assert np.isfinite(result.response).any(axis=0).all()
            assert json.dumps(result.to_json(), allow_nan=False)
            assert str(result)


@settings(max_examples=100)
@given(
    st.permutations(range(3)),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (", ", "."), ("|", ".")]),
    st.sampled_from(["{!r}", "{:.12e}", "{:+.12E}", '"{!r}"']),
    st.sampled_from(["", "Frequency response of rig B\n\n", "# Start frequency: 10 Hz\n"]),
    st.sampled_from(["", "\n\n", "End of data\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_every_way_of_saving_gives_the_same_lines(folder, order, marks, spelling, above, below, encoding):
    (separator, mark), headings = marks, ("Frequency (Hz)", "Gain (dB)", "Phase (°)")
    table = np.c_[F_HZ, 20 * np.log10(abs(G)), np.angle(G, deg=True)].tolist()
    lines = [separator.join(spelling.format(row[k]).replace(".", mark) for k in order) for row in table]
    text = above + "\n".join([separator.join(headings[k] for k in order), *lines, below])
    assert_right(read(folder, text.encode(encoding)))
