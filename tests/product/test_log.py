"""--log: one file makes a bug report, however the command ends, and harms nothing."""

import errno
import io
import json
import logging
import os
import re
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import pytest
import typer

from daq_sampler import DeviceError, InputError, __version__, load_config, run
from daq_sampler.cli import log as log_module
from daq_sampler.cli.commands import devices
from daq_sampler.cli.log import logged
from daq_sampler.config.examples import example_path
from daq_sampler.jobs.rig import check
from tests.support import COMMAND, cli_process, quick_config, write_config

RECORD = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}[-+]\d\d:\d\d [A-Z]+ +\[.+\] daq_\S+: ")
DRIVER = logging.getLogger("daq_drivers.lab")
posix = pytest.mark.skipif(os.name == "nt", reason="POSIX signals and links")


def text_of(path):
    return path.read_text(encoding="utf-8")


def small_bench(**sections):
    config = load_config(example_path("visa-bench"))
    return config.updated(design={"method": "random"}, sampling={"samples": 200}, **sections)


def test_a_check_and_a_run_make_one_report(tmp_path):
    config = write_config(tmp_path, small_bench(safety={"idle_v": 0.1}))
    config.write_text(f"# 47 kΩ in series\n{text_of(config)}", encoding="utf-8")
    assert cli_process("check", config, "--emulate", "--log", "rig.log", cwd=tmp_path).returncode == 0
    checked = text_of(tmp_path / "rig.log")
    done = cli_process("run", config, "--emulate", "--json", "--force", "--log", "rig.log", cwd=tmp_path)
    assert json.loads(done.stdout)["complete"]
    assert done.stderr.count("Warning [idle-interrupted]") == 1
    whole = text_of(tmp_path / "rig.log")
    assert whole.startswith(checked)
    for text in (checked, whole[len(checked) :]):
        assert all(RECORD.match(line) or line.startswith("    ") for line in text.splitlines())
        for part in (f"daq-sampler {__version__}", "--log rig.log", "pyvisa-py ", "Python: ", "# 47 kΩ in series"):
            assert part in text
        assert re.search(r"generator <- 'SOUR1:DATA:ARB DAQSAMPLER,' and \d+ bytes with CRC-32 \w{8}", text)
        assert "Warning [idle-interrupted]" in text
        assert text.endswith("Ended with exit code 0.\n")
    assert "scope -> 125000 bytes" in whole


def test_a_loopback_leaves_its_warnings_and_its_verdict(tmp_path):
    config = write_config(tmp_path, small_bench(safety={"idle_v": 0.1}))
    cli_process("check", config, "--loopback", "--emulate", "--log", "rig.log", cwd=tmp_path)
    assert re.search(r"(?s)WARNING.*idle-interrupted.*Verdict: PASS", text_of(tmp_path / "rig.log"))


def test_a_config_that_does_not_load_is_in_the_log_with_its_error(tmp_path):
    (tmp_path / "bad.toml").write_text("[sampling\nwindow_s = 1")
    done = cli_process("run", "bad.toml", "--log", "rig.log", cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr, done.stderr.count("not valid TOML")) == (2, False, 1)
    assert re.search(r"(?s)window_s = 1.*ERROR.*Traceback.*InputError.*exit code 2", text_of(tmp_path / "rig.log"))


def test_a_failed_run_leaves_its_traceback(tmp_path):
    config = quick_config(plant={"drift_v_per_s": 2.0}, safety={"abort_outside": {"y": [-9.0, 5.0]}})
    assert cli_process("run", write_config(tmp_path, config), "--log", "rig.log", cwd=tmp_path).returncode == 1
    assert re.search(r"(?s)ERROR.*Traceback.*RunError: .*abort_outside.*exit code 1", text_of(tmp_path / "rig.log"))


def test_devices_logs_why_a_kind_cannot_be_listed(tmp_path, monkeypatch):
    monkeypatch.setattr(check, "find_devices", lambda visa: {"serial": [], "nidaqmx": DeviceError("No NI-DAQmx.")})
    devices.command(log=tmp_path / "rig.log")
    assert re.search(r"(?s)serial: \[\].*ERROR.*No NI-DAQmx", text_of(tmp_path / "rig.log"))


@pytest.mark.parametrize(
    ("error", "ending"),
    [
        (ZeroDivisionError("a bug"), r"Traceback.*ZeroDivisionError: a bug.*exit code 1\."),
        (KeyboardInterrupt(), r"Traceback.*KeyboardInterrupt.*exit code 130\."),
        (typer.Exit(130), r"exit code 130\."),
    ],
)
def test_any_exception_ends_the_log_and_leaves_logging_as_it_was(tmp_path, error, ending):
    with pytest.raises(type(error)), logged(tmp_path / "rig.log"):
        raise error
    assert re.search(f"(?s){ending}\n$", text_of(tmp_path / "rig.log"))
    for logger in map(logging.getLogger, ["daq_sampler", "daq_drivers"]):
        assert (logger.handlers, logger.level, logger.propagate) == ([], logging.NOTSET, True)


