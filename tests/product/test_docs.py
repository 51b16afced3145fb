"""The docs' examples run, their links lead somewhere, and they cover all that a user can type."""

import inspect
import re
import tomllib

import pytest
import typer.main

import daq_sampler as daq
from daq_sampler import Config, run
from daq_sampler.cli.app import build_app
from daq_sampler.config.plugins import load_plugin, plugin_names
from daq_sampler.config.problems import models_in
from tools import manual
from tools.manual import BLOCK, ROOT

PAGES = {path.relative_to(ROOT).as_posix(): path for path in manual.PAGES}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
MANUAL = "\n".join(TEXTS.values())


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if re.search("```(console|python)", text)])
def test_examples_run(page, tmp_path):
    said = "".join(each.stderr for each in manual.run_examples(TEXTS[page], tmp_path))
    pictures = re.findall(r"!\[.*?\]\(.*?([\w-]+\.png)\)", TEXTS[page]) if page != "README.md" else []
    assert [name for name in pictures if not (tmp_path / name).exists()] == []
    if "/recipes/" in page:
        raised = set(re.findall(r"Warning \[([\w-]+)\]", said))
        assert {code for code in raised if f"`{code}`" not in TEXTS[page]} == set()


def test_the_settings_to_start_from_raise_no_warning(tmp_path):
    ((_, _, body),) = BLOCK.findall(TEXTS["docs/choosing.md"])
    plant = {"modes": [{"f_hz": 40.0, "damping": 0.1, "gain": 1.0}], "noise_std": 0.001}
    config = tomllib.loads(body) | {"driver": {"kind": "simulator"}, "plant": plant}
    assert run(config, path=tmp_path / "run.sqlite").estimate.warnings == ()


def test_the_generated_reference_is_current():
    assert [name for name, text in TEXTS.items() if manual.with_reference(text) != text] == [], "python -m tools.manual"


def test_the_api_page_gives_every_argument_with_its_type_and_default():
    block = TEXTS["docs/python-api.md"].partition("```pyi\n")[2].partition("```")[0]
    entries = {re.search(r"\w+", each)[0]: " ".join(each.split()) for each in block.split("\n\n")}
    for name in daq.__all__:
        if inspect.isfunction(function := getattr(daq, name)):
            text = re.sub(r"\*\*(\w+)", lambda group: entries[group[1]], entries[name])
            assert ") -> " in text
            for each in inspect.signature(function).parameters.values():
                default = "" if each.default is each.empty else re.escape(f" = {each.default!r}")
                assert re.search(rf"\b{each.name}: [^:=]+{default}", text), (name, each.name)


def test_the_stated_defaults_are_the_real_ones():
    sections = {name: next(models_in(field.annotation)) for name, field in Config.model_fields.items()}
    tables = re.findall(
        r"^## `\[(\w+)\]`$(.*?)(?=^## )", TEXTS["docs/config.md"] + TEXTS["docs/safety.md"], re.M | re.S
    )
    stated = {
        (name, key): tomllib.loads(f"value = {default}")["value"]
        for name, table in tables
        for key, default in re.findall(r'^\| `(\w+)` \| `?([\d.]+|true|false|"[\w-]+")`? \|', table, re.M)
    }
    assert len(stated) > 20
    assert stated == {(name, key): sections[name].model_fields[key].default for name, key in stated}


def test_the_architecture_names_every_part_of_the_core():
    parts = {
        path.stem for path in (ROOT / "daq_sampler").iterdir() if path.stem[0] not in "_." and path.name != "py.typed"
    }
    layers = re.search(r"^\| Layer .*?\n\n", TEXTS["docs/architecture.md"], re.M | re.S)[0]
    assert {name for row in re.findall(r"^\| (`.*?) \|", layers, re.M) for name in re.findall(r"\w+", row)} == parts


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", TEXTS[page])):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert [name for name in PAGES if name != "README.md" and name not in TEXTS["README.md"]] == []


def test_every_flag_is_documented():
    commands = typer.main.get_command(build_app()).commands
    options = [option.opts for command in commands.values() for option in command.params if option.opts[0][0] == "-"]
    assert [names for names in options if not any(re.search(rf"(?<![\w-]){name}\b", MANUAL) for name in names)] == []
    assert [name for name in commands if f"`{name}" not in TEXTS["docs/commands.md"]] == []


def test_every_config_key_is_documented():
    models = [
        Config,
        *(load_plugin(group, name, "").Settings for group in ("drivers", "generators") for name in plugin_names(group)),
    ]
    for model in models:
        for field in model.model_fields.values():
            models += [inner for inner in models_in(field.annotation) if "Profile" not in inner.__name__]
    words = set(re.findall(r"\w+", MANUAL))
    assert {key for model in models for key in model.model_fields} - words == set()


def test_every_warning_code_is_documented():
    sources = "".join(
        path.read_text(encoding="utf-8")
        for folder in ("daq_sampler", "drivers")
        for path in (ROOT / folder).rglob("*.py")
    )
    codes = set(re.findall(r'DaqWarning\(\s*"([a-z-]+)"', sources))
    assert len(codes) > 20
    assert {code for code in codes if f"`{code}`" not in MANUAL} == set()
