"""Each flag, command and config key that a message names exists where the message is given."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
import typer.main

import daq_sampler as daq
from daq_sampler.cli.app import build_app
from daq_sampler.cli.data_options import reads_data
from tests.product.surface import all_config_keys
from tests.support import quick_config, write_config

ROOT = Path(__file__).parents[2]
COMMANDS = typer.main.get_command(build_app())
FLAGS = {name: {flag for each in command.params for flag in each.opts} for name, command in COMMANDS.commands.items()}
READERS = ("estimate", "fit", "loop", "plot", "view", "report", "export")
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*[a-z]")
QUOTED_COMMAND = re.compile(r"(?:'|: )daq-sampler ([a-z]+)([^'\n]*)")
# The commands through which a module's messages can reach a user. Those of any other module can reach them all.
AUDIENCES = {
    "daq_sampler/formats/imports": READERS,
    "daq_sampler/estimation/(excitation|methods|tone_detection|findings/(response|broadband))": READERS,
    "daq_sampler/jobs/(sources|analysis/(loop|margins))|daq_sampler/response/loop": READERS,
    "daq_sampler/jobs/analysis/(cached|reference)": ("loop",),
    "daq_sampler/modelling/fitting": READERS,
    "daq_sampler/(modelling/diagnosis|view/report)": ("report",),
    "daq_sampler/jobs/analysis/(fit|models)": ("fit",),
    "daq_sampler/(jobs/(analysis/export|schedules/(export|firmware))|formats/exports|runfile/reader)": ("export",),
    "daq_sampler/(jobs/rig/measure|runfile/writer)": ("measure",),
    "daq_sampler/jobs/schedules/design": ("design",),
    "daq_sampler/jobs/schedules/compare": ("compare",),
    "daq_sampler/jobs/rig/loopback": ("check",),
    "daq_sampler/view/plot": ("plot",),
    "daq_sampler/view/window/stored": ("view",),
    "daq_sampler/files/atomic": (
        "init",
        "design",
        "compare",
        "check",
        "run",
        "measure",
        "estimate",
        "loop",
        "plot",
        "view",
        "report",
        "export",
    ),
    "daq_sampler/jobs/(rig|devices)|simulator/|drivers/daq_drivers/nidaq/errors": ("run", "measure"),
    "daq_sampler/cli/(output|log)|drivers/": ("run", "measure", "check"),
    "daq_sampler/cli/data_options": READERS,
}


def messages(path):
    """The text of its string literals, without docstrings, and without those that are only compared."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    skipped = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    skipped |= {id(node.left) for node in ast.walk(tree) if isinstance(node, ast.Compare)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            skipped |= set(map(id, node.values))
            yield "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in skipped:
            yield node.value


@pytest.fixture(scope="module")
def sources():
    return {
        path.relative_to(ROOT).as_posix(): [*messages(path)]
        for folder in ("daq_sampler", "drivers", "simulator")
        for path in (ROOT / folder).rglob("*.py")
    }


def unknown_flags(text, commands):
    """In a quoted command they must be that command's. Elsewhere they must be those of every one of `commands`."""
    text = re.sub(r"(arduino-cli|pip install|daq-sampler X)[^\n]*", "", text)
    text = text.replace("measure into the same file with", "'daq-sampler measure")  # which names its command too
    found = [
        f"{name} {flag}"
        for name, rest in QUOTED_COMMAND.findall(text)
        for flag in (FLAG.findall(rest) if name in FLAGS else ["(no such command)"])
        if flag not in FLAGS.get(name, ())
    ]
    bare = FLAG.findall(QUOTED_COMMAND.sub("", text))
    return found + [f"{name} {flag}" for name in commands for flag in bare if flag not in FLAGS[name]]


def test_the_check_of_flags_can_fail():
    assert unknown_flags("Add --frf, or use 'daq-sampler fit --force'.", ["estimate"]) == [
        "fit --force",
        "estimate --frf",
    ]


def test_every_flag_in_a_message_exists_where_it_is_given(sources):
    found = []
    for module, texts in sources.items():
        commands = next((names for pattern, names in AUDIENCES.items() if re.match(pattern, module)), FLAGS)
        commands = [Path(module).stem] if "cli/commands/" in module else commands
        advice = [text for text in texts if len(text.split()) > 2]
        found += [f"{module}: {each}" for text in advice for each in unknown_flags(text, commands)]
    assert found == []


def test_every_key_in_a_message_exists(sources):
    keys = {re.sub(r"^config |\(\w+\)", "", line) for line in all_config_keys()}
    pattern = re.compile(rf"(?<![\w./])(?:{'|'.join(daq.Config.model_fields)})(?:\.[a-z_]{{2,}})+")
    named = {key for texts in sources.values() for text in texts if " " in text for key in pattern.findall(text)}
    assert len(named) > 30
    assert {key for key in named - keys if not key.endswith((".toml", ".json")) and ".profile." not in key} == set()


def test_every_command_that_reads_data_has_the_same_options():
    shared = {f"--{name}".replace("_", "-") for name in reads_data(lambda data_options: None).__annotations__}
    shared = shared - {"--output-columns"} | {"--output-column"}
    assert len(shared) == len(vars(daq.ImportOptions())) + 6
    assert [name for name in READERS if not shared <= FLAGS[name]] == []


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advice")
    daq.export(daq.run(quick_config(), path=folder / "run.sqlite").path, folder / "export.csv")
    np.savetxt(folder / "bare.txt", np.random.default_rng(0).normal(size=(30, 2)))
    daq.design_schedule(write_config(folder, quick_config())).schedule.save(folder / "schedule.json")
    return folder


@pytest.mark.parametrize(
    "line",
    [
        "estimate run.sqlite -o x.png",
        "estimate run.sqlite -o x.h",
        "export run.sqlite -o x.png",
        "export run.sqlite -o x.csv --plain",
        "export export.csv -o x.npz",
        "export schedule.json -o x.wav",
        *(
            f"{name} {source}"
            for name in READERS[:-1]
            for source in ("bare.txt", "config.toml", "run.sqlite --input-column z")
        ),
    ],
)
def test_a_refusal_names_only_flags_that_its_command_has(line, folder, monkeypatch):
    monkeypatch.chdir(folder)
    with pytest.raises(daq.InputError) as caught:
        COMMANDS.main(line.split(), standalone_mode=False)
    assert unknown_flags(str(caught.value), line.split()[:1]) == []
    if line.startswith("estimate run.sqlite -o"):
        for suffix in re.findall(r" (\.\w+)", str(caught.value)):
            COMMANDS.main(["estimate", "run.sqlite", "--force", "-o", f"x{suffix}"], standalone_mode=False)


@pytest.mark.parametrize(
    ("section", "key", "text", "advice"),
    [
        ("sampling", "window_s", "2.5", "2.5"),
        ("sampling", "window_s", "2,5", "2.5"),
        ("sampling", "samples", "200", "200"),
        ("excitation", "scale_to_peak", "False", "false"),
        ("excitation", "frequencies_hz", "[1, 2, 3]", "[1, 2, 3]"),
    ],
)
def test_a_quoted_number_is_told_to_lose_its_quotes(section, key, text, advice):
    with pytest.raises(daq.InputError, match=f"quotes.*: {re.escape(advice)}"):
        quick_config(**{section: {key: text}})
