"""A flow diagram: boxes in a column, with moves on its left, and entries and exits on its right.

In this layout no arrow crosses a box, whatever the model. All lengths are in inches.
"""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from jaxhiv.report.charts import Chart
from jaxhiv.report.series import COLOURS, INK
from jaxhiv.report.wording import printable

_BOX_WIDTH = 1.9
_BOX_HEIGHT = 0.56
_ROW_SPACING = 1.0
_TITLE_HEIGHT = 0.45
# Arrows that skip a box run in vertical lanes to the left of the boxes.
_LANE_WIDTH = 0.27
# Entries and exits are short arrows to the right of a box, followed by their labels.
_STUB_LENGTH = 0.4
_STUB_LABEL_WIDTH = 1.9
_SMALL_FONT = 8

# The rows of an arrow's source and target.
Pair = tuple[int, int]
# The row of an end that is no box: the source of an entry, or the target of an exit.
_OUTSIDE = -1


def is_diagram(chart: Chart) -> bool:
    """Whether the chart's layers are "boxes" and "arrows"."""
    return any(layer.kind == "boxes" for layer in chart.layers)


def compose_diagram(
    figure: Figure, chart: Chart, tables: Mapping[str, pd.DataFrame]
) -> list[tuple[float, ...]]:
    """Fill the figure. Its one tile is given by left, top, right and bottom."""
    boxes, arrows = chart.layers
    names = list(tables[boxes.table][boxes.x].fillna(""))
    notes = list(tables[boxes.table][boxes.y].fillna(""))
    labels = _arrow_labels(tables[arrows.table][[arrows.x, arrows.y, arrows.by]], names)
    lanes = _lanes([pair for pair in labels if _OUTSIDE not in pair and _rows_apart(pair) > 1])

    left = max(0.3 + _LANE_WIDTH * max(lanes.values(), default=0), 1.2)
    width = left + _BOX_WIDTH + _STUB_LENGTH + _STUB_LABEL_WIDTH
    height = _TITLE_HEIGHT + _ROW_SPACING * len(names) - 0.25
    figure.set(size_inches=(width, height), facecolor="white", layout_engine="none")
    figure.suptitle(chart.title, y=1 - 0.1 / height, fontsize=11.5, fontweight="bold")
    # The origin is the middle of the first box's left edge, and y runs downwards.
    axes = figure.add_axes((0, 0, 1, 1))
    top = _TITLE_HEIGHT + _BOX_HEIGHT / 2 + 0.08
    axes.set(xlim=(-left, width - left), ylim=(height - top, -top))
    axes.set_axis_off()

    for row, (name, note) in enumerate(zip(names, notes, strict=True)):
        box_notes = [f"by {note}"] if note else []
        if flows_within := _joined(labels.get((row, row), []), 24):
            box_notes.append(f"within: {flows_within}")
        _box(axes, row * _ROW_SPACING, name, box_notes)
    for pair, flow_names in labels.items():
        source, target = pair
        if _OUTSIDE in pair:
            _entry_or_exit(axes, pair, _joined(flow_names, 30))
        elif pair in lanes:
            _detour(axes, pair, lanes[pair], _joined(flow_names, 14 * _rows_apart(pair) - 4))
        elif source != target:
            _direct(axes, pair, _joined(flow_names, 34 if source < target else 15))
    return [(0, _TITLE_HEIGHT - 0.05, width, height)]


def _arrow_labels(arrows: pd.DataFrame, names: list[str]) -> dict[Pair, list[str]]:
    """The labels of the flows between each pair of rows, from columns of source, target, label."""

    def row_of(name: str) -> int:
        return names.index(name) if name in names else _OUTSIDE

    labels: dict[Pair, list[str]] = {}
    for source, target, label in arrows.values:
        labels.setdefault((row_of(source), row_of(target)), []).append(str(label))
    return labels


def _rows_apart(pair: Pair) -> int:
    source, target = pair
    return abs(source - target)


