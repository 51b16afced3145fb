"""Reading a plain list of instants."""

from pathlib import Path

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.files.text import read_text


def read_instants(path: Path, tick_s: float | None) -> Floats:
    """The instants in a text or CSV file, in seconds."""
    return np.array(read_text(path).split(), dtype=float)
