"""Results as tables and paragraphs, which read the same in a terminal, a notebook and a report."""

import html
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


class Aside(str):
    """A note that asks nothing of the user. A terminal shows it only with the details."""


class Caveat(Aside):
    """One that `measure` also shows with its answer, as it limits that."""


def prefixed(prefix: str, note: str) -> str:
    """An `Aside` stays one."""
    return type(note)(f"{prefix}: {note}")


def asides(notes: Sequence[str]) -> str:
    return "\n".join(note for note in notes if isinstance(note, Aside))


def without_asides(notes: Sequence[str]) -> str:
    return "\n".join(note for note in notes if not isinstance(note, Aside))


def warning_block(warnings: Sequence[DaqWarning]) -> str:
    return "\n".join(warning.labelled for warning in warnings)


class Printable:
    """Prints as its blocks, and in a notebook with its details. A dataclass that derives from it needs `repr=False`."""

    def _blocks(self) -> Sequence[Block]:
        raise NotImplementedError

    def _details(self) -> Sequence[Block]:
        return ()

    def details(self) -> str:
        """What it prints as, and then the long tables."""
        return as_text([*self._blocks(), *self._details()])

    def __repr__(self) -> str:
        has_more = any(isinstance(block, Table) for block in self._details())
        return as_text([*self._blocks(), "For the full tables, print its details()." * has_more])

    def _repr_html_(self) -> str:
        # The classes keep a notebook from taking a channel's name between dollar signs for a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{as_html([*self._blocks(), *self._details()])}</div>'
