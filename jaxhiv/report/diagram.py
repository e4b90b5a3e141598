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

_BOX, _TALL, _PITCH, _HEAD = 1.9, 0.56, 1.0, 0.45
_LANE, _STUB, _NOTES = 0.27, 0.4, 1.9
_SMALL = 8

Pair = tuple[int, int]


def is_diagram(chart: Chart) -> bool:
    """Whether the chart's layers are "boxes" and "arrows"."""
    return any(layer.kind == "boxes" for layer in chart.layers)


def compose_diagram(
    figure: Figure, chart: Chart, tables: Mapping[str, pd.DataFrame]
) -> list[tuple[float, ...]]:
    """Fill the figure. Its one tile is given by left, top, right and bottom."""
    boxes, arrows = chart.layers
    names, notes = (list(tables[boxes.table][c].fillna("")) for c in (boxes.x, boxes.y))
    labels: dict[Pair, list[str]] = {}
    for source, target, label in tables[arrows.table][[arrows.x, arrows.y, arrows.by]].values:
        ends = (names.index(end) if end in names else -1 for end in (source, target))
        labels.setdefault((next(ends), next(ends)), []).append(str(label))
    lanes = _lanes([pair for pair in labels if min(pair) >= 0 and abs(pair[0] - pair[1]) > 1])
    left = max(0.3 + _LANE * max(lanes.values(), default=0), 1.2)
    width, height = left + _BOX + _STUB + _NOTES, _HEAD + _PITCH * len(names) - 0.25
    figure.set(size_inches=(width, height), facecolor="white", layout_engine="none")
    figure.suptitle(chart.title, y=1 - 0.1 / height, fontsize=11.5, fontweight="bold")
    axes = figure.add_axes((0, 0, 1, 1))
    top = _HEAD + _TALL / 2 + 0.08
    axes.set(xlim=(-left, width - left), ylim=(height - top, -top))
    axes.set_axis_off()
    for row, (name, note) in enumerate(zip(names, notes, strict=True)):
        within = _joined(labels.get((row, row), []), 24)
        _box(
            axes, row * _PITCH, name, f"by {note}" * bool(note), f"within: {within}" * bool(within)
        )
    for pair, own in labels.items():
        if min(pair) < 0:
            _stub(axes, pair, _joined(own, 30))
        elif pair in lanes:
            _detour(axes, pair, lanes[pair], _joined(own, 14 * abs(pair[0] - pair[1]) - 4))
        elif pair[0] != pair[1]:
            _direct(axes, pair, _joined(own, 34 if pair[0] < pair[1] else 15))
    return [(0, _HEAD - 0.05, width, height)]


def _lanes(pairs: list[Pair]) -> dict[Pair, int]:
    """Each arrow's distance from the boxes: the nearest lane that is free, for short ones first."""
    lanes: dict[Pair, int] = {}
    for pair in sorted(pairs, key=lambda pair: abs(pair[0] - pair[1])):
        taken = {n for own, n in lanes.items() if min(own) <= max(pair) and min(pair) <= max(own)}
        lanes[pair] = min(set(range(1, len(pairs) + 1)) - taken)
    return lanes


def _joined(labels: list[str], most: int) -> str:
    text = printable(", ".join(dict.fromkeys(labels)))
    return "".join(textwrap.wrap(text, most, max_lines=1, placeholder="..."))


def _box(axes: Axes, y: float, name: str, *notes: str) -> None:
    style: Any = {"boxstyle": "round,pad=0,rounding_size=0.06", "facecolor": "#E6F1F8"}
    axes.add_patch(FancyBboxPatch((0, y - _TALL / 2), _BOX, _TALL, edgecolor=COLOURS[0], **style))
    lines = [_joined([note], 32) for note in notes if note]
    top = y - 0.075 * len(lines)
    axes.text(_BOX / 2, top, _joined([name], 20), ha="center", va="center", fontweight="bold")
    for place, line in enumerate(lines, 1):
        axes.text(_BOX / 2, top + 0.15 * place, line, ha="center", va="center", size=_SMALL)


def _arrow(axes: Axes, *points: tuple[float, float], colour: str = INK) -> None:
    style: Any = {"arrowstyle": "-|>", "mutation_scale": 11, "linewidth": 1.1}
    axes.add_patch(FancyArrowPatch(path=Path(points), color=colour, **style))


def _direct(axes: Axes, pair: Pair, label: str) -> None:
    down = 1 if pair[0] < pair[1] else -1
    x = _BOX / 2 + 0.15 * down
    start, end = pair[0] * _PITCH + down * _TALL / 2, pair[1] * _PITCH - down * _TALL / 2
    _arrow(axes, (x, start), (x, end))
    side = "left" if down > 0 else "right"
    axes.text(x + 0.08 * down, (start + end) / 2, label, ha=side, va="center", size=_SMALL)


def _detour(axes: Axes, pair: Pair, lane: int, label: str) -> None:
    # An outer lane joins its boxes further from the arrow's middle, and so crosses no inner one.
    shift = min(0.08 * lane, _TALL / 2 - 0.04) * (1 if pair[0] < pair[1] else -1)
    start, end, x = pair[0] * _PITCH - shift, pair[1] * _PITCH + shift, -_LANE * lane - 0.05
    points = (0, start), (x, start), (x, end), (0, end)
    axes.plot(*zip(*points[:3], strict=True), color=INK, linewidth=1.1)
    _arrow(axes, *points[2:])
    axes.text(x - 0.02, (start + end) / 2, label, ha="right", va="center", size=_SMALL, rotation=90)


def _stub(axes: Axes, pair: Pair, label: str) -> None:
    leaves = pair[1] < 0
    y = max(pair) * _PITCH + (0.1 if leaves else -0.1)
    ends = [(_BOX, y), (_BOX + _STUB, y)]
    _arrow(axes, *(ends if leaves else ends[::-1]), colour=COLOURS[1 if leaves else 2])
    axes.text(_BOX + _STUB + 0.05, y, label, va="center", size=_SMALL)
