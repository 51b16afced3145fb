from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.options import ForceOption
from daq_sampler.view.terminal.messages import say


def command(
    example: Annotated[str | None, typer.Argument(metavar="EXAMPLE", help="Leave it out to list them.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Default: EXAMPLE.toml.")
    ] = None,
    force: ForceOption = False,
) -> None:
    """Write a commented example config."""
    from daq_sampler.config.examples import example_path, example_paths
    from daq_sampler.files.atomic import write_text

    if example is None:
        for name, path in example_paths().items():
            print(f"{name:<20} {path.read_text(encoding='utf-8').splitlines()[0].removeprefix('# ')}")
        return
    source = example_path(example)
    output = output or Path(source.name)
    text = source.read_text(encoding="utf-8")
    write_text(output, text, overwrite=force)
    if "[driver]" not in text.splitlines():
        say(f"Wrote {output}. Use it with your data: daq-sampler estimate FILE --config {output}")
        return
    verb = "measure" if "[measure]" in text.splitlines() else "run"
    say(f"Wrote {output}. Try it without hardware: daq-sampler {verb} {output} --dry-run")