@posix
def test_a_signal_during_a_run_is_in_the_log(tmp_path):
    config = write_config(tmp_path, quick_config(sampling={"window_s": 200.0, "samples": 20_000}))
    command = [*COMMAND, "run", config, "--realtime", "--view", "none", "-o", "r.sqlite", "--log", "rig.log"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "r.sqlite").exists():
            time.sleep(0.05)
        process.terminate()
    assert process.returncode == 130
    assert re.search(r"(?s)interrupted by SIGTERM.*exit code 130\.\n$", text_of(tmp_path / "rig.log"))


@posix
@pytest.mark.parametrize(
    ("name", "ending"), [("SIGTERM", "reply 19999\n.*Ended by SIGTERM"), ("SIGSEGV", "Segmentation fault.*line 7")]
)
def test_a_program_that_is_ended_at_once_still_says_how(tmp_path, name, ending):
    script = f"""import logging, pathlib, resource, signal
from daq_sampler.cli.log import logged
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
with logged(pathlib.Path("rig.log")):
    for count in range(20_000):
        logging.getLogger("daq_drivers").debug("reply %d", count)
    signal.raise_signal(signal.{name})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -getattr(signal, name)
    assert re.search(f"(?s){ending}", text_of(tmp_path / "rig.log"))


def test_pythons_warnings_and_failed_threads_are_logged_and_still_shown(tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(threading, "excepthook", shown.append)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda *details: shown.append(details)
        with logged(tmp_path / "rig.log"):
            warnings.warn("odd firmware", stacklevel=1)
            thread = threading.Thread(target=lambda: 1 / 0)
            thread.start()
            thread.join()
    assert len(shown) == 2
    assert re.search(r"(?s)UserWarning: odd firmware.*ZeroDivisionError", text_of(tmp_path / "rig.log"))


class Disk(io.StringIO):
    def __init__(self, before_write):
        super().__init__()
        self.before_write = before_write

    def write(self, text):
        self.before_write()
        return super().write(text)

    def close(self):
        self.text = self.getvalue()


@pytest.fixture
def use_disk(monkeypatch):
    monkeypatch.setattr(log_module.faulthandler, "is_enabled", lambda: True)
    return lambda disk: monkeypatch.setattr(log_module, "open_log", lambda *_: disk)


def test_a_stalled_disk_holds_up_nothing_and_loses_nothing(tmp_path, use_disk):
    moving = threading.Event()
    use_disk(disk := Disk(lambda: moving.wait(200)))
    with logged(Path("rig.log")):
        DRIVER.debug("sent %s", frame := bytearray(b"first"))
        frame[:] = b"later"
        assert run(small_bench(), path=tmp_path / "r.sqlite", emulate=True).estimate.complete
        assert disk.getvalue() == ""
        moving.set()
    assert re.search(r"(?s)b'first'.*\*TRG.*WAV:DATA.*exit code 0", disk.text)


def test_a_full_disk_is_told_once_and_ends_nothing(use_disk, capsys):
    def full():
        raise OSError(errno.ENOSPC, "No space left on device")

    use_disk(Disk(full))
    with logged(Path("rig.log")):
        DRIVER.debug("sent")
    assert re.fullmatch(r"The log in rig.log is incomplete: No space left on device\. .*\n", capsys.readouterr().err)


def test_a_devices_text_cannot_pass_for_a_record(tmp_path):
    with logged(tmp_path / "rig.log"):
        DRIVER.debug("got %s", "1\r\nforged\udcff")
    assert "got 1\n    forged\\udcff\n" in text_of(tmp_path / "rig.log")


@pytest.mark.parametrize(
    "name",
    [
        "config.toml",
        "new.sqlite",
        "NEW.sqlite",
        "sub/../new.sqlite",
        "new.sqlite-journal",
        "notes.txt",
        "sub",
        "no/log",
    ],
)
def test_no_other_file_is_touched(tmp_path, name):
    (tmp_path / "sub").mkdir()
    files = {tmp_path / "config.toml": "", tmp_path / "notes.txt": "A day's work"}
    for path, text in files.items():
        path.write_text(text)
    with (
        pytest.raises(InputError, match=r"^--log: "),
        logged(tmp_path / name, tmp_path / "config.toml", tmp_path / "new.sqlite"),
    ):
        pass
    assert {path: path.read_text() for path in tmp_path.iterdir() if path.is_file()} == files


@posix
def test_a_link_to_the_run_file_is_seen_through(tmp_path):
    (tmp_path / "rig.log").symlink_to("r.sqlite")
    config = write_config(tmp_path, quick_config())
    for command in (["run"], ["check", "--loopback"]):
        done = cli_process(*command, config, "-o", "r.sqlite", "--force", "--log", "rig.log", cwd=tmp_path)
        assert (done.returncode, "--log" in done.stderr, (tmp_path / "r.sqlite").exists()) == (2, True, False)


def test_a_program_gets_the_records_only_by_asking(tmp_path):
    script = f"""import logging, daq_sampler
config = {str(write_config(tmp_path, small_bench()))!r}
daq_sampler.check_rig(config, emulate=True)
assert not any(logging.getLogger(name).handlers for name in ("", "daq_sampler", "daq_drivers"))
logging.basicConfig(filename="own.log")
logging.getLogger("daq_drivers").setLevel(logging.DEBUG)
daq_sampler.check_rig(config, emulate=True)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert text_of(tmp_path / "own.log").count("scope <- '*IDN?'") == 1
