"""Writing a run's samples, a block at a time."""

import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from daq_sampler.data.samples import MISSED, Channel, Samples, defaults_like
from daq_sampler.data.setup import Recording
from daq_sampler.extras import require
from daq_sampler.formats.description import Description

_CSV_CELLS_AT_ONCE = 100_000
# From the MAT-file format, level 5: the element type and the array class of each kind of number.
_MAT_TYPES = {"f": (9, 6), "u": (2, 9)}
_MAT_INT8, _MAT_INT32, _MAT_UINT32, _MAT_MATRIX = 1, 5, 6, 14


@dataclass(frozen=True)
class SampleSource:
    recording: Recording
    description: Description

    def columns(self) -> Iterator[dict[str, NDArray[Any]]]:
        """The columns of each block."""
        return (_columns(block, self.recording.setup.channels) for block in self.recording.blocks())

    @property
    def dtypes(self) -> dict[str, np.dtype[Any]]:
        empty = Samples.join([], len(self.recording.setup.channels))
        return {name: column.dtype for name, column in _columns(empty, self.recording.setup.channels).items()}

    @property
    def texts(self) -> dict[str, str]:
        return {"origin": self.recording.setup.origin, "description": str(self.description)}


def _columns(block: Samples, channels: tuple[Channel, ...]) -> dict[str, NDArray[Any]]:
    names = [channel.name for channel in defaults_like(channels)]
    times_s, values = block.times_s.astype("<f8"), np.where(block.flags & MISSED, np.nan, block.values).astype("<f8")
    return {
        "t": times_s[:, 0],
        **{name: values[:, k] for k, name in enumerate(names)},
        **{f"t_{name}": times_s[:, k] for k, name in enumerate(names) if k},
        **{f"flags_{name}": block.flags[:, k] for k, name in enumerate(names)},
    }


def write_csv(source: SampleSource, path: Path) -> None:
    names, done = list(source.dtypes), 0
    step = max(1, _CSV_CELLS_AT_ONCE // len(names))
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"{','.join(names)},n {source.description}\n")
        for columns in source.columns():
            for first in range(0, len(columns["t"]), step):
                cells = [list(map(repr, column[first : first + step].tolist())) for column in columns.values()]
                numbers = map(str, range(done + 1, (done := done + len(cells[0])) + 1))
                file.write("\n".join(map(",".join, zip(*cells, numbers, strict=True))) + "\n")


@contextmanager
def _spooled(source: SampleSource, folder: Path) -> Iterator[dict[str, IO[bytes]]]:
    """Each column's bytes in a scratch file, for formats that hold one whole column after another."""
    with ExitStack() as stack:
        spools: dict[str, IO[bytes]] = {
            name: stack.enter_context(tempfile.TemporaryFile(dir=folder)) for name in source.dtypes
        }
        for columns in source.columns():
            for name, column in columns.items():
                spools[name].write(column.tobytes())
        for spool in spools.values():
            spool.seek(0)
        yield spools


def write_npz(source: SampleSource, path: Path) -> None:
    with _spooled(source, path.parent) as spools, zipfile.ZipFile(path, "w") as archive:
        for name, dtype in source.dtypes.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": dtype.str, "fortran_order": False, "shape": (source.recording.count,)}
                np.lib.format.write_array_header_1_0(member, header)
                shutil.copyfileobj(spools[name], member)
        for name, text in source.texts.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, text)


def write_mat(source: SampleSource, path: Path) -> None:
    """scipy writes the header and the texts. It would need each column whole, so those are appended here."""
    from scipy.io import savemat

    with _spooled(source, path.parent) as spools, path.open("wb") as file:
        savemat(file, source.texts)
        for name, dtype in source.dtypes.items():
            size = source.recording.count * dtype.itemsize
            element_type, array_class = _MAT_TYPES[dtype.kind]
            head = (
                struct.pack("<4I", _MAT_UINT32, 8, array_class, 0)
                + struct.pack("<4I", _MAT_INT32, 8, source.recording.count, 1)
                + struct.pack("<2I", _MAT_INT8, len(name))
                + name.encode()
                + bytes(-len(name) % 8)
                + struct.pack("<2I", element_type, size)
            )
            file.write(struct.pack("<2I", _MAT_MATRIX, len(head) + size + -size % 8) + head)
            shutil.copyfileobj(spools[name], file)
            file.write(bytes(-size % 8))


def write_hdf5(source: SampleSource, path: Path) -> None:
    h5py = require("h5py", "hdf5", "Writing HDF5")
    with h5py.File(path, "w") as file:
        file.attrs.update(source.texts)
        sets = {name: file.create_dataset(name, (source.recording.count,), t) for name, t in source.dtypes.items()}
        done = 0
        for columns in source.columns():
            rows = slice(done, done := done + len(columns["t"]))
            for name, column in columns.items():
                sets[name][rows] = column


WRITERS: dict[str, Callable[[SampleSource, Path], None]] = {
    "csv": write_csv,
    "npz": write_npz,
    "mat": write_mat,
    "hdf5": write_hdf5,
}
