"""The table of results in the terminal."""

import sys
from typing import TextIO

from daq_sampler.estimation.result import Estimate
from daq_sampler.view.content.table import headings, ratio_name, rows
from daq_sampler.view.terminal.messages import printable


def print_estimate(estimate: Estimate) -> None:
    """Print a table for each output on standard output. Warnings are left to the caller."""
    origin = "measured" if estimate.origin == "hardware" else estimate.origin
    basis = f"{estimate.samples:,} {origin} samples" + ("" if estimate.complete else " of an incomplete run")
    if not len(estimate.frequencies_hz):
        print(f"No estimate from {basis}.", flush=True)
        return
    tables = [
        "\n".join(
            [
                printable(f"G = {ratio_name(estimate, output)}, from {basis}", sys.stdout),
                *table_lines(estimate, output, sys.stdout),
            ]
        )
        for output in range(len(estimate.response))
    ]
    print("\n\n".join(tables), flush=True)


def table_lines(estimate: Estimate, output: int, stream: TextIO, lines: slice = slice(None)) -> list[str]:
    """The heading and the rows, aligned. They are never wrapped or cut, so no digit is lost in a narrow terminal."""
    cells = [[printable(heading, stream) for heading in headings(estimate, output)], *rows(estimate, output, lines)]
    widths = [max(map(len, column)) + 3 for column in zip(*cells, strict=True)]
    return ["".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))[1:] for row in cells]
