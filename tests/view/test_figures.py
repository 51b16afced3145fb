"""plot, and what results look like in a notebook."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from impedance.preprocessing import readCSV
from matplotlib.text import Text

import daq_sampler as daq
from daq_sampler.data.samples import Channel
from daq_sampler.response.estimate import with_delay_errors
from daq_sampler.response.table import rows
from daq_sampler.view.charts.chart import BLUE, GREEN, INK, VERMILION
from daq_sampler.view.charts.loop import loop_charts
from daq_sampler.view.plot.loop import draw_loop
from tests.planning.plants import measure_config, modal
from tests.support import cli, quick_config
from tests.view.rigs import RESONANT_HZ, estimate_of, resonant_response

CELL_HZ = np.geomspace(0.5, 40, 8)
CELL_OHMS = 0.05 + 0.1 / (1 + 1j * CELL_HZ / 5)


def dots(axes):
    return [line.get_xydata().T for line in axes.lines if line.get_marker() not in ("None", None)]


def bars(axes):
    """The lower and the upper ends, of each curve that has them."""
    strokes = [line.get_ydata() for line in axes.lines if np.isnan(line.get_xdata()[2::3]).all()]
    return [each.reshape(-1, 3).T[:2] for each in strokes]


def assert_labels_stand_clear(axes):
    """Of every curve but the pale guides, of each other, and of the frame."""
    if axes.figure.stale:
        axes.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in axes.texts]
    for box in boxes:
        assert (box.count_overlaps(boxes), axes.bbox.count_contains(box.corners())) == (1, 4)
        for line in (each for each in axes.lines if each.get_color() in (BLUE, INK)):
            points = axes.transData.transform(line.get_xydata())
            shares = np.linspace(0, 1, 50 if line.get_linestyle() != "None" else 1)[:, None, None]
            assert not box.count_contains((points[:-1] + shares * np.diff(points, axis=0)).reshape(-1, 2))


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
    assert 10 ** (bars(magnitude)[0] / 20) == pytest.approx(np.array(resonant_run.estimate.magnitude_interval())[:, 0])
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
    assert len(bars(magnitude)) == 6
    assert all(each == pytest.approx(bars(magnitude)[0]) for each in bars(magnitude))
    models = [line.get_xydata().T for line in magnitude.lines if len(line.get_xdata()) > 100]
    assert len(models) == 2
    for f_hz, gains_db in models:
        assert f_hz[[0, -1]] == pytest.approx(dots(magnitude)[0][0, [0, -1]])
        assert gains_db == pytest.approx(20 * np.log10(np.abs(model.response(f_hz))))


@pytest.mark.parametrize("drives_current", [True, False])
def test_impedance_is_in_ohms_whichever_is_driven(drives_current, tmp_path):
    channels = (Channel("i", "A"), Channel("v", "V"))[:: 1 if drives_current else -1]
    lines = estimate_of(CELL_HZ, CELL_OHMS if drives_current else 1 / CELL_OHMS, noise=(0, 1e-6), channels=channels)
    (axes,) = daq.plot(lines, kind="impedance").axes
    assert dots(axes)[0] == pytest.approx(np.array([CELL_OHMS.real, -CELL_OHMS.imag]), abs=1e-6)
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_aspect()) == ("Re Z (mΩ)", "−Im Z (mΩ)", 1)
    daq.export(lines, tmp_path / "z.csv", format="impedance")
    f_hz, ohms = readCSV(tmp_path / "z.csv")
    assert (f_hz[::-1], ohms[::-1]) == (pytest.approx(CELL_HZ), pytest.approx(CELL_OHMS, abs=1e-6))


@pytest.mark.parametrize(("factor", "unit", "size"), [(1, "mΩ", 1e-3), (100, "Ω", 1), (1e5, "kΩ", 1e3)])
def test_an_impedance_reads_in_a_handy_unit_with_clear_labels(factor, unit, size):
    channels = (Channel("i", "A"), Channel("v", "V"))
    lines = estimate_of(CELL_HZ, factor * CELL_OHMS, noise=(0, 1e-4 * factor), channels=channels)
    (axes,) = daq.plot(lines, kind="impedance", fit=True).axes
    assert axes.get_xlabel() == f"Re Z ({unit})"
    assert [size * float(label.get_text()) for label in axes.get_xticklabels()] == pytest.approx(axes.get_xticks())
    assert {"0.5 Hz", "40 Hz"} < {text.get_text() for text in axes.texts}
    assert_labels_stand_clear(axes)
    colours = {len(line.get_xdata()): line.get_color() for line in axes.lines}
    assert {colours[len(CELL_HZ)], *(colour for count, colour in colours.items() if 200 < count < 400)} == {BLUE, INK}


def test_each_circle_of_a_nyquist_plot_is_labelled_with_its_mode():
    modes = {20.0: 25, 100.0: 6, 300.0: 2.5}
    f_hz = np.unique([np.geomspace(5, 500, 21), *(each * np.linspace(0.9, 1.1, 21) for each in modes)])
    response = sum(0.04 * peak / (1 - (f_hz / each) ** 2 + 0.04j * f_hz / each) for each, peak in modes.items())
    (axes,) = daq.plot((f_hz, response), kind="nyquist").axes
    assert {"20 Hz", "100 Hz", "300 Hz"} < {text.get_text() for text in axes.texts}
    assert_labels_stand_clear(axes)


def test_phases_on_either_side_of_a_turns_edge_are_drawn_together():
    f_hz = np.geomspace(1, 10, 5)
    _, phase = daq.plot(*((f_hz, np.full(5, np.exp(1j * np.radians(each)))) for each in (130, 140))).axes
    assert [each[1, 0] for each in dots(phase)] == pytest.approx([130, 140])


def test_with_an_unknown_delay_no_phase_is_drawn(paper_run):
    source, sink = paper_run.estimate.channels
    lines = with_delay_errors(replace(paper_run.estimate, channels=(replace(source, delay_std_s=np.inf), sink)))
    (magnitude,) = daq.plot(lines).axes
    assert magnitude.get_title("right").startswith("No phase")
    both = daq.plot(lines, paper_run.estimate)
    assert [len(dots(axes)) for axes in both.axes] == [2, 1]
    assert ["no phase" in label for label in legend(both)] == [True, False]
    with pytest.raises(daq.InputError, match="only a Bode figure"):
        daq.plot(lines, kind="nyquist")


def test_a_level_dependent_response_has_its_level_and_its_noise_and_distortion(tmp_path):
    plant = modal((15, 0.3, 0.6)) | {"backlash_v": 0.02, "noise_std": 3e-4}
    config = measure_config(plant, (5, 40), max_time_s=40).updated(measure={"rms_v": 0.1, "uncertainty": 0.05})
    result = daq.measure(config, path=tmp_path / "stage.sqlite")
    figure, lines = daq.plot(result), result.estimate
    assert legend(figure)[0] == "stage at 0.1 V rms (simulated)"
    noise, distortion = (10 ** (levels_db / 20) for _, levels_db in dots(figure.axes[2]))
    assert np.hypot(noise, distortion) == pytest.approx(lines.relative_uncertainty[0])
    played = daq.open_run(result).rounds
    repeats = [each for each in played if each.setup.waveform.amplitudes_v == played[-1].setup.waveform.amplitudes_v]
    samples = sum(each.count for each in repeats if each.count == played[-1].count)
    inputs_v = np.array(played[-1].setup.waveform.amplitudes_v)
    white = np.hypot(3e-4 / np.abs(lines.response[0]), 1e-4) / inputs_v * np.sqrt(4 / samples)
    assert noise == pytest.approx(white, rel=0.25)
    assert np.median(distortion / noise) > 3


@pytest.mark.parametrize(("gain", "crossings"), [(1.0, 1), (1e-4, 0)])
def test_a_loops_figure_marks_and_prints_its_margins(gain, crossings):
    def open_loop(f_hz):  # three integrators, so its phase starts at -270 degrees
        s = 1j * f_hz
        return gain * 100 / s * (1 + 10 / s) ** 2 / (1 + s / 1000) ** 2

    f_hz = np.geomspace(2, 5000, 28)
    noise = 1 + 1e-3 * np.random.default_rng(0).normal(size=len(f_hz))
    loop = daq.analyse_loop((f_hz, -open_loop(f_hz) * noise), injection="series")
    (magnitude, phase, _), (_, nichols) = loop_charts(loop)
    assert phase.tones[1] == pytest.approx(
        -270 + 2 * np.degrees(np.arctan(f_hz / 10) - np.arctan(f_hz / 1000)), abs=0.1
    )
    for chart, colour, count, drawn in (
        (magnitude, GREEN, 2, lambda at_hz: (0, 20 * np.log10(abs(open_loop(at_hz))))),
        (phase, VERMILION, crossings, lambda at_hz: (-180, np.angle(open_loop(at_hz), deg=True))),
    ):
        (strokes,) = (each for each in chart.series if (each.style, each.colour) == ("line", colour))
        assert len(strokes.x) == 3 * count
        for at_hz, ends in zip(strokes.x[::3], strokes.y.reshape(-1, 3)[:, :2], strict=True):
            assert ends == pytest.approx(drawn(at_hz), abs=0.2)
    for tag in nichols.tags:
        phases_deg, gains_db = np.transpose(tag.places[1:-1])
        sensitivity = 1 / (1 + 10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg)))
        level_db = float(tag.text.split()[0].replace("−", "-"))
        assert 20 * np.log10(np.abs(sensitivity)) == pytest.approx(level_db, abs=1e-6)
    figure = draw_loop(loop, "$\\nosuch$.csv")
    printed = " ".join(text.get_text() for text in figure.texts)
    assert all(cell in printed for row in loop._blocks()[0].rows for cell in row)
    assert sum(text.get_text().startswith("phase margin") for text in figure.axes[1].texts) == crossings
    assert len(figure.axes[-1].texts) == len(nichols.tags)
    for axes in figure.axes:
        assert_labels_stand_clear(axes)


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
