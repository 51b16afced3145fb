"""A run and its window's process."""

import importlib.metadata
import importlib.util
import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from daq_sampler.jobs.rig.run import run
from daq_sampler.runfile.reader import open_run
from daq_sampler.view import watching
from daq_sampler.view.window import requirements
from daq_sampler.view.window.feed import Feed
from daq_sampler.view.window.link import CLOSED, READY, STOP
from tests.view.rigs import resonant_config, snapshot_of, wait_until

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="sends signals")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="about Linux")


@pytest.fixture
def said(monkeypatch):
    monkeypatch.setattr(watching, "say", (messages := []).append)
    return messages


def fake_qt(folder, monkeypatch, source):
    """The window's process will run `source` where it would import Qt."""
    (folder / "PySide6").mkdir()
    (folder / "PySide6" / "__init__.py").write_text(source)
    monkeypatch.setenv("PYTHONPATH", str(folder))


def short_run(view, folder, stop=None, window_s=1.0):
    config = resonant_config(sampling={"window_s": window_s, "settle_s": 0.0})
    result = run(config, path=folder / "run.sqlite", realtime=True, on_update=view.update, stop=stop)
    return result, open_run(result.path)


def test_a_run_is_drawn_to_its_end(tmp_path, said):
    with watching.open_view("gui", stop=threading.Event()) as view:
        assert view.is_window
        view.finish(short_run(view, tmp_path)[0].estimate)
        assert view._feed.join(120)
        assert view._feed.frames_drawn >= 2
        assert view._feed.failure is None
    assert view._link.has_ended
    assert not [message for message in said if "failed" in message]


def test_a_loops_margins_follow_its_last_lines(stage_run):
    sent = []
    feed = Feed(SimpleNamespace(has_ended=False, send=sent.append, answered=lambda timeout_s: True))
    feed.update(replace(snapshot_of(stage_run.estimate, 1), path=stage_run.path))
    feed.finish(stage_run.estimate, ())
    assert feed.join(120)
    assert feed.failure is None
    assert (sent[-2].findings.margins, sent[-1].findings.margins[0].rows[0][0]) == ((), "Phase margin")


@posix_only
@pytest.mark.parametrize(("fault", "reason"), [("SIGKILL", "killed by signal 9"), ("SIGSTOP", "stopped responding")])
def test_a_crashed_or_frozen_window_costs_no_samples(fault, reason, tmp_path, monkeypatch, said):
    monkeypatch.setattr(watching, "FROZEN_S", 0.3)
    with watching.open_view("gui", stop=(stop := threading.Event())) as view:
        os.kill(view._link.pid, getattr(signal, fault))
        result, stored = short_run(view, tmp_path, stop)
        wait_until(lambda: said)
        view.finish(result.estimate)
    assert (stored.complete, stored.count) == (True, 2400)
    assert reason in said[0]
    assert "The run goes on" in said[0]
    assert view._link.has_ended


@pytest.mark.parametrize("word", [STOP, CLOSED])
def test_stop_and_close_end_the_run(word, tmp_path, monkeypatch, said):
    script = (
        f"print('{READY}', flush=True); sys.stdin.buffer.read(1); print('{word}', flush=True); sys.stdin.buffer.read()"
    )
    fake_qt(tmp_path, monkeypatch, f"import sys; {script}")
    with watching.open_view("gui", stop=(stop := threading.Event())) as view:
        _, stored = short_run(view, tmp_path, stop, window_s=100.0)
    assert "stopped on request" in stored.reason


@linux_only
def test_the_window_ignores_ctrl_c_and_ends_with_a_killed_parent():
    script = "from daq_sampler.view.window.link import *; link = WindowLink(); print(link.pid, flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        child = int(parent.stdout.readline())
        assert os.getpgid(child) != os.getpgid(parent.pid)
        parent.kill()

    def is_gone():
        try:
            return "(zombie)" in Path(f"/proc/{child}/status").read_text()
        except OSError:
            return True

    wait_until(is_gone)


def test_an_error_closes_the_window(tmp_path, monkeypatch):
    fake_qt(tmp_path, monkeypatch, f"import time; print('{READY}', flush=True); time.sleep(1000)")
    with pytest.raises(ZeroDivisionError), watching.open_view("gui", stop=threading.Event()) as view:
        raise ZeroDivisionError
    assert view._link.has_ended


def reason_for_no_window(kind, said):
    with watching.open_view(kind, stop=threading.Event()) as view:
        assert not view.is_window
    (message,) = said
    assert message.endswith("Showing the run in the terminal.")
    return message


@linux_only
def test_no_screen(monkeypatch, said):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert "DISPLAY" in reason_for_no_window("gui", said)


def test_auto_opens_no_window_that_nobody_can_see(said):
    assert "offscreen" in reason_for_no_window("auto", said)


def test_no_qt(monkeypatch, said):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert 'pip install "PySide6-Essentials' in reason_for_no_window("gui", said)


@pytest.mark.parametrize("version", ["6.9.1", "6.12.0"])
def test_a_faulty_qt_is_refused(version, monkeypatch, said):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: version)
    assert f"PySide6 {version}" in reason_for_no_window("gui", said)


def test_a_missing_system_library_is_named(tmp_path, monkeypatch, said):
    fake_qt(tmp_path, monkeypatch, "raise ImportError('libEGL.so.1: cannot open shared object file: No such file')")
    message = reason_for_no_window("gui", said)
    assert "libEGL.so.1" in message
    assert "apt install libegl1" in message


def test_qt_aborting_as_it_starts(monkeypatch, tmp_path, said):
    monkeypatch.chdir(tmp_path)  # for any core dump
    monkeypatch.setenv("QT_QPA_PLATFORM", "no-such-platform")
    assert "no-such-platform" in reason_for_no_window("gui", said)


@pytest.mark.parametrize(
    ("library", "package"), [("libxcb-cursor.so.0", "libxcb-cursor0"), ("libxkbcommon-x11.so.0", "libxkbcommon-x11-0")]
)
def test_debian_package_names(library, package):
    assert package in requirements.start_failure(f"{library}: cannot open shared object file").split()
