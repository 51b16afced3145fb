"""Regenerate the docs' reference, their commands' output and their pictures.

    python -m tools.manual [PAGE...]

A page's `console` and `python` blocks run from top to bottom in an empty folder. A comment before a block may say:

    <!-- not run -->             It needs hardware, or a file of the user's.
    <!-- shows stdout 1-5 -->    Put these lines of its last command's output in it. Or stderr, or both.

A picture that a page shows is taken from that folder. Text between <!-- generated: NAME --> and <!-- end --> is made
from the code.
"""

import ast
import inspect
import io
import os
import re
import shlex
import sys
import tempfile
import textwrap
from collections import Counter
from contextlib import chdir, redirect_stdout
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any, Literal, get_origin
from unittest.mock import patch

import typer.main
from PIL import Image

import daq_sampler as daq
from daq_sampler.cli.app import build_app
from daq_sampler.estimation.methods import Method
from tools.in_process import cli, each_record_analysed_once

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:<!-- (not run|shows [\w -]+) -->\n)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_GENERATED = re.compile(r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_COMMAND_LINE = re.compile(r"^\$ daq-sampler (.*)\n", re.MULTILINE)
_PICTURE_WIDTH = 1280
_TEXT_WIDTH = 120
_CODE_WIDTH = 100


def run_examples(text: str, folder: Path) -> list[CompletedProcess[str]]:
    """Gives what each command printed. Raises if a command or a Python block fails."""
    done, names = [], {}
    headless = {key: value for key, value in os.environ.items() if "DISPLAY" not in key}
    with chdir(folder), patch.dict(os.environ, headless, clear=True), redirect_stdout(io.StringIO()):
        for mark, language, body in BLOCK.findall(text):
            if language == "python" and mark != "not run":
                exec(body, names)
            for command in _COMMAND_LINE.findall(body) if language == "console" and mark != "not run" else ():
                done.append(cli(*shlex.split(command), merged=mark.startswith("shows both")))
                if done[-1].returncode:
                    raise RuntimeError(f"{command}: {done[-1].stderr}")
    return done


def with_output(text: str, printed: list[CompletedProcess[str]]) -> str:
    coming = iter(printed)

    def filled(block: re.Match[str]) -> str:
        mark, language, body = block.groups("")
        if language != "console" or mark == "not run":
            return block[0]
        outputs = {line: next(coming) for line in _COMMAND_LINE.findall(body)}
        if not mark:
            return block[0]
        _, stream, *span = mark.split()
        lines = getattr([*outputs.values()][-1], "stderr" if stream == "stderr" else "stdout").strip().splitlines()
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
    common = [row for row, count in users.items() if count > 1 and row not in reading]
    parts = []
    for name, command in commands.items():
        arguments = [row.split("`")[1] for row in rows[name] if not row.startswith("- `-")]
        shared = [f"`{flag}`" for row in rows[name] if row in common for flag in re.findall(r"--[a-z-]+", row)[:1]]
        shared += ["the options that read data"] * (reading[0] in rows[name])
        own = "\n".join(row for row in rows[name] if row not in common + reading)
        also = f" Takes {', '.join(shared)}." * bool(shared)
        parts += [f"## `{' '.join([name, *arguments])}`", command.help.strip() + also, own]
    parts += ["## Shared options", "\n".join(common), "## Options that read data", "\n".join(reading)]
    return "\n\n".join(filter(None, parts))


def _row(name: str, meaning: str) -> str:
    """From a line of --help."""
    meaning = re.sub(
        r"\s*\[(?:default: ([^;\]]+))?.*\]$", lambda notes: f" Default: {notes[1]}." * bool(notes[1]), meaning
    )
    choices = re.search(r"<([\w-]+(?:\|[\w-]+)+)>", name)
    return f"- `{name.partition(' <')[0]}`{f' (`{choices[1]}`)' if choices else ''}: {meaning}"


def _functions() -> str:
    functions = {name: each for name in sorted(daq.__all__) if inspect.isfunction(each := getattr(daq, name))}
    signatures = {name: _signature(function) for name, function in functions.items()}
    groups = {
        f"**{group}": [each for each in signatures[first][0] if " = " in each and each in signatures[second][0]]
        for group, first, second in (("reading", "estimate", "analyse_loop"), ("playing", "run", "measure"))
    }
    entries = []
    for name, (parameters, returned) in signatures.items():
        for group, members in groups.items():
            if set(members) <= set(parameters):
                own = [each for each in parameters if each not in members]
                parameters = [*(own[:-1] if own[-1] == "*" else own), group]
        summary = re.split(r"(?<=\.)\s", inspect.getdoc(functions[name]) or "")[0]
        entries.append(_filled(f"{name}(", parameters, f") -> {returned}") + f'\n    """{summary}"""')
    entries += [_filled(f"{group} = (", members, ")") for group, members in groups.items()]
    return "```pyi\n{}\n```".format("\n\n".join(entries))


def _signature(function: Any) -> tuple[list[str], str]:
    """Its parameters and what it returns, as the source has them, since that keeps the names of type aliases."""
    node = ast.parse(inspect.getsource(function)).body[0]
    assert isinstance(node, ast.FunctionDef)
    written = {each.arg: _type(each.annotation) for each in ast.walk(node.args) if isinstance(each, ast.arg)}
    parameters: list[str] = []
    for name, each in inspect.signature(function).parameters.items():
        if each.kind is each.KEYWORD_ONLY and not any(other.startswith("*") for other in parameters):
            parameters.append("*")
        kind = written[name].removesuffix(" | None") if each.default is None else written[name]
        if get_origin(alias := ({"Method": Method} | function.__globals__).get(kind)) is Literal:
            kind = str(alias).removeprefix("typing.")
        default = "" if each.default is each.empty else f" = {each.default!r}"
        parameters.append(f"{'*' * (each.kind is each.VAR_POSITIONAL)}{name}: {kind}{default}")
    return parameters, _type(node.returns)


def _type(annotation: ast.expr | None) -> str:
    assert annotation
    text = annotation.value if isinstance(annotation, ast.Constant) else None
    return str(text or ast.unparse(annotation)).replace("str | os.PathLike[str]", "PathLike")


def _filled(opening: str, parameters: list[str], closing: str) -> str:
    """Lines are broken only between parameters."""
    lines = [opening]
    for part in [*(f"{each}, " for each in parameters[:-1]), parameters[-1] + closing]:
        if len(lines[-1] + part.rstrip()) > _CODE_WIDTH:
            lines.append(" " * 8)
        lines[-1] += part
    return "\n".join(line.rstrip() for line in lines)


def _copy_pictures(page: Path, text: str, folder: Path) -> None:
    """Scaled to a page's width and to 256 colours, which keeps the repository small."""
    for link in re.findall(r"!\[.*?\]\((.*?)\)", text):
        with Image.open(folder / Path(link).name) as picture:
            picture.thumbnail((_PICTURE_WIDTH, 2 * _PICTURE_WIDTH), Image.Resampling.LANCZOS)
            picture.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(page.parent / link, optimize=True)


def regenerate(page: Path) -> None:
    text = with_reference(page.read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as name, each_record_analysed_once():
        text = with_output(text, run_examples(text, folder := Path(name)))
        if page.name == "README.md":
            run_examples("```console\n$ daq-sampler view structure.sqlite --screenshot window.png\n```", folder)
        _copy_pictures(page, text, folder)
    page.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(each.relative_to(ROOT), flush=True)
        regenerate(each)
