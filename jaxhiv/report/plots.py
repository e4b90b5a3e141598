"""Drawing charts with Matplotlib, without touching its global state."""

import io
import itertools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxhiv.report.charts import Chart, Layer
from jaxhiv.report.wording import printable

# Okabe and Ito's palette, which survives colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MOST_PANELS = 24
_STYLE: Any = {
    "text.parse_math": False,
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
}


def draw(chart: Chart, tables: Mapping[str, pd.DataFrame]) -> Figure:
    """The chart as a figure."""
    panels, title = _panels(chart, tables), chart.title
    if len(panels) > _MOST_PANELS:
        panels, title = panels[:_MOST_PANELS], f"{title} (first {_MOST_PANELS} of {len(panels)})"
    columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3 + (len(panels) > 6)
    rows = -(-len(panels) // columns)
    size = (7.5, 4.4) if len(panels) == 1 else (min(10.5, 4.2 * columns), 2.5 * rows + 1.1)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=size, layout="constrained")
        legend: dict[str, Any] = {}
        for index, panel in enumerate(panels):
            axes = figure.add_subplot(rows, columns, index + 1)
            sideways = _draw_panel(axes, chart, tables, panel, ticks=8 if columns == 1 else 4)
            legend |= dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
        x_label, y_label = (chart.y_label, chart.x_label)[:: 1 if sideways else -1]
        figure.suptitle(printable(title), fontweight="bold")
        figure.supylabel(printable(y_label), fontsize=10)
        for axes in figure.axes[-columns:]:
            axes.set_xlabel(printable(x_label))
        if legend:
            figure.legend(legend.values(), legend, loc="outside lower center", ncols=4)
    return figure


def png(chart: Chart, tables: Mapping[str, pd.DataFrame]) -> bytes:
    """The chart as an image."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        draw(chart, tables).savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def _panels(chart: Chart, tables: Mapping[str, pd.DataFrame]) -> list[Any]:
    frames = [tables[layer.table] for layer in chart.layers]
    values = (frame[chart.panels].unique() for frame in frames if chart.panels in frame)
    return list(dict.fromkeys(itertools.chain(*values))) or [None]


def _draw_panel(
    axes: Axes, chart: Chart, tables: Mapping[str, pd.DataFrame], panel: Any, ticks: int
) -> bool:
    """Draw every layer, and tell whether the axes are swapped for a bar chart of names."""
    colours, sideways, whole_x = itertools.cycle(_COLOURS), False, True
    bar_layers = [layer for layer in chart.layers if layer.kind == "bars"]
    for layer in chart.layers:
        frame = tables[layer.table]
        if panel is not None and chart.panels in frame:
            frame = frame[frame[chart.panels] == panel]
        named = not pd.api.types.is_numeric_dtype(frame[layer.x])
        sideways |= named
        whole_x &= named or bool((frame[layer.x].dropna() % 1 == 0).all())
        for label, series in _series(layer, frame):
            if layer.kind == "shade":
                _shade(axes, series[layer.x].to_numpy(float), series[layer.y].to_numpy(bool), label)
            elif layer.kind == "bars":
                slot = (bar_layers.index(layer), len(bar_layers))
                _bars(axes, layer, series, label, next(colours), slot, named)
            else:
                _curve(axes, layer, series, label, next(colours))
    if panel is not None:
        axes.set_title(printable(str(panel)))
    if sideways:
        axes.yaxis.set_inverted(True)
        return True
    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=whole_x, steps=[1, 2, 4, 5, 10]))
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    if chart.log_y:
        axes.set_yscale("log")
        axes.tick_params(axis="y", which="minor", left=False, labelleft=False)
    elif axes.dataLim.ymin >= 0:
        axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    return False


def _series(layer: Layer, frame: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    if layer.by is None:
        yield printable(layer.label), frame
        return
    for value, rows in frame.groupby(layer.by, sort=False):
        # Matplotlib hides labels that begin with an underscore.
        yield " " + printable(f"{layer.label} {value}".strip()), rows


def _column(frame: pd.DataFrame, name: str | None) -> np.ndarray:
    values = np.full(len(frame), np.nan) if name is None else frame[name].to_numpy(float)
    return np.where(np.isfinite(values), values, np.nan)


def _whiskers(layer: Layer, frame: pd.DataFrame) -> np.ndarray | None:
    if layer.lower is None:
        return None
    y, lower, upper = (_column(frame, name) for name in (layer.y, layer.lower, layer.upper))
    return np.maximum([y - lower, upper - y], 0)


def _curve(axes: Axes, layer: Layer, frame: pd.DataFrame, label: str, colour: str) -> None:
    x, y, lower, upper = (_column(frame, n) for n in (layer.x, layer.y, layer.lower, layer.upper))
    if layer.kind == "points":
        colour = colour if layer.by else "#222222"
        whiskers = _whiskers(layer, frame)
        axes.errorbar(x, y, whiskers, fmt="o", markersize=3.5, color=colour, label=label, zorder=3)
        return
    steps = layer.kind == "steps"
    style = "--" if layer.kind == "dashed" else "-"
    axes.plot(x, y, style, color=colour, label=label, drawstyle="steps-post" if steps else None)
    if np.isfinite(lower + upper).any():
        step: Any = "post" if steps else None
        axes.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0, step=step)


def _bars(
    axes: Axes,
    layer: Layer,
    frame: pd.DataFrame,
    label: str,
    colour: str,
    slot: tuple[int, int],
    named: bool,
) -> None:
    x = np.arange(len(frame)) if named else _column(frame, layer.x)
    width = 0.9 * (np.diff(np.unique(x)).min() if len(np.unique(x)) > 1 else 1.0) / slot[1]
    centres = x + (slot[0] - (slot[1] - 1) / 2) * width
    heights, whiskers = _column(frame, layer.y), _whiskers(layer, frame)
    if named:
        axes.barh(centres, heights, width, xerr=whiskers, color=colour, label=label)
        axes.set_yticks(x, [printable(str(name)) for name in frame[layer.x]])
    else:
        axes.bar(centres, heights, width, yerr=whiskers, color=colour, alpha=0.7, label=label)


def _shade(axes: Axes, x: np.ndarray, marked: np.ndarray, label: str) -> None:
    if not len(x):
        return
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    changes = np.flatnonzero(np.diff(np.concatenate([[0], marked, [0]])))
    for first, last in changes.reshape(-1, 2):
        axes.axvspan(edges[first], edges[last], color="#000000", alpha=0.07, lw=0, label=label)
