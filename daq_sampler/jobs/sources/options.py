"""What every job that reads data is told, and a source made ready by it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

from numpy.typing import ArrayLike

from daq_sampler.data.samples import Samples, input_count
from daq_sampler.errors import InputError
from daq_sampler.estimation.methods import Method, MethodOptions
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.sources.channels import chosen_channels, scaled
from daq_sampler.jobs.sources.finished import is_lines, scaled_response
from daq_sampler.jobs.sources.loading import Loaded, from_run, is_frame, load
from daq_sampler.jobs.sources.tones import with_tones_known
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.reader import Measurement, Run, is_run_file, open_run

if TYPE_CHECKING:
    from pandas import DataFrame

    from daq_sampler.config.schema import Config, ConfigSource

Source: TypeAlias = "str | os.PathLike[str] | Run | Samples | Estimate | DataFrame | tuple[ArrayLike, ...]"
CalibrationSource: TypeAlias = "Source | Literal[False] | None"


@dataclass(frozen=True, eq=False)
class ReadOptions:
    config: "Config | None" = None
    frequencies_hz: ArrayLike | None = None
    method: MethodOptions = field(default_factory=MethodOptions)
    imports: ImportOptions = field(default_factory=ImportOptions)
    calibration: CalibrationSource = None
    """False leaves out that of a config or a run."""

    @classmethod
    def of(
        cls,
        config: "ConfigSource | None" = None,
        frequencies_hz: ArrayLike | None = None,
        plain: bool = False,
        robust: bool = False,
        import_options: ImportOptions | None = None,
        method: Method = "auto",
        calibration: CalibrationSource = None,
    ) -> Self:
        """From the arguments of a public function."""
        chosen = MethodOptions(method, plain, robust)
        if config is not None:
            from daq_sampler.config.schema import load_analysis_config, load_config

            is_log = import_options and import_options.schedule is not None  # its input may be the config's waveform
            config = load_config(config) if is_log else load_analysis_config(config)
        return cls(config, frequencies_hz, chosen, import_options or ImportOptions(), calibration)

    @property
    def is_default(self) -> bool:
        is_told = self.config is not None or self.frequencies_hz is not None or self.method != MethodOptions()
        return not is_told and self.imports == ImportOptions() and self.calibration is None

    def read(self, source: Any) -> Run | Loaded | Estimate:
        """A finished response, or else what `loaded` takes."""
        contents = source if isinstance(source, Run) else load(source, self.imports, self.config)
        if not isinstance(contents, Estimate):
            return contents
        if self.frequencies_hz is not None or self.method != MethodOptions():
            note = "It is a finished response, so tones and methods have no bearing on it."
            contents = replace(contents, notes=(*contents.notes, note))
        return scaled_response(contents, self.imports)

    def loaded(self, source: Run | Loaded) -> Loaded:
        """With its channels, scales and tones."""
        loaded = chosen_channels(from_run(source), self.imports) if isinstance(source, Run) else source
        loaded = with_tones_known(loaded, self.config, self.frequencies_hz, needs_tones=self.method.method == "tones")
        return scaled(loaded, self.imports)

    def check_suits(self, stored: Measurement) -> None:
        if self.config is not None or self.frequencies_hz is not None:
            raise InputError(
                f"{stored.path} holds rounds that each have their own tones and config. "
                "Leave out --config and --frequencies-hz."
            )
        inputs = [channel.name.casefold() for channel in stored.setup.channels[: input_count(stored.setup.channels)]]
        outputs = [str(key).casefold() for key in (*(self.imports.output_columns or ()), self.imports.reference_column)]
        if len(inputs) > 1 and (
            self.imports.input_columns or set(inputs) & set(outputs) or any(map(str.isdigit, outputs))
        ):
            raise InputError(
                f"{stored.path} has several inputs, and it takes them all to tell them apart. "
                "Choose only among its outputs, by name, with --output-column."
            )


def opened(source: Any) -> Any:
    """A run file as a `Run`, and anything else as it is."""
    return open_run(source) if isinstance(source, str | os.PathLike) and is_run_file(Path(source)) else source


def is_arrays(source: Any) -> bool:
    """Whether it is (t, u, y), and not three sources."""
    if not isinstance(source, list | tuple) or len(source) != 3:
        return False
    return all(
        isinstance(item, list | range)
        or (isinstance(item, tuple) and len(item) != 3)
        or (hasattr(item, "__array__") and not is_frame(item))
        for item in source
    )


def each_source(source: "Source | Sequence[Source]") -> list[Any]:
    if not isinstance(source, list | tuple):
        return [source]
    if not source:
        raise InputError("source: the list is empty. Give at least one run.")
    if is_arrays(source) or is_lines(source):
        return [tuple(source)]
    paths = [Path(item).resolve() for item in source if isinstance(item, str | os.PathLike)]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise InputError(f"{twice[0]} is there twice, which would make it seem more accurate. List each run once.")
    return list(source)
