"""Shared by the tests."""

import os
import subprocess
import sys

import numpy as np
import pytest
import tomli_w

from daq_sampler import CLIPPED, open_run, run
from daq_sampler.config.examples import example_path, example_paths
from daq_sampler.config.schema import load_config
from tools.in_process import cli as cli

COMMAND = [sys.executable, "-m", "daq_sampler"]


def paper_config(**sections):
    """The paper's example, with some keys changed."""
    return load_config(example_path("paper")).updated(**sections)


def cli_process(*args, **options):
    """The command as a user starts it. Signals, logging, Qt and a changed environment need this."""
    command = [*COMMAND, *map(str, args)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", stdin=subprocess.DEVNULL, **options)


def quick_config(**sections):
    """A fast plant and a schedule that costs nothing to design."""
    return load_config(
        {
            "excitation": {
                "frequencies_hz": [3.1, 7.7, 13.3],
                "amplitudes": 0.5,
                "phases": "schroeder",
                "ramp_s": 0.05,
            },
            "sampling": {"window_s": 2.0, "samples": 200, "tick_s": 1e-4, "settle_s": 0.3},
            "design": {"method": "random"},
            "driver": {"kind": "simulator"},
            "plant": {"numerator": [100.0], "denominator": [1.0, 100.0]},
        }
    ).updated(**sections)


def quick_response(frequencies_hz):
    return 100 / (100 + 2j * np.pi * np.asarray(frequencies_hz))


def write_config(folder, config):
    path = folder / "config.toml"
    path.write_text(tomli_w.dumps(config.to_dict()), encoding="utf-8")
    return path


def clipped_shares(config, folder):
    """The share of each channel's readings that clip: in a dry run, then emulated."""
    runs = [run(config, path=folder / f"{stand_in}.sqlite", **{stand_in: True}) for stand_in in ("dry_run", "emulate")]
    return [(open_run(done.path).samples().flags == CLIPPED).mean(axis=0) for done in runs]


def lacking(reason):
    """CI may not skip what a developer's machine can."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def rig_examples():
    """The example configs that describe a rig, real or simulated."""
    return {name: path for name, path in example_paths().items() if "[driver]" in path.read_text(encoding="utf-8")}
