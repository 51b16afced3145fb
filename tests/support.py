"""Shared by the tests."""

import subprocess
import sys

from daq_sampler.config.examples import example_path
from daq_sampler.config.model import load_config

COMMAND = [sys.executable, "-m", "daq_sampler"]


def paper_config(**sections):
    """The paper's example, with some keys changed."""
    return load_config(example_path("paper")).updated(**sections)


def cli(*args, **options):
    command = [*COMMAND, *map(str, args)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", stdin=subprocess.DEVNULL, **options)
