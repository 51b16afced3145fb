"""Reading MAT files before version 7.3. One damaged byte can crash scipy's reader, so it gets a process of its own."""

import pickle
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_READER = """
import pickle, sys
try:
    from scipy.io import loadmat
    with open(sys.argv[1], "rb") as file:
        answer = loadmat(file, simplify_cells=True)
except Exception as error:
    answer = str(error) or type(error).__name__
pickle.dump(answer, sys.stdout.buffer, protocol=5)
"""


def mat_arrays(path: Path) -> dict[str, Any]:
    """The file's arrays by name. Raises ValueError if it cannot be read."""
    # -P: a lab's own pickle.py or scipy.py in the working folder must not be imported.
    command = [sys.executable, "-P", "-c", _READER, str(path)]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as reader:
        assert reader.stdout
        try:
            answer = pickle.load(reader.stdout)
        except (EOFError, pickle.UnpicklingError):
            answer = "it is damaged, or too large for the memory"
        finally:
            reader.kill()
    if isinstance(answer, str):
        raise ValueError(answer)
    return dict(_flattened("", {name: value for name, value in answer.items() if not name.startswith("__")}))


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays in nested structs and cells, under dotted names."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, item in enumerate(value.ravel() if isinstance(value, np.ndarray) else value, 1):
            yield from _flattened(f"{name}({number})", item)
    elif np.asarray(value).dtype.names is None:  # tables, timetables and other objects have no open format
        yield name, value
