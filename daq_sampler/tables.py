"""Results as tables and paragraphs, which read the same in a terminal, a notebook and a report."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from daq_sampler.errors import DaqWarning

_MOST_UNFOLDED_ROWS = 30


@dataclass(frozen=True)
class Table:
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 0
    """So many columns, from the first, are set to the left. The others hold numbers."""
    is_detail: bool = False
    """If so, it is folded in HTML however short it is."""

    def lines(self) -> list[str]:
        """The headings and the rows. They are never wrapped or cut, so no digit is lost in a narrow terminal."""
        cells = [*([self.headings] if self.headings else []), *self.rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        pads = [str.ljust if k < self.text_columns else str.rjust for k in range(len(widths))]
        return [
            "  " + "   ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip()
            for row in cells
        ]

    def __str__(self) -> str:
        return "\n".join(filter(None, [self.title, *self.lines()]))

    def html(self) -> str:
        head = f"<thead>{self._row('th', self.headings)}</thead>" if self.headings else ""
        body = f"{head}<tbody>{''.join(self._row('td', row) for row in self.rows)}</tbody>"
        title = html.escape(self.title)
        if self.is_detail or len(self.rows) > _MOST_UNFOLDED_ROWS:
            return f"<details><summary>{title} ({len(self.rows):,} rows)</summary><table>{body}</table></details>"
        return f"<table>{f'<caption>{title}</caption>' * bool(title)}{body}</table>"

    def _row(self, tag: str, cells: Sequence[str]) -> str:
        styles = [' style="text-align: left"' * (k < self.text_columns) for k in range(len(cells))]
        return f"<tr>{''.join(f'<{tag}{s}>{html.escape(c)}</{tag}>' for s, c in zip(styles, cells, strict=True))}</tr>"


Block: TypeAlias = Table | str


def as_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(filter(None, map(str, blocks)))


def as_html(blocks: Sequence[Block]) -> str:
    return "\n".join(
        block.html() if isinstance(block, Table) else f"<p>{'<br>'.join(map(html.escape, block.splitlines()))}</p>"
        for block in blocks
        if block
    )


def measured(value: float, error: float) -> str:
    """With two digits of the error, and the value to the same place."""
    if not 0 < error < math.inf or not math.isfinite(value):
        return f"{value:.6g} ± {'0' if error == 0 else 'unknown'}"
    last, first = math.floor(math.log10(error)) - 1, math.floor(math.log10(max(abs(value), error)))
    if first - last > 8:
        return f"{value:.9g} ± {error:.2g}"
    if -5 < first < 6 and last <= 0:
        return f"{value:z.{-last}f} ± {error:.{-last}f}"
    return f"{value:.{first - last + 1}g} ± {error:.2g}"


def warning_block(warnings: Sequence[DaqWarning]) -> str:
    return "\n".join(warning.labelled for warning in warnings)


class Printable:
    """Prints as its blocks. A dataclass that derives from this needs `repr=False`."""

    def _blocks(self) -> Sequence[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        # The classes keep a notebook from taking a channel's name between dollar signs for a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{as_html(self._blocks())}</div>'
