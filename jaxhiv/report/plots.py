"""Drawing charts with Matplotlib, without touching its global state.

Panels sit in equal tiles that each carry their own labels, so that the report can cut them apart
and let them flow to the width of a screen. Placing them by arithmetic is also several times
quicker than Matplotlib's layout engines.
"""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from jaxhiv.errors import shortlist
from jaxhiv.report.charts import Chart
from jaxhiv.report.diagram import compose_diagram, is_diagram
from jaxhiv.report.fonts import Fonts, fonts_for
from jaxhiv.report.marks import draw_series, legend_handle
from jaxhiv.report.scales import AxisScale, cuts_intervals, scales
from jaxhiv.report.series import INK, ChartPanel, Key, Scene, scene
from jaxhiv.report.wording import printable

_DPI = 160
# All lengths in this file are in inches.
_LINE_HEIGHT = 0.175
_CHARACTER_WIDTH = 0.082
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 10,
    "axes.facecolor": "white",
    "axes.edgecolor": "#777777",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e0e0e0",
    "grid.linewidth": 0.6,
    "xtick.bottom": False,
    "ytick.left": False,
    "xtick.major.pad": 3.5,
    "ytick.major.pad": 1.5,
} | dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK)


class Picture(NamedTuple):
    """A chart as one PNG, and as a PNG of each panel without the title and the legend."""

    png: bytes
    tiles: list[bytes]
    columns: int
    cuts_intervals: bool
    scene: Scene
    lacks_letters: bool


class _Rectangle(NamedTuple):
    """The place of a panel's axes, from the bottom left corner of its tile."""

    left: float
    bottom: float
    width: float
    height: float


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure even where pyplot was never imported."""
        buffer = io.BytesIO()
        with _styled():
            self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def draw(chart: Chart, tables: Mapping[str, pd.DataFrame], figure: Figure | None = None) -> Figure:
    """The chart on a new figure, or on the given one."""
    shown = _scene(chart, tables)
    with _styled(_fonts(chart, shown).families):
        figure = _Figure() if figure is None else figure
        _compose(figure, chart, shown, tables)
    return figure


def pictures(charts: Sequence[Chart], tables: Mapping[str, pd.DataFrame]) -> dict[str, Picture]:
    """The charts as images, by name. One is compressed on another core while the next is drawn."""
    with ThreadPoolExecutor(1) as pool:
        pending = {chart.name: pool.submit(_drawn(chart, tables)) for chart in charts}
    return {name: future.result() for name, future in pending.items()}


def picture(chart: Chart, tables: Mapping[str, pd.DataFrame]) -> Picture:
    """The chart as images."""
    return _drawn(chart, tables)()


def _drawn(chart: Chart, tables: Mapping[str, pd.DataFrame]) -> Callable[[], Picture]:
    """Draw the chart, and return a function that compresses it, which any thread may call."""
    shown = _scene(chart, tables)
    fonts = _fonts(chart, shown)
    with _styled(fonts.families):
        canvas = FigureCanvasAgg(Figure(dpi=_DPI))
        tiles = _compose(canvas.figure, chart, shown, tables)
        canvas.draw()
    pixels = canvas.buffer_rgba()
    height, width, _ = pixels.shape
    image = Image.frombuffer("RGBA", (width, height), pixels).convert("RGB")
    boxes: list[Any] = [tuple(round(_DPI * edge) for edge in tile) for tile in tiles]
    is_cut = cuts_intervals(chart, shown.panels)

    def compress() -> Picture:
        return Picture(
            png=_png(image),
            tiles=[_png(image.crop(box)) for box in boxes],
            columns=_columns(shown),
            cuts_intervals=is_cut,
            scene=shown,
            lacks_letters=bool(fonts.missing),
        )

    return compress


def _scene(chart: Chart, tables: Mapping[str, pd.DataFrame]) -> Scene:
    """A flow diagram has no series, and counts as one empty panel."""
    return Scene([ChartPanel("", [], [])], [], "") if is_diagram(chart) else scene(chart, tables)


def _fonts(chart: Chart, shown: Scene) -> Fonts:
    texts = [chart.title, chart.x_label, chart.y_label, *(key.label for key in shown.legend)]
    texts += [text for panel in shown.panels for text in (panel.title, *panel.names)]
    fonts = fonts_for(printable(" ".join(texts)))
    if unreadable := [text for text in dict.fromkeys(texts) if fonts.missing & set(text)]:
        warnings.warn(
            f"No installed font has the letters of {shortlist(unreadable, 3)}, so figures show "
            "boxes for them. Install a font for that script, such as one of the Noto family.",
            stacklevel=1,
        )
    return fonts


@contextmanager
def _styled(families: list[str] | None = None) -> Iterator[None]:
    style = _STYLE | ({"font.family": families} if families else {})
    with matplotlib.rc_context(style), warnings.catch_warnings():
        # `_fonts` gives one warning in place of Matplotlib's for every letter.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def _png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=2)
    return buffer.getvalue()


def _wrapped(text: str, inches: float, most_lines: int = 2) -> list[str]:
    width = int(inches / _CHARACTER_WIDTH)
    return textwrap.wrap(printable(text), width, max_lines=most_lines, placeholder="...")


def _columns(shown: Scene) -> int:
    """How many panels stand in a row."""
    count = len(shown.panels)
    if count == 4 or any(panel.sideways for panel in shown.panels):
        return min(count, 2)
    return min(count, 3) if count <= 9 else 4


def _tile_size(chart: Chart, shown: Scene) -> tuple[float, float]:
    """The width and height of every panel's tile."""
    if len(shown.panels) == 1:
        width, height = 5.8, 3.4
    elif _columns(shown) == 2:
        width, height = 4.6, 3.0
    else:
        width, height = 3.6, 2.7
    return width, max(height, *(_rows_height(panel, chart.pyramid) for panel in shown.panels))


