"""The commented example configs."""

from pathlib import Path

from daq_sampler.config.problems import suggestion
from daq_sampler.errors import InputError


def example_paths() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # The wheel holds them inside the package; a checkout holds them beside it.
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def example_path(name: str) -> Path:
    examples, name = example_paths(), name.removesuffix(".toml")
    if name not in examples:
        raise InputError(f"There is no example called {name!r}. {suggestion(name, examples)}")
    return examples[name]
