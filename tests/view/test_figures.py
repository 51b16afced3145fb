"""plot, and what results look like in a notebook."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from impedance.preprocessing import readCSV

import daq_sampler as daq
from daq_sampler.data.samples import Channel
from daq_sampler.response.table import rows
from tests.support import cli, quick_config
from tests.view.rigs import RESONANT_HZ, estimate_of, resonant_response

CELL_HZ = np.geomspace(0.5, 40, 8)
CELL_OHMS = 0.05 + 0.1 / (1 + 1j * CELL_HZ / 5)


def dots(axes):
    return [line.get_xydata().T for line in axes.lines if line.get_marker() not in ("None", None)]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def test_a_bode_figure_has_the_plant_and_the_tables_phases(resonant_run):
    figure, truth = daq.plot(resonant_run), resonant_response(RESONANT_HZ)
    magnitude, phase, second, _ = figure.axes
    assert dots(magnitude)[0] == pytest.approx(np.array([RESONANT_HZ, 20 * np.log10(np.abs(truth))]), abs=1e-2)
    assert dots(second)[0][1] == pytest.approx(20 * np.log10(np.abs(truth) / 100), abs=0.5)
    assert dots(phase)[0][1] == pytest.approx(np.degrees(np.unwrap(np.angle(truth))), abs=0.1)
    assert dots(phase)[0][1] == pytest.approx(
        [float(row.phase_deg) for row in rows(resonant_run.estimate, 0)], abs=0.01
    )
    bars = np.array(magnitude.collections[0].get_segments())[:, :, 1].T
    assert 10 ** (bars / 20) == pytest.approx(np.array(resonant_run.estimate.magnitude_interval())[:, 0])
    assert legend(figure) == ["resonant (simulated)"]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_every_kind_of_source_draws_the_same_curve(paper_run, tmp_path):
    lines, model = paper_run.estimate, daq.fit_model(paper_run.estimate, poles=2)
    daq.export(paper_run.path, tmp_path / "samples.csv")
    for name in ("g.csv", "g.npz"):
        daq.export(lines, tmp_path / name)
    for name, result in (("lines.json", lines), ("model.json", model)):
        (tmp_path / name).write_text(json.dumps(result.to_json()), encoding="utf-16")  # as PowerShell redirects it
    files = [tmp_path / name for name in ("samples.csv", "g.csv", "g.npz", "lines.json", "model.json")]
    magnitude = daq.plot(paper_run.path, [lines, model], *files).axes[0]
    assert len(dots(magnitude)) == 6
    assert all(each == pytest.approx(dots(magnitude)[0]) for each in dots(magnitude))
    bars = [np.array(each.get_segments()) for each in magnitude.collections]
    assert all(each == pytest.approx(bars[0]) for each in bars)
    for f_hz, gains_db in (line.get_xydata().T for line in magnitude.lines[-2:]):
        assert gains_db == pytest.approx(20 * np.log10(np.abs(model.response(f_hz))))


@pytest.mark.parametrize("drives_current", [True, False])
def test_impedance_is_in_ohms_whichever_is_driven(drives_current, tmp_path):
    channels = (Channel("i", "A"), Channel("v", "V"))[:: 1 if drives_current else -1]
    lines = estimate_of(CELL_HZ, CELL_OHMS if drives_current else 1 / CELL_OHMS, noise=(0, 1e-6), channels=channels)
    (axes,) = daq.plot(lines, kind="impedance").axes
    assert dots(axes)[0] == pytest.approx(np.array([CELL_OHMS.real, -CELL_OHMS.imag]), abs=1e-6)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_aspect()) == ("Re Z (Ω)", "−Im Z (Ω)", 1)
    daq.export(lines, tmp_path / "z.csv", format="impedance")
    f_hz, ohms = readCSV(tmp_path / "z.csv")
    assert (f_hz[::-1], ohms[::-1]) == (pytest.approx(CELL_HZ), pytest.approx(CELL_OHMS, abs=1e-6))


def test_the_command_saves_each_format_and_users_text_stays_text(paper_run, tmp_path):
    for suffix, mark in ((".png", b"\x89PNG"), (".pdf", b"%PDF"), (".svg", b"<?xml")):
        arguments = ("--label", "_a $\\nosuch$", "--title", "<b>&", "--fit", "--kind", "nyquist")
        done = cli("plot", paper_run.path, *arguments, "-o", f"a{suffix}", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert (tmp_path / f"a{suffix}").read_bytes().startswith(mark)
    ElementTree.parse(tmp_path / "a.svg")
    assert "nosuch" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_bad_figures_are_refused(paper_run, tmp_path):
    for options, message in (
        ({"kind": "smith"}, "bode"),
        ({"labels": ["a", "b"]}, "2 labels"),
        ({"path": "a.jpg"}, ".png"),
    ):
        with pytest.raises(daq.InputError, match=message):
            daq.plot(paper_run, **options)
    with pytest.raises(daq.InputError, match="no response to draw"):
        daq.plot(estimate_of([1.0], [1], count=2))


def test_results_print_as_the_commands_do(paper_run):
    lines, stored = paper_run.estimate, daq.open_run(paper_run.path)
    assert cli("estimate", paper_run.path).stdout.strip() in str(lines)
    assert cli("fit", paper_run.path, "--poles", 2).stdout.strip() in str(daq.fit_model(lines, poles=2))
    named = replace(lines, channels=(Channel("u"), Channel("<script>", "<i>")))
    for result in (named, paper_run, stored, daq.fit_model(named, poles=2), daq.design_schedule(quick_config())):
        tags = {each.tag for each in ElementTree.fromstring(result._repr_html_().replace("<br>", " ")).iter()}
        assert "table" in tags
        assert not {"script", "i"} & tags
        assert "array(" not in repr(result)


def test_an_estimate_as_a_data_frame(resonant_run):
    frame = resonant_run.estimate.to_dataframe()
    second = frame[frame.output == "y2"]
    assert second.f_hz.to_numpy() == pytest.approx(RESONANT_HZ)
    assert (second.re + 1j * second.im).to_numpy() == pytest.approx(resonant_response(RESONANT_HZ) / 100, abs=1e-4)


def test_channels_are_chosen_by_name_in_runs_and_in_their_exports(resonant_run, tmp_path):
    options = daq.ImportOptions(input_column="y", output_columns="y2", output_scale="2 mm")
    found = daq.estimate(resonant_run.path, import_options=options)
    assert found.response[0, :5] == pytest.approx(2e-5, rel=0.01)
    assert [channel.unit for channel in found.channels] == ["V", "m"]
    daq.export(resonant_run.path, tmp_path / "a.csv")
    text = (tmp_path / "a.csv").read_text().replace("names=u/y/y2", "names=force/tip/base")
    (tmp_path / "a.csv").write_text(text)
    named = daq.estimate(tmp_path / "a.csv", import_options=replace(options, input_column="tip", output_columns="base"))
    assert named.response == pytest.approx(found.response)
    with pytest.raises(daq.InputError, match=r"--output-column: .* has no channel 'z'. It has u, y, y2"):
        daq.estimate(resonant_run.path, import_options=daq.ImportOptions(output_columns="z"))
