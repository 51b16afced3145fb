import io
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest

from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.jobs.rig.snapshot import Progress
from daq_sampler.response.table import gain_unit, rows, tables_of
from daq_sampler.view.content.status import duration, settled_warnings
from daq_sampler.view.terminal.messages import print_blocks
from daq_sampler.view.watching import open_view
from tests.view.rigs import estimate_of, snapshot_of, wait_until


class Terminal(io.TextIOWrapper):
    def __init__(self, encoding="utf-8", is_terminal=False):
        super().__init__(io.BytesIO(), encoding=encoding, write_through=True)
        self.is_terminal = is_terminal

    def isatty(self):
        return self.is_terminal

    @property
    def text(self):
        return self.buffer.getvalue().decode(self.encoding)


def test_the_table_holds_the_response_and_its_margins(capsys):
    print_blocks(tables_of(estimate_of([1.0, 2.5], [0.5j, -10 - 10j], count=20_000)))
    title, _, *lines = capsys.readouterr().out.splitlines()
    table = np.array([line.split() for line in lines], dtype=float)
    margin = 1.96 * 0.01 * np.sqrt(2 / 20_000)
    assert "20,000 simulated samples" in title
    assert table[:, [0, 1, 3, 4]] == pytest.approx(np.array([[1, 0.5, -6.02, 90], [2.5, 14.142, 23.01, 225]]), 2e-3)
    assert table[:, 2] == pytest.approx(margin, rel=0.06)
    assert table[0, 5] == pytest.approx(np.degrees(margin / 0.5), rel=0.06)


def test_close_tones_get_enough_digits():
    estimate = replace(estimate_of([1.0, 2.0], [1, 1]), frequencies_hz=np.array([1000.00001, 1000.00002]))
    assert [row.frequency_hz for row in rows(estimate, 0)] == ["1000.00001", "1000.00002"]


def test_what_is_not_known_is_said_to_be_so(capsys):
    print_blocks(tables_of(estimate_of([1.0], [1], count=3)))
    assert capsys.readouterr().out.count("unknown") == 2
    print_blocks(tables_of(estimate_of([1.0], [1], count=2)))
    assert capsys.readouterr().out.startswith("No estimate from 2 simulated samples")


@pytest.mark.parametrize(
    ("units", "expected"), [(("V", "m/s"), "m/s/V"), (("m/s", "N"), "N/(m/s)"), (("V", ""), "1/V")]
)
def test_gain_units(units, expected):
    assert gain_unit(estimate_of([1.0], [1], channels=(Channel("u", units[0]), Channel("y", units[1]))), 0) == expected


@pytest.mark.parametrize("encoding", ["ascii", "cp437", "cp1252", "cp932"])
def test_output_survives_a_legacy_code_page(encoding, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stdout", out := Terminal(encoding))
    monkeypatch.setattr(sys, "stderr", err := Terminal(encoding, is_terminal=True))
    estimate = estimate_of([1.0], [2], channels=(Channel("[red]u"), Channel("속도\x1b[2J", "µΩ")))
    with open_view("text", stop=threading.Event()) as view:
        view.update(snapshot_of(estimate, 400))
        wait_until(lambda: "400 of 1,000" in err.text)
    print_blocks(tables_of(estimate))
    for text in (out.text, err.text):
        assert r"\uc18d\ub3c4\x1b[2J / [red]u" in text


def test_progress_in_a_log_is_plain_and_sparse(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", err := Terminal())
    monkeypatch.setattr("daq_sampler.view.terminal.progress._FIRST_LOG_GAP_S", 1e3)
    estimate, clipping = estimate_of([1.0], [2]), DaqWarning("clipping", "Too loud.")
    with open_view("text", stop=threading.Event()) as view:
        assert not view.is_window
        view.update(snapshot_of(estimate, 1))
        wait_until(lambda: err.text)
        for stored in range(2, 1000):
            view.update(snapshot_of(estimate, stored, (clipping,)))
        wait_until(lambda: "Too loud" in err.text)
    first, second = err.text.splitlines()
    assert first.startswith("Sampling: 1 of 1,000 samples, 3 s, uncertainty 0.0")
    assert second == "So far [clipping]: Too loud."
    assert capsys.readouterr().out == ""


def test_a_log_names_every_round_however_short(monkeypatch):
    monkeypatch.setattr(sys, "stderr", err := Terminal())
    snapshot = snapshot_of(estimate_of([1.0], [2]), 1)
    with open_view("text", stop=threading.Event()) as view:
        for number in (1, 1, 2, 3):
            view.update(replace(snapshot, measurement=Progress(number, "Listening.", 0.0, None, ())))
    assert err.text.splitlines() == [f"Round {number}: Listening." for number in (1, 2, 3)]


def test_nothing_is_drawn_before_the_first_update(monkeypatch):
    monkeypatch.setattr(sys, "stderr", err := Terminal(is_terminal=True))
    with open_view("text", stop=threading.Event()):
        threading.Event().wait(0.5)
    assert err.text == ""


def test_a_blocked_terminal_does_not_block_updates(monkeypatch):
    blocked, released = threading.Event(), threading.Event()

    class Paused(Terminal):
        def write(self, text):
            blocked.set()
            released.wait(120)
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", err := Paused())
    snapshot = snapshot_of(estimate_of([1.0], [2]), 5)
    with open_view("text", stop=threading.Event()) as view:
        view.update(snapshot)
        wait_until(blocked.is_set)
        view.update(snapshot)
        assert err.text == ""
        released.set()


def test_only_warnings_that_more_samples_will_end_are_held_back():
    early = estimate_of([1.0], [1], count=2)
    of_the_design = DaqWarning("ill-conditioned", "The window is too short.")
    assert early.warnings
    assert settled_warnings(snapshot_of(early, 2, (of_the_design, *early.warnings))) == (of_the_design,)


def test_durations():
    assert [duration(s) for s in (4.4, 59.6, 3725)] == ["4 s", "1 min 00 s", "1 h 02 min"]


def test_an_unknown_kind_is_refused():
    with pytest.raises(InputError, match="auto, gui, text, none"), open_view("web", stop=threading.Event()):
        pass
