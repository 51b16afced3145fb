"""The files that a figure can be saved as."""

from pathlib import Path

from daq_sampler.errors import InputError
from daq_sampler.files.atomic import check_writable

_FORMATS = (".png", ".svg", ".pdf")


def check_figure_path(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a figure is saved as {', '.join(_FORMATS)}. End the name with one of those.")
    check_writable(path, overwrite=overwrite)
