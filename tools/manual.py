"""Regenerate the docs' reference, their commands' output and their pictures.

    python -m tools.manual [PAGE...]

A page's `console` and `python` blocks run from top to bottom in an empty folder. A comment before a block may say:

    <!-- not run -->             It needs hardware, or a file of the user's.
    <!-- shows stdout 1-5 -->    Put these lines of its last command's output in it. Or stderr, or both.

A picture that a page shows is taken from that folder. Text between <!-- generated: NAME --> and <!-- end --> is made
from the code.
"""

import inspect
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import textwrap
from collections import Counter
from pathlib import Path
from typing import Any

import typer.main
from PIL import Image

import daq_sampler as daq
from daq_sampler.cli.app import build_app

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (not run|shows [\w -]+) -->\n)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_GENERATED = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_COMMAND_LINE = re.compile(r"^\$ daq-sampler (.*)\n", re.MULTILINE)
_PICTURE_WIDTH = 1280
_TEXT_WIDTH = 120

_RUNNER = """
import json, subprocess, sys

def _daq_sampler(*arguments):
    done = subprocess.run([sys.executable, "-m", "daq_sampler", *arguments], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, f"{arguments}: {done.stderr}"
    with open(".output", "a") as file:
        print(json.dumps({"stdout": done.stdout, "stderr": done.stderr, "both": done.stderr + done.stdout}), file=file)
"""


def run_examples(text: str, folder: Path) -> list[dict[str, str]]:
    """What each command printed. Raises if a command or a Python block fails."""
    script = _RUNNER
    for mark, language, body in BLOCK.findall(text):
        if language == "python" and mark != "not run":
            script += body
        elif language == "console" and mark != "not run":
            script += "".join(f"_daq_sampler(*{shlex.split(line)!r})\n" for line in _COMMAND_LINE.findall(body))
    headless = {key: value for key, value in os.environ.items() if "DISPLAY" not in key} | {"PYTHONUTF8": "1"}
    (folder / ".output").touch()
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, env=headless, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [json.loads(line) for line in (folder / ".output").read_text().splitlines()]


def with_output(text: str, printed: list[dict[str, str]]) -> str:
    coming = iter(printed)

    def filled(block: re.Match[str]) -> str:
        mark, language, body = block.groups("")
        if language != "console" or mark == "not run":
            return block[0]
        outputs = {line: next(coming) for line in _COMMAND_LINE.findall(body)}
        if not mark:
            return block[0]
        _, stream, *span = mark.split()
        lines = [*outputs.values()][-1][stream].strip().splitlines()
        first, last = map(int, span[0].split("-")) if span else (1, len(lines))
        shown = [part for line in lines[first - 1 : last] for part in textwrap.wrap(line, _TEXT_WIDTH) or [""]]
        commands = [f"$ daq-sampler {line}" for line in outputs]
        return "\n".join([f"<!-- {mark} -->", "```console", *commands, *shown, *["..."] * (last < len(lines)), "```"])

    return BLOCK.sub(filled, text)


def with_reference(text: str) -> str:
    makers = {"commands": _commands, "functions": _functions}
    return _GENERATED.sub(lambda part: f"{part[1]}\n{makers[part[2]]()}\n\n{part[3]}", text)


def _commands() -> str:
    commands: dict[str, Any] = typer.main.get_command(build_app()).commands  # type: ignore[attr-defined]
    rows = {
        name: [_row(*each.get_help_record(typer.Context(command))) for each in command.params]
        for name, command in commands.items()
    }
    users = Counter(row for each in rows.values() for row in each)
    reading = [row for row in rows["estimate"] if row in rows["plot"] and row in rows["view"] and users[row] < 8]
    common = [row for row, count in users.items() if count > 1 and row.startswith("| `-") and row not in reading]
    parts = []
    for name, command in commands.items():
        arguments = [row.split("`")[1] for row in rows[name] if not row.startswith("| `-")]
        shared = [f"`{re.findall(r'--[a-z-]+', row)[0]}`" for row in rows[name] if row in common]
        shared += ["and the options that read data"] * (reading[0] in rows[name])
        own = [row for row in rows[name] if row not in common + reading]
        also = f" Also takes {', '.join(shared)}." * bool(shared)
        parts.append(f"## `{' '.join([name, *arguments])}`\n\n{command.help.strip()}{also}{_table(own)}")
    return "\n\n".join([*parts, f"## Shared options{_table(common)}", f"## Options that read data{_table(reading)}"])


def _row(name: str, meaning: str) -> str:
    """From a line of --help."""
    if choices := re.search(r"<([\w-]+(?:\|[\w-]+)+)>", name):
        meaning = f"One of {choices[1].replace('|', ', ')}. {meaning}"
    meaning = re.sub(
        r"\s*\[(?:default: ([^;\]]+))?.*\]$", lambda notes: f" Default: {notes[1]}." * bool(notes[1]), meaning
    )
    return f"| `{name.partition(' <')[0]}` | {meaning} |"


def _table(rows: list[str]) -> str:
    return "\n".join(["\n\n| | |\n|---|---|", *rows]) if rows else ""


def _functions() -> str:
    rows = []
    for name in sorted(daq.__all__):
        if inspect.isfunction(function := getattr(daq, name)):
            signature = inspect.signature(function)
            bare = [each.replace(annotation=each.empty, default=each.empty) for each in signature.parameters.values()]
            summary = (inspect.getdoc(function) or "").splitlines()[0]
            rows.append(f"| `{name}{inspect.Signature(bare)}` | {summary} |")
    return _table(rows).strip()


def _copy_pictures(page: Path, text: str, folder: Path) -> None:
    """Scaled to a page's width and to 256 colours, which keeps the repository small."""
    for link in re.findall(r"!\[.*?\]\((.*?)\)", text):
        with Image.open(folder / Path(link).name) as picture:
            picture.thumbnail((_PICTURE_WIDTH, 2 * _PICTURE_WIDTH), Image.Resampling.LANCZOS)
            picture.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(page.parent / link, optimize=True)


def regenerate(page: Path) -> None:
    text = with_reference(page.read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as name:
        text = with_output(text, run_examples(text, folder := Path(name)))
        if page.name == "README.md":
            view = "view structure.sqlite --screenshot window.png"
            run_examples(f"```console\n$ daq-sampler {view}\n```", folder)
        _copy_pictures(page, text, folder)
    page.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(each.relative_to(ROOT), flush=True)
        regenerate(each)
