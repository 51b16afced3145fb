"""Lists all that a user's program can depend on. After a deliberate addition:

python -m tests.product.surface > tests/product/compatibility/surface.txt
"""

import inspect
import re
import tempfile
from pathlib import Path

import typer.main

import daq_sampler as daq
from daq_sampler.cli.app import build_app
from daq_sampler.config.plugins import load_plugin, plugin_names
from daq_sampler.config.problems import models_in
from daq_sampler.testing import check_driver
from tests.support import quick_config

DOCS = Path(__file__).parents[2] / "docs"
BUILT_BY_USERS = (
    "Channel",
    "DaqWarning",
    "FoundDevice",
    "Hold",
    "ImportOptions",
    "Limits",
    "OutputLimits",
    "Playback",
    "RateLimit",
    "Samples",
    "Schedule",
)


def public_objects():
    return {name: getattr(daq, name) for name in daq.__all__} | {"testing.check_driver": check_driver}


def arguments(name, function):
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if argument.kind is argument.KEYWORD_ONLY else position
        default = "" if argument.default is argument.empty else f" = {argument.default!r}"
        yield f"python {name}({place}: {argument.name}{default})"


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("daq_sampler")]
    fields = re.findall(r"(?:self\.|^    )(\w+)(?::| =)", "".join(map(inspect.getsource, ours)), re.MULTILINE)
    return {name for name in (*fields, *(name for base in ours for name in vars(base))) if not name.startswith("_")}


def python():
    manual = "".join(page.read_text(encoding="utf-8") for page in DOCS.rglob("*.md"))
    named = set(re.findall(r"[`.](\w+)", manual))
    for name, thing in public_objects().items():
        yield f"python {name}"
        if inspect.isfunction(thing) or name in BUILT_BY_USERS:
            yield from arguments(name, thing)
        for member in named & members(thing) if inspect.isclass(thing) else ():
            yield f"python {name}.{member}"
            if callable(method := getattr(thing, member, None)) and not inspect.isclass(method):
                yield from arguments(f"{name}.{member}", method)


def command_line():
    for name, command in typer.main.get_command(build_app()).commands.items():
        for parameter in command.params:
            yield from (f"command {name} {flag if flag.startswith('-') else 'ARGUMENT'}" for flag in parameter.opts)


def config_keys(prefix, model):
    for key, field in model.model_fields.items():
        yield f"config {prefix}{key}"
        for inner in models_in(field.annotation):
            yield from config_keys(f"{prefix}{key}.", inner)


def all_config_keys():
    yield from config_keys("", daq.Config)
    for role in ("driver", "generator"):
        for kind in plugin_names(f"{role}s"):
            yield from config_keys(f"{role}({kind}).", load_plugin(f"{role}s", kind, role).Settings)


def json_keys(prefix, value):
    if isinstance(value, list | tuple) and value:
        yield from json_keys(prefix, value[0])
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield f"json {prefix}{key}"
            if key not in ("device", "versions"):
                yield from json_keys(f"{prefix}{key}.", inner)


def results():
    config = quick_config(plant={"noise_std": 0.01, "hum_v": [0.1]}, design={"effort": 0.01})
    with tempfile.TemporaryDirectory() as folder:
        estimate = daq.run(config, path=Path(folder, "a.sqlite")).estimate
        found = {
            "estimate": estimate,
            "fit": daq.fit_model(estimate, poles=1, zeros=1),
            "design": daq.design_schedule(config.updated(design={"method": "density"})),
            "compare": daq.compare_designs(config, samples=[10], runs=10),
            "check": daq.check_rig(config),
            "loopback": daq.check_loopback(config, path=Path(folder, "b.sqlite")),
        }
    for name, result in found.items():
        yield from json_keys(f"{name} ", result.to_json())


def surface():
    return sorted({*python(), *command_line(), *all_config_keys(), *results()})


if __name__ == "__main__":
    print("\n".join(surface()))