def _lanes(pairs: list[Pair]) -> dict[Pair, int]:
    """Each arrow's distance from the boxes: the nearest lane that is free, for short ones first."""
    lanes: dict[Pair, int] = {}
    for pair in sorted(pairs, key=_rows_apart):
        taken = {
            lane
            for other, lane in lanes.items()
            if min(other) <= max(pair) and min(pair) <= max(other)
        }
        lanes[pair] = min(set(range(1, len(pairs) + 1)) - taken)
    return lanes


def _joined(labels: list[str], most_characters: int) -> str:
    """The distinct labels on one line, cut short if need be."""
    text = printable(", ".join(dict.fromkeys(labels)))
    return "".join(textwrap.wrap(text, most_characters, max_lines=1, placeholder="..."))


def _box(axes: Axes, y: float, name: str, notes: list[str]) -> None:
    style: Any = {"boxstyle": "round,pad=0,rounding_size=0.06", "facecolor": "#E6F1F8"}
    axes.add_patch(
        FancyBboxPatch(
            (0, y - _BOX_HEIGHT / 2), _BOX_WIDTH, _BOX_HEIGHT, edgecolor=COLOURS[0], **style
        )
    )
    lines = [_joined([note], 32) for note in notes]
    top = y - 0.075 * len(lines)
    axes.text(_BOX_WIDTH / 2, top, _joined([name], 20), ha="center", va="center", fontweight="bold")
    for place, line in enumerate(lines, 1):
        axes.text(
            _BOX_WIDTH / 2, top + 0.15 * place, line, ha="center", va="center", size=_SMALL_FONT
        )


def _arrow(axes: Axes, *points: tuple[float, float], colour: str = INK) -> None:
    style: Any = {"arrowstyle": "-|>", "mutation_scale": 11, "linewidth": 1.1}
    axes.add_patch(FancyArrowPatch(path=Path(points), color=colour, **style))


def _direct(axes: Axes, pair: Pair, label: str) -> None:
    """A straight arrow between neighbouring boxes: right of centre if it points down, else left."""
    source, target = pair
    direction = 1 if source < target else -1
    x = _BOX_WIDTH / 2 + 0.15 * direction
    start = source * _ROW_SPACING + direction * _BOX_HEIGHT / 2
    end = target * _ROW_SPACING - direction * _BOX_HEIGHT / 2
    _arrow(axes, (x, start), (x, end))
    side = "left" if direction > 0 else "right"
    axes.text(
        x + 0.08 * direction, (start + end) / 2, label, ha=side, va="center", size=_SMALL_FONT
    )


def _detour(axes: Axes, pair: Pair, lane: int, label: str) -> None:
    """An arrow that goes out to its lane, along it, and back in to the target."""
    source, target = pair
    direction = 1 if source < target else -1
    # An outer lane joins its boxes further from the arrow's middle, and so crosses no inner one.
    shift = min(0.08 * lane, _BOX_HEIGHT / 2 - 0.04) * direction
    start = source * _ROW_SPACING - shift
    end = target * _ROW_SPACING + shift
    x = -_LANE_WIDTH * lane - 0.05
    axes.plot((0, x, x), (start, start, end), color=INK, linewidth=1.1)
    _arrow(axes, (x, end), (0, end))
    axes.text(
        x - 0.02, (start + end) / 2, label, ha="right", va="center", size=_SMALL_FONT, rotation=90
    )


def _entry_or_exit(axes: Axes, pair: Pair, label: str) -> None:
    source, target = pair
    if target == _OUTSIDE:
        y = source * _ROW_SPACING + 0.1
        _arrow(axes, (_BOX_WIDTH, y), (_BOX_WIDTH + _STUB_LENGTH, y), colour=COLOURS[1])
    else:
        y = target * _ROW_SPACING - 0.1
        _arrow(axes, (_BOX_WIDTH + _STUB_LENGTH, y), (_BOX_WIDTH, y), colour=COLOURS[2])
    axes.text(_BOX_WIDTH + _STUB_LENGTH + 0.05, y, label, va="center", size=_SMALL_FONT)
