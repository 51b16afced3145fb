"""view and report."""

import base64
import json
import shlex
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from daq_sampler.errors import InputError, RunError
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.analysis.fit import fit_model
from daq_sampler.jobs.rig.run import run
from daq_sampler.jobs.sources.options import ReadOptions
from daq_sampler.runfile.reader import open_run
from daq_sampler.view.charts.chart import BLUE, INK, ORANGE
from daq_sampler.view.content.scene import Frame
from daq_sampler.view.content.stored import Stored
from daq_sampler.view.report import write_report
from daq_sampler.view.window.stored import follow, view_files
from tests.support import cli, cli_process, paper_config
from tests.view.rigs import RESONANT_HZ, pixels_near, resonant_response


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows = [], "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.text += data
        if self.tags and self.tags[-1][0] == "td" and data.strip():
            self.rows[-1].append(data)

    def files(self, tag, name, url):
        found = [attributes for kind, attributes in self.tags if kind == tag]
        return [(item[name], base64.b64decode(item[url].partition(",")[2]).decode()) for item in found]


@pytest.mark.parametrize("kind", ["run", "schedule"])
def test_a_screenshot_needs_no_screen(kind, paper_run, tmp_path, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("QT_SCALE_FACTOR", "2")
    open_run(paper_run.path).schedule.save(tmp_path / "s.json")
    done = cli_process("view", paper_run.path if kind == "run" else "s.json", "--screenshot", "a.png", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    picture = 255 * imread(tmp_path / "a.png")
    assert picture.shape[:2] == (1440, 2560)
    assert min(pixels_near(picture, colour).sum() for colour in (BLUE, ORANGE)) > 3000


def test_with_no_screen_view_prints_the_table(paper_run, capsys):
    view_files([paper_run.path])
    printed = capsys.readouterr()
    assert "0.675237" in printed.out
    assert "--screenshot" in printed.err


def test_bad_destinations_are_refused(paper_run, tmp_path):
    for name in ("kept.png", "kept.html"):
        (tmp_path / name).write_text("mine")
    for attempt, message in (
        (lambda: view_files([paper_run.path], screenshot=tmp_path / "kept.png"), "--force"),
        (lambda: view_files([paper_run.path], screenshot=paper_run.path, overwrite=True), r"\.png"),
        (lambda: view_files([tmp_path / "none.sqlite"]), "no such file"),
        (lambda: view_files([tmp_path / "rig.toml"]), "daq-sampler design"),
        (lambda: write_report(paper_run.path, tmp_path / "kept.html"), "--force"),
        (lambda: write_report(paper_run.path, paper_run.path, overwrite=True), r"\.html"),
        (lambda: write_report(paper_run.path, tmp_path / "a.html", zeros=1), "--poles"),
    ):
        with pytest.raises(InputError, match=message):
            attempt()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine", "mine"]


def test_the_report_is_self_contained_and_holds_results_and_models(resonant_run, tmp_path):
    write_report(resonant_run.path, tmp_path / "r.html", poles=2, delay=True)
    page = Page(tmp_path / "r.html")
    assert all(item[key].startswith("data:") for _, item in page.tags for key in ("src", "href") if key in item)
    table = np.array([row for row in page.rows if len(row) == 6], dtype=float)
    truth = np.abs(resonant_response(RESONANT_HZ))
    assert table[:, 1] == pytest.approx(np.concatenate([truth, truth / 100]), abs=2e-5)
    pictures = page.files("img", "alt", "src")
    assert len(pictures) == 13
    assert all(colour in pictures[0][1] for colour in (BLUE, ORANGE, f"stroke: {INK}"))
    assert "frequency (Hz)" in "".join(ElementTree.fromstring(pictures[0][1]).itertext())
    assert page.text.count("Fitted model") == 1
    assert "simulated" in page.text


def test_long_numbers_leave_room_for_the_name_of_their_axis(resonant_run, tmp_path):
    write_report(open_run(resonant_run.path), tmp_path / "r.html")
    pictures = [svg for _, svg in Page(tmp_path / "r.html").files("img", "alt", "src")]
    assert any("×10" in svg for svg in pictures)
    texts = [text for svg in pictures for text in ElementTree.fromstring(svg).iterfind(".//{*}text")]
    baselines = [float(text.get("x")) for text in texts if text.get("transform", "").startswith("rotate(-90")]
    assert len(baselines) >= 12
    assert min(baselines) > 6.5  # the height of a capital, in points


def test_an_estimate_gets_a_report_of_its_lines(paper_run, tmp_path):
    write_report(paper_run.estimate, tmp_path / "r.html")
    assert "Each ±95% gives" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_the_report_warns_of_a_model_that_does_not_fit(paper_run, tmp_path):
    warnings = fit_model(paper_run.path, poles=1, zeros=0).warnings
    write_report(paper_run.path, tmp_path / "r.html", poles=1)
    assert warnings
    assert all(warning.message in Page(tmp_path / "r.html").text for warning in warnings)


def test_the_report_alone_repeats_the_run(paper_run, tmp_path):
    assert cli("report", paper_run.path, "-o", tmp_path / "r.html").returncode == 0
    page = Page(tmp_path / "r.html")
    for name, text in page.files("a", "download", "href"):
        (tmp_path / name).write_text(text, encoding="utf-8")
    (command,) = (line for line in page.text.splitlines() if line.startswith("daq-sampler run"))
    again = cli(*shlex.split(command)[1:], "--json", "--view", "none", cwd=tmp_path)
    first, second = (json.loads(text)["frf"] for text in ((tmp_path / "results.json").read_text(), again.stdout))
    assert [line["re"] for line in second] == pytest.approx([line["re"] for line in first], rel=1e-9)


def test_a_failed_run_is_reported_and_users_text_stays_text(tmp_path):
    config = paper_config(design={"method": "random"}, safety={"abort_outside": {"y": [-1.0, 1.0]}})
    with pytest.raises(RunError):
        run(config, path=tmp_path / "a&b.sqlite")
    name = r"<script>$\nosuch$ 速度"
    with closing(sqlite3.connect(tmp_path / "a&b.sqlite")) as file, file:
        file.execute("UPDATE meta SET json = replace(json, '\"y\"', ?) WHERE key = 'setup'", (json.dumps(name),))
    write_report(tmp_path / "a&b.sqlite", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "script" not in {tag for tag, _ in page.tags}
    assert all(text in page.text for text in (f"G = {name} / u", "a&b.sqlite", "incomplete", "safety.abort_outside"))
    assert name in "".join(ElementTree.fromstring(page.files("img", "alt", "src")[4][1]).itertext())


def test_the_report_has_a_title_and_notes_and_counts_the_models_warnings(paper_run, tmp_path):
    write_report(paper_run.path, tmp_path / "r.html", title="<i>Rig</i> 2", notes="Bolts & <b>nuts", poles=1)
    page = Page(tmp_path / "r.html")
    assert not {"i"} & {tag for tag, _ in page.tags}
    assert page.text.count("<i>Rig</i> 2") == 2
    assert "Bolts & <b>nuts" in page.text
    assert f"Warnings{len(fit_model(paper_run.path, poles=1).warnings)}\n" in page.text
    assert page.text.index("Poles and zeros") < page.text.index("Coefficients") < page.text.index("Diagnostics")


@pytest.mark.parametrize("files", [1, 2])
def test_data_files_are_reported_and_viewed_as_they_are_estimated(files, tmp_path):
    paths = [tmp_path / f"{seed}.csv" for seed in range(files)]
    for seed, path in enumerate(paths):
        times_s = np.sort(np.random.default_rng(seed).uniform(-2000, 2000, 300)) / 1e3
        waves = np.exp(2j * np.pi * np.outer(times_s, RESONANT_HZ))
        y = (waves @ resonant_response(RESONANT_HZ)).real + np.random.default_rng(seed).normal(0, 1e-3, 300)
        np.savetxt(path, np.column_stack([1e3 * times_s, y, waves.real.sum(1)]), delimiter=";")
    options = ("--time-unit", "ms", "--input-column", 3, "--output-column", 2)
    options += ("--frequencies-hz", ",".join(map(str, RESONANT_HZ)))
    for command in (("report", "--fit", "--delay", "-o", "r.html"), ("view", "--screenshot", "v.png")):
        done = cli(command[0], *paths, *options, *command[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    table = np.array([row for row in Page(tmp_path / "r.html").rows if len(row) == 6], dtype=float)
    assert table[:, 1] == pytest.approx(np.abs(resonant_response(RESONANT_HZ)), abs=1e-3)
    assert pixels_near(255 * imread(tmp_path / "v.png")[100:600, :840], BLUE).sum() > 400


def test_view_follows_a_run_to_its_end(tmp_path):
    class Link:
        has_ended, states = False, ()

        def send(self, message):
            if isinstance(message, Frame):
                self.states += ((message.status.state, message.status.stored),)
                may_end.set() if len(self.states) == 2 else None

        def answered(self, timeout_s):
            return True

    config = paper_config(design={"method": "random"}, sampling={"window_s": 600.0, "samples": 60_000, "settle_s": 0.0})
    path, link, has_samples, may_end = tmp_path / "r.sqlite", Link(), threading.Event(), threading.Event()
    options = {"realtime": True, "stop": may_end, "on_update": lambda now: now.stored > 50 and has_samples.set()}
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, config, path=path, **options)
        try:
            assert has_samples.wait(60)
            follow(link, Stored.of(Analysis(path, ReadOptions.of(plain=True))))
        finally:
            may_end.set()
    states, counts = zip(*link.states, strict=True)
    assert (states[:2], states[-1]) == (("following", "following"), "incomplete")
    assert counts[0] < counts[1] <= counts[-1] == running.result().estimate.samples
