"""Reading samples from data files as labs have them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daq_sampler.errors import DaqWarning
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.recording import Setup
from daq_sampler.samples import Channel, Samples, default_channels

__all__ = ["ImportOptions", "ImportedData", "read_data"]


@dataclass(frozen=True)
class ImportedData:
    samples: Samples
    channels: tuple[Channel, ...]
    notes: tuple[str, ...] = ()
    warnings: tuple[DaqWarning, ...] = ()
    setup: Setup | None = None
    complete: bool = True


def read_data(path: Path, options: ImportOptions | None = None) -> ImportedData:
    if Path(path).suffix == ".npz":
        with np.load(path) as arrays:
            t, u, y = (arrays[name] for name in "tuy")
    else:
        t, u, y = np.loadtxt(path, delimiter=",", skiprows=1).T
    order = np.argsort(t, kind="stable")
    return ImportedData(Samples.of(t[order], np.c_[u, y][order]), default_channels(1))
