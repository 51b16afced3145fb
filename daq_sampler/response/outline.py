"""An estimate at a glance: a short table as it is, and of a long one the lines that give it its shape."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.phrases import quantity
from daq_sampler.response.table import magnitude_margins, table_of, tables_of
from daq_sampler.tables import Block, Table

if TYPE_CHECKING:
    from daq_sampler.response.estimate import Estimate

_MOST_ROWS = 30  # in all tables together: about a screen
_MOST_OUTLINED_RESPONSES = 4
_MOST_OUTLINE_ROWS = 12
_LEAST_BEND_DB = 0.5


def is_long(estimate: Estimate) -> bool:
    return estimate.response.size > _MOST_ROWS


def outline_of(estimate: Estimate) -> list[Block]:
    if not is_long(estimate):
        return tables_of(estimate)
    count, margins = min(len(estimate.response), _MOST_OUTLINED_RESPONSES), magnitude_margins(estimate)
    most_rows, more = min(_MOST_OUTLINE_ROWS, _MOST_ROWS // count), len(estimate.response) - count
    return [
        *(_outline(estimate, row, margins[row], most_rows) for row in range(count)),
        f"There are {more:,} more responses." if more > 1 else "There is one more response." * more,
        _accuracy(estimate, margins),
    ]


def _outline(estimate: Estimate, row: int, margins: Floats, most_rows: int) -> Table:
    lines_hz, sizes = estimate.frequencies_hz, np.abs(estimate.response[row])
    known = np.flatnonzero(np.isfinite(sizes))
    if len(known) <= most_rows:
        return table_of(estimate, row, known)
    tones = known[lines_hz[known] > 0]
    # Twice the margin, since among thousands of lines many lie outside it by chance.
    levels_db = [
        20 * np.log10(np.maximum(sizes[tones] + times * np.nan_to_num(margins[tones]), 1e-300)) for times in (-2, 0, 2)
    ]
    chosen = _corners(np.log(lines_hz[tones]), *levels_db, most=most_rows)
    low_db, _, high_db = (each[chosen] for each in levels_db)
    is_peak = low_db[1:-1] > np.maximum(high_db[:-2], high_db[2:])
    is_dip = high_db[1:-1] < np.minimum(low_db[:-2], low_db[2:])
    static = known[lines_hz[known] == 0]
    marks = [*[""] * len(static), "", *np.select([is_peak, is_dip], ["peak", "dip"], "").tolist(), ""]
    table = table_of(estimate, row, np.append(static, tones[chosen]))
    return replace(
        table,
        title=f"{table.title}: {len(marks)} of {len(known):,} lines",
        headings=("", *table.headings),
        rows=[(mark, *cells) for mark, cells in zip(marks, table.rows, strict=True)],
        text_columns=1,
    )


def _corners(x: Floats, low_db: Floats, level_db: Floats, high_db: Floats, *, most: int) -> list[int]:
    """Douglas-Peucker: from the two ends on, add the point that lies farthest from the polygon so far."""
    chosen = [0, len(x) - 1]
    while len(chosen) < most:
        polygon_db = np.interp(x, x[chosen], level_db[chosen])
        distances_db = np.maximum(low_db - polygon_db, polygon_db - high_db)
        if distances_db.max() < _LEAST_BEND_DB:
            break
        chosen = sorted([*chosen, int(distances_db.argmax())])
    return chosen


def _accuracy(estimate: Estimate, margins: Floats) -> str:
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = 100 * margins / np.abs(estimate.response)
    if not np.isfinite(shares).any():
        return ""
    row, line = np.unravel_index(np.where(np.isfinite(shares), shares, -1).argmax(), shares.shape)
    median, worst = (quantity(float(f"{each:.2g}")) for each in (np.nanmedian(shares), shares[row, line]))
    at = quantity(estimate.frequencies_hz[line], unit="Hz")
    return f"The 95% bar of |G| is ±{median}% in the median, and ±{worst}% at worst, at {at}."
