import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from daq_sampler import InputError, estimate, open_run
from daq_sampler.cli.output import ask_to_play
from tests.support import COMMAND, cli_process, paper_config, quick_config, quick_response, write_config


def response(result):
    return np.array([complex(line["re"], line["im"]) for line in result["frf"]])


def test_the_main_job(tmp_path):
    config = write_config(tmp_path, paper_config(plant={"noise_std": 0.0}, design={"effort": 0.1}))
    design = json.loads(cli_process("design", config, "-o", "s.json", "--json", cwd=tmp_path).stdout)
    ran = json.loads(
        cli_process("run", config, "--schedule", "s.json", "-o", "r.sqlite", "--json", cwd=tmp_path).stdout
    )
    s = 1j * np.array([0, 3 * 2**0.5, 3 * np.pi, 12, 12.3])
    assert response(ran) == pytest.approx(2 / (s + 1) ** 2, rel=1e-8)
    assert (ran["samples"], ran["complete"], ran["warnings"], ran["origin"]) == (50, True, [], "simulated")
    assert open_run(tmp_path / "r.sqlite").samples().times_s[:, 1].tolist() == design["instants_s"]
    again = cli_process("run", config, "-o", "r.sqlite", cwd=tmp_path)
    assert again.returncode == 2
    assert "--force" in again.stderr


def test_help_loads_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True)
    assert "estimate" in done.stdout
    assert [name for name in ("numpy", "pydantic", "rich") if f"| {name}\n" in done.stderr.replace("  ", "")] == []


def test_a_failed_run_exits_1_and_still_gives_its_result(tmp_path):
    config = write_config(
        tmp_path, quick_config(plant={"drift_v_per_s": 2.0}, safety={"abort_outside": {"y": [-9.0, 5.0]}})
    )
    done = cli_process("run", config, "--json", cwd=tmp_path)
    assert done.returncode == 1
    assert "abort_outside" in done.stderr
    assert "Traceback" not in done.stderr
    assert json.loads(done.stdout)["complete"] is False


@pytest.mark.skipif(os.name == "nt", reason="POSIX signals")
@pytest.mark.parametrize("names", [["SIGINT"], ["SIGINT", "SIGINT"], ["SIGTERM"], ["SIGHUP"]])
def test_an_interrupted_run_exits_130_and_says_why(tmp_path, names):
    config = quick_config(sampling={"window_s": 200.0, "samples": 20_000}, excitation={"ramp_s": 0.5})
    path = tmp_path / "r.sqlite"
    command = [*COMMAND, "run", write_config(tmp_path, config), "--realtime", "--view", "text", "-o", path]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # Under nohup, it would inherit the order to ignore a hang-up.
    with subprocess.Popen(command, **pipes, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)) as process:
        while process.poll() is None and not (path.exists() and open_run(path).count > 60):
            time.sleep(0.1)
        for name in names:
            process.send_signal(getattr(signal, name))
            time.sleep(0.1)
        _, errors = process.communicate()
    assert process.returncode == 130, errors
    assert "Traceback" not in errors
    assert open_run(path).reason == f"The run was interrupted by {names[0].replace('SIGINT', 'Ctrl-C')}."
    assert estimate(path).response[0] == pytest.approx(quick_response([3.1, 7.7, 13.3]))


@pytest.mark.parametrize(("typed", "goes_ahead"), [("y\n", True), ("YES\n", True), ("\n", False), ("no\n", False)])
def test_only_yes_drives_hardware(monkeypatch, capsys, typed, goes_ahead):
    monkeypatch.setattr(sys, "stdin", type("Terminal", (), {"isatty": lambda _: True, "readline": lambda _: typed})())
    assert ask_to_play("What will be played", yes=False) is goes_ahead
    assert "What will be played" in capsys.readouterr().err


def test_a_terminal_that_ends_with_no_answer_is_told_of_yes(monkeypatch):
    """As NUL does on Windows."""
    monkeypatch.setattr(sys, "stdin", type("Nul", (), {"isatty": lambda _: True, "readline": lambda _: ""})())
    with pytest.raises(InputError, match="Add --yes"):
        ask_to_play("What will be played", yes=False)
    assert ask_to_play("What will be played", yes=True)


def test_a_labs_own_driver_is_found_and_asks_before_it_plays(tmp_path):
    (tmp_path / "lab.py").write_text(
        "from daq_simulator.driver import SimulatorDriver\nclass Lab(SimulatorDriver): pass\n"
    )
    (info := tmp_path / "lab-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[daq_sampler.drivers]\nlab = lab:Lab\n")
    config = write_config(tmp_path, quick_config())
    config.write_text(config.read_text().replace('"simulator"', '"lab"'))
    refused = cli_process("run", config, "--view", "none", cwd=tmp_path)
    assert (refused.returncode, list(tmp_path.glob("*.sqlite"))) == (2, [])
    assert "--yes" in refused.stderr
    assert json.loads(cli_process("run", config, "--yes", "--json", cwd=tmp_path).stdout)["origin"] == "hardware"


@pytest.mark.parametrize("command", ["run", "design"])
def test_force_does_not_replace_the_config(tmp_path, command):
    config = write_config(tmp_path, quick_config())
    before = config.read_text()
    assert cli_process(command, config, "-o", config.name, "--force", cwd=tmp_path).returncode == 2
    assert config.read_text() == before


def test_a_run_that_gives_no_response_exits_1(tmp_path):
    config = write_config(tmp_path, quick_config(plant={"adc_range_v": 1e-6}))
    done = cli_process("run", config, "--json", cwd=tmp_path)
    assert (done.returncode, json.loads(done.stdout)["frf"]) == (1, [])
