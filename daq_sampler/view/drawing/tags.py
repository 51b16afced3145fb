"""Finding room for a chart's tags."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.transforms import Bbox

from daq_sampler.view.charts.chart import Chart

_DIRECTIONS = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))
_DISTANCES_PT = (7, 14, 24, 38, 56)
_CLEARANCE_PT = 3.0
_GUIDE_COST_PT = 12.0  # a tag goes so much farther to leave a guide uncovered


def draw_tags(axes: Axes, chart: Chart) -> None:
    """Each as near to its place as it can stand clear of the data and the other tags. The layout must be settled."""
    axes.apply_aspect()
    pixels_per_pt = axes.figure.dpi / 72
    paths = {each: Path(axes.transData.transform(np.column_stack([each.x, each.y]))) for each in chart.series}
    taken: list[tuple[Bbox, Path]] = []

    def crossed(box: Bbox) -> set[str]:
        """The styles of the series that run through it."""
        return {
            series.style
            for series, path in paths.items()
            if box.count_contains(path.vertices)
            or (series.style not in ("dots", "crosses", "ring") and path.intersects_bbox(box, filled=False))
        }

    for tag in chart.tags:
        text = axes.annotate(tag.text, tag.places[0], (0, 0), textcoords="offset points", annotation_clip=False)
        text.set(fontsize=7.5, color=tag.colour, ha="center", va="center", in_layout=False)
        half = np.multiply(text.get_window_extent().size, (0.54, 0.5))  # at another resolution it may run wider
        text.remove()
        choices, may_cover = [], {"guide", "dashed"} if tag.is_inline else {"guide"}
        shifts = [(0, (0, 0))] if tag.is_inline else [*product(_DISTANCES_PT, _DIRECTIONS)]
        for (distance_pt, direction), place in product(shifts, tag.places):
            shift = np.multiply(direction, half + distance_pt * pixels_per_pt / max(1, np.hypot(*direction)))
            target = axes.transData.transform(place)
            centre, leader = target + shift, Path([target, target + shift])
            box = Bbox([centre - half, centre + half]).padded(_CLEARANCE_PT * pixels_per_pt)
            is_inside = axes.bbox.count_contains(box.corners()) == 4
            is_apart = not any(
                box.overlaps(other)
                or leader.intersects_bbox(other, filled=False)
                or line.intersects_bbox(box, filled=False)
                for other, line in taken
            )
            if is_inside and is_apart and (styles := crossed(box)) <= may_cover:
                choices.append(
                    (distance_pt + _GUIDE_COST_PT * len(styles), place, shift / pixels_per_pt, (box, leader))
                )
        if choices:
            _, place, offset_pt, room = min(choices, key=lambda choice: choice[0])
            pointer = {"arrowstyle": "-", "color": tag.colour, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
            placed = axes.annotate(
                tag.text,
                place,
                tuple(offset_pt),
                textcoords="offset points",
                arrowprops=None if tag.is_inline else pointer,
            )
            placed.update_from(text)
            placed.set(in_layout=False, bbox={"facecolor": "white", "linewidth": 0, "pad": 1})
            taken.append(room)