def _compose(
    figure: Figure, chart: Chart, shown: Scene, tables: Mapping[str, pd.DataFrame]
) -> Sequence[tuple[float, ...]]:
    """Fill the figure. Each tile's left, top, right and bottom are in inches from the top left."""
    if is_diagram(chart):
        return compose_diagram(figure, chart, tables)
    columns = _columns(shown)
    rows = math.ceil(len(shown.panels) / columns)
    tile_width, tile_height = _tile_size(chart, shown)
    width = columns * tile_width

    heading = f"{chart.title}. {shown.note}" if shown.note else chart.title
    title = _wrapped(heading, width / 1.3, most_lines=3)
    title_height = 0.15 + 0.2 * len(title)

    labels = ["".join(_wrapped(key.label, 4.5, most_lines=1)) for key in shown.legend]
    entry_width = 0.55 + _CHARACTER_WIDTH * max(map(len, labels), default=0)
    per_row = max(1, min(int(width / entry_width), len(labels)))
    legend_height = 0.1 + 0.21 * math.ceil(len(labels) / per_row)

    height = title_height + tile_height * rows + legend_height
    figure.set(size_inches=(width, height), facecolor="white", layout_engine="none")
    figure.suptitle("\n".join(title), y=1 - 0.1 / height, fontsize=11.5, fontweight="bold")
    if labels:
        _legend(figure, shown.legend, labels, per_row)

    tiles = []
    axis_scales = scales(chart, shown.panels)
    for index, (panel, (x, y)) in enumerate(zip(shown.panels, axis_scales, strict=True)):
        row, column = divmod(index, columns)
        left = tile_width * column
        top = title_height + tile_height * row
        axes = figure.add_axes((0, 0, 1, 1))
        inner = _fill(axes, chart, panel, x, y, tile_width, tile_height)
        # Matplotlib takes shares of the figure, from its bottom left corner.
        corner = ((left + inner.left) / width, 1 - (top + tile_height - inner.bottom) / height)
        axes.set_position((*corner, inner.width / width, inner.height / height))
        tiles.append((left, top, left + tile_width, top + tile_height))
    return tiles


def _legend(figure: Figure, keys: list[Key], labels: list[str], per_row: int) -> None:
    # Matplotlib fills columns, but people read rows.
    order = sorted(range(len(keys)), key=lambda place: place % per_row)
    legend = figure.legend(
        [legend_handle(keys[place]) for place in order],
        [" "] * len(keys),
        loc="lower center",
        ncols=per_row,
        frameon=False,
        fontsize=9.5,
        borderaxespad=0.2,
        columnspacing=1.4,
        handletextpad=0.5,
    )
    # Set afterwards, as Matplotlib would drop a label that begins with an underscore.
    for text, place in zip(legend.get_texts(), order, strict=True):
        text.set_text(labels[place])


