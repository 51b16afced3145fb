"""The docs' examples run, their links lead somewhere, and they cover all that a user can type."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer.main

from daq_sampler import Config, load_config
from daq_sampler.cli.app import build_app
from daq_sampler.config.plugins import load_plugin, plugin_names
from daq_sampler.config.problems import models_in
from tests.support import COMMAND

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
MANUAL = "\n".join(TEXTS.values())
BLOCK = re.compile(r"(<!-- not run -->\n)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if BLOCK.search(text)])
def test_examples_run(page, tmp_path):
    """Top to bottom, as one script in an empty folder."""
    script = "import subprocess\n"
    for skipped, language, body in BLOCK.findall(TEXTS[page]):
        if (
            language == "toml"
            and {"excitation", "sampling", "driver"} <= set(data := tomllib.loads(body))
            and not skipped
        ):
            load_config(data)
        elif language == "python" and not skipped:
            script += body
        elif language == "console" and not skipped:
            for line in re.findall(r"^\$ daq-sampler (.*)", body, re.MULTILINE):
                script += f"subprocess.run({[*COMMAND, *shlex.split(line, comments=True)]!r}, check=True)\n"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", TEXTS[page])):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    assert [name for name in PAGES if name != "README.md" and f"docs/{name}" not in TEXTS["README.md"]] == []


def test_every_flag_is_documented():
    commands = typer.main.get_command(build_app()).commands
    options = [option.opts for command in commands.values() for option in command.params if option.opts[0][0] == "-"]
    assert [names for names in options if not any(re.search(rf"(?<![\w-]){name}\b", MANUAL) for name in names)] == []
    assert [name for name in commands if f"`{name}" not in TEXTS["commands.md"]] == []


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
