"""The whole config, and reading it from TOML."""

import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import ConfigDict, Field, model_validator

from daq_sampler.config.estimation import EstimationSection, NuisanceSection
from daq_sampler.config.excitation import ExcitationSection, OpenExcitationSection
from daq_sampler.config.loop import DriveSection, LoopSection
from daq_sampler.config.measure import MeasureSection
from daq_sampler.config.plant import PlantSection
from daq_sampler.config.plugins import load_plugin
from daq_sampler.config.problems import validate
from daq_sampler.config.safety import SafetySection
from daq_sampler.config.sampling import DesignSection, OpenSamplingSection, SamplingSection
from daq_sampler.config.section import Section
from daq_sampler.data.limits import MAX_INPUTS
from daq_sampler.errors import InputError
from daq_sampler.files.text import read_text


class DeviceSection(Section):
    """[driver] or [generator]. The keys beside `kind` are checked by the device's own `Settings`."""

    model_config = ConfigDict(extra="allow")
    kind: str

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Config(Section):
    """A checked config. Get one from `load_config`."""

    excitation: ExcitationSection
    sampling: SamplingSection
    design: DesignSection = Field(default_factory=DesignSection)
    nuisance: NuisanceSection = Field(default_factory=NuisanceSection)
    estimation: EstimationSection = Field(default_factory=EstimationSection)
    safety: SafetySection = Field(default_factory=SafetySection)
    driver: DeviceSection
    generator: DeviceSection | None = None
    plant: PlantSection | None = None
    measure: MeasureSection | None = None
    loop: LoopSection | None = None
    drives: list[DriveSection] = Field(default_factory=list, max_length=MAX_INPUTS)

    @model_validator(mode="after")
    def _check_peak(self) -> Self:
        if self.safety.peak_v is None and (self.measure or self.excitation.scale_to_peak):
            user = "[measure]" if self.measure else "excitation.scale_to_peak"
            raise ValueError(f"safety.peak_v: {user} needs to know the most that the rig can stand. Add it, in volts.")
        return self

    @model_validator(mode="after")
    def _check_series(self) -> Self:
        if self.loop and self.loop.injection == "series" and self.estimation.input != "measured":
            raise ValueError(
                'estimation.input: series injection needs a probe on each side of it. Wire both, and use "measured".'
            )
        return self

    @property
    def is_under_feedback(self) -> bool:
        return bool(self.loop or (self.measure and self.measure.margins) or (self.plant and self.plant.controller))

    @property
    def playing(self) -> int:
        """The index of the drive that plays."""
        return (self.excitation.drive or 1) - 1

    def idle_level_v(self, drive: int) -> float:
        """Of the drive with this index."""
        own_v = self.drives[drive].idle_v if drive < len(self.drives) else None
        return self.safety.idle_v if own_v is None else own_v

    def to_dict(self) -> dict[str, Any]:
        """The keys that were set, as `load_config` takes them."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    def updated(self, **sections: Mapping[str, Any] | None) -> "Config":
        """A checked copy with some keys changed: `updated(sampling={"samples": 80})`. None removes a section or key."""
        data = self.to_dict()
        for name, changes in sections.items():
            merged = data.pop(name, {}) | dict(changes or {})
            if changes is not None:
                data[name] = {key: value for key, value in merged.items() if value is not None}
        return load_config(data)


class _OpenConfig(Config):
    """With [measure], the tones and the window may be left out."""

    excitation: OpenExcitationSection = Field(default_factory=OpenExcitationSection)
    sampling: OpenSamplingSection = Field(default_factory=OpenSamplingSection)


ConfigSource = Config | Mapping[str, Any] | str | os.PathLike[str]


def load_config(source: ConfigSource) -> Config:
    """Read and check a config. `source` is the path of a TOML file, a dictionary of the same shape, or a Config."""
    if isinstance(source, Config):
        return source
    config = checked_sections(_tables(source))
    for role, section in (("driver", config.driver), ("generator", config.generator)):
        if section is not None:
            validate(load_plugin(f"{role}s", section.kind, f"{role}.kind").Settings, section.options, role)
    return config


def checked_sections(data: Mapping[str, Any]) -> Config:
    """All but the devices' own keys, which only an installed driver can check."""
    return validate(_OpenConfig if "measure" in data else Config, data)


def load_analysis_config(source: ConfigSource) -> Config:
    """`load_config` for data that exist already. With no [driver] it describes no rig, and needs no other section."""
    if isinstance(source, Config):
        return source
    data = _tables(source)
    if "driver" in data or not data:
        return load_config(data)
    return validate(_OpenConfig, data | {"driver": {"kind": "simulator"}})


def load_run_config(source: ConfigSource) -> Config:
    """`load_config` for all that needs one waveform and one window."""
    config = load_config(source)
    if not describes_a_run(config):
        key = "sampling.window_s" if config.excitation.tones_hz else "excitation.frequencies_hz"
        raise InputError(
            f"{key}: this config leaves the tones and the window to [measure]. Use 'daq-sampler measure', or add them."
        )
    return config


def check_gives_a_loop(config: Config) -> None:
    """If it asks for one. This is for before a run, since one that is stored still gives its plant."""
    loop = config.loop or (LoopSection() if config.measure and config.measure.margins else None)
    if loop is None or loop.injection == "series":
        return
    if config.estimation.input != "measured":
        raise InputError(
            'estimation.input: under feedback the plant\'s input is not what is played. Wire it, and use "measured".'
        )
    if config.generator and loop.reference is None:
        raise InputError(
            "loop.reference: a [generator] and the sampler have separate clocks, so the loop's reference must be "
            "measured. Wire the drive to one more channel, last among the outputs, and name it here. For two probes "
            'across an injection resistor, set loop.injection = "series".'
        )


def describes_a_run(config: Config) -> bool:
    return bool(config.excitation.tones_hz) and math.isfinite(config.sampling.window_s)


def _tables(source: Mapping[str, Any] | str | os.PathLike[str]) -> dict[str, Any]:
    if isinstance(source, Mapping):
        return dict(_plain(source))
    data = _read_toml(Path(source))
    # A calibration is looked for beside the config, unless its lines are inside.
    if isinstance(section := data.get("estimation"), dict) and isinstance(name := section.get("calibration"), str):
        stored = section.get("stored_calibration")
        if name and not (isinstance(stored, dict) and stored.get("name") == name):
            section["calibration"] = str(Path(source).parent / name)
    return data


def _plain(value: Any) -> Any:
    """Tuples and numpy values as the lists and numbers that TOML would give."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1].strip()[:100]
        raise InputError(f"{path} is not valid TOML: {error}.\n    {line}\n{_toml_hint(line)}") from error


def _toml_hint(line: str) -> str:
    if line.startswith("```"):
        return "Remove the lines with backticks, which came along when the text was pasted."
    if re.search("[“”‘’„]", line):
        return 'Use straight quotes ("), not typographic ones.'
    if "\u00a0" in line or "\u2212" in line:
        return "Retype the line: it has a no-break space or a typographic minus sign."
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "Write numbers with a decimal point, as in 0.5."
    if "\\" in line:
        return "Put text with backslashes in single quotes."
    return "Lines look like: key = 1.5, key = [1, 2] or key = \"text\". 'daq-sampler init paper' writes an example."