def _rows_height(panel: ChartPanel, overlaid: bool) -> float:
    """The height that a sideways panel needs for its named rows."""
    if not panel.sideways:
        return 0.0
    lines = max(len(_wrapped(name, 1.9)) for name in panel.names)
    bars_in_row = 1 if overlaid else len(panel.series)
    row_height = max(0.08 + _LINE_HEIGHT * lines, 0.14 * bars_in_row)
    return 1.0 + len(panel.names) * row_height


def _fill(
    axes: Axes,
    chart: Chart,
    panel: ChartPanel,
    x: AxisScale,
    y: AxisScale,
    tile_width: float,
    tile_height: float,
) -> _Rectangle:
    """Draw a panel, and return the room that its labels leave for the axes."""
    y_ticks = 6 if tile_height > 3 else 5
    if panel.sideways:
        names = ["\n".join(_wrapped(name, 1.9, most_lines=2)) for name in panel.names]
        label_below, label_beside = chart.y_label, ""
    else:
        names = ["\n".join(_wrapped(name, 0.9, most_lines=1)) for name in panel.names]
        label_below, label_beside = chart.x_label, chart.y_label
    title = _wrapped(panel.title, tile_width - 1.1)
    x_label = _wrapped(label_below, tile_width - 1.4)
    y_label = _wrapped(label_beside, tile_height - 0.5)

    longest_name = max((len(line) for name in names for line in name.split("\n")), default=0)
    tick_width = _CHARACTER_WIDTH * (longest_name if panel.sideways else y.longest_label(y_ticks))
    left = 0.1 + _LINE_HEIGHT * len(y_label) + max(tick_width, 0.3) + 0.14
    bottom = 0.39 + _LINE_HEIGHT * len(x_label)
    # The last label below the axes is centred on their end.
    horizontal = y if panel.sideways else x
    right = max(0.22, _CHARACTER_WIDTH * horizontal.longest_label(6) / 2)
    width = tile_width - left - right
    height = tile_height - bottom - 0.1 - (_LINE_HEIGHT + 0.02) * len(title)

    if panel.sideways:
        y.apply(axes.xaxis, _ticks_in(width, y))
        axes.set_yticks(range(len(names)), names, parse_math=False)
        axes.set_ylim(max(len(names), 3) - 0.5, -0.5)
        axes.yaxis.grid(False)
        if chart.pyramid:
            axes.xaxis.set_major_formatter(lambda value, place: y.label(abs(value), place))
    else:
        y.apply(axes.yaxis, y_ticks)
        x.apply(axes.xaxis, _ticks_in(width, x))
        if names:
            every = int(len(names) * _CHARACTER_WIDTH * (longest_name + 2) / width) + 1
            axes.set_xticks(range(0, len(names), every), names[::every], parse_math=False)
    draw_series(axes, panel, y, overlaid=chart.pyramid)
    rule = 0 if chart.reference is None and y.low < 0 < y.high else chart.reference
    if rule is not None:
        draw_rule = axes.axvline if panel.sideways else axes.axhline
        draw_rule(rule, color="#777777", linewidth=0.9)

    axes.set_title("\n".join(title), y=1, pad=4, fontsize=10, fontweight="bold")
    axes.set_xlabel("\n".join(x_label), fontsize=10)
    axes.set_ylabel("\n".join(y_label), fontsize=10, verticalalignment="top")
    axes.xaxis.set_label_coords(0.5, -0.3 / height)
    axes.yaxis.set_label_coords((0.08 - left) / width, 0.5)
    return _Rectangle(left, bottom, width, height)


def _ticks_in(inches: float, scale: AxisScale) -> int:
    """How many labelled ticks fit along a horizontal axis: from 2 to 8."""
    label_width = _CHARACTER_WIDTH * (scale.longest_label(6) + 2)
    return min(max(int(inches / label_width), 2), 8)
